"""Recompute a run's figures by feeding its record to the ledger that the daemon uses."""

from collections.abc import Iterator
from typing import NamedTuple

from freshslot._text import number, printable
from freshslot.accounting._feed import Batch, Change, Note
from freshslot.accounting._ledger import Ledger, Summary
from freshslot.records._entries import StatusSample
from freshslot.records._reader import Event, Gap, Record
from freshslot.scenario._model import Scenario


class Replay(NamedTuple):
    record: Record
    summary: Summary
    scenario: Scenario
    """The one in force at the end."""
    flaws: list[str]
    disagreements: list[str]
    """The figures of a whole record that differ from those that the daemon stored in it."""

    def warnings(self) -> list[str]:
        if not self.disagreements:
            return self.flaws
        version = printable(self.record.start.freshslot)
        return [
            f"These figures differ from those that freshslot {version} "
            f"stored at the end of the run: {', '.join(self.disagreements)}."
        ]


def replay(record: Record) -> Replay:
    ledger = Ledger(record.run)
    for event in recorded_time(record):
        if isinstance(event, Batch):
            ledger.batch(event)
        elif isinstance(event, Change):
            ledger.change(event)
    summary, live = ledger.summary(), record.condition.live_summary or {}
    flaws = record.condition.flaws()
    differing = [key for key in summary if key in live and live[key] != summary[key]]
    if flaws and differing and isinstance(live.get("cost"), float):
        flaws.append(f"The daemon's own cost, over the whole run, was {number(live['cost'])}.")
    return Replay(record, summary, ledger.scenario, flaws, [] if flaws else differing)


def recorded_time(record: Record) -> Iterator[Event]:
    """The events with every gap closed up, so that slots that nobody saw count for nothing.

    A pair leaves a gap with the age at which it entered, until its next update.
    """
    slot_us, shift = round(record.run.scenario.slot_s * 1e6), 0
    for event in record.events():
        if isinstance(event, Gap):
            yield Gap(event.first_slot - shift, event.end_slot - shift)
            shift += event.end_slot - event.first_slot
        elif shift == 0 or isinstance(event, Change):
            yield event
        elif isinstance(event, Note):
            yield event._replace(slot=event.slot - shift)
        elif isinstance(event, StatusSample):
            yield event.model_copy(update={"slot": event.slot - shift})
        else:
            yield _earlier(event, shift, shift * slot_us)


def _earlier(batch: Batch, slots: int, time_us: int) -> Batch:
    grants = [grant._replace(slot=grant.slot - slots) for grant in batch.grants]
    fresh = [
        update._replace(
            slot=update.slot - slots,
            stamp_us=update.stamp_us - time_us,
            arrived_us=update.arrived_us - time_us,
        )
        for update in batch.fresh
    ]
    return batch._replace(end_slot=batch.end_slot - slots, grants=grants, fresh=fresh)
