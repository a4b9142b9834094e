"""`paced`, `csma` and `aloha`, with the real controller and nodes in virtual time.

Most radios here claim to be slow, which keeps the number of frames small.
"""

import itertools
import json
import logging
import random
from collections import Counter

import pytest

from freshslot import simulate
from freshslot.accounting import feed
from freshslot.cli.main import main
from freshslot.control.unslotted.lane_source import LaneSource
from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.movement import with_true_links
from freshslot.summary_text import format_summary
from freshslot_agent import InputError
from freshslot_sim.air import Signal
from freshslot_sim.radios import AirRadio
from freshslot_sim.virtual_network import SentFrame
from support.emulation import emulate
from support.harness.duty import AirtimeLog
from support.harness.networks import diamond, line, with_policy
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed, Radio

SLOW = Radio(0.003)


def star(flows, **settings):
    """Each flow has a source of its own, which only the hub hears."""
    return scenario_from_data(
        {
            "slot": "1ms",
            "links": [{"between": [f"s{n}", "hub"]} for n in range(len(flows))],
            "flows": [{"source": f"s{n}", "to": "hub", **flow} for n, flow in enumerate(flows)],
            **settings,
        }
    )


def started(scenario, policy="paced", radio=SLOW, without=(), **settings):
    bed = Bed(with_policy(scenario, policy), radio=radio, **settings)
    bed.referee.judge_ages(1000)
    bed.start(without)
    while not bed.daemon.logic.progress.started:
        bed.run(0.1)
    return bed


def frames_within(bed, seconds):
    """Return the frames that the nodes hand their radios in that time."""
    frames, radiate = [], bed.radiate
    bed.radiate = lambda agent, frame, to: frames.append(frame) or radiate(agent, frame, to)
    bed.run(seconds).radiate = radiate
    return [frame for frame in frames if not frame.opened.is_probe]


def true_age_ms(bed, seconds, flow, node):
    ages_us = []
    for _ in range(round(seconds / 0.0013)):
        ages_us.append(bed.run(0.0013).world.now - bed.agents[node].sampled_at(flow))
    return sum(ages_us) / len(ages_us) / 1e3


def test_csma_sends_each_update_by_unicast_at_its_rate_and_tells_its_age():
    bed = started(line("abc", 0.8), "csma:rate=50")
    frames = frames_within(bed.run(0.2), 2)
    assert Counter(frame.sender for frame in frames) == pytest.approx({"a": 100, "b": 100}, abs=3)
    assert all(frame.transmit.is_unicast and frame.transmit.contends for frame in frames)
    summary = bed.finish()
    assert summary["pairs"][0]["measured_age_seconds"] == pytest.approx(0.0103, abs=0.0004)
    assert summary["delivered"] == summary["grants"] > 200


def test_the_samples_that_a_stalled_host_skips_count_as_missed():
    bed = started(line("ab"), "csma").run(0.3)
    bed.agents["a"].stall(105_000)
    summary = bed.run(1).finish()
    assert 9 <= summary["missed"] == summary["missed_by_cause"]["late"] <= 10


def test_a_simulated_frame_without_a_slot_counts_against_a_duty_cycle():
    scenario = star([{"payload": 1000}], duty_cycle="2%", duty_window="1s")
    summary = emulate(scenario, 1, policy="csma")
    assert 5 < summary["delivered"] < 20 and summary["missed_by_cause"]["duty"]


def test_csma_keeps_to_a_flow_s_own_rate():
    bed = started(line("ab", sampling={"type": "periodic", "period": "50ms"}), "csma")
    assert len(frames_within(bed.run(0.2), 1)) == 20


@pytest.mark.parametrize(("policy", "chance"), [("aloha", 1 / 3), ("aloha:chance=0.6", 0.6)])
def test_aloha_matches_its_closed_form_on_a_star_and_blames_no_link(policy, chance, caplog):
    with caplog.at_level(logging.WARNING):
        bed = started(star([{}] * 3, slot="5ms"), policy, Radio(0.002)).run(7)
    summary, success = bed.finish(), chance * (1 - chance) ** 2
    mean_age = sum(pair["mean_age"] for pair in summary["pairs"]) / 3
    assert mean_age == pytest.approx(1 / success, rel=0.1)
    assert summary["delivered"] / summary["grants"] == pytest.approx(success / chance, rel=0.1)
    assert set(bed.daemon.latest.reliabilities) == {1} and not bed.daemon.latest.collisions
    assert all("policy: auto" in record.message for record in caplog.records)


