"""Append blocks to a record from a thread, so that a slow or full disk holds nobody up."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path

import msgpack

from freshslot.records._format import END, MAX_BLOCK_BYTES, PREAMBLE, pack_block

_WRITE_EVERY_S = 0.2
_SYNC_EVERY_S = 1.0
_CLOSE_TIMEOUT_S = 10.0
_BLOCK_TARGET_BYTES = 2**18
MAX_BACKLOG_BYTES = 64 * 2**20

PendingEntry = bytes | Callable[[], bytes]
"""Packed already, or a function that packs it where that is too slow for the caller."""

log = logging.getLogger("freshslot.record")


class Appender:
    """After its first failure it takes nothing more, so the file never has an unmarked hole."""

    def __init__(self, path: Path, resume: bool) -> None:
        self.error: str | None = None
        self._path = path
        self._resume = resume
        self._lock = threading.Lock()
        self._backlog: list[PendingEntry] = []
        self._backlog_bytes = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="record-writer", daemon=True)
        self._thread.start()

    def put(self, entry: PendingEntry) -> None:
        if self.error or self._closing.is_set():
            return
        with self._lock:
            self._backlog.append(entry)
            self._backlog_bytes += len(entry) if isinstance(entry, bytes) else 2**10
        if self._backlog_bytes > MAX_BACKLOG_BYTES:
            self.fail(f"the disk is more than {MAX_BACKLOG_BYTES // 2**20} MB behind the run")

    def fail(self, cause: str) -> None:
        if self.error is None:
            self.error = (
                f"RECORDING STOPPED: cannot write {self._path}: {cause}. What was written can "
                "be read, and scheduling goes on. To record again, mend that and restart."
            )
            log.error("%s", self.error)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            self.fail(f"the disk did not answer within {_CLOSE_TIMEOUT_S:.0f} s")

    def _work(self) -> None:
        try:
            with open(self._path, "a+b", buffering=0) as file:
                self._write_until_closed(file.fileno())
        except OSError as error:
            self.fail(error.strerror or str(error))
        except Exception as error:
            # A thread that died unseen would leave a short record and no word of it.
            self.fail(repr(error))

    def _write_until_closed(self, descriptor: int) -> None:
        present = os.pread(descriptor, len(PREAMBLE), 0)
        if present and not (self._resume and PREAMBLE.startswith(present)):
            self.fail("it holds something other than this run's record")
            return
        _write_all(descriptor, PREAMBLE[len(present) :])
        # One fsync can take seconds on an SD card, and the writes must not wait for it.
        threading.Thread(
            target=self._sync, args=(os.dup(descriptor),), name="record-sync", daemon=True
        ).start()
        try:
            while not self.error and not self._closing.is_set():
                self._write_backlog(descriptor)
                self._closing.wait(_WRITE_EVERY_S)
            self._write_backlog(descriptor)
        except OSError as error:
            self.fail(error.strerror or str(error))
        if self.error:
            with contextlib.suppress(OSError):
                self._write_block(descriptor, msgpack.packb((END, {"stopped": True}, "")))
        os.fsync(descriptor)

    def _write_backlog(self, descriptor: int) -> None:
        with self._lock:
            entries, self._backlog, self._backlog_bytes = self._backlog, [], 0
        block = bytearray()
        for entry in entries:
            packed = entry if isinstance(entry, bytes) else entry()
            if block and len(block) + len(packed) > _BLOCK_TARGET_BYTES:
                self._write_block(descriptor, bytes(block))
                block.clear()
            block += packed
        if block:
            self._write_block(descriptor, bytes(block))

    def _write_block(self, descriptor: int, entries: bytes) -> None:
        if len(entries) > MAX_BLOCK_BYTES:
            raise OSError(f"one entry is over the limit of {MAX_BLOCK_BYTES // 2**20} MB")
        size = os.fstat(descriptor).st_size
        try:
            _write_all(descriptor, pack_block(entries))
        except OSError:
            # Taking back the half-written block usually makes room to say that we stopped.
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, size)
            raise

    def _sync(self, descriptor: int) -> None:
        try:
            while not self._closing.wait(_SYNC_EVERY_S) and not self.error:
                os.fsync(descriptor)
        except OSError as error:
            self.fail(error.strerror or str(error))
        finally:
            os.close(descriptor)


def _write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]
