"""Work out where the nodes are, and how well they hear each other there.

This is the truth that simulated airs and `simulate` follow. A controller is never told of it.
"""

import bisect
import itertools
import math
import random
from collections.abc import Iterable, Iterator

from freshslot.scenario.members import without_joining
from freshslot.scenario.model import Link, Node, RandomWaypoints, Scenario, Waypoint
from freshslot.scenario.problems import listing
from freshslot_agent import InputError

Point = tuple[float, float]

NEAR_RELIABILITY = 0.95
FADING_SHARE = 1 / 3
"""Over this last share of the range, reliability falls in a line to 0."""


def reliability_at(distance_m: float, range_m: float) -> float:
    return NEAR_RELIABILITY * min(1.0, max(0.0, (range_m - distance_m) / (FADING_SHARE * range_m)))


class Track:
    """A node goes in straight lines between its waypoints, and rests before and after them."""

    def __init__(self, waypoints: Iterable[Waypoint]) -> None:
        """The waypoints may be endless. They are taken only as far as they are needed."""
        self._coming = iter(waypoints)
        self._known = [next(self._coming)]
        self._times_s = [self._known[0][0]]

    def position(self, time_s: float) -> Point:
        passed = self._passed(time_s)
        if passed in (0, len(self._known)):
            return self._known[max(passed - 1, 0)][1:]
        (left_s, x, y), (due_s, next_x, next_y) = self._known[passed - 1 : passed + 1]
        share = (time_s - left_s) / (due_s - left_s)
        return x + share * (next_x - x), y + share * (next_y - y)

    def time_after(self, time_s: float, distance_m: float) -> float:
        """Return when the node will have gone this much further, which may be never."""
        here, coming = self.position(time_s), self._passed(time_s)
        while coming < len(self._known):
            due_s, x, y = self._known[coming]
            leg_m = math.dist(here, (x, y))
            if leg_m >= distance_m:
                return time_s + (due_s - time_s) * distance_m / leg_m
            time_s, here, distance_m, coming = due_s, (x, y), distance_m - leg_m, coming + 1
            self._passed(time_s)
        return math.inf

    def _passed(self, time_s: float) -> int:
        """Return how many waypoints lie behind. The next one is then known, if there is one."""
        while self._times_s[-1] <= time_s and (waypoint := next(self._coming, None)):
            self._known.append(waypoint)
            self._times_s.append(waypoint[0])
        return bisect.bisect_right(self._times_s, time_s)


class Movement:
    """One seed gives the same movement in `simulate`, `emulate`, `demo` and `fleet`."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        check_has_truth(scenario)
        assert scenario.air is not None and scenario.air.range_m is not None
        self.range_m = scenario.air.range_m
        mobility = scenario.air.mobility
        given = dict(mobility) if isinstance(mobility, tuple) else {}
        self.tracks: dict[str, Track] = {}
        for node in scenario.nodes:
            if isinstance(mobility, RandomWaypoints) and node.name not in mobility.fixed:
                self.tracks[node.name] = Track(_wander(mobility, node, seed))
            elif node.name in given:
                self.tracks[node.name] = Track(given[node.name])
            else:
                assert node.position is not None
                self.tracks[node.name] = Track([(0.0, *node.position)])
        corners = [node.position for node in scenario.nodes if node.position]
        corners += [(x, y) for track in given.values() for _, x, y in track]
        if isinstance(mobility, RandomWaypoints):
            corners += [(0.0, 0.0), mobility.area]
        xs, ys = zip(*corners, strict=True)
        self.bounds = min(xs), min(ys), max(xs), max(ys)
        """No node ever leaves this rectangle."""

    def positions(self, time_s: float) -> list[Point]:
        return [track.position(time_s) for track in self.tracks.values()]

    def reliability(self, sender: str, receiver: str, time_s: float) -> float:
        ends = self.tracks[sender].position(time_s), self.tracks[receiver].position(time_s)
        return reliability_at(math.dist(*ends), self.range_m)


def follows_seed(scenario: Scenario) -> bool:
    """Say whether each seed gives the nodes other places."""
    mobility = scenario.air.mobility if scenario.air else None
    return isinstance(mobility, RandomWaypoints) and mobility.seed is None


def with_movement_seed(scenario: Scenario, seed: int) -> Scenario:
    """Return the scenario with this seed's random movement, whatever the seed of a run."""
    assert scenario.air is not None and isinstance(scenario.air.mobility, RandomWaypoints)
    mobility = scenario.air.mobility.model_copy(update={"seed": seed})
    air = scenario.air.model_copy(update={"mobility": mobility})
    return scenario.model_copy(update={"air": air})


