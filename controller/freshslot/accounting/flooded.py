"""What floods have brought each pair, by its destination's own account.

That time is mostly from before the run's slot 0, so it is kept apart from the run's ages.
"""

from collections.abc import Iterable
from typing import Any

from freshslot.accounting.feed import AbsenceTotals


class FloodedTotals:
    def __init__(self) -> None:
        self._pairs: dict[tuple[str, str], AbsenceTotals] = {}

    def add(self, rows: Iterable[AbsenceTotals]) -> None:
        for row in map(AbsenceTotals._make, rows):  # The observer gets them as plain tuples.
            if not row.is_flood:
                continue
            if (known := self._pairs.get((row.flow, row.destination))) is not None:
                span_us = known.span_us + row.span_us
                integral = known.mean_age_us * known.span_us + row.mean_age_us * row.span_us
                row = row._replace(
                    span_us=span_us,
                    updates=known.updates + row.updates,
                    mean_age_us=integral // max(span_us, 1),
                    peak_age_us=max(known.peak_age_us, row.peak_age_us),
                )
            self._pairs[row.flow, row.destination] = row

    def summary(self) -> list[dict[str, Any]]:
        return [
            {
                "flow": row.flow,
                "destination": row.destination,
                "seconds": row.span_us / 1e6,
                "updates": row.updates,
                "mean_age_seconds": row.mean_age_us / 1e6,
                "peak_age_seconds": row.peak_age_us / 1e6,
            }
            for row in sorted(self._pairs.values())
        ]
