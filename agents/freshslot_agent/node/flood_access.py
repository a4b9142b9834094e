"""When the frames of a flood leave: by carrier sense, or else in turns. Times are local."""

from __future__ import annotations

import random
from typing import NamedTuple

from freshslot_agent.node.bounds import wander_error_us
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.ping_clock import PingClock
from freshslot_agent.protocol import messages as wire

_CHANNEL_SHARE = 0.25
"""A node and its neighbours together hold the channel for this share of the time at most."""
_LONGEST_GAP_US = 100_000
"""Only the channel and the duty cycle make a node wait longer between two frames."""
_YIELDING_CHANNEL_SHARE, _YIELDING_LONGEST_GAP_US, _YIELDING_SLOWING = 0.03, 250_000, 4
"""These apply near a node that the controller schedules, whose frames a flood can spoil."""


class Neighbourhood(NamedTuple):
    """These are a node and the neighbours that it has lately heard flooding."""

    nodes: int
    has_scheduled_node: bool


def contending_gap_us(
    terms: wire.FallbackTerms, neighbourhood: Neighbourhood, channel_us: float
) -> float:
    """Return the mean time between a node's frames, if each holds the channel for so long."""
    round_us = neighbourhood.nodes * terms.spacing_us
    if neighbourhood.has_scheduled_node:
        usual_us = min(_YIELDING_SLOWING * round_us, _YIELDING_LONGEST_GAP_US)
        return max(usual_us, neighbourhood.nodes * channel_us / _YIELDING_CHANNEL_SHARE)
    return max(min(round_us, _LONGEST_GAP_US), neighbourhood.nodes * channel_us / _CHANNEL_SHARE)


def draw_gap_share(rng: random.Random) -> float:
    """Two senders that cannot hear each other must not stay in step."""
    return rng.uniform(0.5, 1.5)


class Window(NamedTuple):
    """A frame may be handed to the radio from the first time until the second."""

    from_us: int
    until_us: int
    slot: int


class FloodTimetable:
    """This timetable gives each node two slots in turn, by the clock that the pings have left.

    The second slot is room for the clock's error, which grows until no frame fits.
    """

    def __init__(
        self, config: RunConfig, nodes: int, clock: PingClock, epoch_us: int, renewed_us: int
    ) -> None:
        self._config, self._clock, self._epoch_us = config, clock, epoch_us
        self._period_slots, self._renewed_us = nodes * wire.SLOTS_PER_TURN, renewed_us

    def next_window(self, after_us: int, airtime_us: int) -> Window | None:
        """Return the node's first window that is still open then, or None if none will be."""
        config, clock = self._config, self._clock
        if not clock.synced:
            return None
        slot = (after_us + clock.offset_us(after_us) - self._epoch_us) // config.slot_us
        slot -= (slot - config.node * wire.SLOTS_PER_TURN) % self._period_slots
        window = self._window(slot, after_us, airtime_us)
        if window.until_us < after_us:
            window = self._window(slot + self._period_slots, after_us, airtime_us)
        return window if window.from_us <= window.until_us else None

    def _window(self, slot: int, near_us: int, airtime_us: int) -> Window:
        config, clock = self._config, self._clock
        start_us = self._epoch_us + slot * config.slot_us
        start_us -= clock.offset_us(start_us - clock.offset_us(near_us))
        end_us = start_us + wire.SLOTS_PER_TURN * config.slot_us
        error_us = clock.error_us(end_us) + int(wander_error_us(end_us - self._renewed_us))
        margin_us = config.guard_us + error_us
        return Window(start_us + margin_us, end_us - margin_us - airtime_us, slot)
