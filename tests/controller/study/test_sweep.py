import csv
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.study import runs as runs_module
from freshslot.study.graphs import SHAPES, generated
from support.study_cases import Dice, Oldest

DOCS = Path(__file__).parents[3] / "docs/guides"
SHORT = {"slots": 400, "seeds": 2}


def lab(cam=None, door=None, up=0.6, down=0.6, **keys):
    links = [
        {"from": "cam", "to": "a.b", "reliability": up},
        {"from": "door", "to": "a.b", "reliability": down},
    ]
    flows = [
        {"source": "cam", "to": "a.b", "target": "40ms", **(cam or {})},
        {"source": "door", "to": "a.b", "sampling": "application", **(door or {})},
    ]
    return {"links": links, "flows": flows, **keys}


@pytest.fixture
def made(monkeypatch):
    """The seeds of the runs that are made."""
    seeds, run_jobs = [], runs_module.run_jobs

    def noting(runs, **settings):
        seeds.extend(run.seed for run in runs)
        return run_jobs(runs, **settings)

    monkeypatch.setattr(runs_module, "run_jobs", noting)
    return seeds


@pytest.mark.parametrize(
    ("key", "value", "written"),
    [
        ("slot", "5ms", lab(slot="5ms")),
        ("slot", 0.005, lab(slot="5ms")),
        ("links.reliability", 0.9, lab(up=0.9, down=0.9)),
        ("links.cam.a.b.reliability", "90%", lab(up=0.9)),
        ("flows.cam.weight", np.float64(3), lab({"weight": 3})),
        ("flows.cam.target", "25ms", lab({"target": "25ms"})),
        ("flows.payload", 3000, lab({"payload": 3000}, {"payload": 3000})),
        ("flows.door.cost.exponent", 2, lab(door={"cost": "power"})),
        (
            "flows.door.sampling.period",
            7,
            lab(door={"sampling": {"type": "application", "period": 7}}),
        ),
    ],
)
def test_a_point_is_the_comparison_of_the_scenario_as_it_would_be_written(key, value, written):
    (found,) = freshslot.sweep(lab(), {key: [value]}, ["age-debt"], **SHORT).comparisons
    assert found == freshslot.compare(written, ["age-debt"], **SHORT)
    assert found != freshslot.compare(lab(), ["age-debt"], **SHORT)


def test_a_parameter_goes_to_the_policies_that_take_it_and_the_rest_run_once(made):
    vary = {"policy.v": [1, 500], "lag": [0, 3]}
    rows = freshslot.sweep("mesh-9", vary, ["age-debt-flow", "round-robin"], **SHORT).rows
    assert len(rows) == 8 and len(made) == 12
    for row in rows:
        policy = row["policy"] + f":v={row['policy.v']}" * (row["policy"] != "round-robin")
        assert (
            row["cost"]
            == freshslot.compare("mesh-9", [policy], lag=row["lag"], **SHORT).policies[0].cost
        )
    rows = freshslot.sweep("line-8", {"policy.source": ["own", "numpy"]}, [Dice], **SHORT).rows
    assert rows[0]["cost"] != rows[1]["cost"]


@pytest.mark.parametrize("shape", SHAPES)
def test_generated_networks_are_sound_scenarios(shape):
    for nodes in (2, 3, 7, 16):
        scenario = freshslot.load_scenario(generated(shape, nodes))
        assert (len(scenario.nodes), len(scenario.flows)) == (nodes, nodes - 1)
    assert len(scenario.links) // 2 >= {"grid": 24, "mesh": 25}.get(shape, 15)


def test_a_policy_is_left_out_where_it_does_not_fit(capsys):
    words = ["line", "--vary", "nodes=2..4", "--policy", "whittle,round-robin", "--slots", "200"]
    assert main(["compare", *words]) == 0
    out = capsys.readouterr().out
    assert "whittle left out at nodes=3 and 1 more: " in out
    assert len(re.findall(r"(?m)^ +\d  [a-z]", out)) == 4


