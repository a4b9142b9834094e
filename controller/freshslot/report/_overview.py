"""The top of the page, and the run's events and scenario at the bottom."""

from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime

from freshslot._text import number, printable, seconds, some_of
from freshslot.accounting._feed import FATES
from freshslot.records._digest import Simulated
from freshslot.report._chart import percent
from freshslot.report._markup import Content, Markup, table, tag
from freshslot.report._run import RunView


def run_name(run: RunView) -> Markup:
    key = tag("span", class_="key", style=f"background:{run.colour}")
    return tag("span", key, printable(run.label), class_="run")


def warnings(runs: Sequence[RunView]) -> Iterator[Content]:
    for run in runs:
        replay = run.digest.replay
        sentences = list(replay.warnings())
        if not run.summary["slots"]:
            sentences.append("The run stopped before its first slot, so there are no figures.")
        elif starved := [pair for pair in run.summary["pairs"] if not pair["updates"]]:
            names = (f"{pair['flow']} → {pair['destination']}" for pair in starved)
            sentences.append(f"No update ever arrived for {some_of(names)}.")
        if sentences:
            name = tag("strong", printable(replay.record.path.name), ": ")
            yield tag("p", name, " ".join(sentences), class_="warning", role="alert")


def headline(run: RunView) -> Markup:
    summary, expectation = run.summary, run.expectation
    simulated = expectation.on_measured_links or expectation.as_written
    links = "on the measured links" if expectation.on_measured_links else "on the scenario's links"
    missed = f"{_share(run, 'missed')} missed, {_share(run, 'lost')} lost"
    cards = [
        ("Measured cost", number(summary["cost"]), "weight × cost(age), summed"),
        (
            "Simulated cost",
            number(simulated and simulated.cost),
            links if simulated else "not simulated",
        ),
        ("Mean age", _mean_age(run, in_seconds=True), f"{_mean_age(run)} in the model"),
        ("Targets met", _targets(run), "by mean cost, within 1%"),
        ("Grants delivered", _share(run, "delivered"), missed),
    ]
    return tag(
        "div",
        (
            tag("div", tag("span", name), tag("strong", value), tag("span", note), class_="card")
            for name, value, note in cards
        ),
        class_="cards",
    )


def facts(runs: Sequence[RunView]) -> Iterator[Content]:
    figures: dict[str, Callable[[RunView], Content]] = {
        "Measured cost": lambda run: tag("strong", number(run.summary["cost"]), class_="cost"),
        "Simulated, measured links": lambda run: _beside(run, run.expectation.on_measured_links),
        "Simulated, scenario's links": lambda run: _beside(run, run.expectation.as_written),
        "Mean age": lambda run: f"{_mean_age(run)} (measured {_mean_age(run, in_seconds=True)})",
        "Targets met": _targets,
        "Grants": lambda run: f"{run.summary['grants']:,} (link probes: {run.summary['probes']:,})",
        "Their fates": lambda run: ", ".join(
            f"{_share(run, fate)} {fate}" for fate in FATES if run.summary[fate]
        ),
        "Lag": _lag,
    }
    setting: dict[str, Callable[[RunView], Content]] = {
        "Policy": lambda run: printable(run.summary["policy"]),
        "Scenario": _scenario,
        "Radios": _radios,
        "Started": _started,
        "Length": lambda run: (
            f"{seconds(run.duration_s)}: {run.summary['slots']:,} slots of {seconds(run.slot_s)}"
        ),
        "Warm-up": lambda run: f"means leave out the first {run.summary['warmup_slots']:,} slots",
        "Seed and version": lambda run: (
            f"{run.digest.replay.record.run.seed}, "
            f"freshslot {printable(run.digest.replay.record.start.freshslot)}"
        ),
        "Record": lambda run: printable(run.digest.replay.record.path.name),
    }
    if len(runs) == 1:
        yield tag("div", _fact_table(runs, figures), _fact_table(runs, setting), class_="grid")
    else:
        yield _fact_table(runs, figures | setting)
    for remark in dict.fromkeys(run.expectation.remark for run in runs):
        who = [run.label for run in runs if run.expectation.remark == remark]
        if remark:
            prefix = f"{', '.join(who)}: " if len(who) < len(runs) else ""
            yield tag("p", printable(prefix + remark), class_="note")


