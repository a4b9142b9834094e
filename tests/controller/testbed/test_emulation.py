"""The real controller and nodes on the model air, and the true ages of what they hold."""

import gc
import sys
from contextlib import closing

import pytest

from freshslot import InputError
from freshslot.daemon.assembly import DaemonOptions
from freshslot.scenario.load import scenario_from_data
from freshslot.testbed.emulation import Conditions, Emulation
from freshslot_agent import RunError
from freshslot_agent.node.sources import Sources
from support.emulation import emulate
from support.harness.networks import TIMETABLE, line

POLICY = "age-difference"
PI_HOST_S = (50e-6, 150e-6)


def run(scenario, duration_s=1, policy=POLICY, **settings):
    return emulate(scenario, duration_s, policy=policy, **settings)


def pair_of(summary):
    (pair,) = summary["pairs"]
    return pair


def test_one_hop_is_as_old_as_half_a_slot_plus_the_air_and_both_hosts():
    """A simulated frame lasts a fifth of its slot."""
    assert run(line("ab"))["true_age_seconds"] == pytest.approx(0.007, abs=1e-5)
    slow = run(line("ab"), host_time_s=(400e-6, 400e-6))
    assert slow["true_age_seconds"] == pytest.approx(0.0078, abs=1e-5)


@pytest.mark.parametrize(
    "flow",
    [
        {"payload": 1},
        {"payload": 3000, "sampling": {"type": "periodic", "period": "10ms"}},
        {"payload": 1, "sampling": {"type": "application", "period": "30ms"}},
    ],
)
def test_the_controller_measures_the_true_age_whatever_the_payload(flow):
    pair = pair_of(run(line("abc", 0.8, **flow), 2))
    assert pair["updates"] > 10
    assert pair["true_age_seconds"] == pytest.approx(pair["measured_age_seconds"], abs=1e-4)


def test_a_source_that_misdates_its_samples_misleads_only_the_measured_age(monkeypatch):
    generate = Sources.generate
    monkeypatch.setattr(Sources, "generate", lambda *args: generate(*args[:3], args[3] - 3000))
    misled = pair_of(run(line("abc")))
    error_s = misled["measured_age_seconds"] - misled["true_age_seconds"]
    assert error_s == pytest.approx(0.003, abs=1e-5)


def test_packed_flows_under_a_timetable_each_have_their_own_true_age():
    links = [{"between": list(ends), "reliability": 0.9} for ends in ("ab", "bc")]
    flows = [{"source": "a", "to": "c", "weight": 3}, {"source": "b", "to": "c"}]
    scenario = scenario_from_data({"packing": True, "links": links, "flows": flows})
    summary = run(scenario, 2, TIMETABLE)
    far, near = (pair["true_age_seconds"] for pair in summary["pairs"])
    measured = [pair["measured_age_seconds"] for pair in summary["pairs"]]
    assert [far, near] == pytest.approx(measured, abs=2e-4)
    assert summary["true_age_seconds"] == pytest.approx((3 * far + near) / 4)


def test_a_pair_that_gets_nothing_has_no_true_age():
    summary = run(line("ab", 1e-9), 0.3)
    assert pair_of(summary)["true_age_seconds"] is summary["true_age_seconds"] is None


def test_a_stated_warm_up_is_left_out_of_the_true_age():
    link = {
        "from": "a",
        "to": "b",
        "reliability": 0.05,
        "changes": [{"at": "1s", "reliability": 1}],
    }
    scenario = scenario_from_data({"links": [link], "flows": [{"source": "a", "to": "b"}]})
    whole, late = (run(scenario, 2, fixed_links=True, warmup_s=s) for s in (0, 1.2))
    assert late["true_age_seconds"] == pytest.approx(0.007, abs=1e-4)
    assert whole["true_age_seconds"] > 0.02


def test_a_seed_repeats_a_run_exactly():
    first, again, other = (run(line("abc", 0.7), host_time_s=PI_HOST_S, seed=s) for s in (1, 1, 2))
    assert first == again
    assert first["pairs"] != other["pairs"]


def test_a_slow_control_path_makes_for_lag():
    assert run(line("ab"), control_delay_s=0)["lag"] == 0
    slow = run(line("ab"), control_delay_s=0.02)
    assert slow["lag"] >= 4 and slow["missed"] == 0


def test_a_frame_that_its_host_has_made_too_late_is_not_sent():
    """The guards and the frame leave 6 ms of the slot."""
    summary = run(line("ab"), lag=2, host_time_s=(4e-3, 8e-3))
    assert 0.3 < summary["missed_by_cause"]["late"] / summary["grants"] < 0.7
    assert pair_of(summary)["updates"] <= summary["grants"] - summary["missed"]


def test_an_automatic_slot_leaves_room_for_the_host():
    summary = run(line("ab", slot="auto"), 0.3, host_time_s=PI_HOST_S)
    assert 140e-6 < summary["slot_choice"]["spare_seconds"] < 200e-6
    assert summary["missed"] < 0.02 * summary["grants"]
    pair = pair_of(summary)
    assert pair["true_age_seconds"] == pytest.approx(pair["measured_age_seconds"], abs=1e-4)


def test_a_policy_that_is_told_the_channel_s_state_loses_no_frame():
    summary = run(line("ab", 0.5), 2, "age-difference:channel_state=true", fixed_links=True)
    assert summary["delivered"] > 60 and summary["lost"] <= 2


def test_a_run_that_cannot_start_ends_with_the_reason(monkeypatch):
    monkeypatch.setattr("freshslot.testbed.emulation._LONGEST_START_US", 2_000_000)
    with pytest.raises(RunError, match=r"slot 0 has not begun.*'a', 'b'.*--control-delay"):
        run(line("ab"), control_delay_s=20)
    with pytest.raises(InputError, match="cannot carry a frame"):
        run(line("ab", slot="100us"))


def test_a_long_run_keeps_no_more_than_a_short_one():
    options = DaemonOptions("", policy=POLICY)
    scenario = options.applied_to(line("ab", 0.8))
    with closing(Emulation(scenario, options, Conditions())) as emulation:

        def blocks_after(steps):
            for _ in range(steps):
                emulation.step()
            gc.collect()
            return sys.getallocatedblocks()

        early = blocks_after(100)
        assert blocks_after(100) - early < 1000  # That is one for each slot.
