"""Policies under a limit on each node's airtime."""

from itertools import cycle

import numpy as np
import pytest

import freshslot
from freshslot.bench.driver import Driver
from support.random_scenarios import planner_for, random_scenario, scenario_of

ADAPTIVE = ("relay-index", "age-difference", "age-debt")
QUICK = "timetable:effort=0.05"


def star(reliability, **keys):
    links = {f"s{k}-base": reliability for k in range(4)}
    return scenario_of(links, [{"source": f"s{k}", "to": "base"} for k in range(4)], **keys)


@pytest.mark.parametrize("policy", [*ADAPTIVE, QUICK, "support.rules:Stalest"])
@pytest.mark.parametrize("window", [100, 1000])
def test_no_window_holds_more_than_its_share(policy, window):
    for seed in range(3):
        keys = {"duty_cycle": 0.05, "duty_window_s": window / 100, "packing": seed == 1}
        scenario = random_scenario(seed, "two-hop").model_copy(update=keys)
        driver, sent = Driver(planner_for(scenario, policy)), np.zeros((2000, len(scenario.nodes)))
        for slot in range(2000):
            driver.step()
            sent[slot, [each.sender for each in driver.sent]] = 1
        totals = sent.cumsum(axis=0)
        assert 0.3 * 0.05 * window <= (totals[window:] - totals[:-window]).max() <= 0.05 * window


@pytest.mark.parametrize("policy", ADAPTIVE)
@pytest.mark.parametrize("reliability", [1, 0.8, 0.65])
def test_a_star_is_nearly_as_fresh_as_the_budget_allows(policy, reliability):
    least = (100 / reliability + 1) / 2
    result = freshslot.simulate(star(reliability, duty_cycle="1%"), policy, slots=100_000)
    assert 0.97 * least < result.cost / 4 < 1.1 * least


@pytest.mark.parametrize("policy", ADAPTIVE)
def test_so_is_a_lossy_one_in_its_first_hundred_frames(policy):
    scenario = star(0.8, duty_cycle="1%")
    costs = [freshslot.simulate(scenario, policy, slots=10_000, seed=k).cost for k in range(12)]
    assert np.mean(costs) / 4 < 1.1 * (100 / 0.8 + 1) / 2


@pytest.mark.parametrize("policy", [*ADAPTIVE, QUICK])
def test_relays_pass_an_update_on_without_waiting_for_a_turn_of_their_own(policy):
    links = {"a-b": 1, "b-c": 1, "c-d": 1}
    scenario = scenario_of(links, [{"source": "a", "to": "d"}], duty_cycle="1%")
    assert 50 < freshslot.simulate(scenario, policy, slots=30_000).cost < 60


def test_a_node_can_have_its_own_limit_and_the_file_keeps_it(tmp_path):
    nodes = {"s0": {"duty_cycle": "100%"}, "s1": {"duty_cycle": "10%"}}
    scenario = star(1, duty_cycle="1%", duty_window="10min", nodes=nodes)
    ages = [
        pair.mean_age for pair in freshslot.simulate(scenario, "relay-index", slots=20_000).pairs
    ]
    assert ages == pytest.approx([1.2, 5.6, 52, 52], rel=0.1)
    freshslot.save_scenario(scenario, tmp_path / "saved.yaml")
    assert freshslot.load_scenario(tmp_path / "saved.yaml") == scenario


@pytest.mark.parametrize(("others", "most_age"), [("100%", 3), ("10%", 25)])
def test_a_timetable_goes_on_while_one_node_rests(others, most_age):
    scenario = star(1, duty_cycle=others, nodes={"s0": {"duty_cycle": "0.1%"}})
    limited, *rest = freshslot.simulate(scenario, QUICK, slots=20_000).pairs
    assert 500 < limited.mean_age < 550
    assert max(pair.mean_age for pair in rest) < most_age


def test_an_update_in_fragments_goes_on_too():
    flows = [{"source": "cam", "to": "base", "payload": "10kB"}, {"source": "s", "to": "base"}]
    links = {"cam-relay": 1, "relay-base": 1, "s-base": 1}
    free, limited = (
        freshslot.simulate(scenario_of(links, flows, nodes=nodes), QUICK, slots=20_000).pairs[0]
        for nodes in ({}, {"s": {"duty_cycle": "0.1%"}})
    )
    # The table is so long that only every other slot of its rests is filled.
    assert limited.mean_age < 3 * free.mean_age


@pytest.mark.parametrize("seed", range(6))
def test_a_timetable_keeps_each_nodes_own_limit(seed):
    scenario, shares = random_scenario(seed, "two-hop"), cycle([0.01, 0.2, 1, 0.05])
    nodes = tuple(node.model_copy(update={"duty_cycle": next(shares)}) for node in scenario.nodes)
    keys = {"nodes": nodes, "duty_window_s": 1000 * scenario.slot_s, "packing": seed % 2 == 1}
    table = planner_for(scenario.model_copy(update=keys), QUICK).rule.table
    sent = np.zeros((len(table) + 1001, len(nodes)))
    for slot in range(len(sent)):
        sent[slot, [cell.sender for cell in table.at(slot)]] = 1
    totals = sent.cumsum(axis=0)
    fullest = (totals[1000:] - totals[:-1000]).max(axis=0)
    assert fullest.any() and (fullest <= [1000 * node.duty_cycle for node in nodes]).all()


def test_probes_get_a_small_share_of_the_budget():
    planner, probes = planner_for(star(1, duty_cycle="10%"), "relay-index"), 0
    for slot in range(4100):
        if planner.pay_for_probe(0, slot):
            probes += 1
        else:
            planner.plan(slot, slot - 1)
    assert 5 <= probes <= 10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"duty_cycle": 0}, "no airtime"),
        ({"duty_cycle": 10}, "write 10%"),
        ({"duty_cycle": "1%", "duty_window": "1s"}, "`duty_window` to 2s or more"),
        ({"duty_cycle": "1%", "policy": "round-robin"}, "no account of a `duty_cycle`"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(freshslot.InputError, match=message):
        freshslot.simulate(star(1, **keys), slots=10)
