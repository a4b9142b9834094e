"""Small scenarios for tests in virtual time."""

import itertools

import networkx as nx

from freshslot.scenario._load import scenario_from_data
from freshslot.scenario._policy import parse_policy

POLICIES = ("age-debt", "age-difference", "relay-index")
PAYLOAD_BYTES = 16


def line(names, reliability=1, slot="10ms", flows=None, **flow):
    """By default, one flow from the first node to the last."""
    links = [{"between": list(e), "reliability": reliability} for e in itertools.pairwise(names)]
    flows = flows or [{"source": names[0], "to": names[-1], **flow}]
    return scenario_from_data({"slot": slot, "links": links, "flows": flows})


def diamond():
    """From s to d, by way of a good relay or a poor one."""
    links = [
        {"between": [relay, end], "reliability": reliability}
        for relay, reliability in (("good", 0.95), ("poor", 0.6))
        for end in "sd"
    ]
    flows = [{"source": "s", "to": "d"}]
    return scenario_from_data({"slot": "10ms", "links": links, "flows": flows})


def random_flow(rng, name, nodes, links):
    source, *others = rng.sample(nodes, len(nodes))
    made = [{"type": "periodic", "period": 4}, {"type": "random", "probability": 0.3}]
    flow = {
        "name": name,
        "source": source,
        "to": others[: rng.choice([1, 1, 2, len(others)])],
        "payload": PAYLOAD_BYTES * rng.choice([1, 1, 1, 5]),
        "sampling": rng.choice(["on-demand"] * 3 + ["application", *made]),
    }
    if len(flow["to"]) == 1 and rng.random() < 0.3:
        graph = nx.Graph((link["from"], link["to"]) for link in links)
        flow["path"] = rng.choice(sorted(nx.all_simple_paths(graph, source, others[0])))
    return flow


def random_scenario(rng, slot_us):
    names = [f"n{i}" for i in range(rng.randint(3, 6))]
    edges = {(rng.choice(names[max(0, i - 2) : i]), names[i]) for i in range(1, len(names))}
    edges |= {pair for pair in itertools.combinations(names, 2) if rng.random() < 0.15}
    links = []
    for one, other in sorted(edges):
        quality = {"reliability": rng.choice([1, 0.9, 0.7])}
        if rng.random() < 0.25:
            quality["burst"] = rng.choice([3, 20])
        links += [{"from": one, "to": other, **quality}, {"from": other, "to": one, **quality}]
    return scenario_from_data(
        {
            "slot": f"{slot_us}us",
            "interference": rng.choice(["single", "primary", "two-hop"]),
            "links": links,
            "flows": [random_flow(rng, f"f{n}", names, links) for n in range(rng.randint(1, 3))],
            "policy": rng.choice(POLICIES),
        }
    )


def with_policy(scenario, policy):
    return scenario.model_copy(update={"policy": parse_policy(policy)})
