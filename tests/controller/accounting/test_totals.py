import json
import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freshslot.accounting.feed import (
    DELIVERED,
    LATE,
    LOST,
    MISSED,
    PROBE,
    UNKNOWN,
    Change,
    ClosedSlots,
    Fresh,
    GrantOutcome,
    RunInfo,
)
from freshslot.accounting.totals import RunTotals
from freshslot.scenario.cost import cost_at
from freshslot.scenario.model import Cost, Destination, Flow
from freshslot.summary_text import format_summary
from support.synthetic_feed import SyntheticFeed, grid_scenario, line_scenario

SLOT_US = 10_000
COSTS = [
    Cost(),
    Cost(type="power", exponent=2.5),
    Cost(type="exp", rate=0.1),
    Cost(type="threshold", threshold=6),
    Cost(type="table", values=(1.0, 1.0, 5.0)),
]


def totals_of(planned_slots=None, **destination):
    return RunTotals(RunInfo(line_scenario(**destination), "p", 0, planned_slots))


def updates(end_slot, fresh=(), lag=0):
    return ClosedSlots(end_slot, lag, [], list(fresh), 0)


def one_hop_update(slot):
    """Sampled a tenth into `slot`, and delivered half-way through it."""
    return Fresh(slot + 1, 0, slot * SLOT_US + 1000, slot * SLOT_US + 5000)


@settings(max_examples=60)
@given(
    st.integers(1, 300),
    st.dictionaries(st.integers(1, 300), st.integers(1, 9), max_size=40),
    st.sampled_from(COSTS),
    st.booleans(),
)
def test_means_equal_a_sum_over_every_slot(slots, age_on_arrival, cost, planned):
    fresh, born, ages = [], None, []
    for slot in range(slots):
        if slot in age_on_arrival and (born is None or slot - age_on_arrival[slot] > born):
            born = slot - age_on_arrival[slot]
            fresh.append(Fresh(slot, 0, born * SLOT_US + 10, slot * SLOT_US - 10))
        ages.append(slot - (-1 if born is None else born))
    totals = totals_of(slots if planned else None, cost=cost, weight=3)
    totals.slots_closed(updates(slots, fresh))
    summary = totals.summary()
    counted, (pair,) = ages[summary["warmup_slots"] :], summary["pairs"]
    if planned:
        assert summary["warmup_slots"] == slots // 10
    if not fresh:
        assert summary["cost"] is pair["mean_age"] is pair["max_age"] is None
        return
    assert pair["mean_age"] == sum(counted) / len(counted)
    assert pair["max_age"] == max(counted)
    assert pair["updates"] == len(fresh)
    expected_cost = 3 * sum(cost_at(cost, age) for age in counted) / len(counted)
    assert summary["cost"] == pair["mean_cost"] == pytest.approx(expected_cost)


def test_measured_age_is_the_time_average_at_the_destination():
    totals = totals_of(400)
    totals.slots_closed(updates(400, map(one_hop_update, range(0, 400, 4))))
    (pair,) = totals.summary()["pairs"]
    assert pair["mean_age"] == 2.5
    assert pair["measured_age_seconds"] == pytest.approx(0.004 + 0.040 / 2)


def test_a_late_report_leaves_the_measured_age_as_it_was_at_the_destination():
    prompt, late = totals_of(), totals_of()
    update = one_hop_update(50)
    prompt.slots_closed(updates(100, [update]))
    late.slots_closed(updates(100, [update._replace(slot=70)]))
    (on_time,), (delayed,) = prompt.summary()["pairs"], late.summary()["pairs"]
    assert delayed["measured_age_seconds"] == on_time["measured_age_seconds"]
    assert delayed["mean_age"] > on_time["mean_age"]


def test_only_the_first_update_may_be_older_than_what_is_held():
    totals = totals_of()
    totals.slots_closed(updates(4, [Fresh(1, 0, -10 * SLOT_US, 0), Fresh(2, 0, -20 * SLOT_US, 0)]))
    assert totals.summary()["pairs"][0]["mean_age"] == (1 + 11 + 12 + 13) / 4


@pytest.mark.parametrize("slots", [1234, 99_999, 8_640_000, 10**11])
def test_a_run_stopped_early_leaves_out_about_a_tenth(slots):
    totals = totals_of(planned_slots=10**13)
    totals.slots_closed(updates(slots))
    assert totals.summary()["warmup_slots"] == pytest.approx(slots / 10, rel=0.05)


def test_a_huge_cost_in_the_warm_up_does_not_drown_the_rest():
    totals = totals_of(1000, cost=Cost(type="exp"))
    totals.slots_closed(updates(1000, map(one_hop_update, range(90, 1000))))
    assert totals.summary()["cost"] == pytest.approx(2.718281828459045, rel=1e-12)


def test_figures_depend_neither_on_batches_nor_on_being_read():
    scenario = line_scenario(cost=COSTS[1], weight=0.3)
    whole, pieces = SyntheticFeed(scenario), SyntheticFeed(scenario)
    at_once, bit_by_bit = RunTotals(whole.run), RunTotals(pieces.run)
    at_once.slots_closed(whole.batch(1400))
    for _ in range(200):
        bit_by_bit.slots_closed(pieces.batch(7))
        bit_by_bit.summary()
    assert bit_by_bit.summary() == at_once.summary()


