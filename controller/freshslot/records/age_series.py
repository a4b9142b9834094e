"""Add up stretches of age over time and by age, in memory that does not grow with the run."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from freshslot.accounting.ages import AgeProcess, Stretch
from freshslot.scenario.model import Destination

_EXACT_AGE_BITS = 7
_RECENT_STRETCHES = 40


class Timeline(NamedTuple):
    """A timeline cuts a run into equal bins, of which the last may be short."""

    slots: int
    warmup_slots: int
    bin_slots: int

    @property
    def bins(self) -> int:
        return math.ceil(self.slots / self.bin_slots)

    def bin_of(self, slot: int) -> int:
        return min(max(slot, 0), self.slots - 1) // self.bin_slots

    def widths(self) -> list[int]:
        return [min(self.bin_slots, self.slots - at) for at in range(0, self.slots, self.bin_slots)]


class Series:
    """A series has sums for each bin, over one pair or over all."""

    def __init__(self, bins: int) -> None:
        self.slots = [0] * bins
        self.age = [0] * bins
        self.peak_age = [0] * bins
        self.cost = [0.0] * bins

    def add(self, index: int, stretch: Stretch, weight: float) -> None:
        self.slots[index] += stretch.slots
        self.age[index] += stretch.age_sum
        self.cost[index] += weight * stretch.cost_sum
        if stretch.slots and stretch.last_age > self.peak_age[index]:
            self.peak_age[index] = stretch.last_age

    def mean_ages(self) -> list[float | None]:
        return [total / n if n else None for total, n in zip(self.age, self.slots, strict=True)]

    def mean_costs(self, widths: Sequence[int], weight: float) -> list[float | None]:
        return [weight * cost / width for cost, width in zip(self.cost, widths, strict=True)]

    def peak_ages(self) -> list[float | None]:
        return [age if n else None for age, n in zip(self.peak_age, self.slots, strict=True)]


class Distribution:
    """A distribution counts the slots spent at or above each age.

    A stretch from age f to l has (l + 1 - a)+ - (f - a)+ slots at age a or more, so it is enough to
    count and sum the ends of the stretches. That is exact at the lower edge of every bucket: each
    age up to 128, and from there on ages at most 1.6% apart.
    """

    def __init__(self) -> None:
        self.slots = 0
        self._buckets: dict[int, list[int]] = {}

    def add(self, first_age: int, last_age: int) -> None:
        self.slots += last_age + 1 - first_age
        for age, sign in ((first_age, -1), (last_age + 1, 1)):
            if age > 0:
                spare_bits = age.bit_length() - _EXACT_AGE_BITS
                edge = age >> spare_bits << spare_bits if spare_bits > 0 else age
                if bucket := self._buckets.get(edge):
                    bucket[0] += sign
                    bucket[1] += sign * age
                else:
                    self._buckets[edge] = [sign, sign * age]

    def merge(self, other: "Distribution") -> None:
        self.slots += other.slots
        for edge, (count, total) in other._buckets.items():
            bucket = self._buckets.setdefault(edge, [0, 0])
            bucket[0] += count
            bucket[1] += total

    def tail(self) -> list[tuple[int, float]]:
        """Return ages in rising order, each with the share of slots spent at that age or more."""
        shares, count, total = [], 0, 0
        edge = max(self._buckets, default=0)
        while edge > 0:
            more, more_total = self._buckets.get(edge, (0, 0))
            count, total = count + more, total + more_total
            if slots := total - count * edge:
                shares.append((edge, slots / self.slots))
            edge -= 1 << max((edge - 1).bit_length() - _EXACT_AGE_BITS, 0)
        return shares[::-1]

    def quantile(self, share: float) -> int | None:
        """Return the least age that is not exceeded in this share of the slots."""
        above = [age for age, rest in self.tail() if rest > 1 - share + math.ulp(1.0)]
        return max(above, default=0) if self.slots else None


class Sawtooth:
    """A sawtooth adds up one pair's stretches. Only pairs that get a plot have a `series`."""

    def __init__(
        self,
        process: AgeProcess,
        timeline: Timeline,
        total: Series,
        distribution: Distribution,
        plotted: bool,
    ) -> None:
        self.distribution = distribution
        self.series = Series(timeline.bins) if plotted else None
        self.recent: deque[tuple[int, int, int]] = deque(maxlen=_RECENT_STRETCHES)
        """A plotted pair keeps the first slot, end slot and first age of its last stretches."""
        self._timeline, self._total = timeline, total
        self._process = process
        process.subscribe(self._add)

    @property
    def goal(self) -> Destination:
        """Return the last one. The series leaves weights out, so that one target fits all of it."""
        return self._process.destination

    def follow(self, process: AgeProcess) -> None:
        """A pair that was removed and comes back has a new process."""
        if process is not self._process:
            self._process = process
            process.subscribe(self._add)

    def _add(self, stretch: Stretch, _: int | None) -> None:
        first_slot, end_slot = stretch.first_slot, stretch.end_slot
        warmup_slots, bin_slots = self._timeline.warmup_slots, self._timeline.bin_slots
        if self.series and stretch.slots:
            self.recent.append((first_slot, end_slot, stretch.first_age))
        if end_slot > warmup_slots and stretch.slots:
            first_age = max(first_slot, warmup_slots) - stretch.stamp_slot
            self.distribution.add(first_age, stretch.last_age)
        # Without slots, a cost runs from the update's arrival, which is before its first slot.
        first_bin = stretch.start_us // stretch.slot_us // bin_slots
        for index in range(first_bin, (end_slot - 1) // bin_slots + 1):
            part = stretch.part_within(index * bin_slots, (index + 1) * bin_slots)
            self._total.add(index, part, stretch.destination.weight)
            if self.series:
                self.series.add(index, part, weight=1.0)
