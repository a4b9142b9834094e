"""Compare policies at each point of a sweep, and show the result as rows, a table or a chart."""

import math
import os
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshslot.policies.plugin_loading import make_plugin, unused_copy
from freshslot.policies.registry import BUILT_IN, check_choice, is_plugin, misfit
from freshslot.provenance import Provenance
from freshslot.scenario import spelling
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.compare import ComparisonPlan, every_built_in, labelled, too_slow
from freshslot.study.compare_output import (
    CSV_COLUMNS,
    csv_text,
    notes,
    table_rows,
    tidy_rows,
    title,
    without_empty_columns,
)
from freshslot.study.comparison import Comparison
from freshslot.study.emulated import Emulator
from freshslot.study.kept_runs import KeptRuns
from freshslot.study.measures import Measure, measure_for
from freshslot.study.no_effect import keys_without_effect
from freshslot.study.runs import Setup, Workers, run_all
from freshslot.study.simulate import as_published
from freshslot.study.vary import Point, Value, as_text, describe, takes
from freshslot.text import clip, printable, seconds, table
from freshslot_agent import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANELS_ACROSS = 3
_MOST_PANELS = 24


@dataclass(frozen=True, kw_only=True)
class Sweep:
    scenario: str
    vary: dict[str, tuple[Value, ...]]
    points: tuple[dict[str, Value], ...]
    comparisons: tuple[Comparison, ...]
    """There is one comparison for each point."""
    warnings: tuple[str, ...] = ()
    """These come from the comparisons, and from keys that had no effect or only a partial one."""
    provenance: Provenance = field(default=Provenance(), compare=False, repr=False)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each point and policy, as in the CSV."""
        return [
            point | row | point
            for point, comparison in zip(self.points, self.comparisons, strict=True)
            for row in tidy_rows(comparison)
        ]

    def as_json(self) -> dict[str, Any]:
        """Return what `freshslot compare --vary ... --json` prints."""
        return {
            "scenario": self.scenario,
            "vary": {key: list(values) for key, values in self.vary.items()},
            "rows": _published_rows(self),
            "points": list(self.points),
            "warnings": list(self.warnings),
            "comparisons": [_without_provenance(each.as_json()) for each in self.comparisons],
            "provenance": asdict(self.provenance, dict_factory=as_published),
        }

    def as_csv(self) -> str:
        """Return what `freshslot compare --vary ... --csv` writes."""
        columns = dict.fromkeys(self.vary, str) | CSV_COLUMNS
        texts = [key for key in self.vary if columns[key] is str]
        rows = [row | {key: as_text(row[key]) for key in texts} for row in self.rows]
        return csv_text(columns, rows, self.provenance)

    def plot(
        self, path: str | os.PathLike[str] | None = None, *, measure: str | None = None
    ) -> "Figure":
        """Return a Matplotlib figure, and save it if a path is given.

        `measure` is "cost", "mean-age", "p99" or "targets-met".
        """
        from freshslot.study.plots import save

        figure = _chart(self, measure_for(measure, self.comparisons))
        if path is not None:
            save(figure, Path(path), force=True)
        return figure


def _without_provenance(comparison: dict[str, Any]) -> dict[str, Any]:
    """The sweep gives it once, as it holds the whole scenario."""
    return {key: value for key, value in comparison.items() if key != "provenance"}


def sweep(
    name: str | None,
    points: Sequence[Point],
    setups: Sequence[Sequence[Setup]],
    choices: Sequence[PolicyChoice] | None,
    *,
    seeds: Sequence[int],
    workers: Workers,
    keep: str | os.PathLike[str] | None,
    provenance: Provenance,
    emulator: Emulator | None = None,
) -> Sweep:
    """Each point has its `setups`. A policy is left out where it does not fit them all."""
    by_label = labelled(choices or every_built_in(is_emulated=emulator is not None))
    for parameter in points[0].parameters:
        if not any(takes(choice, parameter) for choice in by_label.values()):
            raise InputError(
                f"none of the policies takes a parameter {parameter!r}; check its spelling, "
                "and give a plug-in as its class"
            )
    slow = {} if choices else too_slow(points[0].scenario, emulator)
    tried = {label: choice for label, choice in by_label.items() if label not in slow}
    fits = [_fitting(*each, tried) for each in zip(points, setups, strict=True)]
    for label, choice in by_label.items():
        if choices and not any(label in fitting for fitting, _ in fits):
            for setup in setups[0]:
                check_choice(setup.scenario, unused_copy(points[0].tuned(choice)))
    plans = [
        ComparisonPlan(networks, fitting, slow | skipped, seeds, emulator)
        for networks, (fitting, skipped) in zip(setups, fits, strict=True)
    ]
    results = iter(run_all([run for plan in plans for run in plan.runs], workers, KeptRuns(keep)))
    values = [point.values for point in points]
    comparisons = tuple(
        replace(plan.comparison([next(results) for _ in plan.runs]), provenance=provenance)
        for plan in plans
    )
    warnings = [text for point in points for text in point.warnings]
    warnings += keys_without_effect(points, comparisons)
    warnings += _with_their_points(values, [each.warnings for each in comparisons])
    if span := _span_of_auto_slots(values[0], comparisons):
        warnings.append(
            f"`slot: auto` ranges from {span} over the points, so ages in time include that "
            "change, and costs count slots of different lengths; fix the slot with --slot"
        )
    return Sweep(
        scenario=name or points[0].scenario.name,
        vary={key: tuple(dict.fromkeys(each[key] for each in values)) for key in values[0]},
        points=tuple(values),
        comparisons=comparisons,
        warnings=tuple(dict.fromkeys(warnings)),
        provenance=provenance,
    )


def _with_their_points(
    points: Sequence[Mapping[str, Value]], warnings: Sequence[Sequence[str]]
) -> list[str]:
    places: dict[str, list[str]] = {}
    for point, texts in zip(points, warnings, strict=True):
        for text in dict.fromkeys(texts):
            places.setdefault(text, []).append(describe(point))
    return [
        text if len(at) == len(points) else f"{_where(at)}: {text}" for text, at in places.items()
    ]


def _where(places: Sequence[str]) -> str:
    return f"at {places[0]}" + (f" and {len(places) - 1} more" if places[1:] else "")


def _span_of_auto_slots(keys: Container[str], comparisons: Sequence[Comparison]) -> str | None:
    """Return None unless simulated points differ in their slot, though it is not varied."""
    slots_s = [each.slot_seconds for each in comparisons if each.policies and not each.air]
    if "slot" in keys or len(set(slots_s)) < 2:
        return None
    return f"{seconds(min(slots_s))} to {seconds(max(slots_s))}"


def _fitting(
    point: Point, setups: Sequence[Setup], by_label: Mapping[str, PolicyChoice]
) -> tuple[dict[str, PolicyChoice], dict[str, str]]:
    """Return the policies that fit, with the point's parameters, and why the others do not."""
    fitting, skipped = {}, {}
    for label, choice in by_label.items():
        tuned = point.tuned(choice)
        reasons = (_misfit(setup.scenario, tuned) for setup in setups)
        if reason := next(filter(None, reasons), None):
            skipped[label] = reason
        else:
            for setup in setups:
                check_choice(setup.scenario, unused_copy(tuned))
            fitting[label] = tuned
    return fitting, skipped


