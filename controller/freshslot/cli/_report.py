"""`freshslot report`: one self-contained HTML page of one run, or of several side by side."""

import argparse
import sys
from pathlib import Path

from freshslot_agent._errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "records", nargs="+", metavar="RECORD", help="files that --record wrote, up to 8"
    )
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


def run(args: argparse.Namespace) -> int:
    from freshslot.cli._progress import progress_line
    from freshslot.records._digest import Digest
    from freshslot.records._output import new_file
    from freshslot.records._reader import Record
    from freshslot.records._replay import replay
    from freshslot.report._page import MAX_RUNS, render_report
    from freshslot.report._run import Expectation

    def expect(digest: Digest) -> Expectation:
        if args.no_simulation:
            return Expectation()
        from freshslot.study._record_estimate import expectation

        with progress_line(f"simulating {digest.replay.record.name}") as progress:
            return expectation(digest, progress)

    if len(args.records) > MAX_RUNS:
        raise InputError(
            f"{len(args.records)} records cannot be told apart on one page; give at most {MAX_RUNS}"
        )
    records = [Record(path) for path in args.records]
    out = Path(args.out or ("report.html" if records[1:] else f"{records[0].path.stem}.html"))
    with new_file(out, args.force) as file:
        replays = [replay(record) for record in records]
        for result in replays:
            for warning in result.warnings():
                print(f"freshslot: warning: {result.record.name}: {warning}", file=sys.stderr)
        file.write(render_report(replays, expect).encode())
    print(f"wrote {out}")
    return 0
