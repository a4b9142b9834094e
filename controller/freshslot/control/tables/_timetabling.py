"""One run under a timetable: when it starts, halts and changes over, and who is on lease.

Times are the controller's. Under `lease` the slots follow the network's time instead, which is
some way ahead of it, and go on from an earlier controller's if a checkpoint allows.
"""

import logging
from collections.abc import Callable
from typing import Any

from freshslot.accounting._feed import Batch
from freshslot.control._configuration import Impose
from freshslot.control._gate import Gate
from freshslot.control._pacing import LagChooser, Pacer
from freshslot.control._scheduler import Scheduler
from freshslot.control._sessions import Outbox, Session, Sessions
from freshslot.control.tables._holdover import Holdover
from freshslot.control.tables._layout import Probes, Slot, TableLayout, adapted, reach
from freshslot.control.tables._leases import Leases
from freshslot.control.tables._reader import SummaryReader
from freshslot.control.tables._saved import SavedLayout, SavedRun, settings_of
from freshslot.control.tables._succession import Span, Succession
from freshslot.control.tables._timekeeper import Timekeeper
from freshslot.planner._transmission import Timetable
from freshslot_agent._internal import wire

log = logging.getLogger("freshslot.daemon")

Save = Callable[[], Callable[[], bool]]
"""Starts writing a checkpoint, and returns a test of whether that has ended."""

_NOTICE_US, _LEASED_NOTICE_US = 400_000, 2_000_000
"""Before a change-over, besides some round trips. Half of it is for the nodes to confirm."""
_START_NOTICE_US = 50_000
_REST_US, _LEASED_REST_US, _URGENT_REST_US = 5_000_000, 20_000_000, 1_000_000
_SAVING_US, _SAVING_POLL_US = 500_000, 2_000
_SYNCING_US = 2_000_000
_RESUMING_US = 5_000_000
_CLOSE_EVERY_US = 250_000
_PINGS_AWAITED, _LEASED_PINGS_AWAITED = 3, 8
_RELEASED_REPORTS_US = 450_000
_ROUNDS_UNHEARD = 6


