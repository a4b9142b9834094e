"""Under `lease`, nodes that lose their schedule flood, by carrier sense or in turns."""

import itertools
import random

import pytest

from freshslot.control.reserved_turns import ReservedTurns
from freshslot.scenario.load import scenario_from_data
from freshslot_agent.node.fallback import Fallback
from freshslot_agent.node.flood import Flood
from freshslot_agent.protocol import frame as frames
from support.harness.duty import AirtimeLog
from support.harness.fallback import FallbackTrial
from support.harness.networks import TIMETABLE
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed, Radio

SENSING = Radio(0.0005)
DEAF = Radio(0.002, senses_carrier=False, can_unicast=False)


def ring(policy="age-debt", lease="10min", flow=(), **more):
    """The quick way from `a` to `c` is by the base, and the slow one by `d` and `e`."""
    ends = [("a", "base"), ("base", "c"), ("a", "d"), ("d", "e"), ("e", "c")]
    written = {
        "slot": "20ms",
        "policy": policy,
        "links": [{"between": list(each), "reliability": 0.9} for each in ends],
        "flows": [{"name": "f", "source": "a", "to": "c", **dict(flow)}],
    }
    return scenario_from_data(written | ({"lease": lease} if lease else {}) | more)


def running(scenario, radio=SENSING, seconds=2, **settings):
    bed = Bed(scenario, radio=radio, **settings)
    bed.referee.judge_ages(1000)
    return bed.start().run(seconds)


def longest_gap_s(bed, seconds, flow="f", node="c"):
    """Run the bed, and return the longest time in which the node got nothing fresher."""
    began_us = bed.world.now
    history = bed.run(seconds).referee.truth.between(flow, node, began_us, bed.world.now)
    news = (b.since_us for a, b in itertools.pairwise(history) if b.newest_us > a.newest_us)
    return max(b - a for a, b in itertools.pairwise([began_us, *news, bed.world.now])) / 1e6


def flooded_within(bed, seconds):
    def total():
        return bed.referee.counts["flooded_frames"] + bed.referee.counts["flooded_turns"]

    before = total()
    bed.run(seconds)
    return total() - before


def switch_off_base(bed):
    bed.kill_daemon()
    bed.kill_agent("base")


def switch_on_base(bed):
    bed.start_agent("base")
    bed.start_daemon()


def states(bed):
    names = [node.name for node in bed.scenario.nodes]
    return dict(zip(names, (node.state for node in bed.daemon.latest.nodes), strict=True))


@pytest.mark.parametrize("policy", ["age-debt", "aloha", "csma"])
def test_updates_go_round_a_dead_base_and_its_return_makes_no_pause(policy):
    bed = running(ring(policy))
    assert not flooded_within(bed, 0.5)
    switch_off_base(bed)
    assert longest_gap_s(bed, 3) < 1
    switch_on_base(bed)
    assert longest_gap_s(bed, 5.5) < (1 if policy == "aloha" else 0.4)
    assert not flooded_within(bed, 0.5)
    (told,) = bed.finish()["flooded"]
    assert (told["flow"], told["destination"]) == ("f", "c") and 3 < told["seconds"] < 5.5
    assert told["updates"] > 20 and 0.02 < told["mean_age_seconds"] < told["peak_age_seconds"] < 1.2


def test_the_ages_of_an_absence_owe_nothing_to_an_earlier_flood():
    bed = running(ring(flow={"source": "base"}))
    bed.referee.excuses.touch("reports", "c", 20_000_000)
    bed.paths["c"].cut_until = bed.world.now + 1_000_000
    bed.run(8)
    bed.paths["base"].cut_until = bed.world.now + 2_000_000
    bed.run(0.25)
    bed.paths["c"].cut_until = bed.world.now + 1_500_000
    (told,) = bed.run(3).finish()["flooded"]
    assert told["peak_age_seconds"] < 1.5


def stall_control_paths(bed, seconds):
    """The messages of one node after another wait, as when TCP repeats a lost packet."""
    for name, stall_s in zip("adec", seconds, strict=True):
        bed.referee.excuses.touch("reports", name, 3_000_000)
        bed.paths[name].held_until = bed.world.now + int(stall_s * 1e6)
        bed.run(stall_s + 0.5)


