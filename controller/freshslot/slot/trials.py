"""Judge a slot by short simulations."""

import math
import statistics

from freshslot.policies.registry import BUILT_IN, algorithm_of, misfit
from freshslot.scenario.auto_slot import as_chosen
from freshslot.scenario.model import Destination, PolicyChoice, Sampling, Scenario, SlotChoice
from freshslot.scenario.numbering import duty_obstacle, has_fragments, mean_sample_age
from freshslot.scenario.unicast import with_retries
from freshslot.study.pace import Pace, coarsened
from freshslot.study.simulate import Simulation
from freshslot.study.trials import STAND_IN, shortfall, trial_slots

_PLANNED = ("look-ahead", "timetable")
_QUICKLY = (("effort", 0.2),)
_LEAST_SHARE_OF_SLOTS = 0.2
_ROUNDS = 200
"""The spending of a duty cycle takes this long to settle."""
_LEAST_SAMPLES = 10
_AGES_IN_A_TRIAL = 15
"""A trial that is not this many times as long as a pair's age understates that age."""
_WEIGHT_OF_SHORTFALL = 4

Score = tuple[float, float]
"""A score has the targets missed, and the weighted mean age in seconds, raised by the shortfall."""
UNUSABLE: Score = (math.inf, math.inf)


def mean_lag(option: SlotChoice) -> int:
    """The first slots of a batch have less lag than the last."""
    return option.lag - option.batch // 2


class SlotTrials:
    def __init__(self, scenario: Scenario, shortest_us: int, seed: int) -> None:
        self._scenario = scenario = with_retries(scenario)
        self._seed, self._shortest_us = seed, shortest_us
        self._pace = pace = Pace(scenario)
        self._most_slots = trial_slots(coarsened(scenario, pace.coarsening(scenario))) // 2
        self._scores: dict[tuple[int, int], Score] = {}

    def score(self, option: SlotChoice) -> Score:
        """Return the slot's score, in which lower is better."""
        key = option.slot_us, option.frame_bytes
        if key not in self._scores:
            scenario = as_chosen(self._scenario, option)
            scores = (self._try(scenario, policy, option) for policy in _policies_to_try(scenario))
            self._scores[key] = min(scores, default=UNUSABLE)
        return self._scores[key]

    def _try(self, scenario: Scenario, policy: PolicyChoice, option: SlotChoice) -> Score:
        factor = self._pace.coarsening(scenario)
        scenario = coarsened(scenario, factor)
        share = max(self._shortest_us / option.slot_us, _LEAST_SHARE_OF_SLOTS)
        needed = _ROUNDS * self._pace.round_slots(scenario)
        slots = int(min(max(share * self._most_slots, needed), self._most_slots))
        tried = _sampled_often(scenario, slots // _LEAST_SAMPLES)
        simulation = Simulation(tried, policy, slots, self._seed, mean_lag(option) // factor)
        result, reachable = simulation.run(), simulation.planner.reachable()

        ages, pairs = [], iter(result.pairs)
        rough_ages = self._pace.rough_ages(scenario)
        for flow, as_tried, rough in zip(scenario.flows, tried.flows, rough_ages, strict=True):
            least = rough if rough * _AGES_IN_A_TRIAL > slots else 0
            waited, waited_in_trial = map(mean_sample_age, (flow.sampling, as_tried.sampling))
            for _ in flow.destinations:
                ages.append(waited + max(next(pairs).counted_age - waited_in_trial, least))
        weights = [
            goal.weight if is_reached or not any(reachable) else 0.0
            for (_, goal), is_reached in zip(self._scenario.pairs, reachable, strict=True)
        ]
        # The model's age stands still during a slot, while the true one goes on rising.
        age_s = (statistics.fmean(ages, weights) * factor + 0.5) * option.slot_us / 1e6
        missed = sum(pair.target is not None and not pair.target_met for pair in result.pairs)
        return missed, age_s * (1 + _WEIGHT_OF_SHORTFALL * shortfall(result))


def _policies_to_try(scenario: Scenario) -> list[PolicyChoice]:
    """Return the policies to try, or none if the scenario's own could not run in its slot.

    A planned schedule gathers updates before it forwards them, and so favours larger frames.
    """
    name = "timetable" if scenario.asks_for_tables else scenario.policy.name
    if name == "age-debt" and dict(scenario.policy.parameters).get("look_ahead"):
        name = "look-ahead"
    if duty_obstacle(scenario, scenario.slot_s):
        return []
    if name in BUILT_IN and has_fragments(scenario) and misfit(scenario, name):
        return []
    if name in _PLANNED:
        return [PolicyChoice(name=name, parameters=_QUICKLY)]
    has_targets = any(goal.target is not None for _, goal in scenario.pairs)
    policies = [STAND_IN]
    if name == "age-debt" or (name == "auto" and has_targets):
        rule = algorithm_of(scenario, scenario.policy if name == "age-debt" else PolicyChoice())
        policies = [PolicyChoice(name="age-debt", parameters=(("rule", rule),))]
    if name == "auto" and not scenario.is_unicast:
        planned = next(each for each in _PLANNED if not misfit(scenario, each))
        policies.append(PolicyChoice(name=planned, parameters=_QUICKLY))
    return policies


def _sampled_often(scenario: Scenario, longest_period: int) -> Scenario:
    """Sample often and regularly, so that no slot wins a trial by the luck of its samples.

    The wait for a sample is known without a trial, and is added back to its ages.
    """
    flows = []
    for flow in scenario.flows:
        was = flow.sampling
        period = round(1 / was.probability) if was.model == "random" else was.period_slots
        has_targets = any(goal.target is not None for goal in flow.destinations)
        if period > longest_period or (was.model == "random" and not has_targets):
            sampling = Sampling(type="periodic", period_slots=min(period, longest_period))
            sooner = mean_sample_age(was) - mean_sample_age(sampling)
            goals = tuple(_with_target_less(goal, sooner) for goal in flow.destinations)
            flow = flow.model_copy(update={"sampling": sampling, "destinations": goals})
        flows.append(flow)
    return scenario.model_copy(update={"flows": tuple(flows)})


def _with_target_less(goal: Destination, slots: float) -> Destination:
    """Only a linear cost's target can be moved with the age. Any other is left out."""
    is_movable = goal.target is not None and goal.cost.type == "linear"
    target = (goal.target or 0) - goal.weight * slots
    return goal.model_copy(update={"target": target if is_movable and target > 0 else None})
