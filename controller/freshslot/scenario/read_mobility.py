"""Read the `mobility` key of `air`."""

import math
from collections.abc import Mapping

from freshslot.scenario import limits, spelling, values
from freshslot.scenario.model import Node, RandomWaypoints, Tracks, Waypoint
from freshslot.scenario.problems import quote
from freshslot.scenario.tree import Item

_RANDOM = "{model: random-waypoint, area: [150, 150], speed: 5}"
_WAYPOINTS = "{waypoints: {rover: [[0, 10, 20], [30, 70, 20]]}}"
_KEYS = {
    "model": ("model", "area", "speed", "pause", "seed", "fixed"),
    "file": ("file",),
    "waypoints": ("waypoints",),
}
_SHORTEST_CROSSING_S = 0.1


def named_file(mobility: Item) -> Item | None:
    return _keys(mobility).get("file")


def read_mobility(item: Item, nodes: Mapping[str, Node]) -> RandomWaypoints | Tracks:
    """Read a `mobility` that names no file."""
    keys = _keys(item)
    return _random_waypoints(item, nodes) if "model" in keys else _tracks(keys["waypoints"], nodes)


def _keys(item: Item) -> dict[str, Item]:
    every_key = dict.fromkeys(key for keys in _KEYS.values() for key in keys)
    keys = values.fields(item, every_key, f"{_RANDOM} or {{file: moves.tcl}}")
    kinds = [kind for kind in _KEYS if kind in keys]
    if len(kinds) != 1:
        raise item.problem(
            f"give exactly one of `model`, `file` and `waypoints`; write it like {_RANDOM}"
        )
    for key in keys:
        if key not in _KEYS[kinds[0]]:
            raise keys[key].problem(f"`{key}` does not go with `{kinds[0]}`; remove it")
    return keys


def _random_waypoints(item: Item, nodes: Mapping[str, Node]) -> RandomWaypoints:
    keys = values.fields(item, _KEYS["model"], _RANDOM, ("model", "area", "speed"))
    values.choice(keys["model"], ("random-waypoint",))
    sides = values.entries(keys["area"], "[150, 150]")
    if len(sides) != 2:
        raise keys["area"].problem("an area has a width and a height in metres; write [150, 150]")
    width, height = (values.number(side, 1, limits.METRES) for side in sides)
    speed = _speed(keys["speed"])
    if speed[1] * _SHORTEST_CROSSING_S > max(width, height):
        raise keys["speed"].problem(
            f"at {speed[1]:g} m/s a node would cross the area in under {_SHORTEST_CROSSING_S:g} s; "
            "lower the speed, or widen the area"
        )
    return RandomWaypoints(
        area=(width, height),
        speed=speed,
        pause_s=_pause_s(keys["pause"]) if "pause" in keys else 0.0,
        seed=_seed(keys["seed"]) if "seed" in keys else None,
        fixed=_fixed(keys.get("fixed"), nodes),
    )


def _speed(item: Item) -> tuple[float, float]:
    ends = item.value if isinstance(item.value, list) else [item, item]
    if len(ends) != 2:
        raise item.problem("give one speed in metres a second, or the least and the most: [1, 5]")
    slowest, fastest = (values.number(end, 0, limits.METRES_A_SECOND) for end in ends)
    if slowest > fastest:
        raise item.problem(f"the least speed comes first; write [{fastest:g}, {slowest:g}]")
    if slowest * limits.SPEED_RATIO < fastest:
        raise item.problem(
            "nodes would spend nearly all their time on the slowest trips; "
            f"give a least speed of {fastest / limits.SPEED_RATIO:g} or more"
        )
    return slowest, fastest


def _pause_s(item: Item) -> float:
    return 0.0 if values.spelt(item, spelling.quantity)[0] == 0 else values.seconds(item)


def _seed(item: Item) -> int:
    seed = values.number(item, 0, 2**32)
    if seed != int(seed):
        raise item.problem(f"{seed:g} is not a whole number; give one such as 7")
    return int(seed)


def _fixed(item: Item | None, nodes: Mapping[str, Node]) -> tuple[str, ...]:
    listed = [] if item is None else item.value if isinstance(item.value, list) else [item]
    return tuple(dict.fromkeys(values.node(entry, nodes) for entry in listed))


def _tracks(item: Item, nodes: Mapping[str, Node]) -> Tracks:
    if not isinstance(item.value, dict) or not item.value:
        raise item.problem(f"this must give some nodes their waypoints; write {_WAYPOINTS}")
    tracks, count = {}, 0
    for key, listed in values.keyed(item):
        tracks[values.node(key, nodes)] = track = _track(listed)
        count += len(track)
        values.check_limit(listed, count, limits.WAYPOINTS, "waypoints")
    return tuple(tracks.items())


def _track(item: Item) -> tuple[Waypoint, ...]:
    """Read `[[0, 10, 20], [30, 70, 20]]`, or the text `0 10 20, 30 70 20`, which loads faster."""
    if isinstance(item.value, str):
        rows = [row.split() for row in item.value.split(",")]
    else:
        entries = values.entries(item, "[[0, 10, 20], [30, 70, 20]]")
        rows = [list(map(values.text, values.entries(row, "[30, 70, 20]"))) for row in entries]
    track: list[Waypoint] = []
    for row in rows or [[]]:
        try:
            time_s, x, y = map(float, row)
        except ValueError:
            time_s = x = y = math.nan
        is_within = abs(x) <= limits.METRES and abs(y) <= limits.METRES
        if not (is_within and 0 <= time_s <= limits.MOVEMENT_S):
            raise item.problem(
                f"waypoint {len(track) + 1} is {quote(' '.join(row))}; give the seconds from 0 to "
                f"{limits.MOVEMENT_S:g}, and then x and y within {limits.METRES:g} metres"
            )
        if track and time_s < track[-1][0]:
            raise item.problem(
                f"waypoint {len(track) + 1} is earlier than the one before; put them in order"
            )
        track.append((time_s, x, y))
    return tuple(track)
