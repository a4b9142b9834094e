"""What a node tells the controller of itself: its clock, its radio and the updates it holds."""

from __future__ import annotations

from collections import Counter

from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.slots import Slots
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.states import Stamps
from freshslot_agent.node.timebase import Timebase
from freshslot_agent.protocol import messages as wire

_OVERSLEPT_US = 5_000


class ConditionTeller:
    def __init__(
        self, timebase: Timebase, sources: Sources, duty: DutyKeeper, counters: Counter[str]
    ) -> None:
        self._timebase, self._sources = timebase, sources
        self._duty, self._counters = duty, counters
        self._told_round_trip_us = self._overslept_ms = 0
        self._awake_us = -wire.NEVER

    def note_awake(self, deadline_us: int, now_us: int) -> None:
        """The time overslept tells a busy host from a slow control path."""
        late_us, self._awake_us = now_us - max(deadline_us, self._awake_us), now_us
        if late_us > _OVERSLEPT_US:
            self._overslept_ms += late_us // 1000

    def is_round_trip_news(self, config: RunConfig) -> bool:
        """Say whether the round trip has risen by too much to wait for the next report."""
        pings = self._timebase.pings
        has_risen = pings.round_trip_us() - self._told_round_trip_us > config.slot_us // 4
        return has_risen and pings.synced and config.welcome.pings_per_report > 1

    def tell(
        self, slots: Slots, state: int, flooding: tuple[int, ...], now_us: int
    ) -> wire.NodeCondition:
        config, schedule = slots.run.config, slots.sender.schedule
        timebase, sources = self._timebase, self._sources
        clock = timebase.clock if timebase.clock.synced else timebase.pings
        radio_us = max(slots.sender.airtime_us, config.airtime_us(config.probe_bytes))
        if not config.welcome.delays:  # A measured delay includes the latency.
            radio_us += config.latency_us
        self._told_round_trip_us = timebase.pings.round_trip_us()
        return wire.NodeCondition(
            state=state,
            clock_error_us=min(clock.error_us(now_us), wire.LONGEST_SPAN_US),
            round_trip_us=self._told_round_trip_us,
            radio_us=radio_us,
            frame_bytes=config.frame_bytes,
            counters=dict(self._counters),
            duty=self._duty.report(config.probe_bytes, now_us),
            held=tuple(
                wire.HeldRow(flow, update.stamp_us, update.arrived_us, update.origin)
                for flow, update in slots.run.store.held.items()
                if timebase.stamps is not Stamps.FORMER_CLOCK and not sources.is_on_demand(flow)
            ),
            serial=schedule.serial,
            tables=tuple(schedule.tables),
            network_time=timebase.network_time(config.guard_us, now_us),
            flooding=flooding,
            overslept_ms=self._overslept_ms,
            unlisted=slots.receiver.heard_frames.unlisted(now_us + clock.offset_us(now_us)),
        )
