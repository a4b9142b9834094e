"""Tell the controller which senders a node hears, whoever their frames are meant for.

Where links are discovered, the node lists every frame. Where they are listed, it only names the
senders that it should not be able to hear.

Invariant: a list covers only slots in which the node was able to hear.
"""

from __future__ import annotations

from collections import deque

from freshslot_agent.node.outputs import Output
from freshslot_agent.node.reporter import READING_DELAY_US
from freshslot_agent.node.run import NodeRun
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.frame import Frame

_QUEUE_US = 20_000
"""A frame that has no slot has usually left its radio by this time."""
_MOST_FRAMES = 4000
_MOST_UNLISTED = 8
_UNLISTED_CHECK_US, _UNLISTED_MEMORY_US = 10_000_000, 30_000_000


class HeardFrames:
    """Times are on the run's clock."""

    def __init__(self, run: NodeRun, outputs: deque[Output]) -> None:
        self.deadline_us = wire.NEVER
        self._run, self._outputs = run, outputs
        self._frames: list[tuple[int, int, int]] = []
        """Each frame that has yet to be reported has its slot, sender and sequence number."""
        self._first_slot = 0
        self._unlisted_us: dict[int, int] = {}
        """Each sender that is no listed neighbour was last noted at this time."""

    def is_wanted(self, sender: int, now_us: int) -> bool:
        """Say whether a frame of this sender is worth opening, though it is for another node."""
        config = self._run.config
        if config.frame_list_us:
            return True
        if sender in config.peers or config.imposed is not None:
            return False
        if sender not in self._unlisted_us:
            return len(self._unlisted_us) < _MOST_UNLISTED
        return now_us - self._unlisted_us[sender] > _UNLISTED_CHECK_US

    def note(self, frame: Frame, now_us: int) -> None:
        if not self.is_wanted(frame.sender, now_us):
            return
        if not self._run.config.frame_list_us:
            self._unlisted_us[frame.sender] = now_us
        elif len(self._frames) < _MOST_FRAMES:
            self._frames.append((frame.slot, frame.sender, frame.sequence))

    def unlisted(self, now_us: int) -> tuple[int, ...]:
        """Return the senders that have been heard lately, although they are no neighbours."""
        self._unlisted_us = {
            sender: us
            for sender, us in self._unlisted_us.items()
            if abs(now_us - us) < _UNLISTED_MEMORY_US
        }
        return tuple(sorted(self._unlisted_us))

    def start_afresh(self) -> None:
        """Drop the list, since the node cannot hear just now or its clock has stepped."""
        self.deadline_us, self._frames = wire.NEVER, []

    def advance(self, now_us: int) -> None:
        """Call it only where links are discovered, and while the node is able to hear."""
        run, config = self._run, self._run.config
        if self.deadline_us == wire.NEVER or now_us > self.deadline_us + READING_DELAY_US:
            self._first_slot, self._frames = run.slot_at(now_us) + 1, []
        elif now_us >= self.deadline_us:
            queue_us = _QUEUE_US if config.is_unslotted else 0
            self._report(run.slot_at(now_us - config.latency_us - queue_us))
        else:
            return
        self.deadline_us = now_us + config.frame_list_us

    def _report(self, end_slot: int) -> None:
        first_slot = self._first_slot
        if end_slot <= first_slot:
            return
        rows = tuple(
            wire.FrameRow(slot - first_slot, sender, sequence)
            for slot, sender, sequence in self._frames
            if slot < end_slot
        )
        if len(self._frames) < _MOST_FRAMES:  # Otherwise the list has gaps.
            heard = wire.FrameList(first_slot, end_slot, rows)
            self._outputs.append(wire.Report(self._run.config.run, frame_list=heard))
        self._first_slot = end_slot
        self._frames = [frame for frame in self._frames if frame[0] >= end_slot]
