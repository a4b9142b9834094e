"""NetJSON NetworkGraph and meshviewer, which both hold `nodes` and `links`."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from freshslot.scenario import _limits, _spelling
from freshslot.scenario._problems import LimitProblem, Problem, counted, listing, quote, too_many
from freshslot.scenario.importers._topology import (
    Edge,
    ReadOptions,
    Topology,
    Where,
    build_network,
    check_edge_count,
    choose_column,
    coordinates,
    metres,
)

Object = dict[str, Any]

_NOT_RADIO = {"vpn", "tunnel", "other", "ethernet", "wired", "cable", "fiber", "fibre"}


def parse_json(text: str) -> Object:
    """Keys are in lower case, and numbers stay text, since a node may be called 1 or "1"."""
    if sum(map(text.count, ",[{")) > _limits.IMPORT_VALUES:
        raise too_many("values", _limits.IMPORT_VALUES, "use a part of them")
    try:
        document = json.loads(
            text, object_pairs_hook=_object, parse_float=str, parse_int=str, parse_constant=str
        )
    except json.JSONDecodeError as error:
        raise Problem(
            f"this is not valid JSON ({error.msg}, column {error.colno}); check that the file is "
            "whole, and has no comments, single quotes or commas before a closing bracket",
            error.lineno,
        ) from None
    except RecursionError:
        raise LimitProblem("values are nested deeper than the limit; flatten them") from None
    if isinstance(document, dict) and isinstance(document.get("collection"), list):
        graphs = [g for g in document["collection"] if isinstance(g, dict) and "links" in g]
        if len(graphs) != 1:
            raise Problem(f"the collection holds {len(graphs)} graphs; save one in its own file")
        document = graphs[0]
    if isinstance(document, dict) and "edges" in document:
        # NetworkX's node-link data is laid out like NetJSON, under either name.
        document.setdefault("links", document["edges"])
    if not isinstance(document, dict) or not isinstance(document.get("links"), list):
        raise Problem(
            "there is no `links` list; give a NetJSON NetworkGraph, or a meshviewer.json "
            "(not nodes.json or graph.json)"
        )
    check_edge_count(len(document["links"]))
    return document


def is_meshviewer(document: Object) -> bool:
    return any(
        isinstance(link, dict) and ("source_tq" in link or "target_tq" in link)
        for link in document["links"]
    )


def read_meshviewer(document: Object, options: ReadOptions) -> Topology:
    notes: list[str] = []
    edges = []
    for where, link, source, target in _radio_links(document, options, notes):
        # Each end reports the quality with which it transmits to the other.
        for sender, receiver, key in ((source, target, "source_tq"), (target, source, "target_tq")):
            place = Where(key=f"{where.key}.{key}")
            edges.append(Edge(sender, receiver, _scalar(link.get(key), place), place, True))
    network = build_network(edges, "tq", replace(options, directed=None))
    network.notes[:0] = [*notes, "batman-adv's TQ stands in for the delivery probability."]
    _describe_nodes(document, network)
    return network


def read_netjson(document: Object, options: ReadOptions) -> Topology:
    notes: list[str] = []
    links = list(_radio_links(document, options, notes))
    # A cost is in the unit that `metric` names; a property is named for its own unit.
    metric = _scalar(document.get("metric"), Where(key="metric")) or "cost"
    key = heading = None
    if options.column is None and any("cost" in link for _, link, _, _ in links):
        if options.metric or options.reliability is None or _is_quality(metric, options):
            key, heading = "cost", metric
    else:
        names = {name: None for _, link, _, _ in links for name in link}
        for name in ("source", "target", "properties", "type"):
            names.pop(name, None)
        key = heading = choose_column(names, options, "link attribute")
    stated = document.get("directed")
    edges = []
    for where, link, source, target in links:
        place = Where(key=f"{where.key}.{key}")
        value = _scalar(link.get(key), place) if key else ""
        edges.append(Edge(source, target, value, place, stated if stated is True else None))
    network = build_network(edges, heading, options)
    network.notes[:0] = notes
    _describe_nodes(document, network)
    return network


def _is_quality(metric: str, options: ReadOptions) -> bool:
    return choose_column([metric], options, "metric") is not None


def _object(pairs: list[tuple[str, Any]]) -> Object:
    found = {key.strip().lower(): value for key, value in pairs}
    if len(found) < len(pairs):
        key = Counter(key.strip().lower() for key, _ in pairs).most_common(1)[0][0]
        raise Problem(f"the key {quote(key)} is given twice in one object; remove one")
    return found


def _scalar(value: object, where: Where) -> str:
    if isinstance(value, list | dict | bool):
        raise where.problem("this must be a number or text; write one value here")
    return "" if value is None else str(value)


def _flat(entry: Object) -> Object:
    properties = entry.get("properties")
    return properties | entry if isinstance(properties, dict) else entry


def _radio_links(
    document: Object, options: ReadOptions, notes: list[str]
) -> Iterator[tuple[Where, Object, str, str]]:
    """Tunnels and cables are no radio links, so they are left out unless asked for."""
    left_out: Counter[str] = Counter()
    for position, entry in enumerate(document["links"]):
        where = Where(key=f"links[{position}]")
        if not isinstance(entry, dict) or "source" not in entry or "target" not in entry:
            raise where.problem("a link needs `source` and `target`; add them")
        link = _flat(entry)
        kind = _spelling.keyword(_scalar(link.get("type"), where)) or "untyped"
        wanted = options.link_types
        if kind in _NOT_RADIO if wanted is None else not {kind, "all"} & set(wanted):
            left_out[kind] += 1
            continue
        source, target = (
            where.read(_spelling.name, _scalar(link[end], where)) for end in ("source", "target")
        )
        yield where, link, source, target
    kinds = listing(f"{count} {kind[:40]}" for kind, count in sorted(left_out.items()))
    if left_out and left_out.total() == len(document["links"]):
        raise Problem(f"no link is of a wanted type (there are {kinds}); choose with --link-types")
    if left_out:
        notes.append(f"Left out {counted(left_out.total(), 'link')}: {kinds} (--link-types).")


def _describe_nodes(document: Object, network: Topology) -> None:
    nodes = document.get("nodes")
    degrees = {}
    for entry in nodes if isinstance(nodes, list) else ():
        node = _flat(entry) if isinstance(entry, dict) else {}
        identity = node.get("node_id", node.get("id"))
        if not isinstance(identity, str) or not identity.strip():
            continue
        name = Where(key="nodes").read(_spelling.name, identity)
        label = node.get("hostname") or node.get("label") or node.get("name")
        if isinstance(label, str):
            network.labels[name] = label
        place = node["location"] if isinstance(node.get("location"), dict) else node
        east, north = (
            next((place[key] for key in keys if isinstance(place.get(key), str)), None)
            for keys in (("longitude", "lng", "lon"), ("latitude", "lat"))
        )
        if east and north and (at := coordinates(east, north)):
            degrees[name] = at
    network.positions = metres(degrees)
