"""Keep a run's feed in a record file, with its stream of statuses thinned to samples."""

import errno
import itertools
import json
import logging
import os
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import msgpack

from freshslot.accounting.feed import APPLICATION_EVENTS, Change, ClosedSlots, Note, RunInfo, Status
from freshslot.records import format
from freshslot.records.appender import Appender, Entry
from freshslot.scenario.model import Scenario
from freshslot_agent import InputError, RunError, __version__

_SHORTEST_INTERVAL_S = 0.25
_LONGEST_INTERVAL_S = 60.0
_INTERVAL_SHARE_OF_RUN = 0.01

log = logging.getLogger("freshslot.record")


def reserve_record(path: str | os.PathLike[str]) -> Path:
    """Create an empty file at `path`, or under a numbered name beside it if that is taken.

    Refusing a taken name would keep a daemon that systemd restarts from ever coming up.
    """
    wanted = Path(path).absolute()
    try:
        if wanted.is_dir() or os.fspath(path).endswith(os.sep):
            wanted /= f"run{format.SUFFIX}"
        elif wanted.exists() and not wanted.is_file():
            raise InputError(f"--record {path}: this is a device or a pipe; name an ordinary file")
        reserved = _create_numbered(wanted)
    except OSError as error:
        failure = RunError if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO) else InputError
        raise failure(
            f"--record {path}: cannot create a file in {wanted.parent}: {error.strerror}. "
            "Name a file in a directory that exists, has room and that this user may write to"
        ) from None
    if reserved == wanted:
        log.info("recording to %s", reserved)
    else:
        log.warning("%s exists and is kept; recording to %s", wanted, reserved)
    return reserved


def _create_numbered(wanted: Path) -> Path:
    candidate, numbers = wanted, itertools.count(2)
    while True:
        try:
            candidate.touch(exist_ok=False)
        except FileExistsError:
            candidate = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")
        else:
            return candidate


class Recorder:
    """This `Sink` appends to a reserved file. Only `close` waits, and nothing raises.

    With `resume` it carries on in the file of a Recorder whose process died. Closed slots are
    stored with the first of them, so a reader sees exactly which slots are missing.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        run: RunInfo,
        resume: bool = False,
        emulated: str | None = None,
    ) -> None:
        """`emulated` describes the testbed, if the run is an emulation."""
        self._slot_s = run.scenario.slot_s
        self._end_slot = 0
        self._dated = run.simulated or emulated is not None  # Virtual time has no date.
        # No earlier Recorder can have counted as high as the number of bytes that it wrote.
        self._revision = os.path.getsize(path) if resume and os.path.isfile(path) else 0
        self._sampler = Sampler()
        self._appender = Appender(Path(path), resume)
        self._put_with_scenario(
            format.START,
            run.scenario,
            freshslot=__version__,
            unix_s=time.time(),
            policy=run.policy,
            algorithm=run.algorithm,
            seed=run.seed,
            planned_slots=run.planned_slots,
            simulated=run.simulated,
            emulated=emulated,
            command=run.command,
            notes_troubles=True,
            warmup_spares_changes=run.warmup_spares_changes,
        )

    @property
    def error(self) -> str | None:
        """Return why the record is not whole, if it is not. The same words have been logged."""
        return self._appender.error

    @property
    def is_failing(self) -> bool:
        """Return whether nothing is being recorded just now."""
        return self._appender.is_failing

    def date(self, slot_zero_s: float) -> None:
        """Say when slot 0 began. Virtual time counts from the first controller's slot 0."""
        self._put(format.CLOCK, slot_zero_s)
        self._dated = True

    def slots_closed(self, closed: ClosedSlots) -> None:
        if not self._dated:
            # Agents may be awaited for hours, so this is what dates slot 0.
            self.date(time.time() - closed.end_slot * self._slot_s)
        body = self._revision, self._end_slot, *closed
        self._put(format.BATCH, body, gap_mark=self._gap_mark(closed.end_slot))
        self._end_slot = closed.end_slot

    def gap(self, end_slot: int) -> None:
        """The feed up to this slot was lost on its way here. Call it first after `resume`."""
        self._end_slot = end_slot
        self._appender.put(Entry(self._gap_mark(end_slot)))

    def change(self, change: Change) -> None:
        self._sample()
        self._revision += 1
        self._put_with_scenario(
            format.CHANGE,
            change.scenario,
            policy=change.policy,
            algorithm=change.algorithm,
            reason=change.reason,
        )

    def note(self, note: Note) -> None:
        self._put(format.NOTE, (note.slot, note.kind, note.subject, note.totals), note.detail)

    def status(self, status: Status) -> None:
        self._sampler.add(status)
        if self._sampler.due(self._end_slot * self._slot_s):
            self._sample()

    def close(self, summary: Mapping[str, Any] | None) -> None:
        """Write what is left. Without a summary the record reads as cut short."""
        self._sample()
        if summary is not None:
            text = json.dumps(summary, default=_plain)
            fits = len(text) <= format.MAX_SUMMARY_BYTES
            self._put(format.END, {"stopped": False}, text if fits else "")
        self._appender.close()

    def _gap_mark(self, end_slot: int) -> bytes:
        """Return an entry of no slots. A reader finds that it begins after the last one ended."""
        nothing = ClosedSlots(end_slot, lag=0, grants=(), fresh=(), stalled_slots=0)
        return _pack(format.BATCH, (self._revision, end_slot, *nothing), "")

    def _sample(self) -> None:
        if sample := self._sampler.take(self._end_slot, self._end_slot * self._slot_s):
            self._put(format.SAMPLE, {"revision": self._revision, **sample}, gap_mark=b"")

    def _put(self, kind: str, body: object, text: str = "", gap_mark: bytes | None = None) -> None:
        try:
            self._appender.put(Entry(_pack(kind, body, text), gap_mark))
        except (TypeError, ValueError, OverflowError) as error:
            self._appender.stop(f"a {kind} entry cannot be stored ({error})")

    def _put_with_scenario(self, kind: str, scenario: Scenario, **fields: object) -> None:
        fields["revision"] = self._revision

        @cache
        def pack() -> bytes:
            from freshslot.scenario.write import dump_scenario

            in_slots = scenario.model_copy(update={"slot_is_auto": False})
            return _pack(kind, fields, dump_scenario(in_slots))

        self._appender.put(Entry(pack))


