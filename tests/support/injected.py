"""Emulated runs on drawn networks, each with one injected cause, and what `explain` makes of them.

The truth of a run stays here. `explain` gets the record alone.
"""

import random
from collections import defaultdict
from contextlib import closing
from typing import NamedTuple

import networkx as nx

import freshslot
from freshslot.accounting.feed import CONTROLLER, link_name
from freshslot.daemon.assembly import Daemon, DaemonOptions
from freshslot.explain.explanation import explain
from freshslot.records.reader import Record
from freshslot.records.selection import Selection
from freshslot.testbed.emulation import Conditions, Emulation
from freshslot.testbed.virtual_daemon import DaemonProcess
from freshslot_agent.protocol import messages as wire
from freshslot_sim.air import Channel
from support.harness.paths import Path

POLICIES = ("age-debt", "timetable", "paced", "relay-index", "timetable", "paced", "round-robin")


def drawn_network(draw, policy):
    size, family = draw.randint(4, 6), draw.choice(["line", "star", "tree", "ring", "mesh"])
    graph = nx.Graph((node, draw.randrange(node)) for node in range(1, size))
    if family == "mesh":
        graph.add_edges_from(draw.sample(range(size), 2) for _ in range(2))
    elif family != "tree":
        graph = {"line": nx.path_graph, "star": nx.star_graph, "ring": nx.cycle_graph}[family](size)
    links = []
    for ends in graph.edges:
        link = {"between": [f"n{end}" for end in ends], "reliability": draw.uniform(0.6, 0.99)}
        links.append(link | ({"burst": 3} if draw.random() < 0.1 else {}))
    names, flows = [f"n{node}" for node in sorted(graph)], []
    for source in draw.sample(names, draw.randint(2, 3)):
        others = [name for name in names if name != source]
        flow = {"name": f"from-{source}", "source": source, "weight": draw.choice([1, 1, 2, 5])}
        flow["to"] = draw.sample(others, draw.choice([1, 1, 1, 2, len(others)]))
        if not flows or draw.random() < 0.3:
            flow["sampling"] = {"type": "application", "period": draw.choice([3, 5, 10])}
        elif policy == "paced":  # Samples on demand would fill the channel, and cost much CPU.
            flow["sampling"] = {"type": "periodic", "period": draw.choice([2, 3, 5])}
        flows.append(flow)
    return {
        "slot": "20ms",
        "policy": policy,
        "interference": draw.choice(["single", "two-hop"]),
        "packing": draw.random() < 0.3,
        "nodes": {name: {} for name in names},
        "links": links,
        "flows": flows,
    }


class FaultyEmulation(Emulation):
    """It has levers for faults, and keeps the true age of each pair just before each update."""

    def __init__(self, written, seconds, seed, record):
        self.written, self.peaks, self._held_us = written, defaultdict(list), {}
        options = DaemonOptions("", duration_s=seconds, seed=seed, record=record)
        super().__init__(self._load(options), options, Conditions())

    def _load(self, options):
        return options.applied_to(freshslot.load_scenario(self.written))

    def _make_network(self):
        network = super()._make_network()
        network.paths = {name: Path(self.world, path.delay) for name, path in network.paths.items()}
        return network

    def _start_daemon(self, options):
        self.network.daemon = self.daemon = daemon = DaemonProcess(self.network)
        daemon.queue_us = 0
        platform = daemon.platform(lambda: 0, lambda: 0, job_us=lambda: 300_000)
        daemon.start(
            Daemon(options, self._scenario, lambda: self._load(options), self._open_sink, platform)
        )

    def _start_node(self, name):
        super()._start_node(name)
        self.network.agents[name].queue_us = 0

    def _note_update(self, flow, destination, sampled_us):
        super()._note_update(flow, destination, sampled_us)
        self.note_peak((flow, destination))
        self._held_us[flow, destination] = sampled_us

    def note_peak(self, pair):
        if pair in self._held_us:
            self.peaks[pair].append((self.world.now, self.world.now - self._held_us[pair]))

    def run(self, seconds):
        end_s = self.elapsed_s + seconds
        while not self.is_finished and self.elapsed_s < end_s:
            self.step()

    def after(self, seconds, action, *args):
        self.world.at(self.world.now + seconds * 1e6, action, *args)

    def ctl(self, action):
        command = wire.Command(wire.PROTOCOL, action, None, None, None, None)
        self.daemon.handle(self.daemon.receive, b"ctl", wire.encode(command))

    def reload_for(self, seconds, **changed):
        def reload(written):
            self.written = written
            self.daemon.handle(self.daemon.real.reload)

        self.after(seconds, reload, self.written)
        reload(self.written | changed)

    def used_links(self):
        routes = self.daemon.logic.network.planner.routes()
        links = (self.scenario.links[link] for route in routes for link in route)
        return sorted({(link.sender, link.receiver) for link in links})

    def a_sender(self, draw):
        return draw.choice(self.used_links())[0]


# Each fault takes the run, a generator and its length, and returns its cause and its subjects.


def link_out(run, draw, seconds, reliability=0.0):
    ends = draw.choice(run.used_links())
    broken = [ends, ends[::-1]][: draw.randint(1, 2)]
    for each in broken:
        run.after(seconds, run.air.channels.__setitem__, each, run.air.channels[each])
        run.air.channels[each] = Channel(random.Random(draw.random()), reliability)
    return "link", {link_name(*each) for each in broken}


