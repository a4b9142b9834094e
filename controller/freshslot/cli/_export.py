"""`freshslot export`: a record's raw data as tables."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from freshslot.cli._options import whole_number
from freshslot_agent._errors import InputError

if TYPE_CHECKING:
    from freshslot.records._reader import Record

TABLE_NAMES = (
    *("summary", "grants", "updates", "ages", "events"),
    *("debts", "links", "nodes", "decisions"),
)
_FORMATS = ("csv", "parquet")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", metavar="RECORD", help="a file that --record wrote")
    parser.add_argument(
        "-o",
        "--out",
        metavar="PATH",
        help="a directory for a file per table; or FILE.csv, FILE.parquet or - (standard output) "
        "for one table (default: the directory NAME-tables)",
    )
    parser.add_argument(
        "--format",
        type=str.lower,
        choices=_FORMATS,
        help="the file format (default: that of --out's suffix, or else csv)",
    )
    parser.add_argument(
        "--table",
        type=str.lower,
        choices=TABLE_NAMES,
        action="append",
        metavar="NAME",
        help=f"one of {', '.join(TABLE_NAMES)}; may be repeated (default: grants into a file, "
        "and all but ages into a directory)",
    )
    parser.add_argument(
        "--every",
        type=whole_number(1),
        metavar="N",
        help="give ages, which has a row per slot and pair, for every Nth slot only",
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run(args: argparse.Namespace) -> int:
    from freshslot.records._export import require_parquet
    from freshslot.records._output import check_free, new_file
    from freshslot.records._reader import Record

    record = Record(args.record)
    out = Path(args.out or f"{record.path.stem}-tables")
    suffix = out.suffix.lower().removeprefix(".")
    one_file = args.out == "-" or (suffix in _FORMATS and not out.is_dir())
    file_format = args.format or (suffix if suffix in _FORMATS else "csv")
    if one_file and suffix in _FORMATS and suffix != file_format:
        raise InputError(f"--out {out} does not match --format {file_format}; change one of them")
    if file_format == "parquet":
        require_parquet()
    tables = _chosen_tables(args, one_file)
    if args.out == "-":
        if file_format == "parquet":
            raise InputError("Parquet cannot go to standard output; give --out FILE.parquet")
        _write(sys.stdout.buffer, record, tables[0], file_format, args.every)
    else:
        paths = {table: out if one_file else out / f"{table}.{file_format}" for table in tables}
        scenario_path = None if one_file or args.table else out / "scenario.yaml"
        for path in filter(None, [*paths.values(), scenario_path]):
            check_free(path, args.force)
        if not one_file:
            _make_directory(out)
        for table, path in paths.items():
            with new_file(path, args.force) as file:
                rows = _write(file, record, table, file_format, args.every)
            print(f"{path}: {rows:,} rows")
        if scenario_path:
            with new_file(scenario_path, args.force) as file:
                file.write(record.scenario_text.encode())
            print(f"{scenario_path}: the scenario at the start")
    for flaw in record.condition.flaws():
        print(f"freshslot: warning: {record.name}: {flaw}", file=sys.stderr)
    return 0


def _chosen_tables(args: argparse.Namespace, one_file: bool) -> list[str]:
    if args.table:
        tables = list(dict.fromkeys(args.table))
    elif one_file:
        tables = ["ages" if args.every else "grants"]
    else:
        tables = [table for table in TABLE_NAMES if table != "ages" or args.every]
    if one_file and len(tables) > 1:
        raise InputError("a file holds one table; give one --table, or a directory as --out")
    if args.every and "ages" not in tables:
        raise InputError("--every thins only the ages table; add --table ages, or leave it out")
    return tables


def _make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the directory {path}: {error.strerror}; give another --out"
        ) from None


def _write(
    file: BinaryIO, record: "Record", table: str, file_format: str, every: int | None
) -> int:
    from freshslot.records._export import write_csv, write_parquet
    from freshslot.records._tables import TABLES, ages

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
