"""Compare the working tree with the release: its simulated results, or its speed."""

import argparse
import compileall
import itertools
import json
import re
import subprocess
import sys
from pathlib import Path
from statistics import median

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.release import released, working_tree
from support.release_surface import differences

# Each takes a path through a policy that its defaults do not.
VARIANTS = (
    "age-difference:channel_state=true",
    "age-difference:routing=any",
    "age-debt:targets_from=round-robin",
    "age-debt-flow:routing=any",
    "age-debt-gradient:epoch=200",
)
TIMER = """
import sys, time, freshslot
for example, policy, lag, slots in map(str.split, sys.stdin):
    scenario, started = freshslot.load_scenario(example), time.process_time()
    freshslot.simulate(scenario, policy, slots=int(slots), lag=int(lag))
    print(time.process_time() - started, flush=True)
"""


def simulate(args):
    release = released()
    examples = args.example or example_names(release)
    policies = args.policy or [*policy_names(release), *VARIANTS]
    lines = [f"simulate {example} --slots {args.slots} --json" for example in examples]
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
    changes = {line: differences(figures(kept[line]), figures(found[line])) for line in lines}
    differing = [line for line in lines if changes[line]]
    for line in differing:
        print(f"freshslot {line}", *changes[line][:12], found[line]["err"], sep="\n  ")
    refused = sum(kept[line]["status"] != 0 for line in lines)
    print(f"{len(differing)} of {len(lines)} commands differ; the release refuses {refused}")
    return bool(differing)


def outputs(version, lines):
    return dict(zip(lines, version.ask("commands", *map(str.split, lines)), strict=True))


def figures(result):
    return {"status": result["status"], "out": json.loads(result["out"] or "null")}


def speed(args):
    """The versions take turns run by run, so that a busy machine slows both alike."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    versions = released(), working_tree()
    timers = [subprocess.Popen([each.python, "-P", "-c", TIMER], **pipes) for each in versions]

    def cpu_s(timer, *case):
        print(*case, args.slots, file=timer.stdin)
        return float(timer.stdout.readline())

    print(f"{'release':>8} {'tree':>8} {'ratio':>6}  medians; CPU ms for {args.slots:,} slots")
    examples = args.example or ("star-10", "line-8", "mesh-9", "mesh-25", "flood-ring-5")
    policies = args.policy or ("age-debt", "age-difference", "round-robin")
    ratios = []
    for case in itertools.product(examples, policies, (0, 3)):
        turns = [[cpu_s(timer, *case) for timer in timers] for _ in range(1 + args.rounds)][1:]
        ratios.append(median(new / old for old, new in turns))
        old, new = (1e3 * median(times) for times in zip(*turns, strict=True))
        print(f"{old:8.1f} {new:8.1f} {ratios[-1]:6.2f}  {case[0]} {case[1]} lag {case[2]}")
    for timer in timers:
        timer.communicate()
    print(f"the median ratio is {median(ratios):.2f}, and the greatest {max(ratios):.2f}")
    return max(ratios) > 1.1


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
    timing = commands.add_parser("speed", help="the CPU time of `simulate`; it fails above 1.1")
    timing.add_argument("--example", action="append", help="only this one; may be repeated")
    timing.add_argument("--policy", action="append", help="only this one; may be repeated")
    timing.add_argument("--slots", type=int, default=100_000)
    timing.add_argument("--rounds", type=int, default=11, help="runs of each version (default: 11)")
    timing.set_defaults(run=speed)
    rows = commands.add_parser(
        "bench", help="`freshslot bench` of each in turn, on an idle machine"
    )
    rows.add_argument("--only", action="append", default=[], help="this part; may be repeated")
    rows.add_argument("--quick", action="store_true", help="as for `freshslot bench`")
    rows.add_argument("--rounds", type=int, default=2, help="runs of each version (default: 2)")
    rows.set_defaults(run=bench)
    args = parser.parse_args()
    return args.run(args)


if __name__ == "__main__":
    sys.exit(main())
