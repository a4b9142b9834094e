"""Read the `flows` key."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Literal

from freshslot.scenario import limits, spelling, values
from freshslot.scenario.members import among, flows_obstacle, from_source, template_flows
from freshslot.scenario.model import Cost, Destination, Flow, Link, Sampling, WrittenUnit
from freshslot.scenario.problems import Problems, quote
from freshslot.scenario.read_network import Ends
from freshslot.scenario.tree import Item

_GOAL_KEYS = ("weight", "cost", "target")
_FLOW_KEYS = (
    "name", "source", "sources", "to", *_GOAL_KEYS, "path", "via", "overhear", "payload",
    "sampling",
)  # fmt: skip
_FLOWS = "{name: pose, sources: all, to: all}"
_FLOW = "{source: cam, to: base}"
_DESTINATION = "{node: base, weight: 2}"
_COST_KEY: dict[Literal["linear", "power", "exp", "threshold", "table"], str] = {
    "linear": "",
    "power": "exponent",
    "exp": "rate",
    "threshold": "threshold",
    "table": "values",
}
_SAMPLING_KEY: dict[Literal["on-demand", "periodic", "random", "application"], str] = {
    "on-demand": "",
    "periodic": "period",
    "random": "probability",
    "application": "",
}


def read_flows(
    item: Item,
    nodes: Collection[str],
    links: Mapping[Ends, Link],
    slot_s: float,
    may_grow: bool,
    problems: Problems,
) -> tuple[list[tuple[Flow, Item]], tuple[Flow, ...]]:
    """Return each flow with the item to blame if it cannot be carried, and then the templates.

    With no links at all, they are yet to be found, and any path is taken on trust.
    """
    stated: list[tuple[Flow, Item]] = []
    templates: list[tuple[Flow, Item]] = []
    given_names: set[str] = set()
    names, pair_count = list(nodes), 0
    for entry in values.entries(item, f"`- {_FLOW}`", limits.FLOWS):
        with problems:
            keys = _flow_keys(entry)
            flow = _flow(keys, nodes, links, slot_s)
            is_template = "sources" in keys and _means_everyone(keys["sources"], nodes)
            for each in _one_a_source(flow, keys, names, is_template):
                pair_count += len(each.destinations)
                values.check_limit(entry, pair_count, limits.PAIRS, "flow-destination pairs")
                if is_template:
                    continue
                if each.name in given_names:
                    blame = keys.get("name", entry)
                    raise blame.problem(f"two flows are called {quote(each.name)}; rename one")
                if each.name:
                    given_names.add(each.name)
                stated.append((each, keys["to"]))
            if is_template:
                templates.append((flow, keys["to"]))
    made = [
        (flow, blame)
        for source in names
        for template, blame in templates
        if (flow := from_source(template, source, names)).destinations
    ]
    given_names |= {flow.name for flow, _ in made}
    # A flow that is stated with the name and source of a template's flow takes its place.
    named = [(_named(flow, given_names), blame) for flow, blame in stated]
    own = {(flow.name, flow.source): (flow, blame) for flow, blame in named}
    made = [own.pop((flow.name, flow.source), (flow, blame)) for flow, blame in made]
    flows = [*own.values(), *made]
    if obstacle := flows_obstacle([flow for flow, _ in flows]):
        raise item.problem(obstacle)
    if may_grow:
        return flows, tuple(template for template, _ in templates)
    return [(flow.model_copy(update={"to_all": None}), blame) for flow, blame in flows], ()


def _flow_keys(entry: Item) -> dict[str, Item]:
    keys = values.fields(entry, _FLOW_KEYS, _FLOW)
    if "sources" not in keys:
        return values.fields(entry, _FLOW_KEYS, _FLOW, ("source", "to"))
    for key in ("source", "path"):
        if key in keys:
            raise keys[key].problem(f"`{key}` is for one source; remove it, or remove `sources`")
    return values.fields(entry, _FLOW_KEYS, _FLOWS, ("sources", "to"))


def _one_a_source(
    flow: Flow, keys: dict[str, Item], names: list[str], is_template: bool
) -> Iterator[Flow]:
    if is_template:
        yield from template_flows([flow], names)
        return
    if "sources" not in keys:
        flows = [among(flow, names) if flow.to_all else flow]
    else:
        listed = keys["sources"].value
        entries = listed if isinstance(listed, list) else [keys["sources"]]
        if not entries:
            raise keys["sources"].problem("the list is empty; name some nodes, or write `all`")
        sources = dict.fromkeys(values.node(entry, names) for entry in entries)
        flows = [from_source(flow, source, names) for source in sources]
    for each in flows:
        if not each.destinations:
            raise keys["to"].problem(
                f"the flow from {quote(each.source)} has no destination; name another node"
            )
        yield each


def _named(flow: Flow, taken: set[str]) -> Flow:
    """A source's first flow takes its name, so adding `cam-2` never renames `cam`."""
    if flow.name:
        return flow
    name, count = flow.source, 1
    while name in taken:
        count += 1
        name = f"{flow.source[: limits.NAME_CHARACTERS - 5]}-{count}"
    taken.add(name)
    return flow.model_copy(update={"name": name})