def test_lanes_outlast_the_stalls_of_a_lossy_control_path_and_still_give_way_to_a_flood():
    bed = running(ring("paced", flow={"sampling": {"type": "periodic", "period": "40ms"}}))
    stall_control_paths(bed, [0.5] * 4)
    flooded, notes = bed.run(4).referee.counts["flooded_frames"], len(bed.daemon.notes)
    stall_control_paths(bed, [1.5, 0.7, 2, 1.5])
    assert bed.referee.counts["flooded_frames"] == flooded
    assert "down" not in [note.kind for note in bed.daemon.notes[notes:]]
    switch_off_base(bed)
    assert longest_gap_s(bed, 4) < 1
    switch_on_base(bed)
    assert longest_gap_s(bed, 6) < 0.5


def test_without_a_lease_nothing_floods_and_no_flood_is_loaded():
    bed = running(ring(lease=None))
    bed.kill_daemon()
    assert longest_gap_s(bed, 2) > 1.8
    assert not any(agent.logic.fallback.has_had_terms for agent in bed.agents.values())


def test_a_timetable_goes_on_alone_until_it_fails_a_flow():
    bed = running(ring(TIMETABLE), seconds=8)
    bed.kill_daemon()
    assert not flooded_within(bed, 3)
    bed.kill_agent("base")
    assert longest_gap_s(bed, 3) < 1.6


def test_a_timetable_takes_over_again_after_a_passing_outage():
    bed = running(ring(TIMETABLE), seconds=8)
    bed.kill_daemon()
    bed.run(2).islands = {"base": 1}
    assert flooded_within(bed, 1.5)
    bed.islands = {}
    assert longest_gap_s(bed, 10) < 0.4
    assert not flooded_within(bed, 2)


def test_an_absence_tells_of_all_its_floods_and_of_all_that_they_brought(monkeypatch):
    monkeypatch.setattr("freshslot.control.fallback._HANDOVER_US", 0)
    bed = Bed(ring(TIMETABLE), radio=SENSING)
    bed.checkpoint = ""
    bed.referee.judge_ages(1000)
    bed.start().run(8).kill_daemon()
    bed.run(2).islands = {"base": 1}
    gap_s = longest_gap_s(bed, 14)
    bed.islands = {}
    assert not flooded_within(bed.run(45), 2)
    bed.start_daemon()
    bed.run(4)
    told = {row.is_flood: row for note in bed.daemon.notes for row in note.totals}
    assert told[True].span_us / 1e6 == pytest.approx(8 + 43, abs=1.5)
    assert told[False].span_us / 1e6 == pytest.approx(63, abs=3)
    for totals in told.values():
        assert totals.peak_age_us / 1e6 == pytest.approx(gap_s, abs=0.4)


def test_a_timetable_that_stays_broken_is_tried_ever_more_rarely(monkeypatch):
    # In a run's first minute, a flow that only the flood serves would hold off every try.
    monkeypatch.setattr("freshslot.control.fallback._HANDOVER_US", 0)
    bed = running(ring(TIMETABLE), seconds=8)
    bed.kill_daemon()
    bed.run(2).islands = {"base": 1}
    assert longest_gap_s(bed, 15) < 1.6
    assert longest_gap_s(bed, 30) < 0.4
    assert bed.agents["c"].logic.counters["fallbacks"] == 2


def test_a_flood_goes_on_while_a_returning_controllers_schedule_fails_a_flow():
    bed = running(ring(), links="fixed")
    bed.kill_daemon()
    bed.islands = {"base": 1}
    bed.run(1).start_daemon()
    assert longest_gap_s(bed, 7) < 1
    bed.islands = {}
    assert not flooded_within(bed.run(8), 0.5)


