import csv
import io
import sys

import pyarrow.parquet
import pytest

from freshslot.accounting.feed import (
    DELIVERED,
    LOST,
    PROBE,
    ClosedSlots,
    GrantOutcome,
    RunInfo,
)
from freshslot.cli.main import main
from freshslot.records.digest import Digest
from freshslot.records.export import spreadsheet_text
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.records.tables import TABLES
from freshslot.scenario.load import load_scenario
from support.records import (
    LINE,
    batch_entries,
    record_bytes,
    start_entry,
    synthetic_record,
    write_record,
)
from support.synthetic_feed import SyntheticFeed, grid_scenario, line_scenario

NAMES = ("=1+1", 'ü,"x"', "@SUM(A1)")


@pytest.fixture(autouse=True)
def live(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return synthetic_record(tmp_path / "run.fsr", line_scenario(NAMES), slots=200)


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_directory_gets_the_tables_and_a_scenario_that_loads(tmp_path, live):
    assert main(["export", "run.fsr"]) == 0
    written = {path.name for path in (tmp_path / "run-tables").iterdir()}
    assert written == {f"{name}.csv" for name in TABLES if name != "ages"} | {"scenario.yaml"}
    assert main(["export", "run.fsr", "-o", "each", *(f"--table={name}" for name in TABLES)]) == 0
    assert load_scenario("run-tables/scenario.yaml") == line_scenario(NAMES)
    fates = [row["fate"] for row in rows_of("run-tables/grants.csv")]
    assert (len(fates), fates.count("lost")) == (live["grants"], live["lost"])
    assert len(rows_of("run-tables/updates.csv")) == live["pairs"][0]["updates"]
    assert float(rows_of("run-tables/summary.csv")[0]["mean_cost"]) == live["cost"]


def test_a_name_like_a_formula_stays_text_in_every_table(tmp_path):
    assert main(["export", "run.fsr", "--every", "10"]) == 0
    paths = (tmp_path / "run-tables").glob("*.csv")
    cells = {cell for path in paths for row in rows_of(path) for cell in row.values()}
    assert {"'=1+1", 'ü,"x"', "'@SUM(A1)"} <= cells
    assert not any(cell.startswith(("=", "@")) for cell in cells)


@pytest.mark.parametrize("text", ["=1", "+1", "-1", "@a", "\tx", "\rx", " =1", "'a", "\uff1d1"])
def test_risky_text_gets_one_apostrophe(text):
    assert spreadsheet_text(text) == f"'{text}"


def test_parquet_is_typed_and_keeps_names_as_they_are(live):
    assert main(["export", "run.fsr", "--format", "parquet", "-o", "tables"]) == 0
    table = pyarrow.parquet.read_table("tables/grants.parquet")
    assert table["slot"].to_pylist() == list(range(200))
    assert set(table["sender"].to_pylist()) == set(NAMES[:2])
    assert table.schema.metadata[b"freshslot.policy"] == b"age-debt"
    unknown_live = dict.fromkeys(["true_age_seconds", "true_p99_age_seconds"])
    pairs = [pair | unknown_live for pair in live["pairs"]]
    assert pyarrow.parquet.read_table("tables/summary.parquet").to_pylist() == pairs


def test_a_grant_has_a_row_for_each_receiver_and_a_probe_has_no_flow(tmp_path, capsys):
    grants = [
        GrantOutcome(0, 0, 1, DELIVERED, 0, (0, 2), (LOST, DELIVERED)),
        GrantOutcome(1, PROBE, 0, LOST, 0, (1,), (LOST,)),
    ]
    write_record(
        tmp_path / "two",
        RunInfo(LINE, "p", 0, None, simulated=True),
        [ClosedSlots(2, 0, grants, [], 0)],
    )
    assert main(["export", "two", "--out", "-"]) == 0
    rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert [",".join(row[:11]) for row in rows] == [
        "slot,time_s,grant,flow,probe,sender,fate,cause,receiver,outcome,time_of_day",
        "0,0.0,0,a,false,b,delivered,,a,lost,1970-01-01T00:00:00.000+00:00",
        "0,0.0,0,a,false,b,delivered,,c,delivered,1970-01-01T00:00:00.000+00:00",
        "1,0.01,1,,true,a,lost,,b,lost,1970-01-01T00:00:00.010+00:00",
    ]


def test_a_gap_is_an_event_a_warning_and_unknown_ages(tmp_path, capsys):
    feed = SyntheticFeed(LINE)
    first, _, third = feed.batch(20), feed.batch(60), feed.batch(20)
    entries = [*batch_entries([first]), ("note", (20, "down", "b"), "")]
    entries += batch_entries([third], first_slot=80)
    (tmp_path / "gap").write_bytes(record_bytes([start_entry(), *entries]))
    assert main(["export", "gap", "--table", "events", "-o", "-"]) == 0
    out, err = capsys.readouterr()
    events = [(row["slot"], row["kind"], row["slots"]) for row in csv.DictReader(io.StringIO(out))]
    assert events[2:] == [("20", "down", ""), ("20", "gap", "60"), ("100", "cut-short", "")]
    assert "60 slots are missing" in err
    assert main(["export", "gap", "--table", "ages", "-o", "ages.csv"]) == 0
    ages = {int(row["slot"]): row["age"] for row in rows_of("ages.csv")}
    assert list(ages) == [*range(20), *range(80, 100)]
    assert ages[80] == "" != ages[99]


def test_nothing_is_replaced_unasked_and_a_record_never(tmp_path, capsys):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "nodes.csv").write_text("mine")
    assert main(["export", "run.fsr", "-o", "out"]) == 2
    assert "--force" in capsys.readouterr().err
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["mine"]
    assert main(["export", "run.fsr", "-o", "out", "--force"]) == 0
    assert rows_of("out/nodes.csv")[0]["state"] == "up"
    (tmp_path / "run.fsr").rename("run.csv")
    assert main(["export", "run.csv", "-o", "run.csv", "--force"]) == 2
    assert "is a record" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o a.csv --format parquet", "does not match"),
        ("-o a.csv --table ages --table nodes", "one table"),
        ("-o - --format parquet", "standard output"),
        ("--table nodes --every 5", "only the ages"),
        ("-o absent/a.csv", "cannot create"),
        ("-o run.fsr", "cannot make the directory"),
    ],
)
def test_flags_that_cannot_work_are_explained(capsys, flags, message):
    assert main(["export", "run.fsr", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_parquet_without_pyarrow_names_the_extra(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert main(["export", "run.fsr", "-o", "a.parquet"]) == 2
    assert ".[parquet]" in capsys.readouterr().err


def test_ages_that_are_unknown_keep_growing_in_every_view(tmp_path, capsys):
    feed = SyntheticFeed(LINE, planned_slots=400)
    known, unheard = feed.batch(100), feed.batch(200)
    back, last = feed.batch(10), feed.batch(90)
    back = back._replace(fresh=[unheard.fresh[-1]._replace(slot=300), *back.fresh])
    events = known, unheard._replace(fresh=[], unreported=[0]), back, last
    (pair,) = write_record(tmp_path / "gap.fsr", feed.run, events)["pairs"]
    assert pair["unknown_slots"] == 200 and pair["max_age"] >= 200
    assert main(["export", "gap.fsr", "--table", "ages", "-o", "ages.csv"]) == 0
    ages = [int(row["age"]) for row in rows_of("ages.csv")]
    assert ages[100:300] == list(range(ages[100], ages[100] + 200)) and ages[300] < 50
    assert main(["replay", "gap.fsr"]) == main(["report", "gap.fsr", "-o", "gap.html"]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "gap.html").read_text()):
        assert "age unknown in up to 200 slots" in text


def test_an_unheard_pair_raises_the_cost_in_the_summary_and_the_report(tmp_path, capsys):
    feed = SyntheticFeed(grid_scenario(2, 2), planned_slots=400)
    known, unheard = feed.batch(20), feed.batch(380)
    unheard = unheard._replace(fresh=[each for each in unheard.fresh if each.pair], unreported=[0])
    summary = write_record(tmp_path / "gap.fsr", feed.run, (known, unheard))
    assert summary["cost"] > summary["pairs"][0]["mean_cost"] > 200
    digest = Digest(replay(Record(tmp_path / "gap.fsr")))
    costs = digest.total.mean_costs(digest.timeline.widths(), 1)
    assert costs[-1] > costs[0] + 370
    for words in (["replay"], ["replay", "--policy", "round-robin"], ["report"], ["export"]):
        assert main([*words, "gap.fsr"]) == 0
    assert "counted as growing" in capsys.readouterr().out
