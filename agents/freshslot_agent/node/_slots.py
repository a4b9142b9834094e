"""A node's part in the slots of one run: sending when granted, receiving, and reporting.

Invariants: a frame leaves only inside its granted window, narrowed by the clock's error; a slot
gets at most one frame; and "nothing came" is reported only by a node that was able to hear.
Times are the controller's.
"""

from __future__ import annotations

import bisect
import random
from collections import Counter, deque

from freshslot_agent.node._config import RunConfig
from freshslot_agent.node._fragments import cut
from freshslot_agent.node._outputs import Deliver, Output, Transmit
from freshslot_agent.node._sources import Sources
from freshslot_agent.node._store import Store
from freshslot_agent.protocol import _frame as frames
from freshslot_agent.protocol import _messages as wire

# A busy host may read a frame this long after its slot. Anything older counts as a replay.
_READING_DELAY_US = 200_000
_MOST_PENDING = 4096
_GRANTS_REMEMBERED = 512


class Slots:
    def __init__(
        self,
        config: RunConfig,
        sources: Sources,
        outputs: deque[Output],
        counters: Counter[str],
        rng: random.Random,
    ) -> None:
        self.config = config
        self.store = Store()
        self.epoch_us: int | None = None
        self.hearing_since_us = wire.NEVER
        """From when the clock and the radio have both been good."""
        self.clock_error_us = 0
        self.airtime_us = 0
        """Of the latest frame sent."""
        self.to_send: dict[int, tuple[wire.Grant, int]] = {}
        """By slot, with when each grant came."""
        self._sources, self._outputs, self._counters, self._rng = sources, outputs, counters, rng
        self._granted: list[int] = []
        self._delivered_us: dict[int, int] = {}
        self._last_sent_slot = -1
        self._listening: set[tuple[int, int]] = set()
        self._last_slot_from: dict[int, int] = {}

    def reconfigure(self, config: RunConfig) -> None:
        self.config = config
        self.store.held = {f: held for f, held in self.store.held.items() if f in config.flows}

    def inherit(self, old: Slots) -> None:
        """Keep the updates of an earlier run's flows that this run has too."""
        numbers = {(flow.name, flow.source): flow.number for flow in self.config.flows.values()}
        for flow in old.config.flows.values():
            if (flow.name, flow.source) in numbers and flow.number in old.store.held:
                self.store.held[numbers[flow.name, flow.source]] = old.store.held[flow.number]

    def accept(self, grant: wire.Grant, now_us: int) -> None:
        slot = grant.slot
        if len(self.to_send) + len(self._listening) >= _MOST_PENDING:
            return
        if grant.sender != self.config.node:
            if self._last_slot_from.get(grant.sender, -1) < slot:
                self._listening.add((slot, grant.sender))
        elif self._note_if_new(slot):
            if self._start_us(slot) > now_us + self.config.welcome.horizon_us:
                self._report_miss(slot, wire.UNSYNCED)
            else:
                self.to_send[slot] = grant, now_us

    def deadline_us(self) -> int:
        deadline_us = self.opens_us(min(self.to_send)) if self.to_send else wire.NEVER
        if self._listening:
            return min(deadline_us, self._silent_at_us(min(self._listening)[0]))
        return deadline_us

    def advance(self, now_us: int, offset_us: int) -> None:
        while self.to_send and now_us >= self.opens_us(slot := min(self.to_send)):
            self._send(*self.to_send.pop(slot), now_us, offset_us)
        while self._listening:
            slot, sender = min(self._listening)
            overdue_us = now_us - self._silent_at_us(slot)
            if overdue_us < 0:
                break
            self._listening.remove((slot, sender))
            could_hear = self.hearing_since_us <= self._start_us(slot)
            result = wire.NOTHING if could_hear and overdue_us < _READING_DELAY_US else wire.DEAF
            self._outputs.append(
                wire.Heard(self.config.run, slot, sender, result, wire.PROBE, wire.NO_TIME, 0, 0, 0)
            )

    def abandon(self) -> None:
        """The clock cannot be trusted, so no pending grant can be honoured."""
        for slot in self.to_send:
            self._report_miss(slot, wire.UNSYNCED)
        self.to_send.clear()
        self._listening.clear()

    def receive(self, data: bytes, now_us: int, offset_us: int) -> None:
        frame = self._admit(data, now_us)
        if frame is None:
            return
        self._listening.discard((frame.slot, frame.sender))
        item, config = frame.item, self.config
        flow = wire.PROBE if item.flow == frames.PROBE_FLOW else item.flow
        update = None if flow == wire.PROBE else self.store.receive(frame.sender, item, now_us)
        held = self.store.held.get(flow)
        if held and item.from_application and not held.from_application:
            held = None  # or its stamp would suggest that no fragment is missing
        held_us = (held.stamp_us, held.arrived_us) if held else (wire.NO_TIME, now_us)
        news = (flow, *held_us, item.stamp_us, item.number, held.origin if held else wire.UNSTATED)
        self._outputs.append(wire.Heard(config.run, frame.slot, frame.sender, wire.ARRIVED, *news))
        if (
            update
            and update.from_application
            and config.flows[flow].is_destination
            and update.stamp_us > self._delivered_us.get(flow, wire.NO_TIME)
        ):
            self._delivered_us[flow] = update.stamp_us
            sampled_local_us = update.stamp_us - offset_us
            self._outputs.append(Deliver(config.flows[flow].name, update.payload, sampled_local_us))

    def opens_us(self, slot: int) -> int:
        """The earliest that a frame may start."""
        return self._start_us(slot) + self._margin_us()

    def closes_us(self, slot: int) -> int:
        """The latest that a frame may end."""
        return self._start_us(slot + 1) - self._margin_us()

    def _note_if_new(self, slot: int) -> bool:
        """A grant is answered once. One older than all that are remembered may have been."""
        granted = self._granted
        at = bisect.bisect_left(granted, slot)
        if slot in granted[at : at + 1] or (at == 0 and len(granted) == _GRANTS_REMEMBERED):
            return False
        granted.insert(at, slot)
        del granted[:-_GRANTS_REMEMBERED]
        return True

    def _admit(self, data: bytes, now_us: int) -> frames.Frame | None:
        """The frame with its slot in full, if it is genuine, new and meant for this node."""
        config = self.config
        frame = frames.parse(data)
        if frame is None or frame.run != frames.short_run(config.run):
            self._counters["foreign" if frame else "malformed_frames"] += 1
            return None
        if frame.sender == config.node:
            return None
        self._counters["frames_heard"] += 1
        if frame.receiver not in (config.node, frames.ANYONE):
            return None
        if not frames.is_authentic(data, config.welcome.key):
            self._counters["forged"] += 1
            return None
        if self.epoch_us is None:
            self.hearing_since_us = max(self.hearing_since_us, now_us)  # its grant may yet come
            return None
        newest = (now_us - self.epoch_us) // config.slot_us + 1
        slot = newest - (newest - frame.slot) % frames.SLOT_MODULUS
        if (
            slot <= self._last_slot_from.get(frame.sender, -1)
            or now_us > self._silent_at_us(slot) + _READING_DELAY_US
            or frame.item.stamp_us >= self._start_us(slot + 1)
        ):
            self._counters["replayed"] += 1
            return None
        if frame.item.flow != frames.PROBE_FLOW and frame.item.flow not in config.flows:
            return None
        if config.imposed is not None and self._rng.random() >= config.imposed.get(frame.sender, 0):
            return None
        self._last_slot_from[frame.sender] = slot
        return frame if slot == frame.slot else frame._replace(slot=slot)

    def _send(self, grant: wire.Grant, granted_us: int, now_us: int, offset_us: int) -> None:
        config, slot, receivers = self.config, grant.slot, grant.receivers
        item = self._item_for(grant, now_us)
        if item is None or item.out_of > frames.MAX_FRAGMENTS:
            self._report_miss(slot, wire.RADIO_FAILED if item else wire.EMPTY)
            return
        self.airtime_us = airtime_us = config.airtime_us(len(item.body))
        opens_us, latest_us = self.opens_us(slot), self.closes_us(slot) - airtime_us
        if latest_us < opens_us:
            result = wire.UNSYNCED
        elif slot <= self._last_sent_slot:
            result = wire.GRANT_LATE
        elif now_us > latest_us:
            result = wire.GRANT_LATE if granted_us > opens_us else wire.WOKE_LATE
        else:
            self._last_sent_slot = slot
            receiver = receivers[0] & frames.ANYONE if len(receivers) == 1 else frames.ANYONE
            frame = frames.Frame(config.run, slot, config.node, receiver, item)
            peers = [config.peers[node] for node in receivers if node in config.peers]
            data = frames.seal(frame, config.welcome.key)
            self._outputs.append(Transmit(frame, data, peers, latest_us - offset_us, airtime_us))
            return
        self._outputs.append(
            wire.Sent(config.run, slot, result, item.stamp_us, item.number, item.out_of)
        )

    def _item_for(self, grant: wire.Grant, now_us: int) -> frames.Fragment | None:
        flow, size = grant.flow, self.config.capacity
        if flow == wire.PROBE:
            filler = bytes(self.config.probe_bytes)
            return frames.Fragment(frames.PROBE_FLOW, now_us, False, 0, 1, filler)
        start_afresh = grant.fragment == wire.NEW_UPDATE
        if (start_afresh or flow not in self.store.held) and self._sources.is_on_demand(flow):
            self._sources.generate(self.store, flow, now_us)
        update = self.store.outgoing(flow, start_afresh)
        if update is None or update.stamp_us > now_us:
            return None
        number, count, body = cut(update.payload, size, grant.fragment)
        return frames.Fragment(flow, update.stamp_us, update.from_application, number, count, body)

    def _margin_us(self) -> int:
        return min(max(self.config.guard_us, self.clock_error_us), self.config.slot_us)

    def _start_us(self, slot: int) -> int:
        assert self.epoch_us is not None
        return self.epoch_us + slot * self.config.slot_us

    def _silent_at_us(self, slot: int) -> int:
        return self._start_us(slot + 1) + self.config.latency_us

    def _report_miss(self, slot: int, result: int) -> None:
        self._outputs.append(wire.Sent(self.config.run, slot, result, wire.NO_TIME, 0, 0))
