"""`freshslot survey`: write a scenario from the links that the connected agents measure."""

import argparse
import logging
import math
import os
from typing import TYPE_CHECKING

from freshslot.cli._options import whole_number
from freshslot.cli._run import add_bind_options
from freshslot_agent._errors import InputError, RunError
from freshslot_agent.runtime._durations import positive_seconds as duration
from freshslot_agent.runtime._link import checked_endpoint
from freshslot_agent.runtime._logs import RateLimitedLog, configure_logging
from freshslot_agent.runtime._process import StopRequest, key_for

if TYPE_CHECKING:
    from freshslot.daemon._loop import Loop
    from freshslot.scenario._model import Node, Scenario

log = logging.getLogger("freshslot.survey")

_PROBING_SLOT_S = 0.01


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It takes the daemon's place: start the agents, then this, then `freshslot run`."
    )
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="a scenario whose nodes, flows and settings to keep (default: whichever agents "
        "connect, each with a flow to the most central one)",
    )
    add("-o", "--output", default="-", metavar="OUT", help="write here (default: standard output)")
    add("--force", action="store_true", help="replace OUT if it exists")
    add_bind_options(parser)
    add("--expect", type=whole_number(2), metavar="N", help="begin once N agents have connected")
    add("--wait", type=duration, default="10s", metavar="D", help="for agents (default: 10s)")
    add(
        "--frames",
        type=whole_number(10, 10**6),
        default=800,
        metavar="N",
        help="that each node sends (default: 800, good to about 0.035)",
    )
    add("--slot", type=duration, metavar="T", help="while probing (default: FILE's, or 10ms)")
    add(
        "--payload",
        type=whole_number(0, 2**20),
        metavar="BYTES",
        help="in each probe (default: FILE's largest, or 32)",
    )


def run(args: argparse.Namespace) -> int:
    stop = StopRequest()
    _check_output(args.output, args.force)
    from freshslot.daemon._loop import Loop
    from freshslot.scenario._load import load_scenario
    from freshslot.scenario._save import save_text
    from freshslot.survey._survey import survey
    from freshslot.survey._surveyed import surveyed_scenario

    configure_logging(False)
    key = key_for(args.key, "controller")
    given = load_scenario(args.file, require_flows=False) if args.file else None
    slot_s = args.slot or (given.slot_s if given else _PROBING_SLOT_S)
    payloads = [flow.payload_bytes for flow in given.flows] if given else []
    payload_bytes = max(payloads, default=32) if args.payload is None else args.payload
    loop = Loop(checked_endpoint(args.bind, key is not None, args.insecure), key)
    lines = RateLimitedLog(log, logging.INFO)

    def progress(sent: int) -> None:
        if sent:
            lines.warn("progress", loop.now_us(), "%d of %d frames", sent, args.frames)

    try:
        log.info("ready: agents connect to %s", loop.server.endpoint)
        nodes, found = _find_nodes(args, given, loop, stop)
        seconds = math.ceil(args.frames * len(found) * slot_s)
        log.info("%d nodes will probe in turn, for about %d s", len(found), seconds)
        tally = survey(loop, stop, nodes, found, slot_s, args.frames, payload_bytes, progress)
    finally:
        loop.close()
    if not any(tally.sent.values()):
        raise RunError(
            "stopped before anything was measured"
            if stop.requested
            else "no probe was sent; see the warnings above, and try a longer --slot"
        )
    if not any(tally.delivered.values()):
        raise RunError(
            "no node heard any other; check that all use the same --radio settings, and try "
            "`freshslot-agent doctor`"
        )
    fewest = min(filter(None, tally.sent.values()))
    if fewest < args.frames and not stop.requested:
        log.warning("a node sent only %d frames; if it missed its slots, lengthen --slot", fewest)
    text, notes = surveyed_scenario(given, nodes, tally, payload_bytes)
    for note in notes:
        log.info("%s", note)
    try:
        save_text(text, args.output, force=args.force)
    except (InputError, OSError) as error:
        save_text(text, "-", force=False)
        raise RunError(f"{error}; the survey went to standard output instead") from None
    if args.output != "-":
        log.info("wrote %s", args.output)
    return 0


def _check_output(output: str, force: bool) -> None:
    """Before the minutes that measuring takes."""
    if output == "-":
        return
    if os.path.isdir(output):
        raise InputError(f"{output} is a directory; name a file in it")
    if os.path.lexists(output) and not force:
        raise InputError(f"{output} exists; choose another name, or add --force")
    if not os.access(os.path.dirname(output) or ".", os.W_OK):
        raise InputError(f"{output} cannot be written; check its directory")


def _find_nodes(
    args: argparse.Namespace, given: "Scenario | None", loop: "Loop", stop: StopRequest
) -> tuple[list["Node"], set[str]]:
    """The nodes of the survey, and the names of those that have connected."""
    from freshslot.scenario._model import Node
    from freshslot.scenario._problems import counted
    from freshslot.survey._survey import MOST_NODES, discover

    wanted = {node.name for node in given.nodes} if given else set()
    expected = args.expect or len(wanted) or math.inf
    too_many = InputError(f"a survey takes at most {MOST_NODES} nodes; survey the network in parts")
    if len(wanted) > MOST_NODES:
        raise too_many

    def among_wanted(names: set[str]) -> set[str]:
        return names & wanted if given else names

    wait_us = int(args.wait * 1e6)
    found = among_wanted(
        discover(loop, stop, wait_us, lambda names: len(among_wanted(names)) >= expected)
    )
    if stop.requested:
        raise RunError("stopped before anything was measured")
    if len(found) < 2:
        which = f" of {args.file}" if given else ""
        raise RunError(
            f"{counted(len(found), 'agent')}{which} connected to {loop.server.endpoint}, and a "
            "survey needs two; start them first, or give a longer --wait"
        )
    if len(found) > MOST_NODES:
        raise too_many
    if len(found) < expected < math.inf:
        log.warning("only %d of %d agents have connected; going on", len(found), expected)
    return list(given.nodes) if given else [Node(name=name) for name in sorted(found)], found
