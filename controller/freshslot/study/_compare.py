"""Several policies on one scenario, over several seeds; and the result as table, CSV or chart."""

import io
import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from freshslot._text import clip, number, printable, table
from freshslot.accounting._ledger import meets_target
from freshslot.policies._registry import BUILT_IN, check_choice, misfit
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._numbering import has_fragments
from freshslot.scenario._policy import policy_text
from freshslot.study._batch import Progress, run_jobs, stop_if_cancelled
from freshslot.study._bound import has_steady_links, lower_bound
from freshslot.study._resolve import resolve
from freshslot.study._simulate import SimulationResult, simulate

CONFIDENCE = 0.95
_CSV_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("scenario", "policy", "chosen"), str),
    **dict.fromkeys(("slots", "lag", "seeds"), int),
    **dict.fromkeys(("cost", "half_width", "bound", "ratio_to_bound", "exact_cost"), float),
    "targets_missed": int,
}
_LOGARITHMIC_SPREAD = 20


@dataclass(frozen=True, kw_only=True)
class PolicyResult:
    policy: str
    """As it was asked for, with its parameters."""
    chosen: str | None
    """For `auto`, the policy that it chose."""
    cost: float
    """The mean over the seeds."""
    half_width: float | None
    """Of the 95% confidence interval of `cost` (Student's t); None with one seed."""
    ratio_to_bound: float | None
    exact_cost: float | None
    """The long-run cost by formula or value iteration, for `randomized` and `optimal`."""
    targets_missed: int | None
    """On the mean over the seeds; None if there are no targets."""
    seed_costs: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    scenario: str
    slots: int
    lag: int
    seeds: tuple[int, ...]
    bound: float | None
    policies: tuple[PolicyResult, ...]
    """Cheapest first."""
    skipped: dict[str, str]
    """Built-in policies that were not run, and why."""

    def as_json(self) -> dict[str, Any]:
        """What `freshslot compare --json` prints."""
        policies = [asdict(row) | {"seed_costs": list(row.seed_costs)} for row in self.policies]
        return asdict(self) | {"seeds": list(self.seeds), "policies": policies}


