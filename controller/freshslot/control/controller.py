"""Controller logic: it keeps the sessions, and drives one schedule source at a time.

Every method takes the time, counted from when the socket was bound. After each, the shell drains
`outbox` and `commands`, and `deadline_us` says when `advance` is next due.

Invariant: nothing is scheduled while an earlier controller's or run's schedules may still hold.
"""

import logging
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from freshslot.accounting.feed import Sink, Wait
from freshslot.control.configuration import Configuration, Impose
from freshslot.control.delivery_status import exchange_delivery_status
from freshslot.control.earlier_leases import EarlierLeases
from freshslot.control.fallback import FallbackLeases
from freshslot.control.gate import Gate, Identity
from freshslot.control.interruption import Interruption
from freshslot.control.lag_log import LagLog
from freshslot.control.measuring import Measuring
from freshslot.control.mismatches import take_profile
from freshslot.control.network import NetworkState
from freshslot.control.pacing import LagChooser, horizon_us
from freshslot.control.progress import Progress
from freshslot.control.requests import screen
from freshslot.control.roll_call import USUAL_WAIT_US, RollCall
from freshslot.control.runs import Runs
from freshslot.control.saving import Checkpoints
from freshslot.control.session import Session
from freshslot.control.sessions import Outbox, Refusal, Sessions
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot.control.start_conditions import StartConditions
from freshslot.control.status import StatusWriter
from freshslot.control.timed_modes import is_worth_measuring
from freshslot.control.waits import WaitLog, describe_waits
from freshslot.planner.planner import Planner
from freshslot.text import encryption_text
from freshslot_agent.internal import wire

log = logging.getLogger("freshslot.daemon")

_CHORES_US = 50_000
_STATUS_US = 250_000
_SENDING_US = 200
"""Chores wait this long after a decision. Its schedules pass through other threads, which Linux
would often queue behind the chores even though another core is about to be free."""


@dataclass(frozen=True)
class Settings:
    slots: int | None = None
    lag: int | None = None
    wait_us: int | None = None
    """Slot 0 waits this long for absent nodes. By default a restart waits less than a start."""
    impose: Impose = None
    links: str = "estimated"
    """This is `estimated`, `fixed`, or `surveyed` to probe in every slot."""
    host: int | None = None
    """This names the controller's machine, as a hello names the node's."""
    admits_keyless: bool = True
    """Without keys, only the controller's own user can connect, so an unlisted node may join."""


