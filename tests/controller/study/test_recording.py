"""Tails, traces and records of simulations, each checked against the others."""

import json

import numpy as np
import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.records import appender
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.scenario.model import PolicyChoice
from freshslot.study.simulate import Simulation
from support.study_cases import Idle, Listener, network, star

LINE = {"ab": 0.7, "bc": 0.6, "cd": 0.8}
CURVED = {"cost": {"type": "power", "exponent": 1.3}, "weight": 0.1}
FLOODS = [{"source": node, "to": "all"} for node in "abcd"]
CASES = {
    "curved costs": (star(CURVED, {"cost": {"type": "exp", "rate": 0.1}}, reliability=0.4), None),
    "relayed": ("mesh-9", "relay-index"),
    "packed": (network(LINE, *FLOODS, packing=True, interference="primary"), "relay-index"),
    "fragments": (network(LINE, {"source": "a", "to": "d", "payload": 4000}, FLOODS[3]), None),
    "timetable": (network(LINE, *FLOODS[::3]), "timetable:effort=0.1"),
    "look-ahead": (network(LINE, *FLOODS[::3], packing=True), "look-ahead:effort=0.1"),
    "rare samples": (star({"sampling": {"type": "random", "probability": 0.004}}, {}), None),
    "an outage": (star({}, {}, link={"changes": {500: 0, 1800: 0.5}}, slot="25us"), None),
}
FIGURES = ("mean_age", "mean_cost", "mean_age_seconds", "p99_age", "max_age")


@pytest.mark.parametrize(("case", "lag"), [*zip(CASES, [0, 3, 40, 2] * 2, strict=True)])
def test_the_figures_the_trace_and_the_replay_agree(case, lag, tmp_path):
    run = {"slots": 2345, "lag": lag, "seed": 3}
    plain = freshslot.simulate(*CASES[case], **run)
    kept = freshslot.simulate(*CASES[case], **run, record=tmp_path / "run.fsr", trace=True)
    replayed = replay(Record(tmp_path / "run.fsr"))
    assert replayed.warnings() == []
    assert replayed.summary["cost"] == kept.cost == pytest.approx(plain.cost, rel=1e-12)
    assert kept.ages.shape == (2345, len(kept.pairs))
    rows = zip(plain.pairs, kept.pairs, replayed.summary["pairs"], kept.ages[234:].T, strict=True)
    for pair, same, again, ages in rows:
        assert [again[name] for name in FIGURES] == [getattr(same, name) for name in FIGURES]
        traced = ages.mean(), np.percentile(ages, 99, method="inverted_cdf"), ages.max()
        assert (pair.mean_age, pair.p99_age, pair.max_age) == traced
        assert (same.mean_age, same.p99_age, same.max_age) == traced


def test_the_tail_of_a_lossy_link_is_geometric():
    (pair,) = freshslot.simulate(star({}, reliability=0.5), slots=200_000, slot=0.002).pairs
    assert pair.p99_age == 7  # 2^-6 of the slots are older than 6, and 2^-7 than 7
    assert 14 < pair.max_age < 28
    assert pair.mean_age_seconds == pytest.approx(0.004, rel=0.01)


def test_a_slot_of_packed_frames_loses_no_report():
    """Here a slot carries more updates than there are links and flows."""
    links = [{"between": [f"n{node}", f"n{node + 1}"]} for node in range(19)]
    flows = [{"source": f"n{node}", "to": "all"} for node in range(20)]
    data = {"links": links, "flows": flows, "packing": True, "interference": "primary"}
    simulation = Simulation(freshslot.load_scenario(data), PolicyChoice(name="age-difference"))
    simulation.advance(200)
    for _ in range(50):
        truth = np.array(simulation.stamps())
        simulation.advance(1)
        known = simulation.planner.core.buffers.held.reshape(20, 20)
        assert np.array_equal(known - np.eye(20), truth)


