"""The tail of a pair's ages."""

import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

import msgpack

from freshslot.accounting.ages import Stretch

_LEADING_BITS, _ALL_BITS = 5, 64


def tails(steps: Iterable[tuple[int, int]]) -> tuple[int, int]:
    """Return the least age that 99% of the slots are within, and the greatest.

    Each step is an age, and how many more slots have that age than the one below it.
    """
    ordered = sorted(steps)
    heights = accumulate(step for _, step in ordered)
    spans = [
        (first, end, height)
        for ((first, _), (end, _)), height in zip(pairwise(ordered), heights, strict=False)
        if height and end > first
    ]
    may_exceed = sum((end - first) * height for first, end, height in spans) // 100
    for first, end, height in reversed(spans):
        if (end - first) * height > may_exceed:
            return end - 1 - may_exceed // height, spans[-1][1] - 1
        may_exceed -= (end - first) * height
    return 0, 0


class _Buckets:
    """Ages that agree in their leading bits share a bucket, which keeps their count and their sum.

    So the size does not grow with the run. With 5 bits a percentile is off by under 1/16.
    """

    __slots__ = ("_bits", "_counts", "_excesses", "_floors")

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._floors, self._counts = array("q"), array("q")
        self._excesses = array("q")
        """Each is the sum of what the bucket's ages have above its floor, which packs small."""

    def add(self, age: int) -> None:
        dropped = age.bit_length() - self._bits
        floor = age >> dropped << dropped if dropped > 0 else age
        self._count(floor, 1, age - floor)

    def columns(self) -> list[list[int]]:
        gaps = [floor - below for below, floor in pairwise([0, *self._floors])]
        return [gaps, self._counts.tolist(), self._excesses.tolist()]

    def add_columns(self, columns: list[list[int]]) -> None:
        gaps, counts, excesses = columns
        for floor, count, excess in zip(accumulate(gaps), counts, excesses, strict=True):
            self._count(floor, count, excess)

    def ages(self) -> Iterator[tuple[int, int]]:
        """Yield ages and their counts, taking a bucket's to be the two next to their mean."""
        for floor, count, excess in zip(self._floors, self._counts, self._excesses, strict=True):
            mean_excess, above = divmod(excess, count)
            yield floor + mean_excess, count - above
            yield floor + mean_excess + 1, above

    def _count(self, floor: int, count: int, excess: int) -> None:
        floors = self._floors
        at = bisect_left(floors, floor)
        if at < len(floors) and floors[at] == floor:
            self._counts[at] += count
            self._excesses[at] += excess
        else:
            floors.insert(at, floor)
            self._counts.insert(at, count)
            self._excesses.insert(at, excess)


class AgeHistogram:
    """This counts the ages at which stretches begin and end, from which `tails` follows."""

    __slots__ = ("ends", "firsts")

    def __init__(self, bits: int) -> None:
        self.firsts, self.ends = _Buckets(bits), _Buckets(bits)

    def add(self, first_age: int, end_age: int) -> None:
        """Count each age from the first to just before the end once."""
        if first_age < end_age:
            self.firsts.add(first_age)
            self.ends.add(end_age)

    def p99(self) -> int:
        falls = ((age, -count) for age, count in self.ends.ages())
        return tails([*self.firsts.ages(), *falls])[0]


class Histograms:
    """These are of the model's age in slots, and of the measured age in microseconds."""

    def __init__(self, is_simulated: bool) -> None:
        # A simulation's record gives the very percentile that `simulate` gave.
        self.slots = slots = AgeHistogram(_ALL_BITS if is_simulated else _LEADING_BITS)
        self.measured_us = measured = AgeHistogram(_LEADING_BITS)
        self._buckets = slots.firsts, slots.ends, measured.firsts, measured.ends

    def add_stretch(self, stretch: Stretch) -> None:
        self.slots.add(stretch.first_age, stretch.last_age + 1)
        self.measured_us.add(stretch.start_us - stretch.stamp_us, stretch.end_us - stretch.stamp_us)

    def packed(self) -> bytes:
        return zlib.compress(msgpack.packb([each.columns() for each in self._buckets]))

    def add_packed(self, packed: bytes) -> None:
        unpacked = msgpack.unpackb(zlib.decompress(packed))
        for buckets, columns in zip(self._buckets, unpacked, strict=True):
            buckets.add_columns(columns)


class SegmentedHistograms:
    """A pair has histograms for each segment of its run. All but the latest are kept packed."""

    def __init__(self, is_simulated: bool) -> None:
        self._is_simulated = is_simulated
        self._packed: list[tuple[int, bytes]] = []
        self._latest_index, self._latest = 0, Histograms(is_simulated)

    def add_stretch(self, index: int, stretch: Stretch) -> None:
        if index != self._latest_index:
            self._packed.append((self._latest_index, self._latest.packed()))
            self._latest_index, self._latest = index, Histograms(self._is_simulated)
        self._latest.add_stretch(stretch)

    def forget_before(self, first_index: int) -> None:
        self._packed = [(index, packed) for index, packed in self._packed if index >= first_index]

    def total_from(self, first_index: int) -> Histograms:
        total = Histograms(self._is_simulated)
        for index, packed in [*self._packed, (self._latest_index, self._latest.packed())]:
            if index >= first_index:
                total.add_packed(packed)
        return total
