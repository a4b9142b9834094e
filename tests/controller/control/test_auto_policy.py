"""`policy: auto` on the radios that the nodes report, with the real daemon in virtual time."""

import itertools
import json
import logging

import pytest

from freshslot.cli.main import main
from freshslot.scenario.auto_slot import as_chosen
from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.model import SlotChoice
from freshslot.study import trials
from freshslot.study.auto_policy import settle
from freshslot.study.radios import Radios
from freshslot_agent.internal import wire
from support.harness import testbed
from support.harness.testbed import Bed


class SlowWifi(testbed.Radio):
    """Its unicasts are ten times as quick as its broadcasts, and it is slow to keep frames few."""

    can_unicast = True

    def channel_s(self, size, is_unicast):
        return self.frame_s / (10 if is_unicast else 1)


class Deaf(SlowWifi):
    senses_carrier = False


class Cable(SlowWifi):
    is_wired = True


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(trials, "_MOST_SLOTS", 3000)
    monkeypatch.setattr(trials, "fitting", lambda _: ["relay-index", "age-debt", "age-debt-flow"])


def line(**settings):
    links = [{"between": ends, "reliability": 0.9} for ends in (["a", "b"], ["b", "c"])]
    flows = [{"source": "a", "to": "c"}]
    usual = {"slot": "50ms", "policy": "auto", "links": links, "flows": flows}
    # The model air's unicasts are far quicker than these radios state, which would favour slots.
    return scenario_from_data(usual | {"unicast": False} | settings)


def started(scenario, kind=SlowWifi, without=()):
    bed = Bed(scenario, radio=kind(0.02), wait_us=1_000_000)
    bed.start(without)
    while not bed.daemon.logic.progress.started:
        bed.run(0.1)
    return bed


def algorithm(bed):
    return bed.daemon.totals.algorithm


def test_wifi_is_paced_from_slot_0_and_the_run_says_why():
    bed = started(line())
    assert algorithm(bed) == "paced"
    summary = bed.run(1).finish()
    assert summary["pairs"][0]["measured_age_seconds"] < 0.05
    reason = bed.daemon.real.choices()["policy_choice"]
    assert reason.startswith("paced, which on these radios should be fresher than")
    assert [note.subject for note in bed.daemon.notes if note.kind == "policy"][-1] == reason


def test_an_open_slot_only_counts_ages_once_every_radio_is_known_and_a_reload_keeps_it():
    bed = started(line(slot="auto"))
    bed.reload(line(slot="auto"))
    assert bed.run(0.5).daemon.latest.last_reload_ok
    assert (algorithm(bed), bed.daemon.totals.slot_us) == ("paced", 200)


@pytest.mark.parametrize("kind", [Deaf, Cable])
def test_other_radios_keep_to_slots(kind):
    assert algorithm(started(line(), kind)) != "paced"


@pytest.mark.parametrize("slot", ["50ms", "auto"])
def test_a_late_radio_without_carrier_sense_brings_slots_back_and_is_served(slot):
    flows = [{"source": "a", "to": "b"}, {"source": "c", "to": "b"}]
    bed = started(line(slot=slot, flows=flows), without=["c"]).run(0.5)
    assert algorithm(bed) == "paced"
    bed.radio = Deaf(0.02)
    bed.start_agent("c")
    bed.run(5)
    assert algorithm(bed) != "paced"
    assert all(bed.world.now - bed.agents["b"].sampled_at(flow) < 1e6 for flow in (0, 1))
    bed.finish()


def test_a_named_policy_stays_and_is_called_stale_once(caplog):
    with caplog.at_level(logging.WARNING):
        bed = started(line(policy="round-robin"))
        bed.start_agent("c")
        bed.run(2)
    assert algorithm(bed) == "round-robin"
    assert caplog.text.count("under `policy: auto`") == 1


def chosen(scenario, unicast_us, broadcast_us):
    times = wire.ChannelTime(unicast_us, 0), wire.ChannelTime(broadcast_us, 0)
    by_node = {node.name: wire.Contention(True, True, *times) for node in scenario.nodes}
    return settle(scenario, Radios(by_node, 1400, 0, {}), 0, 0).policy.name


def test_slots_win_where_one_broadcast_serves_many_until_unicasts_are_far_quicker():
    names = [f"n{number}" for number in range(5)]
    links = [{"between": list(ends)} for ends in itertools.combinations(names, 2)]
    scenario = line(slot="auto", links=links, flows=[{"source": n, "to": "all"} for n in names])
    scenario = as_chosen(scenario, SlotChoice(10_000, 100, 9500, 300, 100, 1, 0, "airtime", "n0"))
    assert chosen(scenario, 9500, 9500) != "paced"
    assert chosen(scenario, 200, 9500) == "paced"


def test_a_deadline_that_only_slots_can_keep_outweighs_a_fresher_mean():
    def on_one_link(**goal):
        flows = [{"source": "a", "to": "b", **goal}]
        return line(slot="10ms", links=[{"between": ["a", "b"]}], flows=flows)

    deadline = {"cost": {"type": "threshold", "threshold": "20ms"}, "target": 0.001}
    assert chosen(on_one_link(), 2500, 6000) == "paced"
    assert chosen(on_one_link(**deadline), 2500, 6000) != "paced"


def test_a_lease_still_means_a_timetable():
    assert chosen(line(lease="1min"), 200, 6000) == "timetable"


def test_check_warns_of_a_stale_policy_once_told_the_air(capsys):
    assert main(["check", "mesh-9", "--air", "wifi-2.4", "--json"]) == 0
    assert "under `policy: auto`" in json.loads(capsys.readouterr().out)["warnings"][0]