def test_memory_does_not_grow_over_a_night():
    totals, sizes = totals_of(), []
    for end in (10**4, 10**6, 10**8):
        slots = range(totals.slots, end, end // 500)
        totals.slots_closed(updates(end, map(one_hop_update, slots)))
        sizes.append(len(pickle.dumps(totals)))
    assert sizes[-1] < 1.2 * sizes[0]


def test_grants_are_the_sum_of_the_fates_with_stalls_and_without_probes():
    grants = [
        GrantOutcome(0, 0, 0, fate, 0, [1], [fate]) for fate in (DELIVERED, LOST, LOST, UNKNOWN)
    ]
    grants += [
        GrantOutcome(1, 0, 0, MISSED, LATE, [1], [MISSED]),
        GrantOutcome(2, PROBE, 0, LOST, 0, [1], [1]),
    ]
    totals = totals_of()
    totals.slots_closed(ClosedSlots(9, 0, grants, [], 3))
    summary = totals.summary()
    expected = {"grants": 8, "delivered": 1, "lost": 2, "unknown": 1, "missed": 4, "probes": 1}
    assert {key: summary[key] for key in expected} == expected
    assert {k: n for k, n in summary["missed_by_cause"].items() if n} == {"late": 1, "stall": 3}


def test_lag_is_the_one_in_force_for_longest():
    totals = totals_of()
    for end_slot, lag in [(10, 0), (90, 3), (100, 5)]:
        totals.slots_closed(updates(end_slot, lag=lag))
    assert (totals.summary()["lag"], totals.summary()["max_lag"]) == (3, 5)


def test_a_change_keeps_ages_by_name_and_prices_them_anew():
    totals = totals_of(100)
    totals.slots_closed(updates(55, map(one_hop_update, range(55))))
    scenario = line_scenario(weight=3)
    added = Flow(name="new", source="a", destinations=(Destination(node="b"),))
    totals.change(Change(scenario.model_copy(update={"flows": (added, *scenario.flows)}), "q", ""))
    fresh = [one_hop_update(slot)._replace(pair=1) for slot in range(55, 100)]
    totals.slots_closed(updates(100, [*fresh, one_hop_update(99)]))
    summary = totals.summary()
    new, kept = summary["pairs"]
    assert (summary["policy"], summary["changes"]) == ("q", 1)
    assert (kept["mean_age"], kept["mean_cost"], kept["updates"]) == (1, 2, 100)
    assert (new["flow"], new["mean_age"]) == ("new", 23)


@pytest.mark.parametrize(("weight", "age", "met"), [(3, 2, False), (0.1, 3, True)])
def test_a_verdict_stands_when_the_weight_changes_at_the_same_age(weight, age, met):
    totals = totals_of(target=age)
    totals.slots_closed(updates(2000, map(one_hop_update, range(0, 2000, 4))))
    assert totals.summary()["pairs"][0]["target_met"] is met
    totals.change(Change(line_scenario(weight=weight, target=age * weight), "p", ""))
    totals.slots_closed(updates(2200, map(one_hop_update, range(2000, 2200, 4))))
    (pair,) = totals.summary()["pairs"]
    assert pair["target_met"] is met
    assert pair["judged_cost"] == pytest.approx(2.5 * weight, rel=1e-3)
    assert "as priced at the end" in format_summary(totals.summary())


def test_a_verdict_leaves_out_the_slots_under_another_cost_function():
    totals = totals_of()
    totals.slots_closed(updates(400, map(one_hop_update, range(0, 400, 4))))
    totals.change(Change(line_scenario(cost=COSTS[3], target=0.05), "p", ""))
    assert totals.summary()["pairs"][0]["target_met"] is None
    totals.slots_closed(updates(440, map(one_hop_update, range(400, 440, 4))))
    assert totals.summary()["pairs"][0]["target_met"] is True


def test_no_slots_give_strict_json_and_a_sentence():
    summary = json.loads(json.dumps(totals_of(0, target=1).summary(), allow_nan=False))
    assert (summary["slots"], summary["grants"], summary["cost"]) == (0, 0, None)
    assert "before the first slot" in format_summary(summary)


@pytest.mark.parametrize(("target", "met"), [(2.48, True), (2.4, False), (None, None)])
def test_targets_are_judged_within_one_percent(target, met):
    totals = totals_of(400, target=target)
    totals.slots_closed(updates(400, map(one_hop_update, range(0, 400, 4))))
    assert totals.summary()["pairs"][0]["target_met"] is met
    assert ("target missed: a -> c" in format_summary(totals.summary())) == (met is False)


def test_the_summary_names_starved_pairs_and_keeps_names_inert():
    totals = totals_of(names=("\x1b[2Jx", "y"))
    totals.slots_closed(updates(50))
    text = format_summary(totals.summary())
    assert "no update ever arrived: \\x1b[2Jx -> y" in text
    assert "\x1b" not in text


def test_a_long_summary_says_what_it_leaves_out():
    feed = SyntheticFeed(grid_scenario(8, 60))
    totals = RunTotals(feed.run)
    totals.slots_closed(feed.batch(100))
    assert "and 20 more pairs" in format_summary(totals.summary())


@pytest.mark.parametrize("every", [1, 4])
def test_a_target_that_is_missed_by_counting_whole_slots_is_explained(every):
    totals = totals_of(400, target=0.6)
    totals.slots_closed(updates(400, map(one_hop_update, range(0, 400, every))))
    assert ("a shorter slot may meet" in format_summary(totals.summary())) == (every == 1)
