"""Frames are timed before slot 0, and slots then carry unicasts where those are fresher."""

import logging
from collections import Counter

import pytest

from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.write import dump_scenario
from freshslot.study import trials
from freshslot.study.simulate import Simulation
from freshslot_agent import InputError
from freshslot_agent.protocol import messages as wire
from freshslot_sim import dcf
from support.harness.networks import with_policy
from support.harness.seeds import run_trial
from support.harness.testbed import Bed
from support.harness.unicast_trial import QuickUnicasts, UnicastTrial

AT_1_MBIT = QuickUnicasts(1e-3, 1472, byte_s=8e-6)
"""Its broadcasts take as long as it states. The model air sends its unicasts at 54 Mbit/s."""


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(trials, "_MOST_SLOTS", 3000)


def two_hops(to="c", payload=15_000, **keys):
    links = [{"between": list(ends), "reliability": 0.8} for ends in ("ab", "bc")]
    flows = [{"source": "a", "to": list(to), "payload": payload}]
    usual = {"slot": "auto", "policy": "age-difference", "links": links, "flows": flows}
    return scenario_from_data(usual | keys)


def started(scenario, radio=AT_1_MBIT):
    bed = Bed(scenario, radio=radio).start()
    while not bed.daemon.logic.progress.started:
        assert bed.run(0.25).world.now < 20e6
    return bed


def in_force(bed):
    return bed.daemon.logic.network.config.scenario


def test_a_large_update_crosses_a_hop_in_one_slot_and_the_run_says_why():
    bed = started(two_hops())
    summary, choice = bed.run(1).finish(), bed.daemon.real.choices()["mode_choice"]
    assert in_force(bed).frame_bytes == 15_032 and bed.referee.counts["frames_in_parts"] > 50
    # As broadcasts, the update would be on the air for 260 ms.
    assert summary["pairs"][0]["measured_age_seconds"] < 0.03
    assert summary["delivered"] > 0.85 * summary["grants"]
    assert choice["unicast"] and "as fresh as broadcasts" in choice["text"]
    assert [note.subject for note in bed.daemon.notes if note.kind == "mode"] == [choice["text"]]
    assert "unicast: true" in dump_scenario(in_force(bed))


def test_the_slot_follows_the_air_and_not_what_the_driver_states():
    class SlowerThanStated(Bed):
        def airtime_us(self, frame):
            return 3 * super().airtime_us(frame)

    bed = SlowerThanStated(two_hops(payload=32, unicast=False), radio=AT_1_MBIT).start().run(6)
    summary = bed.finish()
    assert 3 * 1512 < in_force(bed).slot_choice.airtime_us < 3.3 * 1512
    assert summary["delivered"] > 100 and not summary["late"]


def test_a_stated_slot_goes_on_by_the_drivers_word_if_no_timed_frame_fits(monkeypatch, caplog):
    monkeypatch.setattr(dcf, "_DIFS_US", 20_000)
    bed = started(two_hops(payload=32, slot="10ms"), AT_1_MBIT._replace(must_unicast=True))
    assert in_force(bed).mode_choice is None and "going by their drivers" in caplog.text
    assert bed.run(0.5).finish()["pairs"][0]["updates"] > 5


def test_a_stated_slot_that_holds_no_broadcast_takes_unicasts_or_else_pacing():
    bed = started(two_hops(payload=32, slot="1200us"))
    assert "broadcasts do not fit" in in_force(bed).mode_choice.reason
    assert bed.run(0.2).finish()["pairs"][0]["updates"] > 30
    bed = started(two_hops("bc", payload=32, slot="1200us", policy="auto"))
    assert in_force(bed).policy.name == "paced"
    assert bed.run(0.3).finish()["pairs"][1]["updates"] > 3
    with pytest.raises(InputError, match=r"cannot carry a frame.*`slot: auto`"):
        started(two_hops(payload=32, slot="100us"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"to": "bc"}, "for several receivers"),
        ({"policy": "timetable:effort=0.01"}, "policy timetable needs"),
    ],
)
def test_what_needs_broadcasts_keeps_them(keys, words):
    mode = in_force(started(two_hops(payload=32, **keys))).mode_choice
    assert not mode.is_unicast and words in mode.reason


