"""`freshslot simulate`."""

import argparse
import json
from typing import TYPE_CHECKING

from freshslot.cli._options import add_json, add_policy, add_seed, add_simulated_lag, whole_number

if TYPE_CHECKING:
    from freshslot.study._simulate import SimulationResult

_SHOWN_PAIRS = 40


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a scenario file, or a built-in example's name"
    )
    add_policy(parser)
    parser.add_argument(
        "--slots",
        type=whole_number(1, 10**12),
        default=100_000,
        metavar="N",
        help="slots to run; the first tenth is left out of the means (default: 100000)",
    )
    add_seed(parser)
    add_simulated_lag(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot.policies._registry import check_choice
    from freshslot.scenario._load import load_scenario
    from freshslot.scenario._policy import parse_policy

    scenario = load_scenario(args.file)
    asked = scenario.policy if args.policy is None else parse_policy(args.policy)
    check_choice(scenario, asked)  # so that bad input is refused before anything compiles

    from freshslot.study._resolve import resolve
    from freshslot.study._simulate import simulate

    scenario, choice = resolve(scenario, asked, lag=args.lag, seed=args.seed)
    result = simulate(scenario, choice, args.slots, args.seed, args.lag)
    if args.json:
        print(json.dumps(result.as_json(), allow_nan=False))
    else:
        print(_describe(result, scenario.name, chosen=asked.name != choice.name))
    return 0


def _describe(result: "SimulationResult", name: str, *, chosen: bool) -> str:
    from freshslot._text import number, printable, table
    from freshslot.accounting._ledger import meets_target

    pairs = list(result.pairs)
    missed = [pair for pair in pairs if meets_target(pair.mean_cost, pair.target) is False]
    if len(pairs) > _SHOWN_PAIRS:
        pairs.sort(key=lambda p: (meets_target(p.mean_cost, p.target) is not False, -p.mean_cost))
    rows = [["flow", "destination", "mean age", "mean cost", "target", ""]]
    for pair in pairs[:_SHOWN_PAIRS]:
        verdict = {True: "met", False: "MISSED", None: ""}[
            meets_target(pair.mean_cost, pair.target)
        ]
        figures = map(number, (pair.mean_age, pair.mean_cost, pair.target))
        rows.append([pair.flow, pair.destination, *figures, verdict])
    targets = sum(pair.target is not None for pair in pairs)
    columns = 6 if targets else 4
    policy = printable(result.policy) + (" (chosen by auto)" if chosen else "")
    run = f"{result.slots:,} slots, lag {result.lag}, seed {result.seed}"
    lines = [
        f"{printable(name)}: {policy}, {run}",
        "",
        *table([row[:columns] for row in rows], "<<>>><"[:columns]),
    ]
    if len(pairs) > _SHOWN_PAIRS:
        lines.append(f"and {len(pairs) - _SHOWN_PAIRS:,} more pairs, which --json lists")
    lines += ["", f"cost {number(result.cost)}; ages are in slots"]
    if missed:
        lines.append(
            f"{len(missed)} of {targets} targets missed; "
            "`freshslot check --targets` says whether they can be reached"
        )
    return "\n".join(lines)
