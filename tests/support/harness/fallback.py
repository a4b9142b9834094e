"""The plane of leases under every policy: the usual faults, and then a time without the base."""

import itertools

import networkx as nx

from support.harness import faults
from support.harness.networks import CONTENDING, POLICIES, TIMETABLE
from support.harness.recovery import check_recovery
from support.harness.seeds import befall_and_recover, sum_up
from support.harness.trial import Trial

_LOOK_S = 0.25
_SETTLING_S = 3
_PATIENCE_S, _PATIENCE_SLOTS = 5, 1500
"""Links lose bursts of 20 slots, and an update may take several frames on each of five hops."""


class FallbackTrial(Trial):
    """Three in four have radios that sense the carrier. The others take turns."""

    def __init__(self, seed, senses=None, policy=None, **fixed):
        self._senses, self._policy = senses, policy
        super().__init__(seed, "fallback", **fixed)

    def _senses_carrier(self):
        return self._senses

    def _draw_file(self):
        rng = self.rng
        self._senses = rng.random() < 0.75 if self._senses is None else self._senses
        policies = [*POLICIES]
        if self._senses:
            policies += [TIMETABLE, TIMETABLE]
        if self._senses and not (self.is_auto or self.duty):
            policies += [policy for policy in CONTENDING[2:] if policy != "aloha"]
        self._policy = self._policy or rng.choice(policies)
        written = super()._draw_file()
        written["lease"] = self.written["lease"] = rng.choice(["6s", "1h", "1h", "1h"])
        return written

    def draw_lasting_policy(self):
        return self._policy

    def _flags(self, delay):
        return {}

    def describe(self):
        radios = "carrier sense" if self._senses else "turns"
        return f"{super().describe()}, {self._policy}, {radios}"

    def run_all(self, only=()):
        """Raises BrokenRule, or returns the referee's counts."""
        rng = self.rng
        kinds = only or [*rng.sample(faults.FAULTS, rng.randint(1, 5)), faults.crash_controller]
        publishers = befall_and_recover(self, kinds)
        if self.written["lease"] == "1h" and not self.duty:
            for publisher in publishers:
                publisher.is_running = True
            _lose_the_base(self)
            check_recovery(self, publishers)
        return sum_up(self)


def _lose_the_base(trial):
    """A node dies with the controller. Then the others split, and merge again."""
    rng = trial.rng
    trial.run(_SETTLING_S)
    names = [node.name for node in trial.scenario.nodes]
    anchors = [n for n in names if getattr(trial.agents[n].logic.clock, "is_anchor", False)]
    base = rng.choice(anchors or names)
    trial.story.append(f"{trial.world.now / 1e6:.3f} s: the controller dies with {base}")
    trial.kill_daemon()
    trial.kill_agent(base)
    _check_connected_pairs_are_served(trial)
    for islands in ({name: rng.randrange(2) for name in names}, {}):
        trial.story.append(f"{trial.world.now / 1e6:.3f} s: islands {islands}")
        trial.islands = islands
        trial.run(rng.uniform(0, 5))
        _check_connected_pairs_are_served(trial)
    if trial.checkpoint_path and rng.random() < 0.5:
        trial.checkpoint = ""
    trial.story.append(f"{trial.world.now / 1e6:.3f} s: the base returns")
    trial.start_agent(base)
    trial.start_daemon()


def _connected_pairs(trial):
    def is_open(link):
        ends = link.sender, link.receiver
        islands = {trial.islands.get(name) for name in ends}
        return len(islands) == 1 and all(name in trial.agents for name in ends)

    graph = nx.DiGraph(
        (each.sender, each.receiver) for each in trial.scenario.links if is_open(each)
    )
    for flow, goal in trial.scenario.pairs:
        part = graph.subgraph(flow.path) if flow.path else graph
        has_ends = flow.source in part and goal.node in part
        if has_ends and nx.has_path(part, flow.source, goal.node):
            yield flow, goal.node


def _check_connected_pairs_are_served(trial):
    check_flood_serves(trial, {(flow.name, node) for flow, node in _connected_pairs(trial)})


def check_flood_serves(trial, waiting):
    """Each of these pairs must get an update that was sampled after this began."""
    since_us, truth = trial.world.now, trial.referee.truth
    patience_s = _PATIENCE_S + _PATIENCE_SLOTS * trial.slot_us / 1e6
    for looks in itertools.count():
        waiting = {
            pair for pair in waiting if truth.at(*pair, trial.world.now).newest_us <= since_us
        }
        if not waiting:
            trial.referee.counts["outages_bridged"] += 1
            return
        detail = f"{sorted(waiting)} have had no update without the controller"
        trial.referee.require(looks * _LOOK_S < patience_s, "flood", detail)
        trial.run(_LOOK_S)
