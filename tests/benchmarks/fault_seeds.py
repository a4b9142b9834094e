"""Many seeds of the fault harness: python tests/benchmarks/fault_seeds.py FIRST END [--jobs N].

It goes on past failures, and prints each failing seed with the rule that it broke.
"""

import argparse
import logging
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.harness.fallback import FallbackTrial
from support.harness.message_trial import MessageTrial, run_message_trial
from support.harness.referee import BrokenRule
from support.harness.seeds import run_trial
from support.harness.swarm import SwarmTrial
from support.harness.trial import Trial

OWN_TRIALS = {"swarm": SwarmTrial, "fallback": FallbackTrial}


def attempt(seed, plane, is_told, has_messages):
    """Returns the referee's counts, the kind of failure if any, and what to print."""
    logging.disable()
    trial, began_s = None, time.process_time()
    try:
        if plane in OWN_TRIALS:
            trial = OWN_TRIALS[plane](seed)
            counts = trial.run_all()
        else:
            trial = (MessageTrial if has_messages else Trial)(seed, plane=plane)
            counts = (run_message_trial if has_messages else run_trial)(trial)
        kind, text = None, ""
    except BrokenRule as error:
        counts, kind, text = Counter(), error.rule, str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        counts, kind = Counter(), "crash"
        text = f"crash: {error!r} in {Path(place.filename).name}:{place.lineno}"
    if kind and trial:
        text = f"({trial.describe()}) {text}"
        text += "".join(f"\n    {line}" for line in [trial.written, *trial.story] if is_told)
    return counts + Counter(cpu_seconds=time.process_time() - began_s), kind, text


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("end", type=int)
    parser.add_argument(
        "--plane",
        choices=["grants", "tables", "leases", "contention", *OWN_TRIALS],
        help="by default each seed draws one of the first three",
    )
    parser.add_argument(
        "--messages", action="store_true", help="have programs use topics and reliable messages"
    )
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    parser.add_argument(
        "--story", action="store_true", help="list a failing seed's file and faults"
    )
    asked = parser.parse_args()
    seeds, totals, failures = range(asked.first, asked.end), Counter(), {}
    with ProcessPoolExecutor(asked.jobs) as pool:
        settings = {"plane": asked.plane, "is_told": asked.story, "has_messages": asked.messages}
        outcomes = pool.map(partial(attempt, **settings), seeds)
        for seed, (counts, kind, text) in zip(seeds, outcomes, strict=True):
            totals += counts
            if kind:
                failures.setdefault(kind, []).append(seed)
                print(f"seed {seed} {text}", flush=True)
    print("checked:", ", ".join(f"{key} {count:.0f}" for key, count in sorted(totals.items())))
    for kind, failed in failures.items():
        print(f"{kind}: seeds {', '.join(map(str, failed))}")
    print(f"{len(seeds) - sum(map(len, failures.values()))} of {len(seeds)} seeds passed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
