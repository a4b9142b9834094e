"""Each seed's own network, the bands over them, and what a figure carries."""

import csv
import io
import json
import math
import random
import re
import shlex
import statistics
from pathlib import Path

import pytest
from PIL import Image

import freshslot
from freshslot.cli.main import main
from freshslot.provenance import Provenance
from freshslot.study import bands
from freshslot.study.graphs import generated
from support.band_coverage import held, repeated

POLICIES = ["relay-index", "round-robin"]
SHORT = {"slots": 500, "seeds": 3, "seed": 4, "workers": 1}
SEEDS = 4, 5, 6


def moving(**mobility):
    model = {"model": "random-waypoint", "area": [60, 60], "speed": 5, **mobility}
    return {
        "nodes": ["a", "b", "c"],
        "links": "discover",
        "air": {"range": 60, "mobility": model},
        "flows": [{"source": "a", "to": "c"}, {"source": "b", "to": "c"}],
    }


def costs_alone(scenarios, policy):
    runs = zip(scenarios, SEEDS, strict=True)
    return tuple(freshslot.simulate(each, policy, slots=500, seed=seed).cost for each, seed in runs)


def test_each_seed_has_its_own_network_which_all_policies_share():
    (found,) = freshslot.sweep("mesh", {"nodes": [8]}, POLICIES, **SHORT).comparisons
    networks = [generated("mesh", 8, seed) for seed in SEEDS]
    assert len({each.links for each in networks}) == found.networks == 3
    best, other = found.policies
    for row in best, other:
        assert row.seed_costs == costs_alone(networks, row.policy)
        assert row.cost - row.cost_low < row.half_width < row.cost_high - row.cost
    assert found.bound == pytest.approx(statistics.fmean(map(freshslot.lower_bound, networks)))
    ratios = [a / b for a, b in zip(other.seed_costs, best.seed_costs, strict=True)]
    assert other.ratio_to_best == pytest.approx(statistics.geometric_mean(ratios))
    worst = [
        max(pair.p99_age for pair in freshslot.simulate(each, best.policy, slots=500, seed=s).pairs)
        for each, s in zip(networks, SEEDS, strict=True)
    ]
    assert best.p99_age_seconds == pytest.approx(statistics.fmean(worst) * 0.01)


def test_a_pinned_network_stays_and_kept_runs_of_others_are_not_taken_for_it(tmp_path):
    def sweep(**more):
        keep = tmp_path / "runs"
        return freshslot.sweep("grid", {"nodes": [5]}, POLICIES[:1], keep=keep, **SHORT, **more)

    drawn, pinned = sweep(), sweep(network_seed=9)
    (found,) = pinned.comparisons
    assert found.policies[0].seed_costs == costs_alone([generated("grid", 5, 9)] * 3, POLICIES[0])
    assert "on one network" in pinned.plot().axes[0].get_ylabel()
    assert "over 3 networks" in drawn.plot().axes[0].get_ylabel()
    assert sweep() == drawn != pinned
    with pytest.raises(freshslot.InputError, match="nothing to draw"):
        freshslot.compare("line-8", network_seed=1)


@pytest.mark.parametrize(("pin", "networks"), [({}, 3), ({"seed": 7}, 1), ({"speed": 0}, 3)])
def test_movement_follows_the_seed_unless_the_scenario_pins_it(pin, networks):
    found = freshslot.compare(moving(**pin), ["relay-index"], **SHORT)
    assert found.networks == networks
    assert found.policies[0].seed_costs == costs_alone([moving(**pin)] * 3, "relay-index")


def test_a_policy_must_fit_every_network_of_a_point():
    sizes = [len(generated("mesh", 3, seed).links) for seed in range(6)]
    assert set(sizes) == {4, 6}
    result = freshslot.sweep(
        "mesh", {"nodes": [2, 3]}, ["whittle", POLICIES[0]], slots=200, seeds=6
    )
    assert [list(each.skipped) for each in result.comparisons] == [[], ["whittle"]]


def test_bands_hold_the_true_mean_of_repeated_sweeps():
    rows = repeated("mesh", {"nodes": [6]}, sweeps=20, slots=400)["round-robin"]
    hits = [held(rows, column) for column in ("cost", "p99_age_seconds", "ratio_to_best")]
    assert sum(map(sum, hits)) >= 52
    assert statistics.median(row["half_width"] / row["cost"] for row in rows) > 0.2


@pytest.mark.parametrize("sigma", [0.05, 0.3, 0.7])
def test_a_skewed_band_holds_about_95_in_100(sigma):
    draw, mean = random.Random(1), math.exp(sigma**2 / 2)
    samples = ([draw.lognormvariate(0, sigma) for _ in range(5)] for _ in range(1000))
    hits = sum(band.low <= mean <= band.high for band in map(bands.skewed_band, samples))
    assert 925 <= hits <= 975


def test_bands_stay_within_what_is_possible():
    assert bands.skewed_band([0, 0, 0]) == (0, 0, 0, 0)
    assert 0 < bands.skewed_band([0, 0, 3]).low < 1
    # Five networks that met every target do not show that all networks would.
    assert bands.share_band([1] * 5, 10)[:3] == (1, pytest.approx(0.566, abs=1e-3), 1)
    assert bands.ratio_band([1, 2], [0, 1]) is None