def compare(
    scenario: Scenario,
    choices: Sequence[PolicyChoice] | None,
    *,
    slots: int,
    seeds: Sequence[int],
    lag: int = 0,
    workers: int | None = None,
    dask: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Without `choices`, every built-in policy that fits."""
    skipped = {}
    if choices is None:
        reasons = {name: misfit(scenario, name) for name in BUILT_IN if name != "auto"}
        skipped = {name: reason for name, reason in reasons.items() if reason}
        choices = [PolicyChoice(name=name) for name in reasons if name not in skipped]
    choices = list(dict.fromkeys(choices))
    for choice in choices:
        check_choice(scenario, choice)
    # Targets and `auto` are settled once, on a channel that none of the compared runs sees.
    spare_seed = max(seeds) + 1
    shared, _ = resolve(scenario, PolicyChoice(), lag=lag, seed=spare_seed)
    settled = []
    for choice in choices:
        setting = scenario if "targets_from" in dict(choice.parameters) else shared
        settled.append(resolve(setting, choice, lag=lag, seed=spare_seed))
    jobs = [
        partial(simulate, *setting, slots, seed, lag, progress=stop_if_cancelled)
        for setting in settled
        for seed in seeds
    ]
    plug_ins = any(choice.name not in BUILT_IN for choice in choices)
    runs = run_jobs(jobs, workers=workers, dask=dask, progress=progress, in_python=plug_ins)
    bound = lower_bound(scenario)
    rows = [
        _summarise(scenario, choice, runs[row * len(seeds) : (row + 1) * len(seeds)], bound)
        for row, choice in enumerate(choices)
    ]
    return Comparison(
        scenario=scenario.name,
        slots=slots,
        lag=lag,
        seeds=tuple(seeds),
        bound=bound,
        policies=tuple(sorted(rows, key=lambda row: row.cost)),
        skipped=skipped,
    )


def half_width(samples: Sequence[float]) -> float | None:
    if len(samples) < 2:
        return None
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))
    return quantile * statistics.stdev(samples) / math.sqrt(len(samples))


def _summarise(
    scenario: Scenario, asked: PolicyChoice, runs: Sequence[SimulationResult], bound: float | None
) -> PolicyResult:
    costs = tuple(run.cost for run in runs)
    cost, first = statistics.fmean(costs), runs[0]
    verdicts = [
        meets_target(statistics.fmean(run.pairs[index].mean_cost for run in runs), pair.target)
        for index, pair in enumerate(first.pairs)
        if pair.target is not None
    ]
    # The bound assumes that a slot's losses are not known when it is chosen.
    foresees = bool(dict(asked.parameters).get("channel_state"))
    return PolicyResult(
        policy=policy_text(asked),
        chosen=first.policy if asked.name == "auto" else None,
        cost=cost,
        half_width=half_width(costs),
        ratio_to_bound=cost / bound if bound and not foresees else None,
        exact_cost=_exact_cost(scenario, asked.name, first.lag),
        targets_missed=verdicts.count(False) if verdicts else None,
        seed_costs=costs,
    )


def _exact_cost(scenario: Scenario, name: str, lag: int) -> float | None:
    on_demand = all(flow.sampling.type == "on-demand" for flow in scenario.flows)
    if (
        name == "randomized"
        and on_demand
        and has_steady_links(scenario)
        and not has_fragments(scenario)
    ):
        from freshslot.policies.baselines.randomized._rule import closed_form_cost

        return closed_form_cost(scenario)
    if name == "optimal" and lag == 0:
        from freshslot.policies.baselines.optimal._model import solved

        if found := solved(scenario):
            return math.fsum(found[1].flow_costs)
    return None


def as_table(comparison: Comparison, why_no_bound: str | None) -> str:
    rows = [["policy", "cost", "95% interval", "to bound", "exact", "targets"]]
    for row in comparison.policies:
        missed = row.targets_missed
        rows.append(
            [
                _label(row),
                number(row.cost),
                "" if row.half_width is None else f"+/- {_margin(row.half_width, row.cost)}",
                "" if row.ratio_to_bound is None else _ratio(row.ratio_to_bound),
                "" if row.exact_cost is None else number(row.exact_cost),
                "" if missed is None else f"{missed} missed" if missed else "met",
            ]
        )
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    lines = [printable(_title(comparison)), ""]
    lines += table(list(zip(*columns, strict=True)), "<".ljust(len(columns), ">"))
    if comparison.bound is None:
        lines += ["", f"no lower bound: {why_no_bound}"]
    else:
        lines += ["", f"lower bound {number(comparison.bound)}"]
    lines += [printable(f"{name} left out: {why}") for name, why in comparison.skipped.items()]
    return "\n".join(lines)


def as_csv(comparison: Comparison) -> str:
    from freshslot.records._export import write_csv

    shared: dict[str, Any] = comparison.as_json() | {"seeds": len(comparison.seeds)}
    rows = [tuple((shared | row)[column] for column in _CSV_COLUMNS) for row in shared["policies"]]
    file = io.BytesIO()
    write_csv(file, _CSV_COLUMNS, rows)
    return file.getvalue().decode()


def plot(comparison: Comparison, path: Path) -> None:
    from freshslot.study._plots import look_of, new_figure, save

    rows = comparison.policies
    figure, (axes,) = new_figure(8.5, 1.4 + 0.36 * len(rows))
    costs = [row.cost for row in rows]
    for place, row in enumerate(rows):
        color = look_of(row.chosen or row.policy.partition(":")[0]).color
        axes.errorbar(row.cost, place, xerr=row.half_width or None, fmt="o", color=color, capsize=4)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), [_figures(row) for row in rows])
    figures.spines["right"].set_visible(False)
    figures.tick_params(length=0)
    if comparison.bound:
        label = f"lower bound, {number(comparison.bound)}"
        axes.axvline(comparison.bound, color="#333333", linestyle="--", linewidth=1, label=label)
        figure.legend(loc="outside lower right", frameon=False, fontsize=9)
    if min(costs) > 0 and max(costs) > _LOGARITHMIC_SPREAD * min(costs):
        axes.set_xscale("log")
    labels = [clip(printable(_label(row)), 44) for row in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel("cost, with its 95% interval" if len(comparison.seeds) > 1 else "cost")
    axes.set_title(printable(_title(comparison)), loc="left", size=11, parse_math=False)
    save(figure, path)


def _figures(row: PolicyResult) -> str:
    ratio = "" if row.ratio_to_bound is None else f"  ({_ratio(row.ratio_to_bound)} × bound)"
    return number(row.cost) + ratio


def _margin(half_width: float, cost: float) -> str:
    """To as many decimals as the cost shows."""
    shown = number(cost)
    if "e" in shown or cost < 1:
        return f"{half_width:.2g}"
    return f"{half_width:,.{len(shown.partition('.')[2])}f}"


def _ratio(ratio: float) -> str:
    return f"{ratio:.3f}" if ratio < 100 else number(ratio)


def _label(row: PolicyResult) -> str:
    return f"{row.policy} ({row.chosen})" if row.chosen else row.policy


def _title(comparison: Comparison) -> str:
    seeds = f"{len(comparison.seeds)} seed{'s' * (len(comparison.seeds) > 1)}"
    name = clip(comparison.scenario, 40)
    return f"{name}: {seeds} of {comparison.slots:,} slots, lag {comparison.lag}"
