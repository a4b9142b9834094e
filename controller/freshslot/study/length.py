"""How long a run lasts, and how much of its start the figures leave out."""

from typing import NamedTuple

from freshslot.accounting.totals import WARMUP_DIVISOR
from freshslot.scenario.changes import change_slots, covering_slots, missed_changes
from freshslot.scenario.model import Scenario
from freshslot_agent import InputError

USUAL_SLOTS = 100_000
USUAL_DURATION_S = 20.0
"""A demo or an emulation lasts this long."""
_LEAST_SLOTS = 200
_MOST_SLOTS = 200_000_000
"""A longer run could take hours, so it has to be asked for."""


class RunLength(NamedTuple):
    slots: int
    warmup_slots: int
    warnings: tuple[str, ...]


def slots_in(duration_s: float | None, scenario: Scenario) -> int | None:
    """Return the slots that `--duration` means, which is the same for every kind of run."""
    if duration_s is None:
        return None
    if duration_s < scenario.slot_s:
        raise InputError("--duration is shorter than one slot; give a longer one")
    return round(duration_s / scenario.slot_s)


def usual_duration_s(scenario: Scenario) -> float:
    """Return a duration that also covers the changes of the links."""
    return max(covering_slots(scenario) * scenario.slot_s, USUAL_DURATION_S)


def run_length(scenario: Scenario, asked: int | None, warmup_slots: int | None = None) -> RunLength:
    """Unless a length is asked for, the measured slots cover the changes of the links."""
    covering = covering_slots(scenario)
    if asked is None and 0 < covering <= _MOST_SLOTS:
        slots = max(covering, _LEAST_SLOTS)
        return RunLength(slots, min(slots // WARMUP_DIVISOR, change_slots(scenario)[0]), ())
    slots = asked or USUAL_SLOTS
    if warmup_slots is None:
        warmup_slots = slots // WARMUP_DIVISOR
    missed = missed_changes(scenario, warmup_slots, slots)
    remedy = "leave out --slots to measure them all"
    if covering > _MOST_SLOTS:
        remedy = f"--slots {covering} would reach the last"
    return RunLength(slots, warmup_slots, (f"{missed}; {remedy}",) if missed else ())
