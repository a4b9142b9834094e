"""`freshslot fleet`: simulated agents and their air."""

import argparse
import json
import logging
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from freshslot.cli import _options as options
from freshslot_agent._errors import InputError
from freshslot_agent.protocol._messages import DEFAULT_ENDPOINT
from freshslot_agent.runtime._durations import seconds
from freshslot_agent.runtime._keys import KeyDirectory
from freshslot_agent.runtime._link import checked_endpoint
from freshslot_agent.runtime._logs import configure_logging
from freshslot_agent.runtime._process import (
    StopRequest,
    add_process_options,
    freeze_heap,
    key_for,
    tune_process,
)

if TYPE_CHECKING:
    from freshslot.scenario._model import Scenario
    from freshslot_sim._air import Air
    from freshslot_sim._fleet import Fleet

log = logging.getLogger("freshslot.fleet")


def add_control_delay(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--control-delay",
        type=seconds,
        default=0.0,
        metavar="T",
        help="delay the simulated agents' control messages by this much each way",
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the scenario whose links and interference the air follows")
    add(
        "--controller",
        default=DEFAULT_ENDPOINT,
        metavar="ENDPOINT",
        help="where `freshslot run` is bound (default: %(default)s)",
    )
    add("--nodes", metavar="A,B", help="simulate only these nodes; `none` serves just the air")
    add(
        "--bridge",
        metavar="RADIO",
        help="a radio that joins the air to agents elsewhere, such as udp:interface=wlan0 "
        "(default: udp on loopback, if --nodes leaves some out and there is no --air)",
    )
    add("--air", metavar="ENDPOINT", help="serve the air to agents with --radio sim:air=ENDPOINT")
    access = parser.add_mutually_exclusive_group()
    access.add_argument("--keys", metavar="DIR", help="the folder that `freshslot keys` wrote")
    access.add_argument(
        "--insecure", action="store_true", help="allow an address beyond loopback without keys"
    )
    add_control_delay(parser)
    options.add_slot(parser)
    options.add_seed(parser)
    options.add_json(parser)
    add("--quiet", action="store_true", help="log only warnings and errors")
    add_process_options(parser)


def run(args: argparse.Namespace) -> int:
    stop = StopRequest()
    with open_fleet(args) as fleet:
        fleet.run(stop)
    counts = fleet.air.counts
    text = ", ".join(f"{count:,} {fate.replace('_', '-')}" for fate, count in counts.items())
    print(json.dumps(counts) if args.json else f"frames at their receivers: {text}")
    return 0


@contextmanager
def open_fleet(args: argparse.Namespace) -> Iterator["Fleet"]:
    import zmq

    from freshslot.scenario._load import load_scenario
    from freshslot_agent.radios._registry import make_radio
    from freshslot_sim._fleet import Fleet

    configure_logging(args.log_json, logging.WARNING if args.quiet else logging.INFO)
    logging.getLogger("freshslot.agent").setLevel(logging.ERROR)
    endpoint = checked_endpoint(args.controller, args.keys is not None, args.insecure)
    scenario = load_scenario(args.file, slot_s=args.slot, require_flows=False)
    names = _chosen_nodes(scenario, args.nodes)
    folder = KeyDirectory(args.keys) if args.keys else None
    keys = {name: key_for(folder and folder.node(name), "node", name) for name in names}
    some_left_out = len(names) < len(scenario.nodes)
    bridge = args.bridge or ("udp" if some_left_out and not args.air else None)
    rng = random.Random(args.seed)
    air = make_air(scenario, rng)
    tune_process(args)
    try:
        fleet = Fleet(
            keys,
            endpoint,
            air,
            rng,
            control_delay_us=round(args.control_delay * 1e6),
            bridge=make_radio(bridge) if bridge else None,
            air_endpoint=args.air and checked_endpoint(args.air, False, args.insecure),
        )
        log.info("simulating %d nodes for the controller at %s", len(names), endpoint)
        freeze_heap()
        yield fleet
    finally:
        zmq.Context.instance().destroy()


def make_air(scenario: "Scenario", rng: random.Random) -> "Air":
    from freshslot_sim._air import Air, InterferenceRule
    from freshslot_sim._channels import Channel

    channels = {
        (link.sender, link.receiver): Channel(
            rng, link.reliability, link.burst, [(c.at_slot, c.reliability) for c in link.changes]
        )
        for link in scenario.links
    }
    given = scenario.interference
    flows: dict[str | None, int] = {flow.name: i for i, flow in enumerate(scenario.flows)}
    actions = [
        {(hop.sender, hop.receiver, flows.get(hop.flow)) for hop in action}
        for action in given.actions
    ]
    groups = [frozenset(group) for group in given.groups]
    return Air(channels, InterferenceRule(given.type, groups, frozenset(given.conflicts), actions))


def _chosen_nodes(scenario: "Scenario", listed: str | None) -> list[str]:
    known = [node.name for node in scenario.nodes]
    if listed is None or listed in known:
        return known if listed is None else [listed]
    names = [] if listed == "none" else [name.strip() for name in listed.split(",") if name.strip()]
    for name in names:
        if name not in known:
            some = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
            raise InputError(f"--nodes: the scenario has no node {name!r}; its nodes are {some}")
    return list(dict.fromkeys(names))
