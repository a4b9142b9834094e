import csv
import io
import json
import math
import statistics
import sys
from xml.etree import ElementTree

import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.cli.progress import progress_line

SHORT = ["--slots", "2000", "--seeds", "3"]
HOSTILE = '=SUM(A1), "$\\oops$" <b> 温室'


@pytest.fixture
def compare(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(["compare", *words]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def hostile(tmp_path):
    links, flows = [{"between": ["a", "b"], "reliability": 0.5}], [{"source": "a", "to": "b"}]
    file = tmp_path / "hostile.yaml"
    file.write_text(json.dumps({"name": HOSTILE, "links": links, "flows": flows}))
    return str(file)


def test_the_table_ranks_what_fits_and_explains_the_rest(compare):
    out, err = compare("mesh-9", *SHORT)
    lines = out.splitlines()
    assert lines[0] == "mesh-9: 3 seeds of 2,000 slots, lag 0"
    rows = [line.replace(" (drift)", "").split() for line in lines if "+/-" in line]
    costs = [float(row[1]) for row in rows]
    assert costs == sorted(costs)
    assert [float(row[4]) for row in rows] == pytest.approx([c / 35.89 for c in costs], abs=3e-3)
    assert rows[-1][0] == "randomized" and rows[-1][5] == "101.4"
    assert "lower bound 35.89" in lines
    left_out = {line.split()[0] for line in lines if " left out: " in line}
    contending = {line.split()[0] for line in lines if "needs `--air model`" in line}
    assert contending == {"paced", "csma", "aloha"}
    assert left_out - contending == {"max-weight", "whittle", "mcds", "optimal", "look-ahead"}
    assert f"{3 * len(rows)}/{3 * len(rows)} done" in err


def test_json_holds_the_runs_that_simulate_gives_and_their_interval(compare):
    words = ["--policy", "randomized", "--seed", "7", "--lag", "2", "--json"]
    result = json.loads(compare("mesh-9", *SHORT, *words).out)
    runs = [
        freshslot.simulate("mesh-9", "randomized", slots=2000, seed=seed, lag=2).cost
        for seed in (7, 8, 9)
    ]
    (row,) = result["policies"]
    assert (result["seeds"], result["lag"], row["seed_costs"]) == ([7, 8, 9], 2, runs)
    assert row["cost"] == pytest.approx(statistics.fmean(runs))
    assert row["half_width"] == pytest.approx(4.30265 * statistics.stdev(runs) / math.sqrt(3))
    assert row["ratio_to_bound"] == pytest.approx(row["cost"] / result["bound"])


def test_one_seed_has_no_interval_and_no_bound_has_no_ratio(compare):
    words = ["flood-ring-5", "--policy", "mcds", "--slots", "1500", "--seeds", "1"]
    (row,) = json.loads(compare(*words, "--json").out)["policies"]
    assert (row["cost"], row["half_width"], row["ratio_to_bound"]) == (175, None, None)
    out = compare(*words).out
    assert "no lower bound: it needs unicast" in out and "interval" not in out


def test_policies_can_be_listed_and_take_parameters(compare):
    words = ["--policy", "whittle,auto,whittle", "--policy", "age-debt:targets_from=optimal"]
    rows = json.loads(compare("four-costs", *SHORT, *words, "--json").out)["policies"]
    by_name = {row["policy"]: row for row in rows}
    assert len(rows) == 3 and rows[-1]["policy"] == "whittle"
    assert by_name["auto"]["chosen"] == "optimal"
    assert by_name["age-debt:targets_from=optimal"]["targets_missed"] == 0


def test_the_table_counts_missed_targets(compare):
    out = compare("four-costs-targets", *SHORT, "--policy", "optimal,round-robin").out
    optimal, turns = (line for line in out.splitlines() if "+/-" in line)
    assert optimal.endswith("met") and turns.endswith("2 missed")


def test_csv_keeps_text_as_text_and_numbers_whole(compare, hostile):
    words = [hostile, *SHORT, "--policy", "age-debt:v=3,alpha_max=9"]
    (row,) = csv.DictReader(io.StringIO(compare(*words, "--csv").out))
    assert (row["scenario"], row["policy"]) == (f"'{HOSTILE}", "age-debt:v=3,alpha_max=9")
    printed = json.loads(compare(*words, "--csv", "out.csv", "--json").out)
    with open("out.csv", encoding="utf-8", newline="") as file:
        assert list(csv.DictReader(file)) == [row]
    assert float(row["cost"]) == printed["policies"][0]["cost"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_plots_draw_any_name_as_text(compare, hostile, tmp_path):
    for name in ("chart.png", "chart.SVG"):
        compare(hostile, *SHORT, "--policy", "whittle,randomized", "--plot", name)
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(tmp_path / "chart.SVG").getroot().tag.endswith("svg")


def test_a_file_is_replaced_only_with_force(compare, tmp_path):
    (tmp_path / "out.csv").write_text("precious")
    words = ["line-8", *SHORT, "--policy", "round-robin", "--csv", "out.csv"]
    assert "--force" in compare(*words, status=2).err
    assert (tmp_path / "out.csv").read_text() == "precious"
    compare(*words, "--force")
    assert "round-robin" in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--json", "--csv"], "give --csv a file name"),
        (["--plot", "chart.bmp"], ".png, .svg or .pdf"),
        (["--plot", "missing/chart.png"], "check its directory"),
        (["--csv", "."], "is a directory"),
        (["--csv", "hostile.yaml", "--force"], "must be different files"),
        (["--policy", "whitle"], "did you mean whittle"),
        (["--policy", "whittle,"], "policy"),
    ],
)
def test_bad_input_is_refused_before_any_run(compare, hostile, words, message):
    out, err = compare(hostile, *words, status=2)
    assert message in err and "done" not in err and not out


def test_a_terminal_gets_a_bar_that_is_cleared_afterwards(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_line("[red]runs\x1b[2J") as progress:
        progress(1, 2)
    err = capsys.readouterr().err
    assert "[red]runs\\x1b[2J" in err and "1/2" in err
    assert err.endswith("\x1b[1A\x1b[2K") and err.count("\n") == 1
