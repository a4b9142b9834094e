"""All that a report or an estimate needs of a record, in memory that does not grow with it."""

import math
from array import array
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from freshslot.accounting.ages import AgeProcess, AgeTracker, Stretch
from freshslot.accounting.feed import (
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
from freshslot.records.entries import StatusSample
from freshslot.records.joined import RESTART
from freshslot.records.reader import Gap, Replay, recorded_time
from freshslot.scenario.model import Destination, Scenario
from freshslot.text import policy_label

_EXACT_AGE_BITS = 7
_RECENT_STRETCHES = 40
BINS = 200
MAX_HAPPENINGS = 200
_RARE_KINDS = ("change", "gap", "absence", RESTART)
_FREQUENT_KINDS, _MOST_FREQUENT = ("route", "link-out", "link-out-over"), 30
_MAX_OUTAGES_PER_NODE = 1000

Names = tuple[str, str]
"""The names are of a flow and a destination, or of a sender and a receiver."""


class Timeline(NamedTuple):
    """A timeline cuts a run into equal bins, of which the last may be short."""

    slots: int
    warmup_slots: int
    bin_slots: int

    @property
    def bins(self) -> int:
        return math.ceil(self.slots / self.bin_slots)

    def bin_of(self, slot: int) -> int:
        return min(max(slot, 0), self.slots - 1) // self.bin_slots

    def widths(self) -> list[int]:
        return [min(self.bin_slots, self.slots - at) for at in range(0, self.slots, self.bin_slots)]


class Series:
    """A series has sums for each bin, over one pair or over all."""

    def __init__(self, bins: int) -> None:
        self.slots = [0] * bins
        self.age = [0] * bins
        self.peak_age = [0] * bins
        self.cost = [0.0] * bins

    def add(self, index: int, stretch: Stretch, weight: float) -> None:
        self.slots[index] += stretch.slots
        self.age[index] += stretch.age_sum
        self.cost[index] += weight * stretch.cost_sum
        if stretch.slots and stretch.last_age > self.peak_age[index]:
            self.peak_age[index] = stretch.last_age

    def mean_ages(self) -> list[float | None]:
        return [total / n if n else None for total, n in zip(self.age, self.slots, strict=True)]

    def mean_costs(self, widths: Sequence[int], weight: float) -> list[float | None]:
        return [weight * cost / width for cost, width in zip(self.cost, widths, strict=True)]

    def peak_ages(self) -> list[float | None]:
        return [age if n else None for age, n in zip(self.peak_age, self.slots, strict=True)]


class Distribution:
    """A distribution counts the slots spent at or above each age.

    A stretch from age f to l has (l + 1 - a)+ - (f - a)+ slots at age a or more, so it is enough to
    count and sum the ends of the stretches. That is exact at the lower edge of every bucket: each
    age up to 128, and from there on ages at most 1.6% apart.
    """

    def __init__(self) -> None:
        self.slots = 0
        self._buckets: dict[int, list[int]] = {}

    def add(self, first_age: int, last_age: int) -> None:
        self.slots += last_age + 1 - first_age
        for age, sign in ((first_age, -1), (last_age + 1, 1)):
            if age > 0:
                spare_bits = age.bit_length() - _EXACT_AGE_BITS
                edge = age >> spare_bits << spare_bits if spare_bits > 0 else age
                if bucket := self._buckets.get(edge):
                    bucket[0] += sign
                    bucket[1] += sign * age
                else:
                    self._buckets[edge] = [sign, sign * age]

    def merge(self, other: "Distribution") -> None:
        self.slots += other.slots
        for edge, (count, total) in other._buckets.items():
            bucket = self._buckets.setdefault(edge, [0, 0])
            bucket[0] += count
            bucket[1] += total

    def tail(self) -> list[tuple[int, float]]:
        """Return ages in rising order, each with the share of slots spent at that age or more."""
        shares, count, total = [], 0, 0
        edge = max(self._buckets, default=0)
        while edge > 0:
            more, more_total = self._buckets.get(edge, (0, 0))
            count, total = count + more, total + more_total
            if slots := total - count * edge:
                shares.append((edge, slots / self.slots))
            edge -= 1 << max((edge - 1).bit_length() - _EXACT_AGE_BITS, 0)
        return shares[::-1]

    def quantile(self, share: float) -> int | None:
        """Return the least age that is not exceeded in this share of the slots."""
        above = [age for age, rest in self.tail() if rest > 1 - share + math.ulp(1.0)]
        return max(above, default=0) if self.slots else None


class Sawtooth:
    """A sawtooth adds up one pair's stretches. Only pairs that get a plot have a `series`."""

    def __init__(
        self,
        process: AgeProcess,
        timeline: Timeline,
        total: Series,
        distribution: Distribution,
        plotted: bool,
    ) -> None:
        self.distribution = distribution
        self.series = Series(timeline.bins) if plotted else None
        self.recent: deque[tuple[int, int, int]] = deque(maxlen=_RECENT_STRETCHES)
        """A plotted pair keeps the first slot, end slot and first age of its last stretches."""
        self._timeline, self._total = timeline, total
        self._process = process
        process.subscribe(self._add)

    @property
    def goal(self) -> Destination:
        """Return the last one. The series leaves weights out, so that one target fits all of it."""
        return self._process.destination

    def follow(self, process: AgeProcess) -> None:
        """A pair that was removed and comes back has a new process."""
        if process is not self._process:
            self._process = process
            process.subscribe(self._add)

    def _add(self, stretch: Stretch, _: int | None) -> None:
        first_slot, end_slot = stretch.first_slot, stretch.end_slot
        warmup_slots, bin_slots = self._timeline.warmup_slots, self._timeline.bin_slots
        if self.series and stretch.slots:
            self.recent.append((first_slot, end_slot, stretch.first_age))
        if end_slot > warmup_slots and stretch.slots:
            first_age = max(first_slot, warmup_slots) - stretch.stamp_slot
            self.distribution.add(first_age, stretch.last_age)
        # Without slots, a cost runs from the update's arrival, which is before its first slot.
        first_bin = stretch.start_us // stretch.slot_us // bin_slots
        for index in range(first_bin, (end_slot - 1) // bin_slots + 1):
            part = stretch.part_within(index * bin_slots, (index + 1) * bin_slots)
            self._total.add(index, part, stretch.destination.weight)
            if self.series:
                self.series.add(index, part, weight=1.0)


class Simulated(NamedTuple):
    """These are means over seeds. A pair that lacks a mean on any seed has None, as has `cost`."""

    cost: float | None
    margin: float | None
    """This is the half-width of the cost's 95% confidence interval."""
    slots: int
    pair_costs: Mapping[Names, float | None]
    pair_ages: Mapping[Names, float | None]


class Expectation(NamedTuple):
    """This is what the run's policy costs in simulation. `remark` explains a missing figure."""

    as_written: Simulated | None = None
    on_measured_links: Simulated | None = None
    remark: str = ""


class LinkCounts:
    """This counts a link's outcomes in each bin. Probes count too, since they measure it."""

    def __init__(self, bins: int) -> None:
        self.delivered, self.lost = array("I", bytes(4 * bins)), array("I", bytes(4 * bins))
        self.estimate: float | None = None
        """The controller estimated this reliability at the last sample."""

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
    """In these slots the node went down and came up, in turn."""
    noted: bool = False

    def outages(self, end_slot: int) -> list[tuple[int, int]]:
        """Return the first slot of each outage, and the first after it."""
        return list(zip(self.edges[::2], [*self.edges[1::2], end_slot], strict=False))


class LinkOutages:
    """This adds up how long the controller took each link for dead, by the link's name."""

    def __init__(self) -> None:
        self._ended: Counter[str] = Counter()
        self._since: dict[str, int] = {}

    def note(self, name: str, slot: int, begins: bool) -> None:
        if begins:
            self._since.setdefault(name, slot)
        else:
            self._ended[name] += slot - self._since.pop(name, 0)

    def slots(self, name: str, end_slot: int) -> int:
        return self._ended[name] + end_slot - self._since.get(name, end_slot)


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
        self.happenings: list[Note] = []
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
                self.gaps.append(event)
                missing = event.end_slot - event.first_slot
                self._happened(event.first_slot, "gap", f"{missing:,} slots were not recorded")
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
            self.happenings.append(Note(slot, kind, subject[:300]))