def test_a_flood_outlasts_the_anchor():
    flows = [
        {"name": name, "source": source, "to": to, "sampling": "application"}
        for name, source, to in [("f", "a", "c"), ("g", "base", "e")]
    ]
    bed = running(ring(TIMETABLE, flows=flows), seconds=5)
    (anchor,) = (name for name, agent in bed.agents.items() if agent.logic.clock.is_anchor)
    flow = next(each for each in flows if anchor not in (each["source"], each["to"]))
    bed.kill_daemon()
    bed.kill_agent(anchor)
    bed.run(bed.agents[flow["to"]].logic.clock.holdover_us / 1e6 + 1)
    payload = bed.agents[flow["source"]].publish_marked(flow["name"], 16)
    assert bed.run(1).agents[flow["to"]].deliveries[-1][1] == payload


def test_a_node_that_alone_loses_its_control_path_is_served_and_spoils_few_slots():
    flows = [{"name": "f", "source": "a", "to": "c"}, {"name": "g", "source": "d", "to": "base"}]
    bed = running(ring(flows=flows))
    bed.paths["c"].cut_until = bed.world.now + 8_000_000
    bed.referee.excuses.touch("reports", "c", 10_000_000)
    assert longest_gap_s(bed, 3) < 1
    assert states(bed) == dict.fromkeys(states(bed), "up") | {"c": "flooding"}
    before = bed.air.counts.copy()
    assert flooded_within(bed, 4) > 40
    fates = bed.air.counts - before
    assert fates["collisions"] + fates["half_duplex"] < 0.05 * fates["received"]
    summary = bed.run(3).finish()
    noted = [(note.kind, note.subject) for note in bed.daemon.notes if "fallback" in note.kind]
    assert noted == [("fallback", "c"), ("fallback-over", "c")]
    assert states(bed)["c"] == "up" and summary["pairs"][0]["unknown_slots"] > 250


def test_islands_go_on_and_merge_although_their_clocks_have_parted():
    flows = [{"name": "f", "source": "a", "to": "c"}, {"name": "g", "source": "e", "to": "c"}]
    bed = running(ring(flows=flows))
    switch_off_base(bed)
    bed.islands = {"a": 1, "d": 1}
    bed.run(1).step_clock("a", 120_000_000)
    assert longest_gap_s(bed, 2, "g") < 0.5 and longest_gap_s(bed, 1) == 1
    bed.islands = {}
    assert longest_gap_s(bed, 2) < 0.5 and longest_gap_s(bed, 1, "g") < 0.5


@pytest.mark.parametrize("how", ["lease", "sigterm", "pause", "stop"])
def test_a_flood_needs_a_lease_in_force(how):
    bed = running(ring(lease="3s"))
    if how == "pause":
        bed.daemon.ctl("pause")
    elif how == "stop":
        bed.finish()
    elif how == "sigterm":
        bed.daemon.handle(bed.daemon.logic.stop, True)
        assert longest_gap_s(bed, 1) < 0.7 and bed.daemon.logic.finished
    bed.run(0.3).kill_daemon()
    assert bool(flooded_within(bed, 3)) == (how in ("lease", "sigterm"))
    assert not flooded_within(bed, 2)


@pytest.mark.parametrize("change", ["controller", "key", "source"])
def test_a_node_that_misses_a_new_run_is_heard_unless_a_key_or_its_flow_has_gone(change):
    bed = Bed(ring(flow={"sampling": "application"}), radio=SENSING, wait_us=100_000).start().run(2)
    bed.paths["a"].cut_until = bed.world.now + 60_000_000
    if change == "source":
        bed.scenario = ring(flow={"sampling": "application", "source": "d"})
    bed.start_daemon()
    if change == "key":
        bed.daemon.logic.shut_out({"gone"})
    payload = bed.run(3).agents["a"].publish_marked("f", 16)
    delivered = [each for _, each, _ in bed.run(2).agents["c"].deliveries]
    assert delivered == [payload] * (change == "controller")


def test_samples_of_any_size_arrive_once_in_order_and_never_look_fresher():
    bed = running(ring(flow={"sampling": "application"}, frame=200), SENSING._replace(mtu=200))
    sent = []
    for step, size in enumerate([16, 16, 900, 16, 160, 900, 16, 16]):
        if step == 1:
            bed.paths["c"].cut_until = bed.world.now + 1_500_000
            bed.referee.excuses.touch("reports", "c", 3_000_000)
        if step == 4:
            switch_off_base(bed)
        sent.append(bed.agents["a"].publish_marked("f", size, age_us=1000 * step))
        bed.run(4 if size > 200 else 1.2)
    assert [payload for _, payload, _ in bed.agents["c"].deliveries] == sent
    assert bed.referee.counts["flooded_pieces"]


