"""The page and its summary. It loads nothing, and its policy lets only its own script run."""

import base64
import hashlib
from collections.abc import Callable, Iterator, Sequence
from importlib.resources import files

from freshslot.accounting.feed import FATES, LOST
from freshslot.accounting.totals import Summary
from freshslot.accounting.units import weighted_age_s
from freshslot.records.digest import Digest
from freshslot.records.expectation import Expectation, Simulated
from freshslot.records.reader import Names
from freshslot.records.replay import Replay
from freshslot.report import freshness, timing
from freshslot.report.applications import applications
from freshslot.report.chart import RUN_COLOURS, chart_style, percent
from freshslot.report.links import links
from freshslot.report.markup import Content, Markup, table, tag, verbatim
from freshslot.report.run import (
    LISTED_PAIRS,
    PLOTTED_PAIRS,
    ChosenRun,
    RunView,
    grants_title,
    run_name,
)
from freshslot.report.spikes import spikes
from freshslot.scenario.problems import counted
from freshslot.summary_text import in_batches, unknown_ages, updates_per_frame
from freshslot.text import number, policy_label, printable, seconds, some_of
from freshslot_agent import __version__

MAX_RUNS = len(RUN_COLOURS)


@chart_style()
def render_report(chosen: Sequence[ChosenRun], expect: Callable[[Digest], Expectation]) -> str:
    """`expect` simulates a run; it is passed in, as the report never imports the simulator."""
    replays, selection = [run.replay for run in chosen], chosen[0].explanation.selection
    ranked = [names for names in _rank_pairs(replays) if selection.has_pair(*names)]
    runs = []
    for (replay, explanation), label, colour in zip(
        chosen, _labels_of(replays), RUN_COLOURS, strict=False
    ):
        digest = Digest(replay, ranked[:LISTED_PAIRS], ranked[:PLOTTED_PAIRS])
        incidents = explanation.incidents()
        runs.append(
            RunView(printable(label), colour, digest, expect(digest), explanation, incidents)
        )
    names = ", ".join(dict.fromkeys(replay.scenario.name for replay in replays))
    subject = f"{len(runs)} runs side by side"
    if len(runs) == 1:
        subject = f"{runs[0].label} for {seconds(runs[0].duration_s)}"
    sections: dict[str, Content] = {"Summary": facts(runs)}
    if drawn := [run for run in runs if run.summary["slots"]]:
        sections |= {
            "Spikes": spikes(drawn),
            "Freshness": tag("div", freshness.overall(drawn), class_="grid"),
            "Pairs": freshness.pair_table(drawn, ranked),
            "Links": links(drawn),
            "Timing": timing.timing(drawn),
        }
    if counts := applications(runs):
        sections["Applications"] = counts
    sections["Events"] = events(runs)
    contents = tag("nav", (tag("a", name, href=f"#{name.lower()}") for name in sections))
    body = [
        tag("header", tag("h1", printable(names), " ", tag("small", subject)), contents),
        warnings(runs),
        headline(runs[0]) if len(runs) == 1 else None,
        (tag("section", tag("h2", name), part, id=name.lower()) for name, part in sections.items()),
        tag("footer", f"Made by freshslot {__version__}."),
    ]
    return _document(printable(f"{names}: {subject}"), body)


def _rank_pairs(replays: Sequence[Replay]) -> list[Names]:
    """Pairs that missed a target or got nothing in any run come first, then the costliest."""
    ranks: dict[Names, tuple[bool, float]] = {}
    for replay in replays:
        for pair in replay.summary["pairs"]:
            names = pair["flow"], pair["destination"]
            rank = pair["target_met"] is False or not pair["updates"], pair["mean_cost"] or 0.0
            ranks[names] = max(rank, ranks.get(names, rank))
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def _policy_of(summary: Summary) -> str:
    return policy_label(summary["policy"], summary["algorithm"])


def _labels_of(replays: Sequence[Replay]) -> list[str]:
    """Return the shortest kind of name that tells the runs apart."""
    policies = [_policy_of(replay.summary) for replay in replays]
    stems = [replay.record.path.stem for replay in replays]
    paths = [replay.record.name for replay in replays]
    numbered = [f"{path} ({number})" for number, path in enumerate(paths, start=1)]
    return next(
        names for names in (policies, stems, paths, numbered) if len(set(names)) == len(replays)
    )