class Timetabling:
    def __init__(
        self,
        scheduler: Scheduler,
        sessions: Sessions,
        timing: tuple[Pacer, LagChooser],
        outbox: Outbox,
        note: Callable[..., None],
        saved: SavedRun | None,
        now_us: int,
    ) -> None:
        config = self._config = scheduler.config
        self.save: Save = lambda: lambda: True
        self.deadline_us = wire.NEVER
        self._sessions, (self._pacer, self._lag), self._note = sessions, timing, note
        self._keeper = Timekeeper(config, now_us) if config.lease_us else None
        self._leases = Leases(config, sessions, outbox, self._keeper)
        self._reader = SummaryReader(scheduler, note)
        self._probes = self._new_probes()
        self._unread: list[tuple[Session, wire.Summary]] = []
        self._saved, self._saved_layouts = saved, list[SavedLayout]()
        self._saving: tuple[Callable[[], bool], int] | None = None
        self._laid_out: Timetable | None = None
        self._adapted: tuple[Timetable, bool, Timetable] | None = None
        self._proposed: Timetable | None = None
        self._unconfirmed: set[int] = set()
        self._noted, self._settings = -1, ""
        self._is_urgent = self._is_outdated = False
        self._began_us = self._proposed_us = self._chores_us = now_us
        self._timed_us = wire.NEVER
        if saved is not None and self._keeper is not None:
            self._keeper.era, self._keeper.offices = saved.era, list(saved.offices)
            self._keeper.patience_us = saved.patience_us
            self._leases.epoch_us = saved.epoch_us
            spans = [Span(each.first_slot, each.layout()) for each in saved.layouts]
            self._leases.succession = Succession(spans)
            for session in sessions.by_node:
                sessions.set_leased(session, True)

    @property
    def has_started(self) -> bool:
        return self._reader.books is not None

    def follow(self, scheduler: Scheduler) -> None:
        """Another planner has taken over within the run."""
        self._reader.scheduler, self._is_urgent = scheduler, True
        self._config, self._settings = scheduler.config, ""

    def answer(self, session: Session, summary: wire.Summary, now_us: int) -> None:
        """The answer is a pong too, so it leaves before the summary is read."""
        if self._saved is not None and not self.has_started and self._saved.is_older_than(summary):
            self._is_outdated, self.deadline_us = True, now_us
        if self._is_outdated:
            return
        is_news = self._keeper is not None and self._keeper.take(session.node, summary, now_us)
        if is_news:
            self._take_first_time(now_us)
        self._leases.answer(session, summary, self._slot(now_us), now_us)
        if is_news:
            self._tell([each for each in self._sessions.by_node if each is not session], now_us)
        self._unread.append((session, summary))
        self.deadline_us = now_us

    def take_report(self, node: int, report: wire.Sent | wire.Heard, now_us: int) -> None:
        if self._reader.books is not None:
            self._reader.books.take_report(node, report, self._slot(now_us) + 1)
        if isinstance(report, wire.Sent) and self._leases.succession is not None:
            for _, _, layout in self._leases.succession.allowed(report.slot, report.slot + 1):
                for cell in layout.slots[report.slot % len(layout.slots)]:
                    if cell.sender == node:
                        self._reader.scheduler.note_fragments(cell.flow, node, report.fragments)

    def let_go(self, session: Session) -> None:
        self._leases.promises.release(session.node, session.id)
        self._sessions.set_leased(session, False)

    def read_summaries(self, gate: Gate, now_us: int) -> list[tuple[Session, wire.StatusReport]]:
        """Returns their nodes' conditions. A malformed page counts as if it had not come."""
        unread, self._unread = self._unread, []
        ahead_us = self._ahead_us(now_us)
        for session, summary in unread:
            try:
                self._reader.read(session, summary, ahead_us and now_us + sum(ahead_us))
            except wire.MalformedError as error:
                gate.reject_malformed(session.name, now_us, str(error))
        return [(session, summary.status._replace(held=())) for session, summary in unread]

    def is_ready(self, is_overdue: bool, now_us: int) -> bool:
        """Whether slot 0 can come. `is_overdue` once absent nodes have been awaited enough."""
        everyone, keeper = self._sessions.by_node, self._keeper
        if keeper is None:
            return True
        if self._saved is not None:
            return keeper.bounds.is_known
        is_overdue &= now_us > self._began_us + _SYNCING_US // 2
        if is_overdue or all(map(self._leases.is_in_touch, everyone)):
            self._keep_time(keeper, now_us)
        is_timed = all(session.up for session in everyone if session.alive)
        return keeper.bounds.is_known and (is_timed or now_us > self._timed_us + _SYNCING_US)

    def cannot_resume(self, now_us: int) -> bool:
        """Whether the checkpoint's run is over, for no node has its time any more."""
        keeper = self._keeper
        if self._saved is None or keeper is None or self.has_started or keeper.bounds.is_known:
            return self._is_outdated
        out = {node for node, era in keeper.eras.items() if era == wire.NO_ERA}
        waited_us = now_us - self._began_us
        is_defeated = all(office.is_defeated(out) for office in keeper.offices)
        return (
            self._is_outdated
            or len(out) == len(self._config.names)
            or (waited_us > _RESUMING_US and (is_defeated or waited_us > self._config.lease_us))
        )

    def start(self, now_us: int) -> int:
        """Returns the start of the feed's slot 0, on the clock of the stamps."""
        leases, slot_us, first = self._leases, self._config.slot_us, 0
        if self._saved is not None:
            first = self._slot(now_us) + 1
        else:
            notice_us = _START_NOTICE_US + self._round_trip_us()
            if self._pacer.next_slot == 0:
                self._pacer.epoch_us = now_us + notice_us
            ahead_us = (self._ahead_us(now_us) or (0,))[0]
            leases.epoch_us = max(0, self._pacer.epoch_us + ahead_us)
            self._laid_out = self._table()
            layout = TableLayout(0, self._with_probes(self._laid_out))
            slot = max(0, -((leases.epoch_us - now_us - ahead_us - notice_us) // slot_us))
            leases.succession = Succession([Span(slot, layout, is_halted=True)])
            self._saved_layouts.clear()
            self._start_saving(now_us)
        self._reader.open_books(leases.epoch_us, first)
        self._proposed_us = self._chores_us = self.deadline_us = now_us
        return leases.epoch_us + first * slot_us

    def stop(self, now_us: int) -> None:
        """The pacer's last slot is set anew, since the nodes need time to hear of it."""
        books, succession = self._reader.books, self._leases.succession
        if books is not None and succession is not None:
            end_slot = min(succession.end_slot, self._slot_after(self._halt_notice_us(), now_us))
            if end_slot < succession.end_slot:
                succession.end_slot, succession.proposal = end_slot, None
                self._pacer.end_slot = end_slot - books.first_slot
                self._tell(self._sessions.by_node, now_us, is_urgent=True)

    def is_idle(self) -> bool:
        """Whether it has halted, and the books are closed up to there."""
        books, succession = self._reader.books, self._leases.succession
        if books is None or succession is None:
            return True
        return succession.latest.is_halted and books.closed_through >= succession.latest.first_slot

    def advance(self, is_halted: bool, now_us: int) -> Batch | None:
        self.deadline_us = wire.NEVER
        books, succession, pacer = self._reader.books, self._leases.succession, self._pacer
        is_saving = self._is_saving(now_us)
        if books is None or succession is None:
            return None
        slot, slot_us = self._slot(now_us), self._config.slot_us
        if pacer.end_slot < wire.NEVER:
            succession.end_slot = pacer.end_slot + books.first_slot
        pacer.next_slot = max(pacer.next_slot, min(slot + 1 - books.first_slot, pacer.end_slot))
        if not is_saving and is_halted != succession.latest.is_halted:
            notice_us = self._halt_notice_us() if is_halted else self._round_trip_us()
            succession.set_halted(is_halted, self._slot_after(notice_us, now_us))
            self._tell(self._sessions.by_node, now_us, is_urgent=is_halted)
        if succession.proposal is not None and not is_saving:
            self._decide(succession, now_us)
        if released := self._released():
            horizon_us = self._sessions.horizon_us
            self._leases.grant(released, slot, self._lag.loop_us, horizon_us)
        if now_us < self._chores_us and slot < succession.end_slot:
            return None
        self._chores_us = now_us + _CLOSE_EVERY_US
        self._note_new_layout(succession, slot)
        if self._keeper is not None:
            ahead_us = self._keeper.ahead_us(now_us)[0]
            pacer.epoch_us = self._leases.epoch_us + books.first_slot * slot_us - ahead_us
            self._follow_leases(books.heard_slots, slot)
            self._keep_time(self._keeper, now_us)
        if not (is_halted or succession.proposal or self._saving):
            self._propose_if_due(succession, slot, now_us)
        pings = _LEASED_PINGS_AWAITED if self._keeper else _PINGS_AWAITED
        awaited_us = self._round_trip_us() + max(each.radio_us for each in self._sessions.by_node)
        ended = slot - (_RELEASED_REPORTS_US + awaited_us) // slot_us - 1 if released else slot
        overdue = slot - (pings * self._sessions.ping_us + awaited_us) // slot_us - 1
        slots = min(ended, succession.end_slot), overdue
        return self._reader.close(succession, self._sessions.by_node, slots, self._lag.lag)

    def period_slots(self) -> int:
        succession = self._leases.succession
        return len(succession.latest.layout.slots) if succession else 0

    def lease_left_us(self, now_us: int) -> int:
        """For how long after the run's end a node that has not heard of it may go on sending."""
        left_us = max(self._leases_left_us(now_us).values(), default=0)
        if (keeper := self._keeper) is not None:
            told = {each.node for each in self._sessions.by_node if self._leases.is_in_touch(each)}
            told -= self._leases.promises.reaching(self._slot(now_us))
            if all(office.is_defeated(told) for office in keeper.offices):
                return min(left_us, 2 * keeper.patience_us)
        return left_us

    def hand_over(self, holdover: Holdover, now_us: int) -> None:
        """Another run follows."""
        names = self._config.names
        holdover.known_runs.add(self._sessions.run)
        for node, left_us in self._leases_left_us(now_us).items():
            holdover.expect([names[node]], now_us + left_us)
        if self._keeper is not None:
            holdover.expect_eras(names, list(self._keeper.offices), self._keeper.patience_us)
        for session in self._sessions.by_node:
            self._sessions.set_leased(session, False)

    def export_state(self, impose: Impose) -> dict[str, Any] | None:
        keeper, succession = self._keeper, self._leases.succession
        if keeper is None or succession is None:
            return None
        self._settings = self._settings or settings_of(self._config, impose)
        spans = list(succession.spans)
        if succession.proposal is not None and self._proposed is None:
            spans.append(succession.proposal.span)
        firsts = {span.layout: span.first_slot for span in reversed(spans)}
        known = {each.number: each for each in self._saved_layouts}
        self._saved_layouts = [
            known.get(layout.number) or SavedLayout.of(first, layout)
            for layout, first in reversed(firsts.items())
        ]
        return {
            "settings": self._settings,
            "run": self._sessions.run,
            "key": self._sessions.key.hex(),
            "epoch_us": self._leases.epoch_us,
            "layouts": [dict(each) for each in self._saved_layouts],
            "era": keeper.era,
            "offices": list(keeper.offices),
            "patience_us": keeper.patience_us,
        }

    def _ahead_us(self, now_us: int) -> tuple[int, int] | None:
        if self._keeper is None:
            return 0, 0
        return self._keeper.ahead_us(now_us) if self._keeper.bounds.is_known else None

    def _slot(self, now_us: int) -> int:
        """Before any is known, one in which no lease allows anything."""
        ahead_us, epoch_us = self._ahead_us(now_us), self._leases.epoch_us
        if ahead_us is None or epoch_us == wire.NO_TIME:
            return wire.NO_TIME
        return (now_us + ahead_us[0] - epoch_us) // self._config.slot_us

    def _slot_after(self, notice_us: int, now_us: int) -> int:
        return max(self._slot(now_us + notice_us) + 1, self._leases.granted_through)

    def _round_trip_us(self) -> int:
        alive = (each.round_trip_us or 0 for each in self._sessions.by_node if each.alive)
        return max(alive, default=0)

    def _halt_notice_us(self) -> int:
        return _START_NOTICE_US + 2 * self._round_trip_us()

    def _released(self) -> list[Session]:
        everyone = self._sessions.by_node
        return [
            each for each in everyone if each.up and each.id and wire.TABLES not in each.abilities
        ]

    def _tell(self, sessions: list[Session], now_us: int, is_urgent: bool = False) -> None:
        self._leases.tell(sessions, self._slot(now_us), now_us, is_urgent)

    def _leases_left_us(self, now_us: int) -> dict[int, int]:
        config, promises, ahead_us = self._config, self._leases.promises, self._ahead_us(now_us)
        if ahead_us is None:
            left_us = self._began_us + config.lease_us - now_us
            return dict.fromkeys(range(len(config.names)), left_us) if self._saved else {}
        slot = self._slot(now_us - ahead_us[1])
        return {
            node: (promises.end_slot(node) - slot) * config.slot_us * 1001 // 1000
            for node in promises.reaching(slot)
        }

    def _take_first_time(self, now_us: int) -> None:
        if self._saved is not None and self._timed_us == wire.NEVER:
            end_slot = self._slot(now_us + _LEASED_NOTICE_US) + self._leases.lease_slots
            for node in range(len(self._config.names)):
                self._leases.promises.presume(node, end_slot, self._leases.serial)
        self._timed_us = min(self._timed_us, now_us)

    def _keep_time(self, keeper: Timekeeper, now_us: int) -> None:
        if self._saving is None:
            keeper.retire_old_eras(self._leases_left_us(now_us), now_us)
            reliabilities = self._reader.scheduler.estimates.reliabilities
            if heir := keeper.name_anchor_if_needed(self._sessions.by_node, reliabilities, now_us):
                self._leases.is_office_saved = False
                self._note("anchor", heir.name)
                self._start_saving(now_us)

    def _follow_leases(self, heard_slots: list[int], slot: int) -> None:
        """A node out of touch is on lease, unless those who should hear it do not."""
        config, everyone = self._config, self._sessions.by_node
        quiet = _ROUNDS_UNHEARD * self._probes.round_slots + _RESUMING_US // config.slot_us
        for session in everyone:
            node = session.node
            listeners = (everyone[config.ends[link][1]] for link in config.links_from[node])
            if session.alive or not any(map(Session.is_ready, listeners)):
                heard_slots[node] = max(
                    heard_slots[node], slot if session.leased or session.alive else 0
                )
            has_lease = self._leases.promises.end_slot(node) > slot
            self._sessions.set_leased(session, has_lease and heard_slots[node] > slot - quiet)

    def _new_probes(self) -> Probes:
        scheduler = self._reader.scheduler
        probes = Probes(self._config, scheduler.planner, scheduler.is_estimating)
        if self._keeper is not None:
            self._keeper.allow_for(probes.round_slots * self._config.slot_us)
        return probes

    def _with_probes(self, table: Timetable) -> list[Slot]:
        self._probes = self._new_probes()
        return self._probes.added_to(table)

    def _table(self) -> Timetable:
        """The same object for as long as nothing changes."""
        table, has_repairs = self._reader.scheduler.planner.rule.table, not self._released()
        assert table is not None
        if (
            self._adapted is None
            or self._adapted[0] is not table
            or self._adapted[1] != has_repairs
        ):
            self._adapted = table, has_repairs, adapted(table, self._config.packs, has_repairs)
        return self._adapted[2]

    def _propose_if_due(self, succession: Succession, slot: int, now_us: int) -> None:
        table, (first_slot, layout, _) = self._table(), succession.latest
        if (table is self._laid_out and not layout.kept) or slot < first_slot:
            return
        is_urgent = table is not self._laid_out and (self._is_urgent or self._is_broken(layout))
        rest_us = _URGENT_REST_US if is_urgent else _LEASED_REST_US if self._keeper else _REST_US
        if now_us < self._proposed_us + rest_us:
            return
        everyone = self._sessions.by_node
        notice_us = (_LEASED_NOTICE_US if self._keeper else _NOTICE_US) + 8 * self._round_trip_us()
        first_slot = self._slot_after(notice_us, now_us)
        holders = self._leases.promises.reaching(first_slot)
        absent = {node for node in holders if not self._leases.is_in_touch(everyone[node])}
        absent |= holders & self._unconfirmed if is_urgent else set()
        self._unconfirmed = set()
        is_same = table is self._laid_out and absent == layout.kept
        if is_same or (not is_urgent and any(everyone[node].up for node in absent)):
            return
        self._proposed_us = now_us
        slots = self._with_probes(table)
        if succession.propose(slots, absent, first_slot, now_us + notice_us // 2):
            self._proposed, self.deadline_us = table, now_us
            self._tell(everyone, now_us, is_urgent=True)

    def _is_broken(self, layout: TableLayout) -> bool:
        """Whether it counts on a node or link that is dead, or lacks what the new table has."""
        scheduler, links = self._reader.scheduler, self._config.link_between
        up, reliabilities = scheduler.up, scheduler.estimates.reliabilities
        return not reach(layout.slots) >= reach(self._table(), self._config.pair_index) or any(
            not (up[sender] and up[receiver] and reliabilities[links[sender, receiver]])
            for sender, receiver in layout.hops
            if sender not in layout.kept and (sender, receiver) in links
        )

    def _decide(self, succession: Succession, now_us: int) -> None:
        assert succession.proposal is not None
        (first_slot, layout, _), decide_by_us = succession.proposal
        if self._proposed is None:  # it was confirmed, and the checkpoint now has it
            succession.commit()
            self._tell(self._sessions.by_node, now_us)
            return
        self._unconfirmed = self._leases.promises.reaching(first_slot) - layout.kept
        if not self._unconfirmed:
            self._laid_out, self._proposed, self._is_urgent = self._proposed, None, False
            self._start_saving(now_us)
        elif now_us >= decide_by_us:
            succession.proposal = None
            self._tell(self._sessions.by_node, now_us)

    def _note_new_layout(self, succession: Succession, slot: int) -> None:
        first_slot, layout, is_halted = succession.latest
        if layout.number != self._noted and slot >= first_slot and not is_halted:
            self._noted = layout.number
            kept = ", ".join(self._config.names[node] for node in sorted(layout.kept)[:5])
            text = f"number {layout.number}, of {len(layout.slots)} slots"
            self._note(
                "timetable",
                f"{text}, round the old cells of {kept}" if kept else text,
                slot + 1 - first_slot,
            )

    def _start_saving(self, now_us: int) -> None:
        """What the nodes are told must be in the checkpoint first, or a restart could undo it."""
        is_saved = self.save() if self._keeper and self._leases.succession else None
        self._saving, self.deadline_us = (is_saved or (lambda: True), now_us + _SAVING_US), now_us

    def _is_saving(self, now_us: int) -> bool:
        if self._saving is None:
            return False
        is_saved, given_up_us = self._saving
        if not is_saved() and now_us < given_up_us:
            self.deadline_us = now_us + _SAVING_POLL_US
            return True
        self._saving = None
        if not self._leases.is_office_saved and self._keeper is not None:
            self._leases.is_office_saved = True
            anchor = self._sessions.by_node[self._keeper.offices[-1].anchor]
            self._tell([anchor], now_us, is_urgent=True)
        return False
