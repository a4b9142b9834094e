"""A node or a controller that holds a key may say anything, and the other side goes on working.

Set FUZZ_SEEDS to try more seeds than the few that run by default.
"""

import os
import random
from collections import Counter
from contextlib import contextmanager
from typing import get_args

import pytest

from freshslot_agent.protocol import beacons
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from support.fuzzing import Fuzzer, rows_within
from support.harness.interference import survey_interference
from support.harness.networks import line, with_policy
from support.harness.testbed import Bed
from support.harness.unattended import tabled
from support.sealing import seal

SEEDS = range(int(os.environ.get("FUZZ_SEEDS", "2")))
_MOST_WAKES_AT_ONCE = 500
_MOST_COPIES = 150
"""Copies draw answers, which draw more copies, so each kind has this limit."""


class NoReferee:
    """A side that is lied to may break any of the referee's rules."""

    def __getattr__(self, name):
        return lambda *_: None


@pytest.fixture(autouse=True)
def no_referee(monkeypatch):
    monkeypatch.setattr("support.harness.testbed.FloodReferee", lambda bed: NoReferee())


def bed_for(mode, seed):
    """The flow from `a` to `b` has nothing to do with `d`, which lies or is lied to."""
    flows = [
        {"source": "a", "to": "b", "path": ["a", "b"]},
        {"name": "x", "source": "c", "to": "e", "payload": 3000 if seed % 3 == 0 else 20},
        {"name": "y", "source": "d", "to": "c"},
        {"name": "z", "source": "e", "to": "d"},
    ]
    scenario = line("abcde", flows=flows, slot="8ms" if mode == "batches" else "40ms")
    scenario = scenario.model_copy(update={"packing": seed % 2 == 1})
    if mode in ("table", "lease"):
        scenario = tabled(scenario, 60.0 if mode == "lease" else None)
    if mode == "paced":
        scenario = with_policy(scenario, mode)
    return Bed(scenario, seed, delay=40_000 if mode == "batches" else 100)


def running(mode, seed):
    bed = bed_for(mode, seed).start()
    for process in (bed.daemon, bed.agents["d"]):
        forbid_spinning(process)
    assert soon(
        bed, lambda: bed.daemon.fresh and (bed.daemon.logic.lag.batch > 1 or mode != "batches")
    )
    return bed


def forbid_spinning(process):
    """Logic that keeps asking to be woken at once would stop virtual time, and hang the test."""
    advance, wakes = process.logic.advance, Counter()

    def counted(now_us):
        wakes[now_us] += 1
        assert wakes[now_us] < _MOST_WAKES_AT_ONCE, "the logic never goes back to sleep"
        advance(now_us)

    process.logic.advance = counted


def fuzzer_for(bed, seed):
    def present():
        controller, slots = bed.daemon.logic, bed.agents["d"].logic.slots
        return {
            "serial": slots.sender.schedule.serial if slots else 0,
            "epoch_us": controller.source.epoch_us,
            "protocol": wire.PROTOCOL,
            "run": controller.sessions.run,
            "clock": controller.sessions.clock,
            "session": bed.agents["d"].logic.session.number,
            "slot": controller.progress.slot_at(bed.daemon.clock()),
            "time_us": bed.daemon.clock(),
        }

    return Fuzzer(random.Random(seed), present)


@contextmanager
def spoilt_copies(bed, seed, direction):
    """Spoilt copies come before and after each message on the path of `d`."""
    path, fuzzer, kinds = bed.paths["d"], fuzzer_for(bed, seed), Counter()
    carry, rng = path.carry, fuzzer.rng

    def carry_copies(process, action, *args):
        try:
            message = wire.decode(args[-1])
        except wire.MalformedError:  # A node that was told an absurd time may report one.
            message = None
        is_wanted = isinstance(message, get_args(direction)) and kinds[type(message)] < _MOST_COPIES
        for _ in range(6 if is_wanted else 0):
            kinds[type(message)] += 1
            spoilt = fuzzer.spoil(message, type(message), rng.choice([0.02, 0.1]))
            when = bed.world.now + rng.choice([0, 0, 20_000, 200_000])
            bed.world.at(when, carry, process, action, *args[:-1], wire.encode(spoilt))
        bed.world.at(bed.world.now + 50, carry, process, action, *args)

    path.carry = carry_copies
    yield kinds
    path.carry = carry


def soon(bed, condition):
    """A tale of late frames may hold the figures up for a while."""
    return any(bed.run(0.5) and condition() for _ in range(60))


def assert_still_working(bed):
    """A false tale of what it holds can win a node every slot, but only while that node is up."""
    daemon = bed.run(0.3).daemon
    since = daemon.logic.progress.next_slot
    assert soon(bed, lambda: any(grant.slot > since for grant in daemon.grants[-1:]))
    bed.kill_agent("d")
    since = daemon.logic.progress.next_slot
    assert soon(bed, lambda: any(each.pair == 0 and each.slot > since for each in daemon.fresh))


def assert_node_rejoins(bed):
    """A node cannot tell a controller's lies from the truth, but the next controller ends them."""
    bed.run(0.3).start_daemon()
    session = bed.daemon.logic.sessions.by_node[3]
    # A node that was told to ping once a minute waits for four pings before it reconnects.
    assert any(bed.run(1) and session.is_ready() for _ in range(300))


each_mode = pytest.mark.parametrize("mode", ["grants", "batches", "table", "lease", "paced"])
each_seed = pytest.mark.parametrize("seed", SEEDS)


