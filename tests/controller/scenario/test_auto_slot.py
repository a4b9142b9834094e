"""`slot: auto` before there is a node to measure, and times counted again in the chosen slot."""

import pytest

import freshslot
from freshslot.cli.main import main
from freshslot.scenario.auto_slot import at_slot
from freshslot.scenario.load import scenario_from_text
from freshslot.scenario.write import dump_scenario

TIMED = """
slot: auto
links:
  - {between: [a, b], reliability: 0.8, burst: 50ms, changes: {3s: 0.2, 2500: 0.5}}
  - {between: [b, c], burst: 7}
flows:
  - {source: a, to: c, weight: 3, target: 41ms, sampling: {type: periodic, period: 2.6ms}}
  - {source: b, to: [a, c], cost: {type: threshold, threshold: 33ms}, target: 5%}
  - {source: c, to: a, target: 30, sampling: {type: periodic, period: 4}}
"""


@pytest.mark.parametrize("slot_us", [130, 950, 2000])
def test_the_chosen_slot_gives_what_the_file_would_with_that_slot(slot_us):
    stated = scenario_from_text(TIMED, slot_s=slot_us / 1e6)
    scenario = scenario_from_text(TIMED)
    assert at_slot(scenario, slot_us) == stated
    assert at_slot(scenario_from_text(dump_scenario(scenario)), slot_us) == stated


def test_a_time_shorter_than_the_slot_lasts_one():
    scenario = at_slot(scenario_from_text(TIMED), 2_000_000)
    assert scenario.links[0].burst == scenario.flows[0].sampling.period_slots == 1
    assert scenario.flows[1].destinations[0].cost.threshold == 1
    assert scenario_from_text(dump_scenario(scenario)) == scenario


def test_a_change_in_python_keeps_the_times_and_overrides_its_own():
    scenario = scenario_from_text(TIMED)
    links = (scenario.links[0].model_copy(update={"burst": 9.0}), *scenario.links[1:])
    changed = at_slot(freshslot.load_scenario(scenario.model_copy(update={"links": links})), 100)
    assert [link.burst for link in changed.links] == [9, 500, 7, 7]
    assert changed.flows[0].destinations[0].target == 3 * 410


def test_without_nodes_the_slot_holds_a_full_frame_and_the_guards():
    plain = scenario_from_text(TIMED).slot_s
    assert plain == 0.00094
    assert scenario_from_text(f"{TIMED}frame: 100").slot_s < plain
    assert scenario_from_text(f"{TIMED}guard: 0.8ms".replace("2.6ms", "9ms")).slot_s > 0.002


def test_check_explains_it_and_warns_of_a_target_in_slots(tmp_path, capsys):
    (tmp_path / "lab.yaml").write_text(TIMED)
    assert main(["check", str(tmp_path / "lab.yaml")]) == 0
    out, err = capsys.readouterr()
    assert "auto; 0.94 ms stands in for it here" in out
    assert "the target of c counts slots" in err
    assert main(["check", "mesh-9", "--slot", "auto", "--resolved"]) == 0
    assert "slot: auto\n" in capsys.readouterr().out
