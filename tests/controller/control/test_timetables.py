"""Nodes that keep to timetables, with the real controller and nodes in virtual time."""

import pytest

from freshslot import load_scenario, simulate
from freshslot.accounting import feed
from support.harness.modems import ModemBed
from support.harness.networks import diamond, line, with_policy
from support.harness.readings import notes
from support.harness.testbed import Bed, Radio
from support.harness.unattended import tabled
from support.lora_firmware import Firmware, UnstatedWait
from support.random_scenarios import scenario_of


def updates_within(bed, seconds, pair=0):
    before = bed.daemon.totals.ages.pairs[pair].updates
    return bed.run(seconds).daemon.totals.ages.pairs[pair].updates - before


def two_links(**keys):
    flows = [{"source": "a", "to": "b"}, {"source": "c", "to": "d"}]
    return scenario_of({"a-b": 0.8, "c-d": 0.8}, flows, slot="20ms", **keys)


@pytest.mark.parametrize(
    "scenario",
    [
        load_scenario("mesh-9", slot="5ms", packing=True),
        line("abc", 0.9, "5ms", payload=3000),
    ],
    ids=["packed", "fragments"],
)
def test_the_live_cost_is_the_simulated_one(scenario):
    scenario = tabled(scenario)
    bed = Bed(scenario, delay=10_000, slots=2000)
    bed.overhearing = 0
    summary = bed.start().run(13).finish()
    assert summary["cost"] == pytest.approx(simulate(scenario).cost, rel=0.1)
    assert summary["unknown"] == 0 and summary["lost"] > 0
    assert (summary["carried"] > summary["grants"]) == scenario.packing


@pytest.mark.parametrize(("slot", "lease_s"), [("2ms", None), ("500ms", None), ("5ms", 3.0)])
def test_a_node_has_under_two_control_messages_a_second_each_way(slot, lease_s):
    bed = Bed(tabled(line("ab", 0.9, slot), lease_s)).start().run(6)
    bed.messages.clear()
    assert updates_within(bed, 5) > 0
    assert len(bed.messages) == 4 and max(bed.messages.values()) <= 2 * 5


def test_a_slow_and_lossy_path_to_one_node_costs_no_slot():
    bed = Bed(tabled(two_links(), 30.0)).start().run(3)
    bed.paths["c"].loss, bed.paths["c"].delay = 0.4, 300_000
    summary = bed.run(15).finish()
    assert summary["missed"] == 0
    assert summary["pairs"][0]["mean_age"] == pytest.approx(2, rel=0.15)


def test_without_a_lease_nodes_fall_silent_soon_after_the_controller():
    bed = Bed(tabled(line("ab", slot="50ms"))).start().run(3)
    bed.kill_daemon()
    sent = [bed.run(seconds).referee.counts["frames"] for seconds in (2, 2.4, 3)]
    assert sent[0] < sent[1] == sent[2]


@pytest.mark.parametrize("fault", ["link", "node"])
def test_a_new_table_goes_round_what_has_died(fault):
    bed = Bed(tabled(diamond().model_copy(update={"slot_s": 0.02}))).start().run(3)
    if fault == "link":
        bed.set_reliability("good", "d", 0.0001)
    else:
        bed.kill_agent("good")
    assert updates_within(bed.run(10), 2) > 10
    assert len(notes(bed, "timetable")) > 1


def test_a_target_moves_the_table():
    flows = [
        {"source": "a", "to": "hub", "target": 2.1},
        *({"source": n, "to": "hub"} for n in "bc"),
    ]
    scenario = tabled(scenario_of({f"{n}-hub": 0.9 for n in "abc"}, flows, slot="50ms"))
    aimed, *others = Bed(scenario).start().run(30).finish()["pairs"]
    assert aimed["target_met"] and all(pair["mean_age"] > 2.5 for pair in others)


def test_a_hidden_sender_is_found_and_kept_apart_even_in_probes():
    air = {"interference": "primary", "disturbs": {"c": "b"}}
    bed = Bed(tabled(two_links(interference="primary", air=air))).start().run(25)
    collisions = bed.air.counts["collisions"]
    assert collisions and bed.daemon.latest.collisions == (("c", "b"),)
    assert updates_within(bed, 6) > 80 and bed.air.counts["collisions"] == collisions


def test_under_a_lease_a_table_that_collides_is_replaced_without_a_rest():
    air = {"interference": "primary", "disturbs": {"c": "b"}}
    links = {"a-b": 0.8, "c-d": 0.8, "b-x": 1, "x-y": 1, "y-d": 1}
    flows = [{"source": "a", "to": "b"}, {"source": "c", "to": "d"}]
    scenario = scenario_of(links, flows, slot="20ms", interference="primary", air=air)
    bed = Bed(tabled(scenario, 60)).start().run(1)
    while not bed.daemon.latest.collisions:
        assert bed.run(1).world.now < 60e6
    collisions = bed.run(9).air.counts["collisions"]
    assert bed.run(2).air.counts["collisions"] == collisions


def test_late_frames_are_counted_apart_and_need_no_message_of_their_own():
    scenario = tabled(line("ab", slot="250ms"))
    bed = ModemBed(scenario, {"a": UnstatedWait(0.7), "b": Firmware()}, {}).start().run(10)
    bed.messages.clear()
    assert bed.run(20).messages["b", "up"] <= 2 * 20
    assert "node 'a'" in notes(bed, "late")[0]
    assert bed.daemon.logic.network.estimates.reliabilities[0] == 1
    fates = [grant.fate for grant in bed.daemon.grants if grant.slot > 20 and grant.flow == 0]
    assert fates.count(feed.ARRIVED_LATE) > 40 and feed.LOST not in fates


@pytest.mark.parametrize("policy", ["timetable:effort=0.02", "relay-index"])
def test_a_chosen_slot_holds_under_a_table_even_one_that_comes_later(policy):
    scenario = with_policy(line("ab", slot="auto"), policy)
    bed = Bed(scenario, radio=Radio(0.004)).start().run(5)
    bed.daemon.reload(tabled(bed.daemon.logic.network.config.scenario))
    bed.run(12).messages.clear()
    summary = bed.run(3).finish()
    assert summary["missed"] < 0.01 * summary["delivered"]
    assert (max(bed.messages.values()) <= 2 * 3 + 2) == policy.startswith("timetable")


def test_ages_that_a_destination_has_not_told_keep_growing_until_it_reports():
    bed = Bed(tabled(line("ab", slot="50ms"), 600.0)).start().run(4)
    bed.paths["b"].cut_until = bed.world.now + 70_000_000
    assert bed.run(20).daemon.latest.nodes[1].state == "on-lease"
    summary = bed.run(55).finish()
    (pair,) = summary["pairs"]
    assert 60 / 0.05 < pair["unknown_slots"] < 70 / 0.05
    assert 10 < pair["max_age"] < pair["unknown_slots"], "the oldest pages were dropped"
    assert summary["lost"] == 0 < summary["unknown"]
    assert bed.daemon.totals.ages.pairs[0].age_at(summary["slots"]) <= 2
    assert not notes(bed, "down") and notes(bed, "absence")[0].startswith("b: ")
