"""The cost of the real controller and nodes on a drawn scenario, beside what `simulate` says."""

import math
from statistics import fmean, stdev
from typing import NamedTuple

from freshslot import simulate
from support.drawn import drawn, with_reachable_targets
from support.harness.testbed import Bed

_SIMULATED_RUNS = 40
_WANTED_ERROR = 0.025
_NEGLIGIBLE_COST = 1e-9
"""Thresholds that are never crossed cost nothing."""


class Comparison(NamedTuple):
    name: str
    is_bursty: bool
    lag: int
    ratio: float
    """Live over simulated, of the mean costs of the runs."""
    error: float
    """Its standard error, from the spread of the simulated runs."""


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
        simulate(scenario, slots=slots, seed=run, lag=lag).cost for run in range(_SIMULATED_RUNS)
    ]
    expected = fmean(simulated) + _NEGLIGIBLE_COST
    spread = stdev(simulated) / expected
    runs = min(most_runs, max(1, math.ceil((spread / _WANTED_ERROR) ** 2)))
    summaries += map(live, range(1, runs))
    ratio = (fmean(each["cost"] for each in summaries) + _NEGLIGIBLE_COST) / expected
    error = spread * math.sqrt(1 / runs + 1 / _SIMULATED_RUNS)
    is_bursty = any(link.burst for link in scenario.links)
    return Comparison(scenario.name, is_bursty, lag, ratio, error)
