"""Write a scenario as YAML that reads well and loads back equal. Defaults are left out."""

import json
import re
from collections.abc import Iterator, Mapping

from freshslot.scenario import spelling
from freshslot.scenario.auto_slot import with_times
from freshslot.scenario.load import FORMAT_VERSION
from freshslot.scenario.members import template_flows
from freshslot.scenario.model import (
    Cost,
    Destination,
    Disturbance,
    Flow,
    Hop,
    Interference,
    Link,
    Node,
    PolicyChoice,
    RandomWaypoints,
    Sampling,
    Scenario,
    SimulatedAir,
)
from freshslot_agent.internal import quantities

_PLAIN = re.compile(r"[^\W\d][\w.-]*")
# Our reader would cope with these unquoted, but other YAML tools would not.
_RESERVED = {"y", "n", "yes", "no", "on", "off", "true", "false", "null", "nan", "inf"}


class _Verbatim(str):
    """This text is YAML already, and is written as it stands."""


def dump_scenario(scenario: Scenario) -> str:
    """Return the scenario as YAML. Times stay times, so it means the same under another slot."""
    return "".join(f"{line}\n" for line in _lines(as_written(scenario)))


def as_written(scenario: Scenario) -> Scenario:
    """Return a copy for writing only, in which a field given as a time holds that time's text."""

    def text(seconds: float, slots: float, is_stretched: bool) -> object:
        # The reader would refuse a time that is too short for the file's own slot.
        return (
            slots if is_stretched and not scenario.slot_is_auto else _Verbatim(time_text(seconds))
        )

    return with_times(scenario, scenario.slot_s, text)


def time_text(seconds: float) -> str:
    """Return the tidiest spelling that reads back as exactly this time."""
    tidy = f"{seconds * 1000:.12g}ms" if seconds < 1 else f"{seconds:.12g}s"
    try:
        return tidy if spelling.seconds(tidy) == seconds else f"{seconds!r}s"
    except spelling.Misspelt:
        # A time that was set in Python may be out of range, which is for the reader to say.
        return tidy


def _lines(scenario: Scenario) -> Iterator[str]:
    yield f"version: {FORMAT_VERSION}"
    yield f"name: {_inline(scenario.name)}"
    yield f"slot: {'auto' if scenario.slot_is_auto else time_text(scenario.slot_s)}"
    if scenario.guard_s is not None:
        yield f"guard: {time_text(scenario.guard_s)}"
    if scenario.lease_s is not None:
        yield f"lease: {time_text(scenario.lease_s)}"
    if scenario.encrypt is not None:
        yield f"encrypt: {'true' if scenario.encrypt else 'false'}"
    if scenario.is_unicast or scenario.unicast is False:
        yield f"unicast: {'true' if scenario.is_unicast else 'false'}"
    if scenario.packing:
        yield "packing: true"
    if scenario.frame_bytes != Scenario.model_fields["frame_bytes"].default:
        yield f"frame: {scenario.frame_bytes}"
    yield from _interference(scenario.interference)
    if scenario.carrier_sense:
        yield "carrier_sense: true"
    if scenario.duty_cycle is not None:
        yield f"duty_cycle: {_percent(scenario.duty_cycle)}"
    if scenario.duty_window_s != Scenario.model_fields["duty_window_s"].default:
        yield f"duty_window: {time_text(scenario.duty_window_s)}"
    yield from _disturbs(scenario.disturbs)
    if scenario.air is not None:
        yield "air:"
        yield from (f"  {line}" for line in _air(scenario.air))
    # Earlier releases wrote the policy before the interference rule, and `upgrade` goes by that.
    yield f"policy: {_inline(_policy(scenario.policy))}"
    if scenario.targets_from is not None:
        yield f"targets_from: {_inline(_policy(scenario.targets_from))}"
    yield from _nodes(scenario)
    if scenario.discovers_links:
        yield "links: discover"
    else:
        yield from _listed("links", list(link_entries(scenario.links)))
    yield from _listed("flows", list(_flows(scenario)))


