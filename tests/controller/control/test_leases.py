"""Nodes on lease, without their controller and when it returns. The referee checks every frame."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from freshslot.control.configuration import Configuration
from freshslot.control.tables.lost_time import LostTime
from freshslot.control.tables.saved import at_saved_slot, read_saved
from freshslot.scenario.load import scenario_from_data
from freshslot_agent.node.bounds import Bounds
from freshslot_agent.node.journal import _PAGES_KEPT
from freshslot_agent.node.node import NodeLogic
from freshslot_agent.protocol import messages as wire
from support.harness.networks import line, with_policy
from support.harness.readings import frames_within, senders_within
from support.harness.table_faults import is_anchor
from support.harness.testbed import Agent, Bed, Radio
from support.harness.unattended import tabled, true_cost


def running(lease_s=600.0, names="abcde", slot="50ms", seconds=4, **options):
    bed = Bed(tabled(line(names, slot=slot), lease_s), **options)
    bed.checkpoint = ""
    return bed.start().run(seconds)


def test_five_hops_stay_as_fresh_without_the_controller_in_bounded_memory():
    bed = running(names="abcdef", slot="20ms")
    attended = true_cost(bed, 3)
    bed.kill_daemon()
    assert true_cost(bed.run(45), 3) == pytest.approx(attended, rel=0.05)
    drifts = [agent.drift for agent in bed.agents.values()]
    assert (max(drifts) - min(drifts)) * 50 > 0.004, "left alone, the clocks would have parted"
    assert {len(each.logic.slots.reporter._pages) for each in bed.agents.values()} == {_PAGES_KEPT}


def test_nodes_fall_silent_when_the_lease_ends(caplog):
    bed = running(10.0)
    bed.kill_daemon()
    assert frames_within(bed.run(8), 1) > 15
    assert frames_within(bed.run(1.1), 4) == 0
    assert "'a' falls silent: its lease has ended" in caplog.text


def test_the_logs_say_who_is_on_lease_and_whether_a_controller_carries_on(caplog):
    caplog.set_level("INFO")
    bed = running(names="ab")
    bed.kill_daemon()
    bed.run(20).start_daemon()
    bed.run(2)
    assert re.search("'a': the controller is silent; .* on lease for 58. s more", caplog.text)
    assert "carrying on" in caplog.text and "'a' is in touch with the controller" in caplog.text
    bed.scenario = tabled(bed.scenario, 60.0)
    bed.start_daemon()
    assert "leases do not fit this scenario" in caplog.text


def test_an_orderly_stop_ends_the_lease_of_those_that_hear_it():
    bed = running(slot="20ms")
    bed.paths["a"].cut_until = bed.world.now + 10**9
    bed.finish()
    bed.kill_daemon()
    assert senders_within(bed, 3) == "a"
    assert senders_within(bed.run(60), 5) == ""


def test_of_two_islands_only_the_anchors_goes_on():
    bed = running(seconds=30)
    assert is_anchor(bed.agents["c"])
    bed.kill_daemon()
    bed.islands = dict.fromkeys("ab", "cut off")
    assert senders_within(bed.run(140), 7) == "cde"
    bed.islands = {}
    assert senders_within(bed.run(20), 7) == "abcde"


def test_a_dead_anchor_is_replaced_without_a_pause():
    flows = [{"source": "a", "to": "b"}]
    bed = Bed(tabled(line("abcde", slot="20ms", flows=flows), 600.0)).start().run(4)
    bed.kill_agent("c")
    assert true_cost(bed, 40) < 2
    assert sum(map(is_anchor, bed.agents.values())) >= 1


def test_the_network_outlives_the_machine_of_the_controller_and_its_central_node():
    links = [{"between": list(pair)} for pair in ("ab", "ac", "ad", "bc", "cd")]
    flows = [{"source": "b", "to": "d", "path": list("bcd")}]
    scenario = scenario_from_data({"slot": "50ms", "links": links, "flows": flows})
    bed = Bed(tabled(scenario, 600.0), host=7)
    for name in "abcd":
        bed.start_agent(name)
    bed.agents["a"].logic.session._host = 7
    bed.start_daemon()
    bed.run(4).kill_daemon()
    bed.kill_agent("a")
    assert senders_within(bed.run(90), 7) == "bcd"


@pytest.mark.parametrize("step_us", [35_000, 2_000_000])
def test_a_clock_that_stepped_ahead_without_a_controller_is_set_right_by_the_next(step_us):
    bed = running(names="abc", slot="20ms")
    bed.kill_daemon()
    agent = bed.run(1).agents["c"]
    bed.step_clock("c", step_us)
    bed.run(1).start_daemon()
    bed.run(3)
    assert agent.logic.clock.synced and abs(bed.referee._error(agent)) < 1000


@pytest.mark.parametrize(("stepped", "alone_s"), [("c", 3), ("b", 6)], ids=["leaf", "anchor"])
def test_a_controller_that_learns_the_time_from_a_stepped_clock_starts_afresh(stepped, alone_s):
    bed = running(names="abc", slot="20ms")
    bed.kill_daemon()
    assert is_anchor(bed.agents["b"])
    bed.islands = {stepped: "alone"}
    bed.step_clock(stepped, 700_000_000)
    for other in bed.paths.keys() - {stepped}:
        bed.paths[other].cut_until = bed.world.now + 3_000_000
    bed.start_daemon()
    bed.run(alone_s).islands = {}
    assert frames_within(bed.run(6), 1) > 40
    assert [note.kind for note in bed.daemon.notes].count("new-run") == 1
    summary = bed.finish()
    assert summary["slots"] < (alone_s + 8) / 0.02 and summary["delivered"] > 100


@pytest.mark.parametrize(("names", "alone_s"), [("ab", 0), ("abc", 0), ("abc", 3), ("abcde", 1)])
def test_the_time_that_a_paused_anchor_lost_is_made_up(names, alone_s):
    bed = Bed(tabled(line(names, slot="20ms", sampling="application"), 600.0))
    bed.checkpoint = ""
    bed.start().run(4).agents["a"].publish_marked("a", 16)
    bed.run(1).kill_daemon()
    anchor = next(filter(is_anchor, bed.agents.values()))
    bed.referee.age_allowance_us += 300_000  # Nobody can know better until the nodes report.
    anchor.stall(310_000)
    bed.run(0.3).step_clock(anchor.name, -300_000)
    bed.run(alone_s).start_daemon()
    bed.run(3)
    for agent in bed.agents.values():
        now, held = agent.logic.clock.read(agent.clock()), agent.logic.run.store.held[0]
        true_age_us = bed.world.now - agent.sampled_at(0)
        assert now.latest_us - held.stamp_us == pytest.approx(true_age_us, abs=5000)
    assert frames_within(bed, 1) > 45


@pytest.mark.parametrize(
    ("ahead_us", "skip_us", "warning"),
    [
        ([300_000, 300_000], 300_000, "putting it forward"),
        ([300_000, 0], 0, None),
        ([1500, 1500], 0, None),
        ([5_000_000, 5_000_000], 0, "may look that much fresher"),
    ],
    ids=["short pause", "one node's own step", "uneven paths", "long pause"],
)
def test_only_a_short_loss_that_half_the_nodes_tell_of_is_made_up(
    ahead_us, skip_us, warning, caplog
):
    lost_time, bounds = LostTime(nodes=3, guard_us=1000), Bounds.between(0, 0, 0)
    for node, by_us in enumerate(ahead_us):
        lost_time.take(node, wire.TimeRow(0, 0, by_us, 0, 0), round_trip_us=1000)
    for _ in range(2):
        assert lost_time.to_make_up_us(0, bounds) == pytest.approx(skip_us, abs=5)
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_a_sample_dated_by_an_unnoticed_step_hides_no_later_one():
    bed = Bed(tabled(line("ab", slot="50ms", sampling="application"), 600.0)).start().run(4)
    bed.referee.stepped("a")
    source = bed.agents["a"]
    held = source.logic.run.store.held
    source.publish("a", b"stepped!")
    held[0] = held[0]._replace(stamp_us=held[0].stamp_us + 600_000_000)
    bed.run(5)
    source.publish("a", b"the next")
    assert bed.run(3).agents["b"].deliveries[-1][1] == b"the next"


def test_a_stalled_node_takes_no_frame_for_late():
    bed = running(names="abc", seconds=2)
    bed.agents["c"].stall(14_000_000)
    assert bed.run(16).agents["c"].logic.counters["late_frames"] == 0
    assert bed.agents["c"].logic.counters["frames_heard"] > 100


@pytest.mark.parametrize("delay_us", [300, 4000, 200_000])
def test_beacons_that_are_held_up_and_replayed_move_no_clock_beyond_its_bound(delay_us):
    bed = running(names="abc", slot="20ms")
    agent = bed.agents["a"]
    hear = agent.hear

    def hear_late(frame):
        is_beacon = frame.opened.is_probe
        for after_us in (delay_us, 3 * delay_us) if is_beacon else (0,):
            bed.world.at(bed.world.now + after_us, agent.handle, hear, frame)

    agent.hear = hear_late
    bed.kill_daemon()
    for _ in range(40):
        bed.run(0.25)
        assert abs(bed.referee._error(agent)) <= agent.logic.clock.error_us(agent.clock())
    assert agent.logic.counters["replayed"] > 3


def test_the_time_that_a_beacon_takes_to_make_adds_nothing_to_the_error(monkeypatch):
    def transmit_later(agent, transmit):
        """As the real shell does, on a host that takes this long."""
        wait_us = max(400, transmit.earliest_local_us - agent.clock())
        names = [name for name, _ in transmit.receivers]
        frame = agent.sent_frame(transmit)
        agent.world.at(agent.world.now + wait_us, agent.bed.radiate, agent, frame, names)
        return wire.TRANSMITTED

    told = NodeLogic.on_transmitted
    monkeypatch.setattr(NodeLogic, "on_transmitted", lambda *args: told(*args[:3], args[3] + 400))
    monkeypatch.setattr(Agent, "transmit", transmit_later)
    bed = running(slot="20ms", seconds=10)
    bed.kill_daemon()
    for agent in bed.run(20).agents.values():
        assert abs(bed.referee._error(agent)) <= agent.logic.clock.error_us(agent.clock()) < 100


@pytest.mark.parametrize("delay_us", [100, 30_000])
def test_nodes_that_queue_at_a_returning_controller_do_not_mislead_it(delay_us):
    bed = running(names="abc", slot="20ms", seconds=6, delay=delay_us)
    bed.kill_daemon()
    bed.run(3).start_daemon()
    daemon, anchor = bed.daemon, bed.agents["b"]
    daemon.queue_us = 12_000
    bed.world.at(bed.world.now + 900_000, setattr, daemon, "queue_us", 0)
    for _ in range(100):
        bed.run(0.1)
        if reading := daemon.tables.clock.ahead_us(daemon.clock()):
            true_us = anchor.clock() + anchor.logic.clock.offset_us(anchor.clock()) - daemon.clock()
            assert abs(reading[0] - true_us) <= reading[1]
    assert is_anchor(anchor) and reading[1] < 3000


@pytest.mark.parametrize(("slot", "airtime_s"), [("20ms", 0.006), ("auto", 0.015)])
def test_a_controller_with_its_checkpoint_carries_on_and_accounts_for_the_gap(slot, airtime_s):
    bed = running(names="abc", slot=slot, seconds=8, radio=Radio(airtime_s))
    rate, run = frames_within(bed, 2) / 2, bed.daemon.logic.sessions.run
    bed.kill_daemon()
    bed.run(20).start_daemon()
    assert min(frames_within(bed, 0.5) for _ in range(12)) >= rate / 2 - 1
    assert bed.daemon.logic.sessions.run == run
    told = {note.subject[0]: note.subject for note in bed.daemon.notes if note.kind == "absence"}
    span_s, updates = re.match(r"c: (\S+) s .* a: (\d+) updates, mean age", told["c"]).groups()
    assert len(told) == 3 and 20 < float(span_s) < 24
    assert int(updates) == pytest.approx(float(span_s) * rate / 2, rel=0.06)
    (totals,) = (each for note in bed.daemon.notes for each in note.totals)
    assert (totals.destination, totals.updates, totals.is_flood) == ("c", int(updates), False)
    summary = bed.finish()
    assert summary["lost"] == summary["missed"] == 0 < summary["delivered"]


@pytest.mark.parametrize("destination", "abc")
def test_the_updates_of_the_gap_are_not_counted_as_the_new_controllers(destination):
    flows = [{"source": "c" if destination == "b" else "b", "to": destination}]
    bed = Bed(tabled(line("abc", slot="50ms", flows=flows), 600.0))
    bed.checkpoint = ""
    bed.start().run(4).kill_daemon()
    bed.run(20).start_daemon()
    summary = bed.run(3).finish()
    assert 30 < summary["pairs"][0]["updates"] <= summary["delivered"] + 1


def test_a_controller_without_it_sends_nothing_while_a_node_may_be_on_lease(caplog):
    bed = running(20.0, names="abc")
    bed.paths["a"].cut_until, bed.checkpoint = bed.world.now + 10**9, ""
    bed.start_daemon()
    assert senders_within(bed.run(4), 10) == "a"
    assert "while a may be on an earlier run's lease" in caplog.text
    assert senders_within(bed.run(14), 4) == "bc"


@pytest.mark.parametrize("policy", ["timetable", "age-debt"])
def test_the_wait_for_an_earlier_runs_lease_outlasts_a_restart(policy):
    bed = running(30.0, names="abc")
    bed.agents["a"].receive = lambda data: None  # It seems to be in touch, but misses the halt.
    flows = [bed.scenario.flows[0].model_copy(update={"payload_bytes": 20})]
    bed.reload(with_policy(bed.scenario, policy).model_copy(update={"flows": tuple(flows)}))
    assert "holdover" in json.loads(bed.run(10).checkpoint)
    bed.paths["a"].cut_until = bed.world.now + 10**9
    bed.start_daemon()
    assert senders_within(bed, 8) == "a"
    assert senders_within(bed.run(13), 12).startswith("b")


@pytest.mark.parametrize("told_by", ["nodes", "checkpoint"])
def test_a_lease_is_remembered_through_a_controller_that_died_waiting_for_it(told_by):
    bed = running(30.0, names="abc")
    bed.paths["a"].cut_until = bed.world.now + 10**9
    flows = line("abc", slot="50ms", flows=[{"source": "b", "to": "c"}]).flows
    bed.scenario = with_policy(bed.scenario, "age-debt").model_copy(update={"flows": flows})
    bed.start_daemon()
    bed.run(3)
    if told_by == "nodes":
        bed.checkpoint = ""
        bed.start_daemon()
    else:
        bed.start(without="a")
    assert senders_within(bed, 12) == "a"
    assert senders_within(bed.run(22), 2).startswith("b")


def test_a_lease_that_has_been_waited_out_holds_up_no_later_controller():
    bed = running(names="abc")
    bed.reload(with_policy(bed.scenario, "age-debt").model_copy(update={"lease_s": None}))
    bed.run(4).kill_agent("c")
    bed.checkpoint = ""
    bed.start_daemon()
    assert bed.run(3).daemon.logic.progress.started


def test_a_checkpoint_of_a_run_that_the_nodes_have_forgotten_starts_another():
    bed = running(names="abc")
    run = bed.daemon.logic.sessions.run
    bed.start()
    assert frames_within(bed.run(9), 1) > 15 and bed.daemon.logic.sessions.run != run


@pytest.fixture(scope="module")
def saved():
    bed = running(names="abc", slot="auto", seconds=6, radio=Radio(0.015))
    return bed.scenario, bed.daemon.logic.network.config.scenario, bed.checkpoint


def test_a_checkpoint_is_resumed_only_under_the_same_settings(saved):
    stated, chosen, text = saved
    state = json.loads(text)
    assert at_saved_slot(stated, state, None) == chosen
    for change in ({"lease_s": 9.0}, {"packing": True}, {"duty_cycle": 0.1}, {"guard_s": 0.1}):
        other = stated.model_copy(update=change)
        assert at_saved_slot(other, state, None) is other


@settings(max_examples=150)
@given(st.data())
def test_a_damaged_lease_in_a_checkpoint_is_usable_or_passed_over(saved, data):
    stated, chosen, text = saved
    state = json.loads(text)
    holder, key = state, "lease"
    while isinstance(inner := holder[key], dict | list) and inner and data.draw(st.integers(0, 5)):
        keys = list(inner) if isinstance(inner, dict) else range(len(inner))
        holder, key = inner, data.draw(st.sampled_from(keys))
    holder[key] = data.draw(st.sampled_from([None, -5, 0, 3, 1 << 70, 0.5, "x", [], [[]], {}]))
    at_saved_slot(stated, state, None)
    if run := read_saved(state["lease"], Configuration(chosen), None):
        assert all(each.layout().slots.period for each in run.layouts)
