"""The items of a packed frame: whole updates, one after another, each under a small header."""

from __future__ import annotations

from freshslot_agent.protocol._frame import ITEM_BYTES, Fragment

# Short: 0, application, flow (12 bits), length (11), age before the slot's end (23).
# Long:  1, application, flow (14 bits), length (16), stamp (48, signed).
LONG_ITEM_BYTES = 10
LONGEST_ITEM_PAYLOAD = 0xFFFF
_SHORT_FLOWS, _SHORT_LENGTHS, _SHORT_AGES_US = 1 << 12, 1 << 11, 1 << 23


def pack_item(
    flow: int, stamp_us: int, from_application: bool, payload: bytes, slot_end_us: int
) -> bytes:
    age_us, length = slot_end_us - stamp_us, len(payload)
    if flow < _SHORT_FLOWS and length < _SHORT_LENGTHS and 0 <= age_us < _SHORT_AGES_US:
        bits = from_application << 46 | flow << 34 | length << 23 | age_us
        return bits.to_bytes(ITEM_BYTES, "big") + payload
    bits = 1 << 31 | from_application << 30 | flow << 16 | length
    return bits.to_bytes(4, "big") + stamp_us.to_bytes(6, "big", signed=True) + payload


def unpack_items(body: bytes, slot_end_us: int) -> list[Fragment] | None:
    """None unless the items fill the body exactly."""
    items, at, end = [], 0, len(body)
    while at < end:
        first = body[at]
        if first & 0x80:
            bits, start = int.from_bytes(body[at : at + 4], "big"), at + LONG_ITEM_BYTES
            flow, length = bits >> 16 & 0x3FFF, bits & 0xFFFF
            stamp_us = int.from_bytes(body[at + 4 : start], "big", signed=True)
        else:
            start = at + ITEM_BYTES
            bits = int.from_bytes(body[at:start], "big")
            flow, length = bits >> 34 & 0xFFF, bits >> 23 & 0x7FF
            stamp_us = slot_end_us - (bits & 0x7FFFFF)
        at = start + length
        items.append(Fragment(flow, stamp_us, first & 0x40 != 0, 0, 1, body[start:at]))
    return items if at == end else None
