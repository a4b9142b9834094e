"""Work out how long a slot must be, for `slot: auto`, `survey`, `doctor` and `bench` alike.

A slot is a guard, a frame, some spare time in case the sender wakes late, and a guard.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Callable, NamedTuple

# A missed slot is a lost frame, which holds up a whole path: 1% of them cost about 5% of age.
_PRICE_OF_A_MISS = 5
# A node whose clock error outgrows the guard eats into the spare time at both ends.
_GUARD_PER_CLOCK_ERROR = 1.1
_HEADROOM_PER_GUARD, _MOST_HEADROOM_PER_AIRTIME = 0.2, 0.005
"""A node's error follows the luck of its latest pings, so guards are wider where it is cheap."""
_STEP_US = 5
MOST_SPARE_SHARE = 0.2
"""A stated slot spares at most this share of its window, as fragments cost more than misses."""


class NodeTiming(NamedTuple):
    """This is what is known of one node. Times are in microseconds."""

    name: str
    airtime_us: Callable[[int], int]
    """This gives the time from handing the radio a frame of a size until it has left the air."""
    mtu: int
    lateness_us: Sequence[int]
    """Some wake-ups were this late, each counted until a frame was ready to send."""
    clock_error_us: int
    round_trip_us: int = 0
    latency_us: int = 0
    """This passes from the end of a frame until the receiving agent has it."""
    work_us: int = 0
    """The node's processor takes this long for one frame. See `rehearse`."""
    simulated: bool = False
    is_in_fleet: bool = False
    """The node shares one process with the others of its fleet."""
    shares_host: bool = False
    """The node runs on the controller's machine."""


class SlotParts(NamedTuple):
    slot_us: int
    guard_us: int
    airtime_us: int
    spare_us: int
    limit: str
    """This names the largest part: `airtime`, `timer`, `clock`, or `guard` if that was given."""
    node: str
    """This node sets the largest part."""


def shortest_slot(
    nodes: Sequence[NodeTiming], frame_bytes: int, least_guard_us: int = 0
) -> SlotParts:
    """Return the shortest slot in which each of the nodes can send a frame of this size."""
    vaguest = max(nodes, key=lambda node: node.clock_error_us)
    airtime_us, slowest = max((node.airtime_us(frame_bytes), node.name) for node in nodes)
    needed_us = _round_up(vaguest.clock_error_us * _GUARD_PER_CLOCK_ERROR)
    headroom_us = min(needed_us * _HEADROOM_PER_GUARD, airtime_us * _MOST_HEADROOM_PER_AIRTIME)
    guard_us = max(least_guard_us, needed_us + int(headroom_us // _STEP_US) * _STEP_US)
    rest_us = airtime_us + 2 * guard_us
    late_us, latest = max((spare_us(node.lateness_us, rest_us), node.name) for node in nodes)
    slot_us = _round_up(rest_us + late_us)
    if guard_us > least_guard_us:
        guards = (2 * guard_us, "clock", vaguest.name)
    else:
        guards = (2 * guard_us, "guard", "")
    _, limit, name = max((airtime_us, "airtime", slowest), (late_us, "timer", latest), guards)
    return SlotParts(slot_us, guard_us, airtime_us, slot_us - rest_us, limit, name)


def spare_us(lateness_us: Sequence[int], rest_us: int) -> int:
    """Return the allowance for waking late that gives the least age, if `rest_us` is the rest.

    Waiting out a rare long stall in every slot would cost more than missing the slots that it hits.
    """
    latest_first = sorted(lateness_us, reverse=True)
    ages = (
        ((rest_us + late_us) * (1 + _PRICE_OF_A_MISS * missed / len(latest_first)), late_us)
        for missed, late_us in enumerate(latest_first)
    )
    return min(ages, default=(0, 0))[1]


def room_us(slot_us: int, guard_us: int, lateness_us: Sequence[int], clock_error_us: int) -> int:
    """Return the airtime that a slot of a given length leaves to a frame."""
    window_us = slot_us - 2 * guard_us
    beyond_guards_us = 2 * max(0, _round_up(clock_error_us * _GUARD_PER_CLOCK_ERROR) - guard_us)
    margin_us = spare_us(lateness_us, slot_us) + beyond_guards_us
    return window_us - min(margin_us, int(window_us * MOST_SPARE_SHARE))


def largest_frame(airtime_us: Callable[[int], int], mtu: int, most_us: int) -> int:
    """Return the size in bytes of the largest frame that fits that time, or 0 if none does."""
    fits, too_big = 0, mtu + 1
    while too_big - fits > 1:
        size = (fits + too_big) // 2
        if airtime_us(size) <= most_us:
            fits = size
        else:
            too_big = size
    return fits


def _round_up(time_us: float) -> int:
    return math.ceil(time_us / _STEP_US) * _STEP_US
