"""Compare several policies on one scenario, over several seeds."""

import math
import statistics
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from freshslot.policies.plugin_loading import unused_copy
from freshslot.policies.registry import BUILT_IN, check_choice, misfit, needs_air
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.numbering import has_fragments
from freshslot.scenario.policy import policy_text
from freshslot.study.bound import has_steady_links, lower_bound
from freshslot.study.emulated import EmulatedPair, Emulator
from freshslot.study.kept_runs import KeptRuns
from freshslot.study.length import run_length
from freshslot.study.resolve import resolve
from freshslot.study.runs import Run, Workers, run_all
from freshslot.study.scarcity import scarcity_warnings
from freshslot.study.simulate import PairResult, SimulationResult, as_published
from freshslot.text import policy_label, why_no_mean
from freshslot_agent import InputError

CONFIDENCE = 0.95
_NEEDS_AIR = "its frames contend, so it needs `--air model`, `wifi-2.4` or `wifi-5`"


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    """The cost is infinite, and the ages are None, if some pair has no mean on some seed."""

    policy: str
    """The policy is named as it was asked for, with its parameters."""
    chosen: str | None
    """Under `auto`, this is the policy that it chose."""
    cost: float
    """The cost is the mean over the seeds."""
    half_width: float | None
    """This is half the 95% interval of `cost` by Student's t, or None with one seed."""
    ratio_to_bound: float | None
    exact_cost: float | None
    """For `randomized` and `optimal`, a formula or value iteration gives the long-run cost."""
    targets_missed: int | None
    """This counts the targets that the mean does not show to be met. It is None without targets."""
    seed_costs: tuple[float, ...]
    algorithm: str = ""
    """This names what really ran: the rule under `age-debt`, and otherwise the policy."""
    mean_age: float | None = None
    """The mean is taken over the pairs, by their weights."""
    mean_age_seconds: float | None = None
    age_half_width_seconds: float | None = None
    p99_age: float | None = None
    max_age: int | None = None
    """Both `p99_age` and `max_age` are those of the worst pair."""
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

    def as_json(self) -> dict[str, Any]:
        """Return what `freshslot compare --json` prints."""
        return asdict(self, dict_factory=as_published)


def compare(
    scenario: Scenario,
    choices: Sequence[PolicyChoice] | None,
    *,
    slots: int | None,
    seeds: Sequence[int],
    lag: int | None,
    workers: Workers,
    kept_runs: KeptRuns | None = None,
    emulator: Emulator | None = None,
) -> Comparison:
    """Compare the `choices`, or without them every built-in policy that fits."""
    skipped = {}
    if choices is None:
        built_in = every_built_in(is_emulated=emulator is not None)
        reasons = {choice.name: misfit(scenario, choice.name) for choice in built_in}
        skipped = {name: reason for name, reason in reasons.items() if reason}
        choices = [choice for choice in built_in if choice.name not in skipped]
        if emulator is None:
            skipped |= dict.fromkeys(filter(needs_air, BUILT_IN), _NEEDS_AIR)
    for choice in choices:
        check_choice(scenario, unused_copy(choice))
    plan = ComparisonPlan(scenario, labelled(choices), skipped, slots, seeds, lag, emulator)
    comparison = plan.comparison(run_all(plan.runs, workers, kept_runs))
    if not comparison.policies:
        refusals = (f"{name}: {why}" for name, why in comparison.skipped.items())
        raise InputError(f"no policy could run. {'. '.join(refusals)}")
    return comparison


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
        scenario: Scenario,
        by_label: Mapping[str, PolicyChoice],
        skipped: dict[str, str],
        slots: int | None,
        seeds: Sequence[int],
        lag: int | None,
        emulator: Emulator | None = None,
    ) -> None:
        self._scenario, self._choices, self._skipped = scenario, by_label, skipped
        self._seeds, self._lag, self._emulator = tuple(seeds), lag, emulator
        self._length = run_length(scenario, slots)
        if emulator:  # Its controller settles targets and `auto` for itself.
            settled = [(scenario, choice) for choice in by_label.values()]
        else:
            settled = self._settle(lag or 0)
        self.runs = [
            Run(setting, choice, slots, seed, lag, emulator)
            for setting, choice in settled
            for seed in seeds
        ]

    def comparison(self, results: Sequence[SimulationResult]) -> Comparison:
        scenario, count = self._scenario, len(self._seeds)
        bound = None if self._emulator else lower_bound(scenario)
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
            _policy_result(scenario, label, choice, runs_of[label], bound)
            for label, choice in self._choices.items()
            if label not in refused
        ]
        results = [run for row in rows for run in runs_of[row.policy]]
        warnings = [text for run in results for text in run.warnings]
        slots, warmup_slots, _ = self._length
        if not self._emulator:
            for row in rows:
                warnings += scarcity_warnings(
                    row.label, scenario, row.pairs, slots - warmup_slots, count
                )
        rows.sort(key=_rank)
        slot_s, lag = round(scenario.slot_s * 1e6) / 1e6, self._lag or 0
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
            policies=tuple(rows),
            skipped=self._skipped | refused,
            slot_seconds=slot_s,
            assumptions=tuple(dict.fromkeys(text for run in results for text in run.assumptions)),
            warnings=tuple(dict.fromkeys(warnings)),
            air=self._emulator.air if self._emulator else None,
        )

    def _settle(self, lag: int) -> list[tuple[Scenario, PolicyChoice]]:
        """Settle targets and `auto` once, on a channel that none of the compared runs sees."""
        scenario, spare_seed = self._scenario, max(self._seeds) + 1
        shared, _ = resolve(scenario, PolicyChoice(name="round-robin"), lag=lag, seed=spare_seed)
        settled = []
        for choice in self._choices.values():
            setting = scenario if "targets_from" in dict(choice.parameters) else shared
            settled.append(resolve(setting, choice, lag=lag, seed=spare_seed))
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


