"""Sum up one policy's runs over the seeds."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.numbering import has_fragments
from freshslot.study.bands import MeanBand, normal_band, ratio_band, share_band, skewed_band
from freshslot.study.bound import has_steady_links
from freshslot.study.emulated import EmulatedPair
from freshslot.study.runs import Setup
from freshslot.study.simulate import PairResult, SimulationResult
from freshslot.summary_text import why_no_mean
from freshslot.text import policy_label


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    """The cost is infinite, and the ages are None, if some pair has no mean on some seed.

    A figure's `_low` and `_high` are the ends of its 95% band, or None with one seed.
    """

    policy: str
    """The policy is named as it was asked for, with its parameters."""
    chosen: str | None
    """Under `auto`, this is the policy that it chose."""
    cost: float
    """The cost is the mean over the seeds."""
    half_width: float | None
    """This is half the width of the cost's band, or None with one seed."""
    ratio_to_bound: float | None
    exact_cost: float | None
    """For `randomized` and `optimal`, a formula or value iteration gives the long-run cost."""
    targets_missed: int | None
    """This counts the targets that the mean, or some network, fails. It is None without targets."""
    seed_costs: tuple[float, ...]
    algorithm: str = ""
    """This names what really ran: the rule under `age-debt`, and otherwise the policy."""
    mean_age: float | None = None
    """The mean is taken over the pairs, by their weights."""
    mean_age_seconds: float | None = None
    age_half_width_seconds: float | None = None
    p99_age: float | None = None
    max_age: int | None = None
    """Both `p99_age` and `max_age` are those of each seed's worst pair."""
    pairs_without_mean: int = 0
    true_age_seconds: float | None = None
    """In an emulation, this is the weighted mean of the pairs' true ages."""
    true_age_half_width_seconds: float | None = None
    slots: int = 0
    slot_seconds: float = 0.0
    lag: int = 0
    """An emulated run may choose its own slot and lag. These are those of the first seed."""
    pairs: tuple[PairResult, ...] = ()
    """Figures are means over the seeds, but `max_age` is the greatest and counts are the least."""
    cost_low: float | None = None
    cost_high: float | None = None
    mean_age_seconds_low: float | None = None
    mean_age_seconds_high: float | None = None
    true_age_seconds_low: float | None = None
    true_age_seconds_high: float | None = None
    p99_age_seconds: float | None = None
    p99_age_seconds_low: float | None = None
    p99_age_seconds_high: float | None = None
    true_p99_age_seconds: float | None = None
    true_p99_age_seconds_low: float | None = None
    true_p99_age_seconds_high: float | None = None
    share_of_targets_met: float | None = None
    share_of_targets_met_low: float | None = None
    share_of_targets_met_high: float | None = None
    ratio_to_best: float | None = None
    """The cost, or an emulation's true age, is divided by the first row's on each seed."""
    ratio_to_best_low: float | None = None
    ratio_to_best_high: float | None = None
    seed_true_ages_seconds: tuple[float, ...] = ()
    seed_slot_seconds: tuple[float, ...] = ()

    @property
    def label(self) -> str:
        """Return the policy's name as tables and charts show it."""
        if self.chosen:
            return f"{self.policy} ({policy_label(self.chosen, self.algorithm)})"
        return policy_label(self.policy, self.algorithm)

    @property
    def why_no_cost(self) -> str:
        return f"{why_no_mean(min(pair.updates for pair in self.pairs))} for a pair"


def mean_if_known(values: Iterable[float | None]) -> float | None:
    """Return None if any value is None, since the mean of the others would flatter it."""
    listed = list(values)
    known = [value for value in listed if value is not None]
    return statistics.fmean(known) if len(known) == len(listed) else None


def _with_band(name: str, band: MeanBand | None) -> dict[str, Any]:
    if band is None:
        return {}
    return {name: band.mean, f"{name}_low": band.low, f"{name}_high": band.high}


def against(row: PolicyResult, best: PolicyResult) -> PolicyResult:
    if row.pairs_without_mean:
        return row
    own, reference = (each.seed_true_ages_seconds or each.seed_costs for each in (row, best))
    return replace(row, **_with_band("ratio_to_best", ratio_band(own, reference)))


