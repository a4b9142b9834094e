"""A record as tables, with names in place of positions."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple, cast

from freshslot.accounting.ages import AgeProcess, AgeTracker
from freshslot.accounting.feed import CAUSES, FATES, MISSED, PROBE, STALL, Change, ClosedSlots, Note
from freshslot.provenance import command_line, time_flag
from freshslot.records.entries import StatusSample
from freshslot.records.format import MAX_SLOT, time_bin_edge_s
from freshslot.records.reader import Event, Gap, Record
from freshslot.records.replay import replay
from freshslot.records.selection import Excerpt, Selection
from freshslot.scenario.model import Scenario
from freshslot.text import policy_label

Value = str | int | float | bool | None
Row = tuple[Value, ...]
Rows = Callable[[Record, Selection], Iterator[Row]]


class ExportTable(NamedTuple):
    columns: dict[str, type]
    rows: Rows
    """`table_rows` narrows these down, and adds the time of day."""


class _Names:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.nodes = [node.name for node in scenario.nodes]
        self.flows = [flow.name for flow in scenario.flows]
        self.pairs = [(flow.name, destination.node) for flow, destination in scenario.pairs]
        self.slot_us = scenario.slot_us

    def is_chosen(self, flow: int, selection: Selection) -> bool:
        return flow != PROBE and selection.has_flow(self.scenario.flows[flow])

    def when(self, slot: int) -> tuple[int, float]:
        return slot, slot * self.slot_us / 1e6


def _named(record: Record) -> Iterator[tuple[Event, _Names]]:
    names = _Names(record.run.scenario)
    for event in record.events():
        if isinstance(event, Change):
            names = _Names(event.scenario)
        yield event, names


def _samples(record: Record) -> Iterator[tuple[StatusSample, _Names]]:
    return ((event, names) for event, names in _named(record) if isinstance(event, StatusSample))


def _grants(record: Record, selection: Selection) -> Iterator[Row]:
    number = -1
    for event, names in _named(record):
        if not isinstance(event, ClosedSlots):
            continue
        for grant in event.grants:
            number += 1
            if selection.pairs and not any(
                names.is_chosen(each, selection) for each in grant.flows
            ):
                continue
            probe, fate = grant.flow == PROBE, FATES[grant.fate]
            flow, sender = None if probe else names.flows[grant.flow], names.nodes[grant.sender]
            why = CAUSES[grant.cause] if grant.fate == MISSED else None
            shared = (*names.when(grant.slot), number, flow, probe, sender, fate, why)
            receivers: list[str | None] = [names.nodes[node] for node in grant.receivers]
            outcomes = grant.outcomes[: len(receivers)]
            for receiver, outcome in zip_longest(receivers or [None], outcomes):
                yield *shared, receiver, fate if outcome is None else FATES[outcome]


def _items(record: Record, selection: Selection) -> Iterator[Row]:
    grants = (
        (grant, names)
        for event, names in _named(record)
        if isinstance(event, ClosedSlots)
        for grant in event.grants
    )
    for number, (grant, names) in enumerate(grants):
        sender, fate = names.nodes[grant.sender], FATES[grant.fate]
        for flow in grant.flows:
            if names.is_chosen(flow, selection):
                yield *names.when(grant.slot), number, names.flows[flow], sender, fate


def _updates(record: Record, _: Selection) -> Iterator[Row]:
    for event, names in _named(record):
        if isinstance(event, ClosedSlots):
            for fresh in event.fresh:
                times_s = fresh.stamp_us / 1e6, fresh.arrived_us / 1e6
                age = fresh.slot - fresh.stamp_us // names.slot_us
                yield *names.when(fresh.slot), *names.pairs[fresh.pair], *times_s, age


def ages(record: Record, selection: Selection, every_slots: int = 1) -> Iterator[Row]:
    """After a gap a pair's age is unknown, and so left empty, until its next update."""
    tracker, slot = AgeTracker(record.run.scenario), 0
    updates_at_gap: dict[AgeProcess, int] = {}

    def rows_until(end_slot: int, names: _Names) -> Iterator[Row]:
        first_slot = math.ceil(max(slot, selection.first_slot) / every_slots) * every_slots
        for now in range(first_slot, min(end_slot, selection.end_slot), every_slots):
            when = names.when(now)
            for pair, process in zip(names.pairs, tracker.pairs, strict=True):
                if updates_at_gap.get(process) == process.updates:
                    yield *when, *pair, None, None
                else:
                    yield *when, *pair, process.age_at(now), process.cost_at(now)

    for event, names in _named(record):
        if isinstance(event, Gap):
            updates_at_gap = {process: process.updates for process in tracker.pairs}
            slot = event.end_slot
            tracker.slots_closed(ClosedSlots(slot, 0, (), (), 0))
        elif isinstance(event, Change):
            tracker.adopt(event.scenario)
        elif isinstance(event, ClosedSlots):
            for fresh in event.fresh:
                yield from rows_until(fresh.slot, names)
                slot = max(slot, fresh.slot)
                tracker.pairs[fresh.pair].refresh(fresh.slot, fresh.stamp_us, fresh.arrived_us)
            yield from rows_until(event.end_slot, names)
            slot = event.end_slot
            tracker.slots_closed(ClosedSlots(slot, 0, (), (), 0))


