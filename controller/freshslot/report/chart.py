"""The report's charts and their axes, drawn by Matplotlib."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import NamedTuple
from warnings import catch_warnings, filterwarnings

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from freshslot.report.markup import Markup
from freshslot.report.svg import FAINT_INK, FONT_SIZE, INK, WIDTH, figure, inline
from freshslot.text import clip, seconds, width_of

Label = Callable[[float], str]
Values = Sequence[float | None]

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
RUN_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#888")

# Each row has the least duration, the unit's length and its name.
_TIME_UNITS = ((3 * 86400, 86400, "days"), (3 * 3600, 3600, "h"), (300, 60, "min"), (0, 1, "s"))
_TINY, _HUGE = 1e-30, 1e60
_ROUND_STEPS = (1, 2, 5, 10)

# These lengths are in points, each of which is about a pixel on the page.
_POINTS_PER_INCH = 72
_LEFT, _RIGHT, _TOP, _BELOW, _PLOT_HEIGHT = 54, 28, 26, 42, 160
_LEGEND_ROW, _LEGEND_KEY, _LETTER_WIDTH = 17, 36, 6.6
_TEXT_ROW = 13
_STYLE = {
    "svg.fonttype": "none",  # Text stays text, and does not become outlines.
    "text.parse_math": False,  # A name may hold dollar signs.
    "font.size": FONT_SIZE,
    "font.sans-serif": ["DejaVu Sans"],
    "text.color": FAINT_INK,
    "axes.titley": 1.0,  # Matplotlib would measure the chart to place its empty title.
    "axes.edgecolor": FAINT_INK,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "xtick.color": FAINT_INK,
    "ytick.color": FAINT_INK,
    "ytick.left": False,
    "legend.frameon": False,
    "legend.labelcolor": INK,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.0,
    "legend.borderaxespad": 0,
}


@contextmanager
def chart_style() -> Iterator[None]:
    """Charts made within this context look the same whatever the user's `matplotlibrc` says."""
    with matplotlib.style.context(["default", _STYLE]), catch_warnings():
        # The browser draws the text, so a letter that Matplotlib's font lacks does no harm.
        filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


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
    scale: str = "linear"

    def clamp(self, values: Values) -> NDArray[np.float64]:
        """Move values beyond the axis to its ends, and turn None into NaN, which leaves a gap."""
        return np.clip(np.array(values, np.float64), self.low, self.high)


def linear_axis(
    title: str, values: Iterable[float | None], label: Label = plain, whole: bool = False
) -> Axis:
    """Return an axis from zero to the first tick above every value."""
    top = max(_drawable(values), default=1.0) * 1.02
    ticks = _round_ticks(0, top, 5, whole)
    return Axis(title, 0, ticks[-1], ticks, label)


def log_axis(title: str, values: Iterable[float | None], label: Label = plain) -> Axis:
    drawable = _drawable(values) or [1.0]
    first = math.floor(math.log10(min(drawable)) + 1e-9)
    last = max(math.ceil(math.log10(max(drawable)) - 1e-9), first + 1)
    ticks = [10.0**power for power in range(last, first - 1, -math.ceil((last - first) / 5))]
    return Axis(title, 10.0**first, 10.0**last, ticks, label, "log")


