"""What every importer produces: directed links with delivery probabilities, from any unit."""

import math
import re
import statistics
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from freshslot.scenario import _limits, _spelling
from freshslot.scenario._problems import (
    Problem,
    counted,
    listing,
    quote,
    suggest,
    too_many,
)
from freshslot.scenario._read_network import Ends

_T = TypeVar("_T")
_METRES_PER_DEGREE = 111_195
# For each unit: its least value, its greatest, and the reliability that a value stands for.
METRICS: dict[str, tuple[float, float, Callable[[float], float]]] = {
    "probability": (0, 1, lambda value: value),
    "percent": (0, 100, lambda value: value / 100),
    "loss": (0, 1, lambda value: 1 - value),
    "loss-percent": (0, 100, lambda value: 1 - value / 100),
    "etx": (1, math.inf, lambda value: 1 / value),
    "etx-1024": (1024, math.inf, lambda value: 1024 / value),
    "etx-two-way": (1, math.inf, lambda value: 1 / math.sqrt(value)),
    "tq-255": (0, 255, lambda value: value / 255),
}
# In order of preference, for a file that has several.
_WORDS = {
    "probability": "reliability pdr prr delivery deliveryratio deliveryrate deliveryprobability "
    "packetdeliveryratio success successrate probability prob p linkquality quality",
    "tq": "tq",
    "loss": "loss lossrate packetloss per",
    "etx": "etx etxff etxffeth etxfloat etxfpm",
    "weight": "weight",
}
_UNIT_OF = {word: unit for unit, words in _WORDS.items() for word in words.split()}
_BLANKS = {"", "null", "none", "na", "n/a", "#n/a", "-"}
_SAY_METRIC = f"say what it is with --metric ({', '.join(METRICS)})"


@dataclass(frozen=True)
class ReadOptions:
    column: str | None = None
    metric: str | None = None
    reliability: float | None = None
    """For links that the file gives no quality."""
    directed: bool | None = None
    link_types: tuple[str, ...] | None = None
    channels: tuple[int, ...] | None = None
    missing_rows: str | None = None


@dataclass
class Topology:
    links: dict[Ends, float] = field(default_factory=dict)
    history: dict[Ends, list[tuple[float, float]]] = field(default_factory=dict)
    """From a trace: seconds since its start, and the reliability from then on."""
    labels: dict[str, str] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Each thing that was assumed or left out, for the user to see."""


class Where(NamedTuple):
    line: int = 0
    key: str = ""

    def problem(self, message: str) -> Problem:
        return Problem(message, self.line, self.key)

    def read(self, reader: Callable[[str], _T], text: str) -> _T:
        try:
            return reader(text)
        except _spelling.Misspelt as error:
            raise self.problem(str(error)) from None


class Edge(NamedTuple):
    """One entry of an edge list, with its quality still as written."""

    sender: str
    receiver: str
    value: str
    where: Where
    directed: bool | None = None


def check_edge_count(count: int) -> None:
    if count > _limits.IMPORT_EDGES:
        raise too_many("links", _limits.IMPORT_EDGES, "use a part of them")


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts n2 before n10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def coordinates(first: object, second: object) -> tuple[float, float] | None:
    """A position only helps drawing, so a bad one is dropped rather than refused."""
    try:
        x, y = (_spelling.number(str(value), comma_is_decimal=True) for value in (first, second))
    except _spelling.Misspelt:
        return None
    return (x, y) if max(abs(x), abs(y)) < 1e9 else None


def metres(degrees: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    """Longitudes and latitudes as metres east and north of their south-west corner."""
    degrees = {n: at for n, at in degrees.items() if abs(at[0]) <= 180 and abs(at[1]) <= 90}
    west = min((longitude for longitude, _ in degrees.values()), default=0)
    south = min((latitude for _, latitude in degrees.values()), default=0)
    east_scale = _METRES_PER_DEGREE * math.cos(math.radians(south))
    return {
        name: (round((x - west) * east_scale, 1), round((y - south) * _METRES_PER_DEGREE, 1))
        for name, (x, y) in degrees.items()
    }


def bare(heading: str) -> str:
    """`Link Quality (%)` is `linkquality`."""
    return re.sub(r"[\W_]+", "", heading.casefold())


def unit_of(heading: str) -> str | None:
    word = re.sub(r"(percent|pct)$", "", bare(heading))
    unit = _UNIT_OF.get(word)
    if "%" in heading or word != bare(heading):
        return {"probability": "percent", "tq": "percent", "loss": "loss-percent"}.get(unit or "")
    return unit


def choose_column(headings: Collection[str], options: ReadOptions, noun: str) -> str | None:
    """The column or attribute that holds the links' quality, if there is one."""
    if options.column is not None:
        for heading in headings:
            if bare(heading) == bare(options.column):
                return heading
        remedy = suggest(options.column, headings, f"{noun}s")
        raise Problem(f"there is no {noun} {quote(options.column)}; {remedy}")
    rank = {word: position for position, word in enumerate(_UNIT_OF)}
    known = [heading for heading in headings if unit_of(heading)]
    if options.reliability is not None and options.metric is None:
        known = [heading for heading in known if unit_of(heading) != "weight"]
    if known:
        return min(known, key=lambda heading: rank.get(bare(heading), 0))
    if len(headings) == 1 and options.metric is not None:
        return next(iter(headings))
    if headings and options.reliability is None:
        raise Problem(
            f"no {noun} is known to hold a reliability (there are: {listing(headings)}); choose "
            "one with --column and --metric, or give all links the same with --reliability"
        )
    return None


