"""A sample of tests/benchmarks/explain_causes.py, and the events that those runs record."""

import pytest

from freshslot.accounting.feed import Note
from freshslot.records.reader import Record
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
