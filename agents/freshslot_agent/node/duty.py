"""A duty cycle, kept with a bucket of airtime that starts empty.

An agent that has just started cannot know what it sent before, and with an empty bucket need not.
Times are local, so a bucket outlasts runs, controllers and leases.
"""

from __future__ import annotations

import logging
from collections import deque
from typing import NamedTuple

from freshslot_agent.errors import InputError
from freshslot_agent.node.config import RadioLimits, contention_of
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.frame import OVERHEAD_BYTES

log = logging.getLogger("freshslot.agent")

_FAST_CLOCK = 0.999
"""The rate is cut to this share, in case the local clock runs fast."""
_BINS = 200
"""The airtime used in a window is added up in this many parts."""
_FRAMES_REMEMBERED = 64
_WARN_EVERY_US = 600_000_000
_MOST_DEPTH_SLOTS = 16
_DEPTH_SHARE = 0.02
"""A bucket holds this share of a window's airtime. It is small, since it is lost to the rate."""


def rate_and_depth(share: float, window: float, slot: float) -> tuple[float, float]:
    """Return the rate and the depth with which no window holds more than its share of airtime.

    All times are in one unit, and no frame is longer than `slot`.
    """
    depth = min(max(slot, _DEPTH_SHARE * share * window), _MOST_DEPTH_SLOTS * slot)
    return (share * window - depth) / (window + 2 * slot), depth


class DutyLimit(NamedTuple):
    share: float
    window_us: int

    def holds(self, slot_us: int) -> bool:
        """Return whether the limit is wide enough for slots or frames of that length."""
        return self.share * self.window_us + 1 >= 2 * slot_us


class _Bucket:
    def __init__(self, limit: DutyLimit, now_us: int) -> None:
        self.limit, self.savings_us, self._earned_at_us = limit, 0.0, now_us
        self.rate = self.depth_us = 0.0
        self._slot_us = 0
        self._slots_used: dict[int, int] = {}
        """Each slot length lowers the rate until this time, as it let more be sent at once."""
        self._spent: deque[list[int]] = deque()
        """Each row has a time, and the airtime of the frames from then until the next row."""
        self.set_slot(0, now_us)

    def set_slot(self, slot_us: int, now_us: int) -> None:
        """Earn the airtime that is due, and then fit the bucket to this slot length."""
        earned_us = self.rate * max(0, now_us - self._earned_at_us)
        savings_us = min(self.savings_us + earned_us, self.depth_us)
        self._slots_used = {each: end for each, end in self._slots_used.items() if end > now_us}
        self.rate = _FAST_CLOCK * rate_and_depth(*self.limit, max([slot_us, *self._slots_used]))[0]
        self.depth_us = rate_and_depth(*self.limit, slot_us)[1]
        self.savings_us = min(savings_us, self.depth_us)
        self._slot_us, self._earned_at_us = slot_us, now_us

    def spend(self, on_air_us: int, now_us: int) -> None:
        self.savings_us -= on_air_us
        self._slots_used[self._slot_us] = now_us + self.limit.window_us + 2 * self._slot_us
        if not self._spent or now_us - self._spent[-1][0] >= self.limit.window_us // _BINS:
            self._spent.append([now_us, 0])
        self._spent[-1][1] += on_air_us

    def used(self, now_us: int) -> float:
        """Return the share of the last window that was spent sending."""
        while self._spent and not 0 <= now_us - self._spent[0][0] < self.limit.window_us:
            self._spent.popleft()
        return sum(on_air_us for _, on_air_us in self._spent) / self.limit.window_us


