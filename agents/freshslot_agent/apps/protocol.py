"""A message on the application socket is a line of JSON, and then `size` bytes.

See docs/reference/application-socket.md.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from freshslot_agent.errors import InputError, RunError

VERSION = 1
MAX_PAYLOAD_BYTES = 2**20
MAX_MESSAGE_BYTES = 2**16
MAX_HEADER_BYTES = 4096
MAX_TOPICS = 256
MAX_TOPIC_BYTES = 255
ENVELOPE_MARK = b"\xc1\xf5\x9e\x01"
"""An update that begins so is an envelope. No UTF-8 text and no msgpack begins with 0xC1."""
# Small reads between payloads bound the number of messages that one wake-up handles.
_HEADER_READ_BYTES = 512
_PAYLOAD_READ_BYTES = 2**17


class FlowAwayError(InputError, ConnectionError):
    """The next run or reload may lift this refusal, so it is as if the agent were away."""


class QueueFullError(FlowAwayError):
    """The flow's queue has no room for this reliable message. Try again later."""


class DeliveryError(RunError):
    """Reliable messages have expired, or may be lost. `numbers` says which, if that is known."""

    def __init__(self, reason: str, numbers: Sequence[int] = ()) -> None:
        self.reason, self.numbers = reason, tuple(numbers)
        which = f"message {numbers[0]} " if numbers else ""
        more = f" (and so for {len(numbers) - 1} more)" if len(numbers) > 1 else ""
        super().__init__(which + reason + more)


class ProtocolError(ValueError):
    """The stream cannot be trusted from here on."""


class Message(NamedTuple):
    header: dict[str, Any]
    payload: bytes
    began_us: int
    """The message's first byte was read at this time."""


def header_line(kind: str, **fields: object) -> bytes:
    given = {name: value for name, value in fields.items() if value is not None}
    return json.dumps({"type": kind, **given}).encode() + b"\n"


def whole_number(header: dict[str, Any], field: str) -> int | None:
    value = header.get(field)
    if value is None or (type(value) is int and abs(value) < 2**62):
        return value
    raise ProtocolError(f"`{field}` must be a whole number")


def text(header: dict[str, Any], field: str) -> str | None:
    value = header.get(field)
    if value is None or isinstance(value, str):
        return value
    raise ProtocolError(f"`{field}` must be a string")


def checked_topic(topic: str) -> str:
    try:
        if len(topic.encode()) <= MAX_TOPIC_BYTES:
            return topic
    except UnicodeEncodeError:
        pass
    raise InputError(f"topic {topic[:40]!r}: use at most {MAX_TOPIC_BYTES} bytes of UTF-8")


class Decoder:
    """A decoder cuts a byte stream into messages, in bounded memory."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._header: dict[str, Any] | None = None
        self._size = 0
        self._began_us = 0
        self._fed_us = 0

    def wanted_bytes(self) -> int:
        missing = 0 if self._header is None else self._size - len(self._buffer)
        return min(max(missing, _HEADER_READ_BYTES), _PAYLOAD_READ_BYTES)

    def feed(self, data: bytes, now_us: int) -> None:
        if self._header is None and not self._buffer:
            self._began_us = now_us
        self._fed_us = now_us
        self._buffer += data

    def pop(self) -> Message | None:
        """Return the next whole message, if there is one."""
        if self._header is None:
            self._take_header()
        if self._header is None or len(self._buffer) < self._size:
            return None
        message = Message(self._header, bytes(self._buffer[: self._size]), self._began_us)
        del self._buffer[: self._size]
        self._header, self._began_us = None, self._fed_us
        return message

    def _take_header(self) -> None:
        # Blank lines are skipped, so a payload may be followed by a newline, as `echo` does.
        while self._buffer.startswith((b"\n", b"\r")):
            del self._buffer[:1]
        end = self._buffer.find(b"\n", 0, MAX_HEADER_BYTES)
        if end < 0:
            if len(self._buffer) >= MAX_HEADER_BYTES:
                raise ProtocolError(f"a header line is longer than {MAX_HEADER_BYTES} bytes")
            return
        try:
            header = json.loads(self._buffer[:end].decode())
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or not isinstance(header.get("type"), str):
            raise ProtocolError("a message starts with one line of JSON: an object with a `type`")
        size = whole_number(header, "size") or 0
        if not 0 <= size <= MAX_PAYLOAD_BYTES:
            raise ProtocolError(f"`size` is {size}; a payload has 0 to {MAX_PAYLOAD_BYTES} bytes")
        del self._buffer[: end + 1]
        self._header, self._size = header, size
