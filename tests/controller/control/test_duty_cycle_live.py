"""The real controller and nodes under a duty cycle, in virtual time."""

import logging
from collections import Counter
from itertools import count, islice

import pytest

from freshslot.accounting import feed
from freshslot.control.duty import Duties
from freshslot.control.tables.layout import Probes
from freshslot.planner.planner import Planner
from freshslot_agent import InputError
from freshslot_agent.node.duty import DutyKeeper, DutyLimit, _Bucket
from support.harness.duty import AirtimeLog
from support.harness.modems import StageDaemon
from support.harness.networks import TIMETABLE, line, with_policy
from support.harness.referee import BrokenRule
from support.harness.seeds import run_trial
from support.harness.testbed import Bed, Radio
from support.harness.trial import Trial
from support.random_scenarios import scenario_of

pytestmark = pytest.mark.computing


def star(reliability=1, policy="relay-index", **keys):
    links = {f"s{k}-base": reliability for k in range(3)}
    flows = [{"source": f"s{k}", "to": "base"} for k in range(3)]
    return with_policy(scenario_of(links, flows, slot="10ms", **keys), policy)


def refused_share(daemon):
    return sum(grant.cause == feed.DUTY for grant in daemon.grants) / len(daemon.grants)


def with_own_limit(scenario, name, limit, **settings):
    bed = Bed(scenario, **settings).start()
    agent = bed.agents[name]
    agent.logic.duty.set_own_limit(limit, agent.clock())
    return bed, AirtimeLog(bed)


def hungry_trials(plane):
    """Those in which a limited node always has something new to send."""
    for seed in count():
        trial = Trial(seed, plane=plane, duty=0.01)
        flows, nodes = trial.written["flows"], trial.written["nodes"]
        if all(nodes.values()) and any(flow["sampling"] == "on-demand" for flow in flows):
            yield trial


def test_no_window_is_over_its_share_under_faults():
    trials = [*islice(hungry_trials("grants"), 3), next(hungry_trials("tables"))]
    counts = sum(map(run_trial, trials), Counter())
    assert counts["nearly_full_windows"] >= 3
    assert counts["crash_controller"] >= 4 and counts["tables"] > 0


def test_the_nodes_hold_out_against_a_controller_that_ignores_the_limit(monkeypatch):
    monkeypatch.setattr(Planner, "ration", lambda *_: None)
    bed = Bed(line("ab").model_copy(update={"duty_cycle": 0.01, "duty_window_s": 5}))
    log = AirtimeLog(bed)
    assert refused_share(bed.start().run(7).daemon) > 0.9
    assert log.check(0.01, 5) > 0.007


def start_full(budget, *args, init=_Bucket.__init__):
    init(budget, *args)
    budget.savings_us = budget.depth_us = 1e9


@pytest.mark.parametrize(
    "sabotage", [(DutyKeeper, "pay", lambda *_: True), (_Bucket, "__init__", start_full)]
)
def test_a_broken_node_fails_the_check(sabotage, monkeypatch):
    monkeypatch.setattr(Planner, "ration", lambda *_: None)
    monkeypatch.setattr(*sabotage)
    limit = {"duty_cycle": 0.01, "duty_window_s": 2.7}
    bed = Bed(line("ab").model_copy(update=limit), radio=Radio(0.0049))
    log = AirtimeLog(bed)
    bed.start()
    for _ in range(5):
        bed.run(1.2).start_agent("a")
    with pytest.raises(BrokenRule, match="duty"):
        log.check(0.01, 2.7)


@pytest.mark.parametrize("policy", ["age-debt", TIMETABLE])
def test_a_star_is_nearly_as_fresh_as_its_airtime_allows(policy):
    bed = Bed(star(policy=policy, duty_cycle="1%"), radio=Radio(0.006), slots=9000).start().run(92)
    least = (60 + 1) / 2
    assert 0.97 * least < bed.finish()["cost"] / 3 < 1.1 * least
    assert refused_share(bed.daemon) < 0.01


def test_slow_radios_on_lease_spend_their_budget_in_step_without_a_controller():
    settings = {"duty_cycle": 0.05, "duty_window_s": 600, "lease_s": 3600.0}
    scenario = with_policy(line("abc", slot="500ms"), TIMETABLE).model_copy(update=settings)
    bed = Bed(scenario, radio=Radio(0.3))
    log = AirtimeLog(bed)
    bed.start().run(100).kill_daemon()
    log.clear()
    bed.run(650)
    assert min(log.fullest(name, 600) for name in "ab") > 0.9 * log.check(0.05, 600) > 0.04


