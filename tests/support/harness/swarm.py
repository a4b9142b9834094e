"""One seed of the plane `swarm`: nodes that move, join, leave and die, under `links: discover`."""

import itertools
import random
import warnings
from functools import partial

import networkx as nx

from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.members import with_nodes
from freshslot.scenario.model import Link
from freshslot.scenario.movement import Movement
from freshslot.study.simulate import simulate
from freshslot_sim.air import MovingChannel
from support.harness import faults
from support.harness.fallback import check_flood_serves
from support.harness.networks import POLICIES, with_policy
from support.harness.recovery import await_recovery, check_none_starves
from support.harness.testbed import Bed, Radio

_GOOD_RELIABILITY = 0.5
_SIMULATED_SLOTS = 2000
_LONGEST_DELAY_S = 1.5
_LEASES_GIVEN_S = 1
_TRAFFIC = (
    [{"sources": "all", "to": "n0"}],
    [{"name": "pose", "sources": "all", "to": "all"}],
    [{"name": "map", "source": "n0", "to": "n1"}, {"name": "pose", "sources": "all", "to": "n0"}],
    [{"name": "a", "sources": "all", "to": "n1"}, {"name": "b", "sources": "all", "to": "n0"}],
    [{"name": "orders", "source": "n0", "to": "all"}],
)


class SwarmBed(Bed):
    """The daemon's file lists only some of the nodes. The air goes by the true time."""

    def __init__(self, written, listed, seed=0, delay=100, **settings):
        whole = scenario_from_data(written)
        radio = Radio(whole.slot_s * 0.3, whole.frame_bytes)
        super().__init__(whole, seed, delay, radio, **settings)
        self.whole, self.listed, self.overhearing = whole, listed, 0
        self.scenario = with_nodes(whole, listed)
        self.movement, self.still_from_us = Movement(whole, seed), float("inf")
        self.has_soft_edges = True
        """Otherwise a link is either good or dead."""
        self.refusals = {}
        self.walled_off = set()
        """These nodes neither hear nor disturb the others."""
        for ends in self.air.channels:
            self.air.channels[ends] = MovingChannel(self.world.rng, partial(self.chance, *ends))

    def chance(self, sender, receiver, slot=None):
        if (sender in self.walled_off) != (receiver in self.walled_off):
            return 0.0
        time_s = min(self.world.now, self.still_from_us) / 1e6
        chance = self.movement.reliability(sender, receiver, time_s)
        return chance if self.has_soft_edges else 0.95 * (chance > 0)

    def refused(self, agent, error):
        self.refusals[agent.name] = str(error)
        self.kill_agent(agent.name)

    def leave(self, name):
        if agent := self.agents.get(name):
            agent.handle(agent.logic.leave)
            self.kill_agent(name)

    def names_in_force(self):
        return self.daemon.logic.network.config.names


