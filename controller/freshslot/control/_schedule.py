"""Turns one scenario's planner into grants, and reports into what that planner knows."""

import logging
from collections.abc import Sequence
from typing import Any

from freshslot.accounting._feed import Batch
from freshslot.control._book import Book, OpenGrant
from freshslot.control._estimates import Estimates
from freshslot.control._holdings import Holdings
from freshslot.control._lag import LagChooser
from freshslot.control._layout import Layout
from freshslot.control._prober import Prober
from freshslot.control._transfers import Transfers
from freshslot.planner._planner_api import Planner, Transmission
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.protocol._frame import MAX_FRAGMENTS

log = logging.getLogger("freshslot.daemon")

GrantEntry = tuple[int, int, int, tuple[int, ...], int]
"""As on the wire: slot, flow, sender, receivers, fragment."""


class Schedule:
    def __init__(
        self, layout: Layout, planner: Planner, book: Book, lag: LagChooser, links: str
    ) -> None:
        """`links` is `estimated`, `fixed`, or `surveyed` to probe in every slot."""
        self.layout, self.planner, self.book = layout, planner, book
        self.holdings = Holdings(layout, planner)
        self.estimates = Estimates(layout, planner)
        self.up = [False] * len(layout.names)
        self.known_through = -1
        self.lag = lag
        # A policy that sees the channel sends only when it is on, which would bias estimates.
        self._estimating = links == "estimated" and not planner.needs_channel_state
        probing = self._estimating or links == "surveyed"
        self._prober = Prober(layout, self.estimates, links == "surveyed") if probing else None
        self._transfers = Transfers()
        self._forecasts: dict[int, tuple[int, int, int]] = {}
        self._started = False

    def start(self, epoch_us: int) -> None:
        """The planner hears of absent nodes only now, so that joining costs it no rerouting."""
        self._started = True
        self.holdings.start(epoch_us)
        for node, up in enumerate(self.up):
            self.planner.set_node_up(node, up)

    def take_over(self, old: "Schedule") -> None:
        self.known_through, self._started = old.known_through, old._started
        self.holdings.take_over(old.holdings)
        self.import_state(old.export_state())
        if self.layout.is_numbered_like(old.layout):
            self._transfers, self._forecasts = old._transfers, old._forecasts

    def export_state(self) -> dict[str, Any]:
        return {"policy": self.planner.export_state(), "links": self.estimates.export_state()}

    def import_state(self, state: dict[str, Any]) -> None:
        self.planner.import_state(state["policy"])
        if self._estimating:
            self.estimates.import_state(state["links"], self.book.closed_through)

    def set_up(self, node: int, up: bool) -> None:
        self.up[node] = up
        if self._started:
            self.planner.set_node_up(node, up)

    def plan(self, slot: int) -> list[GrantEntry]:
        """Choose the slot's transmissions, and open them in the book."""
        self.known_through = known_through = max(self.known_through, slot - 1 - self.lag.lag)
        prober = self._prober
        probe = prober.choose(slot, self.up) if prober and slot >= prober.next_slot else None
        if probe is None and self.planner.needs_channel_state:
            self._tell_channel_state(slot)
        chosen: Sequence[Transmission] = (
            [probe] if probe else self.planner.plan(slot, known_through)
        )
        entries, grants = [], {}
        for flow, sender, receivers in chosen:
            fragment = wire.NEW_UPDATE
            if flow in self._transfers.fragments:
                fragment, may_finish = self._transfers.choose(
                    flow, sender, receivers, slot, known_through
                )
                if not may_finish:
                    self.planner.withdraw(slot, sender)
            grants[sender] = OpenGrant(flow, receivers)
            entries.append((slot, flow, sender, receivers, fragment))
        if grants:
            self.book.open[slot] = grants
            self.lag.slots += 1
            self.lag.grants += len(grants)
        return entries

    def note_sent(self, sender: int, slot: int, result: int, stamp_us: int, count: int) -> None:
        grants = self.book.open.get(slot)
        grant = grants.get(sender) if grants else None
        if grant is None:
            return
        grant.note_sent(result)
        self.lag.late_grants += result == wire.GRANT_LATE
        flow = grant.flow
        if flow == wire.PROBE:
            return
        if grant.result != wire.TRANSMITTED and slot > self.known_through:
            self.planner.withdraw(slot, sender)
        if result == wire.TRANSMITTED and sender == self.layout.sources[flow]:
            self.holdings.source_sent(flow, stamp_us)
        if 0 < count <= MAX_FRAGMENTS and (count > 1 or flow in self._transfers.fragments):
            if flow not in self._transfers.fragments:
                name = self.layout.scenario.flows[flow].name
                log.info("an update of flow %r takes %d frames on each hop", name, count)
            self._transfers.note_sent(flow, sender, stamp_us, count)

    def note_heard(self, receiver: int, message: tuple[Any, ...], now_us: int) -> None:
        _, _, slot, sender, result, flow, held_us, arrived_us, frame_stamp_us, fragment = message
        grants = self.book.open.get(slot)
        grant = grants.get(sender) if grants else None
        if grant is not None:
            grant.note_heard(receiver, result)
        if result != wire.ARRIVED or not 0 <= flow < len(self.layout.sources):
            return
        if receiver == self.layout.sources[flow]:  # overheard, and not news of a fresh sample
            return
        self.note_held(flow, receiver, held_us, arrived_us, now_us, slot if grant else -1)
        if grant is None or grant.flow != flow:
            return
        if slot <= self.known_through and receiver == grant.receivers[0]:
            self.lag.late_reports += 1
        whole = held_us >= frame_stamp_us
        if (not whole or flow in self._transfers.fragments) and 0 <= fragment < MAX_FRAGMENTS:
            self._transfers.note_heard(flow, sender, receiver, frame_stamp_us, fragment, whole)

    def note_held(
        self, flow: int, node: int, stamp_us: int, arrived_us: int, now_us: int, slot: int = -1
    ) -> None:
        members = self.layout.members
        # A stamp from the future, once believed, would hide every true one until then.
        is_past = stamp_us <= now_us + self.layout.guard_us
        if 0 <= flow < len(members) and node in members[flow] and is_past:
            self.holdings.report(flow, node, stamp_us, min(arrived_us, now_us), slot)

    def note_channel(self, receiver: int, message: tuple[Any, ...]) -> None:
        _, _, first_slot, slots, states = message
        for entry in states:
            sender, bits = wire.row(entry, int, int)
            link = self.layout.link_index.get((sender, receiver))
            if link is not None:
                self._forecasts[link] = first_slot, min(slots, 64), bits

    def close(self, end_slot: int, overdue_before: int) -> Batch | None:
        first_slot = self.book.closed_through
        grants, stalled_slots = self.book.close(end_slot, overdue_before)
        end_slot = self.book.closed_through
        if end_slot == first_slot:
            return None
        if self._estimating:
            self.estimates.learn(grants)
        fresh = self.holdings.take_fresh(first_slot, end_slot)
        return Batch(end_slot, self.lag.lag, grants, fresh, stalled_slots)

    def _tell_channel_state(self, slot: int) -> None:
        for link, (first_slot, slots, bits) in self._forecasts.items():
            known = 0 <= slot - first_slot < slots
            self.planner.set_channel_state(
                link, bool(bits >> (slot - first_slot) & 1) if known else None
            )
