"""From what is known of a network to a timetable. It needs nothing of the process that asks."""

import math
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from freshslot.planner._budgets import with_rests
from freshslot.planner._core import flatten
from freshslot.planner._transmission import Timetable
from freshslot.planner.compiled._jit import Ints
from freshslot.policies.timetable._large import large_table
from freshslot.policies.timetable._loads import Loads, Sizes
from freshslot.policies.timetable._search import TableSearch
from freshslot.scenario._model import Scenario
from freshslot.scenario._numbering import Network

_MOST_COPIES = 1000


@dataclass(frozen=True)
class Request:
    scenario: Scenario
    reliability: tuple[float, ...]
    sizes: Sizes
    aims: tuple[float | None, ...]
    """Per pair: its target, less what its debt calls for."""
    effort: float
    former: Timetable = ()
    """It is kept unless another is notably better."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A table, and its arcs: each flow of each frame, at each receiver that has a use for it."""

    table: Timetable
    first_arc: list[int] = field(repr=False)
    """Per slot."""
    flows: Ints
    links: Ints
    fragments: Ints


@lru_cache(maxsize=8)
def make_plan(request: Request) -> Plan:
    network, sizes = Network(request.scenario), request.sizes
    reliability = np.array(request.reliability)
    small, large = (
        Loads(
            network,
            reliability,
            sizes,
            [k for k, n in enumerate(sizes.fragments) if (n > 1) == big],
        )
        for big in (False, True)
    )
    # Large updates are not annealed, so their debts act on their weights instead.
    pulls = [
        1.0 if not aim or not goal.target else (goal.target / aim) ** 2
        for aim, (_, goal) in zip(request.aims, network.pairs, strict=True)
    ]
    parts = []
    if large.all:
        parts.append(large_table(large, sizes, pulls))
    if small.all:
        search = TableSearch(small, request.aims, request.effort)
        table, costs = search.table(() if parts else request.former)
        parts.append((table, sum(pulls[pair] * cost for pair, cost in costs.items())))
    tables = [table for table, _ in parts] or [((),)]
    table = _interleave(*parts) if len(parts) == 2 else tables[0]
    return _with_arcs(network, with_rests(table, sizes.rates, sizes.depths))


def _interleave(*parts: tuple[Timetable, float]) -> Timetable:
    """Each table's share of the slots goes by the root of its cost with the channel to itself."""
    rates = [math.sqrt(cost + 1e-30) / len(table) for table, cost in parts]
    turns = []
    for (table, _), rate in zip(parts, rates, strict=True):
        slots = table * min(round(rate / min(rates)), _MOST_COPIES)
        turns += [((at + 0.5) / len(slots), slot) for at, slot in enumerate(slots)]
    return tuple(slot for _, slot in sorted(turns, key=lambda turn: turn[0]))


def _with_arcs(network: Network, table: Timetable) -> Plan:
    senders = {(flow, sent.sender) for slot in table for sent in slot for flow in sent.flows}
    users = senders.union(network.pair_index).difference(enumerate(network.sources))
    first_arc, arcs = flatten(
        [
            [
                (flow, network.link_between[sent.sender, node], sent.fragment)
                for sent in slot
                for flow in sent.flows
                for node in sent.receivers
                if (flow, node) in users
            ]
            for slot in table
        ]
    )
    flows, links, fragments = np.array(arcs, np.int64).reshape(-1, 3).T
    return Plan(table, first_arc, flows, links, fragments)
