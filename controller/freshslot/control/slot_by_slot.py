"""Scheduling each slot shortly before it begins, as the outcomes of earlier slots come in.

Invariants: a slot is granted at most once, and no grant ends more than the horizon after it is
issued. So no schedule needs taking back, and all have the same serial.
"""

from abc import abstractmethod
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.network import NetworkState
from freshslot.control.outcomes import UNDELIVERABLE, OpenTransmission
from freshslot.control.pacing import Pacer
from freshslot.control.session import Session
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot_agent.internal import wire

_LEAST_SLOTS_CLOSED_AT_ONCE = 10
_ALLOWED_PER_CLOSED_SLOT_US = 100
"""Slots are cheaper to close together, but the work must be done before the next decision."""
_CLOSE_AFTER_US = 50_000
_REPORT_TIMEOUT_US = 400_000
"""A transmission's fate is unknown if no report has come this long after the usual time."""


class Grant(NamedTuple):
    """A grant lets one sender send one frame in one slot. Grants sort by their slots."""

    slot: int
    sender: int
    receivers: tuple[int, ...]
    flows: tuple[int, ...] = ()
    fragment: int = wire.NEW_UPDATE


class SlotBySlot(ScheduleSource):
    """A subclass says what is sent in a slot."""

    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._lag, self._leisure_us = context.lag, 0
        self._pacer = Pacer(context.progress, context.lag, network.config.guard_us)

    @property
    def epoch_us(self) -> int:
        return self._progress.epoch_us

    @property
    def closing_us(self) -> int:
        slot_us = self._progress.slot_us
        return max(slot_us // _ALLOWED_PER_CLOSED_SLOT_US, _LEAST_SLOTS_CLOSED_AT_ONCE) * slot_us

    def start(self, now_us: int) -> None:
        progress = self._progress
        if not progress.started:
            progress.set_epoch(now_us + (self._lag.lag + 1) * progress.slot_us)
        self._network.start(progress.epoch_us)
        self.has_started = True
        self._plan_next_decision()

    def advance(self, is_halted: bool, now_us: int) -> None:
        if not self.has_started:
            self.deadline_us = wire.NEVER
            return
        progress, pacer = self._progress, self._pacer
        if missed := pacer.missed_slots(now_us):
            progress.reach(missed.stop)
            self._plan_next_decision()
            if not is_halted:
                self._network.outcomes.note_stall(missed)
        grants: list[Grant] = []
        while now_us >= self.deadline_us:
            if not (is_halted or self._is_reserved(progress.next_slot)):
                grants += self._decide(progress.next_slot)
            progress.reach(progress.next_slot + 1)
            self._plan_next_decision()
        for node, schedule in self._schedules(grants):
            session = self._sessions.by_node[node]
            if session.peer is None:
                self.note_unsent(session, schedule)
            else:
                self._context.outbox.append((session.peer, schedule))

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        network = self._network
        if report.events is not None:
            overdue = network.take_events(session.node, report.events, now_us)
            self._lag.count_overdue(overdue.grants, overdue.reports)
        if report.condition is not None:
            network.take_held(session.node, report.condition.held, now_us)
        # Deciding as soon as the awaited outcome is in gives the next grant the most time.
        is_in = self._lag.batch == 1 and network.outcomes.is_settled(self._pacer.awaited_slot())
        if is_in and self.deadline_us != wire.NEVER and self._pacer.may_decide(now_us):
            self.deadline_us = now_us

    def note_unsent(self, session: Session, schedule: wire.Schedule) -> None:
        self._sessions.give_up_on(session)
        for cell in schedule.cells or ():
            slot = schedule.first_slot + (cell.offsets[0] - schedule.first_slot) % schedule.period
            self._network.note_sent(session.node, wire.Sent(slot, UNDELIVERABLE))

    def close_slots(self, now_us: int) -> ClosedSlots | None:
        if not self.has_started:
            return None
        progress, network, reported_us = self._progress, self._network, now_us - self._lag.loop_us
        closed = network.close_slots(
            end_slot=min(progress.slot_at(reported_us - _CLOSE_AFTER_US), progress.next_slot),
            overdue_before=progress.slot_at(reported_us - _REPORT_TIMEOUT_US),
            awaited_from=progress.slot_at(reported_us - network.lateness.patience_us),
            lag=self._lag.lag,
            batch=self._lag.batch,
        )
        if closed is not None:
            for _ in range(self._sessions.rest_failing_senders(closed.grants, now_us)):
                self._lag.note_rest()
        return closed

    def follow_round_trips(self, now_us: int) -> None:
        before = self._lag.lag, self._lag.batch
        super().follow_round_trips(now_us)
        if self.has_started:
            self._context.lag_log.follow(now_us)
            if (self._lag.lag, self._lag.batch) != before:
                self._plan_next_decision()

    def stop(self, now_us: int) -> None:
        super().stop(now_us)
        self.deadline_us = wire.NEVER

    def is_idle(self) -> bool:
        return not self._network.outcomes.open

    def note_left(self, session: Session) -> None:
        self._context.turns.release(session.name)

    def absent_senders(self, now_us: int) -> dict[str, int]:
        return self._context.turns.absent_us(now_us)

    def assume_off(self, names: Container[str]) -> None:
        for session in self._sessions.by_node:
            if session.name in names:
                self._context.turns.release(session.name)

    def hand_over(self, now_us: int) -> None:
        for name, left_us in self._context.turns.left_us(now_us).items():
            self._context.earlier_leases.expect([name], now_us + left_us)
        self._context.turns.release_all()

    def lease_left_us(self, now_us: int) -> int:
        return max(self.absent_senders(now_us).values(), default=0)

    def _is_reserved(self, slot: int) -> bool:
        slot_us = self._progress.slot_us
        return self._context.turns.is_reserved(slot, self.epoch_us + slot * slot_us, slot_us)

    @abstractmethod
    def _choose(self, slot: int) -> Sequence[Grant]:
        """Return the grants for this slot, and any that must go out early for a later one."""

    def _note_opened(self, grant: Grant, transmission: OpenTransmission) -> None:
        """A subclass may follow what becomes of a grant."""

    def _decide(self, slot: int) -> Sequence[Grant]:
        network, stopwatch = self._network, self._context.stopwatch
        start_s = stopwatch()
        network.begin_decision(slot, self._pacer.awaited_slot())
        # A probe is granted some slots ahead.
        grants = [g for g in self._choose(slot) if g.slot == slot or not self._is_reserved(g.slot)]
        for grant in grants:
            opened = network.outcomes.add(grant.slot, grant.sender, grant.receivers, grant.flows)
            self._note_opened(grant, opened)
        self._context.status.note_decision(stopwatch() - start_s)
        self._lag.count_slot(len(grants))
        return grants

    def _plan_next_decision(self) -> None:
        self.deadline_us = self._pacer.decision_due_us()

    def _schedules(self, grants: Sequence[Grant]) -> Iterator[tuple[int, wire.Schedule]]:
        """Yield one schedule for each node concerned. Senders need theirs first."""
        if not grants:
            return
        first_slot, end_slot = min(grants).slot, max(grants).slot + 1
        period = end_slot - first_slot
        cells: dict[int, list[wire.Cell]] = {grant.sender: [] for grant in grants}
        listens: dict[int, list[wire.Listen]] = {}
        for slot, sender, receivers, flows, fragment in grants:
            cells[sender].append(wire.Cell(flows, receivers, fragment, (slot % period,)))
            for node in receivers:
                listens.setdefault(node, []).append(wire.Listen(slot, sender))
        for node in cells | listens:
            yield (
                node,
                wire.Schedule(
                    run=self._sessions.run,
                    serial=0,
                    epoch_us=self._progress.epoch_us,
                    first_slot=first_slot,
                    end_slot=end_slot,
                    period=period,
                    cells=tuple(cells.get(node, ())),
                    listens=tuple(listens.get(node, ())),
                    batch=self._lag.batch,
                    leisure_us=self._leisure_us,
                ),
            )
