"""Figures 3 to 9 of Tripathi, Talak and Modiano, arXiv:2111.09217: numbers and pictures."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from freshslot.outputs import save_text
from freshslot.policies.registry import algorithm_of
from freshslot.provenance import Provenance
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.bound import lower_bound
from freshslot.study.graphs import all_to_all, cost_star, line, weighted_star
from freshslot.study.jobs import Progress, run_jobs, stop_if_cancelled
from freshslot.study.plots import BOUND, add_provenance, look_of, new_figure, save
from freshslot.study.resolve import with_targets
from freshslot.study.simulate import Simulation, simulate
from freshslot.text import policy_label

DEBT_FIGURE = 5
PRINTED_TARGETS = (45.0, 14.52, 17.2, 11.0)
"""Section VI prints these for 15·A, e^A, A² and A³, with the last two swapped."""
CORRECTED_TARGETS = (45.0, 14.52, 11.0, 17.2)

_TARGETLESS = ("age-debt-flow", "age-debt-gradient", "relay-index")
_QUICK_SLOTS = 3_000
_DEBT_SLOTS, _QUICK_DEBT_SLOTS = 500, 100
_CLOSE_RATIO = 1.6
_MANY_POINTS = 40
_HIGHEST_COST = 1e7
"""A curve may leave the chart, so that the rest stay apart."""


@dataclass(frozen=True)
class PaperFigure:
    title: str
    x_label: str
    y_label: str
    scenarios: list[Scenario]
    sizes: list[int] | None
    """These place the scenarios on the x axis. Without them, the reference's cost ranks them."""
    reference: str
    """This policy's cost for each pair becomes age debt's target."""
    others: tuple[str, ...]
    slots: int = 200_000
    logarithmic: bool = False
    per_pair: bool = False
    """Divide by the number of pairs, so that networks of different sizes compare."""

    @property
    def policies(self) -> tuple[str, ...]:
        return (self.reference, *self.others, "age-debt", *_TARGETLESS)


