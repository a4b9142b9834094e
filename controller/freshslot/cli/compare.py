"""`compare` runs several policies on a scenario, or on a sweep of scenarios."""

import argparse
import inspect
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from freshslot.cli.options import (
    add_conditions,
    add_json,
    add_length,
    add_simulated_lag,
    add_slot,
    add_workers,
    conditions,
    split_policies,
    whole_number,
)
from freshslot.cli.progress import progress_line
from freshslot.cli.results import warn
from freshslot.outputs import check_output, note_input, save_text
from freshslot.policies.plugin_loading import plugin_class
from freshslot.policies.registry import is_plugin
from freshslot.scenario.load import load_scenario
from freshslot.scenario.model import PolicyChoice
from freshslot.scenario.policy import parse_policy
from freshslot.scenario.write import time_text
from freshslot.study.measures import MEASURES, NO_TARGETS
from freshslot_agent import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from freshslot.comparing import ComparisonRequest

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def configure_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a scenario file, a built-in example's name, or with --vary nodes=... "
        "one of star, line, grid and mesh",
    )
    add(
        "--policy",
        action="append",
        metavar="P",
        help="a policy as `simulate` takes it, or several joined by commas; may be repeated "
        "(default: every built-in policy that fits)",
    )
    add_length(parser, "each run", "that of --slots, or 20s with --air")
    add(
        "--seeds",
        type=whole_number(1, 10_000),
        default=5,
        metavar="K",
        help="runs of each policy (default: 5)",
    )
    add("--seed", type=whole_number(0), default=0, metavar="S", help="the first seed (default: 0)")
    add(
        "--network-seed",
        type=whole_number(0, 2**32),
        metavar="S",
        help="give every run the generated network or the movement of this seed "
        "(default: each seed draws its own)",
    )
    add_simulated_lag(parser)
    add_slot(parser)
    add_conditions(parser, "emulate each run on this air, in place of simulating it")
    add(
        "--vary",
        action="append",
        metavar="KEY=VALUES",
        help="sweep one thing, or two if repeated: like lag=0..8, slot=2ms,10ms, nodes=4..16..4, "
        "links.reliability=0.5,0.9, flows.NAME.weight=1,4 or policy.v=10,100",
    )
    add(
        "--keep",
        metavar="FILE",
        help="keep finished runs in this file, and reuse those that are there "
        "(default: a sweep keeps them in the user's cache until it has ended)",
    )
    add_json(parser)
    add(
        "--csv",
        nargs="?",
        const="-",
        metavar="OUT",
        help="write CSV to this file; without one, print it in place of the table",
    )
    add("--plot", type=Path, metavar="OUT", help="draw a chart into this .png, .svg or .pdf file")
    add(
        "--measure",
        choices=MEASURES,
        help="what --plot shows (default: cost, or mean-age with --air or if the slot varies)",
    )
    add("--force", action="store_true", help="replace the files of --csv and --plot if they exist")
    add_workers(parser)


def run_compare(args: argparse.Namespace) -> int:
    _check_output_names(args)
    texts = [each for text in args.policy or () for each in split_policies(text)]
    choices = [parse_policy(text) for text in texts] or None
    if not os.path.lexists(args.file) and "nodes" not in str(args.vary):
        from freshslot.study.graphs import SHAPES

        if args.file in SHAPES:
            raise InputError(f"a generated {args.file} needs a size; add --vary nodes=9")
    from freshslot.comparing import ComparisonRequest
    from freshslot.study.vary import parse_vary

    slot = time_text(args.slot) if isinstance(args.slot, float) else args.slot
    request = ComparisonRequest(
        source=args.file,
        load=lambda keys: load_scenario(args.file, replace=keys),
        choices=choices,
        seeds=range(args.seed, args.seed + args.seeds),
        vary=parse_vary(args.vary) if args.vary else None,
        keys={} if slot is None else {"slot": slot},
        slots=args.slots,
        duration_s=args.duration,
        lag=args.lag,
        network_seed=args.network_seed,
        conditions=conditions(args),
    )
    request.check()
    if args.measure == "targets-met" and not request.has_targets:
        raise InputError(NO_TARGETS)
    _check_outputs(args, choices)
    draw = _run_sweep(args, request) if args.vary else _run_comparison(args, request)
    if args.plot:
        from freshslot.study.plots import save

        save(draw(), args.plot, force=args.force)
    return 0


def _run_comparison(
    args: argparse.Namespace, request: "ComparisonRequest"
) -> Callable[[], "Figure"]:
    from freshslot.study.bound import why_no_bound
    from freshslot.study.compare_output import as_csv, as_table, chart
    from freshslot.study.runs import Workers

    with progress_line("emulations" if args.air else "simulations") as progress:
        comparison = request.compare(Workers(args.workers, args.dask, progress), args.keep)
    warn(comparison.warnings)
    reasons = (why_no_bound(setup.scenario) for setup in request.setups[0])
    text = as_table(comparison, next(filter(None, reasons), None))
    _put_out(args, comparison.as_json(), text, lambda: as_csv(comparison))
    return lambda: chart(comparison, args.measure)


def _run_sweep(args: argparse.Namespace, request: "ComparisonRequest") -> Callable[[], "Figure"]:
    from freshslot.study.runs import Workers
    from freshslot.study.sweep import as_table

    with progress_line("emulations" if args.air else "simulations") as progress:
        result = request.sweep(Workers(args.workers, args.dask, progress), args.keep)
    warn(result.warnings)
    _put_out(args, result.as_json(), as_table(result), result.as_csv)
    return lambda: result.plot(measure=args.measure)


def _put_out(args: argparse.Namespace, data: object, text: str, csv: Callable[[], str]) -> None:
    if args.json:
        print(json.dumps(data, allow_nan=False))
    elif args.csv != "-":
        print(text)
    if args.csv is not None:
        save_text(csv(), args.csv, force=args.force)


def _check_output_names(args: argparse.Namespace) -> None:
    if args.json and args.csv == "-":
        raise InputError("--json and --csv would both be printed; give --csv a file name")
    if args.plot and args.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot {str(args.plot)!r}: end the name with .png, .svg or .pdf")
    if args.measure and not args.plot:
        raise InputError("--measure chooses what a chart shows; add --plot FILE, or leave it out")
    paths = [name for name in (args.csv, args.plot, args.keep) if name not in (None, "-")]
    if len({os.path.realpath(path) for path in (*paths, args.file)}) <= len(paths):
        raise InputError(
            "the scenario, --csv, --plot and --keep must be different files; rename one"
        )


def _check_outputs(args: argparse.Namespace, choices: list[PolicyChoice] | None) -> None:
    for choice in filter(is_plugin, choices or ()):
        if source := getattr(inspect.getmodule(plugin_class(choice)), "__file__", None):
            note_input(Path(source))
    for flag, path in (("--csv", args.csv), ("--plot", args.plot)):
        if path not in (None, "-"):
            check_output(path, force=args.force, flag=flag)
