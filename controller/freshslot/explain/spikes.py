"""Find the times at which a pair was far older than it usually gets, in bounded memory."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from freshslot.accounting.feed import Change, ClosedSlots, Note
from freshslot.accounting.service import sample_gap
from freshslot.records.joined import RESTART
from freshslot.records.reader import Gap, Names, Record
from freshslot.records.selection import Selection
from freshslot.scenario.model import Scenario

MOST_SPIKES = 200
_KEPT_FOR_A_PAIR = 50
# A spike must pass both limits, so that neither a short wait nor bad luck makes one.
_FACTOR = 4
_EXCESS_US, _FEWEST_EXCESS_SLOTS, _MOST_EXCESS_SLOTS = 1_000_000, 12, 50
_SAME_OUTAGE_SLOTS = 50
_FEWEST_WAITS, _UNMEASURED_SLOTS = 3, 200
_BINS_PER_OCTAVE = 8


class Spike(NamedTuple):
    peak_us: int
    first_slot: int
    """The last usual update counts from this slot on."""
    end_slot: int
    flow: str
    destination: str
    is_upper_bound: bool
    """The destination went unheard for some of the time, and may have had updates."""
    is_first: bool
    """The pair was waiting for its first update."""
    usual_slots: float = 0.0
    """The pair's age usually peaks at about this."""


class _LogHistogram:
    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, slots: int) -> None:
        self._bins[int(math.log2(slots) * _BINS_PER_OCTAVE) if slots > 0 else 0] += 1

    def quantile(self, share: float) -> float:
        """The greatest value is left out, since a pair may have had little but one outage."""
        left = share * (self._bins.total() - 1)
        for index, count in sorted(self._bins.items()):
            if (left := left - count) <= 0:
                return 2 ** (index / _BINS_PER_OCTAVE)
        return 0.0


