"""How often each wave is sent: the square-root law, within each region that contends.

A wave with weight W and rate r adds W / 2r to the weighted age. Each region's air, each radio, each
host and each duty cycle has a price, which rises until its load is within its limit. A wave's rate
is then the root of its weight over twice the price of one turn.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from freshslot.policies.paced.waves import (
    PaceInputs,
    PlannedLane,
    groupings,
    lay_out,
    loss_factor,
)
from freshslot.scenario.numbering import Network

Vector = NDArray[np.float64]

_AIR, _RADIO, _HOST, _DUTY = range(4)
_LIMITS = np.array([0.8, 0.8, 0.6, 0.9])
"""These are the loads to start from. Beyond them, waiting in queues outweighs fresher samples."""
_LOAD_PER_EXPOSURE = 1.8
"""Each collision brings retries and longer back-offs, which collide in their turn."""
_WEIGHT_OF_BACK_OFF = 12
"""Retries' back-offs are short on average, but a rare long one holds up all that is behind it."""
_ACK_SHARE = 0.25
"""A node that hears only a unicast's receiver is kept off the air for this share of its time."""
_PRICE_ROUNDS = 60
_GAIN_TO_REGROUP = 0.9


def audible_at(network: Network) -> list[set[int]]:
    """Return, for each node, those that its frames keep off the air or disturb, and itself."""
    near = [{node} for node in range(len(network.names))]
    disturbed = ((network.receiver[link], senders) for link, senders in network.disturbers.items())
    for receiver, senders in (*enumerate(network.audible), *disturbed):
        near[receiver] |= senders
        for sender in senders:
            near[sender].add(receiver)
    return near


