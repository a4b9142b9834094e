"""Control messages, as specified in docs/protocol.md.

A message is a msgpack array whose first item is its kind. Later releases may append fields and
add kinds, so readers ignore both. Times are microseconds on the controller's clock unless named
`local`.
"""

from __future__ import annotations

from typing import Any

import msgpack

PROTOCOL = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"
MAX_MESSAGE_BYTES = 1 << 20

HELLO, PING, STATUS, SENT, HEARD, SAMPLE, CHANNEL, BYE, ECHO, COMMAND = range(10)
WELCOME, REFUSED, PONG, GRANTS, WHO, ADDRESS, END, REPLY = range(32, 40)

_FIELD_TYPES: dict[int, tuple[type, ...]] = {
    HELLO: (dict,),
    PING: (int, int),  # run, local time
    # run, state, clock error, round trip, radio time, held updates, counters
    STATUS: (int, int, int, int, int, tuple, dict),
    SENT: (int, int, int, int, int, int),  # run, slot, result, stamp, fragment, fragments
    # run, slot, sender, result, flow, stamp held, its arrival, the frame's stamp, its fragment
    HEARD: (int, int, int, int, int, int, int, int, int),
    SAMPLE: (int, int, int),  # run, flow, stamp
    CHANNEL: (int, int, int, tuple),  # run, first slot, slots, (sender, one bit a slot) pairs
    BYE: (str,),
    ECHO: (int,),
    COMMAND: (dict,),
    WELCOME: (dict,),
    REFUSED: (str,),
    PONG: (int, int, int, int),  # run, the ping's local time, time, epoch
    GRANTS: (int, int, tuple),  # run, epoch, (slot, flow, sender, receivers, fragment) entries
    WHO: (),
    ADDRESS: (int, int, str),  # run, node, radio address
    END: (int,),
    REPLY: (bool, str),
}
_SIGNATURES = {kind: (int, *types) for kind, types in _FIELD_TYPES.items()}

SYNCING, READY, RADIO_FAULT = range(3)
"""States in STATUS."""
TRANSMITTED, GRANT_LATE, WOKE_LATE, UNSYNCED, EMPTY, RADIO_FAILED = range(6)
"""Results in SENT."""
ARRIVED, NOTHING, DEAF = range(3)
"""Results in HEARD."""

NO_TIME = -(1 << 47)
"""In place of a stamp, or of the epoch before slot 0 is fixed."""
PROBE = -1
"""In place of a flow, for a frame that only measures links."""
NEW_UPDATE = -1
"""In place of a fragment: start on the freshest update."""


class MalformedError(ValueError):
    pass


def encode(*message: object) -> bytes:
    packed: bytes = msgpack.packb(message)
    return packed


def decode(data: bytes) -> tuple[Any, ...] | None:
    """The kind and its fields, with their types checked; None for a kind from a later release."""
    try:
        message = msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("not msgpack") from None
    if type(message) is not tuple or not message or type(message[0]) is not int:
        raise MalformedError("not an array that starts with a kind")
    signature = _SIGNATURES.get(message[0])
    if signature is None:
        return None
    known = message[: len(signature)]
    if tuple(map(type, known)) != signature:
        raise MalformedError(f"wrong fields for kind {message[0]}")
    return known


def row(value: object, *types: type) -> tuple[Any, ...]:
    """An array nested in a message, checked and cut to the fields that this release knows."""
    if type(value) is not tuple or tuple(map(type, value[: len(types)])) != types:
        raise MalformedError("wrong fields in a nested array")
    return value[: len(types)]


def field(fields: dict[Any, Any], key: str, kind: type, least: int = 0, most: int = 1 << 62) -> Any:
    """An entry of a map in a message. The bounds apply to integers."""
    value = fields.get(key)
    if type(value) is not kind or (type(value) is int and not least <= value <= most):
        raise MalformedError(f"missing or wrong {key!r}")
    return value


def mismatch(peer: str, peer_protocol: int, own: str) -> str:
    older = peer if peer_protocol < PROTOCOL else own
    return (
        f"the {peer} speaks protocol {peer_protocol} and the {own} protocol {PROTOCOL}; "
        f"upgrade the {older}"
    )
