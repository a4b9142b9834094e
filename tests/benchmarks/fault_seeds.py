"""Many seeds of the fault harness: python tests/benchmarks/fault_seeds.py FIRST END [tables]."""

import logging
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.harness.seeds import run_seed
from support.harness.table_seeds import run_table_seed


def main(first, end, run):
    logging.disable()
    totals, failures = Counter(), 0
    for seed in range(first, end):
        try:
            totals += run(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{end - first - failures} of {end - first} seeds passed; checked: {dict(totals)}")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), run_table_seed if sys.argv[3:] else run_seed))
