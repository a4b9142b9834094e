"""`emulate --outage` kills the controller for a time, and gives the true ages around that."""

import pytest

from freshslot import InputError
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.scenario.load import scenario_from_data
from freshslot.summary_text import format_summary
from freshslot.testbed.outage import ControllerOutage
from support.emulation import emulate

OUTAGE = ControllerOutage(2, 5, "base")


def swarm(**more):
    mobility = {"model": "random-waypoint", "area": [60, 60], "speed": 5}
    written = {
        "slot": "20ms",
        "policy": "relay-index",
        "links": "discover",
        "nodes": ["base", "r1", "r2"],
        "flows": [{"name": "pose", "sources": "all", "to": "all"}],
        "air": {"range": 60, "mobility": mobility},
    }
    return scenario_from_data(written | more)


def test_a_lease_bridges_the_outage_and_the_record_tells_of_it(tmp_path):
    summary = emulate(swarm(lease="1min"), 8, outage=OUTAGE, record=tmp_path / "run.fsr")
    ages = summary["emulation"]["outage"]
    assert ages["during"]["longest_gap_seconds"] < 0.7 > ages["after"]["longest_gap_seconds"]
    living = [each for each in summary["flooded"] if each["flow"] != "pose/base"]
    assert [each["flow"] for each in living] == ["pose/r1", "pose/r2"]
    for told in living:
        assert 3 < told["seconds"] < 4.5
        assert told["mean_age_seconds"] == pytest.approx(ages["during"]["true_age_seconds"], 0.5)
    assert "nodes flooded for up to" in format_summary(summary)
    assert replay(Record(tmp_path / "run-2.fsr")).summary["flooded"] == summary["flooded"]


def test_the_time_that_a_timetable_served_does_not_count_as_a_flood_without_updates():
    links = [{"between": ["a", "b"]}, {"between": ["b", "base"]}]
    written = {"slot": "20ms", "policy": "timetable", "lease": "1min", "links": links}
    scenario = scenario_from_data(written | {"flows": [{"source": "a", "to": "b"}]})
    summary = emulate(scenario, 9, outage=ControllerOutage(3, 7, "base"))
    (told,) = summary["flooded"]
    assert told["seconds"] < 1.5 and told["peak_age_seconds"] < 0.2


def test_without_a_lease_the_gap_is_the_outage():
    summary = emulate(swarm(), 7, outage=OUTAGE)
    assert summary["emulation"]["outage"]["during"]["longest_gap_seconds"] > 2.8
    assert "flooded" not in summary


@pytest.mark.parametrize(
    ("outage", "error"),
    [
        (ControllerOutage(0, 5), "a start above 0"),
        (ControllerOutage(2, 9), "--duration must outlast --outage"),
        (ControllerOutage(2, 5, "bass"), "there is no node 'bass'"),
    ],
)
def test_an_outage_that_cannot_be_is_refused(outage, error):
    with pytest.raises(InputError, match=error):
        emulate(swarm(), 8, outage=outage)
