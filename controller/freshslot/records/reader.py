"""Read a record as the feed's events, and say what is missing."""

import json
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from pydantic import ValidationError

from freshslot.accounting.feed import Change, ClosedSlots, Fresh, Note, RunInfo
from freshslot.records import format
from freshslot.records.clock import RecordClock
from freshslot.records.entries import (
    ChangeEntry,
    EndEntry,
    EntryChecker,
    StartEntry,
    StatusSample,
    check_clock,
    check_note,
    check_slot,
)
from freshslot.records.format import Damage, StoredEntry, check_preamble, read_entries
from freshslot.scenario.discovery import with_every_pair
from freshslot.scenario.load import scenario_from_text
from freshslot.scenario.model import Scenario
from freshslot.summary_text import made_by
from freshslot.text import printable
from freshslot_agent import InputError

_GAPS_NAMED = 5
MAX_DAMAGES = 100
# Each damaged place can cost a whole block's work, so the large ones use up the allowance sooner.
_BYTES_PER_DAMAGE = 2**13

Names = tuple[str, str]
"""The names are of a flow and a destination, or of a sender and a receiver."""


class Gap(NamedTuple):
    """These slots took place, and the record has nothing of them."""

    first_slot: int
    end_slot: int


@dataclass
class Condition:
    """This is what one reading found out about the file, complete once the events run out."""

    end_slot: int = 0
    first_slot: int = 0
    """A span counts its slots from this slot of the whole record."""
    slot_zero_unix_s: float | None = None
    live_summary: dict[str, Any] | None = None
    ending: str = "open"
    """A record is `open` (no end entry), `closed`, `stopped` (by the disk) or `abandoned`.

    Its end is `unread` if only an earlier span was wanted.
    """
    restarts: int = 0
    is_recounted: bool = False
    """Records with slots of several lengths were joined."""
    gap_count: int = 0
    missing_slots: int = 0
    first_gaps: list[Gap] = field(default_factory=list)
    damages: list[Damage] = field(default_factory=list)
    _gap_end_slot: int | None = None

    def gap_until(self, slot: int) -> list[Gap]:
        """Move on to this slot, and return the gap that this leaves, if any."""
        if slot <= self.end_slot:
            return []
        gap = Gap(self.end_slot, slot)
        self.end_slot = slot
        self.missing_slots += slot - gap.first_slot
        if gap.first_slot != self._gap_end_slot:
            self.gap_count += 1
            self.first_gaps = [*self.first_gaps, gap][:_GAPS_NAMED]
        elif self.gap_count <= _GAPS_NAMED:  # An event that was kept has cut one gap in two.
            self.first_gaps[-1] = self.first_gaps[-1]._replace(end_slot=slot)
        self._gap_end_slot = slot
        return [gap]

    def flaws(self) -> list[str]:
        """Return one sentence for each way in which the record is less than the whole run."""
        flaws = []
        if self.damages:
            first, others = self.damages[0], len(self.damages) - 1
            more = f", and in {others} more places" if others else ""
            flaws.append(f"The file is damaged at byte {first.offset:,} ({first.cause}){more}.")
        if self.restarts:
            times = "once" if self.restarts == 1 else f"{self.restarts} times"
            flaws.append(f"The recorder was restarted {times}; events near a restart may be lost.")
        if self.is_recounted:
            flaws.append("The slot's length changed at a restart. Ages count slots of the first.")
        if self.gap_count:
            spans = [
                f"{self.first_slot + gap.first_slot:,} to {self.first_slot + gap.end_slot - 1:,}"
                for gap in self.first_gaps
            ]
            more = ", ..." if self.gap_count > len(spans) else ""
            flaws.append(
                f"The record has a gap: {self.missing_slots:,} slots are missing "
                f"({', '.join(spans)}{more}). The figures leave them out."
            )
        endings = {
            "open": "with no end mark: the daemon was killed, the disk filled up, or the run is "
            "still going",
            "stopped": "because the disk was full or failing; the run went on without it",
            "abandoned": "because the rest of the file is too damaged to read",
        }
        if self.ending in endings:
            slots = self.first_slot + self.end_slot
            flaws.append(f"The record stops after {slots:,} slots {endings[self.ending]}.")
        return flaws


