"""The reference scenarios and two measured networks, which CI keeps beside the checkout."""

import json
from pathlib import Path

import pytest

from freshslot.cli._main import main
from freshslot.scenario._load import load_scenario

pytestmark = pytest.mark.computing

SHARED = Path(__file__).parents[3] / "shared"


def test_the_reference_scenarios_load_and_equal_the_examples():
    files = sorted((SHARED / "scenarios").glob("*.yaml"))
    if not files:
        pytest.skip("the reference scenarios are absent")
    for file in files:
        assert main(["check", str(file)]) == 0
        assert load_scenario(file) == load_scenario(file.stem)


@pytest.mark.parametrize(
    ("name", "flags", "nodes", "links"),
    [
        ("grenoble.k7.gz", "--sources 10 --interference two-hop", 50, 476),
        ("freifunk-leipzig.json", "", 87, 396),
    ],
)
def test_a_measured_network_imports_checks_and_runs(tmp_path, capsys, name, flags, nodes, links):
    data, out = SHARED / "data" / name, str(tmp_path / "site.yaml")
    if not data.exists():
        pytest.skip(f"{name} is absent")
    assert main(["import", str(data), "-o", out, *flags.split()]) == 0
    assert main(["check", out, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (len(facts["nodes"]), len(facts["links"]), facts["warnings"]) == (nodes, links, [])
    assert len({pair["destination"] for pair in facts["pairs"]}) == 1
    for policy in ("age-debt", "age-difference"):
        assert main(["simulate", out, "--policy", policy, "--slots", "10000", "--json"]) == 0
        ages = [pair["mean_age"] for pair in json.loads(capsys.readouterr().out)["pairs"]]
        # A flow that starved would average thousands of slots.
        assert len(ages) == 10
        assert max(ages) < 100
