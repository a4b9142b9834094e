"""Draw the network as it was used: its nodes, and an arrow for each link that carried frames."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping

from freshslot.records.histories import LinkCounts
from freshslot.records.reader import Names
from freshslot.report.markup import Markup, tag
from freshslot.report.run import RunView
from freshslot.report.svg import INK, WIDTH, figure, svg
from freshslot.scenario.model import Scenario
from freshslot.text import clip, printable, seconds, width_of

MAP_HEIGHT = 300
_MARGIN = 24
_DRAWN_NODES, _DRAWN_LINKS = 400, 1500
_GRADES = (
    (0.9, "#0b6e99", "90% or more"),
    (0.7, "#5cb0c9", "70–90%"),
    (0.5, "#e9a227", "50–70%"),
    (0.0, "#c8361f", "under 50%"),
)
_IDLE, _OUT = "#dde1e6", "#8e2bb5"
_SPREADING_ROUNDS = 30
_LETTER_WIDTH = 0.6

Point = tuple[float, float]
Box = tuple[float, float, float, float]
"""A box is given by its middle, and by half its width and height."""


def link_hint(names: Names, counts: LinkCounts) -> str:
    return printable(f"{' → '.join(names)}: {counts.reliability or 0:.1%} of {counts.frames:,}")


def network_map(run: RunView, title: str) -> Markup | None:
    scenario, counted = run.digest.replay.scenario, run.digest.links
    if len(scenario.nodes) > _DRAWN_NODES:
        return None
    if scenario.discovers_links:  # It has every pair of nodes, and most are no links.
        links = tuple(link for link in scenario.links if (link.sender, link.receiver) in counted)
        scenario = scenario.model_copy(update={"links": links})
    places = _places(scenario)
    scale = min(1.0, max(0.45, math.sqrt(8 / len(places))))
    radius = 8 * scale
    idle = {tuple(sorted((link.sender, link.receiver))) for link in scenario.links}
    path = "".join(
        "M{:.0f},{:.0f}L{:.0f},{:.0f}".format(*places[a], *places[b]) for a, b in sorted(idle)
    )
    parts = [tag("path", d=path, stroke=_IDLE)] if len(idle) <= _DRAWN_LINKS else []
    used = sorted(counted.items(), key=lambda item: item[1].frames)[-_DRAWN_LINKS:]
    traffic: Counter[str] = Counter()
    for names, counts in used:
        if places.keys() >= set(names):
            share = counts.frames / used[-1][1].frames
            start, end = places[names[0]], places[names[1]]
            hint = link_hint(names, counts)
            colour = next(c for least, c, _ in _GRADES if (counts.reliability or 0) >= least)
            if outage_s := run.outage_s(names):
                hint, colour = f"{hint}; out for {seconds(outage_s)}", _OUT
            parts.append(_arrow(start, end, radius, share, scale, hint, colour))
            traffic.update(dict.fromkeys(names, counts.frames))
    sources = {flow.source for flow in scenario.flows}
    destinations = {destination.node for _, destination in scenario.pairs}
    for name, (x, y) in places.items():
        fill, hint = INK if name in sources else "#fff", tag("title", printable(name))
        ring = 2.5 if name in destinations else None
        parts.append(
            tag("circle", hint, cx=x, cy=y, r=radius, fill=fill, stroke=INK, stroke_width=ring)
        )
    ranked = sorted(places, key=lambda n: (n not in destinations, n not in sources, -traffic[n]))
    size = 12 * max(scale, 0.9)
    labels = list(_labels({name: places[name] for name in ranked}, radius, size))
    halo: dict[str, str | float] = {"stroke": "#fff", "stroke_width": 3.0, "paint_order": "stroke"}
    parts.append(tag("g", labels, **halo, fill=INK, font_size=size, text_anchor="middle"))
    for index, (_, colour, name) in enumerate(
        (*_GRADES, (0, _OUT, "out for a time"), (0, _IDLE, "unused"))
    ):
        x, y = 12 + index % 3 * 118, MAP_HEIGHT + 8 + index // 3 * 17
        parts.append(tag("rect", x=x, y=y - 6, width=14, height=4, fill=colour))
        parts.append(tag("text", name, x=x + 19, y=y, fill=INK))
    caption = "Colour is the share of frames delivered, and width their number. "
    caption += "Sources are dark, and destinations ringed."
    if len(labels) < len(places):
        caption += " Point at a node for its name."
    return figure(printable(title), svg(title, WIDTH, MAP_HEIGHT + 34, parts), caption)


def _labels(places: Mapping[str, Point], radius: float, size: float) -> Iterator[Markup]:
    """In the order given, each name takes the first side with room, or is left out."""
    taken: list[Box] = [(x, y, radius, radius) for x, y in places.values()]
    for name, (x, y) in places.items():
        text = clip(printable(name), 14)
        wide, high = _LETTER_WIDTH * size * width_of(text) / 2, size / 2 + 1
        across, up = radius + wide + 2, radius + high + 1
        for u, v in ((x, y - up), (x, y + up), (x + across, y), (x - across, y)):
            covers = any(abs(u - p) < wide + w and abs(v - q) < high + h for p, q, w, h in taken)
            if not covers and wide <= u <= WIDTH - wide:
                taken.append((u, v, wide, high))
                yield tag("text", text, x=u, y=v + size / 3)
                break


def _arrow(
    start: Point,
    end: Point,
    radius: float,
    share: float,
    scale: float,
    hint: str,
    colour: str,
) -> Markup:
    """Draw an arrow set off to its own right, so that both directions lie side by side."""
    width = (0.6 + 4.4 * math.sqrt(share)) * max(scale, 0.7)
    head, side = 2 + 1.6 * width, width / 2 + 0.5
    tip = max(math.dist(start, end) - radius - 1, radius + head)
    angle = math.degrees(math.atan2(end[1] - start[1], end[0] - start[0]))
    outline = (
        f"M{radius + 1:.1f},{side - width / 2:.1f}H{tip:.1f}"
        f"L{tip - head:.1f},{side + width / 2 + 2.5:.1f}V{side + width / 2:.1f}H{radius + 1:.1f}Z"
    )
    place = f"translate({start[0]:.1f},{start[1]:.1f}) rotate({angle:.1f})"
    opacity = 0.35 if share < 0.02 and colour != _OUT else None
    return tag("path", tag("title", hint), d=outline, transform=place, fill=colour, opacity=opacity)


def _places(scenario: Scenario) -> dict[str, Point]:
    """Return the scenario's positions if every node has one, and else a layout by hop distance."""
    given = {node.name: node.position for node in scenario.nodes if node.position}
    to_scale = len(set(given.values())) == len(scenario.nodes) > 1
    points = given if to_scale else _layout(scenario)
    xs, ys = [x for x, _ in points.values()], [y for _, y in points.values()]
    spans = max(xs) - min(xs), max(ys) - min(ys)
    room = WIDTH - 3 * _MARGIN, MAP_HEIGHT - 2 * _MARGIN
    zooms = [size / max(span, 1e-9) for size, span in zip(room, spans, strict=True)]
    across, up = (min(zoom, min(zooms) * (1 if to_scale else 1.6)) for zoom in zooms)
    middle = min(xs) + spans[0] / 2, min(ys) + spans[1] / 2
    places = {
        name: (WIDTH / 2 + (x - middle[0]) * across, MAP_HEIGHT / 2 - (y - middle[1]) * up)
        for name, (x, y) in points.items()
    }
    return places if to_scale else _spread(places, 0.55 * math.sqrt(math.prod(room) / len(places)))


