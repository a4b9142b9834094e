"""The controller and its nodes on a healthy network, in virtual time."""

import pytest

from freshslot import simulate
from freshslot.accounting import feed
from freshslot.scenario.load import load_scenario
from freshslot_agent.errors import InputError
from freshslot_agent.protocol import messages as wire
from support.harness.against_simulation import compare_live
from support.harness.networks import diamond, line, with_policy
from support.harness.testbed import Bed, Radio


def live(scenario, slots, **options):
    bed = Bed(scenario, slots=slots, **options).start()
    return bed, bed.run(1.5 + slots * scenario.slot_s).finish()


def test_a_line_has_the_exact_age_of_the_model():
    scenario = with_policy(load_scenario("line-8"), "age-difference")
    _, summary = live(scenario, 700, links="fixed")
    (pair,) = summary["pairs"]
    assert (summary["lag"], summary["cost"]) == (0, 10.0)
    assert summary["grants"] == summary["delivered"] == 700
    # Sampled after the guard, and heard 0.3 slots later: in seconds the sawtooth starts at 6.3.
    assert pair["measured_age_seconds"] == pytest.approx((6.3 + 3.5) * scenario.slot_s, rel=0.005)


@pytest.mark.parametrize(("lag", "delay"), [(0, 100), (4, 15_000)])
def test_the_live_cost_is_the_simulated_one(lag, delay):
    scenario = with_policy(load_scenario("mesh-9", slot_s=0.01), "age-difference")
    _, summary = live(scenario, 4000, lag=lag, delay=delay)
    # Under lag a relay may be asked for its first update before that is known to have been lost.
    assert summary["missed"] == summary["missed_by_cause"]["empty"] <= lag
    assert summary["unknown"] == 0
    assert summary["cost"] == pytest.approx(simulate(scenario, lag=lag).cost, rel=0.07)


@pytest.mark.parametrize(
    "sampling", [{"type": "periodic", "period": 4}, {"type": "random", "probability": 0.5}]
)
def test_a_sample_leaves_in_the_slot_in_which_it_is_made(sampling):
    scenario = line("ab", sampling=sampling)
    _, summary = live(scenario, 1000, links="fixed")
    assert summary["cost"] == pytest.approx(simulate(scenario).cost, rel=0.1)


@pytest.mark.computing
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_drawn_scenarios_cost_what_simulate_says(seed):
    assert compare_live(seed, slots=2500, most_runs=1).ratio == pytest.approx(1, abs=0.1)


def test_the_lag_follows_the_round_trip_both_ways():
    bed = Bed(line("abc")).start().run(3)
    assert bed.daemon.latest.lag == 0
    bed.paths["b"].delay = 30_000
    assert bed.run(2).daemon.latest.lag == 6
    missed = bed.daemon.totals.summary()["missed"]
    assert bed.run(14).daemon.totals.summary()["missed"] == missed
    bed.paths["b"].delay = 100
    assert bed.run(5).daemon.latest.lag == 0


def test_a_slow_node_sets_the_lag_only_while_it_carries_a_flow():
    bed = Bed(diamond())
    bed.paths["poor"].delay = 30_000
    summary = bed.start().run(12).daemon.totals.summary()
    assert (summary["max_lag"], summary["missed"]) == (0, 0)
    poor = bed.daemon.logic.network.config.node_index["poor"]
    fates = {grant.fate for grant in bed.daemon.grants if grant.sender == poor}
    assert fates and fates <= {feed.DELIVERED, feed.LOST}, "its links are still probed"
    bed.kill_agent("good")
    assert bed.run(2).daemon.latest.lag == 6
    bed.start_agent("good")
    assert bed.run(6).daemon.latest.lag == 0


def test_short_slots_work_on_a_long_round_trip():
    bed = Bed(line("ab", slot="1ms"), slots=1000, delay=50_000)
    for path in bed.paths.values():
        path.jitter = 200
    summary = bed.start().run(4).finish()
    assert (summary["lag"], bed.daemon.latest.grant_batch) == (116, 16)
    assert summary["delivered"] > 970


