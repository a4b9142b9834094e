"""Checks the frames that a node hears, keeps what is fresher, and notices those that do not come.

Invariant: "nothing came" is reported only by a node that was able to hear.
"""

from __future__ import annotations

import heapq
import random
from collections import Counter, deque
from collections.abc import Callable

from freshslot_agent.node.arrivals import Arrivals
from freshslot_agent.node.clock import Reading
from freshslot_agent.node.heard_frames import HeardFrames
from freshslot_agent.node.outputs import Deliver, Output
from freshslot_agent.node.reporter import READING_DELAY_US, Reporter
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.store import HeldUpdate
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.cipher import ForgedFrameError, MalformedFrameError
from freshslot_agent.protocol.parts import PartJoiner

_MOST_AWAITED = 16384


class Receiver:
    """Times are on the run's clock."""

    def __init__(
        self,
        run: NodeRun,
        reporter: Reporter,
        outputs: deque[Output],
        deliver: Callable[[Deliver, int], None],
        counters: Counter[str],
        rng: random.Random,
    ) -> None:
        self.hearing_since_us = wire.NEVER
        """The clock and the radio have both been good since this time."""
        self.heard_frames = HeardFrames(run, outputs)
        self._run, self._reporter = run, reporter
        self._deliver, self._counters, self._rng = deliver, counters, rng
        self._awaited: set[tuple[int, int]] = set()
        self._awaited_order: list[tuple[int, int]] = []
        """This heap has the same slots and senders, and below its top some that were heard."""
        self._arrivals, self._parts = Arrivals(), PartJoiner()

    def note_able(self, now_us: int) -> None:
        if self.hearing_since_us == wire.NEVER:
            self.hearing_since_us = now_us

    def note_unable(self) -> None:
        self.hearing_since_us = wire.NEVER
        self.heard_frames.start_afresh()

    def listen(self, awaited: wire.Listen) -> None:
        is_new = not (
            awaited in self._awaited or self._arrivals.has_heard(awaited.sender, awaited.slot)
        )
        if is_new and len(self._awaited_order) < _MOST_AWAITED:
            self._awaited.add(awaited)
            heapq.heappush(self._awaited_order, awaited)

    def deadline_us(self) -> int:
        """A silence can wait until its batch is reported."""
        if not self._awaited_order:
            return self.heard_frames.deadline_us
        slot, _ = self._awaited_order[0]
        silent_us = self._run.silent_at_us(self._reporter.last_of_batch(slot))
        return min(silent_us, self.heard_frames.deadline_us)

    def advance(self, now: Reading) -> None:
        run, order = self._run, self._awaited_order
        self._arrivals.note_awake(now.earliest_us)
        while order and (overdue_us := now.time_us - run.silent_at_us(order[0][0])) >= 0:
            slot, sender = order[0]
            self._stop_awaiting(slot, sender)
            could_hear = self.hearing_since_us <= run.start_us(slot)
            result = wire.NOTHING if could_hear and overdue_us < READING_DELAY_US else wire.DEAF
            self._reporter.add_heard(wire.Heard(slot, sender, result))
        is_listing = run.config.frame_list_us and run.epoch_us is not None
        if is_listing and self.hearing_since_us != wire.NEVER:
            self.heard_frames.advance(now.time_us)
        else:
            self.heard_frames.start_afresh()

    def receive(self, data: bytes, now: Reading) -> frames.Frame | None:
        """Return the frame if it was admitted, or is a probe that may show a clock to be wrong."""
        frame = self._open(data, now)
        if frame is None:
            return None
        if not self._is_in_order(frame, now):
            self._counters["replayed"] += 1
            return frame if frame.is_probe else None
        config = self._run.config
        if frame.receiver not in (config.node, frames.ANYONE):
            self._overhear(frame, now)
            return None
        if not self._admits(frame, now):
            return None
        if config.frame_list_us or frame.sender not in config.peers:
            self.heard_frames.note(frame, now.time_us)
        self._stop_awaiting(frame.slot, frame.sender)
        after_us = now.latest_us - self._run.start_us(frame.slot)
        if frame.is_packed:
            kept, piece = self._keep_packed(frame, now), None
        else:
            (item,) = frame.items
            kept = self._keep_plain(frame.sender, item, now)
            piece = wire.Piece(item.flow, now.latest_us - item.stamp_us, item.number)
        self._reporter.add_heard(
            wire.Heard(
                frame.slot, frame.sender, wire.ARRIVED, after_us, kept, piece, frame.sequence
            )
        )
        return frame

    def _overhear(self, frame: frames.Frame, now: Reading) -> None:
        """Another node's frame tells only of the link."""
        self._arrivals.note_overheard(frame)
        self.heard_frames.note(frame, now.time_us)

    def _keep_plain(
        self, sender: int, item: frames.Fragment, now: Reading
    ) -> tuple[wire.Kept, ...]:
        # Another node's fragment may come in place of a packed frame, and still tells of the link.
        held = self._offer(sender, item, now) if item.flow in self._run.config.flows else None
        # The stamp of filler would suggest that no fragment of a real sample is missing.
        if held is None or (item.from_application and not held.from_application):
            return ()
        return (_as_kept(item.flow, held, now),)

    def _keep_packed(self, frame: frames.Frame, now: Reading) -> tuple[wire.Kept, ...]:
        end_us, kept = self._run.start_us(frame.slot + 1), []
        for item in frame.items:
            if item.stamp_us < end_us and self._may_keep(item.flow, frame.sender):
                held = self._offer(frame.sender, item, now)
                if held is not None and self._reporter.is_untold(item.flow, held.stamp_us):
                    kept.append(_as_kept(item.flow, held, now))
        return tuple(kept)

    def _may_keep(self, flow: int, sender: int) -> bool:
        """A packed frame is for several nodes, but not each of its items is for each of them."""
        config = self._run.config
        row = config.flows.get(flow)
        return row is not None and flow not in config.own_flows and row.only_from in (-1, sender)

    def _offer(self, sender: int, item: frames.Fragment, now: Reading) -> HeldUpdate | None:
        """Give the item to the store, and return the update that its flow then has."""
        run = self._run
        update = run.store.receive(sender, item, now.latest_us)
        is_sample = update is not None and update.from_application
        if update and is_sample and run.is_news_to_deliver(item.flow, update.stamp_us):
            sampled_local_us = now.local_us - (now.latest_us - update.stamp_us)
            name = run.config.flows[item.flow].name
            self._deliver(Deliver(name, update.payload, sampled_local_us), now.local_us)
        return run.store.held.get(item.flow)

    def _open(self, data: bytes, now: Reading) -> frames.Frame | None:
        """Return the frame if it is genuine, of this run, and of use to this node."""
        run, config, header = self._run, self._run.config, frames.read_header(data)
        if header is None or header.short_run != frames.short_run(config.run):
            self._counters["foreign" if header else "malformed_frames"] += 1
            return None
        if header.sender == config.node:
            return None
        self._counters["frames_heard"] += 1
        is_for_another = header.receiver not in (config.node, frames.ANYONE)
        if is_for_another and not self.heard_frames.is_wanted(header.sender, now.time_us):
            return None
        if run.epoch_us is None:  # The schedule that names this frame may yet come.
            self._note_missed_frame(now)
            return None
        if header.is_part:
            if (whole := self._parts.add(header, data)) is None:
                return None
            data = whole
        try:
            return run.cipher.open(header, data, run.slot_at(now.latest_us))
        except ForgedFrameError:
            self._counters["forged"] += 1
        except MalformedFrameError:
            self._counters["malformed_frames"] += 1
        return None

    def _is_in_order(self, frame: frames.Frame, now: Reading) -> bool:
        """Say whether the frame is neither from the future nor a replay."""
        run, slot = self._run, frame.slot
        is_early = run.start_us(slot) > now.latest_us + run.config.lead_us or (
            not frame.is_packed and frame.items[0].stamp_us >= run.start_us(slot + 1)
        )
        due_us = run.silent_at_us(slot) + now.error_us
        return not (is_early or self._arrivals.is_replay(frame, due_us, now.earliest_us))

    def _admits(self, frame: frames.Frame, now: Reading) -> bool:
        """Say whether the frame is usable. It is late only if it is so by any reading."""
        run, config, slot, sender = self._run, self._run.config, frame.slot, frame.sender
        due_us = run.silent_at_us(slot) + now.error_us
        if not (now.is_trusted or frame.is_probe):
            self._note_missed_frame(now)
            return False
        if config.imposed is not None and self._rng.random() >= config.imposed.get(sender, 0):
            return False
        opened_us = run.start_us(slot) + config.guard_us
        is_late = self._arrivals.take(frame, opened_us, due_us, now.earliest_us)
        if is_late and not config.is_unslotted:
            self._counters["late_frames"] += 1
            delay_us = min(now.earliest_us - opened_us, wire.LONGEST_SPAN_US)
            self._reporter.add_late(wire.Late(slot, sender, delay_us))
        return True

    def _note_missed_frame(self, now: Reading) -> None:
        self.hearing_since_us = max(self.hearing_since_us, now.latest_us)
        self.heard_frames.start_afresh()

    def _stop_awaiting(self, slot: int, sender: int) -> None:
        self._awaited.discard((slot, sender))
        while self._awaited_order and self._awaited_order[0] not in self._awaited:
            heapq.heappop(self._awaited_order)


def _as_kept(flow: int, held: HeldUpdate, now: Reading) -> wire.Kept:
    return wire.Kept(
        flow, now.latest_us - held.stamp_us, now.latest_us - held.arrived_us, held.origin
    )
