"""Every output names the algorithm that ran, and long tables keep the pairs with targets."""

import csv
import io
import json

import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.summary_text import format_summary
from support.study_cases import star

SHORT = {"slots": 400, "seeds": 1}


@pytest.mark.parametrize(
    ("policy", "target", "algorithm", "label"),
    [
        ("age-debt", {}, "drift", "age-debt (drift)"),
        ("age-debt", {"target": 9}, "prices", "age-debt (prices)"),
        ("age-debt:rule=drift", {"target": 9}, "drift", " (drift)"),
        ("round-robin", {}, "round-robin", "round-robin"),
    ],
)
def test_simulate_and_compare_name_the_algorithm(
    policy, target, algorithm, label, tmp_path, capsys
):
    freshslot.save_scenario(star(target, {}), file := tmp_path / "star.yaml")

    def printed(command, *more):
        assert main([command, str(file), "--policy", policy, "--slots", "400", *more]) == 0
        return capsys.readouterr().out

    assert label in printed("simulate") and label in printed("compare")
    assert "(round-robin)" not in printed("compare")
    assert json.loads(printed("simulate", "--json"))["algorithm"] == algorithm
    assert json.loads(printed("compare", "--json"))["policies"][0]["algorithm"] == algorithm
    assert next(csv.DictReader(io.StringIO(printed("compare", "--csv"))))["algorithm"] == algorithm


def test_a_sweep_does_not_join_two_algorithms_in_one_line():
    vary = {"interference": ["single", "primary"]}
    result = freshslot.sweep(star({"target": 9}, {"target": 9}), vary, ["age-debt"], **SHORT)
    assert [row["algorithm"] for row in result.rows] == ["drift", "prices"]
    labels = [text.get_text() for text in result.plot().legends[0].get_texts()]
    assert sorted(labels) == ["age-debt (drift)", "age-debt (prices)"]


def test_pairs_with_targets_come_first_among_many_and_are_counted(tmp_path, capsys):
    goals = [{}] * 45 + [{"weight": 0.01, "target": "100s"}, {"weight": 0.01, "target": "10ms"}]
    freshslot.save_scenario(star(*goals), file := tmp_path / "many.yaml")
    words = ["--policy", "round-robin", "--slots", "3000", "--record", str(tmp_path / "run.fsr")]
    assert main(["simulate", str(file), *words]) == 0
    summary = replay(Record(tmp_path / "run.fsr")).summary
    live = format_summary(summary | {"policy": "age-debt", "algorithm": "prices"})
    assert live.startswith("age-debt (prices): ")
    for text in (capsys.readouterr().out, live):
        lines = text.splitlines()
        assert [line.split()[0] for line in lines[3:5]] == ["s46", "s45"]
        assert {"1 of 2 targets met", "and 7 more pairs, which --json lists"} <= set(lines)
