"""The choice of a slot, from nodes whose timing is made up."""

import pytest

from freshslot.scenario.load import scenario_from_data
from freshslot.slot.choice import choose_slot
from freshslot_agent.node.slot_rule import NodeTiming, shortest_slot
from freshslot_agent.protocol.frame import ITEM_BYTES, OVERHEAD_BYTES, PACKED_OVERHEAD_BYTES
from support.harness.networks import line


def node(name="a", fixed_us=200, us_per_byte=1, **more):
    known = {"mtu": 1400, "lateness_us": [0], "clock_error_us": 0} | more
    return NodeTiming(name, lambda size: fixed_us + round(size * us_per_byte), **known)


def funnel(payloads, **keys):
    """Sources that all reach the sink over the same three relays."""
    links = [{"between": [f"s{n}", "x"]} for n in range(len(payloads))]
    links += [{"between": list(ends)} for ends in ("xy", "yz", "zd")]
    flows = [{"source": f"s{n}", "to": "d", "payload": size} for n, size in enumerate(payloads)]
    return scenario_from_data({"slot": "auto", "links": links, "flows": flows, **keys})


@pytest.mark.parametrize(
    ("other", "guard_us", "slot_us", "limit"),
    [
        ({"fixed_us": 900}, 0, 1000, ("airtime", "b")),
        ({"lateness_us": [700] * 9}, 0, 1000, ("timer", "b")),
        ({"clock_error_us": 500}, 50, 1400, ("clock", "b")),
        ({"clock_error_us": 100}, 350, 1000, ("guard", "")),
    ],
)
def test_the_worst_node_sets_each_part(other, guard_us, slot_us, limit):
    parts = shortest_slot([node(), node("b", **other)], 100, guard_us)
    assert (parts.slot_us, (parts.limit, parts.node)) == (slot_us, limit)


def test_a_rare_stall_is_missed_and_a_common_one_waited_for():
    rare, common = ([100] * (100 - stalls) + [900] * stalls for stalls in (2, 50))
    assert shortest_slot([node(lateness_us=rare)], 100).spare_us == 100
    assert shortest_slot([node(lateness_us=common)], 100).spare_us == 900


def test_the_frame_holds_many_updates_only_if_bytes_are_cheap():
    scenario = funnel([32] * 6, packing=True, policy="timetable")
    three = PACKED_OVERHEAD_BYTES + 3 * (ITEM_BYTES + 32)
    cheap = choose_slot(scenario, [node(us_per_byte=0.05)])
    dear = choose_slot(scenario, [node(fixed_us=0, us_per_byte=9)])
    assert dear.frame_bytes < three <= cheap.frame_bytes


def test_a_large_update_is_cut_into_equal_fragments():
    assert choose_slot(funnel([3000]), [node()]).frame_bytes == OVERHEAD_BYTES + 1000


def test_a_long_round_trip_gives_batches_and_not_long_slots():
    choice = choose_slot(funnel([32] * 3), [node(round_trip_us=20_000)])
    assert choice.slot_us < 300 and choice.lag > 70 and choice.batch > 1


def test_a_slightly_longer_slot_is_taken_if_it_ends_the_lag_on_a_lossy_path():
    scenario = line("abcdefg", 0.6, slot="auto")
    choice = choose_slot(scenario, [node(fixed_us=2000, round_trip_us=100)])
    assert (choice.lag, choice.limit) == (0, "round-trip")
    assert choice.slot_us < 2400


def test_a_fixed_lag_is_held():
    choice = choose_slot(funnel([32]), [node(round_trip_us=20_000)], fixed_lag=1)
    assert (choice.lag, choice.batch, choice.limit) == (1, 1, "round-trip")
    assert 10_000 < choice.slot_us < 13_000


@pytest.mark.parametrize(("controller_us", "node_us", "whose"), [(400, 0, ""), (0, 400, "a")])
def test_a_slow_processor_lengthens_the_slot(controller_us, node_us, whose):
    choice = choose_slot(funnel([32]), [node(work_us=node_us)], controller_us)
    assert (choice.limit, choice.node) == ("processor", whose)
    assert choice.slot_us > 1000


def test_the_nodes_of_a_fleet_get_time_for_each_others_work():
    real, simulated = (
        choose_slot(funnel([32]), [node(work_us=100, is_in_fleet=each)]) for each in (False, True)
    )
    assert simulated.limit == "processor" and simulated.slot_us > 3 * real.slot_us


def test_agents_on_the_controllers_machine_share_its_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    apart, together = (
        choose_slot(funnel([32]), [node(work_us=100, shares_host=each)], 150)
        for each in (False, True)
    )
    assert (together.limit, together.node) == ("processor", "")
    assert together.slot_us > 2 * apart.slot_us
