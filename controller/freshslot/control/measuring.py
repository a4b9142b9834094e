"""Gather what the nodes report of their timing, for the choice of a slot."""

import logging
import statistics
import timeit
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from freshslot.control.session import Session
from freshslot.control.timed_modes import TimedMode
from freshslot.text import seconds, some_of
from freshslot_agent.internal import (
    SIMULATED_MTU,
    NodeTiming,
    frames,
    rehearse_report,
    simulated_airtime_us,
)

log = logging.getLogger("freshslot.daemon")

_PATIENCE_US = 10_000_000
# These guesses stand in for a node whose host is too busy to report its timing in time.
_UNMEASURED_LATENESS_US = 1000
_UNMEASURED_CLOCK_HEADROOM = 2
_UNMEASURED_SHARE_OF_WINDOW = 0.8
_WORK_SAMPLES = 200
_REHEARSALS_IN_A_ROW = 10
_REHEARSALS_PER_FRAME = 33
"""A frame sent or heard took the slot process 145 µs of CPU where a warm rehearsal took 4.4 µs."""


def time_own_work_s(stopwatch: Callable[[], float]) -> float:
    """Return the controller's work for a frame sent or heard, by this host's speed.

    The quickest of several rehearsals shows that speed, where the first shows only a cold cache.
    """
    times_s = timeit.repeat(rehearse_report, timer=stopwatch, repeat=_REHEARSALS_IN_A_ROW, number=1)
    return _REHEARSALS_PER_FRAME * min(times_s)


class Measuring:
    """This holds slot 0 back until enough is known to choose the slot and its mode."""

    def __init__(
        self, wait_us: int, stopwatch: Callable[[], float], knows_all: bool = True
    ) -> None:
        """Unless it `knows_all` the nodes, it waits the whole time for those that may join."""
        self._knows_all = knows_all
        self.nodes: list[NodeTiming] | None = None
        """This is None until the nodes have been measured."""
        self.modes: list[TimedMode] | None = None
        """This is None until their frames have then been timed, if any are to be."""
        self._wait_us, self._stopwatch = wait_us, stopwatch
        self._first_us: int | None = None
        self._enough_us: int | None = None
        self._work_s: list[float] = []

    def work_us(self) -> int:
        return round(statistics.median(self._work_s or [0]) * 1e6)

    def advance(self, sessions: Sequence[Session], probe_bytes: int, now_us: int) -> None:
        """The wait for absent nodes counts from the first that is up, since none is too few."""
        if self.nodes is not None:
            return
        if len(self._work_s) < _WORK_SAMPLES:
            self._work_s.append(time_own_work_s(self._stopwatch))
        up = [session for session in sessions if session.up]
        if not up:
            self._first_us = self._enough_us = None
            return
        if self._first_us is None:
            self._first_us = now_us
        has_waited = now_us >= self._first_us + self._wait_us
        is_complete = self._knows_all and len(up) == len(sessions)
        if self._enough_us is None and (has_waited or is_complete):
            self._enough_us = now_us
        if self._enough_us is not None:
            awaited = any(each.timing is None for each in up)
            if not awaited or now_us >= self._enough_us + _PATIENCE_US:
                self.nodes = node_timings(up, probe_bytes)


def node_timings(sessions: Iterable[Session], probe_bytes: int) -> list[NodeTiming]:
    """A node that has not timed itself is named in the log, and taken to be like the worst."""
    sessions = list(sessions)
    told_us = {each.name: each.timing.lateness_us if each.timing else () for each in sessions}
    usual_us = (round(statistics.median(each)) for each in told_us.values() if each)
    assumed_us = max([_UNMEASURED_LATENESS_US, *usual_us])
    if unmeasured := [repr(name) for name, lateness_us in told_us.items() if not lateness_us]:
        log.warning(
            "the timer of %s was not measured, so %s to wake late is only a guess; if grants "
            "are missed, ease the load on that host and start again, or state a longer `slot`",
            some_of(unmeasured),
            seconds(assumed_us / 1e6),
        )
    return [_timing(each, told_us[each.name] or [assumed_us], probe_bytes) for each in sessions]


def _timing(session: Session, lateness_us: Sequence[int], probe_bytes: int) -> NodeTiming:
    told = session.timing
    if told is not None and told.airtimes_us:
        airtime_us: Callable[[int], int] = partial(_looked_up, told.airtimes_us, told.step_bytes)
        mtu = len(told.airtimes_us) * told.step_bytes
    else:
        airtime_us = partial(_unmeasured, None if session.simulated else session.radio_us)
        mtu = min(session.mtu or SIMULATED_MTU, frames.OVERHEAD_BYTES + max(1, probe_bytes))
    guessed_error_us = _UNMEASURED_CLOCK_HEADROOM * (session.clock_error_us or 0)
    return NodeTiming(
        name=session.name,
        airtime_us=airtime_us,
        mtu=max(mtu, frames.OVERHEAD_BYTES + 1),
        lateness_us=lateness_us,
        clock_error_us=told.clock_error_us if told else guessed_error_us,
        round_trip_us=session.round_trip_us or 0,
        latency_us=told.latency_us if told else 0,
        work_us=told.work_us if told else 0,
        simulated=session.simulated,
        is_in_fleet=session.is_in_fleet,
        shares_host=session.shares_host,
    )


def _looked_up(airtimes_us: Sequence[int], step_bytes: int, size: int) -> int:
    return airtimes_us[min((size - 1) // step_bytes, len(airtimes_us) - 1)]


def _unmeasured(probe_us: int | None, size: int) -> int:
    """All that is known of a real radio is the airtime of the largest update."""
    return round((probe_us or simulated_airtime_us(size)) / _UNMEASURED_SHARE_OF_WINDOW) + 1
