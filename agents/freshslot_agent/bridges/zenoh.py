"""Carry chosen Zenoh keys between nodes. Payloads, encodings and attachments stay as they are."""

from __future__ import annotations

import json
import threading
import time
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from functools import partial
from typing import Callable

import msgpack
import zenoh

from freshslot_agent.apps.client import Update
from freshslot_agent.bridges.base import BaseBridge, Drops, HostPort, Outgoing, log
from freshslot_agent.errors import InputError, RunError

_PREFIX = "zenoh/"
_MARK = zenoh.TimestampId(b"freshslot")
"""No bridge takes a sample whose timestamp has this identifier, so none can go round in a loop."""
_RETRY_S = 1.0


def session_config(address: HostPort, is_listening: bool) -> zenoh.Config:
    """Return a router's or a client's settings. Neither seeks, or is told of, any other address."""
    endpoints = [f"tcp/{address}"]
    settings = {
        "mode": "router" if is_listening else "client",
        "listen": {"endpoints": endpoints if is_listening else []},
        "connect": {"endpoints": [] if is_listening else endpoints},
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
    }
    return zenoh.Config.from_json5(json.dumps(settings))


class ZenohBridge(BaseBridge):
    topic = f"{_PREFIX}*"

    def __init__(
        self,
        drops: Drops,
        address: HostPort,
        is_listening: bool,
        keys: Sequence[str],
        reliable_keys: Sequence[str],
    ) -> None:
        super().__init__(drops)
        self.publishes = bool(keys or reliable_keys)
        self._address, self._is_listening = address, is_listening
        self._reliable = [_key_expression("--reliable", key) for key in reliable_keys]
        self._keys = self._reliable + [_key_expression("--key", key) for key in keys]
        self._session: zenoh.Session | None = None

    def listen(self, offer: Callable[[Outgoing], None], stop: threading.Event) -> None:
        """Once a session is open, Zenoh itself restores it after a restart of the router."""
        while (session := self._open()) is None:
            if stop.wait(_RETRY_S):
                return
        subscribers = [
            session.declare_subscriber(key, partial(self._take, index, offer))
            for index, key in enumerate(self._keys)
        ]
        self._session = session
        log.info("Zenoh is open at %s", self._address)
        stop.wait()
        for subscriber in subscribers:
            subscriber.undeclare()

    def is_ready(self) -> bool:
        if (session := self._session) is None:
            return False
        return self._is_listening or bool(session.info.routers_zid() or session.info.peers_zid())

    def emit(self, update: Update, stop: threading.Event) -> None:
        assert self._session is not None
        key = (update.topic or "").removeprefix(_PREFIX)
        sampled = datetime.now(timezone.utc) - timedelta(seconds=update.age_s)
        congestion = zenoh.CongestionControl
        try:
            payload, encoding, attachment = msgpack.unpackb(update.payload)
            send = self._session.delete
            if payload is not None:
                send = partial(self._session.put, payload=payload, encoding=encoding)
            send(
                key,
                attachment=attachment,
                timestamp=zenoh.Timestamp(sampled, _MARK),
                congestion_control=congestion.BLOCK if update.reliable else congestion.DROP,
                express=True,
            )
        except (ValueError, TypeError, msgpack.UnpackException, zenoh.ZError) as error:
            self.drops.note("unsent", f"dropped an update of {update.topic!r}: {error}")

    def close(self) -> None:
        if self._session is not None:
            self._session.close()

    def _open(self) -> zenoh.Session | None:
        try:
            return zenoh.open(session_config(self._address, self._is_listening))
        except zenoh.ZError:
            if self._is_listening:
                raise RunError(
                    f"--listen {self._address}: Zenoh cannot listen there; give a free address, "
                    "or --connect to the router that has this one"
                ) from None
            self.drops.warn("router", f"no Zenoh router answers at {self._address}; waiting for it")
            return None

    def _take(self, index: int, offer: Callable[[Outgoing], None], sample: zenoh.Sample) -> None:
        """Of several expressions that match a key, the first takes it."""
        is_bridged = sample.timestamp is not None and sample.timestamp.get_id() == _MARK
        if is_bridged or any(key.intersects(sample.key_expr) for key in self._keys[:index]):
            return
        fields = (
            sample.payload.to_bytes() if sample.kind == zenoh.SampleKind.PUT else None,
            None if sample.encoding == zenoh.Encoding.ZENOH_BYTES else str(sample.encoding),
            None if sample.attachment is None else sample.attachment.to_bytes(),
        )
        topic, is_reliable = f"{_PREFIX}{sample.key_expr}", index < len(self._reliable)
        offer(Outgoing(topic, msgpack.packb(fields), time.monotonic(), is_reliable))


def _key_expression(flag: str, text: str) -> zenoh.KeyExpr:
    try:
        return zenoh.KeyExpr.autocanonize(text)
    except zenoh.ZError:
        raise InputError(f"{flag} {text!r} is not a key expression, such as 'robot/**'") from None
