"""In what ways a record is less than the whole run."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from freshslot.records._blocks import Damage

_GAPS_NAMED = 5


class Gap(NamedTuple):
    """These slots took place, and the record has nothing of them."""

    first_slot: int
    end_slot: int


@dataclass
class Condition:
    """What one reading found out about the file. It is complete once the events run out."""

    end_slot: int = 0
    slot_zero_unix_s: float | None = None
    live_summary: dict[str, Any] | None = None
    ending: str = "open"
    """`open` (no end entry), `closed`, `stopped` (the disk failed) or `abandoned` (by us)."""
    restarts: int = 0
    gap_count: int = 0
    missing_slots: int = 0
    first_gaps: list[Gap] = field(default_factory=list)
    damages: list[Damage] = field(default_factory=list)

    def gap_until(self, slot: int) -> list[Gap]:
        """Move on to this slot, and return the gap that this leaves, if any."""
        if slot <= self.end_slot:
            return []
        gap = Gap(self.end_slot, slot)
        self.end_slot = slot
        self.gap_count += 1
        self.missing_slots += slot - gap.first_slot
        self.first_gaps = [*self.first_gaps, gap][:_GAPS_NAMED]
        return [gap]

    def flaws(self) -> list[str]:
        """One sentence for each way in which the record is less than the whole run."""
        flaws = []
        if self.damages:
            first, others = self.damages[0], len(self.damages) - 1
            more = f", and in {others} more places" if others else ""
            flaws.append(f"The file is damaged at byte {first.offset:,} ({first.cause}){more}.")
        if self.restarts:
            times = "once" if self.restarts == 1 else f"{self.restarts} times"
            flaws.append(f"The recorder was restarted {times}; events near a restart may be lost.")
        if self.gap_count:
            spans = [f"{gap.first_slot:,} to {gap.end_slot - 1:,}" for gap in self.first_gaps]
            more = ", ..." if self.gap_count > len(spans) else ""
            flaws.append(
                f"The record has a gap: {self.missing_slots:,} slots are missing "
                f"({', '.join(spans)}{more}). The figures leave them out."
            )
        endings = {
            "open": "with no end mark: the daemon was killed, the disk filled up, or the run is "
            "still going",
            "stopped": "because the disk was full or failing; the run went on without it",
            "abandoned": "because the rest of the file is too damaged to read",
        }
        if self.ending in endings:
            flaws.append(f"The record stops after {self.end_slot:,} slots {endings[self.ending]}.")
        return flaws
