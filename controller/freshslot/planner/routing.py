"""Choose the links that each flow uses, given the current reliabilities."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

from freshslot.planner.compiled.jit import Floats
from freshslot.planner.shortest import ShortestPaths
from freshslot.scenario.numbering import FlowShape, Network


@dataclass(frozen=True)
class Route:
    frames: list[list[int]] = field(default_factory=list)
    """These are the links of each transmission that the flow may make, from the source onward."""
    onward: list[int] = field(default_factory=list)
    """These are the links of least-ETX paths. Every link into a node comes before those out of
    it."""
    reached: frozenset[int] = frozenset()
    """These destinations have a route."""

    @property
    def links(self) -> list[int]:
        """Return the link of each arc."""
        return [link for frame in self.frames for link in frame]


class Router:
    def __init__(
        self, network: Network, reliability: Floats, *, every_link: bool, overhears: bool = False
    ) -> None:
        self._overhearing = overhears and network.packs and not network.scenario.is_unicast
        self._network = network
        self._reliability = reliability.data
        self._every_link = every_link
        self._forward = ShortestPaths(network, reliability, backward=False)
        self._backward = ShortestPaths(network, reliability, backward=True)
        self._listed_links: dict[int, set[int]] | None = None
        if network.scenario.interference.type in ("groups", "actions"):
            self._listed_links = {}
            for action in network.actions():
                for link, flow in action:
                    self._listed_links.setdefault(flow, set()).add(link)

    def route(self, flow: int, current: Route) -> Route:
        shape, allowed = self._network.flows[flow], None
        if self._listed_links is not None:
            allowed = self._listed_links.get(-1, set())
            if flow in self._listed_links:
                allowed = allowed | self._listed_links[flow]
        if shape.path is not None:
            onward = self._along_path(shape, shape.path, allowed)
        elif len(shape.destinations) == 1:
            onward = self._toward_destination(shape, allowed, current)
        else:
            onward = self._tree(shape, allowed, current)
        receivers = [self._network.receiver[link] for link in onward]
        reached = frozenset(shape.destinations).intersection(receivers)
        if self._every_link and shape.path is None and reached:
            frames = self._all_frames(shape, allowed)
        elif self._is_wide(shape):
            frames = self._wide_frames(shape, onward, allowed)
        else:
            frames = [[link] for link in onward]
        return Route(frames, onward, reached)

    def _is_wide(self, shape: FlowShape) -> bool:
        """Return whether one frame of the flow may count at several receivers."""
        return shape.wide or (self._overhearing and shape.fragments == 1 and shape.path is None)

    def _usable(self, links: Iterable[int], allowed: set[int] | None) -> list[int]:
        reliability = self._reliability
        return [
            link for link in links if reliability[link] > 0 and (allowed is None or link in allowed)
        ]

    def _along_path(
        self, shape: FlowShape, path: tuple[int, ...], allowed: set[int] | None
    ) -> list[int]:
        """Return the path's links as far as the last destination before the first break."""
        links: list[int] = []
        useful = 0
        for ends in pairwise(path):
            link = self._network.link_between.get(ends)
            if link is None or not self._usable([link], allowed):
                break
            links.append(link)
            if ends[1] in shape.destinations:
                useful = len(links)
        return links[:useful]

    def _toward_destination(
        self, shape: FlowShape, allowed: set[int] | None, current: Route
    ) -> list[int]:
        network, paths = self._network, self._backward
        paths.search(
            shape.destinations[0],
            shape.source,
            relays=shape.relays,
            allowed_links=allowed,
            current_links=current.onward,
        )
        next_link: dict[int, int] = {}

        def follow(node: int) -> None:
            while node not in next_link and paths.reached_by[node] >= 0:
                next_link[node] = paths.reached_by[node]
                node = network.receiver[next_link[node]]

        follow(shape.source)
        # A closer neighbour that overhears the path can carry the update on.
        if self._is_wide(shape):
            for sender in list(next_link):
                for link in self._usable(network.links_from[sender], allowed):
                    node = network.receiver[link]
                    if shape.may_send(node) and paths.distance[node] < paths.distance[sender]:
                        follow(node)
        return [next_link[node] for node in sorted(next_link, key=lambda n: -paths.distance[n])]

    def _tree(self, shape: FlowShape, allowed: set[int] | None, current: Route) -> list[int]:
        paths = self._forward
        paths.search(
            shape.source, relays=shape.relays, allowed_links=allowed, current_links=current.onward
        )
        link_into: dict[int, int] = {}
        for node in shape.destinations:
            while node not in link_into and paths.reached_by[node] >= 0:
                link_into[node] = paths.reached_by[node]
                node = self._network.sender[link_into[node]]
        return [link_into[node] for node in sorted(link_into, key=lambda n: paths.distance[n])]

    def _wide_frames(
        self, shape: FlowShape, onward: list[int], allowed: set[int] | None
    ) -> list[list[int]]:
        """Members of the route send to destinations, and to relays further along it."""
        network, receiver = self._network, self._network.receiver
        if len(shape.destinations) == 1:
            members = [*(network.sender[link] for link in onward), *shape.destinations]
        else:
            members = [shape.source, *(receiver[link] for link in onward)]
        rank: dict[int, float] = {node: place for place, node in enumerate(members)}
        rank |= {node: math.inf for node in shape.destinations if node in rank}
        frames = []
        for place, node in enumerate(members):
            if onward and shape.may_send(node) and shape.destinations != (node,):
                links = self._usable(network.links_from[node], allowed)
                frames.append([link for link in links if rank.get(receiver[link], -1) > place])
        return [frame for frame in frames if frame]

    def _all_frames(self, shape: FlowShape, allowed: set[int] | None) -> list[list[int]]:
        """Return every link that the source can get an update onto: the paper's free routing."""
        # Rerouting runs between slots, where building a networkx graph would take too long.
        frames, seen, waiting = [], {shape.source}, deque([shape.source])
        receiver, destinations = self._network.receiver, set(shape.destinations)
        while waiting:
            links = []
            for link in self._usable(self._network.links_from[waiting.popleft()], allowed):
                node = receiver[link]
                if node != shape.source and (shape.may_send(node) or node in destinations):
                    links.append(link)
                    if node not in seen and shape.may_send(node) and destinations != {node}:
                        seen.add(node)
                        waiting.append(node)
            frames += [links] if shape.wide else [[link] for link in links]
        return [frame for frame in frames if frame]