Event = ClosedSlots | Change | Note | StatusSample | Gap


class Record:
    """Every reading covers the same bytes, even while a daemon appends to the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.name, self.short_name = printable(str(path)), printable(self.path.name)
        self.condition = Condition()
        with self._open() as file:
            self._size = os.fstat(file.fileno()).st_size
            first = next(read_entries(file, self._size), None)
        if first is None or (isinstance(first, Damage) and first.torn):
            raise InputError(f"{self.name} ends before its scenario does, so it holds no slot")
        try:
            if isinstance(first, Damage):
                raise ValueError(first.cause)
            if first.kind != format.START:
                raise ValueError("its first entry is not the start of a run")
            self.start = StartEntry.model_validate(first.body)
            scenario = _scenario_from(first.text)
        except ValueError as error:
            raise InputError(
                f"{self.name}: the start of the record, which holds its scenario, cannot be "
                f"read: {_cause_of(error)}. Use another copy of the file"
            ) from None
        self.scenario_text = first.text
        start = self.start
        self.run = RunInfo(
            scenario,
            start.policy,
            start.seed,
            start.planned_slots,
            start.simulated,
            start.warmup_spares_changes,
            start.algorithm,
            command=start.command,
        )

    @cached_property
    def clock(self) -> RecordClock:
        probe = Record(self.path)  # A reading that is under way keeps its own condition.
        probe.has_slots()
        is_virtual = self.start.simulated or self.start.emulated is not None
        undated_s = 0.0 if is_virtual else self.start.unix_s
        return RecordClock(probe.condition.slot_zero_unix_s or undated_s, is_virtual)

    def made_by(self) -> str:
        run = self.run
        origin = {"scenario": run.scenario.name, "seed": run.seed, "command": run.command}
        return made_by(origin | {"version": self.start.freshslot})

    def has_slots(self) -> bool:
        """This reads the record as far as its first slots."""
        return any(isinstance(event, ClosedSlots) for event in self.events())

    def events(self) -> Iterator[Event]:
        """Yield the events in the order of the feed, with a Gap wherever slots are missing."""
        decoder = _EventDecoder(self.run, self.start.revision)
        self.condition = condition = decoder.condition
        with self._open() as file:
            entries = read_entries(file, self._size)
            next(entries, None)
            allowance = MAX_DAMAGES
            for entry in entries:
                if condition.ending == "closed":
                    condition.damages.append(Damage(entry.offset, "data follows the run's end"))
                    break
                if isinstance(entry, StoredEntry):
                    try:
                        events = decoder.take(entry)
                    except (ValueError, RecursionError) as error:
                        entry = Damage(entry.offset, _cause_of(error), size=entry.size)
                    else:
                        yield from events
                        continue
                if not entry.torn:
                    condition.damages.append(entry)
                allowance -= 1 + entry.size // _BYTES_PER_DAMAGE
                if allowance <= 0:
                    condition.ending = "abandoned"
                    break
        yield from condition.gap_until(decoder.unreadable_until)

    def _open(self) -> BinaryIO:
        try:
            if self.path.is_dir():
                inside = printable(str(self.path / f"*{format.SUFFIX}"))
                raise InputError(f"{self.name} is a folder; name its records, as in {inside}")
            if not stat.S_ISREG(self.path.stat().st_mode):
                raise InputError(f"{self.name} is not an ordinary file; name a record file")
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}; check the path") from None
        try:
            check_preamble(file, self.name)
        except BaseException:
            file.close()
            raise
        return file


class _EventDecoder:
    def __init__(self, run: RunInfo, revision: int) -> None:
        self.condition = Condition()
        self._in_force = Change(run.scenario, run.policy, "", run.algorithm)
        self._revision = revision
        self._checker = EntryChecker(run.scenario)
        self._before_restart: Change | None = None
        self.unreadable_until = 0

    def take(self, entry: StoredEntry) -> list[Event]:
        """Kinds that this version does not know are skipped, so that later ones may add some."""
        body, condition = entry.body, self.condition
        match entry.kind:
            case format.BATCH:
                return self._closed_slots(body)
            case format.SAMPLE:
                revision = body.get("revision") if isinstance(body, dict) else None
                if not self._follows_lost_change(revision):
                    sample = self._checker.sample(body)
                    return [*self._change_across_restart(), sample]
            case format.NOTE:
                return [check_note(body, entry.text)]
            case format.CHANGE:
                changed = ChangeEntry.model_validate(body)
                self._adopt(entry.text, changed)
                if self._before_restart is None:
                    return [self._in_force._replace(reason=changed.reason)]
            case format.START:
                before = self._in_force
                self._adopt(entry.text, StartEntry.model_validate(body))
                self._before_restart = self._before_restart or before
                condition.restarts += 1
                condition.ending = "open"
            case format.CLOCK if condition.slot_zero_unix_s is None:
                condition.slot_zero_unix_s = check_clock(body)
            case format.END:
                stopped = EndEntry.model_validate(body).stopped
                condition.live_summary = _summary_from(entry.text)
                condition.ending = "stopped" if stopped else "closed"
        return []

    def _follows_lost_change(self, revision: object) -> bool:
        """An entry that follows a lost change refers to an unknown scenario, so it is skipped."""
        if not isinstance(revision, int) or revision == self._revision:
            return False
        if not self.condition.damages:
            raise ValueError("a change of scenario is missing")
        return True

    def _closed_slots(self, body: object) -> list[Event]:
        condition = self.condition
        match body:
            case (revision, _first_slot, end_slot, *_) if self._follows_lost_change(revision):
                self.unreadable_until = max(self.unreadable_until, check_slot(end_slot))
                return []
        first_slot, closed = self._checker.closed_slots(body)
        if first_slot < condition.end_slot:
            raise ValueError("a batch repeats earlier slots")
        events: list[Event] = [*condition.gap_until(first_slot)]
        if closed.end_slot > first_slot or closed.grants or closed.fresh or closed.stalled_slots:
            events += [*self._change_across_restart(), closed]
            condition.end_slot = closed.end_slot
        return events

    def _change_across_restart(self) -> list[Event]:
        """A restarted recorder repeats the run's start and catches up; only the result counts."""
        before, self._before_restart = self._before_restart, None
        if before is None or before == self._in_force:
            return []
        return [self._in_force._replace(reason="made while the recorder was down")]

    def _adopt(self, text: str, entry: StartEntry | ChangeEntry) -> None:
        scenario = _scenario_from(text)
        if scenario.slot_s != self._in_force.scenario.slot_s:
            raise ValueError("a change alters the length of a slot")
        self._in_force = Change(scenario, entry.policy, "", entry.algorithm)
        self._revision = entry.revision
        self._checker = EntryChecker(scenario)


