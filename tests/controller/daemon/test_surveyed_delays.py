"""`survey` times the mock LoRa firmwares in virtual time, and `run` then holds their frames."""

import pytest

from freshslot.control.sounding import delay_range
from freshslot.scenario.data import to_data
from freshslot.scenario.load import scenario_from_data, scenario_from_text
from freshslot.scenario.write import dump_scenario
from freshslot_agent import InputError
from freshslot_agent.node.delays import measured_airtime_us
from support.harness.modems import ModemBed
from support.lora_firmware import Firmware, RNode, UnstatedWait, told_meshcore

PAIR = """
policy: age-difference
links: [{between: [a, b]}]
flows: [{source: a, to: b, target: 20s}]
"""


@pytest.mark.computing
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (RNode, {}),
        (lambda: RNode(bands=1), {"profile": "rnode"}),  # its driver states too much
        (told_meshcore, {"profile": "meshcore", "frequency": "869.525M"}),
        (lambda: UnstatedWait(2.5), {}),
    ],
)
def test_a_run_on_the_surveyed_file_delivers_in_a_slot_near_the_longest_delay(make, options):
    given = scenario_from_text(PAIR)
    bed = ModemBed(given, {"a": make(), "b": Firmware()}, options)
    text = bed.survey(given, frames=10)
    assert "is now `auto`" in text and "target: 20s" in text
    for measured in bed.scenario.nodes[0].delays:
        true_s = [s.delay_s for s in bed.sent if (s.sender, s.size) == ("a", measured.frame_bytes)]
        assert measured.least_s == pytest.approx(min(true_s), rel=0.02)
        assert measured.most_s <= 1.02 * max(true_s)
    assert [each.frame_bytes for each in bed.scenario.nodes[0].delays] == [64, bed.radio.mtu]

    bed.sent.clear()
    bed.start_daemon()
    slot_s = bed.run(5).daemon.logic.progress.slot_us / 1e6
    summary = bed.run(40 * slot_s).finish()
    assert summary["delivered"] >= 0.95 * summary["grants"] > 25
    assert slot_s <= 1.5 * max(each.delay_s for each in bed.sent)
    assert bed.scenario.slot_s == pytest.approx(slot_s, rel=0.1)


def test_a_slot_that_holds_is_kept_and_a_node_that_nobody_hears_has_no_delay():
    given = scenario_from_text(f"slot: 400ms\nnodes: [a, b, c]\n{PAIR}")
    bed = ModemBed(given, {name: Firmware() for name in "abc"}, {})
    bed.survey(given, frames=10)
    assert (bed.scenario.slot_s, bed.scenario.slot_is_auto) == (0.4, False)
    assert [bool(node.delays) for node in bed.scenario.nodes] == [True, True, False]


def test_a_survey_keeps_the_files_duty_cycle_and_still_measures_everything():
    given = scenario_from_text(f"duty_cycle: 10%\nduty_window: 30s\n{PAIR}")
    bed = ModemBed(given, {name: Firmware() for name in "ab"}, {})
    assert "at least 10 frames a link" in bed.survey(given, frames=10)
    assert [len(node.delays) for node in bed.scenario.nodes] == [2, 2]
    for name in "ab":
        own = [each for each in bed.sent if each.sender == name]
        fullest_s = max(
            sum(max(0, min(s.end_s, first.start_s + 30) - s.start_s) for s in own[at:])
            for at, first in enumerate(own)
        )
        assert 2 < fullest_s <= 3
    one_after_the_other_s = sum(each.end_s - each.start_s for each in bed.sent) / 0.1
    assert bed.world.now / 1e6 < one_after_the_other_s


def test_a_survey_says_when_the_window_is_too_short_for_its_slots():
    given = scenario_from_text(f"duty_cycle: 10%\nduty_window: 2s\n{PAIR}")
    bed = ModemBed(given, {name: Firmware() for name in "ab"}, {})
    with pytest.raises(InputError, match="set `duty_window` to"):
        bed.survey(given, frames=10)


def test_a_hosts_stall_is_left_out_and_a_second_mode_is_not():
    assert delay_range(64, [900, 1000] * 50 + [30_000]).most_s == 0.001
    assert delay_range(64, [900, 1000] * 50 + [30_000] * 5).most_s == 0.03


def test_sizes_between_and_beyond_those_measured():
    rows = [(64, 1000), (264, 3000)]
    times_us = [measured_airtime_us(rows, lambda size: size, n) for n in (33, 64, 164, 300)]
    assert times_us == [1000, 1000, 2000, 3036]


def test_delays_are_written_as_they_are_read():
    scenario = scenario_from_text("nodes: {a: {delay: {1 kB: 2s, 64: [5ms, 7ms]}}}" + PAIR)
    assert [tuple(dict(each).values()) for each in scenario.nodes[0].delays] == [
        (64, 0.005, 0.007),
        (1000, 2, 2),
    ]
    assert scenario_from_text(dump_scenario(scenario)) == scenario
    assert scenario_from_data(to_data(scenario)) == scenario


@pytest.mark.parametrize(
    ("delay", "words"),
    [
        ("5ms", "give frame sizes"),
        ("{64: [7ms, 5ms]}", "least time first"),
        ("{64: []}", "the least and the most"),
        ("{3: 5ms}", "out of range"),
        ("{64: 1s, 64 B: 2s}", "twice"),
    ],
)
def test_a_bad_delay_is_explained(delay, words):
    with pytest.raises(InputError, match=rf"nodes\.a\.delay.*{words}"):
        scenario_from_text(f"nodes: {{a: {{delay: {delay}}}}}{PAIR}")
