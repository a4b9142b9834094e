"""`freshslot check`: explain a scenario, or say what is wrong with it."""

import argparse
import json
import sys
from typing import TYPE_CHECKING

from freshslot.cli._options import add_json, duration

if TYPE_CHECKING:
    from freshslot.scenario._model import Scenario

_FLOWS_SHOWN = 12
_WARNINGS_SHOWN = 10


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a scenario file, or a built-in example such as mesh-9")
    add("--slot", type=duration, metavar="T", help="check it with this slot length instead")
    add(
        "--targets",
        action="store_true",
        help="simulate to see whether the targets look reachable; exit status 1 if not",
    )
    add("--all", action="store_true", help="list every flow, destination and warning")
    add("--resolved", action="store_true", help="print the scenario as it was understood, in YAML")
    add_json(parser)


def run(args: argparse.Namespace) -> int:
    from freshslot.policies._registry import check_choice
    from freshslot.scenario._explain import explain, find_warnings
    from freshslot.scenario._load import load_scenario
    from freshslot.scenario._save import save_text
    from freshslot.scenario._write import dump_scenario
    from freshslot_agent._errors import InputError

    if args.resolved and (args.json or args.targets):
        raise InputError("--resolved prints only YAML; leave out --json and --targets")
    scenario = load_scenario(args.file, slot_s=args.slot, check_policy=check_choice)
    warnings = find_warnings(scenario)
    if args.resolved:
        save_text(dump_scenario(scenario), "-", force=False)
    elif not args.json:
        _show(explain(scenario, None if args.all else _FLOWS_SHOWN))
    if not args.json:
        shown = warnings[: None if args.all else _WARNINGS_SHOWN]
        for warning in shown:
            print(f"warning: {warning}", file=sys.stderr)
        if len(shown) < len(warnings):
            print(f"and {len(warnings) - len(shown)} more (--all shows them)", file=sys.stderr)
    facts = _facts(scenario) | {"warnings": warnings}
    reachable = True
    if args.targets:
        from freshslot.study._targets import check_targets, describe_report

        report = check_targets(scenario)
        facts["targets"], reachable = report.as_json(), report.reachable
        if not args.json:
            _show(f"\n{describe_report(report)}")
    if args.json:
        print(json.dumps(facts))
    return 0 if reachable else 1


def _show(text: str) -> None:
    """A terminal that lacks some letter of a name gets an escape instead."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _facts(scenario: "Scenario") -> dict[str, object]:
    return {
        "name": scenario.name,
        "slot_seconds": scenario.slot_s,
        "interference": scenario.interference.type,
        "policy": scenario.policy.name,
        "nodes": [node.name for node in scenario.nodes],
        "links": [
            {"from": link.sender, "to": link.receiver, "reliability": link.reliability}
            for link in scenario.links
        ],
        "pairs": [
            {
                "flow": flow.name,
                "source": flow.source,
                "destination": destination.node,
                "weight": destination.weight,
                "cost": destination.cost.type,
                "target": destination.target,
            }
            for flow, destination in scenario.pairs
        ],
    }
