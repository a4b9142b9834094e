import json
from types import SimpleNamespace

import pytest

from freshslot.cli.run_compare import compare_on_testbed
from freshslot.daemon.assembly import DaemonOptions
from freshslot_agent import InputError, RunError

SCENARIO = """
links: [{between: [a, b]}]
flows: [{source: a, to: b, weight: 3}, {source: b, to: a}]
"""
AGES_S = {"round-robin": (0.010, 0.030), "age-debt": (0.002, None)}


@pytest.fixture
def testbed(tmp_path):
    (tmp_path / "lab.yaml").write_text(SCENARIO)
    testbed = SimpleNamespace(turns=[], stop=SimpleNamespace(requested=False))

    def serve(options, scenario):
        testbed.turns.append(options)
        name = scenario.policy.name
        if name not in AGES_S:
            raise RunError("a node refused it")
        pairs = [
            {"flow": flow.name, "destination": end.node, "measured_age_seconds": age_s}
            | {"unknown_slots": 36 if age_s is None else 0}
            for (flow, end), age_s in zip(scenario.pairs, AGES_S[name], strict=True)
        ]
        run = {"policy": name, "algorithm": None, "slots": 6000, "slot_seconds": 0.01}
        run |= {"scenario": "lab", "version": "1", "seed": 0, "command": "freshslot run FILE"}
        return run | {"grants": 0, "missed_by_cause": {"stall": 44, "late": 0}, "pairs": pairs}

    def compare(policies, as_json=False, **options):
        args = SimpleNamespace(compare=policies, json=as_json)
        daemon = DaemonOptions(str(tmp_path / "lab.yaml"), wait_s=None, **options)
        compare_on_testbed(args, daemon, testbed.stop, serve)

    testbed.compare = compare
    return testbed


def test_the_table_weighs_the_ages_and_has_no_mean_for_a_run_that_starved_a_pair(testbed, capsys):
    testbed.compare("round-robin,age-debt:rule=drift,v=100")
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert rows[2:6] == [
        ["flow", "to", "round-robin", "age-debt:rule=drift,v=100"],
        ["a", "b", "10", "ms", "2", "ms"],
        ["b", "a", "30", "ms", "-"],
        ["weighted", "mean", "15", "ms", "-"],
    ]
    assert [(turn.duration_s, turn.wait_s) for turn in testbed.turns] == [(60, 5)] * 2


@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_comparison_that_ends_early_fails_but_prints_what_it_has(testbed, capsys, is_stopped):
    testbed.stop.requested = is_stopped
    with pytest.raises(RunError, match="was stopped" if is_stopped else "refused"):
        testbed.compare("round-robin,age-difference", as_json=True)
    (run,) = json.loads(capsys.readouterr().out)["runs"]
    assert (run["compared"], run["measured_age_seconds"]) == ("round-robin", pytest.approx(0.015))


@pytest.mark.parametrize(
    ("policies", "options", "words"),
    [
        ("auto", {}, "two or more"),
        ("auto,", {}, "two or more"),
        ("auto,round-robn", {}, "round-robin"),
        ("auto,age-debt", {"policy": "auto"}, "leave out --policy"),
        ("auto,age-debt", {"checkpoint": "file"}, "leave out --checkpoint"),
    ],
)
def test_bad_input_is_refused_before_any_policy_runs(testbed, policies, options, words):
    with pytest.raises(InputError, match=words):
        testbed.compare(policies, **options)
    assert not testbed.turns


def test_the_table_keeps_each_runs_caveats(testbed, capsys):
    testbed.compare("round-robin,age-debt")
    first, second = capsys.readouterr().out.split("age-debt ran")
    assert "missed by cause: 44 stall\n" in first and "age unknown" not in first
    assert "age unknown in up to 36 slots" in second
    assert "made by freshslot 1 from lab, with seed 0: freshslot run " in second
