"""A live run's 99th percentile, against a count of every slot."""

import pickle
import random

import numpy as np
import pytest

from freshslot.accounting.feed import ClosedSlots, Fresh, RunInfo
from freshslot.accounting.totals import RunTotals
from support.synthetic_feed import line_scenario

SLOT_US = 10_000
WAITS = {
    "short": lambda draw: 1 + int(draw.expovariate(0.4)),
    "long": lambda draw: 1 + int(draw.expovariate(0.01)),
    "regular": lambda draw: 333,
    "outages": lambda draw: draw.randrange(200, 900) if draw.random() < 0.003 else 5,
}


def fed(wait, slots):
    draw, fresh, slot = random.Random(0), [], 10
    while slot < slots:
        arrived_us = slot * SLOT_US - draw.randrange(1, SLOT_US)
        fresh.append(Fresh(slot, 0, arrived_us - draw.randrange(20_000, 25_000), arrived_us))
        slot += wait(draw) + 1
    totals = RunTotals(RunInfo(line_scenario(), "p", 0, None))
    totals.slots_closed(ClosedSlots(slots, 0, [], fresh, 0))
    return totals, fresh


@pytest.mark.parametrize("kind", WAITS)
def test_it_is_that_of_the_ages_after_the_warm_up(kind):
    totals, fresh = fed(WAITS[kind], 40_000)
    summary = totals.summary()
    (pair,), first = summary["pairs"], summary["warmup_slots"]
    slots, _, stamps_us, arrivals_us = np.array([each[:4] for each in fresh]).T
    now = np.arange(first, 40_000)
    ages = now - stamps_us[np.searchsorted(slots, now, "right") - 1] // SLOT_US
    exact = np.quantile(ages, 0.99, method="inverted_cdf")
    assert pair["p99_age"] == (exact if exact < 60 else pytest.approx(exact, rel=0.01))
    now_us = np.arange(first * SLOT_US, 40_000 * SLOT_US, 997)
    ages_s = (now_us - stamps_us[np.searchsorted(arrivals_us, now_us, "right") - 1]) / 1e6
    assert pair["measured_p99_age_seconds"] == pytest.approx(np.quantile(ages_s, 0.99), rel=0.01)


def test_ten_times_the_run_takes_little_more_memory():
    short, long = (len(pickle.dumps(fed(WAITS["short"], n)[0])) for n in (20_000, 200_000))
    assert long < 1.6 * short < 40_000
