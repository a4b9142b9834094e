"""Reads the pages of the nodes' journals, and closes the slots that they cover."""

from collections.abc import Iterable, Sequence

from freshslot.accounting.feed import ClosedSlots, Fresh
from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.tables.coverage import Coverage
from freshslot.control.tables.layout import carried_flows
from freshslot.control.tables.timeline import TableTimeline
from freshslot_agent.internal import wire

_MOST_SLOTS_AT_ONCE = 4000
_OUTCOMES_PER_S = 10
"""A link learns from no more. Tables change slowly, and more would be most of the work."""


class PageReader:
    """Times are the network's, and slots are numbered as on the air."""

    def __init__(self, network: NetworkState, timeline: TableTimeline) -> None:
        self._network, self._timeline = network, timeline
        self._opened_slot = self.closed_through
        self._coverage = [Coverage(self._opened_slot) for _ in network.up]
        self.heard_slots = [self._opened_slot] * len(network.up)
        """A frame of each node was last heard in this slot."""

    @property
    def closed_through(self) -> int:
        return self._network.first_slot + self._network.outcomes.closed_through

    def follow(self, network: NetworkState) -> None:
        self._network = network

    def listened_slots(self, node: int) -> range:
        return self._coverage[node].listened_slots

    def read(self, node: int, pages: Sequence[wire.Page], now_us: int) -> None:
        """Take in a node's pages. `now_us` is the latest that the time can be."""
        network = self._network
        latest = network.first_slot + (now_us - network.start_us(0)) // network.config.slot_us + 1
        earlier: dict[int, wire.Heard] = {}
        for page in pages:
            if page.end_slot >= latest:  # Only a clock that has stepped tells of unfinished slots.
                continue
            events = wire.inflate(page.events)
            self._coverage[node].add(page, events.skipped, self.closed_through)
            slots = {row.slot for rows in (events.sent, events.heard) for row in rows}
            self._open(slot for slot in slots if self.closed_through <= slot <= latest)
            heard = []
            for row in events.heard:
                if row.slot < self._opened_slot:
                    # Of a flow's updates from before this controller's slots, only the last counts.
                    earlier |= {kept.flow: row._replace(kept=(kept,)) for kept in row.kept}
                elif row.slot <= latest and 0 <= row.sender < len(self.heard_slots):
                    self.heard_slots[row.sender] = max(self.heard_slots[row.sender], row.slot)
                    heard.append(row)
            if heard:
                heard, earlier = [*earlier.values(), *heard], {}
            network.take_events(node, events._replace(heard=tuple(heard), skipped=()), now_us)
        network.take_events(node, wire.Events(heard=tuple(earlier.values())), now_us)

    def close(
        self, sessions: Sequence[Session], ended: int, overdue: int, lag: int
    ) -> ClosedSlots | None:
        """Close the slots before `ended` that all have reported on, and any before `overdue`."""
        network, first = self._network, self.closed_through
        awaited = (
            through
            for each in sessions
            if (through := self._coverage[each.node].reported_through) >= first or each.is_ready()
            if each.peer is not None or each.up
        )
        # A frame that comes late is in a later page than its slot.
        patience = network.lateness.patience_us // network.config.slot_us
        reported = max(overdue, min(awaited, default=ended)) - patience
        end = min(ended, reported, first + _MOST_SLOTS_AT_ONCE)
        if end <= first:
            return None
        silent = {
            s.node for s in sessions if s.up and not self._coverage[s.node].covers(first, end)
        }
        self._open(range(first, end))
        self._settle(first, end)
        end_slot = end - network.first_slot
        closed = network.close_slots(
            end_slot, end_slot, end_slot, lag, outcomes_per_s=_OUTCOMES_PER_S
        )
        assert closed is not None
        pairs = network.config.pair_index.items() if silent else ()
        return closed._replace(
            fresh=[self._as_it_arrived(each, first) for each in closed.fresh],
            unreported=[pair for (_, node), pair in pairs if node in silent],
        )

    def _open(self, slots: Iterable[int]) -> None:
        """Open the transmissions of the table in force. That is put off until they are needed."""
        outcomes, first_slot = self._network.outcomes, self._network.first_slot
        for slot in slots:
            if slot - first_slot not in outcomes.open:
                for cell in self._timeline.cells_at(slot):
                    outcomes.add(
                        slot - first_slot, cell.sender, cell.receivers, carried_flows(cell)
                    )

    def _settle(self, first: int, end: int) -> None:
        outcomes, first_slot = self._network.outcomes, self._network.first_slot
        for slot in range(first, end):
            by_sender = outcomes.open.get(slot - first_slot, {})
            for sender, transmission in list(by_sender.items()):
                self._coverage[sender].settle_sender(slot, transmission)
                for node in transmission.receivers:
                    self._coverage[node].settle_receiver(slot, transmission, node)
                if transmission.result is None and not transmission.flows:
                    del by_sender[sender]  # Most likely the probe's sender is away.
        for coverage in self._coverage:
            coverage.forget_before(end)
        self._timeline.forget_before(end)

    def _as_it_arrived(self, fresh: Fresh, first_open: int) -> Fresh:
        """An update in a late page counts from its own slot, which corrects the ages since."""
        first_slot = self._network.first_slot
        if fresh.slot > first_open - first_slot:
            return fresh
        slot = fresh.arrived_us // self._network.config.slot_us + 1
        return fresh._replace(slot=min(fresh.slot, max(slot, self._opened_slot - first_slot)))
