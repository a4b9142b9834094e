import random

import pytest

from freshslot.accounting.feed import FATES, Change, ClosedSlots, Fresh, Note
from freshslot.records.age_series import Distribution
from freshslot.records.digest import MAX_HAPPENINGS, Digest
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.records.selection import Selection
from freshslot.records.tables import ages
from freshslot.scenario.model import Cost
from support.records import LINE, steady, write_record
from support.synthetic_feed import SyntheticFeed, grid_scenario, line_scenario


def digest_of(path, feed, events):
    write_record(path, feed.run, events)
    result = replay(Record(path))
    pairs = [(pair["flow"], pair["destination"]) for pair in result.summary["pairs"]]
    return Digest(result, pairs, pairs)


def test_the_distribution_equals_a_count_slot_by_slot():
    draw, distribution, every_age = random.Random(1), Distribution(), []
    for _ in range(200):
        first = draw.randint(-2, 300)
        last = first + int(draw.expovariate(1 / 150))
        distribution.add(first, last)
        every_age += range(first, last + 1)
    every_age.sort()
    tail = distribution.tail()
    assert [age for age, _ in tail[:128]] == list(range(1, 129))
    assert every_age[-1] / 1.016 <= tail[-1][0] <= every_age[-1]
    for age, share in tail[::7]:
        assert share == sum(each >= age for each in every_age) / len(every_age)
    assert distribution.quantile(0.1) == every_age[(len(every_age) - 1) // 10]
    assert distribution.quantile(0.99) == pytest.approx(every_age[len(every_age) * 99 // 100], 0.02)


def test_plots_and_exported_ages_agree_with_the_totals_through_a_change(tmp_path):
    feed = SyntheticFeed(LINE, planned_slots=2000)
    dearer = line_scenario(weight=3.0, cost=Cost(type="power"))
    stale = ClosedSlots(1000, 0, [], [Fresh(1000, 0, 0, 0)], 0)
    events = [*steady(feed, 1000), stale, Change(dearer, "p", "ctl"), *steady(feed, 1000)]
    digest = digest_of(tmp_path / "r", feed, events)
    (pair,) = digest.replay.summary["pairs"]
    sawtooth = digest.pairs["a", "c"]
    assert sum(sawtooth.series.age[20:]) / 1800 == pair["mean_age"]
    assert sum(digest.total.cost[20:]) / 1800 == pytest.approx(pair["mean_cost"], rel=1e-12)
    assert max(sawtooth.series.peak_age[20:]) == pair["max_age"]
    assert sum(share for _, share in digest.distribution.tail()) == pytest.approx(pair["mean_age"])
    rows = list(ages(digest.replay.record, Selection()))
    assert [row[0] for row in rows] == list(range(2000))
    assert sum(row[-2] for row in rows[200:]) / 1800 == pair["mean_age"]
    assert sum(row[-1] for row in rows[200:]) / 1800 == pytest.approx(pair["mean_cost"], rel=1e-12)
    assert list(ages(digest.replay.record, Selection(), every_slots=7)) == rows[::7]


def test_pairs_are_followed_by_name_when_a_reload_renumbers_them(tmp_path):
    before, after = SyntheticFeed(grid_scenario(2, 1)), SyntheticFeed(grid_scenario(3, 6))
    after.slot = 100
    events = [*steady(before, 100), Change(after.run.scenario, "p", "SIGHUP"), *steady(after, 900)]
    digest = digest_of(tmp_path / "r", before, events)
    assert sum(digest.pairs["n3", "n0"].series.slots) == 1000
    assert sum(digest.pairs["n8", "n0"].series.slots) == 900
    for pair in digest.replay.summary["pairs"]:
        tail = digest.pairs[pair["flow"], "n0"].distribution.tail()
        assert sum(share for _, share in tail) == pytest.approx(pair["mean_age"])


def test_every_grant_is_counted_once_and_only_losses_count_against_a_link(tmp_path):
    feed = SyntheticFeed(LINE)
    events = [*steady(feed, 5000), ClosedSlots(5777, 2, [], [], 777)]
    digest = digest_of(tmp_path / "r", feed, events)
    summary = digest.replay.summary
    assert [sum(counts) for counts in digest.fates] == [summary[fate] for fate in FATES]
    frames = sum(link.frames for link in digest.links.values())
    assert frames == summary["delivered"] + summary["lost"]
    assert digest.links["a", "b"].reliability == pytest.approx(0.8, abs=0.02)
    assert (digest.lags[0], digest.lags[-1]) == (0, 2)


def test_outages_come_from_the_notes_and_a_flapping_node_hides_no_change(tmp_path):
    feed = SyntheticFeed(LINE)
    notes = [Note(0, "up", "a"), Note(0, "up", "b"), Note(30, "up", "c"), Note(90, "down", "a")]
    flaps = [Note(50, kind, "b") for _ in range(MAX_HAPPENINGS) for kind in ("down", "up")]
    events = [*notes, *flaps, feed.batch(100), Change(LINE, "p", "late")]
    digest = digest_of(tmp_path / "r", feed, events)
    assert digest.nodes["a"].outages(100) == [(90, 100)]
    assert digest.nodes["c"].outages(100) == [(0, 30)]
    assert len(digest.happenings) == MAX_HAPPENINGS + 1
    assert digest.happenings[-1].kind == "change"
