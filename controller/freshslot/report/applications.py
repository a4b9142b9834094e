"""What programs and bridges sent, received and lost at each node."""

from collections.abc import Sequence

from freshslot.accounting.feed import APPLICATION_EVENTS
from freshslot.report.markup import Content, table, tag
from freshslot.report.run import RunView, run_name
from freshslot.text import printable


def applications(runs: Sequence[RunView]) -> Content:
    """Return None if no node counted anything."""
    rows = [
        [
            printable(name),
            run_name(run) if len(runs) > 1 else None,
            *(f"{node.applications[event]:,}" for event in APPLICATION_EVENTS),
        ]
        for run in runs
        for name, node in run.digest.nodes.items()
        if node.applications
    ]
    if not rows:
        return None
    events = [event.replace("_", " ") for event in APPLICATION_EVENTS]
    header = ["node", "run" if len(runs) > 1 else "", *events]
    note = "Agents count from their own start, which may be before the time on this page."
    return [table(header, rows, "<<" + ">" * len(events)), tag("p", note, class_="note")]