@lru_cache(maxsize=2)
def _scenario_from(text: str) -> Scenario:
    return with_every_pair(scenario_from_text(text, "its scenario"))


def _summary_from(text: str) -> dict[str, Any] | None:
    if len(text) > format.MAX_SUMMARY_BYTES:
        raise ValueError(f"the summary is over the limit of {format.MAX_SUMMARY_BYTES >> 20} MB")
    summary = json.loads(text) if text else None
    if summary is not None and not isinstance(summary, dict):
        raise ValueError("the summary is not an object")
    return summary


def _cause_of(error: BaseException) -> str:
    if not isinstance(error, ValidationError):
        return printable(str(error)[:300])
    first = error.errors(include_input=False)[0]
    return printable(f"field {'.'.join(map(str, first['loc']))} of an entry: {first['msg']}")


def moved(event: Event, slots: int, slot_s: float) -> Event:
    """Return the event as if it had happened this many slots later."""
    if slots == 0 or isinstance(event, Change):
        return event
    if isinstance(event, Gap):
        return Gap(event.first_slot + slots, event.end_slot + slots)
    if isinstance(event, Note):
        return event._replace(slot=max(event.slot + slots, 0))
    if isinstance(event, StatusSample):
        return event.model_copy(update={"slot": event.slot + slots})
    time_us = slots * round(slot_s * 1e6)
    grants = [grant._replace(slot=grant.slot + slots) for grant in event.grants]
    fresh = [
        Fresh(slot + slots, pair, stamp_us + time_us, arrived_us + time_us)
        for slot, pair, stamp_us, arrived_us in event.fresh
    ]
    return event._replace(end_slot=event.end_slot + slots, grants=grants, fresh=fresh)
