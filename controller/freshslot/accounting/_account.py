"""The age of one pair, integrated only when an update arrives or somebody asks.

Sums are kept per segment between two marks, so that the warm-up can be left out afterwards
without subtracting one large sum from another. Integrals never changes an account, so the figures
do not depend on who looked or on how the feed was cut into batches.
"""

from bisect import bisect_right
from dataclasses import dataclass, replace
from typing import NamedTuple

from freshslot.scenario._cost import cost_at, cost_sum
from freshslot.scenario._model import Destination

WARMUP_DIVISOR = 10


class WarmupMarks:
    """The slots at which the warm-up may end: 9% apart, and a tenth of the planned run."""

    def __init__(self, planned_slots: int | None) -> None:
        spaced = {round(2 ** (step / 8)) for step in range(8 * 64)}
        self.slots = sorted({0, (planned_slots or 0) // WARMUP_DIVISOR, *spaced})

    def index_at(self, slot: int) -> int:
        return bisect_right(self.slots, slot) - 1

    def warmup_index(self, slots: int) -> int:
        tenth = slots // WARMUP_DIVISOR
        below = self.index_at(tenth)
        return below + (self.slots[below + 1] - tenth < tenth - self.slots[below])


@dataclass(slots=True)
class Sums:
    slots: int = 0
    age: int = 0
    cost: float = 0.0
    max_age: int = 0
    time_us: int = 0
    twice_measured_us2: int = 0

    def add(self, other: "Sums") -> None:
        self.slots += other.slots
        self.age += other.age
        self.cost += other.cost
        self.max_age = max(self.max_age, other.max_age)
        self.time_us += other.time_us
        self.twice_measured_us2 += other.twice_measured_us2


class Integrals(NamedTuple):
    after_warmup: Sums
    whole_run: Sums


@dataclass(slots=True)
class AgeProcess:
    flow: str
    destination: Destination
    marks: WarmupMarks
    slot_us: int
    stamp_us: int
    settled_slot: int
    settled_us: int
    segments: dict[int, Sums]
    """By the index of the mark at which each starts."""
    retired: Sums
    """The segments that no warm-up can reach any more."""
    updates: int = 0

    @classmethod
    def open(
        cls, flow: str, destination: Destination, marks: WarmupMarks, slot_us: int, slot: int
    ) -> "AgeProcess":
        now_us = slot * slot_us
        return cls(flow, destination, marks, slot_us, now_us - slot_us, slot, now_us, {}, Sums())

    def age_at(self, slot: int) -> int:
        return slot - self.stamp_us // self.slot_us

    def cost_at(self, slot: int) -> float:
        return self.destination.weight * cost_at(self.destination.cost, self.age_at(slot))

    def refresh(self, slot: int, stamp_us: int, arrived_us: int) -> None:
        if self.updates and stamp_us <= self.stamp_us:
            return
        self._settle_slots(slot)
        # Clock error can put an arrival before its own stamp, or after the slot it counts in.
        self._settle_time(min(max(arrived_us, stamp_us), slot * self.slot_us))
        self.stamp_us = stamp_us
        self.updates += 1

    def reprice(self, slot: int, destination: Destination) -> None:
        if (destination.weight, destination.cost) != (
            self.destination.weight,
            self.destination.cost,
        ):
            self._settle_slots(slot)
        self.destination = destination

    def read(self, end_slot: int) -> Integrals:
        """The sums over all slots before `end_slot`."""
        rest = replace(self, segments={}, retired=Sums())
        rest._settle_slots(end_slot)
        rest._settle_time(end_slot * self.slot_us)
        first = self.marks.warmup_index(end_slot)
        after_warmup, whole_run = Sums(), Sums()
        for part in (self, rest):
            whole_run.add(part.retired)
            for index, sums in part.segments.items():
                (after_warmup if index >= first else whole_run).add(sums)
        whole_run.add(after_warmup)
        return Integrals(after_warmup, whole_run)

    def _segment_at(self, slot: int) -> tuple[Sums, int]:
        """The segment's sums, and the slot at which the next begins."""
        index = self.marks.index_at(slot)
        sums = self.segments.get(index)
        if sums is None:
            first_needed = self.marks.warmup_index(slot)
            for old in [old for old in self.segments if old < first_needed]:
                self.retired.add(self.segments.pop(old))
            sums = self.segments[index] = Sums()
        return sums, self.marks.slots[index + 1]

    def _settle_slots(self, end_slot: int) -> None:
        slot, born = self.settled_slot, self.stamp_us // self.slot_us
        while slot < end_slot:
            sums, stop = self._segment_at(slot)
            if stop > end_slot:
                stop = end_slot
            first, last = slot - born, stop - 1 - born
            sums.slots += stop - slot
            sums.age += (first + last) * (stop - slot) // 2
            sums.cost += self.destination.weight * cost_sum(self.destination.cost, first, last)
            if last > sums.max_age:
                sums.max_age = last
            slot = stop
        self.settled_slot = slot

    def _settle_time(self, end_us: int) -> None:
        now_us = self.settled_us
        while now_us < end_us:
            sums, stop = self._segment_at(now_us // self.slot_us)
            stop_us = stop * self.slot_us
            if stop_us > end_us:
                stop_us = end_us
            sums.time_us += stop_us - now_us
            sums.twice_measured_us2 += (now_us + stop_us - 2 * self.stamp_us) * (stop_us - now_us)
            now_us = stop_us
        self.settled_us = now_us