def _flow(
    keys: dict[str, Item], nodes: Collection[str], links: Mapping[Ends, Link], slot_s: float
) -> Flow:
    """Under `sources`, the flow that is returned has no source yet."""
    source = values.node(keys["source"], nodes) if "source" in keys else ""
    destinations, to_all = _destinations(keys, source, nodes, slot_s)
    path = via = None
    if "path" in keys and "via" in keys:
        raise keys["via"].problem("a flow has a `path` or `via`, not both; remove one")
    if "path" in keys:
        wanted = [goal.node for goal in destinations]
        if to_all:
            wanted = [node for node in nodes if node != source]
        path = _path(keys["path"], source, wanted, nodes, links)
    if "via" in keys:
        relays = keys["via"].value if isinstance(keys["via"].value, list) else [keys["via"]]
        via = tuple(dict.fromkeys(values.node(relay, nodes) for relay in relays))
    return Flow(
        name=values.name(keys["name"]) if "name" in keys else "",
        source=source,
        destinations=destinations,
        path=path,
        via=via,
        overhear="overhear" in keys and values.boolean(keys["overhear"]),
        payload_bytes=values.size(keys["payload"], 1) if "payload" in keys else 32,
        sampling=_sampling(keys["sampling"], slot_s) if "sampling" in keys else Sampling(),
        to_all=to_all,
    )


def _destinations(
    keys: dict[str, Item], source: str, nodes: Collection[str], slot_s: float
) -> tuple[tuple[Destination, ...], Destination | None]:
    """Return the destinations that are named, and what `all` makes of every other node."""
    to = keys["to"]
    cost = _cost(keys["cost"], slot_s) if "cost" in keys else Cost()
    if _means_everyone(to, nodes):
        return (), _destination("", keys, cost, slot_s)
    found: dict[str, Destination] = {}
    for item, own in _listed(to):
        is_all = values.name(item) == "all" and "all" not in nodes
        node = "" if is_all else values.node(item, nodes)
        if node and node == source:
            raise item.problem(f"{quote(node)} is the flow's source; send to another node")
        if node in found:
            raise item.problem(f"{quote(node or 'all')} is listed twice; remove one")
        own_cost = _cost(own["cost"], slot_s) if "cost" in own else cost
        found[node] = _destination(node, keys | own, own_cost, slot_s)
    if not found:
        raise to.problem("the flow has no destination; name one node, several or `all`")
    to_all = found.pop("", None)
    return tuple(found.values()), to_all


def _means_everyone(to: Item, nodes: Collection[str]) -> bool:
    item = to.value[0] if isinstance(to.value, list) and len(to.value) == 1 else to
    if not isinstance(item.value, str) or spelling.keyword(item.value) != "all":
        return False
    word = item.value.strip()
    if word in nodes and item is to:
        raise to.problem(
            f"{quote(word)} could mean every node or the node of that name; "
            f"write [{word}] for the node, or list them all"
        )
    return word not in nodes


def _listed(to: Item) -> list[tuple[Item, dict[str, Item]]]:
    """Return each destination's name, with the keys that it sets for itself."""
    if isinstance(to.value, dict) and not _names_one_node(to.value):
        return [
            (name, {} if own.is_null else values.fields(own, _GOAL_KEYS, "base: {weight: 2}"))
            for name, own in values.keyed(to)
        ]
    listed = []
    for entry in to.value if isinstance(to.value, list) else [to]:
        own = {"node": entry}
        if isinstance(entry.value, dict):
            own = values.fields(entry, ("node", *_GOAL_KEYS), _DESTINATION, ("node",))
        listed.append((own["node"], own))
    return listed


def _names_one_node(keys: dict[str, Item]) -> bool:
    """Tell `{node: base}` from `{node: {weight: 2}}`, which is about a node called `node`."""
    return any(
        key.lower() == "node" and isinstance(item.value, str) and item.value
        for key, item in keys.items()
    )


def _destination(node: str, keys: dict[str, Item], cost: Cost, slot_s: float) -> Destination:
    for key in ("weight", "target"):
        if key in keys and not isinstance(keys[key].value, str):
            raise keys[key].problem(
                f"this takes one number; for one destination write to: [{{node: base, {key}: 2}}]"
            )
    weight = read_weight(keys["weight"]) if "weight" in keys else 1.0
    target = read_target(keys["target"], weight, cost, slot_s) if "target" in keys else None
    unit = read_unit(keys["target"]) if "target" in keys else WrittenUnit()
    time = values.written_time(keys.get("target"))
    return Destination(
        node=node, weight=weight, cost=cost, target=target, target_unit=unit, target_time=time
    )


def read_unit(item: Item) -> WrittenUnit:
    return WrittenUnit(values.spelt(item, spelling.quantity)[1])


def read_weight(item: Item) -> float:
    return values.number(item, 1e-12, 1e12)


