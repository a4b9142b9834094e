"""The release and the working tree in one network, as during an upgrade."""

import json
import random

import pytest

from support.live import PATIENCE_S, Lab
from support.release_runs import NODES, succeed

SCENARIO = """
slot: 30ms
links:
  - {between: [cam, relay], reliability: 0.9}
  - {between: [relay, base], reliability: 0.9}
flows:
  - {source: cam, to: base, sampling: application, payload: 5kB}
  - {source: base, to: cam, sampling: application}
"""


@pytest.fixture(scope="module")
def versions(release, tree):
    return {"release": release, "tree": tree}


@pytest.fixture(scope="module")
def bundles(versions, tmp_path_factory):
    """The command that runs each version's bundle."""
    folder = tmp_path_factory.mktemp("bundles")
    for name, version in versions.items():
        version.run("bundle", "--out", folder / f"{name}.pyz")
    return {name: [version.python, folder / f"{name}.pyz"] for name, version in versions.items()}


def test_a_slot_is_chosen_that_the_releases_agents_can_hold(bundles, tmp_path):
    with Lab(tmp_path) as lab:
        text = SCENARIO.replace("30ms", "auto").replace(", sampling: application", "")
        daemon = lab.run(lab.scenario(text))
        for node, name in zip(NODES, ("release", "tree", "release"), strict=True):
            lab.agent(node, program=bundles[name])
        daemon.wait_for_log("slot 0: 3 nodes up")
        daemon.wait_for_updates()
        assert daemon.summary()["slot_choice"]["spare_seconds"] >= 0.001


@pytest.mark.parametrize(
    ("controller", "agents"),
    [
        ("tree", "release release release"),
        ("release", "tree tree tree"),
        ("tree", "release tree release"),
        ("release", "tree release tree"),
    ],
)
def test_payloads_cross_under_the_releases_keys(versions, bundles, tmp_path, controller, agents):
    version_of = dict(zip(NODES, agents.split(), strict=True))
    other = {"release": "tree", "tree": "release"}
    with Lab(tmp_path) as lab:
        file = lab.scenario(SCENARIO)
        keys = json.loads(versions["release"].run("keys", file, "--out", tmp_path / "k", "--json"))
        daemon = lab.run(file, "--key", keys["controller"], program=versions[controller].freshslot)
        for node, name in version_of.items():
            lab.agent(node, "--key", keys["nodes"][node], program=bundles[name])
        daemon.wait_for_slots(1)

        # One payload needs fragments. An application need not be of its agent's version.
        for source, sink, size in (("cam", "base", 5000), ("base", "cam", 20)):
            payload = random.Random(size).randbytes(size).hex()[:size]
            succeed(lab, bundles[other[version_of[source]]], "publish", "--node", source, payload)
            once = ("--node", sink, "--count=1", f"--timeout={PATIENCE_S}s", "--format=raw")
            assert succeed(lab, bundles[other[version_of[sink]]], "subscribe", *once) == payload
        daemon.wait_for_metric("updates_total", flow="base")

        control = ("ctl", "--controller", lab.endpoint, "--key", keys["operators"]["operator"])
        succeed(lab, versions[other[controller]].freshslot, *control, "weight", "cam", "3")
        daemon.wait_for_slots(20)
        assert daemon.state()["changes"] == 1
        metrics = daemon.metrics()
        assert metrics("rejected_total") == 0
        for event in ("forged", "foreign", "malformed_frames", "malformed_messages"):
            assert metrics("node_events_total", event=event) == 0
        assert [pair["updates"] for pair in daemon.summary()["pairs"]] == [1, 1]


def test_a_released_agent_is_told_that_it_cannot_pack(versions, bundles, tmp_path):
    with Lab(tmp_path) as lab:
        daemon = lab.run(
            lab.scenario("packing: true" + SCENARIO), program=versions["tree"].freshslot
        )
        agent = lab.agent("cam", program=bundles["release"])
        assert agent.wait() != 0
        assert "too old to pack" in agent.log()
        daemon.wait_for_metric("rejected_total", cause="unfit")


@pytest.mark.parametrize(("controller", "agents"), [("tree", "release"), ("release", "tree")])
def test_a_survey_measures_the_other_versions_agents(
    versions, bundles, tmp_path, controller, agents
):
    with Lab(tmp_path) as lab:
        for node in "ab":
            lab.agent(node, program=bundles[agents])
        survey = ("survey", "--bind", lab.endpoint, "--expect=2", "--frames=10", "--slot=30ms")
        succeed(lab, versions[controller].freshslot, *survey, "--wait=60s", "-o", "found.yaml")
    with (found := tmp_path / "found.yaml").open("a") as file:
        file.write("flows: [{source: a, to: b}]\n" * ("\nflows:" not in found.read_text()))
    [scenario] = versions["tree"].ask("scenarios", found).values()
    assert {link["sender"] + link["receiver"] for link in scenario["links"]} == {"ab", "ba"}
