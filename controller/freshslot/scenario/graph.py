"""Convert between scenarios and networkx graphs, whose attributes are spelt like a file's keys."""

import numbers
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import networkx as nx

from freshslot.scenario import limits, spelling
from freshslot.scenario.data import from_data, to_data
from freshslot.scenario.load import TOP_KEYS
from freshslot.scenario.model import Scenario
from freshslot.scenario.problems import counted, listing, quote, suggest
from freshslot.scenario.read_network import LINK_KEYS, NODE_KEYS
from freshslot.text import printable
from freshslot_agent import InputError

Reliability = str | float | Callable[[Any, Any, dict[str, Any]], float] | None

_ORDER = "order"
"""This edge attribute keeps a link's position, which decides its random draws."""
_LINK_SETTINGS = [key for key in LINK_KEYS if key not in ("between", "from", "to")]
_GRAPH_SETTINGS = [key for key in TOP_KEYS if key not in ("nodes", "links")]
# Under these keys, a number or a word names a node.
_NAMING = {"source", "sources", "fixed", "to", "node", "path", "via", "from", "between"}
_NAMING |= {"groups", "conflicts", "actions"}


def to_graph(scenario: Scenario) -> "nx.DiGraph[str]":
    data = to_data(scenario)
    graph: nx.DiGraph[str] = nx.DiGraph()
    nodes = data.pop("nodes")
    for name in nodes:
        graph.add_node(name, **(nodes[name] if isinstance(nodes, dict) else {}))
    for position, link in enumerate([] if scenario.discovers_links else data.pop("links")):
        graph.add_edge(link.pop("from"), link.pop("to"), **link, **{_ORDER: position})
    graph.graph.update(data)
    return graph


def from_graph(
    graph: "nx.Graph[Any]", reliability: Reliability, keys: Mapping[str, object]
) -> Scenario:
    if not isinstance(graph, nx.Graph):
        raise InputError(f"a {type(graph).__name__} is not a graph; give a networkx Graph")
    for key in ("nodes", "links"):
        if key in keys:
            raise InputError(f"the graph gives the {key}; leave out `{key}`, and change the graph")
    names = _names(graph)
    notes: list[str] = []
    # networkx's generators leave a graph's name empty.
    own = {key: value for key, value in graph.graph.items() if key != "name" or value}
    settings = {key: own[key] for key in _GRAPH_SETTINGS if key in own} | dict(keys)
    if "flows" not in settings:
        raise InputError("the graph has no flows; add flows=[{'source': a, 'to': b}]")
    _note_unused("graph", [own], [*_GRAPH_SETTINGS, "links"], notes)
    data = _renamed(settings, names, naming=False)
    data["nodes"] = _nodes(graph, names, notes)
    discovers = own.get("links") == "discover" and not graph.number_of_edges()
    data["links"] = "discover" if discovers else _links(graph, names, reliability, notes)
    scenario = from_data(data, "graph")
    if notes:
        warnings.warn(printable(" ".join(notes)), stacklevel=3)
    return scenario


def _names(labels: Iterable[Hashable]) -> dict[Hashable, str]:
    """Give each label a different name. Labels that are valid names already keep them."""
    texts = {label: _text(label) for label in labels}
    names: dict[Hashable, str] = {}
    taken: set[str] = set()
    for label in sorted(texts, key=lambda label: not _is_text(label, texts[label])):
        name, count = texts[label], 1
        while name in taken:
            count += 1
            name = f"{texts[label][: limits.NAME_CHARACTERS - 6]}-{count}"
        taken.add(name)
        names[label] = name
    return names


def _is_text(label: Hashable, text: str) -> bool:
    return isinstance(label, str) and label == text


def _text(label: object) -> str:
    if isinstance(label, tuple):
        text = f"({', '.join(map(_text, label))})"
    elif isinstance(label, frozenset):
        text = f"{{{', '.join(sorted(map(_text, label)))}}}"
    else:
        text = str(label)
    try:
        return spelling.name(text)
    except spelling.Misspelt:
        return ascii(text)[: limits.NAME_CHARACTERS].strip()


