"""Join shell pipes to the application socket, so that they outlive a restart of the agent."""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import stat
import sys
import termios
import time
from collections.abc import Iterable, Iterator
from typing import Callable, TypeVar

from freshslot_agent.apps.client import Client, Update
from freshslot_agent.apps.protocol import MAX_PAYLOAD_BYTES, DeliveryError
from freshslot_agent.errors import InputError, RunError

# An agent started on the line before needs a moment to open its socket.
_STARTUP_GRACE_S = 3.0
_RETRY_S = 0.1
_READER_POLL_S = 0.002

Answer = TypeVar("Answer")


def connect(node: str | None, socket_path: str | None) -> Client:
    return once_started(lambda: Client(node, socket_path=socket_path))


def once_started(call: Callable[[], Answer]) -> Answer:
    deadline = time.monotonic() + _STARTUP_GRACE_S
    while True:
        try:
            return call()
        except ConnectionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_RETRY_S)


def read_file(path: str) -> bytes:
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            payload = file.read(MAX_PAYLOAD_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise InputError(f"{path}: a payload has at most {MAX_PAYLOAD_BYTES} bytes")
    return payload


def lines() -> Iterator[bytes]:
    while line := sys.stdin.buffer.readline(MAX_PAYLOAD_BYTES + 2):
        yield line.removesuffix(b"\n").removesuffix(b"\r")


def publish_lines(client: Client, flow: str | None, topic: str | None, age_s: float) -> None:
    """While the agent or the flow is away, samples are dropped: they would be stale."""
    away: ConnectionError | None = None
    for number, line in enumerate(lines(), start=1):
        try:
            client.publish(line, flow, sampled_at=time.monotonic() - age_s, topic=topic)
            away = None
        except ConnectionError as error:
            if away is None:
                _warn(f"{error}; dropping samples until it is back")
            away = error
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    if away is not None:
        raise RunError(f"the last sample was not published: {away}")


class MessagePipe:
    """This queues reliable messages, waits for room and confirmations, and tells of failures."""

    def __init__(self, client: Client, timeout_s: float) -> None:
        self._client, self._timeout_s = client, timeout_s
        self._failed: set[int] = set()
        self._complaint = ""

    def send_all(self, publications: Iterable[Callable[[], object]]) -> None:
        """Each publication is a call that queues one message."""
        count = 0
        for count, publish in enumerate(publications, start=1):
            self._send(count, publish)
        self._flush()
        if self._failed:
            raise RunError(f"{len(self._failed)} of {count} messages failed")

    def _send(self, number: int, publish: Callable[[], object]) -> None:
        deadline = time.monotonic() + self._timeout_s
        while True:
            try:
                publish()
                return
            except DeliveryError as error:
                self._note(error)
            except ConnectionError as error:
                if time.monotonic() >= deadline:
                    raise RunError(f"message {number} was not sent: {error}") from None
                if str(error) != self._complaint:
                    _warn(f"{error}; waiting")
                self._complaint = str(error)
                time.sleep(_RETRY_S)
            except InputError as error:
                raise InputError(f"message {number}: {error}") from None

    def _flush(self) -> None:
        while True:
            waiting = self._client.unconfirmed
            try:
                if self._client.flush(self._timeout_s):
                    return
                if self._client.unconfirmed == waiting:
                    raise RunError(
                        f"no confirmation in {self._timeout_s:g} s, so see in `freshslot status` "
                        "whether every destination is reachable; the agent keeps trying with "
                        f"what is unconfirmed ({waiting}), and logs any message that fails"
                    )
            except DeliveryError as error:
                self._note(error)
            except ConnectionError:
                return  # The client has told of all that were in doubt.

    def _note(self, error: DeliveryError) -> None:
        _warn(str(error))
        self._failed.update(error.numbers)


def receive(client: Client, flow: str | None, topic: str | None, timeout_s: float) -> Update:
    deadline = time.monotonic() + timeout_s
    warned = False
    while True:
        try:
            if update := client.receive(flow, topic=topic, timeout_s=deadline - time.monotonic()):
                return update
        except ConnectionError as error:
            if not warned:
                _warn(f"{error}; waiting for it")
            warned = True
            time.sleep(_RETRY_S)
        if time.monotonic() >= deadline:
            raise RunError(
                f"no update in {timeout_s:g} s; check that an application publishes at the "
                "source, and see `freshslot status`"
            )


def wait_for_reader() -> None:
    """A pipe would queue 64 kB of ageing updates for a slow reader; let it hold only one."""
    try:
        pipe = sys.stdout.fileno()
    except OSError:
        return
    if stat.S_ISFIFO(os.fstat(pipe).st_mode):
        reader_left = select.poll()
        reader_left.register(pipe, select.POLLERR)
        while any(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4))):
            if reader_left.poll(_READER_POLL_S * 1000):
                raise BrokenPipeError


def _warn(message: str) -> None:
    print(f"freshslot-agent: {message}", file=sys.stderr)