def events(runs: Sequence[RunView]) -> Iterator[Content]:
    for run in runs:
        digest = run.digest
        rows = [
            (*_when(run, note.slot), note.kind, printable(note.subject))
            for note in digest.happenings
        ]
        counts = ", ".join(f"{n:,} {kind}" for kind, n in digest.happenings_by_kind.most_common(12))
        if len(rows) < digest.happenings_by_kind.total():
            counts += f" ({len(rows)} are listed here, and `freshslot export` writes them all)"
        who = [run_name(run), ": "] if len(runs) > 1 else None
        listing = table(("time", "slot", "event", "subject"), rows, ">><<")
        yield tag(
            "details",
            tag("summary", who, f"Events: {printable(counts) or 'none'}"),
            listing if rows else None,
            open="" if 0 < len(rows) <= 12 else None,
        )
        scenario = tag("pre", digest.replay.record.scenario_text)
        yield tag("details", tag("summary", who, "The scenario at the start"), scenario)


def _when(run: RunView, slot: int) -> tuple[str, str]:
    return seconds(slot * run.slot_s) if slot else "0", f"{slot:,}"


def _fact_table(runs: Sequence[RunView], rows: dict[str, Callable[[RunView], Content]]) -> Markup:
    header = tag("tr", tag("th"), (tag("th", run_name(run)) for run in runs))
    body = (
        tag("tr", tag("th", name, scope="row"), (tag("td", cell(run)) for run in runs))
        for name, cell in rows.items()
    )
    head = tag("thead", header) if len(runs) > 1 else None
    return tag("div", tag("table", head, tag("tbody", body), class_="facts"), class_="scroll")


def _beside(run: RunView, simulated: Simulated | None) -> str:
    if simulated is None:
        return "-"
    text = f"{number(simulated.cost)} ± {number(simulated.margin)}"
    if run.summary["cost"] is None or simulated.cost <= 0:
        return text
    return f"{text} (measured is {number(run.summary['cost'] / simulated.cost)} × this)"


def _share(run: RunView, fate: str) -> str:
    return percent(run.summary[fate] / run.summary["grants"]) if run.summary["grants"] else "-"


def _mean_age(run: RunView, in_seconds: bool = False) -> str:
    key = "measured_age_seconds" if in_seconds else "mean_age"
    ages = [pair[key] for pair in run.summary["pairs"] if pair[key] is not None]
    if not ages:
        return "-"
    mean = sum(ages) / len(ages)
    return seconds(mean) if in_seconds else f"{number(mean)} slots"


def _lag(run: RunView) -> str:
    usual, most = run.summary["lag"], run.summary["max_lag"]
    return f"mostly {usual}, at most {most}" if most > usual else str(usual)


def _targets(run: RunView) -> str:
    verdicts = [p["target_met"] for p in run.summary["pairs"] if p["target_met"] is not None]
    return f"{sum(verdicts)} of {len(verdicts)}" if verdicts else "none set"


def _scenario(run: RunView) -> str:
    scenario = run.digest.replay.scenario
    flows = len(scenario.flows)
    return (
        f"{scenario.name}: {len(scenario.nodes)} nodes, {flows} flow{'s' * (flows != 1)}, "
        f"{scenario.interference.type} interference"
    )


def _radios(run: RunView) -> str:
    nodes = [node for node in run.digest.nodes.values() if node.state not in (None, "absent")]
    simulated = sum(bool(node.simulated) for node in nodes)
    counts = {"simulated": simulated, "not simulated": len(nodes) - simulated}
    return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count) or "-"


def _started(run: RunView) -> str:
    record = run.digest.replay.record
    unix_s = record.condition.slot_zero_unix_s or record.start.unix_s
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