@pytest.mark.computing
@each_mode
@each_seed
def test_made_up_messages_cannot_stop_the_controller(mode, seed):
    bed = running(mode, seed)
    fuzzer, daemon = fuzzer_for(bed, seed), bed.daemon
    # The controller's own kinds are out of place, and a command or a goodbye ends much else.
    shapes = [wire.Report, wire.Ping] * 60 + [wire.Hello] * 8 + [*wire.KINDS]
    for shape in shapes:
        message = wire.encode(fuzzer.make(shape))
        daemon.handle(daemon.receive, bed.agents["d"].peer, message)
        bed.run(0.01)
    assert set(fuzzer.made) >= rows_within(wire.ToController)
    daemon.ctl("resume")
    assert_still_working(bed)
    assert bed.finish()["delivered"] > 0


@pytest.mark.computing
@each_mode
@each_seed
def test_spoilt_reports_cannot_stop_the_controller(mode, seed):
    bed = running(mode, seed)
    with spoilt_copies(bed, seed, wire.ToController) as spoilt:
        bed.run(2)
    assert spoilt[wire.Ping] > 10
    assert_still_working(bed)
    assert bed.finish()["delivered"] > 0


@pytest.mark.computing
@each_mode
@each_seed
def test_made_up_messages_cannot_crash_a_node(mode, seed):
    bed = running(mode, seed)
    fuzzer, agent = fuzzer_for(bed, seed), bed.agents["d"]
    # Schedules come first, since false times in the other kinds soon silence the node.
    for shape in [wire.Schedule] * 200 + [wire.Pong] * 20 + [*wire.KINDS] * 6:
        agent.handle(agent.receive, wire.encode(fuzzer.make(shape)))
        bed.run(0.01)
    assert set(fuzzer.made) >= rows_within(wire.FromController)
    assert_node_rejoins(bed)


@pytest.mark.computing
@each_mode
@each_seed
def test_spoilt_schedules_cannot_crash_a_node(mode, seed):
    bed = running(mode, seed)
    with spoilt_copies(bed, seed, wire.FromController) as spoilt:
        bed.run(2)
    assert spoilt[wire.Pong] > 10
    assert_node_rejoins(bed)


@pytest.mark.computing
@each_mode
@each_seed
@pytest.mark.parametrize("direction", [wire.ToController, wire.FromController], ids=["up", "down"])
def test_a_spoilt_handshake_is_survived_by_both_sides(mode, seed, direction):
    bed = bed_for(mode, seed)
    bed.refused = lambda agent, error: None  # A real agent would exit, and say why.
    agent = bed.start().agents["d"]
    for process in (bed.daemon, agent):
        forbid_spinning(process)
    with spoilt_copies(bed, seed, direction) as spoilt:
        for _ in range(6):
            bed.run(0.3)
            agent.handle(agent.receive, wire.encode(wire.Who()))
    assert spoilt[wire.Hello] + spoilt[wire.Welcome] > 10
    assert bed.run(0.5).daemon.logic.sessions.by_node[0].alive


@pytest.mark.computing
@each_seed
def test_spoilt_reports_cannot_crash_a_survey(seed):
    """A false hello may tell of an earlier lease, which a survey rightly waits out."""
    bed = bed_for("grants", seed)
    with spoilt_copies(bed, seed, wire.Report | wire.Ping) as spoilt:
        surveyed = survey_interference(bed, frames=10, stop_after_s=5)
    assert spoilt[wire.Report] > 10
    assert any(link.sender == "a" and link.reliability > 0 for link in surveyed.scenario.links)


@each_seed
def test_any_frame_from_a_holder_of_the_key_is_survived(seed):
    bed, rng = running("lease", seed), random.Random(seed)
    agent, sizes = bed.agents["d"], [0, 1, 500, 65535, beacons.LONGEST_FIELD]
    run, heard = agent.logic.run, agent.logic.counters["frames_heard"]
    for _ in range(150):
        now_us = bed.run(0.02).agents["d"].clock()
        now_us += agent.logic.clock.offset_us(now_us)
        slot = max(0, run.slot_at(now_us))
        echo = beacons.BeaconEcho(3, (slot - rng.randrange(20)) % 65536, *rng.choices(sizes, k=2))
        beacon = beacons.Beacon(0, *rng.choices(sizes, k=2), [echo] * rng.randrange(3))
        body = beacons.pack_beacon(beacon)
        body = rng.choice([body, body, body[: rng.randrange(len(body))], rng.randbytes(40)])
        flow = rng.choice([frames.PROBE_FLOW, frames.PROBE_FLOW, 1, 2, 3, 99])
        number, out_of = rng.choice([(0, 1), (0, 1), (0, 2), (1, 2), (4096, 2), (4095, 4096)])
        stamp_us = now_us - rng.choice(sizes)
        item = frames.Fragment(flow, stamp_us, rng.random() < 0.5, number, out_of, body)
        frame = frames.Frame(run.config.run, slot, rng.choice([2, 4, 77]), 3, [item])
        if flow != frames.PROBE_FLOW and out_of == 1 and rng.random() < 0.5:
            frame = frame._replace(receiver=frames.ANYONE, items=[item, item], is_packed=True)
        agent.handle(agent.hear, seal(frame, run.config.welcome.key))
    assert agent.logic.counters["frames_heard"] > heard + 75
    assert_still_working(bed)
