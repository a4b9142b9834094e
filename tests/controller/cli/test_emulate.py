"""`emulate`, its records, and `compare --air`."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from freshslot.cli.main import main
from freshslot.testbed.emulator import VirtualTimeEmulator

SCENARIO = {
    "name": "lab",
    "policy": "age-difference",
    "links": [{"between": list(ends), "reliability": 0.8} for ends in ("ab", "bc")],
    "flows": [{"source": "a", "to": "c"}, {"source": "b", "to": "c"}],
}
COMPARE = "compare", "lab.yaml", "--duration=1s", "--workers=1"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("freshslot.cli.emulate.configure_logging", lambda *_: None)
    Path("lab.yaml").write_text(json.dumps(SCENARIO))

    def run(*words, status=0):
        assert main(words) == status
        return capsys.readouterr()

    return run


def test_its_record_opens_everywhere_and_says_that_it_was_emulated(command):
    flags = "--duration=1s", "--host-time=50us..150us", "--control-delay=1ms", "--record=run.fsr"
    summary = json.loads(command("emulate", "lab.yaml", *flags, "--json").out)
    said = "the model air, 1 ms of control delay and hosts that take 50 us to 150 us a frame"
    replayed = json.loads(command("replay", "run.fsr", "--json").out)
    assert replayed.pop("emulation") == {"text": said}
    assert replayed.items() <= summary.items() and replayed["true_age_seconds"] > 0.01
    text = command("replay", "run.fsr").out
    assert said in text and text.splitlines()[2].split()[5:7] == ["measured", "true"]
    assert said in command("export", "run.fsr").err
    assert said in Path("run-tables/events.csv").read_text()
    command("report", "run.fsr", "--no-simulation", "-o", "run.html")
    assert said in Path("run.html").read_text("utf-8")


def test_ctrl_c_ends_a_long_run_with_a_summary_and_a_whole_record(command):
    words = "emulate", "lab.yaml", "--slot=auto", "--duration=8h", "--record=run.fsr", "--json"
    run = [sys.executable, "-m", "freshslot", *words, "--verbose"]
    with subprocess.Popen(run, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        next(line for line in child.stderr if "slot 0: 3 nodes up" in line)
        child.send_signal(signal.SIGINT)
        out, _ = child.communicate(timeout=120)
    assert child.returncode == 0
    replayed = command("replay", "run.fsr", "--json")
    assert json.loads(replayed.out)["pairs"] == json.loads(out)["pairs"]
    assert replayed.err == ""


def test_compare_ranks_by_the_true_ages_that_emulate_gives(command):
    flags = "--air=model", "--policy=round-robin,age-difference", "--seeds=2", "--csv=out.csv"
    text = command(*COMPARE, *flags).out
    assert text.startswith("lab: 2 seeds of 1 s, model air") and "true age" in text
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    ages_s = {row["policy"]: float(row["true_age_seconds"]) for row in rows}
    assert list(ages_s.values()) == sorted(ages_s.values())
    alone = [command("emulate", "lab.yaml", "--duration=1s", "--json", f"--seed={s}") for s in "01"]
    total_s = sum(json.loads(each.out)["true_age_seconds"] for each in alone)
    assert ages_s["age-difference"] == pytest.approx(total_s / 2)


def test_kept_runs_are_reused_only_on_the_same_testbed(command, monkeypatch):
    made, run = [], VirtualTimeEmulator.run
    monkeypatch.setattr(
        VirtualTimeEmulator, "run", lambda *args: made.append(args[-1]) or run(*args)
    )
    monkeypatch.setattr("freshslot.study.jobs._has_dask_threads", lambda: False)  # or it forks
    monkeypatch.setattr("freshslot.study.runs.own_code", lambda: "unchanged")
    flags = "--policy=age-difference", "--seeds=1", "--vary=lag=1,3", "--keep=runs", "--json"

    def rows(*more):
        return json.loads(command(*COMPARE, *flags, "--air=model", *more).out)["rows"]

    first = rows()
    assert [(row["lag"], row["air"]) for row in first] == [(1, "model"), (3, "model")]
    assert rows() == first and made == [1, 3]
    assert rows("--host-time=1ms") != first and made == [1, 3, 1, 3]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["emulate", "lab.yaml", "--air=wifi"], "choose from model, wifi-2.4, wifi-5"),
        (["compare", "lab.yaml", "--air=wifi"], "choose from model, wifi-2.4, wifi-5"),
        (["compare", "lab.yaml", "--host-time=1ms"], "add --air model"),
        (["compare", "lab.yaml", "--air=model", "--slots=9"], "give --duration"),
        (["emulate", "lab.yaml", "--duration=1ms"], "give a longer one"),
    ],
)
def test_bad_flags_get_a_remedy(command, words, remedy):
    assert remedy in command(*words, status=2).err


def test_a_policy_that_the_radios_refuse_is_left_out_of_a_comparison(command):
    flags = "--air=model", "--slot=120us", "--duration=0.2s", "--seeds=1", "--workers=1"
    text = command("compare", "lab.yaml", "--policy=csma,round-robin", *flags).out
    assert "\ncsma " in text and "round-robin left out: node" in text and "cannot carry" in text
