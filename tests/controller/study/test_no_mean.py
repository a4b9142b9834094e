"""A pair that gets too few updates has no mean, and flatters nothing."""

import csv
import io
import json
import math

import pytest

import freshslot
from freshslot.cli.main import main
from support.study_cases import OnlyTheFirst, star

pytestmark = pytest.mark.filterwarnings("ignore:under .* update")

NOTHING_ARRIVES = """
slot: 1ms
policy: timetable
duty_cycle: 0.1%
links: [{between: [cam, relay], reliability: 0.7}, {between: [relay, base], reliability: 0.7}]
flows: [{source: cam, to: base, payload: 1MiB}]
"""
FIGURES = ("mean_age", "mean_cost", "mean_age_seconds", "p99_age", "max_age")


def test_simulate_says_that_no_update_arrived_and_gives_no_mean(tmp_path, capsys):
    (file := tmp_path / "nothing.yaml").write_text(NOTHING_ARRIVES)
    words = ["simulate", str(file), "--policy", "relay-index"]
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert "no update arrived" in out and "no cost" in out and "55,000" not in out
    assert "no update arrived for cam -> base" in err
    assert main([*words, "--json"]) == 0
    printed = capsys.readouterr().out
    result = json.loads(printed)
    (pair,) = result["pairs"]
    assert [pair[name] for name in FIGURES] == [None] * 5 and "55000" not in printed
    assert (result["cost"], pair["updates"]) == (None, 0)


@pytest.mark.parametrize(
    ("scenario", "updates"),
    [
        (star({"sampling": {"type": "periodic", "period": 1500}}, reliability=1), 2),
        (star({}, reliability=1, link={"changes": {50: 0}}), 50),
    ],
)
def test_a_mean_that_would_only_reflect_the_runs_length_is_not_given(scenario, updates):
    with pytest.warns(UserWarning) as warned:
        result = freshslot.simulate(scenario, slots=2000)
    assert "too few updates arrived after the warm-up" in str(warned[-1].message)
    assert (result.cost, result.pairs[0].mean_age, result.pairs[0].updates) == (
        math.inf,
        None,
        updates,
    )


@pytest.mark.parametrize(
    ("scenario", "warning"),
    [
        (star({"sampling": {"type": "periodic", "period": 500}}), "fewer than 10 updates"),
        (star({}, link={"changes": {500: 0}}), "depends on the run's length"),
        (star({"cost": "exp"}, reliability=0.3), "one slot makes up over a tenth of the cost"),
    ],
)
def test_a_doubtful_mean_comes_with_a_warning(scenario, warning):
    with pytest.warns(UserWarning, match=warning):
        assert freshslot.simulate(scenario, slots=2000).cost > 200


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_steep_cost_whose_mean_has_settled_gets_no_warning():
    scenario = star({"cost": "exp"}, {"cost": "power"}, reliability=0.97)
    assert freshslot.simulate(scenario, "round-robin", slots=20_000).warnings == ()


@pytest.mark.parametrize(
    "goal", [{"target": 10**6}, {"cost": {"type": "threshold", "threshold": 5000}, "target": "1%"}]
)
def test_a_target_is_not_met_by_a_run_too_short_to_miss_it(goal):
    scenario = star({}, goal)
    assert freshslot.simulate(scenario, OnlyTheFirst, slots=300).pairs[1].target_met is False
    (row,) = freshslot.compare(scenario, [OnlyTheFirst], slots=300, seeds=1).policies
    assert row.targets_missed == 1


def test_check_targets_does_not_call_a_target_met_when_nothing_arrives():
    report = freshslot.check_targets(star({"target": 10**7}, reliability=1e-12))
    assert not report.reachable and report.pairs[0].mean_cost is None


def test_a_policy_that_starves_a_light_pair_ranks_last_and_has_no_cost(capsys, tmp_path):
    freshslot.save_scenario(star({}, {"weight": 1e-6}), file := tmp_path / "light.yaml")
    words = ["compare", str(file), "--slots", "300", "--seeds", "2", "--workers", "1"]
    words += ["--policy", "support.study_cases:OnlyTheFirst,round-robin"]
    assert main([*words, "--plot", str(tmp_path / "costs.svg")]) == 0
    fair, starving = capsys.readouterr().out.splitlines()[3:5]
    assert fair.startswith("round-robin") and starving.endswith("no update arrived for a pair")
    assert "no update arrived" in (tmp_path / "costs.svg").read_text()
    assert main([*words, "--csv"]) == 0
    _, row = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [row[key] for key in ("cost", "mean_age", "ratio_to_bound")] == [""] * 3
    assert row["pairs_without_mean"] == "1"


def test_one_seed_without_a_mean_leaves_the_comparison_without_one():
    scenario = star({}, reliability=0.002)
    (row,) = freshslot.compare(scenario, ["round-robin"], slots=1000, seeds=8).policies
    assert min(row.seed_costs) < max(row.seed_costs) == math.inf
    assert (row.cost, row.half_width, row.pairs[0].mean_age) == (math.inf, None, None)


@pytest.mark.parametrize("values", [[1e-9, 0.5], [1e-9, 1e-8]])
def test_a_sweeps_plot_has_a_gap_and_a_mark_where_there_is_no_mean(values, tmp_path):
    settings = {"slots": 300, "seeds": 2, "keep": tmp_path / "runs"}
    result = freshslot.sweep(star({}), {"links.reliability": values}, ["round-robin"], **settings)
    assert result.rows[0]["cost"] == math.inf and result.as_json()["rows"][0]["cost"] is None
    json.dumps(result.as_json(), allow_nan=False)
    figure = result.plot(tmp_path / "sweep.png")
    curve, marks = figure.axes[0].lines[:2]
    assert math.isnan(curve.get_ydata()[0]) and marks.get_xdata()[0] == 1e-9
    assert "no mean" in figure.legends[0].get_texts()[-1].get_text()
    again = freshslot.sweep(star({}), {"links.reliability": values}, ["round-robin"], **settings)
    assert again == result
