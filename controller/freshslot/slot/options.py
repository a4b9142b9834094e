"""The slots that a set of nodes can hold, each with its guard, frame, batch and lag."""

import bisect
import itertools
import math
import os
import statistics
from collections.abc import Iterator, Sequence

from freshslot.control.pacing import choose_lag_and_batch, furthest_lag
from freshslot.scenario.limits import LIVE_LAG, LONGEST_SLOT_S
from freshslot.scenario.model import Scenario, SlotChoice
from freshslot_agent import InputError
from freshslot_agent.internal import SHORTEST_BEACON_BYTES, NodeTiming, frames, shortest_slot

_REHEARSALS_PER_FRAME = 3
"""With its system calls, a relay's frame took 280 µs of CPU where `rehearse` took 92 µs."""
_SHARE_FOR_MESSAGES = 2 / 3
"""This share of a frame's work is for its schedule and report, which a batch sends only once."""
_MOST_LOAD = 0.5
"""A host needs the rest of its time to catch up after a stall."""
_DECISIONS_PER_FRAME = 4
"""A decision takes about a quarter of the controller's work for a frame."""
_FLEET_HEADROOM = 2
"""In a busier process simulated nodes hold up each other's frames, and blur each other's pings."""
_ROUND_TRIP_HEADROOM = 1.1
_FRAGMENTS_PER_STEP = 20
"""Counts of fragments are tried about 5% apart."""


def frames_worth_sending(scenario: Scenario, mtu: int) -> list[int]:
    """Return the rising sizes at which a frame holds one more update or needs fewer fragments."""
    room = mtu - frames.OVERHEAD_BYTES
    payloads = sorted(max(1, flow.payload_bytes) for flow in scenario.flows)
    sizes = [
        frames.OVERHEAD_BYTES + math.ceil(payload / fragments)
        for payload in dict.fromkeys(payloads)
        for fragments in _fragment_counts(math.ceil(payload / room))
    ]
    # To cut up even the smallest update further would only add headers.
    least_useful = min(math.ceil(payload / math.ceil(payload / room)) for payload in payloads)
    least = frames.OVERHEAD_BYTES + max(least_useful, _least_payload(scenario, room))
    if scenario.packing:
        items = [frames.ITEM_BYTES + payload for payload in payloads if payload <= room]
        for row in (items, items[-1:] + items[:-1]):
            sizes += itertools.accumulate(row, initial=frames.PACKED_OVERHEAD_BYTES)
    return sorted({least, *(size for size in sizes if least <= size <= mtu)})


def _fragment_counts(count: int) -> Iterator[int]:
    """Yield counts of fragments, from this one up to the most that an update may have."""
    while count <= frames.MAX_FRAGMENTS:
        yield count
        count += 1 + count // _FRAGMENTS_PER_STEP


def _least_payload(scenario: Scenario, room: int) -> int:
    """Return what a frame must carry for the run to start. The radios carry `room` at most."""
    largest = max(scenario.flows, key=lambda flow: flow.payload_bytes)
    fragment = math.ceil(largest.payload_bytes / frames.MAX_FRAGMENTS)
    beacon = SHORTEST_BEACON_BYTES if scenario.is_timed_by_air else 0
    refusal = f"`slot: auto` finds no slot: the smallest radio carries {room} bytes of payload, and"
    if fragment > room:
        raise InputError(
            f"{refusal} flow {largest.name!r} would take over {frames.MAX_FRAGMENTS:,} such "
            f"frames; lower its `payload` to {room * frames.MAX_FRAGMENTS:,} bytes or less"
        )
    if beacon > room:
        raise InputError(f"{refusal} `lease` needs {beacon}; use larger frames, or drop `lease`")
    return max(fragment, beacon)


