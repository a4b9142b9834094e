"""Turn the waves' rates into lanes, with turns that keep clear of each other.

Nodes share a clock, so the waves of one region can take turns, which spares most collisions between
senders that cannot hear each other. For that their intervals are rounded to one base times a power
of two. Carrier sense sorts out what still overlaps, so a turn needs no guard.
"""

import random
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from freshslot.policies.paced.airtime import HOST_US, Vector
from freshslot.policies.paced.rates import RatePlan
from freshslot.policies.paced.waves import PlannedLane
from freshslot.scenario.numbering import Network
from freshslot_agent.internal import wire

_BASES_TRIED = 8
_MOST_ROUNDS = 64
_NEARLY_EVERY_SAMPLE = 0.9
"""A wave that is worth this share of its samples forwards each of them at once."""
_DUTY_BOUND_LOAD = 0.5
"""Rounding could overdraw a duty cycle that is this full."""


def is_clocked(plan: RatePlan, rates: Vector) -> Sequence[bool]:
    return list(rates < _NEARLY_EVERY_SAMPLE * plan.sample_rates)


def lanes_by_node(plan: RatePlan, rates: Vector, rng: random.Random) -> dict[int, list[wire.Lane]]:
    lanes: dict[int, list[wire.Lane]] = defaultdict(list)
    if not plan.waves:
        return lanes
    duty_loads = plan.duty_loads(rates)
    rates = rates / np.maximum(duty_loads, 1)
    clocked = is_clocked(plan, rates)
    intervals_us, phases_us = 1 / rates, np.zeros(len(rates))
    loads = plan.air_us @ np.minimum(rates, plan.sample_rates)
    regions: dict[int, list[int]] = defaultdict(list)
    # A wave takes turns with those that share the busiest region in which it is heard.
    for wave, region in enumerate(((plan.air_us > 0) * loads[:, None]).argmax(axis=0).tolist()):
        if not clocked[wave]:
            intervals_us[wave] = 1 / max(rates[wave], plan.sample_rates[wave])
        elif duty_loads[wave] < _DUTY_BOUND_LOAD:
            regions[region].append(wave)
        else:
            phases_us[wave] = intervals_us[wave] * wave / len(rates)
    for waves in regions.values():
        lengths_us = plan.air_us[:, waves].max(axis=0)
        base_us, multiples = _rounded(intervals_us[waves], lengths_us, plan.weights[waves])
        intervals_us[waves] = base_us * multiples
        phases_us[waves] = base_us * _phases(multiples, lengths_us)
    holds_us = _holds_us(plan, clocked)
    holds_us |= _random_holds_us(plan, [lane for lane in holds_us if len(lane.receivers) > 1], rng)
    for lane, wave in plan.wave_of.items():
        slowdown = max(1.0, plan.rates[wave] / rates[wave])
        lanes[lane.sender].append(
            wire.Lane(
                flows=lane.flows,
                receivers=lane.receivers,
                interval_us=_span_us(intervals_us[wave]),
                phase_us=_span_us(phases_us[wave]),
                prompt=lane.prompt if clocked[wave] else lane.flows,
                spacing_us=_span_us(_spacing_us(plan, lane, slowdown)),
                percent=round(100 * lane.cost.chance),
                hold_us=_span_us(holds_us.get(lane, 0)),
            )
        )
    return lanes


def _holds_us(plan: RatePlan, clocked: Sequence[bool]) -> dict[PlannedLane, float]:
    """Let the lanes that send each periodic sample take turns, the most frequent first.

    All nodes sample as a slot begins, so the same frames would otherwise collide in every period.
    """
    network, free_us, holds_us = plan.inputs.network, np.zeros(len(plan.air_us)), {}
    rates = {
        lane: max(plan.inputs.samples_per_us[flow] for flow in periodic)
        for lane, wave in plan.wave_of.items()
        if not clocked[wave] and (periodic := _own_periodic_flows(network, lane))
    }
    for lane in sorted(rates, key=lambda lane: -rates[lane]):
        hearers = plan.air_us[:, plan.wave_of[lane]] > 0
        start_us = free_us[hearers].max()
        holds_us[lane] = start_us % (1 / rates[lane])
        free_us[hearers] = start_us + lane.frames * lane.cost.air_us + HOST_US
    return holds_us


def _random_holds_us(
    plan: RatePlan, broadcasts: Sequence[PlannedLane], rng: random.Random
) -> dict[PlannedLane, float]:
    """Draw a hold for each of these lanes whose frames a hidden sender can spoil.

    Relays forward at once, so a fixed hold could meet the same relay's frame in every period, and
    a broadcast has no retry. The hold is spread over the time that a period's samples take.
    """
    if not broadcasts:
        return {}
    inputs, holds_us = plan.inputs, {}
    heard_at: dict[int, set[int]] = defaultdict(set)
    for (sender, receiver), reliability in zip(
        inputs.network.ends, inputs.reliabilities, strict=True
    ):
        if reliability > 0:
            heard_at[receiver].add(sender)
    busy_us = sum(lane.frames * lane.cost.air_us * len(lane.flows) for lane in plan.wave_of)
    for lane in broadcasts:
        sensed = heard_at[lane.sender] | {lane.sender}
        if any(heard_at[node] - sensed for node in lane.receivers):
            flows = _own_periodic_flows(inputs.network, lane)
            period_us = 1 / max(inputs.samples_per_us[flow] for flow in flows)
            holds_us[lane] = rng.uniform(0, min(busy_us, period_us / 2))
    return holds_us


def _own_periodic_flows(network: Network, lane: PlannedLane) -> list[int]:
    own = (flow for flow in lane.flows if network.flows[flow].source == lane.sender)
    return [flow for flow in own if network.scenario.flows[flow].sampling.type == "periodic"]


def _span_us(time_us: float) -> int:
    return min(round(time_us), wire.LONGEST_SPAN_US)


def _spacing_us(plan: RatePlan, lane: PlannedLane, slowdown: float) -> float:
    """Fragments follow each other as fast as the radio takes them."""
    if lane.frames == 1:
        return 0
    return max(lane.cost.radio_us * slowdown, HOST_US, plan.inputs.duty_gaps_us.get(lane.sender, 0))


def _rounded(intervals_us: Vector, lengths_us: Vector, weights: Vector) -> tuple[int, Vector]:
    """Return the base and its multiples that add least age, at the same load as these intervals."""
    octaves = np.log2(intervals_us / intervals_us.min())
    shifts = np.arange(_BASES_TRIED)[:, None] / _BASES_TRIED
    multiples = 2.0 ** np.floor(octaves + shifts + 1e-6)
    bases_us = (lengths_us / multiples).sum(axis=1) / (lengths_us / intervals_us).sum()
    best = int((bases_us * (multiples @ weights)).argmin())
    return max(1, round(bases_us[best])), multiples[best]


def _phases(multiples: Vector, lengths_us: Vector) -> Vector:
    """Return phases as multiples of the base. Each wave goes into the emptiest of its rounds."""
    filled_us = np.zeros(min(int(multiples.max()), _MOST_ROUNDS))
    rounds, starts_us = np.zeros(len(multiples)), np.zeros(len(multiples))
    for wave in np.lexsort((-lengths_us, multiples)):
        every = min(int(multiples[wave]), _MOST_ROUNDS)
        rounds[wave] = first = int(filled_us[:every].argmin())
        starts_us[wave] = filled_us[first]
        filled_us[first::every] += lengths_us[wave]
    return np.asarray(rounds + starts_us / filled_us.max())
