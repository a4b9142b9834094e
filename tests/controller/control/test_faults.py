"""Seeded faults against the real controller and node logic, and proof that the referee looks."""

from collections import Counter
from dataclasses import replace
from itertools import islice

import pytest

from freshslot.accounting.totals import AgeProcess
from freshslot.control.holdings import Holdings
from freshslot.control.network import NetworkState
from freshslot.control.outcomes import OpenTransmission
from freshslot.control.pacing import Pacer
from freshslot.control.policy_source import PolicySource
from freshslot.control.sessions import Sessions
from freshslot.control.start_conditions import StartConditions
from freshslot.planner.planner import Planner
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.receiver import Receiver
from freshslot_agent.node.sender import Sender
from freshslot_agent.node.store import HeldUpdate, Store
from freshslot_agent.protocol import messages as wire
from support.harness import faults
from support.harness.networks import line
from support.harness.referee import BrokenRule
from support.harness.seeds import run_seed, run_trial
from support.harness.testbed import Bed
from support.harness.trial import Trial

PLAIN = {"plane": "grants", "is_auto": False, "duty": 0}


@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 48), marks=pytest.mark.computing)], ids=str
)
def test_every_rule_holds_under_faults(seeds):
    checked = Counter()
    for seed in seeds:
        try:
            checked += run_seed(seed, plane="grants")
        except BrokenRule as error:
            pytest.fail(f"seed {seed}: {error}")
    assert min(checked[kind] for kind in ("beliefs", "delivered", "lost", "unknown", "missed")) > 0
    assert min(checked[kind] for kind in ("simultaneous", "payloads", "packed")) > 0
    assert min(checked[kind] for kind in ("summaries", "pairs_served")) >= 12
    assert checked["frames_on_a_wrong_clock"] < checked["frames"] / 50
    assert checked["ages_excused"] < (checked["ages_reported"] + checked["ages_in_step"]) / 10


def test_every_rule_holds_for_frames_that_contend():
    checked = sum((run_seed(seed, plane="contention", duty=0) for seed in range(3)), Counter())
    kinds = ("unslotted_frames", "later_frames_of_a_slot", "ages_reported", "payloads", "command")
    assert min(checked[kind] for kind in kinds) > 0


def test_every_rule_holds_for_batches():
    trials = (Trial(seed, **PLAIN, slot_us=2000, delay=40_000) for seed in range(200, 300))
    packing = (each for each in trials if each.scenario.packing and len(each.scenario.flows) > 1)
    checked = sum(map(run_trial, islice(packing, 3)), Counter())
    while not checked["packed"]:  # Not every drawn network has flows that share a hop.
        checked += run_trial(next(packing))
    assert min(checked["batched"], checked["packed"]) > 0


def restart_with_grants_outstanding():
    """Random seeds seldom give the new run work to do while the old one's grants last."""
    flows = [{"source": "a", "to": "b"}, {"source": "c", "to": "d"}]
    bed = Bed(line("abcd", slot="50ms", flows=flows), lag=40, wait_us=1).start().run(6)
    bed.paths["a"].cut_until = bed.world.now + 3_000_000
    bed.settings = replace(bed.settings, lag=0)
    bed.start_daemon()
    return bed.run(6).finish()


def stall_and_silence():
    bed = Bed(line("ab", slot="50ms")).start().run(2)
    bed.daemon.stall(300_000)
    bed.paths["b"].cut_until = bed.world.now + 1_800_000
    since = bed.run(2).world.now
    if not bed.run(2).referee.recovered(since, {}):
        raise BrokenRule("recovery", "a node that fell silent was not taken back")


def test_a_new_controller_waits_out_a_longer_horizon_than_its_own():
    assert restart_with_grants_outstanding()["delivered"] > 20


def share_the_probes_slot(choose, source, slot):
    grants, network = choose(source, slot), source._network
    if grants and grants[0].slot == slot and not grants[0].flows:
        planned = network.planner.plan(slot, network.known_through)
        grants += [source._grant(slot, each) for each in planned if each.sender != grants[0].sender]
    return grants


def count_as_received(note_sent, network, sender, sent):
    if transmission := network.outcomes.find(sent.slot, sender):
        for flow, stamp_us in sent.samples:
            held = wire.HeldRow(flow, stamp_us, stamp_us, wire.FILLER)
            network.take_held(transmission.receivers[0], [held], stamp_us)
    return note_sent(network, sender, sent)


def only_note_the_time(_, sessions, session, now_us):
    session.heard_us = now_us


def as_if_in_time(transmit, sender, load, receivers, sent, now):
    opens_us = sender._run.start_us(sent.slot) + sender._run.config.guard_us
    return transmit(sender, load, receivers, sent, now._replace(time_us=opens_us))


