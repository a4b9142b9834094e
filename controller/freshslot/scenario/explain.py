"""Explain a scenario: the route that each flow would take, and what was probably not meant."""

import itertools
from collections.abc import Iterable, Iterator

import networkx as nx

from freshslot.scenario import spelling
from freshslot.scenario.model import Cost, Destination, Flow, RandomWaypoints, Scenario, Tracks
from freshslot.scenario.numbering import duty_shares, fragment_count, has_duty_cycle
from freshslot.scenario.paths import link_graph, shortest_paths
from freshslot.scenario.policy import policy_text
from freshslot.scenario.problems import counted, listing, quote
from freshslot.scenario.read_network import Ends
from freshslot.text import encryption_text

_DESTINATIONS_SHOWN = 6
_RULES = {
    "single": "one node sends in a slot",
    "primary": "a node takes part in one transmission a slot",
    "two-hop": "a node takes part in one transmission a slot, and no receiver hears two senders",
}


def explain(scenario: Scenario, most_flows: int | None) -> str:
    """Describe the scenario. With `most_flows`, lists of flows and destinations are cut short."""
    slot_ms = scenario.slot_s * 1000
    guard_ms = slot_ms / 10 if scenario.guard_s is None else scenario.guard_s * 1000
    sizes = [
        counted(len(scenario.nodes), "node"),
        "discovered links"
        if scenario.discovers_links
        else counted(len(scenario.links), "directed link"),
        counted(len(scenario.flows), "flow"),
    ]
    slot = f"{slot_ms:g} ms, with a guard of {guard_ms:g} ms at each end"
    if scenario.slot_is_auto:
        slot = (
            f"auto; {slot_ms:g} ms stands in for it here. `simulate` and `compare` choose one for"
            "\n                a usual host, and `emulate` and `run` for the nodes they measure"
        )
    lines = [
        f"{scenario.name}: {', '.join(sizes)}",
        f"  slot          {slot}",
        f"  interference  {scenario.interference.type}: {_rule(scenario)}",
        f"  links         {_links(scenario)}",
        f"  policy        {policy_text(scenario.policy)}",
    ]
    if scenario.unicast is not None:
        kind = "unicasts" if scenario.unicast else "broadcasts"
        lines.append(f"  unicast       slots carry {kind}")
    if scenario.carrier_sense and scenario.interference.type in ("primary", "two-hop", "conflicts"):
        lines.insert(3, "                and linked nodes never send together (carrier_sense)")
    if scenario.disturbs:
        senders = counted(len({each.sender for each in scenario.disturbs}), "sender")
        lines.insert(3, f"                and {senders} kept apart from what `disturbs` lists")
    if scenario.air is not None and scenario.air.range_m is not None:
        reach = f"{scenario.air.range_m:g} m"
        lines.append(f"  range         simulated links follow the positions, and end at {reach}")
    if scenario.air is not None and scenario.air.mobility is not None:
        lines.append(f"  mobility      {_mobility(scenario.air.mobility)}")
    if scenario.air is not None and scenario.air.interference is not None:
        more = " and its own `disturbs`" if scenario.air.disturbs else ""
        truth = f"{scenario.air.interference}{more}"
        lines.append(f"  air           simulated radios follow {truth}; the controller is not told")
    if has_duty_cycle(scenario):
        lines.append(f"  duty cycle    {_duty_cycles(scenario)}")
    if scenario.lease_s is not None:
        lines.append(f"  lease         {scenario.lease_s:g} s without the controller")
    lines.append(f"  encrypt       {encryption_text(scenario.is_encrypted)}, and authenticated")
    if scenario.targets_from is not None:
        source = policy_text(scenario.targets_from)
        lines.append(f"  targets       where none is given, the cost under {source}")
    for template in scenario.flow_templates:
        name = f"{template.name}/NODE" if template.name else "NODE"
        lines.append(f"  joining       a node that joins gets the flow {name}")
    graph = link_graph(scenario)
    for flow in scenario.flows[:most_flows]:
        lines += ["", *_flow(flow, scenario, graph, most_flows is not None)]
    if most_flows is not None and len(scenario.flows) > most_flows:
        lines += ["", f"and {len(scenario.flows) - most_flows:,} more flows (--all shows them)"]
    return "\n".join(lines)


