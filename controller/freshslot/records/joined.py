"""Read the records that a restarted daemon left as one record."""

import os
from collections.abc import Iterator, Sequence

from freshslot.accounting.feed import CONTROLLER, Change, ClosedSlots, Note
from freshslot.records.reader import Condition, Event, Gap, Record, moved
from freshslot.text import seconds
from freshslot_agent import InputError

RESTART = "controller-restart"
"""This note comes before the gap between two records."""
_CLOCK_ERROR_S = 2.0


def open_records(paths: Sequence[str | os.PathLike[str]]) -> Record:
    if not paths:
        raise InputError("the list of records is empty; name at least one")
    records = [Record(path) for path in paths]
    return records[0] if len(records) == 1 else JoinedRecord(records)


class JoinedRecord(Record):
    """The first record's slots are counted on, and the time between two records is a gap."""

    def __init__(self, records: Sequence[Record]) -> None:
        for record in records:
            if record.start.simulated or record.start.emulated is not None:
                raise InputError(
                    f"{record.name} is of a run in virtual time, which has no date, so it cannot "
                    "be joined to another; give it alone"
                )
        # A daemon that was restarted before its slot 0 has left a record of nothing.
        self._parts = sorted(
            [record for record in records if record.has_slots()] or records[:1],
            key=lambda record: record.clock.zero_unix_s,
        )
        first = self._parts[0]
        for record in self._parts:
            if record.run.scenario.slot_s != first.run.scenario.slot_s:
                one, other = (seconds(each.run.scenario.slot_s) for each in (first, record))
                raise InputError(
                    f"{first.name} has slots of {one} and {record.name} of {other}, so their ages "
                    "cannot be joined; give them one at a time"
                )
        self.path, self.name = first.path, " + ".join(each.name for each in self._parts)
        self.start, self.scenario_text, self.clock = first.start, first.scenario_text, first.clock
        self.run = first.run._replace(planned_slots=None)
        self.condition = Condition()

    def events(self) -> Iterator[Event]:
        self.condition = condition = Condition()
        slot_s, run = self.run.scenario.slot_s, self.run
        in_force = Change(run.scenario, run.policy, "", run.algorithm)
        for number, part in enumerate(self._parts):
            shift = round((part.clock.zero_unix_s - self.clock.zero_unix_s) / slot_s)
            if (condition.end_slot - shift) * slot_s > _CLOCK_ERROR_S:
                raise InputError(
                    f"{part.name} begins before {self._parts[number - 1].name} ends, so they are "
                    "not parts of one run; give them one at a time"
                )
            if number:
                shift = max(shift, condition.end_slot)
                yield Note(condition.end_slot, RESTART, CONTROLLER, detail=part.name)
                yield from condition.gap_until(shift)
                first = Change(part.run.scenario, part.run.policy, "", part.run.algorithm)
                if first != in_force:
                    yield first._replace(reason="made at a restart")
                in_force = first
            for event in part.events():
                if isinstance(event, Change):
                    in_force = event._replace(reason="")
                event = moved(event, shift, slot_s)
                if isinstance(event, ClosedSlots):
                    condition.end_slot = event.end_slot
                elif isinstance(event, Gap):
                    condition.gap_until(event.end_slot)
                yield event
            condition.damages += part.condition.damages
            condition.restarts += part.condition.restarts
            condition.ending = part.condition.ending
