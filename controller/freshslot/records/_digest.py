"""All that a report or an estimate needs of a record, in memory that does not grow with it."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from freshslot.accounting._feed import DELIVERED, FATES, LOST, MISSED, PROBE, Batch, Change, Note
from freshslot.records._ages import Distribution, Sawtooth, Series, Timeline
from freshslot.records._condition import Gap
from freshslot.records._entries import StatusSample
from freshslot.records._replay import Replay, recorded_time
from freshslot.scenario._model import Scenario

BINS = 200
MAX_HAPPENINGS = 200
_MAX_OUTAGES_PER_NODE = 1000

Names = tuple[str, str]
"""A flow and a destination, or a sender and a receiver."""


class Simulated(NamedTuple):
    """A mean over seeds, with the half-width of its 95% confidence interval."""

    cost: float
    margin: float
    slots: int
    pair_costs: Mapping[Names, float]
    pair_ages: Mapping[Names, float]


class Expectation(NamedTuple):
    """The run's policy in simulation. Where a figure is missing, `remark` says why."""

    as_written: Simulated | None = None
    on_measured_links: Simulated | None = None
    remark: str = ""


class LinkCounts:
    """Outcomes by fate and bin. Probes count too, since they measure the same link."""

    def __init__(self, bins: int) -> None:
        self.delivered, self.lost = array("I", bytes(4 * bins)), array("I", bytes(4 * bins))
        self.estimate: float | None = None
        """The controller's, at the last sample."""

    @property
    def frames(self) -> int:
        return sum(self.delivered) + sum(self.lost)

    @property
    def reliability(self) -> float | None:
        return sum(self.delivered) / self.frames if self.frames else None


@dataclass(slots=True)
class NodeHistory:
    grants: int = 0
    missed: int = 0
    state: str | None = None
    simulated: bool | None = None
    worst_clock_error_s: float | None = None
    round_trip_s: float | None = None
    edges: list[int] = field(default_factory=list)
    """The slots at which it went down and came up, in turn."""
    noted: bool = False

    def outages(self, end_slot: int) -> list[tuple[int, int]]:
        """The first slot of each, and the first after it."""
        return list(zip(self.edges[::2], [*self.edges[1::2], end_slot], strict=False))


