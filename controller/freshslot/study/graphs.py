"""Generated scenarios: the paper's topologies, and seeded random lossy meshes."""

import itertools
import math
import random
from collections.abc import Iterable, Sequence
from typing import Literal

import networkx as nx

from freshslot.scenario.model import Cost, Destination, Flow, Interference, Link, Node, Scenario

Edge = tuple[int, int]
PairwiseRule = Literal["single", "primary", "two-hop"]

# The weights and costs of the paper's Figures 4 and 5.
FOUR_COSTS = (
    (15.0, Cost()),
    (1.0, Cost(type="exp")),
    (1.0, Cost(type="power", exponent=2)),
    (1.0, Cost(type="power", exponent=3)),
)
_MESH_MEAN_DEGREE = 6.0
SHAPES = ("star", "line", "grid", "mesh")


def weighted_star(sources: int, seed: int = 0) -> Scenario:
    """In Figure 3, source i weighs i / sources, and reliabilities are uniform in [0.6, 1]."""
    draw = random.Random(seed)
    leaves = range(1, sources + 1)
    links = {(leaf, 0): round(draw.uniform(0.6, 1.0), 2) for leaf in leaves}
    flows = [_flow(leaf, [0], leaf / sources) for leaf in leaves]
    return _scenario(f"star-{sources}", links, flows)


def cost_star(sources: int) -> Scenario:
    """In Figures 4 and 5, links are reliable and the sources take the four costs in turn."""
    leaves = range(1, sources + 1)
    flows = [_flow(leaf, [0], *FOUR_COSTS[(leaf - 1) % len(FOUR_COSTS)]) for leaf in leaves]
    return _scenario(f"costs-{sources}", {(leaf, 0): 1.0 for leaf in leaves}, flows)


def line(nodes: int, *, alternate: bool = False, reliability: float = 1.0) -> Scenario:
    """Figures 6 and 7 have one flow end to end. With `alternate`, every other node may send."""
    links = dict.fromkeys(itertools.pairwise(range(nodes)), reliability)
    senders = [f"n{node}" for node in range(nodes - 1)]
    groups = tuple(tuple(group) for group in (senders[::2], senders[1::2]) if group)
    rule = Interference(type="groups", groups=groups) if alternate else Interference()
    return _scenario(f"line-{nodes}", links, [_flow(0, [nodes - 1])], rule)


def all_to_all(nodes: int, *, first_weight: float = 1.0) -> list[Scenario]:
    """Figures 8 and 9 have every connected graph of a size up to 7, and each node broadcasts."""
    flows = [
        _flow(source, set(range(nodes)) - {source}, first_weight if source == 0 else 1.0)
        for source in range(nodes)
    ]
    return [
        _scenario(f"atlas-{number}", dict.fromkeys(graph.edges, 1.0), flows)
        for number, graph in enumerate(nx.graph_atlas_g())
        if len(graph) == nodes and nx.is_connected(graph)
    ]


def random_mesh(
    nodes: int, flows: int, seed: int = 0, interference: PairwiseRule = "single"
) -> Scenario:
    """Scatter nodes on a square, link each to those nearby, and add weighted unicast flows.

    Reliabilities are uniform in [0.5, 1], and weights are 1, 2 or 4. Sources are distinct, so
    there can be no more flows than nodes.
    """
    draw = random.Random(seed)
    links = {edge: round(draw.uniform(0.5, 1.0), 2) for edge in _scattered(nodes, draw)}
    chosen = []
    for source in draw.sample(range(nodes), flows):
        destination = draw.choice([node for node in range(nodes) if node != source])
        chosen.append(_flow(source, [destination], draw.choice((1.0, 2.0, 4.0))))
    return _scenario(f"mesh-{nodes}-{seed}", links, chosen, Interference(type=interference))


def generated(shape: str, nodes: int, seed: int = 0) -> Scenario:
    """Every other node sends to n0, over links whose reliabilities are in [0.5, 1].

    With one seed, a node has the same place and a link the same reliability at every size.
    """
    others, width = range(1, nodes), math.ceil(math.sqrt(nodes))
    if shape == "mesh":
        edges = _scattered(nodes, random.Random(seed))
    elif shape == "grid":
        edges = [(node - 1, node) for node in others if node % width]
        edges += [(node - width, node) for node in others if node >= width]
    else:
        edges = [(0 if shape == "star" else node - 1, node) for node in others]
    draws = {edge: random.Random(f"{edge} {seed}" if seed else str(edge)) for edge in edges}
    links = {edge: round(draw.uniform(0.5, 1.0), 2) for edge, draw in draws.items()}
    return _scenario(f"{shape}-{nodes}", links, [_flow(node, [0]) for node in others])


def _scattered(nodes: int, draw: random.Random) -> list[Edge]:
    places = [(draw.random(), draw.random()) for _ in range(nodes)]
    reach = math.sqrt(_MESH_MEAN_DEGREE / (math.pi * nodes))
    while not nx.is_connected(
        graph := nx.random_geometric_graph(nodes, reach, pos=dict(enumerate(places)))
    ):
        reach *= 1.05
    return sorted(graph.edges)


def _flow(source: int, to: Iterable[int], weight: float = 1.0, cost: Cost | None = None) -> Flow:
    destinations = tuple(
        Destination(node=f"n{node}", weight=weight, cost=cost or Cost()) for node in sorted(to)
    )
    return Flow(name=f"n{source}", source=f"n{source}", destinations=destinations)


def _scenario(
    name: str,
    reliabilities: dict[Edge, float],
    flows: Sequence[Flow],
    interference: Interference | None = None,
) -> Scenario:
    nodes = sorted({node for edge in reliabilities for node in edge})
    return Scenario(
        name=name,
        interference=interference or Interference(),
        nodes=tuple(Node(name=f"n{node}") for node in nodes),
        links=tuple(
            Link(sender=f"n{sender}", receiver=f"n{receiver}", reliability=reliability)
            for edge, reliability in reliabilities.items()
            for sender, receiver in (edge, edge[::-1])
        ),
        flows=tuple(flows),
    )
