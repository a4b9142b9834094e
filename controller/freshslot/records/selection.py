"""A span of time and some pairs, chosen from a record."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import chain
from typing import NamedTuple

from freshslot.accounting.feed import Change, ClosedSlots, Fresh, Note
from freshslot.records.clock import RecordClock
from freshslot.records.entries import StatusSample
from freshslot.records.format import MAX_SLOT
from freshslot.records.reader import Condition, Event, Gap, Record, moved
from freshslot.scenario.model import Flow
from freshslot.scenario.problems import quote
from freshslot.text import printable, some_of
from freshslot_agent import InputError
from freshslot_agent.internal import quantities

Moment = float | time | datetime
"""A moment is a time since slot 0 in seconds, a time of day, or a date with a time."""
_EARLY_S = 3600.0
"""A span may begin this long before the record, and still not be taken for the next day's."""


def parse_moment(text: str) -> Moment:
    if ":" not in text:
        return quantities.seconds(text)
    plain = text.strip()
    try:
        if plain.index(":") > len("00"):
            return datetime.fromisoformat(plain)
        return time.fromisoformat(f"0{plain}" if plain.index(":") == 1 else plain)
    except ValueError:
        raise quantities.Misspelt(
            f"{quote(text)} is no time of day; write it like 03:10, 15:10:30 or "
            "2027-01-02T03:10, or give the time since the start, like 90s"
        ) from None


class Selection(NamedTuple):
    first_slot: int = 0
    end_slot: int = MAX_SLOT
    pairs: Sequence[str] = ()
    """Each is `FLOW` or `FLOW:DESTINATION`. Without any, all pairs are chosen."""

    @property
    def has_span(self) -> bool:
        return (self.first_slot, self.end_slot) != (0, MAX_SLOT)

    def has_pair(self, flow: str, destination: str) -> bool:
        return not self.pairs or flow in self.pairs or f"{flow}:{destination}" in self.pairs

    def has_flow(self, flow: Flow) -> bool:
        return not self.pairs or any(self.has_pair(flow.name, to.node) for to in flow.destinations)

    def check_within(self, record: Record) -> None:
        """Call it once the record has been read as far as the span."""
        end_slot = record.condition.end_slot
        if self.first_slot and self.first_slot >= end_slot:
            clock, slot_s = record.clock, record.run.scenario.slot_s
            raise InputError(
                f"--from {clock.text(self.first_slot * slot_s)} is after the end of {record.name}, "
                f"which runs from {clock.describe_start()} to {clock.text(end_slot * slot_s)}"
            )


def select(
    record: Record, start: Moment | None, end: Moment | None, pairs: Sequence[str] = ()
) -> Selection:
    slot_s, clock = record.run.scenario.slot_s, record.clock
    start_s = 0.0 if start is None else _time_s(start, clock, -_EARLY_S)
    end_s = MAX_SLOT * slot_s if end is None else _time_s(end, clock, start_s)
    if end_s <= max(start_s, 0):
        raise InputError(
            f"--to is not after {'--from' if start_s > 0 else 'the start'}, so the span is empty; "
            f"{record.name} begins at {clock.describe_start()}"
        )
    _check_pairs(record, pairs)
    first_slot, end_slot = (math.ceil(round(max(s, 0) / slot_s, 6)) for s in (start_s, end_s))
    return Selection(first_slot, MAX_SLOT if end is None else end_slot, tuple(pairs))


def _time_s(moment: Moment, clock: RecordClock, earliest_s: float) -> float:
    """A time of day is its first occurrence from `earliest_s` on."""
    if isinstance(moment, datetime):
        return clock.time_s(moment)
    if not isinstance(moment, time):
        return moment
    day = clock.at(earliest_s).date()
    times_s = (clock.time_s(datetime.combine(day + timedelta(n), moment)) for n in range(-1, 3))
    return next(time_s for time_s in times_s if time_s >= earliest_s)


