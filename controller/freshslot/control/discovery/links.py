"""Give the planner the links that have been discovered, and the interference that follows."""

import math
from collections.abc import Container, Iterable, Mapping
from typing import Any

from freshslot.accounting import feed
from freshslot.control.configuration import Configuration
from freshslot.control.discovery.link_map import LinkMap
from freshslot.control.discovery.sent_frames import AiredFrame
from freshslot.control.interruption import Interruption
from freshslot.control.links import LinkEstimates
from freshslot.node_sets import members
from freshslot.planner.planner import Planner
from freshslot.policies.registry import has_slots
from freshslot_agent.internal import wire

_WORTH_TELLING = 0.04
_FRAMES_KEPT_US = 2_000_000
"""A frame may wait this long in a queue, and still count for its link when it comes."""
_AWAY_US = 3_000_000
"""A node that has been down for this long loses its links."""
_LISTS_PER_REVIEW = 5
_LISTS_PER_EXPIRY = 20
"""A sender must be found out of range again within the time of so many lists."""


class DiscoveredLinks(LinkEstimates):
    """The scenario lists every pair of nodes, and a link is one with a reliability above 0."""

    def __init__(self, config: Configuration, planner: Planner) -> None:
        super().__init__(config, planner)
        self.unicasting: set[int] = set()
        """These nodes' radios send a frame for one receiver as a unicast, even in a slot."""
        self.cut_off: set[int] = set()
        """These nodes are up, and at an end of a pair that has no route."""
        self._list_slots = math.ceil(config.frame_list_us / config.slot_us)
        self._slot = self._review_slot = self._expiry_slot = 0
        self._down_slots = dict.fromkeys(range(len(config.names)), 0)
        """These nodes have been down since these slots."""
        self._use(LinkMap())

    def set_up(self, node: int, up: bool) -> None:
        if not up:
            self._down_slots.setdefault(node, self._slot)
            self.map.broadcasts_needed.pop(node, None)
        elif self._down_slots.pop(node, None) is not None:
            self.map.note_newcomer(node)

    def note_sent(self, slot: int, sender: int, sequence: int, receivers: tuple[int, ...]) -> None:
        may_unicast = sender in self.unicasting or not self.map.has_slots
        frame = AiredFrame(sequence, receivers, may_unicast and len(receivers) == 1)
        self.map.note_sent(slot, sender, frame)

    def note_heard(self, receiver: int, heard: wire.FrameList) -> None:
        self.map.note_heard(receiver, heard)

    def follow(self, end_slot: int) -> None:
        """Learn from all that was sent and heard before this slot, and tell the planner."""
        self._slot, audibility = end_slot, self.map.audibility
        self.map.judge(end_slot)
        is_review_due = end_slot >= self._review_slot
        if is_review_due:
            self._review_slot = end_slot + _LISTS_PER_REVIEW * self._list_slots
            self._review(end_slot)
        # Working the conflicts out is slow, so only the news that keeps senders apart is urgent.
        if audibility.has_grown or (audibility.has_shrunk and is_review_due):
            self._tell_audibility()
        self._tell_reliabilities()

    def learn(
        self,
        grants: Iterable[feed.GrantOutcome],
        disturbed: Container[int] = (),
        enough: float = math.inf,
    ) -> None:
        """Ignore outcomes, since the nodes' lists of heard frames have the same news."""

    def start_again(self, link: int, arrived: int, frames: int, slot: int) -> None:
        """Do nothing, since an estimate soon forgets the frames that collided."""

    def forget_losses(self, links: Iterable[int], since_slot: int) -> None:
        """Do nothing, since a late frame makes up for its own loss when it is listed."""

    def export_state(self, across: Interruption) -> dict[str, Any]:
        """A checkpoint has no link, since the nodes may have moved by the time that it is read."""
        if across is Interruption.RESTART:
            return {"links": []}
        return {"links": [], "link_map": self.map, "down_slots": self._down_slots}

    def import_state(self, state: Mapping[str, Any], slot: int) -> None:
        if "link_map" not in state:
            return
        old, index = state["config"], self._config.node_index
        if self._config.names[: len(old.names)] == old.names:
            self._use(state["link_map"])
            newcomers = range(len(old.names), len(index))
            self._down_slots = state["down_slots"] | dict.fromkeys(newcomers, slot)
        else:
            numbers = {node: index[name] for node, name in enumerate(old.names) if name in index}
            self.map.inherit(state["link_map"], numbers)
            self._down_slots = dict.fromkeys(range(len(index)), slot)
        self._slot, self._expiry_slot = slot, slot + _LISTS_PER_EXPIRY * self._list_slots
        self.map.changed = set(self.map.estimates)
        self._tell_audibility()
        self._tell_reliabilities()

    def _use(self, link_map: LinkMap) -> None:
        kind = self._config.scenario.interference.type
        self.map, link_map.list_slots = link_map, self._list_slots
        link_map.has_slots = has_slots(self._planner.name)
        link_map.are_slots_shared = link_map.has_slots and kind != "single"
        link_map.do_neighbours_disturb = kind != "primary"
        link_map.audibility.add_nodes(len(self._config.names))

    def _review(self, slot: int) -> None:
        slot_us = self._config.slot_us
        self.map.sent.forget_before(slot - 2 * self._list_slots - _FRAMES_KEPT_US // slot_us)
        linked = {node for ends in self.map.estimates for node in ends}
        for node in linked & self._down_slots.keys():
            if (slot - self._down_slots[node]) * slot_us > _AWAY_US:
                self.map.forget(node)
        if self.map.are_slots_shared and slot >= self._expiry_slot:
            self._expiry_slot = slot + _LISTS_PER_EXPIRY * self._list_slots
            self.map.audibility.expire_unconfirmed()
        self.cut_off = self._planner.cut_off_nodes()

    def _tell_audibility(self) -> None:
        audibility = self.map.audibility
        audibility.has_grown = audibility.has_shrunk = False
        if self.map.are_slots_shared or not self.map.has_slots:
            self._config.audible = [set(members(senders)) for senders in audibility.senders]
            self._planner.set_audible(self._config.audible)

    def _tell_reliabilities(self) -> None:
        while self.map.changed:
            ends = self.map.changed.pop()
            link, estimate = self._config.link_between[ends], self.map.estimates.get(ends)
            self.reliabilities[link] = reliability = estimate.reliability() if estimate else 0.0
            if abs(reliability - self._told[link]) > _WORTH_TELLING * self._told[link]:
                self.overrule(link, reliability)
