"""Each pair's age by the true time, from what its destination really held."""

from collections import deque
from typing import NamedTuple

from freshslot.accounting.ages import AgeTracker
from freshslot.accounting.feed import ClosedSlots, Fresh, RunInfo
from freshslot.accounting.totals import PairSums, WarmupMarks
from freshslot.scenario.changes import change_slots
from freshslot_agent.internal import wire


class TrueArrival(NamedTuple):
    flow: str
    destination: str
    sampled_us: int
    arrived_us: int


class FixedWarmup(WarmupMarks):
    """This warm-up has one length, however long the run. A shorter run has none."""

    def __init__(self, slots: int) -> None:
        self.slots = sorted({0, slots, wire.NEVER})
        self._length = slots

    def warmup_index(self, slots: int) -> int:
        return self.index_at(self._length) if slots >= self._length else 0


class TrueAges:
    """The tracker of the measured ages adds these up too, over the same slots by default."""

    def __init__(self, run: RunInfo, warmup_s: float | None) -> None:
        self._tracker = AgeTracker(run.scenario)
        marks = WarmupMarks(run.planned_slots, min(change_slots(run.scenario), default=None))
        if warmup_s is not None:
            marks = FixedWarmup(round(warmup_s / run.scenario.slot_s))
        self._sums = [PairSums(each, marks, is_simulated=False) for each in self._tracker.pairs]
        self._pair_of = {each.names: pair for pair, each in enumerate(self._tracker.pairs)}

    def close_slots(self, end_slot: int, epoch_us: int, arrivals: deque[TrueArrival]) -> None:
        """Take the arrivals before `end_slot`. Slot 0 truly began at `epoch_us`."""
        slot_us, fresh = self._tracker.slot_us, []
        while arrivals and arrivals[0].arrived_us - epoch_us <= end_slot * slot_us:
            flow, destination, sampled_us, arrived_us = arrivals.popleft()
            slot = max(0, -((epoch_us - arrived_us) // slot_us))
            pair = self._pair_of[flow, destination]
            fresh.append(Fresh(slot, pair, sampled_us - epoch_us, arrived_us - epoch_us))
        self._tracker.slots_closed(ClosedSlots(end_slot, 0, (), fresh, 0))

    def mean_s(self, flow: str, destination: str) -> float | None:
        """Return None if no update ever came, since a mean would only tell the run's length."""
        pair = self._sums[self._pair_of[flow, destination]]
        sums = pair.read(self._tracker.slots)
        if not pair.process.updates or not sums.time_us:
            return None
        return sums.twice_measured_us2 / (2_000_000 * sums.time_us)

    def p99_s(self, flow: str, destination: str) -> float | None:
        """Return the age that was exceeded for 1% of the time, or None if there is no mean."""
        if self.mean_s(flow, destination) is None:
            return None
        pair = self._sums[self._pair_of[flow, destination]]
        return pair.read_tails(self._tracker.slots).measured_us.p99() / 1e6