def _check_pairs(record: Record, pairs: Sequence[str]) -> None:
    """The record is read only if a pair is not in the first scenario."""
    unknown = set(pairs)
    known: dict[str, None] = {}
    later = (event.scenario for event in record.events() if isinstance(event, Change))
    for scenario in chain([record.run.scenario], later):
        known |= dict.fromkeys(f"{flow.name}:{to.node}" for flow, to in scenario.pairs)
        unknown -= {*known, *(flow.name for flow in scenario.flows)}
        if not unknown:
            return
    raise InputError(
        f"--pair {quote(min(unknown))}: {record.name} has no such pair; give FLOW or "
        f"FLOW:DESTINATION, such as {printable(some_of(known))}"
    )


class Excerpt(Record):
    """A span of a record, which reads as a run of its own that has no warm-up.

    Its pairs begin with the ages that they had, and its nodes as up or down as they were.
    """

    def __init__(self, whole: Record, selection: Selection) -> None:
        self._whole, self._selection = whole, selection
        self._slot_s = whole.run.scenario.slot_s
        self.path, self.name, self.scenario_text = whole.path, whole.name, whole.scenario_text
        self.start, self.short_name = whole.start, whole.short_name
        self.run = whole.run._replace(planned_slots=None, is_excerpt=True)
        zero_unix_s = whole.clock.zero_unix_s + selection.first_slot * self._slot_s
        self.clock = whole.clock._replace(zero_unix_s=zero_unix_s)
        self.condition = Condition()

    def events(self) -> Iterator[Event]:
        first_slot, end_slot, _ = self._selection
        self.condition = condition = Condition(ending="closed", first_slot=first_slot)
        events = self._whole.events()
        for event in self._from_first_slot(events):
            if isinstance(event, Note | StatusSample) and event.slot >= end_slot:
                continue
            if isinstance(event, Gap):
                yield from condition.gap_until(min(event.end_slot, end_slot) - first_slot)
                continue
            if isinstance(event, ClosedSlots):
                event = self._within(event)
                if not (event.fresh or event.end_slot - first_slot > condition.end_slot):
                    continue
                condition.end_slot = event.end_slot - first_slot
            yield moved(event, -first_slot, self._slot_s)
            if condition.end_slot >= end_slot - first_slot:
                self._whole.condition.ending = "unread"
                return
        self._selection.check_within(self._whole)
        whole = self._whole.condition
        self.condition = replace(condition, ending=whole.ending, damages=whole.damages)

    def _within(self, closed: ClosedSlots) -> ClosedSlots:
        first_slot, end_slot, _ = self._selection
        return closed._replace(
            end_slot=min(closed.end_slot, end_slot),
            grants=[grant for grant in closed.grants if first_slot <= grant.slot < end_slot],
            fresh=[
                fresh._replace(slot=max(fresh.slot, first_slot))
                for fresh in closed.fresh
                if fresh.slot <= end_slot
            ],
        )

    def _from_first_slot(self, events: Iterator[Event]) -> Iterable[Event]:
        """Replace the events before the span by a few that lead to the same state."""
        first_slot, scenario = self._selection.first_slot, self.run.scenario
        changes: list[Change] = []
        states: dict[str | None, Note] = {}
        held: dict[tuple[str, str], Fresh] = {}
        names = [(flow.name, to.node) for flow, to in scenario.pairs]
        for event in events:
            if isinstance(event, Change):
                changes = [event._replace(reason="made before the span")]
                names = [(flow.name, to.node) for flow, to in event.scenario.pairs]
            elif isinstance(event, Note) and event.kind in ("up", "down", "paused", "resumed"):
                states[event.subject or None] = event._replace(slot=first_slot)
            elif isinstance(event, ClosedSlots | Gap):
                if isinstance(event, ClosedSlots):
                    held |= {names[f.pair]: f for f in event.fresh if f.slot <= first_slot}
                if event.end_slot > first_slot:
                    break
        else:
            return ()
        fresh = [held[pair]._replace(pair=n) for n, pair in enumerate(names) if pair in held]
        notes = [note for note in states.values() if note.kind != "resumed"]
        return chain(changes, notes, [ClosedSlots(first_slot, 0, (), fresh, 0), event], events)
