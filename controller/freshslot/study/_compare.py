"""Several policies on one scenario, each over several seeds."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from freshslot.accounting._ledger import meets_target
from freshslot.policies._registry import BUILT_IN, check_choice, misfit
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._policy import policy_text
from freshslot.study._batch import Progress, run_jobs, stop_if_cancelled
from freshslot.study._bound import has_steady_links, lower_bound
from freshslot.study._resolve import resolve
from freshslot.study._simulate import SimulationResult, simulate

CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    policy: str
    """As it was asked for, with its parameters."""
    chosen: str | None
    """For `auto`, the policy that it chose."""
    cost: float
    """The mean over the seeds."""
    half_width: float | None
    """Of the 95% confidence interval of `cost` (Student's t); None with one seed."""
    ratio_to_bound: float | None
    exact_cost: float | None
    """The long-run cost by formula or value iteration, for `randomized` and `optimal`."""
    targets_missed: int | None
    """On the mean over the seeds; None if there are no targets."""
    seed_costs: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    scenario: str
    slots: int
    lag: int
    seeds: tuple[int, ...]
    bound: float | None
    policies: tuple[PolicyResult, ...]
    """Cheapest first."""
    skipped: dict[str, str]
    """Built-in policies that were not run, and why."""

    def as_json(self) -> dict[str, Any]:
        """What `freshslot compare --json` prints."""
        policies = [asdict(row) | {"seed_costs": list(row.seed_costs)} for row in self.policies]
        return asdict(self) | {"seeds": list(self.seeds), "policies": policies}


def compare(
    scenario: Scenario,
    choices: Sequence[PolicyChoice] | None,
    *,
    slots: int,
    seeds: Sequence[int],
    lag: int = 0,
    workers: int | None = None,
    dask: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Without `choices`, every built-in policy that fits."""
    skipped = {}
    if choices is None:
        reasons = {name: misfit(scenario, name) for name in BUILT_IN if name != "auto"}
        skipped = {name: reason for name, reason in reasons.items() if reason}
        choices = [PolicyChoice(name=name) for name in reasons if name not in skipped]
    choices = list(dict.fromkeys(choices))
    for choice in choices:
        check_choice(scenario, choice)
    # Targets and `auto` are settled once, on a channel that none of the compared runs sees.
    spare_seed = max(seeds) + 1
    shared, _ = resolve(scenario, PolicyChoice(), lag=lag, seed=spare_seed)
    settled = [
        resolve(scenario if _names_targets(choice) else shared, choice, lag=lag, seed=spare_seed)
        for choice in choices
    ]
    jobs = [
        partial(simulate, *setting, slots, seed, lag, progress=stop_if_cancelled)
        for setting in settled
        for seed in seeds
    ]
    plug_ins = any(choice.name not in BUILT_IN for choice in choices)
    runs = run_jobs(jobs, workers=workers, dask=dask, progress=progress, in_python=plug_ins)
    bound = lower_bound(scenario)
    rows = [
        _summarise(scenario, choice, runs[row * len(seeds) : (row + 1) * len(seeds)], bound)
        for row, choice in enumerate(choices)
    ]
    return Comparison(
        scenario=scenario.name,
        slots=slots,
        lag=lag,
        seeds=tuple(seeds),
        bound=bound,
        policies=tuple(sorted(rows, key=lambda row: row.cost)),
        skipped=skipped,
    )


def half_width(samples: Sequence[float]) -> float | None:
    if len(samples) < 2:
        return None
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return quantile * statistics.stdev(samples) / math.sqrt(len(samples))


def _names_targets(choice: PolicyChoice) -> bool:
    return "targets_from" in dict(choice.parameters)


def _summarise(
    scenario: Scenario, asked: PolicyChoice, runs: Sequence[SimulationResult], bound: float | None
) -> PolicyResult:
    costs = tuple(run.cost for run in runs)
    cost, first = statistics.fmean(costs), runs[0]
    verdicts = [
        meets_target(statistics.fmean(run.pairs[index].mean_cost for run in runs), pair.target)
        for index, pair in enumerate(first.pairs)
        if pair.target is not None
    ]
    # The bound assumes that a slot's losses are not known when it is chosen.
    foresees = bool(dict(asked.parameters).get("channel_state"))
    return PolicyResult(
        policy=policy_text(asked),
        chosen=first.policy if asked.name == "auto" else None,
        cost=cost,
        half_width=half_width(costs),
        ratio_to_bound=cost / bound if bound and not foresees else None,
        exact_cost=_exact_cost(scenario, asked.name, first.lag),
        targets_missed=verdicts.count(False) if verdicts else None,
        seed_costs=costs,
    )


def _exact_cost(scenario: Scenario, name: str, lag: int) -> float | None:
    on_demand = all(flow.sampling.type == "on-demand" for flow in scenario.flows)
    if name == "randomized" and on_demand and has_steady_links(scenario):
        from freshslot.policies.baselines.randomized._rule import closed_form_cost

        return closed_form_cost(scenario)
    if name == "optimal" and lag == 0:
        from freshslot.policies.baselines.optimal._model import solved

        if found := solved(scenario):
            return math.fsum(found[1].flow_costs)
    return None
