"""Duty cycles in the fault harness, judged by the true times of all that was sent."""

import random
from collections import defaultdict

import numpy as np

from support.harness import faults
from support.harness.networks import random_scenario, with_policy
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed, Radio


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


def run_duty_seed(seed, share=0.01):
    """Raises BrokenRule, or returns the fullest window and the referee's counts."""
    rng = random.Random(seed)
    window_s = rng.choice([10, 20])
    limit = {"duty_cycle": share, "duty_window_s": window_s, "packing": rng.random() < 0.3}
    scenario = random_scenario(rng, 20_000).model_copy(update=limit)
    if seed % 4 == 3:
        scenario = with_policy(scenario, "timetable:effort=0.02")
    radio = Radio(scenario.slot_s * rng.choice([0.2, 0.5]), 200)
    bed = Bed(scenario, seed, delay=rng.choice([100, 30_000]), radio=radio)
    log, end_us = AirtimeLog(bed), 2 * window_s * 10**6
    restarts = [faults.crash_agent, faults.crash_controller] * 3
    for fault in restarts + rng.sample(faults.FAULTS, 4):
        start_us, span_us = rng.randrange(10**6, end_us), rng.randrange(50_000, 2_000_000)
        bed.world.at(start_us, fault, bed, rng, rng.choice(sorted(bed.paths)), span_us)
    bed.start().run(end_us / 1e6 + 3)
    return log.check(share, window_s), bed.referee.counts
