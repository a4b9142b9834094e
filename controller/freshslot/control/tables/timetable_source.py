"""The schedule source of a timetable: when its run starts, halts and ends, and what is saved.

Times are the controller's. Under `lease` the slots follow the network's time instead, which is
some way ahead of it, and go on from an earlier controller's if a checkpoint allows.
"""

import logging
from collections.abc import Container
from typing import Any

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.fallback import absence_totals, describe_absence
from freshslot.control.network import NetworkState
from freshslot.control.saving import Saving
from freshslot.control.session import Session
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot.control.tables.changeovers import ChangeOvers
from freshslot.control.tables.leases import Leases
from freshslot.control.tables.presence import Presence
from freshslot.control.tables.reader import PageReader
from freshslot.control.tables.saved import RunSnapshots, SavedRun
from freshslot.control.tables.slot_clock import SlotClock
from freshslot.control.tables.timekeeper import Timekeeper
from freshslot.control.tables.timeline import Span, TableTimeline
from freshslot_agent.internal import RateLimitedLog, wire

log = logging.getLogger("freshslot.daemon")

_START_NOTICE_US = 50_000
_SYNCING_US = 2_000_000
_RESUMING_US = 5_000_000
_ADVANCE_EVERY_US, _SAVE_POLL_US = 50_000, 2_000
_REVIEW_EVERY_US = _CLOSE_EVERY_US = 250_000
_PINGS_AWAITED, _LEASED_PINGS_AWAITED = 3, 8
_LONGEST_LATENCY_US = 5_000_000
_MAINTENANCE_STEPS = 10
"""The planner gets so many turns to mend its routes whenever slots are closed."""


