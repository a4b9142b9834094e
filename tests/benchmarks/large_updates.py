"""20 kB updates at lags 0 and 40: the real controller and nodes in virtual time, and `simulate`."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from freshslot import simulate
from support.harness.networks import line
from support.harness.testbed import Bed

LARGE = {"source": "a", "payload": "20kB"}
CASES = {
    "One hop, 0.9": line("ab", 0.9, "2ms", payload="20kB"),
    "One hop, 0.6": line("ab", 0.6, "2ms", payload="20kB"),
    "Three hops, 0.8": line("abcd", 0.8, "2ms", payload="20kB"),
    "Multicast to three, 0.8": line("bacd", 0.8, "2ms", [{**LARGE, "to": ["b", "c", "d"]}]),
    "One hop beside a small flow, 0.9": line(
        "abc", 0.9, "2ms", [{**LARGE, "to": "b"}, {"source": "c", "to": "b"}]
    ),
}
SLOTS = 10_000

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, scenario in CASES.items():
        cells, updates = [name], []
        for lag in (0, 40):
            live = Bed(scenario, lag=lag, slots=SLOTS).start().run(2 + SLOTS / 500).finish()
            cells.append(f"{live['cost']:.1f} / {simulate(scenario, lag=lag).cost:.1f}")
            updates.append(live["pairs"][0]["updates"])
        print("|", " | ".join([*cells, f"{updates[1] / updates[0]:.0%}"]), "|")
