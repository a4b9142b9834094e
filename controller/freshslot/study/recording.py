"""A simulation that leaves a record, or a trace of its ages."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from freshslot.accounting.feed import ClosedSlots, NodeStatus, Note, RunInfo, Status, link_name
from freshslot.accounting.totals import WARMUP_DIVISOR, RunTotals
from freshslot.planner.compiled.jit import Ints
from freshslot.records.writer import Recorder, reserve_record
from freshslot.scenario.model import PolicyChoice
from freshslot.study.scarcity import scarcity_warnings
from freshslot.study.simulate import Simulation, SimulationResult
from freshslot.study.slot_log import SlotLog
from freshslot_agent import InputError, RunError

_MOST_TRACED_AGES = 2**28
_SAMPLES = 200


def run_keeping(
    simulation: Simulation, command: str, record: str | os.PathLike[str] | None, trace: bool
) -> SimulationResult:
    stamps = _watch_stamps(simulation) if trace else None
    result = simulation.run() if record is None else _run_recorded(simulation, command, record)
    scarce = scarcity_warnings(
        result.label, simulation.scenario, result.pairs, result.slots - result.warmup_slots
    )
    result = replace(result, warnings=result.warnings + scarce, command=command)
    if stamps is None:
        return result
    stamps = np.maximum.accumulate(stamps[:-1], out=stamps[:-1])
    return replace(result, ages=np.subtract(np.arange(len(stamps))[:, None], stamps, out=stamps))


def _watch_stamps(simulation: Simulation) -> Ints:
    """Each update's stamp goes into the row of the first slot in which it counts."""
    slots, pairs = simulation.slots, len(simulation.scenario.pairs)
    if slots * pairs > _MOST_TRACED_AGES:
        raise InputError(
            f"a trace of {slots:,} slots and {pairs:,} pairs would take over "
            f"{8 * _MOST_TRACED_AGES >> 30} GiB; ask for fewer slots, or for a record"
        )
    stamps = np.full((slots + 1, pairs), -1, np.int64)

    def note(log: SlotLog) -> None:
        rows, columns, values = log.updates()
        np.maximum.at(stamps, (rows, columns), values)

    simulation.watch(note)
    return stamps


def _run_recorded(
    simulation: Simulation, command: str, wanted: str | os.PathLike[str]
) -> SimulationResult:
    """The costs come from the record's summary, which adds in another order, so replays agree."""
    choice = PolicyChoice(name=simulation.choice.name, parameters=simulation.choice.parameters)
    scenario = simulation.scenario.model_copy(update={"policy": choice})
    run = RunInfo(
        scenario,
        choice.name,
        simulation.seed,
        simulation.slots,
        simulated=True,
        algorithm=simulation.planner.algorithm,
        command=command,
    )
    is_shortened = simulation.warmup_slots < simulation.slots // WARMUP_DIVISOR
    run = run._replace(warmup_spares_changes=is_shortened)
    path = reserve_record(wanted)
    totals, recorder = RunTotals(run), Recorder(path, run)

    def check() -> None:
        if recorder.error:
            raise RunError(f"the simulation has ended, since {path} could not be written")

    outages = _OutageWatch(simulation)

    def keep(log: SlotLog) -> None:
        for note in outages.news():
            recorder.note(note)
        closed = ClosedSlots(
            simulation.slot, simulation.lag, log.grants(), log.fresh(totals.slot_us), 0
        )
        totals.slots_closed(closed)
        recorder.slots_closed(closed)
        check()

    simulation.watch(keep)
    summary = None
    try:
        while simulation.slot < simulation.slots:
            simulation.advance(math.ceil(simulation.slots / _SAMPLES))
            recorder.status(status := _status(simulation))
            totals.status(status)
        summary = totals.summary()
    finally:
        recorder.close(summary)
    check()
    result = simulation.result()
    pairs = tuple(
        pair if pair.mean_cost is None else replace(pair, mean_cost=replayed["mean_cost"])
        for pair, replayed in zip(result.pairs, summary["pairs"], strict=True)
    )
    return replace(
        result, cost=result.cost if result.without_mean else summary["cost"], pairs=pairs
    )


class _OutageWatch:
    """A simulated policy drops a dead link before any frame is lost, so only notes can show it."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._slot = simulation, 0
        self._is_out = self._has_worked = np.zeros(len(simulation.scenario.links), bool)

    def news(self) -> Iterator[Note]:
        """Links stay the same through the slots that a watcher is shown at one time."""
        links = self._simulation.scenario.links
        works = self._simulation.planner.core.links.reliability[: len(links)] > 0
        self._has_worked = self._has_worked | works
        is_out = self._has_worked & ~works
        for number in np.flatnonzero(is_out != self._is_out).tolist():
            kind = "link-out" if is_out[number] else "link-out-over"
            yield Note(self._slot, kind, link_name(links[number].sender, links[number].receiver))
        self._is_out, self._slot = is_out, self._simulation.slot


def _status(simulation: Simulation) -> Status:
    planner = simulation.planner
    return Status(
        "running",
        simulation.lag,
        [NodeStatus("up", True, None, None, {})] * len(simulation.scenario.nodes),
        planner.core.links.reliability.tolist(),
        planner.routes(),
        planner.rule.debts(),
        planner.rule.targets(),
        planner.reachable(),
        decision_times_s=[],
        rejected={},
        reload_failures=0,
        last_reload_ok=True,
    )