class _PairWatch:
    """This keeps a pair's highest peaks. Updates that are old when they come prolong a peak."""

    def __init__(self, names: Names, slot: int, slot_us: int, selection: Selection) -> None:
        self.sample_gap = 0.0
        self.is_unheard = False
        self._names, self._slot_us, self._selection = names, slot_us, selection
        self._excess_slots = min(
            max(_EXCESS_US // slot_us, _FEWEST_EXCESS_SLOTS), _MOST_EXCESS_SLOTS
        )
        self._waits, self._arrival_ages = _LogHistogram(), _LogHistogram()
        self._updates, self._limit_us = 0, math.inf
        self._highest: list[Spike] = []
        self._stamp_us: int | None = None
        self.begin(slot)

    def begin(self, slot: int) -> None:
        """Until its next update, the pair ages as if it had got a fresh one just now."""
        self._first_slot = self._updated_slot = slot
        self._peak_us, self._stamp_us = 0, None

    def refresh(self, slot: int, stamp_us: int) -> None:
        if self._stamp_us is not None and stamp_us <= self._stamp_us:
            return
        slot = max(slot, self._updated_slot)
        self._age_until(slot)
        age_us = slot * self._slot_us - stamp_us
        self._waits.add(slot - self._updated_slot)
        self._arrival_ages.add(age_us // self._slot_us)
        self._updated_slot, self._stamp_us = slot, stamp_us
        if age_us <= self._limit_us:
            self._close(slot)
        self._updates += 1
        if self._updates.bit_count() == 1:
            self._limit_us = self._limit_slots() * self._slot_us

    def end(self, slot: int) -> None:
        self._age_until(slot)
        self._close(slot)

    def spikes(self) -> list[Spike]:
        limit_us, usual_slots = self._limit_slots() * self._slot_us, self._usual_slots()
        return [s._replace(usual_slots=usual_slots) for s in self._highest if s.peak_us > limit_us]

    def _usual_slots(self) -> float:
        """Updates are counted, and not time, so even a long outage hardly moves this."""
        if self._updates < _FEWEST_WAITS:
            return 0.0
        return self._waits.quantile(0.9) + self._arrival_ages.quantile(0.25)

    def _limit_slots(self) -> float:
        excess = _UNMEASURED_SLOTS if self._updates < _FEWEST_WAITS else self._excess_slots
        return _FACTOR * max(self._usual_slots(), self.sample_gap) + excess

    def _age_until(self, slot: int) -> None:
        stamp_us = self._first_slot * self._slot_us if self._stamp_us is None else self._stamp_us
        self._peak_us = max(self._peak_us, slot * self._slot_us - stamp_us)

    def _close(self, slot: int) -> None:
        first_slot, peak_us, span = self._first_slot, self._peak_us, self._selection
        is_high = peak_us > self._excess_slots * self._slot_us
        if is_high and max(first_slot, span.first_slot) < min(slot, span.end_slot):
            keep = heapq.heappush if len(self._highest) < _KEPT_FOR_A_PAIR else heapq.heappushpop
            keep(
                self._highest,
                Spike(peak_us, first_slot, slot, *self._names, self.is_unheard, not self._updates),
            )
        self._first_slot, self._peak_us, self.is_unheard = slot, 0, False


class _Finder:
    def __init__(self, scenario: Scenario, selection: Selection) -> None:
        self.watches: dict[Names, _PairWatch] = {}
        self.present: list[_PairWatch | None] = []
        """Each pair of the scenario in force has its watch, unless it was not chosen."""
        self.slot = 0
        self._restart_slot: int | None = None
        self._rejoining: dict[_PairWatch, int] = {}
        """A restart in this slot dropped each of these pairs, until its node joins again."""
        self._selection, self._slot_us = selection, scenario.slot_us
        self.adopt(scenario)

    def adopt(self, scenario: Scenario) -> None:
        before, self.present = set(self.present), []
        for flow, destination in scenario.pairs:
            names, watch = (flow.name, destination.node), None
            if self._selection.has_pair(*names):
                if names not in self.watches:
                    self.watches[names] = _PairWatch(names, 0, self._slot_us, self._selection)
                watch = self.watches[names]
                watch.sample_gap = max(watch.sample_gap, sample_gap(flow))
                if watch not in before and self._rejoining.pop(watch, None) is None:
                    watch.begin(self.slot)
            self.present.append(watch)
        for removed in filter(None, before.difference(self.present)):
            if scenario.discovers_links and self.slot == self._restart_slot:
                self._rejoining[removed] = self.slot
            else:
                removed.end(self.slot)

    def finish(self) -> None:
        for watch in filter(None, self.present):
            watch.end(self.slot)
        for watch, slot in self._rejoining.items():
            watch.end(slot)

    def slots_closed(self, closed: ClosedSlots) -> None:
        present = self.present
        for slot, pair, stamp_us, _ in closed.fresh:
            if watch := present[pair]:
                watch.refresh(slot, stamp_us)
        for pair in closed.unreported:
            if watch := present[pair]:
                watch.is_unheard = True
        self.slot = closed.end_slot

    def skip(self, gap: Gap, is_restart: bool) -> None:
        """A gap is no spike if only the recorder was away, since the run went on."""
        for watch in filter(None, self.present):
            if is_restart:
                watch.is_unheard = True
            else:
                watch.end(gap.first_slot)
                watch.begin(gap.end_slot)
        self.slot = gap.end_slot
        if is_restart:
            self._restart_slot = self.slot


def find_spikes(record: Record, selection: Selection) -> list[Spike]:
    """Return the worst spikes that reach into the span. What is usual is judged on all slots."""
    finder, restart_slot = _Finder(record.run.scenario, selection), None
    for event in record.events():
        if isinstance(event, ClosedSlots):
            finder.slots_closed(event)
        elif isinstance(event, Change):
            finder.adopt(event.scenario)
        elif isinstance(event, Gap):
            finder.skip(event, is_restart=event.first_slot == restart_slot)
        elif isinstance(event, Note) and event.kind == RESTART:
            restart_slot = event.slot
    finder.finish()
    return _worst_of(spike for watch in finder.watches.values() for spike in watch.spikes())


def _worst_of(spikes: Iterable[Spike]) -> list[Spike]:
    """Spikes that end together take turns with the others, or one outage could fill the list."""
    turns: list[tuple[int, int, Spike]] = []
    rank, last_end_slot = 0, -math.inf
    for spike in sorted(spikes, key=lambda spike: (spike.end_slot, -spike.peak_us)):
        is_same_outage = spike.end_slot - last_end_slot < _SAME_OUTAGE_SLOTS
        rank, last_end_slot = rank + 1 if is_same_outage else 0, spike.end_slot
        turns.append((rank, -spike.peak_us, spike))
    return sorted((spike for *_, spike in heapq.nsmallest(MOST_SPIKES, turns)), reverse=True)
