"""Tell a replayed frame from a new one, and a late frame from one that a busy host read late."""

from __future__ import annotations

from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.frame import Frame

_OLDEST_US = 60_000_000
_WINDOW_SLOTS = 1024
_WINDOW = (1 << _WINDOW_SLOTS) - 1
_ONE_WAKING_US = 1000
"""A host that wakes may do other things for this long before it reads its radio."""
_OVERDUE_IN_A_ROW = 3


class _FramesHeard:
    __slots__ = ("arrived_us", "newest_slot", "overdue", "seen", "sequences")

    def __init__(self) -> None:
        self.newest_slot, self.arrived_us = -1, wire.NO_TIME
        self.seen = 0
        """Each slot has a bit here, counted back from the newest. It is for the first frame."""
        self.sequences: dict[int, int] = {}
        """A slot that has had later frames has a bit here for the sequence number of each."""
        self.overdue = 0

    def add(self, slot: int, sequence: int) -> None:
        if slot > self.newest_slot:
            self.seen = self.seen << min(slot - self.newest_slot, _WINDOW_SLOTS) & _WINDOW
            self.newest_slot = slot
        if not sequence:
            self.seen |= 1 << self.newest_slot - slot
            return
        self.sequences[slot] = self.sequences.get(slot, 0) | 1 << sequence
        if len(self.sequences) > 2 * _WINDOW_SLOTS:
            oldest = self.newest_slot - _WINDOW_SLOTS
            self.sequences = {each: bits for each, bits in self.sequences.items() if each > oldest}


class Arrivals:
    def __init__(self) -> None:
        self._senders: dict[int, _FramesHeard] = {}
        self._joined_us = wire.NEVER
        self._woke_us = self._looked_us = wire.NO_TIME

    def note_awake(self, now_us: int) -> None:
        if not 0 <= now_us - self._woke_us < _ONE_WAKING_US:
            self._looked_us, self._woke_us = min(self._woke_us, now_us), now_us
            self._joined_us = min(self._joined_us, now_us)

    def has_heard(self, sender: int, slot: int, sequence: int = 0) -> bool:
        """Return whether that frame has come before, or is too far back to tell."""
        known = self._senders.get(sender)
        if known is None or slot > known.newest_slot:
            return False
        back = known.newest_slot - slot
        if back >= _WINDOW_SLOTS:
            return True
        return bool(
            known.sequences.get(slot, 0) >> sequence & 1 if sequence else known.seen >> back & 1
        )

    def is_replay(self, frame: Frame, due_us: int, now_us: int) -> bool:
        """A frame that was due before this agent joined counts too, as an earlier one may have had
        it."""
        oldest_us = max(min(self._joined_us, now_us), now_us - _OLDEST_US)
        is_old = frame.slot < 0 or due_us < oldest_us
        return is_old or self.has_heard(frame.sender, frame.slot, frame.sequence)

    def note_overheard(self, frame: Frame) -> None:
        """Note a frame that is for another node, so that its replay is known for one."""
        self._senders.setdefault(frame.sender, _FramesHeard()).add(frame.slot, frame.sequence)

    def take(self, frame: Frame, opened_us: int, due_us: int, now_us: int) -> bool:
        """Note a frame, and return whether it came late."""
        self.note_awake(now_us)
        sender = frame.sender
        known = self._senders.get(sender) or self._senders.setdefault(sender, _FramesHeard())
        known.add(frame.slot, frame.sequence)
        if now_us <= due_us:
            known.overdue = 0
        elif known.arrived_us < opened_us:  # One stall cannot have held up both frames.
            known.overdue += 1
        known.arrived_us = now_us
        return now_us > due_us and (self._looked_us >= due_us or known.overdue >= _OVERDUE_IN_A_ROW)
