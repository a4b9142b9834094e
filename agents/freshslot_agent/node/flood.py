"""The flood of one run: each node broadcasts the newest update that it has of every flow.

A flood has a clock that needs no master, as in an ad hoc Wi-Fi cell. It starts from the run's time,
each frame tells its sender's reading, and a receiver that is behind jumps forward to that. So an
update looks at least as old as the time for which nodes have held it, and a copy of a frame looks
as old as it is. Where the clocks may not show all of a frame's stated flight, the update carries
the rest on as an allowance.

Invariant: the clock never goes back while updates are held. Times are local, except for stamps.
"""

from __future__ import annotations

import hashlib
import logging
from contextlib import suppress
from typing import NamedTuple

from freshslot_agent.errors import InputError
from freshslot_agent.node import flood_loading as loading
from freshslot_agent.node.absence import AbsenceSums
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.flood_access import (
    FloodTimetable,
    Neighbourhood,
    contending_gap_us,
    draw_gap_share,
)
from freshslot_agent.node.flood_loading import FloodedUpdate, FloodLoader
from freshslot_agent.node.flood_parts import NodeParts
from freshslot_agent.node.outputs import Deliver, Transmit
from freshslot_agent.node.store import HeldUpdate, Store
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.cipher import ForgedFrameError, FrameCipher, MalformedFrameError

log = logging.getLogger("freshslot.agent")

_TICK_US = 32
"""A frame's slot and sequence number together give its time in these ticks, and so its nonce."""
_LINGER_US = 3_000_000
"""A flood goes on for this long after the last node has needed it."""
_NEIGHBOUR_US = 2_000_000
_PARTIAL_UPDATES_PER_FLOW = 32
"""Every neighbour may be sending the same flow in pieces."""
_EXTRA_BYTES_IN_A_TURN = 16
"""With these, an update that just fits a slot's frame also fits a flood's."""
_RELAY_SHARE_OF_DUTY = 0.1


class _LastFrame(NamedTuple):
    heard_us: int
    salt: bytes
    tick: int
    is_scheduled: bool