def _listed(key: str, entries: list[dict[str, object]]) -> Iterator[str]:
    yield f"{key}:" if entries else f"{key}: []"
    yield from (f"  - {_inline(entry)}" for entry in entries)


def _air(air: SimulatedAir) -> Iterator[str]:
    if air.interference is not None:
        yield f"interference: {air.interference}"
    yield from _disturbs(air.disturbs)
    if air.range_m is not None:
        yield f"range: {_inline(air.range_m)}"
    if isinstance(model := air.mobility, RandomWaypoints):
        settings = {
            "model": "random-waypoint",
            "area": model.area,
            "speed": model.speed[0] if model.speed[0] == model.speed[1] else model.speed,
            "pause": _Verbatim(time_text(model.pause_s)) if model.pause_s else None,
            "seed": model.seed,
            "fixed": model.fixed or None,
        }
        yield f"mobility: {_inline(settings)}"
    elif model is not None:
        # A movement file is written out, so that a record needs nothing beside it.
        yield "mobility:"
        yield "  waypoints:"
        for name, track in model:
            text = ", ".join(f"{time_s} {x} {y}" for time_s, x, y in track)
            yield f'    {_inline(name)}: "{text}"'


def _inline(value: object) -> str:
    if isinstance(value, _Verbatim):
        return value
    if isinstance(value, str):
        if _PLAIN.fullmatch(value) and value.lower() not in _RESERVED:
            return value
        quoted = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        given = (f"{key}: {_inline(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(given)}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return str(value).removesuffix(".0")


def _percent(share: float) -> _Verbatim:
    return _Verbatim(quantities.percent_text(share))


def _policy(policy: PolicyChoice) -> object:
    if not policy.parameters:
        return policy.name
    # A parameter that was 3.0 must not come back as an integer.
    return {"name": policy.name} | {
        key: _Verbatim(repr(value)) if isinstance(value, float) else value
        for key, value in policy.parameters
    }


def _interference(rule: Interference) -> Iterator[str]:
    entries: list[object]
    if rule.type == "groups":
        entries = list(rule.groups)
    elif rule.type == "conflicts":
        entries = [[_hop(Hop(sender=a, receiver=b)) for a, b in pair] for pair in rule.conflicts]
    elif rule.type == "actions":
        entries = [[_hop(hop) for hop in action] for action in rule.actions]
    else:
        yield f"interference: {rule.type}"
        return
    yield "interference:"
    yield f"  {rule.type}:" if entries else f"  {rule.type}: []"
    yield from (f"    - {_inline(entry)}" for entry in entries)


def _disturbs(disturbs: tuple[Disturbance, ...]) -> Iterator[str]:
    victims: dict[str, list[object]] = {}
    for each in disturbs:
        link = each.only_from and _hop(Hop(sender=each.only_from, receiver=each.receiver))
        victims.setdefault(each.sender, []).append(link or each.receiver)
    if victims:
        yield "disturbs:"
    yield from (f"  {_inline(sender)}: {_inline(listed)}" for sender, listed in victims.items())


def _hop(hop: Hop) -> object:
    if hop.flow is not None:
        return {"from": hop.sender, "to": hop.receiver, "flow": hop.flow}
    if _PLAIN.fullmatch(hop.sender) and _PLAIN.fullmatch(hop.receiver):
        return _Verbatim(f"{hop.sender} -> {hop.receiver}")
    return [hop.sender, hop.receiver]


def _nodes(scenario: Scenario) -> Iterator[str]:
    names = [node.name for node in scenario.nodes]
    implied = dict.fromkeys(end for link in scenario.links for end in (link.sender, link.receiver))
    if any(node != Node(name=node.name) for node in scenario.nodes):
        yield "nodes:"
        for node in scenario.nodes:
            settings = {
                "address": node.address,
                "position": node.position,
                "duty_cycle": None if node.duty_cycle is None else _percent(node.duty_cycle),
                "delay": _delays(node) or None,
            }
            yield f"  {_inline(node.name)}: {_inline(settings)}"
    elif names != list(implied) or scenario.discovers_links:
        rows = (", ".join(map(_inline, names[i : i + 10])) for i in range(0, len(names), 10))
        yield "nodes: [" + ",\n        ".join(rows) + "]"


def _delays(node: Node) -> dict[int, list[str]]:
    return {
        each.frame_bytes: [_Verbatim(time_text(end_s)) for end_s in (each.least_s, each.most_s)]
        for each in node.delays
    }


def link_entries(links: tuple[Link, ...]) -> Iterator[dict[str, object]]:
    """Yield the entries of `links`. Only neighbours merge into `between`, to keep the numbering."""
    position = 0
    while position < len(links):
        link = links[position]
        reverse = link.model_copy(update={"sender": link.receiver, "receiver": link.sender})
        both = links[position + 1 : position + 2] == (reverse,)
        position += 2 if both else 1
        entry: dict[str, object] = {"from": link.sender, "to": link.receiver}
        if both:
            entry = {"between": [link.sender, link.receiver]}
        yield entry | {
            "reliability": link.reliability,
            "burst": link.burst,
            "changes": {change.at_slot: change.reliability for change in link.changes} or None,
        }


def _flows(scenario: Scenario) -> Iterator[dict[str, object]]:
    """A flow that a template gives is written only if it has been edited since."""
    names, templates = [node.name for node in scenario.nodes], scenario.flow_templates
    made = {flow.name: flow for flow in template_flows(templates, names)}
    for flow in (*scenario.flows, *templates):
        if flow != made.get(flow.name):
            is_named = flow.name != flow.source or (flow.name and templates)
            yield {"name": flow.name if is_named else None} | _flow(flow, names, scenario)


def _flow(flow: Flow, nodes: list[str], scenario: Scenario) -> dict[str, object]:
    destinations = list(flow.destinations)
    if flow.to_all is not None:
        usual = _goal(flow.to_all)
        destinations = [each for each in destinations if _goal(each) != usual]
        destinations.insert(0, flow.to_all.model_copy(update={"node": "all"}))
    goals = [_goal(destination) for destination in destinations]
    first = goals[0] if goals else {}
    shared = {key: value for key, value in first.items() if all(g[key] == value for g in goals)}
    listed: list[object] = []
    for destination, goal in zip(destinations, goals, strict=True):
        own = {key: value for key, value in goal.items() if key not in shared and value is not None}
        listed.append({"node": destination.node} | own if own else destination.node)
    everyone = (
        len(listed) == len(nodes) - 1 > 1
        and listed == [node for node in nodes if node != flow.source]
        and "all" not in nodes
        and not scenario.discovers_links
    ) or (flow.to_all is not None and len(listed) == 1)
    return {
        "source": flow.source or None,
        "sources": None if flow.source else "all",
        "to": "all" if everyone else listed,
        **shared,
        "path": flow.path,
        "via": flow.via,
        "overhear": flow.overhear or None,
        "payload": None if flow.payload_bytes == 32 else flow.payload_bytes,
        "sampling": _sampling(flow.sampling),
    }


def _goal(destination: Destination) -> dict[str, object]:
    target: object = destination.target
    if destination.target is not None and destination.cost.type == "threshold":
        # Without its decimal point, a whole number could be taken for a percentage.
        target = _Verbatim(repr(float(destination.target)))
    return {
        "weight": None if destination.weight == 1 else destination.weight,
        "cost": _cost(destination.cost),
        "target": target,
    }


def _cost(cost: Cost) -> object:
    key = {"power": "exponent", "exp": "rate", "threshold": "threshold", "table": "values"}
    if cost.type == "linear":
        return None
    return {"type": cost.type, key[cost.type]: getattr(cost, key[cost.type])}


def _sampling(sampling: Sampling) -> object:
    if sampling.model == "periodic":
        return {"type": sampling.type, "period": sampling.period_slots}
    if sampling.model == "random":
        return {"type": sampling.type, "probability": sampling.probability}
    return None if sampling.type == "on-demand" else sampling.type
