"""A timetable is a repeating schedule. It keeps only busy slots, as a duty cycle idles millions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat

from freshslot.planner.transmission import Transmission

Slot = tuple[Transmission, ...]


@dataclass(frozen=True)
class Timetable:
    period: int
    busy: dict[int, Slot]
    """These are the slots in which somebody sends, by their offsets in rising order."""

    @classmethod
    def of(cls, slots: Sequence[Slot]) -> "Timetable":
        return cls(max(len(slots), 1), {at: slot for at, slot in enumerate(slots) if slot})

    def __hash__(self) -> int:
        return hash((self.period, *self.busy.items()))

    def __len__(self) -> int:
        return self.period

    def __iter__(self) -> Iterator[Slot]:
        return map(self.busy.get, range(self.period), repeat(()))

    def at(self, slot: int) -> Slot:
        """Return what is sent in this slot of a run."""
        return self.busy.get(slot % self.period, ())

    def cells(self) -> set[Transmission]:
        return {cell for slot in self.busy.values() for cell in slot}


IDLE = Timetable(1, {})
