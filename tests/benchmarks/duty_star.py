"""Ages on a star at a duty cycle of 1%, over the least that the budget allows."""

import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import freshslot
from support.random_scenarios import scenario_of

POLICIES, LAGS = ("relay-index", "age-debt", "age-difference"), (0, 4)
SEEDS_BY_SLOTS = {200_000: 2, 10_000: 20}


def ratio(reliability, policy, lag, slots):
    links = {f"s{k}-base": reliability for k in range(4)}
    flows = [{"source": f"s{k}", "to": "base"} for k in range(4)]
    star = scenario_of(links, flows, duty_cycle="1%")
    costs = (
        freshslot.simulate(star, policy, slots=slots, lag=lag, seed=seed).cost
        for seed in range(SEEDS_BY_SLOTS[slots])
    )
    return statistics.fmean(costs) / 4 / ((100 / reliability + 1) / 2)


if __name__ == "__main__":
    print("slots, reliability, then", *(f"{name}@{lag}" for name in POLICIES for lag in LAGS))
    for slots in SEEDS_BY_SLOTS:
        for reliability in (1, 0.8, 0.5):
            ratios = (ratio(reliability, name, lag, slots) for name in POLICIES for lag in LAGS)
            print(slots, reliability, *(f"{each:.3f}" for each in ratios), flush=True)
