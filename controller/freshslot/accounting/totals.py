"""The summary of a run, which is the same live and in a replay.

Stretches of age are added up in segments between two marks, so that the warm-up can be left out
afterwards without subtracting one large sum from another. Reading changes nothing, so the figures
do not depend on who looked, or on how many slots were closed at a time.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from freshslot.accounting.ages import AgeProcess, AgeTracker, Stretch
from freshslot.accounting.feed import (
    CAUSES,
    FATES,
    MISSED,
    PROBE,
    STALL,
    UNKNOWN,
    Change,
    ClosedSlots,
    RunInfo,
    Status,
)
from freshslot.accounting.flooded import FloodedTotals
from freshslot.accounting.tails import Histograms, SegmentedHistograms
from freshslot.scenario.changes import change_slots
from freshslot.scenario.model import Destination, Scenario
from freshslot_agent import __version__

WARMUP_DIVISOR = 10
Summary = dict[str, Any]
# A policy that holds a target exactly leaves the mean on either side of it in a finite run.
TARGET_TOLERANCE = 0.01
# With fewer after the warm-up, a simulation has not seen one whole wait for an update.
LEAST_SIMULATED_UPDATES = 2
_SIMULATED_AIR = "the simulated air behaves as real radios would"


class WarmupMarks:
    """The warm-up may end only at a mark. They are 9% apart, with one at a tenth of the plan."""

    def __init__(self, planned_slots: int | None, latest: int | None = None) -> None:
        spaced = {round(2 ** (step / 8)) for step in range(8 * 64)}
        self.slots = sorted({0, (planned_slots or 0) // WARMUP_DIVISOR, latest or 0, *spaced})
        self._latest = latest

    def index_at(self, slot: int) -> int:
        return bisect_right(self.slots, slot) - 1

    def warmup_index(self, slots: int) -> int:
        tenth = min(slots // WARMUP_DIVISOR, slots if self._latest is None else self._latest)
        below = self.index_at(tenth)
        return below + (self.slots[below + 1] - tenth < tenth - self.slots[below])

    def split(self, stretch: Stretch) -> Iterator[tuple[int, Stretch]]:
        """Cut a stretch at the marks, and yield each part with the index of the mark before it."""
        first = self.index_at(stretch.start_us // stretch.slot_us)
        for index in range(first, self.index_at(stretch.end_slot - 1) + 1):
            yield index, stretch.part_within(self.slots[index], self.slots[index + 1])


@dataclass(slots=True)
class Sums:
    slots: int = 0
    age: int = 0
    cost: float = 0.0
    max_age: int = 0
    updates: int = 0
    time_us: int = 0
    twice_measured_us2: int = 0
    judged_slots: int = 0
    judged_cost: float = 0.0
    """This is what the slots under the present cost function come to at the present weight."""

    def add_stretch(self, stretch: Stretch, judged_weight: float | None) -> None:
        """`judged_weight` is the present one, or None if the cost function has changed since."""
        self.time_us += stretch.end_us - stretch.start_us
        self.twice_measured_us2 += stretch.twice_measured_us2
        self.cost += stretch.destination.weight * stretch.cost_sum
        if judged_weight is not None:
            self.judged_slots += stretch.slots
            self.judged_cost += judged_weight * stretch.cost_sum
        if not stretch.slots:
            return
        self.slots += stretch.slots
        self.age += stretch.age_sum
        if stretch.last_age > self.max_age:
            self.max_age = stretch.last_age

    def count_update(self) -> None:
        self.updates += 1

    def convert_judged_cost(self, old: Destination, new: Destination) -> None:
        """A target is in the present terms, so costs in any others cannot be held against it."""
        self.judged_cost *= new.weight / old.weight
        if new.cost != old.cost:
            self.judged_slots, self.judged_cost = 0, 0.0

    def add(self, other: "Sums") -> None:
        self.slots += other.slots
        self.age += other.age
        self.cost += other.cost
        self.max_age = max(self.max_age, other.max_age)
        self.updates += other.updates
        self.time_us += other.time_us
        self.twice_measured_us2 += other.twice_measured_us2
        self.judged_slots += other.judged_slots
        self.judged_cost += other.judged_cost


class PairSums:
    """One pair's stretches, added up by segment."""

    def __init__(self, process: AgeProcess, marks: WarmupMarks, is_simulated: bool) -> None:
        self.process, self.is_simulated = process, is_simulated
        self._marks = marks
        self._destination = process.destination
        self._judged_from_slot = 0
        self._segments: dict[int, Sums] = {}
        """Each is kept under the index of the mark at which it starts."""
        self._tails = SegmentedHistograms(is_simulated)
        """These go with the segments. They are slow to add up, so only a summary reads them."""
        self._latest_index = 0
        process.subscribe(self._add)

    def follow_change(self, slot: int) -> None:
        old, new = self._destination, self.process.destination
        if new.cost != old.cost:
            self._judged_from_slot = slot
        if (new.weight, new.cost) != (old.weight, old.cost):
            for sums in self._segments.values():
                sums.convert_judged_cost(old, new)
        self._destination = new

    def read(self, end_slot: int) -> Sums:
        """Return the sums over the slots from the end of the warm-up to before `end_slot`."""
        first, total = self._marks.warmup_index(end_slot), Sums()
        for index, sums in self._segments.items():
            if index >= first:
                total.add(sums)
        for stretch in self.process.open_stretches(end_slot):
            for index, part in self._marks.split(stretch):
                if index >= first:
                    total.add_stretch(part, self._judged_weight(stretch))
        return total

    def read_tails(self, end_slot: int) -> Histograms:
        """Return the histograms over the same slots as `read`."""
        first = self._marks.warmup_index(end_slot)
        total = self._tails.total_from(first)
        for stretch in self.process.open_stretches(end_slot):
            for index, part in self._marks.split(stretch):
                if index >= first:
                    total.add_stretch(part)
        return total

    def _judged_weight(self, stretch: Stretch) -> float | None:
        return self._destination.weight if stretch.first_slot >= self._judged_from_slot else None

    def _add(self, stretch: Stretch, update_slot: int | None) -> None:
        marks, index = self._marks, self._latest_index
        first_slot, end_slot = marks.slots[index], marks.slots[index + 1]
        # Nearly every stretch lies in the same segment as the last, which spares the searches.
        if stretch.is_within(first_slot, end_slot):
            self._segment(index).add_stretch(stretch, self._judged_weight(stretch))
            self._tails.add_stretch(index, stretch)
        else:
            for part_index, part in marks.split(stretch):
                self._segment(part_index).add_stretch(part, self._judged_weight(stretch))
                self._tails.add_stretch(part_index, part)
                self._latest_index = part_index
        # An update belongs to the slot in which it arrived, so one from before slot 0 has none.
        if update_slot is not None and update_slot > 0:
            if not first_slot < update_slot <= end_slot:
                index = marks.index_at(update_slot - 1)
            self._segment(index).count_update()

    def _segment(self, index: int) -> Sums:
        sums = self._segments.get(index)
        if sums is None:
            # The warm-up only grows, so what it covers by now is never read again.
            first_needed = self._marks.warmup_index(self._marks.slots[index])
            for old in [old for old in self._segments if old < first_needed]:
                del self._segments[old]
            self._tails.forget_before(first_needed)
            sums = self._segments[index] = Sums()
        return sums


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def meets_target(mean_cost: float | None, target: float | None) -> bool | None:
    if mean_cost is None or target is None:
        return None
    return mean_cost <= target * (1 + TARGET_TOLERANCE)


