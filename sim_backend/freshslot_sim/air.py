"""What all simulated airs share. They judge frames by who really sent and when, never by a plan."""

import bisect
import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from freshslot_agent.internal import RadioLimits, wire

_STATES_KEPT = 256
Ends = tuple[str, str]


class Channel:
    """Independent or bursty (Gilbert-Elliott) losses, at a reliability that follows a timetable.

    An independent loss is drawn for each frame. A bursty link is on or off for a whole slot, and so
    is any link in a slot whose state has been told in advance.
    """

    def __init__(
        self,
        rng: random.Random,
        reliability: float,
        burst: float | None = None,
        changes: Sequence[tuple[int, float]] = (),
    ) -> None:
        self._rng = rng
        self._burst = burst
        self._change_slots = [slot for slot, _ in changes]
        self._reliabilities = [reliability, *(value for _, value in changes)]
        self._states: dict[int, bool] = {}
        self._latest_slot: int | None = None

    def reliability(self, slot: int) -> float:
        return self._reliabilities[bisect.bisect_right(self._change_slots, slot)]

    def delivery_chance(self, slot: int) -> float:
        """Return the chance that a frame gets through in this slot, unless it collides."""
        return float(self.is_on(slot)) if self._has_state(slot) else self.reliability(slot)

    def carries(self, slot: int) -> bool:
        """Draw whether one frame gets through."""
        if self._has_state(slot):
            return self.is_on(slot)
        return self._rng.random() < self.reliability(slot)

    def is_on(self, slot: int) -> bool:
        """Draw the state of a whole slot, and keep it."""
        if slot not in self._states:
            self._states[slot] = self._rng.random() < self._chance(slot)
            self._latest_slot = slot
            if len(self._states) > _STATES_KEPT:
                del self._states[next(iter(self._states))]
        return self._states[slot]

    def _has_state(self, slot: int) -> bool:
        return self._burst is not None or slot in self._states

    def _chance(self, slot: int) -> float:
        mean = self.reliability(slot)
        latest = self._latest_slot
        if self._burst is None or latest is None or latest > slot or not 0 < mean < 1:
            return mean
        # The chain leaves an outage at rate 1/burst, and is on for the share `mean` of the time.
        memory = max(1 - 1 / (self._burst * mean), 1 - 1 / max(mean, 1 - mean))
        return float(mean + (self._states[latest] - mean) * memory ** (slot - latest))


class MovingChannel(Channel):
    """The ends of this channel move, so its reliability is worked out for each slot."""

    def __init__(
        self, rng: random.Random, reliability: Callable[[int], float], burst: float | None = None
    ) -> None:
        super().__init__(rng, 0.0, burst)
        self._reliability_in = reliability

    def reliability(self, slot: int) -> float:
        return self._reliability_in(slot)


@dataclass(slots=True)
class Signal:
    sender: str
    receivers: Sequence[str]
    frame: bytes
    slot: int
    flow: int | None
    """It is None for a frame from outside the fleet, since the air has no key to read it."""
    start_us: int
    end_us: int
    """If the frame has to contend, it lands with the times of the try that got through."""
    is_unicast: bool = False
    """A unicast has one receiver. It contends for the channel, and is retried until it is acked."""
    contends: bool = False
    """The frame belongs to no slot, so its radio waits for a clear channel."""
    bridged: Collection[str] = ()
    """The receivers that a real radio serves, so that their fading is not the air's to draw."""
    spoilt: dict[str, str] = field(default_factory=dict)
    """The receivers that cannot get it, and why."""
    bystanders: Sequence[str] = ()
    """The frame is not meant for these nodes, but nothing has yet kept them from hearing it."""


class Air(ABC):
    """Call `land` whenever `deadline_us` comes. Both `transmit` and `land` may move it."""

    def __init__(self, channels: Mapping[Ends, Channel], roaming: Sequence[str] = ()) -> None:
        self.channels = channels
        self.roaming = roaming
        """Besides any fixed paths, these nodes sense each other while their channel works."""
        self.counts: Counter[str] = Counter(received=0, faded=0, collisions=0, half_duplex=0)
        """This counts the fate of each try at each receiver that it was meant for."""
        self.frames: Counter[str] = Counter()
        """Contending frames are `sent` or `dropped`. Some are `deferred`, or need `retries`."""
        self.deadline_us = wire.NEVER

    def in_range(self, sender: str, slot: int) -> list[str]:
        """Return the roaming nodes that the sender reaches in this slot."""
        return [
            node
            for node in self.roaming
            if (channel := self.channels.get((sender, node))) and channel.reliability(slot) > 0
        ]

    @abstractmethod
    def radio(self, node: str) -> RadioLimits:
        """Return what the node's radio says of itself."""

    @abstractmethod
    def transmit(self, signal: Signal) -> None:
        """Hand a frame to its sender's radio, at `signal.start_us`."""

    @abstractmethod
    def land(self, now_us: int) -> list[tuple[str, Signal]]:
        """Return the signals that have ended, with each receiver that they got through to."""

    def close(self) -> None:  # noqa: B027 (optional)
        """Release what the air holds outside this process."""
