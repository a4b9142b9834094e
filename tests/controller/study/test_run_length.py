"""The measured slots cover a scenario's changes, or a warning says that they do not."""

import json

import pytest

import freshslot
from freshslot.accounting.feed import ClosedSlots, RunInfo
from freshslot.accounting.totals import RunTotals
from freshslot.cli.main import main
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.testbed.demo import demo_duration_s


def robot(changes):
    link = {"between": ["robot", "base"], "reliability": 0.9, "changes": changes}
    return {"links": [link], "flows": [{"source": "robot", "to": "base"}]}


OUTAGE = robot({"10s": 0, "50s": 0.9})
EARLY_AND_LATE = robot({"1s": 0, "3s": 0.9, "60s": 0.8})


@pytest.mark.filterwarnings("error::UserWarning")
def test_by_default_an_outage_is_measured_everywhere(tmp_path, capsys):
    (file := tmp_path / "outage.yaml").write_text(json.dumps(OUTAGE))
    assert main(["simulate", str(file), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["slots"], printed["warmup_slots"], printed["warnings"]) == (7500, 750, [])
    assert printed["cost"] == pytest.approx(4000**2 / 2 / 6750, rel=0.01)
    assert freshslot.simulate(OUTAGE).cost == printed["cost"]
    (row,) = freshslot.compare(OUTAGE, ["age-debt"], seeds=2).policies
    assert row.max_age == pytest.approx(4000, abs=10)
    rows = freshslot.sweep(OUTAGE, {"slot": ["5ms", "20ms"]}, ["age-debt"], seeds=1).rows
    assert [row["slots"] for row in rows] == [15_000, 3750]
    assert [r["max_age"] * r["slot_seconds"] for r in rows] == pytest.approx([40, 40], abs=0.2)


def test_a_run_goes_on_to_a_change_beyond_the_usual_length():
    result = freshslot.simulate(robot({"1500s": 0, "1510s": 0.9}))
    assert result.pairs[0].max_age == pytest.approx(1000, abs=10)


def test_a_trace_plays_through_the_whole_run_and_is_not_left_frozen():
    result = freshslot.simulate(robot({f"{t}s": 0.5 + t % 2 / 4 for t in range(1, 70)}))
    assert (result.warmup_slots, result.slots) == (100, 7000)


@pytest.mark.filterwarnings("ignore:the figures miss")
@pytest.mark.parametrize(("slots", "warmup_slots"), [(None, 100), (8000, 800)])
def test_a_record_has_the_warm_up_of_its_simulation(slots, warmup_slots, tmp_path):
    plain = freshslot.simulate(EARLY_AND_LATE, slots=slots)
    freshslot.simulate(EARLY_AND_LATE, slots=slots, record=tmp_path / "run.fsr")
    summary = replay(Record(tmp_path / "run.fsr")).summary
    assert summary["warmup_slots"] == plain.warmup_slots == warmup_slots
    assert summary["cost"] == pytest.approx(plain.cost)
    assert (plain.pairs[0].max_age >= 200) == (slots is None)


@pytest.mark.parametrize(
    ("slots", "fault"), [(100_000, "2 in the warm-up of 100 s"), (900, "2 after the run ends")]
)
def test_a_length_that_misses_changes_gets_a_warning(slots, fault):
    with pytest.warns(UserWarning, match=f"{fault}.*leave out --slots"):
        freshslot.simulate(OUTAGE, slots=slots)
    with pytest.warns(UserWarning, match=fault):
        freshslot.compare(OUTAGE, ["round-robin"], slots=slots, seeds=1)


@pytest.mark.parametrize("planned_slots", [None, 100_000])
def test_a_live_runs_warm_up_ends_before_the_first_change(planned_slots):
    totals = RunTotals(RunInfo(freshslot.load_scenario(OUTAGE), "age-debt", 0, planned_slots))
    totals.slots_closed(ClosedSlots(100_000, 0, [], [], 0))
    assert totals.summary()["warmup_slots"] == 1000


def test_a_demo_lasts_until_it_has_measured_the_changes_or_warns(capsys):
    outage = freshslot.load_scenario(OUTAGE)
    assert demo_duration_s(freshslot.load_scenario("line-8"), None) == 20
    assert demo_duration_s(outage, None) == 75 and demo_duration_s(outage, 60) == 60
    assert "warning" not in capsys.readouterr().err
    assert demo_duration_s(outage, 20) == 20
    assert "1 after the run ends at 20 s; leave out --duration" in capsys.readouterr().err


def test_a_records_estimate_measures_the_outage_that_the_record_did(tmp_path, capsys):
    recorded = freshslot.simulate(EARLY_AND_LATE, record=(path := str(tmp_path / "run.fsr")))
    assert main(["replay", path, "--policy", "round-robin", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(recorded.cost, rel=0.3)


def test_an_episode_covers_the_changes_or_warns():
    assert freshslot.make_env(OUTAGE).spec.kwargs["slots"] == 7500
    assert freshslot.make_env("line-8").spec.kwargs["slots"] == 1000
    with pytest.warns(UserWarning, match="1 after the run ends"):
        freshslot.make_env(OUTAGE, slots=2000)
