"""A bed whose network, scenario file, radios and applications are drawn from a seed."""

import copy
import random

import networkx as nx

from freshslot.scenario.load import scenario_from_data
from support.harness.duty import AirtimeLog
from support.harness.networks import CONTENDING, POLICIES, TIMETABLE, random_links
from support.harness.testbed import Bed, Radio

FLOWS = ("f0", "f1", "f2")
SIZES = (16, 16, 16, 24, 80, 200)
_PLANES = {"grants": 6, "tables": 2, "leases": 2}
"""These and the slots are with their shares, which keep short slots from taking all the time."""
_SLOTS_US = {500: 2, 1000: 3, 2000: 5, 10_000: 14, 20_000: 20, 50_000: 50}
_TABLE_SLOTS_US = {5000: 1, 10_000: 2, 20_000: 6, 50_000: 21}
_AUTO_SLOTS_US = {20_000: 1, 50_000: 3}
"""Twice the airtime of a full frame. The slot that is chosen is shorter."""
_DUTY_SLOTS_US = {5000: 1, 10_000: 2, 20_000: 2}
_MTUS = (64, 84, 96, 200)
"""At 84 three small updates fit a packed frame, and a large one still needs fragments."""
_RESTART_US = 1_000_000


def _pick(rng, shares):
    return rng.choices(list(shares), list(shares.values()))[0]


