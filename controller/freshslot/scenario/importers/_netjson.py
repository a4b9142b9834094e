"""NetJSON NetworkGraph, networkx's node-link data and meshviewer: `nodes` and `links`."""

from collections import Counter

from freshslot.scenario import _spelling
from freshslot.scenario._problems import Problem, counted, listing
from freshslot.scenario.importers._attributes import ListedLink, describe_nodes, read_listed
from freshslot.scenario.importers._headings import unit_of
from freshslot.scenario.importers._json import Object, objects_in, scalar, texts
from freshslot.scenario.importers._topology import (
    ReadOptions,
    Topology,
    Where,
    build_network,
    check_edge_count,
    not_read,
)

_NOT_RADIO = {"vpn", "tunnel", "other", "ethernet", "wired", "cable", "fiber", "fibre"}
_UNDERSTOOD = {"type", "protocol", "metric", "directed", "multigraph", "nodes", "links", "edges"}


def graph_in(document: Object) -> Object:
    if isinstance(document.get("collection"), list):
        graphs = [g for g in document["collection"] if isinstance(g, dict) and "links" in g]
        if len(graphs) != 1:
            raise Problem(f"the collection holds {len(graphs)} graphs; save one in its own file")
        document = graphs[0]
    if "edges" in document:
        # NetworkX's node-link data is laid out like NetJSON, under either name.
        document.setdefault("links", document["edges"])
    if not isinstance(document.get("links"), list):
        raise not_read("JSON with no `links` list, such as meshviewer's nodes.json or graph.json")
    check_edge_count(len(document["links"]))
    return document


def is_meshviewer(graph: Object) -> bool:
    return any(
        isinstance(link, dict) and ("source_tq" in link or "target_tq" in link)
        for link in graph["links"]
    )


def read_meshviewer(graph: Object, options: ReadOptions) -> Topology:
    notes: list[str] = []
    links = _radio_links(graph, options, notes)
    edges = []
    for link in links:
        # Each end reports the quality with which it transmits to the other.
        out = link._replace(directed=True)
        back = out._replace(sender=link.receiver, receiver=link.sender)
        edges += [out.edge("source_tq"), back.edge("target_tq")]
    network = build_network(edges, "tq", options)
    network.notes[:0] = [*notes, "batman-adv's TQ stands in for the delivery probability."]
    names = {name: None for link in links for name in link.values}
    network.unused["link attributes"] = [n for n in names if n not in ("source_tq", "target_tq")]
    return _described(graph, network)


def read_netjson(graph: Object, options: ReadOptions) -> Topology:
    notes: list[str] = []
    links = _radio_links(graph, options, notes)
    # A cost is in the unit that `metric` names; a property is named for its own unit.
    metric, protocol = (scalar(graph.get(key), Where(key=key)) for key in ("metric", "protocol"))
    unit = unit_of(metric)
    if unit == "etx" and protocol.strip().lower().startswith("olsr"):
        unit = "etx-two-way"
    cost = None
    wanted = options.metric or options.reliability is None or unit not in (None, "weight")
    if wanted and any("cost" in link.values for link in links):
        cost = ("cost", unit)
    network = read_listed(links, options, "link attribute", cost=cost)
    network.notes[:0] = notes
    return _described(graph, network)


def _flat(entry: Object, *inner: str) -> Object:
    for key in inner:
        if isinstance(entry.get(key), dict):
            entry = entry[key] | {name: value for name, value in entry.items() if name != key}
    return entry


def _name(value: object, where: Where) -> str:
    """networkx writes a label like (0, 1) as a list."""
    if isinstance(value, list) and value:
        value = f"({', '.join(scalar(part, where) for part in value)})"
    return where.read(_spelling.name, scalar(value, where))


def _radio_links(graph: Object, options: ReadOptions, notes: list[str]) -> list[ListedLink]:
    """Tunnels and cables are no radio links, so they are left out unless asked for."""
    links = []
    left_out: Counter[str] = Counter()
    directed = True if graph.get("directed") is True else None
    for where, entry in objects_in(graph, "links"):
        if "source" not in entry or "target" not in entry:
            raise where.problem("a link needs `source` and `target`; add them")
        link = dict(_flat(entry, "properties"))
        kind = _spelling.keyword(scalar(link.pop("type", None), where)) or "untyped"
        wanted = options.link_types
        if kind in _NOT_RADIO if wanted is None else not {kind, "all"} & set(wanted):
            left_out[kind] += 1
            continue
        source, target = (_name(link.pop(end), where) for end in ("source", "target"))
        links.append(ListedLink(source, target, texts(link), where, directed))
    kinds = listing(f"{count} {kind[:40]}" for kind, count in sorted(left_out.items()))
    if left_out and not links:
        raise Problem(f"no link is of a wanted type (there are {kinds}); choose with --link-types")
    if left_out:
        notes.append(f"Left out {counted(left_out.total(), 'link')}: {kinds} (--link-types).")
    return links


def _described(graph: Object, network: Topology) -> Topology:
    listed = graph.get("nodes")
    nodes = {}
    for entry in listed if isinstance(listed, list) else ():
        node = dict(_flat(entry, "properties", "location")) if isinstance(entry, dict) else {}
        identity = node.pop("node_id" if "node_id" in node else "id", None)
        if isinstance(identity, list) or (isinstance(identity, str) and identity.strip()):
            nodes[_name(identity, Where(key="nodes"))] = texts(node)
    describe_nodes(nodes, network)
    network.unused["graph attributes"] = [k for k in graph if k not in _UNDERSTOOD and graph[k]]
    return network
