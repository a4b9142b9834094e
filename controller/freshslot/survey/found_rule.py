"""Write what the tests of interference found as a scenario's rule."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_

from freshslot.node_sets import members
from freshslot.scenario.model import Disturbance, Interference, Scenario
from freshslot.scenario.problems import counted
from freshslot.survey.link_trials import LinkTrials


def with_found_rule(scenario: Scenario, trials: Sequence[LinkTrials]) -> tuple[Scenario, str]:
    """Return the scenario with a rule that keeps apart all not known to be safe, and a note."""
    names = [node.name for node in scenario.nodes]
    index, everyone = {name: n for n, name in enumerate(names)}, (1 << len(names)) - 1
    all_ends = [(index[link.sender], index[link.receiver]) for link in scenario.links]
    senses = sensed_nodes(len(names), all_ends if scenario.carrier_sense else ())
    tried = {(link.sender, link.receiver): link for link in trials}
    unsafe: dict[int, dict[int, int]] = defaultdict(dict)
    pairs = kept_apart = colliding = 0
    for sender, receiver in all_ends:
        link = tried.get((sender, receiver))
        others = everyone & ~(1 << sender | 1 << receiver | senses[sender])
        unsafe[receiver][sender] = nodes = others & ~link.safe() if link else others
        pairs, kept_apart = pairs + others.bit_count(), kept_apart + nodes.bit_count()
        colliding += (link.disturbers & others).bit_count() if link else 0
    note = (
        f"Of {counted(pairs, 'pair')} of a link and another sender, {colliding:,} collide, and "
        f"{kept_apart - colliding:,} more are kept apart because their test was not finished."
    )
    rule, disturbs = (
        (Interference(), ()) if kept_apart == pairs else _shortest_rule(unsafe, senses, names)
    )
    return scenario.model_copy(update={"interference": rule, "disturbs": disturbs}), note


def sensed_nodes(nodes: int, links: Iterable[tuple[int, int]]) -> list[int]:
    """Return, for each node, those that `carrier_sense` keeps out of its slots."""
    senses = [0] * nodes
    for one, other in links:
        senses[one] |= 1 << other
        senses[other] |= 1 << one
    return senses


def _shortest_rule(
    unsafe: Mapping[int, Mapping[int, int]], senses: Sequence[int], names: Sequence[str]
) -> tuple[Interference, tuple[Disturbance, ...]]:
    """`unsafe` gives the nodes to keep away, by a link's receiver and then its sender."""
    everywhere, neighbours = {}, {}
    for receiver, by_sender in unsafe.items():
        everywhere[receiver], neighbours[receiver] = -1, sum(1 << node for node in by_sender)
        for sender, nodes in by_sender.items():
            everywhere[receiver] &= nodes | 1 << sender | senses[sender]
    is_two_hop = not any(neighbours[node] & ~everywhere[node] for node in unsafe)
    found: list[tuple[int, int, int]] = []
    for receiver, by_sender in unsafe.items():
        needed = reduce(or_, by_sender.values()) & ~(neighbours[receiver] if is_two_hop else 0)
        found += [(node, receiver, -1) for node in members(everywhere[receiver] & needed)]
        for sender, nodes in by_sender.items():
            found += [(node, receiver, sender) for node in members(nodes & ~everywhere[receiver])]
    disturbs = tuple(
        Disturbance(sender=names[node], receiver=names[to], only_from=None if of < 0 else names[of])
        for node, to, of in sorted(found)
    )
    return Interference(type="two-hop" if is_two_hop else "primary"), disturbs
