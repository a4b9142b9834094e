"""Measure the policies on families of scenarios, and print the tables of docs/results.md.

    python tests/benchmarks/policy_quality.py [PART ...] [--trace grenoble.k7.gz] [--write]

Everything runs in seeded virtual time, so the figures do not depend on the machine. The exit
status is 1 if a goal is missed.
"""

import argparse
import contextlib
import csv
import io
import statistics
import sys
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))

import freshslot
from freshslot.cli.main import main as freshslot_main
from freshslot.policies.baselines.randomized.rule import closed_form_cost
from freshslot.scenario.model import Interference
from freshslot.study import graphs
from freshslot.study.jobs import run_jobs
from freshslot.study.reproduce import sweep_point
from support.meshes import random_meshes

DOCS = Path(__file__).parents[2] / "docs"
OWN = "relay-index"
# The best costs known for the examples before `auto` was written, at lags 0 and 4.
REFERENCE_COSTS = {
    "star-10": (34.5, 35.9),
    "line-8": (10.0, 10.0),
    "line-8-lossy": (14.3, 26.2),
    "mesh-9": (39.6, 55.3),
    "mesh-16": (340.8, 461.5),
    "mesh-25": (295.2, 431.8),
}


@dataclass
class Bench:
    slots: int = 200_000
    trace: str | None = None
    workers: int | None = None
    write: bool = False
    missed: list[str] = field(default_factory=list)

    def cost(self, scenario, policy, share=1.0, lag=0):
        return freshslot.simulate(
            scenario, policy, slots=int(self.slots * share), lag=lag
        ).counted_cost

    def over(self, scenarios, measure):
        return run_jobs([partial(measure, each) for each in scenarios], workers=self.workers)

    def ratios(self, scenarios, policy, bases, share=1.0):
        costs = self.over(scenarios, partial(self.cost, policy=policy, share=share))
        return [cost / base for cost, base in zip(costs, bases, strict=True)]

    def goal(self, label, value, most):
        if most is None:
            return ""
        if value > most:
            self.missed.append(f"{label}: {value:.4g} is above {most:.4g}")
        return f"≤ {most:.4g}" + (", **missed**" if value > most else "")

    def mean(self, label, ratios, most=None):
        return [label, spread(ratios), self.goal(label, statistics.fmean(ratios), most)]


def spread(ratios):
    return f"{statistics.fmean(ratios):.3f} ({min(ratios):.3f} to {max(ratios):.3f})"


def examples(bench):
    others = ("age-debt", "age-difference", "round-robin", "randomized")
    yield [
        "Example",
        "Lag",
        "Bound",
        f"`{OWN}`",
        *(f"`{name}`" for name in others),
        "`auto`",
        "Goal",
    ]

    def measure(case):
        name, lag = case
        return [bench.cost(name, policy, lag=lag) for policy in (OWN, *others, "auto")]

    cases = [(name, lag) for lag in (0, 4) for name in REFERENCE_COSTS]
    for (name, lag), costs in zip(cases, bench.over(cases, measure), strict=True):
        most = 1.03 * REFERENCE_COSTS[name][1] if lag else 1.02 * REFERENCE_COSTS[name][0]
        figures = (f"{cost:.1f}" for cost in (freshslot.lower_bound(name), *costs))
        yield [name, str(lag), *figures, bench.goal(f"auto on {name}, lag {lag}", costs[-1], most)]


def costs(bench):
    yield ["Policy", "Cost", "Ratio to `optimal`", "Goal"]
    optimal = bench.cost("four-costs", "optimal")
    debts = ("age-debt:targets_from=optimal", "age-debt-flow", "age-debt-gradient")
    for policy in ("optimal", OWN, "whittle", *debts, "round-robin"):
        cost = bench.cost("four-costs", policy)
        goal = bench.goal(policy, cost / optimal, 1.01 if policy == OWN else None)
        yield [f"`{policy}`", f"{cost:.2f}", f"{cost / optimal:.3f}", goal]


def meshes(bench):
    yield ["Policy", "Ratio to the lower bound", "Goal"]
    scenarios = random_meshes(20)
    bounds = [freshslot.lower_bound(each) for each in scenarios]
    debts = ("age-debt-flow", "age-debt-gradient")
    for policy in (OWN, *debts, "age-difference", "round-robin", "randomized"):
        ratios = bench.ratios(scenarios, policy, bounds)
        yield bench.mean(f"`{policy}`", ratios, 1.10 if policy == OWN else None)


def interference(bench):
    others = ("age-difference", "age-debt")
    yield ["Networks", "Rule", *(f"`{OWN}` / `{other}`" for other in others), "Goal"]
    families = {"20 random meshes": random_meshes(20)}
    if bench.trace:
        families["Trace, 5 sets of sources"] = [import_trace(bench.trace, n) for n in range(5)]
    for name, family in families.items():
        for rule in ("primary", "two-hop"):
            scenarios = [
                s.model_copy(update={"interference": Interference(type=rule)}) for s in family
            ]
            own = bench.over(scenarios, partial(bench.cost, policy=OWN, share=0.15))
            columns = [
                [1 / ratio for ratio in bench.ratios(scenarios, other, own, 0.15)]
                for other in others
            ]
            goal = bench.goal(f"{name}, {rule}", max(map(statistics.fmean, columns)), 1)
            yield [name, f"`{rule}`", *map(spread, columns), goal]


