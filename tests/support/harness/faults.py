"""A seed's network and the faults that befall it."""

import itertools
import random

from freshslot.scenario._load import scenario_from_data
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed, Radio

_FAULTS_END_S = 7.0
_RECOVERY_SLOTS = 1000
_POLICIES = ("age-debt", "age-difference", "relay-index")
_PAYLOAD_BYTES = 16
_MTU = 64


def random_scenario(rng):
    names = [f"n{i}" for i in range(rng.randint(3, 6))]
    edges = {(rng.choice(names[max(0, i - 2) : i]), names[i]) for i in range(1, len(names))}
    edges |= {pair for pair in itertools.combinations(names, 2) if rng.random() < 0.15}
    flows = []
    for number in range(rng.randint(1, 3)):
        source, *others = rng.sample(names, len(names))
        sampling = rng.choice(
            ["on-demand"] * 3 + ["application", {"type": "periodic", "period": 4}]
        )
        flows.append(
            {
                "name": f"f{number}",
                "source": source,
                "to": others[: rng.choice([1, 1, 2, len(others)])],
                "payload": _PAYLOAD_BYTES * rng.choice([1, 1, 1, 5]),
                "sampling": sampling,
            }
        )
    links = [{"between": list(e), "reliability": rng.choice([1, 0.9, 0.7])} for e in sorted(edges)]
    return scenario_from_data(
        {
            "slot": f"{rng.choice([10, 20, 50, 50, 50])}ms",
            "interference": rng.choice(["single", "primary", "two-hop"]),
            "links": links,
            "flows": flows,
            "policy": rng.choice(_POLICIES),
        }
    )


def _meanwhile(bed, path, span, **values):
    for name, value in values.items():
        setattr(path, name, value)
        bed.world.at(bed.world.now + span, setattr, path, name, getattr(type(path), name))


def delay(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, jitter=rng.choice([20_000, 200_000, 1_500_000]))


def drop(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, loss=rng.uniform(0.1, 0.9))


def duplicate(bed, rng, name, span):
    _meanwhile(bed, bed.paths[name], span, duplication=0.5, jitter=rng.choice([100, 100_000]))


def partition(bed, rng, name, span):
    for each in rng.sample(sorted(bed.paths), rng.randint(1, len(bed.paths))):
        setattr(bed.paths[each], rng.choice(["cut_until", "held_until"]), bed.world.now + span)


def crash_agent(bed, rng, name, span):
    bed.kill_agent(name)
    bed.world.at(bed.world.now + rng.choice([1000, span]), bed.start_agent, name)


def crash_controller(bed, rng, name, span):
    bed.kill_daemon()
    bed.world.at(bed.world.now + rng.choice([1000, span]), bed.start_daemon)


def crash_controller_unseen(bed, rng, name, span):
    """The node with the most grants keeps them, and does not hear that their run is over."""
    slots = {each: agent.logic.slots for each, agent in bed.agents.items() if agent.logic.slots}
    busiest = max(slots, key=lambda each: len(slots[each].to_send), default=name)
    bed.start_daemon()
    bed.paths[busiest].cut_until = bed.world.now + span


def stall(bed, rng, name, span):
    process = rng.choice([bed.daemon, bed.agents.get(name)])
    if process is not None:
        process.stall(rng.choice([span // 50, span // 10, span]))


def step_clock(bed, rng, name, span):
    if name in bed.agents:
        agent = bed.agents[name]
        agent.offset += rng.choice([-1, 1]) * int(10 ** rng.uniform(3, 9.5))
        agent.handle(agent.advance)


def break_radio(bed, rng, name, span):
    if name in bed.agents:
        bed.agents[name].set_radio(False)
        bed.world.at(bed.world.now + span, bed.agents[name].set_radio, True)


FAULTS = (
    delay,
    drop,
    duplicate,
    partition,
    crash_agent,
    crash_controller,
    crash_controller_unseen,
    stall,
    step_clock,
    break_radio,
)


def _keep_publishing(bed, flow):
    agent = bed.agents.get(flow.source)
    if agent is not None:
        agent.publish(flow.name, agent.sample(flow.payload_bytes))
    bed.world.at(bed.world.now + bed.world.rng.randrange(400_000), _keep_publishing, bed, flow)


def run_seed(seed):
    """Raises BrokenRule, or returns the referee's counts."""
    rng = random.Random(seed)
    scenario = random_scenario(rng)
    bed = Bed(
        scenario,
        seed,
        delay=rng.choice([100, 100, 2_000, 30_000]),
        radio=Radio(scenario.slot_s * 0.5, _MTU),
        lag=rng.choice([None, None, None, 8, 24]),
        wait_us=rng.choice([100_000, 1_000_000]),
    )
    bed.world.at(rng.randrange(500_000), bed.start_daemon)
    for name in bed.paths:
        bed.world.at(rng.randrange(500_000), bed.start_agent, name)
    for flow in scenario.flows:
        if flow.sampling.type == "application":
            _keep_publishing(bed, flow)

    kinds = rng.sample(FAULTS, rng.randint(1, 5))
    end_us = int(_FAULTS_END_S * 1e6)
    for _ in range(rng.randint(3, 10)):
        start = rng.randrange(600_000, end_us - 100_000)
        span = rng.randrange(50_000, min(4_000_000, end_us - start))
        bed.world.at(start, rng.choice(kinds), bed, rng, rng.choice(sorted(bed.paths)), span)
    if step_clock not in kinds and delay not in kinds and duplicate not in kinds:
        bed.referee.stamp_allowance_us = 1000 + bed.paths["n0"].jitter

    bed.run(_FAULTS_END_S + 1.5)  # by when the most delayed message has arrived
    since = bed.world.now
    while not bed.referee.recovered(since):
        if bed.world.now - since > 5e6 + _RECOVERY_SLOTS * scenario.slot_s * 1e6:
            raise BrokenRule("recovery", "a flow is still stale long after the last fault")
        bed.run(0.25)
    bed.finish()
    return bed.referee.counts
