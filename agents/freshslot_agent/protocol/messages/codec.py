"""Encode and decode messages. Each is a msgpack array of its kind and then its fields."""

import zlib
from typing import Any, NamedTuple, Optional, Union

import msgpack

from freshslot_agent.protocol.fields import MalformedError, reader_for
from freshslot_agent.protocol.messages.commands import Command, Echo, Reply
from freshslot_agent.protocol.messages.joining import (
    Bye,
    End,
    Hello,
    NewAddress,
    Refused,
    Welcome,
    Who,
)
from freshslot_agent.protocol.messages.pings import Ping, Pong
from freshslot_agent.protocol.messages.report import (
    Events,
    Report,
)
from freshslot_agent.protocol.messages.schedule import (
    Schedule,
)
from freshslot_agent.protocol.messages.values import (
    MOST_PAGE_BYTES,
    PROTOCOL,
)


class OtherProtocol(NamedTuple):
    """`decode` returns this for a hello or a command of another version of the protocol."""

    shape: type
    protocol: int

    def explain(self, node: Optional[str] = None) -> str:
        """The hello cannot be read, so only a key can tell which node sent it."""
        peer = "agent" if self.shape is Hello else "ctl command"
        remedy = "use the `freshslot` that runs the controller"
        if self.protocol > PROTOCOL:
            remedy = "upgrade the controller"
        elif self.shape is Hello:
            where = "this node" if node is None else f"node {node!r}"
            remedy = f"run `freshslot bundle --force`, and deploy the new bundle to {where}"
        return (
            f"the {peer} speaks protocol {self.protocol} and the controller protocol {PROTOCOL}; "
            + remedy
        )


ToController = Union[Hello, Ping, Report, Bye, Echo, Command]
FromController = Union[Welcome, Refused, Pong, Schedule, Who, NewAddress, End, Reply]
Message = Union[ToController, FromController]

KINDS: dict[type, int] = {
    Hello: 0,
    Ping: 1,
    Report: 2,
    Bye: 7,
    Echo: 8,
    Command: 9,
    Welcome: 32,
    Refused: 33,
    Pong: 34,
    Schedule: 35,
    Who: 36,
    NewAddress: 37,
    End: 38,
    Reply: 39,
}
# Every version keeps the numbers of these two and of their answers, `Refused` and `Reply`, and
# sends these two as a map. That is how any two versions can tell each other that they differ.
_MAPS: dict[int, Any] = {KINDS[Hello]: Hello, KINDS[Command]: Command}
_READERS = {kind: reader_for(shape) for shape, kind in KINDS.items()}
_read_events = reader_for(Events)


def encode(message: Message) -> bytes:
    kind = KINDS[type(message)]
    fields = (message._asdict(),) if kind in _MAPS else message
    packed: bytes = msgpack.packb((kind, *fields))
    return packed


def decode(data: bytes) -> Union[Message, OtherProtocol]:
    array = _unpack(data)
    if type(array) is not tuple or not array or type(array[0]) is not int:
        raise MalformedError("not an array that starts with a kind")
    kind, fields = array[0], array[1:]
    if kind not in _READERS:
        raise MalformedError(f"no message is of kind {kind}")
    if shape := _MAPS.get(kind):
        named = fields[0] if fields and type(fields[0]) is dict else {}
        if type(protocol := named.get("protocol")) is int and protocol != PROTOCOL:
            return OtherProtocol(shape, protocol)
        fields = tuple(named.get(name) for name in shape._fields)
    message: Message = _READERS[kind](fields)
    return message


def deflate(events: Events) -> bytes:
    return zlib.compress(msgpack.packb(events), 1)


def inflate(data: bytes) -> Events:
    stream = zlib.decompressobj()
    try:
        packed = stream.decompress(data, MOST_PAGE_BYTES)
    except zlib.error:
        raise MalformedError("a page is not a zlib stream") from None
    if not stream.eof:
        raise MalformedError("a page is too long, or is cut short")
    events: Events = _read_events(_unpack(packed))
    return events


def _unpack(data: bytes) -> Any:
    try:
        return msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("not msgpack") from None