def test_a_change_that_needs_broadcasts_is_refused_and_another_keeps_the_mode():
    bed = started(two_hops(slot="10ms"))
    for edited in (two_hops("bc", slot="10ms"), two_hops(slot="10ms", unicast=False)):
        bed.reload(edited)
        assert not bed.run(0.3).daemon.latest.last_reload_ok
    bed.daemon.ctl("policy", "timetable")
    assert "`unicast: false`" in bed.run(0.3).daemon.replies[-1].text
    bed.reload(two_hops(payload=4000, slot="10ms"))
    before = bed.run(1).referee.counts["frames_in_parts"]
    assert bed.run(0.5).referee.counts["frames_in_parts"] > before + 20
    # Each node has set its clock for the new run, which is no outage.
    assert not [note for note in bed.daemon.notes if note.kind == "down"]


def test_unicast_true_is_refused_where_it_cannot_be_kept():
    with pytest.raises(InputError, match=r"unicast: a frame of flow 'a' is for several receivers"):
        two_hops("bc", unicast=True)
    with pytest.raises(InputError, match="no unicast could be timed"):
        started(two_hops(unicast=True), AT_1_MBIT._replace(can_unicast=False))


def test_a_link_that_slows_down_builds_no_queue_and_stays_in_use(monkeypatch, caplog):
    bed = started(two_hops()).run(0.2)
    monkeypatch.setattr(dcf, "_UNICAST_MBITS", 12)
    with caplog.at_level(logging.WARNING):
        ages_us = [bed.run(0.1).world.now - bed.agents["c"].sampled_at(0) for _ in range(40)]
    assert max(ages_us) < 400_000
    assert "arrive late" in caplog.text and min(bed.daemon.latest.reliabilities) > 0.3


def test_a_frame_whose_first_part_is_too_late_is_missed_whole():
    bed = started(two_hops())
    agent, results = bed.agents["a"], iter([wire.WOKE_LATE])
    transmit = agent.transmit
    agent.transmit = lambda part: next(results, None) or transmit(part)
    summary = bed.run(0.3).finish()
    assert summary["missed_by_cause"]["late"] == 1
    assert set(bed.referee._parts_sent.values()) == {11}


@pytest.mark.parametrize("policy", ["age-debt", "age-difference", "relay-index", "round-robin"])
def test_a_packed_unicast_has_one_receiver(policy):
    links = [{"between": ["hub", end], "reliability": 0.9} for end in "sxy"]
    flows = [{"name": f"{to}{n}", "source": "s", "to": to} for to in "xy" for n in range(2)]
    scenario = scenario_from_data({"links": links, "flows": flows, "packing": True})

    def planned(unicast):
        asked = with_policy(scenario, policy).model_copy(update={"unicast": unicast})
        simulation = Simulation(asked, asked.policy, 200, 0)
        arcs = simulation.planner.core.arcs
        for _ in range(200):
            simulation.advance(1)
            links = arcs.link[arcs.chosen[: arcs.chosen_count]].tolist()
            yield len(links), len(set(links))

    items, receivers = zip(*planned(True), strict=True)
    assert max(receivers) == 1 and (max(items) > 1 or policy == "round-robin")
    assert max(count for _, count in planned(False)) == 2 or policy == "round-robin"


@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 8), marks=pytest.mark.computing)], ids=str
)
def test_every_rule_holds_under_faults(seeds):
    checked = sum((run_trial(UnicastTrial(seed)) for seed in seeds), Counter())
    kinds = ("timed_probes", "unicasts", "frames_in_parts", "ages_reported", "payloads")
    assert min(checked[kind] for kind in kinds) > 0