@pytest.mark.parametrize(
    ("measure", "column"),
    [
        ("cost", "cost"),
        ("mean-age", "mean_age_seconds"),
        ("p99", "p99_age_seconds"),
        ("targets-met", "share_of_targets_met"),
    ],
)
def test_a_plot_shows_the_measure_with_its_band(measure, column):
    vary = {"nodes": [3, 6], "flows.target": ["70ms"]}
    result = freshslot.sweep("line", vary, ["round-robin"], **SHORT)
    (axes,) = result.plot(measure=measure).axes
    assert list(axes.lines[0].get_ydata()) == [row[column] for row in result.rows]
    edges = set(axes.collections[0].get_paths()[0].vertices[:, 1])
    assert edges == {row[column + end] for row in result.rows for end in ("_low", "_high")}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--measure p99", "add --plot"),
        ("--measure targets-met --plot out.png", "needs targets"),
        ("--duration 1ms", "shorter than one slot"),
    ],
)
def test_bad_flags_are_refused_before_any_run(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["compare", "line-8", *words.split()]) == 2
    err = capsys.readouterr().err
    assert message in err and "done" not in err


def test_a_duration_is_the_same_time_at_every_slot():
    rows = freshslot.sweep("line-8", {"slot": ["5ms", "20ms"]}, POLICIES[:1], duration="4s").rows
    assert [row["slots"] for row in rows] == [800, 200]


@pytest.mark.parametrize("more", [[], ["--vary", "slot=5ms,10ms"]])
def test_a_csv_and_a_plot_are_made_again_from_themselves_alone(more, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scenario = moving() | {"name": '=a, "b" 温室'}
    scenario["flows"][0]["target"] = "23ms"
    Path("my lab.yaml").write_text(json.dumps(scenario))
    words = ["compare", "my lab.yaml", "--policy=age-debt:v=3,alpha_max=9,round-robin", *more]
    flags = ["--duration=3s", "--seeds=2", "--seed=3", "--lag=1", "--measure=p99"]
    assert main([*words, *flags, "--csv=first.csv", "--plot=first.png"]) == 0
    first = next(csv.DictReader(io.StringIO(Path("first.csv").read_text("utf-8"))))
    assert (first["version"], first["first_seed"]) == (freshslot.__version__, "3")
    assert f"with seeds 3 to 4: {first['command']}\n" in capsys.readouterr().out
    with Image.open("first.png") as image:
        carried = json.loads(image.info["Description"])
    assert (carried["scenario_text"], carried["seeds"]) == (first["scenario_text"], [3, 4])

    Path("my lab.yaml").write_text(first["scenario_text"], "utf-8")
    assert carried["command"].startswith(first["command"])
    assert main([*shlex.split(carried["command"])[1:], "--csv=again.csv"]) == 0
    assert Path("again.csv").read_bytes() == Path("first.csv").read_bytes()
    assert Path("figure.png").read_bytes() == Path("first.png").read_bytes()


@pytest.mark.parametrize("name", ["chart.svg", "chart.pdf"])
def test_a_lone_point_has_a_bar_and_every_format_holds_the_scenario(name, tmp_path):
    result = freshslot.sweep("line-8-lossy", {"lag": [1]}, POLICIES[:1], **SHORT)
    (row,), (axes,) = result.rows, result.plot(tmp_path / name).axes
    (bar,) = axes.collections[-1].get_segments()
    assert list(bar[:, 1]) == [row["cost_low"], row["cost_high"]]
    assert re.search(rb"scenario_text.*reliability", (tmp_path / name).read_bytes())


def test_a_long_scenario_is_spread_over_cells_that_a_spreadsheet_holds():
    cells = Provenance(command="c", scenario_text="x" * 70_000).cells()
    assert list(cells) == ["command", "scenario_text", "scenario_text_2", "scenario_text_3"]
    assert max(map(len, cells.values())) < 32_767 and sum(map(len, cells.values())) == 70_001


def test_the_documented_plot_of_three_policies_gives_the_same_csv_twice(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs/guides/emulate.md").read_text("utf-8")
    (command,) = re.findall("(?m)^freshslot (compare .*--vary nodes=.*)", page)
    small = re.sub(r"nodes=\S+", "nodes=2,3", command) + " --duration 100ms --seeds 2 --workers 1"
    monkeypatch.chdir(tmp_path)
    written = []
    for _ in range(2):
        assert main([*shlex.split(small), "--force"]) == 0
        written.append(Path("ages.csv").read_text("utf-8"))
    assert written[0] == written[1]
    rows = list(csv.DictReader(io.StringIO(written[0])))
    assert sorted(row["policy"] for row in rows) == sorted(["age-debt", "csma", "paced"] * 2)
    assert all(0 < float(r["true_age_seconds"]) < float(r["true_p99_age_seconds"]) for r in rows)
    assert Path("ages.png").read_bytes().startswith(b"\x89PNG")