def _spread(places: Mapping[str, Point], spacing: float) -> dict[str, Point]:
    """Push apart the nodes of a dense cluster."""
    points = [complex(*place) for place in places.values()]
    for _ in range(_SPREADING_ROUNDS):
        for a, b in itertools.combinations(range(len(points)), 2):
            between = points[a] - points[b] or 1
            if abs(between) < spacing:
                push = between * (spacing / abs(between) - 1) / 2
                points[a] += push
                points[b] -= push
    edge = _MARGIN / 3
    return {
        name: (min(max(p.real, edge), WIDTH - edge), min(max(p.imag, edge), MAP_HEIGHT - edge))
        for name, p in zip(places, points, strict=True)
    }


def _layout(scenario: Scenario) -> dict[str, Point]:
    import networkx

    graph: networkx.Graph[str] = networkx.Graph()
    graph.add_nodes_from(node.name for node in scenario.nodes)
    graph.add_edges_from((link.sender, link.receiver) for link in scenario.links)
    hops = dict(networkx.all_pairs_shortest_path_length(graph))
    apart = 1 + max(max(row.values()) for row in hops.values())
    distances = {a: {b: float(hops[a].get(b, apart)) for b in graph} for a in graph}
    layout = networkx.kamada_kawai_layout(graph, dist=distances)
    points = {name: complex(*point) for name, point in layout.items()}
    # Turn the longest axis level, as the drawing is wider than it is high.
    spread = sum(point * point for point in points.values())
    turn = (spread / abs(spread)) ** -0.5 if spread else 1
    return {name: ((point * turn).real, (point * turn).imag) for name, point in points.items()}
