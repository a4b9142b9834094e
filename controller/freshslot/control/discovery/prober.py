"""Probes where links are discovered. Any broadcast tests all of its sender's links at once, so only
a node that has been quiet needs one.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from freshslot.accounting import feed
from freshslot.control.configuration import Configuration
from freshslot.control.discovery.links import DiscoveredLinks
from freshslot.planner.transmission import Transmission
from freshslot_agent.internal import frames, wire

_LOOKING_GAP_SLOTS = 2
# A probe of each kind is followed by none of that kind for so many slots.
_NEEDED_GAP_SLOTS, _CUT_OFF_GAP_SLOTS, _QUIET_GAP_SLOTS = 2, 8, 40
# A node is due for a probe of each kind once it has been quiet for so long.
_NEEDED_AFTER_US, _CUT_OFF_AFTER_US, _QUIET_AFTER_US = 100_000, 200_000, 500_000
_USELESS_AFTER_US = 5_000_000
"""No flow could take the links of such a node, so they are probed only to be shown."""
_LEAST_WAITING_SLOTS = 8
"""The report of a frame takes some slots to come, and no second probe is sent meanwhile."""

_CONTENDING_GAP_US = 200_000
_CONTENDING_AIR_SHARE = 0.03
_DUTY_FRAMES_PER_PROBE = 20


class DiscoveryProber:
    """A probe is a broadcast that is alone in its slot, and is meant for nobody in particular."""

    def __init__(self, config: Configuration, links: DiscoveredLinks) -> None:
        self.next_slot = 0
        """No probe is due before this slot."""
        self._config, self._links = config, links
        self._useful = {config.sender[link] for link in config.useful_links}
        self._probed_slots: dict[int, int] = {}
        self._next_cut_off_slot = self._next_quiet_slot = 0

    def choose(self, slot: int, up: Sequence[bool]) -> Transmission | None:
        links, self.next_slot = self._links, slot + _LOOKING_GAP_SLOTS
        needed = [node for node in links.map.broadcasts_needed if up[node]]
        if (sender := self._quietest(needed, slot, _NEEDED_AFTER_US)) is not None:
            self.next_slot = slot + _NEEDED_GAP_SLOTS
            return self._probe(sender, slot)
        if slot >= self._next_cut_off_slot:
            cut_off = [node for node in sorted(links.cut_off) if up[node]]
            if (sender := self._quietest(cut_off, slot, _CUT_OFF_AFTER_US)) is not None:
                self._next_cut_off_slot = slot + _CUT_OFF_GAP_SLOTS
                return self._probe(sender, slot)
        if slot < self._next_quiet_slot:
            return None
        self._next_quiet_slot = slot + _QUIET_GAP_SLOTS
        while links.suspected:  # Only an outcome at its receiver can clear a link of collisions.
            sender, receiver = self._config.ends[links.take_suspect()]
            if up[sender] and up[receiver]:
                return Transmission(feed.PROBE, sender, (receiver,))
        everyone = [node for node, is_up in enumerate(up) if is_up]
        sender = self._quietest(everyone, slot, _USELESS_AFTER_US)
        if sender is None:
            useful = [node for node in everyone if node in self._useful]
            sender = self._quietest(useful, slot, _QUIET_AFTER_US)
        return None if sender is None else self._probe(sender, slot)

    def _quietest(self, nodes: Sequence[int], slot: int, after_us: int) -> int | None:
        """Return the node that has been quiet for longest, if that is at least so long."""
        if not nodes:
            return None
        node = min(nodes, key=self._last_slot)
        slots = max(after_us / self._config.slot_us, _LEAST_WAITING_SLOTS)
        return node if slot - self._last_slot(node) >= slots else None

    def _last_slot(self, node: int) -> float:
        broadcast_slot = self._links.map.broadcast_slots.get(node, -math.inf)
        return max(broadcast_slot, self._probed_slots.get(node, -math.inf))

    def _probe(self, sender: int, slot: int) -> Transmission:
        self._probed_slots[sender] = slot
        return Transmission(feed.PROBE, sender, ())


def broadcast_gaps_us(
    links: DiscoveredLinks, radios: Sequence[wire.Contention], duty_gaps_us: Mapping[int, float]
) -> list[int]:
    """Without slots, each node probes by itself. With many neighbours it does so less often."""
    neighbours = Counter(receiver for _, receiver in links.map.estimates)
    gaps_us = []
    for node, radio in enumerate(radios):
        round_us = (neighbours[node] + 1) * radio.broadcast.of(frames.OVERHEAD_BYTES)
        duty_us = _DUTY_FRAMES_PER_PROBE * duty_gaps_us.get(node, 0)
        gap_us = max(_CONTENDING_GAP_US, round_us / _CONTENDING_AIR_SHARE, duty_us)
        gaps_us.append(round(min(gap_us, wire.LONGEST_SPAN_US)))
    return gaps_us
