import errno
import os
import threading
import time

import numpy as np
import pytest

from freshslot.accounting.feed import Change, ClosedSlots, Note
from freshslot.records import appender
from freshslot.records.entries import StatusSample
from freshslot.records.format import time_bin, time_bin_edge_s
from freshslot.records.reader import Gap, Record
from freshslot.records.replay import replay
from freshslot.records.writer import Recorder, reserve_record
from freshslot_agent import __version__
from freshslot_agent.errors import InputError
from support.records import LINE, steady, synthetic_record, write_record
from support.synthetic_feed import SyntheticFeed, line_scenario


def events_of(path, kind):
    return [event for event in Record(path).events() if isinstance(event, kind)]


def wait_for_slots(path, slots):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        try:
            if replay(Record(path)).summary["slots"] == slots:
                return
        except InputError:
            pass
        time.sleep(0.01)
    pytest.fail(f"{slots} slots never reached the file")


def test_a_taken_name_is_kept_and_a_numbered_one_is_used(tmp_path, caplog):
    (tmp_path / "run.fsr").write_text("last night")
    (tmp_path / "run-2.fsr").symlink_to("nowhere")
    names = [reserve_record(tmp_path / "run.fsr").name for _ in range(2)]
    assert names == ["run-3.fsr", "run-4.fsr"]
    assert (tmp_path / "run.fsr").read_text() == "last night"
    assert not (tmp_path / "nowhere").exists()
    assert "run-3.fsr" in caplog.text


def test_a_directory_gets_a_record_inside(tmp_path):
    assert reserve_record(tmp_path) == tmp_path / "run.fsr"


def test_places_that_cannot_hold_a_record_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot create a file in .*absent: No such file"):
        reserve_record(tmp_path / "absent" / "run.fsr")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="device or a pipe"):
        reserve_record(tmp_path / "pipe")


@pytest.mark.parametrize("resume", [False, True])
def test_a_recorder_leaves_a_strange_file_alone(tmp_path, resume):
    path = tmp_path / "notes"
    path.write_text("mine")
    recorder = Recorder(path, SyntheticFeed(LINE).run, resume)
    recorder.close(None)
    assert "something other" in recorder.error
    assert path.read_text() == "mine"


def test_the_feed_comes_back_as_it_went_in(tmp_path):
    feed = SyntheticFeed(LINE, seed=7, planned_slots=50)
    change = Change(line_scenario(weight=3.0), "whittle", "ctl")
    sent = [feed.batch(20), Note(20, "down", "b"), change, feed.batch(30)._replace(stalled_slots=2)]
    before = time.time()
    write_record(tmp_path / "r", feed.run, sent)
    record = Record(tmp_path / "r")
    assert list(record.events()) == sent
    assert record.run == feed.run
    assert record.start.freshslot == __version__
    assert before - 0.2 <= record.condition.slot_zero_unix_s <= time.time() - 0.2
    assert record.condition.flaws() == []


def test_numpy_values_are_stored_as_plain_numbers(tmp_path):
    feed = SyntheticFeed(LINE)
    batch = feed.batch(30)
    grants = [grant._replace(receivers=np.array(grant.receivers)) for grant in batch.grants]
    status = feed.status(debts=np.array([2.5]), reachable=np.array([True]), routes=[np.arange(2)])
    write_record(tmp_path / "r", feed.run, [batch._replace(grants=grants, lag=np.int64(0)), status])
    assert events_of(tmp_path / "r", ClosedSlots) == [batch]
    assert events_of(tmp_path / "r", StatusSample)[0].debts == (2.5,)


def test_slots_reach_the_file_without_a_close_or_a_further_call(tmp_path):
    feed = SyntheticFeed(LINE)
    recorder = Recorder(tmp_path / "r", feed.run)
    recorder.slots_closed(feed.batch(10))
    wait_for_slots(tmp_path / "r", 10)
    assert "no end mark" in replay(Record(tmp_path / "r")).flaws[0]
    recorder.close(None)


def test_a_night_of_statuses_is_thinned_but_loses_no_decision_or_worst_clock_error(tmp_path):
    feed = SyntheticFeed(LINE)
    status = feed.status()
    adrift = status._replace(nodes=[node._replace(clock_error_s=0.5) for node in status.nodes])
    events = []
    for step in range(1, 5761):
        events += [ClosedSlots(step * 500, 0, [], [], 0), adrift if step == 4001 else status]
    write_record(tmp_path / "r", feed.run, events)
    samples = events_of(tmp_path / "r", StatusSample)
    assert 480 < len(samples) < 800
    assert sum(count for sample in samples for _, count in sample.decision_bins) == 2 * 5760
    assert [sample.clock_errors_s[0] for sample in samples].count(0.5) == 1


