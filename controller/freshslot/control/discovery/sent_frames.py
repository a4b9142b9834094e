"""The frames that nodes have lately sent, against which the frames that they heard are checked.

A set of nodes is an integer, with a bit for each.
"""

from dataclasses import dataclass, field
from typing import NamedTuple


class AiredFrame(NamedTuple):
    sequence: int
    receivers: tuple[int, ...]
    is_unicast: bool
    """Only its receiver can hear a unicast."""


@dataclass(slots=True)
class SlotTraffic:
    senders: int = 0
    broadcasters: int = 0
    frames: dict[int, list[AiredFrame]] = field(default_factory=dict)
    """These are listed by their senders."""
    addressed_by: dict[int, int] = field(default_factory=dict)
    """Each receiver that a frame was meant for has that frame's sender."""


class SentFrames:
    def __init__(self) -> None:
        self.by_slot: dict[int, SlotTraffic] = {}
        self.first_slot = 0
        """The frames before this slot have been forgotten."""

    def add(self, slot: int, sender: int, frame: AiredFrame) -> bool:
        """Return whether the frame was news."""
        traffic = self.by_slot.setdefault(slot, SlotTraffic())
        own = traffic.frames.setdefault(sender, [])
        if frame in own:
            return False
        own.append(frame)
        traffic.senders |= 1 << sender
        if not frame.is_unicast:
            traffic.broadcasters |= 1 << sender
        traffic.addressed_by |= dict.fromkeys(frame.receivers, sender)
        return True

    def is_broadcast(self, slot: int, sender: int, sequence: int) -> bool:
        traffic = self.by_slot.get(slot)
        frames = traffic.frames.get(sender, ()) if traffic else ()
        return any(frame.sequence == sequence and not frame.is_unicast for frame in frames)

    def forget_before(self, slot: int) -> None:
        self.first_slot = max(self.first_slot, slot)
        self.by_slot = {each: traffic for each, traffic in self.by_slot.items() if each >= slot}
