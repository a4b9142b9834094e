"""`freshslot run`: the controller daemon."""

import argparse
import logging
import os
import signal
from pathlib import Path

from freshslot.cli import _live
from freshslot_agent import InputError
from freshslot_agent._internal import (
    Notifier,
    StopRequest,
    add_access_options,
    checked_endpoint,
    configure_logging,
    is_local,
    key_for,
    seconds,
    tune_process,
    wire,
)

log = logging.getLogger("freshslot.daemon")


def add_bind_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind",
        default=wire.DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where agents connect (default: %(default)s)",
    )
    add_access_options(parser, "the controller's")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "SIGINT and SIGTERM end the run with a summary. SIGHUP reloads the scenario."
    add = parser.add_argument
    add("file", metavar="FILE", help="a scenario, or the name of a built-in example")
    add_bind_options(parser)
    add(
        "--wait",
        type=seconds,
        default="5s",
        metavar="D",
        help="how long slot 0 waits for absent nodes; they may join later (default: 5s)",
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
    _live.add_live_options(parser, duration=None)


def run(args: argparse.Namespace) -> int:
    stop = StopRequest()
    # Until there is a run to reload, the default would end the process.
    signal.signal(signal.SIGHUP, lambda *_: None)
    from freshslot.daemon._assembly import serve
    from freshslot.daemon._loop import Loop

    configure_logging(args.log_json)
    key = key_for(args.key, "controller")
    endpoint = checked_endpoint(args.bind, key is not None, args.insecure)
    if args.checkpoint and args.record and _same_file(args.checkpoint, args.record):
        raise InputError(f"--checkpoint would overwrite the record {args.record}; give two files")
    options = _live.daemon_options(
        args, wait_s=args.wait, impose=args.impose, checkpoint=args.checkpoint, key_file=args.key
    )
    scenario = options.load()
    loop, notifier = Loop(endpoint, key), Notifier()
    if key is None and not is_local(endpoint):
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
        summary = serve(options, scenario, loop, stop, announce, notifier.tick)
    finally:
        notifier.stopping()
        loop.close()
    _live.print_summary(summary, args.json)
    return 0


def _same_file(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)