def welcome_once(welcome, sessions, session):
    welcomed = vars(sessions).setdefault("welcomed", set())
    if session.peer is not None and (session.peer, sessions.run) not in welcomed:
        welcomed.add((session.peer, sessions.run))
        welcome(sessions, session)


def tell_a_slot_early(take_fresh, holdings, *slots):
    slot_us = holdings._config.slot_us
    return [f._replace(arrived_us=f.arrived_us - slot_us) for f in take_fresh(holdings, *slots)]


def take_filler_for_samples(report, holdings, *news):
    is_fed = news[0] in holdings._published
    report(holdings, *news[:-1], wire.APPLICATION if is_fed else news[-1])


def leave_out_outages(refresh, account, slot, *times_us):
    if slot - account.settled_slot > 30:
        account.settled_slot = slot
    refresh(account, slot, *times_us)


def serve_the_first_flow_seldom(plan, planner, slot, known_through):
    planned = plan(planner, slot, known_through)
    return [each for each in planned if 0 not in each.flows or slot < 200 or slot % 300 < 30]


# Each is the rules that it may break, a method, and a stand-in that is handed that method first.
SABOTAGE = {
    "a late grant is honoured": ("grant", Sender, "_transmit", as_if_in_time),
    "a frame leaves early": (
        "grant",
        Sender,
        "deadline_us",
        lambda deadline_us, sender: deadline_us(sender) - 2 * sender._run.config.guard_us,
    ),
    "a probe shares its slot": ("overlap", PolicySource, "_choose", share_the_probes_slot),
    "old grants are not waited out": (
        "overlap",
        StartConditions,
        "old_grants_end_us",
        lambda *_: 0,
    ),
    "a restart is not noticed": ("belief", Holdings, "forget", lambda *_: None),
    "sending counts as receiving": ("belief", NetworkState, "note_sent", count_as_received),
    "updates are redated wrongly for a new controller": (
        "belief",
        Store,
        "shifted",
        lambda shifted, store, shift_us, *rest: shifted(store, shift_us + 100_000, *rest),
    ),
    "a silent node is never taken back": ("recovery", Sessions, "heard_from", only_note_the_time),
    "a stall ends in a burst": ("burst", Pacer, "missed_slots", lambda *_: range(0)),
    "a frame is dropped in silence": (
        "fate",
        Receiver,
        "_admits",
        lambda admits, receiver, frame, now: now.time_us % 3 and admits(receiver, frame, now),
    ),
    "a packed frame is booked as one update": (
        "fate",
        NetworkState,
        "note_sent",
        lambda note, network, sender, sent: note(network, sender, sent._replace(left_out=(0,))),
    ),
    "a lost welcome is not sent again": ("recovery starved", Sessions, "welcome", welcome_once),
    "filler outranks a sample": (
        "recovery",
        HeldUpdate,
        "yields_to",
        lambda _, held, item: item.stamp_us > held.stamp_us,
    ),
    "silence counts as loss": ("fate", OpenTransmission, "was_sent", lambda *_: True),
    "an update counts before it arrives": ("age", Holdings, "take_fresh", tell_a_slot_early),
    "an update is left out of the feed": (
        "age",
        Holdings,
        "take_fresh",
        lambda take, *args: [fresh for fresh in take(*args) if fresh.slot % 7],
    ),
    "filler counts after samples": ("age belief", Holdings, "report", take_filler_for_samples),
    "outages leave the mean": ("summary", AgeProcess, "refresh", leave_out_outages),
    "a flow is served only now and then": ("starved", Planner, "plan", serve_the_first_flow_seldom),
    "a frame is charged as if it were empty": (
        "duty",
        DutyKeeper,
        "_on_air_us",
        lambda on_air_us, keeper, size: on_air_us(keeper, 32),
    ),
}
SHOWN_SOONEST_BY = {
    "a restart is not noticed": {"only": [faults.crash_agent]},
    "updates are redated wrongly for a new controller": {
        "only": [faults.crash_controller, faults.delay, faults.step_clock]
    },
    "a lost welcome is not sent again": {"only": [faults.lose_configuration]},
    "filler outranks a sample": {"only": [faults.publish], "slot_us": 20_000, "delay": 100},
    "silence counts as loss": {"only": [faults.partition]},
    "filler counts after samples": {"only": [faults.publish, faults.crash_agent]},
    "a frame is charged as if it were empty": {"duty": 0.05},
}


@pytest.mark.computing
@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_breaking_a_rule_fails_the_harness(sabotage, monkeypatch):
    rules, owner, name, stand_in = SABOTAGE[sabotage]
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: stand_in(method, *args))
    with pytest.raises(BrokenRule) as caught:
        restart_with_grants_outstanding()
        stall_and_silence()
        for seed in range(60):
            run_seed(seed, **PLAIN | SHOWN_SOONEST_BY.get(sabotage, {}))
    assert caught.value.rule in rules.split()
    print(f"{sabotage}: {caught.value}")
