"""A frame that exceeds the MTU is cut into parts, and is whole again only with all of them."""

import random

import pytest

from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol.cipher import ForgedFrameError, FrameCipher
from freshslot_agent.protocol.parts import MOST_PARTS, PartJoiner, cut_into_parts, longest_frame

KEY = bytes(32)


def sealed(size, slot=5, sequence=0):
    body = random.Random(slot).randbytes(size - frames.OVERHEAD_BYTES - 2 * bool(sequence))
    item = frames.Fragment(0, 7, True, 0, 1, body)
    return FrameCipher(KEY).seal(frames.Frame(1, slot, 2, 3, [item], sequence=sequence))


def joined(parts):
    joiner = PartJoiner()
    return [whole for part in parts if (whole := joiner.add(frames.read_header(part), part))]


@pytest.mark.parametrize("mtu", [80, 81, 255, 1472])
@pytest.mark.parametrize("sequence", [0, 9])
def test_parts_fit_the_mtu_and_join_in_any_order(mtu, sequence):
    assert cut_into_parts(whole := sealed(mtu), mtu) == [whole]
    for size in (mtu + 1, 3 * mtu, longest_frame(mtu)):
        parts = cut_into_parts(whole := sealed(size, sequence=sequence), mtu)
        assert max(map(len, parts)) <= mtu and 1 < len(parts) <= MOST_PARTS
        assert joined(parts) == joined(parts[::-1]) == [whole]


def test_a_lost_part_loses_its_frame_and_no_other():
    first, second = (cut_into_parts(sealed(500, slot), 200) for slot in (5, 6))
    (whole,) = joined(first[1:] + second)
    assert frames.read_header(whole).short_slot == 6
    assert joined(first[:2] + second[2:]) == []


def test_an_altered_part_spoils_the_tag_of_the_whole():
    *parts, last = cut_into_parts(sealed(500), 200)
    parts[1] = parts[1][:-1] + bytes([parts[1][-1] ^ 1])
    (whole,) = joined([*parts, last])
    with pytest.raises(ForgedFrameError):
        FrameCipher(KEY).open(frames.read_header(whole), whole, 5)
