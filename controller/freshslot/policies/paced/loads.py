"""What the waves take of the air, the radios and the hosts, and how long frames then wait.

The constants were fitted to simulated 802.11 networks of many shapes, on both bands.
"""

from collections.abc import Mapping

import numpy as np

from freshslot.policies.paced.airtime import UNICAST_TRIES, Vector, service_us
from freshslot.policies.paced.waves import PaceInputs, PlannedLane
from freshslot.scenario.numbering import Network

_LOSS_PER_OVERLAP = 0.8
"""An overlap costs this many tries, if the frames are much shorter than a back-off."""
_LOSS_PER_LENGTH = 0.45
"""Longer frames are likely to meet again when they are retried, which costs more."""
_SATURATION = 12
"""This scales the queue that builds even without retries, as a radio or its channel fills."""
_MISSES_FELT = 0.2
"""A node that misses a flow with many destinations may overhear it in another broadcast."""
_HELD_PER_USE = 1.1
"""Others' collisions hold a back-off up too."""
_HELD_IN_WAVE = 0.65
"""The lanes of one wave follow each other, and hold each other up only this much."""
_WORST_LOSS, _LEAST_IDLE = 0.97, 0.002
_ROUNDS_FOR_RETRIES = 5


def audible_at(network: Network) -> list[set[int]]:
    """Return, for each node, those that its frames keep off the air or disturb, and itself."""
    near = [{node} for node in range(len(network.names))]
    disturbed = ((network.receiver[link], senders) for link, senders in network.disturbers.items())
    for receiver, senders in (*enumerate(network.audible), *disturbed):
        near[receiver] |= senders
        for sender in senders:
            near[sender].add(receiver)
    return near


