"""`mcds`: each source in turn floods through as few senders as can reach all its destinations.

For a broadcast, those are a smallest connected dominating set that holds the source. Sets of nodes
are bit masks.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from freshslot.node_sets import members
from freshslot.planner.action_space import FlowHop
from freshslot.planner.rule import Setting
from freshslot.policies.baselines.actions import ActionRule, take_turns

_REPAIR_WIDTH = 8
"""Once links have changed, the search keeps only this many partial floods, to be quick."""


class Mcds(ActionRule):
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
        for sender in shortest_flood(shape.source, wanted, tuple(hearers), width):
            new = hearers[sender] & ~reached
            reached |= new
            from_sender = network.links_from[sender]
            slots.append(
                [(flow, link) for link in from_sender if new >> network.receiver[link] & 1]
            )
        return slots


@lru_cache(maxsize=1024)
def shortest_flood(
    source: int, wanted: int, hearers: tuple[int, ...], width: int | None = None
) -> tuple[int, ...]:
    """Return the senders of the shortest flood whose destinations wait least in total.

    `hearers[node]` is the set that a frame of that node reaches. Destinations that no flood can
    reach are left out. With `width`, the search keeps only that many partial floods of each
    length, so it is quick but may miss the shortest.
    """
    wanted &= _reachable(source, hearers)
    level: dict[int, tuple[int, tuple[int, ...]]] = {1 << source: (0, ())}
    while not (done := [flood for reached, flood in level.items() if not wanted & ~reached]):
        following: dict[int, tuple[int, tuple[int, ...]]] = {}
        for reached, (waited, senders) in level.items():
            waited += (wanted & ~reached).bit_count()
            for sender in members(reached):
                grown = reached | hearers[sender]
                if grown != reached and (grown not in following or waited < following[grown][0]):
                    following[grown] = waited, (*senders, sender)
        if width is not None and len(following) > width:
            widest = sorted(following, key=lambda reached: -reached.bit_count())[:width]
            following = {reached: following[reached] for reached in widest}
        level = following
    return min(done)[1]


def _reachable(source: int, hearers: Sequence[int]) -> int:
    # A flood is mended between slots, where building a networkx graph would take too long.
    reached, new = 0, 1 << source
    while new:
        reached |= new
        heard = 0
        for node in members(new):
            heard |= hearers[node]
        new = heard & ~reached
    return reached