def _pack(kind: str, body: object, text: str) -> bytes:
    packed: bytes = msgpack.packb((kind, body, text), default=_plain, unicode_errors="replace")
    if len(packed) - len(text.encode(errors="replace")) > format.MAX_BODY_BYTES:
        raise ValueError(f"it is over the limit of {format.MAX_BODY_BYTES // 2**20} MB")
    return packed


def _plain(value: Any) -> object:
    """Turn NumPy's numbers and arrays into Python's."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"{value!r} is not plain data")
    return value.tolist()


class Sampler:
    """Samples get sparser as a run gets longer: a plot of any run has points enough."""

    def __init__(self) -> None:
        self._latest: Status | None = None
        self._taken_at_s = 0.0
        self._decision_bins: Counter[int] = Counter()
        self._slowest_decision_s = 0.0
        self._worst_clock_error_s: dict[int, float] = {}

    def add(self, status: Status) -> None:
        self._latest = status
        self._count_decisions(sorted(status.decision_times_s))
        worst = self._worst_clock_error_s
        for index, node in enumerate(status.nodes):
            if node.clock_error_s is not None and status.phase != "waiting":
                worst[index] = max(worst.get(index, 0.0), abs(node.clock_error_s))

    def _count_decisions(self, times_s: list[float]) -> None:
        """Count bin by bin, since far fewer bins are in use than there are slots."""
        first = 0
        while first < len(times_s):
            index = format.time_bin(times_s[first])
            end = bisect_right(times_s, format.time_bin_edge_s(index), first + 1)
            self._decision_bins[index] += end - first
            first = end
        self._slowest_decision_s = max([self._slowest_decision_s, *times_s[-1:]])

    def due(self, run_time_s: float) -> bool:
        interval_s = run_time_s * _INTERVAL_SHARE_OF_RUN
        interval_s = min(max(interval_s, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
        return run_time_s - self._taken_at_s >= interval_s

    def take(self, slot: int, run_time_s: float) -> dict[str, Any] | None:
        """Return everything since the last sample, or None if no status came."""
        status = self._latest
        if status is None:
            return None
        nodes = status.nodes
        sample = {
            "slot": slot,
            "phase": status.phase,
            "states": [node.state for node in nodes],
            "simulated": [bool(node.simulated) for node in nodes],
            "clock_errors_s": _floats(map(self._worst_clock_error_s.get, range(len(nodes)))),
            "round_trips_s": _floats(node.round_trip_s for node in nodes),
            "reliabilities": [round(float(value), 3) for value in status.reliabilities],
            "routes": [list(route) for route in status.routes],
            "debts": None if status.debts is None else _floats(status.debts),
            "targets": _floats(status.targets),
            "reachable": [bool(value) for value in status.reachable],
            "decision_bins": sorted(self._decision_bins.items()),
            "slowest_decision_s": float(self._slowest_decision_s),
        }
        if any(node.duty_cycle for node in nodes):
            sample["duty_cycles"] = _floats(node.duty_cycle for node in nodes)
            sample["duties_used"] = _floats(node.duty_used for node in nodes)
        applications = [
            (index, event, count)
            for index, node in enumerate(nodes)
            for event in APPLICATION_EVENTS
            if (count := node.counters.get(event, 0)) > 0
        ]
        if applications:
            sample["applications"] = applications
        self._latest = None
        self._taken_at_s = run_time_s
        self._decision_bins.clear()
        self._slowest_decision_s = 0.0
        self._worst_clock_error_s.clear()
        return sample


def _floats(values: Iterable[float | None]) -> list[float | None]:
    return [None if value is None else float(value) for value in values]