def read_target(item: Item, weight: float, cost: Cost, slot_s: float) -> float:
    unit = read_unit(item).text
    if not unit:
        target = values.number(item, 0, 1e100)
        is_whole = values.text(item).strip().isdecimal()
        if cost.type == "threshold" and is_whole and weight <= target <= 100:
            raise item.problem(
                f"{quote(values.text(item))} could mean stale for {target:g}% of the time, or a "
                f"mean cost of {target:g}, which is met even if nothing arrives; "
                f"write {target:g}% or {target:g}.0"
            )
        return target
    if unit == "%" and cost.type == "threshold":
        return spelling.readable(weight * values.probability(item))
    if unit != "%" and cost.type == "linear":
        return spelling.readable(weight * values.slots(item, slot_s))
    needed = "threshold" if unit == "%" else "linear"
    raise item.problem(
        f"a target like {quote(values.text(item))} needs a {needed} cost, and this one is "
        f"{cost.type}; give the mean of weight × cost as a plain number"
    )


def _typed(item: Item, settings: Collection[str], example: str) -> dict[str, Item]:
    """Read `word` or `{type: word, setting: value}`."""
    if isinstance(item.value, str):
        return {"type": item}
    return values.fields(item, ("type", *filter(None, settings)), example, ("type",))


def _setting(keys: dict[str, Item], kind: str, own_key: str) -> Item | None:
    for key, item in keys.items():
        if key not in ("type", own_key):
            takes = f"only `{own_key}`" if own_key else "no settings"
            raise item.problem(f"{kind} takes {takes}; remove `{key}`, or change the type")
    return keys.get(own_key)


def _cost(item: Item, slot_s: float) -> Cost:
    keys = _typed(item, _COST_KEY.values(), "{type: power, exponent: 2}")
    kind = values.choice(keys["type"], _COST_KEY)
    setting = _setting(keys, kind, _COST_KEY[kind])
    if setting is None:
        if kind == "threshold":
            raise item.problem("`threshold` is missing; write {type: threshold, threshold: 20}")
        if kind == "table":
            raise item.problem("`values` is missing; write {type: table, values: [0, 1, 5]}")
        return Cost(type=kind)
    if kind == "power":
        return Cost(type=kind, exponent=values.number(setting, 0.01, 100))
    if kind == "exp":
        return Cost(type=kind, rate=values.number(setting, 1e-9, 100))
    if kind == "threshold":
        threshold = math.ceil(values.slots(setting, slot_s, least=1))
        return Cost(type=kind, threshold=threshold, time=values.written_time(setting))
    costs: list[float] = []
    for entry in values.entries(setting, "[0, 1, 5]"):
        costs.append(values.number(entry, 0, 1e100))
        if len(costs) > 1 and costs[-1] < costs[-2]:
            raise entry.problem("a cost may not fall as age grows; put the values in rising order")
    if not costs:
        raise setting.problem("the table is empty; list the costs of ages 1, 2, 3 and so on")
    return Cost(type=kind, values=tuple(costs))


def _sampling(item: Item, slot_s: float) -> Sampling:
    keys = _typed(item, _SAMPLING_KEY.values(), "{type: periodic, period: 100ms}")
    kind = values.choice(keys["type"], _SAMPLING_KEY)
    own_key = _SAMPLING_KEY[kind]
    if kind == "application" and len(keys) > 1:
        own_key = "period" if "period" in keys else "probability"
    setting = _setting(keys, kind, own_key)
    if not own_key:
        return Sampling(type=kind)
    if setting is None:
        key, example = _SAMPLING_KEY[kind], "100ms" if kind == "periodic" else "0.2"
        raise item.problem(f"`{key}` is missing; write {{type: {kind}, {key}: {example}}}")
    if own_key == "period":
        period = round(values.slots(setting, slot_s, least=1))
        return Sampling(type=kind, period_slots=period, time=values.written_time(setting))
    probability = values.probability(setting)
    if probability == 0:
        raise setting.problem("the source would never sample; give a probability above 0")
    return Sampling(type=kind, probability=probability)


def _path(
    item: Item,
    source: str,
    wanted: list[str],
    nodes: Collection[str],
    links: Mapping[Ends, Link],
) -> tuple[str, ...]:
    steps = values.entries(item, "[cam, relay, base]")
    path = tuple(values.node(step, nodes) for step in steps)
    visited = set(path)
    if path[:1] != (source,):
        raise item.problem(f"the path must start at the source; put {quote(source)} first")
    if len(visited) < len(path):
        raise item.problem("the path visits a node twice; remove the loop")
    for node in wanted:
        if node not in visited:
            raise item.problem(f"the path does not reach {quote(node)}; extend it to there")
    if path[-1] not in wanted:
        raise item.problem(f"the path ends at {quote(path[-1])}; end it at a destination")
    for step, (sender, receiver) in zip(steps[1:], itertools.pairwise(path), strict=True):
        if links and (sender, receiver) not in links:
            reverse = " (only the other way)" if (receiver, sender) in links else ""
            raise step.problem(
                f"there is no link {sender} -> {receiver}{reverse}; add it to `links`, "
                "or change the path"
            )
    return path