def record_floods(bed, sender):
    recorded, radiate = [], bed.radiate

    def recording(agent, frame, receivers):
        if agent.name == sender and frame.opened.is_flooded:
            recorded.append(frame)
        radiate(agent, frame, receivers)

    bed.radiate = recording
    return recorded


def test_a_replayed_frame_looks_as_old_as_it_is_even_to_a_node_that_never_heard_it():
    bed = running(ring(flow={"sampling": "application"}))
    bed.kill_daemon()
    bed.islands, recorded, hearer = {"c": 1}, record_floods(bed, "a"), bed.agents["c"]
    payload = bed.run(1).agents["a"].publish_marked("f", 16)
    bed.run(0.2)
    frame = recorded[-1]
    assert payload not in frame
    bed.run(5)
    for _ in range(2):
        hearer.take(frame)
    ((_, delivered, age_us),) = hearer.deliveries
    assert delivered == payload and age_us == pytest.approx(5_200_000, abs=5000)
    assert hearer.logic.counters["replayed"] == 1


def test_no_frame_stops_a_flooding_node_whether_spoilt_or_made_up_with_the_key():
    bed = running(ring())
    bed.kill_daemon()
    recorded, rng = record_floods(bed, "d"), random.Random(0)
    logic = bed.run(1).agents["e"].logic
    cipher, present = bed.agents["d"].logic.fallback.floods[-1]._cipher, recorded[-1].opened
    held = dict(logic.fallback.floods[-1].held)
    for _ in range(1000):
        data = bytearray(rng.choice(recorded))
        data[rng.randrange(1, len(data))] ^= 1 << rng.randrange(8)
        size = rng.choice([len(data), rng.randrange(len(data))])
        logic.on_frame(bytes(data[:size]), logic._last_call_us)
    assert logic.fallback.floods[-1].held == held and logic.counters["forged"] > 300

    def made_up_item(is_packed):
        out_of = 1 if is_packed else rng.choice([1, 2, 3, 200, frames.MAX_FRAGMENTS])
        number = 0 if out_of == 1 else rng.choice([0, 1, out_of - 1, frames.FIRST_REPAIR + 128])
        stamp_us = rng.choice([-(1 << 47), (1 << 47) - 1, rng.randrange(3_000_000)])
        flow = rng.choice([0, 1, 1, 1, 2, 9000, -1 + is_packed])
        body = rng.randbytes(rng.choice([0, 1, 2, 3, 40]))
        return frames.Fragment(flow, stamp_us, rng.random() < 0.5, number, out_of, body)

    for slot in range(present.slot + 1, present.slot + 1500):
        is_packed = rng.random() < 0.5
        items = [made_up_item(is_packed) for _ in range(rng.randint(1, 3) if is_packed else 1)]
        sender = rng.choice([0, 1, 2, 60000])
        frame = present._replace(slot=slot, sender=sender, items=items, is_packed=is_packed)
        logic.on_frame(cipher.seal(frame), logic._last_call_us)
        logic.outputs.clear()
        logic.advance(logic._last_call_us + 500)
    assert logic.counters["malformed_frames"] > 100 and logic.deadline_us > logic._last_call_us


def test_a_flood_keeps_to_the_duty_cycle():
    bed = Bed(ring(duty_cycle="1%", duty_window="10s"), radio=Radio(0.002))
    log = AirtimeLog(bed)
    bed.start().run(3).kill_daemon()
    assert flooded_within(bed, 20) > 100
    assert 0.8 < log.check_scenario(bed.scenario) <= 1