def _misfit(scenario: Scenario, choice: PolicyChoice) -> str | None:
    if is_plugin(choice):
        return make_plugin(unused_copy(choice), scenario).misfit()
    return misfit(scenario, choice.name) if choice.name in BUILT_IN else None


def as_table(result: Sweep) -> str:
    rows: list[list[str]] = []
    left_out: dict[tuple[str, str], list[str]] = {}
    shows_slots = _span_of_auto_slots(result.vary, result.comparisons) is not None
    for point, comparison in zip(result.points, result.comparisons, strict=True):
        header, *policy_rows = table_rows(comparison)
        slot = seconds(comparison.slot_seconds) if shows_slots else ""
        rows = rows or [[*result.vary, *header, "slot"]]
        rows += [[*map(as_text, point.values()), *each, slot] for each in policy_rows]
        for policy, why in comparison.skipped.items():
            left_out.setdefault((policy, why), []).append(describe(point))
    rows = without_empty_columns(rows)
    alignments = (">" * len(result.vary) + "<").ljust(len(rows[0]), ">")
    lines = [printable(_title(result)), "", *table(rows, alignments), ""]
    for (policy, why), places in left_out.items():
        where = "" if len(places) == len(result.points) else f" {_where(places)}"
        lines.append(printable(f"{policy} left out{where}: {why}"))
    return "\n".join([*lines, *notes(result.comparisons)])


def _published_rows(result: Sweep) -> list[dict[str, Any]]:
    return [as_published(row.items()) for row in result.rows]