def sweep_of(figure: int, *, quick: bool) -> PaperFigure:
    if figure == 3:
        sizes = [2, 6] if quick else list(range(2, 21, 2))
        return PaperFigure(
            "One hop, lossy links, weighted ages",
            "sources",
            "weighted sum of ages",
            [weighted_star(size) for size in sizes],
            sizes,
            "max-weight",
            ("whittle", "randomized", "age-difference"),
        )
    if figure == 4:
        sizes = [2, 4] if quick else list(range(2, 13))
        return PaperFigure(
            "One hop, reliable links, costs 15·A, e^A, A² and A³ in turn",
            "sources",
            "sum of costs",
            [cost_star(size) for size in sizes],
            sizes,
            "whittle",
            ("age-difference", "round-robin"),
            logarithmic=True,
        )
    if figure in (6, 7):
        sizes = [3, 6] if quick else list(range(3, 17))
        senders = "odd or even nodes send" if figure == 6 else "one node sends"
        return PaperFigure(
            f"One flow along a line, {senders} in a slot",
            "nodes",
            "mean age at the destination (slots)",
            [line(size, alternate=figure == 6) for size in sizes],
            sizes,
            "randomized",
            ("age-difference",),
        )
    if figure == 8:
        title = "All-to-all broadcast on the connected graphs of 5 and 6 nodes"
        y_label, graphs = "mean age (slots)", all_to_all(5) + all_to_all(6)
    else:
        title = "All-to-all broadcast on the connected graphs of 5 nodes, one source weighted 15"
        y_label, graphs = "mean weighted age", all_to_all(5, first_weight=15)
    graphs = graphs[:: len(graphs) // 2] if quick else graphs
    x_label = "graph, in order of mcds's cost"
    # Nothing is random on these graphs, so shorter runs are enough.
    return PaperFigure(
        title, x_label, y_label, graphs, None, "mcds", (), slots=50_000, per_pair=True
    )


@dataclass(frozen=True)
class Effort:
    quick: bool = False
    seed: int = 0
    workers: int | None = None
    dask: str | None = None


def reproduce(figure: int, files: tuple[Path, Path], effort: Effort, progress: Progress) -> None:
    """Write one figure's picture and its CSV, in place of any earlier ones."""
    picture, numbers = files
    command = f"freshslot reproduce --figure {figure} --seed {effort.seed}"
    provenance = Provenance(
        command=f"{command} --quick" if effort.quick else command, seeds=(effort.seed,)
    )
    if figure == DEBT_FIGURE:
        slots = _QUICK_DEBT_SLOTS if effort.quick else _DEBT_SLOTS
        corrected = debt_trace(CORRECTED_TARGETS, slots)
        printed = debt_trace(PRINTED_TARGETS, slots)
        algorithm = _algorithm(cost_star(len(PRINTED_TARGETS)))
        debts = zip(range(1, slots + 1), corrected, printed, [algorithm] * slots, strict=True)
        header = ["slot", "debt_corrected_targets", "debt_printed_targets", "algorithm"]
        _write_csv(numbers, header, list(debts), provenance)
        draw_debts(corrected, printed, algorithm, picture, provenance)
        return
    sweep = sweep_of(figure, quick=effort.quick)
    slots = _QUICK_SLOTS if effort.quick else sweep.slots
    jobs = [
        partial(sweep_point, each, sweep.policies, slots, effort.seed) for each in sweep.scenarios
    ]
    points = run_jobs(jobs, workers=effort.workers, dask=effort.dask, progress=progress)
    named = list(zip(sweep.scenarios, points, strict=True))
    if sweep.per_pair:
        named = [
            (s, {key: cost / len(s.pairs) for key, cost in point.items()}) for s, point in named
        ]
    if sweep.sizes is None:
        named.sort(key=lambda row: row[1][sweep.reference])
    places = sweep.sizes or list(range(1, len(named) + 1))
    series = {key: [point[key] for _, point in named] for key in points[0]}
    header = ["rank" if sweep.sizes is None else sweep.x_label, "scenario", *series, "algorithm"]
    names = [scenario.name for scenario, _ in named]
    algorithms = [_algorithm(scenario) for scenario, _ in named]
    rows = list(zip(places, names, *series.values(), algorithms, strict=True))
    _write_csv(numbers, header, rows, provenance)
    algorithm = " or ".join(sorted(set(algorithms)))
    draw_sweep(figure, sweep, places, series, algorithm, picture, provenance)


def _algorithm(scenario: Scenario) -> str:
    """Return the rule of `age-debt` when every pair has a target, as in all these figures."""
    targeted = with_targets(scenario, [1.0] * len(scenario.pairs))
    return algorithm_of(targeted, PolicyChoice(name="age-debt"))


def sweep_point(
    scenario: Scenario, policies: Sequence[str], slots: int, seed: int
) -> dict[str, float]:
    """Return each policy's cost. Age debt is given the first one's costs as its targets."""
    costs: dict[str, float] = {}
    targeted = scenario
    for name in policies:
        setting = targeted if name == "age-debt" else scenario
        result = simulate(setting, PolicyChoice(name=name), slots, seed, progress=stop_if_cancelled)
        if not costs:
            targeted = with_targets(scenario, [pair.counted_cost for pair in result.pairs])
        # Without a mean there is nothing to draw, and the curve has a gap.
        costs[name] = math.nan if result.without_mean else result.cost
    if (bound := lower_bound(scenario)) is not None:
        costs[BOUND] = bound
    return costs


def debt_trace(targets: Sequence[float], slots: int) -> list[float]:
    """Return the sum of age debt's debts after each slot, on the star with four costs."""
    scenario = with_targets(cost_star(len(targets)), list(targets))
    simulation = Simulation(scenario, PolicyChoice(name="age-debt"), slots)
    trace = []
    for _ in range(slots):
        simulation.advance(1)
        trace.append(sum(simulation.planner.rule.debts() or ()))
    return trace


def _write_csv(
    path: Path, header: list[str], rows: Sequence[Sequence[object]], provenance: Provenance
) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*header, "version", "command"])
    for row in rows:
        cells = [f"{value:.6g}" if isinstance(value, float) else value for value in row]
        writer.writerow([*cells, provenance.version, provenance.command])
    save_text(text.getvalue(), str(path), force=True)


