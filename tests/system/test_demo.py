"""`demo` and the live part of `bench`, as whole processes. Nothing here asserts speed."""

import json
import subprocess
import sys

import pytest

from freshslot.bench.runs import run_bare, run_product
from support.live import Lab


def demo(*flags):
    command = [sys.executable, "-m", "freshslot", "demo", "mesh-9", "--metrics=off", "--json"]
    done = subprocess.run([*command, *flags], capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def test_the_summary_adds_up_and_nothing_collides():
    summary = demo("--slot=25ms", "--duration=3s")
    fates = [summary[fate] for fate in ("delivered", "late", "lost", "unknown", "missed")]
    assert summary["slots"] == 120
    assert summary["grants"] == sum(fates)
    assert summary["delivered"] > 0 == summary["collisions"]
    assert summary["cost"] == pytest.approx(sum(pair["mean_cost"] for pair in summary["pairs"]))
    assert all(pair["measured_age_seconds"] > 0 for pair in summary["pairs"])


def test_every_kind_of_run_has_the_keys_that_apply_to_it(tmp_path):
    lab, flags = Lab(tmp_path), ("mesh-9", "--slot=25ms", "--duration=1s", "--json")
    live = "--metrics=off", "--bind=tcp://127.0.0.1:*", "--wait=0.1s"
    simulated, emulated, run = (
        json.loads(lab.command(*words, *flags).stdout)
        for words in (["simulate"], ["emulate"], ["run", *live])
    )
    shown = demo(*flags[1:])
    true_ages = {"true_age_seconds", "true_p99_age_seconds"}
    # A live run logs its warnings. In its replay, that key says that the record is not whole.
    assert simulated.keys() - run.keys() == {"warnings"}
    assert shown.keys() == run.keys() | {"collisions"}
    assert emulated.keys() == shown.keys() | true_ages | {"emulation", "warnings"}
    assert simulated["pairs"][0].keys() < run["pairs"][0].keys() == shown["pairs"][0].keys()
    assert emulated["pairs"][0].keys() == run["pairs"][0].keys() | true_ages
    assert shown["assumptions"] and not run["assumptions"]
    for summary, name in ((shown, "demo"), (run, "run")):
        assert summary["command"].startswith(f"freshslot {name} FILE --policy ")
        assert summary["slots"] == simulated["slots"] == emulated["slots"]


def test_a_slow_control_path_raises_the_lag():
    summary = demo("--slot=10ms", "--duration=2s", "--control-delay=30ms")
    assert summary["lag"] >= 6
    assert summary["delivered"] > 0 == summary["collisions"]


def test_the_benchmark_measures_the_product_and_the_bare_loop():
    product, bare = run_product("mesh-9", 20_000, 2), run_bare(9, 20_000, 0, 2)
    for run in (product, bare):
        assert run.cpu_us_per_slot > 0
        assert 0 <= run.missed_percent < 100
    # The nodes' clocks are hours apart, so a wrong reference would be out by that much.
    assert min(product.clock_errors_us) < 1_000_000
