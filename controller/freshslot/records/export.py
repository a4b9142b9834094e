"""Write tables as CSV or Parquet files."""

import csv
import importlib.util
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import BinaryIO

from freshslot.provenance import Provenance, one_line
from freshslot.records.reader import Record
from freshslot.records.selection import Selection
from freshslot.records.tables import TABLES, Row, table_command, table_rows
from freshslot_agent import InputError

_ROWS_AT_ONCE = 2**16
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # noqa: RUF001


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula.

    Text that starts with an apostrophe gets one too, so dropping the first is always right.
    """
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("'", "\t", "\r"))
    return f"'{text}" if risky else text


def write_csv(
    file: BinaryIO, columns: dict[str, type], rows: Iterable[Row], provenance: Provenance
) -> int:
    """The provenance is in the first row's last columns, since comment lines would break readers.

    Later rows say "same" there. If they were empty, pandas's `dropna` would drop them all.
    """
    cells = provenance.cells()
    columns = columns | dict.fromkeys(cells, str)
    ends = chain([cells.values()], repeat([text and "same" for text in cells.values()]))
    rows = ((*row, *end) for row, end in zip(rows, ends, strict=False))
    texts = [index for index, kind in enumerate(columns.values()) if kind is str]
    truths = [index for index, kind in enumerate(columns.values()) if kind is bool]
    file.write(",".join(columns).encode() + b"\r\n")
    count = 0
    for by_column in columns_of(rows):
        for index in texts:
            safe = {
                text: spreadsheet_text(text) for text in set(by_column[index]) if type(text) is str
            }
            by_column[index] = tuple(map(safe.get, by_column[index]))  # type: ignore[arg-type]
        for index in truths:
            by_column[index] = tuple(
                None if x is None else str(x).lower() for x in by_column[index]
            )
        lines = io.StringIO()
        csv.writer(lines).writerows(zip(*by_column, strict=True))
        file.write(lines.getvalue().encode())
        count += len(by_column[0])
    return count


def require_parquet() -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise InputError(
            "Parquet needs the `parquet` extra: in freshslot's checkout, "
            "pip install '.[parquet]'; or export CSV"
        )


def write_parquet(
    file: BinaryIO, columns: dict[str, type], rows: Iterable[Row], metadata: dict[str, str]
) -> int:
    import pyarrow
    import pyarrow.parquet

    types = {
        str: pyarrow.string(),
        int: pyarrow.int64(),
        float: pyarrow.float64(),
        bool: pyarrow.bool_(),
    }
    schema = pyarrow.schema([(name, types[kind]) for name, kind in columns.items()], metadata)
    count = 0
    with pyarrow.parquet.ParquetWriter(file, schema, compression="zstd") as writer:
        for by_column in columns_of(rows):
            writer.write_batch(pyarrow.record_batch(by_column, schema=schema))
            count += len(by_column[0])
    return count


def columns_of(rows: Iterable[Row]) -> Iterator[list[Row]]:
    remaining = iter(rows)
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        yield list(zip(*some, strict=True))


def write_table(
    file: BinaryIO,
    record: Record,
    table: str,
    file_format: str,
    every: int | None,
    selection: Selection,
) -> int:
    columns, rows = TABLES[table].columns, table_rows(record, table, every, selection)
    version, seed = record.start.freshslot, record.run.seed
    command = table_command(record, table, every, selection)
    if file_format == "csv":
        provenance = Provenance(command=command, scenario_text=one_line(record.run.scenario))
        rows = ((*row, version, seed) for row in rows)
        return write_csv(file, columns | {"version": str, "seed": int}, rows, provenance)
    metadata = {
        "freshslot.version": version,
        "freshslot.policy": record.run.policy,
        "freshslot.algorithm": record.run.algorithm or "",
        "freshslot.seed": str(seed),
        "freshslot.command": command,
        "freshslot.scenario": record.scenario_text,
    }
    return write_parquet(file, columns, rows, metadata)