class Controller:
    def __init__(
        self,
        config: Configuration,
        planner: Planner,
        settings: Settings,
        sink: Sink,
        rng: random.Random,
        now_us: int,
        stopwatch: Callable[[], float] = lambda: 0.0,
        checkpoint: dict[str, Any] | None = None,
    ) -> None:
        self.outbox: Outbox = []
        self.commands: list[tuple[bytes, wire.Command]] = []
        self.deadline_us = now_us
        self.finished = self.paused = False
        self.gate = Gate()
        self.sessions = Sessions(
            self.outbox, rng, settings.impose, settings.host, settings.admits_keyless
        )
        self.progress = Progress(config.slot_us, settings.slots)
        self.earlier_leases = EarlierLeases()
        self.checkpoints = Checkpoints()
        self.status = StatusWriter(sink, self.sessions, self.gate, self.progress)
        self.fallback = FallbackLeases(self.sessions, self.status)
        self.is_choosing = False
        """This holds slot 0 back while the policy is weighed against the nodes' radios."""
        self._settings, self._sink, self._stopwatch = settings, sink, stopwatch
        self._now_us = self._chores_us = self._status_us = now_us
        self._chores_due_us = now_us
        """From this time on, a decision brings the chores forward to just after itself."""
        self._start_conditions = StartConditions(
            self.sessions, self.progress, self.earlier_leases, RollCall(now_us, settings.wait_us)
        )
        self._wait_log = WaitLog(self.status)
        self._is_stopping, self._checkpoint = False, checkpoint or {}
        self._may_measure = not config.scenario.slot_is_auto and settings.links != "surveyed"
        """A run in a stated slot is measured at most once, when a hello shows that to be of use."""
        measuring = self._new_measuring(config) if config.scenario.slot_is_auto else None
        self._begin_first_run(config, planner, measuring, may_resume=measuring is None)

    @property
    def measuring(self) -> Measuring | None:
        """This holds slot 0 back until `take_slot` or `take_mode` is called."""
        return self._runs.measuring

    @property
    def network(self) -> NetworkState:
        return self._runs.network

    @property
    def source(self) -> ScheduleSource:
        return self._runs.source

    @property
    def is_changing(self) -> bool:
        return self.measuring is not None or self._runs.is_changing

    def waits(self) -> list[Wait]:
        """Return what is being held up for safety's sake, once the nodes have had time to come."""
        is_due = self.progress.started or self._start_conditions.are_nodes_overdue(self._now_us)
        return describe_waits(self._runs.waits_us(self._now_us)) if is_due else []

    def proceed(self) -> list[str]:
        """End every wait, since the operator says that the awaited nodes are off. Return those."""
        return self._runs.assume_off(self._now_us)

    def on_message(self, peer: bytes, identity: Identity | None, data: bytes, now_us: int) -> None:
        self._now_us, session = now_us, self.sessions.by_peer.get(peer)
        name = session.name if session else None
        if not self.gate.admits(peer, identity, name, len(data), now_us):
            return
        try:
            message = wire.decode(data)
            if session is not None:
                self.sessions.heard_from(session, now_us)
            if session is not None and isinstance(message, wire.Report):
                self._take_report(session, message, now_us)
            else:
                self._answer(peer, identity, session, message, now_us)
        except wire.MalformedError as error:
            self.gate.reject_malformed(name, now_us, str(error))
        except Refusal as refusal:
            self.gate.reject(refusal.cause, now_us, refusal.reason)
            self.outbox.append((peer, wire.Refused(refusal.reason)))
        self._runs.follow_sessions()
        self.deadline_us = min(self.deadline_us, self.source.deadline_us)

    def on_undeliverable(self, peer: bytes, message: wire.FromController) -> None:
        if isinstance(message, wire.Schedule) and peer in self.sessions.by_peer:
            self.source.note_unsent(self.sessions.by_peer[peer], message)
            self._runs.follow_sessions()

    def advance(self, now_us: int) -> None:
        self._now_us = now_us
        if self._is_stopping:
            self.source.stop(now_us)
        if now_us >= self.source.deadline_us:
            self._drive_source(now_us)
            if now_us >= self._chores_due_us:
                self._chores_us = min(self._chores_us, now_us + (_SENDING_US if self.outbox else 0))
            if self.outbox:
                self.deadline_us = now_us  # The rest can wait until the schedules have left.
                return
        self.source.catch_up()
        if now_us >= self._chores_us:
            self._do_chores(now_us)
        self.deadline_us = min(self.source.deadline_us, self._chores_us)

    def change(self, config: Configuration, planner: Planner, reason: str) -> None:
        """If the nodes must be told of it, scheduling halts until the open slots are closed."""
        self._runs.change(config, planner, reason, self._now_us)
        self.deadline_us = min(self.deadline_us, self.source.deadline_us)

    def take_slot(
        self, config: Configuration, planner: Planner, slots: int | None, now_us: int
    ) -> None:
        """Go on to a run at the slot that was chosen. The sink has started over."""
        assert config.scenario.slot_choice is not None
        self._now_us = now_us
        self.progress.start_over(config.slot_us, slots)
        self._start_conditions.await_nodes_again(now_us)
        self._begin_first_run(config, planner, None, may_resume=False)
        text = config.scenario.slot_choice.describe()
        log.info("slot: auto chose %s", text)
        self.status.note("slot", text)
        if self.paused:
            self.status.note("paused", "")

    def take_mode(self, config: Configuration, planner: Planner, now_us: int) -> None:
        """Go on to a run in the stated slot, in the mode that was chosen."""
        self._runs.measuring, self._now_us = None, now_us
        self._start_conditions.await_nodes_again(now_us)
        self.change(config, planner, "the nodes' radios")

    def shut_out(self, names: set[str]) -> None:
        """The keys of these nodes have been withdrawn. Call it before the reload's `change`."""
        self.sessions.shut_out(names)
        if names:
            self.fallback.note_key_withdrawn()
        self._runs.follow_sessions()

    def set_paused(self, paused: bool) -> None:
        self.paused = paused
        self.status.note("paused" if paused else "resumed", "")

    def stop(self, may_return: bool = False) -> None:
        """Schedule no more. `finished` follows once the last outcomes are in.

        With `may_return`, as when the machine reboots, nodes on lease are left to flood.
        """
        if not self._is_stopping:
            if may_return:
                self.fallback.prepare_for_restart(self.network.config, self.paused)
            self._is_stopping, self.deadline_us = True, self._now_us

    def export_state(self) -> dict[str, Any] | None:
        """Return what a checkpoint keeps, or None before there is anything."""
        if not self.progress.started:
            return None
        state = self.network.export_state(Interruption.RESTART)
        if joined := [node.name for node in self.network.config.scenario.nodes if node.has_joined]:
            state["joined"] = joined
        if left_us := self.earlier_leases.left_us(self._now_us):
            state["holdover"] = left_us
        elif not self.finished and (lease := self.source.export_lease()):
            state["lease"] = lease
        return state

    # Messages.

    def _answer(
        self,
        peer: bytes,
        identity: Identity | None,
        session: Session | None,
        message: object,
        now_us: int,
    ) -> None:
        match message:
            case wire.Ping() if session is not None:
                self._answer_ping(peer, session, message, now_us)
            case wire.Ping():
                self.outbox.append((peer, wire.Who()))
            case wire.Hello():
                self._take_hello(peer, identity, message, now_us)
            case wire.Bye() if session is not None:
                if message.reason:
                    why = f"{session.name!r} cannot take part: {message.reason}"
                    self.gate.reject("unfit", now_us, why)
                self.source.note_left(session)
                self.sessions.leave(session)
            case wire.Bye() | wire.Report():
                pass  # Its node is told to say hello when it next pings.
            case _:
                answer = screen(message, identity, self.gate, now_us)
                if isinstance(answer, wire.Command):
                    self.commands.append((peer, answer))
                else:
                    self.outbox.append((peer, answer))

    def _take_hello(
        self, peer: bytes, identity: Identity | None, hello: wire.Hello, now_us: int
    ) -> None:
        try:
            has_joined = self.sessions.hello(peer, identity, hello, now_us)
        except Refusal as refusal:
            if refusal.cause == "unknown_node":
                self._start_conditions.take_unknown_hello(hello, now_us)
            raise
        self.fallback.follow_radios()
        self._start_conditions.take_hello(hello, now_us)
        if has_joined and self._should_measure():
            self._may_measure = False
            self._runs.measure(self._new_measuring(self.network.config), now_us)
        elif has_joined:
            self.sessions.welcome(self.sessions.by_peer[peer])

    def _should_measure(self) -> bool:
        if self.progress.started or not self._may_measure:
            return False
        known = [session for session in self.sessions.by_node if session.id is not None]
        return is_worth_measuring(self.network.config.scenario, known)

    def _answer_ping(self, peer: bytes, session: Session, ping: wire.Ping, now_us: int) -> None:
        sessions = self.sessions
        is_current = (ping.run, ping.clock) == (sessions.run, sessions.clock)
        if is_current:
            self.status.troubles.note_ping(session, ping.local_us, now_us)
            schedules = self.source.renew(session, ping, now_us)
            delivery = exchange_delivery_status(ping, session, sessions, self.network)
            epoch_us, terms = self.source.epoch_us, self._fallback_terms(session, ping, now_us)
            pong = wire.Pong(
                ping.run, ping.clock, ping.local_us, now_us, epoch_us, schedules, terms, delivery
            )
            self.outbox.append((peer, pong))
            if ping.report is not None:
                self._take_report(session, ping.report, now_us)
        if not is_current or ping.revision < session.revision:
            sessions.welcome(session)

    def _fallback_terms(
        self, session: Session, ping: wire.Ping, now_us: int
    ) -> wire.FallbackTerms | None:
        """A node that cannot be served yet is told nothing, and so keeps to its earlier terms."""
        if self.paused or (self.finished and not self.fallback.outlasts_controller):
            return self.fallback.revoke(session, ping)
        if self.fallback.outlasts_controller:
            return None
        if not (self.source.has_started and session.up) or self.earlier_leases.holds(now_us):
            return None
        lead_us = (self.lag.lag + self.lag.lead + 2) * self.progress.slot_us
        return self.fallback.renew(session, ping, self.network.config, lead_us, now_us)

    def _take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        if report.run != self.sessions.run:
            return
        self.source.take_report(session, report, now_us)
        if report.frame_list is not None:
            self.network.take_frame_list(session.node, report.frame_list, now_us)
        self.fallback.take_report(session, report, self.network.config, now_us)
        if report.timing is not None:
            session.timing = report.timing
        if report.radio is not None:
            neighbours = set(self.network.config.neighbours(session.node))
            take_profile(session, report.radio, self.sessions.by_node, neighbours)
        if report.condition is not None:
            self.sessions.take_condition(session, report.condition)
            self.earlier_leases.note_stopped(session.name, now_us)
            self.earlier_leases.take_foreign_frames(
                session.name, session.counters.get("foreign", 0)
            )
            self._runs.follow_radio(session)
            self._runs.follow_sessions()
            if not self.progress.started:
                self._start_if_ready(now_us)

    # Slots.

    def _drive_source(self, now_us: int) -> None:
        self._runs.restart_if_needed(now_us)
        source = self.source
        if self.progress.started and not source.has_started and source.is_ready(True, now_us):
            source.start(now_us)
        source.advance(self.paused or self._runs.must_halt(now_us), now_us)
        self._runs.follow_sessions()

    def _start_if_ready(self, now_us: int) -> None:
        if self.measuring is not None or self.is_choosing or self._is_stopping:
            return
        if not self._start_conditions.are_met(self.source, now_us):
            return
        self.source.follow_round_trips(now_us)
        self.source.start(now_us)
        self.deadline_us = self._chores_us = self._chores_due_us = self._status_us = now_us
        absent = [repr(session.name) for session in self.sessions.by_node if not session.up]
        log.info("slot 0: %d nodes up, lag %d", sum(self.network.up), self.source.shown_lag.lag)
        log.info("%s", encryption_text(self.network.config.scenario.is_encrypted))
        if absent:
            log.warning("starting without %s, which may join later", ", ".join(absent[:10]))

    def _do_chores(self, now_us: int) -> None:
        progress, has_stalled = self.progress, now_us - self._chores_due_us > 4 * _CHORES_US
        if has_stalled:
            self.status.troubles.note_stall(self._chores_due_us, now_us)
        self._chores_due_us = now_us + min(_CHORES_US, self.source.closing_us)
        self._chores_us = self._chores_due_us + min(self.lag.batch * progress.slot_us, _CHORES_US)
        if has_stalled:  # What the nodes said meanwhile may still be unread.
            self.sessions.excuse_silence(now_us)
        elif closed := self.source.close_slots(now_us):
            self._sink.slots_closed(self.fallback.mark_unreported(closed, self.network.config))
            self._runs.follow_sessions()
        if self.measuring is not None:
            self.measuring.advance(self.sessions.by_node, self.network.config.probe_bytes, now_us)
            self._drive_source(now_us)
        elif not progress.started:
            self.network.planner.maintain()
            self._start_if_ready(now_us)
        self._runs.change_if_possible(now_us)
        if now_us >= self._status_us:
            self._status_us = now_us + _STATUS_US
            self._review(now_us)
        if self.network.outcomes.closed_through >= progress.end_slot and not self.finished:
            self.finished = True
            if not self.fallback.outlasts_controller:
                end = wire.End(self.sessions.run, self.source.lease_left_us(now_us))
                self.outbox += [(peer, end) for peer in self.sessions.by_peer]

    def _review(self, now_us: int) -> None:
        """See to what changes slowly, and give the sink a status."""
        network = self.network
        self.gate.renew_allowances(now_us)
        self.sessions.check_liveness(now_us)
        self.fallback.review(now_us)
        self._runs.follow_sessions()
        if self.measuring is None:
            self.source.follow_round_trips(now_us)
        network.lateness.follow(self.sessions.by_node)
        self.status.note_warnings(network)
        waits = self.waits()
        self._wait_log.follow(waits, now_us)
        is_running = self.progress.started and not self.earlier_leases.holds(now_us)
        phase = "paused" if self.paused else "running" if is_running else "waiting"
        lag, period_slots = self.source.shown_lag, self.source.period_slots
        self.status.write(phase, network, lag, period_slots, waits, now_us)

    # Runs.

    def _new_measuring(self, config: Configuration) -> Measuring:
        wait_us = USUAL_WAIT_US if self._settings.wait_us is None else self._settings.wait_us
        return Measuring(wait_us, self._stopwatch, knows_all=not config.scenario.discovers_links)

    def _begin_first_run(
        self, config: Configuration, planner: Planner, measuring: Measuring | None, may_resume: bool
    ) -> None:
        """The first run at a slot length starts from the checkpoint, if there is one."""
        settings = self._settings
        self.sessions.set_horizon(horizon_us(config.slot_us, settings.lag))
        self.lag = LagChooser(config.slot_us, settings.lag)
        self._runs = Runs(self._source_context(), self._sink, settings.links, measuring)
        restored = self._checkpoint if measuring is None else {}
        if not self._runs.begin(config, planner, restored, may_resume, self._now_us):
            # To give `--wait` is to say that there is no lease of which nothing tells.
            self._runs.expect_earlier_leases(self._checkpoint, settings.wait_us is None)
        self.deadline_us = self._now_us

    def _source_context(self) -> SourceContext:
        return SourceContext(
            sessions=self.sessions,
            outbox=self.outbox,
            gate=self.gate,
            progress=self.progress,
            lag=self.lag,
            lag_log=LagLog(self.lag),
            status=self.status,
            earlier_leases=self.earlier_leases,
            turns=self.fallback.turns,
            checkpoints=self.checkpoints,
            impose=self._settings.impose,
            stopwatch=self._stopwatch,
        )
