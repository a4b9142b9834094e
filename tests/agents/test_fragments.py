"""Any n different fragments and repairs give back an update of n fragments."""

import random

import pytest

from freshslot_agent.node._fragments import Assembly, cut
from freshslot_agent.protocol import _frame as frames

SIZE = 20


@pytest.mark.parametrize("length", [21, 39, 40, 300, 301, 128 * SIZE])
@pytest.mark.parametrize("ending", [b"", b"\0\0", b"\x80", b"\x80\0"])
def test_any_enough_pieces_give_the_payload_and_fewer_do_not(length, ending):
    rng = random.Random(length)
    payload = rng.randbytes(length - len(ending)) + ending
    count = -(-length // SIZE)
    for repairs in {0, 1, count // 2, count}:
        asked = rng.sample(range(count), count - repairs)
        asked += [frames.FIRST_REPAIR + r for r in rng.sample(range(frames.REPAIRS), repairs)]
        rng.shuffle(asked)
        assembly, results = Assembly(0, count), []
        for each in [asked[0], *asked]:
            item = frames.Fragment(0, 0, True, *cut(payload, SIZE, each))
            item = frames.parse(frames.seal(frames.Frame(1, 2, 3, 4, item), bytes(32))).item
            assert len(item.body) <= SIZE
            results.append(assembly.add(item.number, item.body))
        assert results == [None] * count + [payload]


@pytest.mark.parametrize("count", [1, frames.REPAIRS + 1])
def test_an_update_that_has_no_repairs_answers_with_a_fragment(count):
    number, out_of, body = cut(bytes(count * SIZE), SIZE, frames.FIRST_REPAIR + 5)
    assert number < out_of == count
    assert body == bytes(SIZE)


def test_a_piece_cut_to_another_size_is_left_out():
    payload, assembly = bytes(range(50)), Assembly(0, 3)
    pieces = [(24, 0), (20, frames.FIRST_REPAIR), (24, frames.FIRST_REPAIR + 1), (20, 1), (20, 2)]
    results = [assembly.add(*cut(payload, size, asked)[::2]) for size, asked in pieces]
    assert results == [None] * 4 + [payload]
