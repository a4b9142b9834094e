import itertools

import pytest

from freshslot.accounting import feed
from freshslot.cli.main import main
from freshslot.scenario.load import scenario_from_text
from freshslot.scenario.model import Node, SlotChoice
from freshslot.survey.counting import Tally
from freshslot.survey.measurements import Measurements
from freshslot.survey.surveyed import slot_advice, surveyed_scenario
from freshslot_agent.internal import NodeTiming

# a - b - c, where a and c do not hear each other.
LINE = {(0, 1): 90, (1, 0): 80, (1, 2): 70, (2, 1): 60, (0, 2): 0, (2, 0): 0}


def timings_of(airtime_us):
    return [NodeTiming("a", lambda _: airtime_us, 1400, [100], 20, 20_000)]


def tally_of(delivered_of_100):
    tally = Tally()
    for (sender, receiver), count in delivered_of_100.items():
        fates = [feed.DELIVERED] * count + [feed.LOST] * (100 - count)
        fates += [feed.MISSED, feed.UNKNOWN] * 20
        grants = [feed.GrantOutcome(0, feed.PROBE, sender, f, 0, [receiver], [f]) for f in fates]
        tally.slots_closed(feed.ClosedSlots(1, 0, grants, [], 0))
    return tally


def links(scenario):
    return {link.sender + link.receiver: link.reliability for link in scenario.links}


def test_only_losses_lower_a_reliability_and_flows_go_to_the_centre():
    text, _ = surveyed_scenario(
        None, Measurements([Node(name=name) for name in "abc"], tally_of(LINE), 64)
    )
    scenario = scenario_from_text(text)
    assert links(scenario) == {"ab": 0.9, "ba": 0.8, "bc": 0.7, "cb": 0.6}
    assert scenario.policy.name == "auto"
    assert [(flow.source, goal.node) for flow, goal in scenario.pairs] == [("a", "b"), ("c", "b")]
    assert (scenario.slot_is_auto, scenario.packing, scenario.flows[0].payload_bytes) == (
        True,
        True,
        64,
    )


def test_a_given_file_keeps_its_flows_its_slot_and_the_links_of_an_absent_node():
    given = scenario_from_text("""
slot: 20ms
nodes: [a, b, c, d]
links: [{between: [a, c]}, {between: [c, d], reliability: 0.5}]
flows: [{source: a, to: d, target: 200ms}]
""")
    text, notes = surveyed_scenario(given, Measurements(given.nodes, tally_of(LINE), 32))
    scenario = scenario_from_text(text)
    assert links(scenario) == {"ab": 0.9, "ba": 0.8, "bc": 0.7, "cb": 0.6, "cd": 0.5, "dc": 0.5}
    assert (scenario.flows, scenario.slot_s) == (given.flows, 0.02)
    assert any("they sent nothing: 'd'" in note for note in notes)


def test_bursts_and_changes_are_kept():
    given = scenario_from_text("""
links:
  - {between: [a, b], burst: 20, changes: {10s: 0.2}}
  - {from: b, to: c, burst: 2}
  - {from: a, to: c, changes: {5s: 1}}
flows: [{source: a, to: c}]
""")
    text, _ = surveyed_scenario(given, Measurements(given.nodes, tally_of(LINE | {(1, 2): 20}), 32))
    found = {link.sender + link.receiver: link for link in scenario_from_text(text).links}
    assert found["ab"] == given.links[0].model_copy(update={"reliability": 0.9})
    assert (found["bc"].reliability, found["bc"].burst) == (0.2, 4)
    assert (found["ac"].reliability, found["ac"].changes) == (0, given.links[3].changes)
    assert "ca" not in found


def test_a_path_over_a_link_that_is_not_there_is_kept_with_a_note():
    given = scenario_from_text("""
nodes: [a, b, c]
links: [{between: [a, c]}]
flows: [{source: a, to: c, path: [a, c]}]
""")
    text, notes = surveyed_scenario(given, Measurements(given.nodes, tally_of(LINE), 32))
    assert "path" in text
    assert "`freshslot check` says which" in notes[-1]


@pytest.mark.parametrize(("airtime_us", "slot"), [(300, "0.45 ms"), (90_000, "90.16 ms")])
def test_the_advice_follows_the_airtime_and_not_the_round_trip_or_a_stall(airtime_us, slot):
    nodes = [Node(name=name) for name in "ab"]
    tally = tally_of({(0, 1): 100})
    text, _ = surveyed_scenario(None, Measurements(nodes, tally, 32))
    readings_s = itertools.accumulate(itertools.chain([0, 1.0], itertools.repeat(4e-6)))
    advice = slot_advice(text, timings_of(airtime_us), readings_s.__next__)
    assert f"would now choose a slot of {slot}" in advice


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_the_file_is_saved_before_the_slow_advice(tmp_path, monkeypatch, is_interrupted):
    file = tmp_path / "lab.yaml"

    def advise(text, timings):
        assert file.read_text() == text
        if is_interrupted:
            raise KeyboardInterrupt
        return "advice"

    measured = Measurements(
        [Node(name=name) for name in "abc"], tally_of(LINE), 32, timings_of(300)
    )
    monkeypatch.setattr("freshslot.survey.survey.survey", lambda *_: measured)
    monkeypatch.setattr("freshslot.survey.surveyed.slot_advice", advise)
    monkeypatch.setattr("freshslot.cli.survey.configure_logging", lambda _: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["survey", "-o", str(file)]) == 0
    assert len(links(scenario_from_text(file.read_text()))) == 4
    assert file.read_text().endswith("# advice\n") != is_interrupted


def test_the_advice_names_the_slowest_radio_and_not_a_source():
    choice = SlotChoice(1000, 100, 700, 100, 1282, 1, 1, "airtime", "b")
    assert "that frame's airtime on the slowest radio, of node 'b'" in choice.describe()
