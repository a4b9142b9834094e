"""A unicast that exceeds the radio's MTU goes out in parts, one straight after the other.

The frame is sealed whole, and has one fate. Each part repeats its header, and then has one byte for
its place and the count of parts. The radio retries each part, so it is rare for one to be lost.
"""

from __future__ import annotations

import math

from freshslot_agent.protocol import frame as frames

MOST_PARTS = 16
_LEAST_MTU = 80
"""Below this, a part could be too short to pass for a frame."""
_PART_OVERHEAD_BYTES = 15
"""This is the longest header, and the byte that follows it."""
_MOST_SENDERS = 64


def longest_frame(mtu: int) -> int:
    """Return the size of the largest frame that a radio can send in parts."""
    return mtu if mtu < _LEAST_MTU else MOST_PARTS * (mtu - _PART_OVERHEAD_BYTES)


def cut_into_parts(data: bytes, mtu: int) -> list[bytes]:
    """Return a sealed frame as it is if it fits, or else in the fewest parts of equal size."""
    if len(data) <= mtu or (header := frames.read_header(data)) is None:
        return [data]
    start, rest = bytes([data[0] | frames.PART]) + data[1 : header.size], data[header.size :]
    count = math.ceil(len(rest) / (mtu - len(start) - 1))
    ends = [len(rest) * place // count for place in range(count + 1)]
    return [
        start + bytes([place * MOST_PARTS + count - 1]) + rest[ends[place] : ends[place + 1]]
        for place in range(count)
    ]


class PartJoiner:
    """This keeps the parts of each sender's latest frame. Only a whole frame can be verified."""

    def __init__(self) -> None:
        self._partial: dict[int, tuple[frames.Header, dict[int, bytes]]] = {}

    def add(self, header: frames.Header, data: bytes) -> bytes | None:
        """Return the sealed frame if this part completes it."""
        place, last = divmod(data[header.size], MOST_PARTS)
        known, bodies = self._partial.pop(header.sender, (header, {}))
        if known != header:
            bodies = {}
        bodies[place] = data[header.size + 1 :]
        if all(each in bodies for each in range(last + 1)):
            start = bytes([data[0] & ~frames.PART]) + data[1 : header.size]
            return start + b"".join(bodies[each] for each in range(last + 1))
        self._partial[header.sender] = header, bodies
        if len(self._partial) > _MOST_SENDERS:
            del self._partial[next(iter(self._partial))]
        return None
