"""Find out that the network's time has fallen behind, as when the anchor's machine was paused.

Every update from before would look fresher by as much. While the controller runs, the anchor's
pings show such a step. Otherwise only the other nodes know, by the time that they had kept.
"""

import logging

from freshslot_agent.internal import Bounds, wire

log = logging.getLogger("freshslot.daemon")

_MOST_MADE_UP_US = 1_000_000
"""The slots that are skipped count in the run's ages, so a long skip would spoil its means."""


class LostTime:
    def __init__(self, nodes: int, guard_us: int) -> None:
        self._needed = (nodes + 1) // 2
        """Fewer nodes than this are likelier to have stepped forward themselves."""
        self._guard_us = guard_us
        self._told: dict[int, tuple[wire.TimeRow, int]] = {}
        """Each node's last report gave this time, and its round trip."""
        self._warned_term = wire.NO_TERM

    def take(self, node: int, time: wire.TimeRow | None, round_trip_us: int) -> None:
        if time is None:
            self._told.pop(node, None)
        else:
            self._told[node] = time, round_trip_us

    def to_make_up_us(self, term: int, bounds: Bounds) -> int:
        """Return how far the next term should start ahead of this one."""
        lost_us = self._lost_us(term, bounds)
        can_make_up = lost_us <= _MOST_MADE_UP_US
        if lost_us and term != self._warned_term:
            self._warned_term = term
            log.warning(
                "the network's time seems to have lost %.3f s, as if its anchor was paused; %s",
                lost_us / 1e6,
                "putting it forward" if can_make_up else "older updates may look that much fresher",
            )
        return lost_us if can_make_up else 0

    def _lost_us(self, term: int, bounds: Bounds) -> int:
        """Return the most that the term's time may have lost, or 0 unless it surely has."""
        losses_us = []
        for time, round_trip_us in self._told.values():
            low_us, high_us = bounds.at(time.at_us)
            least_us = time.ahead_us - time.error_us - high_us
            # A path that is slower one way could explain up to a round trip.
            if time.term == term and least_us > round_trip_us + self._guard_us:
                losses_us.append(round(time.ahead_us + time.error_us - low_us))
        return sorted(losses_us)[-self._needed] if len(losses_us) >= self._needed else 0
