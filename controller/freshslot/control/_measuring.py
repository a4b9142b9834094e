"""What the nodes have said of their timing, as the choice of a slot takes it."""

import statistics
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from freshslot.control._sessions import Session
from freshslot_agent._internal import (
    SIMULATED_MTU,
    NodeTiming,
    frames,
    rehearse,
    simulated_airtime_us,
    wire,
)

_PATIENCE_US = 10_000_000
# A released agent measures nothing, and fills four fifths of its window at most.
_UNMEASURED_LATENESS_US = 1000
_UNMEASURED_CLOCK_HEADROOM = 2
_UNMEASURED_SHARE_OF_WINDOW = 0.8
_WORK_SAMPLES = 200


class Measuring:
    """Holds slot 0 back until there is enough to choose the slot by."""

    def __init__(self, wait_us: int, stopwatch: Callable[[], float]) -> None:
        self.nodes: list[NodeTiming] | None = None
        """Once they have been measured."""
        self._wait_us, self._stopwatch = wait_us, stopwatch
        self._first_us: int | None = None
        self._enough_us: int | None = None
        self._work_s: list[float] = []

    def work_us(self) -> int:
        """This host's, in the terms of `NodeTiming.work_us`."""
        return round(statistics.median(self._work_s or [0]) * 1e6)

    def advance(self, sessions: Sequence[Session], probe_bytes: int, now_us: int) -> None:
        """The wait for absent nodes counts from the first that is up, since none is too few."""
        if self.nodes is not None:
            return
        if len(self._work_s) < _WORK_SAMPLES:
            start_s = self._stopwatch()
            rehearse()
            self._work_s.append(self._stopwatch() - start_s)
        up = [session for session in sessions if session.up]
        if not up:
            self._first_us = self._enough_us = None
            return
        if self._first_us is None:
            self._first_us = now_us
        has_waited = now_us >= self._first_us + self._wait_us
        if self._enough_us is None and (has_waited or len(up) == len(sessions)):
            self._enough_us = now_us
        if self._enough_us is not None:
            awaited = any(each.timing is None and wire.TIMING in each.abilities for each in up)
            if not awaited or now_us >= self._enough_us + _PATIENCE_US:
                self.nodes = node_timings(up, probe_bytes)


def node_timings(sessions: Iterable[Session], probe_bytes: int) -> list[NodeTiming]:
    return [_timing(session, probe_bytes) for session in sessions]


def _timing(session: Session, probe_bytes: int) -> NodeTiming:
    told = session.timing
    if told is not None and told.airtimes_us:
        airtime_us: Callable[[int], int] = partial(_looked_up, told.airtimes_us, told.step_bytes)
        mtu = len(told.airtimes_us) * told.step_bytes
    else:
        airtime_us = partial(_unmeasured, None if session.simulated else session.radio_us)
        mtu = min(session.mtu or SIMULATED_MTU, frames.OVERHEAD_BYTES + max(1, probe_bytes))
    return NodeTiming(
        session.name,
        airtime_us,
        max(mtu, frames.OVERHEAD_BYTES + 1),
        told.lateness_us if told else [_UNMEASURED_LATENESS_US],
        told.clock_error_us if told else _UNMEASURED_CLOCK_HEADROOM * (session.clock_error_us or 0),
        session.round_trip_us or 0,
        told.latency_us if told else 0,
        told.work_us if told else 0,
        session.simulated,
        wire.TIMING not in session.abilities,
    )


def _looked_up(airtimes_us: Sequence[int], step_bytes: int, size: int) -> int:
    return airtimes_us[min((size - 1) // step_bytes, len(airtimes_us) - 1)]


def _unmeasured(probe_us: int | None, size: int) -> int:
    """All that is known of a real radio is the airtime of the largest update."""
    return round((probe_us or simulated_airtime_us(size)) / _UNMEASURED_SHARE_OF_WINDOW) + 1
