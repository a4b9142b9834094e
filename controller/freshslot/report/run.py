"""The figures of one run that the page is drawn from."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from freshslot.accounting.feed import link_name
from freshslot.accounting.totals import Summary
from freshslot.explain.explanation import Explanation, Incident, explain
from freshslot.records.clock import RecordClock
from freshslot.records.digest import Digest
from freshslot.records.expectation import Expectation
from freshslot.records.reader import Names, Record
from freshslot.records.replay import Replay, replay
from freshslot.records.selection import Excerpt, Selection
from freshslot.report.markup import Markup, tag
from freshslot.summary_text import grants_word

LISTED_PAIRS = 300
PLOTTED_PAIRS = 30


class ChosenRun(NamedTuple):
    replay: Replay
    """This is of the chosen span alone."""
    explanation: Explanation

    @classmethod
    def read(cls, record: Record, selection: Selection) -> "ChosenRun":
        explanation = explain(record, selection)
        return cls(
            replay(Excerpt(record, selection) if selection.has_span else record), explanation
        )


class RunView(NamedTuple):
    label: str
    colour: str
    digest: Digest
    expectation: Expectation
    explanation: Explanation
    incidents: list[Incident]

    @property
    def whole_clock(self) -> RecordClock:
        """This counts from the record's slot 0, wherever the span begins."""
        return self.explanation.record.clock

    def whole_slot(self, recorded_slot: float) -> float:
        """Charts leave out the record's gaps, and what came before the span."""
        return self.explanation.selection.first_slot + self.digest.true_slot(recorded_slot)

    def time_of_day(self, chart_s: float) -> datetime:
        return self.whole_clock.at(self.whole_slot(chart_s / self.slot_s) * self.slot_s)

    def chart_s(self, whole_slot: int) -> float:
        slot = max(whole_slot - self.explanation.selection.first_slot, 0)
        return min(self.digest.recorded_slot(slot) * self.slot_s, self.duration_s)

    def outage_s(self, link: Names) -> float:
        """Return how long the link was out. Links that are discovered come and go all the time."""
        name, digest = link_name(*link), self.digest
        blamed = (each for each in self.incidents if each.finding.is_about("link", name))
        blamed_s = sum(
            self.chart_s(each.end_slot) - self.chart_s(each.first_slot) for each in blamed
        )
        if digest.replay.scenario.discovers_links:
            return blamed_s
        return max(blamed_s, digest.link_outages.slots(name, digest.timeline.slots) * self.slot_s)

    @property
    def summary(self) -> Summary:
        return self.digest.replay.summary

    @property
    def slot_s(self) -> float:
        return self.digest.replay.scenario.slot_s

    @property
    def duration_s(self) -> float:
        return self.digest.timeline.slots * self.slot_s

    @property
    def times_s(self) -> list[float]:
        """Return the time at the middle of each bin."""
        step, widths = self.digest.timeline.bin_slots, self.digest.timeline.widths()
        return [(index * step + width / 2) * self.slot_s for index, width in enumerate(widths)]


def grants_title(runs: Sequence[RunView]) -> str:
    """Nothing is granted under a timetable, or without slots."""
    are_granted = (
        run.summary["has_slots"] and run.summary["policy"] != "timetable" for run in runs
    )
    return grants_word(any(are_granted)).capitalize()


def run_name(run: RunView) -> Markup:
    key = tag("span", class_="key", style=f"background:{run.colour}")
    return tag("span", key, run.label, class_="run")
