"""What `run` and `demo` share: their flags, and their summary."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshslot.cli import _options as options
from freshslot.scenario._limits import LIVE_LAG
from freshslot_agent._internal import add_process_options

if TYPE_CHECKING:
    from freshslot.daemon._assembly import DaemonOptions


def add_live_options(parser: argparse.ArgumentParser, duration: str | None) -> None:
    options.add_policy(parser)
    options.add_slot(parser)
    add = parser.add_argument
    add(
        "--duration",
        type=options.duration,
        default=duration,
        metavar="D",
        help=f"stop after this long, such as 90s or 8h (default: {duration or 'never'})",
    )
    add(
        "--lag",
        type=options.whole_number(0, LIVE_LAG),
        metavar="L",
        help="slots in flight when the next is chosen (default: the fewest that work)",
    )
    add(
        "--metrics",
        metavar="HOST:PORT",
        type=lambda text: False if text.lower() == "off" else options.host_and_port(text),
        help=f"serve /metrics and the live page here, or `off` (default: {options.DEFAULT_METRICS}"
        ", or a free port if that is taken)",
    )
    add("--record", type=Path, metavar="FILE", help="keep every grant and outcome in a new file")
    add(
        "--fixed-links",
        action="store_true",
        help="trust the scenario's reliabilities: no estimates and no probes",
    )
    options.add_seed(parser)
    options.add_json(parser)
    add_process_options(parser)


def daemon_options(args: argparse.Namespace, **more: Any) -> "DaemonOptions":
    from freshslot.daemon._assembly import DaemonOptions

    default_metrics = options.host_and_port(options.DEFAULT_METRICS)
    return DaemonOptions(
        args.file,
        slot_s=args.slot,
        policy=args.policy,
        duration_s=args.duration,
        lag=args.lag,
        seed=args.seed,
        fixed_links=args.fixed_links,
        metrics=default_metrics if args.metrics is None else args.metrics or None,
        any_metrics_port=args.metrics is None,
        record=args.record,
        **more,
    )


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    from freshslot._text import format_summary

    print(json.dumps(summary, allow_nan=False) if as_json else format_summary(summary))