def _title(result: Sweep) -> str:
    span = _span_of_auto_slots(result.vary, result.comparisons)
    return title(result.scenario, result.comparisons) + (f", slots from {span}" if span else "")


def _chart(result: Sweep, measure: Measure) -> "Figure":
    """The first thing varied runs along each panel, and the second has a panel for each value."""
    from freshslot.study.plots import add_provenance, distinct_looks, fit_to_bands, new_figure

    along, *across = result.vary
    panels = [{key: value} for key in across for value in result.vary[key]] or [{}]
    if len(panels) > _MOST_PANELS:
        along, panels = across[0], [{along: value} for value in result.vary[along]]
    columns = min(len(panels), _PANELS_ACROSS)
    height_in = 1.0 + 3.6 * math.ceil(len(panels) / columns)
    figure, all_axes = new_figure(3.5 + 3.5 * columns, height_in, len(panels), columns)
    places, unit = _places(result.vary[along])
    entries = [
        (point, row.label, measure.of(row))
        for point, comparison in zip(result.points, result.comparisons, strict=True)
        for row in comparison.policies
        if measure.of(row) or not measure.is_share  # A policy may have targets of its own.
    ]
    entries.sort(key=lambda entry: places[entry[0][along]])
    looks = distinct_looks([policy for _, policy, _ in entries])
    drawn = {}
    for axes, panel in zip(all_axes, panels, strict=True):
        for policy, look in looks.items():
            own = {
                places[point[along]]: band
                for point, name, band in entries
                if name == policy and panel.items() <= point.items()
            }
            # A point without a mean leaves a gap in the line, and a mark at the top of the panel.
            bands = [band or (math.nan,) * 3 for band in own.values()]
            means, lows, highs = ([band[part] for band in bands] for part in range(3))
            (drawn[policy],) = axes.plot(list(own), means, **look._asdict())
            axes.fill_between(list(own), lows, highs, color=look.color, alpha=0.2, linewidth=0)
            for x, band in own.items():
                if band and _is_alone(x, own):
                    axes.vlines(x, band[1], band[2], look.color, alpha=0.5)
            if gaps := [x for x, band in own.items() if band is None]:
                top = axes.get_xaxis_transform()
                axes.plot(gaps, [1] * len(gaps), "^", c=look.color, transform=top, clip_on=False)
        _scale(axes, places, unit)
        axes.set_xlabel(printable(along) + (f" ({unit})" if unit else ""), parse_math=False)
        axes.set_title(clip(printable(describe(panel)), 40), size=10, parse_math=False)
        fit_to_bands(axes, "y", [band for _, _, band in entries if band], measure.is_share)
    all_axes[0].set_ylabel(measure.axis_label(result.comparisons[0]))
    figure.suptitle(printable(_title(result)), size=11, parse_math=False)
    if any(band is None for _, _, band in entries):
        (drawn["no mean: too few updates"],) = all_axes[0].plot([], [], "^", color="#555555")
    labels = [clip(printable(policy), 44) for policy in drawn]
    legend = figure.legend(drawn.values(), labels, loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    add_provenance(figure, result.provenance, measure.flags)
    return figure


def _is_alone(x: float, bands: Mapping[float, object]) -> bool:
    """A band needs two neighbouring points, so a point without a neighbour gets a bar."""
    xs = list(bands)
    at = xs.index(x)
    return not any(bands[other] for other in xs[max(at - 1, 0) : at + 2] if other != x)


def _places(values: Sequence[Value]) -> tuple[dict[Value, float], str | None]:
    """Return each value's place on the axis, and the unit, which is None for mere words."""
    try:
        amounts = {value: spelling.quantity(str(value)) for value in values}
    except spelling.Misspelt:
        amounts = {}
    units = {unit for _, unit in amounts.values()}
    if units and units <= spelling.SECONDS_PER_UNIT.keys():
        return {value: spelling.seconds(str(value)) for value in values}, "s"
    if len(units) == 1:
        return {value: float(amount) for value, (amount, _) in amounts.items()}, units.pop()
    return {value: place for place, value in enumerate(values)}, None


def _scale(axes: "Axes", places: Mapping[Value, float], unit: str | None) -> None:
    from matplotlib.ticker import MaxNLocator

    from freshslot.study.plots import scale_of

    xs = list(places.values())
    if unit is None:
        axes.set_xticks(xs, [printable(as_text(value)) for value in places], parse_math=False)
    elif scale_of(xs) == "log":
        axes.set_xscale("log")
    elif all(isinstance(value, int) for value in places):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