class DutyKeeper:
    """This holds a node to its own limit and to the run's, whatever it is granted."""

    def __init__(self, name: str, radio: RadioLimits, simulated: bool) -> None:
        self._name, self._simulated = name, simulated
        self._on_air_s = radio.on_air_s
        self._broadcast = contention_of(radio).broadcast
        self._needs_statement = radio.is_lora
        """Nearly every band in which LoRa is used has a limit, so silence cannot mean none."""
        self._own: list[_Bucket] = []
        self._buckets: list[_Bucket] = []
        self._slot_us, self._is_unslotted = 0, False
        self._frames_us: deque[int] = deque(maxlen=_FRAMES_REMEMBERED)
        self._warn_from_us = 0

    def set_own_limit(self, limit: DutyLimit, now_us: int) -> None:
        self._needs_statement = False
        self._buckets = self._own = [_Bucket(limit, now_us)] if limit.share < 1 else []

    def configure(self, welcome: wire.Welcome, now_us: int) -> None:
        """Raise InputError if no limit is stated where one must be, or slots exceed its own."""
        if self._needs_statement and not welcome.duty_window_us:
            raise InputError(
                "it has a LoRa radio and no duty cycle; state your band's limit, as in "
                "`duty_cycle: 1%` in the scenario or --duty-cycle 1% on the agent, or 100% if "
                "there is none"
            )
        told = DutyLimit(welcome.duty_share, welcome.duty_window_us)
        is_open = welcome.timing_us and welcome.slot_us == wire.OPEN_SLOT_US
        slot_us = 1 if is_open else welcome.slot_us  # Nothing is sent until it is chosen.
        if not 0 < told.share <= 1 or (told.share < 1 and not told.holds(slot_us)):
            raise wire.MalformedError("a duty cycle is out of range")
        for own in self._own:
            if not own.limit.holds(slot_us):
                raise InputError(
                    f"its --duty-cycle allows {own.limit.share * own.limit.window_us / 1e6:g} s in "
                    "a window, which is less than two slots; shorten the slot or the frames"
                )
        known = {bucket.limit: bucket for bucket in self._buckets}
        self._buckets = list(self._own)
        if told.share < 1 and told not in (own.limit for own in self._own):
            self._buckets.append(known.get(told) or _Bucket(told, now_us))
        if slot_us != self._slot_us:
            self._frames_us.clear()
        self._slot_us = slot_us
        self._is_unslotted = welcome.is_unslotted
        self._earn(now_us)

    def pay(self, frame_bytes: int, now_us: int) -> bool:
        """Spend the frame's airtime if there is enough, and return whether there was."""
        if not self._buckets:
            return True
        on_air_us = self._on_air_us(frame_bytes)
        self._frames_us.append(on_air_us)
        self._earn(now_us)
        if any(bucket.savings_us < on_air_us for bucket in self._buckets):
            if now_us >= self._warn_from_us:
                self._warn_from_us = now_us + _WARN_EVERY_US
                log.warning("%r: holding frames back to keep its duty cycle", self._name)
            return False
        for bucket in self._buckets:
            bucket.spend(on_air_us, now_us)
        return True

    def wait_us(self) -> int:
        """Return how long it takes to earn the frame that `pay` has just refused."""
        lacking = ((self._frames_us[-1] - each.savings_us, each.rate) for each in self._buckets)
        return int(max(lacking_us / max(rate, 1e-9) for lacking_us, rate in lacking)) + 1

    def distrust_clock(self, now_us: int) -> None:
        """Empty the buckets after the clock has stepped, since a step earns nothing."""
        self._earn(now_us)
        for bucket in self._buckets:
            bucket.savings_us = 0.0

    def report(self, probe_bytes: int, now_us: int) -> wire.DutyRow | None:
        """Return None if nothing limits the node."""
        if not self._buckets:
            return None
        self._earn(now_us)
        tightest = min(self._buckets, key=lambda bucket: bucket.limit)
        used = {bucket: bucket.used(now_us) for bucket in self._buckets}[tightest]
        rate = max(0.0, min(bucket.rate for bucket in self._buckets))
        depth_us = int(min(bucket.depth_us for bucket in self._buckets))
        frame_us = max([self._on_air_us(OVERHEAD_BYTES + probe_bytes), *self._frames_us])
        share, window_us = tightest.limit
        return wire.DutyRow(share, window_us, used, rate, depth_us, frame_us)

    def _earn(self, now_us: int) -> None:
        # A frame may cost more than a slot in a survey, or on a radio that nodes share.
        longest_us = max([self._slot_us, *self._frames_us])
        for bucket in self._buckets:
            bucket.set_slot(longest_us if bucket.limit.holds(longest_us) else self._slot_us, now_us)

    def _on_air_us(self, frame_bytes: int) -> int:
        """A simulated frame counts as its whole slot, as in `simulate`, or more on a bridge.

        Without slots it counts as a broadcast, as a frame on Wi-Fi does.
        """
        on_air_us = int(self._on_air_s(frame_bytes) * 1e6) + 1
        if not self._simulated:
            return on_air_us
        return max(
            on_air_us, int(self._broadcast.of(frame_bytes)) if self._is_unslotted else self._slot_us
        )
