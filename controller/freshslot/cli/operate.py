"""`status` watches a running daemon, and `ctl` changes it."""

import argparse
import contextlib
import json
import sys

from freshslot.cli.options import DEFAULT_METRICS, add_json, host_and_port
from freshslot.monitor.status import NoAnswerError, fetch_state, node_lines, status_lines, watch
from freshslot.summary_text import SUMMARY_ROWS
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import (
    Caller,
    StopRequest,
    add_access_options,
    key_for,
    name_argument,
    run_command,
    wire,
)

_QUICK_S = 3
# A policy that has never run on the controller's machine must be compiled first.
_PATIENCE_S = 600
_VALUE_HELP = {
    "target": "as in a scenario: the mean of weight × cost, a time such as 200ms, or `none`",
    "weight": "a positive number",
}


def configure_status(parser: argparse.ArgumentParser) -> None:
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


def run_status(args: argparse.Namespace) -> int:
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
        print(*status_lines(state, SUMMARY_ROWS), sep="\n")
    return 0


def watch_demo(words: list[str]) -> int:
    """Show the demo's view of the ages. This runs as a child process."""
    stop = StopRequest()

    def show() -> int:
        watch(host_and_port(words[0]), sys.stdout, lambda: not stop.requested)
        return 0

    return run_command("freshslot", show)


def configure_ctl(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Changes last until the next reload or restart; the scenario file is not edited."
    )
    parser.set_defaults(controller=wire.DEFAULT_ENDPOINT, key=None, insecure=False)
    # The connection's flags may stand before or after the action.
    shared = argparse.ArgumentParser(add_help=False, argument_default=argparse.SUPPRESS)
    for each in (parser, shared):
        each.add_argument(
            "--controller",
            metavar="ENDPOINT",
            help=f"where `freshslot run` is bound (default: {wire.DEFAULT_ENDPOINT})",
        )
        add_access_options(each, "an operator's")
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)

    def action(name: str, summary: str) -> argparse.ArgumentParser:
        return actions.add_parser(
            name, help=summary, description=summary, parents=[shared], allow_abbrev=False
        )

    action("policy", "switch to another policy").add_argument(
        "policy", type=_text, metavar="P", help="a name, `name:key=value,...` or `module:Class`"
    )
    for name, value_help in _VALUE_HELP.items():
        add = action(name, f"set a flow's {name}").add_argument
        add("flow", type=_text, metavar="FLOW", help="the flow's name")
        add("value", type=_text, metavar="VALUE", help=value_help)
        add("--to", type=_text, metavar="NODE", help="one destination (default: all of them)")
    action("pause", "grant no slots; ages go on growing")
    action("resume", "grant slots again")
    action("proceed", "stop waiting for agents that may be on lease, because they are off")
    action("reload", "read the scenario file and the key list again, as on SIGHUP")


def run_ctl(args: argparse.Namespace) -> int:
    key = key_for(args.key, "operator")
    given = {name: getattr(args, name, None) for name in ("policy", "flow", "to", "value")}
    with Caller(args.controller, key, args.insecure) as caller:
        caller.send(wire.Command(wire.PROTOCOL, args.action, **given))
        reply = caller.reply(_QUICK_S)
        if reply is None:
            print("Waiting for the controller, which may be compiling a policy.", file=sys.stderr)
            reply = caller.reply(_PATIENCE_S)
    if reply is None:
        raise RunError(
            f"no answer in {_PATIENCE_S} s; the change may still be made, so see the daemon's log"
        )
    if not reply.ok:
        raise InputError(reply.text)
    print(reply.text)
    return 0


def _text(text: str) -> str:
    text = name_argument(text)
    if not text.strip() or len(text) > 1000 or text.encode(errors="replace").decode() != text:
        raise argparse.ArgumentTypeError(f"{text[:40]!r} is empty, too long or not valid text")
    return text
