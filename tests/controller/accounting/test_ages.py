"""The tracker's stretches, and that every view of a run adds them up alike."""

import random

import pytest

from freshslot.accounting.ages import AgeTracker
from freshslot.accounting.feed import Change, ClosedSlots, Fresh, RunInfo
from freshslot.accounting.figures import RunFigures
from freshslot.records.digest import Digest
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from support.records import write_record
from support.synthetic_feed import grid_scenario, line_scenario

SLOT_US = 10_000
LINE = line_scenario()


def update(slot, age=1):
    return Fresh(slot, 0, (slot - age) * SLOT_US, slot * SLOT_US - SLOT_US // 2)


def closed(end_slot, *fresh, unreported=()):
    return ClosedSlots(end_slot, 0, [], fresh, 0, unreported=unreported)


@pytest.mark.parametrize("seed", range(5))
def test_stretches_cover_each_slot_once_with_the_age_of_the_freshest_update(seed):
    rng, tracker, stretches = random.Random(seed), AgeTracker(LINE), []
    (process,) = tracker.pairs
    process.subscribe(lambda stretch, _: stretches.append(stretch))
    updates = [update(slot, rng.randint(1, 9)) for slot in sorted(rng.sample(range(9, 300), 60))]
    unreported = updates
    for end_slot in range(10, 301, 10):
        if end_slot == 300 or rng.random() < 0.5:
            due = [each for each in unreported if each.slot <= end_slot]
            unreported = unreported[len(due) :]
            tracker.slots_closed(closed(end_slot, *due))
        else:
            tracker.slots_closed(closed(end_slot))
    process.end(300)
    ages = [age for each in stretches for age in range(each.first_age, each.last_age + 1)]
    assert ages == [
        slot - max((u.stamp_us // SLOT_US for u in updates if u.slot <= slot), default=-1)
        for slot in range(300)
    ]
    assert sum(each.age_sum for each in stretches) == sum(ages)
    assert sum(each.end_us - each.start_us for each in stretches) == 300 * SLOT_US


def test_a_late_report_from_before_a_reload_corrects_the_report_as_it_does_the_summary(tmp_path):
    events = [closed(100), Change(LINE, "p", "reload"), closed(200, *map(update, range(1, 200)))]
    (pair,) = write_record(tmp_path / "r", RunInfo(LINE, "p", 0, 200), events)["pairs"]
    digest = Digest(replay(Record(tmp_path / "r")))
    assert pair["max_age"] == max(digest.total.peak_age) == digest.distribution.quantile(1) == 1


def test_the_counters_keep_the_age_that_they_had_served_before_a_late_report():
    figures = RunFigures(RunInfo(LINE, "p", 0, 200))
    figures.slots_closed(closed(100))
    figures.slots_closed(closed(200, *map(update, range(1, 200))))
    integrals = figures.counters.pairs[0].read(200)
    assert (integrals.slots, integrals.age) == (200, sum(range(1, 101)) + 100)
    assert figures.totals.summary()["pairs"][0]["mean_age"] == 1


def test_a_late_report_corrects_the_ages_from_before_a_change_of_weight():
    (flow,) = LINE.flows
    (goal,) = flow.destinations
    heavier = goal.model_copy(update={"weight": 3 * goal.weight})
    flows = (flow.model_copy(update={"destinations": (heavier,)}),)
    figures = RunFigures(RunInfo(LINE, "p", 0, 200))
    figures.slots_closed(closed(110))
    figures.change(Change(LINE.model_copy(update={"flows": flows}), "p", "weight"))
    figures.slots_closed(closed(120))
    figures.slots_closed(closed(200, *map(update, range(1, 200, 2)), update(200)))
    (pair,) = figures.totals.summary()["pairs"]
    assert (pair["mean_age"], pair["max_age"]) == (1.5, 2)
    assert pair["mean_cost"] == pytest.approx(1.5 * 2 * goal.weight)
    assert pair["judged_cost"] == pytest.approx(1.5 * 3 * goal.weight)
    served = sum(range(1, 111)) + 3 * (sum(range(111, 121)) + 1.5 * 80)
    assert figures.counters.pairs[0].costs(200) == pytest.approx([served * goal.weight])


def test_a_pair_stays_unreported_when_a_reload_gives_it_another_number():
    tracker = AgeTracker(grid_scenario(2, 1))
    (process,) = tracker.pairs
    tracker.slots_closed(closed(10, unreported=[0]))
    tracker.adopt(grid_scenario(2, 2))
    assert tracker.unreported == {1} and tracker.pairs[1] is process
