"""`slot: auto` and the filling of slots, with the real controller and nodes in virtual time."""

import pytest

from freshslot_agent import InputError
from freshslot_agent.protocol.frame import OVERHEAD_BYTES
from support.harness.networks import line
from support.harness.readings import choice_of
from support.harness.testbed import Bed, Radio

pytestmark = pytest.mark.computing


class SizedRadio(Radio):
    """100 µs, and one more for each byte. Without carrier sense, its frames are not timed."""

    senses_carrier = False

    def airtime_s(self, size):
        return (100.5 + size) / 1e6


@pytest.mark.parametrize("delay_us", [100, 1000, 10_000])
def test_the_chosen_slot_is_nearly_all_frame_and_is_held(delay_us):
    scenario = line("abc", 0.9, slot="auto", payload=1000, target="60ms")
    bed = Bed(scenario, delay=delay_us, radio=SizedRadio(1132e-6)).start().run(2.5)
    assert bed.last_frame is None and not bed.daemon.logic.progress.started
    summary, choice = bed.run(3).finish(), choice_of(bed)
    assert choice.frame_bytes == len(bed.last_frame) == OVERHEAD_BYTES + 1000
    assert choice.airtime_us == 1132 and choice.guard_us < 30 + delay_us / 15
    assert abs(summary["lag"] - choice.lag) <= 1 + choice.lag // 5
    assert summary["missed_by_cause"]["unsynced"] < 0.01 * summary["delivered"] > 5
    assert summary["pairs"][0]["target"] == pytest.approx(60_000 / choice.slot_us)
    assert bed.air.counts["collisions"] == 0
    assert ("slot", choice.describe()) in [note[1:3] for note in bed.daemon.notes]


def test_it_waits_for_a_first_node_and_takes_in_a_late_one():
    scenario = line("abc", slot="auto")
    bed = Bed(scenario, radio=SizedRadio(164e-6), wait_us=500_000).start(without="abc").run(8)
    assert choice_of(bed) is None
    bed.start_agent("a")
    bed.start_agent("b")
    bed.run(4).start_agent("c")
    assert bed.daemon.logic.progress.started
    assert bed.run(1).finish()["pairs"][0]["updates"] > 100


def test_a_late_node_whose_radio_is_too_slow_says_what_to_do():
    bed = Bed(line("abc", slot="auto"), radio=Radio(300e-6), wait_us=0).start(without="c").run(4)
    bed.radio = Radio(0.02)
    bed.start_agent("c")
    with pytest.raises(InputError, match=r"takes this radio 20 ms; restart the daemon"):
        bed.run(1)


def test_a_stated_slot_is_filled_but_for_the_guards_and_the_measured_lateness():
    scenario = line("ab", slot="1ms", payload=640)
    bed = Bed(scenario, delay=50, radio=SizedRadio(772e-6)).start().run(1.5)
    assert len(bed.last_frame) == OVERHEAD_BYTES + 640
    assert bed.finish()["missed"] == 0

    bed = Bed(scenario, delay=50, radio=SizedRadio(772e-6)).start()
    for stall in range(0, 100_000, 160):
        bed.world.at(stall, bed.agents["a"].stall, 159)
    assert 500 < bed.run(1.5).agents["a"].logic.run.config.capacity < 640
