"""Reloads, commands and new addresses during a run, in virtual time."""

import pytest

from freshslot import simulate
from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.policy import parse_policy
from freshslot_agent.protocol import messages as wire
from support.harness.networks import line, with_policy
from support.harness.testbed import Bed


def updates_in(bed, seconds):
    before = len(bed.daemon.fresh)
    return len(bed.run(seconds).daemon.fresh) - before


def by_way_of(relay):
    links = [{"between": list(ends)} for ends in ("sx", "xd", "sy", "yd")]
    flows = [{"source": "s", "to": "d", "via": [relay]}]
    return scenario_from_data({"slot": "10ms", "links": links, "flows": flows})


def intercept(bed, name, shape, lose=0, rewrite=lambda message: message):
    """The node's messages of that shape from now on, of which the first `lose` are lost."""
    seen, carry = [], bed.paths[name].carry

    def tapped(process, action, *args):
        message = wire.decode(args[-1])
        if isinstance(message, shape):
            seen.append(args[-1])
            if len(seen) <= lose:
                return
            args = (*args[:-1], wire.encode(rewrite(message)))
        carry(process, action, *args)

    bed.paths[name].carry = tapped
    return seen


@pytest.mark.parametrize("delay", [100, 3000, 15_000])
def test_a_sample_in_flight_does_not_stop_a_flow_that_turns_on_demand(delay):
    for moment in range(4):
        periodic = line("ab", sampling={"type": "periodic", "period": 1})
        bed = Bed(periodic, moment, delay=delay).start().run(1.5 + moment * 0.0025)
        bed.daemon.reload(line("ab"))
        assert updates_in(bed.run(0.5), 1) >= 95


def test_a_lost_welcome_is_sent_again_and_no_loss_is_made_up():
    bed = Bed(by_way_of("x")).start().run(2)
    welcomes = intercept(bed, "y", wire.Welcome, lose=2)
    bed.daemon.reload(by_way_of("y"))
    assert updates_in(bed.run(1), 2) >= 95
    assert (len(welcomes), bed.finish()["lost"]) == (3, 0)


def test_an_overtaken_welcome_changes_nothing():
    bed = Bed(by_way_of("y")).start().run(1)
    welcomes = intercept(bed, "y", wire.Welcome)
    for relay in "xy":
        bed.daemon.reload(by_way_of(relay))
        bed.run(0.5)
    bed.agents["y"].handle(bed.agents["y"].receive, welcomes[0])
    assert bed.agents["y"].logic.run.config.run == bed.daemon.logic.sessions.run
    assert updates_in(bed, 1) >= 47


def test_a_change_that_no_node_needs_to_know_costs_no_slot():
    bed = Bed(line("ab"), slots=200).start().run(1)
    bed.daemon.reload(line("ab", weight=3))
    summary = bed.run(2).finish()
    assert (summary["changes"], summary["delivered"]) == (1, 200)


@pytest.mark.parametrize("lost", [None, wire.Hello, wire.NewAddress])
def test_neighbours_learn_a_radios_new_address(lost):
    bed = Bed(line("abc")).start().run(1)
    for name in "abc":
        intercept(bed, name, lost or (), lose=1)
    hellos = intercept(bed, "b", wire.Hello)
    bed.addresses["b"] = "10.0.0.9"
    assert updates_in(bed.run(1.5), 1) >= 45
    assert bed.agents["a"].logic.run.config.peers[1].address == "10.0.0.9"
    hellos.clear()
    bed.run(2)
    assert not hellos


def in_force(bed):
    return bed.daemon.logic.network.config.scenario


def ctl(bed, action, flow, value):
    bed.daemon.ctl(action, flow=flow, value=value)
    return bed.run(0.3).daemon.replies.pop()


def test_a_target_that_cannot_be_met_is_set_with_a_warning(caplog):
    flows = [{"source": "a", "to": "c"}, {"source": "c", "to": "a"}]
    bed = Bed(line("abc", slot="50ms", flows=flows)).start()
    reply = ctl(bed, "target", "a", "10ms")
    assert reply.ok
    assert "warning: the target of 'a' to 'c' cannot be met" in reply.text
    assert "cannot be met" in caplog.text
    assert "warning" not in ctl(bed, "target", "a", "150ms").text
    assert "cannot all be met, as they need 133%" in ctl(bed, "target", "c", "150ms").text


def test_targets_are_taken_at_the_lag_in_force_and_commands_stand():
    flows = [{"source": "a", "to": "d"}, {"source": "d", "to": "a"}]
    plain = line("abcd", reliability=0.5, flows=flows)
    stated = plain.model_copy(update={"targets_from": parse_policy("age-difference")})
    at_0, at_6 = (simulate(plain, "age-difference", lag=lag).pairs[0].mean_cost for lag in (0, 6))
    assert at_6 > 1.1 * at_0
    bed = Bed(stated, delay=30_000).start()
    assert in_force(bed.run(3)).pairs[0][1].target == pytest.approx(at_6, rel=0.02)
    ctl(bed, "target", "d", "99")
    for path in bed.paths.values():
        path.delay = 100
    targets = [goal.target for _, goal in in_force(bed.run(8)).pairs]
    assert targets == [pytest.approx(at_0, rel=0.02), 99]


def test_auto_chooses_at_the_lag_in_force(caplog):
    caplog.set_level("INFO")
    Bed(with_policy(line("ab", reliability=0.5), "auto"), delay=30_000).start().run(6)
    assert caplog.text.count("costs at lag 6") == 1


def test_auto_is_not_settled_for_the_lag_of_nodes_that_have_yet_to_join(caplog):
    caplog.set_level("INFO")
    stated = with_policy(line("ab", reliability=0.5, slot="auto"), "auto")
    bed = Bed(stated, delay=10_000).start()
    while bed.daemon.logic.progress.next_slot < 100:
        bed.run(0.05)
    assert bed.daemon.logic.lag.lag > 10
    assert caplog.text.count("costs at lag") == 1


def test_an_update_keeps_its_time_of_arrival_when_the_flows_are_numbered_anew():
    fed = {"name": "fed", "source": "a", "to": "c", "sampling": "application"}
    bed = Bed(line("abc", flows=[fed])).start().run(1)
    bed.agents["a"].publish_marked("fed", 32)
    (before,) = bed.run(1).daemon.fresh
    bed.reload(line("abc", flows=[{"source": "c", "to": "b"}, fed]))
    again = [fresh for fresh in bed.run(2).daemon.fresh if fresh.pair == 1]
    assert [fresh.arrived_us for fresh in again] == [before.arrived_us]
