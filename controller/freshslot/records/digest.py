"""All that a report or an estimate needs of a record, in memory that does not grow with it."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

from freshslot.accounting.ages import AgeTracker
from freshslot.accounting.feed import (
    APPLICATION_EVENTS,
    DELIVERED,
    FATES,
    LOST,
    MISSED,
    PROBE,
    Change,
    ClosedSlots,
    Note,
)
from freshslot.accounting.totals import finite
from freshslot.records.age_series import Distribution, Sawtooth, Series, Timeline
from freshslot.records.entries import StatusSample
from freshslot.records.histories import LinkCounts, LinkOutages, NodeHistory
from freshslot.records.joined import RESTART
from freshslot.records.reader import Gap, Names
from freshslot.records.replay import Replay, recorded_time
from freshslot.scenario.model import Scenario
from freshslot.text import policy_label

BINS = 200
MAX_HAPPENINGS = 200
_RARE_KINDS = ("change", "gap", "absence", RESTART)
_FREQUENT_KINDS, _MOST_FREQUENT = ("route", "link-out", "link-out-over"), 30
_MAX_OUTAGES_PER_NODE = 1000


class Happening(NamedTuple):
    slot: int
    true_slot: int
    """This counts the gaps before it too, since one recorded slot is both ends of a gap."""
    kind: str
    subject: str


class Digest:
    """A digest reads a replayed record again, now that its length and warm-up are known."""

    def __init__(
        self, replay: Replay, listed: Collection[Names] = (), plotted: Collection[Names] = ()
    ) -> None:
        self.replay = replay
        slots = replay.summary["slots"]
        bin_slots = max(math.ceil(slots / BINS), 1)
        self.timeline = Timeline(slots, replay.summary["warmup_slots"], bin_slots)
        bins = self.timeline.bins
        self.total = Series(bins)
        self.distribution = Distribution()
        self.pairs: dict[Names, Sawtooth] = {}
        self.debts: dict[Names, list[float | None]] = defaultdict(lambda: [None] * bins)
        self.links: dict[Names, LinkCounts] = defaultdict(lambda: LinkCounts(bins))
        self.nodes: dict[str, NodeHistory] = defaultdict(NodeHistory)
        self.fates = [[0] * bins for _ in FATES]
        self.receptions = [0] * len(FATES)
        """This counts the outcomes of grants at each of their receivers."""
        self.link_outages = LinkOutages()
        self.gaps: list[Gap] = []
        """Each begins at a recorded slot, and is as long as the time that is missing there."""
        self.lags: list[float | None] = [None] * bins
        self.clock_errors_s: list[float | None] = [None] * bins
        self.decision_bins: Counter[int] = Counter()
        self.slowest_decision_s = 0.0
        self.happenings: list[Happening] = []
        self.happenings_by_kind: Counter[str] = Counter()
        self.pauses: list[tuple[int, int]] = []
        """A pause is its first slot and the first after it. Those within a bin are joined."""
        self._listed, self._plotted = set(listed), set(plotted)
        self._ages = AgeTracker(replay.record.run.scenario)
        self._adopt(replay.record.run.scenario)
        if slots:
            self._read()

    def true_slot(self, recorded_slot: float) -> float:
        """Count the slots that are missing before a recorded one."""
        gaps = (gap for gap in self.gaps if gap.first_slot < recorded_slot)
        return recorded_slot + sum(gap.end_slot - gap.first_slot for gap in gaps)

    def recorded_slot(self, true_slot: int) -> int:
        slot = true_slot
        for gap in self.gaps:
            if slot > gap.first_slot:
                slot = max(slot - (gap.end_slot - gap.first_slot), gap.first_slot)
        return slot

    def down_spans(self) -> list[tuple[int, int, list[str]]]:
        """Return when nodes were down, and which. Outages less than a bin apart are merged."""
        spans: list[tuple[int, int, list[str]]] = []
        end_slot, bin_slots = self.timeline.slots, self.timeline.bin_slots
        outages = ((*each, name) for name, n in self.nodes.items() for each in n.outages(end_slot))
        for first, end, name in sorted(outages):
            if spans and first - spans[-1][1] < bin_slots:
                first, former_end, names = spans.pop()
                spans.append(
                    (first, max(end, former_end), names if name in names else [*names, name])
                )
            else:
                spans.append((first, end, [name]))
        return spans

    def _read(self) -> None:
        for event in recorded_time(self.replay.record):
            if isinstance(event, ClosedSlots):
                self._slots_closed(event)
            elif isinstance(event, StatusSample):
                self._sample(event)
            elif isinstance(event, Note):
                self._note(event)
            elif isinstance(event, Change):
                self._happened(
                    self._ages.slots,
                    "change",
                    f"{event.reason} (policy {policy_label(event.policy, event.algorithm)})",
                )
                self._adopt(event.scenario)
            elif isinstance(event, Gap):
                missing = event.end_slot - event.first_slot
                self._happened(event.first_slot, "gap", f"{missing:,} slots were not recorded")
                self.gaps.append(event)
        for process in self._ages.pairs:
            process.end(self._ages.slots)
        for names in self._listed & self.pairs.keys():
            self.distribution.merge(self.pairs[names].distribution)

    def _adopt(self, scenario: Scenario) -> None:
        self._node_names = [node.name for node in scenario.nodes]
        self._nodes_by_number = [self.nodes[name] for name in self._node_names]
        self._ages.adopt(scenario)
        for process in self._ages.pairs:
            names = process.names
            if names in self.pairs:
                self.pairs[names].follow(process)
            else:
                distribution = Distribution() if names in self._listed else self.distribution
                self.pairs[names] = Sawtooth(
                    process, self.timeline, self.total, distribution, names in self._plotted
                )

    def _slots_closed(self, closed: ClosedSlots) -> None:
        bin_slots, last_bin = self.timeline.bin_slots, self.timeline.bins - 1
        for grant in closed.grants:
            index, sender = grant.slot // bin_slots, grant.sender
            if not 0 <= index <= last_bin:
                index = self.timeline.bin_of(grant.slot)
            if grant.flow != PROBE:
                self.fates[grant.fate][index] += 1
                node = self._nodes_by_number[sender]
                node.grants += 1
                for outcome in grant.outcomes:
                    self.receptions[outcome] += 1
                if grant.fate == MISSED:
                    node.missed += 1
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=False):
                if outcome in (DELIVERED, LOST):
                    link = self.links[self._node_names[sender], self._node_names[receiver]]
                    (link.lost if outcome == LOST else link.delivered)[index] += 1
        self._spread_over_bins(closed)
        self._ages.slots_closed(closed)

    def _spread_over_bins(self, closed: ClosedSlots) -> None:
        """Spread the lag and the stalled slots, since the record does not give their places."""
        first = self.timeline.bin_of(self._ages.slots)
        last = max(self.timeline.bin_of(closed.end_slot - 1), first)
        share, rest = divmod(closed.stalled_slots, last - first + 1)
        for index in range(first, last + 1):
            self.lags[index] = max(self.lags[index] or 0, closed.lag)
            self.fates[MISSED][index] += share + 1 if index - first < rest else share

    def _sample(self, sample: StatusSample) -> None:
        index = self.timeline.bin_of(sample.slot)
        for time_bin, count in sample.decision_bins:
            self.decision_bins[time_bin] += count
        self.slowest_decision_s = max(self.slowest_decision_s, sample.slowest_decision_s)
        for position, node in enumerate(self._nodes_by_number):
            node.state, node.simulated = sample.states[position], sample.simulated[position]
            node.round_trip_s = finite(sample.round_trips_s[position]) or node.round_trip_s
            if (error_s := finite(sample.clock_errors_s[position])) is not None:
                node.worst_clock_error_s = max(node.worst_clock_error_s or 0.0, error_s)
                self.clock_errors_s[index] = max(self.clock_errors_s[index] or 0.0, error_s)
        for position, event, count in sample.applications:
            if event in APPLICATION_EVENTS:
                self._nodes_by_number[position].count_application(event, count)
        for link, estimate in zip(self._ages.scenario.links, sample.reliabilities, strict=True):
            if counts := self.links.get((link.sender, link.receiver)):
                counts.estimate = finite(estimate)
        for process, debt in zip(self._ages.pairs, sample.debts or (), strict=False):
            if process.names in self._plotted:
                self.debts[process.names][index] = finite(debt)

    def _note(self, note: Note) -> None:
        slot = min(max(note.slot, 0), self.timeline.slots)
        node = self.nodes.get(note.subject) if note.kind in ("up", "down") else None
        if node:
            if note.kind == "up" and not node.noted and slot:
                node.edges.append(0)
            is_down, node.noted = len(node.edges) % 2 == 1, True
            if is_down == (note.kind == "up") and len(node.edges) < 2 * _MAX_OUTAGES_PER_NODE:
                node.edges.append(max([slot, *node.edges[-1:]]))
        elif note.kind == "restarted" and note.subject in self.nodes:
            self.nodes[note.subject].restart()
        elif note.kind in ("paused", "resumed"):
            self._note_pause(slot, note.kind == "paused")
        elif note.kind in ("link-out", "link-out-over"):
            self.link_outages.note(note.subject, slot, note.kind == "link-out")
        # That every node came up before the start is no news.
        if slot or note.kind != "up":
            self._happened(
                slot, note.kind[:40], ": ".join(filter(None, (note.subject, note.detail)))
            )

    def _note_pause(self, slot: int, begins: bool) -> None:
        pauses = self.pauses
        if begins:
            joins = pauses and slot - pauses[-1][1] < self.timeline.bin_slots
            pauses.append((pauses.pop()[0] if joins else slot, self.timeline.slots))
        elif pauses:
            pauses[-1] = pauses[-1][0], max(slot, pauses[-1][0])

    def _happened(self, slot: int, kind: str, subject: str) -> None:
        if kind in self.happenings_by_kind or len(self.happenings_by_kind) < MAX_HAPPENINGS:
            self.happenings_by_kind[kind] += 1
        # A flapping node must not push a later change or gap out of the list.
        room = MAX_HAPPENINGS * (2 if kind in _RARE_KINDS else 1)
        is_common = kind in _FREQUENT_KINDS and self.happenings_by_kind[kind] > _MOST_FREQUENT
        if len(self.happenings) < room and not is_common:
            gaps = (gap for gap in self.gaps if gap.first_slot <= slot)
            true_slot = slot + sum(gap.end_slot - gap.first_slot for gap in gaps)
            self.happenings.append(Happening(slot, true_slot, kind, subject[:300]))
