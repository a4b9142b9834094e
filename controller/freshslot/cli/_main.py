"""Dispatch to subcommands. Only the chosen one is imported, so that `--help` is quick."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from freshslot_agent import __version__
from freshslot_agent.runtime._command import run_command

# Each has a module `_<name>` with `configure(parser)` and `run(args) -> int`.
COMMANDS = {
    "demo": "run a scenario live on simulated radios",
    "init": "write a commented starter scenario",
    "check": "explain a scenario, or say what is wrong with it",
    "import": "make a scenario from a trace or a topology file",
    "simulate": "run a policy in virtual time",
    "compare": "compare policies on a scenario",
    "reproduce": "redraw the paper's figures from fresh simulation",
    "run": "run the controller daemon",
    "fleet": "run simulated agents and their air",
    "survey": "measure the links between connected agents",
    "status": "show the ages of a running daemon",
    "ctl": "change the policy, a target or a weight; pause or resume",
    "report": "make an HTML page from run records",
    "export": "write a run record as CSV or Parquet",
    "replay": "recompute a run's figures from its record",
    "keys": "make keys for the controller, its nodes and operators",
    "bundle": "write the agent as one .pyz file",
    "bench": "measure this machine, and the shortest slot that it holds",
}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="freshslot",
        description="Keep information fresh on multi-hop radio testbeds.",
        epilog="Start with: freshslot demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"freshslot {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"freshslot.cli._{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(words or ["--help"])
    return run_command("freshslot", lambda: args.run(args))