def _document(title: str, body: Content) -> str:
    style, script = (
        Markup(files(__package__).joinpath(name).read_text(encoding="utf-8"))
        for name in ("report.css", "report.js")
    )
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{script_hash}'"
    )
    head = Markup(
        '<meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<link rel="icon" href="data:,">'
    )
    page = tag(
        "html",
        tag("head", head, tag("title", title), tag("style", style)),
        tag("body", tag("main", body), tag("script", script)),
        lang="en",
    )
    return f"<!doctype html>\n{page}\n"


def warnings(runs: Sequence[RunView]) -> Iterator[Content]:
    for run in runs:
        replay = run.digest.replay
        sentences = list(replay.warnings())
        if (selection := run.explanation.selection).has_span:
            first, last = (_time_of_day(run, slot) for slot in (0, run.digest.timeline.slots))
            sentences.append(f"This page covers only {first} to {last}.")
        if selection.pairs:
            pairs = printable(some_of(selection.pairs))
            sentences.append(f"Spikes and pairs are of {pairs} alone, and totals of all pairs.")
        if replay.record.run.simulated:
            sentences.append("This is a simulation's record: what it calls measured was simulated.")
        if emulated := replay.record.start.emulated:
            sentences.append(f"This run was emulated, with {printable(emulated)}.")
            if (true_age_s := run.summary.get("true_age_seconds")) is not None:
                sentences.append(f"Its weighted true age was {seconds(true_age_s)}.")
        if not run.summary["slots"]:
            sentences.append("The run stopped before its first slot, so there are no figures.")
        elif starved := [pair for pair in run.summary["pairs"] if not pair["updates"]]:
            names = (f"{pair['flow']} → {pair['destination']}" for pair in starved)
            sentences.append(f"No update ever arrived for {some_of(names)}.")
        if sentences:
            name = tag("strong", replay.record.short_name, ": ")
            yield tag("p", name, " ".join(sentences), class_="warning", role="alert")