def half_width(samples: Sequence[float]) -> float | None:
    if len(samples) < 2:
        return None
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return quantile * statistics.stdev(samples) / math.sqrt(len(samples))


def _policy_result(
    scenario: Scenario,
    label: str,
    asked: PolicyChoice,
    runs: Sequence[SimulationResult],
    bound: float | None,
) -> PolicyResult:
    first = runs[0]
    pairs = tuple(map(_over_seeds, zip(*(run.pairs for run in runs), strict=True)))
    is_emulated = isinstance(pairs[0], EmulatedPair)
    not_met = [not pair.target_met for pair in pairs if pair.target is not None]
    row = PolicyResult(
        policy=label,
        chosen=first.policy if asked.name == "auto" else None,
        algorithm=first.algorithm,
        cost=statistics.fmean(run.cost for run in runs),
        half_width=None,
        ratio_to_bound=None,
        exact_cost=None if is_emulated else _exact_cost(scenario, asked.name, first.lag),
        targets_missed=sum(not_met) if not_met else None,
        seed_costs=tuple(run.cost for run in runs),
        pairs_without_mean=sum(pair.mean_cost is None for pair in pairs),
        pairs=pairs,
        slots=first.slots,
        slot_seconds=first.slot_seconds,
        lag=first.lag,
    )
    if row.pairs_without_mean:
        return row
    weights = [destination.weight for _, destination in scenario.pairs]
    ages = [statistics.fmean([pair.counted_age for pair in run.pairs], weights) for run in runs]
    ages_s = [age * run.slot_seconds for age, run in zip(ages, runs, strict=True)]
    if is_emulated:
        true_ages_s = [statistics.fmean(_true_ages_s(run.pairs), weights) for run in runs]
        row = replace(
            row,
            true_age_seconds=statistics.fmean(true_ages_s),
            true_age_half_width_seconds=half_width(true_ages_s),
        )
    # The bound assumes that a slot's losses are not known when it is chosen.
    foresees = bool(dict(asked.parameters).get("channel_state"))
    return replace(
        row,
        half_width=half_width([run.cost for run in runs]),
        ratio_to_bound=row.cost / bound if bound and not foresees else None,
        mean_age=statistics.fmean(ages),
        mean_age_seconds=statistics.fmean(ages_s),
        age_half_width_seconds=half_width(ages_s),
        p99_age=None if is_emulated else max(pair.p99_age or 0 for pair in pairs),
        max_age=max(pair.max_age or 0 for pair in pairs),
    )


def _true_ages_s(pairs: Sequence[PairResult]) -> list[float]:
    known = (pair.true_age_seconds for pair in pairs if isinstance(pair, EmulatedPair))
    return [math.inf if age_s is None else age_s for age_s in known]


def _over_seeds(same: Sequence[PairResult]) -> PairResult:
    names = ["mean_age", "mean_cost", "mean_age_seconds", "p99_age", "debt"]
    if isinstance(same[0], EmulatedPair):
        names.append("true_age_seconds")
    means: Any = {
        name: _mean_if_known(getattr(pair, name) for pair in same)
        for name in (*names, "counted_age", "counted_cost")
    }
    peaks = [pair.max_age for pair in same if pair.max_age is not None]
    return replace(
        same[0],
        **means,
        max_age=max(peaks) if len(peaks) == len(same) else None,
        updates=min(pair.updates for pair in same),
        measured_updates=min(pair.measured_updates for pair in same),
        last_age=max(pair.last_age for pair in same),
    ).judged()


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
