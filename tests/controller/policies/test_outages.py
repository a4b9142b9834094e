"""Nodes and links that fail and return, in virtual time."""

import math
import random

import pytest

from freshslot.bench.driver import Driver
from support.random_scenarios import (
    DEBT_POLICIES,
    POLICIES,
    RULES,
    planner_for,
    random_scenario,
    scenario_of,
)

DIAMOND = {"s-a": 0.95, "a-d": 0.95, "s-b": 0.7, "b-d": 0.7, "x-d": 0.9, "d-far": 0.9}
EXPONENTIAL = {"type": "exp", "rate": 0.2}


def diamond(policy, rule="single", **keys):
    flows = [{"source": "s", "to": "far", **keys}, {"source": "x", "to": "d"}]
    driver = Driver(planner_for(scenario_of(DIAMOND, flows, interference=rule), policy))
    driver.time_decisions(500)
    return driver, driver.planner.network.node_index


def run(driver, slots):
    """Every (flow, sender, receiver) that arrived."""
    arrived = []
    for _ in range(slots):
        driver.step()
        for sent, heard in zip(driver.sent, driver.heard, strict=True):
            arrived += [(sent.flow, sent.sender, node) for node in heard]
    return arrived


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("rule", ["single", "two-hop"])
def test_flows_route_round_a_dead_relay_and_back(policy, rule):
    driver, node = diamond(policy, rule)
    assert node["b"] not in {to for *_, to in run(driver, 100)}
    driver.planner.set_node_up(node["a"], False)
    detour = run(driver, 200)
    assert not any(node["a"] in hop[1:] for hop in detour)
    assert detour.count((0, node["d"], node["far"])) >= 5
    driver.planner.forget(node["a"])
    driver.planner.set_node_up(node["a"], True)
    run(driver, 10)
    assert node["b"] not in {to for *_, to in run(driver, 100)}


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    "keys", [{}, {"target": 9}, {"cost": EXPONENTIAL}, {"cost": EXPONENTIAL, "target": 9}]
)
def test_an_unreachable_destination_takes_nothing_then_or_afterwards(policy, keys):
    driver, node = diamond(policy, **keys)
    other = (1, node["x"], node["d"])
    usual = run(driver, 1000).count(other) / 1000
    driver.planner.set_node_up(node["far"], False)
    run(driver, 2)
    debts = driver.planner.rule.debts()
    assert driver.planner.reachable() == [False, True]
    assert set(run(driver, 5000)) == {other}
    assert debts is None or driver.planner.rule.debts()[0] <= debts[0]
    driver.planner.set_node_up(node["far"], True)
    assert (0, node["d"], node["far"]) in run(driver, 20)
    assert run(driver, 300).count(other) / 300 > 0.6 * usual


@pytest.mark.parametrize("policy", POLICIES)
def test_a_multicast_flow_goes_on_serving_the_destinations_that_are_left(policy):
    scenario = scenario_of(DIAMOND, [{"source": "s", "to": ["x", "far"], "cost": EXPONENTIAL}])
    driver = Driver(planner_for(scenario, policy))
    node = driver.planner.network.node_index
    driver.planner.set_node_up(node["far"], False)
    assert run(driver, 1000).count((0, node["d"], node["x"])) > 200
    assert driver.planner.reachable() == [True, False]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_stall_of_days_leaves_no_debt_and_no_overflow(policy):
    """Even though the first update to arrive is one that waited at a relay throughout."""
    driver, node = diamond(policy, cost=EXPONENTIAL, target=9)
    while (0, node["a"], node["d"]) not in run(driver, 1):
        pass
    before = driver.planner.rule.debts() or [0]
    driver.slot += 10**9
    driver.planner.plan(driver.slot - 1, driver.slot - 2)
    driver.planner.observe(0, node["far"], driver.slot - 10**9 - 1)
    arrived = run(driver, 3)
    assert (driver.planner.rule.debts() or [0])[0] <= before[0]
    arrived += run(driver, 40)
    assert {(0, node["d"], node["far"]), (1, node["x"], node["d"])} <= set(arrived)


@pytest.mark.parametrize("policy", DEBT_POLICIES)
def test_debt_stays_finite_while_a_dead_link_is_believed_alive(policy):
    planner = diamond(policy, cost={"type": "exp"}, target=9)[0].planner
    for slot in range(500, 5000):
        assert planner.plan(slot, slot - 1)
    assert all(map(math.isfinite, planner.rule.debts()))


@pytest.mark.parametrize("policy", POLICIES)
def test_a_restarted_relay_is_not_asked_for_what_it_lost(policy):
    planner = planner_for(scenario_of({"s-r": 1, "r-d": 1}, [{"source": "s", "to": "d"}]), policy)
    source, relay = (planner.network.node_index[name] for name in "sr")
    planner.plan(10, 9)
    planner.observe(0, relay, 10)
    planner.forget(relay)
    assert planner.plan(11, 10) == [(0, source, (relay,), (), -1)]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_frame_in_flight_is_counted_on_until_it_is_withdrawn(policy):
    flows = [{"source": "a", "to": "d"}, {"source": "b", "to": "d"}]
    for withdrawn in (False, True):
        planner = planner_for(scenario_of({"a-d": 1, "b-d": 1}, flows), policy)
        planner.observe(1, planner.network.node_index["d"], 5)
        [first] = planner.plan(10, 9)
        if withdrawn:
            planner.withdraw(10, first.sender)
        assert (first.flow, planner.plan(11, 9)[0].flow) == (0, 0 if withdrawn else 1)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_pair_recovers_from_churn(rule, policy):
    for seed in range(6):
        scenario, draw = random_scenario(seed, rule), random.Random(seed)
        driver, down = Driver(planner_for(scenario, policy), seed), set()
        planner = driver.planner
        for _ in range(40):
            node = draw.randrange(len(scenario.nodes))
            down ^= {node}
            planner.set_node_up(node, node not in down)
            planner.set_reliability(draw.randrange(len(scenario.links)), draw.choice((0, 0.1, 1)))
            assert not any(down.intersection(hop[1:]) for hop in run(driver, draw.randint(1, 6)))
        for node in down:
            planner.set_node_up(node, True)
        for index, link in enumerate(scenario.links):
            planner.set_reliability(index, link.reliability)
        pairs = {
            (k, to) for k, flow in enumerate(planner.network.flows) for to in flow.destinations
        }
        # A pair with a loose target is sent no more often than that target needs.
        assert pairs <= {(flow, to) for flow, _, to in run(driver, 600)}, seed
