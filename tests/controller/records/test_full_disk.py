"""The disk fills under a record, and has room again."""

import csv
import errno
import os

import pytest

from freshslot.accounting.feed import Change, Note
from freshslot.cli.main import main
from freshslot.records import appender
from freshslot.records.reader import Gap, Record
from freshslot.records.replay import recorded_time, replay
from freshslot.records.writer import Recorder
from support.live import wait_until
from support.records import LINE
from support.synthetic_feed import SyntheticFeed, line_scenario


class Disk:
    """While it is full, a write is cut short as on a real one."""

    def __init__(self, monkeypatch):
        self.is_full, self.refusals, self._write_all = False, 0, appender._write_all
        monkeypatch.setattr(appender, "_write_all", self._write)
        monkeypatch.setattr(appender, "_WRITE_EVERY_S", 0.005)

    def _write(self, descriptor, data):
        if not self.is_full:
            return self._write_all(descriptor, data)
        if os.fstat(descriptor).st_size < 7 or len(data) > 20:
            self._write_all(descriptor, data[:7])
        self.refusals += 1
        raise OSError(errno.ENOSPC, "No space left on device")

    def make_room(self):
        """Once all that has been recorded so far has been refused."""
        refusals = self.refusals
        wait_until(lambda: self.refusals > refusals + 1, every_s=0.005)
        self.is_full = False


@pytest.fixture
def disk(monkeypatch):
    return Disk(monkeypatch)


@pytest.fixture
def gapped(tmp_path, disk):
    """Slots 100 to 399 are lost, and with them a node goes down and the scenario changes."""
    path, feed = tmp_path / "run.fsr", SyntheticFeed(LINE)
    recorder = Recorder(path, feed.run)
    recorder.slots_closed(feed.batch(100))
    wait_until(lambda: path.exists() and path.stat().st_size > 100, every_s=0.005)
    wait_until(lambda: replay(Record(path)).summary["slots"] == 100, every_s=0.005)
    disk.is_full = True
    recorder.slots_closed(feed.batch(100))
    recorder.note(Note(200, "down", "b"))
    recorder.status(feed.status())
    recorder.change(Change(line_scenario(weight=3.0), "whittle", "reload"))
    recorder.slots_closed(feed.batch(200))
    wait_until(lambda: recorder.is_failing, every_s=0.005)
    disk.make_room()
    wait_until(lambda: not recorder.is_failing, every_s=0.005)
    recorder.slots_closed(feed.batch(100))
    recorder.status(feed.status())
    recorder.close({})
    assert "No space left" in recorder.error
    return path


def test_recording_resumes_with_the_gap_marked_and_its_events_kept(gapped, caplog):
    result = replay(Record(gapped))
    assert result.flaws == [
        "The record has a gap: 300 slots are missing (100 to 399). The figures leave them out."
    ]
    assert (result.summary["slots"], result.summary["policy"]) == (200, "whittle")
    assert result.summary["pairs"][0]["max_age"] < 20
    assert Note(100, "down", "b") in list(recorded_time(Record(gapped)))
    assert [each.levelname for each in caplog.get_records("setup")] == ["ERROR", "WARNING"]


def test_report_and_export_show_the_gap(gapped, tmp_path):
    page, events = tmp_path / "run.html", tmp_path / "events.csv"
    assert main(["report", str(gapped), "--no-simulation", "-o", str(page)]) == 0
    assert "300 slots are missing" in page.read_text()
    assert main(["export", str(gapped), "--table", "events", "-o", str(events)]) == 0
    rows = list(csv.DictReader(events.read_text().splitlines()))
    assert sum(int(row["slots"]) for row in rows if row["kind"] == "gap") == 300


def test_a_disk_that_is_full_from_the_start_loses_only_slots(tmp_path, disk):
    disk.is_full, feed = True, SyntheticFeed(LINE)
    recorder = Recorder(tmp_path / "r", feed.run)
    recorder.slots_closed(feed.batch(100))
    disk.make_room()
    recorder.slots_closed(feed.batch(50))
    recorder.close({})
    record = Record(tmp_path / "r")
    assert replay(record).summary["slots"] == 50
    assert (record.condition.first_gaps, record.condition.damages) == ([Gap(0, 100)], [])
    assert record.condition.slot_zero_unix_s is not None