def unplaced_nodes(scenario: Scenario) -> list[str]:
    """Return the nodes that neither have a position nor get one from `mobility`."""
    mobility = scenario.air.mobility if scenario.air else None
    names = [node.name for node in scenario.nodes if node.position is None]
    if isinstance(mobility, RandomWaypoints):
        return [name for name in names if name in mobility.fixed]
    moved = {name for name, _ in mobility or ()}
    return [name for name in names if name not in moved]


def check_has_truth(scenario: Scenario) -> None:
    """Refuse a scenario that does not say which simulated nodes really hear each other."""
    if scenario.discovers_links and not scenario.has_range:
        raise InputError(
            "under `links: discover`, simulated nodes need something to discover; add "
            "`air: {range: 60}`, and give each node a `position` or add `mobility` to `air`"
        )
    if scenario.has_range and (unplaced := unplaced_nodes(scenario)):
        raise InputError(
            f"`air` has a `range`, but no position is known for {listing(unplaced)}; "
            "give each a `position: [x, y]` under `nodes`, or move it by `mobility`"
        )


def true_links(scenario: Scenario, seed: int) -> tuple[Link, ...]:
    """Return every link that can carry a frame, listed or not, at its reliability in slot 0."""
    check_has_truth(scenario)
    if not scenario.has_range:
        return scenario.links
    movement = Movement(scenario, seed)
    places = dict(zip(movement.tracks, movement.positions(0), strict=True))
    listed = {(link.sender, link.receiver): link for link in scenario.links}
    links = []
    for sender, receiver in itertools.permutations(places, 2):
        chance = reliability_at(math.dist(places[sender], places[receiver]), movement.range_m)
        if chance or scenario.moves:
            link = listed.get((sender, receiver)) or Link(sender=sender, receiver=receiver)
            links.append(link.model_copy(update={"reliability": chance}))
    return tuple(links)


def with_true_links(scenario: Scenario, seed: int) -> Scenario:
    """Return the scenario as a simulation knows it in slot 0, with nothing left to discover.

    Listed links stay the only ones that are used, as in a live run.
    """
    links = true_links(scenario, seed)
    if not scenario.has_range:
        return scenario
    if not scenario.discovers_links:
        chances = {(link.sender, link.receiver): link.reliability for link in links}
        links = tuple(
            link.model_copy(update={"reliability": chances.get((link.sender, link.receiver), 0.0)})
            for link in scenario.links
        )
    if not links:
        raise InputError(
            "there is nothing to simulate, since no two nodes are within `range` of each other; "
            "list more `nodes`, or raise the range"
        )
    # Beside listed links, a lease would make `auto` choose a timetable, which discovery never has.
    lease_s = None if scenario.discovers_links else scenario.lease_s
    known = {"links": links, "discovers_links": False, "lease_s": lease_s}
    return without_joining(scenario).model_copy(update=known)


def _wander(model: RandomWaypoints, node: Node, seed: int) -> Iterator[Waypoint]:
    """Yield random waypoints. Each node draws its own, so other nodes and speeds keep its path."""
    rng = random.Random(f"{seed if model.seed is None else model.seed} {node.name}")
    slowest, fastest = model.speed if model.speed[1] else (1.0, 1.0)

    def somewhere() -> Point:
        return rng.uniform(0, model.area[0]), rng.uniform(0, model.area[1])

    # Nodes that start spread evenly drift to the middle for a while. So a node starts at a random
    # moment of a trip, which is picked in proportion to its duration, as in the steady state.
    longest_s = math.hypot(*model.area) / slowest + model.pause_s
    while True:
        here, goal = node.position or somewhere(), somewhere()
        travel_s = math.dist(here, goal) / rng.uniform(slowest, fastest)
        spent_s = 0.0 if node.position else rng.uniform(0, longest_s)
        if spent_s <= travel_s + model.pause_s:
            break
    time_s = -spent_s
    if not model.speed[1]:
        yield 0.0, *Track([(time_s, *here), (time_s + travel_s, *goal)]).position(0)
        return
    while True:
        yield time_s, *here
        time_s += travel_s
        if model.pause_s:
            yield time_s, *goal
            time_s += model.pause_s
        here, goal = goal, somewhere()
        travel_s = math.dist(here, goal) / rng.uniform(slowest, fastest)
