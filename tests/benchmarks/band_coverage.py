"""Measure how often a sweep's 95% bands hold the true mean, with the default number of seeds."""

import argparse
import os
import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.band_coverage import COLUMNS, held, repeated

MOVING = {
    "nodes": ["base", *(f"r{number}" for number in range(5))],
    "links": "discover",
    "air": {"range": 60, "mobility": {"model": "random-waypoint", "area": [70, 70], "speed": 5}},
    "flows": [{"source": f"r{number}", "to": "base"} for number in range(5)],
}
CASES = {
    "mesh of 10": ("mesh", {"nodes": [10], "flows.target": ["170ms"]}),
    "mesh of 7, squared cost": ("mesh", {"nodes": [7], "flows.cost.exponent": [2]}),
    "star of 8": ("star", {"nodes": [8], "flows.target": ["60ms"]}),
    "line of 5": ("line", {"nodes": [5], "flows.target": ["110ms"]}),
    "6 moving nodes": (MOVING, {"flows.target": ["45ms"]}),
    "mesh-9, one network": ("mesh-9", {"lag": [0]}),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sweeps", type=int, default=150)
    parser.add_argument("--slots", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=10_000, help="the first seed")
    args = parser.parse_args()
    print("| Networks |", " | ".join(COLUMNS), "| Sweeps without a mean |")
    totals = {column: [] for column in COLUMNS}
    for name, (scenario, vary) in CASES.items():
        best, other = repeated(scenario, vary, args.sweeps, args.slots, args.seed).values()
        cells = []
        for column in COLUMNS:
            # The best policy's ratio to itself is always 1.
            hits = held(other, column) + ([] if column == "ratio_to_best" else held(best, column))
            totals[column] += hits
            cells.append(f"{statistics.fmean(hits):.1%}" if hits else "-")
        without = sum(bool(row["pairs_without_mean"]) for row in best + other)
        print(f"| {name} |", " | ".join(cells), f"| {without} |", flush=True)
    print("| All |", " | ".join(f"{statistics.fmean(hits):.1%}" for hits in totals.values()), "| |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        main()
