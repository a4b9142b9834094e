"""Emulating from Python, reading a record into pandas, and what all kinds of run share."""

import csv
import json
import shlex
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.records.tables import TABLES
from freshslot.testbed.emulation import Emulation
from support.study_cases import Oldest

LAB = {
    "name": "lab",
    "policy": "age-difference",
    "links": [{"between": list(ends), "reliability": 0.7} for ends in ("ab", "bc")],
    "flows": [{"name": "=NA", "source": "a", "to": "c"}, {"source": "b", "to": "c"}],
}


@pytest.fixture
def printed(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("freshslot.cli.emulate.configure_logging", lambda *_: None)
    (tmp_path / "lab.yaml").write_text(json.dumps(LAB))

    def run(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_emulate_gives_what_the_command_prints(printed):
    flags = "--duration=1s", "--seed=3", "--control-delay=1ms", "--host-time=50us..150us"
    times = {"duration": 1, "control_delay": "1ms", "host_time": ("50us", 150e-6)}
    result = freshslot.emulate(LAB, seed=3, **times)
    summary = printed("emulate", "lab.yaml", *flags)
    assert result.as_json() == summary
    assert (result.cost, result.true_age_seconds) == (summary["cost"], summary["true_age_seconds"])
    assert result.pairs[0].p99_age == summary["pairs"][0]["p99_age"]


@pytest.mark.parametrize(
    "policy", [Oldest, Oldest(freshslot.load_scenario(LAB))], ids=["class", "instance"]
)
def test_emulate_runs_and_records_a_plug_in(policy, tmp_path):
    result = freshslot.emulate(LAB, policy, duration="1s", record=tmp_path / "run.fsr")
    table = freshslot.read_table(tmp_path / "run.fsr")
    assert list(table.mean_age) == [pair.mean_age for pair in result.pairs]
    assert list(table.true_age_seconds) == [pair.true_age_seconds for pair in result.pairs]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duration": "5"}, "duration: .* no unit"),
        ({"duration": -1}, "negative"),
        ({"duration": float("nan")}, "duration"),
        ({"air": "wifi"}, "choose from model"),
        ({"host_time": ("2ms", "1ms")}, "the least and the most"),
        ({"lag": 10**6}, "at most"),
    ],
)
def test_emulate_refuses_bad_arguments(keys, message):
    with pytest.raises(freshslot.InputError, match=message):
        freshslot.emulate(LAB, **keys)


@pytest.mark.parametrize("command", ["simulate", "emulate"])
def test_a_runs_table_says_what_made_it(command, printed, capsys):
    assert main([command, "lab.yaml", "--duration=0.5s", "--seed=2"]) == 0
    assert f"freshslot {freshslot.__version__} from lab, with seed 2" in capsys.readouterr().out


def test_a_scenario_without_a_name_is_known_by_its_file(printed, capsys):
    Path("my lab.yaml").write_text(json.dumps({key: LAB[key] for key in LAB.keys() - {"name"}}))
    assert main(["simulate", "my lab.yaml", "--slots=50"]) == 0
    made = (
        f"made by freshslot {freshslot.__version__} with seed 0: freshslot simulate 'my lab.yaml'"
    )
    assert capsys.readouterr().out.splitlines()[-1].startswith(made)


def test_an_emulation_gives_its_debts_assumptions_and_warnings(printed):
    flows = [{"source": "a", "to": "c", "target": 1}]
    Path("tight.yaml").write_text(json.dumps(LAB | {"flows": flows}))
    flags = "--policy=age-debt:rule=drift", "--duration=0.2s", "--record=run.fsr"
    summary = printed("emulate", "tight.yaml", *flags)
    assert summary["pairs"][0]["debt"] > 0
    assert "the model air" in summary["assumptions"][0]
    assert "fewer than 10 updates" in summary["warnings"][0]
    replayed = printed("replay", "run.fsr")
    assert all(replayed[key] == summary[key] for key in ("pairs", "assumptions", "command"))
    assert "warnings" not in replayed


@pytest.mark.parametrize(
    "run",
    [
        "simulate --slots=300 --lag=2 --seed=4 --slot=4ms --policy=round-robin",
        "emulate --duration=1s --seed=4 --fixed-links --control-delay=3ms --host-time=50us..1ms",
    ],
)
def test_a_lone_csv_holds_all_that_makes_it_again(run, printed, tmp_path, monkeypatch):
    printed(*run.split(), "lab.yaml", "--record=run.fsr")
    choice = "--table=ages --every=3 --from=0.1s --to=0.7s --pair==NA:c"
    assert main(["export", "run.fsr", *choice.split(), "-o", "ages.csv"]) == 0
    with open("ages.csv", newline="") as file:
        first, *later = csv.DictReader(file)
    assert (first["version"], first["seed"]) == (freshslot.__version__, "4")
    assert len(pd.read_csv("ages.csv").dropna()) == 1 + len(later) > 10

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    Path("FILE").write_text(first["scenario_text"])
    make_run, make_table = (shlex.split(each)[1:] for each in first["command"].split(" && "))
    assert main(make_run) == main([*make_table, "-o", "ages.csv"]) == 0
    assert Path("ages.csv").read_bytes() == (tmp_path / "ages.csv").read_bytes()


