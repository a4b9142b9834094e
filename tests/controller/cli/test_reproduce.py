import csv

import pytest
from matplotlib.image import imread

from freshslot import __version__
from freshslot.cli.main import main
from freshslot.study import reproduce
from freshslot.study.reproduce import debt_trace
from support.meshes import random_meshes


@pytest.fixture(scope="module")
def figures(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    assert main(["reproduce", "--quick", "-o", str(folder)]) == 0
    return folder


def columns(folder, figure):
    with (folder / f"figure-{figure}.csv").open() as file:
        rows = list(csv.DictReader(file))
    texts = "scenario", "algorithm", "version", "command"
    return {key: [(str if key in texts else float)(row[key]) for row in rows] for key in rows[0]}


@pytest.mark.parametrize("figure", range(3, 10))
def test_every_figure_has_a_picture_and_numbers(figures, figure):
    assert imread(figures / f"figure-{figure}.png").std() > 0.05
    numbers = columns(figures, figure)
    numbers.pop("scenario", None)
    assert set(numbers.pop("command")) == {
        f"freshslot reproduce --figure {figure} --seed 0 --quick"
    }
    assert set(numbers.pop("version")) == {__version__}
    assert set(numbers.pop("algorithm")) == {"prices" if figure == 6 else "drift"}
    assert all(min(values) >= 0 and len(values) > 1 for values in numbers.values())


def test_the_numbers_are_those_of_the_theory(figures):
    line = columns(figures, 7)
    assert line["nodes"] == [3, 6]
    assert line["age-difference"] == pytest.approx([2.5, 7], rel=1e-3)
    assert line["randomized"] == pytest.approx([4, 25], rel=0.15)
    assert columns(figures, 4)["whittle"][-1] == pytest.approx(88.34, abs=0.05)
    floods = columns(figures, 8)
    assert floods["mcds"] == sorted(floods["mcds"])
    assert floods["age-debt"] == pytest.approx(floods["mcds"], rel=0.02)


def test_debts_stay_bounded_only_with_the_corrected_targets():
    corrected = debt_trace(reproduce.CORRECTED_TARGETS, 3000)
    assert max(corrected[2000:]) <= 1.01 * max(corrected[:500])
    printed = debt_trace(reproduce.PRINTED_TARGETS, 1000)
    assert printed[-1] > 4 * printed[100] > 0


def test_the_full_sweeps_cover_every_connected_graph():
    assert len(reproduce.sweep_of(8, quick=False).scenarios) == 133
    weighted = reproduce.sweep_of(9, quick=False).scenarios
    assert len(weighted) == 21
    assert [flow.destinations[0].weight for flow in weighted[0].flows] == [15, 1, 1, 1, 1]


def test_random_meshes_have_the_stated_sizes_and_repeat():
    meshes = random_meshes(20)
    assert meshes == random_meshes(20)
    assert all(9 <= len(mesh.nodes) <= 25 and 3 <= len(mesh.flows) <= 8 for mesh in meshes)


def test_earlier_figures_are_kept_without_force(tmp_path, capsys):
    (tmp_path / "figure-5.csv").write_text("precious")
    words = ["reproduce", "--quick", "--figure", "5", "-o", str(tmp_path)]
    assert main(words) == 2 and "--force" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    assert main([*words, "--force"]) == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["figure-5.csv", "figure-5.png"]


def test_a_file_in_place_of_the_directory_is_refused(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert main(["reproduce", "-o", str(tmp_path / "taken")]) == 2
    assert "choose another --out" in capsys.readouterr().err
