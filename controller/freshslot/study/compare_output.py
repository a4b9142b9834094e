"""Show a comparison as a table, as CSV or as a chart."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from freshslot.provenance import Provenance
from freshslot.scenario.problems import counted
from freshslot.study.comparison import Comparison
from freshslot.study.measures import Measure, measure_for
from freshslot.study.policy_result import PolicyResult
from freshslot.study.simulate import as_published
from freshslot.text import clip, number, printable, seconds, slots_and_time, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CSV_COLUMNS: dict[str, type] = {
    **dict.fromkeys(("scenario", "policy", "chosen"), str),
    **dict.fromkeys(("slots", "lag", "seeds"), int),
    **dict.fromkeys(("cost", "half_width", "bound", "ratio_to_bound", "exact_cost"), float),
    "targets_missed": int,
    **dict.fromkeys(("slot_seconds", "mean_age", "mean_age_seconds"), float),
    **dict.fromkeys(("age_half_width_seconds", "p99_age"), float),
    "max_age": int,
    "algorithm": str,
    "pairs_without_mean": int,
    "air": str,
    **dict.fromkeys(("true_age_seconds", "true_age_half_width_seconds"), float),
    **{
        name + end: float
        for name in (
            *("cost", "mean_age_seconds", "true_age_seconds", "p99_age_seconds"),
            *("true_p99_age_seconds", "share_of_targets_met", "ratio_to_best"),
        )
        for end in ("", "_low", "_high")
    },
    **dict.fromkeys(("networks", "first_seed"), int),
    "version": str,
}


def as_table(comparison: Comparison, why_no_bound: str | None) -> str:
    rows = without_empty_columns(table_rows(comparison))
    lines = [
        printable(title(comparison.scenario, [comparison])),
        "",
        *table(rows, "<".ljust(len(rows[0]), ">")),
    ]
    if comparison.air:
        lines.append("")
    elif comparison.bound is None:
        lines += ["", f"no lower bound: {why_no_bound}"]
    else:
        lines += ["", f"lower bound {number(comparison.bound)}"]
    lines += [printable(f"{name} left out: {why}") for name, why in comparison.skipped.items()]
    return "\n".join([*lines, *notes([comparison])])


def table_rows(comparison: Comparison) -> list[list[str]]:
    """Return a header, and a row for each policy."""
    if comparison.air:
        return _emulated_rows(comparison)
    ages = ["mean age", "p99", "peak"]
    rows = [["policy", "cost", "95% interval", "to bound", "exact", *ages, "targets", "to best"]]
    for row in comparison.policies:
        # Under `slot: auto`, each network has a slot of its own.
        slot_s = (row.mean_age_seconds or 0) / (row.mean_age or 1)
        rows.append(
            [
                row.label,
                row.why_no_cost if row.pairs_without_mean else number(row.cost),
                _margin(row) if comparison.networks == 1 else _span(row, "cost", number),
                "" if row.ratio_to_bound is None else _ratio(row.ratio_to_bound),
                "" if row.exact_cost is None else number(row.exact_cost),
                *(
                    "" if age is None else slots_and_time(age, slot_s)
                    for age in (row.mean_age, row.p99_age and round(row.p99_age), row.max_age)
                ),
                _targets(row, comparison),
                _to_best(row, comparison),
            ]
        )
    return rows


def _emulated_rows(comparison: Comparison) -> list[list[str]]:
    rows = [
        ["policy", "true age", "95% interval", "p99", "slot", "lag", "cost", "targets", "to best"]
    ]
    for row in comparison.policies:
        margin_s = row.true_age_half_width_seconds
        margin = "" if margin_s is None else f"+/- {seconds(margin_s)}"
        rows.append(
            [
                row.label,
                row.why_no_cost if row.pairs_without_mean else seconds(row.true_age_seconds),
                margin if comparison.networks == 1 else _span(row, "true_age_seconds", seconds),
                "" if row.pairs_without_mean else seconds(row.true_p99_age_seconds),
                seconds(row.slot_seconds),
                str(row.lag),
                "" if row.pairs_without_mean else number(row.cost),
                _targets(row, comparison),
                _to_best(row, comparison),
            ]
        )
    return rows


def _span(row: PolicyResult, column: str, write: Callable[[float], str]) -> str:
    low, high = getattr(row, f"{column}_low"), getattr(row, f"{column}_high")
    return "" if low is None else f"{write(low)} to {write(high)}"


def _targets(row: PolicyResult, comparison: Comparison) -> str:
    missed = row.targets_missed
    if missed and comparison.networks > 1:
        return f"{_percent(row.share_of_targets_met or 0)} met"
    return "" if missed is None else f"{missed} missed" if missed else "met"


def _percent(share: float) -> str:
    """A missed target never rounds to 100%."""
    return f"{share if share == 1 else min(share, 0.99):.0%}"


def _to_best(row: PolicyResult, comparison: Comparison) -> str:
    """Bands over networks are wide, and only this ratio then tells two policies apart."""
    if comparison.networks == 1 or row.ratio_to_best is None or row is comparison.policies[0]:
        return ""
    return f"{number(row.ratio_to_best)} ({_span(row, 'ratio_to_best', number)})"


def without_empty_columns(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def notes(comparisons: Sequence[Comparison]) -> list[str]:
    assumed = dict.fromkeys(text for each in comparisons for text in each.assumptions)
    legend = "ages are in slots and in time; p99 and peak are those of the worst pair"
    if comparisons[0].air:
        legend = "the true age is a mean by weight; a cost counts the slots of its own row"
    lines = [legend]
    if comparisons[0].networks > 1:
        lines.append(
            "each seed has its own network, the same for every policy; "
            "`to best` compares them network by network"
        )
    elif len(comparisons[0].seeds) > 1:
        lines.append("all seeds share one network, so the figures hold for it alone")
    lines += [f"assumes that {text}" for text in assumed]
    return [*lines, printable(comparisons[0].provenance.caption)]


def tidy_rows(comparison: Comparison) -> list[dict[str, Any]]:
    shared = vars(comparison) | {
        "seeds": len(comparison.seeds),
        "first_seed": comparison.seeds[0],
        "version": comparison.provenance.version,
    }
    rows = (shared | vars(row) for row in comparison.policies)
    return [{column: row[column] for column in CSV_COLUMNS} for row in rows]


def as_csv(comparison: Comparison) -> str:
    return csv_text(CSV_COLUMNS, tidy_rows(comparison), comparison.provenance)


def csv_text(
    columns: Mapping[str, type], rows: Sequence[Mapping[str, Any]], provenance: Provenance
) -> str:
    from freshslot.records.export import write_csv

    published = [as_published(row.items()) for row in rows]
    # A swept key may hold a flow's name, which is any text.
    header = {
        '"{}"'.format(name.replace('"', '""')) if "," in name or '"' in name else name: kind
        for name, kind in columns.items()
    }
    file = io.BytesIO()
    write_csv(file, header, [tuple(map(row.get, columns)) for row in published], provenance)
    return file.getvalue().decode()


def chart(comparison: Comparison, measure_name: str | None = None) -> "Figure":
    from freshslot.study.plots import add_provenance, fit_to_bands, look_of, new_figure

    rows, measure = comparison.policies, measure_for(measure_name, [comparison])
    figure, (axes,) = new_figure(8.5, 2.0 + 0.36 * len(rows))
    bands = list(map(measure.of, rows))
    for place, (row, band) in enumerate(zip(rows, bands, strict=True)):
        color = look_of(row.chosen or row.policy.partition(":")[0]).color
        if band:
            mean, low, high = band
            margins = [[mean - low], [high - mean]] if low < high else None
            axes.errorbar(mean, place, xerr=margins, fmt="o", color=color, capsize=4)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), [_figures(row, measure) for row in rows])
    figures.spines["right"].set_visible(False)
    figures.tick_params(length=0)
    if (bound := comparison.bound) and measure.name == "cost":
        label = f"lower bound, {number(bound)}"
        axes.axvline(bound, color="#333333", linestyle="--", linewidth=1, label=label)
        axes.legend(loc="upper right", frameon=False, fontsize=9)
        bands.append((bound, bound, bound))
    fit_to_bands(axes, "x", list(filter(None, bands)), measure.is_share)
    labels = [clip(printable(row.label), 44) for row in rows]
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel(measure.axis_label(comparison).replace("\n", ", "))
    axes.set_title(
        printable(title(comparison.scenario, [comparison])), loc="left", size=11, parse_math=False
    )
    add_provenance(figure, comparison.provenance, measure.flags)
    return figure


def _figures(row: PolicyResult, measure: Measure) -> str:
    band = measure.of(row)
    if measure.is_share:
        return _percent(band[0]) if band else "no targets"
    if band is None:
        return row.why_no_cost
    if measure.name != "cost":
        return seconds(band[0])
    ratio = "" if row.ratio_to_bound is None else f"  ({_ratio(row.ratio_to_bound)} × bound)"
    return number(row.cost) + ratio


def _margin(row: PolicyResult) -> str:
    """Write the interval's half width to as many decimals as the cost shows."""
    if row.half_width is None:
        return ""
    shown = number(row.cost)
    if "e" in shown or row.cost < 1:
        return f"+/- {row.half_width:.2g}"
    return f"+/- {row.half_width:,.{len(shown.partition('.')[2])}f}"


def _ratio(ratio: float) -> str:
    return f"{ratio:.3f}" if ratio < 100 else number(ratio)


def title(name: str, comparisons: Sequence[Comparison]) -> str:
    """Return a title, which names the lag only if all the comparisons have the same."""
    first = comparisons[0]
    if first.air:
        length = seconds(first.slots * first.slot_seconds)
        return f"{clip(name, 40)}: {counted(len(first.seeds), 'seed')} of {length}, {first.air} air"
    shortest = min(each.slots for each in comparisons)
    longest = max(each.slots for each in comparisons)
    length = counted(longest, "slot")
    if shortest < longest:
        length = f"{shortest:,} to {length}"
    lag = f", lag {first.lag}" if all(each.lag == first.lag for each in comparisons) else ""
    return f"{clip(name, 40)}: {counted(len(first.seeds), 'seed')} of {length}{lag}"
