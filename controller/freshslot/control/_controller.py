"""Controller logic: when slots begin, are granted and are closed.

It holds no socket and reads no clock. Every method takes the time, counted from when the socket
was bound, and `deadline_us` says when `advance` is next due.

Invariants: a slot is granted at most once; no grant ends more than the horizon after it is
issued; and none is issued until an earlier controller's horizon has passed.
"""

import logging
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from freshslot.accounting._feed import Change, Note, Sink, Status
from freshslot.control._book import UNDELIVERABLE, Book
from freshslot.control._lag import LagChooser, horizon_us
from freshslot.control._layout import Impose, Layout
from freshslot.control._reception import Identity, Reception, Send
from freshslot.control._roster import Member
from freshslot.control._schedule import GrantEntry, Schedule
from freshslot.planner._planner_api import Planner
from freshslot_agent.node._host import NEVER
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.runtime._logs import RateLimitedLog

log = logging.getLogger("freshslot.daemon")

_CHORES_US = 50_000
_MOST_SLOTS_PER_CHORE = 10
"""Closing more slots at once would hold up the next decision."""
_STATUS_US = 250_000
_REPORT_TIMEOUT_US = 400_000
_REJOIN_WAIT_US = 500_000


@dataclass(frozen=True)
class Settings:
    slots: int | None = None
    lag: int | None = None
    wait_us: int = 5_000_000
    """How long slot 0 waits for absent nodes."""
    impose: Impose = None
    links: str = "estimated"


