"""The order in which a fleet does what is due, on a clock that only its actions move."""

import random
from types import SimpleNamespace

from freshslot_sim import _fleet
from freshslot_sim._air import Air, InterferenceRule


def test_a_frame_waits_for_one_chore_and_not_for_all_that_are_overdue(monkeypatch):
    clock, stop, done = SimpleNamespace(us=0), SimpleNamespace(requested=False), []
    monkeypatch.setattr(_fleet, "monotonic_us", lambda: clock.us)
    fleet = _fleet.Fleet({}, "", Air({}, InterferenceRule()), random.Random(0))

    def chore():
        done.append("chore")
        clock.us, stop.requested = clock.us + 100, True

    for _ in range(4):
        fleet.chores.add(0, chore)
    fleet.sendings.add(50, lambda: done.append("frame"))
    fleet.run(stop)
    fleet.reactor.close()
    assert done == ["chore", "frame", "chore", "chore", "chore"]