class Flood:
    """A flood sleeps until this node needs it, or hears that another does."""

    def __init__(self, config: RunConfig, terms: wire.FallbackTerms, parts: NodeParts) -> None:
        self.config, self.terms, self.end_us = config, terms, 0
        self.sums = AbsenceSums()
        self.is_awake = False
        self.is_stranded = False
        """The node floods at full pace, since no controller schedules it."""
        self.unshared: set[int] = set()
        """These flows have had an update since the run's store was last given them."""
        self._parts, self._epoch_us = parts, 0
        key = hashlib.sha256(b"freshslot flood" + config.welcome.key).digest()
        self._cipher = FrameCipher(key, config.encrypt)
        self._timetable: FloodTimetable | None = None
        self._offset_us = self._least_time_us = self._needed_us = 0
        self._due_us = self._sent_us = self._channel_us = self._not_before_us = 0
        self._gap_share = 1.0
        self._sources = parts.sources
        self._clear()

    def renew(
        self,
        config: RunConfig,
        terms: wire.FallbackTerms,
        timetable: FloodTimetable | None,
        epoch_us: int,
        run_offset_us: int,
    ) -> None:
        if config is not self.config and self.is_awake:
            self._sources.configure(config)
        self.config, self.terms = config, terms
        self._timetable, self._epoch_us = timetable, epoch_us
        self.follow_run_time(run_offset_us)

    def follow_run_time(self, run_offset_us: int) -> None:
        """A flood's clock keeps to the run's for as long as the flood sleeps."""
        if not self.is_awake:
            self._offset_us = run_offset_us

    def set_stranded(self, is_stranded: bool, now_us: int) -> None:
        self.is_stranded = is_stranded
        if self.is_awake:
            self._plan(now_us)

    def note_needed(self, now_us: int) -> None:
        self._wake(now_us)
        self._needed_us = now_us

    def note_step_back(self, step_us: int) -> None:
        """The local clock has gone back by this much, which the flood's must not."""
        self._offset_us += step_us
        self.end_us, self._needed_us = self.end_us - step_us, self._needed_us - step_us
        self._due_us, self._sent_us = self._due_us - step_us, self._sent_us - step_us
        self._not_before_us -= step_us
        self._neighbours.clear()
        self.sums = AbsenceSums()

    def publish(self, flow: str | None, payload: bytes, sampled_us: int) -> None:
        if self.is_awake:
            with suppress(InputError):  # The flow may be one of a later run.
                self._sources.publish(flow, payload, sampled_us)

    def sampled_us(self, flooded: FloodedUpdate) -> int:
        """Return the local time by which the update counts as sampled."""
        allowance_us = flooded.allowance_units * loading.ALLOWANCE_UNIT_US
        return flooded.update.stamp_us - self._offset_us - allowance_us

    def stranded_neighbours(self, now_us: int) -> list[int]:
        return [node for node, each in self._near(now_us).items() if not each.is_scheduled]

    def deadline_us(self) -> int:
        if not self.is_awake:
            return wire.NEVER
        sleep_us = min(self.end_us, self._needed_us + _LINGER_US)
        return min(
            self._due_us, sleep_us, self._sources.deadline_us(self._epoch_us) - self._offset_us
        )

    def advance(self, now_us: int) -> None:
        if self.is_awake and now_us >= self._needed_us + _LINGER_US:
            self.is_awake, self._least_time_us = False, now_us + self._offset_us
            self._clear()
        if self.is_awake:
            self._sources.advance(
                self.store, now_us + self._offset_us, self._offset_us, self._epoch_us
            )
            if now_us >= self._due_us:
                self._send(now_us)

    def hear(self, header: frames.Header, data: bytes, now_us: int) -> None:
        frame = self._open(header, data, now_us)
        if frame is None:
            return
        tick = frame.slot * frames.MOST_FRAMES_IN_A_SLOT + frame.sequence
        sent_us, known = tick * _TICK_US, self._neighbours.get(frame.sender)
        if known is not None and known.salt == header.salt and tick <= known.tick:
            self._parts.counters["replayed"] += 1
            return
        if sent_us > wire.LATEST_TIME_US or any(item.stamp_us > sent_us for item in frame.items):
            self._parts.counters["malformed_frames"] += 1
            return
        is_scheduled = known is not None and known.is_scheduled
        if (notice := frame.items[0]).flow == loading.NOTICE:
            is_scheduled = notice.from_application
            self._needed_us = max(self._needed_us, now_us - (sent_us - notice.stamp_us))
        if self.is_awake or now_us < self._needed_us + _LINGER_US:
            self._wake(now_us)
            self._take(frame, sent_us, len(data), now_us)
        self._neighbours[frame.sender] = _LastFrame(now_us, header.salt, tick, is_scheduled)
        if self.is_awake and (known is None or known.is_scheduled != is_scheduled):
            self._plan(now_us)

    def _clear(self) -> None:
        self.store = Store(_PARTIAL_UPDATES_PER_FLOW)
        self.held: dict[int, FloodedUpdate] = {}
        self._neighbours: dict[int, _LastFrame] = {}
        self.unshared.clear()

    def _wake(self, now_us: int) -> None:
        if self.is_awake:
            return
        self.is_awake, self._sources = True, self._parts.sources.copy_for(self.config)
        self._offset_us = max(self._offset_us, self._least_time_us - now_us)
        self._loader = FloodLoader(self._frame_bytes())
        self._channel_us = int(self._parts.radio.channel_s(self.config.probe_bytes, False) * 1e6)
        # One frame may wake all its hearers, which must not answer together.
        self._sent_us, self._gap_share = now_us, self._parts.rng.random()
        self._plan(now_us)

    def _frame_bytes(self) -> int:
        config = self.config
        in_a_turn = config.frame_bytes + _EXTRA_BYTES_IN_A_TURN
        return min(config.mtu, in_a_turn) if self._timetable else config.mtu

    # Receiving.

    def _open(self, header: frames.Header, data: bytes, now_us: int) -> frames.Frame | None:
        config, counters = self.config, self._parts.counters
        if header.sender == config.node:
            return None
        counters["frames_heard"] += 1
        imposed = config.imposed
        if imposed is not None and self._parts.rng.random() >= imposed.get(header.sender, 0):
            return None
        slot = (now_us + self._offset_us) // _TICK_US // frames.MOST_FRAMES_IN_A_SLOT
        try:
            return self._cipher.open(header, data, slot)
        except ForgedFrameError:
            counters["forged"] += 1
        except MalformedFrameError:
            counters["malformed_frames"] += 1
        return None

    def _take(self, frame: frames.Frame, sent_us: int, size: int, now_us: int) -> None:
        config = self.config
        self._offset_us = max(self._offset_us, sent_us - now_us)
        self.sums.count_heard()
        channel_us = int(self._parts.radio.channel_s(size, False) * 1e6)
        flight_us = max(config.airtime_us(size, 0), channel_us) + config.latency_us
        # A wait for the channel can hide that this clock is behind, by up to a frame's flight.
        seen_us = now_us + self._offset_us - sent_us if self._timetable else 0
        unseen_us = max(0, flight_us - seen_us)
        for item in frame.items:
            flow = item.flow - 1
            if flow in config.flows and flow not in config.own_flows:
                update = self.store.receive(frame.sender, item._replace(flow=flow), now_us)
                if update is not None:
                    self._keep(flow, update, -(-unseen_us // loading.ALLOWANCE_UNIT_US))

    def _keep(self, flow: int, update: HeldUpdate, more_units: int) -> None:
        units = int.from_bytes(update.payload[: loading.ALLOWANCE.size], "big") + more_units
        update = update._replace(payload=update.payload[loading.ALLOWANCE.size :])
        self.store.held[flow] = update
        self.held[flow] = FloodedUpdate(update, min(units, loading.MOST_ALLOWANCE_UNITS))
        self.unshared.add(flow)
        row = self.config.flows[flow]
        if row.is_destination:
            sampled_us = self.sampled_us(self.held[flow])
            self.sums.count_update(flow, sampled_us, update.arrived_us)
            if update.from_application:
                self._parts.deliver(row.source, Deliver(row.name, update.payload, sampled_us))

    # Sending.

    def _near(self, now_us: int) -> dict[int, _LastFrame]:
        since_us = now_us - _NEIGHBOUR_US
        return {node: each for node, each in self._neighbours.items() if each.heard_us > since_us}

    def _plan(self, now_us: int) -> None:
        """Set when the next frame is due."""
        if self._timetable is not None:
            self._due_us = self._next_turn_us(self._timetable, now_us)
            return
        near = self._near(now_us).values()
        is_near_schedule = not self.is_stranded or any(each.is_scheduled for each in near)
        neighbourhood = Neighbourhood(1 + max(len(near), 1), is_near_schedule)
        gap_us = contending_gap_us(self.terms, neighbourhood, self._channel_us)
        duty = None if self.is_stranded else self._parts.duty.report(0, now_us)
        if duty is not None:  # The schedule counts on this node's airtime.
            gap_us = max(gap_us, duty.frame_us / max(duty.rate * _RELAY_SHARE_OF_DUTY, 1e-9))
        self._due_us = max(self._sent_us + int(self._gap_share * gap_us), self._not_before_us)

    def _next_turn_us(self, timetable: FloodTimetable, now_us: int) -> int:
        """The controller keeps only a stranded node's turns free, so the others just listen."""
        airtime_us = self.config.airtime_us(self._frame_bytes(), 0)
        window = timetable.next_window(max(now_us, self._not_before_us), airtime_us)
        if window is None and self.is_stranded and self._due_us != wire.NEVER:
            log.warning("a node's clock is no longer sure enough for its turn, so it falls silent")
        return (
            max(window.from_us, self._not_before_us) if window and self.is_stranded else wire.NEVER
        )

    def _send(self, now_us: int) -> None:
        config, timetable = self.config, self._timetable
        slot = (now_us + self._offset_us - self._epoch_us) // config.slot_us
        latest_us = self.end_us
        if timetable is not None:
            window = timetable.next_window(now_us, config.airtime_us(self._frame_bytes(), 0))
            if window is None or now_us < window.from_us:
                self._plan(now_us)
                return
            slot, latest_us = window.slot, min(window.until_us, latest_us)
            self._not_before_us = window.until_us + config.slot_us
        self._transmit(slot, latest_us, now_us)
        self._sent_us, self._gap_share = now_us, draw_gap_share(self._parts.rng)
        self._plan(now_us)

    def _transmit(self, run_slot: int, latest_us: int, now_us: int) -> None:
        config, parts, time_us = self.config, self._parts, now_us + self._offset_us
        tick = -(-time_us // _TICK_US)
        slot, sequence = divmod(tick, frames.MOST_FRAMES_IN_A_SLOT)
        if time_us > wire.LATEST_TIME_US or not self._cipher.can_seal(slot, sequence):
            return
        items = self._load(now_us)
        is_packed = items[0].flow == loading.NOTICE
        frame = frames.Frame(
            config.run, slot, config.node, frames.ANYONE, items, is_packed, sequence, True
        )
        self._channel_us = int(parts.radio.channel_s(frame.size, False) * 1e6)
        if not parts.duty.pay(frame.size, now_us):
            self._not_before_us = max(self._not_before_us, now_us + parts.duty.wait_us())
            return
        self.sums.count_sent()
        transmit = Transmit(
            frame=frame,
            data=self._cipher.seal(frame),
            # A radio may send to one receiver by unicast, and a flood is for whoever is near.
            receivers=list(config.peers.values()) if self._timetable else [],
            latest_local_us=latest_us,
            airtime_us=config.airtime_us(frame.size, 0),
            report=wire.Sent(max(run_slot, 0), wire.TRANSMITTED),
            contends=self._timetable is None,
        )
        parts.outputs.append(transmit)

    def _load(self, now_us: int) -> list[frames.Fragment]:
        time_us = now_us + self._offset_us
        for flow in self.config.own_flows:
            if self._sources.is_on_demand(flow):
                self._sources.generate(self.store, flow, time_us)
            update = self.store.held.get(flow)
            if update and (flow not in self.held or self.held[flow].update is not update):
                self.held[flow] = FloodedUpdate(update)
        needed_us = self._needed_us + self._offset_us
        notice = frames.Fragment(loading.NOTICE, needed_us, not self.is_stranded, 0, 1, b"")
        return self._loader.load(self.held, notice)
