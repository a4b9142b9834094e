"""Run the agent, or one of the other commands of `freshslot-agent`."""

from __future__ import annotations

import argparse
import logging
import sys
import unicodedata
from collections.abc import Sequence
from functools import partial

import zmq

from freshslot_agent.agent import Agent
from freshslot_agent.errors import InputError
from freshslot_agent.node.duty import DutyLimit
from freshslot_agent.node.timer_trial import rehearse
from freshslot_agent.protocol.messages import DEFAULT_ENDPOINT, NEVER
from freshslot_agent.radios.registry import make_radio
from freshslot_agent.runtime.command import require_unix, run_command
from freshslot_agent.runtime.link import checked_endpoint, is_local
from freshslot_agent.runtime.logs import configure_logging
from freshslot_agent.runtime.process import (
    StopRequest,
    add_access_options,
    add_process_options,
    freeze_heap,
    key_for,
    tune_process,
)
from freshslot_agent.runtime.streams import name_argument
from freshslot_agent.version import __version__

log = logging.getLogger("freshslot.agent")

_PROGRAM = "freshslot-agent"
# Each has a `configure_<name>(parser)` and a `run_<name>(args) -> int` in its module.
_COMMANDS = {
    "publish": "hand samples from standard input to the agent",
    "subscribe": "print each fresher update that arrives",
    "bridge": "join UDP, MAVLink, MQTT or Zenoh programs to the agent",
    "doctor": "check this host's timer, radio and round trip",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    return run_command(_PROGRAM, lambda: _dispatch(words))


def _dispatch(words: list[str]) -> int:
    require_unix("the agent")
    if words and words[0] in _COMMANDS:
        from freshslot_agent.cli import bridge, commands  # A running agent need not hold these.

        name = words[0]
        module = bridge if name == "bridge" else commands
        parser = argparse.ArgumentParser(
            prog=f"{_PROGRAM} {name}",
            description=f"{_COMMANDS[name][0].upper()}{_COMMANDS[name][1:]}.",
            allow_abbrev=False,
        )
        getattr(module, f"configure_{name}")(parser)
        args = parser.parse_args(words[1:])
        return int(getattr(module, f"run_{name}")(args))
    return _run(_parser().parse_args(words))


def _parser() -> argparse.ArgumentParser:
    commands = "".join(f"\n  {name:10} {summary}" for name, summary in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog=_PROGRAM,
        description="Be one node of a freshslot network: send, relay and report as granted.",
        epilog=f"other commands, each with its own --help:{commands}",
        # To ask the terminal for its width, argparse would load 0.4 MB of modules.
        formatter_class=partial(argparse.RawDescriptionHelpFormatter, width=78),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{_PROGRAM} {__version__}")
    parser.add_argument(
        "--node", required=True, type=_node_name, metavar="NAME", help="its name in the scenario"
    )
    parser.add_argument(
        "--controller",
        default=DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where `freshslot run` is bound (default: %(default)s)",
    )
    parser.add_argument(
        "--radio",
        metavar="SPEC",
        help="udp, inject, pdu, kiss or sim, with options as in udp:interface=wlan0 "
        "(default: udp, on loopback)",
    )
    parser.add_argument("--socket", metavar="PATH", help="where applications reach this agent")
    parser.add_argument(
        "--duty-cycle",
        type=_duty_share,
        metavar="SHARE",
        help="never transmit for more than this share of the time, such as 1%%, in any run",
    )
    parser.add_argument(
        "--duty-window",
        type=_duty_window,
        metavar="TIME",
        help="over which --duty-cycle holds (default: 1h)",
    )
    add_access_options(parser, "this node's")
    add_process_options(parser)
    return parser


def _duty_share(text: str) -> float:
    from freshslot_agent.quantities import duty_share  # Its decimals take 0.4 MB.

    return duty_share(text)


def _duty_window(text: str) -> float:
    from freshslot_agent.quantities import positive_seconds

    return positive_seconds(text)


def _node_name(text: str) -> str:
    """Return the node's name in the form that a scenario gives to names."""
    name = unicodedata.normalize("NFC", name_argument(text)).strip()
    if not name or any(unicodedata.category(character) in ("Cc", "Cs") for character in name):
        raise argparse.ArgumentTypeError(f"{text!r} is not a name; give a node of the scenario")
    return name


def _own_limit(args: argparse.Namespace) -> DutyLimit:
    if args.duty_window and not args.duty_cycle:
        raise InputError("--duty-window limits nothing by itself; add --duty-cycle, such as 1%")
    return DutyLimit(args.duty_cycle or 1.0, min(round((args.duty_window or 3600) * 1e6), NEVER))


def _run(args: argparse.Namespace) -> int:
    stop = StopRequest()
    configure_logging(args.log_json)
    own_limit = _own_limit(args)
    key = key_for(args.key, "node", args.node)
    endpoint = checked_endpoint(args.controller, key is not None, args.insecure)
    radio = make_radio("udp" if args.radio is None else args.radio)
    radio.node = args.node
    freeze_heap()  # The cipher library then reuses the memory that this frees.
    rehearse()  # This loads the cipher library before anything is timed.
    tune_process(args)
    try:
        agent = Agent(args.node, endpoint, key, radio, args.socket, args.insecure)
        if args.duty_cycle:
            agent.node.duty.set_own_limit(own_limit, agent.now_us())
        log.info("%r: connecting to %s", args.node, endpoint)
        if args.radio is None and not is_local(endpoint):
            log.warning(
                "without --radio, frames stay on this machine; give one such as udp:interface=wlan0"
            )
        for advice in radio.advice():
            log.warning("%s", advice)
        freeze_heap()
        agent.run(stop)
        counts = ", ".join(f"{name} {count}" for name, count in sorted(agent.node.counters.items()))
        log.info("%r: stopped%s", args.node, counts and f"; counted {counts}")
    finally:
        zmq.Context.instance().destroy()
    return 0