def _mobility(mobility: RandomWaypoints | Tracks) -> str:
    if not isinstance(mobility, RandomWaypoints):
        count = counted(sum(len(track) for _, track in mobility), "waypoint")
        last_s = max(track[-1][0] for _, track in mobility)
        return f"{count} for {counted(len(mobility), 'node')}, the last after {last_s:g} s"
    speed = " to ".join(f"{each:g}" for each in dict.fromkeys(mobility.speed))
    parts = [f"random waypoints in {mobility.area[0]:g} by {mobility.area[1]:g} m at {speed} m/s"]
    if mobility.pause_s:
        parts.append(f"pauses of {mobility.pause_s:g} s")
    parts.append("the run's seed" if mobility.seed is None else f"seed {mobility.seed}")
    if mobility.fixed:
        parts.append(f"{listing(mobility.fixed)} fixed")
    return "; ".join(parts)


def _duty_cycles(scenario: Scenario) -> str:
    names: dict[float, list[str]] = {}
    for node, share in zip(scenario.nodes, duty_shares(scenario), strict=True):
        names.setdefault(share, []).append(node.name)
    limits = (
        f"{100 * share:g}% for {'every node' if len(names) == 1 else listing(names[share])}"
        for share in sorted(names)
        if share < 1
    )
    return f"{'; '.join(limits)}, in any {scenario.duty_window_s:g} s"


def _rule(scenario: Scenario) -> str:
    rule = scenario.interference
    if rule.type == "groups":
        return f"{counted(len(rule.groups), 'group')} of nodes that may send together"
    if rule.type == "conflicts":
        return f"{counted(len(rule.conflicts), 'pair')} of links that may not share a slot"
    if rule.type == "actions":
        return f"a slot holds one of {counted(len(rule.actions), 'listed action')}"
    return _RULES[rule.type]


def _links(scenario: Scenario) -> str:
    if scenario.discovers_links:
        return "the controller is told of none, and learns them from what the nodes hear"
    links = scenario.links
    least, most = (pick(link.reliability for link in links) for pick in (min, max))
    parts = [f"reliability {least:g}" + (f" to {most:g}" if most > least else "")]
    present = {(link.sender, link.receiver) for link in links}
    if one_way := sum((receiver, sender) not in present for sender, receiver in present):
        parts.append(f"{one_way:,} one-way")
    if bursty := sum(link.burst is not None for link in links):
        parts.append(f"{bursty:,} bursty")
    if lasts := [link.changes[-1].at_slot for link in links if link.changes]:
        parts.append(
            f"{len(lasts):,} changing, for the last time after {_time(max(lasts), scenario)}"
        )
    return "; ".join(parts)


def _time(slots: float, scenario: Scenario) -> str:
    seconds = slots * scenario.slot_s
    count = counted(int(slots), "slot") if slots == int(slots) else f"{slots:.4g} slots"
    return f"{count} ({seconds * 1000:.4g} ms)" if seconds < 1 else f"{count} ({seconds:.6g} s)"


def _flow(flow: Flow, scenario: Scenario, graph: "nx.DiGraph[str]", brief: bool) -> Iterator[str]:
    count = len(flow.destinations)
    kind = "broadcast" if count == len(scenario.nodes) - 1 else "multicast"
    parts = [f"{'unicast' if count == 1 else kind} from {flow.source}"]
    if flow.path is not None:
        parts.append("on a fixed path")
    if flow.via is not None:
        parts.append(f"relayed only by {listing(flow.via) or 'its destinations'}")
    if flow.overhear:
        parts.append("overheard")
    sampling = {
        "on-demand": "on demand",
        "periodic": f"every {_time(flow.sampling.period_slots, scenario)}",
        "random": f"with probability {flow.sampling.probability:g} a slot",
        "application": "by an application",
    }
    if flow.sampling.model != "on-demand":
        sampling["application"] += f" {sampling[flow.sampling.model]}"
    parts.append(f"{counted(flow.payload_bytes, 'byte')} sampled {sampling[flow.sampling.type]}")
    if (fragments := fragment_count(scenario, flow)) > 1:
        parts.append(f"{fragments:,} frames on each hop")
    yield f"flow {flow.name}: {', '.join(parts)}"
    shown = flow.destinations[: _DESTINATIONS_SHOWN if brief else None]
    previous, etx = shortest_paths(flow, graph)
    for destination in shown:
        yield f"  to {destination.node}: {_goal(destination, scenario)}"
        if destination.node in etx:
            nodes = [destination.node]
            while previous[nodes[0]]:
                nodes.insert(0, min(previous[nodes[0]]))
            way = [*nodes[:5], "...", *nodes[-4:]] if brief and len(nodes) > 10 else nodes
            hops = counted(len(nodes) - 1, "hop")
            yield f"    {' -> '.join(way)} ({hops}, ETX {etx[destination.node]:.2f})"
        elif not scenario.discovers_links:
            yield "    no route until a link changes"
    if len(shown) < count:
        yield f"  and {count - len(shown):,} more destinations (--all shows them)"


