"""Short simulations that decide between policies. Their length is a count, so a seed repeats."""

import math
from functools import partial

from freshslot.accounting.totals import TARGET_TOLERANCE
from freshslot.policies.registry import fitting, too_slow_to_try
from freshslot.scenario.cost import flat_from
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.numbering import fragment_count, has_duty_cycle
from freshslot.study.bound import distances
from freshslot.study.jobs import run_jobs, stop_if_cancelled
from freshslot.study.pace import Pace, coarsened
from freshslot.study.simulate import SimulationResult, simulate

STAND_IN = PolicyChoice(name="relay-index")
"""This is tried in place of most policies, as it is quick and fits every scenario as it is."""
_ARC_VISITS = 10_000_000
"""One long trial does this much work, which takes a few tenths of a second."""
_SET_SEARCH_FACTOR = 6
_PACKING_FACTOR = 4
"""With packing, a flow is weighed on every link that leads nearer, and not only on its route."""
_MOST_SLOTS = 200_000
"""A trial is longer than this only where its rounds of large updates need more."""
_LEAST_SLOTS = 3_000
_ROUNDS = 50
_MOST_DUTY_FACTOR = 4
"""A duty cycle makes a trial at most this many times as long."""
_MOST_MEASURING_FACTOR = 20
"""The trial whose figures are reported cannot be coarsened, so it may grow this many times."""
_ALLOWED_MISSES = 200
"""A deadline's target must allow this many misses in a trial, for the result to mean much."""
_NEGLECT = 4
"""A pair with a flat cost is neglected if it is this many times as old as under `relay-index`."""
_SHORT_TRIAL_SHARE = 5
_FINALISTS = 3
"""After the short trials, this many of the best policies get a long one."""
_SAME_COST = 1.001


def long_trial(
    scenario: Scenario, choice: PolicyChoice, *, lag: int = 0, seed: int = 0
) -> SimulationResult:
    """Run a trial for reported figures. It is longer where frames or missed deadlines are rare."""
    slots = trial_slots(scenario, _MOST_MEASURING_FACTOR)
    deadlines = (goal for _, goal in scenario.pairs if goal.cost.type == "threshold")
    if risks := [goal.target / goal.weight for goal in deadlines if goal.target]:
        longest = _MOST_MEASURING_FACTOR * trial_slots(scenario, 1)
        slots = max(slots, math.ceil(min(_ALLOWED_MISSES / min(risks), longest)))
    return simulate(scenario, choice, slots, seed, lag, progress=stop_if_cancelled)


def trial_slots(scenario: Scenario, most_duty_factor: int = _MOST_DUTY_FACTOR) -> int:
    """Return as many slots as the work allows, but enough to serve every flow many times."""
    found = iter(distances(scenario))
    arcs, round_slots = 1, 0.0
    for flow in scenario.flows:
        reached = [distance for _ in flow.destinations if (distance := next(found))]
        wide = flow.overhear or len(flow.destinations) > 1
        hops = sum(distance.hops for distance in reached) // fragment_count(scenario, flow)
        arcs += len(scenario.links) if wide else hops * (_PACKING_FACTOR if scenario.packing else 1)
        round_slots += max((distance.etx for distance in reached), default=0)
    if scenario.interference.type != "single":
        arcs *= _SET_SEARCH_FACTOR
        round_slots /= _SET_SEARCH_FACTOR
    affordable = _ARC_VISITS // arcs
    # Large updates make a round long without making a slot any more work.
    needed = min(math.ceil(_ROUNDS * round_slots), max(affordable, _MOST_SLOTS))
    slots = max(min(affordable, _MOST_SLOTS), _LEAST_SLOTS, needed)
    if not has_duty_cycle(scenario):
        return slots
    # A node's spending takes longer to settle than its ages do.
    needed = math.ceil(4 * _ROUNDS * Pace(scenario).round_slots(scenario))
    return min(max(slots, needed), most_duty_factor * slots)


def shortfall(result: SimulationResult) -> float:
    """Score the missed targets: 0 if all were met, and up to 1 for each that was not."""
    return sum(
        1 if pair.mean_cost is None else 1 - pair.target * (1 + TARGET_TOLERANCE) / pair.mean_cost
        for pair in result.pairs
        if pair.target is not None and not pair.target_met
    )


def _faults(result: SimulationResult, most_ages: list[float]) -> tuple[int, float, int]:
    """Return what counts before the cost, so that a policy gains nothing by starving a pair."""
    ages = zip(result.pairs, most_ages, strict=True)
    neglected = sum(pair.counted_age > most for pair, most in ages)
    return sum(not pair.updates for pair in result.pairs), shortfall(result), neglected


def _most_ages(scenario: Scenario, served: SimulationResult) -> list[float]:
    """Return the mean age above which each pair is neglected. Only a flat cost can hide that."""
    return [
        _NEGLECT * max(pair.counted_age, flat_from(goal.cost)) if flat_from(goal.cost) else math.inf
        for (_, goal), pair in zip(scenario.pairs, served.pairs, strict=True)
    ]


def rank_policies(scenario: Scenario, *, lag: int = 0, seed: int = 0) -> list[SimulationResult]:
    """Rank the built-in policies that fit, best first: by targets met, and then by cost.

    All have a short trial, and the best few a long one. All trials see the same channel. Under a
    low duty cycle they run coarsened, so their ages count longer slots.
    """
    names = [name for name in fitting(scenario) if not too_slow_to_try(scenario, name)]
    has_targets = any(destination.target is not None for _, destination in scenario.pairs)
    if not has_targets:
        names.remove("age-debt-flow")  # Without targets it is the same as age-debt.
    factor = Pace(scenario).coarsening(scenario) if has_duty_cycle(scenario) else 1
    scenario, lag = coarsened(scenario, factor), lag // factor
    slots = trial_slots(scenario)

    def trials(policies: list[str], slots: int) -> list[SimulationResult]:
        run = partial(simulate, slots=slots, seed=seed, lag=lag, progress=stop_if_cancelled)
        return run_jobs([partial(run, scenario, PolicyChoice(name=name)) for name in policies])

    short = trials(names, slots // _SHORT_TRIAL_SHARE)
    faults = partial(_faults, most_ages=_most_ages(scenario, short[names.index("relay-index")]))
    short.sort(key=lambda result: (faults(result), result.counted_cost))
    finalists = {result.policy for result in short[:_FINALISTS]}
    if has_targets:
        finalists.add("age-debt")  # Its debts may need more than a short trial to settle.
    final = trials([name for name in names if name in finalists], slots)
    final.sort(key=lambda result: (faults(result), result.counted_cost))
    # Among equals the registry's order decides, which has adaptive policies before fixed cycles.
    equals = [
        result
        for result in final
        if faults(result) <= faults(final[0])
        and result.counted_cost <= final[0].counted_cost * _SAME_COST
    ]
    winner = min(equals, key=lambda result: names.index(result.policy))
    final.remove(winner)
    return [winner, *final, *(result for result in short if result.policy not in finalists)]


def costs_text(ranking: list[SimulationResult], lag: int) -> str:
    tried = ", ".join(f"{trial.policy} {trial.counted_cost:.4g}" for trial in ranking)
    return f"costs at lag {lag}: {tried}"
