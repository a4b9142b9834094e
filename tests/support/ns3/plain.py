"""The rival: plain Wi-Fi on least-ETX routes, and the search for its best rates."""

import hashlib
import itertools
import math
import statistics
import subprocess
from typing import NamedTuple

import networkx as nx

from support.ns3.air import program

UNTUNED_HERTZ = 100
TUNING_SEEDS = (101, 102, 103, 104)
"""Results are reported on others."""


class Ages(NamedTuple):
    mean_s: float
    """Weighted, over time and over the flows."""
    starved: int
    """Flows that delivered nothing while it was measured."""


class PlainWifi:
    def __init__(self, scenario, air, cache=None):
        """`cache` is a folder of earlier runs. They depend on nothing that the product does."""
        self._cache = cache
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(
            (link.sender, link.receiver, 1 / link.reliability)
            for link in scenario.links
            if link.reliability and (link.receiver, link.sender) in air.paths  # for the ACK
        )
        pairs = scenario.pairs
        self.routes = [nx.dijkstra_path(graph, flow.source, goal.node) for flow, goal in pairs]
        self.tries = [nx.path_weight(graph, route, "weight") for route in self.routes]
        self.weights = [goal.weight for _, goal in pairs]
        (self.payload,) = {flow.payload_bytes for flow in scenario.flows}
        self.air = air.among(set(itertools.chain(*self.routes)))  # the others would never send

    def run(self, hertz, keep_newest, seed, warm_up_s, seconds):
        lines = [f"plain {self.payload} {keep_newest:d} {warm_up_s} {seconds} {len(self.routes)}"]
        for rate, route in zip(hertz, self.routes, strict=True):
            nodes = " ".join(str(self.air.names.index(name)) for name in route)
            lines.append(f"{rate} {len(route) - 1} {nodes}")
        output = self._output(self.air.describe(seed) + "\n".join(lines))
        ages_s, deliveries = zip(*map(str.split, output.splitlines()), strict=True)
        return Ages(statistics.fmean(map(float, ages_s), self.weights), deliveries.count("0"))

    def untuned(self, seed, warm_up_s, seconds):
        return self.run([UNTUNED_HERTZ] * len(self.routes), False, seed, warm_up_s, seconds)

    def tune(self, seconds):
        """Rates for keep-newest queues. A coarse grid, and then longer runs around its best."""

        def age_s(setting, seeds):
            hertz = self._rates(*setting)
            return sum(self.run(hertz, True, seed, seconds / 4, seconds).mean_s for seed in seeds)

        grid = itertools.product((0, 0.5), (0.35, 0.5, 0.7, 1, 1.4, 2, 4))
        ranked = sorted(grid, key=lambda setting: age_s(setting, TUNING_SEEDS[:1]))
        best_loads = dict(reversed(ranked))
        near = [(bias, load * by) for bias, load in best_loads.items() for by in (0.85, 1, 1.18)]
        return self._rates(*min(near, key=lambda setting: age_s(setting, TUNING_SEEDS[1:])))

    def _output(self, script):
        name = hashlib.sha256(f"{program().name} {script}".encode()).hexdigest()
        if self._cache and (self._cache / name).exists():
            return (self._cache / name).read_text()
        output = subprocess.check_output([program()], input=script, text=True)
        if self._cache:
            self._cache.mkdir(parents=True, exist_ok=True)
            (self._cache / name).write_text(output)
        return output

    def _rates(self, bias, load):
        """`bias` favours weighty, short flows. At load 1, all exchanges in a row fill the time."""
        exchange_s = 200e-6 + self.payload * 8 / 6e6
        shares = [(w / tries) ** bias for w, tries in zip(self.weights, self.tries, strict=True)]
        busy_s = exchange_s * math.fsum(map(math.prod, zip(shares, self.tries, strict=True)))
        return [float(f"{share * load / busy_s:.3g}") for share in shares]
