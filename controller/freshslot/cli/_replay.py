"""`freshslot replay`: a run's figures again, and another policy's on the same links."""

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

from freshslot.cli._options import add_json, add_seed
from freshslot_agent._errors import InputError

if TYPE_CHECKING:
    from freshslot.records._replay import Replay


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("record", metavar="RECORD", help="a file that --record wrote")
    parser.add_argument(
        "--policy",
        metavar="P",
        help="estimate how this policy would have done on the recorded link qualities: "
        "a name, `name:key=value,...` or `module:Class`",
    )
    add_seed(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot._text import format_summary
    from freshslot.records._reader import Record
    from freshslot.records._replay import replay
    from freshslot.scenario._policy import parse_policy

    policy = None if args.policy is None else parse_policy(args.policy)
    result = replay(Record(args.record))
    for warning in result.warnings():
        print(f"freshslot: warning: {result.record.name}: {warning}", file=sys.stderr)
    if policy is None:
        figures = result.summary
    else:
        from freshslot.cli._progress import progress_line
        from freshslot.study._record_estimate import what_if

        if not result.summary["slots"]:
            raise InputError(f"{result.record.name} holds no slot, so it says nothing of the links")
        with progress_line("simulating") as progress:
            figures = what_if(result, policy, args.seed, progress)
    as_text = _format_estimate if policy else format_summary
    print(_as_json(figures, result) if args.json else as_text(figures))
    return 1 if result.disagreements else 0


def _as_json(figures: dict[str, Any], result: "Replay") -> str:
    """A whole record gives the very object that the daemon printed, with nothing added."""
    warnings = result.warnings()
    return json.dumps(figures | {"warnings": warnings} if warnings else figures, allow_nan=False)


def _format_estimate(estimate: dict[str, Any]) -> str:
    from freshslot._text import SUMMARY_ROWS, number, printable, table

    recorded, policy = estimate["recorded"], estimate["policy"]

    def simulated(cost: float | None, margin: float | None) -> list[str]:
        return [number(cost), "" if margin is None else f"+/- {number(margin)}"]

    costs = [
        ["policy", "", "cost", ""],
        [recorded["policy"], "measured", number(recorded["cost"]), ""],
        [
            recorded["policy"],
            "simulated",
            *simulated(recorded["simulated_cost"], recorded["simulated_cost_margin"]),
        ],
        [policy, "simulated", *simulated(estimate["cost"], estimate["cost_margin"])],
    ]
    measured = {(pair["flow"], pair["destination"]): pair for pair in recorded["pairs"]}
    pairs = [["flow", "destination", "mean age, measured", f"under {policy}"]]
    for pair in sorted(estimate["pairs"], key=lambda pair: -pair["mean_cost"])[:SUMMARY_ROWS]:
        names = pair["flow"], pair["destination"]
        pairs.append([*names, number(measured[names]["mean_age"]), number(pair["mean_age"])])
    lines = [
        f"Estimated on the recorded links: {estimate['seeds']} seeds of {estimate['slots']:,} "
        f"slots at lag {estimate['lag']}, with 95% intervals.",
        "",
        *table(pairs, "<<>>"),
        *(["... the costliest; --json lists all"] if len(measured) > SUMMARY_ROWS else []),
        "",
        *table(costs, "<<><"),
        "",
    ]
    if recorded["simulated_cost"]:
        ratio = number(estimate["cost"] / recorded["simulated_cost"])
        lines.append(f"In simulation {policy} costs {ratio} times as much as {recorded['policy']}.")
    return "\n".join(map(printable, [*lines, *estimate["caveats"]]))
