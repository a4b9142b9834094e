"""A believable feed without a daemon: flows take turns along their best paths."""

import contextlib
import random
import socket

import networkx as nx

from freshslot.accounting.feed import (
    DELIVERED,
    LATE,
    LOST,
    MISSED,
    NO_CAUSE,
    UNKNOWN,
    ClosedSlots,
    Fresh,
    GrantOutcome,
    NodeStatus,
    RunInfo,
    Status,
)
from freshslot.accounting.figures import RunFigures
from freshslot.monitor.http import serve
from freshslot.monitor.live import LiveRun
from freshslot.scenario.model import Destination, Flow, Link, Node, Scenario

MAX_SERIES = 17_500
"""What the limits on the metrics of pairs, nodes and links come to."""


def observer_pid(telemetry):
    return telemetry._observer._process.pid if telemetry._observer else None


def line_scenario(names=("a", "b", "c"), reliability=0.8, **destination):
    """One flow from the first node to the last."""
    hops = nx.utils.pairwise(names)
    return Scenario(
        name="line",
        nodes=tuple(Node(name=name) for name in names),
        links=tuple(Link(sender=a, receiver=b, reliability=reliability) for a, b in hops),
        flows=(
            Flow(
                name=names[0],
                source=names[0],
                destinations=(Destination(node=names[-1], **destination),),
            ),
        ),
    )


def grid_scenario(side, flows, name="n{}"):
    """A square grid whose last `flows` nodes report to the first."""
    names = [name.format(index) for index in range(side * side)]
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).to_directed()
    return Scenario(
        name="grid",
        nodes=tuple(Node(name=name) for name in names),
        links=tuple(
            Link(sender=names[a], receiver=names[b], reliability=0.6 + (a + b) % 5 / 10)
            for a, b in grid.edges
        ),
        flows=tuple(
            Flow(name=source, source=source, destinations=(Destination(node=names[0]),))
            for source in names[-flows:]
        ),
    )


class SyntheticFeed:
    def __init__(self, scenario, seed=0, planned_slots=None):
        self.run = RunInfo(scenario, "synthetic", seed, planned_slots)
        self.slot = 0
        self.down = set()
        """Names of nodes to report as down."""
        self.dead_links = set()
        """The sender and the receiver of each link that loses every frame."""
        self._random = random.Random(seed)
        self._number = {node.name: index for index, node in enumerate(scenario.nodes)}
        graph = nx.DiGraph()
        for index, link in enumerate(scenario.links):
            graph.add_edge(link.sender, link.receiver, index=index, weight=1 / link.reliability)
        self._paths = []
        for flow, destination in scenario.pairs:
            nodes = nx.shortest_path(graph, flow.source, destination.node, "weight")
            links = [graph.edges[hop]["index"] for hop in nx.utils.pairwise(nodes)]
            self._paths.append((scenario.flows.index(flow), links))
        self._pair = self._hop = self._stamp_us = 0

    def batch(self, slots):
        scenario = self.run.scenario
        slot_us = round(scenario.slot_s * 1e6)
        grants, fresh = [], []
        for slot in range(self.slot, self.slot + slots):
            flow, path = self._paths[self._pair]
            link = scenario.links[path[self._hop]]
            fate = DELIVERED if self._random.random() < link.reliability else LOST
            if (link.sender, link.receiver) in self.dead_links:
                fate = LOST
            if self._random.random() < 0.02:
                fate = self._random.choice([MISSED, UNKNOWN])
            sender, receiver = self._number[link.sender], self._number[link.receiver]
            cause = LATE if fate == MISSED else NO_CAUSE
            grants.append(GrantOutcome(slot, flow, sender, fate, cause, (receiver,), (fate,)))
            if self._hop == 0:
                self._stamp_us = slot * slot_us + slot_us // 10
            self._hop += fate == DELIVERED
            if self._hop == len(path):
                arrived_us = slot * slot_us + slot_us // 2
                fresh.append(Fresh(slot + 1, self._pair, self._stamp_us, arrived_us))
                self._pair, self._hop = (self._pair + 1) % len(self._paths), 0
        self.slot += slots
        return ClosedSlots(self.slot, 0, grants, fresh, 0)

    def status(self, **changed):
        scenario = self.run.scenario
        routes = [set() for _ in scenario.flows]
        for flow, path in self._paths:
            routes[flow].update(path)
        status = Status(
            phase="running",
            lag=0,
            nodes=[
                NodeStatus(
                    "down" if node.name in self.down else "up",
                    True,
                    4e-5 + index % 7 * 1e-5,
                    2e-4 + index % 11 * 2e-5,
                    {"forged": 0},
                )
                for index, node in enumerate(scenario.nodes)
            ],
            reliabilities=[link.reliability for link in scenario.links],
            routes=[sorted(route) for route in routes],
            debts=[1.5] * len(self._paths),
            targets=[destination.target for _, destination in scenario.pairs],
            reachable=[not {f.source, to.node} & self.down for f, to in scenario.pairs],
            decision_times_s=[1.5e-5, 4e-5],
            rejected={"malformed": 0},
            reload_failures=0,
            last_reload_ok=True,
        )
        return status._replace(**changed)


class Observed:
    """A synthetic run as the observer sees it, in this process and on a clock of the test's."""

    def __init__(self, scenario, **options):
        self.now_s = 0.0
        self.feed = SyntheticFeed(scenario)
        self.live = LiveRun(RunFigures(self.feed.run), "run", clock=lambda: self.now_s, **options)

    def advance(self, slots, batch=None, **status):
        """`batch` holds the fields of the batch that the test wants otherwise."""
        self.now_s += slots * self.feed.run.scenario.slot_s
        with self.live.lock:
            self.live.slots_closed(self.feed.batch(slots)._replace(**batch or {}))
            self.live.status(self.feed.status(**status))
        return self

    @contextlib.contextmanager
    def serving(self, port=0):
        listener = socket.create_server(("127.0.0.1", port))
        server = serve(listener, self.live)
        try:
            yield listener.getsockname()
        finally:
            # This wakes the server at once, where `shutdown` alone would wait for its next poll.
            listener.shutdown(socket.SHUT_RDWR)
            server.shutdown()
            server.server_close()