class SlotOptions:
    def __init__(
        self,
        scenario: Scenario,
        nodes: Sequence[NodeTiming],
        controller_work_us: int,
        fixed_lag: int | None,
    ) -> None:
        self.sizes = frames_worth_sending(scenario, min(node.mtu for node in nodes))
        self.frames_per_slot = 0.0
        """This many frames are sent and heard in a mean slot, in the whole network."""
        self._nodes = nodes
        self._fixed_lag = fixed_lag
        self._least_guard_us = round((scenario.guard_s or 0) * 1e6)
        self._controller_work_us = controller_work_us
        self._farthest = max(nodes, key=lambda node: node.round_trip_us)
        self._latency_us = max(node.latency_us for node in nodes)

    def shortest(self, frame_bytes: int, most_lag: int | None = None) -> SlotChoice:
        """Return the shortest slot for such frames in which hosts and control path keep up."""
        parts = shortest_slot(self._nodes, frame_bytes, self._least_guard_us)
        limit = parts.limit, parts.node
        for slot_us in _lengthening(parts.slot_us):
            room_us = slot_us - 2 * parts.guard_us - parts.spare_us
            size = self.sizes[bisect.bisect_right(self.sizes, room_us, key=self._airtime_us) - 1]
            airtime_us = self._airtime_us(size)
            lag, batch = self._lag_and_batch(slot_us, airtime_us)
            furthest = min(furthest_lag(slot_us), LIVE_LAG)
            allowed = furthest if self._fixed_lag is None else self._fixed_lag
            work_us, busiest = self._work_us(batch)
            if lag > (allowed if most_lag is None else most_lag):
                limit = "round-trip", self._farthest.name
            elif work_us > slot_us:
                limit = "processor", busiest
            else:
                lag = lag if self._fixed_lag is None else self._fixed_lag
                times_us = slot_us, parts.guard_us, airtime_us, parts.spare_us
                return SlotChoice(*times_us, size, batch, lag, *limit)
        raise InputError(f"slot: auto: no slot is long enough for the {limit[0]} of {limit[1]!r}")

    def _airtime_us(self, frame_bytes: int) -> int:
        return max(node.airtime_us(frame_bytes) for node in self._nodes)

    def _lag_and_batch(self, slot_us: int, airtime_us: int) -> tuple[int, int]:
        round_trip_us = round(self._farthest.round_trip_us * _ROUND_TRIP_HEADROOM)
        decision_us = self._controller_work_us // _DECISIONS_PER_FRAME
        lag, batch = choose_lag_and_batch(
            slot_us, round_trip_us, airtime_us + self._latency_us, decision_us
        )
        return (lag, batch) if self._fixed_lag is None else (lag - batch + 1, 1)

    def _work_us(self, batch: int) -> tuple[float, str]:
        """Return the slot that the busiest host needs, and its node, or "" for the controller."""
        nodes, everything = self._nodes, self.frames_per_slot
        # A fleet is one process, and any other node sends or hears one frame in a slot.
        fleet = _FLEET_HEADROOM * everything * statistics.fmean(n.is_in_fleet for n in nodes)
        per_frame_us = {node.name: _REHEARSALS_PER_FRAME * node.work_us for node in nodes}
        controller_us = everything * self._controller_work_us
        beside_us = everything * statistics.fmean(
            n.shares_host * per_frame_us[n.name] for n in nodes
        )
        work_us, busiest = max(
            (max(controller_us, (controller_us + beside_us) / (os.cpu_count() or 1)), ""),
            *(((fleet if n.is_in_fleet else 1) * per_frame_us[n.name], n.name) for n in nodes),
        )
        saved = _SHARE_FOR_MESSAGES * (1 - 1 / batch)
        return work_us * (1 - saved) / _MOST_LOAD, busiest


def _lengthening(slot_us: int) -> Iterator[int]:
    """Yield ever longer slots, in steps of 2 to 5%."""
    while slot_us <= LONGEST_SLOT_S * 1e6:
        yield slot_us
        step_us = max(5, 10 ** (len(str(slot_us)) - 2) // 2)
        slot_us = (slot_us * 51 // 50 // step_us + 1) * step_us
