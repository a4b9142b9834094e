"""Compare the working tree with the release: its simulated results, or its speed."""

import argparse
import difflib
import json
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.release import released, working_tree

# Each takes a path through a policy that its defaults do not.
VARIANTS = (
    "age-difference:channel_state=true",
    "age-difference:routing=any",
    "age-debt:targets_from=round-robin",
    "age-debt-flow:routing=any",
    "age-debt-gradient:epoch=200",
)


def simulate(args):
    release = released()
    examples = args.example or example_names(release)
    policies = args.policy or [*policy_names(release), *VARIANTS]
    lines = [f"simulate {example} --slots {args.slots}" for example in examples]
    lines += [
        f"simulate {example} --policy {policy} --slots {args.slots} --seed 7 --lag {lag} --json"
        for example in examples
        for policy in policies
        for lag in (0, 3)
    ]
    kept = json.loads(args.keep.read_text()) if args.keep and args.keep.exists() else {}
    if new := [line for line in lines if line not in kept]:
        kept |= outputs(release, new)
        if args.keep:
            args.keep.write_text(json.dumps(kept))
    found = outputs(working_tree(), lines)
    differing = [line for line in lines if shown(kept[line]) != shown(found[line])]
    for line in differing:
        changes = difflib.unified_diff(
            shown(kept[line]), shown(found[line]), "release", "tree", n=0, lineterm=""
        )
        print(f"freshslot {line}", *list(changes)[:12], found[line]["err"], sep="\n  ")
    refused = sum(kept[line]["status"] != 0 for line in lines)
    print(f"{len(differing)} of {len(lines)} commands differ; the release refuses {refused}")
    return bool(differing)


def outputs(version, lines):
    return dict(zip(lines, version.ask("commands", *map(str.split, lines)), strict=True))


def shown(result):
    """The exit status and all of the output, with a line for each JSON object."""
    return [f"status {result['status']}", *result["out"].replace("{", "\n{").split("\n")]


def example_names(release):
    return sorted(path.stem for path in release.source.glob("controller/*/examples/*.yaml"))


def policy_names(release):
    [refusal] = release.ask("commands", ["simulate", "demo", "--policy", "unheard-of"])
    return re.search("policies are (.*), or ", refusal["err"])[1].split(", ")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    results = commands.add_parser("simulate", help="every example under every policy, exactly")
    results.add_argument("--keep", type=Path, help="keep the release's outputs in this file")
    results.add_argument("--example", action="append", help="only this one; may be repeated")
    results.add_argument("--policy", action="append", help="only this one; may be repeated")
    results.add_argument("--slots", type=int, default=5000)
    results.set_defaults(run=simulate)
    args = parser.parse_args()
    return args.run(args)


if __name__ == "__main__":
    sys.exit(main())
