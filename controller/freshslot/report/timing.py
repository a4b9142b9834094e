"""What became of the grants, how long decisions took, and how well the nodes kept time."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from operator import attrgetter

from freshslot.accounting.feed import ARRIVED_LATE, DELIVERED, FATES, LOST, MISSED, UNKNOWN
from freshslot.records.digest import Digest
from freshslot.records.format import time_bin_edge_s
from freshslot.records.histories import NodeHistory
from freshslot.report.chart import Axis, Chart, linear_axis, log_axis, percent
from freshslot.report.freshness import mark_pauses, run_axis, sampled_chart, time_chart
from freshslot.report.markup import Content, Markup, table, tag
from freshslot.report.run import RunView, grants_title, run_name
from freshslot.report.svg import INK
from freshslot.text import printable, seconds

_LISTED_NODES = 300
# These are stacked from the bottom up, so that the rare and bad can be read against the axis.
_FATE_COLOURS = {
    MISSED: "#c8361f",
    ARRIVED_LATE: "#3f7fc4",
    UNKNOWN: "#8d96a0",
    LOST: "#f0c26b",
    DELIVERED: "#cfe6dc",
}
_GRANTS_PER_POINT = 50


def timing(runs: Sequence[RunView]) -> Iterator[Content]:
    charts = [_fates(run, f", {run.label}" if len(runs) > 1 else "") for run in runs]
    # An emulation's decisions take no time on its clock.
    if any(run.digest.slowest_decision_s for run in runs):
        charts.append(_decisions(runs))
    if any(any(run.digest.clock_errors_s) for run in runs):
        title = "Clock error, as the worst node states it"
        errors_s = attrgetter("digest.clock_errors_s")
        charts.append(sampled_chart(runs, title, "clock error", errors_s, seconds))
    charts.append(_lags(runs))
    yield tag("div", charts, class_="grid")
    nodes = [(run, name, node) for run in runs for name, node in run.digest.nodes.items()]
    nodes.sort(key=lambda entry: (-len(entry[2].edges), -entry[2].missed))
    rows = [
        [printable(name), run_name(run) if len(runs) > 1 else None, *_node_columns(run, node)]
        for run, name, node in nodes[:_LISTED_NODES]
    ]
    header = [
        "node",
        "run" if len(runs) > 1 else "",
        "last state",
        grants_title(runs).lower(),
        "missed",
        "outages",
    ]
    listing = table([*header, "time down", "worst clock error", "round trip"], rows, "<<<>>>>>>")
    title = "Every node" if len(rows) == len(nodes) else f"{len(rows)} of the nodes"
    summary = tag("summary", f"{title}, the most troubled first")
    yield tag("details", summary, listing, open="" if len(rows) <= 20 else None)


def _node_columns(run: RunView, node: NodeHistory) -> list[str]:
    outages = node.outages(run.digest.timeline.slots)
    down_s = sum(end - first for first, end in outages) * run.slot_s
    return [
        printable(node.state or "-"),
        f"{node.grants:,}",
        percent(node.missed / node.grants) if node.grants else "-",
        f"{len(outages):,}",
        seconds(down_s or None),
        seconds(node.worst_clock_error_s),
        seconds(node.round_trip_s),
    ]


def _fates(run: RunView, suffix: str) -> Markup:
    timeline, word = run.digest.timeline, grants_title([run])
    y = Axis(f"share of {word.lower()}", 0, 1, [step / 4 for step in range(5)], percent)
    chart = Chart(run_axis([run]), y)
    step = math.ceil(_GRANTS_PER_POINT * timeline.bins / max(run.summary["grants"], 1))
    starts = range(0, timeline.bins, step)
    stacks = [
        list(accumulate(sum(run.digest.fates[fate][at : at + step]) for fate in _FATE_COLOURS))
        for at in starts
    ]
    edges = [min(at * timeline.bin_slots, timeline.slots) for s in starts for at in (s, s + step)]
    for layer, (fate, colour) in reversed(list(enumerate(_FATE_COLOURS.items()))):
        shares = [stack[layer] / stack[-1] if stack[-1] else None for stack in stacks]
        doubled = [share for share in shares for _ in range(2)]
        chart.area([edge * run.slot_s for edge in edges], doubled, colour, FATES[fate])
    mark_pauses(chart, [run])
    causes = ", ".join(f"{n:,} {cause}" for cause, n in run.summary["missed_by_cause"].items() if n)
    caption = "Lost is the channel, missed is timing or the sender, and unknown is no report. "
    caption += "Late frames arrived after their slot. " if run.summary.get("late") else ""
    caption += f"Missed by cause: {causes}." if causes else "None was missed."
    return chart.figure(printable(f"{word} by fate{suffix}"), caption)


def _decision_tail(digest: Digest) -> list[tuple[float, float]]:
    """Return each bin's upper edge, with the share of decisions in that bin or a slower one."""
    total = left = digest.decision_bins.total()
    tail = []
    for time_bin, count in sorted((+digest.decision_bins).items()):
        tail.append((time_bin_edge_s(time_bin), left / total))
        left -= count
    return tail


def _decisions(runs: Sequence[RunView]) -> Markup:
    tails = [(run, tail) for run in runs if (tail := _decision_tail(run.digest))]
    slots_s = sorted({run.slot_s for run in runs})
    times_s = [*slots_s, *(time_s for _, tail in tails for time_s, _ in tail)]
    shares = [1.0, 0.1, *(share for _, tail in tails for _, share in tail)]
    y = log_axis("share of decisions this slow or slower", shares, percent)
    chart = Chart(log_axis("decision time", times_s, seconds), y)
    captions = []
    for run, tail in tails:
        name = run.label if len(runs) > 1 else ""
        chart.line([time_s for time_s, _ in tail], [share for _, share in tail], run.colour, name)
        slowest_s = run.digest.slowest_decision_s
        median_s, p99_s = (
            min(max(time_s for time_s, share in tail if share > rest), slowest_s)
            for rest in (0.5, 0.01)
        )
        figures = f"median {seconds(median_s)}, p99 {seconds(p99_s)}, max {seconds(slowest_s)}."
        captions.append(f"{name}: {figures}" if name else figures.capitalize())
    chart.moments(slots_s, [seconds(slot_s) for slot_s in slots_s], INK, "one slot")
    return chart.figure("Decision time", printable(" ".join(captions)))


def _lags(runs: Sequence[RunView]) -> Markup:
    lags = [2.0, *(lag for run in runs for lag in run.digest.lags)]
    chart = time_chart(runs, linear_axis("lag (slots)", lags, whole=True))
    for run in runs:
        chart.line(run.times_s, run.digest.lags, run.colour, run.label if len(runs) > 1 else "")
    return chart.figure("Lag", "The slots whose outcome was unknown when the next was chosen.")