def policy_result(
    setups: Sequence[Setup],
    label: str,
    asked: PolicyChoice,
    runs: Sequence[SimulationResult],
    bound: float | None,
) -> PolicyResult:
    first, has_one_network = runs[0], len(setups) == 1
    by_pair = zip(*(run.pairs for run in runs), strict=True)
    pairs = tuple(_over_seeds(same, has_one_network) for same in by_pair)
    exact_costs = (_exact_cost(each.scenario, asked.name, each.lag or 0) for each in setups)
    not_met = [not pair.target_met for pair in pairs if pair.target is not None]
    row = PolicyResult(
        policy=label,
        chosen=_any_of(run.policy for run in runs) if asked.name == "auto" else None,
        algorithm=_any_of(run.algorithm for run in runs),
        cost=statistics.fmean(run.cost for run in runs),
        half_width=None,
        ratio_to_bound=None,
        exact_cost=None if isinstance(pairs[0], EmulatedPair) else mean_if_known(exact_costs),
        targets_missed=sum(not_met) if not_met else None,
        seed_costs=tuple(run.cost for run in runs),
        seed_slot_seconds=tuple(run.slot_seconds for run in runs),
        pairs_without_mean=sum(pair.mean_cost is None for pair in pairs),
        pairs=pairs,
        slots=first.slots,
        slot_seconds=first.slot_seconds,
        lag=first.lag,
        **_with_band("share_of_targets_met", _targets_met(runs, len(not_met))),
    )
    if row.pairs_without_mean:
        return row
    # The bound assumes that a slot's losses are not known when it is chosen.
    foresees = bool(dict(asked.parameters).get("channel_state"))
    weights = [destination.weight for _, destination in setups[0].scenario.pairs]
    return replace(
        row,
        ratio_to_bound=row.cost / bound if bound and not foresees else None,
        max_age=max(pair.max_age or 0 for pair in pairs),
        **_banded_figures(runs, weights, normal_band if has_one_network else skewed_band),
    )


def _any_of(names: Iterable[str]) -> str:
    return " or ".join(sorted(set(names)))


def _targets_met(runs: Sequence[SimulationResult], targets: int) -> MeanBand | None:
    met = [sum(bool(pair.target_met) for pair in run.pairs) for run in runs]
    return share_band([count / targets for count in met], targets) if targets else None


def _banded_figures(
    runs: Sequence[SimulationResult],
    weights: Sequence[float],
    band_of: Callable[[Sequence[float]], MeanBand],
) -> dict[str, Any]:
    """Work out each figure seed by seed, since networks differ in which pair is the worst."""

    def by_seed(name: str) -> list[list[float]]:
        return [[getattr(pair, name) for pair in run.pairs] for run in runs]

    def in_seconds(ages: Sequence[float]) -> list[float]:
        return [age * run.slot_seconds for age, run in zip(ages, runs, strict=True)]

    ages = [statistics.fmean(each, weights) for each in by_seed("counted_age")]
    tails = list(map(max, by_seed("p99_age")))
    cost, age = band_of([run.cost for run in runs]), band_of(in_seconds(ages))
    figures = {
        "half_width": cost.half_width,
        "mean_age": statistics.fmean(ages),
        "age_half_width_seconds": age.half_width,
        "p99_age": statistics.fmean(tails),
        **_with_band("cost", cost),
        **_with_band("mean_age_seconds", age),
        **_with_band("p99_age_seconds", band_of(in_seconds(tails))),
    }
    if not isinstance(runs[0].pairs[0], EmulatedPair):
        return figures
    true_ages_s = [statistics.fmean(each, weights) for each in by_seed("true_age_seconds")]
    true_age, true_tails_s = band_of(true_ages_s), list(map(max, by_seed("true_p99_age_seconds")))
    return figures | {
        "seed_true_ages_seconds": tuple(true_ages_s),
        "true_age_half_width_seconds": true_age.half_width,
        **_with_band("true_age_seconds", true_age),
        **_with_band("true_p99_age_seconds", band_of(true_tails_s)),
    }


def _over_seeds(same: Sequence[PairResult], has_one_network: bool) -> PairResult:
    names = ["mean_age", "mean_cost", "mean_age_seconds", "p99_age", "debt"]
    if not has_one_network:
        names.append("target")
    if isinstance(same[0], EmulatedPair):
        names += ["true_age_seconds", "true_p99_age_seconds"]
    means: Any = {
        name: mean_if_known(getattr(pair, name) for pair in same)
        for name in (*names, "counted_age", "counted_cost")
    }
    peaks = [pair.max_age for pair in same if pair.max_age is not None]
    averaged = replace(
        same[0],
        **means,
        max_age=max(peaks) if len(peaks) == len(same) else None,
        updates=min(pair.updates for pair in same),
        measured_updates=min(pair.measured_updates for pair in same),
        last_age=max(pair.last_age for pair in same),
    ).judged()
    if has_one_network or averaged.target is None:
        return averaged
    # A good network makes up for no other's missed target.
    return replace(averaged, target_met=all(pair.target_met for pair in same))


def _exact_cost(scenario: Scenario, name: str, lag: int) -> float | None:
    on_demand = all(flow.sampling.model == "on-demand" for flow in scenario.flows)
    if (
        name == "randomized"
        and on_demand
        and has_steady_links(scenario)
        and not has_fragments(scenario)
    ):
        from freshslot.policies.baselines.randomized.rule import closed_form_cost

        return closed_form_cost(scenario)
    if name == "optimal" and lag == 0:
        from freshslot.policies.baselines.optimal.model import solved

        if found := solved(scenario):
            return math.fsum(found[1].flow_costs)
    return None