def test_radios_without_carrier_sense_take_turns_which_the_controller_keeps_free():
    flows = [{"name": "f", "source": "a", "to": "c"}, {"name": "g", "source": "d", "to": "base"}]
    bed = running(ring(flows=flows, interference="single"), DEAF, seconds=3)
    assert not bed.daemon.logic.fallback.turns.absent_us(bed.daemon.clock())
    bed.paths["e"].cut_until = bed.world.now + 3_000_000
    assert flooded_within(bed, 3) >= 10 and longest_gap_s(bed, 1) < 0.5
    switch_off_base(bed)
    assert longest_gap_s(bed, 5) < 1.5
    switch_on_base(bed)
    assert longest_gap_s(bed, 3) < 1.5 and not flooded_within(bed, 1)
    assert not (bed.air.counts["collisions"] or bed.referee.counts["flooded_frames"])
    assert bed.finish()["policy"] == "age-debt"


def test_a_new_controller_waits_for_a_node_that_may_be_taking_turns():
    bed = running(ring(), DEAF)
    bed.kill_daemon()
    bed.paths["e"].cut_until = bed.run(2).world.now + 8_000_000
    bed.start_daemon()
    assert [wait.cause for wait in bed.run(7).daemon.latest.waits] == ["earlier-lease"]
    assert bed.run(4).daemon.logic.progress.started


def test_turns_end_when_the_clocks_may_have_drifted_too_far():
    bed = Bed(ring(lease="1h"), radio=DEAF).start().run(3)
    for name in ("base", "d", "e", "c"):
        bed.kill_agent(name)
    bed.kill_daemon()
    agent = bed.agents["a"]
    assert flooded_within(bed, 2)
    agent.stall(850_000_000)
    assert not flooded_within(bed.run(849), 3) and agent.logic.fallback.floods


@pytest.mark.parametrize("seed", [0, 3])
def test_seeds(seed):
    assert FallbackTrial(seed, slot_us=50_000).run_all()["ages_reported"]


def outstay_the_lease(take_terms, fallback, run, pong, now_us):
    terms = pong.fallback._replace(lease_us=10 * pong.fallback.lease_us)
    take_terms(fallback, run, pong._replace(fallback=terms), now_us)


def send_twice(transmit, flood, *args):
    for _ in range(2):
        flood._cipher._next_slot = 0
        transmit(flood, *args)


def relay_nothing(load, flood, now_us):
    flood.held = {flow: each for flow, each in flood.held.items() if flow in flood.config.own_flows}
    flood.unshared.clear()
    return load(flood, now_us)


def flatter(sampled_us, flood, flooded):
    return sampled_us(flood, flooded) + 20_000


# Each is the rules that it may break, whether radios sense the carrier, a method and its stand-in.
SABOTAGE = {
    "a flood outlasts its lease": ("lease", True, Fallback, "take_terms", outstay_the_lease),
    "a nonce is used twice": ("nonce", True, Flood, "_transmit", send_twice),
    "nothing is relayed": ("flood", True, Flood, "_load", relay_nothing),
    "updates look fresher": ("age belief payload", True, Flood, "sampled_us", flatter),
    "turns are not kept free": ("overlap", False, ReservedTurns, "is_reserved", lambda *_: False),
}
SHOWN_SOONEST_BY = {"a flood outlasts its lease": 5, "turns are not kept free": 9}


@pytest.mark.computing
@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_breaking_a_rule_fails_the_plane(sabotage, monkeypatch):
    rules, senses, owner, name, stand_in = SABOTAGE[sabotage]
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: stand_in(method, *args))
    fixed = {"slot_us": 50_000, "duty": 0, "is_auto": False}
    with pytest.raises(BrokenRule) as caught:
        for seed in range(SHOWN_SOONEST_BY.get(sabotage, 0), 30):
            FallbackTrial(seed, senses, "relay-index", **fixed).run_all()
    assert caught.value.rule in rules.split()


def test_ages_are_upper_bounds_until_a_flooding_node_reaches_the_new_controller():
    bed = running(ring())
    bed.kill_daemon()
    bed.run(3)
    bed.paths["c"].cut_until = bed.world.now + 2_000_000
    bed.referee.excuses.touch("reports", "c", 10_000_000)
    bed.start_daemon()
    (pair,) = bed.run(5).finish()["pairs"]
    (joined,) = (note for note in bed.daemon.notes if (note.kind, note.subject) == ("up", "c"))
    assert 50 < joined.slot - 5 < pair["unknown_slots"] < joined.slot + 25
