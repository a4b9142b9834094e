"""`freshslot status`: the ages and troubles of a running daemon."""

import argparse
import contextlib
import json
import sys

from freshslot.cli._options import DEFAULT_METRICS, add_json, host_and_port

_MOST_PAIRS = 40


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--metrics",
        type=host_and_port,
        default=DEFAULT_METRICS,
        metavar="HOST:PORT",
        help=f"the daemon's --metrics address (default: {DEFAULT_METRICS})",
    )
    parser.add_argument("--watch", action="store_true", help="keep showing it, until Ctrl-C")
    parser.add_argument("--all", action="store_true", help="list every pair and every node")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot.monitor._status import NoAnswerError, fetch_state, node_lines, status_lines
    from freshslot.monitor._watch import watch
    from freshslot_agent._errors import InputError

    if args.watch:
        if args.json or args.all:
            flag = "--json" if args.json else "--all"
            raise InputError(f"{flag} prints once, so it cannot go with --watch; drop one of them")
        with contextlib.suppress(KeyboardInterrupt):
            try:
                fetch_state(args.metrics)
            except NoAnswerError as error:
                print(f"freshslot: {error}. Waiting for it.", file=sys.stderr)
            watch(args.metrics, sys.stdout, lambda: True)
        return 0
    state = fetch_state(args.metrics)
    if args.json:
        print(json.dumps(state))
    elif args.all:
        print(*status_lines(state, len(state["pairs"])), "", *node_lines(state), sep="\n")
    else:
        print(*status_lines(state, _MOST_PAIRS), sep="\n")
    return 0