class WaveLoads:
    """A table has a row for each node, and says how long one turn of each wave takes there."""

    def __init__(self, inputs: PaceInputs, wave_of: Mapping[PlannedLane, int], waves: int) -> None:
        self._lanes, self._host_time_us = list(wave_of), inputs.host_us
        self._waves = np.array(list(wave_of.values()), dtype=int)
        self._senders = np.array([lane.sender for lane in wave_of], dtype=int)
        self._receivers = np.array([lane.receivers[0] for lane in wave_of], dtype=int)
        self._frames = np.array([_frames_with_repairs(lane) for lane in wave_of])
        self._misses_felt = np.array([_misses_felt(inputs.network, lane) for lane in wave_of])
        near = np.zeros((len(inputs.network.names),) * 2)
        for node, others in enumerate(audible_at(inputs.network)):
            near[node, list(others)] = 1
        self.air_us, self.radio_us, self.host_us, self.duty_us = np.zeros((4, len(near), waves))
        self._held_us = np.zeros((len(near), waves))
        """The others' frames keep a node's back-off from running down for this long."""
        self.bursts_us = np.zeros((len(near), waves))
        """A node that sends fragments hears those of the others for this long."""
        fragmenters = {lane.sender for lane in wave_of if lane.frames > 1}
        for (lane, wave), count in zip(wave_of.items(), self._frames, strict=True):
            sender, cost = lane.sender, lane.cost
            air_us, heard = count * cost.air_us, near[sender]
            if len(lane.receivers) == 1:
                heard = np.maximum(heard, near[lane.receivers[0]])
                self.host_us[[sender, *lane.receivers], wave] += count * inputs.host_us
            else:
                self.host_us[:, wave] += heard * count * inputs.host_us
            self.air_us[:, wave] += heard * air_us
            if lane.frames > 1:
                rivals = list(fragmenters - {sender})
                self.bursts_us[rivals, wave] += heard[rivals] * air_us
            held_us = air_us - count * cost.tries * cost.back_off_us
            self._held_us[:, wave] += heard * held_us
            self._held_us[sender, wave] -= held_us
            self.duty_us[sender, wave] += count * inputs.duty_gaps_us.get(sender, 0)
            self.radio_us[sender, wave] += count * cost.radio_us
        self._hidden_us = self._overlaps_us(near, waves)
        """This has a row for each lane. A try that begins in this time meets a hidden sender's."""

    def delays_us(self, rates: Vector) -> Vector:
        """Return the age that each lane adds. Each row of `rates` has a rate for each wave."""
        costs = np.array([lane.cost for lane in self._lanes])
        try_us, back_off_us, signal_us, reliability, most_tries = costs.T
        overlaps, turns = rates @ self._hidden_us.T, rates[:, self._waves]
        # Each collision brings a retry, which may collide in its turn.
        usual_tries, growth = _tries(1 - reliability, most_tries), np.ones_like(overlaps)
        for _ in range(_ROUNDS_FOR_RETRIES):
            loss = np.minimum(1 - reliability * np.exp(-growth * overlaps), _WORST_LOSS)
            growth = _tries(loss, most_tries) / usual_tries
        in_wave = turns * self._held_us[self._senders, self._waves]
        in_use = (rates @ self._held_us.T)[:, self._senders] - (1 - _HELD_IN_WAVE) * in_wave
        held = _HELD_PER_USE * growth * in_use
        slowed_us, retried = back_off_us / _idle(held), np.where(most_tries > 1, loss, 0)
        mean_us, square_us2 = service_us(
            try_us - back_off_us + slowed_us, slowed_us, retried, UNICAST_TRIES
        )
        busy = self._sum_at_senders(turns * self._frames * mean_us)
        spread_us = self._sum_at_senders(turns * self._frames * (square_us2 - mean_us**2))
        crowding = _SATURATION * busy * (busy**3 + held**3)
        queue_us = (spread_us + crowding * mean_us) / (2 * _idle(busy))
        hosts_us = self._host_time_us * (1 + 1 / _idle((rates @ self.host_us.T) ** 2)) / 2
        missed = self._misses_felt * loss**most_tries
        return np.asarray(
            hosts_us[:, self._senders]
            + queue_us
            + self._frames * mean_us
            - (try_us - signal_us)  # An idle radio sends at once, and the ACK comes after.
            + hosts_us[:, self._receivers]
            + missed / (1 - missed) / turns
        )

    def _overlaps_us(self, near: Vector, waves: int) -> Vector:
        lanes, at_sender = self._lanes, (self._senders, self._waves)
        hidden = np.zeros((len(lanes), len(near)))
        for row, lane in zip(hidden, lanes, strict=True):
            row += near[list(lane.receivers)].mean(axis=0) * (1 - near[lane.sender])
        signal_us = np.array([lane.cost.signal_us for lane in lanes])

        def overlaps_us(tries: Vector) -> Vector:
            counts, signals_us = np.zeros((2, len(near), waves))
            np.add.at(counts, at_sender, tries)
            np.add.at(signals_us, at_sender, tries * signal_us)
            return np.asarray(hidden @ signals_us + signal_us[:, None] * (hidden @ counts))

        tries = self._frames * [lane.cost.tries for lane in lanes]
        # Phases keep apart the lanes that go by the clock, and those of a wave follow each other.
        is_led = np.array([lane.leader is not None for lane in lanes])
        met_us = np.where(is_led[:, None], overlaps_us(tries), overlaps_us(is_led * tries))
        met_us[np.arange(len(lanes)), self._waves] = 0
        lengths = np.log1p(signal_us / [max(lane.cost.back_off_us, 1) for lane in lanes])
        return np.asarray(met_us * (_LOSS_PER_OVERLAP + _LOSS_PER_LENGTH * lengths[:, None]))

    def _sum_at_senders(self, by_lane: Vector) -> Vector:
        return np.array([np.bincount(self._senders, row)[self._senders] for row in by_lane])


def _frames_with_repairs(lane: PlannedLane) -> float:
    return lane.frames / max(lane.cost.chance, 1 / 3) if lane.frames > 1 else 1


def _misses_felt(network: Network, lane: PlannedLane) -> float:
    if lane.frames > 1:  # Repairs make up for lost fragments.
        return 0
    is_gossip = all(len(network.flows[flow].destinations) > 1 for flow in lane.flows)
    return _MISSES_FELT if is_gossip and len(lane.receivers) > 1 else 1


def _tries(loss: Vector, most_tries: Vector) -> Vector:
    loss = np.minimum(loss, _WORST_LOSS)
    return np.asarray((1 - loss**most_tries) / (1 - loss))


def _idle(load: Vector) -> Vector:
    """Return the share of time that is left. An overload leaves ever less, but never none."""
    return np.asarray(np.maximum(1 - load, _LEAST_IDLE / np.maximum(load, 1)))