def test_a_simulated_record_serves_the_other_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = ["mesh-9", "--slots", "1000", "--slot", "2ms", "--record", "run.fsr"]
    assert main(["simulate", *words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert main(["replay", "run.fsr", "--json"]) == 0
    again = json.loads(capsys.readouterr().out)
    assert (again["cost"], again["slot_seconds"]) == (printed["cost"], 0.002)
    assert again["delivered"] > again["lost"] > 0 and again["grants"] == 1000
    for pair in again["pairs"]:
        assert pair["measured_age_seconds"] == pytest.approx(pair["mean_age_seconds"], rel=0.01)
    assert main(["report", "run.fsr", "--no-simulation"]) == main(["export", "run.fsr"]) == 0
    assert "what it calls measured was simulated" in (tmp_path / "run.html").read_text()
    assert main(["replay", "run.fsr"]) == 0 and "of a simulation" in capsys.readouterr().out
    assert (tmp_path / "run-tables/grants.csv").read_text().count("\n") == 1001


def test_a_record_of_an_instance_has_the_outcomes_that_it_was_told(tmp_path):
    listener = Listener()
    freshslot.simulate("mesh-9", listener, slots=300, record=tmp_path / "run.fsr")
    summary = replay(Record(tmp_path / "run.fsr")).summary
    lost = sum(outcome.fate == "lost" for _, outcome in listener.told)
    assert summary["policy"] == "support.study_cases:Listener"
    assert summary["lost"] - lost in (0, 1) and lost > 30  # the last slot's is never told


def test_a_record_that_cannot_be_written_fails_the_run(tmp_path, monkeypatch):
    def full(descriptor, data):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(appender, "_write_all", full)
    with pytest.raises(freshslot.RunError, match="could not be written"):
        freshslot.simulate("line-8", slots=100, record=tmp_path / "run.fsr")


@pytest.mark.parametrize("policy", ["timetable:effort=0.01", "age-debt"])
def test_a_simulated_timetable_owns_up_to_its_beacons(policy):
    result = freshslot.simulate(freshslot.load_scenario("line-8", lease="60s"), policy, slots=50)
    assert ("1 in 25 under `lease`" in str(result.assumptions)) == (policy != "age-debt")


def test_too_large_a_trace_is_refused():
    with pytest.raises(freshslot.InputError, match="fewer slots"):
        freshslot.simulate("star-10", slots=10**9, trace=True)


@pytest.mark.parametrize(
    ("rate", "like"),
    [({"period": "50ms"}, "periodic"), ({"probability": 0.2}, "random"), ({}, "on-demand")],
)
def test_an_applications_rate_is_simulated_and_its_absence_is_said(rate, like, tmp_path):
    fed, made = (star({"sampling": {"type": kind, **rate}}) for kind in ("application", like))
    result = freshslot.simulate(fed, slots=20_000, lag=2)
    # Its samples miss the slot in which they are taken.
    made_age = freshslot.simulate(made, slots=20_000, lag=2).pairs[0].mean_age
    assert result.pairs[0].mean_age == pytest.approx(made_age + 1, abs=0.01)
    assert any("fresh sample for s0" in text for text in result.assumptions) == (not rate)
    freshslot.save_scenario(fed, tmp_path / "fed.yaml")
    assert freshslot.load_scenario(tmp_path / "fed.yaml") == fed


def test_an_idle_policy_gets_a_warning(capsys):
    with pytest.warns(UserWarning, match="idle in every slot"):
        assert freshslot.simulate("line-8", Idle, slots=100).pairs[0].updates == 0
    with pytest.warns(UserWarning, match="Idle left the channel idle"):
        freshslot.compare("line-8", [Idle, "round-robin"], slots=100, seeds=2)
    for policy, is_idle in (("support.study_cases:Idle", True), ("round-robin", False)):
        assert main(["simulate", "line-8", "--slots", "100", "--policy", policy]) == 0
        assert ("left the channel idle" in capsys.readouterr().err) == is_idle