class Trial(Bed):
    """The keywords fix what the seed would draw.

    `plane` is `grants`, `tables`, `leases`, or else `contention` or `fallback`,
    which no seed draws by itself.
    """

    def __init__(self, seed, plane=None, is_auto=None, duty=None, slot_us=None, delay=None):
        rng = self.rng = random.Random(seed)
        self.plane = plane = plane or _pick(rng, _PLANES)
        is_auto = False if plane == "contention" else is_auto  # Its runs switch to slots too.
        self.is_auto = rng.random() < 0.2 if is_auto is None else is_auto
        self.duty = rng.choice([0] * 12 + [0.01, 0.05, 0.2]) if duty is None else duty
        slots = _SLOTS_US if plane == "grants" else _TABLE_SLOTS_US
        slots = _AUTO_SLOTS_US if self.is_auto else _DUTY_SLOTS_US if self.duty else slots
        self.slot_us = slot_us = slot_us or _pick(rng, slots)
        if delay is None:
            delay = rng.choice([100, 100, 2_000, 30_000])
            if slot_us <= 2000 and rng.random() < 0.6:  # a round trip that calls for batches
                delay = slot_us * rng.choice([5, 20, 60])
        self.all_links = random_links(rng)
        self.written = self._draw_file()
        """The scenario file, as data."""
        mtu, fixed_share = self.written["frame"], rng.choice([0.2, 0.5, 0.9])
        full_s = slot_us / 2e6
        radio = Radio(full_s * fixed_share, mtu, byte_s=full_s * (1 - fixed_share) / mtu)
        radio = radio._replace(senses_carrier=self._senses_carrier())
        super().__init__(scenario_from_data(self.written), seed, delay, radio, **self._flags(delay))
        self.whole = self.scenario
        """With every node, as the air has them."""
        for name, path in self.paths.items():
            path.jitter = path.usual_jitter = min(delay, slot_us) // 5
            self.addresses[name] = f"{name}.0"
        self.referee.judge_ages(1000 + min(delay, slot_us) // 5)
        self.airtime = AirtimeLog(self)
        self.build_us = rng.choice([1000, 30_000, 400_000])
        self.write_us = rng.choice([5_000, 5_000, 100_000])
        self.old_checkpoints = []
        self.story = []
        """What has befallen it, for whoever looks into a failure."""
        if rng.random() < (0.9 if plane == "leases" else 0.6):
            self.checkpoint = ""
        if rng.random() < 0.25:
            self.remove_node(rng)

    def describe(self):
        slot = "auto" if self.is_auto else f"{self.slot_us / 1e3:g} ms"
        return f"{self.plane}, slot {slot}" + (f", duty {self.duty:.0%}" if self.duty else "")

    def _senses_carrier(self):
        return self.plane != "leases"

    def _draw_file(self):
        rng, plane = self.rng, self.plane
        names = sorted({link["from"] for link in self.all_links})
        written = {
            "slot": "auto" if self.is_auto else f"{self.slot_us}us",
            "frame": rng.choice(_MTUS[2:] if plane != "grants" else _MTUS),
            "packing": rng.random() < 0.4,
            "interference": rng.choice(["single", "primary", "two-hop"]),
            "policy": rng.choice(POLICIES) if plane == "grants" else self.draw_lasting_policy(),
            "nodes": {name: {} for name in names},
            "links": self.all_links,
        }
        if plane == "leases":
            written["lease"] = rng.choice(["6s", "6s", "30s", "30s", "1h"])
        self._limits = {}
        if self.duty:
            written["duty_window"] = "20s" if self.slot_us * 5 > self.duty * 10e6 else "10s"
            limited = rng.sample(names, rng.choice([1, len(names), len(names)]))
            self._limits = {name: {"duty_cycle": f"{self.duty:.0%}"} for name in limited}
            written["nodes"] |= self._limits
        self.written = written
        return written | {"flows": [self.draw_flow(rng, f) for f in FLOWS[: rng.randint(1, 3)]]}

    def draw_lasting_policy(self):
        """Return a policy of a plane other than `grants`. ALOHA knows no duty cycle."""
        if self.plane != "contention":
            return TIMETABLE
        return self.rng.choice([each for each in CONTENDING if each != "aloha" or not self.duty])

    def _flags(self, delay):
        rng, slot_us = self.rng, self.slot_us
        lags = [lag for lag in (8, 24, 100, 200) if 3 * delay < lag * slot_us <= 2_000_000]
        is_fixed = self.plane == "grants" and not self.is_auto and delay < 20 * slot_us
        # To give `--wait` under a lease is to promise that no earlier one is still running.
        waits_us = [None] if self.plane == "leases" else [None, 100_000, 1_000_000]
        return {
            "lag": rng.choice(lags) if is_fixed and rng.random() < 0.4 else None,
            "wait_us": rng.choice(waits_us),
        }

    def draw_flow(self, rng, name):
        """Among the nodes that the file has now."""
        source, *others = rng.sample(sorted(self.written["nodes"]), len(self.written["nodes"]))

        def period(*slots):
            return f"{rng.choice(slots) * self.slot_us}us"

        samplings = [
            *["on-demand"] * 3,
            "application",
            *({"type": "application", "period": period(3, 11, 50)} for _ in range(2)),
            {"type": "periodic", "period": period(4, 25, 120)},
            {"type": "random", "probability": rng.choice([0.3, 0.02])},
        ]
        flow = {
            "name": name,
            "source": source,
            "to": others[: rng.choice([1, 1, 2, len(others)])],
            "payload": rng.choice(SIZES),
            "sampling": rng.choice(samplings),
            "weight": rng.choice([1, 1, 1, 5, 0.1]),
        }
        if len(flow["to"]) == 1 and rng.random() < 0.3:
            paths = nx.all_simple_paths(_graph(self.written["links"]), source, others[0])
            flow["path"] = rng.choice(sorted(paths))
        return flow

    def write(self, **changes):
        """Edit the file. No daemon is told."""
        self.written = copy.deepcopy(self.written | changes)
        self.scenario = scenario_from_data(self.written)

    def remove_node(self, rng):
        """One that the others can do without, if there is any. Its agent is left running."""
        links, nodes = self.written["links"], self.written["nodes"]
        spare = sorted(nodes.keys() - set(nx.articulation_points(_graph(links))))
        if len(nodes) > 2:
            self._keep_nodes(rng, nodes.keys() - {rng.choice(spare)})

    def add_node(self, rng):
        present = set(self.written["nodes"])
        near = nx.node_boundary(_graph(self.all_links), present)
        if near:
            self._keep_nodes(rng, present | {rng.choice(sorted(near))})

    def _keep_nodes(self, rng, names):
        self.written = self.written | {
            "nodes": {name: self._limits.get(name, {}) for name in sorted(names)},
            "links": [link for link in self.all_links if {link["from"], link["to"]} <= names],
        }
        flows = [
            flow
            if {flow["source"], *flow["to"], *flow.get("path", ())} <= names
            else self.draw_flow(rng, flow["name"])
            for flow in self.written["flows"]
        ]
        self.write(flows=flows)

    def refused(self, agent, error):
        """An agent that no scenario has had yet exits, and its service starts it again."""
        if "the scenario has no node" not in str(error):
            raise error
        self.kill_agent(agent.name)
        self.world.at(self.world.now + _RESTART_US, self._revive, agent.name)

    def _revive(self, name):
        if name not in self.agents:
            self.start_agent(name)


def _graph(links):
    return nx.Graph((link["from"], link["to"]) for link in links)
