"""Decide when a node sends the controller a hello, a ping or a report, and compose those.

Times are local.
"""

from __future__ import annotations

from collections import deque

from freshslot_agent.node.clock import Reading
from freshslot_agent.node.condition import ConditionTeller
from freshslot_agent.node.config import RadioLimits
from freshslot_agent.node.fallback import Fallback
from freshslot_agent.node.outputs import Output
from freshslot_agent.node.session import NodeSession
from freshslot_agent.node.slots import Slots
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.states import REPORTED_AS, NodeEvent, Standing
from freshslot_agent.node.timebase import Timebase
from freshslot_agent.node.timer_trial import TimerTrial
from freshslot_agent.protocol import messages as wire


class Uplink:
    def __init__(
        self,
        name: str,
        radio: RadioLimits,
        session: NodeSession,
        timebase: Timebase,
        sources: Sources,
        condition: ConditionTeller,
        fallback: Fallback,
        outputs: deque[Output],
        now_us: int,
    ) -> None:
        self.trial = TimerTrial.at_start(now_us)
        self._name, self._radio, self._session = name, radio, session
        self._timebase, self._sources, self._condition = timebase, sources, condition
        self._fallback, self._outputs = fallback, outputs

    def begin_trial(self, timing_us: int, now_us: int) -> None:
        self.trial = TimerTrial.as_asked(timing_us, now_us)

    def report_if_round_trip_rose(self, slots: Slots, now_us: int) -> None:
        """The lag rests on the round trip, and every slot is missed until the lag has risen."""
        if self._condition.is_round_trip_news(slots.run.config):
            self._report(slots, now_us)

    def advance_trial(self, slots: Slots | None, now_us: int) -> None:
        trial = self.trial
        trial.advance(now_us)
        if slots is not None and slots.run.config.welcome.timing_us:
            if self._timebase.pings.synced:
                trial.note_clock_error(
                    self._timebase.pings.lasting_error_us(now_us, slots.run.config.ping_us)
                )
            if trial.is_over():
                self._report(slots, now_us)

    def follow_condition(
        self, slots: Slots, now: Reading | None, radio_ok: bool, now_us: int
    ) -> None:
        if now is not None and radio_ok:
            slots.receiver.note_able(now.time_us)
            event = NodeEvent.ALL_WELL
        else:
            slots.receiver.note_unable()
            event = NodeEvent.CLOCK_BAD if radio_ok else NodeEvent.RADIO_BAD
        before = self._session.standing
        if before is not Standing.READY or event is not NodeEvent.ALL_WELL:
            self._session.happen(event)
            if self._session.standing is not before:
                self._report(slots, now_us)

    def make_contact(
        self, slots: Slots | None, now: Reading | None, radio_ok: bool, now_us: int
    ) -> None:
        session, contact = self._session, self._session.contact
        if slots is not None and now is not None:
            slots.explain_silence(now)
        session.reconnect_if_lost(slots, now, now_us)
        if slots is None or not session.is_joined:
            session.say_hello(slots, now_us)
            contact.after_hello(now_us)
        elif now is not None and slots.prepare_report(now):
            # The ping gets a call of its own, or that work would skew it.
            contact.hurry(now_us + 1)
        else:
            if radio_ok and session.address() != slots.run.config.welcome.address:
                session.say_hello(slots, now_us)
            self.ping(slots, now_us, contact.after_ping(slots.run.config, now_us))

    def ping(self, slots: Slots, now_us: int, is_with_report: bool) -> None:
        config, delivery = slots.run.config, self._sources.delivery
        ping = wire.Ping(
            config.run,
            config.welcome.clock,
            config.welcome.revision,
            now_us,
            report=self._full_report(slots, now_us, is_with_ping=True) if is_with_report else None,
            fallback_from_us=self._fallback.earliest_turn_us(config),
            followed=delivery.followed(config),
            acks=delivery.take_acks(config, self._name),
        )
        self._outputs.append(ping)

    def _report(self, slots: Slots, now_us: int) -> None:
        if report := self._full_report(slots, now_us, is_with_ping=False):
            self._outputs.append(report)

    def _full_report(self, slots: Slots, now_us: int, is_with_ping: bool) -> wire.Report | None:
        config, state = slots.run.config, REPORTED_AS.get(self._session.standing)
        if state is None:
            return None
        flooding = self._fallback.flooding_nodes(config, now_us)
        condition = self._condition.tell(slots, state, flooding, now_us)
        report = slots.reporter.report(condition, is_with_ping)
        if config.welcome.timing_us and self.trial.is_over():
            self.trial.note_clock_error(
                self._timebase.pings.lasting_error_us(now_us, config.ping_us)
            )
            return report._replace(timing=self.trial.report(config, self._radio))
        return report