def draw_sweep(
    number: int,
    sweep: PaperFigure,
    places: Sequence[int],
    series: dict[str, list[float]],
    algorithm: str,
    path: Path,
    provenance: Provenance,
) -> None:
    """Draw costs on the left, and on the right their ratios, which tell close curves apart."""
    figure, (left, right) = new_figure(13, 4.6, panels=2)
    base_name = "age-difference" if sweep.reference == "randomized" else sweep.reference
    base = series[base_name]
    for name, costs in series.items():
        label = name
        if name == "age-debt":
            label = f"{policy_label(name, algorithm)}, targets from {sweep.reference}"
        _draw(left, places, costs, name, label, joined=sweep.sizes is not None)
        ratios = [cost / other for cost, other in zip(costs, base, strict=True)]
        if sweep.sizes is None or max(ratios) < _CLOSE_RATIO:
            _draw(right, places, ratios, name, None, joined=sweep.sizes is not None)
    if sweep.logarithmic:
        left.set_yscale("log")
        left.set_ylim(min(base) / 2, min(left.get_ylim()[1], _HIGHEST_COST))
    left.set_ylabel(sweep.y_label)
    right.set_ylabel(f"ratio to {base_name}")
    right.ticklabel_format(axis="y", useOffset=False)
    low, high = right.get_ylim()
    right.set_ylim(min(low, 0.97), max(high, 1.03))
    for axes in (left, right):
        axes.set_xlabel(sweep.x_label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.suptitle(f"Figure {number}. {sweep.title}", x=0.01, ha="left")
    figure.legend(loc="outside right center", frameon=False)
    add_provenance(figure, provenance)
    save(figure, path, force=True)


def draw_debts(
    corrected: Sequence[float],
    printed: Sequence[float],
    algorithm: str,
    path: Path,
    provenance: Provenance,
) -> None:
    figure, panels = new_figure(10.5, 4.0, panels=2)
    cases = (
        (corrected, CORRECTED_TARGETS, "The optimal costs as targets"),
        (printed, PRINTED_TARGETS, "The targets as printed"),
    )
    for axes, (trace, targets, title) in zip(panels, cases, strict=True):
        axes.plot(range(1, len(trace) + 1), trace, color=look_of("age-debt").color, linewidth=0.8)
        axes.set_title(f"{title}: {', '.join(map(str, targets))}", loc="left", size=10)
        axes.set(xlabel="slot", ylabel="sum of the four debts", ylim=(0, 1.15 * max(trace)))
    label = policy_label("age-debt", algorithm)
    figure.suptitle(f"Figure 5. {label} with costs 15·A, e^A, A² and A³", x=0.01, ha="left")
    add_provenance(figure, provenance)
    save(figure, path, force=True)


def _draw(
    axes: Axes,
    places: Sequence[int],
    values: Sequence[float],
    name: str,
    label: str | None,
    *,
    joined: bool,
) -> None:
    if name == BOUND:
        axes.plot(places, values, color="#333333", linestyle="--", linewidth=1, label=label)
    elif name == "mcds":
        axes.plot(places, values, color=look_of(name).color, linewidth=1.2, label=label)
    else:
        look = look_of(name)
        axes.plot(
            places,
            values,
            color=look.color,
            marker=look.marker,
            markersize=3.5 if len(places) > _MANY_POINTS else 6.5,
            markerfacecolor="none",
            linewidth=1.2 if joined else 0,
            label=label,
        )
