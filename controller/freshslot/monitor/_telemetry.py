"""All that the daemon knows of metrics, the live page and records.

The figures are kept here, in the slot process. Everything else is done by an observer process
that gets a copy of the feed, so that no scrape, page or disk can delay a slot.
"""

import errno
import logging
import os
import socket
import time
from pathlib import Path

from freshslot._text import host_and_port
from freshslot.accounting._feed import Batch, Change, Note, RunInfo, Status
from freshslot.accounting._ledger import Ledger, Summary
from freshslot.monitor import _messages
from freshslot.monitor._child import ObserverProcess
from freshslot_agent import InputError, RunError
from freshslot_agent._internal import uses_json

CHECK_EVERY_S = 0.2
CLOSE_TIMEOUT_S = 20.0
_LONGEST_PAUSE_S = 60.0

log = logging.getLogger("freshslot.telemetry")


class Telemetry:
    """A Sink. Without an address and without a record it only keeps the figures."""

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
        self._ledger = Ledger(run)
        # The port belongs to this process, so it stays ours while an observer is replaced.
        self._listener = _listen(metrics, fallback_port) if metrics else None
        self.metrics_address: tuple[str, int] | None = (
            self._listener.getsockname()[:2] if self._listener else None
        )
        self.record_path: Path | None = None
        self._observer: ObserverProcess | None = None
        self._killed: list[ObserverProcess] = []
        self._restarts = 0
        self._pause_s = 0.0
        self._checked_s = self._start_at_s = time.monotonic()
        self._observed = bool(metrics or record)
        try:
            if record is not None:
                from freshslot.records._writer import reserve_record

                self.record_path = reserve_record(record)
            if self._observed:
                self._observer = self._start_observer()
        except BaseException:
            if self._listener:
                self._listener.close()
            raise

    @property
    def observer_pid(self) -> int | None:
        return self._observer.pid if self._observer else None

    def batch(self, batch: Batch) -> None:
        self._ledger.batch(batch)
        self._forward(_messages.BATCH, batch)

    def change(self, change: Change) -> None:
        self._ledger.change(change)
        self._forward(_messages.CHANGE, change)

    def note(self, note: Note) -> None:
        self._forward(_messages.NOTE, note)

    def status(self, status: Status) -> None:
        self._forward(_messages.STATUS, status)

    def close(self) -> Summary:
        """Finish the record and stop serving. Waits, but not for ever."""
        summary = self._ledger.summary()
        if self._listener:
            self._listener.close()
            self._listener = None
        if self._observed and self.record_path:
            self._finish_record(summary)
        for observer in (self._observer, *self._killed):
            if observer:
                observer.stop()
        self._observed, self._observer, self._killed = False, None, []
        return summary

    def _finish_record(self, summary: Summary) -> None:
        if self._observer and (failure := self._observer.failure(0.0)):
            self._give_up(failure)
        if self._observer is None:
            self._restart()
        last_message = _messages.pack(_messages.CLOSE, summary)
        if not (self._observer and self._observer.finish(last_message, CLOSE_TIMEOUT_S)):
            log.error("the record %s does not hold the whole run", self.record_path)

    def _forward(self, kind: int, body: object) -> None:
        if self._observer:
            # The next status replaces this one, so it need not queue up behind the figures.
            dropped = kind == _messages.STATUS and self._observer.behind
            self._observer.send(b"" if dropped else _messages.pack(kind, body))
        # Only now, since a new observer's ledger already has this event in it.
        if self._observed and (now_s := time.monotonic()) >= self._checked_s + CHECK_EVERY_S:
            self._supervise(now_s)

    def _supervise(self, now_s: float) -> None:
        # A long silence of our own, such as a suspended machine, is not the observer's fault.
        elapsed_s, self._checked_s = min(now_s - self._checked_s, 1.0), now_s
        self._killed = [observer for observer in self._killed if not observer.has_ended()]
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
        """At once after a long life; ever later if observers keep failing."""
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
        record = str(self.record_path) if self.record_path else None
        start = _messages.ObserverStart(
            self._run, self._run_id, self._ledger, record, self._restarts, uses_json()
        )
        return ObserverProcess(self._listener, _messages.pack(_messages.START, start))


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
