"""The feed as bytes, from the slot process to its observer. Private to the two, never stored."""

import pickle
from typing import Any, NamedTuple

import msgpack

from freshslot.accounting._feed import Batch, NodeStatus, Note, RunInfo, Status
from freshslot.accounting._ledger import Ledger

START, CLOSE = "start", "close"
# Each of these is the name of the Sink's method that takes it.
BATCH, CHANGE, NOTE, STATUS = "batch", "change", "note", "status"
HEARTBEAT_EVERY_S = 0.5


class ObserverStart(NamedTuple):
    """The first message. It carries the ledger, so a restarted observer shows true figures."""

    run: RunInfo
    run_id: str
    ledger: Ledger
    record: str | None
    restarts: int
    log_json: bool


def pack(kind: str, body: object) -> bytes:
    if kind in (START, CHANGE):
        body = pickle.dumps(body)
    packed: bytes = msgpack.packb((kind, body), default=_plain, unicode_errors="replace")
    return packed


def unpack(kind: str, body: Any) -> Any:
    """The body that `pack` was given, from what msgpack made of it."""
    if kind in (START, CHANGE):
        return pickle.loads(body)
    if kind == BATCH:
        return Batch.decode(body)
    if kind == STATUS:
        status = Status._make(body)
        return status._replace(nodes=list(map(NodeStatus._make, status.nodes)))
    return Note._make(body) if kind == NOTE else body


def _plain(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else list(value)
