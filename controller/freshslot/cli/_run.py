"""`freshslot run`: the controller daemon."""

import argparse
import os
import signal
from pathlib import Path

from freshslot.cli import _live
from freshslot_agent._errors import InputError
from freshslot_agent.protocol._wire import DEFAULT_ENDPOINT
from freshslot_agent.runtime._durations import seconds
from freshslot_agent.runtime._link import checked_endpoint, is_local
from freshslot_agent.runtime._logs import configure_logging
from freshslot_agent.runtime._process import StopRequest, add_access_options, key_for
from freshslot_agent.runtime._systemd import Notifier


def add_bind_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind",
        default=DEFAULT_ENDPOINT,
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
    from freshslot.daemon._loop import Loop

    configure_logging(args.log_json)
    key = key_for(args.key, "controller")
    endpoint = checked_endpoint(args.bind, key is not None, args.insecure)
    if args.checkpoint and args.record and _same_file(args.checkpoint, args.record):
        raise InputError(f"--checkpoint would overwrite the record {args.record}; give two files")
    scenario = _live.load(args)
    loop, notifier = Loop(endpoint, key), Notifier()
    if key is None and not is_local(endpoint):
        _live.log.warning("--insecure: whoever reaches %s can join and give commands", endpoint)
    _live.log.info("preparing %s; the first run of a policy compiles it", scenario.policy.name)

    def announce(page: str | None) -> None:
        # Agents that gave up on a handshake while the policy compiled must not count as strangers.
        loop.reactor.wait(0)
        also = f"; metrics and the live page at http://{page}/" if page else ""
        _live.log.info("ready: agents connect to %s%s", loop.server.endpoint, also)
        notifier.ready()

    try:
        summary = _live.serve(
            args, scenario, loop, stop, wait_s=args.wait, on_ready=announce, on_tick=notifier.tick
        )
    finally:
        notifier.stopping()
        loop.close()
    _live.print_summary(summary, args.json)
    return 0


def _same_file(one: Path, other: Path) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)
