"""One seed of the fault harness: a network, its faults, and its recovery."""

import random

from support.harness import faults
from support.harness.networks import PAYLOAD_BYTES, random_scenario
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed, Radio

_SLOTS_US = {500: 2, 1000: 3, 2000: 5, 10_000: 14, 20_000: 20, 50_000: 60}
"""With their shares of the seeds, which keep short slots from taking all the time."""
_FIRST_FAULT_US = 600_000
_RECOVERY_SLOTS = 1000
_MTU = 64
_PACKED_MTU = 84
"""Three small updates fit while they are young, and a large one still needs fragments."""


def _bed(seed, rng, batched):
    (slot_us,) = rng.choices(list(_SLOTS_US), list(_SLOTS_US.values()))
    slot_us = 2000 if batched else slot_us
    scenario, delay = random_scenario(rng, slot_us), rng.choice([100, 100, 2_000, 30_000])
    if batched or (slot_us <= 2000 and rng.random() < 0.6):  # a round trip that calls for batches
        delay = slot_us * rng.choice([5, 20, 60])
    scenario = scenario.model_copy(update={"packing": rng.random() < 0.4})
    lags = [lag for lag in (8, 24, 100, 200) if 3 * delay < lag * slot_us <= 2_000_000]
    bed = Bed(
        scenario,
        seed,
        delay=delay,
        radio=Radio(scenario.slot_s * 0.5, _PACKED_MTU if scenario.packing else _MTU),
        lag=rng.choice(lags) if rng.random() < 0.4 and not batched else None,
        wait_us=rng.choice([None, 100_000, 1_000_000]),
    )
    start_in_any_order(bed, rng, min(delay, slot_us) // 5)
    return bed, slot_us


def start_in_any_order(bed, rng, jitter_us):
    for name, path in bed.paths.items():
        path.jitter = path.usual_jitter = jitter_us
        bed.addresses[name] = f"{name}.0"
        bed.world.at(rng.randrange(500_000), bed.start_agent, name)
    bed.world.at(rng.randrange(500_000), bed.start_daemon)


def keep_publishing(bed, until_us):
    for flow in bed.scenario.flows:
        if flow.sampling.type == "application" and flow.source in bed.agents:
            bed.agents[flow.source].publish_marked(flow.name, flow.payload_bytes)
    if (next_us := bed.world.now + bed.world.rng.randrange(400_000)) < until_us:
        bed.world.at(next_us, keep_publishing, bed, until_us)


def publish_once(bed, rng):
    """On each flow that makes no filler, and on some that do. Returns the payloads by flow."""
    published = {}
    for flow in bed.scenario.flows:
        agent = bed.agents[flow.source]
        is_fed = flow.sampling.type == "application" or flow.name in agent.published
        if is_fed or rng.random() < 0.2:
            size, age_us = PAYLOAD_BYTES * rng.choice([1, 5]), rng.choice([0, 120_000])
            published[flow.name] = agent.publish_marked(flow.name, size, age_us)
    return published


def run_seed(seed, batched=False):
    """Raises BrokenRule, or returns the referee's counts."""
    rng = random.Random(seed)
    bed, slot_us = _bed(seed, rng, batched)
    end_us = min(7_000_000, 2_000_000 + 300 * slot_us)
    keep_publishing(bed, end_us)
    kinds = rng.sample(faults.FAULTS, rng.randint(1, 6))
    for _ in range(rng.randint(3, 10)):
        start = rng.randrange(_FIRST_FAULT_US, end_us - 100_000)
        span = rng.randrange(50_000, min(4_000_000, end_us - start))
        fault = rng.choice(kinds)
        bed.world.at(start, fault, bed, rng, rng.choice(sorted(bed.paths)), span)
        bed.referee.counts[fault.__name__] += 1
    if not {faults.step_clock, faults.delay, faults.duplicate}.intersection(kinds):
        bed.referee.stamp_allowance_us = 1000 + bed.paths["n0"].jitter

    bed.run(end_us / 1e6 + 1.5)  # by when the most delayed message has arrived
    since, published = bed.world.now, publish_once(bed, rng)
    while not bed.referee.recovered(since, published):
        if bed.world.now - since > 10e6 + _RECOVERY_SLOTS * slot_us:
            raise BrokenRule("recovery", "a flow is still stale long after the last fault")
        bed.run(min(0.25, slot_us / 1e4))
    bed.finish()
    return bed.referee.counts