@pytest.mark.parametrize("interference", ["primary", "two-hop"])
@pytest.mark.parametrize("names", ["abc", "abcde"])
def test_under_aloha_the_last_relay_leaves_slots_free_to_hear_in(names, interference):
    links = [{"between": list(ends)} for ends in itertools.pairwise(names)]
    flows = [{"source": names[0], "to": names[-1]}]
    data = {"slot": "10ms", "interference": interference, "links": links, "flows": flows}
    scenario = scenario_from_data(data)
    assert started(scenario, "aloha").run(2).agents[names[-1]].sampled_at(0)


def test_rates_go_with_the_root_of_the_weight_and_hidden_senders_take_turns():
    bed = started(star([{"weight": 1}, {"weight": 4}, {"weight": 16}]))
    sent = Counter(frame.sender for frame in frames_within(bed, 1))
    assert [sent[name] / sent["s0"] for name in ("s1", "s2")] == pytest.approx([2, 4], rel=0.1)
    assert not bed.air.frames["retries"]


def test_a_target_is_met_at_the_cost_of_a_flow_that_has_none():
    # By its weight alone the first flow would be 30 ms old. The duty cycle keeps the rates low.
    flows = [{"name": "light", "source": "a", "to": "b", "target": "10ms", "weight": 0.05}]
    flows += [{"name": "heavy", "source": "a", "to": "c", "payload": 1000}]
    links = [{"between": ["a", name]} for name in "bc"]
    data = {"slot": "1ms", "duty_cycle": "40%", "duty_window": "5s"}
    bed = started(scenario_from_data(data | {"links": links, "flows": flows}))
    assert true_age_ms(bed.run(0.2), 0.3, 0, "b") > 20 and bed.run(0.7).daemon.latest.debts[0] > 0
    assert true_age_ms(bed.run(8), 1, 0, "b") < 10 and true_age_ms(bed, 0.5, 1, "c") < 20


@pytest.mark.parametrize(("target", "is_met"), [("12ms", True), ("8ms", False)])
def test_a_target_shorter_than_a_slot_is_judged_by_the_measured_age(target, is_met, caplog):
    summary = emulate(star([{"target": target}], slot="50ms"), 1, policy="csma:rate=50", lag=2)
    (pair,) = summary["pairs"]
    assert pair["mean_cost"] * 0.05 == pytest.approx(pair["true_age_seconds"], rel=0.01)
    assert pair["target_met"] is is_met
    assert " frames: " in format_summary(summary) and "grants" not in format_summary(summary)
    assert caplog.text.count("--lag has no effect under csma") == 1


def test_a_target_shorter_than_a_slot_runs_up_no_debt_while_it_is_met():
    bed = started(star([{"target": "30ms"}, {}], slot="50ms")).run(3)
    assert not any(bed.daemon.latest.debts) and bed.finish()["pairs"][0]["target_met"]


def test_a_steeper_cost_gets_more_turns():
    bed = started(star([{"cost": {"type": "power", "exponent": 2}}, {}]))
    sent = Counter(frame.sender for frame in frames_within(bed, 1))
    assert sent["s0"] > 1.8 * sent["s1"] > 0


def test_a_line_of_sources_is_gathered_in_one_frame_on_each_hop():
    bed = started(line("abcd", flows=[{"source": name, "to": "d"} for name in "abc"]))
    items = {(frame.sender, len(frame.opened.items)) for frame in frames_within(bed.run(0.1), 0.5)}
    assert items == {("a", 1), ("b", 2), ("c", 3)}


def test_nodes_that_sample_at_the_same_moment_take_turns():
    sampling = {"type": "periodic", "period": "40ms"}
    flows = [{"source": name, "to": "all", "sampling": sampling} for name in "abc"]
    summary = emulate(line("abc", flows=flows), 1, policy="paced", warmup_s=0.2)
    assert summary["lost"] == 0 and summary["true_age_seconds"] < 0.022


def test_a_periodic_broadcast_does_not_meet_the_same_hidden_relay_in_every_period():
    rng, sampling = random.Random(0), {"type": "periodic", "period": "50ms"}
    nodes = {f"n{n}": {"position": [rng.uniform(0, 120), rng.uniform(0, 120)]} for n in range(9)}
    flows = [{"sources": "all", "to": "all", "sampling": sampling}]
    written = {"links": "discover", "nodes": nodes, "air": {"range": 60}, "flows": flows}
    placed = scenario_from_data(written | {"slot": "10ms", "packing": True})
    listed = with_true_links(placed, 0).model_copy(update={"air": None})
    assert emulate(listed, 2, policy="paced")["true_age_seconds"] < 0.05