def link_faint(run, draw, seconds):
    return link_out(run, draw, seconds, reliability=0.02)


def node_off(run, draw, seconds):
    name = draw.choice(draw.choice(run.used_links()))
    run.network.agents[name].alive = False
    if draw.random() < 0.75:
        run.after(seconds, run._start_node, name)
    return "node", {name}


def radio_fault(run, draw, seconds):
    agent = run.network.agents[run.a_sender(draw)]

    def set_radio(ok):
        if ok:
            del agent.transmit, agent.take
        else:
            agent.transmit, agent.take = lambda _: wire.RADIO_FAILED, lambda _: None
        agent.handle(lambda: agent.logic.set_radio_ok(ok, agent.clock()))

    set_radio(False)
    run.after(seconds, set_radio, True)
    return "node", {agent.name}


def _spoil_publisher(run, seconds, spoilt):
    flow = run.scenario.flows[0]
    logic = run.network.agents[flow.source].logic
    publish = logic.publish
    logic.publish = lambda *sample: spoilt(publish, *sample)
    run.after(seconds, setattr, logic, "publish", publish)
    return "source", {flow.source}


def publisher_hangs(run, draw, seconds):
    return _spoil_publisher(run, seconds, lambda *_: None)


def old_samples(run, draw, seconds):
    age_us = round(seconds * draw.uniform(0.5, 0.9) * 1e6)

    def late(publish, flow, payload, sampled_us, now_us):
        run.network.agents[run.scenario.flows[0].source]._published_us[flow] -= age_us
        publish(flow, payload, sampled_us - age_us, now_us)

    return _spoil_publisher(run, seconds, late)


def host_freezes(run, draw, seconds):
    name = run.a_sender(draw)
    run.network.agents[name].stall(round(seconds * 1e6))
    return "host", {name}


def host_busy(run, draw, seconds):
    """The agent gets its turn for a millisecond now and then."""
    name, at_s = run.a_sender(draw), 0.0
    while at_s < seconds:
        stall_s = draw.uniform(0.2, 0.9)
        run.after(at_s, run.network.agents[name].stall, round(stall_s * 1e6))
        at_s += stall_s + 0.001
    return "host", {name}


def controller_freezes(run, draw, seconds):
    run.daemon.stall(round(seconds * 1e6))
    return "host", {CONTROLLER}


def control_cut(run, draw, seconds):
    name, how = run.a_sender(draw), draw.choice(["cut_until", "held_until"])
    setattr(run.network.paths[name], how, run.world.now + seconds * 1e6)
    return "control", {name}


def control_slow(run, draw, seconds):
    path = run.network.paths[name := run.a_sender(draw)]
    run.after(seconds, setattr, path, "delay", path.delay)
    path.delay = draw.randint(500_000, 1_200_000)
    return "control", {name}


def duty_cycle(run, draw, seconds):
    name = run.a_sender(draw)
    run.reload_for(seconds, nodes=run.written["nodes"] | {name: {"duty_cycle": "0.1%"}})
    return "duty", {name}


def pause(run, draw, seconds):
    run.ctl("pause")
    run.after(seconds, run.ctl, "resume")
    return "pause", {None}


def weight_cut(run, draw, seconds):
    *others, last = run.written["flows"]
    run.reload_for(seconds, flows=[*others, last | {"weight": 1e-6}])
    return "policy", {last["name"]}


FAULTS = (
    *(link_out, node_off, publisher_hangs, host_freezes, control_cut, pause, duty_cycle),
    *(weight_cut, link_faint, radio_fault, old_samples, host_busy, control_slow),
    *(controller_freezes, link_out),
)


class Trial(NamedTuple):
    fault: str
    policy: str
    truth: tuple
    is_harmful: bool
    """Some pair truly got over 1.5 s old, and four times as old as it ever had before."""
    findings: list
    """These are those of the spikes, the worst first."""

    @property
    def grade(self):
        """A run is right if its worst spike is, and wrong if any spike names another cause."""
        cause, subjects = self.truth
        are_right = [f.cause == cause and f.subject in subjects for f in self.findings]
        if any(
            f.cause != "unknown" and not ok for f, ok in zip(self.findings, are_right, strict=True)
        ):
            return "wrong"
        if not self.findings:
            return "no spike"
        return "right" if are_right[0] else "unknown"


def trial(seed, record, fault, policy=None):
    """Emulate 5 to 7 s of health, a fault of 4 to 9 s, and 3 s more. No fault is `None`."""
    draw = random.Random(f"injected {seed}")
    policy = policy or draw.choice(POLICIES)
    before_s, fault_s = draw.uniform(5, 7), draw.uniform(4, 9)
    written = drawn_network(draw, policy)
    with closing(FaultyEmulation(written, before_s + fault_s + 3, seed, record)) as run:
        run.run(before_s)
        began_us = run.world.now
        truth = fault(run, draw, fault_s) if fault else (None, ())
        run.run(float("inf"))
        for pair in list(run.peaks):
            run.note_peak(pair)
        run.finish()
    is_harmful = any(
        max(age for _, age in peaks)
        > max(1_500_000, *(4 * age for at, age in peaks if at < began_us), 0)
        for peaks in run.peaks.values()
    )
    findings = [finding for _, finding in explain(Record(record), Selection()).spikes]
    return Trial(fault.__name__ if fault else "none", policy, truth, is_harmful, findings)
