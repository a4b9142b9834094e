"""The daemon's link to the metrics, the live page and the record.

The figures are kept here, in the slot process. Everything else is done by an observer process
that gets a copy of the feed, so that no scrape, page or disk can delay a slot. The
copy's bytes are private to the two processes, and never stored.
"""

import contextlib
import errno
import logging
import os
import pickle
import socket
import time
from pathlib import Path
from typing import Any, NamedTuple

import msgpack

from freshslot.accounting.counters import Counters
from freshslot.accounting.diagnosis import MOST_FINDINGS, Reason
from freshslot.accounting.feed import Change, ClosedSlots, NodeStatus, Note, RunInfo, Status
from freshslot.accounting.figures import RunFigures
from freshslot.accounting.totals import Summary
from freshslot.children import Child
from freshslot.summary_text import RECORD_ERROR
from freshslot.text import host_and_port, printable
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import uses_json

START, CLOSE = "start", "close"
# Each of these is the name of the Sink's method that takes it.
SLOTS_CLOSED, CHANGE, NOTE, STATUS = "slots_closed", "change", "note", "status"
DATE = "date"
HEARTBEAT_EVERY_S = 0.5
MAX_BACKLOG_BYTES = 64 * 2**20
"""An observer that falls this far behind is replaced, which bounds the slot process's memory."""
START_TIMEOUT_S = 60.0
STALL_TIMEOUT_S = 10.0
"""An observer that has started and is then silent for this long is replaced."""
_SEND_BYTES = 2**19
CHECK_EVERY_S = 0.2
CLOSE_TIMEOUT_S = 20.0
_LONGEST_PAUSE_S = 60.0
_NICENESS = 5

log = logging.getLogger("freshslot.telemetry")


class ObserverStart(NamedTuple):
    """The first message carries the figures, so that a restarted observer goes on from them."""

    run: RunInfo
    run_id: str
    figures: RunFigures
    record: str | None
    restarts: int
    log_json: bool
    metrics_host: str


def pack(kind: str, body: object) -> bytes:
    if kind in (START, CHANGE):
        body = pickle.dumps(body)
    packed: bytes = msgpack.packb((kind, body), default=_plain, unicode_errors="replace")
    return packed


def unpack(kind: str, body: Any) -> Any:
    """Return the body that `pack` was given, from what msgpack made of it."""
    if kind in (START, CHANGE):
        return pickle.loads(body)
    if kind == SLOTS_CLOSED:
        return ClosedSlots.decode(body)
    if kind == STATUS:
        status = Status._make(body)
        return status._replace(nodes=list(map(NodeStatus._make, status.nodes)))
    return Note._make(body) if kind == NOTE else body