@pytest.mark.parametrize(("wait_us", "start_s"), [(None, 0.6), (3_000_000, 3)])
def test_a_restart_waits_for_an_absent_node_as_long_as_it_is_asked(wait_us, start_s):
    bed = Bed(line("abc"), wait_us=wait_us).start(without="c").run(1)
    bed.start_daemon()
    assert bed.run(4).daemon.logic.progress.epoch_us / 1e6 == pytest.approx(start_s, abs=0.25)


def test_late_grants_raise_the_lag_even_if_pings_are_quick_but_one_stall_does_not():
    bed = Bed(line("ab")).start().run(2)
    bed.agents["a"].stall(200_000)
    assert bed.run(6).daemon.totals.summary()["max_lag"] == 0
    path, carry = bed.paths["a"], bed.paths["a"].carry

    def delay_grants(process, action, *args):
        is_grant = isinstance(wire.decode(args[-1]), wire.Schedule)
        bed.world.at(bed.world.now + 14_000 * is_grant, carry, process, action, *args)

    path.carry = delay_grants
    missed = bed.run(4).daemon.totals.summary()["missed"]
    assert bed.daemon.latest.lag > 0
    assert bed.run(8).daemon.totals.summary()["missed"] == missed
    # The lower lag is tried again, but ever more rarely.
    missed = bed.run(35).daemon.totals.summary()["missed"]
    assert bed.run(30).daemon.totals.summary()["missed"] == missed


def test_a_slow_path_is_allowed_for_from_slot_0():
    _, summary = live(line("abc"), 300, delay=30_000)
    assert (summary["lag"], summary["missed"]) == (6, 0)


def test_a_fixed_lag_that_is_too_small_is_reported_and_still_delivers(caplog):
    _, summary = live(line("ab"), 300, delay=12_000, lag=1)
    assert "lag 1 is too small" in caplog.text
    assert summary["delivered"] > 250


def test_only_the_nodes_concerned_hear_of_a_slot():
    bed = Bed(line("abcd", to="b"), links="fixed").start().run(2)
    received = []
    bed.agents["d"].receive = received.append
    bed.run(1)
    assert 0 < len(received) < 8, "only pongs, in 100 slots"


def test_no_node_is_scheduled_before_its_handshake():
    """ZeroMQ drops the first messages to a peer that has only just connected."""
    bed = Bed(line("abc"), wait_us=1).start(without="b").run(2)
    assert bed.daemon.logic.progress.started
    assert bed.daemon.totals.summary()["grants"] == 0
    bed.start_agent("b")
    summary = bed.run(1).finish()
    assert summary["grants"] == summary["delivered"] > 90


def test_estimates_find_the_true_reliability():
    bed = Bed(line("ab", reliability=0.95))
    bed.set_reliability("a", "b", 0.5)
    bed.start().run(8)
    assert bed.daemon.latest.reliabilities[0] == pytest.approx(0.5, abs=0.07)
    bed.set_reliability("a", "b", 1)
    assert bed.run(0.8).daemon.latest.reliabilities[0] > 0.9


def test_channel_state_reaches_the_policy():
    scenario = with_policy(line("ab", reliability=0.5), "age-difference:channel_state=true")
    bed = Bed(scenario).start().run(1)
    bed.tell_channel_states("b", slots=60)
    first = bed.daemon.logic.progress.next_slot + 2
    grants = [g for g in bed.run(1).daemon.grants if first <= g.slot < first + 50]
    assert 10 < len(grants) < 40
    assert {grant.fate for grant in grants} == {feed.DELIVERED}


def test_a_slot_too_short_for_the_radio_is_refused_with_a_length_that_fits():
    with pytest.raises(InputError, match=r"10 ms cannot carry a frame.*`slot: 27ms`"):
        Bed(line("ab"), radio=Radio(0.017)).start().run(1)
    assert Bed(line("ab", slot="27ms"), radio=Radio(0.017)).start().run(2).finish()["delivered"]


@pytest.mark.parametrize(("impose", "share"), [(None, 1), ("topology", 1), ("loss", 0.5)])
def test_loss_can_be_imposed_at_the_receiver(impose, share):
    bed = Bed(line("ab", reliability=0.5), impose=impose)
    bed.set_reliability("a", "b", 1)
    summary = bed.start().run(5).finish()
    assert summary["delivered"] / summary["grants"] == pytest.approx(share, abs=0.07)