def _renamed(value: Any, names: Mapping[Hashable, str], *, naming: bool) -> Any:
    if isinstance(value, Mapping):
        return {
            names.get(key, key) if naming and key not in _NAMING else key: _renamed(
                child, names, naming=key in _NAMING
            )
            for key, child in value.items()
        }
    if naming or not isinstance(value, str | numbers.Number):
        try:
            return names[value]
        except (KeyError, TypeError):
            pass
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset):
        return [_renamed(child, names, naming=naming) for child in value]
    return value


def _nodes(
    graph: "nx.Graph[Any]", names: Mapping[Hashable, str], notes: list[str]
) -> dict[str, dict[str, object]]:
    nodes, listed = {}, []
    for label, attributes in graph.nodes(data=True):
        own = dict(attributes)
        # networkx's geometric generators and layouts call it `pos`.
        if "position" not in own and hasattr(own.get("pos"), "__len__") and len(own["pos"]) == 2:
            own["position"] = own.pop("pos")
        nodes[names[label]] = {key: own[key] for key in NODE_KEYS if key in own}
        listed.append(own)
    _note_unused("node", listed, NODE_KEYS, notes)
    return nodes


def _links(
    graph: "nx.Graph[Any]",
    names: Mapping[Hashable, str],
    reliability: Reliability,
    notes: list[str],
) -> list[dict[str, Any]]:
    edges = [edge for edge in graph.edges(data=True) if edge[0] != edge[1]]
    if loops := graph.number_of_edges() - len(edges):
        notes.append(f"Left out {counted(loops, 'edge')} from a node to itself.")
    edges.sort(key=lambda edge: at if type(at := edge[2].get(_ORDER)) is int else limits.LINKS)
    listed = [attributes for _, _, attributes in edges]
    if reliability is None:
        reliability = _default_reliability(listed)
    links = []
    for sender, receiver, attributes in edges:
        if isinstance(reliability, str) and reliability not in attributes:
            remedy = "give it one"
            if not any(reliability in other for other in listed):
                remedy = suggest(reliability, _attribute_names(listed), "attributes")
            edge = f"{names[sender]} -> {names[receiver]}"
            raise InputError(f"graph: the edge {edge} has no {quote(reliability)}; {remedy}")
        link = {key: attributes[key] for key in _LINK_SETTINGS if key in attributes}
        directions = [(sender, receiver)]
        if not graph.is_directed():
            directions.append((receiver, sender))
        for a, b in directions:
            if isinstance(reliability, str):
                value = attributes[reliability]
            else:
                value = reliability(a, b, attributes) if callable(reliability) else reliability
            links.append(link | {"from": names[a], "to": names[b], "reliability": value})
    if not callable(reliability):
        used = [key for key in _LINK_SETTINGS if key != "reliability"]
        _note_unused("edge", listed, [*used, reliability, _ORDER], notes)
    return links


def _default_reliability(listed: list[dict[str, Any]]) -> str | float:
    """A weight is as often a length as a probability, so it is never taken unasked."""
    if any("reliability" in attributes for attributes in listed):
        return "reliability"
    numeric = {
        str(key): None
        for attributes in listed
        for key, value in attributes.items()
        if isinstance(value, numbers.Real) and key not in (*_LINK_SETTINGS, _ORDER)
    }
    if numeric:
        raise InputError(
            f"graph: the edges have {listing(map(quote, numeric))}, and no 'reliability'; name "
            f"the attribute that holds it, like reliability={quote(next(iter(numeric)))}, or "
            "give all links the same, like reliability=1"
        )
    return 1.0


def _attribute_names(listed: Iterable[Mapping[Any, object]]) -> list[str]:
    return list({str(key): None for attributes in listed for key in attributes})


def _note_unused(
    noun: str, listed: Iterable[Mapping[Any, object]], used: Iterable[object], notes: list[str]
) -> None:
    known = list(used)
    if unused := [quote(name) for name in _attribute_names(listed) if name not in known]:
        notes.append(f"Unused {noun} attributes: {listing(unused, limits.TABLE_COLUMNS)}.")
