"""The feed as bytes, from the slot process to its observer. Private to the two, never stored."""

import pickle
from itertools import repeat
from typing import Any, NamedTuple

import msgpack

from freshslot.accounting._feed import Batch, Fresh, GrantOutcome, NodeStatus, RunInfo, Status
from freshslot.accounting._ledger import Ledger

START, BATCH, CHANGE, NOTE, STATUS, CLOSE = range(6)
HEARTBEAT_EVERY_S = 0.5


class ObserverStart(NamedTuple):
    """The first message. It carries the ledger, so a restarted observer shows true figures."""

    run: RunInfo
    run_id: str
    ledger: Ledger
    record: str | None
    restarts: int
    log_json: bool


def pack(kind: int, body: object) -> bytes:
    if kind in (START, CHANGE):
        body = pickle.dumps(body)
    packed: bytes = msgpack.packb((kind, body), default=_plain, unicode_errors="replace")
    return packed


def unpack(kind: int, body: Any) -> Any:
    """The body that `pack` was given, from what msgpack made of it."""
    if kind in (START, CHANGE):
        return pickle.loads(body)
    if kind == BATCH:
        end_slot, lag, grants, fresh, stalled_slots = body
        grants = list(map(tuple.__new__, repeat(GrantOutcome), grants))
        fresh = list(map(tuple.__new__, repeat(Fresh), fresh))
        return Batch(end_slot, lag, grants, fresh, stalled_slots)
    if kind == STATUS:
        status = Status._make(body)
        return status._replace(nodes=list(map(NodeStatus._make, body[2])))
    return body


def _plain(value: Any) -> object:
    return value.tolist() if hasattr(value, "tolist") else list(value)