def test_a_relays_duty_cycle_slows_only_the_pairs_beyond_it():
    scenario = scenario_from_data(
        {
            "nodes": {"a": {}, "b": {"duty_cycle": "1%"}, "c": {}},
            "links": [{"between": ["a", "b"]}, {"between": ["b", "c"]}],
            "flows": [{"source": "a", "to": ["b", "c"]}],
        }
    )
    near, far = emulate(scenario, 0.3, policy="paced", warmup_s=0.1)["pairs"]
    assert 5 * near["true_age_seconds"] < far["true_age_seconds"] < 0.05


class CheapUnicasts(Radio):
    def channel_s(self, size, is_unicast):
        return self.frame_s / 10 if is_unicast else self.frame_s


@pytest.mark.parametrize(("radio", "is_unicast"), [(SLOW, False), (CheapUnicasts(0.02), True)])
def test_many_receivers_get_a_broadcast_only_where_it_is_cheaper(radio, is_unicast):
    flows = [{"source": "hub", "to": ["s0", "s1", "s2"]}]
    links = [{"between": ["hub", name]} for name in flows[0]["to"]]
    bed = started(scenario_from_data({"links": links, "flows": flows}), radio=radio)
    assert {frame.transmit.is_unicast for frame in frames_within(bed, 0.3)} == {is_unicast}
    assert all(pair["updates"] for pair in bed.finish()["pairs"])


@pytest.mark.parametrize("policy", ["paced", "csma", "aloha"])
def test_a_large_sample_arrives_whole(policy):
    bed = started(line("abc", 0.9, sampling="application"), policy)
    payload = bed.agents["a"].publish_marked("a", 5000)
    assert [each[1] for each in bed.run(3).agents["c"].deliveries] == [payload]


def test_a_last_sample_that_was_lost_is_sent_again():
    bed = started(line("abc", sampling="application")).run(0.3)
    bed.set_reliability("b", "c", 0)
    payload = bed.agents["a"].publish_marked("a", 20)
    assert not bed.run(0.1).agents["c"].deliveries
    bed.set_reliability("b", "c", 1)
    assert [each[1] for each in bed.run(1).agents["c"].deliveries] == [payload]


def test_rates_keep_within_a_duty_cycle_so_that_few_frames_are_held_back():
    scenario = star([{}], duty_cycle="10%", duty_window="2s", slot="10ms")
    log = AirtimeLog(bed := started(scenario))
    summary = bed.run(4).finish()
    assert log.check(0.1, 2) > 0.07 and summary["missed"] < summary["grants"] / 20


@pytest.mark.parametrize("policy", ["paced", "csma"])
@pytest.mark.parametrize("fault", ["link", "node"])
def test_a_flow_goes_round_what_is_dead_and_comes_back(policy, fault):
    bed = started(diamond(), policy, Radio(0.01))

    def relays():
        return {frame.sender for frame in frames_within(bed, 0.3)} - {"s"}

    assert relays() == {"good"}
    bed.set_reliability("good", "d", 0) if fault == "link" else bed.kill_agent("good")
    assert bed.run(1.6) and relays() == {"poor"}
    bed.set_reliability("good", "d", 0.95) if fault == "link" else bed.start_agent("good")
    assert bed.run(1.6) and relays() == {"good"}


def test_frames_are_lost_on_a_dead_link_and_unknown_at_a_node_that_cannot_report():
    bed = started(line("ab"), "csma", links="fixed").run(0.3)
    bed.paths["b"].cut_until = bed.world.now + 400_000
    fates = {grant.fate for grant in bed.run(2).daemon.grants}
    assert fates == {feed.DELIVERED, feed.UNKNOWN}
    bed.set_reliability("a", "b", 0)
    assert bed.run(1.6).daemon.grants[-1].fate == feed.LOST


def test_the_rate_falls_while_another_network_crowds_the_channel_and_then_recovers():
    links = [{"between": list(pair)} for pair in itertools.combinations("abxy", 2)]
    flows = [{"source": "a", "to": "b", "payload": 1300}]
    scenario = scenario_from_data({"slot": "1ms", "links": links, "flows": flows})
    bed = started(scenario, radio=AirRadio(), without="xy", wait_us=1)
    calm_ms = true_age_ms(bed.run(0.1), 0.2, 0, "b")

    def crowd():
        now = bed.world.now
        junk = Signal("x", ["y"], SentFrame(30_000), 0, None, now, now, True, contends=True)
        bed.air.transmit(junk)

    for start_us in range(0, 3_000_000, 5000):  # Each frame takes 4.5 ms.
        bed.world.at(bed.world.now + start_us, crowd)
    assert 2 * calm_ms < true_age_ms(bed.run(2), 0.9, 0, "b") < 25
    assert true_age_ms(bed.run(1.3), 0.2, 0, "b") < 2 * calm_ms


