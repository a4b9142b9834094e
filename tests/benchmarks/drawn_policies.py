"""Judge age debt and relay-index on drawn scenarios, in short runs and in long ones."""

import argparse
import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.drawn import HELD_OUT, TUNING, debt_verdict, drawn, index_ratio, with_reachable_targets


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["targets", "index"])
    parser.add_argument("--each", type=int, default=100, help="scenarios in each group of families")
    parser.add_argument("--slots", type=int, nargs="+", default=[3000, 100_000])
    parser.add_argument("--tuning-only", action="store_true")
    options = parser.parse_args()
    groups = {"tuning": TUNING} | ({} if options.tuning_only else {"held out": HELD_OUT})
    for group, families in groups.items():
        scenarios = [drawn(seed, families) for seed in range(options.each)]
        if "targets" in options.parts:
            aimed = list(map(with_reachable_targets, scenarios))
            for slots in options.slots:
                verdicts = {each.name: debt_verdict(each, slots) for each in aimed}
                missed = [name for name, (met, _) in verdicts.items() if not met]
                over = {name: round(free, 2) for name, (_, free) in verdicts.items() if free > 1.1}
                worst = max(free for _, free in verdicts.values())
                print(f"age-debt, {group}, {slots:,} slots: missed in {len(missed)} {missed}")
                print(f"  other pairs at most {worst:.2f} of round-robin; over 1.1 in {over}")
        if "index" in options.parts:
            ratios = {each.name: index_ratio(each, 20_000) for each in scenarios}
            behind = {name: round(ratio, 3) for name, ratio in ratios.items() if ratio > 1.02}
            median = statistics.median(ratios.values())
            print(
                f"relay-index, {group}: median {median:.3f} of its best rival; behind in {behind}"
            )


if __name__ == "__main__":
    main()
