"""All that is worked out from a live feed. The slot process and the observer each keep a copy.

It depends on the feed alone, so both say the same, and a new observer starts from the other's.
"""

from freshslot.accounting.counters import Counters
from freshslot.accounting.diagnosis import Diagnosis, Starvation
from freshslot.accounting.feed import Change, ClosedSlots, Note, RunInfo, Status
from freshslot.accounting.service import Service
from freshslot.accounting.totals import RunTotals
from freshslot.scenario.model import Scenario


class RunFigures:
    """This is a `Sink`. The totals feed the tracker of ages, which the other figures share."""

    def __init__(self, run: RunInfo) -> None:
        self.totals = RunTotals(run)
        self.counters = Counters(self.totals.ages)
        self.service = Service(self.totals.ages)
        self.findings: list[Starvation] = []
        """These say why nothing arrives, as of the latest status."""
        self._diagnosis = Diagnosis(run.scenario)

    def slots_closed(self, closed: ClosedSlots) -> None:
        self.totals.slots_closed(closed)
        self.service.slots_closed(closed)
        self._diagnosis.slots_closed(closed)

    def change(self, change: Change) -> None:
        if numbering(change.scenario) == numbering(self.totals.scenario):
            self._diagnosis.adopt(change.scenario)
        else:
            self._diagnosis, self.findings = Diagnosis(change.scenario), []
        self.totals.change(change)
        self.counters.follow_change()
        self.service.follow_change()

    def note(self, note: Note) -> None:
        self.counters.note(note)
        self.totals.flooded.add(note.totals)

    def status(self, status: Status) -> None:
        self.totals.status(status)
        self.counters.status(status)
        self.service.status(status)
        self.findings = self._diagnosis.findings(self.service, status, self.counters.nodes)


def numbering(scenario: Scenario) -> object:
    """Return what the positions in a status or a grant refer to."""
    return (
        [node.name for node in scenario.nodes],
        [(link.sender, link.receiver) for link in scenario.links],
        [(flow.name, destination.node) for flow, destination in scenario.pairs],
    )
