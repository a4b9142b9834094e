"""Make a timetable from what is known of a network. This needs nothing of the process that asks."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from freshslot.planner.compiled.jit import Ints
from freshslot.planner.core import flatten
from freshslot.planner.rests import has_rests_to_fill, with_rests, with_rests_filled
from freshslot.planner.timetable import IDLE, Timetable
from freshslot.policies.timetable.large import LargeTable
from freshslot.policies.timetable.loads import Loads, Sizes
from freshslot.policies.timetable.search import TableSearch
from freshslot.policies.timetable.sharing import shared_table
from freshslot.scenario.model import Scenario
from freshslot.scenario.numbering import Network


@dataclass(frozen=True)
class Request:
    scenario: Scenario
    reliability: tuple[float, ...]
    sizes: Sizes
    aims: tuple[float | None, ...]
    """Each pair's aim is its target, less what its debt calls for."""
    effort: float
    former: Timetable = IDLE
    """This table is kept unless another is notably better."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan is a table with an arc for each flow of each frame at each receiver that needs it."""

    table: Timetable
    unfilled: Timetable
    """This is the table before its rests were filled. The next search starts from it."""
    first_arc: list[int] = field(repr=False)
    """Each busy slot's arcs start here."""
    flows: Ints
    links: Ints
    fragments: Ints


@lru_cache(maxsize=8)
def make_plan(request: Request) -> Plan:
    network, sizes = Network(request.scenario), request.sizes
    table = unfilled = with_rests([_best_table(network, request)], sizes.rates, sizes.depths)
    if has_rests_to_fill(unfilled, sizes.rates):
        # While one node rests, the others go on as they would if no node had a limit.
        unlimited = replace(sizes, rates=(1.0,) * len(sizes.rates))
        filling = _best_table(network, replace(request, sizes=unlimited, former=IDLE))
        table = with_rests_filled(unfilled, filling, sizes.rates)
    return _with_arcs(network, table, unfilled)


def _best_table(network: Network, request: Request) -> Timetable:
    sizes = request.sizes
    reliability = np.array(request.reliability)
    small_flows = [flow for flow, count in enumerate(sizes.fragments) if count <= 1]
    large_flows = [flow for flow, count in enumerate(sizes.fragments) if count > 1]
    small = Loads(network, reliability, sizes, small_flows)
    large = Loads(network, reliability, sizes, large_flows)
    # Large updates are not annealed, so their debts act on their weights instead.
    factors = [
        1.0 if not aim or not goal.target else (goal.target / aim) ** 2
        for aim, (_, goal) in zip(request.aims, network.pairs, strict=True)
    ]
    table = IDLE
    if large.all and small.all:
        table = shared_table(LargeTable(large, factors), small, request.aims, request.effort)
    elif large.all:
        table = Timetable.of(LargeTable(large, factors).slots)
    elif small.all:
        table, _ = TableSearch(small, request.aims, request.effort).table(request.former)
    return table


def _with_arcs(network: Network, table: Timetable, unfilled: Timetable) -> Plan:
    senders = {(flow, sent.sender) for sent in table.cells() for flow in sent.flows}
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
            for slot in table.busy.values()
        ]
    )
    flows, links, fragments = np.array(arcs, np.int64).reshape(-1, 3).T
    return Plan(table, unfilled, first_arc, flows, links, fragments)
