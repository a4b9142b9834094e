"""Choose the clock that a node's slots and stamps are on, and redate the stamps when it changes.

Times are local, unless their names say otherwise.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from freshslot_agent.node.bounds import SLOWEST_PACE
from freshslot_agent.node.clock import Clock
from freshslot_agent.node.ping_clock import PingClock
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.states import STAMPS_AFTER, NodeEvent, Stamps
from freshslot_agent.protocol import messages as wire

if TYPE_CHECKING:
    from freshslot_agent.node.beacon_clock import BeaconClock


class Timebase:
    def __init__(self) -> None:
        self.pings = PingClock()
        self.clock: Clock = self.pings
        self.stamps = Stamps.SOUND
        self._beacons: BeaconClock | None = None
        self._term_began_us = 0
        self._former_offset_us = self._former_error_us = self._left_us = 0
        self._former_clocks: deque[int] = deque(maxlen=8)
        self._trusted_us = 0
        """The run's clock showed this time when it was last known to be right."""

    def begin_run(self, run: NodeRun, is_first: bool, is_new_controller: bool, now_us: int) -> None:
        is_timed_by_air = run.config.welcome.is_timed_by_air
        if not is_first and (is_new_controller or is_timed_by_air or self._beacons):
            self._leave_clock(run, now_us)
        self._beacons, self._term_began_us = None, now_us
        if is_timed_by_air:
            from freshslot_agent.node.beacon_clock import BeaconClock  # Only a lease needs it.

            self._beacons = BeaconClock()
        self.clock = self._beacons or self.pings

    def end_run(self) -> None:
        if self._beacons is not None:
            self._beacons.forget()

    def is_timed_by_pings(self) -> bool:
        """Say whether a pong has just confirmed the run's time."""
        return self._beacons is None and self.pings.synced

    def is_timed_by_lease(self) -> bool:
        """Say whether a lease has just confirmed the run's time."""
        beacons = self._beacons
        return (
            beacons is not None and beacons.synced and self.pings.synced and not beacons.has_stepped
        )

    def settled_span_us(self, now_us: int) -> int:
        """Return how long the clocks have been followed. Pings are quicker while that is short."""
        span_us = self.pings.span_us()
        return span_us if self._beacons is None else min(span_us, now_us - self._term_began_us)

    def take_ping(self, sent_us: int, controller_us: int, now_us: int, guard_us: int) -> bool:
        """Learn from a ping's times, and return whether the run's clock has stepped."""
        before_us = self.pings.offset_us(now_us)
        if not self.pings.add(sent_us, controller_us, now_us, guard_us):
            return False
        if self._beacons is not None:
            # The time from the air outlasts a step that a change of the control path could explain.
            step_us = abs(self.pings.offset_us(now_us) - before_us)
            if step_us <= now_us - sent_us:
                self._beacons.relearn_rate(step_us)
                return False
            self._beacons.forget()
        return True

    def take_lease(self, lease: wire.Lease, guard_us: int, now_us: int) -> bool:
        """Take the network's time from the controller. Return whether its term has changed."""
        if (beacons := self._beacons) is None:
            return False
        term, pings, time = beacons.term, self.pings, lease.time
        beacons.holdover_us = lease.holdover_us
        if time is not None and time.term > beacons.term:
            beacons.drop()
        if pings.synced and time is not None:
            local_us = min(time.at_us - pings.offset_us(now_us), now_us)
            if reading := self._ping_reading(local_us, guard_us):
                beacons.take(time, *reading)
        if pings.synced and lease.anchor_term is not None:
            sent_us = min(now_us, lease.time_us - pings.offset_us(now_us))
            beacons.become_anchor(lease.anchor_term, sent_us, pings.offset_us(sent_us))
        if beacons.term != term:
            self._term_began_us = now_us
        return beacons.term != term

    def network_time(self, guard_us: int, now_us: int) -> wire.NetworkTime | None:
        if (beacons := self._beacons) is None:
            return None
        if beacons.synced and (reading := self._ping_reading(now_us, guard_us)):
            return beacons.tell(now_us, *reading)
        return wire.NetworkTime(beacons.term, beacons.is_anchor, None)

    def take_step(self) -> bool:
        """Say, once, whether beacons or a lease have shown that the local clock stepped."""
        return self._beacons is not None and self._beacons.take_step()

    def note_step(self) -> None:
        self._happen(NodeEvent.CLOCK_STEP)

    def forget(self, run: NodeRun | None) -> None:
        """The local clock ran backwards, so every local time remembered is void."""
        self.end_run()
        self._start_pings_again()
        if run is not None and self.stamps is Stamps.FORMER_CLOCK:
            run.store.held.clear()

    def change_controller(self, former_clock: int, clock: int) -> bool:
        """Return whether the node has had this one before, and so was misled by a stale welcome."""
        self._start_pings_again()
        self._former_clocks.append(former_clock)
        return clock in self._former_clocks

    def trust(self, run: NodeRun, time_us: int, now_us: int) -> bool:
        """The clock is in sync. Return whether stamps that the controller knows were wrong."""
        were_wrong, offset_us = False, self.clock.offset_us(now_us)
        error_us = self.clock.error_us(now_us)
        if self.stamps is Stamps.FORMER_CLOCK:
            # Both errors and any drift are taken off, so that no update is made to look fresher.
            drift_us = int((now_us - self._left_us) * (1 - SLOWEST_PACE))
            margin_us = self._former_error_us + error_us + drift_us
            shift_us = offset_us - self._former_offset_us - margin_us
            run.redate(shift_us, now_us + offset_us, 2 * margin_us)
        elif self.stamps is Stamps.STEPPED:
            were_wrong = run.store.distrust(run.config.own_flows, self._trusted_us)
        # A step that went unnoticed shows only in its stamps, which would hide every later sample.
        latest_us = now_us + offset_us + error_us + wire.LONGEST_ROUND_TRIP_US
        were_wrong |= run.drop_updates_after(latest_us)
        self._happen(NodeEvent.RESYNCED)
        self._trusted_us = time_us
        return were_wrong

    def _leave_clock(self, run: NodeRun, now_us: int) -> None:
        """The stamps held are on a clock that the new run does not keep."""
        if self.stamps is not Stamps.FORMER_CLOCK:
            if not self.clock.synced:
                run.store.held.clear()
            self._former_offset_us = self.clock.offset_us(now_us)
            self._former_error_us = self.clock.error_us(now_us)
            self._left_us = now_us
        self._happen(NodeEvent.NEW_CLOCK)

    def _ping_reading(self, local_us: int, guard_us: int) -> tuple[int, int] | None:
        """Return the offset and its whole error. Bounds only narrow, so a rash one would last."""
        hidden_us = self.pings.hidden_error_us(guard_us)
        if hidden_us is None:
            return None
        return self.pings.offset_us(local_us), self.pings.error_us(local_us) + hidden_us

    def _start_pings_again(self) -> None:
        self.pings = PingClock()
        self.clock = self._beacons or self.pings

    def _happen(self, event: NodeEvent) -> None:
        self.stamps = STAMPS_AFTER[self.stamps].get(event, self.stamps)
