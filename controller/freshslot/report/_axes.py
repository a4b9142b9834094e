"""Scales with round ticks."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

Label = Callable[[float], str]
_TIME_UNITS = ((3 * 86400, 86400, "days"), (3 * 3600, 3600, "h"), (300, 60, "min"), (0, 1, "s"))
_TINY, _HUGE = 1e-30, 1e60


def plain(value: float) -> str:
    if 1000 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.4g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


class Axis(NamedTuple):
    title: str
    low: float
    high: float
    ticks: list[float]
    label: Label = plain
    logarithmic: bool = False

    def share(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 1."""
        value = min(max(value, self.low), self.high)
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


def linear_axis(
    title: str, values: Iterable[float | None], label: Label = plain, whole: bool = False
) -> Axis:
    """From zero to the first tick above every value."""
    top = max(_drawable(values), default=1.0) * 1.02
    step = max(_round_step(top / 5), float(whole))
    count = math.ceil(top / step)
    return Axis(title, 0, count * step, [index * step for index in range(count + 1)], label)


def log_axis(title: str, values: Iterable[float | None], label: Label = plain) -> Axis:
    drawable = _drawable(values) or [1.0]
    first = math.floor(math.log10(min(drawable)) + 1e-9)
    last = max(math.ceil(math.log10(max(drawable)) - 1e-9), first + 1)
    ticks = [10.0**power for power in range(last, first - 1, -math.ceil((last - first) / 6))]
    return Axis(title, 10.0**first, 10.0**last, ticks, label, logarithmic=True)


def fitting_axis(title: str, values: Iterable[float | None], label: Label = plain) -> Axis:
    """Logarithmic if an outage would otherwise flatten the rest of the run."""
    drawable = sorted(_drawable(values))
    if drawable and drawable[-1] > 30 * drawable[len(drawable) // 4]:
        return log_axis(f"{title}, log scale", drawable, label)
    return linear_axis(title, drawable, label)


def span_axis(title: str, low: float, high: float, label: Label = plain, unit: float = 1) -> Axis:
    """Exactly this span, with ticks at round multiples of the unit."""
    high = max(high, low + 1e-6)
    step = _round_step((high - low) / unit / 7) * unit
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return Axis(title, low, high, [count * step for count in counts], label)


def time_axis(duration_s: float) -> Axis:
    _, unit_s, name = next(unit for unit in _TIME_UNITS if duration_s >= unit[0])
    return span_axis(f"time ({name})", 0, duration_s, lambda s: plain(s / unit_s), unit_s)


def _drawable(values: Iterable[float | None]) -> list[float]:
    return [min(value, _HUGE) for value in values if value is not None and value > _TINY]


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= least * 0.999)