def meets_target_so_far(process: AgeProcess, sums: Sums) -> bool | None:
    """Go by the ages as counted, whether or not an update has arrived."""
    judged_cost = sums.judged_cost / sums.judged_slots if sums.judged_slots else None
    return meets_target(judged_cost, process.destination.target)


def pair_summary(pair: PairSums, sums: Sums) -> dict[str, Any]:
    """Without updates a mean would only tell the length of the run, so there is none."""
    process = pair.process
    if pair.is_simulated:
        has_updates = sums.updates >= LEAST_SIMULATED_UPDATES
    else:
        has_updates = process.updates > 0
    has_mean = has_updates and sums.slots > 0
    is_met = meets_target_so_far(process, sums)
    if is_met and not has_mean:
        is_met = None if process.updates else False
    is_judged = has_mean and sums.judged_slots > 0
    return {
        "flow": process.flow,
        "destination": process.destination.node,
        "mean_age": sums.age / sums.slots if has_mean else None,
        "mean_cost": sums.cost / sums.slots if has_mean else None,
        "measured_age_seconds": (
            sums.twice_measured_us2 / (2_000_000 * sums.time_us) if has_mean else None
        ),
        "max_age": sums.max_age if has_mean else None,
        "updates": process.updates,
        "measured_updates": sums.updates,
        "target": process.destination.target,
        "target_met": is_met,
        "judged_cost": sums.judged_cost / sums.judged_slots if is_judged else None,
        "unknown_slots": process.unreported_slots,
        "mean_age_seconds": sums.age / sums.slots * process.slot_us / 1e6 if has_mean else None,
    }