def _events(record: Record, _: Selection) -> Iterator[Row]:
    slot, lag, grant_batch = 0, None, 1
    yield 0, 0.0, "start", policy_label(record.run.policy, record.run.algorithm), None, None
    for event, names in _named(record):
        if isinstance(event, Note):
            yield *names.when(event.slot), event.kind, event.subject, None, event.detail or None
        elif isinstance(event, Change):
            yield (
                *names.when(slot),
                "change",
                f"{event.reason} (policy {policy_label(event.policy, event.algorithm)})",
                None,
                None,
            )
        elif isinstance(event, Gap):
            yield *names.when(slot), "gap", None, event.end_slot - event.first_slot, None
            slot = event.end_slot
        elif isinstance(event, ClosedSlots):
            if event.lag != lag:
                yield *names.when(slot), "lag", None, event.lag, None
            if event.grant_batch != grant_batch:
                yield *names.when(slot), "batch", None, event.grant_batch, None
            if event.stalled_slots:
                yield *names.when(slot), CAUSES[STALL], None, event.stalled_slots, None
            slot, lag, grant_batch = event.end_slot, event.lag, event.grant_batch
    ending = "end" if record.condition.ending == "closed" else "cut-short"
    yield *_Names(record.run.scenario).when(slot), ending, None, None, None


