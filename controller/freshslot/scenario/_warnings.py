"""Things that a scenario may do, but that its author probably did not mean."""

import itertools
from collections.abc import Iterable, Iterator

from freshslot.scenario._model import Flow, Scenario
from freshslot.scenario._problems import listing, quote
from freshslot.scenario._read_network import Ends


def find_warnings(scenario: Scenario) -> list[str]:
    checks = (_slot, _nodes, _duplex, _groups, _targets)
    return [warning for check in checks for warning in check(scenario)]


def case_twins(names: Iterable[str]) -> Iterator[str]:
    by_folded: dict[str, str] = {}
    for name in names:
        if (other := by_folded.setdefault(name.casefold(), name)) != name:
            yield f"{quote(other)} and {quote(name)} are two nodes; case matters in names"


def _slot(scenario: Scenario) -> Iterator[str]:
    if scenario.slot_s >= 60:
        yield f"a slot lasts {scenario.slot_s / 60:g} min; for milliseconds write ms, not m"


def _nodes(scenario: Scenario) -> Iterator[str]:
    linked = {end for link in scenario.links for end in (link.sender, link.receiver)}
    if alone := [node.name for node in scenario.nodes if node.name not in linked]:
        yield f"no link touches {listing(alone)}; check the spelling in `nodes`"
    yield from case_twins(node.name for node in scenario.nodes)
    by_address: dict[str, str] = {}
    for node in scenario.nodes:
        if node.address and (other := by_address.setdefault(node.address, node.name)) != node.name:
            yield f"{quote(other)} and {quote(node.name)} have the same address"


def _duplex(scenario: Scenario) -> Iterator[str]:
    """The user's rule is taken as it stands, even where half-duplex radios cannot follow it."""
    for first, second in _chains_allowed(scenario):
        yield (
            f"the interference rule lets {quote(first[1])} receive and send in one slot "
            f"({' -> '.join(first)} with {' -> '.join(second)}); a half-duplex radio would lose "
            "the frame that comes in"
        )
        return


def _chains_allowed(scenario: Scenario) -> Iterator[tuple[Ends, Ends]]:
    """Pairs of links that may share a slot, of which one ends where the other starts."""
    rule = scenario.interference
    links = [(link.sender, link.receiver) for link in scenario.links]
    onward = _by_sender(links)
    if rule.type == "conflicts":
        excluded = {frozenset(pair) for pair in rule.conflicts}
        for first in links:
            for second in onward.get(first[1], ()):
                if frozenset((first, second)) not in excluded:
                    yield first, second
    for group in rule.groups:
        senders = set(group) & onward.keys()
        for first in (link for node in group for link in onward.get(node, ())):
            if first[1] in senders:
                yield first, onward[first[1]][0]
    for action in rule.actions:
        together = _by_sender((hop.sender, hop.receiver) for hop in action)
        for hop in action:
            if hop.receiver in together:
                yield (hop.sender, hop.receiver), together[hop.receiver][0]


def _by_sender(links: Iterable[Ends]) -> dict[str, list[Ends]]:
    onward: dict[str, list[Ends]] = {}
    for link in links:
        onward.setdefault(link[0], []).append(link)
    return onward


def _groups(scenario: Scenario) -> Iterator[str]:
    if scenario.interference.type != "groups":
        return
    grouped = set(itertools.chain.from_iterable(scenario.interference.groups))
    sinks = {destination.node for _, destination in scenario.pairs}
    sinks -= {flow.source for flow in scenario.flows}
    senders = dict.fromkeys(link.sender for link in scenario.links)
    if left := [node for node in senders if node not in grouped and node not in sinks]:
        yield f"no group holds {listing(left)}; a node in no group never sends"


def _targets(scenario: Scenario) -> Iterator[str]:
    """Quick necessary conditions only. `check --targets` simulates."""
    from freshslot.scenario._cost import cost_at

    onward = _by_sender((link.sender, link.receiver) for link in scenario.links)
    aimed = (f for f in scenario.flows if any(d.target is not None for d in f.destinations))
    for flow in itertools.islice(aimed, 100):
        hops = _fewest_hops(flow, onward)
        for destination in flow.destinations:
            age = hops[destination.node]
            least = destination.weight * cost_at(destination.cost, age)
            if destination.target is not None and destination.target < least * (1 - 1e-9):
                yield (
                    f"flow {quote(flow.name)} cannot meet its target of {destination.target:g} at "
                    f"{quote(destination.node)}: the age there is never below {age}, which "
                    f"costs {least:g} (a target includes the weight)"
                )
                break


def _fewest_hops(flow: Flow, onward: dict[str, list[Ends]]) -> dict[str, int]:
    if flow.path is not None and not flow.overhear and len(flow.destinations) == 1:
        return {node: position for position, node in enumerate(flow.path)}
    hops = {flow.source: 0}
    queue = [flow.source]
    for node in queue:
        for _, receiver in onward.get(node, ()):
            if receiver not in hops:
                hops[receiver] = hops[node] + 1
                queue.append(receiver)
    return hops
