"""Give every study's chart one look, without pyplot, so no window opens and no state leaks."""

import itertools
import json
import math
import textwrap
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from freshslot.outputs import output_file
from freshslot.provenance import Provenance
from freshslot.text import printable

BOUND = "lower bound"
_LOGARITHMIC_SPREAD = 20
_WIDEST_BAND = 3
"""A band is cut off at this many times the greatest mean, or it would flatten the lines."""
_CAPTION_CHARACTERS_AN_INCH = 17
_DESCRIPTION_KEYS = {"png": "Description", "svg": "Description", "pdf": "Subject"}


class Look(NamedTuple):
    color: str
    marker: str


# Okabe and Ito's colours stay apart for colour-blind readers, and the shapes do in print.
_LOOKS = {
    "randomized": Look("#7f7f7f", "v"),
    "age-difference": Look("#e69f00", "s"),
    "max-weight": Look("#000000", "+"),
    "whittle": Look("#56b4e9", "x"),
    "mcds": Look("#000000", "+"),
    "round-robin": Look("#8c6d31", "1"),
    "age-debt": Look("#0072b2", "o"),
    "age-debt-flow": Look("#009e73", "^"),
    "age-debt-gradient": Look("#cc79a7", "D"),
    "relay-index": Look("#d55e00", "*"),
    "paced": Look("#117733", "s"),
    "csma": Look("#aa3377", "v"),
}


def look_of(policy: str) -> Look:
    return _LOOKS.get(policy, Look("#555555", "."))


def distinct_looks(policies: Iterable[str]) -> dict[str, Look]:
    """A policy keeps its usual look, and the rest take colours that those have left free.

    Of the algorithms that ran under one policy's name, the first has its look.
    """
    names = sorted(set(policies))
    firsts = {name.partition(" (")[0]: name for name in reversed(names)}
    looks = {name: _LOOKS[policy] for policy, name in firsts.items() if policy in _LOOKS}
    taken = [look.color for look in looks.values()]
    colors = sorted(
        dict.fromkeys(look.color for look in reversed(_LOOKS.values())), key=taken.count
    )
    spare = map(Look, itertools.cycle(colors), itertools.cycle("PXph<>d"))
    return {name: looks.get(name) or next(spare) for name in names}


def scale_of(values: Collection[float]) -> str:
    return "log" if values and 0 < _LOGARITHMIC_SPREAD * min(values) < max(values) else "linear"


def new_figure(
    width_in: float, height_in: float, panels: int = 1, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    columns = columns or panels
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(width_in, height_in), layout="constrained")
    axes = [figure.add_subplot(rows, columns, panel + 1) for panel in range(panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.8)
        panel.set_axisbelow(True)
    return figure, axes


def fit_to_bands(
    axes: Axes, axis: Literal["x", "y"], bands: Sequence[tuple[float, float, float]], is_share: bool
) -> None:
    """Set the scale and the limits of an axis, for these means with their lows and highs."""
    if is_share:
        axes.set(**{f"{axis}lim": (-0.03, 1.03)})
        getattr(axes, f"{axis}axis").set_major_formatter(PercentFormatter(1))
    elif bands:
        means, lows, highs = zip(*bands, strict=True)
        low = max(min(lows), min(means) / _WIDEST_BAND)
        high = min(max(highs), max(means) * _WIDEST_BAND)
        scale, spare = scale_of(means), 0.05 * (high - low or high or 1)
        limits = (low / 1.3, high * 1.3) if scale == "log" else (low - spare, high + spare)
        axes.set(**{f"{axis}scale": scale})
        axes.set(**{f"{axis}lim": limits})


def add_provenance(figure: Figure, provenance: Provenance, flags: str = "") -> None:
    """Write the command under the chart. `save` puts it in the file too, with the scenario."""
    provenance = replace(provenance, command=f"{provenance.command} {flags}".rstrip())
    width = round(figure.get_figwidth() * _CAPTION_CHARACTERS_AN_INCH)
    lines = textwrap.wrap(printable(provenance.caption), width, max_lines=4, break_on_hyphens=False)
    style = {"size": 7, "color": "#666666", "parse_math": False}
    figure.supxlabel("\n".join(lines), x=0.01, ha="left", **style)
    figure.set_label(json.dumps(asdict(provenance)))


def save(figure: Figure, path: Path, *, force: bool) -> None:
    """Save in the format that the name ends with. A name without an ending gets `.png`."""
    path = path if path.suffix else path.with_suffix(".png")
    kind = path.suffix[1:].lower()
    metadata = {_DESCRIPTION_KEYS[kind]: figure.get_label()} if kind in _DESCRIPTION_KEYS else None
    with warnings.catch_warnings(), output_file(path, force=force) as file:
        # A name in a script that the font lacks is drawn as boxes, which says as much.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format=kind, dpi=120, facecolor="white", metadata=metadata)
