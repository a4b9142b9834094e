import json

import pytest

from freshslot.cli.main import main
from freshslot.summary_text import format_summary
from support.records import record_bytes, start_entry, synthetic_record, write_record
from support.stored import STORED
from support.synthetic_feed import SyntheticFeed, line_scenario


def replayed(capsys, *words, status=0):
    assert main(["replay", *map(str, words)]) == status
    return capsys.readouterr()


def test_a_whole_record_prints_just_what_the_daemon_did(tmp_path, capsys):
    live = synthetic_record(tmp_path / "r")
    assert replayed(capsys, tmp_path / "r", "--json") == (json.dumps(live) + "\n", "")
    assert replayed(capsys, tmp_path / "r").out == format_summary(live) + "\n"


def test_a_short_record_says_so_to_people_and_to_scripts(tmp_path, capsys):
    live = synthetic_record(tmp_path / "r", closed=False)
    out, err = replayed(capsys, tmp_path / "r", "--json")
    figures = json.loads(out)
    assert figures.pop("warnings")[0] in err
    assert figures == live


def test_figures_that_differ_from_the_stored_ones_are_a_failure(tmp_path, capsys):
    end = ("end", {"stopped": False}, '{"slots": 5}')
    (tmp_path / "r").write_bytes(record_bytes([start_entry(), end]))
    assert "differ" in replayed(capsys, tmp_path / "r", status=1).err


def test_another_policy_is_tried_on_the_recorded_links_and_not_the_written_ones(tmp_path, capsys):
    feed = SyntheticFeed(line_scenario("ab", reliability=0.25))
    believed = feed.run._replace(scenario=line_scenario("ab", reliability=1.0), policy="age-debt")
    write_record(tmp_path / "r", believed, [feed.batch(10_000)])
    words = tmp_path / "r", "--policy", "age-difference"
    estimate = json.loads(replayed(capsys, *words, "--json").out)
    # One link that works with probability p gives a mean age of 1 / p.
    assert estimate["cost"] == pytest.approx(4, rel=0.06)
    assert estimate["recorded"]["simulated_cost"] == estimate["cost"]
    assert 0 < estimate["cost_margin"] < 0.3
    assert (estimate["policy"], estimate["slots"]) == ("age-difference", 10_000)
    text = replayed(capsys, *words).out
    assert "age-difference costs 1.00 times as much as age-debt" in text
    assert "Simulation misses no grant" in text


def test_a_pair_that_starves_in_simulation_has_null_figures_and_the_rest_stand(capsys):
    words = STORED / "0.2.0/records/reloaded.fsr", "--policy", "age-debt"
    estimate = json.loads(replayed(capsys, *words, "--json").out)
    served, starved = estimate["pairs"][:2]
    assert estimate["cost"] is estimate["cost_margin"] is None
    assert starved["mean_age"] is starved["mean_cost"] is None
    assert served["mean_age"] > 0
    assert "too few updates for a mean" in estimate["caveats"][-1]
    assert "too few updates for a mean" in replayed(capsys, *words).out


def test_a_report_says_why_a_simulation_has_no_cost(tmp_path):
    record, page = STORED / "0.2.0/records/reloaded.fsr", tmp_path / "r.html"
    assert main(["report", str(record), "-o", str(page)]) == 0
    assert "on the measured links, too few updates for a mean" in page.read_text()


def test_code_that_a_record_names_is_not_imported(tmp_path, capsys, monkeypatch):
    (tmp_path / "named_by_a_record.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    synthetic_record(tmp_path / "r", policy="named_by_a_record:Policy")
    assert "is a plug-in" in replayed(capsys, tmp_path / "r", "--policy", "age-debt").out
    assert main(["report", str(tmp_path / "r"), "-o", str(tmp_path / "r.html")]) == 0
    assert "is a plug-in" in (tmp_path / "r.html").read_text()
    assert not list(tmp_path.glob("*.ran"))


def test_a_policy_that_cannot_be_tried_is_bad_input(tmp_path, capsys):
    synthetic_record(tmp_path / "r", slots=100)
    synthetic_record(tmp_path / "none", slots=0)
    misspelt = replayed(capsys, tmp_path / "r", "--policy", "age-dept", status=2)
    assert "did you mean age-debt" in misspelt.err
    assert "holds no slot" in replayed(capsys, tmp_path / "none", "--policy=auto", status=2).err
