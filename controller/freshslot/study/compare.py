"""Compare several policies on one scenario, over several seeds."""

import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from freshslot.policies.plugin_loading import unused_copy
from freshslot.policies.registry import BUILT_IN, check_choice, misfit, needs_air, too_slow_to_try
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.numbering import has_fragments
from freshslot.scenario.policy import policy_text
from freshslot.study.bands import MeanBand, normal_band, ratio_band, share_band, skewed_band
from freshslot.study.bound import has_steady_links, lower_bound
from freshslot.study.emulated import EmulatedPair, Emulator
from freshslot.study.kept_runs import KeptRuns
from freshslot.study.length import run_length
from freshslot.study.provenance import Provenance
from freshslot.study.resolve import resolve
from freshslot.study.runs import Run, Workers, run_all
from freshslot.study.scarcity import scarcity_warnings
from freshslot.study.simulate import PairResult, SimulationResult, as_published
from freshslot.summary_text import why_no_mean
from freshslot.text import policy_label
from freshslot_agent import InputError

_NEEDS_AIR = "its frames contend, so it needs `--air model`, `wifi-2.4` or `wifi-5`"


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
        return why_no_mean(min(pair.updates for pair in self.pairs))


@dataclass(frozen=True, kw_only=True)
class Comparison:
    scenario: str
    slots: int
    lag: int
    seeds: tuple[int, ...]
    bound: float | None
    policies: tuple[PolicyResult, ...]
    """The cheapest policy comes first, or in an emulation the freshest. Starving ones are last."""
    skipped: dict[str, str]
    """This maps each built-in policy that was not run to the reason."""
    slot_seconds: float = 0.0
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    warmup_slots: int = 0
    air: str | None = None
    """If the runs were emulated, `slots`, `lag` and `slot_seconds` are the first policy's."""
    networks: int = 1
    """If each seed had its own network, `bound` is their mean, and the slot is the first's."""
    provenance: Provenance = field(default=Provenance(), compare=False, repr=False)

    def as_json(self) -> dict[str, Any]:
        """Return what `freshslot compare --json` prints."""
        return asdict(self, dict_factory=as_published)


class Setup(NamedTuple):
    """This is one network, with the lag and the length of the runs on it."""

    scenario: Scenario
    lag: int | None
    slots: int | None


def compare(
    setups: Sequence[Setup],
    choices: Sequence[PolicyChoice] | None,
    *,
    seeds: Sequence[int],
    workers: Workers,
    provenance: Provenance,
    kept_runs: KeptRuns | None = None,
    emulator: Emulator | None = None,
) -> Comparison:
    """Compare the `choices`, or without them every built-in policy that fits."""
    scenarios, skipped = [setup.scenario for setup in setups], {}
    if choices is None:
        built_in = every_built_in(is_emulated=emulator is not None)
        reasons = ((each.name, misfit(one, each.name)) for each in built_in for one in scenarios)
        skipped = too_slow(scenarios[0], emulator)
        skipped |= {name: reason for name, reason in reasons if reason}
        choices = [choice for choice in built_in if choice.name not in skipped]
        if emulator is None:
            skipped |= dict.fromkeys(filter(needs_air, BUILT_IN), _NEEDS_AIR)
    for choice in choices:
        for scenario in scenarios:
            check_choice(scenario, unused_copy(choice))
    plan = ComparisonPlan(setups, labelled(choices), skipped, seeds, emulator)
    comparison = plan.comparison(run_all(plan.runs, workers, kept_runs))
    if not comparison.policies:
        refusals = (f"{name}: {why}" for name, why in comparison.skipped.items())
        raise InputError(f"no policy could run. {'. '.join(refusals)}")
    return replace(comparison, provenance=provenance)


def too_slow(scenario: Scenario, emulator: Emulator | None) -> dict[str, str]:
    """Return the built-in policies that are simulated only if named, each with the reason."""
    reasons = {name: too_slow_to_try(scenario, name) for name in BUILT_IN}
    return {name: reason for name, reason in reasons.items() if reason and emulator is None}


def every_built_in(is_emulated: bool = False) -> list[PolicyChoice]:
    names = (name for name in BUILT_IN if name != "auto" and (is_emulated or not needs_air(name)))
    return [PolicyChoice(name=name) for name in names]


def labelled(choices: Sequence[PolicyChoice]) -> dict[str, PolicyChoice]:
    """Label each choice, and number the instances of one class in the order given."""
    found, seen = {}, Counter[str]()
    for choice in dict.fromkeys(choices):
        seen[text := policy_text(choice)] += 1
        found[text if seen[text] == 1 else f"{text} #{seen[text]}"] = choice
    return found


