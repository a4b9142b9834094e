"""`run` and `demo` start the daemon. Each catches its signals before its slow imports."""

import argparse
import logging
import signal
import sys
from functools import partial
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from freshslot.cli import options
from freshslot.cli.results import print_result, require_whole_record, summary_text
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import (
    Key,
    Notifier,
    StopRequest,
    add_process_options,
    checked_endpoint,
    configure_logging,
    key_for,
    seconds,
    tune_process,
)

if TYPE_CHECKING:
    from freshslot.daemon.assembly import DaemonOptions
    from freshslot.scenario.model import Scenario


def _add_live_options(parser: argparse.ArgumentParser, usual_duration: str) -> None:
    options.add_run_options(parser, usual_duration)
    parser.add_argument(
        "--metrics",
        metavar="HOST:PORT",
        type=_address_or_off,
        help=f"serve /metrics and the live page here, or `off` (default: {options.DEFAULT_METRICS}"
        ", or a free port if that is taken)",
    )
    add_process_options(parser)


def _address_or_off(text: str) -> tuple[str, int] | Literal[False]:
    return False if text.lower() == "off" else options.host_and_port(text)


def _daemon_options(args: argparse.Namespace, **more: Any) -> "DaemonOptions":
    from freshslot.daemon.assembly import DaemonOptions

    default_metrics = options.host_and_port(options.DEFAULT_METRICS)
    return DaemonOptions(
        **options.run_options(args),
        metrics=default_metrics if args.metrics is None else args.metrics or None,
        any_metrics_port=args.metrics is None,
        **more,
    )


def configure_run(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "SIGINT and SIGTERM end the run with a summary. SIGHUP reloads the scenario."
    add = parser.add_argument
    add("file", metavar="FILE", help="a scenario, or the name of a built-in example")
    options.add_bind_options(parser)
    add(
        "--wait",
        type=seconds,
        metavar="D",
        help="how long slot 0 waits for absent nodes; they may join later (default: 5s, or 0.5s "
        "once an agent of an earlier run is back)",
    )
    add(
        "--impose",
        choices=("topology", "loss"),
        help="have real receivers drop frames from nodes that the scenario does not link them "
        "to; `loss` also drops frames to match each link's reliability",
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="keep debts and link estimates here, and restore them at the start",
    )
    add(
        "--compare",
        metavar="P,Q",
        help="run these policies in turn on the same agents, and print their measured ages",
    )
    _add_live_options(parser, "never, or 60s for each policy of --compare")


def run_run(args: argparse.Namespace) -> int:
    stop = StopRequest()
    # Until there is a run to reload, the default would end the process.
    signal.signal(signal.SIGHUP, lambda *_: None)
    configure_logging(args.log_json)
    key = key_for(args.key, "controller")
    endpoint = checked_endpoint(args.bind, key is not None, args.insecure)
    if args.checkpoint and args.record and realpath(args.checkpoint) == realpath(args.record):
        raise InputError(f"--checkpoint would overwrite the record {args.record}; give two files")
    daemon = _daemon_options(
        args, wait_s=args.wait, impose=args.impose, checkpoint=args.checkpoint, key_file=args.key
    )
    serve = partial(_serve, args, endpoint, key, stop)
    if args.compare is not None:
        from freshslot.cli.run_compare import compare_on_testbed

        compare_on_testbed(args, daemon, stop, serve)
        return 0
    summary = serve(daemon, daemon.load())
    print_result(summary_text(summary, args.file, args.json))
    require_whole_record(summary)
    return 0


def _serve(
    args: argparse.Namespace,
    endpoint: str,
    key: Key | None,
    stop: StopRequest,
    daemon: "DaemonOptions",
    scenario: "Scenario",
) -> dict[str, Any]:
    from freshslot.daemon.assembly import serve
    from freshslot.daemon.loop import Loop

    log = logging.getLogger("freshslot.daemon")
    if args.impose == "loss" and any(link.burst or link.changes for link in scenario.links):
        log.warning(
            "--impose loss leaves out the links' `burst` and `changes`; to have them, let "
            "`freshslot fleet --air` serve the air instead"
        )
    loop, notifier = Loop(endpoint, key, args.insecure), Notifier()
    if args.insecure:
        log.warning("--insecure: whoever reaches %s can join and give commands", endpoint)
    log.info("preparing %s; the first run of a policy compiles it", scenario.policy.name)

    def announce(page: str | None) -> None:
        # Agents that gave up on a handshake while the policy compiled must not count as strangers.
        loop.reactor.wait(0)
        also = f"; metrics and the live page at http://{page}/" if page else ""
        log.info("ready: agents connect to %s%s", loop.server.endpoint, also)
        notifier.ready()
        tune_process(args)

    try:
        daemon = daemon.with_command("run", scenario, {})
        return serve(daemon, scenario, loop, stop, announce, notifier.tick)
    finally:
        notifier.stopping()
        loop.close()


def configure_demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a scenario, or the name of a built-in example (default: a small sensor network)",
    )
    _add_live_options(parser, "20s, or as long as covers the changes of the links")
    options.add_control_delay(parser)


def run_demo(args: argparse.Namespace) -> int:
    from freshslot.scenario.load import EXAMPLES
    from freshslot.testbed.demo import demo

    stop = StopRequest()
    view = sys.stderr if args.json else sys.stdout
    # Log lines would tear the moving view, which shows the same problems.
    configure_logging(args.log_json, logging.ERROR if view.isatty() else logging.INFO)
    args.file = args.file or str(EXAMPLES / "demo.yaml")
    tune = partial(tune_process, args)
    summary, fleet_failed = demo(_daemon_options(args), args.control_delay, stop, view, tune)
    text = summary_text(summary, args.file, args.json)
    print_result(text if args.json else f"\n{text}")
    if fleet_failed:
        raise RunError("the simulated agents stopped before the run was over")
    require_whole_record(summary)
    return 0
