"""Write result files: a table's rows as CSV or Parquet, and never in a record's place."""

import csv
import importlib.util
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from freshslot._files import WriteError, whole_file
from freshslot.records._format import MAGIC
from freshslot.records._reader import Record
from freshslot.records._tables import TABLES, Row, ages
from freshslot_agent import InputError, RunError

_ROWS_AT_ONCE = 2**16
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # noqa: RUF001


def spreadsheet_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula.

    Text that starts with an apostrophe gets one too, so dropping the first is always right.
    """
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("'", "\t", "\r"))
    return f"'{text}" if risky else text


def write_csv(file: BinaryIO, columns: dict[str, type], rows: Iterable[Row]) -> int:
    texts = [index for index, kind in enumerate(columns.values()) if kind is str]
    truths = [index for index, kind in enumerate(columns.values()) if kind is bool]
    file.write(",".join(columns).encode() + b"\r\n")
    count = 0
    for cells in _columns_of(rows):
        for index in texts:
            safe = {text: spreadsheet_text(text) for text in set(cells[index]) if type(text) is str}
            cells[index] = tuple(map(safe.get, cells[index]))  # type: ignore[arg-type]
        for index in truths:
            cells[index] = tuple(None if x is None else str(x).lower() for x in cells[index])
        lines = io.StringIO()
        csv.writer(lines).writerows(zip(*cells, strict=True))
        file.write(lines.getvalue().encode())
        count += len(cells[0])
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
        for cells in _columns_of(rows):
            writer.write_batch(pyarrow.record_batch(cells, schema=schema))
            count += len(cells[0])
    return count


def _columns_of(rows: Iterable[Row]) -> Iterator[list[Row]]:
    remaining = iter(rows)
    while some := list(islice(remaining, _ROWS_AT_ONCE)):
        yield list(zip(*some, strict=True))


def write_table(
    file: BinaryIO, record: Record, table: str, file_format: str, every: int | None
) -> int:
    columns = TABLES[table].columns
    rows = ages(record, every or 1) if table == "ages" else TABLES[table].rows(record)
    if file_format == "csv":
        return write_csv(file, columns, rows)
    metadata = {
        "freshslot.version": record.start.freshslot,
        "freshslot.policy": record.run.policy,
        "freshslot.seed": str(record.run.seed),
        "freshslot.scenario": record.scenario_text,
    }
    return write_parquet(file, columns, rows, metadata)


def check_free(path: Path, force: bool) -> None:
    """Call this before the slow work."""
    if not os.path.lexists(path):
        return
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file; give another name with --out")
    with path.open("rb") as file:
        if file.read(len(MAGIC)) == MAGIC:
            raise InputError(f"{path} is a record, which is never replaced; give another --out")
    if not force:
        raise InputError(f"{path} exists; give another name with --out, or replace it with --force")


@contextmanager
def new_file(path: Path, force: bool) -> Iterator[BinaryIO]:
    check_free(path, force)
    try:
        with whole_file(path, replace=True) as file:
            yield file
            check_free(path, force)
    except WriteError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise InputError(
            f"cannot create {path}: {error.strerror}; give --out in a directory that exists "
            "and that you may write to"
        ) from None
