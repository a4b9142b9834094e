"""Read a movement file in ns-2's format, as BonnMotion, SUMO and ns-2's `setdest` write it.

It is a Tcl script, which is matched line by line and never run.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from freshslot.scenario import limits
from freshslot.scenario.model import Waypoint
from freshslot.scenario.problems import Problem, quote, too_many

_COMMENT = re.compile(r"(?<![^\s;\"])#.*")
_TIMED = re.compile(r"\$\w+\s+at\s+(\S+)\s+(?:\"([^\"]*)\"|\{([^}]*)\})")
_FOR_NODE = re.compile(r"\\?\$\w+\(([^\s()]+)\)\s+(.*)")
_FOR_GOD = re.compile(r"\\?\$god_?\s+set-dist\s|set\s+god_?\s")
"""`setdest` also lists hop counts for ns-2's statistics, which say nothing of movement."""
_AXES = ("X_", "Y_", "Z_")
_FORMS = '`$node_(0) set X_ 10` or `$ns_ at 2.5 "$node_(0) setdest 30 40 5"`'
_TOLERANCE_M = 0.02
"""A waypoint is left out if the path without it strays no further than this along either axis."""


class _Order(NamedTuple):
    time_s: float
    x: float | None
    y: float | None
    speed: float
    """A jump has an infinite speed, and may leave one coordinate as it is."""


@dataclass
class ScriptedNode:
    line: int
    """The file first names the node here."""
    start: dict[str, float] = field(default_factory=dict)
    orders: list[_Order] = field(default_factory=list)

    def waypoints(self, position: tuple[float, float] | None) -> tuple[Waypoint, ...]:
        """Return the path, to the millisecond and the centimetre.

        The node starts at `position` if the file does not place it.
        """
        if "X_" in self.start and "Y_" in self.start:
            position = self.start["X_"], self.start["Y_"]
        if position is None or ("X_" in self.start) != ("Y_" in self.start):
            raise Problem(
                "this node has no place to start from; it needs a `set X_` and a `set Y_`",
                self.line,
            )
        x, y = position
        path = _follow(sorted(self.orders, key=lambda order: order.time_s), x, y)
        rounded = ((round(time_s, 3), round(x, 2), round(y, 2)) for time_s, x, y in path)
        return tuple(_straightened(rounded))


def read_movement(text: str) -> dict[str, ScriptedNode]:
    """Return each node by what stands in the brackets of `$node_(...)`."""
    script = _Script()
    for number, line in enumerate(text.split("\n"), 1):
        for command in map(str.strip, _COMMENT.sub("", line).split(";")):
            try:
                script.read(command, number)
            except Problem as problem:
                problem.line = number
                raise
    if not script.nodes:
        raise Problem(f"the file places no node; it needs lines like {_FORMS}")
    return script.nodes


class _Script:
    def __init__(self) -> None:
        self.nodes: dict[str, ScriptedNode] = {}
        self._height: float | None = None

    def read(self, command: str, line: int) -> None:
        timed = _TIMED.fullmatch(command)
        action = (timed[2] or timed[3] or "").strip() if timed else command
        if not command or _FOR_GOD.match(action):
            return
        found = _FOR_NODE.fullmatch(action)
        if found is None:
            raise Problem(_why_unknown(command))
        time_s = _number(timed[1], "time", 0, limits.MOVEMENT_S) if timed else None
        match found[2].split():
            case ["set", axis, value] if axis in _AXES:
                self._set(self._node(found[1], line), time_s, axis, _coordinate(value))
            case ["setdest", *words]:
                self._set_destination(self._node(found[1], line), time_s or 0.0, words)
            case ["start" | "stop"]:
                raise Problem(
                    "this is SUMO's activity file; give the one from `--ns2mobility-output`"
                )
            case _:
                raise Problem(_why_unknown(command))

    def _node(self, name: str, line: int) -> ScriptedNode:
        if name not in self.nodes:
            if len(self.nodes) == limits.PAIRED_NODES:
                raise too_many("nodes", limits.PAIRED_NODES, "write a file with fewer")
            self.nodes[name] = ScriptedNode(line)
        return self.nodes[name]

    def _set(self, node: ScriptedNode, time_s: float | None, axis: str, value: float) -> None:
        if axis == "Z_":
            self._check_height(value)
            node.start[axis] = value
        elif time_s is not None:
            x, y = (value, None) if axis == "X_" else (None, value)
            node.orders.append(_Order(time_s, x, y, math.inf))
        elif node.start.setdefault(axis, value) != value:
            raise Problem(
                f"this node's first {axis} is given twice; to move it later, use `$ns_ at TIME`"
            )

    def _set_destination(self, node: ScriptedNode, time_s: float, words: list[str]) -> None:
        if len(words) not in (3, 4):
            raise Problem(f"`setdest` takes x, y and a speed, and has {len(words)} values here")
        # BonnMotion adds a height in three dimensions, but a status under its DisasterArea model.
        if len(words) == 4:
            if "Z_" not in node.start:
                raise Problem(
                    "`setdest` has a fourth value, which may be a height or BonnMotion's status; "
                    "convert with `bm NSFile -d -f NAME`, or give the node a `set Z_`"
                )
            self._check_height(_coordinate(words[2]))
        speed = _number(words[-1], "speed", 0, math.inf)
        node.orders.append(_Order(time_s, _coordinate(words[0]), _coordinate(words[1]), speed))

    def _check_height(self, height: float) -> None:
        if self._height not in (None, height):
            raise Problem(
                f"a height of {height:g} m follows one of {self._height:g} m, and nodes move in a "
                "plane; write the movement in two dimensions"
            )
        self._height = height


