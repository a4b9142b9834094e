"""Derive what a live run needs from a scenario that says `links: discover`."""

import itertools
from collections.abc import Sequence

from freshslot.scenario import limits, spelling
from freshslot.scenario.members import with_nodes
from freshslot.scenario.model import Link, Scenario
from freshslot.scenario.problems import quote
from freshslot_agent import InputError

_ASSUMED_RELIABILITY = 0.9
_ASSUMED_NEIGHBOURS = 8
_LEAST_ASSUMED_NODES = 3


def with_every_pair(scenario: Scenario) -> Scenario:
    """Return the scenario in force, in which every pair of nodes has a link that may come to work.

    So the links keep their numbers however the nodes move. Listed links stay as they are.
    """
    if not scenario.discovers_links:
        return scenario
    known = {(link.sender, link.receiver): link for link in scenario.links if not link.reliability}
    links = tuple(
        known.get(ends) or Link(sender=ends[0], receiver=ends[1], reliability=0)
        for ends in itertools.permutations((node.name for node in scenario.nodes), 2)
    )
    return scenario.model_copy(update={"links": links})


def with_joined(scenario: Scenario, names: Sequence[str]) -> Scenario:
    """Return the scenario with these nodes after the listed ones, in place of any that had joined.

    Raises InputError if it has no room for them.
    """
    if not scenario.discovers_links:
        return scenario
    listed = [node.name for node in scenario.nodes if not node.has_joined]
    joined = [name for name in dict.fromkeys(names) if name not in listed]
    if len(listed) + len(joined) > limits.PAIRED_NODES:
        raise InputError(
            f"with the {len(joined)} nodes that have joined, there would be more than the limit of "
            f"{limits.PAIRED_NODES}; list fewer"
        )
    scenario = with_nodes(scenario, [*listed, *joined])
    newcomers = (n.model_copy(update={"has_joined": True}) for n in scenario.nodes[len(listed) :])
    nodes = (*scenario.nodes[: len(listed)], *newcomers)
    return with_every_pair(scenario.model_copy(update={"nodes": nodes}))


def most_nodes(scenario: Scenario) -> int:
    """Return how many nodes the limits on links, flows and pairs leave room for."""
    templates, nodes = scenario.flow_templates, len(scenario.nodes)
    flows, pairs = len(scenario.flows), len(scenario.pairs)
    growing = sum(flow.to_all is not None for flow in scenario.flows)
    while nodes < limits.PAIRED_NODES:
        flows += len(templates)
        pairs += growing + sum(
            nodes if each.to_all else len(each.destinations) for each in templates
        )
        growing += sum(each.to_all is not None for each in templates)
        if flows > limits.FLOWS or pairs > limits.PAIRS:
            break
        nodes += 1
    return nodes


def name_obstacle(scenario: Scenario, name: str) -> str | None:
    """Say why no node of this name can join, or return None."""
    try:
        if (proper := spelling.name(name)) != name:
            return f"a scenario would spell {quote(name)} as {quote(proper)}; call the node that"
    except spelling.Misspelt as error:
        return f"that cannot be a node's name: {error}"
    if spelling.keyword(name) == "all":
        return f"{quote(name)} stands for every node; give the node another name"
    taken = {flow.name for flow in scenario.flows}
    for template in scenario.flow_templates:
        flow = f"{template.name}/{name}" if template.name else name
        if flow in taken or len(flow) > limits.NAME_CHARACTERS:
            fault = "is taken" if flow in taken else f"has over {limits.NAME_CHARACTERS} characters"
            return f"its flow's name {quote(flow)} {fault}; give the node another name"
    return None


def as_assumed(scenario: Scenario) -> Scenario:
    """Return a stand-in with listed links, for the trials that choose a slot or a policy.

    It has no `air`, of which a controller is not told. Where links are to be discovered, the nodes
    stand in a ring, and each hears the nearest few.
    """
    scenario = scenario.model_copy(update={"air": None})
    if not scenario.discovers_links:
        return scenario
    names = [node.name for node in scenario.nodes]
    if not scenario.flows:  # The nodes that will have them are yet to join.
        spare = (name for number in itertools.count() if (name := f"n{number}") not in names)
        names += itertools.islice(spare, _LEAST_ASSUMED_NODES)
        scenario = with_nodes(scenario, names)
    links = tuple(
        Link(sender=names[one], receiver=names[other], reliability=_ASSUMED_RELIABILITY)
        for one, other in itertools.permutations(range(len(names)), 2)
        if 2 * min((one - other) % len(names), (other - one) % len(names)) <= _ASSUMED_NEIGHBOURS
    )
    return scenario.model_copy(update={"links": links, "discovers_links": False})
