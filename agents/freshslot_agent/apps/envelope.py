"""An envelope is an update that holds several things: samples, messages and acknowledgements.

It is `ENVELOPE_MARK` and then one msgpack array. Relays treat it like any other update. Ages count
back from the update's own stamp, so they stay true on whichever clock the update arrives.
"""

from typing import Annotated, NamedTuple, Optional

import msgpack

from freshslot_agent.apps.protocol import ENVELOPE_MARK
from freshslot_agent.protocol.fields import MalformedError, reader_for
from freshslot_agent.protocol.messages import Whole

MOST_MESSAGES = 1024
"""A flow's queue reaches this far from its oldest message."""
MOST_QUEUED_BYTES = 2**20
ROW_BYTES = 24
"""A row seldom takes more than this besides its topic and payload."""

Incarnation = Annotated[int, range(1 << 32)]


class TopicRow(NamedTuple):
    topic: str
    serial: Whole
    """This rises with each sample. A sample with 0 has also been sent as a plain update."""
    age_us: Whole
    payload: bytes


class MessageRow(NamedTuple):
    number: Whole
    topic: str = ""
    age_us: Whole = 0
    offered_age_us: Whole = 0
    """The message was first put into an update this long ago."""
    lifetime_us: Whole = 0
    """With 0, the message never expires."""
    payload: Optional[bytes] = None
    """A row without one only fills the place of a message that the source is done with."""


class Stream(NamedTuple):
    first: Whole
    """The source is done with all earlier messages."""
    poll: Whole
    """Each new value asks every destination for an acknowledgement."""
    messages: tuple[MessageRow, ...]


class AckRow(NamedTuple):
    """A subscriber has taken each message before `received`, unless a later field says otherwise.

    In the two bitmaps, which are little-endian, bit 0 is the message just before `received`.
    """

    flow: str
    incarnation: Incarnation
    inbox: Incarnation
    """This is drawn anew whenever the destination starts to count `serial` afresh."""
    serial: Whole
    """Acknowledgements go by two paths, so a later one may overtake an earlier one."""
    received: Whole
    doubtful: Whole
    """Messages before this one may have gone to an earlier agent of the node."""
    unread: bytes
    expired: bytes


class Envelope(NamedTuple):
    incarnation: Incarnation
    """This is drawn anew whenever the source starts to count serials and messages afresh."""
    samples: tuple[TopicRow, ...]
    acks: tuple[AckRow, ...]
    stream: Optional[Stream]


_read_envelope, _read_ack = reader_for(Envelope), reader_for(AckRow)


def pack_envelope(envelope: Envelope) -> bytes:
    packed: bytes = msgpack.packb(envelope)
    return ENVELOPE_MARK + packed


def unpack_envelope(payload: bytes) -> Envelope:
    envelope: Envelope = _read_envelope(_unpack(memoryview(payload)[len(ENVELOPE_MARK) :]))
    return envelope


def pack_ack(ack: AckRow) -> bytes:
    packed: bytes = msgpack.packb(ack)
    return packed


def unpack_ack(data: bytes) -> AckRow:
    ack: AckRow = _read_ack(_unpack(memoryview(data)))
    return ack


def _unpack(data: memoryview) -> object:
    try:
        return msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("not msgpack") from None


def row_bytes(topic: str, payload: bytes) -> int:
    return ROW_BYTES + len(topic.encode()) + len(payload)
