"""Simulate thirty moving nodes for an hour: python tests/benchmarks/moving_hour.py."""

import argparse
import resource
import time

import freshslot

SWARM = {
    "slot": "10ms",
    "nodes": [f"n{number}" for number in range(30)],
    "links": "discover",
    "flows": [{"sources": "all", "to": "n0"}],
    "air": {"range": 60, "mobility": {"model": "random-waypoint", "area": [200, 200], "speed": 5}},
}
ALL_TO_ALL = {"packing": True, "flows": [{"sources": "all", "to": "all"}]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-to-all", action="store_true", help="packed, and not to one base")
    parser.add_argument("--minutes", type=int, default=60)
    asked = parser.parse_args()
    began_s = time.process_time()
    scenario = SWARM | ALL_TO_ALL if asked.all_to_all else SWARM
    cost = freshslot.simulate(scenario, slots=6000 * asked.minutes).cost
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"cost {cost:,.0f}, in {time.process_time() - began_s:.0f} CPU s and {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
