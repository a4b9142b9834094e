"""Each function returns why a policy does not fit a scenario, or None if it does.

Every refusal asks all of these, so each tries what is cheap before it loads a kernel.
"""

import math

from freshslot.scenario.model import Scenario
from freshslot.scenario.numbering import Network, has_fragments

_MOST_FLOOD_NODES = 20
_MOST_MIXED_HOPS = 160
_MOST_OPTIMAL_FLOWS = 6
_MOST_OPTIMAL_AGES = 12
_MOST_TABLE_AGES = 100_000


def look_ahead(scenario: Scenario) -> str | None:
    if not scenario.packing:
        return "looking ahead is for packed frames, and so needs `packing: true`"
    for flow, shape in zip(scenario.flows, Network(scenario).flows, strict=True):
        if shape.fragments > 1:
            return f"looking ahead needs updates that fit a frame, and flow {flow.name!r}'s do not"
    return None


def randomized(scenario: Scenario) -> str | None:
    for flow in scenario.flows:
        if len(flow.destinations) > 1 or flow.overhear:
            return f"it needs unicast flows without overhearing, and flow {flow.name!r} is not one"
        if flow.destinations[0].cost.type != "linear":
            return f"it minimises weighted ages, and the cost of flow {flow.name!r} is not linear"
    most_hops = len(scenario.flows) * (len(scenario.nodes) - 1)
    if scenario.interference.type == "single" or most_hops <= _MOST_MIXED_HOPS:
        return None
    from freshslot.policies.baselines.actions import first_routes

    hops = sum(len(route.onward) for route in first_routes(Network(scenario)))
    if hops > _MOST_MIXED_HOPS:
        return (
            f"its solver would take too long on routes of {hops} hops in all "
            f"(the most is {_MOST_MIXED_HOPS})"
        )
    return None


def max_weight(scenario: Scenario) -> str | None:
    links = {(link.sender, link.receiver) for link in scenario.links}
    for flow, destination in scenario.pairs:
        if (flow.source, destination.node) not in links or len(flow.path or ()) > 2:
            return (
                f"it is for one hop, and flow {flow.name!r} needs a relay to {destination.node!r}"
            )
    return None


def whittle(scenario: Scenario) -> str | None:
    if reason := max_weight(scenario):
        return reason
    reliabilities = {(link.sender, link.receiver): link.reliability for link in scenario.links}
    for flow, destination in scenario.pairs:
        cost, reliability = destination.cost, reliabilities[flow.source, destination.node]
        if cost.type == "exp" and reliability < 1 and reliability <= -math.expm1(-cost.rate):
            return (
                f"the index of flow {flow.name!r} is infinite, as its exp cost needs a "
                f"reliability above {-math.expm1(-cost.rate):.3f}"
            )
        if cost.type == "threshold" and cost.threshold > _MOST_TABLE_AGES:
            return f"the threshold of flow {flow.name!r} is above {_MOST_TABLE_AGES:,} slots"
    return None


def mcds(scenario: Scenario) -> str | None:
    if scenario.interference.type != "single":
        return "it needs `single` interference"
    for flow in scenario.flows:
        if len(flow.destinations) == 1 and len(scenario.nodes) > 2:
            return f"it floods broadcast and multicast flows, and flow {flow.name!r} is unicast"
    if len(scenario.nodes) > _MOST_FLOOD_NODES:
        return (
            f"finding the smallest dominating sets of {len(scenario.nodes)} nodes would take "
            f"too long (the most is {_MOST_FLOOD_NODES})"
        )
    return None


def optimal(scenario: Scenario) -> str | None:
    if scenario.moves or any(link.burst or link.changes for link in scenario.links):
        return "it needs links with fixed reliabilities and independent losses"
    if any(flow.sampling.type != "on-demand" for flow in scenario.flows):
        return "it needs sources that sample on demand"
    if has_fragments(scenario):
        return "it needs updates that fit in one frame"
    from freshslot.policies.baselines.optimal.holders import useful_nodes

    network = Network(scenario)
    ages = (len(useful_nodes(network, flow)) - 1 for flow in network.flows)
    if len(scenario.flows) <= _MOST_OPTIMAL_FLOWS and sum(ages) <= _MOST_OPTIMAL_AGES:
        from freshslot.policies.baselines.optimal.model import solved

        # How large the ages grow shows only in solving. The work is limited, and the result kept.
        if solved(scenario):
            return None
    return "value iteration would take too long on so many states"
