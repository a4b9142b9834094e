"""How often `explain` names the cause that was injected into an emulated run.

Faults are drawn until enough have made some pair stale. The others are counted apart.

python tests/benchmarks/explain_causes.py [--runs 200] [--healthy 20] [--first-seed 30000]
"""

import argparse
import itertools
import logging
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.injected import FAULTS, trial

GRADES = ("right", "unknown", "no spike", "wrong")


def show(title, grades):
    print(f"{title:32}", *(f"{grades[grade]:9}" for grade in GRADES))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="runs whose fault does harm")
    parser.add_argument("--healthy", type=int, default=20, help="runs without a fault")
    parser.add_argument("--first-seed", type=int, default=30_000)
    parser.add_argument("--keep", help="a folder in which to keep the records")
    args = parser.parse_args()
    logging.disable(logging.CRITICAL)
    seeds = itertools.count(args.first_seed)
    harmful, harmless, groups = Counter(), Counter(), defaultdict(Counter)
    with tempfile.TemporaryDirectory() as scratch:

        def run(has_fault):
            seed = next(seeds)
            fault = FAULTS[seed % len(FAULTS)] if has_fault else None
            result = trial(seed, Path(args.keep or scratch, f"{seed}.fsr"), fault)
            if result.grade != "right" and (result.is_harmful or result.findings):
                print(
                    seed, result.grade, *result[:4], {f.text for f in result.findings}, flush=True
                )
            return result

        while harmful.total() < args.runs:
            result = run(has_fault=True)
            (harmful if result.is_harmful else harmless)[result.grade] += 1
            if result.is_harmful:
                groups[f"cause {result.truth[0]}"][result.grade] += 1
                groups[f"policy {result.policy}"][result.grade] += 1
        with_spikes = sum(bool(run(has_fault=False).findings) for _ in range(args.healthy))
    print(f"{'':32}", *(f"{grade:>9}" for grade in GRADES))
    for title in sorted(groups):
        show(title, groups[title])
    show("all that did harm", harmful)
    show("faults that did little or none", harmless)
    print(f"{with_spikes} of {args.healthy} healthy runs have a spike")
    wrong = harmful["wrong"] + harmless["wrong"]
    return int(harmful["right"] < 0.95 * args.runs or wrong >= 0.02 * args.runs or with_spikes > 0)


if __name__ == "__main__":
    sys.exit(main())