def broadcast(bench):
    yield ["Policy", "Ratio to `mcds`", "Goal"]
    scenarios = graphs.all_to_all(5) + graphs.all_to_all(6)
    goals = {"age-debt": 1.01, "age-debt-flow": 1.06, "age-debt-gradient": None, OWN: None}
    slots = bench.slots // 4
    points = bench.over(scenarios, lambda each: sweep_point(each, ["mcds", *goals], slots, 0))
    for policy, most in goals.items():
        label = "age-debt:targets_from=mcds" if policy == "age-debt" else policy
        yield bench.mean(f"`{label}`", [point[policy] / point["mcds"] for point in points], most)


def weighted(bench):
    yield ["Policy", "Ratio to `mcds`", "Goal"]
    scenarios = graphs.all_to_all(5, first_weight=15)
    bases = bench.over(scenarios, partial(bench.cost, policy="mcds", share=0.25))
    for policy in ("auto", OWN, "age-debt-flow", "age-debt-gradient"):
        ratios = bench.ratios(scenarios, policy, bases, 0.25)
        yield bench.mean(f"`{policy}`", ratios, 0.85 if policy == "auto" else None)


def randomized(bench):
    yield ["Networks", "Largest error, %", "Goal"]
    families = {
        "3 stars": [graphs.weighted_star(size) for size in (3, 10, 20)],
        "2 lossy lines": [graphs.line(8, alternate=each, reliability=0.7) for each in (0, 1)],
        **{
            f"5 meshes, `{rule}`": random_meshes(5, rule)
            for rule in ("single", "primary", "two-hop")
        },
    }
    for name, scenarios in families.items():
        ratios = bench.ratios(scenarios, "randomized", map(closed_form_cost, scenarios), 5)
        error = 100 * max(abs(ratio - 1) for ratio in ratios)
        yield [name, f"{error:.2f}", bench.goal(name, error, 2)]


def figures(bench):
    bases = {3: "max-weight", 4: "whittle"}
    yield ["Policy", *(f"Figure {figure}, to `{base}`" for figure, base in bases.items())]
    with tempfile.TemporaryDirectory() as folder:
        workers = ["--workers", str(bench.workers)] if bench.workers else []
        run_quietly("reproduce", "-o", folder, *workers)
        sweeps = {}
        for figure in bases:
            with Path(folder, f"figure-{figure}.csv").open() as file:
                sweeps[figure] = list(csv.DictReader(file))
        for picture in Path(folder).glob("*.png") if bench.write else ():
            small = Image.open(picture).convert("RGB").quantize(128, dither=Image.Dither.NONE)
            small.save(DOCS / "images" / picture.name, optimize=True)
    for policy in ("age-debt", "age-debt-flow", "age-debt-gradient", OWN):
        columns = (
            [float(point[policy]) / float(point[base]) for point in sweeps[figure]]
            for figure, base in bases.items()
        )
        yield [f"`{policy}`" + ", given targets" * (policy == "age-debt"), *map(spread, columns)]


def run_quietly(*words):
    with contextlib.redirect_stderr(said := io.StringIO()), contextlib.redirect_stdout(said):
        status = freshslot_main(words)
    if status:
        sys.exit(said.getvalue())


def import_trace(trace, seed):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "trace.yaml")
        run_quietly("import", trace, "--sources", "10", "--seed", str(seed), "-o", str(file))
        return freshslot.load_scenario(file)


def markdown(rows):
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * header.count(" |") + "|", *body])


def write_table(part, rows):
    # The goals guard against regressions, and would mislead a reader of the results.
    table = markdown([row[:-1] for row in rows] if rows[0][-1] == "Goal" else rows)
    page = DOCS / "results.md"
    before, start, rest = page.read_text("utf-8").partition(f"<!-- {part} -->")
    _, end, after = rest.partition("<!-- end -->")
    if not end:
        sys.exit(f"{page} needs a <!-- {part} --> line, and <!-- end --> after it")
    page.write_text(f"{before}{start}\n\n{table}\n\n{end}{after}", "utf-8")


def main():
    listed = (examples, costs, meshes, interference, broadcast, weighted, randomized, figures)
    parts = {part.__name__: part for part in listed}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    add("--slots", type=int, default=Bench.slots, help="the length of a standard run")
    add("--trace", help="a k7 trace to add to the `interference` part")
    add("--workers", type=int, help="simulations at once (default: all cores)")
    add("--write", action="store_true", help="put the tables and pictures into docs/")
    args = parser.parse_args()
    names = args.parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    if args.write and (args.slots != Bench.slots or ("interference" in names and not args.trace)):
        parser.error("the docs are for the default --slots, and `interference` there needs --trace")
    bench = Bench(args.slots, args.trace, args.workers, args.write)
    for name in names:
        rows = list(parts[name](bench))
        print(f"{name}\n\n{markdown(rows)}\n", flush=True)
        if args.write:
            write_table(name, rows)
    for miss in bench.missed:
        print(f"missed: {miss}", file=sys.stderr)
    return 1 if bench.missed else 0


if __name__ == "__main__":
    sys.exit(main())
