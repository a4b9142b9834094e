"""What the daemon's log says of applications, duty cycles and the lag is true and brief."""

import logging

import pytest

import freshslot
from support.harness.applications import start_programs
from support.harness.networks import line, with_policy
from support.harness.testbed import Bed, Radio
from support.watched import watch

FED = {"type": "application", "period": 5}


class Idle(freshslot.Policy):
    def weigh(self, slot, candidates):
        return [0] * len(candidates)


def said(caplog, words):
    return [record.getMessage() for record in caplog.records if words in record.getMessage()]


@pytest.mark.parametrize("policy", ["age-debt", "timetable"])
def test_a_program_is_asked_for_only_when_the_agent_has_had_no_sample(policy, caplog):
    bed = Bed(with_policy(line("abc", sampling=FED), policy)).start()
    watch(bed)
    bed.run(8)
    assert len(said(caplog, "is a program publishing at a?")) == 1
    for _ in range(20):
        bed.agents["a"].publish_marked("a", 32)
        bed.run(0.05)
    caplog.clear()
    bed.run(120)
    assert said(caplog, "a has been handed no newer one")
    assert not said(caplog, "is a program publishing")


def test_the_policy_is_not_blamed_when_a_late_program_begins_to_publish(caplog):
    bed = Bed(line("abc", sampling=FED), delay=100_000).start()
    watch(bed)
    bed.run(14)
    start_programs(bed)
    bed.run(3)
    assert len(said(caplog, "Nothing arrives")) == len(said(caplog, "is a program publishing")) == 1


def test_the_policy_is_not_blamed_for_an_idle_flow_after_a_restart(caplog):
    scenario = line("abc", sampling=FED).model_copy(update={"lease_s": 60})
    bed = Bed(scenario, seed=1).start().run(1)
    bed.agents["a"].publish_marked("a", 32)
    bed.run(2).kill_daemon()
    bed.run(3).start_daemon()
    watch(bed)
    bed.run(8)
    assert len(said(caplog, "Nothing arrives")) == len(said(caplog, "handed no newer one")) == 1


def test_a_program_that_publishes_is_not_blamed_for_the_policy(caplog):
    bed = Bed(with_policy(line("abc", sampling=FED), f"{__name__}:Idle")).start()
    watch(bed)
    start_programs(bed)
    bed.run(10)
    assert said(caplog, "the policy grants no slot")
    assert not said(caplog, "is a program publishing")


@pytest.mark.parametrize(
    ("policy", "wait", "latest_s"),
    [("age-debt", "4.5 min", 300), ("timetable", "4.5 min to 9", 540)],
)
def test_a_duty_cycles_first_frame_comes_when_it_is_said_to(policy, wait, latest_s, caplog):
    caplog.set_level(logging.INFO)
    network = {"links": [{"between": ["a", "b"]}], "flows": [{"source": "a", "to": "b"}]}
    scenario = freshslot.load_scenario(
        {"slot": "4s", "duty_cycle": "1%", "policy": policy, **network}
    )
    bed = Bed(scenario, radio=Radio(2.4, 255)).start().run(30)
    (message,) = said(caplog, "first frame is due")
    assert "node 'a'" in message
    assert f"due in about {wait}" in message
    assert bed.run(200).last_frame is None
    assert bed.run(latest_s - 230).last_frame is not None


def wander(bed, seconds):
    for second in range(seconds):
        for path in bed.paths.values():
            path.delay = (14_000, 24_000, 19_000)[second // 3 % 3]
        bed.run(1)


def test_a_lag_that_wanders_is_not_logged_and_one_that_doubles_is_logged_once(caplog):
    caplog.set_level(logging.INFO)
    bed = Bed(line("ab"), delay=19_000).start()
    lags = set()
    for _ in range(6):
        wander(bed, 9)
        lags.add(bed.run(2).daemon.logic.lag.lag)
    assert bed.daemon.totals.summary()["max_lag"] > min(lags)
    assert not said(caplog, "lag is now") + said(caplog, "too small")
    for path in bed.paths.values():
        path.delay = 60_000
    bed.run(20)
    assert len(said(caplog, "lag is now")) == 1


@pytest.mark.parametrize(
    ("lag", "delay", "remedy"), [(1, 30_000, "--lag"), (None, 310_000, "slot")]
)
def test_a_lag_that_is_too_small_gets_one_warning_with_a_remedy_that_applies(
    lag, delay, remedy, caplog
):
    Bed(line("ab"), delay=delay, lag=lag).start().run(90)
    (warning,) = said(caplog, "too small")
    assert remedy in warning
    assert ("--lag" in warning) == (lag is not None)
