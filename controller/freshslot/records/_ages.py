"""Ages over time and their distribution, built from the teeth of each pair's sawtooth."""

import math
from collections import deque
from typing import NamedTuple

from freshslot.scenario._cost import cost_sum
from freshslot.scenario._model import Destination

_EXACT_AGE_BITS = 7
_RECENT_TEETH = 40


class Timeline(NamedTuple):
    """A run cut into equal bins, of which the last may be short."""

    slots: int
    warmup_slots: int
    bin_slots: int

    @property
    def bins(self) -> int:
        return -(-self.slots // self.bin_slots)

    def bin_of(self, slot: int) -> int:
        return min(max(slot, 0), self.slots - 1) // self.bin_slots

    def widths(self) -> list[int]:
        return [min(self.bin_slots, self.slots - at) for at in range(0, self.slots, self.bin_slots)]

    def middles(self) -> list[float]:
        return [index * self.bin_slots + width / 2 for index, width in enumerate(self.widths())]


class Series:
    """Sums per bin, over one pair or over all."""

    def __init__(self, bins: int) -> None:
        self.slots = [0] * bins
        self.age = [0] * bins
        self.peak_age = [0] * bins
        self.cost = [0.0] * bins

    def add(self, index: int, first_age: int, last_age: int, cost: float) -> None:
        slots = last_age - first_age + 1
        self.slots[index] += slots
        self.age[index] += (first_age + last_age) * slots // 2
        self.cost[index] += cost
        if last_age > self.peak_age[index]:
            self.peak_age[index] = last_age

    def mean_ages(self) -> list[float | None]:
        return [total / n if n else None for total, n in zip(self.age, self.slots, strict=True)]

    def peak_ages(self) -> list[float | None]:
        return [age if n else None for age, n in zip(self.peak_age, self.slots, strict=True)]


class Distribution:
    """How many slots were spent at or above each age.

    A tooth from age f to l has (l + 1 - a)+ - (f - a)+ slots at age a or more, so it is enough to
    count and sum the ends of the teeth. That is exact at the lower edge of every bucket: each age
    up to 128, and from there on ages at most 1.6% apart.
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
        """Ages in rising order, each with the share of slots spent at that age or more."""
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
        """The least age that is not exceeded in this share of the slots."""
        above = [age for age, rest in self.tail() if rest > 1 - share + math.ulp(1.0)]
        return max(above, default=0) if self.slots else None


class Sawtooth:
    """One pair's age, by the ledger's rules. Only pairs that get a plot have a `series`."""

    def __init__(
        self, timeline: Timeline, total: Series, distribution: Distribution, plotted: bool
    ) -> None:
        self.distribution = distribution
        self.series = Series(timeline.bins) if plotted else None
        self.recent: deque[tuple[int, int, int]] = deque(maxlen=_RECENT_TEETH * plotted)
        """The last teeth: first slot, end slot and the age in the first."""
        self._timeline, self._total = timeline, total
        self._destination: Destination | None = None
        self._slot = self._born = 0
        self._stamp_us: int | None = None

    def price(self, slot: int, destination: Destination | None) -> None:
        """From this slot on; None while the pair is not in the scenario."""
        self.settle(slot)
        if self._destination is None:
            self._slot, self._born, self._stamp_us = slot, slot - 1, None
        self._destination = destination

    def refresh(self, slot: int, stamp_us: int, slot_us: int) -> None:
        if self._stamp_us is None or stamp_us > self._stamp_us:
            self.settle(slot)
            self._stamp_us, self._born = stamp_us, stamp_us // slot_us

    def settle(self, end_slot: int) -> None:
        slot, born, destination = self._slot, self._born, self._destination
        if destination is None or end_slot <= slot:
            return
        _, warmup_slots, bin_slots = self._timeline
        self._slot = end_slot
        self.recent.append((slot, end_slot, slot - born))
        if end_slot > warmup_slots:
            self.distribution.add(max(slot, warmup_slots) - born, end_slot - 1 - born)
        while slot < end_slot:
            index = slot // bin_slots
            stop = min((index + 1) * bin_slots, end_slot)
            first_age, last_age = slot - born, stop - 1 - born
            cost = destination.weight * cost_sum(destination.cost, first_age, last_age)
            self._total.add(index, first_age, last_age, cost)
            if self.series:
                self.series.add(index, first_age, last_age, cost)
            slot = stop