def test_the_table_is_tidy_and_the_plot_has_a_panel_and_a_band_for_each(capsys):
    vary = ["--vary", "links.reliability=0.5..0.7..0.1", "--vary", "interference=single,primary"]
    words = ["compare", "line-8", *vary, "--policy", "relay-index", "--slots", "300"]
    assert main([*words, "--csv"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert [row["links.reliability"] for row in rows[::2]] == ["0.5", "0.6", "0.7"]
    assert [row["interference"] for row in rows[:2]] == ["single", "primary"]
    assert main([*words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["rows"]
    assert [row["cost"] for row in printed] == [float(row["cost"]) for row in rows]

    vary = {"slot": ["1s", "20ms"], "interference": ["single", "primary"]}
    result = freshslot.sweep("line-8-lossy", vary, ["relay-index"], **SHORT)
    for axes, rows in zip(result.plot().axes, (result.rows[::2], result.rows[1::2]), strict=True):
        slow, quick = rows
        ages = [quick["mean_age_seconds"], slow["mean_age_seconds"]]
        assert axes.lines[0].get_xydata().T.tolist() == [[0.02, 1], ages]
        top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
        assert top == ages[1] + slow["age_half_width_seconds"] > ages[1]


def test_ranges_have_units_and_listed_policies_have_parameters(capsys):
    vary = ["--vary", "slot=auto,2ms..3ms", "--vary", "duty_cycle=20..60%..40%"]
    policies = ["age-debt-flow:v=3,alpha_max=90", "relay-index", "age-difference:routing=any"]
    words = ["line-8", *vary, "--policy", ",".join(policies), "--slots", "200", "--seeds", "1"]
    assert main(["compare", *words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["vary"] == {"slot": ["auto", "2ms", "3ms"], "duty_cycle": ["20%", "60%"]}
    assert {row["policy"] for row in printed["rows"]} == set(policies)
    owned_up = ["`slot: auto`" in str(each["assumptions"]) for each in printed["comparisons"]]
    assert owned_up == [True] * 2 + [False] * 4


def interrupt_at(count):
    def progress(done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_an_interrupted_sweep_goes_on_from_its_finished_runs(made, cache, caplog):
    def sweep(**more):
        return freshslot.sweep("mesh-9", {"lag": range(3)}, [Oldest], workers=1, **SHORT, **more)

    whole = sweep()
    with pytest.raises(KeyboardInterrupt):
        sweep(progress=interrupt_at(4))
    (kept,) = cache.iterdir()
    assert f"4 of 6 runs are kept in {kept}" in caplog.text
    with kept.open("a") as file:
        file.write('\n{"key": "torn by a cra')
    made.clear()
    assert sweep() == whole and len(made) == 2 and not kept.exists()


def test_kept_runs_serve_a_wider_sweep_until_the_plug_in_changes(made, tmp_path, monkeypatch):
    module = tmp_path / "swept.py"
    module.write_text("from support.study_cases import Oldest\nclass Mine(Oldest): ...\n")
    monkeypatch.syspath_prepend(tmp_path)

    def runs_made(lags):
        made.clear()
        more = {"keep": tmp_path / "runs", "workers": 1, **SHORT}
        freshslot.sweep("line-8", {"lag": lags}, ["swept:Mine"], **more)
        return len(made)

    assert [runs_made([0]), runs_made([0, 1]), runs_made([1])] == [2, 2, 0]
    module.write_text(module.read_text() + "# edited\n")
    assert runs_made([1]) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mesh-9 --vary lag", "KEY=VALUE"),
        ("mesh-9 --vary lag=1,", "KEY=VALUE"),
        ("mesh-9 --vary lags=1", "did you mean 'lag'"),
        ("mesh-9 --vary lag=4..1", "must rise"),
        ("mesh-9 --vary slot=500us..2ms", "mixes units"),
        ("mesh-9 --vary reliability=1", "write links.reliability"),
        ("mesh-9 --vary policy=whittle", "policy.PARAMETER"),
        ("grid", "--vary nodes="),
        ("grid --vary lag=1", "--vary nodes="),
        ("mesh-9 --vary lag=0.5", "at lag=0.5: 0.5 is not a whole number"),
        ("mesh-9 --vary lag=1 --vary lag=2", "twice"),
        ("mesh-9 --vary lag=1 --vary frame=99 --vary slot=1ms", "one thing or two"),
        ("mesh-9 --vary lag=0..999 --vary frame=100..999", "at most 10,000 points"),
        ("mesh-9 --vary slot=5", "has no unit"),
        ("mesh-9 --vary nodes=4", "star, line, grid, mesh"),
        ("star --vary nodes=1", "from 2 to"),
        ("mesh-9 --vary links.reliability=1,1.5", "at links.reliability=1.5"),
        ("mesh-9 --vary links.n1.zz.burst=3", "no link 'n1.zz'"),
        ("mesh-9 --vary flows.zz.weight=3", "no flow 'zz'"),
        ("mesh-9 --vary flows.colour=3", "flows.NAME.KEY"),
        ("mesh-9 --vary policy.zeal=3", "none of the policies takes"),
        ("mesh-9 --vary policy.v=-3", "above 0"),
        ("mesh-9 --vary lag=1 --policy whittle", "does not fit"),
        ("mesh-9 --vary lag=1 --policy whitle", "did you mean whittle"),
        ("line-8 --vary lag=1 --policy round-robin --keep notes", "other than kept runs"),
        ("line-8 --vary lag=1 --policy round-robin --keep absent/runs", "cannot be kept"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, message, made, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("precious")
    assert main(["compare", *words.split()]) == 2
    assert message in capsys.readouterr().err and not made
    assert (tmp_path / "notes").read_text() == "precious"


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (DOCS / "sweeps.md").read_text("utf-8")
    for command in re.findall("(?m)^freshslot (.*)", page):
        assert main(shlex.split(command)) == 0
    rows = list(csv.DictReader((tmp_path / "nodes.csv").read_text().splitlines()))
    costs = [float(row["cost"]) for row in rows if row["policy"] == "relay-index"]
    assert len(rows) == 12 and costs == sorted(costs)
    assert (tmp_path / "nodes.png").read_bytes().startswith(b"\x89PNG")
    capsys.readouterr()
    exec(page.partition("```python\n")[2].partition("```")[0], {})
    assert len(capsys.readouterr().out.splitlines()) == 16
    assert (tmp_path / "lag.pdf").read_bytes().startswith(b"%PDF")


def test_a_reliability_that_changes_would_replace_is_refused_or_warned_of(made):
    scenario = lab()
    scenario["links"][0]["changes"] = {"1s": 0.8, "2s": 0.9}
    with pytest.raises(freshslot.InputError, match=r"`changes` or the `trace` of cam -> a\.b"):
        freshslot.sweep(scenario, {"links.cam.a.b.reliability": [0.2, 0.9]})
    assert not made
    with pytest.warns(UserWarning, match="only the other links keep it"):
        freshslot.sweep(scenario, {"links.reliability": [0.2, 0.9]}, ["round-robin"], **SHORT)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("guard=1ms,2ms", "whatever the guard"),
        ("frame=500,1000", "sizes matter only"),
        ("flows.payload=10,20", "sizes matter only"),
        ("duty_window=60s,600s", "`duty_cycle`"),
        ("carrier_sense=true,false", "already keeps"),
        ("links.burst=2,20", "loses frames"),
    ],
)
def test_a_key_that_changes_no_figure_is_named_with_its_cause(vary, cause, capsys):
    words = ["line-8", "--vary", vary, "--vary", "slot=5ms,10ms", "--policy", "relay-index"]
    assert main(["compare", *words, "--slots", "300", "--seeds", "1"]) == 0
    (warning,) = re.findall("every value of .*", capsys.readouterr().err)
    assert vary.partition("=")[0] in warning and cause in warning


def test_a_key_for_all_links_does_not_undo_a_key_for_one():
    vary = {"links.cam.a.b.reliability": [0.3], "links.reliability": [0.9]}
    (found,) = freshslot.sweep(lab(), vary, ["round-robin"], **SHORT).comparisons
    assert found == freshslot.compare(lab(up=0.3, down=0.9), ["round-robin"], **SHORT)


def test_a_slot_that_auto_changes_along_a_sweep_is_shown_and_warned_of(capsys):
    words = ["compare", "star-10", "--vary", "lag=0,4", "--policy", "round-robin", "--slots", "400"]
    assert main([*words, "--slot", "auto"]) == 0
    out, err = capsys.readouterr()
    title, _, header, *rows = out.splitlines()[:5]
    longest, shortest = (" ".join(row.split()[-2:]) for row in rows)
    assert header.endswith(" slot") and title.endswith(f"slots from {shortest} to {longest}")
    assert f"`slot: auto` ranges from {shortest} to {longest}" in err
    assert main([*words, "--slot", "2ms"]) == 0
    out, err = capsys.readouterr()
    assert "slots from" not in out and "ranges from" not in err


def test_a_warning_names_the_points_that_it_concerns():
    vary = {"links.cam.a.b.reliability": [1e-6, 0.9]}
    with pytest.warns(UserWarning, match="no update arrived"):
        result = freshslot.sweep(lab(), vary, ["round-robin"], **SHORT)
    (warning,) = (text for text in result.warnings if "no update arrived" in text)
    assert warning.startswith("at links.cam.a.b.reliability=1e-06: under round-robin")
