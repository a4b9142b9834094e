"""The report's section on links shows each one's measured reliability."""

import math
from collections.abc import Iterator, Sequence

from freshslot.policies.registry import has_slots
from freshslot.records.histories import LinkCounts
from freshslot.records.reader import Names
from freshslot.report.chart import Axis, Chart, Dot, percent
from freshslot.report.markup import Content, Markup, table, tag
from freshslot.report.network_map import MAP_HEIGHT, link_hint, network_map
from freshslot.report.run import RunView, run_name
from freshslot.report.svg import FAINT_INK
from freshslot.scenario.model import Scenario
from freshslot.text import printable, seconds

_LISTED_LINKS = 300
_FEW_FRAMES = 20


def links(runs: Sequence[RunView]) -> Iterator[Content]:
    maps = [
        network_map(run, f"Links used by {run.label}" if len(runs) > 1 else "Links used")
        for run in runs
    ]
    is_listed = any(not run.digest.replay.scenario.discovers_links for run in runs)
    yield tag("div", maps, _against_scenario(runs) if is_listed else None, class_="grid")
    used = [(run, names, counts) for run in runs for names, counts in run.digest.links.items()]
    busiest: dict[Names, int] = {}
    for _, names, counts in used:
        busiest[names] = max(busiest.get(names, 0), counts.frames)
    used.sort(key=lambda use: (-busiest[use[1]], use[1]))
    written = {run.label: _written(run.digest.replay.scenario) for run in runs}
    rows = [
        [
            printable(" → ".join(names)),
            run_name(run) if len(runs) > 1 else None,
            f"{counts.frames:,}",
            _percent(counts.reliability),
            _interval(counts),
            _percent(written[run.label].get(names)),
            _percent(counts.estimate),
            seconds(run.outage_s(names) or None),
        ]
        for run, names, counts in used[:_LISTED_LINKS]
    ]
    header = ["link", "run" if len(runs) > 1 else "", "frames", "delivered", "95% interval"]
    title = f"The {len(rows)} busiest links" if len(rows) < len(used) else "Every link used"
    listing = table([*header, "in the scenario", "last estimate", "time out"], rows, "<<>>>>>>")
    yield tag("details", tag("summary", title), listing, open="" if len(rows) <= 20 else None)


def _written(scenario: Scenario) -> dict[Names, float]:
    listed = () if scenario.discovers_links else scenario.links
    return {(link.sender, link.receiver): link.reliability for link in listed}


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _interval(counts: LinkCounts) -> str:
    """Return Wilson's interval, which takes the losses to be independent."""
    frames, share, z = counts.frames, counts.reliability or 0.0, 1.96
    middle = share + z * z / (2 * frames)
    half = z * math.sqrt((share * (1 - share) + z * z / (4 * frames)) / frames)
    low, high = ((middle + side * half) / (1 + z * z / frames) for side in (-1, 1))
    return f"{100 * max(low, 0):.1f}–{high:.1%}"


def _against_scenario(runs: Sequence[RunView]) -> Markup:
    ticks = [step / 5 for step in range(6)]
    x = Axis("reliability in the scenario", 0, 1, ticks, percent)
    chart = Chart(x, x._replace(title="frames delivered"), plot_height=MAP_HEIGHT - 66)
    chart.line([0, 1], [0, 1], FAINT_INK, "equal", dashed=True)
    for run in runs:
        written = _written(run.digest.replay.scenario)
        counted = sorted(run.digest.links.items(), key=lambda item: -item[1].frames)
        dots = []
        for names, counts in counted[:_LISTED_LINKS]:
            if names in written and counts.frames >= _FEW_FRAMES:
                radius = 2.5 + 4 * math.sqrt(counts.frames / counted[0][1].frames)
                share = counts.reliability or 0.0
                dots.append(Dot(written[names], share, radius, link_hint(names, counts)))
        chart.dots(dots, run.colour, run.label if len(runs) > 1 else "a link")
    caption = f"Links with {_FEW_FRAMES} frames or more; a larger dot carried more."
    if not all(has_slots(run.digest.replay.scenario.policy.name) for run in runs):
        caption += " Without slots, a frame that arrives after a radio's retries is delivered."
    return chart.figure("Measured against written reliability", caption)
