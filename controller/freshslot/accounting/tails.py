"""The tail of a pair's ages."""

import pickle
from collections.abc import Iterable
from itertools import accumulate, pairwise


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


class AgeHistogram:
    """This counts the ages at which stretches begin and end, from which `tails` follows.

    Ages that agree in their leading bits share a bucket, which keeps their count and their sum.
    So the size does not grow with the run. With 5 bits a percentile is off by under 1/16.
    """

    __slots__ = ("_bits", "_ends", "_firsts", "_packed")

    def __init__(self, bits: int = 5) -> None:
        self._bits = bits
        self._firsts: dict[int, list[int]] = {}
        self._ends: dict[int, list[int]] = {}
        self._packed: list[bytes] = []

    def add(self, first_age: int, end_age: int) -> None:
        """Count each age from the first to just before the end once."""
        if first_age < end_age:
            self._count(self._firsts, first_age, 1, first_age)
            self._count(self._ends, end_age, 1, end_age)

    def pack(self) -> None:
        """Store the counts so far in a tenth of the memory."""
        if self._firsts:
            self._packed.append(pickle.dumps((self._firsts, self._ends)))
            self._firsts, self._ends = {}, {}

    def update(self, other: "AgeHistogram") -> None:
        for firsts, ends in [*map(pickle.loads, other._packed), (other._firsts, other._ends)]:
            for own, buckets in (self._firsts, firsts), (self._ends, ends):
                for age, (count, total) in buckets.items():
                    self._count(own, age, count, total)

    def p99(self) -> int:
        """Each bucket's ages are taken to be the two whole numbers next to their mean."""
        whole, steps = AgeHistogram(self._bits), []
        whole.update(self)
        for sign, buckets in (1, whole._firsts), (-1, whole._ends):
            for count, total in buckets.values():
                age, above = divmod(total, count)
                steps += [(age, sign * (count - above)), (age + 1, sign * above)]
        return tails(steps)[0]

    def _count(self, buckets: dict[int, list[int]], age: int, count: int, total: int) -> None:
        dropped = age.bit_length() - self._bits
        key = age >> dropped << dropped if dropped > 0 else age
        if bucket := buckets.get(key):
            bucket[0] += count
            bucket[1] += total
        else:
            buckets[key] = [count, total]
