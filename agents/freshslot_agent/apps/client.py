"""Publish and receive updates, from the application's end of the socket."""

from __future__ import annotations

import contextlib
import json
import math
import os
import select
import socket
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freshslot_agent.apps.paths import find_socket
from freshslot_agent.apps.protocol import (
    MAX_PAYLOAD_BYTES,
    VERSION,
    Decoder,
    DeliveryError,
    FlowAwayError,
    Message,
    ProtocolError,
    QueueFullError,
    checked_topic,
    header_line,
)
from freshslot_agent.errors import InputError
from freshslot_agent.runtime.reactor import system_us

_AGENT_PATIENCE_S = 10.0


class _UpdateFields(NamedTuple):
    flow: str
    payload: bytes
    sampled_at: float
    """The source's application took the sample at this `time.monotonic()` of this machine."""


class Update(_UpdateFields):
    """A sample or a reliable message has reached this node. It unpacks to its three fields."""

    topic: str | None = None
    reliable: bool = False

    @property
    def age_s(self) -> float:
        """Return the seconds from the sampling until now."""
        return max(0.0, time.monotonic() - self.sampled_at)


class Client:
    """A connection to an agent on this machine, for one thread.

    Give the agent's node or its socket; with neither, the only agent here is used. A call raises
    `InputError` if the agent refuses it, and `ConnectionError` while the agent is away. The next
    call connects again.
    """

    def __init__(
        self, node: str | None = None, *, socket_path: str | os.PathLike[str] | None = None
    ) -> None:
        self._path = find_socket(node) if socket_path is None else os.fspath(socket_path)
        self._socket: socket.socket | None = None
        self._decoder = Decoder()
        self._number = 0
        """The last reliable message got this number."""
        self._numbered_before = 0
        """Earlier connections carried this many messages. The agent counts each from 1."""
        self._oldest = 1
        """All earlier messages are confirmed, or have been reported as failed."""
        self._doubtful = range(0)
        self._connect()

    @property
    def unconfirmed(self) -> int:
        """Count the reliable messages from the oldest unconfirmed one on, as last heard."""
        return self._number + 1 - self._oldest

    def publish(
        self,
        payload: bytes,
        flow: str | None = None,
        *,
        sampled_at: float | None = None,
        topic: str | None = None,
        reliable: bool = False,
        lifetime_s: float | None = None,
    ) -> int | None:
        """Replace the latest sample of a flow's topic, or queue a reliable message.

        `flow` may be left out if only one starts at this node. `sampled_at` is the
        `time.monotonic()` at which the sample was taken, by default now.

        A reliable message gets a number, which this returns, and no subscriber gets it once it is
        `lifetime_s` old. If the call raises, the message is not queued. `DeliveryError` tells of
        earlier messages that have failed.
        """
        if sampled_at is not None and not abs(sampled_at) < 1e12:
            raise InputError(f"sampled_at is {sampled_at}; give a value of time.monotonic()")
        if lifetime_s is not None and not 0 < lifetime_s < 1e12:
            raise InputError(f"lifetime_s is {lifetime_s}; give seconds above 0, or None")
        sampled_us = system_us() if sampled_at is None else int(sampled_at * 1e6)
        content = memoryview(payload).tobytes()
        if len(content) > MAX_PAYLOAD_BYTES:
            raise InputError(
                f"the payload has {len(content)} bytes; the limit is {MAX_PAYLOAD_BYTES}"
            )
        header = header_line(
            "publish",
            flow=flow,
            topic=topic and checked_topic(topic),
            reliable=bool(reliable) or None,
            lifetime_us=lifetime_s and math.ceil(lifetime_s * 1e6),
            size=len(content),
            sampled_us=sampled_us,
        )
        if not reliable:
            self._exchange(header + content)
            return None
        connection = self._connect_for_messages()
        self._number += 1
        try:
            self._ask(connection, header + content)
        except (InputError, DeliveryError):
            self._number -= 1
            raise
        except ConnectionError:
            pass  # The message may have left, so the next call reports it as in doubt.
        return self._number

    def flush(self, timeout_s: float | None = None) -> bool:
        """Wait until this client's reliable messages are confirmed, or return False on timeout.

        A message is confirmed once every destination holds it. With a lifetime, a subscriber must
        have taken it at each. `DeliveryError` tells of those that have failed.
        """
        connection = self._connect_for_messages()
        try:
            answer = self._ask(connection, header_line("flush"), _patience_s(timeout_s))
        except ConnectionError:
            self._report_doubts()
            raise
        return bool(answer.header["type"] == "ok")

    def receive(
        self,
        flow: str | Sequence[str] | None = None,
        *,
        timeout_s: float | None = None,
        topic: str | None = None,
    ) -> Update | None:
        """Return the freshest unseen sample or the next message, or None after `timeout_s`.

        Without `flow` or `topic`, any will do. A final `*` in `topic` stands for any ending.
        """
        request = header_line("next", flow=flow, topic=topic and checked_topic(topic))
        header, payload, _ = self._exchange(request, _patience_s(timeout_s))
        if header["type"] != "update":
            return None
        update = Update(header["flow"], payload, header["sampled_us"] / 1e6)
        update.topic, update.reliable = header.get("topic"), header.get("reliable", False)
        return update

    def updates(self, flow: str | None = None, *, topic: str | None = None) -> Iterator[Update]:
        """Yield each fresher update, for ever. A slow loop skips to the freshest samples."""
        while True:
            if update := self.receive(flow, topic=topic):
                yield update

    def close(self) -> None:
        """Disconnect. The agent goes on with the reliable messages, and logs any that fail."""
        if self._socket is not None:
            self._socket.close()
            self._socket = None
        if self.unconfirmed:
            first = self._doubtful[0] if self._doubtful else self._oldest
            self._doubtful, self._oldest = range(first, self._number + 1), self._number + 1
        self._numbered_before = self._number

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect_for_messages(self) -> socket.socket:
        try:
            return self._connect()
        finally:
            self._report_doubts()

    def _report_doubts(self) -> None:
        if doubtful := self._doubtful:
            self._doubtful = range(0)
            reason = "may not have arrived: the agent restarted, or the connection to it broke"
            raise DeliveryError(reason, doubtful) from None

    def _connect(self) -> socket.socket:
        # Nothing is due between calls, so a readable socket means that the agent has left.
        if self._socket is not None and _readable(self._socket, 0):
            self.close()
        if self._socket is None:
            with self._closing_on_failure():
                self._socket, self._decoder = socket.socket(socket.AF_UNIX), Decoder()
                self._socket.settimeout(_AGENT_PATIENCE_S)
                self._socket.connect(self._path)
                self._send_and_read(self._socket, header_line("hello", version=VERSION))
        return self._socket

    def _exchange(self, request: bytes, cancel_after_s: float | None = None) -> Message:
        return self._ask(self._connect(), request, cancel_after_s)

    def _ask(
        self, connection: socket.socket, request: bytes, cancel_after_s: float | None = None
    ) -> Message:
        with self._closing_on_failure():
            answer = self._send_and_read(connection, request, cancel_after_s)
        header = answer.header
        if "oldest" in header:
            self._oldest = self._numbered_before + header["oldest"]
        if header["type"] == "failed":
            numbers = [self._numbered_before + n for n in json.loads(answer.payload or b"[]")]
            raise DeliveryError(header["message"], numbers)
        if header["type"] == "error":
            kind = FlowAwayError if header.get("temporary") else InputError
            raise (QueueFullError if header.get("full") else kind)(header.get("message"))
        return answer

    @contextlib.contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except PermissionError:
            self.close()
            raise PermissionError(
                f"{self._path}: permission denied; join the group that owns the agent's socket"
            ) from None
        except (OSError, ProtocolError) as error:
            self.close()
            cause = getattr(error, "strerror", None) or error
            raise ConnectionError(f"{self._path}: no connection to the agent: {cause}") from None
        except BaseException:
            # An interrupted call leaves its answer on the way; the next must not take it.
            self.close()
            raise

    def _send_and_read(
        self, connection: socket.socket, request: bytes, cancel_after_s: float | None = None
    ) -> Message:
        try:
            connection.sendall(request)
            if cancel_after_s is not None and not _readable(connection, cancel_after_s):
                connection.sendall(header_line("cancel"))
        except BrokenPipeError:
            pass  # The agent's reason for hanging up may be waiting to be read.
        while (answer := self._decoder.pop()) is None:
            data = connection.recv(self._decoder.wanted_bytes())
            if not data:
                raise ConnectionError("it closed the socket")
            self._decoder.feed(data, 0)
        if answer.header.get("fatal"):
            raise ProtocolError(answer.header.get("message"))
        return answer


def _patience_s(timeout_s: float | None) -> float:
    return math.inf if timeout_s is None else timeout_s


def _readable(connection: socket.socket, timeout_s: float) -> bool:
    poller = select.poll()
    poller.register(connection, select.POLLIN)
    deadline = time.monotonic() + timeout_s
    while not poller.poll(1000 * min(max(0.0, deadline - time.monotonic()), 3600)):
        if not time.monotonic() < deadline:
            return False
    return True
