"""`explain`, and the spans, pairs and joined records that it shares with `report` and `export`."""

import csv
import io
import json
import re
import time
from contextlib import redirect_stdout
from html import unescape
from unittest.mock import patch

import pytest

from freshslot.accounting.feed import AbsenceTotals, Change, ClosedSlots, Fresh, Note
from freshslot.cli.main import main
from freshslot.records.joined import open_records
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.records.selection import Excerpt, Selection
from freshslot.scenario.load import scenario_from_text
from freshslot.scenario.model import LinkChange
from support.records import batch_entries, record_bytes, start_entry, steady, write_record
from support.stored import STORED
from support.synthetic_feed import SyntheticFeed, grid_scenario, line_scenario

BEFORE_MIDNIGHT = 1_798_757_990
"""This is 2026-12-31 23:59:50 in the tests' time zone."""
LINE = line_scenario()


@pytest.fixture(autouse=True)
def _in_a_folder_and_a_zone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as zone:
        zone.setenv("TZ", "CET-1")
        time.tzset()
        yield
    time.tzset()


def write(name, feed, events, unix_s=BEFORE_MIDNIGHT):
    with patch("freshslot.records.writer.time") as clock:
        clock.time.return_value = unix_s + 0.1  # The first slots are closed after this long.
        write_record(name, feed.run, events)


def with_outage(feed, link):
    """The link is out from 15 s to 21 s of 30 s."""
    yield from steady(feed, 1500)
    feed.dead_links = {link}
    yield from steady(feed, 600)
    feed.dead_links = set()
    yield from steady(feed, 900)


def silent(feed, slots):
    feed.slot += slots
    return ClosedSlots(feed.slot, 0, [], [], 0)


@pytest.fixture
def night():
    feed = SyntheticFeed(LINE)
    write("night.fsr", feed, with_outage(feed, ("b", "c")))
    return "night.fsr"


@pytest.fixture
def spikes(capsys):
    def explained(*words):
        assert main(["explain", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["spikes"]

    return explained


@pytest.fixture
def exported(capsys):
    def rows(*words):
        assert main(["export", *words, "-o", "-"]) == 0
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))

    return rows


@pytest.fixture
def report(tmp_path):
    def text(*words):
        assert main(["report", *words, "--no-simulation", "-o", "page.html"]) == 0
        return unescape(re.sub(r"(<[^>]*>)+", " ", (tmp_path / "page.html").read_text()))

    return text


def test_a_spike_has_its_time_of_day_its_length_and_its_cause(night, spikes, capsys):
    (spike,) = spikes(night)
    assert [spike[key] for key in ("flow", "destination", "cause", "subject")] == [
        "a",
        "c",
        "link",
        "b -> c",
    ]
    times = [spike[f"{key}_seconds"] for key in ("start", "end", "peak")]
    assert times == pytest.approx([15, 21, 6], abs=0.15)
    assert main(["explain", night]) == 0
    text = capsys.readouterr().out
    assert "30 s from 2026-12-31 23:59:50 CET" in text
    assert re.search(r"2027-01-01 00:00:0[45]\S* +6\S* s .* a -> c +link: the link b -> c", text)


def test_a_spike_without_evidence_is_unknown_whatever_the_simulated_air_was_told(spikes):
    changes = LinkChange(at_slot=1000, reliability=0), LinkChange(at_slot=1600, reliability=0.8)
    links = tuple(link.model_copy(update={"changes": changes}) for link in LINE.links)
    feed = SyntheticFeed(LINE.model_copy(update={"links": links}))
    write("r", feed, [*steady(feed, 1000), silent(feed, 600), *steady(feed, 500)])
    assert [(spike["cause"], spike["subject"]) for spike in spikes("r")] == [("unknown", None)]


def test_an_age_from_before_the_record_is_not_put_down_to_chance(spikes):
    feed = SyntheticFeed(LINE)
    held = ClosedSlots(0, 0, [], [Fresh(0, 0, -20_000_000, 0)], 0)
    write("r", feed, [held, *steady(feed, 1000)])
    (spike,) = spikes("r")
    assert "from before the record began" in spike["text"]


