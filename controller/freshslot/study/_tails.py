"""How often each pair has each age, counted exactly and only when an update arrives.

Between updates an age climbs through a range. The tally has +1 where a range begins and -1 just
past its end, so its running sum over a pair's ages is their histogram.
"""

import numpy as np

from freshslot.accounting._tails import tails
from freshslot.planner.compiled._jit import Ints, Struct, kernel

_AGE_BITS = 44
_GOLDEN = -0x61C8864680B583EB


class AgeSteps(Struct):
    """A hash table with open addressing. A key is never 0, as no age is."""

    mask: int
    shift: int
    used: int
    keys: Ints
    steps: Ints


@kernel
def add_step(t: AgeSteps, pair: int, age: int, step: int) -> None:
    key = pair << _AGE_BITS | age
    at = key * _GOLDEN >> t.shift & t.mask
    while t.keys[at] != key:
        if t.keys[at] == 0:
            t.keys[at] = key
            t.used += 1
        else:
            at = at + 1 & t.mask
    t.steps[at] += step


def new_tally(ages: Ints) -> AgeSteps:
    """Counts from a slot in which the pairs have these ages."""
    return _filled(_keys(ages), np.ones_like(ages), 0)


def with_room(tally: AgeSteps, keys: int) -> AgeSteps:
    """At most half full after so many more keys."""
    if 2 * (tally.used + keys) <= tally.mask:
        return tally
    taken = tally.keys != 0
    return _filled(tally.keys[taken], tally.steps[taken], keys)


def read_tails(tally: AgeSteps, ages: Ints) -> list[tuple[int, int]]:
    """Each pair's 99th percentile and peak, before a slot in which they would have these ages."""
    taken = tally.steps != 0
    keys = np.concatenate([tally.keys[taken], _keys(ages)]).tolist()
    steps = np.concatenate([tally.steps[taken], np.full(len(ages), -1)]).tolist()
    by_pair: list[list[tuple[int, int]]] = [[] for _ in ages]
    for key, step in zip(keys, steps, strict=True):
        by_pair[key >> _AGE_BITS].append((key % (1 << _AGE_BITS), step))
    return list(map(tails, by_pair))


def _keys(ages: Ints) -> Ints:
    return np.arange(len(ages), dtype=np.int64) << _AGE_BITS | ages


def _filled(keys: Ints, steps: Ints, spare: int) -> AgeSteps:
    bits = (8 * len(keys) + 2 * spare).bit_length()
    tally = AgeSteps(2**bits, mask=2**bits - 1, shift=64 - bits, used=len(keys))
    places = keys * _GOLDEN >> tally.shift & tally.mask
    while len(keys):
        free = tally.keys[places] == 0
        tally.keys[places[free]] = keys[free]
        won = tally.keys[places] == keys
        tally.steps[places[won]] = steps[won]
        keys, steps, places = keys[~won], steps[~won], places[~won] + 1 & tally.mask
    return tally
