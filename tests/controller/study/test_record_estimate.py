import random

import pytest

from freshslot.accounting.feed import (
    DELIVERED,
    LOST,
    MISSED,
    ClosedSlots,
    GrantOutcome,
    Note,
    RunInfo,
)
from freshslot.records.digest import Digest
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.scenario.model import Link
from freshslot.study.record_estimate import measured_scenario
from support.records import write_record
from support.synthetic_feed import line_scenario

SLOTS = 6000


def measured_links(path, reliability_at, notes=(), seed=0, failure=LOST):
    """Only the first of two links is used, in every slot."""
    draw = random.Random(seed)
    fates = [DELIVERED if draw.random() < reliability_at(s) else failure for s in range(SLOTS)]
    grants = [GrantOutcome(slot, 0, 0, fate, 0, (1,), (fate,)) for slot, fate in enumerate(fates)]
    run = RunInfo(line_scenario(reliability=0.8), "age-debt", 0, None)
    write_record(path, run, [*notes, ClosedSlots(SLOTS, 0, grants, [], 0)])
    return measured_scenario(Digest(replay(Record(path)))).links


def timetable(link):
    return [(0, link.reliability), *((each.at_slot, each.reliability) for each in link.changes)]


@pytest.mark.parametrize("seed", range(3))
def test_a_steady_link_gets_one_reliability_and_an_unused_one_keeps_its_own(tmp_path, seed):
    used, unused = measured_links(tmp_path / "r", lambda _: 0.4, seed=seed)
    assert timetable(used) == [(0, pytest.approx(0.4, abs=0.02))]
    assert unused == Link(sender="b", receiver="c", reliability=0.8)


def test_a_link_that_fades_changes_when_it_did(tmp_path):
    used, _ = measured_links(tmp_path / "r", lambda slot: 0.9 if slot < 4200 else 0.3)
    assert timetable(used) == [
        (0, pytest.approx(0.9, abs=0.02)),
        (4200, pytest.approx(0.3, abs=0.03)),
    ]


def test_a_short_outage_in_a_long_run_is_found(tmp_path):
    used, _ = measured_links(tmp_path / "r", lambda slot: 0 if 3000 <= slot < 3030 else 0.8)
    steady = pytest.approx(0.8, abs=0.03)
    assert timetable(used) == [(0, steady), (3000, 0), (3030, steady)]


def test_a_link_that_was_seldom_tried_while_it_was_out_delivers_nothing_then(tmp_path):
    tried = [slot for slot in range(SLOTS) if not 3020 <= slot < 3805 or slot % 80 == 0]
    fates = {slot: LOST if 3005 <= slot < 3805 else DELIVERED for slot in tried}
    grants = [GrantOutcome(slot, 0, 0, fate, 0, (1,), (fate,)) for slot, fate in fates.items()]
    notes = [Note(3020, "link-out", "a -> b"), Note(3805, "link-out-over", "a -> b")]
    run = RunInfo(line_scenario(), "age-debt", 0, None)
    write_record(tmp_path / "r", run, [*notes, ClosedSlots(SLOTS, 0, grants, [], 0)])
    used, _ = measured_scenario(Digest(replay(Record(tmp_path / "r")))).links
    assert [(3020, 0), (3805, pytest.approx(1, abs=0.01))] == timetable(used)[-2:]


def test_missed_grants_say_nothing_about_a_link(tmp_path):
    used, _ = measured_links(tmp_path / "r", lambda _: 0.5, failure=MISSED)
    assert used.reliability > 0.999


def test_no_link_of_a_node_works_while_it_is_down(tmp_path):
    notes = [Note(0, "up", "c"), Note(1000, "down", "c"), Note(1500, "up", "c")]
    used, unused = measured_links(tmp_path / "r", lambda _: 0.8, notes)
    assert used.changes == ()
    assert timetable(unused) == [(0, 0.8), (1000, 0), (1500, 0.8)]
