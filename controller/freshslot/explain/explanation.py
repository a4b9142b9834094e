"""A record's worst spikes with their causes, as objects, as JSON and as text."""

from collections.abc import Iterator
from statistics import median
from typing import Any, NamedTuple

from freshslot.accounting.feed import AbsenceTotals
from freshslot.explain.disruptions import SpikeCause
from freshslot.explain.evidence import gather_evidence
from freshslot.explain.spikes import MOST_SPIKES, Spike, find_spikes
from freshslot.explain.verdict import judge
from freshslot.records.reader import Record
from freshslot.records.selection import Selection
from freshslot.scenario.problems import counted
from freshslot.text import printable, seconds, some_of, table

LISTED_INCIDENTS = 20


class Incident(NamedTuple):
    """These spikes overlap and have one cause. The worst is first."""

    finding: SpikeCause
    spikes: list[Spike]

    @property
    def first_slot(self) -> int:
        return min(spike.first_slot for spike in self.spikes)

    @property
    def end_slot(self) -> int:
        return max(spike.end_slot for spike in self.spikes)

    def peak_text(self) -> str:
        worst = self.spikes[0]
        return ("up to " if worst.is_upper_bound else "") + seconds(worst.peak_us / 1e6)

    def pairs_text(self, most: int) -> str:
        return some_of(dict.fromkeys(f"{s.flow} -> {s.destination}" for s in self.spikes), most)


class Explanation(NamedTuple):
    record: Record
    selection: Selection
    spikes: list[tuple[Spike, SpikeCause]]
    """The worst is first."""
    by_chance: int
    """The scenario's own bursts, sampling or discovery explain this many more."""
    absences: set[AbsenceTotals]
    """The destinations of spikes told afterwards that they had got these updates on lease."""

    def incidents(self) -> list[Incident]:
        incidents: list[Incident] = []
        for spike, finding in self.spikes:
            for incident in incidents:
                overlaps = (
                    spike.first_slot <= incident.end_slot and incident.first_slot <= spike.end_slot
                )
                if overlaps and incident.finding.is_about(finding.cause, finding.subject):
                    incident.spikes.append(spike)
                    break
            else:
                incidents.append(Incident(finding, [spike]))
        return incidents

    def remarks(self) -> Iterator[str]:
        if not self.spikes:
            yield "No spike: no pair was far older than it usually gets."
        if self.absences:
            pairs = counted(len({(each.flow, each.destination) for each in self.absences}), "pair")
            worst = max(sorted(self.absences), key=lambda each: each.peak_age_us)
            median_s = median(each.peak_age_us for each in self.absences) / 1e6
            yield (
                f"A lease kept {pairs} going, which the peaks above leave out. Those report a "
                f"median peak of {seconds(median_s)}, and {seconds(worst.peak_age_us / 1e6)} at "
                f"worst, for {worst.flow} -> {worst.destination}."
            )
        if len(self.spikes) + self.by_chance == MOST_SPIKES:
            yield f"Only {MOST_SPIKES} spikes were looked into; give a span or a pair for others."
        if self.by_chance:
            peaks = counted(self.by_chance, "high peak")
            yield f"The scenario's own bursts, sampling or discovery of links account for {peaks}."
        if self.spikes and not self.record.start.notes_troubles:
            yield "An earlier release wrote this record, which tells less of sources and hosts."

    def as_json(self) -> dict[str, Any]:
        clock, slot_us = self.record.clock, self.record.run.scenario.slot_us
        return {
            "spikes": [
                {
                    "flow": spike.flow,
                    "destination": spike.destination,
                    "start_seconds": spike.first_slot * slot_us / 1e6,
                    "end_seconds": spike.end_slot * slot_us / 1e6,
                    "peak_seconds": spike.peak_us / 1e6,
                    **finding._asdict(),
                    "time_of_day": clock.iso(spike.first_slot * slot_us / 1e6),
                    "is_upper_bound": spike.is_upper_bound,
                }
                for spike, finding in self.spikes
            ],
            "warnings": self.record.condition.flaws(),
        }

    def as_text(self) -> str:
        record, incidents = self.record, self.incidents()
        clock, slot_s = record.clock, record.run.scenario.slot_s
        length = seconds(record.condition.end_slot * slot_s)
        lines = [f"{record.name}: {length} from {clock.describe_start()}", ""]
        if self.selection.has_span:
            end_slot = min(self.selection.end_slot, record.condition.end_slot)
            first, end = (clock.text(s * slot_s) for s in (self.selection.first_slot, end_slot))
            lines.insert(1, f"Only the time from {first} to {end} was searched.")
        rows = [
            [
                clock.exact_text(each.first_slot * slot_s),
                seconds((each.end_slot - each.first_slot) * slot_s),
                each.peak_text(),
                each.pairs_text(1),
                f"{each.finding.cause}: {each.finding.text}",
            ]
            for each in incidents[:LISTED_INCIDENTS]
        ]
        if rows:
            lines += table([["began", "lasted", "peak age", "pairs", "cause"], *rows], "<>><<")
        if len(incidents) > len(rows):
            lines.append(f"... and {len(incidents) - len(rows)} milder ones; --json lists them")
        return "\n".join(
            map(printable, [*lines, *self.remarks(), f"The run was {record.made_by()}"])
        )


def explain(record: Record, selection: Selection) -> Explanation:
    spikes = find_spikes(record, selection)
    selection.check_within(record)
    evidence = gather_evidence(record, spikes) if spikes else []
    judged = [(each.spike, judge(each)) for each in evidence]
    found = [(spike, finding) for spike, finding in judged if finding]
    absences = {each.totals for each in evidence if each.totals}
    return Explanation(record, selection, found, len(judged) - len(found), absences)