def _why_unknown(command: str) -> str:
    if command.startswith("<"):
        return "this is XML; convert SUMO's output with `traceExporter.py --ns2mobility-output`"
    if re.fullmatch(r"[\d\s.eE+-]+", command) and len(command.split()) >= 3:
        return "this looks like BonnMotion's own format; convert it with `bm NSFile -f NAME`"
    if re.match(r"set\s+(val|opt)\(", command):
        return "these are ns-2's settings; give the file that has the `setdest` lines"
    if command.count('"') % 2:
        return "a quotation mark is not closed; see whether the file was cut short"
    return f"{quote(command)} is no movement; write {_FORMS}, or remove the line"


def _coordinate(word: str) -> float:
    return _number(word, "coordinate", -limits.METRES, limits.METRES)


def _number(word: str, what: str, least: float, most: float) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise Problem(f"the {what} {quote(word)} is not a number; write one like 12.5")
    if not least <= value <= most:
        span = f"{least:g} or more" if most == math.inf else f"{least:g} to {most:g}"
        raise Problem(f"the {what} {value:g} is out of range; give {span}")
    return value


def _follow(orders: list[_Order], x: float, y: float) -> Iterator[Waypoint]:
    """A node heads for its destination until it arrives, or until its next order."""
    yield 0.0, x, y
    ends_s = [*(order.time_s for order in orders), limits.MOVEMENT_S][1:]
    for order, end_s in zip(orders, ends_s, strict=True):
        goal = x if order.x is None else order.x, y if order.y is None else order.y
        if not order.speed or goal == (x, y):
            continue
        yield order.time_s, x, y
        needed_s, allowed_s = math.dist((x, y), goal) / order.speed, end_s - order.time_s
        share = 1.0 if needed_s <= allowed_s else allowed_s / needed_s
        x, y = x + share * (goal[0] - x), y + share * (goal[1] - y)
        yield min(order.time_s + needed_s, end_s), x, y


def _straightened(path: Iterable[Waypoint]) -> Iterator[Waypoint]:
    """SUMO gives every vehicle an order in every step, and most only continue a straight line."""
    points = iter(path)
    kept = last = next(points)
    yield kept
    # From the kept waypoint, velocities in these spans pass close by all that were left out.
    unbounded = spans = [(-math.inf, math.inf)] * 2
    for point in points:
        if point == last:
            continue
        if last is not kept and not _fits(kept, point, spans):
            yield last
            kept, spans = last, unbounded
        if elapsed_s := point[0] - kept[0]:
            spans = [
                (
                    max(least, (point[axis] - kept[axis] - _TOLERANCE_M) / elapsed_s),
                    min(most, (point[axis] - kept[axis] + _TOLERANCE_M) / elapsed_s),
                )
                for axis, (least, most) in enumerate(spans, 1)
            ]
        else:
            yield (kept := point)
        last = point
    if last is not kept:
        yield last


def _fits(kept: Waypoint, point: Waypoint, spans: list[tuple[float, float]]) -> bool:
    return all(
        least <= (point[axis] - kept[axis]) / (point[0] - kept[0]) <= most
        for axis, (least, most) in enumerate(spans, 1)
    )
