"""Estimate the controller's clock from ping round trips.

The estimate is a line through recent offsets, weighted towards short round trips. Its error
assumes that the quickest trips take as long each way: no exchange of messages can reveal a
constant difference, which the slot's guard time has to cover.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from freshslot_agent.node.clock import Clock, Reading
from freshslot_agent.protocol.messages import LONGEST_ROUND_TRIP_US

_SAMPLES_KEPT = 48
_LEAST_SAMPLES_TO_SYNC = 6
_MOST_SAMPLES_TO_SYNC = 18
_ROUND_TRIPS_KEPT = 12
_OUTLIERS_THAT_MEAN_A_STEP = 3
"""One or two pings in a row may only have been held up."""
_LEAST_NOISE_US = 10.0
_LIKELY_DRIFT = 150e-6
_DRIFT_WANDER = 3e-6
_WEIGHT_OF_ASSUMED_NOISE = 3
_OUTLIER_MARGIN_US = 200
_LATEST_SAMPLES, _OFF_THE_LINE_US = 4, 50
"""The line is out of date if half of these samples lie this far to one side, beyond their noise."""
_LONGEST_RUSH_US = 1_000_000
_LONGEST_PAUSE_US = 6_000_000
"""Even in the largest network, pings come more often than this."""


class _Sample(NamedTuple):
    local_us: int
    offset_us: int
    round_trip_us: int


def wander_us(ping_us: int) -> int:
    """Return the part of a clock's error that comes of pinging no more often than this."""
    return int(_DRIFT_WANDER * ping_us * _SAMPLES_KEPT / 2)


