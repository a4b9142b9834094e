"""`simulate` runs one policy in virtual time."""

import argparse
import json
import sys
from typing import TYPE_CHECKING

from freshslot.cli.options import (
    add_json,
    add_length,
    add_policy,
    add_seed,
    add_simulated_lag,
    add_slot,
)
from freshslot.cli.results import warn
from freshslot.policies.registry import check_choice, check_simulable
from freshslot.scenario.load import load_scenario
from freshslot.scenario.movement import with_true_links
from freshslot.scenario.policy import parse_policy
from freshslot.scenario.problems import counted
from freshslot.summary_text import made_by, pairs_left_out, pairs_to_show, targets_met, why_no_mean
from freshslot.text import number, printable, seconds, slots_and_time, table

if TYPE_CHECKING:
    from freshslot.study.simulate import SimulationResult


def configure_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a scenario file, or a built-in example's name"
    )
    add_policy(parser)
    add_length(parser, "the run", "that of --slots")
    add_seed(parser)
    add_simulated_lag(parser)
    add_slot(parser)
    parser.add_argument(
        "--record", metavar="FILE", help="write a record, for `report`, `export` and `replay`"
    )
    add_json(parser)


def run_simulate(args: argparse.Namespace) -> int:
    scenario = load_scenario(args.file, slot_s=args.slot)
    asked = scenario.policy if args.policy is None else parse_policy(args.policy)
    # Bad input is refused before anything compiles.
    check_choice(with_true_links(scenario, args.seed), asked)
    check_simulable(asked)

    from freshslot.simulating import prepare_simulation
    from freshslot.study.length import USUAL_SLOTS
    from freshslot.study.recording import run_keeping

    simulation, command = prepare_simulation(
        scenario, asked, slots=args.slots, duration_s=args.duration, seed=args.seed, lag=args.lag
    )
    if not (args.slots or args.duration) and simulation.slots > USUAL_SLOTS:
        covering = f"Simulating {simulation.slots:,} slots, to cover the links' changes."
        print(covering, file=sys.stderr)
    result = run_keeping(simulation, command, args.record, trace=False)
    warn(result.warnings)
    if args.json:
        print(json.dumps(result.as_json(), allow_nan=False))
    else:
        print(_describe(result, args.file, chosen=asked.name != simulation.choice.name))
    return 0


def _describe(result: "SimulationResult", file: str, *, chosen: bool) -> str:
    pairs = result.as_json()["pairs"]
    rows = [["flow", "destination", "mean age", "p99", "peak", "mean cost", "target", ""]]
    for pair in pairs_to_show(pairs):
        ages = [why_no_mean(pair["updates"]), "-", "-"]
        if pair["mean_age"] is not None:
            keys = "mean_age", "p99_age", "max_age"
            ages = [slots_and_time(pair[key], result.slot_seconds) for key in keys]
        costs = number(pair["mean_cost"]), number(pair["target"])
        outcome = {True: "met", False: "MISSED", None: ""}[pair["target_met"]]
        rows.append([pair["flow"], pair["destination"], *ages, *costs, outcome])
    targets = sum(pair.target is not None for pair in result.pairs)
    columns = 8 if targets else 6
    policy = printable(result.label) + (" (chosen by auto)" if chosen else "")
    run = f"{counted(result.slots, 'slot')}, lag {result.lag}, seed {result.seed}"
    cost = f"cost {number(result.cost)}"
    if result.without_mean:
        cost = f"no cost, for lack of a mean in {counted(result.without_mean, 'pair')}"
    lines = [
        f"{printable(result.scenario)}: {policy}, {run}",
        "",
        *table([row[:columns] for row in rows], "<<>>>>><"[:columns]),
        *pairs_left_out(pairs),
        "",
        f"{cost}; ages are in slots of {seconds(result.slot_seconds)}, and in time",
        *targets_met(pairs),
        *(f"assumes that {text}" for text in result.assumptions),
    ]
    if missed := sum(pair.target_met is False for pair in result.pairs):
        lines.append(
            f"{missed} of {targets} targets missed; "
            "`freshslot check --targets` says whether they can be reached"
        )
    return "\n".join([*lines, made_by(result.as_json(), file)])
