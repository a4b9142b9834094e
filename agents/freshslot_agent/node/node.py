"""Node logic: joining a run, keeping in step with the controller, and driving the run's slots.

Every method takes the local time. After each, the shell drains `outputs`, and `deadline_us` says
when `advance` is next due. Updates survive a change of controller, redated to the new clock.
"""

from __future__ import annotations

import logging
import random
from collections import Counter, deque

from freshslot_agent.errors import InputError
from freshslot_agent.node.clock import Clock, Reading
from freshslot_agent.node.condition import ConditionTeller
from freshslot_agent.node.config import Margins, RadioLimits, RunConfig
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.fallback import Fallback
from freshslot_agent.node.outputs import Configured, Output, Transmit
from freshslot_agent.node.ping_clock import PingClock
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.session import NodeSession
from freshslot_agent.node.slots import Slots
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.states import NodeEvent, Stamps, Standing
from freshslot_agent.node.timebase import Timebase
from freshslot_agent.node.uplink import Uplink
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire

log = logging.getLogger("freshslot.agent")

_LONG_SLEEP_US = 5_000
_IN_RUN = (wire.Schedule, wire.Pong, wire.NewAddress, wire.End)


class NodeLogic:
    def __init__(
        self,
        name: str,
        radio: RadioLimits,
        rng: random.Random,
        now_us: int,
        simulated: bool = False,
        host: int = 0,
    ) -> None:
        self.name = name
        self.outputs: deque[Output] = deque()
        self.deadline_us = now_us
        self.session = NodeSession(name, radio, rng, self.outputs, now_us, simulated, host)
        self.radio_ok = True
        self.sources = Sources(name, rng)
        self.duty = DutyKeeper(name, radio, simulated)
        self.slots: Slots | None = None
        self.counters: Counter[str] = Counter()
        self._radio, self._rng, self._simulated = radio, rng, simulated
        self._timebase = Timebase()
        self.fallback = Fallback(
            name, radio, self._timebase, self.sources, self.duty, self.outputs, self.counters, rng
        )
        self._condition = ConditionTeller(self._timebase, self.sources, self.duty, self.counters)
        self._uplink = Uplink(
            name,
            radio,
            self.session,
            self._timebase,
            self.sources,
            self._condition,
            self.fallback,
            self.outputs,
            now_us,
        )
        self._last_call_us = now_us
        self._margins: Margins | None = None
        """They are fixed at the first sync, so that frames keep their size."""

    @property
    def run(self) -> NodeRun | None:
        return self.slots.run if self.slots else None

    @property
    def clock(self) -> Clock:
        """Slots and stamps are on this clock."""
        return self._timebase.clock

    @property
    def pings(self) -> PingClock:
        """This follows the controller's clock."""
        return self._timebase.pings

    @property
    def stamps(self) -> Stamps:
        return self._timebase.stamps

    @property
    def is_rehearsing(self) -> bool:
        """Say whether the node is timing its own work on a frame."""
        return self._uplink.trial.is_rehearsing

    def sending_us(self) -> int:
        """Return when the next frame is due. All else that sets `deadline_us` could wait."""
        due_us = self.slots.sender.deadline_us() if self.slots else wire.NEVER
        if due_us == wire.NEVER or not self.clock.synced:
            return wire.NEVER
        return max(due_us - self.clock.offset_us(self._last_call_us), self.deadline_us)

    def on_message(self, data: bytes, now_us: int) -> None:
        """Raises InputError if the first run that this node tries to join cannot have it."""
        self._condition.note_awake(self.deadline_us, now_us)
        message = None
        try:
            message = wire.decode(data)
            self._handle(message, now_us)
        except wire.MalformedError:
            self.counters["malformed_messages"] += 1
        self.session.contact.note_heard(now_us)
        if not (isinstance(message, wire.Schedule) and self._can_sleep_on(now_us)):
            self.advance(now_us)

    def on_frame(self, data: bytes, now_us: int, waited_us: int = 0) -> None:
        """The frame had arrived whole at least `waited_us` ago."""
        self._condition.note_awake(self.deadline_us, now_us)
        slots, now = self.slots, self._read_clock(now_us)
        if slots is None:
            return
        if frames.is_flooded(data):
            if self.fallback.has_had_terms and self.radio_ok:
                self._follow_step_back(now_us)
                self.fallback.hear(data, now_us)
                self._set_deadline(self._read_clock(now_us))
            return
        if now is None:
            # The controller needs to hear of an earlier run's frames before it starts this one.
            header = frames.read_header(data)
            if header and header.short_run != frames.short_run(slots.run.config.run):
                self.counters["foreign"] += 1
            return
        frame = slots.receiver.receive(data, now)
        if frame is not None and frame.is_probe:
            self.clock.hear(slots.run.config, frame, now_us - waited_us)
            self.advance(now_us)
            return
        if frame is not None:
            slots.sender.note_arrival(now)
        self._set_deadline(now)

    def on_transmitted(self, transmit: Transmit, result: int, ready_us: int) -> None:
        """The shell took the frame up at `ready_us`. A radio may give its result much later."""
        slots, sent = self.slots, transmit.report
        is_scheduled = not transmit.frame.is_flooded
        if is_scheduled and slots is not None and slots.run.config.run == transmit.frame.run:
            if transmit.earliest_local_us:
                self.clock.note_ready(sent.slot, ready_us)
            slots.sender.note_result(
                sent if result == sent.result else sent._replace(result=result)
            )
            self._set_deadline(self._read_clock(self._last_call_us))

    def set_radio_ok(self, ok: bool, now_us: int) -> None:
        self.radio_ok = ok
        self.advance(now_us)

    def publish(self, flow: str | None, payload: bytes, sampled_us: int, now_us: int) -> None:
        self.sources.publish(flow, payload, sampled_us)
        self.fallback.publish(flow, payload, sampled_us)
        self.advance(now_us)

    def ping_early(self, now_us: int) -> None:
        """Acknowledgements travel in pings and pongs, and some cannot wait for the next."""
        if self.run is not None and self.session.is_joined:
            self.session.contact.ping_early(self.run.config)
            self.advance(now_us)

    def leave(self, reason: str = "") -> None:
        if (slots := self.slots) is not None:
            if now := self._read_clock(self._last_call_us):
                slots.prepare_report(now)
            self._uplink.ping(slots, self._last_call_us, is_with_report=True)
            self._stop_sending(slots)
        self.outputs.append(wire.Bye(reason))

    def advance(self, now_us: int) -> None:
        self._condition.note_awake(self.deadline_us, now_us)
        self._follow_step_back(now_us)
        if now_us >= self._uplink.trial.deadline_us:
            self._uplink.advance_trial(self.slots, now_us)
        if self._timebase.take_step():
            self._note_step(now_us)
        slots, now = self.slots, self._read_clock(now_us)
        if slots is not None:
            self._uplink.follow_condition(slots, now, self.radio_ok, now_us)
            if now is None:
                slots.sender.note_unsynced()
            else:
                slots.advance(self.clock, now)
            self.fallback.advance(slots, now, now_us)
        if now_us >= self.session.contact.due_us:
            self._uplink.make_contact(slots, now, self.radio_ok, now_us)
        self._set_deadline(now)

    def _can_sleep_on(self, now_us: int) -> bool:
        """A schedule may come in every slot, and mostly changes nothing but the deadline."""
        slots, now = self.slots, self._read_clock(now_us)
        if slots is None or now is None or self.session.standing is not Standing.READY:
            return False
        self._set_deadline(now)
        if not self._last_call_us <= now_us < self.deadline_us:
            return False
        self._last_call_us = now_us
        slots.sender.await_next_cell()
        return True

    def _read_clock(self, now_us: int) -> Reading | None:
        clock = self._timebase.clock
        return clock.read(now_us) if clock.synced else None

    def _set_deadline(self, now: Reading | None) -> None:
        self.deadline_us = min(
            self.session.contact.due_us, self._uplink.trial.deadline_us, self.fallback.deadline_us()
        )
        if self.slots is not None and now is not None:
            run_us = self.slots.deadline_us(now)
            due_us = now.to_local_us(run_us)
            # The clocks drift apart during a long sleep, by more than a full frame has to spare.
            if now.local_us + _LONG_SLEEP_US < due_us < self.deadline_us + _LONG_SLEEP_US:
                due_us = run_us - self.clock.offset_us(due_us)
            self.deadline_us = min(self.deadline_us, due_us)

    # Messages from the controller.

    def _handle(self, message: object, now_us: int) -> None:
        if isinstance(message, _IN_RUN):
            if self.slots is not None and message.run == self.slots.run.config.run:
                self._handle_in_run(self.slots, message, now_us)
        elif isinstance(message, wire.Welcome):
            if message.session == self.session.number and not self._is_outdated(message):
                self._welcome(message, now_us)
        elif isinstance(message, wire.Refused):
            self._take_refusal(message, now_us)
        elif isinstance(message, wire.Who) and self.session.is_joined:
            self.session.happen(NodeEvent.CUT_OFF)
            self.session.contact.hurry(now_us)

    def _take_refusal(self, refusal: wire.Refused, now_us: int) -> None:
        # A refusal that a welcome has overtaken is stale, or else comes again after a `Who`.
        if not self.session.is_joined:
            if self.slots is not None:
                self._stop_sending(self.slots)
            self._give_up(f"the controller refused node {self.name!r}: {refusal.reason}", now_us)

    def _is_outdated(self, welcome: wire.Welcome) -> bool:
        known = self.run.config.welcome if self.run else welcome
        return welcome.clock == known.clock and welcome.revision < known.revision

    def _handle_in_run(self, slots: Slots, message: wire.FromController, now_us: int) -> None:
        config = slots.run.config
        if isinstance(message, wire.Schedule):
            self._take_schedule(slots, message, now_us)
        elif isinstance(message, wire.Pong) and message.clock == config.welcome.clock:
            self._take_pong(slots, message, now_us)
        elif isinstance(message, wire.NewAddress) and message.revision > config.welcome.revision:
            config.readdress(message.node, message.address)
        elif isinstance(message, wire.End):
            log.info("%r: the run has ended; waiting for the next", self.name)
            self.session.leases_elsewhere.end_run(message.lease_left_us, now_us)
            self._stop_sending(slots)
            self.session.happen(NodeEvent.CUT_OFF)

    def _take_schedule(self, slots: Slots, schedule: wire.Schedule, now_us: int) -> None:
        config, lease = slots.run.config, schedule.lease
        if lease and (lease.clock, lease.session) != (config.welcome.clock, self.session.number):
            return
        if lease and schedule.serial > slots.sender.schedule.serial:
            is_new_term = self._timebase.take_lease(lease, config.guard_us, now_us)
            if is_new_term or lease.is_urgent:
                self.session.contact.hurry(now_us)
            if self._timebase.is_timed_by_lease():
                self._trust_clock(slots, now_us + self.clock.offset_us(now_us), now_us)
            if self._timebase.take_step():
                self._note_step(now_us)
        self.session.leases_elsewhere.take_schedule(schedule)
        if slots.take(schedule, self._read_clock(now_us), now_us):
            self.session.contact.hurry(now_us)

    def _take_pong(self, slots: Slots, pong: wire.Pong, now_us: int) -> None:
        config, timebase = slots.run.config, self._timebase
        slots.run.set_epoch(pong.epoch_us)
        if timebase.take_ping(pong.ping_local_us, pong.time_us, now_us, config.guard_us):
            self._note_step(now_us)
        self.session.contact.after_pong(
            config, self.pings, timebase.settled_span_us(now_us), now_us
        )
        if self.pings.synced and self._margins is None:
            self._margins = Margins(
                tuple(self._uplink.trial.lateness_us), self.pings.error_us(now_us)
            )
            try:
                config.fit(self._margins)
            except InputError as error:
                self._decline(error, now_us)
        if timebase.is_timed_by_pings():
            self._trust_clock(slots, pong.time_us, now_us)
        if pong.delivery and (now := self._read_clock(now_us)):
            self.sources.take_delivery(pong.delivery, slots.run.store, now)
        for schedule in pong.schedules:
            self._take_schedule(slots, schedule, now_us)
        if pong.fallback is not None and self.session.is_joined:
            self.session.leases_elsewhere.take_terms(pong.fallback)
            self.fallback.take_terms(slots.run, pong, now_us)
        self._uplink.report_if_round_trip_rose(slots, now_us)

    # Joining and leaving.

    def _welcome(self, welcome: wire.Welcome, now_us: int) -> None:
        margins = self._margins or Margins()
        try:
            config = RunConfig(welcome, self.name, self._radio, self._simulated, margins)
            self.duty.configure(welcome, now_us)
        except InputError as error:
            self._decline(error, now_us)
            return
        self.outputs.append(Configured(config))
        self.sources.configure(config)
        self.fallback.configure(config)
        self.session.note_welcome(now_us)
        slots, timebase = self.slots, self._timebase
        former_clock = slots.run.config.welcome.clock if slots else welcome.clock
        is_new_controller = former_clock != welcome.clock
        if slots is None or slots.run.config.run != config.run:
            slots = self._join_run(config, is_new_controller, now_us)
        else:
            slots.run.reconfigure(config)
            slots.sender.schedule.carry_on(is_new_controller)
        if is_new_controller and timebase.change_controller(former_clock, welcome.clock):
            self.session.renew(now_us)
        if self.stamps is Stamps.FORMER_CLOCK and self.clock.synced:
            # Later, new stamps would be redated along with the old.
            timebase.trust(slots.run, now_us + self.clock.offset_us(now_us), now_us)

    def _join_run(self, config: RunConfig, is_new_controller: bool, now_us: int) -> Slots:
        run, welcome = NodeRun(config), config.welcome
        log.info("%r: joined run %04x", self.name, frames.short_run(config.run))
        if welcome.timing_us:
            self._uplink.begin_trial(welcome.timing_us, now_us)
        if self.run is not None:
            run.inherit(self.run)
        self._timebase.begin_run(run, self.run is None, is_new_controller, now_us)
        self.session.leases_elsewhere.begin_run(welcome, now_us)
        self.fallback.note_new_run()
        self.slots = Slots(
            self.name,
            run,
            self.sources,
            self.duty,
            self.outputs,
            self.counters,
            self._rng,
            self.fallback.deliver_scheduled,
        )
        return self.slots

    def _stop_sending(self, slots: Slots) -> None:
        slots.sender.schedule.end()
        self._timebase.end_run()
        self.fallback.end()

    def _decline(self, error: InputError, now_us: int) -> None:
        self.leave(str(error))
        self._give_up(f"node {self.name!r}: {error}", now_us)

    def _give_up(self, reason: str, now_us: int) -> None:
        # A node that has worked before is probably unattended, and the next run may suit it.
        if self.slots is None:
            raise InputError(reason)
        self.session.try_later(reason, now_us)

    # The clock.

    def _note_step(self, now_us: int, back_us: int = 0) -> None:
        self.fallback.note_step(back_us)
        self.duty.distrust_clock(now_us)
        self.counters["clock_steps"] += 1
        self._timebase.note_step()
        if self.slots is not None:
            self.slots.note_step()

    def _trust_clock(self, slots: Slots, time_us: int, now_us: int) -> None:
        if self.stamps is Stamps.STEPPED:
            self.sources.restart_sampling()
        if self._timebase.trust(slots.run, time_us, now_us):
            self.session.renew(now_us)

    def _follow_step_back(self, now_us: int) -> None:
        back_us, self._last_call_us = self._last_call_us - now_us, now_us
        if back_us <= 0:
            return
        self._timebase.forget(self.run)
        self.sources.forget_latest()
        self._note_step(now_us, back_us)
        self._uplink.trial.stop()
        self.session.contact.note_heard(now_us)
        self.session.contact.hurry(now_us)
