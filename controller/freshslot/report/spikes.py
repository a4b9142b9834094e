"""The report's section on spikes lists what `explain` does, numbered as in the charts."""

from collections.abc import Iterator, Sequence

from freshslot.report.markup import Content, table, tag
from freshslot.report.run import RunView, run_name
from freshslot.text import printable, seconds

_HEADER = ("", "began", "lasted", "peak age", "cause", "pairs")


def spikes(runs: Sequence[RunView]) -> Iterator[Content]:
    for run in runs:
        if len(runs) > 1:
            yield tag("h3", run_name(run), class_="chosen")
        rows = [
            (
                str(number),
                run.whole_clock.exact_text(incident.first_slot * run.slot_s),
                seconds((incident.end_slot - incident.first_slot) * run.slot_s),
                incident.peak_text(),
                [tag("strong", incident.finding.cause), ": ", _arrows(incident.finding.text)],
                _arrows(incident.pairs_text(3)),
            )
            for number, incident in enumerate(run.incidents, start=1)
        ]
        if rows:
            yield tag("div", table(_HEADER, rows, "><>><<"), class_="spikes")
        yield (tag("p", remark, class_="note") for remark in run.explanation.remarks())


def _arrows(text: str) -> str:
    return printable(text).replace(" -> ", " → ")
