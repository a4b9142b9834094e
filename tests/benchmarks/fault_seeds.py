"""Many seeds of the fault harness: python tests/benchmarks/fault_seeds.py FIRST END [KIND].

KIND is `grants`, which is the default, `tables`, `leases` or `duty`.
"""

import logging
import sys
from collections import Counter
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.harness.duty import run_duty_seed
from support.harness.seeds import run_seed
from support.harness.table_seeds import run_table_seed

KINDS = {
    "grants": run_seed,
    "tables": partial(run_table_seed, is_leased=False),
    "leases": partial(run_table_seed, is_leased=True),
    "duty": run_duty_seed,
}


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
    sys.exit(main(*map(int, sys.argv[1:3]), KINDS[(*sys.argv, "grants")[3]]))
