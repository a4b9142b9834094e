"""`explain`, `report`, `export` and `replay` read the record of a run."""

import argparse
import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from freshslot.cli.options import add_json, add_seed, whole_number
from freshslot.cli.progress import progress_line
from freshslot.outputs import check_output, make_directory, output_file
from freshslot.provenance import Provenance, command_line
from freshslot.records.digest import Digest
from freshslot.records.expectation import Expectation
from freshslot.records.export import require_parquet, write_table
from freshslot.records.joined import open_records
from freshslot.records.reader import Record
from freshslot.records.replay import Replay, replay
from freshslot.records.selection import Selection, parse_moment, select
from freshslot.records.tables import TABLES
from freshslot.scenario.policy import parse_policy
from freshslot.scenario.problems import counted
from freshslot.summary_text import SUMMARY_ROWS, format_summary
from freshslot.text import number, policy_label, printable, table
from freshslot_agent import InputError

_FORMATS = ("csv", "parquet")


def _add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--from",
        dest="start",
        type=parse_moment,
        metavar="TIME",
        help="begin at this time of day (03:10, 2027-01-02T03:10) or time into the run (90s, 5h)",
    )
    parser.add_argument(
        "--to", dest="end", type=parse_moment, metavar="TIME", help="end at this time"
    )
    parser.add_argument(
        "--pair",
        action="append",
        default=[],
        metavar="FLOW[:DESTINATION]",
        help="show only this pair, or this flow's pairs; may be repeated",
    )


def _selection(args: argparse.Namespace, record: Record) -> Selection:
    return select(record, args.start, args.end, args.pair)


def _add_parts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "records",
        nargs="+",
        metavar="RECORD",
        help="a file that --record wrote, or all those of a run that was restarted",
    )


def configure_explain(parser: argparse.ArgumentParser) -> None:
    _add_parts(parser)
    _add_selection(parser)
    add_json(parser)


def run_explain(args: argparse.Namespace) -> int:
    from freshslot.explain.explanation import explain

    record = open_records(args.records)
    explanation = explain(record, _selection(args, record))
    _warn(record, record.condition.flaws())
    print(json.dumps(explanation.as_json()) if args.json else explanation.as_text())
    return 0


def configure_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "records", nargs="+", metavar="RECORD", help="files that --record wrote, up to 8"
    )
    parser.add_argument(
        "--join",
        action="store_true",
        help="show any number of records as one run that was restarted, and not side by side",
    )
    _add_selection(parser)
    parser.add_argument(
        "-o",
        "--out",
        metavar="FILE",
        help="the page (default: NAME.html for one record, and report.html for several)",
    )
    parser.add_argument(
        "--no-simulation",
        action="store_true",
        help="leave out the simulated costs, which take long for a long run of a large network",
    )
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run_report(args: argparse.Namespace) -> int:
    # This loads Matplotlib, which `export` and `replay` do without.
    from freshslot.report.page import MAX_RUNS, render_report
    from freshslot.report.run import ChosenRun

    def expect(digest: Digest) -> Expectation:
        if args.no_simulation:
            return Expectation()
        if args.start is not None or args.end is not None:
            return Expectation(remark="A span is not simulated.")
        from freshslot.study.record_estimate import expectation

        with progress_line(f"simulating {digest.replay.record.name}") as progress:
            return expectation(digest, progress)

    if len(args.records) > MAX_RUNS and not args.join:
        raise InputError(
            f"{len(args.records)} records cannot be told apart on one page; give at most "
            f"{MAX_RUNS}, or --join if they are of one run"
        )
    records = [open_records(args.records)] if args.join else list(map(Record, args.records))
    out = Path(args.out or ("report.html" if records[1:] else f"{records[0].path.stem}.html"))
    with output_file(out, force=args.force) as file:
        chosen = [ChosenRun.read(record, _selection(args, record)) for record in records]
        for run in chosen:
            _warn(run.replay.record, run.replay.warnings())
        file.write(render_report(chosen, expect).encode())
    print(f"wrote {out}")
    return 0


