"""A record as tables of plain rows, with names in place of positions and the run's own slots."""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import NamedTuple

from freshslot.accounting._feed import CAUSES, FATES, MISSED, PROBE, STALL, Batch, Change, Note
from freshslot.records._entries import StatusSample
from freshslot.records._format import time_bin_edge_s
from freshslot.records._reader import Event, Gap, Record
from freshslot.records._replay import replay
from freshslot.scenario._cost import cost_at
from freshslot.scenario._model import Scenario

Cell = str | int | float | bool | None
Row = tuple[Cell, ...]


class ExportTable(NamedTuple):
    columns: dict[str, type]
    rows: Callable[[Record], Iterator[Row]]


class _Names:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.nodes = [node.name for node in scenario.nodes]
        self.flows = [flow.name for flow in scenario.flows]
        self.pairs = [(flow.name, destination.node) for flow, destination in scenario.pairs]
        self.slot_us = round(scenario.slot_s * 1e6)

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


def _grants(record: Record) -> Iterator[Row]:
    number = 0
    for event, names in _named(record):
        if not isinstance(event, Batch):
            continue
        for grant in event.grants:
            probe, fate = grant.flow == PROBE, FATES[grant.fate]
            flow, sender = None if probe else names.flows[grant.flow], names.nodes[grant.sender]
            why = CAUSES[grant.cause] if grant.fate == MISSED else None
            shared = (*names.when(grant.slot), number, flow, probe, sender, fate, why)
            receivers: list[str | None] = [names.nodes[node] for node in grant.receivers]
            outcomes = grant.outcomes[: len(receivers)]
            for receiver, outcome in zip_longest(receivers or [None], outcomes):
                yield *shared, receiver, fate if outcome is None else FATES[outcome]
            number += 1


def _updates(record: Record) -> Iterator[Row]:
    for event, names in _named(record):
        if isinstance(event, Batch):
            for fresh in event.fresh:
                times_s = fresh.stamp_us / 1e6, fresh.arrived_us / 1e6
                age = fresh.slot - fresh.stamp_us // names.slot_us
                yield *names.when(fresh.slot), *names.pairs[fresh.pair], *times_s, age


def ages(record: Record, every_slots: int = 1) -> Iterator[Row]:
    """After a gap a pair's age is unknown, and so left empty, until its next update."""
    first = _Names(record.run.scenario)
    born: dict[tuple[str, str], int | None] = dict.fromkeys(first.pairs, -1)
    stamps_us: dict[tuple[str, str], int] = {}
    destinations = [destination for _, destination in first.scenario.pairs]
    slot = 0

    def rows_until(end_slot: int, names: _Names) -> Iterator[Row]:
        for now in range(slot + -slot % every_slots, end_slot, every_slots):
            when = names.when(now)
            for (pair, birth), to in zip(born.items(), destinations, strict=True):
                if birth is None:
                    yield *when, *pair, None, None
                else:
                    yield *when, *pair, now - birth, to.weight * cost_at(to.cost, now - birth)

    for event, names in _named(record):
        if isinstance(event, Gap):
            born, slot = dict.fromkeys(born), event.end_slot
        elif isinstance(event, Change):
            born = {pair: born.get(pair, slot - 1) for pair in names.pairs}
            stamps_us = {pair: stamp for pair, stamp in stamps_us.items() if pair in born}
            destinations = [destination for _, destination in names.scenario.pairs]
        elif isinstance(event, Batch):
            for fresh in event.fresh:
                yield from rows_until(fresh.slot, names)
                slot, pair = max(slot, fresh.slot), names.pairs[fresh.pair]
                if pair not in stamps_us or fresh.stamp_us > stamps_us[pair]:
                    stamps_us[pair], born[pair] = fresh.stamp_us, fresh.stamp_us // names.slot_us
            yield from rows_until(event.end_slot, names)
            slot = event.end_slot


def _events(record: Record) -> Iterator[Row]:
    slot, lag = 0, None
    yield 0, 0.0, "start", record.run.policy, None
    for event, names in _named(record):
        if isinstance(event, Note):
            yield *names.when(event.slot), event.kind, event.subject, None
        elif isinstance(event, Change):
            yield *names.when(slot), "change", f"{event.reason} (policy {event.policy})", None
        elif isinstance(event, Gap):
            yield *names.when(slot), "gap", None, event.end_slot - event.first_slot
            slot = event.end_slot
        elif isinstance(event, Batch):
            if event.lag != lag:
                yield *names.when(slot), "lag", None, event.lag
            if event.stalled_slots:
                yield *names.when(slot), CAUSES[STALL], None, event.stalled_slots
            slot, lag = event.end_slot, event.lag
    ending = "end" if record.condition.ending == "closed" else "cut-short"
    yield *_Names(record.run.scenario).when(slot), ending, None, None


def _debts(record: Record) -> Iterator[Row]:
    for sample, names in _samples(record):
        debts = sample.debts or [None] * len(names.pairs)
        for pair, *rest in zip(names.pairs, debts, sample.targets, sample.reachable, strict=True):
            yield *names.when(sample.slot), *pair, *rest


def _links(record: Record) -> Iterator[Row]:
    for sample, names in _samples(record):
        routed = {link for route in sample.routes for link in route}
        for index, link in enumerate(names.scenario.links):
            figures = sample.reliabilities[index], index in routed
            yield *names.when(sample.slot), link.sender, link.receiver, *figures


def _nodes(record: Record) -> Iterator[Row]:
    for sample, names in _samples(record):
        columns = sample.states, sample.simulated, sample.clock_errors_s, sample.round_trips_s
        for node in zip(names.nodes, *columns, strict=True):
            yield *names.when(sample.slot), *node


def _decisions(record: Record) -> Iterator[Row]:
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
}


def _summary(record: Record) -> Iterator[Row]:
    for pair in replay(record).summary["pairs"]:
        yield tuple(pair[column] for column in _SUMMARY)


def _timed(rows: Callable[[Record], Iterator[Row]], **columns: type) -> ExportTable:
    return ExportTable(_WHEN | columns, rows)


TABLES = {
    "summary": ExportTable(_SUMMARY, _summary),
    "grants": _timed(
        _grants, grant=int, flow=str, probe=bool, sender=str, fate=str, cause=str,
        receiver=str, outcome=str,
    ),
    "updates": _timed(_updates, **_PAIR, sampled_s=float, arrived_s=float, age=int),
    "ages": _timed(ages, **_PAIR, age=int, cost=float),
    "events": _timed(_events, kind=str, subject=str, slots=int),
    "debts": _timed(_debts, **_PAIR, debt=float, target=float, reachable=bool),
    "links": _timed(_links, sender=str, receiver=str, estimate=float, routed=bool),
    "nodes": _timed(
        _nodes, node=str, state=str, simulated=bool, clock_error_s=float, round_trip_s=float
    ),
    "decisions": _timed(_decisions, at_most_s=float, decisions=int),
}  # fmt: skip
