"""`bench` measures this machine, and shows each figure beside its target."""

import argparse
import dataclasses
import json
import os
import platform
import sys
from collections.abc import Iterable

from freshslot.bench.row import Row
from freshslot.cli.options import add_json
from freshslot.scenario.load import load_scenario
from freshslot_agent import RunError, __version__

_PARTS = ("decisions", "live", "start-up", "slot", "agents")


def configure_bench(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it on an idle machine. A target that is missed does not fail the command."
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        default="mesh-9",
        metavar="FILE",
        help="the scenario to choose a slot for (default: the example mesh-9)",
    )
    add(
        "--only",
        choices=_PARTS,
        action="append",
        help="measure just this part; may be repeated. `slot` tries `slot: auto`, and `agents` "
        "does so on three agent processes",
    )
    add("--quick", action="store_true", help="one short run of each, not the median of several")
    add_json(parser)


def run_bench(args: argparse.Namespace) -> int:
    if sys.platform != "linux":
        raise RunError("the benchmark needs Linux, to read other processes' CPU time")
    load_scenario(args.file)
    machine = f"{_processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    machine += f", freshslot {__version__}"
    parts = [part for part in _PARTS if part in (args.only or _PARTS)]
    stream = sys.stderr if args.json else sys.stdout
    rows = []
    print(machine, file=stream)
    for part in parts:
        print(f"\n{part}", file=stream, flush=True)
        for row in _measure(part, args):
            rows.append(dataclasses.asdict(row))
            outcome = {True: "ok", False: "SHORT", None: ""}[row.met]
            target = f"  [target {row.target}]" if row.target else ""
            print(f"  {outcome:6}{row.what}: {row.measured}{target}", file=stream, flush=True)
    if args.json:
        print(json.dumps({"machine": machine, "rows": rows}))
    return 0


def _measure(part: str, args: argparse.Namespace) -> Iterable[Row]:
    from freshslot.bench.decisions import measure_decisions
    from freshslot.bench.live import measure_live, measure_shortest_slot
    from freshslot.bench.start_up import measure_start_up
    from freshslot.bench.three_agents import measure_three_agents

    if part == "agents":
        return measure_three_agents(args.quick)
    if part == "slot":
        return measure_shortest_slot(args.quick, args.file)
    if part == "decisions":
        return measure_decisions(args.quick)
    return measure_live(args.quick) if part == "live" else measure_start_up(args.quick)


def _processor() -> str:
    with open("/proc/cpuinfo") as lines:
        names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
