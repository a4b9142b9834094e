"""The programs in the release's manual run unchanged."""

import json
import re
import shlex
import tomllib

import pytest

from support.live import Lab, line
from support.release import output_of
from support.release_runs import save_documented
from support.release_surface import differences


def test_the_policy_gives_the_same_result(release, tree, tmp_path):
    save_documented(tmp_path, "policies.md", "class NearestFirst", "nearest")
    [command] = re.findall(r"^freshslot (.*nearest:.*)", release.document("policies.md"), re.M)
    words = [*shlex.split(command), "--slots=2000", "--json"]
    old, new = (json.loads(version.run(*words, cwd=tmp_path)) for version in (release, tree))
    assert "NearestFirst" in old["policy"]
    assert differences(old, new) == []


def test_the_study_prints_the_same(release, tree, tmp_path):
    save_documented(tmp_path, "compare.md", "import freshslot", "study")
    old, new = (output_of(version.python, tmp_path / "study.py") for version in (release, tree))
    assert "Oldest" in old
    # The first two lines are ages under age debt with a target, which has since been improved.
    old, new = old.splitlines(), new.splitlines()
    assert new[2:] == old[2:]
    for (flow, age), (was, before) in zip(
        map(str.split, new[:2]), map(str.split, old), strict=False
    ):
        assert (flow, float(age)) == (was, pytest.approx(float(before), rel=0.05))


def test_the_radio_carries_a_payload(tree_run):
    assert tree_run.received == "21.5"


@pytest.fixture
def lab_with_package(release, tmp_path):
    """Both plug-ins are installed, under the short names that the manual declares."""
    save_documented(tmp_path, "policies.md", "class NearestFirst", "nearest")
    save_documented(tmp_path, "radios.md", "class SocketRadio", "my_radio")
    lines = []
    for listing in release.listings("toml"):
        for group, points in tomllib.loads(listing)["project"]["entry-points"].items():
            lines += [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (package := tmp_path / "mine-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (package / "entry_points.txt").write_text("\n".join(lines))
    with Lab(tmp_path) as lab:
        lab.env["PYTHONPATH"] = str(tmp_path)
        yield lab


def test_the_policy_runs_live_under_its_short_name(lab_with_package, tree):
    lab = lab_with_package
    file = lab.scenario(line("a", "b", "c"))
    lab.fleet(file)
    daemon = lab.run(file, "--policy=nearest-first", program=tree.freshslot)
    daemon.wait_for_updates()
    assert daemon.summary()["policy"] == "nearest-first"


def test_the_radio_is_found_under_its_short_name(lab_with_package, tree):
    lab = lab_with_package
    agent = lab.agent("a", radio="socket:baud=1", program=tree.agent)
    assert agent.wait() == 2
    assert "give path=FILE and nothing else" in agent.log()
