"""Node logic: joining a run, keeping in step with the controller, and driving its slots.

It holds no socket and reads no clock. Every method takes the local time, and `deadline_us` says
when `advance` is next due. Updates survive a change of controller, redated to the new clock.
"""

from __future__ import annotations

import logging
import random
from collections import Counter, deque
from typing import Any

from freshslot_agent._errors import InputError
from freshslot_agent._version import __version__
from freshslot_agent.node._clock import ClockEstimate
from freshslot_agent.node._config import RunConfig, fragment_bytes
from freshslot_agent.node._host import NEVER, Host
from freshslot_agent.node._slots import Slots
from freshslot_agent.node._sources import Sources
from freshslot_agent.protocol import _frame as frames
from freshslot_agent.protocol import _wire as wire

log = logging.getLogger("freshslot.agent")

_HELLO_US = 200_000
_PINGS_PER_STATUS = 4
_RECONNECT_US = 2_500_000
_MOST_QUICK_PINGS = 24


class Node:
    def __init__(self, name: str, host: Host, rng: random.Random, now_us: int) -> None:
        self.name = name
        self.clock = ClockEstimate()
        self.slots: Slots | None = None
        self.counters: Counter[str] = Counter()
        self.joined = False
        self.deadline_us = now_us
        self._host = host
        self._rng = rng
        self._session = rng.getrandbits(62)
        self._sources = Sources(name, rng)
        self._state = wire.SYNCING
        self._store_offset_us: int | None = None
        """The offset of an earlier clock, while the store's stamps are still on it."""
        self._former_clocks: deque[int] = deque(maxlen=8)
        self._stepped, self._trusted_us = False, 0
        """Whether the clock has stepped since the controller's time when it was last in sync."""
        self._last_call_us = self._last_heard_us = self._next_contact_us = now_us
        self._pings = self._quick_pings = self._told_round_trip_us = 0
        self._complaint = ""

    def on_message(self, data: bytes, now_us: int) -> None:
        """Raises InputError if the first run that this node tries to join cannot have it."""
        message = None
        try:
            message = wire.decode(data)
            if message is not None:
                self._handle(message, now_us)
        except wire.MalformedError:
            self.counters["malformed_messages"] += 1
        self._last_heard_us = now_us
        # Grants come in every slot, and mostly change nothing but the deadline.
        if message and message[0] == wire.GRANTS and self.clock.synced:
            self._set_deadline(self.clock.offset_us(now_us))
            if self._last_call_us <= now_us < self.deadline_us:
                self._last_call_us = now_us
                return
        self.advance(now_us)

    def on_frame(self, data: bytes, now_us: int) -> None:
        if self.slots is not None and self.clock.synced:
            offset_us = self.clock.offset_us(now_us)
            self.slots.receive(data, now_us + offset_us, offset_us)
            self._set_deadline(offset_us)

    def publish(self, flow: str | None, payload: bytes, sampled_us: int, now_us: int) -> None:
        self._sources.publish(flow, payload, sampled_us)
        self.advance(now_us)

    def leave(self, reason: str = "") -> None:
        self._host.send_control(wire.encode(wire.BYE, reason))

    def advance(self, now_us: int) -> None:
        if now_us < self._last_call_us:
            self._forget_clock(now_us)
        self._last_call_us = now_us
        slots = self.slots
        offset_us = self.clock.offset_us(now_us)
        if slots is not None:
            self._follow_state(slots, now_us, offset_us)
            if self.clock.synced:
                slots.clock_error_us = self.clock.error_us(now_us)
                controller_us = now_us + offset_us
                if controller_us >= self._sources.deadline_us(slots.epoch_us):
                    self._take_samples(slots, controller_us, offset_us)
                slots.advance(controller_us, offset_us)
            else:
                slots.abandon()
        if now_us >= self._next_contact_us:
            self._contact(now_us)
        self._set_deadline(offset_us)

    def _set_deadline(self, offset_us: int) -> None:
        self.deadline_us = self._next_contact_us
        if self.slots is not None and self.clock.synced:
            due_us = min(self.slots.deadline_us(), self._sources.deadline_us(self.slots.epoch_us))
            self.deadline_us = min(self.deadline_us, due_us - offset_us)

    def _handle(self, message: tuple[Any, ...], now_us: int) -> None:
        kind, slots = message[0], self.slots
        if kind == wire.WELCOME:
            self._welcome(message[1], now_us)
        elif kind == wire.REFUSED:
            self._give_up(f"the controller refused node {self.name!r}: {message[1]}", now_us)
        elif kind == wire.WHO:
            if self.joined:
                self.joined, self._next_contact_us = False, now_us
        elif slots is None or message[1] != slots.config.run:
            return
        elif kind == wire.GRANTS:
            slots.epoch_us = _checked_time(message[2])
            controller_us = now_us + self.clock.offset_us(now_us)
            for entry in message[3]:
                slots.grant(entry, controller_us)
        elif kind == wire.PONG:
            if message[4] != wire.NO_TIME:
                slots.epoch_us = _checked_time(message[4])
            self._pong(slots, message[2], _checked_time(message[3]), now_us)
        elif kind == wire.ADDRESS and message[2] in slots.config.peers:
            peers = slots.config.peers
            peers[message[2]] = peers[message[2]]._replace(address=message[3])
        elif kind == wire.END:
            log.info("%r: the run has ended; waiting for the next", self.name)
            slots.abandon()
            self.joined = False

    def _pong(self, slots: Slots, sent_us: int, controller_us: int, now_us: int) -> None:
        if self.clock.add(sent_us, controller_us, now_us, slots.config.guard_us):
            self.counters["clock_steps"] += 1
            self._stepped = True
        if self._quick_pings <= _MOST_QUICK_PINGS:
            self._next_contact_us = min(self._next_contact_us, now_us + self._pause_us(slots))
        if not self.clock.synced:
            self._quick_pings += 1
            return
        self._quick_pings = 0
        if self._store_offset_us is not None:
            # Less the error, so that redating never makes an update look fresher.
            offset_us = self.clock.offset_us(now_us)
            shift_us = offset_us - self._store_offset_us - self.clock.error_us(now_us)
            slots.store = slots.store.shifted(shift_us, now_us + offset_us)
            self._store_offset_us = None
        elif self._stepped:
            self._retract_samples(slots, now_us)
        self._stepped, self._trusted_us = False, controller_us
        # The lag rests on this figure, and every slot is missed until the lag has risen.
        if self.clock.round_trip_us() > self._told_round_trip_us + slots.config.slot_us // 4:
            self._send_status(slots, now_us)

    def _pause_us(self, slots: Slots) -> int:
        """Pings start quick and slow down, so that the drift is never extrapolated far."""
        if self.clock.settled and not self.clock.synced:
            return 0  # the node is silent until an outlier has been explained
        pause_us = max(slots.config.ping_us // 25, self.clock.span_us() // 4)
        return int(pause_us * self._rng.uniform(0.7, 1.0))

    def _retract_samples(self, slots: Slots, now_us: int) -> None:
        """Samples taken since the clock stepped may carry stamps that flatter them."""
        own = [i for i, flow in slots.config.flows.items() if flow.source == self.name]
        if slots.store.distrust(own, self._trusted_us):
            self._renew_session(now_us)
        self._sources.restart_sampling()

    def _renew_session(self, now_us: int) -> None:
        """Only this makes the controller drop the stamps that it has been told."""
        self._session, self.joined = self._rng.getrandbits(62), False
        self._next_contact_us = now_us
        self._host.reconnect()

    def _welcome(self, welcome: dict[Any, Any], now_us: int) -> None:
        protocol = wire.field(welcome, "protocol", int)
        if protocol != wire.PROTOCOL:
            self._give_up(wire.mismatch("controller", protocol, "agent"), now_us)
            return
        if welcome.get("session") != self._session:
            return
        config = RunConfig(welcome)
        self._host.welcomed(config)
        try:
            capacity = fragment_bytes(config, self._host.radio)
        except InputError as error:
            self.leave(str(error))
            self._give_up(f"node {self.name!r}: {error}", now_us)
            return
        old = self.slots
        if old is not None and old.config.run == config.run:
            old.config, old.capacity = config, capacity
            old.store.held = {f: u for f, u in old.store.held.items() if f in config.flows}
        else:
            log.info("%r: joined run %06x", self.name, frames.short_run(config.run))
            self.slots = Slots(
                config, capacity, self._host, self._sources, self.counters, self._rng
            )
            if old is not None:
                self._inherit(old, self.slots, now_us)
        self._sources.configure(config, capacity)
        self.joined, self._complaint = True, ""
        self._state = -1
        self._pings = self._quick_pings = 0
        self._next_contact_us = now_us
        if old is not None and old.config.clock != config.clock:
            self._former_clocks.append(old.config.clock)
            if config.clock in self._former_clocks:  # a stale welcome led the node astray
                self._renew_session(now_us)

    def _inherit(self, old: Slots, new: Slots, now_us: int) -> None:
        index = {(flow.name, flow.source): i for i, flow in new.config.flows.items()}
        new.store = old.store.renumbered(
            {
                i: index[flow.name, flow.source]
                for i, flow in old.config.flows.items()
                if (flow.name, flow.source) in index
            }
        )
        if old.config.clock == new.config.clock:
            return
        if self._store_offset_us is None:
            if not self.clock.synced:
                new.store.held.clear()
            self._store_offset_us = self.clock.offset_us(now_us) + self.clock.error_us(now_us)
        self.clock = ClockEstimate()

    def _forget_clock(self, now_us: int) -> None:
        """The local clock ran backwards, so every local time remembered is void."""
        self.counters["clock_steps"] += 1
        self.clock, self._stepped = ClockEstimate(), True
        self._last_heard_us = self._next_contact_us = now_us
        if self.slots is not None and self._store_offset_us is not None:
            self.slots.store.held.clear()

    def _give_up(self, reason: str, now_us: int) -> None:
        # A node that has worked before is probably unattended, and the next run may suit it.
        if self.slots is None:
            raise InputError(reason)
        if reason != self._complaint:
            log.error("%s; trying again", reason)
        self.joined, self._complaint = False, reason
        self._next_contact_us = now_us + 5 * _HELLO_US

    def _follow_state(self, slots: Slots, now_us: int, offset_us: int) -> None:
        state = wire.READY if self.clock.synced else wire.SYNCING
        if not self._host.radio_ok:
            state = wire.RADIO_FAULT
        if state != self._state:
            self._state = state
            heard_since_us = min(slots.hearing_since_us, now_us + offset_us)
            slots.hearing_since_us = heard_since_us if state == wire.READY else NEVER
            self._send_status(slots, now_us)

    def _take_samples(self, slots: Slots, controller_us: int, offset_us: int) -> None:
        for flow in self._sources.advance(slots.store, controller_us, offset_us, slots.epoch_us):
            stamp_us = slots.store.held[flow].stamp_us
            self._host.send_control(wire.encode(wire.SAMPLE, slots.config.run, flow, stamp_us))

    def _contact(self, now_us: int) -> None:
        slots = self.slots
        ping_us = slots.config.ping_us if slots else _HELLO_US
        if now_us - self._last_heard_us > max(_RECONNECT_US, 4 * ping_us):
            if self.joined:
                log.warning("%r: the controller is silent; reconnecting", self.name)
            self.joined, self._last_heard_us = False, now_us
            self._host.reconnect()
        if slots is None or not self.joined:
            self._send_hello()
            self._next_contact_us = now_us + _HELLO_US
            return
        self._host.send_control(wire.encode(wire.PING, slots.config.run, now_us))
        # Jitter keeps nodes that joined together from pinging together.
        self._next_contact_us = now_us + int(ping_us * self._rng.uniform(0.7, 1.0))
        self._pings += 1
        if self._pings % _PINGS_PER_STATUS == 0:
            self._send_status(slots, now_us)

    def _send_hello(self) -> None:
        hello = {
            "protocol": wire.PROTOCOL,
            "version": __version__,
            "node": self.name,
            "session": self._session,
            "simulated": self._host.simulated,
            "address": self._host.radio.address or "",
            "earlier_clock": self.slots.config.clock if self.slots else 0,
            "earlier_horizon_us": self.slots.config.horizon_us if self.slots else 0,
        }
        self._host.send_control(wire.encode(wire.HELLO, hello))

    def _send_status(self, slots: Slots, now_us: int) -> None:
        radio = self._host.radio
        size = frames.OVERHEAD_BYTES + min(slots.config.probe_bytes, slots.capacity)
        airtime_us = max(slots.airtime_us, int(radio.airtime_s(size) * 1e6))
        held = [
            (flow, update.stamp_us, update.arrived_us)
            for flow, update in slots.store.held.items()
            if self._store_offset_us is None and not self._sources.is_on_demand(flow)
        ]
        self._told_round_trip_us = self.clock.round_trip_us()
        timing = (
            self.clock.error_us(now_us),
            self._told_round_trip_us,
            airtime_us + int(radio.latency_s * 1e6),
        )
        self._host.send_control(
            wire.encode(
                wire.STATUS, slots.config.run, self._state, *timing, held, dict(self.counters)
            )
        )


def _checked_time(time_us: int) -> int:
    if not 0 <= time_us < 1 << 46:
        raise wire.MalformedError("a time is out of range")
    return time_us
