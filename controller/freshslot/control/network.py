"""What the controller knows of the network under one scenario, and how reports change that."""

import logging
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.collisions import Collisions
from freshslot.control.configuration import Configuration
from freshslot.control.discovery.links import DiscoveredLinks
from freshslot.control.duty import Duties
from freshslot.control.holdings import Holdings
from freshslot.control.interruption import Interruption
from freshslot.control.lateness import Lateness
from freshslot.control.links import LinkEstimates
from freshslot.control.outcomes import OpenTransmission, Outcomes
from freshslot.planner.planner import Planner
from freshslot.policies.registry import needs_air
from freshslot_agent.internal import frames, wire

log = logging.getLogger("freshslot.daemon")


class OverdueCounts(NamedTuple):
    """This counts the schedules that came after their slot, and the reports that came after the
    decision that needed them."""

    grants: int
    reports: int


class NetworkState:
    """This joins the parts of the network's state, and gives each the reports that concern it.

    Times are on the nodes' clock. Slots are numbered as in the feed, except in reports.
    """

    def __init__(self, config: Configuration, planner: Planner, estimates_links: bool) -> None:
        self.config, self.planner = config, planner
        self.outcomes = Outcomes()
        self.holdings = Holdings(config, planner)
        discovers = config.scenario.discovers_links
        self.discovery = DiscoveredLinks(config, planner) if discovers else None
        self.estimates = self.discovery or LinkEstimates(config, planner)
        self.collisions = Collisions(config, planner, self.estimates)
        self.lateness = Lateness(config, self.estimates)
        self.duties = Duties(config, planner)
        self.transfers = planner.allow_fragments()
        self.up = [False] * len(config.names)
        self.known_through = -1
        """A decision has counted on the outcomes up to this slot."""
        self.first_slot = 0
        """The nodes give the feed's slot 0 this number. It is above 0 in a resumed run."""
        # A policy that sees the channel sends only when it is on, which would bias estimates.
        self.is_estimating = estimates_links and not planner.needs_channel_state
        self._expects_collisions = needs_air(planner.name)
        self._epoch_us = wire.NO_TIME
        self._published_bytes: dict[int, int] = {}

    def start(self, epoch_us: int, first_slot: int = 0) -> None:
        """Fix slot 0, and only now tell the planner of absent nodes, to spare it rerouting."""
        self._epoch_us, self.first_slot = epoch_us, first_slot
        self.holdings.start(epoch_us)
        for node, up in enumerate(self.up):
            self.planner.set_node_up(node, up)

    def start_us(self, slot: int) -> int:
        return self._epoch_us + slot * self.config.slot_us

    def export_state(self, across: Interruption) -> dict[str, Any]:
        """Return what is still true after the interruption. Its parts are shared, not copied."""
        state = {
            "policy": self.planner.rule.export_state(),
            **self.estimates.export_state(across),
            **self.collisions.export_state(across),
            **self.holdings.export_state(across),
            **self.lateness.export_state(across),
        }
        if across < Interruption.RESTART:
            state["config"] = self.config
            state["outcomes"] = self.outcomes
            state["known_through"] = self.known_through
            state["epoch_us"] = self._epoch_us
        if across < Interruption.NEW_RUN:
            state["first_slot"] = self.first_slot
            state["fragments"] = self._fragment_counts()
        return state

    def import_state(self, state: Mapping[str, Any]) -> None:
        """Give a new object the state that `export_state` returned or a checkpoint stored."""
        self.outcomes = state.get("outcomes", self.outcomes)
        self.known_through = state.get("known_through", self.known_through)
        self._epoch_us = state.get("epoch_us", self._epoch_us)
        self.first_slot = state.get("first_slot", self.first_slot)
        is_numbered_alike = "config" in state and self.config.is_numbered_like(state["config"])
        self.holdings.import_state(state)
        self.lateness.import_state(state)
        self.planner.rule.import_state(state["policy"])
        self.collisions.import_state(state, is_numbered_alike)
        if self.is_estimating:
            self.estimates.import_state(state, self.outcomes.closed_through)
        self._expect_fragments(state.get("fragments", {}))

    def _fragment_counts(self) -> dict[tuple[str, str], int]:
        """Return how many fragments each sender makes of an update, by flow and sender."""
        flows, names = self.config.scenario.flows, self.config.names
        expected = self.transfers.state.expected
        counts = {}
        for buffer in expected.nonzero()[0].tolist():
            flow, sender = divmod(buffer, len(names))
            counts[flows[flow].name, names[sender]] = int(expected[buffer])
        return counts

    def _expect_fragments(self, counts: Mapping[tuple[str, str], int]) -> None:
        flows = {flow.name: number for number, flow in enumerate(self.config.scenario.flows)}
        nodes, slot = self.config.node_index, self.known_through
        for (flow, sender), count in counts.items():
            self.transfers.note_count(flows[flow], nodes[sender], slot, count, is_first=False)

    def set_up(self, node: int, up: bool) -> None:
        self.up[node] = up
        self.duties.set_up(node, up)
        if self.discovery:
            self.discovery.set_up(node, up)
        if self._epoch_us != wire.NO_TIME:
            self.planner.set_node_up(node, up)

    def forget(self, node: int) -> None:
        """Note that the node has restarted, so it holds nothing and its flows have stated sizes."""
        self.holdings.forget(node)
        for flow in [flow for flow in self._published_bytes if self.config.sources[flow] == node]:
            del self._published_bytes[flow]
            self.planner.set_payload_bytes(flow, self.config.scenario.flows[flow].payload_bytes)

    def payload_bytes(self, flow: int) -> int:
        """Return the size of the flow's latest sample, or else the stated one."""
        return self._published_bytes.get(flow, self.config.scenario.flows[flow].payload_bytes)

    def routed_nodes(self) -> set[int]:
        links = set().union(*self.planner.routes())
        return {node for link in links for node in self.config.ends[link]}

    def begin_decision(self, slot: int, known_through: int) -> None:
        self.known_through = max(self.known_through, known_through)
        self.holdings.count_samples_through(self.known_through + 1)
        self.duties.begin_slot(slot)

    def close_slots(
        self,
        end_slot: int,
        overdue_before: int,
        awaited_from: int,
        lag: int,
        batch: int = 1,
        outcomes_per_s: float = math.inf,
    ) -> ClosedSlots | None:
        """Close slots as `Outcomes.close` does. A link learns from `outcomes_per_s` at most."""
        first_slot = self.outcomes.closed_through
        grants, stalled_slots = self.outcomes.close(end_slot, overdue_before, awaited_from)
        end_slot = self.outcomes.closed_through
        if end_slot == first_slot:
            return None
        self.lateness.mark(grants, end_slot)
        if not self._expects_collisions:  # Otherwise a loss tells nothing of links or interferers.
            sifted = self.collisions.sift(grants)
            if self.is_estimating:
                span_s = (end_slot - first_slot) * self.config.slot_us / 1e6
                tries = self.lateness.as_tries(sifted)
                self.estimates.learn(tries, self.lateness.disturbed(), outcomes_per_s * span_s)
            self.collisions.act(end_slot if self.is_estimating else None)
        if self.discovery:
            self.discovery.follow(end_slot)
            self.collisions.expire(end_slot)
        fresh = self.holdings.take_fresh(first_slot, end_slot)
        return ClosedSlots(end_slot, lag, grants, fresh, stalled_slots, batch)

    def take_events(self, node: int, events: wire.Events, now_us: int) -> OverdueCounts:
        late_grants = late_reports = 0
        for late in events.late:
            slot = late.slot - self.first_slot
            if self._epoch_us != wire.NO_TIME and slot >= 0 and self.start_us(slot) <= now_us:
                self.lateness.take(node, late._replace(slot=slot), now_us)
        skipped = self._skipped_grants(node, events.skipped) if events.skipped else ()
        for sent in (*events.sent, *skipped):
            if self.note_sent(node, sent) and sent.result == wire.GRANT_LATE:
                late_grants += 1
        for heard in events.heard:
            if self._note_heard(node, heard, now_us):
                late_reports += 1
        for sampled in events.samples:
            self._note_sampled(node, sampled, now_us)
        return OverdueCounts(late_grants, late_reports)

    def take_frame_list(self, node: int, heard: wire.FrameList, now_us: int) -> None:
        # Only a clock that has stepped lists slots which have yet to begin.
        if self.discovery and self.start_us(heard.end_slot - 1) <= now_us:
            self.discovery.note_heard(node, heard)

    def take_held(self, node: int, rows: Iterable[wire.HeldRow], now_us: int) -> None:
        for held in rows:
            self._note_held(node, held, now_us)

    def note_sent(self, sender: int, sent: wire.Sent) -> bool:
        """Return whether the transmission was still open."""
        slot = sent.slot - self.first_slot
        transmission = self.outcomes.find(slot, sender)
        if transmission is None:
            return False
        transmission.note_sent(sent.result, sent.left_out)
        if self.discovery and sent.result == wire.TRANSMITTED:
            self.discovery.note_sent(slot, sender, 0, transmission.receivers)
        if sent.result == wire.OVER_BUDGET:
            self.duties.empty(sender)
        if not transmission.flows:
            return True
        if transmission.result != wire.TRANSMITTED and slot > self.known_through:
            self.planner.withdraw(slot, sender)
        if sent.result == wire.TRANSMITTED:
            for flow, stamp_us in sent.samples:
                if flow in transmission.flows and sender == self.config.sources[flow]:
                    self.holdings.source_sent(flow, stamp_us)
        if 0 < sent.fragments <= frames.MAX_FRAGMENTS:
            self._note_fragments(transmission.flows[0], sender, slot, sent)
        return True

    def _skipped_grants(self, node: int, rows: tuple[wire.Skipped, ...]) -> list[wire.Sent]:
        return [
            wire.Sent(slot + self.first_slot, row.result)
            for row in rows[: wire.LARGEST_BATCH]
            for slot, senders in self.outcomes.open.items()
            if node in senders and row.first_slot <= slot + self.first_slot < row.end_slot
        ]

    def _note_fragments(self, flow: int, sender: int, slot: int, sent: wire.Sent) -> None:
        if flow not in self.transfers.flows:
            if sent.fragments == 1:
                return
            name = self.config.scenario.flows[flow].name
            log.info("an update of flow %r takes %d frames on each hop", name, sent.fragments)
            self.planner.withdraw(slot, sender)
        self.transfers.note_count(flow, sender, slot, sent.fragments, sent.fragment == 0)

    def _note_heard(self, receiver: int, heard: wire.Heard, now_us: int) -> bool:
        """Return whether the news came too late for a decision that should have known of it."""
        slot, sources = heard.slot - self.first_slot, self.config.sources
        transmission, start_us = self.outcomes.find(slot, heard.sender), self.start_us(slot)
        if transmission is not None:
            # Only a clock that has stepped finds a slot silent before it is half over.
            is_early = heard.result == wire.NOTHING and now_us < start_us + self.config.slot_us // 2
            transmission.note_heard(receiver, wire.DEAF if is_early else heard.result)
        if heard.result != wire.ARRIVED or self._epoch_us == wire.NO_TIME:
            return False
        arrived_us = start_us + heard.after_us
        for flow, age_us, held_us, origin in heard.kept:
            # What a source overhears is not news of a fresh sample.
            if 0 <= flow < len(sources) and receiver != sources[flow]:
                held = wire.HeldRow(flow, arrived_us - age_us, arrived_us - held_us, origin)
                self._note_held(receiver, held, now_us, slot if transmission else -1)
        if transmission is None or not transmission.flows:
            return False
        self._note_piece(receiver, heard, slot, transmission)
        return slot <= self.known_through and receiver == transmission.receivers[0]

    def _note_piece(
        self, receiver: int, heard: wire.Heard, slot: int, transmission: OpenTransmission
    ) -> None:
        piece = heard.piece
        if piece and piece.flow in self.transfers.flows and piece.flow in transmission.flows:
            is_whole = any(kept.age_us <= piece.age_us for kept in heard.kept)
            number = None if is_whole else piece.fragment
            self.transfers.note_arrival(piece.flow, heard.sender, receiver, slot, number)

    def _note_sampled(self, node: int, sampled: wire.Sampled, now_us: int) -> None:
        flow, stamp_us, size = sampled.flow, sampled.stamp_us, sampled.payload_bytes
        held = wire.HeldRow(flow, stamp_us, stamp_us + sampled.age_us, sampled.origin)
        self._note_held(node, held, now_us)
        self.holdings.expect_sample(flow, node, sampled.next_slot)
        is_own = 0 <= flow < len(self.config.sources) and node == self.config.sources[flow]
        if is_own and size != self._published_bytes.get(flow):
            self._published_bytes[flow] = size
            self.planner.set_payload_bytes(flow, size)

    def _note_held(self, node: int, held: wire.HeldRow, now_us: int, slot: int = -1) -> None:
        members, (flow, stamp_us, arrived_us, origin) = self.config.members, held
        # A stamp from the future, once believed, would hide every true one until then.
        is_past = stamp_us <= now_us + self.config.guard_us
        if 0 <= flow < len(members) and node in members[flow] and is_past:
            self.holdings.report(flow, node, stamp_us, min(arrived_us, now_us), slot, origin)
