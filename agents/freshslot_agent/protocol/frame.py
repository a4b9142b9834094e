"""A frame on the air is a clear header, a list of items, and a tag.

This module holds what needs no key: the sizes, and the header. `items.py` encodes the items, and
`cipher.py` seals and opens whole frames.
"""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

SALT_BYTES = 3
TAG_BYTES = 8
_HEADER = struct.Struct(f"!BHHH{SALT_BYTES}s")  # The format, run, slot, sender and salt.
_RECEIVER = struct.Struct("!H")  # It follows in a plain frame.
_SEQUENCE = struct.Struct("!H")  # It comes last, unless it is 0.
_FORMAT, _FLOOD_FORMAT, _FORMAT_BITS = 0xB0, 0xD0, 0xF0
_ENCRYPTED, _PACKED, _NUMBERED = 0x01, 0x02, 0x04
PART = 0x08
"""This bit of the first byte marks one part of a longer frame. See `parts.py`."""
_SHORT_RUNS = _SHORT_SLOTS = 1 << 16

PLAIN_ITEM_BYTES, ITEM_BYTES, _LONG_ITEM_BYTES = 12, 8, 10
_SHORT_FLOWS = _SHORT_LENGTHS = 1 << 7
OVERHEAD_BYTES = _HEADER.size + _RECEIVER.size + PLAIN_ITEM_BYTES + TAG_BYTES
"""A plain frame takes this much besides its payload."""
PACKED_OVERHEAD_BYTES = _HEADER.size + TAG_BYTES
"""A packed frame takes this much besides its items."""
SEQUENCE_BYTES = _SEQUENCE.size
"""Each frame but a sender's first in a slot takes this much more."""
MOST_FRAMES_IN_A_SLOT = 1 << 12

ANYONE = 0xFFFF
PROBE_FLOW = -1
MAX_PAYLOAD_BYTES = 1 << 20
MAX_FRAGMENTS = 4096
FIRST_REPAIR = MAX_FRAGMENTS
REPAIRS = 128
"""An update is dealt into blocks of at most this many fragments, each with this many repairs."""
PADDED = REPAIRS
"""This bit in a repair's number says that the update's last fragment is short."""
BLOCK_STEP = 2 * REPAIRS
"""In a frame, each block's repairs are numbered from `FIRST_REPAIR` plus this for each before."""


class Peer(NamedTuple):
    """A node that a frame is meant for, with its radio address if it has one."""

    name: str
    address: str | None


class Fragment(NamedTuple):
    """An item of a frame is all or part of one update, or a probe."""

    flow: int
    stamp_us: int
    from_application: bool
    number: int
    out_of: int
    body: bytes


class Frame(NamedTuple):
    """A plain frame has one item. A packed frame has whole updates only, and is for `ANYONE`."""

    run: int
    slot: int
    sender: int
    receiver: int
    items: Sequence[Fragment]
    is_packed: bool = False
    sequence: int = 0
    """The sender has sealed this many frames before it in the same slot."""
    is_flooded: bool = False
    """A flood has a key of its own, and its slots and sequence numbers only tell the time."""

    @property
    def is_probe(self) -> bool:
        return self.items[0].flow == PROBE_FLOW

    @property
    def size(self) -> int:
        """Return how many bytes the frame takes once it is sealed."""
        sequence_bytes = SEQUENCE_BYTES if self.sequence else 0
        if not self.is_packed:
            return OVERHEAD_BYTES + sequence_bytes + len(self.items[0].body)
        items = sum(item_bytes(item.flow, len(item.body)) for item in self.items)
        return PACKED_OVERHEAD_BYTES + sequence_bytes + items


class Header(NamedTuple):
    """Anybody can read this part of a frame. It is only a claim until the frame is opened."""

    short_run: int
    short_slot: int
    sender: int
    receiver: int
    salt: bytes
    is_encrypted: bool
    is_packed: bool
    sequence: int = 0
    is_part: bool = False
    is_flooded: bool = False

    @property
    def size(self) -> int:
        receiver_bytes = 0 if self.is_packed else _RECEIVER.size
        return _HEADER.size + receiver_bytes + (SEQUENCE_BYTES if self.sequence else 0)

    def slot_near(self, slot: int) -> int:
        """Return the slot nearest to `slot` that has this header's low bits."""
        half = _SHORT_SLOTS // 2
        return slot + (self.short_slot - slot + half) % _SHORT_SLOTS - half


def pack_header(frame: Frame, salt: bytes, is_encrypted: bool) -> bytes:
    first = _FLOOD_FORMAT if frame.is_flooded else _FORMAT
    first |= (_ENCRYPTED if is_encrypted else 0) | (_PACKED if frame.is_packed else 0)
    first |= _NUMBERED if frame.sequence else 0
    header = _HEADER.pack(
        first, short_run(frame.run), frame.slot % _SHORT_SLOTS, frame.sender, salt
    )
    if not frame.is_packed:
        header += _RECEIVER.pack(frame.receiver)
    return header + _SEQUENCE.pack(frame.sequence) if frame.sequence else header


def read_header(data: bytes) -> Header | None:
    """Return the header of a sealed frame, or None if the bytes do not have a frame's form."""
    if len(data) < PACKED_OVERHEAD_BYTES + ITEM_BYTES:
        return None
    first, run, slot, sender, salt = _HEADER.unpack_from(data)
    is_encrypted, is_packed = bool(first & _ENCRYPTED), bool(first & _PACKED)
    if first & _FORMAT_BITS not in (_FORMAT, _FLOOD_FORMAT):
        return None
    if is_packed:
        receiver = ANYONE
    elif len(data) >= OVERHEAD_BYTES:
        (receiver,) = _RECEIVER.unpack_from(data, _HEADER.size)
    else:
        return None
    is_part, flooded = bool(first & PART), first & _FORMAT_BITS == _FLOOD_FORMAT
    header = Header(run, slot, sender, receiver, salt, is_encrypted, is_packed, 0, is_part, flooded)
    if not first & _NUMBERED:
        return header
    (sequence,) = _SEQUENCE.unpack_from(data, header.size)
    return header._replace(sequence=sequence) if 0 < sequence < MOST_FRAMES_IN_A_SLOT else None


def is_flooded(data: bytes) -> bool:
    """Say whether these bytes claim to be a frame of a flood."""
    return bool(data) and data[0] & _FORMAT_BITS == _FLOOD_FORMAT


def short_run(run: int) -> int:
    """Return the bits of a run's number that travel in its frames."""
    return run % _SHORT_RUNS


def blocks_of(fragments: int) -> int:
    """Count an update's blocks. Fragments are dealt to them in turn, to spread bursts of loss."""
    return -(-fragments // REPAIRS)


def piece_in_turn(turn: int, fragments: int) -> int:
    """Return what to send without feedback: the fragments, then each block's repairs in turn."""
    turn %= fragments + REPAIRS * blocks_of(fragments)
    return turn if turn < fragments else FIRST_REPAIR + turn - fragments


def item_bytes(flow: int, payload_bytes: int) -> int:
    """Return the room that an update takes in a packed frame, with its header."""
    is_short = flow < _SHORT_FLOWS and payload_bytes < _SHORT_LENGTHS
    return payload_bytes + (ITEM_BYTES if is_short else _LONG_ITEM_BYTES)
