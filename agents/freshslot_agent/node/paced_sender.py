"""Medium access without slots: frames go to the radio at the pace of the schedule's lanes.

The radio waits for a clear channel, and need not tell when a frame has left. The controller keeps
its queue short, by the delays that the receivers report.

Invariant: no frame is handed over outside the slots of the schedule in force.
"""

from __future__ import annotations

import random
from collections import deque
from operator import attrgetter

from freshslot_agent.node.access import MediumAccess
from freshslot_agent.node.clock import Clock, Reading
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.lanes import LaneQueue
from freshslot_agent.node.outputs import Output, Transmit
from freshslot_agent.node.reporter import Reporter
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.sources import Sources
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire

_MOST_PROBES = 8
_MOST_MISSES_TOLD = 100

_LaneKey = tuple[tuple[int, ...], tuple[int, ...]]


class PacedSender(MediumAccess):
    def __init__(
        self,
        run: NodeRun,
        reporter: Reporter,
        sources: Sources,
        duty: DutyKeeper,
        outputs: deque[Output],
        rng: random.Random,
    ) -> None:
        super().__init__(run, reporter, sources, duty, outputs)
        self._rng = rng
        self._queues: dict[_LaneKey, LaneQueue] = {}
        """A lane keeps its queue from one schedule to the next, by its flows and receivers."""
        self._probes: list[int] = []
        self._broadcast_due_us: int | None = None
        """Where links are discovered, a probe is broadcast at this time unless a lane does so."""
        self._first_slot: int | None = None
        """An agent before this one may have used the sequence numbers of any earlier slot."""
        self._due_us = wire.NEVER
        self._awaited_us = wire.NEVER
        """The node last went to sleep knowing that a frame was due at this time."""
        self._saved_us = wire.NO_TIME
        """The duty cycle allows no frame before this time."""

    def take(self, schedule: wire.Schedule) -> None:
        before = self.schedule.paced
        super().take(schedule)
        if self.schedule.paced is before or schedule.pace is None:
            return
        known, peers, self._queues = self._queues, self._run.config.peers, {}
        for lane in schedule.pace.lanes:
            if lane.receivers and all(node in peers for node in lane.receivers):
                key = lane.flows, lane.receivers
                queue = known.get(key) or LaneQueue(lane, self._run, self._sources, self._rng)
                queue.lane = lane._replace(prompt=tuple(set(lane.prompt) & set(lane.flows)))
                self._queues[key] = queue
                for asked in schedule.pace.repeats:
                    queue.repeat(asked)
        self._probes = [node for node in schedule.pace.probes[:_MOST_PROBES] if node in peers]
        self._due_us = 0

    def deadline_us(self) -> int:
        return self._due_us

    def advance(self, clock: Clock, now: Reading) -> None:
        self.note_arrival(now)

    def note_arrival(self, now: Reading) -> None:
        self._due_us = self._awaited_us = self._send_what_is_due(now)

    def note_step(self) -> None:
        """The lanes' times mean nothing now. The next schedule brings them back."""
        self._queues.clear()
        self._saved_us, self._broadcast_due_us = wire.NO_TIME, None

    def _send_what_is_due(self, now: Reading) -> int:
        """Return when more is due."""
        run, schedule, now_us = self._run, self.schedule.paced, now.earliest_us
        if schedule is None or run.epoch_us is None:
            return wire.NEVER
        slot = run.slot_at(now_us)
        if self._first_slot is None:
            self._first_slot = slot + 1
        first_slot = max(schedule.first_slot, self._first_slot)
        if max(slot, first_slot) >= schedule.end_slot:
            return wire.NEVER
        if now_us < (first_us := max(run.start_us(first_slot), self._saved_us)):
            return first_us
        next_us = wire.NEVER
        # Where airtime is short, the lane that has waited longest gets it.
        for queue in sorted(self._queues.values(), key=attrgetter("frame_us")):
            self._report_missed(queue, slot, now_us)
            while (due_us := queue.due_us(now_us)) <= now_us:
                if not self._can_seal(slot):
                    return run.start_us(slot + 1)
                items = queue.take_items(now_us)
                if not items:
                    due_us = max(queue.due_us(now_us), now_us + 1)
                    break
                if not self._transmit(items, queue.lane.receivers, schedule, now):
                    queue.put_back(items)
                    self._saved_us = now_us + self._duty.wait_us()
                    return self._saved_us
            next_us = min(next_us, due_us)
        while self._probes and self._can_seal(slot):
            self._transmit([_probe(now_us)], (self._probes.pop(),), schedule, now)
        return min(next_us, self._broadcast_if_due(schedule, now))

    def _broadcast_if_due(self, schedule: wire.Schedule, now: Reading) -> int:
        """Return when the next probe is due. Chance keeps neighbours' probes from colliding."""
        gap_us, now_us = schedule.pace.broadcast_gap_us if schedule.pace else 0, now.earliest_us
        if not gap_us:
            return wire.NEVER
        if self._broadcast_due_us is not None and now_us >= self._broadcast_due_us:
            if self._can_seal(self._run.slot_at(now_us)):
                self._transmit([_probe(now_us)], (), schedule, now)
            self._broadcast_due_us = None
        if self._broadcast_due_us is None:
            self._broadcast_due_us = now_us + round(gap_us * self._rng.uniform(0.5, 1.5))
        return self._broadcast_due_us

    def _report_missed(self, queue: LaneQueue, slot: int, now_us: int) -> None:
        departure = wire.Departure(0, queue.lane.flows, queue.lane.receivers)
        for _ in range(min(queue.turns_missed(self._awaited_us, now_us), _MOST_MISSES_TOLD)):
            self.note_result(wire.Sent(slot, wire.WOKE_LATE, departure=departure))

    def _can_seal(self, slot: int) -> bool:
        """This fails if the slot's numbers are used up, or the clock has just been set back."""
        return self._run.cipher.can_seal(slot, self._run.cipher.next_sequence(slot))

    def _transmit(
        self,
        items: list[frames.Fragment],
        receivers: tuple[int, ...],
        schedule: wire.Schedule,
        now: Reading,
    ) -> bool:
        """Hand the frame to the shell, unless the duty cycle forbids it."""
        run, config, slot = self._run, self._run.config, self._run.slot_at(now.earliest_us)
        sequence, is_unicast = run.cipher.next_sequence(slot), len(receivers) == 1
        is_packed = len(items) > 1 or _is_shorter_packed(items[0])
        receiver = receivers[0] & frames.ANYONE if is_unicast and not is_packed else frames.ANYONE
        frame = frames.Frame(config.run, slot, config.node, receiver, items, is_packed, sequence)
        flows = () if frame.is_probe else tuple(item.flow for item in items)
        departure = wire.Departure(now.earliest_us - run.start_us(slot), flows, receivers)
        sent = wire.Sent(slot, wire.TRANSMITTED, sequence=sequence, departure=departure)
        if not self._duty.pay(frame.size, now.local_us):
            self.note_result(sent._replace(result=wire.OVER_BUDGET))
            return False
        transmit = Transmit(
            frame=frame,
            data=run.cipher.seal(frame),
            receivers=[config.peers[node] for node in receivers if node in config.peers],
            latest_local_us=now.to_local_us(run.start_us(schedule.end_slot)),
            airtime_us=config.airtime_us(frame.size, overhead_bytes=0),
            report=sent,
            is_unicast=is_unicast,
            contends=True,
        )
        self._outputs.append(transmit)
        if not is_unicast:
            self._broadcast_due_us = None
        return True


def _probe(now_us: int) -> frames.Fragment:
    return frames.Fragment(frames.PROBE_FLOW, now_us, False, 0, 1, b"")


def _is_shorter_packed(item: frames.Fragment) -> bool:
    is_update = item.out_of == 1 and item.flow != frames.PROBE_FLOW
    return is_update and frames.item_bytes(item.flow, len(item.body)) == (
        frames.ITEM_BYTES + len(item.body)
    )