class SwarmTrial(SwarmBed):
    plane = "swarm"

    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        names = [f"n{number}" for number in range(rng.randint(3, 6))]
        self.slot_us = slot_us = rng.choice([10_000, 20_000, 20_000, 50_000, 50_000])
        self.is_paced, self.is_still = rng.random() < 0.15, rng.random() < 0.3
        side_m, sampling = rng.choice([80, 120]), {"type": "periodic", "period": "100ms"}
        wandering = {"model": "random-waypoint", "area": [side_m] * 2, "speed": rng.choice([5, 20])}
        # Flows on demand would fill the air under `paced`, and take minutes to emulate.
        sampled = {"sampling": sampling} if self.is_paced or rng.random() < 0.2 else {}
        self.written = {
            "slot": f"{slot_us}us",
            "links": "discover",
            "nodes": names,
            "air": {"range": 60, "mobility": wandering},
            "packing": rng.random() < 0.5,
            "interference": rng.choice(["single", "primary", "two-hop", "two-hop"]),
            "policy": "paced" if self.is_paced else rng.choice([*POLICIES * 3, "auto"]),
            "flows": [flow | sampled for flow in rng.choice(_TRAFFIC)],
        }
        if self.written["policy"] == "auto":
            self.written["flows"] = [
                flow | {"sampling": sampling} for flow in self.written["flows"]
            ]
        if rng.random() < 0.35:
            self.written["lease"] = "1h"
        delay, listed = rng.choice([100, 100, 2_000, 30_000]), names[: rng.randint(2, len(names))]
        super().__init__(self.written, listed, seed, delay, wait_us=rng.choice([None, 100_000]))
        self.has_soft_edges = not self.is_still
        if not self.is_paced and rng.random() < 0.25:
            self.radio = self.radio._replace(senses_carrier=False)
        for name, path in self.paths.items():
            path.jitter = path.usual_jitter = min(delay, slot_us) // 5
            self.addresses[name] = f"{name}.0"
        self.referee.judge_ages(1000 + min(delay, slot_us) // 5)
        self.build_us = rng.choice([1000, 30_000, 400_000])
        self.old_checkpoints, self.story = [], []
        if rng.random() < 0.6:
            self.checkpoint = ""

    def describe(self):
        lease = ", on lease" if "lease" in self.written else ""
        return f"swarm, slot {self.slot_us / 1e3:g} ms, {self.written['policy']}{lease}"

    def has_unknown_disturbers(self):
        """A node that moves disturbs before it is heard, and a wrong clock hides a neighbour."""
        counts = self.referee.counts
        is_sure = self.is_still and not (counts["step_clock"] or counts["split"])
        is_two_hop = self.written["interference"] == "two-hop"
        return (is_two_hop and not is_sure) or self._may_take_unknown_turns()

    def _may_take_unknown_turns(self):
        """Without its checkpoint, a controller cannot know of a stranger on an earlier lease."""
        has_checkpoint = self.checkpoint_path and not self.referee.counts["spoil_checkpoint"]
        if self.radio.senses_carrier or "lease" not in self.written or has_checkpoint:
            return False
        return (
            len({each.logic.run.config.run for each in self.agents.values() if each.logic.run}) > 1
        )

    def _proceed_without_the_dead(self):
        """Dead nodes might be taking turns on lease, until an operator says that they are off."""
        waits = self.daemon.logic.waits()
        if waits and not self.radio.senses_carrier and self.agents.keys() < self.paths.keys():
            self.daemon.ctl("proceed")

    def run_all(self, only=()):
        """Raises BrokenRule, or returns the referee's counts. `only` narrows the kinds of fault."""
        rng, world, end_us = self.rng, self.world, 3_000_000 + 150 * self.slot_us
        self.still_from_us = 0 if self.is_still else end_us
        for name in self.paths:
            world.at(rng.randrange(rng.choice([500_000, end_us])), self.start_agent, name)
        world.at(rng.randrange(500_000), self.start_daemon)
        if self.checkpoint_path:
            world.at(end_us // 2, faults.keep_checkpoint, self)
        kinds = only or rng.sample(FAULTS, rng.randint(1, 5))
        for _ in range(rng.randint(2, 8)):
            start = rng.randrange(600_000, end_us - 100_000)
            span = rng.randrange(50_000, min(4_000_000, end_us - start))
            world.at(start, self._befall, rng.choice(kinds), rng.choice(sorted(self.paths)), span)
        self.run(end_us / 1e6 + _LONGEST_DELAY_S)
        self._check_recovery()
        if "lease" in self.written and rng.random() < 0.5:
            self._go_on_without_the_base()
            self._check_recovery()
        self.finish()
        self.referee.counts.update(swarm=1, joined=len(self.names_in_force()) - len(self.listed))
        return self.referee.counts

    def _befall(self, fault, name, span):
        self.story.append(f"{self.world.now / 1e6:.3f} s: {fault.__name__} {name} {span} µs")
        self.referee.counts[fault.__name__] += 1
        fault(self, self.rng, name, span)

    def _go_on_without_the_base(self):
        """The nodes move on, and all pairs that good links then join must still be served."""
        self.run(_LEASES_GIVEN_S)
        flows = self.daemon.logic.network.config.scenario.pairs
        self.story.append(f"{self.world.now / 1e6:.3f} s: the controller dies with n0")
        self.kill_daemon()
        self.kill_agent("n0")
        if not self.is_still:
            self.still_from_us = self.world.now + 1_000_000
        self.run(1)
        graph = nx.DiGraph((link.sender, link.receiver) for link in self._good_links())
        reached = {name: nx.descendants(graph, name) for name in graph}
        pairs = {
            (flow.name, to.node) for flow, to in flows if to.node in reached.get(flow.source, ())
        }
        check_flood_serves(self, pairs)
        self.start_agent("n0")
        self.start_daemon()

    def _good_links(self):
        return tuple(
            Link(sender=sender, receiver=receiver, reliability=chance)
            for sender, receiver in itertools.permutations(sorted(self.agents), 2)
            if (chance := self.chance(sender, receiver)) >= _GOOD_RELIABILITY
        )

    def _check_recovery(self):
        """Every living node must have joined, and be served as if its links had been listed."""

        def has_everyone():
            self._proceed_without_the_dead()
            logic = self.daemon.logic
            is_running = self.daemon.real.is_idle and logic.progress.started and not logic.waits()
            return not self.agents or (
                is_running and self.agents.keys() <= {*self.names_in_force()}
            )

        self.referee.require(not self.refusals, "recovery", f"nodes were refused: {self.refusals}")
        await_recovery(self, has_everyone, 0, "a node has not joined")
        refusals = [note.subject for note in self.daemon.notes if note.kind == "reload-failed"]
        self.referee.require(not refusals, "recovery", f"a sound file was refused: {refusals}")
        if ages := self._simulated_ages():
            check_none_starves(self, ages, max(100, round(4 * max(ages.values()))))

    def _simulated_ages(self):
        logic = self.daemon.logic
        scenario = logic.network.config.scenario
        links = self._good_links()
        if not (links and scenario.flows):
            return {}
        # Weak links disturb too, and a stand-in that lacks them must not count on sharing slots.
        rule = scenario.interference.model_copy(update={"type": "single"})
        told = {"links": links, "discovers_links": False, "air": None, "interference": rule}
        listed = with_policy(scenario.model_copy(update=told), "relay-index")
        with warnings.catch_warnings(action="ignore"):  # A rough mean will do.
            result = simulate(listed, listed.policy, _SIMULATED_SLOTS, 0, logic.lag.lag)
        # Pairs that only weak links join take slots in the run, and none in the stand-in.
        served = [pair for pair in result.pairs if pair.mean_age]
        crowding = len(result.pairs) / max(len(served), 1)
        return {(pair.flow, pair.destination): crowding * pair.mean_age for pair in served}


def die(bed, rng, name, span):
    bed.kill_agent(name)


def leave(bed, rng, name, span):
    bed.leave(name)
    if rng.random() < 0.5:
        bed.world.at(bed.world.now + span, bed.start_agent, name)


def lose_base(bed, rng, name, span):
    faults.crash_controller(bed, rng, "n0", span)
    faults.crash_agent(bed, rng, "n0", span)


def split(bed, rng, name, span):
    """A wall comes between some nodes and the rest. Their control paths may be cut with it."""
    bed.walled_off = {name, *rng.sample(sorted(bed.paths), rng.randrange(len(bed.paths) - 1))}
    bed.world.at(bed.world.now + span, bed.walled_off.clear)
    for each in sorted(bed.walled_off) if rng.random() < 0.5 else ():
        faults.cut(bed, each, span, "cut_until")


def reload(bed, rng, name, span):
    """The file lists other nodes, or in another order, or packs otherwise."""
    bed.written = bed.written | {"packing": bed.written["packing"] ^ (rng.random() < 0.3)}
    if rng.random() < 0.5:
        more = sorted(bed.paths.keys() - {"n0", "n1"})
        bed.listed = ["n0", "n1", *rng.sample(more, rng.randint(0, len(more)))]
    bed.reload(with_nodes(scenario_from_data(bed.written), bed.listed))


def change_policy(bed, rng, name, span):
    if bed.daemon is not None:
        bed.daemon.ctl("policy", rng.choice([*POLICIES, *["paced"] * bed.is_paced]))


FAULTS = (
    *(die, leave, leave, lose_base, split, split, reload, change_policy),
    *(faults.crash_agent, faults.pause),
    *(faults.delay, faults.drop, faults.duplicate, faults.partition, faults.stall),
    *(faults.step_clock, faults.break_radio, faults.readdress),
    *(faults.crash_controller, faults.crash_controller_unseen, faults.spoil_checkpoint),
)