@pytest.mark.parametrize("seconds", [2e-9, 1.5e-5, 1e-3, 7.0])
def test_a_time_bin_is_at_most_a_tenth_above_its_time(seconds):
    assert seconds <= time_bin_edge_s(time_bin(seconds)) * (1 + 1e-12) < seconds * 1.1


def test_a_full_disk_stops_the_record_loudly_and_leaves_it_readable(tmp_path, monkeypatch, caplog):
    path, feed = tmp_path / "r", SyntheticFeed(LINE)
    recorder = Recorder(path, feed.run)
    recorder.slots_closed(feed.batch(100))
    wait_for_slots(path, 100)
    room, write_all = path.stat().st_size + 45, appender._write_all

    def write_what_fits(descriptor, data):
        free = room - os.fstat(descriptor).st_size
        write_all(descriptor, data[:free])
        if len(data) > free:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(appender, "_write_all", write_what_fits)
    recorder.slots_closed(feed.batch(100))
    recorder.close({})
    assert "No space left on device" in recorder.error
    assert [entry.levelname for entry in caplog.records] == ["ERROR"]
    assert replay(Record(path)).flaws == [
        "The record stops after 100 slots because the disk was full or failing; "
        "the run went on without it."
    ]


def test_a_hung_disk_holds_nobody_up_and_the_backlog_is_bounded(tmp_path, monkeypatch):
    hung, released, write_all = threading.Event(), threading.Event(), appender._write_all

    def write_once_released(descriptor, data):
        hung.set()
        released.wait()
        write_all(descriptor, data)

    monkeypatch.setattr(appender, "_write_all", write_once_released)
    monkeypatch.setattr(appender, "MAX_BACKLOG_BYTES", 10_000)
    feed = SyntheticFeed(LINE)
    recorder = Recorder(tmp_path / "r", feed.run)
    assert hung.wait(30)
    for _ in range(500):
        recorder.slots_closed(feed.batch(10))
    assert "behind the run" in recorder.error
    released.set()
    recorder.close({})
    record = Record(tmp_path / "r")
    slots = replay(record).summary["slots"]
    assert 0 < slots == 5000 - record.condition.missing_slots < 1000
    assert (record.condition.ending, record.condition.gap_count) == ("closed", 1)


@pytest.mark.parametrize("torn_bytes", [0, 5])
def test_a_restarted_recorder_shows_its_gap(tmp_path, torn_bytes):
    path, feed = tmp_path / "r", SyntheticFeed(LINE)
    write_record(path, feed.run, steady(feed, 100), closed=False)
    with path.open("ab") as file:
        file.write(b"\xf5BLK\x07"[:torn_bytes])
    feed.batch(5000)
    recorder = Recorder(path, feed.run, resume=True)
    recorder.gap(5100)
    recorder.slots_closed(feed.batch(100))
    recorder.close({"cost": 4.5})
    assert events_of(path, Gap) == [Gap(100, 5100)]
    result = replay(Record(path))
    assert "5,000 slots are missing (100 to 5,099)" in " ".join(result.flaws)
    assert "over the whole run, was 4.50" in result.flaws[-1]
    assert (result.summary["slots"], result.summary["grants"]) == (200, 200)
    assert result.summary["pairs"][0]["max_age"] < 20


@pytest.mark.parametrize(("policy", "changes"), [("whittle", 1), ("mcds", 2)])
def test_catching_up_after_a_restart_counts_only_a_real_change(tmp_path, policy, changes):
    path, feed = tmp_path / "r", SyntheticFeed(LINE)
    events = [feed.batch(10), Change(LINE, "whittle", "ctl"), feed.batch(10)]
    write_record(path, feed.run, events, closed=False)
    recorder = Recorder(path, feed.run, resume=True)
    recorder.gap(20)
    recorder.change(Change(LINE, policy, "in force after the gap"))
    recorder.slots_closed(feed.batch(10))
    recorder.close(None)
    summary = replay(Record(path)).summary
    assert (summary["policy"], summary["changes"], summary["slots"]) == (policy, changes, 30)


def test_an_earlier_record_is_not_appended_to_by_mistake(tmp_path):
    synthetic_record(tmp_path / "r", slots=10)
    before = (tmp_path / "r").read_bytes()
    recorder = Recorder(tmp_path / "r", SyntheticFeed(LINE).run)
    recorder.close({})
    assert recorder.error
    assert (tmp_path / "r").read_bytes() == before