def test_the_silence_after_a_change_is_a_pause(spikes):
    feed = SyntheticFeed(LINE)
    change = Change(line_scenario(weight=2), feed.run.policy, "reload")
    write("r", feed, [*steady(feed, 1000), change, silent(feed, 300), *steady(feed, 500)])
    assert [spike["cause"] for spike in spikes("r")] == ["pause"]


def test_a_node_off_the_route_is_not_blamed(spikes):
    scenario = LINE.model_copy(update={"nodes": line_scenario("abcz").nodes})
    feed = SyntheticFeed(scenario)
    write("r", feed, [Note(1490, "down", "z", detail="silent"), *with_outage(feed, ("a", "b"))])
    assert [spike["subject"] for spike in spikes("r")] == ["a -> b"]


def test_an_outage_that_a_stated_burst_explains_is_no_spike(spikes):
    links = tuple(link.model_copy(update={"burst": 200.0}) for link in LINE.links)
    feed = SyntheticFeed(LINE.model_copy(update={"links": links}))
    write("r", feed, with_outage(feed, ("b", "c")))
    assert spikes("r") == []


def test_a_gap_in_the_record_is_no_spike(spikes, tmp_path):
    feed = SyntheticFeed(LINE)
    first, _, third = feed.batch(500), feed.batch(2000), feed.batch(500)
    entries = [start_entry(), *batch_entries([first]), *batch_entries([third], first_slot=2500)]
    (tmp_path / "gap").write_bytes(record_bytes(entries))
    assert spikes("gap") == []


def test_an_earlier_release_noted_enough_to_blame_a_node_or_a_link(spikes, tmp_path):
    feed = SyntheticFeed(LINE)
    batches = [feed.batch(500), silent(feed, 400), feed.batch(500)]
    feed.dead_links = {("a", "b")}
    entries = [start_entry(), *batch_entries([*batches, feed.batch(300)])]
    entries[3:3] = [("note", (600, "down", "b"), ""), ("note", (900, "up", "b"), "")]
    (tmp_path / "old").write_bytes(record_bytes(entries))
    causes = [(spike["cause"], spike["subject"]) for spike in spikes("old")]
    assert causes == [("node", "b"), ("link", "a -> b")]


@pytest.mark.parametrize("file", sorted(STORED.glob("*/records/*.fsr")), ids=str)
def test_a_record_of_an_earlier_release_is_explained(file, capsys):
    assert main(["explain", str(file)]) == 0
    assert re.search("No spike|peak age", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("span", "found"),
    [
        ("--from 14s --to 16s", 1),
        ("--from 23:59 --to 0:00:01", 0),
        ("--from 00:00:08", 1),
        ("--from 2027-01-01T00:00:15", 0),
        ("--to 2026-12-31T23:00:10Z", 1),
    ],
)
def test_a_span_is_a_time_of_day_or_a_time_into_the_run(night, spikes, span, found):
    assert len(spikes(night, *span.split())) == found


