"""A swarm's base, which runs the controller, is switched off for 60 s while its nodes move.

Nine nodes go at 5 m/s in a square of 120 m, with a range of 60 m, and each tells all the others.
It runs in virtual time, on the model air. A pair is connected while links of at least the given
reliability join it.
"""

import argparse
import itertools
import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from freshslot.scenario.load import scenario_from_data
from freshslot.testbed.outage import ControllerOutage
from support.emulation import emulate

NAMES = ["base", *(f"r{number}" for number in range(1, 9))]
_LONGEST_GAP_S, _MOST_AGEING = 1.0, 3.0


def swarm(policy, is_listed):
    listed = [{"between": list(ends)} for ends in itertools.combinations(NAMES, 2)]
    mobility = {"model": "random-waypoint", "area": [120, 120], "speed": 5}
    return scenario_from_data(
        {
            "slot": "10ms",
            "policy": policy,
            "packing": True,
            "lease": "10min",
            "nodes": NAMES,
            "links": listed if is_listed else "discover",
            "flows": [{"name": "pose", "sources": "all", "to": "all"}],
            "air": {"range": 60, "mobility": mobility},
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--policy", default="age-debt")
    parser.add_argument("--listed", action="store_true", help="list every pair as a link")
    parser.add_argument("--off", type=float, default=60, help="for this many seconds")
    parser.add_argument("--least-reliability", type=float, default=0.5)
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    outage = ControllerOutage(12, 12 + asked.off, "base", asked.least_reliability)
    print("seed  true age before, during, after (ms)  longest gap before, during, after (ms)")
    has_failed = False
    for seed in asked.seeds:
        scenario = swarm(asked.policy, asked.listed)
        told = emulate(scenario, outage.end_s + 8, seed=seed, outage=outage)["emulation"]["outage"]
        ages, gaps = (
            [told[phase][key] for phase in ("before", "during", "after")]
            for key in ("true_age_seconds", "longest_gap_seconds")
        )
        is_met = max(gaps[1:]) < _LONGEST_GAP_S and ages[1] <= _MOST_AGEING * ages[0]
        figures = "".join(f"{1e3 * each:12.0f}" for each in (*ages, *gaps))
        print(f"{seed:4}{figures}  {'' if is_met else 'MISSED'}", flush=True)
        has_failed |= not is_met
    return has_failed


if __name__ == "__main__":
    raise SystemExit(main())
