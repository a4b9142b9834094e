"""Read the records that a restarted daemon left as one record."""

import math
import os
from collections.abc import Iterator, Sequence

from freshslot.accounting.feed import CONTROLLER, Change, ClosedSlots, Note
from freshslot.records.entries import StatusSample
from freshslot.records.reader import Condition, Event, Gap, Record, moved
from freshslot.scenario.auto_slot import at_slot
from freshslot.scenario.model import Scenario
from freshslot.text import some_of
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
        if len({record.clock.is_virtual for record in records}) > 1:
            raise InputError(
                "some of the records are of a run in virtual time, and some are not, so they "
                "cannot be joined; give them one at a time"
            )
        # A daemon that was restarted before its slot 0 has left a record of nothing.
        self._parts = sorted(
            [record for record in records if record.has_slots()] or records[:1],
            key=lambda record: record.clock.zero_unix_s,
        )
        first = self._parts[0]
        self.path, self.name = first.path, " + ".join(each.name for each in self._parts)
        self.short_name = some_of(each.short_name for each in self._parts)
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
            if number and part.clock == self._parts[number - 1].clock:
                raise InputError(f"{part.name} begins when another does; give them one at a time")
            if number:
                shift = max(shift, condition.end_slot)
                yield Note(condition.end_slot, RESTART, CONTROLLER, detail=part.name)
                yield from condition.gap_until(shift)
                scenario = _in_slots_of(part.run.scenario, slot_s)
                first = Change(scenario, part.run.policy, "", part.run.algorithm)
                if first != in_force:
                    yield first._replace(reason="made at a restart")
                in_force = first
            for event in _recounted(part, slot_s):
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
            condition.is_recounted |= part.run.scenario.slot_s != slot_s


def _in_slots_of(scenario: Scenario, slot_s: float) -> Scenario:
    return scenario if scenario.slot_s == slot_s else at_slot(scenario, round(slot_s * 1e6))


def _recounted(record: Record, slot_s: float) -> Iterator[Event]:
    """Yield the events in slots of this length, since `slot: auto` may choose anew at a restart."""
    ratio = record.run.scenario.slot_s / slot_s

    def later(slot: int) -> int:
        return math.ceil(slot * ratio)

    for event in record.events():
        if ratio == 1:
            yield event
        elif isinstance(event, Change):
            yield event._replace(scenario=_in_slots_of(event.scenario, slot_s))
        elif isinstance(event, Gap):
            yield Gap(later(event.first_slot), later(event.end_slot))
        elif isinstance(event, Note):
            yield event._replace(slot=later(event.slot))
        elif isinstance(event, StatusSample):
            yield event.model_copy(update={"slot": later(event.slot)})
        else:
            grants = [grant._replace(slot=int(grant.slot * ratio)) for grant in event.grants]
            fresh = [update._replace(slot=later(update.slot)) for update in event.fresh]
            yield event._replace(end_slot=later(event.end_slot), grants=grants, fresh=fresh)
