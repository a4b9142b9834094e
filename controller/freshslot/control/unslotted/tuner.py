"""Corrects the model's rates by what the receivers report. Each node's waves share one factor.

Two things move a factor. In each trial all rates go a little up and then a little down, and the
factor follows whichever left the ages near that node lower. And a queue that never empties cuts
the factors near it at once, since a radio's queue cannot be taken back. Most of a cut is restored
as soon as frames stop waiting.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from freshslot.control.unslotted.open_frames import FrameArrival
from freshslot.control.unslotted.queues import QueueMeter, QueueReading
from freshslot.control.unslotted.trial_ages import TrialAges
from freshslot.policies.paced.airtime import Vector
from freshslot.policies.paced.phases import is_clocked
from freshslot.policies.paced.rates import SLOPE_TO_SPARE, RatePlan

_SWING = 0.08
"""A trial raises and lowers the logarithm of each rate by this."""
_TURNS_PER_HALF = 25
_HALF_US = 190_000, 2_000_000
"""Each half of a trial lasts this long, at the least and at the most."""
_REPORTS_US = 80_000
_SETTLING_SHARE = 0.1
_GAINS = 0.08, 0.5
"""A factor's logarithm moves by a gain times the slope of the age's logarithm against it."""
_GAIN_GROWTH = 1.5
"""The gain grows by this while trials agree, and is the least again when they do not."""
_STEPS = -0.2, _SWING
"""A step up goes no further than the trial did, since a queue can build just beyond."""
_PULL_TO_THE_MODEL = 0.4
"""Most trials see none of the rare long stalls, and so they would lead too far above the model."""
_STRONGEST_PULL = 0.15
_LIKELY_SLOPE = 0.5
"""A slope that is measured with this error counts half."""
_TRIALS_REMEMBERED = 3
_PULL_TO_NEIGHBOURS = 0.15
_FACTORS = 1e-3, 20.0

_LEAST_QUEUE_US = 3000
_CUTS = 0.1, 0.8
_LONGEST_PAUSE_US = 600_000
_IDLE_WAIT = 0.15
"""If frames wait for less than this share of a turn, what crowded the channel has gone."""
_RESTORING_STEPS = 0.3, 1.2
"""The less that frames wait, the more of a cut is taken back at once."""
_CUT_KEPT = 0.2
"""This much of a cut stays for the trials to undo, in case the rate itself built the queue."""


class Tuner:
    def __init__(self, nodes: int) -> None:
        self.quiet_until_us = [0] * nodes
        """Each node pauses until this time, for a queue to empty."""
        self.drained_us = [0] * nodes
        """What each node sent before this time may have been in a queue that a cut has answered."""
        self.ages_us: dict[int, float] = {}
        """These are the pairs' mean ages in the latest trial."""
        self._logs = np.zeros(nodes)
        """These are the logarithms of the factors."""
        self._noise = np.zeros(nodes)
        """This is the variance of the slopes that each node's latest trials have measured."""
        self._gains = np.zeros(nodes)
        """Each has the sign of its node's latest step."""
        self._marks_us: list[int] = []
        """The halves of the trial under way began and ended at these times."""
        self._half_us = _HALF_US[0]
        self._ages = TrialAges()
        self._queues = QueueMeter()
        self._uncut_logs = np.full(nodes, -math.inf)
        """A factor that has been cut may return this far without trials."""

    @property
    def is_between_trials(self) -> bool:
        return not self._marks_us

    def add_nodes(self, nodes: int) -> None:
        """Make room for this many nodes in all. The pairs and links may be numbered anew."""
        if more := nodes - len(self._logs):
            self.quiet_until_us += [0] * more
            self.drained_us += [0] * more
            self._logs, self._noise = np.pad(self._logs, (0, more)), np.pad(self._noise, (0, more))
            self._gains = np.pad(self._gains, (0, more))
            self._uncut_logs = np.pad(self._uncut_logs, (0, more), constant_values=-math.inf)
            self.ages_us, self._ages, self._queues = {}, TrialAges(), QueueMeter()

    def note_update(self, pair: int, stamp_us: int, arrived_us: int) -> None:
        self._ages.note_update(pair, stamp_us, arrived_us, self._half_at(arrived_us))

    def note_arrival(self, link: int, arrival: FrameArrival) -> None:
        if arrival.sent_us >= self.drained_us[arrival.sender]:
            self._queues.note_arrival(link, arrival)

    def give_up_trial(self) -> None:
        self._marks_us.clear()

    def review(self, plan: RatePlan, weights: Sequence[float], now_us: int) -> None:
        """Cut the rates near standing queues, and learn from a trial that is over."""
        if not plan.waves:
            return
        cuts, waits = np.ones(len(plan.waves)), np.full(len(plan.waves), -math.inf)
        turns_us = self._turns_us(plan)
        for reading in self._queues.take_readings():
            turn_us = turns_us.get((reading.sender, reading.receiver), math.inf)
            is_near = plan.air_us[reading.sender] + plan.air_us[reading.receiver] > 0
            if reading.least_wait_us > max(_LEAST_QUEUE_US, turn_us):
                cuts[is_near] = np.minimum(
                    cuts[is_near], self._drain(plan, is_near, reading, now_us)
                )
            if turn_us < math.inf:
                waits[is_near] = np.maximum(waits[is_near], reading.mean_wait_us / turn_us)
        if cuts.min() < 1:
            self._cut(plan, cuts)
        elif self._restore(plan, waits):
            self.give_up_trial()
        elif len(self._marks_us) == 3 and now_us >= self._marks_us[-1] + _REPORTS_US:
            self._learn(plan, weights)
            self.give_up_trial()

    def rates(self, plan: RatePlan, now_us: int) -> Vector:
        """Return the rates to send at from now on."""
        rates, marks_us = self._usual_rates(plan), self._marks_us
        if not marks_us and plan.waves and now_us >= max(self.quiet_until_us):
            self._begin_trial(plan, rates, now_us)
        elif 0 < len(marks_us) < 3 and now_us >= marks_us[-1] + self._half_us:
            marks_us.append(now_us)
        swing = {1: _SWING, 2: -_SWING}.get(len(marks_us), 0)
        return np.where(is_clocked(plan, rates), rates * math.exp(swing), rates)

    def _usual_rates(self, plan: RatePlan) -> Vector:
        return np.asarray(plan.rates * np.exp(self._logs[_heads(plan)]))

    def _begin_trial(self, plan: RatePlan, rates: Vector, now_us: int) -> None:
        self._marks_us.append(now_us)
        half_us = _TURNS_PER_HALF / float(np.median(rates))
        self._half_us = round(min(max(half_us, _HALF_US[0]), _HALF_US[1]))
        self._ages.begin_trial()

    def _half_at(self, time_us: int) -> int | None:
        for half in reversed(range(len(self._marks_us))):
            if (into_us := time_us - self._marks_us[half]) >= 0:
                return half if half < 2 and into_us >= _SETTLING_SHARE * self._half_us else None
        return None

    def _learn(self, plan: RatePlan, weights: Sequence[float]) -> None:
        clocked = np.array(is_clocked(plan, self._usual_rates(plan)))
        results = {pair: each for pair, each in self._ages.results().items() if pair in plan.paths}
        self.ages_us = {
            pair: (up.mean_us + down.mean_us) / 2 for pair, (up, down) in results.items()
        }
        # Each wave has its share of the weighted age in each half, and of their variance.
        sums = np.zeros((len(plan.waves), 3))
        for pair, (up, down) in results.items():
            path, weight = plan.paths[pair], weights[pair]
            variance = weight * (up.variance_us2 + down.variance_us2)
            share = np.array([up.mean_us, down.mean_us, variance]) * weight / len(path)
            for lane in path:
                sums[plan.wave_of[lane]] += share
        heads, logs = np.array(_heads(plan)), self._logs.copy()
        for node in np.unique(heads):
            own = heads == node
            near = plan.is_near[own].any(axis=0)
            raised, lowered, variance = sums[near].sum(axis=0)
            if not clocked[own].any():  # Its samples set its pace, so a trial shows nothing.
                self._logs[node] *= 1 - _PULL_TO_NEIGHBOURS
            elif min(raised, lowered) > 0:
                self._logs[node] += _PULL_TO_NEIGHBOURS * (logs[heads[near]].mean() - logs[node])
                self._step(node, raised, lowered, variance)
        self._logs = np.clip(self._logs, *np.log(_FACTORS))

    def _step(self, node: int, raised: float, lowered: float, variance: float) -> None:
        """On lossy paths rare stalls make most of the age, and one trial then says little."""
        unit = _SWING * (raised + lowered)
        noise = variance / unit**2
        self._noise[node] += (noise - self._noise[node]) / _TRIALS_REMEMBERED
        trust = _LIKELY_SLOPE**2 / (_LIKELY_SLOPE**2 + max(self._noise[node], noise / 2))
        pull = np.clip(_PULL_TO_THE_MODEL * self._logs[node], -_STRONGEST_PULL, _STRONGEST_PULL)
        slope = trust * ((lowered - raised) / unit - SLOPE_TO_SPARE) - pull
        gain = np.clip(_GAIN_GROWTH * self._gains[node] * np.sign(slope), *_GAINS)
        self._gains[node] = gain * np.sign(slope)
        self._logs[node] += np.clip(gain * slope, *_STEPS)

    def _turns_us(self, plan: RatePlan) -> dict[tuple[int, int], float]:
        """Return the time between turns on each link that is in use."""
        turns_us: dict[tuple[int, int], float] = {}
        rates = np.minimum(self._usual_rates(plan), plan.sample_rates)
        for lane, wave in plan.wave_of.items():
            for ends in ((lane.sender, node) for node in lane.receivers):
                turns_us[ends] = min(turns_us.get(ends, math.inf), 1 / rates[wave])
        return turns_us

    def _drain(
        self, plan: RatePlan, is_near: NDArray[np.bool_], reading: QueueReading, now_us: int
    ) -> float:
        """Pause the waves near a queue until it should be empty, and return their cut."""
        cut = min(max(_CUTS[1] * reading.served, _CUTS[0]), _CUTS[1])
        # The queue has gone on growing since the last of these frames joined it.
        growth_us = (now_us - reading.last_sent_us) * (_CUTS[1] / cut - 1)
        until_us = now_us + round(min(reading.last_wait_us + growth_us, _LONGEST_PAUSE_US))
        for wave in np.flatnonzero(is_near):
            head = plan.waves[wave][0].sender
            self.quiet_until_us[head] = max(self.quiet_until_us[head], until_us)
            for lane in plan.waves[wave]:
                self.drained_us[lane.sender] = max(self.drained_us[lane.sender], until_us)
        return cut

    def _restore(self, plan: RatePlan, waits: Vector) -> bool:
        """Take back part of a cut where frames hardly wait, and return whether any was.

        `waits` has the longest mean wait near each wave, as a share of the time between turns.
        """
        heads, was_restored = np.array(_heads(plan)), False
        for node in np.unique(heads[self._logs[heads] < self._uncut_logs[heads]]):
            if 0 <= (wait := waits[heads == node].max()) < _IDLE_WAIT:
                step = np.clip(math.log(_IDLE_WAIT / max(wait, 1e-9)), *_RESTORING_STEPS)
                self._logs[node] = min(self._logs[node] + step, self._uncut_logs[node])
                was_restored = True
        self._uncut_logs[self._logs >= self._uncut_logs] = -math.inf
        return was_restored

    def _cut(self, plan: RatePlan, cuts: Vector) -> None:
        # A cut counts from the rate really sent, which the samples may be holding down.
        usual = self._usual_rates(plan)
        wanted = np.log(cuts * np.minimum(usual, plan.sample_rates) / plan.rates)
        greatest: dict[int, float] = {}
        for wave in np.flatnonzero(cuts < 1):
            head = plan.waves[wave][0].sender
            greatest[head] = max(greatest.get(head, -math.inf), wanted[wave])
        for head, log in greatest.items():
            self._uncut_logs[head] = max(
                self._uncut_logs[head], min(self._logs[head], 0) - _CUT_KEPT
            )
            self._logs[head] = max(log, math.log(_FACTORS[0]))
            self._noise[head] = self._gains[head] = 0
        self._queues.forget_frames()
        self.give_up_trial()


def _heads(plan: RatePlan) -> list[int]:
    return [wave[0].sender for wave in plan.waves]
