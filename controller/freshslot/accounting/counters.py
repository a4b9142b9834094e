"""The figures that only ever rise, for Prometheus, which takes any fall for a restart.

They are kept by name, so they outlast reloads and restarts of agents. A reading is the sum of the
stretches that have ended and of the open one. That one only grows until it is added for good, so
not even rounding takes anything back.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from functools import lru_cache, partial

from freshslot.accounting.ages import AgeProcess, AgeTracker, Stretch
from freshslot.accounting.feed import NODE_EVENTS, REJECTIONS, NodeStatus, Note, Status
from freshslot.scenario.cost import cost_at, cost_sum
from freshslot.scenario.model import Cost

PEAK_BOUNDS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0)
DECISION_BOUNDS_S = tuple(us / 1e6 for us in (10, 20, 50, 100, 200, 500, 1e3, 2e3, 5e3, 1e4, 5e4))
# An outage takes a steep cost to 1e30, and a float64 that has counted that can count no ordinary
# cost again. So a slot's unweighted cost is cut at these heights, and each layer has its counter.
LAYER_FLOORS = (0.0, 1e9, 1e18, 1e27)
MAX_KINDS = 16
MAX_NODE_EVENTS = 24
_MOST_GONE = 4096
"""So many pairs and nodes that have left the scenario keep their counts, in case they return."""
# Sums are whole numbers of these parts, or adding small costs to a large sum would bias it.
_COST_UNITS = 2.0**128
_ANY_AGE = 2**62


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@lru_cache(maxsize=1024)
def _layer_ends(cost: Cost) -> tuple[int, ...]:
    """Return, for each layer that this cost can reach, the last age that stays within it."""
    if cost.type == "linear":
        return (_ANY_AGE,)
    ages, price = range(_ANY_AGE), partial(cost_at, cost)
    reached = [floor for floor in LAYER_FLOORS[1:] if price(_ANY_AGE - 1) > floor]
    return (*(bisect_right(ages, floor, key=price) - 1 for floor in reached), _ANY_AGE)


class Integrals:
    """Sums over a pair's stretches, with the warm-up."""

    def __init__(self) -> None:
        self.slots = 0
        self.age = 0
        self.twice_measured_us2 = 0
        self.weight = 0.0
        self._cost_units = [0] * len(LAYER_FLOORS)
        self._layers = 1
        self._layer_ends: tuple[int, ...] = (_ANY_AGE,)

    @property
    def costs(self) -> list[float]:
        """Return the weighted cost in each layer that the pair could ever reach."""
        return [units / _COST_UNITS for units in self._cost_units[: self._layers]]

    def expect_cost(self, cost: Cost) -> None:
        self._layer_ends = _layer_ends(cost)
        self._layers = max(self._layers, len(self._layer_ends))

    def plus(self, stretch: Stretch) -> "Integrals":
        total = copy(self)
        total._cost_units = self._cost_units.copy()
        total.add(stretch)
        return total

    def add(self, stretch: Stretch) -> None:
        weight = stretch.destination.weight
        self.slots += stretch.slots
        self.age += stretch.age_sum
        self.twice_measured_us2 += stretch.twice_measured_us2
        self.weight += weight * stretch.slots
        if stretch.last_age <= self._layer_ends[0]:
            self._cost_units[0] += int(weight * stretch.cost_sum * _COST_UNITS)
        else:
            for layer, cost in enumerate(self._cut_into_layers(stretch)):
                self._cost_units[layer] += int(weight * cost * _COST_UNITS)

    def _cut_into_layers(self, stretch: Stretch) -> Iterator[float]:
        first, last = stretch.first_age, stretch.last_age
        for layer, end in enumerate(self._layer_ends):
            floor, top = LAYER_FLOORS[layer], min(last, end)
            cost = cost_sum(stretch.destination.cost, first, top) - floor * max(top + 1 - first, 0)
            first = max(first, end + 1)
            if first > last:
                yield cost
                return
            # The ages that are left cost more than this layer holds, so each of them fills it.
            yield cost + (LAYER_FLOORS[layer + 1] - floor) * (last + 1 - first)