@pytest.mark.parametrize("command", ["explain", "report", "export"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from 03:00", "is after the end of night.fsr"),
        ("--from 9s --to 2s", "the span is empty"),
        ("--pair a:b", "such as a:c"),
    ],
)
def test_a_choice_of_nothing_is_refused(night, command, flags, message, capsys):
    assert main([command, night, *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_an_export_keeps_the_rows_of_the_span_and_the_pair(exported):
    def figures(rows):
        return [row | {"command": None, "scenario_text": None} for row in rows]

    feed = SyntheticFeed(grid_scenario(2, 3))
    write("r", feed, steady(feed, 1000))
    for table in ("ages", "updates", "grants"):
        whole = figures(exported("r", "--table", table))
        wanted = [row for row in whole if 205 <= int(row["slot"]) < 400 and row["flow"] == "n3"]
        chosen = exported("r", "--table", table, "--from=2.05s", "--to=4s", "--pair=n3:n0")
        assert figures(chosen) == wanted
        assert wanted[0]["time_of_day"].startswith("2026-12-31T23:59:52.")


def test_the_means_of_a_span_are_those_of_its_slots(night, exported):
    ages = [int(row["age"]) for row in exported(night, "--table=ages", "--from=17.03s", "--to=24s")]
    (pair,) = replay(Excerpt(Record(night), Selection(1703, 2400))).summary["pairs"]
    assert (pair["mean_age"], pair["max_age"]) == (sum(ages) / len(ages), max(ages))


def test_a_span_counts_only_the_updates_that_arrive_in_it(night):
    (pair,) = replay(Excerpt(Record(night), Selection(1600, 2000))).summary["pairs"]
    assert pair["updates"] == 0 and pair["mean_age"] > 100


def test_the_report_shows_an_outage_by_itself_with_its_cause_and_its_link(night, report):
    text = report(night, "--from", "00:00:03", "--to", "00:00:13")
    assert "Length 10 s: 1,000 slots" in text
    assert "link : the link b → c lost frame after frame" in text
    assert text.count(" 1: link ") == 2  # The chart of all pairs has one, and so has the pair's.
    assert re.search(r"b → c: [\d.]+% of [\d,]+; out for 6", text)
    assert " 00:00:03 " in text[text.index("Cost over time") :]


def test_the_report_merges_many_outages_and_writes_a_target_as_its_time(report):
    links = "".join(f"- {{between: [hub, n{number}]}}\n" for number in range(40))
    written = f"links:\n{links}flows: [{{source: hub, to: all, target: 900ms}}]"
    feed = SyntheticFeed(scenario_from_text(written, "test"))
    notes = [
        Note(100 + n, kind, f"n{n % 40}")
        for n in range(80)
        for kind in ["down" if n < 40 else "up"]
    ]
    write("r", feed, [*notes, *steady(feed, 1000)])
    text = report("r", "--pair", "hub:n7")
    assert "down: n0, n1, n2, n3, n4 and 35 more" in text
    assert re.search(r"hub → n7 \d+ (\S+ ms ){6}- 900 ms met", text)
    assert "hub → n8" not in text[: text.index("Links used")]


@pytest.fixture
def restarted():
    """The daemon was away from 10 s to 30 s."""
    for name, after_s, scenario in (
        ("run.fsr", 0, LINE),
        ("run-2.fsr", 30, line_scenario(weight=2)),
    ):
        feed = SyntheticFeed(scenario)
        write(name, feed, steady(feed, 1000), BEFORE_MIDNIGHT + after_s)
    return "run-2.fsr", "run.fsr"


def test_the_records_of_a_restarted_run_are_joined_in_order(restarted, spikes, exported, report):
    (spike,) = spikes(*restarted)
    assert (spike["cause"], spike["subject"]) == ("control", "the controller")
    assert spike["is_upper_bound"]
    assert [spike["start_seconds"], spike["end_seconds"]] == pytest.approx([10, 30], abs=0.15)
    slots = [int(row["slot"]) for row in exported(*restarted, "--table=grants")]
    assert slots == [*range(1000), *range(3000, 4000)]
    summary = replay(open_records(restarted)).summary
    assert (summary["slots"], summary["changes"]) == (2000, 1)
    text = report(*restarted, "--join")
    assert "the controller was away" in text
    assert " 15 00:00:25 " in text


def test_the_report_dates_a_restart_and_the_next_event_at_the_two_ends_of_the_gap(report):
    for name, after_s, notes in (("1", 0, []), ("2", 30, [Note(0, "fallback", "c")])):
        feed = SyntheticFeed(LINE)
        write(name, feed, [*notes, *steady(feed, 1000)], BEFORE_MIDNIGHT + after_s)
    text = report("1", "2", "--join")
    assert "10 s 1,000 controller-restart" in text
    assert "00:00:20 30 s 3,000 fallback c" in text


def test_a_node_that_joins_again_after_a_restart_has_one_spike(spikes):
    flows = "flows: [{name: pose, sources: all, to: a}]"
    listed, joined = (
        scenario_from_text(f"nodes: [{nodes}]\nlinks: discover\n{flows}", "swarm")
        for nodes in ("a, b", "a, b, c")
    )

    def served(first_slot):
        for slot in range(first_slot, 301):
            fresh = [Fresh(slot, pair, (slot - 1) * 10_000, slot * 10_000) for pair in (0, 1)]
            yield ClosedSlots(slot, 0, [], fresh, 0)

    feed = SyntheticFeed(LINE)
    feed.run = feed.run._replace(scenario=joined)
    write("first", feed, served(1))
    feed.run = feed.run._replace(scenario=listed)
    held = ClosedSlots(10, 0, [], [Fresh(1, 1, -17_000_000, -17_000_000)], 0)
    events = [Change(joined, feed.run.policy, "admitting 'c'", ""), held, *served(151)]
    write("second", feed, events, BEFORE_MIDNIGHT + 20)
    (spike,) = (each for each in spikes("first", "second") if each["flow"] == "pose/c")
    assert [spike["start_seconds"], spike["end_seconds"]] == pytest.approx([3, 21.5], abs=0.3)


def test_a_report_on_a_span_names_all_its_records_and_their_own_slots(restarted, report):
    text = report(*restarted, "--join", "--from=5s")
    assert "Record run.fsr, run-2.fsr" in text
    assert "2,000 slots are missing (1,000 to 2,999)" in text


def test_explain_says_which_span_it_searched(night, capsys):
    assert main(["explain", night, "--from=14s", "--to=1h"]) == 0
    assert "from 2027-01-01 00:00:04 to 2027-01-01 00:00:20" in capsys.readouterr().out


def test_a_folder_of_records_is_refused_with_what_to_give(tmp_path, capsys):
    assert main(["explain", str(tmp_path)]) == 2
    assert f"as in {tmp_path}/*.fsr" in capsys.readouterr().err


def test_a_restart_with_another_slot_keeps_its_times(spikes):
    feed = SyntheticFeed(LINE.model_copy(update={"slot_s": 0.025}))
    write("first", feed, steady(feed, 400), BEFORE_MIDNIGHT - 20)
    feed = SyntheticFeed(LINE)
    write("second", feed, with_outage(feed, ("b", "c")))
    restart, outage = spikes("first", "second")
    assert (restart["cause"], outage["subject"]) == ("control", "b -> c")
    assert [outage["start_seconds"], outage["end_seconds"]] == pytest.approx([35, 41], abs=0.3)


@pytest.mark.computing
def test_an_emulated_outage_of_the_controller_is_joined_and_tells_of_the_flood(tmp_path, spikes):
    links = "[{between: [a, b]}, {between: [b, base]}]"
    written = (
        f"slot: 20ms\nlease: 60s\npolicy: age-debt\nlinks: {links}\nflows: [{{source: a, to: b}}]"
    )
    (tmp_path / "s.yaml").write_text(written)
    flags = "--outage=3s..11s", "--base=base", "--duration=15s", "--record=r.fsr"
    with redirect_stdout(io.StringIO()):
        assert main(["emulate", "s.yaml", *flags]) == 0
    (spike,) = spikes("r.fsr", "r-2.fsr")
    assert (spike["cause"], spike["is_upper_bound"]) == ("control", True)
    assert 2.5 < spike["start_seconds"] < 3.5 and spike["end_seconds"] > 11
    assert "by flooding, b got" in spike["text"]
    with redirect_stdout(io.StringIO()) as text:
        assert main(["explain", "r.fsr", "r-2.fsr"]) == 0
    assert re.search(r"kept 1 pair going, .* median peak of \d+ ms", text.getvalue())


def test_a_restart_under_a_timetable_on_lease_tells_what_arrived_meanwhile(spikes, capsys):
    totals = AbsenceTotals("a", "c", 20_000_000, 640, 30_000, 90_000, is_flood=False)
    for name, after_s, notes in (("1", 0, []), ("2", 30, [Note(0, "absence", "c", [totals])])):
        feed = SyntheticFeed(LINE)
        write(name, feed, [*notes, *steady(feed, 1000)], BEFORE_MIDNIGHT + after_s)
    assert main(["explain", "1", "2"]) == 0
    assert "90 ms at worst, for a -> c" in capsys.readouterr().out
    (spike,) = spikes("1", "2")
    assert spike["text"].endswith("on lease, c got 640 updates of a in 20 s, with a peak of 90 ms")
    assert "flooded" not in replay(Record("2")).summary


def test_records_that_overlap_are_not_joined(night, restarted, capsys):
    assert main(["explain", night, "run.fsr"]) == 2
    assert "not parts of one run" in capsys.readouterr().err
