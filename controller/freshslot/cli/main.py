"""Dispatch to subcommands. Only the chosen one is imported, so that `--help` is quick."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from freshslot_agent import __version__

# Each command's module has `configure_<name>(parser)` and `run_<name>(args) -> int`.
COMMANDS = {
    "demo": ("live", "run a scenario live on simulated radios"),
    "init": ("init", "write a commented starter scenario"),
    "check": ("check", "explain a scenario, or say what is wrong with it"),
    "import": ("importing", "make a scenario from a trace or a topology file"),
    "simulate": ("simulate", "run a policy in virtual time"),
    "emulate": ("emulate", "run the real controller and nodes in virtual time"),
    "compare": ("compare", "compare policies on a scenario"),
    "reproduce": ("reproduce", "redraw the paper's figures from fresh simulation"),
    "run": ("live", "run the controller daemon"),
    "fleet": ("fleet", "run simulated agents and their air"),
    "survey": ("survey", "measure the links between connected agents"),
    "status": ("operate", "show the ages of a running daemon"),
    "ctl": ("operate", "change the policy, a target or a weight; pause or resume"),
    "explain": ("records", "list the spikes of age in a run record, with their causes"),
    "report": ("records", "make an HTML page from run records"),
    "export": ("records", "write a run record as CSV or Parquet"),
    "replay": ("records", "recompute a run's figures from its record"),
    "keys": ("deploy", "make keys for the controller, its nodes and operators"),
    "bundle": ("deploy", "write the agent as one .pyz file"),
    "bench": ("bench", "measure this machine, and the shortest slot that it holds"),
}
_UNIX_ONLY = ("demo", "emulate", "run", "fleet", "survey", "ctl", "keys", "bench")


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not COMMANDS.keys() & words[:1]:
        return _dispatch(words or ["--help"])
    # This loads ZeroMQ, which `--help` does without.
    from freshslot_agent.internal import require_unix, run_command

    def command() -> int:
        if words[0] in _UNIX_ONLY:
            require_unix(f"`{words[0]}`")
        return _dispatch(words)

    return run_command("freshslot", command)


def _dispatch(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="freshslot",
        description="Keep information fresh on multi-hop radio testbeds.",
        epilog="Start with: freshslot demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"freshslot {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (home, summary) in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        if words[:1] == [name]:
            module = importlib.import_module(f"freshslot.cli.{home}")
            getattr(module, f"configure_{name}")(command)
            command.set_defaults(run=getattr(module, f"run_{name}"))
    args, unknown = parser.parse_known_args(words)
    if unknown:  # The command's own usage lists the flags that it does take.
        commands.choices.get(words[0], parser).error(f"unrecognized arguments: {' '.join(unknown)}")
    from freshslot.outputs import guarding_inputs

    with guarding_inputs():
        return int(args.run(args))