def _debts(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        debts = sample.debts or [None] * len(names.pairs)
        for pair, *rest in zip(names.pairs, debts, sample.targets, sample.reachable, strict=True):
            yield *names.when(sample.slot), *pair, *rest


def _links(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        routed = {link for route in sample.routes for link in route}
        for index, link in enumerate(names.scenario.links):
            figures = sample.reliabilities[index], index in routed
            if any(figures) or not names.scenario.discovers_links:
                yield *names.when(sample.slot), link.sender, link.receiver, *figures


def _nodes(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        columns = sample.states, sample.simulated, sample.clock_errors_s, sample.round_trips_s
        for node in zip(names.nodes, *columns, strict=True):
            yield *names.when(sample.slot), *node


def _airtime(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        rows = zip(names.nodes, sample.duty_cycles, sample.duties_used, strict=False)
        for node, duty_cycle, used in rows:
            if duty_cycle is not None:
                yield *names.when(sample.slot), node, duty_cycle, used


def _applications(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        for node, event, count in sample.applications:
            yield *names.when(sample.slot), names.nodes[node], event, count


def _decisions(record: Record, _: Selection) -> Iterator[Row]:
    for sample, names in _samples(record):
        for time_bin, count in sample.decision_bins:
            yield *names.when(sample.slot), time_bin_edge_s(time_bin), count


_WHEN: dict[str, type] = {"slot": int, "time_s": float}
_PAIR: dict[str, type] = {"flow": str, "destination": str}
_SUMMARY: dict[str, type] = {
    **_PAIR,
    "mean_age": float,
    "mean_cost": float,
    "measured_age_seconds": float,
    "max_age": int,
    "updates": int,
    "target": float,
    "target_met": bool,
    "judged_cost": float,
    "unknown_slots": int,
    "measured_updates": int,
    "mean_age_seconds": float,
    "p99_age": int,
    "measured_p99_age_seconds": float,
    "debt": float,
    "true_age_seconds": float,
    "true_p99_age_seconds": float,
}


def _summary(record: Record, selection: Selection) -> Iterator[Row]:
    for pair in replay(Excerpt(record, selection) if selection.has_span else record).summary[
        "pairs"
    ]:
        yield tuple(pair.get(column) for column in _SUMMARY)


def _timed(rows: Rows, **columns: type) -> ExportTable:
    return ExportTable(_WHEN | columns | {"time_of_day": str}, rows)


TABLES = {
    "summary": ExportTable(_SUMMARY, _summary),
    "grants": _timed(
        _grants, grant=int, flow=str, probe=bool, sender=str, fate=str, cause=str,
        receiver=str, outcome=str,
    ),
    "items": _timed(_items, grant=int, flow=str, sender=str, fate=str),
    "updates": _timed(_updates, **_PAIR, sampled_s=float, arrived_s=float, age=int),
    "ages": _timed(ages, **_PAIR, age=int, cost=float),
    "events": _timed(_events, kind=str, subject=str, slots=int, detail=str),
    "debts": _timed(_debts, **_PAIR, debt=float, target=float, reachable=bool),
    "links": _timed(_links, sender=str, receiver=str, estimate=float, routed=bool),
    "nodes": _timed(
        _nodes, node=str, state=str, simulated=bool, clock_error_s=float, round_trip_s=float
    ),
    "airtime": _timed(_airtime, node=str, duty_cycle=float, used=float),
    "applications": _timed(_applications, node=str, event=str, count=int),
    "decisions": _timed(_decisions, at_most_s=float, decisions=int),
}  # fmt: skip


def table_rows(
    record: Record, table: str, every: int | None, selection: Selection
) -> Iterator[Row]:
    """Yield the rows that fit the table's columns. Slots and times are the whole record's."""
    columns = list(TABLES[table].columns)
    rows = (
        ages(record, selection, every or 1)
        if table == "ages"
        else TABLES[table].rows(record, selection)
    )
    if selection.pairs and "destination" in columns:
        flow, destination = columns.index("flow"), columns.index("destination")
        rows = (row for row in rows if selection.has_pair(str(row[flow]), str(row[destination])))
    if "slot" not in columns:
        yield from rows
        return
    time_of_day = lru_cache(maxsize=1)(record.clock.iso)
    for row in rows:
        slot, time_s = cast(tuple[int, float], row[:2])
        if selection.first_slot <= slot < selection.end_slot:
            yield *row, time_of_day(time_s)
    selection.check_within(record)


def table_command(record: Record, table: str, every: int | None, selection: Selection) -> str:
    """Return the commands that make the run and then the table."""
    start_s, end_s = (
        slot * record.run.scenario.slot_us / 1e6 if 0 < slot < MAX_SLOT else None
        for slot in (selection.first_slot, selection.end_slot)
    )
    pairs = [f"--pair={pair}" for pair in selection.pairs]
    flags = {"table": table, "every": every, "from": time_flag(start_s), "to": time_flag(end_s)}
    export = command_line(["export", "RECORD", *pairs], flags)
    return f"{record.run.command} --record RECORD && {export}" if record.run.command else export
