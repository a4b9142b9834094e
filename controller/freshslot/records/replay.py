"""Replay a record through the totals, and check them against those that the daemon stored."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from freshslot.accounting.feed import Change, ClosedSlots, Note
from freshslot.accounting.totals import RunTotals, Summary, finite
from freshslot.records.entries import (
    StatusSample,
)
from freshslot.records.reader import Event, Gap, Record, moved
from freshslot.scenario.model import Scenario
from freshslot.summary_text import emulation_assumptions
from freshslot.text import number, printable

_MEANS_OF_A_PAIR = (
    "mean_age",
    "mean_age_seconds",
    "measured_age_seconds",
    "max_age",
    "p99_age",
    "mean_cost",
    "judged_cost",
    "target_met",
)


class Replay(NamedTuple):
    record: Record
    summary: Summary
    scenario: Scenario
    """This scenario was in force at the end."""
    flaws: list[str]
    disagreements: list[str]
    """These figures of a whole record differ from those that the daemon stored in it."""

    def warnings(self) -> list[str]:
        if not self.disagreements:
            return self.flaws
        version = printable(self.record.start.freshslot)
        return [
            f"These figures differ from those that freshslot {version} "
            f"stored at the end of the run: {', '.join(self.disagreements)}."
        ]


def _agree(stored: Any, replayed: Any) -> bool:
    """Older records store fewer keys, and those without `judged_cost` judged targets otherwise."""
    if isinstance(stored, list) and isinstance(replayed, list):
        return len(stored) == len(replayed) and all(map(_agree, stored, replayed))
    if isinstance(stored, dict) and isinstance(replayed, dict):
        compared = stored.keys() - (() if "judged_cost" in stored else ("target_met",))
        compared -= {"debt"}  # It comes from a sample.
        if replayed.get("mean_age", 0) is None:
            compared -= set(_MEANS_OF_A_PAIR)  # Older releases gave a starved pair a mean.
        return all(stored[key] == replayed.get(key) for key in compared)
    return bool(stored == replayed)


def _copy_true_ages(stored: Summary, replayed: Summary) -> None:
    """The feed does not hold the truth, so only an emulation's own summary can tell it."""
    pairs = stored.get("pairs")
    if not isinstance(pairs, list) or len(pairs) != len(replayed["pairs"]):
        return
    for source, copy in zip([stored, *pairs], [replayed, *replayed["pairs"]], strict=True):
        for key in ("true_age_seconds", "true_p99_age_seconds"):
            age_s = source.get(key) if isinstance(source, dict) else None
            copy[key] = finite(age_s) if isinstance(age_s, float) else None


def replay(record: Record) -> Replay:
    totals = RunTotals(record.run)
    for event in recorded_time(record):
        if isinstance(event, ClosedSlots):
            totals.slots_closed(event)
        elif isinstance(event, Change):
            totals.change(event)
        elif isinstance(event, StatusSample):
            totals.reliabilities, totals.debts = event.reliabilities, event.debts
            totals.has_simulated_nodes |= any(event.simulated)
        elif isinstance(event, Note):
            totals.flooded.add(event.totals)
    summary, live = totals.summary(), record.condition.live_summary or {}
    summary["version"] = record.start.freshslot
    flaws = record.condition.flaws()
    if record.start.emulated is not None:
        summary["emulation"] = {"text": record.start.emulated}
        summary["assumptions"] = emulation_assumptions(record.start.emulated)
        _copy_true_ages(live, summary)
    # A record's samples may lack the very last estimates, and releases differ in their wording.
    exempt = "emulation", "discovered_links", "version", "assumptions"
    compared = [key for key in summary if key in live and key not in exempt]
    if summary["cost"] is None and "cost" in compared:
        compared.remove("cost")  # Older releases added up the means of starved pairs too.
    differing = [key for key in compared if not _agree(live[key], summary[key])]
    if flaws and differing and isinstance(live.get("cost"), float):
        flaws.append(f"The daemon's own cost, over the whole run, was {number(live['cost'])}.")
    return Replay(record, summary, totals.scenario, flaws, [] if flaws else differing)


def recorded_time(record: Record) -> Iterator[Event]:
    """Yield the events with every gap closed up, so that unrecorded slots count for nothing.

    A pair leaves a gap with the age at which it entered, until its next update.
    """
    shift = 0
    for event in record.events():
        yield moved(event, -shift, record.run.scenario.slot_s)
        if isinstance(event, Gap):
            shift += event.end_slot - event.first_slot
