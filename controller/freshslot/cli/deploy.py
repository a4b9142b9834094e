"""`keys` and `bundle` write the files that go to the nodes."""

import argparse
import json
import shlex
from collections.abc import Sequence
from pathlib import Path

import freshslot_agent
from freshslot.cli.options import add_json
from freshslot.keys.bundle import build_bundle, write_bundle
from freshslot.keys.keyring import DEFAULT_OPERATOR, Keyring, Party, update_keys
from freshslot.scenario.discovery import name_obstacle
from freshslot.scenario.load import load_scenario
from freshslot.text import printable, table
from freshslot_agent import InputError
from freshslot_agent.internal import name_argument


def configure_keys(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it again after adding nodes: existing keys are kept."
    parser.add_argument("scenario", metavar="FILE", help="the scenario whose nodes need keys")
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder of keys")
    parser.add_argument(
        "--node",
        type=name_argument,
        action="append",
        default=[],
        metavar="NAME",
        help="make and admit a key for a node that the scenario does not list; may be repeated "
        "(needs `links: discover`)",
    )
    parser.add_argument(
        "--operator",
        type=name_argument,
        action="append",
        default=[],
        metavar="NAME",
        help=f"make a key for `freshslot ctl`; may be repeated (default: one, {DEFAULT_OPERATOR})",
    )
    parser.add_argument(
        "--revoke",
        type=name_argument,
        action="append",
        default=[],
        metavar="NAME",
        help="withdraw and delete this node's or operator's key; "
        "a node that is still in the scenario gets a new one",
    )
    add_json(parser)


def run_keys(args: argparse.Namespace) -> int:
    scenario = load_scenario(args.scenario)
    nodes = [node.name for node in scenario.nodes]
    for name in (name for name in args.node if name not in nodes):
        if not scenario.discovers_links:
            raise InputError(
                f"--node {printable(name)}: the scenario has no such node; list it, or let any "
                "node join with `links: discover`"
            )
        if obstacle := name_obstacle(scenario, name):
            raise InputError(f"--node: {obstacle}")
        nodes.append(name)
    ring = update_keys(Path(args.out), nodes, args.operator, args.revoke)
    print(
        _keys_json(ring)
        if args.json
        else _keys_text(ring, nodes, args.scenario, scenario.discovers_links)
    )
    return 0


def _keys_json(ring: Keyring) -> str:
    def files(role: str) -> dict[str, str]:
        return {party.name: str(path) for party, path in ring.files.items() if party.role == role}

    return json.dumps(
        {
            "controller": str(ring.controller),
            "nodes": files("node"),
            "operators": files("operator"),
            "created": [str(path) for path in ring.created],
            "revoked": [party.name for party in ring.revoked],
        }
    )


def _keys_text(ring: Keyring, nodes: Sequence[str], scenario: str, may_join: bool) -> str:
    created, in_scenario = set(ring.created), set(nodes)

    def state(party: Party, path: Path) -> str:
        if path in created:
            return "new"
        if party.role == "node" and party.name not in in_scenario and not may_join:
            return "kept; not in this scenario (--revoke withdraws it)"
        return "kept" if path.exists() else "not here; if it is lost, --revoke makes a new one"

    everyone = {Party("controller", ""): ring.controller, **ring.files}
    rows = [
        [party.role, printable(party.name), printable(str(path)), state(party, path)]
        for party, path in everyone.items()
    ]
    lines = table(rows, "<<<<")
    lines += [f"Revoked the old key of {role} {printable(name)}." for role, name in ring.revoked]
    if ring.controller in created:
        start = ["freshslot", "run", scenario, "--key", str(ring.controller)]
        lines += [
            "",
            "Copy each file to its owner alone, and give it with --key:",
            f"  {printable(shlex.join(start))} --bind tcp://ADDRESS:5577",
            "  freshslot-agent --node NAME --key NAME.key --controller tcp://ADDRESS:5577",
        ]
    elif created and may_join and not ring.revoked and not _has_new_operator(ring):
        lines += [
            "",
            f"A controller that runs with --key {printable(str(ring.controller))} admits the new",
            "nodes as they connect. One that has a copy of that file needs the new one.",
        ]
    elif created or ring.revoked:
        lines += [
            "",
            "The controller's list has changed. Give it the updated file, and reload it with",
            "`freshslot ctl reload`, SIGHUP or `systemctl reload freshslot-controller`.",
        ]
    return "\n".join(lines)


def _has_new_operator(ring: Keyring) -> bool:
    return any(
        party.role == "operator" and path in ring.created for party, path in ring.files.items()
    )


def configure_bundle(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A node needs Python 3.9 or newer, python3-zmq, python3-msgpack and python3-cryptography."
    )
    parser.add_argument(
        "--out",
        default="freshslot-agent.pyz",
        metavar="FILE",
        help="the file to write (default: %(default)s)",
    )
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run_bundle(args: argparse.Namespace) -> int:
    path, content = Path(args.out), build_bundle()
    if not write_bundle(path, content, args.force):
        print(f"{path} is up to date.")
        return 0
    print(
        f"Wrote {path}: agent {freshslot_agent.__version__}, {len(content) // 1000} kB.\n"
        "On a node:\n"
        "  sudo apt install python3-zmq python3-msgpack python3-cryptography\n"
        f"  python3 {path.name} --help"
    )
    return 0
