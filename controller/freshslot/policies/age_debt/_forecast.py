"""A rough forecast of each pair's cost, from which age debt takes the scale of its defaults.

Every flow is sent periodically. A slot has one price for all; each flow takes the period that is
cheapest at that price, and the price is the least at which the channel can carry them all.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from freshslot.planner._rule import Setting
from freshslot.planner.compiled._jit import Floats
from freshslot.scenario._cost import cost_at, cost_sum
from freshslot.scenario._model import Cost

_PERIODS = np.unique(np.round(np.geomspace(1, 1e6, 100))).astype(int)


@dataclass(frozen=True)
class Forecast:
    """Per pair."""

    cost: Floats
    least_cost: Floats
    """With an update delivered in every slot."""
    period_slots: Floats


def forecast(setting: Setting) -> Forecast:
    network = setting.network
    airtimes, flow_curves, pair_curves, least = [], [], [], []
    for flow, shape in enumerate(network.flows):
        airtime, delay, hops = _effort(setting, flow)
        sampling = network.scenario.flows[flow].sampling
        wait = {"periodic": (sampling.period_slots - 1) / 2, "random": 1 / sampling.probability - 1}
        waited = min(wait.get(sampling.type, 0), 1e9)
        curves = []
        for node, pair in zip(shape.destinations, shape.pairs, strict=True):
            goal = network.pairs[pair][1]
            curves.append(goal.weight * _mean_costs(goal.cost, round(delay.get(node, 1) + waited)))
            least.append(goal.weight * cost_at(goal.cost, hops.get(node, 1)))
        airtimes.append(airtime / _PERIODS)
        flow_curves.append(np.sum(curves, axis=0))
        pair_curves.append(curves)
    choices = _cheapest_periods(np.array(flow_curves), np.array(airtimes), _capacity(setting))
    chosen = list(zip(pair_curves, choices, strict=True))
    return Forecast(
        cost=np.array([curve[choice] for curves, choice in chosen for curve in curves]),
        least_cost=np.array(least),
        period_slots=np.array([_PERIODS[choice] for curves, choice in chosen for _ in curves]),
    )


@lru_cache(maxsize=1024)
def _mean_costs(cost: Cost, first_age: int) -> Floats:
    sums = [cost_sum(cost, first_age, first_age + period - 1) for period in _PERIODS.tolist()]
    return np.array(sums / _PERIODS, np.float64)


def _effort(setting: Setting, flow: int) -> tuple[float, dict[int, float], dict[int, int]]:
    """The transmissions that one update takes, and per node its delay and its hops."""
    network, shape = setting.network, setting.network.flows[flow]
    delay, hops = {shape.source: 0.0}, {shape.source: 0}
    attempts: dict[int, float] = {}
    for link in setting.routes[flow].onward:
        sender, receiver = network.sender[link], network.receiver[link]
        if sender in delay:
            tries = 1 / max(float(setting.core.links.reliability[link]), 1e-3)
            delay[receiver], hops[receiver] = delay[sender] + tries, hops[sender] + 1
            attempts[sender] = max(attempts.get(sender, 0.0), tries)
    return max(1.0, sum(attempts.values())), delay, hops


def _capacity(setting: Setting) -> float:
    """About how many useful transmissions fit in a slot: the senders per crowded spot."""
    network = setting.network
    if network.scenario.interference.type == "single":
        return 1.0
    load: Counter[int] = Counter()
    links = [link for route in setting.routes for link in route.onward]
    for link in links:
        load.update((network.sender[link], network.receiver[link]))
    crowding = 2 if network.scenario.interference.type == "primary" else 4
    return max(1.0, len(links) / (crowding / 2 * max(load.values(), default=1)))


def _cheapest_periods(costs: Floats, airtimes: Floats, capacity: float) -> list[int]:
    flows = np.arange(len(costs))
    low, high = -60.0, 120.0  # logarithms of the price
    for _ in range(24):
        middle = (low + high) / 2
        choices = np.argmin(costs + np.exp(middle) * airtimes, axis=1)
        low, high = (middle, high) if airtimes[flows, choices].sum() > capacity else (low, middle)
    return [int(choice) for choice in np.argmin(costs + np.exp(high) * airtimes, axis=1)]
