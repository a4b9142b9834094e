"""What no policy can beat, for unicast flows and one transmitter a slot.

A fresher update at a destination takes ETX slots of the channel on average, and is `hops` old or
more when it arrives. A link counts once for each fragment in both, since only whole updates are
forwarded. For a given rate of updates, evenly spaced ones cost least. The bound shares the channel
as well as it can under only those two limits.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from freshslot.scenario.cost import cost_at
from freshslot.scenario.model import Cost, Destination, Scenario
from freshslot.scenario.numbering import fragment_count
from freshslot.scenario.paths import link_graph, shortest_paths

Floats = NDArray[np.float64]

_LONGEST_PERIOD_SLOTS = 20_000
_PERIODS = np.arange(1, _LONGEST_PERIOD_SLOTS + 1)


@dataclass(frozen=True)
class Distance:
    hops: int
    """This is the fewest hops that the flow may take, times the fragments of an update."""
    etx: float
    """This is the least expected number of transmissions on any such path."""


@dataclass(frozen=True)
class _Cycle:
    """A cycle holds the unweighted costs between even updates, for periods of 1, 2, 3... slots."""

    totals: Floats
    savings: Floats
    """Above this price of an update, the next longer period is cheaper. It never falls."""
    beyond: float
    """Where a longer period than any listed is the cheapest, it averages no less than this."""


def why_no_bound(scenario: Scenario) -> str | None:
    if scenario.packing:
        return "it needs one update a frame, and the scenario has `packing`"
    if scenario.interference.type != "single":
        return "it needs `single` interference"
    if any(len(flow.destinations) > 1 or flow.overhear for flow in scenario.flows):
        return "it needs unicast flows without overhearing"
    if not has_steady_links(scenario):
        return "it needs links with fixed reliabilities and independent losses"
    if any(distance is None for distance in distances(scenario)):
        return "a destination cannot be reached"
    return None


def has_steady_links(scenario: Scenario) -> bool:
    return not (scenario.moves or any(link.burst or link.changes for link in scenario.links))


def lower_bound(scenario: Scenario) -> float | None:
    if why_no_bound(scenario):
        return None
    pairs = [
        (destination, distance)
        for (_, destination), distance in zip(scenario.pairs, distances(scenario), strict=True)
        if distance
    ]
    if all(destination.cost.type == "linear" for destination, _ in pairs):
        spacing = sum(math.sqrt(pair.weight * distance.etx) for pair, distance in pairs) ** 2 / 2
        return spacing + sum(pair.weight * (distance.hops - 0.5) for pair, distance in pairs)
    return _priced_bound(pairs)


def distances(scenario: Scenario) -> list[Distance | None]:
    """Return each pair's distance at the links' best reliability, or None if it has no route."""
    graph = link_graph(scenario, at_best=True)
    found: list[Distance | None] = []
    for flow in scenario.flows:
        if flow.path and (flow.overhear or len(flow.destinations) > 1):
            # A frame may skip hops.
            flow = flow.model_copy(update={"path": None, "via": flow.path})
        (_, hops), (_, etx) = (shortest_paths(flow, graph, each) for each in ("hops", "etx"))
        count = fragment_count(scenario, flow)
        found += [
            Distance(count * int(hops[node]), count * etx[node]) if node in hops else None
            for node in (destination.node for destination in flow.destinations)
        ]
    return found


def target_airtimes(scenario: Scenario) -> tuple[list[float] | None, list[bool]]:
    """Return each pair's least airtime, if the bound holds, and whether its target is hopeless."""
    airtimes = [
        0.0
        if goal.target is None or distance is None
        else least_airtime(goal, distance, goal.target)
        for (_, goal), distance in zip(scenario.pairs, distances(scenario), strict=True)
    ]
    if why_no_bound(scenario):
        return None, [airtime == math.inf for airtime in airtimes]
    return airtimes, [airtime > 1 for airtime in airtimes]


def least_airtime(destination: Destination, distance: Distance, target: float) -> float:
    """Return the share of all slots that a pair needs for a target, or infinity if none will do."""
    totals = destination.weight * _cycle(destination.cost, distance.hops).totals
    surplus = target * (1 + 1e-12) * _PERIODS - totals
    if surplus[0] < 0:
        return math.inf
    if surplus[-1] >= 0:
        return 0.0
    whole = int((surplus < 0).argmax())
    period = whole + surplus[whole - 1] / (surplus[whole - 1] - surplus[whole])
    return distance.etx / float(period)


@lru_cache(maxsize=64)
def _costs_by_age(cost: Cost, ages: int) -> Floats:
    return np.array([cost_at(cost, age) for age in range(ages)])


@lru_cache(maxsize=256)
def _cycle(cost: Cost, hops: int) -> _Cycle:
    # Rounding up lets pairs of any usual length share one table.
    ages = _LONGEST_PERIOD_SLOTS + 1 + 256 * math.ceil(hops / 256)
    costs = _costs_by_age(cost, ages)[hops : hops + _LONGEST_PERIOD_SLOTS + 1]
    savings = np.cumsum(_PERIODS * np.diff(costs))
    return _Cycle(np.cumsum(costs[:-1]), savings, float(costs[-1]))


def _priced_bound(pairs: list[tuple[Destination, Distance]]) -> float:
    """Put a price on a slot and let each pair choose its own period. Any price gives a bound."""
    cycles = [(goal.weight, _cycle(goal.cost, way.hops), way.etx) for goal, way in pairs]
    best = sum(weight * float(cycle.totals[0]) for weight, cycle, _ in cycles)
    low, high = 1e-30, 1e60
    for _ in range(56):
        price = math.sqrt(low * high)
        total = airtime = 0.0
        for weight, cycle, etx in cycles:
            period = 1 + int(cycle.savings.searchsorted(price * etx / weight))
            if period <= _LONGEST_PERIOD_SLOTS:
                total += (weight * float(cycle.totals[period - 1]) + price * etx) / period
                airtime += etx / period
            else:
                total += weight * cycle.beyond
        best = max(best, total - price * (1 + 1e-12))
        low, high = (price, high) if airtime > 1 else (low, price)
    return best
