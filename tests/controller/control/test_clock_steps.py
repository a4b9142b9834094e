"""With no controller, a node whose clock steps finds that out from the beacons."""

import pytest

from support.harness.networks import line
from support.harness.referee import BrokenRule
from support.harness.table_faults import is_anchor
from support.harness.testbed import Bed, Radio
from support.harness.unattended import tabled

pytestmark = pytest.mark.computing

_ROUND_US = 4 * 25 * 20_000
"""Each of four nodes has a beacon, and one slot in 25 carries one."""


def unattended(senses_carrier=False):
    """Frames fill half of a slot, so that a step can put them on top of their neighbours'."""
    radio = Radio(0.01, 1400, senses_carrier=senses_carrier)
    bed = Bed(tabled(line("abcd", slot="20ms"), 3600.0), seed=1, radio=radio)
    bed.start().run(4).kill_daemon()
    assert is_anchor(bed.run(3).agents["b"])
    return bed


def frames_after_step(bed, name, step_us, seconds):
    """Return when each node sent in a slot, counted from the step."""
    stepped_us, sent_us, radiate = bed.world.now, {each: [] for each in bed.agents}, bed.radiate

    def note(agent, frame, receivers):
        if not frame.transmit.frame.is_flooded:
            sent_us[agent.name].append(bed.world.now - stepped_us)
        radiate(agent, frame, receivers)

    bed.radiate = note
    bed.step_clock(name, step_us)
    bed.agents[name].handle(bed.agents[name].advance)
    bed.run(seconds)
    return sent_us


@pytest.mark.parametrize("step_us", [4000, 3_000_000, -4000])
@pytest.mark.parametrize("name", "abc", ids=["leaf", "anchor", "relay"])
def test_a_node_whose_clock_steps_falls_silent_within_one_exchange_of_beacons(name, step_us):
    sent_us = frames_after_step(unattended(), name, step_us, 8)
    assert max(sent_us[name], default=0) < 2 * _ROUND_US
    if name != "b":
        assert max(sent_us["b"]) > 8e6 - _ROUND_US


@pytest.mark.parametrize("name", "abc", ids=["leaf", "anchor", "relay"])
def test_on_wifi_such_a_node_leaves_its_slots_and_floods(name):
    bed = unattended(senses_carrier=True)
    assert max(frames_after_step(bed, name, 4000, 8)[name], default=0) < 2 * _ROUND_US
    assert bed.agents[name].logic.counters["fallbacks"] == 1


@pytest.mark.parametrize(("name", "step_us"), [("a", 300), ("b", 300), ("b", -300), ("c", 300)])
def test_a_step_too_small_to_harm_a_slot_is_absorbed(name, step_us):
    bed = unattended()
    bed.referee.age_allowance_us = abs(step_us)  # A step within the bounds' width cannot be seen.
    sent_us = frames_after_step(bed, name, step_us, 20)
    for node, agent in bed.agents.items():
        assert max(sent_us[node]) > 20e6 - _ROUND_US
        assert abs(bed.referee._error(agent)) < abs(step_us) / 3


@pytest.mark.parametrize("step_us", [12_000, 16_000, 30_000, -12_000])
def test_a_leaf_whose_frames_drown_the_beacons_stops_to_listen(step_us):
    sent_us = frames_after_step(unattended(), "a", step_us, 12)
    assert max(sent_us["a"], default=0) < 3 * _ROUND_US
    assert max(sent_us["d"]) > 12e6 - _ROUND_US


def test_a_relay_notices_its_step_although_the_node_behind_it_has_followed():
    bed = unattended()
    sent_us = frames_after_step(bed, "c", 1500, 9)
    assert max(sent_us["c"]) < 3 * _ROUND_US < max(sent_us["a"])
    assert bed.agents["c"].logic.counters["clock_steps"] == 1


def test_a_node_that_took_delayed_beacons_for_a_step_goes_on_when_they_are_prompt_again():
    bed = unattended()
    agent = bed.agents["a"]
    hear = agent.hear
    agent.hear = lambda frame: bed.world.at(bed.world.now + 30_000, agent.handle, hear, frame)
    bed.run(5)
    assert not agent.logic.clock.read(agent.clock()).is_trusted
    agent.hear = hear
    bed.run(2.5)
    assert agent.logic.clock.read(agent.clock()).is_trusted


def test_the_referee_blames_a_node_for_its_step_only_while_beacons_can_reach_it():
    bed = unattended()
    clock = bed.agents["a"].logic.clock
    clock.holdover_us, clock.hear = 3600_000_000, lambda *beacon: None
    clock._is_listening = lambda local_us: False
    bed.islands = {"a": "apart"}
    assert max(frames_after_step(bed, "a", -8000, 12)["a"]) > 11e6
    bed.islands = {}
    with pytest.raises(BrokenRule, match="long been wrong"):
        bed.run(12)
