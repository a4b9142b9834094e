"""`round-robin` and `mcds`: fixed cycles of slots, which take no notice of ages or losses."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from freshslot.planner._action_space import FlowHop, action_space
from freshslot.planner._rule import Setting
from freshslot.policies._flooding import shortest_flood
from freshslot.policies._timetable import TimetableRule, take_turns

_REPAIR_WIDTH = 8
_HOPS_PER_STEP = 32

_shortest_flood = lru_cache(maxsize=1024)(shortest_flood)


class RoundRobin(TimetableRule):
    """Every hop of every route has one turn a cycle: the first slot in which it fits."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        setting.core.weigh = take_turns.address
        self._hops: list[FlowHop] = []

    def refresh(self) -> None:
        routes = self.setting.routes
        hops = [(flow, link) for flow, route in enumerate(routes) for link in route.onward]
        if hops != self._hops:
            self._hops = hops
            self.replan(self._pack(hops))

    def _pack(self, hops: list[FlowHop]) -> Iterator[None]:
        space = action_space(self.setting.network, hops)
        slots: list[list[FlowHop]] = []
        blocked = np.zeros((len(hops), len(hops)), dtype=bool)
        open_families = np.ones((len(hops), len(space.families)), dtype=bool)
        for item, hop in enumerate(hops):
            families, tried = space.families[:, item], slice(len(slots) + 1)
            fits = ~blocked[tried, item] & (open_families[tried] & families).any(axis=1)
            slot = int(fits.argmax())
            if slot == len(slots):
                slots.append([])
            slots[slot].append(hop)
            blocked[slot] |= space.conflicts[item]
            open_families[slot] &= families
            if item % _HOPS_PER_STEP == _HOPS_PER_STEP - 1:
                yield
        self.install(slots)


class Mcds(TimetableRule):
    """Each source in turn floods through as few senders as can reach all its destinations."""

    every_link = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        setting.core.weigh = take_turns.address
        self._first_links: list[list[int]] = []
        self._links: list[list[int]] = []

    def refresh(self) -> None:
        links = [route.links for route in self.setting.routes]
        if links != self._links:
            self._links = links
            self._first_links = self._first_links or links
            self.replan(self._flood_all())

    def _flood_all(self) -> Iterator[None]:
        slots = []
        for flow in range(len(self._links)):
            slots += self._flood(flow)
            yield
        self.install(slots)

    def _flood(self, flow: int) -> list[list[FlowHop]]:
        network, links = self.setting.network, self._links[flow]
        shape, hearers = network.flows[flow], [0] * len(network.links_from)
        for link in links:
            hearers[network.sender[link]] |= 1 << network.receiver[link]
        wanted = sum(1 << node for node in shape.destinations)
        # The exact search can outlast a slot, so it runs only before the first.
        width = None if links == self._first_links[flow] else _REPAIR_WIDTH
        slots, reached = [], 1 << shape.source
        for sender in _shortest_flood(shape.source, wanted, tuple(hearers), width):
            new = hearers[sender] & ~reached
            reached |= new
            from_sender = network.links_from[sender]
            slots.append(
                [(flow, link) for link in from_sender if new >> network.receiver[link] & 1]
            )
        return slots
