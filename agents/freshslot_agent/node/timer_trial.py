"""Measure how late a node wakes, and how long its processor takes over a frame.

It reads no clock. It asks to be woken, rehearses a frame, and asks to be woken again at once.
"""

from __future__ import annotations

import itertools
import math
from functools import cache

from freshslot_agent.node.config import RadioLimits, RunConfig, radio_airtime_us
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.cipher import FrameCipher

_TRIAL_US, _LEAST_WAKES = 3_000_000, 24
_OVERTIME = 1.25
"""Each wake-up comes a little late, so a trial takes longer than its periods add up to."""
_MOST_AIRTIMES = 2048
_LONGEST_US = 3_600_000_000
_REHEARSED_SLOTS = itertools.count()
_FRAME = frames.Frame(0, 0, 0, 1, [frames.Fragment(0, 0, False, 0, 1, bytes(100))])
_REPORT = wire.Report(0, wire.Events(heard=(wire.Heard(0, 0, wire.ARRIVED),)))


@cache
def _cipher() -> FrameCipher:
    """A run makes its cipher once, so that is no part of a frame's work."""
    return FrameCipher(bytes(32))


def rehearse() -> None:
    """Do work like that on one frame and its report, as a measure of the host's speed."""
    frames.read_header(_cipher().seal(_FRAME._replace(slot=next(_REHEARSED_SLOTS))))
    rehearse_report()


def rehearse_report() -> None:
    """Do the controller's part of that work, since it never seals a frame."""
    wire.decode(wire.encode(_REPORT))


class TimerTrial:
    def __init__(self, wakes: int, period_us: int, now_us: int, end_us: int = wire.NEVER) -> None:
        self.lateness_us: list[int] = []
        self._work_us: list[int] = []
        self._clock_error_us = 0
        self._wakes, self._period_us, self._end_us = wakes, period_us, end_us
        self._due_us = self.deadline_us = now_us + period_us
        self._woke_us: int | None = None

    @classmethod
    def at_start(cls, now_us: int) -> TimerTrial:
        """Return a trial that is short enough to be over when the clock has synced."""
        return cls(32, 1000, now_us)

    @classmethod
    def as_asked(cls, period_us: int, now_us: int) -> TimerTrial:
        """Return a trial that ends on time however late the node wakes, as the controller waits."""
        wakes = max(_LEAST_WAKES, _TRIAL_US // period_us)
        return cls(wakes, period_us, now_us, now_us + round(wakes * period_us * _OVERTIME))

    @property
    def is_rehearsing(self) -> bool:
        return self._woke_us is not None

    def is_over(self) -> bool:
        return self.deadline_us == wire.NEVER

    def stop(self) -> None:
        self.deadline_us = wire.NEVER

    def note_clock_error(self, error_us: int) -> None:
        """Keep the greatest error once the clock has had time, since it swings with the pings."""
        if self.is_over() or 3 * len(self.lateness_us) >= 2 * self._wakes:
            self._clock_error_us = max(self._clock_error_us, error_us)

    def report(self, config: RunConfig, radio: RadioLimits) -> wire.Timing:
        step = math.ceil(config.mtu / _MOST_AIRTIMES)
        sizes = range(step, config.mtu + 1, step)
        airtimes_us = tuple(min(radio_airtime_us(radio, size), _LONGEST_US) for size in sizes)
        work_us = sorted(self._work_us or [0])[len(self._work_us) // 2]
        return wire.Timing(
            step_bytes=step,
            airtimes_us=airtimes_us,
            lateness_us=tuple(self.lateness_us),
            latency_us=config.latency_us,
            work_us=work_us,
            clock_error_us=min(self._clock_error_us, _LONGEST_US),
        )

    def advance(self, now_us: int) -> None:
        """Take the next step of the trial. Call it at `deadline_us` or later."""
        if self._woke_us is None:
            rehearse()
            self._woke_us = self.deadline_us = now_us
            return
        self.lateness_us.append(min(now_us - self._due_us, _LONGEST_US))
        self._work_us.append(min(now_us - self._woke_us, _LONGEST_US))
        self._woke_us = None
        self._due_us = self.deadline_us = now_us + self._period_us
        if len(self.lateness_us) >= self._wakes or now_us >= self._end_us:
            self.stop()
