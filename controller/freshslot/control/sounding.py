"""Time frames of one size, from when a node hands one to its radio until another node has it.

One frame is out at a time, and the next follows as soon as it has arrived. So no slot need be
known and nothing queues, and a modem that waits longer under load is as busy as a run can make it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from freshslot.accounting import feed
from freshslot.control.duty import Duties
from freshslot.control.survey_source import ProbeArrival
from freshslot.planner.transmission import Transmission
from freshslot.scenario.model import Delay
from freshslot_agent.internal import wire

_PATIENT_SILENCES = 3
"""Once so many nodes have been heard by nobody, the rest get a tenth of the time."""
_LEAST_TRIES, _TRIES_PER_FRAME = 3, 4
_STEADY_SPREAD = 0.1
_USUAL_SHARE = 0.97
_DELAYS_REMEMBERED = 16
"""The wait for a frame goes by this many delays, so that one stall does not slow every loss."""


def delay_range(frame_bytes: int, delays_us: Sequence[int]) -> Delay:
    """Return the least and the most delay, without the rare outlier of a host that stalled."""
    ordered = sorted(max(1, each) for each in delays_us)
    usual_us = ordered[math.ceil(_USUAL_SHARE * len(ordered)) - 1]
    most_us = max(each for each in ordered if each <= 2 * usual_us - ordered[0])
    least_s, most_s = _three_digits_s(ordered[0], math.floor), _three_digits_s(most_us, math.ceil)
    return Delay(frame_bytes=frame_bytes, least_s=least_s, most_s=most_s)


def _three_digits_s(time_us: int, rounded: Callable[[float], int]) -> float:
    step_us: int = 10 ** max(0, len(str(time_us)) - 3)
    return rounded(time_us / step_us) * step_us / 1e6


class Patience(NamedTuple):
    longest_delay_us: int
    """A sender that nobody has heard is tried for this long."""
    least_turn_us: int
    """Each sender goes on for this long, so that a modem's load can build up."""
    joining_us: int
    """Senders that are down are awaited for this long."""


@dataclass(slots=True)
class _Turn:
    expected_us: int
    first_slot: int = 0
    tries: int = 0
    heard: int = 0
    missed: int = 0
    is_over: bool = False


class Sounding:
    """This chooses the probes, for a survey and for a run that has yet to choose its slot."""

    def __init__(
        self,
        expected_us: dict[int, int],
        frames: int,
        slot_us: int,
        patience: Patience,
        duties: Duties,
    ) -> None:
        """`expected_us` has the senders, each with a first guess at its delay."""
        self.delays_us: dict[int, list[int]] = defaultdict(list)
        self.loop_us = 0
        """It takes this long to ask for a frame and to hear of it, besides the frame's delay."""
        self.next_slot = 0
        """No probe is due before this slot."""
        self._frames, self._slot_us = frames, slot_us
        self._patience, self._duties = patience, duties
        self._turns = {node: _Turn(guess_us) for node, guess_us in expected_us.items()}
        self._sender: int | None = None
        self._out: tuple[int, int] | None = None
        self._silences = self._idle_slots = 0
        self._last_heard: tuple[int, int] | None = None
        self._arrived_us, self._was_queued = wire.NO_TIME, False

    def is_over(self) -> bool:
        has_waited = self._idle_slots * self._slot_us > self._patience.joining_us
        return self._sender is None and (has_waited or not self._turns_left())

    def choose(self, slot: int, up: Sequence[bool]) -> Sequence[Transmission]:
        if slot < self.next_slot:
            return ()
        sender = self._sender
        if sender is not None and (self._has_enough(sender, slot) or not up[sender]):
            if not self._turns[sender].heard:
                self._silences += 1
            self._turns[sender].is_over = bool(self._turns[sender].tries)
            sender = None
        if sender is None or self._duties.waited_slots:  # Thus all earn airtime at once.
            ready = (node for node in self._turns_left() if up[node])
            sender = min(ready, key=lambda node: self._turns[node].tries, default=None)
            if sender is not None and not self._turns[sender].tries:
                self._turns[sender].first_slot = slot
        self._sender = sender
        receivers = tuple(node for node, is_up in enumerate(up) if is_up and node != sender)
        if sender is None or not receivers:
            self._sender, self._idle_slots = None, self._idle_slots + 1
            return ()
        if self._duties.must_wait([sender], slot):
            return ()
        turn = self._turns[sender]
        self._out = slot, sender
        self.next_slot = slot + 2 + self._wait_us(sender) // self._slot_us
        turn.tries += 1
        return [Transmission(feed.PROBE, sender, receivers)]

    def note_missed(self, slot: int, sender: int) -> None:
        self._turns[sender].tries -= 1
        self._turns[sender].missed += 1
        if (slot, sender) == self._out:
            self.next_slot = 0

    def take(self, heard: ProbeArrival) -> None:
        frame, turn = (heard.slot, heard.sender), self._turns.get(heard.sender)
        delay_us = heard.delay_us
        if turn is None or delay_us > 5 * self._patience.longest_delay_us:
            return
        last_slot = -1 if self._last_heard is None else self._last_heard[0]
        if heard.slot > last_slot:
            # Clocks differ a little, and a frame that waited behind another is far off.
            self._was_queued = heard.sent_us + delay_us // 10 < self._arrived_us
            self._last_heard, self._arrived_us = frame, heard.arrived_us
            if not self._was_queued:
                turn.heard += 1
        if frame == self._last_heard and not self._was_queued:
            self.delays_us[heard.sender].append(delay_us)
        if frame == self._out:
            self.next_slot = 0
        elif self._out is not None and frame < self._out:  # The modem is still at work on others.
            since_us = (self._out[0] - heard.slot) * self._slot_us
            drained_slot = heard.slot + (since_us + 2 * delay_us) // self._slot_us
            if self.next_slot:
                self.next_slot = max(self.next_slot, drained_slot)

    def _wait_us(self, sender: int) -> int:
        """Return how long to wait for a frame before it is taken for lost."""
        if known_us := self.delays_us.get(sender):
            return 2 * max(known_us[-_DELAYS_REMEMBERED:]) + self.loop_us
        return self._blind_wait_us(self._turns[sender], self._turns[sender].tries)

    def _blind_wait_us(self, turn: _Turn, tries: int) -> int:
        wait_us = (2 * turn.expected_us + self.loop_us) << tries
        return min(wait_us, max(2 * turn.expected_us, self._patience_us() // 2))

    def _patience_us(self) -> int:
        is_patient = self._silences < _PATIENT_SILENCES
        return self._patience.longest_delay_us // (1 if is_patient else 10)

    def _has_enough(self, sender: int, slot: int) -> bool:
        turn = self._turns[sender]
        spent_us = (slot - turn.first_slot) * self._slot_us
        if turn.missed > self._frames + _TRIES_PER_FRAME * turn.tries:
            return True
        if not turn.heard:
            waited_us = sum(self._blind_wait_us(turn, tries) for tries in range(turn.tries))
            return turn.tries >= _LEAST_TRIES and waited_us >= self._patience_us()
        delays_us = self.delays_us[sender]
        is_steady = max(delays_us) - min(delays_us) < _STEADY_SPREAD * max(delays_us)
        wanted = self._frames // 3 if is_steady else self._frames
        is_weak = turn.tries >= _TRIES_PER_FRAME * self._frames
        return is_weak or (turn.heard >= wanted and spent_us >= self._patience.least_turn_us)

    def _turns_left(self) -> list[int]:
        return [
            node
            for node, turn in self._turns.items()
            if not turn.is_over and (turn.tries or turn.missed <= self._frames)
        ]