class Controller:
    def __init__(
        self,
        layout: Layout,
        planner: Planner,
        settings: Settings,
        send: Send,
        sink: Sink,
        rng: random.Random,
        now_us: int,
        stopwatch: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.lag = LagChooser(layout.slot_us, settings.lag)
        self.schedule = Schedule(layout, planner, Book(), self.lag, settings.links)
        self.horizon_us = horizon_us(layout.slot_us, settings.lag)
        self.reception = Reception(
            self.schedule, send, rng, self.horizon_us, settings.impose, self.note
        )
        self.on_command: Callable[[bytes, dict[Any, Any]], None] = lambda peer, command: None
        self.deadline_us = now_us
        self.started = self.finished = self.paused = False
        self.reload_failures, self.last_reload_ok = 0, True
        self._settings, self._send, self._sink, self._stopwatch = settings, send, sink, stopwatch
        self._slot_us = layout.slot_us
        self._log = RateLimitedLog(log)
        self._ready_us = self._chores_us = self._status_us = now_us
        self._first_rejoin_us = NEVER
        self._next_slot, self._end_slot = 0, NEVER if settings.slots is None else settings.slots
        self._decide_at_us = NEVER
        self._decision_times_s: list[float] = []
        self._pending_change: tuple[Layout, Planner, str] | None = None

    def on_message(self, peer: bytes, identity: Identity | None, data: bytes, now_us: int) -> None:
        try:
            member, message = self.reception.admit(peer, identity, data, now_us)
            if message is None:
                return
            if member is not None and wire.STATUS <= message[0] <= wire.CHANNEL:
                if message[1] == self.reception.run:
                    self._take_report(member, message, now_us)
            else:
                self._answer(peer, identity, member, message, now_us)
        except wire.MalformedError as error:
            self.reception.reject_malformed(peer, now_us, str(error))

    def advance(self, now_us: int) -> None:
        if now_us >= self._decide_at_us:
            self._grant_due_slots(now_us)
        if now_us >= self._chores_us:
            self._do_chores(now_us)
        # Chores are best done just after a grant, and wake the loop only if none comes.
        self.deadline_us = min(self._decide_at_us, self._chores_us + min(self._slot_us, _CHORES_US))

    def change(self, layout: Layout, planner: Planner, reason: str) -> None:
        """If numbers change their meaning, grants stop until the open ones have been closed."""
        self._pending_change = layout, planner, reason
        self._change_if_possible()

    def stop(self) -> None:
        """Grant no more. `finished` follows once the last outcomes are in."""
        self._end_slot = min(self._end_slot, self._next_slot)
        self._decide_at_us = NEVER

    def note(self, kind: str, subject: str) -> None:
        self._sink.note(Note(self._next_slot, kind, subject))

    def _take_report(self, member: Member, message: tuple[Any, ...], now_us: int) -> None:
        kind, schedule, node = message[0], self.schedule, member.index
        if kind == wire.HEARD:
            schedule.note_heard(node, message, now_us)
        elif kind == wire.SENT:
            schedule.note_sent(node, message[2], message[3], message[4], message[6])
        elif kind == wire.SAMPLE:
            schedule.note_held(message[2], node, message[3], message[3], now_us)
        elif kind == wire.CHANNEL:
            schedule.note_channel(node, message)
        else:
            member.take_status(message)
            for entry in message[6]:
                flow, stamp_us, arrived_us = wire.row(entry, int, int, int)
                schedule.note_held(flow, node, stamp_us, arrived_us, now_us)
            self.reception.refresh(member)
            if not self.started:
                self._start_if_ready(now_us)
        # Deciding as soon as the awaited outcome is in gives the next grant the most time.
        awaited = self._next_slot - 1 - self.lag.lag
        if (
            self._decide_at_us != NEVER
            and schedule.book.is_settled(awaited)
            and now_us >= self._sending_us(awaited)
        ):
            self._decide_at_us = self.deadline_us = now_us

    def _answer(
        self,
        peer: bytes,
        identity: Identity | None,
        member: Member | None,
        message: tuple[Any, ...],
        now_us: int,
    ) -> None:
        kind, reception = message[0], self.reception
        if kind == wire.PING and member is not None:
            reception.ping(member, peer, message[1], message[2], now_us)
        elif kind == wire.PING:
            self._send(peer, wire.encode(wire.WHO))
        elif kind == wire.HELLO:
            reception.hello(peer, identity, message[1], now_us)
        elif kind == wire.BYE and member is not None:
            reception.leave(member, message[1], now_us)
        elif kind == wire.ECHO:
            self._send(peer, wire.encode(wire.REPLY, True, ""))
        elif kind == wire.COMMAND and identity is not None and identity.role != "operator":
            why = f"the key of node {identity.name!r} cannot give commands; use an operator's key"
            reception.reject("wrong_key", now_us, why)
            self._send(peer, wire.encode(wire.REPLY, False, why))
        elif kind == wire.COMMAND:
            self.on_command(peer, message[1])
        elif kind >= wire.WELCOME:
            raise wire.MalformedError("only a controller sends this kind")

    def _sending_us(self, slot: int) -> int:
        return self.reception.epoch_us + slot * self._slot_us + self.schedule.layout.guard_us

    def _grant_due_slots(self, now_us: int) -> None:
        schedule, slot = self.schedule, self._next_slot
        late_us = now_us - self._sending_us(slot) - self._slot_us // 2
        if late_us > 0:
            self._next_slot = min(slot + late_us // self._slot_us + 1, self._end_slot)
            if not self.paused:
                schedule.book.note_stall(slot, self._next_slot)
            self._plan_next_decision()
        entries: list[GrantEntry] = []
        while now_us >= self._decide_at_us:
            if not self.paused and self._pending_change is None:
                start_s = self._stopwatch()
                entries += schedule.plan(self._next_slot)
                self._decision_times_s.append(self._stopwatch() - start_s)
            self._next_slot += 1
            self._plan_next_decision()
        if entries:
            self._send_grants(entries)
        schedule.planner.maintain()

    def _plan_next_decision(self) -> None:
        awaited_us = self._sending_us(self._next_slot - 1 - self.lag.lag)
        is_due = self.started and self._next_slot < self._end_slot
        self._decide_at_us = awaited_us + self.lag.decide_after_us if is_due else NEVER

    def _send_grants(self, entries: list[GrantEntry]) -> None:
        """One message to each node concerned, senders first."""
        by_node: dict[int, list[GrantEntry]] = {entry[2]: [] for entry in entries}
        for entry in entries:
            by_node[entry[2]].append(entry)
            for receiver in entry[3]:
                by_node.setdefault(receiver, []).append(entry)
        reception, encoded, message = self.reception, None, b""
        for node, own in by_node.items():
            if own != encoded:
                encoded, message = (
                    own,
                    wire.encode(wire.GRANTS, reception.run, reception.epoch_us, own),
                )
            member = reception.roster.members[node]
            if member.peer is None or not self._send(member.peer, message):
                reception.give_up_on(member)
                for slot, *_ in own:
                    self.schedule.note_sent(node, slot, UNDELIVERABLE, wire.NO_TIME, 0)

    def _do_chores(self, now_us: int) -> None:
        stalled = now_us - self._chores_us > 4 * _CHORES_US
        self._chores_us = now_us + min(_CHORES_US, _MOST_SLOTS_PER_CHORE * self._slot_us)
        if stalled:  # what was said meanwhile may still be unread
            self.reception.roster.excuse_silence(now_us)
        elif self.started:
            self._close_slots(now_us)
        if not self.started:
            self.schedule.planner.maintain()
            self._start_if_ready(now_us)
        self._change_if_possible()
        if now_us >= self._status_us:
            self._status_us = now_us + _STATUS_US
            self.reception.check_liveness(now_us)
            self._follow_round_trips(now_us)
            self._report_status()
        if self.schedule.book.closed_through >= self._end_slot and not self.finished:
            self.finished = True
            self.reception.broadcast(wire.encode(wire.END, self.reception.run))

    def _close_slots(self, now_us: int) -> None:
        elapsed_us = now_us - self.reception.epoch_us - self.lag.loop_us
        ended = min((elapsed_us - _CHORES_US) // self._slot_us, self._next_slot)
        batch = self.schedule.close(ended, (elapsed_us - _REPORT_TIMEOUT_US) // self._slot_us)
        if batch is not None:
            self._sink.batch(batch)
            self.reception.rest_failing_senders(batch.grants, now_us)

    def _start_if_ready(self, now_us: int) -> None:
        reception = self.reception
        if reception.earlier_horizon_us:
            self._first_rejoin_us = min(self._first_rejoin_us, now_us)
        given_up_us = min(
            self._ready_us + self._settings.wait_us, self._first_rejoin_us + _REJOIN_WAIT_US
        )
        if now_us < max(self.horizon_us, reception.earlier_horizon_us) or self._end_slot == 0:
            return
        if now_us < given_up_us and not all(self.schedule.up):
            return
        self._follow_round_trips(now_us)
        self.started = True
        reception.epoch_us = now_us + (self.lag.lag + 1) * self._slot_us
        self.schedule.start(reception.epoch_us)
        self._plan_next_decision()
        self.deadline_us = self._chores_us = self._status_us = now_us
        absent = [repr(member.name) for member in reception.roster.members if not member.up]
        log.info("slot 0: %d nodes up, lag %d", sum(self.schedule.up), self.lag.lag)
        if absent:
            log.warning("starting without %s, which may join later", ", ".join(absent[:10]))

    def _follow_round_trips(self, now_us: int) -> None:
        up = [m for m in self.reception.roster.members if m.alive and m.state == wire.READY]
        times_s = sorted(self._decision_times_s) or [0.0]
        before = self.lag.lag
        self.lag.update(
            now_us,
            max((member.round_trip_us or 0 for member in up), default=0),
            max((member.radio_us for member in up), default=0),
            int(times_s[len(times_s) // 2] * 1e6),
        )
        if self.started and self.lag.lag != before:
            self._plan_next_decision()
            log.info("lag is now %d, was %d", self.lag.lag, before)
        if self.lag.needed > self.lag.lag:
            advice = "lag %d is too small for a loop of %.1f ms; lengthen the slot or raise --lag"
            self._log.warn("short", now_us, advice, self.lag.lag, self.lag.loop_us / 1e3)

    def _report_status(self) -> None:
        planner = self.schedule.planner
        times_s, self._decision_times_s = self._decision_times_s, []
        self._sink.status(
            Status(
                "paused" if self.paused else "running" if self.started else "waiting",
                self.lag.lag,
                [member.status() for member in self.reception.roster.members],
                list(self.schedule.estimates.reliabilities),
                planner.routes(),
                planner.debts(),
                planner.targets(),
                planner.reachable(),
                times_s,
                dict(self.reception.rejected),
                self.reload_failures,
                self.last_reload_ok,
            )
        )

    def _change_if_possible(self) -> None:
        if self._pending_change is None:
            return
        layout, planner, reason = self._pending_change
        old = self.schedule
        renumbered = not layout.is_numbered_like(old.layout)
        if renumbered and old.book.open:
            return
        self._pending_change = None
        self.schedule = Schedule(layout, planner, old.book, self.lag, self._settings.links)
        self.schedule.take_over(old)
        self._sink.change(Change(layout.scenario, planner.name, reason))
        self.reception.follow(self.schedule, renumbered)