def test_simulate_and_emulate_share_a_duration_and_their_keys(printed):
    simulated, emulated = (
        printed(command, "lab.yaml", "--duration=1.5s", "--seed=2")
        for command in ("simulate", "emulate")
    )
    assert simulated.keys() - emulated.keys() == set()
    assert simulated["pairs"][0].keys() - emulated["pairs"][0].keys() == set()
    same = {"scenario": "lab", "seed": 2, "slots": 150, "duration_seconds": 1.5}
    same |= {"warmup_slots": 15, "version": freshslot.__version__}
    assert same.items() <= simulated.items() and same.items() <= emulated.items()
    assert freshslot.simulate(LAB, duration=1.5, seed=2).as_json() == simulated


@pytest.mark.parametrize(("policy", "duration_s"), [("age-difference", 8), ("csma", 2)])
def test_the_percentile_is_that_of_what_the_nodes_really_held(policy, duration_s, monkeypatch):
    arrivals, epochs_us, note = [], [], Emulation._note_update

    def noting(self, flow, destination, sampled_us):
        if flow == "=NA":
            arrivals.append((self.world.now, sampled_us))
            epochs_us.append(self.daemon.logic.progress.epoch_us - self.daemon.offset)
        note(self, flow, destination, sampled_us)

    monkeypatch.setattr(Emulation, "_note_update", noting)
    pair = freshslot.emulate(LAB, policy, duration=duration_s).pairs[0]
    arrived_us, sampled_us = np.array(arrivals).T
    now_us = epochs_us[-1] + np.arange(duration_s * 1e5, duration_s * 1e6, 20)
    ages_s = (now_us - sampled_us[np.searchsorted(arrived_us, now_us, "right") - 1]) / 1e6
    exact_s = np.quantile(ages_s, 0.99)
    assert pair.true_p99_age_seconds == pytest.approx(exact_s, rel=0.01)
    assert pair.measured_p99_age_seconds == pytest.approx(exact_s, rel=0.02)


def test_every_table_reads_as_export_writes_it(printed):
    result = freshslot.emulate(LAB, duration="1s", seed=5, record="run.fsr")
    assert main(["export", "run.fsr", "--format=parquet", "--every=1", "-o", "tables"]) == 0
    heading = f"# The run was made by freshslot {freshslot.__version__} from lab, with seed 5: "
    assert Path("tables/scenario.yaml").read_text().startswith(heading)
    assert freshslot.load_scenario("tables/scenario.yaml").name == "lab"
    for name in TABLES:
        frame = freshslot.read_table("run.fsr", name)
        exported = pd.read_parquet(f"tables/{name}.parquet")
        pd.testing.assert_frame_equal(frame, exported.astype(frame.dtypes.to_dict()))
    ages = freshslot.read_table("run.fsr", "ages")
    means = ages[ages.slot >= result.warmup_slots].groupby("flow").age.mean()
    assert means["=NA"] == pytest.approx(result.pairs[0].mean_age)
    assert (ages.attrs["seed"], ages.attrs["version"]) == (5, freshslot.__version__)
    assert len(freshslot.read_table("run.fsr", "ages", every=10)) == len(ages) / 10


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_summary_of_an_early_span_does_not_take_the_record_for_cut_short(tmp_path):
    freshslot.simulate(LAB, duration="10s", record=tmp_path / "run.fsr")
    table = freshslot.read_table(tmp_path / "run.fsr", start="1s", end="2s")
    assert table.mean_age.notna().all() and table.true_age_seconds.isna().all()


def test_read_table_says_what_is_wrong(tmp_path, monkeypatch):
    path = tmp_path / "run.fsr"
    freshslot.simulate(LAB, slots=3000, record=path)
    path.write_bytes(path.read_bytes() + b"damage" * 100)
    with pytest.warns(UserWarning, match="run.fsr"):
        freshslot.read_table(path, "updates")
    with pytest.raises(freshslot.InputError, match="choose from summary"):
        freshslot.read_table(path, "age")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(freshslot.InputError, match="`pandas` extra"):
        freshslot.read_table(path)
