"""A lease holds on rare beacons, or `check` and `run` say that it cannot."""

import json
import re

import pytest

from freshslot.cli.main import main
from freshslot.control.configuration import Configuration
from freshslot.control.tables.lease_limits import lease_warnings
from freshslot.scenario.load import scenario_from_data
from support.harness.readings import frames_within
from support.harness.testbed import Bed, Radio

LINE = {
    "policy": "timetable:effort=0.02",
    "lease": "1h",
    "links": [{"between": list(pair), "reliability": 0.9} for pair in ("ab", "bc", "cd")],
    "flows": [{"source": "a", "to": "d"}],
}
ONE_WAY = LINE | {
    "links": [{"from": "a", "to": "base"}, {"from": "b", "to": "base"}],
    "flows": [{"source": "a", "to": "base"}, {"source": "b", "to": "base"}],
}
SLOW_RADIO = Radio(0.025, mtu=255, byte_s=0.0014, senses_carrier=False, can_unicast=False)


def warnings_of(data):
    return lease_warnings(Configuration(scenario_from_data(data)))


@pytest.mark.computing
@pytest.mark.parametrize("duty", ["1%", "10%"])
def test_the_guard_that_is_chosen_holds_the_drift_between_rare_beacons(duty, caplog):
    bed = Bed(scenario_from_data(LINE | {"slot": "auto", "duty_cycle": duty}), 3, 500, SLOW_RADIO)
    bed.start().run(60).kill_daemon()
    bed.run(900)
    for agent in bed.agents.values():
        assert agent.logic.clock.error_us(agent.clock()) < agent.logic.run.config.guard_us
    assert bed.world.now - bed.agents["d"].sampled_at(0) < 100e6
    assert "falls silent" not in caplog.text and "may last only" not in caplog.text


def test_a_run_on_one_way_links_says_how_long_its_lease_will_last(caplog):
    bed = Bed(scenario_from_data(ONE_WAY | {"slot": "20ms"})).start().run(3)
    lasts_s = int(re.search(r"may last only about (\d+) s at a, base, b,", caplog.text)[1])
    bed.kill_daemon()
    assert frames_within(bed.run(lasts_s - 4), 1) > 30
    assert frames_within(bed.run(5), 2) == 0


def test_check_gives_the_cause_and_the_remedy(tmp_path, capsys):
    (path := tmp_path / "one-way.yaml").write_text(json.dumps(ONE_WAY))
    assert main(["check", str(path)]) == 0
    assert re.search("lease of 3,600 s may last .* both ways; .*`between`", capsys.readouterr().err)


def test_a_stated_slot_that_cannot_hold_the_drift_is_warned_of():
    (warning,) = warnings_of(LINE | {"slot": "1s", "duty_cycle": "1%"})
    assert "come 640 s apart" in warning and "`slot: auto`" in warning


@pytest.mark.parametrize(
    "data",
    [LINE, LINE | {"slot": "200ms", "duty_cycle": "1%"}, ONE_WAY | {"lease": "10s"}],
    ids=["usual", "roomy slot", "short lease"],
)
def test_a_lease_that_can_hold_is_not_warned_of(data):
    assert warnings_of(data) == []