def _goal(destination: Destination, scenario: Scenario) -> str:
    weight, target = destination.weight, destination.target
    text = f"cost {'' if weight == 1 else f'{weight:g} * '}{_cost(destination.cost)}"
    if target is None:
        return text
    text += f", target {target:g}"
    if destination.cost.type == "linear":
        return f"{text}, a mean age of {_time(target / weight, scenario)}"
    if destination.cost.type == "threshold":
        return f"{text}, or {100 * target / weight:.4g}% of the time"
    return text


def _cost(cost: Cost) -> str:
    return {
        "linear": "age",
        "power": f"age^{cost.exponent:g}",
        "exp": "e^age" if cost.rate == 1 else f"e^({cost.rate:g} age)",
        "threshold": f"[age >= {cost.threshold}]",
        "table": f"[{listing((f'{value:g}' for value in cost.values), 8)}] by age",
    }[cost.type]


def find_warnings(scenario: Scenario) -> list[str]:
    checks = (_slot, _nodes, _duplex, _groups, _targets, _idle_targets)
    return [warning for check in checks for warning in check(scenario)]


def _slot(scenario: Scenario) -> Iterator[str]:
    if scenario.slot_s >= 60:
        yield f"a slot lasts {scenario.slot_s / 60:g} min; for milliseconds write ms, not m"
    if not scenario.slot_is_auto:
        return
    for what, names in _counted_in_slots(scenario).items():
        if names:
            yield (
                f"the {what} of {listing(list(dict.fromkeys(names)))} counts slots, whose length "
                "`slot: auto` leaves open; write it as a time, such as 100ms"
            )


def _counted_in_slots(scenario: Scenario) -> dict[str, list[str]]:
    """Return, for each kind of duration, the flows or links that do not give it as a time."""
    goals = [(flow.name, goal) for flow, goal in scenario.pairs]
    links = [(f"{link.sender} -> {link.receiver}", link) for link in scenario.links]
    return {
        "target": [
            name
            for name, goal in goals
            if goal.target and goal.cost.type == "linear" and not goal.target_time.seconds
        ],
        "threshold": [
            name
            for name, goal in goals
            if goal.cost.type == "threshold" and not goal.cost.time.seconds
        ],
        "period": [
            flow.name
            for flow in scenario.flows
            if flow.sampling.model == "periodic" and not flow.sampling.time.seconds
        ],
        "burst": [name for name, link in links if link.burst and not link.burst_time.seconds],
        "time of a change": [
            name
            for name, link in links
            if any(change.at_slot and not change.time.seconds for change in link.changes)
        ],
    }


def _nodes(scenario: Scenario) -> Iterator[str]:
    linked = {end for link in scenario.links for end in (link.sender, link.receiver)}
    alone = [node.name for node in scenario.nodes if node.name not in linked]
    if alone and not scenario.discovers_links:
        yield f"no link touches {listing(alone)}; check the spelling in `nodes`"
    yield from spelling.twins(node.name for node in scenario.nodes)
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
    """Yield the pairs of links that may share a slot, of which one ends where the other starts."""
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
    """Warn of targets that fail a quick necessary condition. `check --targets` simulates."""
    from freshslot.scenario.cost import cost_at

    graph = nx.DiGraph([(link.sender, link.receiver) for link in scenario.links])
    aimed = (f for f in scenario.flows if any(d.target is not None for d in f.destinations))
    for flow in itertools.islice(aimed, 100):
        hops = _fewest_hops(flow, graph)
        for destination in flow.destinations:
            age = hops[destination.node] * fragment_count(scenario, flow)
            least = destination.weight * cost_at(destination.cost, age)
            if destination.target is not None and destination.target < least * (1 - 1e-9):
                yield (
                    f"flow {quote(flow.name)} cannot meet its target of {destination.target:g} at "
                    f"{quote(destination.node)}: the age there is never below {age}, which "
                    f"costs {least:g} (a target includes the weight)"
                )
                break


def _idle_targets(scenario: Scenario) -> Iterator[str]:
    names = {
        flow.name: None
        for flow, goal in scenario.pairs
        if goal.cost.type == "threshold" and goal.target is not None and goal.target >= goal.weight
    }
    if names:
        yield (
            f"the target of {listing(list(names))} is met even if nothing arrives; give the share "
            "of the time that the age may be at the threshold or above, such as 5%"
        )


def _fewest_hops(flow: Flow, graph: "nx.DiGraph[str]") -> dict[str, int]:
    if not graph:  # The links are discovered, so any pair may have one.
        return {destination.node: 1 for destination in flow.destinations}
    if flow.path is not None and not flow.overhear and len(flow.destinations) == 1:
        return {node: position for position, node in enumerate(flow.path)}
    return nx.single_source_shortest_path_length(graph, flow.source)
