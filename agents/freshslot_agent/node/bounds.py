"""Find the earliest and the latest that another clock can be, from one-sided readings of it.

A reading that was held up is only a looser one, so no delay can move the bounds past the truth.
They assume that the two clocks' rates differ by at most 1,000 ppm, and that this difference
changes by at most 3 ppm a minute.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

_WIDEST_RATE = 1e-3
SLOWEST_PACE = 1 - _WIDEST_RATE
"""The other clock advances by at least this much in unit time."""
_WANDER_PER_US = 3e-6 / 60e6
_USUAL_RATE_ERROR = 30e-6
"""A minute of pings leaves the rate about this uncertain. The bounds do not rely on it."""
_READINGS_KEPT = 16
_WIDEST_SPACING_US = 8_000_000
_ROUNDING_US = 2


def wander_error_us(span_us: float) -> float:
    """Return the most that a change in the clocks' rates can add to the error in this time."""
    return _WANDER_PER_US * span_us**2 / 2


def coasting_error_us(span_us: float, hops: int) -> float:
    """Return about how far the error grows in this time, so many hops from the other clock."""
    return _USUAL_RATE_ERROR * span_us + hops * wander_error_us(span_us)


def coasting_us(error_us: int, hops: int = 1) -> float:
    """Return the time in which `coasting_error_us` comes to so much."""
    wander = hops * _WANDER_PER_US
    return (math.sqrt(_USUAL_RATE_ERROR**2 + 2 * wander * error_us) - _USUAL_RATE_ERROR) / wander


class _Bound(NamedTuple):
    local_us: int
    offset_us: float


class _Floor:
    """This bounds an offset and its rate from below. One on the negative bounds from above."""

    def __init__(self) -> None:
        self.best: _Bound | None = None
        self.history: deque[_Bound] = deque(maxlen=_READINGS_KEPT)
        self.rate, self.rate_local_us = -_WIDEST_RATE, 0

    def rate_at(self, local_us: int) -> float:
        return max(-_WIDEST_RATE, self.rate - _WANDER_PER_US * abs(local_us - self.rate_local_us))

    def at(self, local_us: int, opposite: _Floor) -> float:
        assert self.best is not None
        then_us, offset_us = self.best
        side = self if local_us >= then_us else opposite
        rate = (side.rate_at(then_us) + side.rate_at(local_us)) / 2
        return offset_us + rate * abs(local_us - then_us)

    def add(self, reading: _Bound, opposite: _Floor) -> None:
        local_us, offset_us = reading
        if self.best is not None and offset_us <= self.at(local_us, opposite):
            return
        self.learn_rate(reading, opposite)
        former, self.best = self.best, reading
        if former is not None and former.local_us > local_us:
            as_carried_us = self.at(former.local_us, opposite)
            self.best = reading if as_carried_us > former.offset_us else former
        history = self.history
        span_us = local_us - history[0].local_us if history else 0
        if not history or local_us - history[-1].local_us > min(span_us // 4, _WIDEST_SPACING_US):
            history.append(reading)

    def learn_rate(self, reading: _Bound, opposite: _Floor) -> None:
        """The offset has risen at least from each earlier upper bound to this lower one."""
        local_us, offset_us = reading
        rates = [
            (offset_us + earlier_us) / span_us - _WANDER_PER_US * span_us / 2
            for then_us, earlier_us in opposite.history
            if (span_us := local_us - then_us) > 0
        ]
        if rates and max(rates) > self.rate_at(local_us):
            self.rate, self.rate_local_us = max(rates), local_us

    def lower(self, by_us: float) -> None:
        assert self.best is not None
        self.best = _Bound(self.best.local_us, self.best.offset_us - by_us)

    def lower_history(self, by_us: float) -> None:
        """Loosen the earlier readings, and forget the rate that they gave."""
        lowered = [_Bound(then_us, offset_us - by_us) for then_us, offset_us in self.history]
        self.history = deque(lowered, maxlen=_READINGS_KEPT)
        self.rate = -_WIDEST_RATE


class Bounds:
    """These bound the offset, which is the other clock's time minus the local time."""

    def __init__(self) -> None:
        self._low, self._high = _Floor(), _Floor()

    @classmethod
    def between(cls, local_us: int, low_us: float, high_us: float) -> Bounds:
        bounds = cls()
        bounds.at_least(local_us, low_us)
        bounds.at_most(local_us, high_us)
        return bounds

    @property
    def is_known(self) -> bool:
        return self._low.best is not None and self._high.best is not None

    def at(self, local_us: int) -> tuple[float, float]:
        return self._low.at(local_us, self._high), -self._high.at(local_us, self._low)

    def rate(self, local_us: int) -> float:
        """Return the likeliest rate at which the offset changes."""
        return (self._low.rate_at(local_us) - self._high.rate_at(local_us)) / 2

    def allows(self, local_us: int, low_us: float, high_us: float) -> bool:
        if not self.is_known:
            return True
        least_us, most_us = self.at(local_us)
        return max(least_us, low_us - _ROUNDING_US) <= min(most_us, high_us + _ROUNDING_US)

    def allow_for_step(self, step_us: float) -> None:
        """Keep the bounds true although either clock may have stepped by up to so much."""
        self._low.lower(step_us)
        self._high.lower(step_us)
        self.relearn_rate(step_us)

    def relearn_rate(self, step_us: float) -> None:
        """Keep of the rate only what a step of up to so much could not explain."""
        low, high = self._low, self._high
        low.lower_history(step_us)
        high.lower_history(step_us)
        for floor, opposite in ((low, high), (high, low)):
            assert floor.best is not None
            floor.learn_rate(floor.best, opposite)

    def at_least(self, local_us: int, offset_us: float) -> None:
        self._low.add(_Bound(local_us, offset_us - _ROUNDING_US), self._high)

    def at_most(self, local_us: int, offset_us: float) -> None:
        self._high.add(_Bound(local_us, -offset_us - _ROUNDING_US), self._low)