def configure_export(parser: argparse.ArgumentParser) -> None:
    _add_parts(parser)
    _add_selection(parser)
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
        choices=TABLES,
        action="append",
        metavar="NAME",
        help=f"one of {', '.join(TABLES)}; may be repeated (default: grants into a file, "
        "and all but ages into a directory)",
    )
    parser.add_argument(
        "--every",
        type=whole_number(1),
        metavar="N",
        help="give ages, which has a row per slot and pair, for every Nth slot only",
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run_export(args: argparse.Namespace) -> int:
    record = open_records(args.records)
    selection = _selection(args, record)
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
        write_table(sys.stdout.buffer, record, tables[0], file_format, args.every, selection)
    else:
        paths = {table: out if one_file else out / f"{table}.{file_format}" for table in tables}
        scenario_path = None if one_file or args.table else out / "scenario.yaml"
        if not one_file:
            make_directory(out)
        for path in filter(None, [*paths.values(), scenario_path]):
            check_output(path, force=args.force)
        for name, path in paths.items():
            with output_file(path, force=args.force) as file:
                rows = write_table(file, record, name, file_format, args.every, selection)
            print(f"{path}: {counted(rows, 'row')}")
        if scenario_path:
            with output_file(scenario_path, force=args.force) as file:
                file.write(f"# The run was {record.made_by()}\n{record.scenario_text}".encode())
            print(f"{scenario_path}: the scenario at the start")
    if record.start.emulated is not None:
        print(printable(f"the run was emulated, with {record.start.emulated}"), file=sys.stderr)
    _warn(record, record.condition.flaws())
    return 0


def _chosen_tables(args: argparse.Namespace, one_file: bool) -> list[str]:
    if args.table:
        tables = list(dict.fromkeys(args.table))
    elif one_file:
        tables = ["ages" if args.every else "grants"]
    else:
        tables = [table for table in TABLES if table != "ages" or args.every]
    if one_file and len(tables) > 1:
        raise InputError("a file holds one table; give one --table, or a directory as --out")
    if args.every and "ages" not in tables:
        raise InputError("--every thins only the ages table; add --table ages, or leave it out")
    return tables


def configure_replay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", metavar="RECORD", help="a file that --record wrote")
    parser.add_argument(
        "--policy",
        metavar="P",
        help="estimate how this policy would have done on the recorded link qualities: "
        "a name, `name:key=value,...` or `module:Class`",
    )
    add_seed(parser)
    add_json(parser)


def run_replay(args: argparse.Namespace) -> int:
    policy = None if args.policy is None else parse_policy(args.policy)
    result = replay(Record(args.record))
    _warn(result.record, result.warnings())
    if policy is None:
        figures = result.summary
    else:
        from freshslot.study.record_estimate import what_if

        if not result.summary["slots"]:
            raise InputError(f"{result.record.name} holds no slot, so it says nothing of the links")
        with progress_line("simulating") as progress:
            figures = what_if(result, policy, args.seed, progress)
    as_text = _format_estimate if policy else format_summary
    print(_as_json(figures, result) if args.json else as_text(figures))
    if policy and not args.json:
        flags = {"policy": args.policy, "seed": args.seed}
        command = command_line(["replay", args.record], flags)
        seeds = tuple(range(args.seed, args.seed + figures["seeds"]))
        print(printable(Provenance(command=command, seeds=seeds).caption))
    if result.record.run.simulated and not args.json:
        print("the record is of a simulation, so nothing in it was measured on radios")
    return 1 if result.disagreements else 0


def _as_json(figures: dict[str, Any], result: Replay) -> str:
    """A whole record gives the very object that the daemon printed, with nothing added."""
    warnings = result.warnings()
    return json.dumps(figures | {"warnings": warnings} if warnings else figures, allow_nan=False)


def _format_estimate(estimate: dict[str, Any]) -> str:
    recorded = estimate["recorded"]
    policy, recorded_policy = (
        policy_label(each["policy"], each.get("algorithm")) for each in (estimate, recorded)
    )

    def simulated(cost: float | None, margin: float | None) -> list[str]:
        return [number(cost), "" if margin is None else f"+/- {number(margin)}"]

    costs = [
        ["policy", "", "cost", ""],
        [recorded_policy, "measured", number(recorded["cost"]), ""],
        [
            recorded_policy,
            "simulated",
            *simulated(recorded["simulated_cost"], recorded["simulated_cost_margin"]),
        ],
        [policy, "simulated", *simulated(estimate["cost"], estimate["cost_margin"])],
    ]
    measured = {(pair["flow"], pair["destination"]): pair for pair in recorded["pairs"]}
    pairs = [["flow", "destination", "mean age, measured", f"under {policy}"]]
    for pair in sorted(estimate["pairs"], key=_cost_or_infinity, reverse=True)[:SUMMARY_ROWS]:
        names = pair["flow"], pair["destination"]
        pairs.append([*names, number(measured[names]["mean_age"]), number(pair["mean_age"])])
    lines = [
        f"Estimated on the recorded links: {estimate['seeds']} seeds of {estimate['slots']:,} "
        f"slots at lag {estimate['lag']}, with 95% intervals.",
        "",
        *table(pairs, "<<>>"),
        *(["... the costliest; --json lists all"] if len(measured) > SUMMARY_ROWS else []),
        "",
        *table(costs, "<<><"),
        "",
    ]
    if recorded["simulated_cost"] and estimate["cost"] is not None:
        ratio = number(estimate["cost"] / recorded["simulated_cost"])
        lines.append(f"In simulation {policy} costs {ratio} times as much as {recorded_policy}.")
    return "\n".join(map(printable, [*lines, *estimate["caveats"]]))


def _cost_or_infinity(pair: dict[str, Any]) -> float:
    """A pair that has no mean is starved, so it is listed first."""
    return math.inf if pair["mean_cost"] is None else float(pair["mean_cost"])


def _warn(record: Record, warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"freshslot: warning: {record.name}: {warning}", file=sys.stderr)
