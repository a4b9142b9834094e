"""Read a record again, and gather what happened during each of its spikes."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from freshslot.accounting.feed import PROBE, AbsenceTotals, Change, ClosedSlots, Note
from freshslot.explain.disruptions import CauseRank, Disruption, Disruptions, SpikeCause
from freshslot.explain.spikes import Spike
from freshslot.records.entries import StatusSample
from freshslot.records.reader import Names, Record
from freshslot.scenario.model import Scenario

_ABSENCE_TOLD_WITHIN_S = 5.0
_USUAL_PEAKS_BEFORE = 3
"""A link counts as part of a flow's route if it was tried this shortly before the spike."""


@dataclass(slots=True)
class Suspect:
    """This adds up the disruptions of one kind and place, as far as they fall in one spike."""

    example: Disruption
    """This is the one that covers the most of the spike."""
    example_slots: int = 0
    slots: int = 0
    surprise: float = 0.0
    frames: float = 0.0


@dataclass
class Evidence:
    spike: Spike
    scenario: Scenario
    """This is the last that had the flow during the spike."""
    notes_troubles: bool
    suspects: dict[tuple[SpikeCause, CauseRank], Suspect] = field(default_factory=dict)
    route: set[Names] = field(default_factory=set)
    """The flow was sent over these links during the spike, or shortly before."""
    frames_before: tuple[int, int] = (0, 0)
    """These count the flow's frames, and all flows'."""
    frames: tuple[int, int] = (0, 0)
    frames_by_sender: Counter[str] = field(default_factory=Counter)
    lag_before: int = 0
    highest_lag: int = 0
    duty_cycles: dict[str, float] = field(default_factory=dict)
    absent: set[str] = field(default_factory=set)
    """These nodes had never connected when the spike ended."""
    totals: AbsenceTotals | None = None
    """The destination told this of its longest time without the controller during the spike."""

    def add(self, disruption: Disruption) -> None:
        first_slot, end_slot = disruption.first_slot, disruption.end_slot
        slots = min(end_slot, self.spike.end_slot) - max(first_slot, self.spike.first_slot)
        if slots > 0:
            key = disruption.finding, disruption.rank
            if disruption.flow not in (None, self.spike.flow):
                return
            suspect = self.suspects.setdefault(key, Suspect(disruption))
            suspect.slots += slots
            suspect.surprise += disruption.surprise
            suspect.frames += disruption.frames * slots / (end_slot - first_slot)
            if slots > suspect.example_slots:
                suspect.example, suspect.example_slots = disruption, slots


class _Gatherer:
    def __init__(self, record: Record, spikes: Sequence[Spike]) -> None:
        scenario, notes_troubles = record.run.scenario, record.start.notes_troubles
        self.evidence = [Evidence(spike, scenario, notes_troubles) for spike in spikes]
        self.disruptions = Disruptions(scenario, notes_troubles, self._hand_out)
        self._coming = sorted(self.evidence, key=lambda each: -each.spike.first_slot)
        self._current: list[Evidence] = []
        self._tried_slots: dict[str, dict[Names, int]] = defaultdict(dict)
        """Each flow was last sent over each link in this slot."""
        self._frames: Counter[str] = Counter()
        self._sent: Counter[str] = Counter()
        self._all_frames = self._lag = 0
        self._absent: set[str] = set()
        self.adopt(scenario)

    def adopt(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._nodes = [node.name for node in scenario.nodes]
        self._flows = [flow.name for flow in scenario.flows]
        stated = ((node.name, node.duty_cycle or scenario.duty_cycle) for node in scenario.nodes)
        self._duty_cycles = {name: share for name, share in stated if share and share < 1}
        self.disruptions.adopt(scenario)

    def note(self, note: Note) -> None:
        self.disruptions.note(note)
        delay_slots = _ABSENCE_TOLD_WITHIN_S / self._scenario.slot_s
        for totals in note.totals:
            for evidence in self.evidence:
                spike = evidence.spike
                is_told_now = spike.first_slot < note.slot < spike.end_slot + delay_slots
                is_same_pair = (spike.flow, spike.destination) == (totals.flow, totals.destination)
                is_longest = evidence.totals is None or totals.span_us >= evidence.totals.span_us
                if is_told_now and is_same_pair and is_longest and totals.updates:
                    evidence.totals = totals

    def sample(self, sample: StatusSample) -> None:
        limits = zip(self._nodes, sample.duty_cycles, strict=False)
        self._duty_cycles |= {name: share for name, share in limits if share}
        states = zip(self._nodes, sample.states, strict=True)
        self._absent = {name for name, state in states if state == "absent"}

    def slots_closed(self, closed: ClosedSlots) -> None:
        self.disruptions.slots_closed(closed)
        nodes = self._nodes
        for grant in closed.grants:
            if grant.flow == PROBE:
                continue
            self._reach(grant.slot)
            self._all_frames += 1
            self._sent[sender := nodes[grant.sender]] += 1
            for number in grant.flows:
                self._frames[flow := self._flows[number]] += 1
                tried_slots = self._tried_slots[flow]
                for receiver in grant.receivers:
                    tried_slots[sender, nodes[receiver]] = grant.slot
        self._reach(closed.end_slot)
        self._lag = closed.lag
        for evidence in self._current:
            evidence.highest_lag = max(evidence.highest_lag, closed.lag)
            evidence.duty_cycles |= self._duty_cycles

    def _reach(self, slot: int) -> None:
        while self._coming and self._coming[-1].spike.first_slot <= slot:
            evidence = self._coming.pop()
            evidence.scenario, evidence.lag_before = self._scenario, self._lag
            evidence.frames_before = self._frames[evidence.spike.flow], self._all_frames
            evidence.frames_by_sender = self._sent.copy()
            self._current.append(evidence)
            self._current.sort(key=lambda each: -each.spike.end_slot)
        while self._current and self._current[-1].spike.end_slot <= slot:
            self._close(self._current.pop())

    def _close(self, evidence: Evidence) -> None:
        spike, (own, others) = evidence.spike, evidence.frames_before
        since_slot = spike.first_slot - _USUAL_PEAKS_BEFORE * spike.usual_slots
        tried_slots = self._tried_slots[spike.flow]
        evidence.route = {link for link, slot in tried_slots.items() if slot >= since_slot}
        evidence.frames = self._frames[spike.flow] - own, self._all_frames - others
        evidence.frames_by_sender = self._sent - evidence.frames_by_sender
        evidence.absent = self._absent
        if spike.flow in self._flows:
            evidence.scenario = self._scenario

    def _hand_out(self, disruption: Disruption) -> None:
        for evidence in self.evidence:
            evidence.add(disruption)

    def finish(self, slot: int) -> None:
        self._reach(slot)
        self.disruptions.finish(slot)


def gather_evidence(record: Record, spikes: Sequence[Spike]) -> list[Evidence]:
    """The record is read to its end, since a node's return tells why it had gone."""
    gatherer = _Gatherer(record, spikes)
    for event in record.events():
        if isinstance(event, ClosedSlots):
            gatherer.slots_closed(event)
        elif isinstance(event, Note):
            gatherer.note(event)
        elif isinstance(event, StatusSample):
            gatherer.sample(event)
        elif isinstance(event, Change):
            gatherer.adopt(event.scenario)
            gatherer.disruptions.note_change()
    gatherer.finish(record.condition.end_slot)
    return gatherer.evidence