class PairCounters:
    """One pair's counters. They stand still while it is not in the scenario."""

    def __init__(self, ages: AgeTracker) -> None:
        self.updates = 0
        self.peaks_s = Histogram(PEAK_BOUNDS_S)
        self._ages = ages
        self._process: AgeProcess | None = None
        self._ended = Integrals()
        self._counted_slot = self._counted_us = 0
        self._earlier_unreported_slots = 0

    @property
    def unreported_slots(self) -> int:
        present = self._process.unreported_slots if self._process else 0
        return self._earlier_unreported_slots + present

    def follow(self, process: AgeProcess | None) -> None:
        """Go on with the pair's process after a change, or with None if the pair is gone."""
        if process is not self._process:
            self._earlier_unreported_slots, self._process = self.unreported_slots, process
            if process:
                process.subscribe(self._add)
        if process:
            # What was served at a former weight or cost stays, whatever is reported later.
            for stretch in process.open_stretches(self._ages.slots)[:-1]:
                self._add(stretch, None)
            self._ended.expect_cost(process.destination.cost)

    def read(self, slot: int) -> Integrals:
        if self._process is None:
            return self._ended
        latest = self._process.open_stretches(slot)[-1]
        return self._ended.plus(self._as_served(latest, self._ages.slots))

    def costs(self, slot: int) -> list[float]:
        return self.read(slot).costs

    def _add(self, stretch: Stretch, update_slot: int | None) -> None:
        if update_slot is not None:
            self.updates += 1
            peak = max(update_slot - 1 - stretch.stamp_slot, 0)
            self.peaks_s.add(peak * stretch.slot_us / 1e6)
        served = self._as_served(stretch, 0 if update_slot is None else self._ages.slots)
        self._ended.add(served)
        self._counted_slot, self._counted_us = served.end_slot, served.end_us

    def _as_served(self, stretch: Stretch, served_slot: int) -> Stretch:
        """Move a stretch's bounds so that it takes back nothing that a scrape may have seen.

        If a report was delayed, the older update is counted up to `served_slot`, and the newer one
        only from there.
        """
        served_us = served_slot * stretch.slot_us
        if (
            stretch.first_slot >= self._counted_slot
            and stretch.start_us >= self._counted_us
            and stretch.end_us >= served_us
        ):
            return stretch
        return stretch.with_bounds(
            max(stretch.first_slot, self._counted_slot),
            max(stretch.end_slot, served_slot),
            max(stretch.start_us, self._counted_us),
            max(stretch.end_us, served_us),
        )


class NodeCounters:
    """What a node's agents have counted, each of them from zero."""

    def __init__(self) -> None:
        self.events = dict.fromkeys(NODE_EVENTS, 0)
        self.rose_at: dict[str, int] = {}
        """This holds the slot in which each event was last reported."""
        self.overslept_s = self._reported_overslept_s = 0.0
        self._reported: dict[str, int] = {}

    def restart(self) -> None:
        self._reported, self._reported_overslept_s = {}, 0.0

    def take(self, status: NodeStatus, slot: int) -> None:
        self.overslept_s += max(0.0, status.overslept_s - self._reported_overslept_s)
        self._reported_overslept_s = status.overslept_s
        for event, count in status.counters.items():
            before = self._reported.get(event, 0)
            if count > before and (event in self.events or len(self.events) < MAX_NODE_EVENTS):
                self.events[event] = self.events.get(event, 0) + count - before
                self.rose_at[event] = slot
        self._reported = status.counters


class Counters:
    def __init__(self, ages: AgeTracker) -> None:
        self.decisions_s = Histogram(DECISION_BOUNDS_S)
        self.rejected = dict.fromkeys(REJECTIONS, 0)
        self.reload_failures = 0
        self.pairs: list[PairCounters] = []
        self.nodes: list[NodeCounters] = []
        self._ages = ages
        self._pairs_ever: dict[tuple[str, str], PairCounters] = {}
        self._forgotten_costs, self._forgotten_slots = [0.0] * len(LAYER_FLOORS), 0
        self._nodes_ever: dict[str, NodeCounters] = defaultdict(NodeCounters)
        self.follow_change()

    @property
    def slot(self) -> int:
        return self._ages.slots

    def network_costs(self) -> list[float]:
        """Return the cost in each layer, with that of the pairs that are gone."""
        costs = [pair.costs(self.slot) for pair in self._pairs_ever.values()]
        costs.append(self._forgotten_costs)
        layers = range(len(LAYER_FLOORS))
        return [math.fsum(each[layer] for each in costs if layer < len(each)) for layer in layers]

    def network_unreported_slots(self) -> int:
        slots = sum(pair.unreported_slots for pair in self._pairs_ever.values())
        return slots + self._forgotten_slots

    def follow_change(self) -> None:
        present = {process.names: process for process in self._ages.pairs}
        for names in present.keys() - self._pairs_ever.keys():
            self._pairs_ever[names] = PairCounters(self._ages)
        for names, pair in self._pairs_ever.items():
            pair.follow(present.get(names))
        self.pairs = [self._pairs_ever[names] for names in present]
        self.nodes = [self._nodes_ever[node.name] for node in self._ages.scenario.nodes]
        for names in [each for each in self._pairs_ever if each not in present][:-_MOST_GONE]:
            self._forget(self._pairs_ever.pop(names))
        nodes = {node.name for node in self._ages.scenario.nodes}
        for name in [each for each in self._nodes_ever if each not in nodes][:-_MOST_GONE]:
            del self._nodes_ever[name]

    def _forget(self, pair: PairCounters) -> None:
        """The sums are rounded up, or the network's counters could fall."""
        self._forgotten_slots += pair.unreported_slots
        for layer, cost in enumerate(pair.costs(self.slot)):
            if cost:
                total = self._forgotten_costs[layer] + cost
                self._forgotten_costs[layer] = math.nextafter(total, math.inf)

    def note(self, note: Note) -> None:
        if note.kind == "restarted" and note.subject in self._nodes_ever:
            self._nodes_ever[note.subject].restart()

    def status(self, status: Status) -> None:
        for time_s in status.decision_times_s:
            self.decisions_s.add(time_s)
        for counters, node in zip(self.nodes, status.nodes, strict=True):
            counters.take(node, self.slot)
        for cause, count in status.rejected.items():
            if cause in self.rejected or len(self.rejected) < MAX_KINDS:
                self.rejected[cause] = count
        self.reload_failures = status.reload_failures
