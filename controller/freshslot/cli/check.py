"""`check` explains a scenario, or says what is wrong with it."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import suppress

from freshslot.cli.options import add_json, slot
from freshslot.outputs import save_text
from freshslot.policies.plugin_loading import check_module_exists
from freshslot.policies.registry import check_choice, check_discovery, check_simulable, is_plugin
from freshslot.provenance import Provenance, command_line
from freshslot.scenario.cost import flat_from
from freshslot.scenario.load import load_scenario
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.movement import with_true_links
from freshslot.scenario.numbering import duty_shares
from freshslot.scenario.policy import target_sources
from freshslot.scenario.write import dump_scenario
from freshslot.text import printable
from freshslot_agent import InputError

_FLOWS_SHOWN = 12
_WARNINGS_SHOWN = 10


def configure_check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a scenario file, or a built-in example such as mesh-9")
    add("--slot", type=slot, metavar="T", help="check it with this slot length instead")
    add(
        "--targets",
        action="store_true",
        help="simulate to see whether the targets look reachable; exit status 1 if not",
    )
    add(
        "--air",
        metavar="AIR",
        help="wifi-2.4 or wifi-5: say what `policy: auto` would choose on a Pi's Wi-Fi, or "
        "whether the scenario's policy is far staler",
    )
    add("--all", action="store_true", help="list every flow, destination and warning")
    add("--resolved", action="store_true", help="print the scenario as it was understood, in YAML")
    add_json(parser)


def run_check(args: argparse.Namespace) -> int:
    from freshslot.scenario.explain import explain, find_warnings

    if args.resolved and (args.json or args.targets):
        raise InputError("--resolved prints only YAML; leave out --json and --targets")
    scenario = load_scenario(args.file, slot_s=args.slot, check_policy=_check_without_running)
    sources = [plugin.name for plugin in _target_sources(scenario) if is_plugin(plugin)]
    if (args.targets or args.air) and sources:
        raise InputError(
            f"the targets come from the plug-in {sources[0]}, and `check` runs no plug-in; "
            "`freshslot simulate` runs it, and says which targets are met"
        )
    if args.targets:
        check_simulable(scenario.policy)
    plugins = [scenario.policy.name, *sources] if is_plugin(scenario.policy) else sources
    warnings = [
        f"policy {name} is a plug-in, which `check` does not run; `simulate` and `run` do, and "
        "say whether it fits"
        for name in dict.fromkeys(plugins)
    ]
    warnings += find_warnings(scenario)
    try:
        check_discovery(scenario)
    except InputError as refusal:
        warnings.append(f"only `simulate` and `compare` can run this: {refusal}")
    if scenario.lease_s is not None:
        from freshslot.control.configuration import Configuration  # It is slow to load.
        from freshslot.control.tables.lease_limits import lease_warnings

        warnings += lease_warnings(Configuration(scenario))
    if any(flat_from(goal.cost) for _, goal in scenario.pairs):
        from freshslot.study.weights import weight_warnings  # It loads NumPy, which is slow.

        warnings += weight_warnings(scenario)
    choice = mode = ""
    if args.air:
        from freshslot.testbed.pi_advice import advise_for_pi  # It loads the kernels.

        choice, warning, mode = advise_for_pi(scenario, args.air)
        warnings = [warning, *warnings] if warning else warnings
    if args.resolved:
        save_text(dump_scenario(scenario), "-", force=False)
    elif not args.json:
        print(explain(scenario, None if args.all else _FLOWS_SHOWN), flush=True)
        if choice:
            print(f"\non {args.air}, policy: auto would choose {choice}", flush=True)
        if mode:
            print(f"\non {args.air}, by a Pi's usual rates, {mode}", flush=True)
    if not args.json:
        shown = warnings[: None if args.all else _WARNINGS_SHOWN]
        for warning in shown:
            print(f"warning: {warning}", file=sys.stderr)
        if len(shown) < len(warnings):
            print(f"and {len(warnings) - len(shown)} more (--all shows them)", file=sys.stderr)
    facts = (
        _facts(scenario) | {"warnings": warnings} | ({"policy_choice": choice} if choice else {})
    )
    reachable = True
    if args.targets:
        from freshslot.slot.usual_host import on_usual_hosts
        from freshslot.study.targets import check_targets, describe_report

        if is_plugin(scenario.policy):
            scenario = scenario.model_copy(update={"policy": PolicyChoice()})
        scenario, lag = on_usual_hosts(scenario, None)
        report = check_targets(scenario, lag=lag)
        facts["targets"], reachable = report.as_json(), report.reachable
        if not args.json:
            print(f"\n{describe_report(report)}")
            command = command_line(["check", args.file], {"targets": True, "slot": args.slot})
            print(printable(Provenance(command=command, seeds=(0,)).caption))
    if args.json:
        print(json.dumps(facts))
    return 0 if reachable else 1


def _check_without_running(scenario: Scenario, policy: PolicyChoice) -> None:
    """`check` is how one looks at a stranger's file, so it runs no code that the file names."""
    if scenario.discovers_links and scenario.has_range:
        with suppress(InputError):  # With no links to simulate, a live run may still find some.
            scenario = with_true_links(scenario, 0)
    for choice in (policy, *target_sources(policy)):
        if not is_plugin(choice):
            check_choice(scenario, choice)
        elif ":" in choice.name:
            check_module_exists(choice)


def _target_sources(scenario: Scenario) -> Iterator[PolicyChoice]:
    yield from target_sources(scenario.policy)
    if scenario.targets_from is not None:
        yield scenario.targets_from
        yield from target_sources(scenario.targets_from)


def _facts(scenario: Scenario) -> dict[str, object]:
    shares = zip(scenario.nodes, duty_shares(scenario), strict=True)
    return {
        "name": scenario.name,
        "slot_seconds": scenario.slot_s,
        "interference": scenario.interference.type,
        "policy": scenario.policy.name,
        "nodes": [node.name for node in scenario.nodes],
        "duty_cycles": {node.name: share for node, share in shares if share < 1},
        "duty_window_seconds": scenario.duty_window_s,
        "discovers_links": scenario.discovers_links,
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
