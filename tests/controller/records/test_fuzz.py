"""Whatever a file holds, reading, exporting and drawing it either works or raises InputError.

FUZZ_EXAMPLES=20000 makes a long search of it.
"""

import io
import json
import os
from itertools import islice

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from freshslot.provenance import Provenance
from freshslot.records.expectation import Expectation
from freshslot.records.export import write_csv, write_parquet
from freshslot.records.format import PREAMBLE, read_entries
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot.records.selection import Selection
from freshslot.records.tables import TABLES, table_rows
from freshslot.report.page import render_report
from freshslot.report.run import ChosenRun
from freshslot.study.record_estimate import measured_scenario
from freshslot.summary_text import format_summary
from freshslot_agent.errors import InputError
from support.records import VERSION_1_SAMPLE, record_bytes

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "20"))
SAMPLE = VERSION_1_SAMPLE.read_bytes()
_all = [entry[1:4] for entry in read_entries(io.BytesIO(SAMPLE), len(SAMPLE))]
_kinds = [kind for kind, _, _ in _all]
ENTRIES = [entry for at, entry in enumerate(_all) if _kinds[:at].count(entry[0]) < 3]


def places(value, path=()):
    yield path
    if isinstance(value, dict | tuple):
        for key in value if isinstance(value, dict) else range(len(value))[:8]:
            yield from places(value[key], (*path, key))


def replaced(value, path, new):
    if not path:
        return new
    if not isinstance(value, dict | tuple | list):
        return value
    keys = value if isinstance(value, dict) else range(len(value))
    items = {k: replaced(value[k], path[1:], new) if k == path[0] else value[k] for k in keys}
    return items if isinstance(value, dict) else tuple(items.values())


edges = [0, 1, -1, 2, 2**31, 2**32, 2**40, 2**62 - 1, -(2**62), 2**64 - 1, 1e-300, 1e300, "up"]
leaves = st.one_of(
    st.sampled_from(edges),
    st.integers(-3, 300),
    st.floats(),
    st.none(),
    st.booleans(),
    st.text(max_size=4),
    st.binary(max_size=2),
)
values = leaves | st.lists(leaves, max_size=3) | st.dictionaries(st.text(max_size=2), leaves)
edits = st.lists(st.tuples(st.sampled_from(list(places(tuple(ENTRIES)))[1:]), values), max_size=4)


def at(kind, *path):
    return [entry[0] for entry in ENTRIES].index(kind), 1, *path


@pytest.fixture(scope="module")
def use(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "r.fsr"

    def expect(digest):
        if digest.timeline.slots:
            measured_scenario(digest)
        return Expectation()

    def use_every_way(data):
        path.write_bytes(data)
        try:
            record = Record(path)
        except InputError:
            return None
        result = replay(record)
        json.dumps(result.summary, allow_nan=False)
        assert "\x1b" not in format_summary(result.summary) + "".join(result.warnings())
        chosen = ChosenRun.read(record, Selection())
        assert "\x1b" not in chosen.explanation.as_text()
        json.dumps(chosen.explanation.as_json(), allow_nan=False)
        assert render_report([chosen], expect).encode().endswith(b"</html>\n")
        for name, table in TABLES.items():
            rows = list(islice(table_rows(record, name, None, Selection()), 300))
            write_csv(io.BytesIO(), table.columns, rows, Provenance())
            write_parquet(io.BytesIO(), table.columns, rows, {})
        return result

    return use_every_way


@settings(max_examples=EXAMPLES)
@given(changes=edits)
@example(changes=[(at("start", "freshslot"), "\x1b[2J")])
@example(changes=[(at("note", 0), 2**64 - 1)])
def test_entries_with_wrong_values(use, changes):
    entries = ENTRIES
    for path, value in changes:
        entries = replaced(entries, path, value)
    use(record_bytes(entries))


@settings(max_examples=EXAMPLES)
@given(order=st.lists(st.sampled_from(ENTRIES) | st.binary(max_size=30), max_size=12))
def test_entries_in_any_order(use, order):
    assert use(record_bytes([ENTRIES[0], *order]))


@settings(max_examples=EXAMPLES)
@given(st.integers(0, len(SAMPLE) - 1), st.integers(0, 400), st.binary(max_size=20))
def test_no_change_to_the_bytes_goes_unmentioned(use, start, length, inserted):
    data = SAMPLE[:start] + inserted + SAMPLE[start + length :]
    result = use(data)
    assert result is None or bool(result.warnings()) == (data != SAMPLE)


@settings(max_examples=EXAMPLES)
@given(st.binary(max_size=200), st.booleans())
def test_noise_is_refused(use, noise, with_preamble):
    assert use(PREAMBLE * with_preamble + noise) is None
