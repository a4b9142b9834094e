"""Duty cycles in the fault harness, judged by the true times of all that was sent."""

import random
from collections import defaultdict

import numpy as np

from support.harness import faults, table_seeds
from support.harness.networks import random_scenario, with_policy
from support.harness.referee import BrokenRule
from support.harness.seeds import keep_publishing, publish_once
from support.harness.testbed import Bed, Radio

SHARE = 0.01
_RECOVERY_FRAMES = 300


class AirtimeLog:
    def __init__(self, bed):
        self.starts_us, self._frame_us = defaultdict(list), int(bed.radio.frame_s * 1e6)
        radiate = bed.radiate

        def logged(agent, *rest):
            self.starts_us[agent.name].append(bed.world.now)
            radiate(agent, *rest)

        bed.radiate = logged

    def fullest(self, name, window_s):
        """The greatest share of any window. One that starts with a frame is among the fullest."""
        starts_us, window_us = np.array(self.starts_us[name]), window_s * 1e6
        inside_us = starts_us[:, None] + window_us - starts_us
        inside_us[starts_us[:, None] > starts_us] = 0
        return inside_us.clip(0, self._frame_us).sum(axis=1).max(initial=0) / window_us

    def check(self, share, window_s):
        """Returns the fullest window of any node."""
        used, name = max((self.fullest(name, window_s), name) for name in list(self.starts_us))
        if used > share:
            raise BrokenRule("duty", f"{name} was on the air for {used:.3%} of {window_s} s")
        return used


def run_duty_seed(seed):
    """Raises BrokenRule, or returns the referee's counts.

    A third of the seeds run a timetable, mostly on lease.
    """
    rng, is_tabled = random.Random(seed), seed % 3 == 2
    slot_us, window_s = rng.choice([(5000, 10), (10_000, 10), (10_000, 20), (20_000, 10)])
    settings = {"duty_cycle": SHARE, "duty_window_s": window_s, "packing": rng.random() < 0.3}
    scenario = random_scenario(rng, slot_us).model_copy(update=settings)
    if is_tabled:
        lease = {"lease_s": rng.choice([None, 30.0, 3600.0])}
        scenario = with_policy(scenario, table_seeds.TIMETABLE).model_copy(update=lease)
    radio = Radio(scenario.slot_s * rng.choice([0.2, 0.5]), 200)
    bed = Bed(scenario, seed, delay=rng.choice([100, 30_000]), radio=radio)
    bed.checkpoint = ""
    for path in bed.paths.values():
        path.jitter = path.usual_jitter = min(path.delay, slot_us) // 5
    log, end_us = AirtimeLog(bed), 3 * window_s * 10**6
    keep_publishing(bed, end_us)
    kinds = rng.sample(table_seeds.FAULTS if is_tabled else faults.FAULTS, 4)
    bed.referee.may_clocks_err = faults.step_clock in kinds
    for fault in kinds + [faults.crash_agent, faults.crash_controller] * 2:
        start_us, span_us = rng.randrange(10**6, end_us), rng.randrange(50_000, 2_000_000)
        bed.world.at(start_us, fault, bed, rng, rng.choice(sorted(bed.paths)), span_us)
        bed.referee.counts[fault.__name__] += 1
    bed.start().run(end_us / 1e6 + 4)
    since, published = bed.world.now, publish_once(bed, rng)
    while not bed.referee.recovered(since, published):
        if bed.world.now - since > _RECOVERY_FRAMES * slot_us / SHARE:
            raise BrokenRule("recovery", "a flow is still stale long after the last fault")
        bed.run(0.5)
    bed.referee.counts["nearly_full_windows"] += int(log.check(SHARE, window_s) >= 0.8 * SHARE)
    return bed.referee.counts