class PingClock(Clock):
    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque(maxlen=_SAMPLES_KEPT)
        self._outliers: list[_Sample] = []
        self._round_trips_us: deque[int] = deque(maxlen=_ROUND_TRIPS_KEPT)
        self._last_sent_us = self._last_answered_us = -(1 << 62)
        self._centre_us = 0
        self._offset_us = 0.0
        self._drift = 0.0
        self._offset_error_us = 0.0
        self._drift_error = 0.0
        self.settled = False
        """It has had enough pings since the start, or since the last step."""
        self.synced = False
        """This is also false while an outlier leaves open whether a clock has stepped."""

    def add(self, sent_local_us: int, controller_us: int, now_local_us: int, guard_us: int) -> bool:
        """Take one ping's times, and return whether they show that a clock has stepped.

        Syncing takes more pings while the error exceeds `guard_us`.
        """
        round_trip_us = now_local_us - sent_local_us
        if self._is_backlog(sent_local_us, now_local_us):
            return False
        if not 0 <= round_trip_us <= LONGEST_ROUND_TRIP_US:
            return False
        middle_us = sent_local_us + round_trip_us // 2
        sample = _Sample(middle_us, controller_us - middle_us, round_trip_us)
        stepped = False
        if self._samples and self._contradicts(sample):
            self.synced = False
            self._outliers.append(sample)
            if len(self._outliers) < _OUTLIERS_THAT_MEAN_A_STEP:
                return False
            stepped, self.settled = True, False
            self._samples.clear()
        self._outliers.clear()
        self._samples.append(sample)
        self._round_trips_us.append(round_trip_us)
        self._drop_a_former_path()
        self._fit()
        while self._has_left_the_line():
            self._samples.popleft()
            self._fit()
        is_close = self.error_us(now_local_us) <= guard_us
        enough = _LEAST_SAMPLES_TO_SYNC if is_close else _MOST_SAMPLES_TO_SYNC
        if not self.settled and len(self._samples) >= enough:
            self.settled = True
            # Nodes that join together queue behind each other, so only the quickest trip tells.
            quickest_us = min(known.round_trip_us for known in self._samples)
            self._round_trips_us.extend([quickest_us] * _ROUND_TRIPS_KEPT)
        self.synced = self.settled
        return stepped

    def offset_us(self, local_us: int) -> int:
        return round(self._offset_us + self._drift * (local_us - self._centre_us))

    def error_us(self, local_us: int) -> int:
        return int(self._offset_error_us + self._drift_error * abs(local_us - self._centre_us))

    def read(self, local_us: int) -> Reading:
        """The error is as likely either way, so dating updates by a bound would bias every age.

        Once the pings have stopped, though, it grows until it could flatter an age.
        """
        time_us, error_us = local_us + self.offset_us(local_us), self.error_us(local_us)
        margin_us = error_us if local_us - self._last_answered_us > _LONGEST_PAUSE_US else 0
        return Reading(local_us, time_us, error_us, time_us - margin_us, time_us + margin_us, True)

    def hidden_error_us(self, guard_us: int) -> int | None:
        """Return what a path that is slower one way may add to the error, if that can be told.

        That is half the quickest trip at worst. A slow path is taken to differ by half the guard,
        and by the queueing that its quickest trip may still hold. But nodes that join together
        queue one way only, in every trip, so that rush must be over first.
        """
        if not self.synced:
            return None
        quickest_us, _, third_us, *_ = sorted(sample.round_trip_us for sample in self._samples)
        if self.span_us() < _LONGEST_RUSH_US:
            return quickest_us // 2 if quickest_us <= guard_us else None
        return min(quickest_us, guard_us // 2 + third_us - quickest_us) // 2

    def lasting_error_us(self, local_us: int, ping_us: int) -> int:
        """Return the error now or, if greater, after a full set of pings this far apart."""
        at_centre_us = self._offset_error_us * math.sqrt(len(self._samples) / _SAMPLES_KEPT)
        lasting_us = int(at_centre_us * (1 + math.sqrt(3))) + wander_us(ping_us)
        return max(self.error_us(local_us), lasting_us)

    def round_trip_us(self) -> int:
        """Return the upper quartile of the latest round trips."""
        latest = sorted(self._round_trips_us)
        return latest[(len(latest) - 1) * 3 // 4] if latest else 0

    def span_us(self) -> int:
        """Return how much time the samples cover."""
        return self._samples[-1].local_us - self._samples[0].local_us if self._samples else 0

    def _is_backlog(self, sent_us: int, now_us: int) -> bool:
        """After an outage TCP delivers old pongs in a rush, which say nothing of the path."""
        sent_apart_us, answered_us = sent_us - self._last_sent_us, self._last_answered_us
        self._last_sent_us, self._last_answered_us = sent_us, now_us
        return sent_us < answered_us <= now_us < answered_us + sent_apart_us // 4

    def _contradicts(self, sample: _Sample) -> bool:
        # A trip's extra delay may all lie one way, and so may the jitter in the quickest trip.
        trips = [known.round_trip_us for known in self._samples]
        quickest_us = hidden_us = min(trips)
        if len(trips) >= _ROUND_TRIPS_KEPT:
            hidden_us = min(quickest_us, 4 * _jitter_us(trips))
        allowed_us = abs(sample.round_trip_us - quickest_us) / 2 + hidden_us + _OUTLIER_MARGIN_US
        surprise_us = abs(sample.offset_us - self.offset_us(sample.local_us))
        return surprise_us > allowed_us + self.error_us(sample.local_us)

    def _drop_a_former_path(self) -> None:
        """Once a path has become slow, the last few quick trips would outweigh all the rest."""
        trips = [sample.round_trip_us for sample in self._samples]
        old = _SAMPLES_KEPT // 4
        if len(trips) == _SAMPLES_KEPT and min(trips[old:]) > 2 * min(trips) + _OUTLIER_MARGIN_US:
            for _ in range(old):
                self._samples.popleft()

    def _has_left_the_line(self) -> bool:
        """A step too small for an outlier would pass for drift while older samples are kept."""
        trips = [sample.round_trip_us for sample in self._samples]
        if len(trips) <= _ROUND_TRIPS_KEPT:
            return False
        quickest_us, margin_us = min(trips), _OFF_THE_LINE_US + _jitter_us(trips) / 4
        above = below = 0
        for local_us, offset_us, round_trip_us in list(self._samples)[-_LATEST_SAMPLES:]:
            surprise_us = offset_us - self.offset_us(local_us)
            allowed_us = (round_trip_us - quickest_us) / 2 + margin_us
            above += surprise_us > allowed_us
            below += surprise_us < -allowed_us
        return 2 * max(above, below) >= _LATEST_SAMPLES

    def _fit(self) -> None:
        trips = [sample.round_trip_us for sample in self._samples]
        quickest_us = min(trips)
        jitter_us = min(_jitter_us(trips), _jitter_us(trips[-_ROUND_TRIPS_KEPT:]))
        # Even if most trips wait for a retransmission, none is off by more than half its length.
        noise_us = max(_LEAST_NOISE_US, min(jitter_us / 4, quickest_us / 2))
        origin_us, base_us, _ = self._samples[-1]
        total = sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
        for local_us, offset_us, round_trip_us in self._samples:
            weight = (noise_us + (round_trip_us - quickest_us) / 2) ** -2
            x, y = local_us - origin_us, offset_us - base_us
            total += weight
            sum_x += weight * x
            sum_y += weight * y
            sum_xx += weight * x * x
            sum_xy += weight * x * y
            sum_yy += weight * y * y
        mean_x, mean_y = sum_x / total, sum_y / total
        # The prior keeps the slope sane while the samples span little time.
        spread = max(0.0, sum_xx - sum_x * mean_x) + _LIKELY_DRIFT**-2
        covariance = sum_xy - sum_x * mean_y
        self._drift = covariance / spread
        # The weights assume the worst of each trip; the scatter about the line corrects that.
        misfit = max(0.0, sum_yy - sum_y * mean_y - self._drift * covariance)
        assumed = _WEIGHT_OF_ASSUMED_NOISE
        deviations = 3 * math.sqrt((misfit + assumed) / (max(0, len(trips) - 2) + assumed))
        self._centre_us = origin_us + round(mean_x)
        self._offset_us = base_us + mean_y
        self._offset_error_us = deviations / math.sqrt(total)
        self._drift_error = deviations / math.sqrt(spread) + _DRIFT_WANDER


def _jitter_us(trips_us: list[int]) -> int:
    ordered = sorted(trips_us)
    return ordered[len(ordered) // 2] - ordered[0]
