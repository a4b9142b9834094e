"""A sample of tests/benchmarks/explain_causes.py, and the events that those runs record."""

from contextlib import closing

import pytest

import freshslot
from freshslot.accounting.feed import Note
from freshslot.explain.explanation import explain
from freshslot.records.reader import Record
from freshslot.records.selection import Selection
from support import injected


@pytest.mark.computing
@pytest.mark.parametrize(
    ("fault", "policy", "events"),
    [
        (injected.link_out, "age-debt", {"link-out", "link-out-over", "route", "diagnosis"}),
        (injected.node_off, "paced", {"down"}),
        (injected.old_samples, "timetable", {"stale-source", "stale-source-over"}),
        (injected.host_freezes, "paced", {"busy-host"}),
        (injected.control_cut, "age-debt", {"down", "up"}),
        (injected.control_slow, "age-debt", {"slow-control"}),
        (injected.pause, "round-robin", {"paused", "resumed"}),
    ],
)
def test_an_injected_cause_is_recorded_and_named(fault, policy, events, tmp_path):
    result = injected.trial(4, tmp_path / "run.fsr", fault, policy)
    assert result.grade == "right", result
    notes = (event for event in Record(tmp_path / "run.fsr").events() if isinstance(event, Note))
    assert events <= {note.kind for note in notes if note.slot}


@pytest.mark.computing
@pytest.mark.parametrize("policy", ["age-debt", "paced"])
def test_a_healthy_run_has_no_spike_and_no_trouble(policy, tmp_path):
    assert injected.trial(2, tmp_path / "run.fsr", None, policy).findings == []
    notes = (event for event in Record(tmp_path / "run.fsr").events() if isinstance(event, Note))
    assert {note.kind for note in notes if note.slot} <= {"route"}


@pytest.mark.computing
def test_a_late_application_is_named_rather_than_a_relay_that_was_busy_meanwhile(tmp_path):
    sampling = {"type": "application", "period": 5}
    written = {
        "slot": "20ms",
        "policy": "age-debt",
        "links": [{"between": ["cam", "relay"]}, {"between": ["relay", "base"]}],
        "flows": [{"source": "cam", "to": "base", "sampling": sampling}],
    }
    with closing(injected.FaultyEmulation(written, 10, 0, tmp_path / "run.fsr")) as run:
        injected.publisher_hangs(run, None, 4.5)
        for tenths in range(10, 40, 5):
            run.after(tenths / 10, run.network.agents["relay"].stall, 400_000)
        run.run(float("inf"))
        run.finish()
    record = Record(tmp_path / "run.fsr")
    assert "busy-host" in {event.kind for event in record.events() if isinstance(event, Note)}
    ((_, finding),) = explain(record, Selection()).spikes
    assert (finding.cause, finding.subject) == ("source", "cam")


@pytest.mark.parametrize("is_moving", [False, True])
def test_a_simulated_outage_is_blamed_on_its_link_though_no_frame_was_lost(is_moving, tmp_path):
    written = {"flows": [{"sources": ["cam", "door"], "name": "news", "to": "base"}]}
    if is_moving:
        away = [[0, 10, 0], [3, 10, 0], [3.001, 500, 0], [5, 500, 0], [5.001, 10, 0]]
        written["nodes"] = {name: {"position": [0, 5]} for name in ("cam", "door", "base")}
        written |= {"links": "discover"}
        written["air"] = {"range": 60, "mobility": {"waypoints": {"cam": away}}}
    else:
        failing = {"between": ["cam", "base"], "changes": {"3s": 0, "5s": 1}}
        written["links"] = [failing, {"between": ["door", "base"]}]
    freshslot.simulate(written, "relay-index", slots=800, record=tmp_path / "run.fsr")
    explanation = explain(Record(tmp_path / "run.fsr"), Selection())
    ((spike, finding),) = explanation.spikes
    assert (spike.flow, finding.cause, finding.subject) == ("news/cam", "link", "cam -> base")
    assert f"00:00:0{spike.first_slot / 100:.3f} " in explanation.as_text()
