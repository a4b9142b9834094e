"""Remember the time that a node gave up, if the one that it took next was earlier.

The node cannot tell whether its own clock leapt ahead or the anchor's stood still. The controller
can, since in the second case most nodes say the same. Times are local.
"""

from __future__ import annotations

from freshslot_agent.node.bounds import Bounds
from freshslot_agent.protocol import messages as wire


class FormerTime:
    def __init__(self) -> None:
        self._dropped = self._later = Bounds()
        self._until_us = wire.NO_TIME

    def note_dropped(self, bounds: Bounds) -> None:
        if bounds.is_known:
            self._dropped = bounds

    def note_taken(self, local_us: int, high_us: float, holdover_us: int) -> None:
        """The node now has a time whose offset is at most `high_us`."""
        dropped, self._dropped = self._dropped, Bounds()
        if dropped.is_known and dropped.at(local_us)[0] > high_us:
            self._later, self._until_us = dropped, local_us + holdover_us

    def span(self, local_us: int) -> tuple[float, float] | None:
        """Return the bounds on the former time's offset, for as long as they are news."""
        return self._later.at(local_us) if local_us < self._until_us else None
