"""A node's part in the slots of one run: sending when granted, receiving, and reporting.

Invariants: a frame leaves only inside its granted window, narrowed by the clock's error; a slot
gets at most one frame; and "nothing came" is reported only by a node that was able to hear.
Times are the controller's.
"""

from __future__ import annotations

import random
from collections import Counter, deque

from freshslot_agent.node._config import RunConfig
from freshslot_agent.node._host import NEVER, Host
from freshslot_agent.node._sources import Sources
from freshslot_agent.node._store import Store, Update
from freshslot_agent.protocol import _frame as frames
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.radios._base import Peer

# A busy host may read a frame this long after its slot. Anything older counts as a replay.
_READING_DELAY_US = 200_000
_MOST_PENDING = 4096


class Slots:
    def __init__(
        self,
        config: RunConfig,
        capacity: int,
        host: Host,
        sources: Sources,
        counters: Counter[str],
        rng: random.Random,
    ) -> None:
        self.config = config
        self.capacity = capacity
        self.store = Store()
        self.epoch_us: int | None = None
        self.hearing_since_us = NEVER
        """From when the clock and the radio have both been good."""
        self.clock_error_us = 0
        self.airtime_us = 0
        """Of the latest frame sent."""
        self._host = host
        self._sources = sources
        self._counters = counters
        self._rng = rng
        self._latency_us = int(host.radio.latency_s * 1e6)
        self._to_send: dict[int, tuple[int, tuple[int, ...], int, int]] = {}
        self._granted: deque[int] = deque(maxlen=64)
        self._last_sent_slot = -1
        self._listening: set[tuple[int, int]] = set()
        self._last_slot_from: dict[int, int] = {}

    def grant(self, entry: object, now_us: int) -> None:
        slot, flow, sender, receivers, fragment = wire.row(entry, int, int, int, tuple, int)
        if not 0 <= slot < NEVER or any(type(node) is not int for node in receivers):
            raise wire.MalformedError("a grant is out of range")
        if len(self._to_send) + len(self._listening) >= _MOST_PENDING:
            return
        if sender != self.config.node:
            if self._last_slot_from.get(sender, -1) < slot:
                self._listening.add((slot, sender))
        elif slot not in self._granted and slot not in self._to_send:
            self._granted.append(slot)
            if self._start_us(slot) > now_us + self.config.horizon_us:
                self._report_miss(slot, wire.UNSYNCED)
            else:
                self._to_send[slot] = flow, receivers, fragment, now_us

    def deadline_us(self) -> int:
        deadline_us = NEVER
        if self._to_send:
            deadline_us = self._start_us(min(self._to_send)) + self._margin_us()
        if self._listening:
            return min(deadline_us, self._silent_at_us(min(self._listening)[0]))
        return deadline_us

    def advance(self, now_us: int, offset_us: int) -> None:
        while self._to_send:
            slot = min(self._to_send)
            if now_us < self._start_us(slot) + self._margin_us():
                break
            self._send(slot, now_us, offset_us)
        while self._listening:
            slot, sender = min(self._listening)
            overdue_us = now_us - self._silent_at_us(slot)
            if overdue_us < 0:
                break
            self._listening.remove((slot, sender))
            could_hear = self.hearing_since_us <= self._start_us(slot)
            result = wire.NOTHING if could_hear and overdue_us < _READING_DELAY_US else wire.DEAF
            self._report(wire.HEARD, slot, sender, result, wire.PROBE, wire.NO_TIME, 0, 0, 0)

    def abandon(self) -> None:
        """The clock cannot be trusted, so no pending grant can be honoured."""
        for slot in self._to_send:
            self._report_miss(slot, wire.UNSYNCED)
        self._to_send.clear()
        self._listening.clear()

    def receive(self, data: bytes, now_us: int, offset_us: int) -> None:
        frame = self._admit(data, now_us)
        if frame is None:
            return
        self._listening.discard((frame.slot, frame.sender))
        flow, held_us, arrived_us = wire.PROBE, wire.NO_TIME, now_us
        update = None
        if frame.flow != frames.PROBE_FLOW:
            flow = frame.flow
            update = self.store.receive(frame, now_us)
            if flow in self.store.held:
                held_us, arrived_us = self.store.held[flow][:2]
        heard = (flow, held_us, arrived_us, frame.stamp_us, frame.fragment)
        self._report(wire.HEARD, frame.slot, frame.sender, wire.ARRIVED, *heard)
        if update and update.from_application and self.config.flows[flow].is_destination:
            name = self.config.flows[flow].name
            self._host.deliver(name, update.payload, update.stamp_us - offset_us)

    def _admit(self, data: bytes, now_us: int) -> frames.Frame | None:
        """The frame with its slot in full, if it is genuine, new and meant for this node."""
        config = self.config
        frame = frames.parse(data)
        if frame is None or frame.run != frames.short_run(config.run):
            self._counters["foreign" if frame else "malformed_frames"] += 1
            return None
        if frame.sender == config.node or frame.receiver not in (config.node, frames.ANYONE):
            return None
        if not frames.is_authentic(data, config.key):
            self._counters["forged"] += 1
            return None
        if self.epoch_us is None:
            return None
        newest = (now_us - self.epoch_us) // config.slot_us + 1
        slot = newest - (newest - frame.slot) % frames.SLOT_MODULUS
        if (
            slot <= self._last_slot_from.get(frame.sender, -1)
            or now_us > self._silent_at_us(slot) + _READING_DELAY_US
            or frame.stamp_us >= self._start_us(slot + 1)
        ):
            self._counters["replayed"] += 1
            return None
        if frame.flow != frames.PROBE_FLOW and frame.flow not in config.flows:
            return None
        if config.imposed is not None and self._rng.random() >= config.imposed.get(frame.sender, 0):
            return None
        self._last_slot_from[frame.sender] = slot
        return frame if slot == frame.slot else frame._replace(slot=slot)

    def _send(self, slot: int, now_us: int, offset_us: int) -> None:
        config = self.config
        flow, receivers, fragment, granted_us = self._to_send.pop(slot)
        update = self._update_for(flow, fragment, now_us)
        if update is None or update.stamp_us > now_us:
            self._report_miss(slot, wire.EMPTY)
            return
        fragments = max(1, -(-len(update.payload) // self.capacity))
        if fragments > frames.MAX_FRAGMENTS:
            self._report_miss(slot, wire.RADIO_FAILED)
            return
        fragment = max(0, fragment) % fragments
        body = update.payload[fragment * self.capacity : (fragment + 1) * self.capacity]
        self.airtime_us = int(self._host.radio.airtime_s(len(body) + frames.OVERHEAD_BYTES) * 1e6)
        opens_us = self._start_us(slot) + self._margin_us()
        closes_us = self._start_us(slot + 1) - self._margin_us() - self.airtime_us
        if closes_us < opens_us or slot <= self._last_sent_slot:
            result = wire.UNSYNCED if closes_us < opens_us else wire.GRANT_LATE
        elif now_us > closes_us:
            result = wire.GRANT_LATE if granted_us > opens_us else wire.WOKE_LATE
        else:
            self._last_sent_slot = slot
            frame = frames.Frame(
                config.run,
                slot,
                config.node,
                receivers[0] & frames.ANYONE if len(receivers) == 1 else frames.ANYONE,
                frames.PROBE_FLOW if flow == wire.PROBE else flow,
                update.stamp_us,
                update.from_application,
                fragment,
                fragments,
                body,
            )
            peers: list[Peer] = [config.peers[n] for n in receivers if n in config.peers]
            sealed = frames.seal(frame, config.key)
            result = self._host.transmit(sealed, peers, closes_us - offset_us)
        self._report(wire.SENT, slot, result, update.stamp_us, fragment, fragments)

    def _update_for(self, flow: int, fragment: int, now_us: int) -> Update | None:
        if flow == wire.PROBE:
            return Update(now_us, now_us, False, bytes(min(self.config.probe_bytes, self.capacity)))
        start_afresh = fragment == wire.NEW_UPDATE
        if (start_afresh or flow not in self.store.held) and self._sources.is_on_demand(flow):
            self._sources.generate(self.store, flow, now_us)
        return self.store.outgoing(flow, start_afresh)

    def _margin_us(self) -> int:
        return min(max(self.config.guard_us, self.clock_error_us), self.config.slot_us)

    def _start_us(self, slot: int) -> int:
        assert self.epoch_us is not None
        return self.epoch_us + slot * self.config.slot_us

    def _silent_at_us(self, slot: int) -> int:
        return self._start_us(slot + 1) + self._latency_us

    def _report_miss(self, slot: int, result: int) -> None:
        self._report(wire.SENT, slot, result, wire.NO_TIME, 0, 0)

    def _report(self, kind: int, *fields: int) -> None:
        self._host.send_control(wire.encode(kind, self.config.run, *fields))