class RatePlan:
    """This is a layout of waves with their rates, in turns a microsecond."""

    def __init__(self, inputs: PaceInputs, grouping: int, weights: Sequence[float]) -> None:
        self.inputs, self.grouping = inputs, grouping
        layout = lay_out(inputs, groupings(inputs)[grouping], weights)
        self.waves, self.paths = layout.waves, layout.paths
        self.wave_of = {lane: number for number, wave in enumerate(self.waves) for lane in wave}
        self.sample_rates = np.array([self._sample_rate(wave) for wave in self.waves])
        """No wave needs more turns than its flows have samples."""
        self._work_us = self._work_by_resource()
        self.air_us: Vector = self._work_us[_AIR]
        """One turn of each wave is heard at each node for this long."""
        self.weights = np.zeros(len(self.waves))
        for pair in self.paths:
            for lane in self._joined(pair):
                self.weights[self.wave_of[lane]] += weights[pair]
        self.rates = self._solve()
        """A wave is worth this rate, even if it has fewer samples."""
        self.ages_us = {pair: self._age_us(pair) for pair in self.paths}
        """The model predicts these mean ages."""
        self.cost = sum(weights[pair] * age_us for pair, age_us in self.ages_us.items())

    def duty_loads(self, rates: Vector) -> Vector:
        """Return, for each wave, the greatest load on a duty cycle that it draws on."""
        work = self._work_us[_DUTY] / _LIMITS[_DUTY]
        return _greatest_load(work, np.minimum(rates, self.sample_rates))

    def _sample_rate(self, wave: Sequence[PlannedLane]) -> float:
        flows = {flow for lane in wave for flow in lane.flows}
        return sum(self.inputs.samples_per_us[flow] for flow in sorted(flows))

    def _joined(self, pair: int) -> list[PlannedLane]:
        """Return the lanes at which the pair's updates wait for a turn."""
        path = self.paths[pair]
        return [lane for at, lane in enumerate(path) if not at or lane.leader is not path[at - 1]]

    def _work_by_resource(self) -> Vector:
        near = audible_at(self.inputs.network)
        work_us = np.zeros((len(_LIMITS), len(near), len(self.waves)))
        for lane, wave in self.wave_of.items():
            sender, count = lane.sender, float(lane.frames)
            if lane.frames > 1:
                count /= max(lane.cost.chance, 1 / 3)  # Repairs make up for lost fragments.
            air, radio, host, duty = work_us[:, :, wave]
            air[list(near[sender])] += count * lane.cost.air_us
            if len(lane.receivers) == 1:
                readers = {sender, *lane.receivers}
                hear_ack = list(near[lane.receivers[0]] - near[sender])
                air[hear_ack] += count * _ACK_SHARE * lane.cost.air_us
            else:
                readers = near[sender]
            back_off_us = lane.cost.radio_us - lane.cost.air_us
            radio[sender] += count * (lane.cost.air_us + _WEIGHT_OF_BACK_OFF * back_off_us)
            host[list(readers)] += count * self.inputs.host_us
            duty[sender] += count * self.inputs.duty_gaps_us.get(sender, 0)
        return work_us

    def _exposures(self, rates: Vector) -> Vector:
        """Return the share of tries that senders who cannot hear each other spoil at each node.

        Where every frame goes by the clock, the phases keep them apart. A broadcast that is spoilt
        does not count, since it adds no retries.
        """
        near = audible_at(self.inputs.network)
        tries, on_air, exposures = np.zeros((3, len(near)))
        for lane, wave in self.wave_of.items():
            rate = min(rates[wave], self.sample_rates[wave]) * lane.frames * lane.cost.tries
            tries[lane.sender] += rate
            on_air[lane.sender] += rate * lane.cost.signal_us
        hear_relays = {node for lane in self.wave_of if lane.leader for node in near[lane.sender]}
        for lane in self.wave_of:
            if len(lane.receivers) == 1 and (node := lane.receivers[0]) in hear_relays:
                hidden = list(near[node] - near[lane.sender])
                exposure = on_air[hidden].sum() + lane.cost.signal_us * tries[hidden].sum()
                exposures[node] = max(exposures[node], exposure)
        return exposures

    def _solve(self) -> Vector:
        if not self.waves:
            return np.zeros(0)
        work = (self._work_us / _LIMITS[:, None, None]).reshape(-1, len(self.waves))
        work = work[work.any(axis=1)]
        weights = np.maximum(self.weights / self.weights.max(), 1e-12)
        alone = 1 / work.max(axis=0)
        prices = np.square(np.sqrt(work * weights / 2).sum(axis=1)) / len(work)
        for _ in range(_PRICE_ROUNDS):
            rates = np.minimum(np.sqrt(weights / (2 * prices @ work)), 2 * alone)
            prices *= np.clip(work @ np.minimum(rates, self.sample_rates), 0.25, 4)
        loads = _greatest_load(work, np.minimum(rates, self.sample_rates))
        rates = np.minimum(rates / np.maximum(loads, 1), alone)
        exposures = ((self.air_us > 0) * self._exposures(rates)[:, None]).max(axis=0)
        return np.asarray(rates / (1 + _LOAD_PER_EXPOSURE * exposures))

    def _age_us(self, pair: int) -> float:
        network, path = self.inputs.network, self.paths[pair]
        flow = next(flow for flow in path[0].flows if pair in network.flows[flow].pairs)
        samples_per_us, age_us = self.inputs.samples_per_us[flow], 0.0
        joined = self._joined(pair)
        for lane in path:
            wave = self.wave_of[lane]
            rate = min(self.rates[wave], self.sample_rates[wave])
            waits = lane in joined and self.rates[wave] < self.sample_rates[wave]
            lost = loss_factor(lane) - 1 if lane.frames == 1 else 0
            age_us += (
                (waits + lost) / (2 * rate)
                + 2 * self.inputs.host_us
                + lane.frames * lane.cost.radio_us
            )
        return float(age_us + (0 if samples_per_us == math.inf else 1 / (2 * samples_per_us)))


def _greatest_load(work: Vector, rates: Vector) -> Vector:
    """Return, for each wave, the load of the fullest resource that it uses."""
    return np.asarray(((work > 0) * (work @ rates)[:, None]).max(axis=0, initial=0))


def best_plan(
    inputs: PaceInputs, weights: Sequence[float], present: RatePlan | None = None
) -> RatePlan:
    """Pack flows together or keep them apart, whichever the model finds fresher."""
    plans = [RatePlan(inputs, way, weights) for way in range(len(groupings(inputs)))]
    kept = present.grouping if present else -1
    return min(plans, key=lambda p: p.cost * (_GAIN_TO_REGROUP if p.grouping == kept else 1))
