"""`freshslot demo`: the daemon, with a fleet and a view of the ages as processes of their own."""

import argparse
import json
import logging
import sys

from freshslot.cli import _live
from freshslot.cli._children import Child
from freshslot.cli._fleet import add_control_delay
from freshslot_agent._errors import RunError
from freshslot_agent.runtime._logs import configure_logging
from freshslot_agent.runtime._process import StopRequest, tune_process


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a scenario, or the name of a built-in example (default: a small sensor network)",
    )
    _live.add_live_options(parser, duration="20s")
    add_control_delay(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot.daemon._assembly import serve
    from freshslot.daemon._loop import Loop
    from freshslot.scenario._load import EXAMPLES

    stop = StopRequest()
    view_stream = sys.stderr if args.json else sys.stdout
    # Log lines would tear the moving view, which shows the same problems.
    configure_logging(args.log_json, logging.ERROR if view_stream.isatty() else logging.INFO)
    args.file = args.file or str(EXAMPLES / "demo.yaml")
    options = _live.daemon_options(args)
    scenario = options.load()
    loop = Loop("tcp://127.0.0.1:*", None)
    flags = [f"--controller={loop.server.endpoint}", f"--seed={args.seed}", "--json", "--quiet"]
    flags += [f"--slot={scenario.slot_s}s"]
    flags += [f"--control-delay={args.control_delay}s"] if args.control_delay else []
    children = [fleet := Child("freshslot.cli._main:main", ["fleet", *flags, "--", args.file])]

    def show(page: str | None) -> None:
        if page:
            print(f"Live page: http://{page}/", file=view_stream, flush=True)
            children.append(Child("freshslot.cli._demo:view", [page], stdout=view_stream))
        tune_process(args)

    def check_fleet(now_us: int) -> None:
        stop.requested |= fleet.has_ended()

    try:
        starting = f"Starting {len(scenario.nodes)} simulated nodes."
        print(starting, "The first run of a policy compiles it.", file=sys.stderr, flush=True)
        summary = serve(options, scenario, loop, stop, show, check_fleet)
        fleet_failed = fleet.has_ended()
    finally:
        outputs = [child.finish() for child in reversed(children)]
        loop.close()
    if not args.json:
        print()
    air = json.loads(outputs[-1] or "{}")
    if air:
        summary["collisions"] = air["collisions"] + air["half_duplex"]
    _live.print_summary(summary, args.json)
    if air and not args.json:
        print(f"collisions on the simulated air: {summary['collisions']:,}")
    if fleet_failed:
        raise RunError("the simulated agents stopped before the run was over")
    return 0


def view(words: list[str]) -> int:
    from freshslot.cli._options import host_and_port
    from freshslot.monitor._watch import watch

    stop = StopRequest()
    watch(host_and_port(words[0]), sys.stdout, lambda: not stop.requested)
    return 0