def headline(run: RunView) -> Markup:
    summary, expectation = run.summary, run.expectation
    simulated = expectation.on_measured_links or expectation.as_written
    links = "on the measured links" if expectation.on_measured_links else "on the scenario's links"
    missed = f"{_share(run, 'missed')} missed, {_share(run, 'lost')} lost"
    if (receptions := sum(run.digest.receptions)) > summary["grants"]:
        lost = percent(run.digest.receptions[LOST] / receptions)
        missed = f"to some receiver; {lost} of receptions lost"
    cards = [
        ("Measured cost", number(summary["cost"]), _cost_meaning(run)),
        (
            "Simulated cost",
            number(simulated and simulated.cost),
            links if simulated else "not simulated",
        ),
        ("Mean age", _mean_age(run, in_seconds=True), f"{_mean_age(run)} in the model"),
        ("Targets met", _targets(run), "by mean cost, within 1%"),
        (f"{grants_title([run])} delivered", _share(run, "delivered"), missed),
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
        grants_title(runs): lambda run: (
            f"{run.summary['grants']:,} (link probes: {run.summary['probes']:,})"
        ),
        "Their fates": lambda run: ", ".join(
            f"{_share(run, fate)} {fate}" for fate in FATES if run.summary.get(fate)
        ),
    }
    if any(sum(run.digest.receptions) > run.summary["grants"] for run in runs):
        figures["At each receiver"] = _receptions
    if any(updates_per_frame(run.summary) > 1 for run in runs):
        figures["Updates in a frame"] = lambda run: f"{updates_per_frame(run.summary):.2f}"
    figures["Lag"] = _lag
    setting: dict[str, Callable[[RunView], Content]] = {
        "Policy": lambda run: printable(_policy_of(run.summary)),
        "Scenario": _scenario,
        "Radios": _radios,
        "Started": lambda run: run.digest.replay.record.clock.describe_start(),
        "Length": lambda run: (
            f"{seconds(run.duration_s)}: {run.summary['slots']:,} slots of {seconds(run.slot_s)}"
        ),
        "Warm-up": _warmup,
        "Seed and version": lambda run: (
            f"{run.digest.replay.record.run.seed}, "
            f"freshslot {printable(run.digest.replay.record.start.freshslot)}"
        ),
        "Command": lambda run: printable(run.summary["command"] or "not recorded"),
        "Record": lambda run: run.digest.replay.record.short_name,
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
    for run in runs:
        if remark := unknown_ages(run.digest.replay.summary):
            prefix = f"{run.label}: " if len(runs) > 1 else ""
            yield tag("p", printable(prefix + remark), class_="note")


def events(runs: Sequence[RunView]) -> Iterator[Content]:
    for run in runs:
        digest = run.digest
        rows = [
            (*_when(run, note.true_slot), note.kind, printable(note.subject))
            for note in sorted(digest.happenings, key=lambda note: note.true_slot)
        ]
        counts = ", ".join(f"{n:,} {kind}" for kind, n in digest.happenings_by_kind.most_common(12))
        if len(rows) < digest.happenings_by_kind.total():
            counts += f" ({len(rows)} are listed here, and `freshslot export` writes them all)"
        who = [run_name(run), ": "] if len(runs) > 1 else None
        listing = table(("time of day", "into the run", "slot", "event", "subject"), rows, "<>><<")
        yield tag(
            "details",
            tag("summary", who, f"Events: {printable(counts) or 'none'}"),
            listing if rows else None,
            open="" if 0 < len(rows) <= 12 else None,
        )
        scenario = tag("pre", verbatim(digest.replay.record.scenario_text))
        yield tag("details", tag("summary", who, "The scenario at the start"), scenario)


def _when(run: RunView, true_slot: int) -> tuple[str, str, str]:
    slot = run.explanation.selection.first_slot + true_slot
    return (
        run.whole_clock.text(slot * run.slot_s),
        seconds(slot * run.slot_s) if slot else "0",
        f"{slot:,}",
    )


def _time_of_day(run: RunView, recorded_slot: int) -> str:
    return run.whole_clock.text(run.whole_slot(recorded_slot) * run.slot_s)


def _cost_meaning(run: RunView) -> str:
    age_s = weighted_age_s(run.summary["cost"], run.digest.replay.scenario)
    return "weight × cost(age), summed" if age_s is None else f"{seconds(age_s)} of weighted age"


def _receptions(run: RunView) -> str:
    counts = run.digest.receptions
    shares = (
        f"{percent(n / sum(counts))} {fate}" for fate, n in zip(FATES, counts, strict=True) if n
    )
    return ", ".join(shares)


def _fact_table(runs: Sequence[RunView], rows: dict[str, Callable[[RunView], Content]]) -> Markup:
    header = tag("tr", tag("th"), (tag("th", run_name(run)) for run in runs))
    body = (
        tag("tr", tag("th", name, scope="row"), (tag("td", figure_of(run)) for run in runs))
        for name, figure_of in rows.items()
    )
    head = tag("thead", header) if len(runs) > 1 else None
    return tag("div", tag("table", head, tag("tbody", body), class_="facts"), class_="scroll")


def _beside(run: RunView, simulated: Simulated | None) -> str:
    if simulated is None or simulated.cost is None:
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
    if run.summary["cost"] is None:
        return "-"
    mean = sum(ages) / len(ages)
    return seconds(mean if in_seconds else mean * run.slot_s)


def _lag(run: RunView) -> str:
    usual, most = run.summary["lag"], run.summary["max_lag"]
    lag = f"{usual}{in_batches(run.summary)}"
    return f"mostly {lag}, at most {most}" if most > usual else lag


def _targets(run: RunView) -> str:
    are_met = [p["target_met"] for p in run.summary["pairs"] if p["target_met"] is not None]
    return f"{sum(are_met)} of {len(are_met)}" if are_met else "none set"


def _scenario(run: RunView) -> str:
    scenario = run.digest.replay.scenario
    flows = len(scenario.flows)
    return (
        f"{scenario.name}: {len(scenario.nodes)} nodes, {counted(flows, 'flow')}, "
        f"{scenario.interference.type} interference"
    )


def _radios(run: RunView) -> str:
    if run.digest.replay.record.run.simulated:
        return "none: the record is of a simulation"
    nodes = [node for node in run.digest.nodes.values() if node.state not in (None, "absent")]
    simulated = sum(bool(node.simulated) for node in nodes)
    counts = {"simulated": simulated, "not simulated": len(nodes) - simulated}
    return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count) or "-"


def _warmup(run: RunView) -> str:
    slots = run.summary["warmup_slots"]
    return f"means leave out the first {seconds(slots * run.slot_s)}" if slots else "none"