class ComparisonPlan:
    """A plan lists the runs of one comparison, and turns their results into its figures."""

    def __init__(
        self,
        setups: Sequence[Setup],
        by_label: Mapping[str, PolicyChoice],
        skipped: dict[str, str],
        seeds: Sequence[int],
        emulator: Emulator | None = None,
    ) -> None:
        """There is one setup for all the seeds, or one for each."""
        self._setups, self._choices, self._skipped = setups, by_label, skipped
        self._seeds, self._emulator = tuple(seeds), emulator
        prepared = [(setup, self._settle(setup)) for setup in setups]
        each_seed = prepared if len(prepared) > 1 else prepared * len(seeds)
        self.runs = [
            Run(*settled[row], setup.slots, seed, setup.lag, emulator)
            for row in range(len(by_label))
            for seed, (setup, settled) in zip(seeds, each_seed, strict=True)
        ]

    def comparison(self, results: Sequence[SimulationResult]) -> Comparison:
        first, count = self._setups[0], len(self._seeds)
        scenario, bound = first.scenario, None
        if not self._emulator:
            bound = _mean_if_known(lower_bound(each.scenario) for each in self._setups)
        runs_of = {
            label: results[row * count : (row + 1) * count]
            for row, label in enumerate(self._choices)
        }
        refused = {
            label: run.warnings[0]
            for label, runs in runs_of.items()
            for run in runs
            if not run.pairs
        }
        rows = [
            _policy_result(self._setups, label, choice, runs_of[label], bound)
            for label, choice in self._choices.items()
            if label not in refused
        ]
        results = [run for row in rows for run in runs_of[row.policy]]
        warnings = [text for run in results for text in run.warnings]
        slots, warmup_slots, _ = run_length(scenario, first.slots)
        if not self._emulator:
            for row in rows:
                warnings += scarcity_warnings(
                    row.label, scenario, row.pairs, slots - warmup_slots, count
                )
        rows.sort(key=_rank)
        slot_s, lag = round(scenario.slot_s * 1e6) / 1e6, first.lag or 0
        if self._emulator and rows:
            best = runs_of[rows[0].policy][0]
            slots, warmup_slots, slot_s, lag = (
                best.slots,
                best.warmup_slots,
                best.slot_seconds,
                best.lag,
            )
        return Comparison(
            scenario=scenario.name,
            slots=slots,
            warmup_slots=warmup_slots,
            lag=lag,
            seeds=self._seeds,
            bound=bound,
            policies=tuple(_against(row, rows[0]) for row in rows),
            skipped=self._skipped | refused,
            slot_seconds=slot_s,
            assumptions=tuple(dict.fromkeys(text for run in results for text in run.assumptions)),
            warnings=tuple(dict.fromkeys(warnings)),
            air=self._emulator.air if self._emulator else None,
            networks=len(self._setups),
        )

    def _settle(self, setup: Setup) -> list[tuple[Scenario, PolicyChoice]]:
        """Settle targets and `auto` once, on a channel that none of the compared runs sees."""
        scenario, lag, spare_seed = setup.scenario, setup.lag or 0, max(self._seeds) + 1
        if self._emulator:  # Its controller settles them for itself.
            return [(scenario, choice) for choice in self._choices.values()]
        shared, _ = resolve(scenario, PolicyChoice(name="round-robin"), lag=lag, seed=spare_seed)
        settled = []
        for choice in self._choices.values():
            start = scenario if "targets_from" in dict(choice.parameters) else shared
            settled.append(resolve(start, choice, lag=lag, seed=spare_seed))
        return settled


def _rank(row: PolicyResult) -> tuple[int, float]:
    """A policy gains nothing by the pairs that it starves, however little they weigh.

    Emulations go by the true age, since a cost counts slots, which may differ between policies.
    """
    if row.pairs_without_mean:
        return row.pairs_without_mean, math.fsum(pair.counted_cost for pair in row.pairs)
    return 0, row.cost if row.true_age_seconds is None else row.true_age_seconds


def _mean_if_known(values: Iterable[float | None]) -> float | None:
    """Return None if any value is None, since the mean of the others would flatter it."""
    listed = list(values)
    known = [value for value in listed if value is not None]
    return statistics.fmean(known) if len(known) == len(listed) else None


def _with_band(name: str, band: MeanBand | None) -> dict[str, Any]:
    if band is None:
        return {}
    return {name: band.mean, f"{name}_low": band.low, f"{name}_high": band.high}


def _against(row: PolicyResult, best: PolicyResult) -> PolicyResult:
    if row.pairs_without_mean:
        return row
    own, reference = (each.seed_true_ages_seconds or each.seed_costs for each in (row, best))
    return replace(row, **_with_band("ratio_to_best", ratio_band(own, reference)))


def _policy_result(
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
        exact_cost=None if isinstance(pairs[0], EmulatedPair) else _mean_if_known(exact_costs),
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
        name: _mean_if_known(getattr(pair, name) for pair in same)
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