class Digest:
    """A second reading of a replayed record, now that its length and warm-up are known."""

    def __init__(
        self, replay: Replay, listed: Collection[Names] = (), plotted: Collection[Names] = ()
    ) -> None:
        self.replay = replay
        slots = replay.summary["slots"]
        bin_slots = max(-(-slots // BINS), 1)
        self.timeline = Timeline(slots, replay.summary["warmup_slots"], bin_slots)
        bins = self.timeline.bins
        self.total = Series(bins)
        self.distribution = Distribution()
        self.pairs: dict[Names, Sawtooth] = {}
        self.debts: dict[Names, list[float | None]] = defaultdict(lambda: [None] * bins)
        self.links: dict[Names, LinkCounts] = defaultdict(lambda: LinkCounts(bins))
        self.nodes: dict[str, NodeHistory] = defaultdict(NodeHistory)
        self.fates = [[0] * bins for _ in FATES]
        self.lags: list[float | None] = [None] * bins
        self.clock_errors_s: list[float | None] = [None] * bins
        self.decision_bins: Counter[int] = Counter()
        self.slowest_decision_s = 0.0
        self.happenings: list[Note] = []
        self.happenings_by_kind: Counter[str] = Counter()
        self._listed, self._plotted = set(listed), set(plotted)
        self._slot = 0
        self._slot_us = round(replay.scenario.slot_s * 1e6)
        self._sawteeth: list[Sawtooth] = []
        self._adopt(replay.record.run.scenario)
        if slots:
            self._read()

    def _read(self) -> None:
        for event in recorded_time(self.replay.record):
            if isinstance(event, Batch):
                self._batch(event)
            elif isinstance(event, StatusSample):
                self._sample(event)
            elif isinstance(event, Note):
                self._note(event)
            elif isinstance(event, Change):
                self._happened(self._slot, "change", f"{event.reason} (policy {event.policy})")
                self._adopt(event.scenario)
            elif isinstance(event, Gap):
                missing = event.end_slot - event.first_slot
                self._happened(event.first_slot, "gap", f"{missing:,} slots were not recorded")
        for sawtooth in self._sawteeth:
            sawtooth.settle(self._slot)
        for names in self._listed & self.pairs.keys():
            self.distribution.merge(self.pairs[names].distribution)

    def _adopt(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._node_names = [node.name for node in scenario.nodes]
        self._nodes_by_number = [self.nodes[name] for name in self._node_names]
        self._links_by_ends: dict[tuple[int, int], LinkCounts] = {}
        wanted = {(flow.name, to.node): to for flow, to in scenario.pairs}
        for names in wanted.keys() - self.pairs.keys():
            distribution = Distribution() if names in self._listed else self.distribution
            plotted = names in self._plotted
            self.pairs[names] = Sawtooth(self.timeline, self.total, distribution, plotted)
        for names, sawtooth in self.pairs.items():
            sawtooth.price(self._slot, wanted.get(names))
        self._pair_names = list(wanted)
        self._sawteeth = [self.pairs[names] for names in wanted]

    def _batch(self, batch: Batch) -> None:
        bin_slots, last_bin = self.timeline.bin_slots, self.timeline.bins - 1
        for slot, flow, sender, fate, _, receivers, outcomes in batch.grants:
            index = slot // bin_slots
            if not 0 <= index <= last_bin:
                index = self.timeline.bin_of(slot)
            if flow != PROBE:
                self.fates[fate][index] += 1
                node = self._nodes_by_number[sender]
                node.grants += 1
                node.missed += fate == MISSED
            for receiver, outcome in zip(receivers, outcomes, strict=False):
                if outcome in (DELIVERED, LOST):
                    link = self._links_by_ends.get((sender, receiver)) or self._link(
                        sender, receiver
                    )
                    (link.lost if outcome == LOST else link.delivered)[index] += 1
        for slot, pair, stamp_us, _ in batch.fresh:
            self._sawteeth[pair].refresh(slot, stamp_us, self._slot_us)
        self._spread_over_bins(batch)
        self._slot = batch.end_slot

    def _spread_over_bins(self, batch: Batch) -> None:
        """The lag, and the stalled slots, whose place within the batch is not recorded."""
        first, last = map(self.timeline.bin_of, (self._slot, max(batch.end_slot - 1, self._slot)))
        share, rest = divmod(batch.stalled_slots, last - first + 1)
        for index in range(first, last + 1):
            self.lags[index] = max(self.lags[index] or 0, batch.lag)
            self.fates[MISSED][index] += share + (index - first < rest)

    def _link(self, sender: int, receiver: int) -> LinkCounts:
        counts = self.links[self._node_names[sender], self._node_names[receiver]]
        self._links_by_ends[sender, receiver] = counts
        return counts

    def _sample(self, sample: StatusSample) -> None:
        index = self.timeline.bin_of(sample.slot)
        for time_bin, count in sample.decision_bins:
            self.decision_bins[time_bin] += count
        self.slowest_decision_s = max(self.slowest_decision_s, sample.slowest_decision_s)
        for position, node in enumerate(self._nodes_by_number):
            node.state, node.simulated = sample.states[position], sample.simulated[position]
            node.round_trip_s = _finite(sample.round_trips_s[position]) or node.round_trip_s
            if (error_s := _finite(sample.clock_errors_s[position])) is not None:
                node.worst_clock_error_s = max(node.worst_clock_error_s or 0.0, error_s)
                self.clock_errors_s[index] = max(self.clock_errors_s[index] or 0.0, error_s)
        for link, estimate in zip(self._scenario.links, sample.reliabilities, strict=True):
            if counts := self.links.get((link.sender, link.receiver)):
                counts.estimate = _finite(estimate)
        for names, debt in zip(self._pair_names, sample.debts or (), strict=False):
            if names in self._plotted:
                self.debts[names][index] = _finite(debt)

    def _note(self, note: Note) -> None:
        slot = min(max(note.slot, 0), self.timeline.slots)
        node = self.nodes.get(note.subject) if note.kind in ("up", "down") else None
        if node:
            if note.kind == "up" and not node.noted and slot:
                node.edges.append(0)
            is_down, node.noted = len(node.edges) % 2 == 1, True
            if is_down == (note.kind == "up") and len(node.edges) < 2 * _MAX_OUTAGES_PER_NODE:
                node.edges.append(max([slot, *node.edges[-1:]]))
        # That every node came up before the start is no news.
        if slot or note.kind != "up":
            self._happened(slot, note.kind[:40], note.subject)

    def _happened(self, slot: int, kind: str, subject: str) -> None:
        if kind in self.happenings_by_kind or len(self.happenings_by_kind) < MAX_HAPPENINGS:
            self.happenings_by_kind[kind] += 1
        # A flapping node must not push a later change or gap out of the list.
        room = MAX_HAPPENINGS * (2 if kind in ("change", "gap") else 1)
        if len(self.happenings) < room:
            self.happenings.append(Note(slot, kind, subject[:300]))


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
