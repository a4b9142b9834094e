"""Age and cost: over all pairs, in a table of pairs, and for one chosen pair."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

from freshslot.accounting.units import as_written, is_timed
from freshslot.records.age_series import Distribution, Sawtooth, Series
from freshslot.records.reader import Names
from freshslot.report.chart import (
    Axis,
    Chart,
    Dot,
    Label,
    Values,
    fitting_axis,
    linear_axis,
    log_axis,
    percent,
    plain,
    span_axis,
    time_axis,
    time_label,
)
from freshslot.report.markup import Content, Markup, table, tag
from freshslot.report.run import LISTED_PAIRS, PLOTTED_PAIRS, RunView, run_name
from freshslot.report.svg import FAINT_INK, INK
from freshslot.scenario.model import Destination
from freshslot.summary_text import repricing
from freshslot.text import clip, number, printable, seconds, some_of

_PEAK_FILL = "#d3e5f2"
_MOMENTS = {"change": "#7a5ea8", "gap": "#c0182c"}
_MAX_MOMENTS = 30
_DOWN_COLOUR, _SPIKE_COLOUR = "#b07c00", "#a52714"


def run_axis(runs: Sequence[RunView]) -> Axis:
    """Runs that stand side by side share no time of day."""
    time_of_day = runs[0].time_of_day if len(runs) == 1 else None
    return time_axis(max(run.duration_s for run in runs), time_of_day)


def time_chart(runs: Sequence[RunView], y: Axis) -> Chart:
    """Return a chart with the changes, gaps and outages marked. Many moments merge into bands."""
    chart = Chart(run_axis(runs), y)
    mark_pauses(chart, runs)
    for kind, colour in _MOMENTS.items():
        moments = [(run, h) for run in runs for h in run.digest.happenings if h.kind == kind]
        times_s = [happening.slot * run.slot_s for run, happening in moments]
        if len(moments) > _MAX_MOMENTS:
            count = sum(run.digest.happenings_by_kind[kind] for run in runs)
            hint = f"the first {len(moments)} of {count:,} {kind}s"
            chart.bands([(min(times_s), max(times_s))], [hint], colour, f"many {kind}s")
        else:
            hints = [printable(f"{run.label}, {kind}: {each.subject}") for run, each in moments]
            chart.moments(times_s, hints, colour, kind)
    for run in runs:
        outages = run.digest.down_spans()
        spans = [(first * run.slot_s, end * run.slot_s) for first, end, _ in outages]
        hints = [printable(f"{run.label}, down: {some_of(names)}") for *_, names in outages]
        chart.bands(spans, hints, _DOWN_COLOUR, "node down")
    return chart


def _mark_spikes(chart: Chart, runs: Sequence[RunView], pair: Names | None) -> None:
    for run in runs:
        spans, hints, captions = [], [], []
        for rank, incident in enumerate(run.incidents, start=1):
            own = [s for s in incident.spikes if pair in (None, (s.flow, s.destination))]
            if own:
                first_slot, end_slot = min(s.first_slot for s in own), max(s.end_slot for s in own)
                began = run.whole_clock.text(first_slot * run.slot_s)
                spans.append((run.chart_s(first_slot), run.chart_s(end_slot)))
                hints.append(printable(f"{began}: {incident.finding.text}"))
                captions.append(f"{rank}: {incident.finding.cause}")
        chart.bands(spans, hints, _SPIKE_COLOUR, "spike")
        colour = run.colour if len(runs) > 1 else _SPIKE_COLOUR
        chart.captions([(start + end) / 2 for start, end in spans], captions, colour)


def mark_pauses(chart: Chart, runs: Sequence[RunView]) -> None:
    for run in runs:
        spans = [(first * run.slot_s, end * run.slot_s) for first, end in run.digest.pauses]
        hints = [f"{run.label}: paused for {seconds(end - start)}" for start, end in spans]
        chart.bands(spans, hints, FAINT_INK, "paused")


def overall(runs: Sequence[RunView]) -> Iterator[Content]:
    totals = [(run, run.digest.total) for run in runs]
    expected = [(run, run.expectation.on_measured_links) for run in runs]
    levels = [
        (simulated.cost, run.colour, f"{run.label}, simulated" if len(runs) > 1 else "simulated")
        for run, simulated in expected
        if simulated and simulated.cost is not None
    ]
    yield _cost_chart("Cost over time", [(run, sums, 1.0) for run, sums in totals], levels)
    yield _age_chart("Age over time, all pairs", totals)
    yield _tail_chart("Distribution of age", [(run, run.digest.distribution) for run in runs])
    yield _measured_against_simulated(runs)


def pair_table(runs: Sequence[RunView], ranked: Sequence[Names]) -> Iterator[Content]:
    by_run = [_pairs_by_name(run) for run in runs]
    has_targets = any(pair["target"] is not None for run in runs for pair in run.summary["pairs"])
    header = ["flow → destination", "run", "updates", "mean age", "median", "p99", "max"]
    header += ["measured age", "mean cost", "simulated", "target", ""]
    alignments = "<<>>>>>>>>><"
    hidden = [] if has_targets else ["target", ""]
    if len(runs) == 1:
        hidden.append("run")
    rows = []
    for rank, names in enumerate(ranked[:LISTED_PAIRS]):
        name: Content = _pair_name(names)
        if rank < PLOTTED_PAIRS:
            name = tag("button", name, class_="pair", data_pair=rank)
        for run, pairs in zip(runs, by_run, strict=True):
            if names in pairs:
                rows.append([name, run_name(run), *_pair_columns(run, names, pairs[names])])
                name = None

    def kept(columns: Sequence[Any]) -> list[Any]:
        return [each for each, title in zip(columns, header, strict=True) if title not in hidden]

    note = "Pairs that missed a target come first, then the costliest. "
    if len(ranked) > LISTED_PAIRS:
        note += f"These are {LISTED_PAIRS} of {len(ranked):,}; `freshslot export` writes them all. "
    choice = "a pair" if len(ranked) <= PLOTTED_PAIRS else f"one of the first {PLOTTED_PAIRS}"
    yield tag("p", f"{note}Choose {choice} to see it below.", class_="note")
    yield table(kept(header), map(kept, rows), "".join(kept(alignments)))
    for rank, names in enumerate(ranked[:PLOTTED_PAIRS]):
        having = [(run, p[names]) for run, p in zip(runs, by_run, strict=True) if names in p]
        yield tag(
            "div",
            tag("h3", _pair_name(names), class_="chosen"),
            tag("div", _pair_charts(names, having), class_="grid"),
            class_="detail",
            data_pair=rank,
            hidden="" if rank else None,
        )


def _pair_name(names: Names) -> str:
    return printable(" → ".join(names))


def _pairs_by_name(run: RunView) -> dict[Names, dict[str, Any]]:
    return {(pair["flow"], pair["destination"]): pair for pair in run.summary["pairs"]}


def _pair_columns(run: RunView, names: Names, pair: dict[str, Any]) -> list[Content]:
    distribution = run.digest.pairs[names].distribution
    ages = distribution.quantile(0.5), distribution.quantile(0.99), pair["max_age"]
    if pair["mean_age"] is None:
        ages = None, None, None
    simulated = run.expectation.on_measured_links
    costs = pair["mean_cost"], simulated and simulated.pair_costs.get(names), pair["target"]
    outcome = {True: "met", False: "missed", None: None}[pair["target_met"]]
    return [
        f"{pair['updates']:,}",
        *map(seconds, _in_seconds([pair["mean_age"], *ages], run)),
        seconds(pair["measured_age_seconds"]),
        *(as_written(cost, run.digest.pairs[names].goal, run.slot_s) for cost in costs),
        [tag("span", outcome, class_=f"verdict {outcome}"), repricing(pair)] if outcome else None,
    ]


def _pair_charts(
    names: Names, having: Sequence[tuple[RunView, dict[str, Any]]]
) -> Iterator[Content]:
    sawteeth = [(run, run.digest.pairs[names]) for run, _ in having]
    series = [(run, sawtooth.series) for run, sawtooth in sawteeth if sawtooth.series]
    aiming = [(run, s) for run, s in sawteeth if s.goal.target is not None]
    yield _age_chart("Age over time", series, names)
    yield _tail_chart("Distribution of age", [(run, s.distribution) for run, s in sawteeth])
    yield _sawtooth_chart(sawteeth)
    if aiming:
        yield _target_chart(sawteeth, aiming)
    runs = [run for run, _ in having if names in run.digest.debts]
    if runs:
        yield sampled_chart(runs, "Debt", "debt", lambda run: run.digest.debts[names])


def _target_chart(
    sawteeth: Sequence[tuple[RunView, Sawtooth]], aiming: Sequence[tuple[RunView, Sawtooth]]
) -> Markup:
    """Draw ages if every target is a time, and otherwise costs."""
    are_timed = all(is_timed(sawtooth.goal) for _, sawtooth in sawteeth)

    def scale(run: RunView, goal: Destination) -> float:
        return run.slot_s if are_timed else goal.weight

    levels = {
        (
            (s.goal.target or 0) / s.goal.weight * scale(run, s.goal),
            INK,
            f"target at the end, {as_written(s.goal.target, s.goal, run.slot_s)}",
        )
        for run, s in aiming
    }
    priced = [(run, s.series, scale(run, s.goal)) for run, s in sawteeth if s.series]
    if are_timed:
        return _cost_chart("Age against its target", priced, sorted(levels), "mean age", time_label)
    return _cost_chart("Cost against its target, at the last weight", priced, sorted(levels))


def sampled_chart(
    runs: Sequence[RunView],
    title: str,
    unit: str,
    values_of: Callable[[RunView], Values],
    label: Label = plain,
) -> Markup:
    """Draw figures that only some bins have a sample of."""
    values = (value for run in runs for value in values_of(run))
    chart = time_chart(runs, fitting_axis(unit, values, label))
    for run in runs:
        points = [p for p in zip(run.times_s, values_of(run), strict=True) if p[1] is not None]
        xs, ys = [x for x, _ in points], [y for _, y in points]
        chart.line(xs, ys, run.colour, run.label if len(runs) > 1 else "")
    return chart.figure(title)


def _cost_chart(
    title: str,
    series: Sequence[tuple[RunView, Series, float]],
    levels: Sequence[tuple[float, str, str]],
    unit: str = "cost per slot",
    label: Label = plain,
) -> Markup:
    costs = [sums.mean_costs(run.digest.timeline.widths(), weight) for run, sums, weight in series]
    y = fitting_axis(unit, [*chain(*costs), *(level for level, _, _ in levels)], label)
    chart = time_chart([run for run, _, _ in series], y)
    for (run, _, _), values in zip(series, costs, strict=True):
        chart.line(run.times_s, values, run.colour, run.label if len(series) > 1 else "measured")
    for level, colour, name in levels:
        chart.level(level, colour if len(series) > 1 else INK, name)
    return chart.figure(title)


def _age_chart(
    title: str, series: Sequence[tuple[RunView, Series]], pair: Names | None = None
) -> Markup:
    runs, alone = [run for run, _ in series], len(series) == 1
    means = [_in_seconds(sums.mean_ages(), run) for run, sums in series]
    peaks = _in_seconds(series[0][1].peak_ages(), runs[0]) if alone else []
    y = fitting_axis("age" if alone else "mean age", [*chain(*means), *peaks], time_label)
    chart = time_chart(runs, y)
    _mark_spikes(chart, runs, pair)
    if alone:
        chart.area(runs[0].times_s, peaks, _PEAK_FILL, "peak")
    for run, values in zip(runs, means, strict=True):
        bin_s = seconds(run.digest.timeline.bin_slots * run.slot_s)
        chart.line(run.times_s, values, run.colour, f"mean over {bin_s}" if alone else run.label)
    return chart.figure(title)


def _in_seconds(ages: Values, run: RunView) -> list[float | None]:
    return [None if age is None else age * run.slot_s for age in ages]


def _tail_chart(title: str, distributions: Sequence[tuple[RunView, Distribution]]) -> Markup:
    tails = [
        (run, [(age * run.slot_s, share) for age, share in distribution.tail()])
        for run, distribution in distributions
    ]
    ages = [age for _, tail in tails for age, _ in tail]
    long_tailed = max(ages, default=0) > 30 * max(
        (d.quantile(0.5) or 1) * run.slot_s for run, d in distributions
    )
    x = (log_axis if long_tailed else linear_axis)("age", ages, time_label)
    shares = [1.0, 0.1, *(share for _, tail in tails for _, share in tail)]
    chart = Chart(x, log_axis("share of time at this age or more", shares, percent))
    for run, tail in tails:
        name = run.label if len(tails) > 1 else ""
        chart.line([age for age, _ in tail], [share for _, share in tail], run.colour, name)
    return chart.figure(title)


def _sawtooth_chart(sawteeth: Sequence[tuple[RunView, Sawtooth]]) -> Markup:
    """Draw as many slots as the run with the shortest teeth has kept."""
    spans = [run.digest.timeline.slots - s.recent[0][0] for run, s in sawteeth if s.recent]
    span = min(spans, default=1)
    lines = []
    for run, sawtooth in sawteeth:
        end = run.digest.timeline.slots
        points = [
            ((slot - end) * run.slot_s, (age + slot - first) * run.slot_s)
            for first, stop, age in sawtooth.recent
            if stop > end - span
            for slot in (max(first, end - span), stop - 1)
        ]
        lines.append((run, [x for x, _ in points], [y for _, y in points]))
    y = linear_axis("age", (age for _, _, ages in lines for age in ages), time_label)
    span_s = span * max(run.slot_s for run, _ in sawteeth)
    chart = Chart(
        span_axis("before the end", -span_s, 0, lambda x: time_label(-x), most_steps=4), y
    )
    for run, xs, ys in lines:
        chart.line(xs, ys, run.colour, run.label if len(lines) > 1 else "")
    return chart.figure("The last updates, slot by slot")


def _measured_against_simulated(runs: Sequence[RunView]) -> Markup | None:
    dots_by_run = [(run, list(_cost_dots(run))) for run in runs]
    costs = [cost for _, dots in dots_by_run for dot in dots for cost in (dot.x, dot.y)]
    if not costs:
        return None
    x = fitting_axis("simulated mean cost, on the measured links", costs)
    chart = Chart(x, fitting_axis("measured mean cost", costs))
    chart.line([x.low, x.high], [x.low, x.high], FAINT_INK, "equal", dashed=True)
    for run, dots in dots_by_run:
        chart.dots(dots, run.colour, run.label if len(runs) > 1 else "a pair")
    return chart.figure("Measured against simulated cost")


def _cost_dots(run: RunView) -> Iterator[Dot]:
    simulated = run.expectation.on_measured_links
    if simulated is None:
        return
    for names, pair in list(_pairs_by_name(run).items())[:LISTED_PAIRS]:
        expected, measured = simulated.pair_costs.get(names), pair["mean_cost"]
        if expected is not None and measured is not None:
            costs = f"{number(measured)}, simulated {number(expected)}"
            yield Dot(expected, measured, 4, f"{clip(_pair_name(names), 80)}: {costs}")