def build_network(
    edges: Sequence[Edge], heading: str | None, options: ReadOptions, *, average: bool = False
) -> Topology:
    """Of parallel links the best is kept, unless they are repeated measurements to `average`."""
    network = Topology()
    loops = sum(edge.sender == edge.receiver for edge in edges)
    if loops:
        network.notes.append(f"Left out {counted(loops, 'link')} from a node to itself.")
    edges = [edge for edge in edges if edge.sender != edge.receiver]
    if not edges:
        raise Problem("the file has no links between two nodes; check that it is the right one")
    reliabilities = _reliabilities(edges, heading, options, network.notes)
    listed = {(edge.sender, edge.receiver) for edge in edges}
    found: dict[Ends, list[float]] = {}
    implied: dict[Ends, list[float]] = {}
    directed_by_default = _directed_by_default(edges, listed, options, network.notes)
    for edge, reliability in zip(edges, reliabilities, strict=True):
        found.setdefault((edge.sender, edge.receiver), []).append(reliability)
        directed = edge.directed if options.directed is None else options.directed
        if not (directed_by_default if directed is None else directed):
            implied.setdefault((edge.receiver, edge.sender), []).append(reliability)
    repeated = sum(len(values) > 1 for values in found.values())
    if repeated:
        kept = "mean" if average else "best"
        network.notes.append(f"Took the {kept} for {counted(repeated, 'link')} listed repeatedly.")
    for ends, values in (implied | found).items():
        network.links[ends] = statistics.fmean(values) if average else max(values)
    return network


def _directed_by_default(
    edges: Sequence[Edge], listed: set[Ends], options: ReadOptions, notes: list[str]
) -> bool:
    if options.directed is not None or all(edge.directed is not None for edge in edges):
        return True
    one_way = sum((receiver, sender) not in listed for sender, receiver in listed)
    if one_way == len(listed):
        notes.append("No link is listed both ways, so each serves both directions (--directed).")
        return False
    if one_way:
        notes.append(
            f"Some links are listed both ways, so the other {one_way:,} are one-way (--undirected)."
        )
    return True


def _reliabilities(
    edges: Sequence[Edge], heading: str | None, options: ReadOptions, notes: list[str]
) -> list[float]:
    if heading is None:
        reliability = 1.0 if options.reliability is None else options.reliability
        notes.append(f"Every link has reliability {reliability:g} (--reliability).")
        return [reliability] * len(edges)
    unit = options.metric or unit_of(heading) or "unknown"
    values = [_value(edge, unit) for edge in edges]
    marked = any("%" in edge.value for edge in edges)
    metric = _settle(unit, heading, [v for v in values if v is not None], marked, options)
    if metric != "probability" or unit in ("weight", "unknown"):
        notes.append(f"Read {quote(heading)} as {metric} (--metric).")
    least, most, convert = METRICS[metric]
    reliabilities = []
    for edge, value in zip(edges, values, strict=True):
        if value is None:
            if options.reliability is None:
                raise edge.where.problem(
                    f"the link {edge.sender} -> {edge.receiver} has no {quote(heading)}; fill it "
                    "in, or give such links a value with --reliability"
                )
            reliabilities.append(options.reliability)
            continue
        if "%" in edge.value and metric.endswith("percent"):
            value = round(value * 100, 10)
        if not least <= value <= most:
            bounds = f"{least:g} or more" if most == math.inf else f"{least:g} to {most:g}"
            raise edge.where.problem(
                f"{quote(edge.value)} is out of range for {metric}, which is {bounds}; "
                f"correct it, or {_SAY_METRIC}"
            )
        reliabilities.append(convert(value))
    if None in values:
        blank = counted(values.count(None), "link")
        notes.append(f"Gave reliability {options.reliability:g} to {blank} without a value.")
    return reliabilities


def _value(edge: Edge, unit: str) -> float | None:
    word = edge.value.strip().lower()
    if word in _BLANKS:
        return None
    if unit.startswith("etx") and word in ("inf", "infinite", "infinity"):
        return math.inf
    # Only ETX is ever in the thousands, where 1,024 could be read two ways.
    reader = partial(_spelling.number, comma_is_decimal=not unit.startswith("etx"))
    return edge.where.read(reader, edge.value)


def _settle(
    unit: str, heading: str, values: list[float], marked: bool, options: ReadOptions
) -> str:
    """Pick the scale where one name is used for several, and refuse where values cannot tell."""
    if options.metric is not None:
        return options.metric
    least, most = min(values, default=1), max(values, default=1)
    if unit == "etx":
        return "etx-1024" if 1024 <= least < math.inf else "etx"
    if unit == "percent" and 0 < most <= 1 and not marked:
        raise Problem(
            f"{quote(heading)} says percent, but no value is above 1, so they may be fractions; "
            "say which with --metric probability or --metric percent"
        )
    if unit in METRICS:
        return unit
    # A cost of 1 everywhere is a perfect link, whether it counts hops or transmissions.
    if most <= 1 and (unit != "unknown" or options.column is not None or least == 1):
        return "probability"
    if unit == "tq" and most > 100 and all(value.is_integer() for value in values):
        return "tq-255"
    raise Problem(
        f"{quote(heading)} runs from {least:g} to {most:g}, in a unit that the file does not "
        f"make clear; {_SAY_METRIC}, or give all links the same with --reliability"
    )
