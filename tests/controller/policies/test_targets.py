"""Age debt with given targets, and its parameters."""

import itertools
import json

import pytest

import freshslot
from freshslot.bench.driver import Driver
from freshslot.study.resolve import with_targets
from support.drawn import debt_verdict, drawn, index_ratio, round_robin, with_reachable_targets
from support.meshes import random_meshes
from support.random_scenarios import DEBT_POLICIES, planner_for, scenario_of

LINKS = {"a-b": 0.8, "b-c": 0.9, "c-d": 0.8, "x-d": 0.7, "y-c": 0.9}
OTHERS = [{"source": "x", "to": "d", "weight": 5}, {"source": "y", "to": "d", "weight": 5}]


def three_hops(**keys):
    return scenario_of(LINKS, [{"source": "a", "to": "d", **keys}, *OTHERS])


@pytest.mark.parametrize("lag", [0, 1, 3])
def test_the_demo_meets_its_target_within_its_own_length(lag):
    for seed in range(5):
        frost = freshslot.simulate("demo", slots=1000, seed=seed, lag=lag).pairs[0]
        assert frost.mean_cost <= frost.target * 1.02


@pytest.mark.parametrize("weight", [0.001, 1, 1000])
def test_a_tight_target_is_met_whatever_its_scale(weight):
    unaided = freshslot.simulate(three_hops(), "age-debt", slots=10_000)
    aided = freshslot.simulate(three_hops(weight=weight, target=7.5 * weight), slots=10_000)
    assert unaided.pairs[0].mean_age > 12
    assert aided.pairs[0].mean_age <= 7.5


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize("risk", [0.01, 0.1])
def test_a_threshold_with_a_target_bounds_the_risk_over_three_hops(risk, lag):
    cost = {"type": "threshold", "threshold": 16 + 4 * lag}
    unaided = freshslot.simulate(three_hops(cost=cost), "age-debt", slots=20_000, lag=lag)
    aided = freshslot.simulate(three_hops(cost=cost, target=risk), slots=50_000, lag=lag)
    assert aided.pairs[0].mean_cost <= risk < unaided.pairs[0].mean_cost
    assert max(pair.mean_age for pair in aided.pairs) < 30


@pytest.mark.parametrize(("rule", "room"), [("single", 1.1), ("primary", 1.5), ("two-hop", 1.5)])
def test_targets_that_another_policy_meets_with_room_are_met(rule, room):
    for mesh in random_meshes(5, rule):
        known = freshslot.simulate(mesh, "relay-index", slots=5000)
        targeted = with_targets(mesh, [room * pair.mean_cost for pair in known.pairs])
        result = freshslot.simulate(targeted, "age-debt", slots=10_000)
        assert all(pair.mean_cost <= 1.01 * pair.target for pair in result.pairs)


@pytest.mark.parametrize("target", [0, 1, 4.5])
def test_an_unreachable_target_is_favoured_but_starves_nobody(target):
    fair = freshslot.simulate(three_hops(), "age-debt", slots=10_000)
    short, long = (freshslot.simulate(three_hops(target=target), slots=n) for n in (10**4, 10**5))
    assert target < long.pairs[0].mean_age < 7
    for before, early, late in list(zip(fair.pairs, short.pairs, long.pairs, strict=True))[1:]:
        assert late.mean_age == pytest.approx(early.mean_age, rel=0.1)
        assert late.mean_age < 10 * before.mean_age


@pytest.mark.parametrize("policy", DEBT_POLICIES)
def test_defaults_scale_with_the_costs(policy):
    def ages(scale):
        flows = [
            {"source": name, "to": "d", "weight": w * scale}
            for name, w in zip("axy", (1, 2, 4), strict=True)
        ]
        result = freshslot.simulate(scenario_of(LINKS, flows), policy, slots=20_000)
        return [pair.mean_age for pair in result.pairs]

    assert ages(2**-20) == pytest.approx(ages(1), rel=0.05)
    assert ages(2**20) == pytest.approx(ages(1), rel=0.05)


def test_flow_control_switches_between_its_two_targets_at_v():
    driver = Driver(planner_for(three_hops(), "age-debt-flow:v=50,alpha_max=70"))
    seen = set()
    for _ in range(300):
        driver.step()
        seen.add((driver.planner.rule.debts()[0] > 50, driver.planner.rule.targets()[0]))
    assert seen == {(True, 70), (False, 3)}


def test_gradient_descent_moves_targets_by_one_step_each_epoch():
    driver = Driver(planner_for(three_hops(), "age-debt-gradient:epoch=100,step=0.5,threshold=1"))
    driver.step()
    moves = set()
    for _ in range(60):
        before = driver.planner.rule.targets()
        driver.time_decisions(99)
        assert driver.planner.rule.targets() == before
        driver.step()
        moves |= {
            round(new - old, 6)
            for old, new in zip(before, driver.planner.rule.targets(), strict=True)
        }
    assert moves == {-0.5, 0, 0.5}


