import gzip
import json
import os
import struct
import tracemalloc
import zlib

import msgpack
import pytest

from freshslot.accounting.feed import Change, ClosedSlots, Fresh
from freshslot.accounting.totals import RunTotals
from freshslot.records import format
from freshslot.records.format import MAGIC, PREAMBLE
from freshslot.records.reader import Gap, Record
from freshslot.records.replay import replay
from freshslot_agent.errors import InputError
from support.records import (
    LINE,
    VERSION_1_SAMPLE,
    batch_entries,
    blocks_of,
    record_bytes,
    start_entry,
    synthetic_record,
)
from support.synthetic_feed import SyntheticFeed, grid_scenario, line_scenario

_feed = SyntheticFeed(LINE)
BATCHES = [_feed.batch(10) for _ in range(4)]
END = ("end", {"stopped": False}, "")
ENTRIES = [start_entry(), *batch_entries(BATCHES), END]


@pytest.fixture
def opened(tmp_path):
    def open_bytes(data):
        (tmp_path / "r.fsr").write_bytes(data)
        return Record(tmp_path / "r.fsr")

    return open_bytes


def test_replay_gives_the_live_summary_exactly(tmp_path):
    live = synthetic_record(tmp_path / "r", grid_scenario(3, 4), slots=3000)
    result = replay(Record(tmp_path / "r"))
    assert json.dumps(result.summary) == json.dumps(live)
    assert result.warnings() == []


def test_replay_recomputes_and_does_not_trust_the_stored_summary(opened):
    result = replay(opened(record_bytes([*ENTRIES[:-1], (*END[:2], '{"cost": 1.0, "slots": 40}')])))
    assert result.summary["cost"] > 2
    assert result.disagreements == ["cost"]


def test_the_version_1_sample_still_gives_its_own_figures():
    record = Record(VERSION_1_SAMPLE)
    result = replay(record)
    assert result.warnings() == []
    assert record.condition.live_summary["cost"] == result.summary["cost"] > 0
    assert result.summary["changes"] == 1


def test_a_file_cut_anywhere_gives_its_whole_blocks_and_says_that_it_is_short(opened):
    blocks = blocks_of(ENTRIES)
    whole = PREAMBLE + b"".join(blocks)
    ends = [len(PREAMBLE) + sum(map(len, blocks[: n + 1])) for n in range(len(blocks))]
    cuts = {*range(0, len(whole), 13), *(end + by for end in ends[:-1] for by in (-1, 0, 1, 16))}
    for cut in sorted(cuts):
        if cut < ends[0]:
            with pytest.raises(InputError, match=r"is empty|ends before its scenario"):
                opened(whole[:cut])
            continue
        record = opened(whole[:cut])
        assert list(record.events()) == BATCHES[: sum(end <= cut for end in ends) - 1]
        (flaw,) = record.condition.flaws()
        assert "no end mark" in flaw


def test_a_wrong_bit_anywhere_in_a_block_costs_that_block_and_shows_as_a_gap(opened):
    blocks = blocks_of(ENTRIES)
    for position in [*range(18), *range(18, len(blocks[2]), 9)]:
        spoilt = bytearray(blocks[2])
        spoilt[position] ^= 1 << position % 8
        record = opened(b"".join([PREAMBLE, *blocks[:2], spoilt, *blocks[3:]]))
        assert list(record.events()) == [BATCHES[0], Gap(10, 20), *BATCHES[2:]]
        damaged, gap = record.condition.flaws()
        assert f"damaged at byte {len(PREAMBLE) + len(blocks[0]) + len(blocks[1])}" in damaged
        assert "10 to 19" in gap


def test_zeros_left_by_a_power_cut_cost_nothing_before_them(opened):
    record = opened(record_bytes(ENTRIES[:-1]) + bytes(200_000))
    assert list(record.events()) == BATCHES
    assert len(record.condition.damages) == 1


def test_a_repeated_block_is_not_counted_twice(opened):
    record = opened(record_bytes([*ENTRIES[:3], *ENTRIES[2:]]))
    assert list(record.events()) == BATCHES
    assert "repeats earlier slots" in record.condition.flaws()[0]


def test_two_records_joined_together_read_as_the_first(opened):
    record = opened(record_bytes(ENTRIES) * 2)
    assert list(record.events()) == BATCHES
    assert "data follows the run's end" in record.condition.flaws()[0]


def test_batches_after_a_lost_change_are_not_read_against_the_wrong_scenario(opened):
    later = batch_entries(BATCHES[2:], revision=1, first_slot=20)
    record = opened(record_bytes([*ENTRIES[:3], *later, END]))
    assert list(record.events()) == [*BATCHES[:2], Gap(20, 40)]
    assert "change of scenario is missing" in record.condition.flaws()[0]


def test_a_change_renumbers_what_follows(opened):
    bigger = grid_scenario(2, 3)
    batch = SyntheticFeed(bigger).batch(20)
    change = ("change", {"revision": 1, "policy": "p", "reason": "SIGHUP"}, start_entry(bigger)[2])
    record = opened(record_bytes([start_entry(), change, *batch_entries([batch], revision=1)]))
    assert list(record.events()) == [Change(bigger, "p", "SIGHUP"), batch]


def test_kinds_and_fields_of_a_later_release_are_skipped(opened):
    entries = [start_entry(site="roof"), ("weather", {"rain": True}, ""), *ENTRIES[1:]]
    record = opened(record_bytes(entries))
    assert list(record.events()) == BATCHES
    assert record.condition.flaws() == []


