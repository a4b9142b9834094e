"""The observer's main loop: pass the feed on to the live view and the record."""

import contextlib
import gc
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgpack

from freshslot.accounting.feed import Change, Sink
from freshslot.accounting.totals import Summary
from freshslot.monitor.live import LiveRun
from freshslot.monitor.telemetry import CLOSE, HEARTBEAT_EVERY_S, ObserverStart, unpack
from freshslot.records.writer import Recorder
from freshslot.scenario.movement import Movement
from freshslot_agent.internal import configure_logging

_READ_BYTES = 2**16
# Reading by the clock, and never waiting on the socket, spares the slot process the cost of waking
# this one.
_REST_S = 0.1
_POLITE_S = 0.01
"""For this long after a read, the core is offered to others after each message. Linux would often
let a process that wakes for a slot wait until all were handled. A busy host uses it up at once."""
_COLLECT_EVERY_S = 30.0
"""What a reload replaces is old and in cycles, so Python would let it pile up for hours."""


def follow(feed: socket.socket, listener: socket.socket | None) -> bool:
    """Serve and record until the feed ends, and return False if the record is not whole."""
    messages = _read(feed)
    start: ObserverStart | None = next((body for _, body in messages), None)
    if start is None:
        return True
    configure_logging(start.log_json)
    run = start.run
    movement = Movement(run.scenario, run.seed) if run.is_demo and run.scenario.moves else None
    live = LiveRun(start.figures, start.run_id, start.restarts, start.record, movement=movement)
    recorder = _open_record(start, Path(start.record)) if start.record else None
    sinks: list[Sink] = [recorder] if recorder else []
    if listener:
        from freshslot.monitor.http import serve

        sinks.append(live)
        serve(listener, live, start.metrics_host)
    summary: Summary | None = None
    try:
        for kind, body in messages:
            if kind == CLOSE:
                summary = body
                break
            with live.lock:
                for sink in sinks:
                    getattr(sink, kind)(body)
                live.record_error = recorder.error if recorder and recorder.is_failing else None
    finally:
        if recorder:
            recorder.close(summary)
    return recorder is None or recorder.error is None


def _open_record(start: ObserverStart, path: Path) -> Recorder:
    recorder = Recorder(path, start.run, resume=start.restarts > 0)
    if start.restarts:
        totals = start.figures.totals
        recorder.gap(totals.slots)
        if totals.changes:
            recorder.change(
                Change(totals.scenario, totals.policy, "in force after the gap", totals.algorithm)
            )
    return recorder


def _read(feed: socket.socket) -> Iterator[tuple[str, Any]]:
    unpacker = msgpack.Unpacker(
        read_size=_READ_BYTES, use_list=False, max_buffer_size=2**31 - 1, strict_map_key=False
    )
    # A new buffer for each read, cut down to what came, would fragment the heap.
    buffer = memoryview(bytearray(_READ_BYTES))
    heartbeat_s = collect_s = 0.0
    while True:
        if time.monotonic() >= collect_s:
            collect_s = time.monotonic() + _COLLECT_EVERY_S
            gc.collect()
        if time.monotonic() >= heartbeat_s:
            heartbeat_s = time.monotonic() + HEARTBEAT_EVERY_S
            with contextlib.suppress(OSError):
                feed.send(b".", socket.MSG_DONTWAIT)
        try:
            data = buffer[: feed.recv_into(buffer, flags=socket.MSG_DONTWAIT)]
        except BlockingIOError:
            time.sleep(_REST_S)
            continue
        except ConnectionError:
            return
        if not data:
            return
        unpacker.feed(data)
        polite_until_s = time.monotonic() + _POLITE_S
        for kind, body in unpacker:
            yield kind, unpack(kind, body)
            if time.monotonic() < polite_until_s:
                os.sched_yield()
        if len(data) < _READ_BYTES:
            time.sleep(_REST_S)
