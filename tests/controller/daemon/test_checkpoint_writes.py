"""Who can read a checkpoint while it is written, and what waits when that fails."""

import json
import os
import stat

from freshslot.daemon.checkpoint import read_checkpoint, write_checkpoint
from support.harness.networks import line
from support.harness.readings import frames_within
from support.harness.table_faults import change_table, is_anchor
from support.harness.testbed import Bed
from support.harness.unattended import tabled


def leased(names="abc", **flow):
    bed = Bed(tabled(line(names, slot="50ms", **flow), 600.0))
    bed.checkpoint = ""
    return bed


def tables_told(bed):
    return sum(note.kind == "timetable" for note in bed.daemon.notes)


def test_the_draft_is_private_from_the_moment_that_it_exists(tmp_path, monkeypatch):
    modes, real_open = [], os.open

    def watched_open(*args):
        descriptor = real_open(*args)
        modes.append(stat.S_IMODE(os.fstat(descriptor).st_mode))
        return descriptor

    monkeypatch.setattr(os, "open", watched_open)
    umask = os.umask(0)
    try:
        write_checkpoint(tmp_path / "state.json", {"lease": {"key": "00" * 32}})
    finally:
        os.umask(umask)
    assert modes[0] == stat.S_IMODE((tmp_path / "state.json").stat().st_mode) == 0o600


def test_no_lease_is_given_until_the_run_is_on_the_disk(caplog):
    bed = leased()
    bed.set_disk_ok(False)
    assert frames_within(bed.start(), 8) == 0
    assert "cannot write the checkpoint" in caplog.text and "no run starts" in caplog.text
    bed.set_disk_ok(True)
    assert frames_within(bed.run(3), 1) > 15
    assert json.loads(bed.checkpoint)["lease"]["run"] == bed.daemon.logic.sessions.run


def test_a_slow_write_is_waited_for():
    bed = leased()
    bed.write_us = 5_000_000
    bed.start()
    while not bed.run(0.1).checkpoint:
        assert bed.referee.counts["frames"] == 0
    assert frames_within(bed.run(1), 1) > 15


def test_the_old_table_goes_on_while_the_new_one_cannot_be_saved():
    bed = leased().start().run(6)
    bed.set_disk_ok(False)
    before = tables_told(bed)
    change_table(bed, bed.world.rng, "a", 0)
    assert min(frames_within(bed, 1) for _ in range(10)) > 15
    assert tables_told(bed) == before
    bed.set_disk_ok(True)
    assert tables_told(bed.run(25)) == before + 1


def test_the_old_table_goes_on_while_a_write_hangs_and_that_write_never_lands():
    bed = leased().start().run(7)
    before, bed.write_us = tables_told(bed), 15_000_000
    change_table(bed, bed.world.rng, "a", 0)
    bed.run(3).write_us = 5_000
    for _ in range(11):
        assert frames_within(bed, 1) > 15
    assert tables_told(bed) == before
    saved = bed.checkpoint
    while bed.checkpoint == saved:
        bed.run(0.002)
    assert [each["number"] for each in json.loads(bed.checkpoint)["lease"]["layouts"]] == [0]
    assert tables_told(bed.run(25)) == before + 1


def test_an_anchor_is_replaced_only_once_that_is_saved():
    bed = leased("abcde", flows=[{"source": "a", "to": "b"}]).start().run(4)
    bed.set_disk_ok(False)
    bed.kill_agent("c")
    while sum(note.kind == "anchor" for note in bed.run(1).daemon.notes) < 2:
        assert bed.world.now < 90e6
    assert not any(map(is_anchor, bed.run(3).agents.values()))
    bed.set_disk_ok(True)
    assert any(map(is_anchor, bed.run(4).agents.values()))


def test_a_pause_needs_no_disk():
    bed = leased().start().run(6)
    bed.set_disk_ok(False)
    change_table(bed, bed.world.rng, "a", 0)
    bed.run(4).daemon.ctl("pause")
    assert frames_within(bed.run(1), 2) == 0
    bed.daemon.ctl("resume")
    assert frames_within(bed.run(1), 1) > 15


def test_a_checkpoint_that_was_cut_anywhere_is_set_aside(tmp_path):
    path = tmp_path / "state.json"
    write_checkpoint(path, {"policy": {}, "links": []})
    whole = path.read_text().strip()
    for size in range(1, len(whole)):
        path.write_text(whole[:size])
        assert read_checkpoint(path) is None
        assert path.with_name(f"state.json.damaged-{size}").read_text() == whole[:size]
