"""Predict how a policy will do on real radios: slots by simulation, and `paced` by its model."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from freshslot.accounting.totals import TARGET_TOLERANCE
from freshslot.policies.paced.airtime import HOST_US
from freshslot.policies.paced.rates import best_plan
from freshslot.policies.paced.rule import PacedRule
from freshslot.policies.paced.waves import PaceInputs, route_parents
from freshslot.policies.registry import make_planner
from freshslot.scenario.cost import cost_at
from freshslot.scenario.model import Cost, PolicyChoice, Sampling, Scenario
from freshslot.scenario.numbering import duty_shares
from freshslot.study.radios import Radios
from freshslot.study.trials import long_trial
from freshslot_agent.internal import frames

PACED = PolicyChoice(name="paced")
_CAUTION = 1.15
"""The model of `paced` is rough, so targets and tails allow for this much more delay."""
_ROUNDS_FOR_WEIGHTS = 16
_DRAWS = 20_000
_SHAPE = 3
"""A gamma distribution of this shape varies as much as a sawtooth does, and has a tail too."""


class Outlook(NamedTuple):
    """Of two outlooks at one slot length, the lesser is the better."""

    unserved: int
    """This many pairs get no update."""
    shortfall: float
    """This is 0 if every target is met, and up to 1 more for each that is not."""
    cost: float
    age_s: float
    """This is the mean age by weight, of the pairs that are served."""


def slotted_outlook(
    scenario: Scenario, choice: PolicyChoice, radios: Radios, lag: int, seed: int
) -> Outlook:
    pairs = long_trial(scenario, choice, lag=lag, seed=seed).pairs
    served = {number: pair for number, pair in enumerate(pairs) if pair.updates}
    # An update arrives a frame's time into its slot, and not at the end as in the model.
    largest = frames.OVERHEAD_BYTES + max(flow.payload_bytes for flow in scenario.flows)
    size = scenario.frame_bytes if scenario.slot_choice else min(largest, scenario.frame_bytes)
    air_us = max(radio.broadcast.of(size) for radio in radios.by_node.values())
    frame_s = (air_us + 2 * _host_us(radios)) / 1e6
    if scenario.mode_choice and scenario.is_unicast:
        frame_s = scenario.mode_choice.usual_delay_us / 1e6
    ages_s = {n: (pair.counted_age - 0.5) * scenario.slot_s + frame_s for n, pair in served.items()}
    costs = {number: pair.counted_cost for number, pair in served.items()}
    return _outlook(scenario, ages_s, costs)


def paced_outlook(scenario: Scenario, radios: Radios) -> Outlook:
    """The weights follow costs and debts for some rounds, as they would in a run."""
    planner = make_planner(scenario, PACED)
    rule, routes = planner.rule, enumerate(planner.rule.setting.routes)
    assert isinstance(rule, PacedRule)
    slot_us, pairs = scenario.slot_s * 1e6, scenario.pairs
    inputs = PaceInputs(
        network=planner.network,
        parents=[route_parents(planner.network, flow, route) for flow, route in routes],
        reliabilities=[link.reliability for link in scenario.links],
        radios=[radios.of(node.name) for node in scenario.nodes],
        capacities=[max(1, radios.mtu - frames.OVERHEAD_BYTES)] * len(scenario.nodes),
        payload_bytes=[flow.payload_bytes for flow in scenario.flows],
        samples_per_us=[_samples_per_slot(flow.sampling) / slot_us for flow in scenario.flows],
        duty_gaps_us=_duty_gaps_us(scenario, radios),
        host_us=_host_us(radios),
    )
    has_fixed_weights = rule.has_linear_costs() and all(goal.target is None for _, goal in pairs)
    outlooks = []
    for _ in range(1 if has_fixed_weights else _ROUNDS_FOR_WEIGHTS):
        ages_us, costs = best_plan(inputs, rule.weights()).ages_us, {}
        for pair, age_us in ages_us.items():
            flow, goal = pairs[pair]
            wait = 1 / (2 * _samples_per_slot(flow.sampling))
            delay = _CAUTION * max(age_us / slot_us - wait, 0)
            costs[pair] = goal.weight * _mean_cost(goal.cost, flow.sampling, wait, delay)
        outlooks.append(_outlook(scenario, {n: us / 1e6 for n, us in ages_us.items()}, costs))
        rule.follow_ages(ages_us)
        rule.charge(1, [costs.get(pair) for pair in range(len(pairs))])
    return min(outlooks)


def _host_us(radios: Radios) -> int:
    return HOST_US if radios.work_us is None else radios.work_us


def _samples_per_slot(sampling: Sampling) -> float:
    rates = {"periodic": 1 / sampling.period_slots, "random": sampling.probability}
    return rates.get(sampling.model, math.inf)


def _duty_gaps_us(scenario: Scenario, radios: Radios) -> dict[int, float]:
    """A node charges each frame to its duty cycle as if it were a broadcast."""
    largest = frames.OVERHEAD_BYTES + max(flow.payload_bytes for flow in scenario.flows)
    gaps_us = {}
    for number, (node, stated) in enumerate(
        zip(scenario.nodes, duty_shares(scenario), strict=True)
    ):
        if (share := min(stated, radios.duty_shares.get(node.name, 1))) < 1:
            gaps_us[number] = radios.of(node.name).broadcast.of(min(largest, radios.mtu)) / share
    return gaps_us


def _mean_cost(cost: Cost, sampling: Sampling, wait: float, delay: float) -> float:
    """Return the cost of an age that is a mean wait for a sample and a mean delay, in slots."""
    if cost.type == "linear":
        return wait + delay
    rng = np.random.default_rng(0)
    is_regular = sampling.model == "periodic"
    waits = rng.uniform(0, 2 * wait, _DRAWS) if is_regular else rng.exponential(2 * wait, _DRAWS)
    drawn = np.ceil(waits + rng.gamma(_SHAPE, delay / _SHAPE, _DRAWS))
    ages, counts = np.unique(drawn, return_counts=True)
    return statistics.fmean([cost_at(cost, int(age)) for age in ages], counts.tolist())


def _outlook(
    scenario: Scenario, ages_s: Mapping[int, float], costs: Mapping[int, float]
) -> Outlook:
    goals = [goal for _, goal in scenario.pairs]
    shortfall = sum(
        max(0.0, 1 - target * (1 + TARGET_TOLERANCE) / cost)
        for pair, cost in costs.items()
        if cost and (target := goals[pair].target) is not None
    )
    age_s = mean_by_weight(list(ages_s.values()), [goals[pair].weight for pair in ages_s])
    # Whole slots hide much of a short age, so a linear cost goes by the true one.
    cost = math.fsum(
        goal.weight * ages_s[pair] / scenario.slot_s if goal.cost.type == "linear" else costs[pair]
        for pair, goal in enumerate(goals)
        if pair in costs
    )
    return Outlook(len(goals) - len(costs), shortfall, cost, age_s)


def mean_by_weight(ages_s: Sequence[float], weights: Sequence[float]) -> float:
    return statistics.fmean(ages_s, weights) if any(weights) else math.inf
