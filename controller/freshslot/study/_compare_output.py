"""A comparison as a table, as CSV and as a chart."""

import io
from pathlib import Path
from typing import Any

from freshslot._text import clip, number, printable, table
from freshslot.records._export import write_csv
from freshslot.study._compare import Comparison, PolicyResult

_CSV_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("scenario", "policy", "chosen"), str),
    **dict.fromkeys(("slots", "lag", "seeds"), int),
    **dict.fromkeys(("cost", "half_width", "bound", "ratio_to_bound", "exact_cost"), float),
    "targets_missed": int,
}
_LOGARITHMIC_SPREAD = 20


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