@pytest.mark.parametrize("keys", [{"duty_cycle": 0.01, "duty_window_s": 10}, {}])
def test_an_open_slot_is_chosen_and_then_rationed(keys):
    scenario = line("ab", slot="auto").model_copy(update=keys)
    bed, log = with_own_limit(scenario, "a", DutyLimit(0.02, 10**7), radio=Radio(0.005))
    assert refused_share(bed.run(14).daemon) == 0
    share = keys.get("duty_cycle", 0.02)
    assert 0.85 * share < log.fullest("a", 10) <= share


def test_no_slot_is_chosen_that_the_window_has_no_room_for():
    scenario = line("ab", slot="auto").model_copy(update={"duty_cycle": 0.01, "duty_window_s": 10})
    with pytest.raises(InputError, match=r"finds no slot.*set `duty_window` to"):
        Bed(scenario, radio=Radio(0.1)).start().run(10)


def test_the_controller_plans_for_a_limit_that_only_the_agent_knows():
    bed, log = with_own_limit(star(), "s0", DutyLimit(0.01, 10**7))
    nodes = bed.run(15).daemon.latest.nodes
    assert 0.008 < log.fullest("s0", 10) <= 0.01 < log.fullest("s1", 10)
    assert refused_share(bed.daemon) == 0
    (limited,) = [node for node in nodes if node.duty_cycle]
    assert limited.duty_cycle == 0.01
    assert limited.duty_used == pytest.approx(log.fullest("s0", 10), rel=0.1)


@pytest.mark.parametrize(("stated", "own"), [("1%", 0.05), ("5%", 0.01)])
def test_the_stricter_limit_holds(stated, own):
    scenario = star(duty_cycle=stated, duty_window="10s")
    bed, log = with_own_limit(scenario, "s0", DutyLimit(own, 10**7))
    assert refused_share(bed.run(15).daemon) == 0
    assert 0.008 < log.fullest("s0", 10) <= 0.01


def test_a_timetable_is_at_full_pace_once_a_reload_lifts_the_limit():
    bed = Bed(star(policy=TIMETABLE, nodes={"s0": {"duty_cycle": "0.1%"}})).start().run(2)
    bed.reload(star(policy=TIMETABLE))
    before = len(bed.run(2).daemon.grants)
    senders = Counter(grant.sender for grant in bed.run(2).daemon.grants[before:])
    assert len(senders) >= 3 and sorted(senders.values())[-3] > 40


def test_a_table_planned_without_a_nodes_own_limit_is_repeated_only_until_the_next_probes():
    network = Bed(star(policy=TIMETABLE)).start().run(1).daemon.logic.network
    network.planner.budgets.set_airtime(0, 1.0, rate=0.001, depth=1.0)
    network.planner.budgets.set_airtime(1, 1.0, rate=0.001, depth=1.0)
    probes = Probes(network.config, network.planner, is_estimating=True)
    assert len(probes.added_to(network.planner.rule.table)) < 1.2 * probes.round_slots


def test_the_others_go_on_while_one_node_earns_its_probe():
    scenario = star(policy=TIMETABLE, nodes={"s0": {"duty_cycle": "1%"}}, duty_window="2s")
    network = Bed(scenario).start().run(1).daemon.logic.network
    probes = Probes(network.config, network.planner, is_estimating=True)
    table = probes.added_to(network.planner.rule.table)
    assert len(table.busy) == len(table)


def test_a_policy_that_cannot_ration_is_named_and_its_refusals_are_no_losses(caplog):
    with caplog.at_level(logging.WARNING):
        bed, log = with_own_limit(star(policy="round-robin"), "s0", DutyLimit(0.01, 5 * 10**6))
        summary = bed.run(8).finish()
    assert "policy round-robin takes no account" in caplog.text
    assert summary["missed_by_cause"]["duty"] > 100
    assert summary["lost"] == 0
    assert not [note for note in bed.daemon.notes if note.kind == "down"]
    log.starts_us = {"s0": log.starts_us["s0"]}
    assert log.check(0.01, 5) > 0.007


class EndlessStage:
    def __init__(self, scenario):
        self.scenario, self.grants = scenario, []

    def slots_closed(self, batch):
        self.grants += batch.grants

    def __getattr__(self, _):
        return lambda *_: None


def test_a_survey_waits_for_its_budget(monkeypatch):
    def surveyed():
        scenario = star(duty_cycle="2%", duty_window="10s")
        bed = Bed(scenario)
        log = AirtimeLog(bed)
        for name in bed.paths:
            bed.start_agent(name)
        bed.daemon = StageDaemon(bed, stage := EndlessStage(scenario))
        bed.run(12)
        assert log.check(0.02, 10) > 0.015
        return refused_share(stage)

    assert surveyed() == 0
    monkeypatch.setattr(Duties, "must_wait", lambda *_: False)
    assert surveyed() > 0.5