def test_a_record_that_grows_is_read_to_the_same_place_each_time(opened):
    record = opened(record_bytes(ENTRIES[:3]))
    with record.path.open("ab") as file:
        file.write(b"".join(blocks_of(ENTRIES[3:])))
    assert list(record.events()) == BATCHES[:2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"links: []\nflows: []\n", "not a freshslot record; name a file that"),
        (gzip.compress(record_bytes(ENTRIES), mtime=0), "compressed with gzip"),
        (b"PAR1" + bytes(40), "Parquet table"),
        (record_bytes(ENTRIES).replace(b"\r\n", b"\n"), "copy in text mode"),
        (MAGIC + b"\x04\x00" + bytes(40), "version 4 record.*to version 3; upgrade freshslot"),
        (record_bytes(ENTRIES[1:]), "first entry is not the start"),
        (record_bytes([start_entry(seed="x")]), "field seed"),
        (record_bytes([(*start_entry()[:2], "version: 9")]), "upgrade freshslot"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_files_are_refused_with_the_cause(opened, data, message):
    with pytest.raises(InputError, match=rf"(?s)r\.fsr.*{message}"):
        opened(data)


def test_what_is_not_a_file_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [("pipe", "ordinary"), (".", "a folder"), ("absent", "No such file")]:
        with pytest.raises(InputError, match=message):
            Record(tmp_path / name)


def test_a_scenario_in_a_record_cannot_name_a_file(opened, tmp_path):
    (tmp_path / "t.k7").write_text("")
    text = f"trace: {tmp_path / 't.k7'}\nflows: [{{source: a, to: b}}]\n"
    with pytest.raises(InputError, match="trace"):
        opened(record_bytes([(*start_entry()[:2], text)]))


@pytest.mark.parametrize(
    "batch",
    [
        ClosedSlots(50, 0, [(45, 1, 0, 0, 0, [1], [0])], [], 0),
        ClosedSlots(50, 0, [(45, 0, -1, 0, 0, [1], [0])], [], 0),
        ClosedSlots(50, 0, [(45, 0, 0, 4, 0, [1], [0])], [], 0),
        ClosedSlots(50, 0, [(45, 0, 0, 0, 0, [3], [0])], [], 0),
        ClosedSlots(50, 0, [(99, 0, 0, 0, 0, [1], [0])], [], 0),
        ClosedSlots(50, 0, [], [(45, 1, 0, 0)], 0),
        ClosedSlots(50, 0, [], [(45.0, 0, 0, 0)], 0),
        ClosedSlots(50, 0, [], [(51, 0, 0, 0)], 0),
        ClosedSlots(50, 0, [], [], -1),
        ClosedSlots(30, 0, [], [], 0),
        ClosedSlots(2**60, 0, [], [], 0),
    ],
)
def test_numbers_that_do_not_fit_the_scenario_are_damage(opened, batch):
    record = opened(record_bytes([*ENTRIES[:-1], *batch_entries([batch], first_slot=40), END]))
    assert list(record.events()) == BATCHES
    assert len(record.condition.damages) == 1


def _header_claiming(size):
    fields = format.BLOCK_MARK + struct.pack("<II", size, 0)
    return fields + struct.pack("<I", zlib.crc32(fields))


def _array_of(count, item):
    return b"\xdd" + struct.pack(">I", count) + item * count


OVERSIZED = {
    "a block is over": lambda: _header_claiming(2**32 - 1),
    "unpacked block is over": lambda: format.pack_block(bytes(2**25 + 1)),
    "an entry is over": lambda: blocks_of([b"\x93\xa1x" + _array_of(2**23, b"\x80") + b"\xa0"])[0],
    "not a string": lambda: blocks_of([b"\x93\xa1x\xc0" + _array_of(2**23, b"\x80")])[0],
    "no valid entries": lambda: blocks_of([b"\x93\xa1x" + b"\x91" * 100_000])[0],
    "damaged": lambda: blocks_of([b"\x93\xa1x" + b"\xdd\x00\xff\xff\xff" * 500])[0],
    "several entries": lambda: format.pack_block(msgpack.packb(("x", 0, "y" * 2**19)) * 4),
    "summary is over": lambda: blocks_of([(*END[:2], "[" + "{}," * 2**22)])[0],
    "recursion": lambda: blocks_of([(*END[:2], "[" * 100_000)])[0],
}


@pytest.mark.parametrize("cause", OVERSIZED)
def test_oversized_parts_are_refused_before_they_are_built(opened, cause):
    record = opened(record_bytes(ENTRIES[:-1]) + OVERSIZED[cause]() * 2)
    tracemalloc.start()
    try:
        assert list(record.events()) == BATCHES
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cause in record.condition.flaws()[0]
    assert peak_bytes < 150 * 2**20


def test_reading_gives_up_on_a_file_that_is_all_damage(opened):
    record = opened(record_bytes(ENTRIES[:-1]) + format.BLOCK_MARK * 1_000_000)
    assert list(record.events()) == BATCHES
    assert len(record.condition.damages) == 100
    assert "too damaged" in record.condition.flaws()[-1]


def test_a_gap_leaves_the_figures_of_the_slots_around_it(opened):
    scenario = line_scenario(reliability=1.0)
    fresh = [[(s, 0, (s - 2) * 10_000, s * 10_000) for s in range(a, a + 100, 2)] for a in (2, 902)]
    first, second = ClosedSlots(100, 0, [], fresh[0], 0), ClosedSlots(1000, 0, [], fresh[1], 0)
    entries = [*batch_entries([first]), *batch_entries([second], first_slot=900)]
    record = opened(record_bytes([start_entry(scenario), *entries]))
    whole = RunTotals(record.run)
    whole.slots_closed(
        ClosedSlots(
            200, 0, [], [Fresh(s, 0, (s - 2) * 10_000, s * 10_000) for s in range(2, 201, 2)], 0
        )
    )
    assert replay(record).summary == whole.summary() | {"version": record.start.freshslot}