class TimetableSource(ScheduleSource):
    def __init__(
        self, context: SourceContext, network: NetworkState, saved: SavedRun | None, now_us: int
    ) -> None:
        super().__init__(context, network, now_us)
        config, sessions = network.config, context.sessions
        keeper = self._keeper = Timekeeper(config, now_us) if config.lease_us else None
        self.clock = SlotClock(config.slot_us, keeper)
        self._timeline = TableTimeline()
        self._leases = Leases(network, sessions, context.outbox, self.clock, self._timeline, keeper)
        self.changes = ChangeOvers(
            network, sessions, self._leases, self._timeline, keeper, context.status
        )
        self._reader: PageReader | None = None
        self._presence: Presence | None = None
        self._saved, self._snapshots = saved, RunSnapshots(context.impose)
        self._awaited_save: int | None = None
        self._unread: list[tuple[Session, wire.Report]] = []
        self._last_pages: dict[int, tuple[int | None, int]] = {}
        """Each node's session has had its pages read up to this number."""
        self._absence_log = RateLimitedLog(log, logging.INFO)
        self._assumed_off: set[int] = set()
        self._is_outdated = False
        self._is_run_saved = saved is not None
        self._began_us = self._review_us = self._closing_us = now_us
        self._timed_us = wire.NEVER
        if saved is not None and keeper is not None:
            keeper.resume(saved.term, saved.anchor_terms, saved.holdover_us)
            self.clock.set_epoch(saved.epoch_us)
            self._timeline.begin(Span(each.first_slot, each.layout()) for each in saved.layouts)
            for session in sessions.by_node:
                sessions.set_leased(session, True)

    @property
    def epoch_us(self) -> int:
        return self.clock.epoch_us

    @property
    def period_slots(self) -> int:
        return len(self._timeline.latest.layout.slots) if self._timeline.spans else 0

    @property
    def closing_us(self) -> int:
        return _CLOSE_EVERY_US

    def follow(self, network: NetworkState) -> None:
        super().follow(network)
        self._leases.follow(network)
        self.changes.follow(network)
        if self._reader is not None:
            self._reader.follow(network)

    def renew(self, session: Session, ping: wire.Ping, now_us: int) -> tuple[wire.Schedule, ...]:
        if ping.report is None or (condition := ping.report.condition) is None:
            return ()
        if self._saved is not None and not self.has_started:
            self._is_outdated |= self._saved.is_older_than(condition)
        if self._is_outdated:
            return ()
        if self._keeper is not None and self._keeper.take(session.node, condition, now_us):
            if self._saved is not None and self._timed_us == wire.NEVER:
                self._leases.presume_all(now_us)
            self._timed_us = min(self._timed_us, now_us)
            others = (each for each in self._sessions.by_node if each is not session)
            self._leases.tell(others, now_us)
        page = max((page.number for page in ping.report.pages), default=0)
        return self._leases.renew(session, condition, page, now_us)

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        """Reading pages takes a while, so it waits until the pong has left."""
        self.deadline_us = now_us
        if not self._is_outdated:
            self._unread.append((session, report))

    def note_left(self, session: Session) -> None:
        self._leases.issued.release(session.node, session.id)
        self._sessions.set_leased(session, False)

    def is_ready(self, is_overdue: bool, now_us: int) -> bool:
        everyone, keeper = self._sessions.by_node, self._keeper
        if keeper is None:
            return True
        if self._saved is not None:
            return keeper.bounds.is_known and not self._is_outdated
        is_overdue &= now_us > self._began_us + _SYNCING_US // 2
        if is_overdue or all(map(self._leases.is_in_touch, everyone)):
            self._keep_time(keeper, now_us)
        is_timed = all(session.up for session in everyone if session.alive)
        return keeper.bounds.is_known and (is_timed or now_us > self._timed_us + _SYNCING_US)

    def reason_to_restart(self, now_us: int) -> str | None:
        if self._keeper is not None and self._keeper.has_jumped:
            return "the network's time has jumped, so some node's clock has stepped"
        if self._cannot_resume(now_us):
            return "no node keeps the time of the checkpoint's run"
        return None

    def start(self, now_us: int) -> None:
        clock, progress, first_slot = self.clock, self._progress, 0
        ahead_us, _ = clock.ahead_us(now_us) or (0, 0)
        if self._saved is not None:
            first_slot = clock.slot(now_us) + 1
            progress.set_epoch(clock.start_us(first_slot) - ahead_us)
        else:
            notice_us = _START_NOTICE_US + self._leases.round_trip_us()
            if not progress.started:  # Updates may already be dated from an earlier run's slot 0.
                progress.set_epoch(now_us + notice_us)
            clock.set_epoch(max(0, progress.epoch_us + ahead_us))
            slot = max(0, clock.slot(now_us + notice_us - 1) + 1)
            self._timeline.begin([Span(slot, self.changes.first_layout(), is_halted=True)])
            self._start_saving(now_us)
        self._network.start(clock.start_us(first_slot), first_slot)
        self._reader = PageReader(self._network, self._timeline)
        self._presence = Presence(self._sessions, self._timeline, self._reader)
        self.changes.rest_from(now_us)
        self.has_started, self._review_us, self.deadline_us = True, now_us, now_us

    def advance(self, is_halted: bool, now_us: int) -> None:
        self._read_reports(now_us)
        saving = self._follow_saving(now_us)
        pause_us = _SAVE_POLL_US if saving is Saving.WRITING else _ADVANCE_EVERY_US
        self.deadline_us = now_us + pause_us
        if self._presence is None:
            return
        timeline, first_slot = self._timeline, self._network.first_slot
        slot = self.clock.slot(now_us)
        timeline.end_at(self._progress.end_slot + first_slot)
        self._progress.reach(slot + 1 - first_slot)
        self._is_run_saved |= saving is Saving.SAVED
        if timeline.proposal and saving is Saving.FAILED:
            self.changes.withdraw(now_us)
        awaits_save = saving is not Saving.SAVED and timeline.proposal is not None
        if self._is_run_saved and not awaits_save and is_halted != timeline.latest.is_halted:
            self._set_halted(is_halted, now_us)
        if timeline.proposal and saving is Saving.SAVED and self.changes.decide(now_us):
            self._start_saving(now_us)
        if now_us >= self._review_us:
            self._review_us = now_us + _REVIEW_EVERY_US
            self._review(self._presence, is_halted, slot, now_us)

    def close_slots(self, now_us: int) -> ClosedSlots | None:
        slot, end_slot = self.clock.slot(now_us), self._timeline.end_slot
        if self._reader is None or (now_us < self._closing_us and slot < end_slot):
            return None
        self._closing_us = now_us + _CLOSE_EVERY_US
        everyone, slot_us = self._sessions.by_node, self._network.config.slot_us
        pings = _LEASED_PINGS_AWAITED if self._keeper else _PINGS_AWAITED
        radio_us = min(max(each.radio_us for each in everyone), slot_us + _LONGEST_LATENCY_US)
        awaited_us = pings * self._sessions.mode.ping_us + self._leases.round_trip_us() + radio_us
        overdue = slot - awaited_us // slot_us - 1
        closed = self._reader.close(everyone, min(slot, end_slot), overdue, self._context.lag.lag)
        for _ in range(_MAINTENANCE_STEPS if closed else 0):
            self._network.planner.maintain()
        return closed

    def stop(self, now_us: int) -> None:
        """The run ends a little later, since the nodes need time to hear of it."""
        if not self.has_started:
            super().stop(now_us)
            return
        end_slot = self._leases.slot_after(self._halt_notice_us(), now_us)
        if end_slot < self._timeline.end_slot:
            self._timeline.end_at(end_slot)
            self._timeline.withdraw()
            self._progress.end_at(end_slot - self._network.first_slot)
            self._leases.tell(self._sessions.by_node, now_us, is_urgent=True)

    def is_idle(self) -> bool:
        if self._reader is None:
            return True
        latest = self._timeline.latest
        is_closed = self._reader.closed_through >= latest.first_slot
        return latest.is_halted and is_closed and not self._network.outcomes.open

    def lease_left_us(self, now_us: int) -> int:
        left_us = max(self._leases_left_us(now_us).values(), default=0)
        if (keeper := self._keeper) is not None:
            told = {each.node for each in self._sessions.by_node if self._leases.is_in_touch(each)}
            told -= self._leases.issued.reaching(self.clock.slot(now_us))
            if all(anchor_term.is_defeated(told) for anchor_term in keeper.anchor_terms):
                return min(left_us, 2 * keeper.holdover_us)
        return left_us

    def absent_senders(self, now_us: int) -> dict[str, int]:
        return self._by_name(self._leases.absent_us(now_us)) if self.has_started else {}

    def silence_absent(self, now_us: int) -> None:
        self._leases.silence_absent(now_us)

    def waits_us(self, now_us: int) -> dict[str, dict[str, int]]:
        if self.has_started:
            held = self._leases.replacements.waiting
            left_us = self._leases.left_us(now_us) if held else {}
            return {"replaced-agent": self._by_name({n: left_us[n] for n in held & left_us.keys()})}
        if self._saved is None or self._keeper is None or now_us < self._began_us + _RESUMING_US:
            return {}
        left_us, heard = self._leases_left_us(now_us), self._keeper.terms
        return {"earlier-lease": self._by_name({n: left_us[n] for n in left_us.keys() - heard})}

    def assume_off(self, names: Container[str]) -> None:
        for session in self._sessions.by_node:
            if session.name in names:
                self._leases.assume_off(session.node)
                self._assumed_off.add(session.node)

    def hand_over(self, now_us: int) -> None:
        names, earlier = self._network.config.names, self._context.earlier_leases
        holdover_us = self._keeper.holdover_us if self._keeper else 0
        for node, left_us in self._leases_left_us(now_us).items():
            earlier.expect([names[node]], now_us + left_us, holdover_us)
        if self._keeper is not None:
            earlier.expect_terms(names, list(self._keeper.anchor_terms))
        for session in self._sessions.by_node:
            self._sessions.set_leased(session, False)
        self._network.outcomes.drop_open()

    def export_lease(self) -> dict[str, Any] | None:
        timeline = self._timeline
        if self._keeper is None or not timeline.spans:
            return None
        spans = list(timeline.spans)
        if timeline.proposal is not None and self.changes.is_confirmed:
            spans.append(timeline.proposal.span)
        return self._snapshots.take(
            self._network.config, self._sessions, self.clock.epoch_us, spans, self._keeper
        )

    def _read_reports(self, now_us: int) -> None:
        """A malformed page counts as if it had not come."""
        unread, self._unread = self._unread, []
        ahead_us = self.clock.ahead_us(now_us)
        for session, report in unread:
            pages = self._new_pages(session, report, now_us)
            if ahead_us is None:
                continue
            network, latest_us = self._network, now_us + sum(ahead_us)
            try:
                if self._reader is not None:
                    self._reader.read(session.node, pages, latest_us)
            except wire.MalformedError as error:
                self._context.gate.reject_malformed(session.name, now_us, str(error))
            if report.events is not None:
                network.take_events(session.node, report.events, latest_us)
            if report.condition is not None:
                network.take_held(session.node, report.condition.held, latest_us)

    def _new_pages(self, session: Session, report: wire.Report, now_us: int) -> list[wire.Page]:
        """A node repeats its pages until they are acknowledged."""
        pages = []
        for page in report.pages[: wire.MOST_PAGES]:
            whose, last = self._last_pages.get(session.node, (None, 0))
            if whose != session.id or page.number > last:
                self._last_pages[session.node] = session.id, page.number
                pages.append(page)
                if page.absence is not None:
                    how, config = "without the controller", self._network.config
                    text = describe_absence(session.name, page.absence, config, how)
                    self._absence_log.warn(session.name, now_us, "%s", text)
                    totals = absence_totals(session, page.absence, config, is_flood=False)
                    self._context.status.note("absence", text, totals=totals)
        return pages

    def _review(self, presence: Presence, is_halted: bool, slot: int, now_us: int) -> None:
        assert self._reader is not None
        self.changes.note_new_layout(slot)
        round_slots = self.changes.probes.round_slots
        self._leases.follow_replacements(self._reader.heard_slots, round_slots, now_us)
        if (keeper := self._keeper) is not None:
            ahead_us, _ = keeper.ahead_us(now_us)
            self._progress.set_epoch(self._network.start_us(0) - ahead_us)
            holders = self._leases.issued.reaching(slot)
            presence.review(self._network, holders, slot, now_us)
            round_us = self.changes.probes.round_slots * self._network.config.slot_us
            self._reclaim_cells(keeper, presence.dead_senders(holders, round_us, now_us))
            self._keep_time(keeper, now_us)
        if not (is_halted or self._timeline.proposal or self._awaited_save is not None):
            self.changes.propose_if_due(slot, now_us)

    def _reclaim_cells(self, keeper: Timekeeper, dead: set[int]) -> None:
        """A new term binds these nodes to fall silent, in case they are alive after all."""
        if any(self._leases.term_of(node) == keeper.anchor_terms[-1].term for node in dead):
            keeper.renew_term()

    def _set_halted(self, is_halted: bool, now_us: int) -> None:
        notice_us = self._halt_notice_us() if is_halted else self._leases.round_trip_us()
        self._timeline.set_halted(is_halted, self._leases.slot_after(notice_us, now_us))
        self._leases.tell(self._sessions.by_node, now_us, is_urgent=is_halted)

    def _halt_notice_us(self) -> int:
        return _START_NOTICE_US + 2 * self._leases.round_trip_us()

    def _cannot_resume(self, now_us: int) -> bool:
        keeper, config = self._keeper, self._network.config
        if self._saved is None or keeper is None or self.has_started or keeper.bounds.is_known:
            return self._is_outdated
        out = {node for node, term in keeper.terms.items() if term == wire.NO_TERM}
        out |= self._assumed_off
        waited_us = now_us - self._began_us
        is_defeated = all(anchor_term.is_defeated(out) for anchor_term in keeper.anchor_terms)
        return (
            self._is_outdated
            or len(out) == len(config.names)
            or (waited_us > _RESUMING_US and (is_defeated or waited_us > config.lease_us))
        )

    def _leases_left_us(self, now_us: int) -> dict[int, int]:
        if self._saved is not None and self.clock.ahead_us(now_us) is None:
            config = self._network.config
            left_us = self._began_us + config.lease_us - now_us
            return dict.fromkeys(set(range(len(config.names))) - self._assumed_off, left_us)
        return self._leases.left_us(now_us)

    def _by_name(self, by_node: dict[int, int]) -> dict[str, int]:
        return {self._network.config.names[node]: value for node, value in by_node.items()}

    def _keep_time(self, keeper: Timekeeper, now_us: int) -> None:
        if self._awaited_save is None:
            keeper.retire_old_terms(self._leases_left_us(now_us), now_us)
            if keeper.anchor_terms:
                self._leases.expire_old_terms(keeper.anchor_terms[0].term)
            everyone, reliabilities = self._sessions.by_node, self._network.estimates.reliabilities
            if anchor := keeper.name_anchor_if_needed(everyone, reliabilities, now_us):
                self._context.status.note("anchor", anchor.name)
                self._start_saving(now_us)

    def _start_saving(self, now_us: int) -> None:
        is_needed = self._keeper is not None and self._timeline.spans
        self._awaited_save = self._context.checkpoints.save() if is_needed else 0
        self.deadline_us = now_us

    def _follow_saving(self, now_us: int) -> Saving:
        """Return how the awaited save stands. A new anchor is told once that is safe."""
        if self._awaited_save is None:
            return Saving.SAVED
        if self._timeline.proposal:  # The leases have been cut back, so the nodes are waiting.
            self._context.checkpoints.abandon_if_hung(self._awaited_save)
        saving = self._context.checkpoints.progress(self._awaited_save)
        if saving is Saving.SAVED:
            self._awaited_save, keeper = None, self._keeper
            if keeper is not None and not keeper.is_term_saved:
                keeper.note_term_saved()
                anchor = self._sessions.by_node[keeper.anchor_terms[-1].anchor]
                self._leases.tell([anchor], now_us, is_urgent=True)
        return saving
