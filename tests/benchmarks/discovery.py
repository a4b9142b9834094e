"""What discovering the links costs: python tests/benchmarks/discovery.py CASE [--seeds FIRST END].

`moving` compares `emulate` with a simulation that knows every link, for nine nodes at 5 m/s. It
takes only the seeds in which the swarm stays connected. `still` compares `emulate` with and without
listed links. `growth` counts probes and control messages for each node, with 20 nodes and with 200.
"""

import argparse
import itertools
import logging
import math
import random
import statistics
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import networkx as nx

sys.path.insert(0, str(Path(__file__).parents[1]))

from freshslot import simulate
from freshslot.daemon.assembly import DaemonOptions
from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.movement import Movement, with_true_links
from freshslot.testbed.emulation import Conditions, Emulation
from support.emulation import emulate

TRAFFIC = {
    "packed, all to all": {"packing": True, "flows": [{"sources": "all", "to": "all"}]},
    "unpacked, to one base": {"flows": [{"sources": "all", "to": "n0"}]},
}
WANDERING = {"model": "random-waypoint", "area": [120, 120], "speed": 5}


def swarm(nodes, air, asked, **keys):
    written = {"slot": "10ms", "links": "discover", "nodes": nodes, "air": {"range": 60} | air}
    return scenario_from_data(
        written | {"interference": asked.interference, "policy": asked.policy} | keys
    )


def is_connected(scenario, seed, seconds):
    movement, names = Movement(scenario, seed), [node.name for node in scenario.nodes]
    for tenth in range(round(10 * seconds) + 1):
        graph = nx.empty_graph(names)
        graph.add_edges_from(
            ends
            for ends in itertools.combinations(names, 2)
            if movement.reliability(*ends, tenth / 10) > 0
        )
        if not nx.is_connected(graph):
            return False
    return True


def show_ratios(traffic, costs):
    """`costs` yields each seed with the summary under discovery, and the cost to compare."""
    ratios = []
    for seed, summary, known in costs:
        ratios.append(summary["cost"] / known)
        probes = summary["probes"] / summary["slots"]
        print(
            f"{traffic}, seed {seed}: {summary['cost']:.1f} against {known:.1f} = {ratios[-1]:.3f}"
            f", with probes in {probes:.1%} of the slots and {summary['collisions']} collisions",
            flush=True,
        )
    print(f"{traffic}: mean {statistics.fmean(ratios):.3f}, worst {max(ratios):.3f}")


def moving(asked):
    def costs(scenario):
        for seed in range(*asked.seeds):
            if is_connected(scenario, seed, asked.seconds):
                live = emulate(scenario, asked.seconds, seed=seed)
                known = simulate(scenario, slots=live["slots"], seed=seed)
                yield seed, live, known.cost

    for traffic, keys in TRAFFIC.items():
        names = [f"n{number}" for number in range(9)]
        show_ratios(traffic, costs(swarm(names, {"mobility": WANDERING}, asked, **keys)))


def still(asked):
    def costs(keys):
        for seed in range(*asked.seeds):
            rng = random.Random(seed)
            places = ([rng.uniform(0, 120), rng.uniform(0, 120)] for _ in range(9))
            nodes = {f"n{number}": {"position": place} for number, place in enumerate(places)}
            scenario = swarm(nodes, {}, asked, **keys)
            if is_connected(scenario, seed, 0):
                told = with_true_links(scenario, seed).model_copy(update={"air": None})
                listed = emulate(told, asked.seconds, seed=seed)
                yield seed, emulate(scenario, asked.seconds, seed=seed), listed["cost"]

    for traffic, keys in TRAFFIC.items():
        show_ratios(traffic, costs(keys))


def growth(asked):
    """The nodes stand on a grid, 35 m apart, so each has the same neighbours however many are."""
    for count in (20, 200):
        side = math.ceil(math.sqrt(count))
        nodes = {f"n{n}": {"position": [35 * (n % side), 35 * (n // side)]} for n in range(count)}
        scenario = swarm(nodes, {}, asked, **TRAFFIC["unpacked, to one base"])
        options, counts = DaemonOptions("", seed=asked.seeds[0]), Counter()
        with closing(Emulation(scenario, options, Conditions())) as run:
            while run.elapsed_s < asked.settle:
                run.step()
            for direction in ("send_up", "send_down"):
                setattr(run.network, direction, counted(getattr(run.network, direction), counts))
            totals = run.daemon.real.sink._figures.totals
            probes = totals.probes
            while run.elapsed_s < asked.settle + asked.seconds:
                run.step()
            counts["probes"] = totals.probes - probes
            neighbours = len(totals.discovery()["discovered_links"]) / count
        rates = (f"{total / count / asked.seconds:.3g} {what}" for what, total in counts.items())
        print(f"{count} nodes with {neighbours:.1f} neighbours; each, a second: {', '.join(rates)}")


def counted(send, counts):
    def count_and_send(agent, data):
        counts.update(messages=1, bytes=len(data))
        send(agent, data)

    return count_and_send


def main():
    cases = {"moving": moving, "still": still, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--seeds", type=int, nargs=2, default=[100, 130], metavar=("FIRST", "END"))
    parser.add_argument("--seconds", type=float, default=60, help="the length of each run")
    parser.add_argument("--settle", type=float, default=20, help="what `growth` leaves out first")
    parser.add_argument("--policy", default="age-debt")
    parser.add_argument("--interference", default="single")
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    cases[asked.case](asked)


if __name__ == "__main__":
    main()
