"""Put the page together. It loads nothing, and its policy lets only its own script run."""

import base64
import hashlib
from collections.abc import Callable, Sequence
from importlib.resources import files

from freshslot._text import printable, seconds
from freshslot.records._digest import Digest, Expectation
from freshslot.records._replay import Replay
from freshslot.report import _freshness, _links, _overview, _timing
from freshslot.report._chart import RUN_COLOURS
from freshslot.report._markup import Content, Markup, tag
from freshslot.report._run import LISTED_PAIRS, PLOTTED_PAIRS, RunView, labels_of, rank_pairs
from freshslot_agent import __version__

MAX_RUNS = len(RUN_COLOURS)


def render_report(replays: Sequence[Replay], expect: Callable[[Digest], Expectation]) -> str:
    """`expect` simulates a run; it is passed in, as telemetry never imports the simulator."""
    ranked = rank_pairs(replays)
    runs = []
    for replay, label, colour in zip(replays, labels_of(replays), RUN_COLOURS, strict=False):
        digest = Digest(replay, ranked[:LISTED_PAIRS], ranked[:PLOTTED_PAIRS])
        runs.append(RunView(printable(label), colour, digest, expect(digest)))
    names = ", ".join(dict.fromkeys(replay.scenario.name for replay in replays))
    subject = f"{len(runs)} runs side by side"
    if len(runs) == 1:
        subject = f"{runs[0].label} for {seconds(runs[0].duration_s)}"
    sections: dict[str, Content] = {"Summary": _overview.facts(runs)}
    if drawn := [run for run in runs if run.summary["slots"]]:
        sections |= {
            "Freshness": tag("div", _freshness.overall(drawn), class_="grid"),
            "Pairs": _freshness.pair_table(drawn, ranked),
            "Links": _links.links(drawn),
            "Timing": _timing.timing(drawn),
        }
    sections["Events"] = _overview.events(runs)
    contents = tag("nav", (tag("a", name, href=f"#{name.lower()}") for name in sections))
    body = [
        tag("header", tag("h1", printable(names), " ", tag("small", subject)), contents),
        _overview.warnings(runs),
        _overview.headline(runs[0]) if len(runs) == 1 else None,
        (tag("section", tag("h2", name), part, id=name.lower()) for name, part in sections.items()),
        tag("footer", f"Made by freshslot {__version__}."),
    ]
    return _document(printable(f"{names}: {subject}"), body)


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