def _plain(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else list(value)


class ObserverProcess:
    def __init__(self, listener: socket.socket | None, first_message: bytes) -> None:
        self._socket, theirs = socket.socketpair()
        descriptors = [theirs.fileno(), listener.fileno()] if listener else [theirs.fileno()]
        with theirs:
            try:
                self._process = Child(
                    "freshslot.monitor.observer:main",
                    [str(descriptor) for descriptor in descriptors],
                    niceness=_NICENESS,
                    descriptors=descriptors,
                )
            except OSError:
                self._socket.close()
                raise
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
        self._socket.setblocking(False)
        self._backlog = bytearray()
        self._backlog_limit = MAX_BACKLOG_BYTES + len(first_message)
        self._patience_s = START_TIMEOUT_S
        self._silent_s = 0.0
        self.send(first_message)

    @property
    def behind(self) -> bool:
        return len(self._backlog) > _SEND_BYTES

    def send(self, message: bytes) -> None:
        self._backlog += message
        # An error means that the socket is full or the observer gone. `failure` tells which.
        with contextlib.suppress(OSError):
            del self._backlog[: self._socket.send(self._backlog[:_SEND_BYTES])]

    def failure(self, elapsed_s: float) -> str | None:
        """Return any reason to replace this observer, given the time since the last call."""
        if self._process.has_ended():
            return self._process.ending()
        self._silent_s += elapsed_s
        with contextlib.suppress(OSError):
            if self._socket.recv(4096):
                self._silent_s, self._patience_s = 0.0, STALL_TIMEOUT_S
        if self._silent_s > self._patience_s:
            return f"has not answered for {self._silent_s:.0f} s"
        if len(self._backlog) > self._backlog_limit:
            return f"is {len(self._backlog) / 2**20:.0f} MB behind the run"
        return None

    def kill(self) -> None:
        self._process.kill()
        self._socket.close()
        self._backlog.clear()

    def has_ended(self) -> bool:
        return self._process.has_ended()

    def finish(self, last_message: bytes, timeout_s: float) -> bool:
        """Hand over all that is left, and say whether the observer then ended well in time."""
        deadline = time.monotonic() + timeout_s
        try:
            self._socket.settimeout(timeout_s)
            self._socket.sendall(self._backlog + last_message)
            self._process.finish(max(deadline - time.monotonic(), 0.1))
            return self._process.has_succeeded()
        except OSError:
            return False
        finally:
            self.stop()

    def stop(self) -> None:
        self.kill()
        self._process.stop()


class Telemetry:
    """This Sink keeps the figures, and runs an observer if there is an address or a record."""

    def __init__(
        self,
        run: RunInfo,
        metrics: tuple[str, int] | None,
        record: Path | None,
        *,
        fallback_port: bool = False,
    ) -> None:
        self._run = run
        self._run_id = os.urandom(8).hex()
        self._figures = RunFigures(run)
        self._told: dict[Reason, set[int]] = {}
        """Each of these reasons has been given for these pairs, which are still starved."""
        # The port belongs to this process, so it stays ours while an observer is replaced.
        self._listener = _listen(metrics, fallback_port) if metrics else None
        self.metrics_address: tuple[str, int] | None = (
            self._listener.getsockname()[:2] if self._listener else None
        )
        self._metrics_host = metrics[0] if metrics else ""
        self.record_path: Path | None = None
        self._observer: ObserverProcess | None = None
        self._killed: list[ObserverProcess] = []
        self._restarts = 0
        self._pause_s = 0.0
        self._checked_s = self._start_at_s = time.monotonic()
        self._observed = bool(metrics or record)
        try:
            if record is not None:
                from freshslot.records.writer import reserve_record

                self.record_path = reserve_record(record)
            if self._observed:
                self._observer = self._start_observer()
        except BaseException:
            if self._listener:
                self._listener.close()
            raise

    def counters(self) -> Counters:
        return self._figures.counters

    def start_over(self, run: RunInfo) -> None:
        """Begin the figures and the record anew, once `slot: auto` has settled the slot."""
        self._run, self._run_id, self._figures = run, os.urandom(8).hex(), RunFigures(run)
        if self._observer:
            self._observer.kill()
            self._killed.append(self._observer)
        self._observer, self._restarts = None, -1
        if self._observed:
            self._restart()

    def slots_closed(self, batch: ClosedSlots) -> None:
        if not self._figures.totals.slots:  # The observer may take seconds to start and read this.
            self._forward(DATE, time.time() - batch.end_slot * self._run.scenario.slot_s)
        self._figures.slots_closed(batch)
        self._forward(SLOTS_CLOSED, batch)

    def change(self, change: Change) -> None:
        self._figures.change(change)
        self._forward(CHANGE, change)

    def note(self, note: Note) -> None:
        self._figures.note(note)
        self._forward(NOTE, note)

    def status(self, status: Status) -> None:
        self._figures.status(status)
        self._tell_findings()
        self._forward(STATUS, status)

    def close(self) -> Summary:
        """Finish the record and stop serving, within a time limit."""
        summary = self._figures.totals.summary()
        if self._listener:
            self._listener.close()
            self._listener = None
        if self._observed and self.record_path and not self._finish_record(summary):
            summary[RECORD_ERROR] = (
                f"the record {self.record_path} does not hold the whole run; the log says why"
            )
        for observer in (self._observer, *self._killed):
            if observer:
                observer.stop()
        self._observed, self._observer, self._killed = False, None, []
        return summary

    def _tell_findings(self) -> None:
        """Log and record each reason once, until its pairs are no longer starved."""
        findings = self._figures.findings
        starved = {pair for finding in findings for pair in finding.pairs}
        self._told = {reason: pairs for reason, pairs in self._told.items() if pairs & starved}
        for rank, (reason, pairs, text) in enumerate(findings):
            if reason not in self._told:
                self._told[reason] = set(pairs)
                self.note(Note(self._figures.totals.slots, "diagnosis", reason.kind, detail=text))
                if rank < MOST_FINDINGS:
                    log.warning("%s", printable(text))

    def _finish_record(self, summary: Summary) -> bool:
        """Close the record, and return whether it holds the whole run."""
        if self._observer and (failure := self._observer.failure(0.0)):
            self._give_up(failure)
        if self._observer is None:
            self._restart()
        last_message = pack(CLOSE, summary)
        is_closed = bool(self._observer and self._observer.finish(last_message, CLOSE_TIMEOUT_S))
        return is_closed and not self._restarts

    def _forward(self, kind: str, body: object) -> None:
        if self._observer:
            # The next status replaces this one, so it need not queue up behind the figures.
            dropped = kind == STATUS and self._observer.behind
            self._observer.send(b"" if dropped else pack(kind, body))
        # This comes after the sending, since a new observer's figures already count this event.
        if self._observed and (now_s := time.monotonic()) >= self._checked_s + CHECK_EVERY_S:
            self._supervise(now_s)

    def _supervise(self, now_s: float) -> None:
        # A long silence of our own, such as a suspended machine, is not the observer's fault.
        elapsed_s, self._checked_s = min(now_s - self._checked_s, 1.0), now_s
        for observer in [each for each in self._killed if each.has_ended()]:
            observer.stop()
            self._killed.remove(observer)
        if self._observer and (failure := self._observer.failure(elapsed_s)):
            self._give_up(failure)
        if self._observer is None and now_s >= self._start_at_s:
            self._restart()

    def _give_up(self, failure: str) -> None:
        assert self._observer is not None
        self._observer.kill()
        self._killed.append(self._observer)
        self._observer = None
        log.error(
            "the observer process %s, and is restarted. Scheduling and the summary go on%s",
            failure,
            f", but the record {self.record_path} has a gap" if self.record_path else "",
        )
        self._plan_restart()

    def _plan_restart(self) -> None:
        """Restart at once after a long life, and ever later if observers keep failing."""
        now_s = time.monotonic()
        if now_s - self._start_at_s > _LONGEST_PAUSE_S:
            self._pause_s = 0.0
        self._start_at_s = now_s + self._pause_s
        self._pause_s = min(max(2 * self._pause_s, 1.0), _LONGEST_PAUSE_S)

    def _restart(self) -> None:
        self._restarts += 1
        try:
            self._observer = self._start_observer()
        except OSError as error:
            log.error("cannot start the observer process: %s", error)
            self._plan_restart()

    def _start_observer(self) -> ObserverProcess:
        is_recorded = self.record_path and not self._run.scenario.slot_is_auto
        record = str(self.record_path) if is_recorded else None
        start = ObserverStart(
            self._run,
            self._run_id,
            self._figures,
            record,
            self._restarts,
            uses_json(),
            self._metrics_host,
        )
        return ObserverProcess(self._listener, pack(START, start))


def _listen(address: tuple[str, int], fallback_port: bool) -> socket.socket:
    host, port = address
    place = f"--metrics {host_and_port(address)}"
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.socket(family)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(128)
    except (OSError, TypeError) as error:
        listener.close()
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            if fallback_port and port:
                return _listen((host, 0), fallback_port=False)
            raise RunError(
                f"{place}: the port is in use, perhaps by another daemon. "
                "Stop that one, or give another port (0 picks a free one)"
            ) from None
        if code == errno.EACCES:
            raise RunError(f"{place}: this user may not use the port; try one over 1023") from None
        raise InputError(
            f"{place}: cannot listen there ({getattr(error, 'strerror', error)}). "
            "Give an address of this machine, such as 127.0.0.1:9464"
        ) from None
    return listener
