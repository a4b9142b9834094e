"""The cost of the real controller and nodes on a drawn scenario, beside what `simulate` says."""

import math
from statistics import fmean, stdev
from typing import NamedTuple

from freshslot import simulate
from support.drawn import drawn, with_reachable_targets
from support.harness.testbed import Bed

_SIMULATED_RUNS = 40
_WANTED_ERROR = 0.025


class Comparison(NamedTuple):
    name: str
    is_bursty: bool
    lag: int
    ratio: float
    """Live over simulated, of the geometric means of the runs' costs."""
    error: float
    """The standard error of its logarithm, from the spread of the simulated runs."""


def compare_live(seed, slots, most_runs):
    """A third of the scenarios have targets, and a fifth a slow control path."""
    scenario = with_reachable_targets(drawn(seed)) if seed % 3 == 2 else drawn(seed)
    delay = 10_000 if seed % 5 == 4 else 100

    def live(run):
        bed = Bed(scenario, run, delay=delay, slots=slots)
        bed.overhearing = 0
        return bed.start().run(2 + slots * scenario.slot_s).finish()

    summaries = [live(0)]
    lag = summaries[0]["lag"]
    simulated = [
        math.log(simulate(scenario, slots=slots, seed=run, lag=lag).cost)
        for run in range(_SIMULATED_RUNS)
    ]
    runs = min(most_runs, max(1, math.ceil((stdev(simulated) / _WANTED_ERROR) ** 2)))
    summaries += map(live, range(1, runs))
    ratio = math.exp(fmean(math.log(each["cost"]) for each in summaries) - fmean(simulated))
    error = stdev(simulated) * math.sqrt(1 / runs + 1 / _SIMULATED_RUNS)
    is_bursty = any(link.burst for link in scenario.links)
    return Comparison(scenario.name, is_bursty, lag, ratio, error)