def _with_percentiles(pair: PairSums, end_slot: int) -> dict[str, Any]:
    summary = pair_summary(pair, pair.read(end_slot))
    if summary["mean_age"] is None:
        return summary | {"p99_age": None, "measured_p99_age_seconds": None}
    tails = pair.read_tails(end_slot)
    return summary | {
        "p99_age": tails.slots.p99(),
        "measured_p99_age_seconds": tails.measured_us.p99() / 1e6,
    }


def total_cost(pairs: Sequence[dict[str, Any]]) -> float | None:
    """Return None if some pair has no mean, since the sum of the others would flatter the run."""
    costs = [pair["mean_cost"] for pair in pairs]
    return math.fsum(costs) if costs and None not in costs else None


def grant_counts(fates: Sequence[int], missed_by_cause: Sequence[int]) -> dict[str, Any]:
    return {
        "grants": sum(fates),
        **dict(zip(FATES, fates, strict=True)),
        "missed_by_cause": dict(zip(CAUSES[1:], missed_by_cause[1:], strict=True)),
    }


class RunTotals:
    """A run's totals. Counts cover the whole run, and probes are counted apart from grants.

    It feeds the tracker `ages`, to which other figures of the same run subscribe. A pair that a
    change adds ages from the slot before the change; one that it removes leaves the summary.
    """

    def __init__(self, run: RunInfo) -> None:
        self.ages = AgeTracker(run.scenario)
        self.policy, self.algorithm = run.policy, run.algorithm
        self.fates = [0] * len(FATES)
        self.missed_by_cause = [0] * len(CAUSES)
        self.probes = 0
        self.carried = 0
        """This counts the updates, or their fragments, in frames that were delivered or lost."""
        self.changes = 0
        self.flooded = FloodedTotals()
        self.pairs: list[PairSums] = []
        self.reliabilities: Sequence[float] = ()
        """These are the latest estimates of the scenario's links."""
        self.debts: Sequence[float | None] | None = None
        self.has_simulated_nodes = False
        self._slots_by_lag: defaultdict[int, int] = defaultdict(int)
        self._slots_by_batch: defaultdict[int, int] = defaultdict(int)
        changes = change_slots(run.scenario) if run.warmup_spares_changes else []
        self._is_excerpt = run.is_excerpt
        latest = 0 if run.is_excerpt else min(changes, default=None)
        self._marks = WarmupMarks(run.planned_slots, latest)
        self._is_simulated, self._seed, self._command = run.simulated, run.seed, run.command
        self._match_pairs()

    @property
    def scenario(self) -> Scenario:
        return self.ages.scenario

    @property
    def slots(self) -> int:
        return self.ages.slots

    @property
    def slot_us(self) -> int:
        return self.ages.slot_us

    def slots_closed(self, closed: ClosedSlots) -> None:
        fates = self.fates
        for grant in closed.grants:
            if grant.flow == PROBE:
                self.probes += 1
                continue
            fates[grant.fate] += 1
            if grant.fate == MISSED:
                self.missed_by_cause[grant.cause] += 1
            elif grant.fate != UNKNOWN:
                self.carried += 1 + len(grant.more_flows)
        fates[MISSED] += closed.stalled_slots
        self.missed_by_cause[STALL] += closed.stalled_slots
        if (slots := closed.end_slot - self.ages.slots) > 0:
            self._slots_by_lag[closed.lag] += slots
            self._slots_by_batch[closed.grant_batch] += slots
        self.ages.slots_closed(closed)

    def status(self, status: Status) -> None:
        self.reliabilities, self.debts = status.reliabilities, status.debts
        self.has_simulated_nodes |= any(node.simulated for node in status.nodes)

    def change(self, change: Change) -> None:
        self.policy, self.algorithm = change.policy, change.algorithm
        self.changes, self.reliabilities, self.debts = self.changes + 1, (), None
        self.ages.adopt(change.scenario)
        self._match_pairs()

    @property
    def warmup_slots(self) -> int:
        return self._marks.slots[self._marks.warmup_index(self.slots)]

    def summary(self) -> Summary:
        """A mean over no slots is None. `lag` and `batch` are those in force for most slots."""
        pairs = [_with_percentiles(each, self.slots) for each in self.pairs]
        for index, pair in enumerate(pairs):
            pair["debt"] = finite(self.debts[index]) if self.debts else None
            if self._is_excerpt:  # It begins with an update that had arrived earlier.
                pair["updates"] = pair["measured_updates"]
        by_lag, by_batch = self._slots_by_lag, self._slots_by_batch
        flooded = self.flooded.summary()
        return {
            "policy": self.policy,
            "algorithm": self.algorithm,
            "slots": self.slots,
            "lag": max(by_lag, key=lambda lag: (by_lag[lag], lag), default=0),
            "cost": total_cost(pairs),
            "pairs": pairs,
            **grant_counts(self.fates, self.missed_by_cause),
            "probes": self.probes,
            "max_lag": max(by_lag, default=0),
            "warmup_slots": self.warmup_slots,
            "slot_seconds": self.slot_us / 1e6,
            "changes": self.changes,
            "batch": max(by_batch, key=lambda size: (by_batch[size], size), default=1),
            "carried": self.carried,
            "duration_seconds": self.slots * self.slot_us / 1e6,
            "scenario": self.scenario.name,
            "seed": self._seed,
            "version": __version__,
            "has_slots": self.scenario.policy.has_slots,
            "command": self._command,
            "assumptions": [_SIMULATED_AIR] if self.has_simulated_nodes else [],
            **({"flooded": flooded} if flooded else {}),
            **self.discovery(),
        }

    def discovery(self) -> dict[str, Any]:
        """Return the keys that describe a run which discovers its links, or else none."""
        if not self.scenario.discovers_links or self._is_simulated:
            return {}
        links = zip(self.scenario.links, self.reliabilities, strict=False)
        return {
            "discovered_links": [
                {"sender": link.sender, "receiver": link.receiver, "reliability": round(chance, 3)}
                for link, chance in links
                if chance > 0
            ]
        }

    def _match_pairs(self) -> None:
        known = {pair.process: pair for pair in self.pairs}
        self.pairs = [
            known.get(process) or PairSums(process, self._marks, self._is_simulated)
            for process in self.ages.pairs
        ]
        for pair in self.pairs:
            pair.follow_change(self.slots)
