"""Repeating schedules: what they cost, that they obey the rules, and when they are replaced."""

import pickle

import pytest

import freshslot
from freshslot.bench.driver import Driver
from freshslot.study.resolve import with_targets
from support.random_scenarios import (
    RULES,
    SAMPLINGS,
    SMOOTH_COSTS,
    STEPPED_COSTS,
    planner_for,
    random_scenario,
    scenario_of,
)
from support.rules import obeys

QUICK = "timetable:effort=0.05"
DIAMOND = {"s-a": 0.95, "a-d": 0.95, "s-b": 0.7, "b-d": 0.7, "x-d": 0.9}
FLOWS = [{"source": "s", "to": "d"}, {"source": "x", "to": "d"}]


def packed(name):
    return freshslot.load_scenario(name).model_copy(update={"packing": True})


def senders(planner):
    return {planner.network.names[sent.sender] for slot in planner.rule.table for sent in slot}


@pytest.mark.computing
@pytest.mark.parametrize("packing", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_a_table_obeys_the_rule_and_serves_every_pair(rule, packing):
    most_at_once = 0
    for seed in range(6):
        costs = SMOOTH_COSTS + STEPPED_COSTS
        scenario = random_scenario(seed, rule, costs=costs, samplings=SAMPLINGS)
        scenario = scenario.model_copy(update={"packing": packing, "frame_bytes": 100})
        names, table = (
            [node.name for node in scenario.nodes],
            planner_for(scenario, QUICK).rule.table,
        )
        for slot in table:
            hops = [
                (scenario.flows[sent.flow].name, names[sent.sender], names[to])
                for sent in slot
                for to in sent.receivers
            ]
            assert obeys(scenario, hops), (seed, hops)
            assert all(len(sent.flows) <= 1 + packing for sent in slot)
            most_at_once = max(most_at_once, len(slot))
        result = freshslot.simulate(scenario, QUICK, slots=1900)
        assert max(pair.mean_age for pair in result.pairs) < 20 + 8 * len(table), seed
    assert most_at_once == 1 if rule == "single" else most_at_once > 1


@pytest.mark.parametrize(
    ("example", "blind", "with_feedback"),
    [("mesh-9", 42.4, 37.1), ("line-8-lossy", 30.9, 14.5), ("flood-ring-5", 75, 75)],
)
def test_packed_costs_reach_the_reference_figures(example, blind, with_feedback):
    """tests/benchmarks/packed_quality.py has the larger examples."""
    assert freshslot.simulate(packed(example), "timetable", slots=50_000).cost <= 1.02 * blind
    assert (
        freshslot.simulate(packed(example), "look-ahead", slots=20_000).cost <= 1.02 * with_feedback
    )


def test_a_table_costs_the_same_at_any_lag():
    costs = {freshslot.simulate("mesh-9", QUICK, slots=3000, lag=lag).cost for lag in (0, 32, 500)}
    assert len(costs) == 1
    assert costs.pop() < freshslot.simulate("mesh-9", "round-robin", slots=3000).cost


def test_a_dead_relay_is_planned_round_by_a_job_that_can_be_pickled():
    planner = planner_for(scenario_of(DIAMOND, FLOWS), QUICK)
    assert (senders(planner), planner.rule.next_job()) == ({"s", "a", "x"}, None)
    planner.set_node_up(planner.network.node_index["a"], False)
    job = pickle.loads(pickle.dumps(planner.rule.next_job()))
    assert planner.rule.next_job() is None
    planner.rule.finish_job(pickle.loads(pickle.dumps(job())))
    assert senders(planner) == {"s", "b", "x"}


def test_a_source_that_comes_back_is_planned_in_at_once():
    planner = planner_for(scenario_of(DIAMOND, FLOWS), QUICK)
    for up, expected in ((False, {"s", "a"}), (True, {"s", "a", "x"})):
        planner.set_node_up(planner.network.node_index["x"], up)
        planner.catch_up()
        assert senders(planner) == expected


def test_only_a_notable_change_in_an_estimate_is_planned_for_and_not_at_once():
    planner = planner_for(scenario_of(DIAMOND, FLOWS), QUICK)
    link = planner.network.link_named("s", "a")
    planner.set_reliability(link, 0.2)
    assert planner.rule.next_job() is None
    planner.rule.charge(5000, [None, None])
    planner.set_reliability(link, 0.9)
    assert planner.rule.next_job() is None
    planner.set_reliability(link, 0.2)
    planner.catch_up()
    assert senders(planner) == {"s", "b", "x"}


@pytest.mark.parametrize("policy", ["timetable:effort=0.3", "look-ahead:effort=0.3"])
@pytest.mark.parametrize("cost", [None, {"type": "threshold", "threshold": 9}])
def test_a_target_is_met(policy, cost):
    flows = [FLOWS[0] | ({"cost": cost} if cost else {}), FLOWS[1] | {"weight": 20}]
    scenario = scenario_of(DIAMOND, flows, packing=True)
    target = 0.05 if cost else 4.6
    assert freshslot.simulate(scenario, policy, slots=5000).pairs[0].mean_cost > 1.3 * target
    result = freshslot.simulate(with_targets(scenario, [target, None]), policy, slots=30_000)
    assert result.pairs[0].mean_cost <= 1.01 * target
    assert result.pairs[1].mean_age < 8


def test_a_debt_wins_its_pair_more_of_the_table():
    scenario = with_targets(scenario_of(DIAMOND, FLOWS), [6, None])
    planner = planner_for(scenario, "timetable:effort=0.3")

    def share():
        return sum(slot[0].flow == 0 for slot in planner.rule.table) / len(planner.rule.table)

    before = share()
    planner.rule.charge(3000, [3000 * 7.0, 3000 * 2.0])
    assert planner.rule.debts() == [3000, 0]
    planner.catch_up()
    assert share() > 1.1 * before
    heir = planner_for(scenario, "timetable:effort=0.3")
    heir.rule.import_state(planner.rule.export_state())
    assert (heir.rule.debts(), heir.rule.aims()) == (planner.rule.debts(), planner.rule.aims())


@pytest.mark.parametrize("rule", ["single", "two-hop"])
def test_small_updates_get_through_beside_large_ones(rule):
    flows = [FLOWS[0] | {"payload": "20kB"}, FLOWS[1]]
    scenario = scenario_of(DIAMOND, flows, interference=rule, packing=True)
    large, small = freshslot.simulate(scenario, QUICK, slots=20_000).pairs
    informed = freshslot.simulate(scenario, "relay-index", slots=20_000)
    assert small.mean_age < 8
    assert 30 < large.mean_age < 1.5 * informed.pairs[0].mean_age


def test_nothing_is_granted_to_a_node_that_is_down_before_the_next_table():
    driver = Driver(planner_for(scenario_of(DIAMOND, FLOWS), QUICK))
    relay = driver.planner.network.node_index["a"]
    driver.planner.set_node_up(relay, False)
    nodes = set()
    for _ in range(50):
        driver.step()
        nodes |= {node for sent in driver.sent for node in (sent.sender, *sent.receivers)}
    assert nodes
    assert relay not in nodes


def test_a_flood_is_served_where_shared_slots_refuse_what_its_wave_overhears():
    scenario = freshslot.load_scenario("flood-ring-5", interference="primary")
    table, adaptive = (
        freshslot.simulate(scenario, policy, slots=1000).cost
        for policy in ("timetable", "relay-index")
    )
    assert table < 1.1 * adaptive
