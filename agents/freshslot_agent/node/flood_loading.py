"""Choose what each frame of a flood carries, and lay out its items.

A packed frame begins with a notice, which is item 0. So flow n travels as item n + 1. Each update
is preceded by the allowances for the air that it has gathered on its way.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from freshslot_agent.node.fragments import cut
from freshslot_agent.node.store import HeldUpdate
from freshslot_agent.node.turns import frames_needed
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol.items import LONGEST_ITEM_PAYLOAD

NOTICE = 0
ALLOWANCE = struct.Struct("!H")
ALLOWANCE_UNIT_US, MOST_ALLOWANCE_UNITS = 100, 0xFFFF
_REPEAT_AFTER_FRAMES = 8
"""An update that has been sent before queues as if that had been this many frames later."""
_MOST_PIECES_IN_A_ROW = 8
_ASSUMED_RELIABILITY = 0.8


class FloodedUpdate(NamedTuple):
    update: HeldUpdate
    allowance_units: int = 0
    """The update may be older than its stamp says by this much."""

    def as_item(self, flow: int) -> frames.Fragment:
        stamp_us, _, from_application, payload = self.update
        body = ALLOWANCE.pack(self.allowance_units) + payload
        return frames.Fragment(flow + 1, stamp_us, from_application, 0, 1, body)


class _Sending(NamedTuple):
    flooded: FloodedUpdate
    frame: int
    """This counts the frames that the node had sent before."""
    next_piece: int = 0
    """If the update is sent again, its pieces go on from here, since new repairs help most."""


class FloodLoader:
    """Flows take turns. Old updates are repeated, for a neighbour that is new or has lost them."""

    def __init__(self, frame_bytes: int) -> None:
        self._capacity = frame_bytes - frames.OVERHEAD_BYTES - frames.SEQUENCE_BYTES
        self._packed_room = frame_bytes - frames.PACKED_OVERHEAD_BYTES - frames.SEQUENCE_BYTES
        self._packed_room -= frames.item_bytes(NOTICE, 0)
        self._last: dict[int, _Sending] = {}
        self._frames = self._pieces_in_a_row = 0
        self._whole: frames.Fragment | None = None
        """This update is being sent in pieces."""
        self._pieces = range(0)

    def load(
        self, held: dict[int, FloodedUpdate], notice: frames.Fragment
    ) -> list[frames.Fragment]:
        """Return the notice and whole updates, or else one piece of a larger update."""
        self._frames += 1
        small: list[int] = []
        large: list[int] = []
        for flow in sorted(held, key=lambda flow: self._place_in_queue(flow, held[flow])):
            (small if self._size(flow, held[flow]) <= self._packed_room else large).append(flow)
        if large and not self._pieces:
            self._begin_transfer(large[0], held[large[0]])
        has_small_news = any(self._is_news(flow, held[flow]) for flow in small)
        most_in_a_row = 1 if has_small_news else _MOST_PIECES_IN_A_ROW
        if self._pieces and self._pieces_in_a_row < most_in_a_row:
            self._pieces_in_a_row += 1
            return [self._next_piece()]
        self._pieces_in_a_row = 0
        items, room = [notice], self._packed_room
        for flow in small:
            if (size := self._size(flow, held[flow])) <= room:
                room -= size
                items.append(held[flow].as_item(flow))
                self._last[flow] = _Sending(held[flow], self._frames)
        return items

    def _is_news(self, flow: int, flooded: FloodedUpdate) -> bool:
        return flow not in self._last or self._last[flow].flooded is not flooded

    def _place_in_queue(self, flow: int, flooded: FloodedUpdate) -> int:
        if flow not in self._last:
            return 0
        return self._last[flow].frame + (
            0 if self._is_news(flow, flooded) else _REPEAT_AFTER_FRAMES
        )

    def _size(self, flow: int, flooded: FloodedUpdate) -> int:
        """Return the room that the update takes in a packed frame, or more than there is."""
        size = ALLOWANCE.size + len(flooded.update.payload)
        is_too_long = size > LONGEST_ITEM_PAYLOAD
        return self._packed_room + 1 if is_too_long else frames.item_bytes(flow + 1, size)

    def _begin_transfer(self, flow: int, flooded: FloodedUpdate) -> None:
        self._whole = flooded.as_item(flow)
        fragments = -(-len(self._whole.body) // max(self._capacity, 1))
        first = 0 if self._is_news(flow, flooded) else self._last[flow].next_piece
        count = frames_needed(fragments, _ASSUMED_RELIABILITY) if fragments > 1 else 1
        if self._capacity > 0 and fragments <= frames.MAX_FRAGMENTS:
            self._pieces = range(first, first + count)
        self._last[flow] = _Sending(flooded, self._frames + len(self._pieces), first + count)

    def _next_piece(self) -> frames.Fragment:
        assert self._whole is not None
        turn, self._pieces = self._pieces[0], self._pieces[1:]
        fragments = -(-len(self._whole.body) // self._capacity)
        asked = frames.piece_in_turn(turn, fragments)
        number, out_of, body = cut(self._whole.body, self._capacity, asked)
        return self._whole._replace(number=number, out_of=out_of, body=body)