@pytest.mark.parametrize("policy", ["paced", "csma"])
def test_nodes_fall_silent_soon_after_the_controller(policy):
    bed = started(line("abc"), policy).run(0.3)
    bed.kill_daemon()
    assert frames_within(bed, 0.62) and not frames_within(bed, 1)


def test_the_policy_can_be_switched_both_ways_and_no_run_sends_into_the_next():
    bed = started(line("abc"), "age-difference")
    for policy in ("paced", "age-difference", "csma", "aloha", "paced"):
        bed.daemon.ctl("policy", policy)
        contend = {frame.transmit.contends for frame in frames_within(bed.run(1.2), 0.3)}
        assert contend == {policy in ("paced", "csma")} and bed.daemon.replies[-1].ok
    summary = bed.finish()
    assert summary["missed"] < summary["grants"] / 20


def test_the_referee_notices_a_switch_that_does_not_wait_for_the_lanes(monkeypatch):
    monkeypatch.setattr(LaneSource, "is_idle", lambda self: True)
    bed = started(line("abc"), "csma:rate=1000").run(0.2)
    bed.paths["a"].cut_until = bed.world.now + 500_000
    bed.daemon.ctl("policy", "aloha:chance=1")
    with pytest.raises(BrokenRule, match="sent into a slotted run"):
        bed.run(0.5)


def test_a_switch_waits_for_the_lanes_of_a_node_that_cannot_be_told():
    bed = started(line("abc"), "csma:rate=1000").run(0.2)
    bed.paths["a"].cut_until = bed.world.now + 500_000
    bed.daemon.ctl("policy", "aloha:chance=1")
    assert {frame.transmit.contends for frame in frames_within(bed.run(1.8), 0.1)} == {False}


def test_an_automatic_slot_only_counts_ages_and_cannot_serve_a_slotted_policy():
    bed = started(line("ab", slot="auto"), "csma").run(1)
    bed.daemon.ctl("policy", "age-debt")
    assert "restart the daemon" in bed.run(0.2).daemon.replies[-1].text
    summary = bed.finish()
    (pair,) = summary["pairs"]
    assert 0 <= pair["mean_age"] * summary["slot_seconds"] - pair["measured_age_seconds"] < 2e-4


def test_the_record_of_a_paced_run_gives_its_summary_again(tmp_path, capsys):
    record = tmp_path / "run.fsr"
    summary = emulate(line("abc", 0.8, slot="auto"), 0.2, policy="paced", record=record)
    assert main(["replay", str(record), "--json"]) == 0
    (pair,) = json.loads(capsys.readouterr().out)["pairs"]
    assert pair == summary["pairs"][0] and pair["updates"] > 50
    assert pair["measured_age_seconds"] == pytest.approx(pair["true_age_seconds"], abs=5e-5)


DEAF = Radio(0.003, senses_carrier=False, can_unicast=False)


@pytest.mark.parametrize("policy", ["paced", "csma", "aloha"])
def test_a_radio_that_does_not_sense_the_carrier_is_refused(policy):
    with pytest.raises(InputError, match="does not sense the carrier"):
        started(line("ab"), policy, DEAF)
    bed = started(line("ab"), "age-difference", DEAF)
    bed.daemon.ctl("policy", policy)
    reply = bed.run(0.3).daemon.replies[-1]
    assert not reply.ok and "sense the carrier" in reply.text and frames_within(bed, 0.1)


@pytest.mark.parametrize("policy", ["csma:force=true", "aloha:force=true"])
def test_the_user_may_insist_on_a_baseline(policy):
    assert started(line("ab"), policy, DEAF).run(0.5).finish()["delivered"] > 10


@pytest.mark.parametrize("policy", ["paced", "csma", "aloha"])
def test_simulate_refuses_them(policy):
    with pytest.raises(InputError, match="freshslot emulate"):
        simulate(line("ab"), policy=policy)


def test_a_relay_holds_back_news_that_a_queue_has_made_stale():
    bed = started(line("abc", slot="1ms"), radio=Radio(0.01)).run(0.5)
    relay, (lane,) = bed.agents["b"], bed.agents["a"].logic.slots.sender.schedule.paced.pace.lanes
    held, relay.take = [], lambda frame: held.append(frame)
    bed.run(3.5 * lane.interval_us / 1e6)
    del relay.take
    for order, frame in enumerate(held):
        bed.world.at(bed.world.now + 200 * order, relay.take, frame)
    passed_on = [frame for frame in frames_within(bed, 0.001) if frame.sender == "b"]
    assert len(held) >= 3 and len(passed_on) <= 1
