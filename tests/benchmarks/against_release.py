"""Compare the working tree with the release: its simulated results, or its speed."""

import argparse
import compileall
import difflib
import json
import re
import sys
from pathlib import Path
from statistics import median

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


def bench(args):
    """The versions take turns, and swap places each round, so that both meet the same noise."""
    words = [
        "bench",
        "--json",
        *(f"--only={part}" for part in args.only),
        *["--quick"] * args.quick,
    ]
    versions = [released(), working_tree()]
    # pip compiled the release's bytecode, and start-up would otherwise be unfair to the tree.
    for package in ("agents", "controller", "sim_backend"):
        compileall.compile_dir(working_tree().source / package, quiet=1)
    rows = {}
    for turn in range(args.rounds):
        for version in versions[:: -1 if turn % 2 else 1]:
            print(f"round {turn + 1} of {args.rounds}: {version.name}", file=sys.stderr)
            for row in json.loads(version.run(*words))["rows"]:
                sides = rows.setdefault(row["what"], {"release": [], "tree": []})
                sides[version.name].append(row)
    print(f"{'release':>11} {'tree':>11} {'ratio':>6}  better  medians; ratio is tree / release")
    for what, sides in rows.items():
        old, new = (leading_figure(sides[name]) for name in ("release", "tree"))
        ratio = f"{new / old:.2f}" if old and new is not None else "-"
        target = (sides["release"] or sides["tree"])[0]["target"]
        better = "higher" if target.startswith("≥") else "lower"
        old, new = ("-" if figure is None else f"{figure:,.7g}" for figure in (old, new))
        print(f"{old:>11} {new:>11} {ratio:>6}  {better:6}  {what}")
    return any(not sides["tree"] for sides in rows.values())


def leading_figure(rows):
    """The median of the first number in each, as in "1,250 µs (bare 900 µs)"."""
    found = [re.search(r"\d[\d,]*(\.\d+)?(e[-+]\d+)?", row["measured"]) for row in rows]
    figures = [float(each[0].replace(",", "")) for each in found if each]
    return median(figures) if figures else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    results = commands.add_parser("simulate", help="every example under every policy, exactly")
    results.add_argument("--keep", type=Path, help="keep the release's outputs in this file")
    results.add_argument("--example", action="append", help="only this one; may be repeated")
    results.add_argument("--policy", action="append", help="only this one; may be repeated")
    results.add_argument("--slots", type=int, default=5000)
    results.set_defaults(run=simulate)
    speed = commands.add_parser(
        "bench", help="`freshslot bench` of each in turn, on an idle machine"
    )
    speed.add_argument("--only", action="append", default=[], help="this part; may be repeated")
    speed.add_argument("--quick", action="store_true", help="as for `freshslot bench`")
    speed.add_argument("--rounds", type=int, default=2, help="runs of each version (default: 2)")
    speed.set_defaults(run=bench)
    args = parser.parse_args()
    return args.run(args)


if __name__ == "__main__":
    sys.exit(main())
