"""Medium access in slots: when a cell falls due, fill a frame and hand it to the radio.

Invariant: a frame leaves only inside its cell's slot, narrowed by the guard or the clock's error.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from freshslot_agent.node.access import MediumAccess
from freshslot_agent.node.clock import Clock, Reading
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.loading import FrameLoad, load_cell, load_probe, load_timed_probe
from freshslot_agent.node.outputs import Output, Transmit
from freshslot_agent.node.reporter import Reporter
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.schedule import Slotframe
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.turns import Turns
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.parts import cut_into_parts


class _CellInUse(NamedTuple):
    """A timetable's cell has come up, and `turns` is to hear what becomes of it."""

    slot: int
    turns: Turns
    planned: wire.Cell
    asked: wire.Cell


class Sender(MediumAccess):
    def __init__(
        self,
        run: NodeRun,
        reporter: Reporter,
        sources: Sources,
        duty: DutyKeeper,
        outputs: deque[Output],
    ) -> None:
        super().__init__(run, reporter, sources, duty, outputs)
        self._margin_us = run.config.guard_us
        self._awaited_slot = wire.NEVER
        """The node last went to sleep knowing that its next cell was in this slot."""
        self._last_sent_slot = -1
        self._was_unsynced = False
        self._turn: _CellInUse | None = None
        self._probe: wire.TimedProbe | None = None
        self._parts_left: dict[int, int] = {}
        """The frame of each of these slots has so many parts after the one that is next."""

    def take(self, schedule: wire.Schedule) -> None:
        super().take(schedule)
        self._probe = schedule.probe

    def deadline_us(self) -> int:
        if self._probe is not None:
            return 0
        slot = self.schedule.next_slot
        if slot == wire.NEVER or self._run.epoch_us is None:
            return wire.NEVER
        return self._run.start_us(slot) + self._margin_us

    def is_sure_enough(self) -> bool:
        """The clock's error must leave room in a slot for the latest frame."""
        return 2 * self._margin_us + self.airtime_us <= self._run.config.slot_us

    def advance(self, clock: Clock, now: Reading) -> None:
        config, schedule = self._run.config, self.schedule
        error_us = now.error_us if now.is_trusted else config.slot_us
        self._margin_us = min(max(config.guard_us, error_us), config.slot_us // 2 + 1)
        if (probe := self._probe) is not None:
            self._probe = None
            self._send_timed_probe(probe, now)
        schedule.skip_to(self._reporter.first_unreported_slot)
        self._skip_overdue(self._run.slot_at(now.time_us))
        while now.time_us >= self.deadline_us():
            self._use_cell(*schedule.pop(), clock, now)
        self._awaited_slot, self._was_unsynced = schedule.next_slot, False

    def await_next_cell(self) -> None:
        self._awaited_slot = min(self._awaited_slot, self.schedule.next_slot)

    def note_unsynced(self) -> None:
        self.await_next_cell()
        self._was_unsynced = True

    def note_step(self) -> None:
        self.schedule.reopen_from(self._last_sent_slot + 1)

    def note_result(self, sent: wire.Sent) -> None:
        """A frame in parts is sent once its last part is, and is missed if any part is."""
        if left := self._parts_left.pop(sent.slot, 0):
            if sent.result == wire.TRANSMITTED:
                self._parts_left[sent.slot] = left - 1
                return
            self._drop_parts(sent.slot)
        if (turn := self._turn) is not None and turn.slot == sent.slot:
            turn.turns.note_sent(turn.planned, turn.asked, sent)
        super().note_result(sent)

    def _drop_parts(self, slot: int) -> None:
        for output in list(self._outputs):
            if isinstance(output, Transmit) and output.frame.slot == slot:
                self._outputs.remove(output)

    def _skip_overdue(self, present_slot: int) -> None:
        schedule = self.schedule
        first_slot = max(min(self._awaited_slot, schedule.next_slot), schedule.first_open_slot)
        end_slot = min(present_slot, schedule.end_slot)
        if first_slot < end_slot:
            result = wire.UNSYNCED if self._was_unsynced else self._why_late(first_slot)
            if result == wire.GRANT_LATE and schedule.first_open_slot:
                first_slot = schedule.first_open_slot  # Any that were overtaken are later still.
            self._reporter.add_skipped(wire.Skipped(first_slot, end_slot, result))
            schedule.skip_to(end_slot)

    def _why_late(self, slot: int) -> int:
        return wire.WOKE_LATE if slot >= self._awaited_slot else wire.GRANT_LATE

    def _use_cell(self, slot: int, slotframe: Slotframe, clock: Clock, now: Reading) -> None:
        planned = asked = slotframe.cell_at(slot)
        if not planned.flows:
            beacon = clock.beacon(self._run.config, slot, now.local_us)
            load = load_probe(self._run.config, beacon, now.earliest_us)
        else:
            if slotframe.turns is not None:
                asked = slotframe.turns.adapt(planned)
                self._turn = _CellInUse(slot, slotframe.turns, planned, asked)
            load = load_cell(asked, self._run, self._sources, now.earliest_us)
        sent = load.report(slot, planned.flows)
        result = self._transmit(load, planned.receivers, sent, now) if load.items else load.failure
        if result is not None:
            self.note_result(sent._replace(result=result))

    def _transmit(
        self, load: FrameLoad, receivers: tuple[int, ...], sent: wire.Sent, now: Reading
    ) -> int | None:
        """Hand the frame to the shell, or return why that cannot be done."""
        run, config, slot = self._run, self._run.config, sent.slot
        is_for_one = len(receivers) == 1 and not load.is_packed
        receiver = receivers[0] & frames.ANYONE if is_for_one else frames.ANYONE
        frame = frames.Frame(config.run, slot, config.node, receiver, load.items, load.is_packed)
        size = frame.size
        self.airtime_us = config.airtime_us(size, overhead_bytes=0)
        latest_us = run.start_us(slot + 1) - self._margin_us - self.airtime_us
        if not self.is_sure_enough() or (now.is_listening and not frame.is_probe):
            return wire.UNSYNCED
        if not run.cipher.can_seal(slot):
            return wire.GRANT_LATE
        if now.time_us > latest_us:
            return self._why_late(slot)
        if not self._duty.pay(size, now.local_us):
            return wire.OVER_BUDGET
        self._last_sent_slot = slot
        transmit = Transmit(
            frame=frame,
            data=run.cipher.seal(frame),
            receivers=[config.peers[node] for node in receivers if node in config.peers],
            earliest_local_us=load.earliest_local_us,
            latest_local_us=now.to_local_us(latest_us),
            airtime_us=self.airtime_us,
            report=sent,
            is_unicast=config.is_unicast and len(receivers) == 1,
        )
        self._hand_over(transmit)
        return None

    def _send_timed_probe(self, probe: wire.TimedProbe, now: Reading) -> None:
        """All these probes fall in one long slot, so their sequence numbers tell them apart."""
        run, config, slot = self._run, self._run.config, self._run.slot_at(now.time_us)
        sequence = run.cipher.next_sequence(slot)
        load = load_timed_probe(probe, config, now.time_us)
        frame = frames.Frame(
            config.run, slot, config.node, frames.ANYONE, load.items, False, sequence
        )
        if not (run.cipher.can_seal(slot, sequence) and now.time_us <= probe.until_us):
            self.note_result(wire.Sent(slot, wire.GRANT_LATE))
        elif not self._duty.pay(frame.size, now.local_us):
            self.note_result(wire.Sent(slot, wire.OVER_BUDGET))
        else:
            transmit = Transmit(
                frame=frame,
                data=run.cipher.seal(frame),
                receivers=[config.peers[node] for node in probe.receivers if node in config.peers],
                latest_local_us=now.to_local_us(probe.until_us),
                airtime_us=config.airtime_us(frame.size, overhead_bytes=0),
                report=wire.Sent(slot, wire.TRANSMITTED),
                is_unicast=probe.is_unicast,
            )
            self._hand_over(transmit)

    def _hand_over(self, whole: Transmit) -> None:
        """Each part may leave as much later as those before it may take."""
        if len(whole.data) <= self._run.config.mtu:
            self._outputs.append(whole)
            return
        parts = cut_into_parts(whole.data, self._run.config.mtu)
        airtime_us = whole.airtime_us // len(parts)
        self._parts_left[whole.frame.slot] = len(parts) - 1
        for place, part in enumerate(parts):
            latest_us = whole.latest_local_us + place * airtime_us
            self._outputs.append(
                whole._replace(data=part, airtime_us=airtime_us, latest_local_us=latest_us)
            )
