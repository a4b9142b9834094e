"""Which nodes slot 0 waits for, and for how long."""

from collections.abc import Sequence

from freshslot.control.session import Session
from freshslot_agent.internal import wire

USUAL_WAIT_US = 5_000_000
_REJOIN_WAIT_US = 500_000
"""Agents that have lost a controller say hello five times a second, so they come together."""


class RollCall:
    def __init__(
        self, now_us: int, wait_us: int | None, awaited: Sequence[Session] | None = None
    ) -> None:
        """By default every node is awaited, and a restart waits less than a start."""
        self._began_us, self._wait_us, self._awaited = now_us, wait_us, awaited
        self._first_rejoin_us = wire.NEVER

    def note_rejoin(self, now_us: int) -> None:
        """Note that a node has come from an earlier controller."""
        self._first_rejoin_us = min(self._first_rejoin_us, now_us)

    def is_overdue(self, now_us: int) -> bool:
        if self._wait_us is not None:
            return now_us >= self._began_us + self._wait_us
        rejoined_us = self._first_rejoin_us + _REJOIN_WAIT_US
        return now_us >= min(self._began_us + USUAL_WAIT_US, rejoined_us)

    def is_complete(self, everyone: Sequence[Session]) -> bool:
        awaited = everyone if self._awaited is None else self._awaited
        return all(session.up for session in awaited)