@pytest.mark.parametrize("policy", DEBT_POLICIES)
def test_debts_and_learnt_targets_survive_export(policy):
    scenario = three_hops(weight=0.1, target=0.8)
    driver, heir = Driver(planner_for(scenario, policy)), planner_for(scenario, policy)
    driver.time_decisions(2030)
    assert heir.rule.export_state() != driver.planner.rule.export_state()
    heir.rule.import_state(json.loads(json.dumps(driver.planner.rule.export_state())))
    assert heir.rule.debts() == pytest.approx(driver.planner.rule.debts())
    assert heir.rule.targets() == pytest.approx(driver.planner.rule.targets())


@pytest.mark.parametrize("debt", [None, "1", -1, float("nan"), float("inf"), 10**400, [], {}])
def test_a_damaged_state_is_ignored(debt):
    planner = planner_for(three_hops(), "age-debt-gradient")
    before = planner.rule.export_state()
    entry = {"debt": debt, "learnt_target": debt, "relays": {"b": debt}}
    for state in ({"age_debt": debt}, {"age_debt": {"a": {"d": entry}}}):
        planner.rule.import_state(state)
        assert planner.rule.export_state() == before


def deadline_and_plain(flows=8):
    plain = [{"source": f"s{k}", "to": "base"} for k in range(flows)]
    plain[0]["target"] = 12
    plain[1] |= {"cost": {"type": "threshold", "threshold": 20}, "target": 0.05}
    return scenario_of({f"s{k}-base": 0.9 for k in range(8)}, plain)


@pytest.mark.parametrize("slots", [400, 1200])
def test_a_deadline_among_plain_flows_is_met_from_the_start_and_the_rest_is_shared(slots):
    ours = freshslot.simulate(deadline_and_plain(), "age-debt", slots=slots)
    assert all(pair.mean_cost <= pair.target for pair in ours.pairs[:2])
    assert ours.pairs[0].mean_age > 6
    assert ours.cost < 1.02 * round_robin(deadline_and_plain(), slots).cost


def test_a_flow_added_by_a_reload_gets_its_share_at_once():
    before = Driver(planner_for(deadline_and_plain(7), "age-debt"))
    before.time_decisions(2000)
    after = Driver(planner_for(deadline_and_plain(), "age-debt"))
    after.planner.rule.import_state(before.planner.rule.export_state())
    served = []
    for _ in range(300):
        after.step()
        served += [sent.flow for sent in after.sent]
    assert min(map(served.count, range(2, 8))) > 35
    assert min(map(served.count, range(2))) > 12


def test_a_price_learnt_for_another_target_is_dropped():
    hopeless = Driver(planner_for(three_hops(target=1), "age-debt"))
    hopeless.time_decisions(2000)
    heir, new = (planner_for(three_hops(target=30), "age-debt") for _ in range(2))
    heir.rule.import_state(hopeless.planner.rule.export_state())
    assert heir.rule.prices.level.tolist() == new.rule.prices.level.tolist()
    assert hopeless.planner.rule.prices.level[0] > 1


def test_drawn_targets_are_met_in_short_runs_without_starving_the_rest():
    """tests/benchmarks/drawn_policies.py does this on many more."""
    for seed in range(12):
        scenario = with_reachable_targets(drawn(seed), slots=20_000)
        met, others = debt_verdict(scenario, 3000)
        assert met, scenario.name
        assert others <= 1.1, scenario.name


@pytest.mark.parametrize("nodes", [4, 6])
@pytest.mark.parametrize("reliability", [0.5, 0.7])
def test_relay_index_keeps_up_on_dense_lossy_floods(nodes, reliability):
    links = {f"n{a}-n{b}": reliability for a, b in itertools.combinations(range(nodes), 2)}
    flood = scenario_of(links, [{"source": f"n{node}", "to": "all"} for node in range(nodes)])
    assert index_ratio(flood, 10_000) <= 1.02


def test_a_hopeless_target_does_not_starve_a_loose_one_after_a_pause():
    flows = [{"source": "a", "to": "d", "target": 1}, {"source": "x", "to": "d", "target": 30}]
    driver = Driver(planner_for(scenario_of(LINKS, [*flows, OTHERS[1]]), "age-debt"))
    driver.time_decisions(3000)
    driver.slot += 100
    served = []
    for _ in range(150):
        driver.step()
        served += [sent.flow for sent in driver.sent]
    assert 1 in served