def fitting_axis(title: str, values: Iterable[float | None], label: Label = plain) -> Axis:
    """Return a logarithmic axis if an outage would otherwise flatten the rest of the run."""
    drawable = sorted(_drawable(values))
    if drawable and drawable[-1] > 30 * drawable[len(drawable) // 4]:
        return log_axis(f"{title}, log scale", drawable, label)
    return linear_axis(title, drawable, label)


def span_axis(
    title: str, low: float, high: float, label: Label = plain, unit: float = 1, most_steps: int = 6
) -> Axis:
    """Return an axis of exactly this span, with ticks at round multiples of the unit."""
    high = max(high, low + 1e-6)
    ticks = [tick * unit for tick in _round_ticks(low / unit, high / unit, most_steps)]
    rounding = (high - low) * 1e-9
    within = [tick for tick in ticks if low - rounding <= tick <= high + rounding]
    return Axis(title, low, high, within, label)


def time_axis(duration_s: float, time_of_day: Callable[[float], datetime] | None = None) -> Axis:
    _, unit_s, name = next(unit for unit in _TIME_UNITS if duration_s >= unit[0])
    if time_of_day is None:
        return span_axis(f"time ({name})", 0, duration_s, lambda s: plain(s / unit_s), unit_s)
    spelling = "%H:%M:%S" if unit_s == 1 else "%H:%M"

    def label(time_s: float) -> str:
        return f"{plain(time_s / unit_s)}\n{time_of_day(time_s):{spelling}}"

    return span_axis(
        f"time ({name}), and time of day",
        0,
        duration_s,
        label,
        unit_s,
        most_steps=4 if unit_s == 1 else 6,
    )


def time_label(time_s: float) -> str:
    return seconds(time_s) if time_s else "0"


def _drawable(values: Iterable[float | None]) -> list[float]:
    return [min(value, _HUGE) for value in values if value is not None and value > _TINY]


def _round_ticks(low: float, high: float, most_steps: int, whole: bool = False) -> list[float]:
    locator = MaxNLocator(most_steps, steps=_ROUND_STEPS, integer=whole)
    return [float(tick) for tick in locator.tick_values(low, high)]


class Dot(NamedTuple):
    x: float
    y: float
    radius: float
    hint: str


class Chart:
    """A mark with a name is in the legend, and its hint shows when the reader points at it."""

    def __init__(self, x: Axis, y: Axis, plot_height: int = _PLOT_HEIGHT) -> None:
        self._x, self._y, self._plot_height = x, y, plot_height
        self._figure = Figure(dpi=_POINTS_PER_INCH)
        self._axes = self._figure.add_axes((0, 0, 1, 1), xscale=x.scale, yscale=y.scale)
        for axis, drawn in ((x, self._axes.xaxis), (y, self._axes.yaxis)):
            drawn.set_ticks(axis.ticks, [axis.label(tick) for tick in axis.ticks])
            drawn.set_ticks([], minor=True)
            # Otherwise Matplotlib measures every tick to place the axis's empty label.
            drawn.set_label_coords(0, 0)
        self._axes.set(xlim=(x.low, x.high), ylim=(y.low, y.high))
        self._legend: dict[str, Artist] = {}

    def line(
        self, xs: Values, ys: Values, colour: str, name: str = "", dashed: bool = False
    ) -> None:
        """Draw a line that breaks where a value is missing, with a dot for a lone value."""
        across, up = self._x.clamp(xs), self._y.clamp(ys)
        (line,) = self._axes.plot(across, up, "--" if dashed else "-", color=colour)
        is_known = np.pad(~np.isnan(up), 1)
        is_lone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]
        if is_lone.any():
            self._axes.plot(across[is_lone], up[is_lone], "s", color=colour, markersize=1)
        if name and is_known.any():
            self._legend[name] = line

    def area(self, xs: Values, ys: Values, colour: str, name: str) -> None:
        self._legend[name] = self._axes.fill_between(
            self._x.clamp(xs), self._y.clamp(ys), self._y.low, color=colour, linewidth=0
        )

    def level(self, value: float, colour: str, name: str) -> None:
        self.line([self._x.low, self._x.high], [value, value], colour, name, dashed=True)

    def dots(self, dots: Sequence[Dot], colour: str, name: str) -> None:
        if dots:
            self._legend[name] = self._axes.scatter(
                self._x.clamp([dot.x for dot in dots]),
                self._y.clamp([dot.y for dot in dots]),
                [(2 * dot.radius) ** 2 for dot in dots],
                color=colour,
                alpha=0.6,
                linewidth=0,
                urls=[dot.hint for dot in dots],
                zorder=Line2D.zorder + 1,
            )

    def moments(self, xs: Values, hints: Sequence[str], colour: str, name: str) -> None:
        if xs:
            self._legend[name] = self._axes.vlines(
                self._x.clamp(xs), self._y.low, self._y.high, colour, "dotted", urls=hints
            )

    def bands(
        self, spans: Sequence[tuple[float, float]], hints: Sequence[str], colour: str, name: str
    ) -> None:
        """Shade each span, with an outline that keeps even the shortest one visible."""
        if spans:
            starts_and_widths = [(start, end - start) for start, end in map(self._x.clamp, spans)]
            self._legend[name] = self._axes.broken_barh(
                starts_and_widths,
                (self._y.low, self._y.high - self._y.low),
                color=colour,
                alpha=0.2,
                urls=hints,
            )

    def captions(self, xs: Sequence[float], texts: Sequence[str], colour: str) -> None:
        """Write along the top of the plot. A text that would cover an earlier one is left out."""
        scale = (WIDTH - _LEFT - _RIGHT) / (self._x.high - self._x.low)
        taken: list[tuple[float, float]] = []
        for x, text in zip(xs, texts, strict=True):
            half = _LETTER_WIDTH * (width_of(text) + 1) / 2 / scale
            middle = min(max(x, self._x.low + half), self._x.high - half)
            if all(abs(middle - other) > half + its_half for other, its_half in taken):
                taken.append((middle, half))
                self._axes.text(middle, self._y.high, text, color=colour, ha="center", va="top")

    def figure(self, title: str, caption: str | None = None) -> Markup:
        """Lay the chart out by fixed margins, which is several times as quick as measuring it."""
        legend_height = self._add_legend() * _LEGEND_ROW
        bottom = legend_height + _BELOW + self._x.label(self._x.low).count("\n") * _TEXT_ROW
        height = bottom + self._plot_height + _TOP
        self._figure.set_size_inches(WIDTH / _POINTS_PER_INCH, height / _POINTS_PER_INCH)
        plot_width = WIDTH - _LEFT - _RIGHT
        self._axes.set_position(
            (_LEFT / WIDTH, bottom / height, plot_width / WIDTH, self._plot_height / height)
        )
        self._figure.text(4 / WIDTH, 1 - 13 / height, self._y.title)
        self._figure.text(0.5, (legend_height + 9) / height, self._x.title, ha="center")
        return figure(title, inline(self._figure, title), caption)

    def _add_legend(self) -> int:
        """Put the legend at the bottom in as many columns as fit, and return its number of rows."""
        if not self._legend:
            return 0
        names = [clip(name, 46) for name in self._legend]
        column_width = _LEGEND_KEY + _LETTER_WIDTH * max(map(width_of, names))
        columns = max(int(WIDTH / column_width), 1)
        # The names are set afterwards, since Matplotlib would skip one that begins with "_".
        blanks = [""] * len(names)
        legend = self._figure.legend(self._legend.values(), blanks, loc="lower left", ncols=columns)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        return math.ceil(len(names) / columns)
