"""What the observer knows of a run just now: the ledger, the last status and the recent past."""

import math
import threading
import time
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from freshslot.accounting._feed import Batch, Change, GrantOutcome, Note, Status
from freshslot.accounting._ledger import AgeProcess, Ledger
from freshslot.scenario._model import Scenario

PEAK_BOUNDS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0)
DECISION_BOUNDS_S = tuple(us / 1e6 for us in (10, 20, 50, 100, 200, 500, 1e3, 2e3, 5e3, 1e4, 5e4))
RECENT_SLOTS = 100
RECENT_S = 10.0
SILENT_AFTER_S = 3.0
_UPDATES_KEPT = 512
_UPDATES_KEPT_IN_ALL = 500_000
_NOTES_KEPT = 20


class Histogram:
    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def add(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value

    def add_all(self, values: Sequence[float]) -> None:
        ordered, counted = sorted(values), 0
        for index, bound in enumerate((*self.bounds, math.inf)):
            up_to_bound = bisect_right(ordered, bound)
            self.counts[index] += up_to_bound - counted
            counted = up_to_bound
        self.total += sum(ordered)


class PairHistory:
    def __init__(self, account: AgeProcess, slot: int, length: int) -> None:
        self.updates = deque([(slot, account.stamp_us // account.slot_us)], maxlen=length)
        """From which slot on the destination held an update born in which slot."""
        self.peaks_s = Histogram(PEAK_BOUNDS_S)
        self.stamp_us = account.stamp_us if account.updates else -math.inf


class Counts(NamedTuple):
    at_s: float
    fates: tuple[int, ...]
    missed_by_cause: tuple[int, ...]


class LiveRun:
    """A Sink. Whoever feeds or reads it from several threads holds `lock`."""

    def __init__(
        self,
        ledger: Ledger,
        run_id: str,
        restarts: int = 0,
        record: str | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.lock = threading.Lock()
        self.ledger = ledger
        self.run_id = run_id
        self.restarts = restarts
        self.record = record
        self.record_error: str | None = None
        self.phase = "starting"
        self.lag = 0
        self.latest: Status | None = None
        """None while there is no status that fits the scenario in force."""
        self.decisions_s = Histogram(DECISION_BOUNDS_S)
        self.notes: deque[Note] = deque(maxlen=_NOTES_KEPT)
        self.grants: deque[GrantOutcome] = deque()
        self.stalled: deque[int] = deque(maxlen=RECENT_SLOTS)
        self.last_granted: dict[int, int] = {}
        """For each sender, the slot of its latest grant."""
        self.histories: list[PairHistory] = []
        self._histories_by_name: dict[tuple[str, str], PairHistory] = {}
        self._clock = clock
        self._fed_s = clock()
        self._counts = deque([self._counts_now()])
        self._match_histories()

    @property
    def slot_s(self) -> float:
        return self.ledger.slot_us / 1e6

    @property
    def feed_age_s(self) -> float:
        return self._clock() - self._fed_s

    @property
    def silent(self) -> bool:
        """Whether the slot process has stopped reporting. It may take long to start."""
        return self.phase != "starting" and self.feed_age_s > SILENT_AFTER_S

    def recent_counts(self) -> tuple[list[int], list[int]]:
        """Grants by fate, and missed ones by cause, of about the last `RECENT_S`."""
        old, new = self._counts[0], self._counts_now()
        return (
            [now - then for now, then in zip(new.fates, old.fates, strict=True)],
            [n - m for n, m in zip(new.missed_by_cause, old.missed_by_cause, strict=True)],
        )

    def batch(self, batch: Batch) -> None:
        self._fed_s = self._clock()
        self.lag = batch.lag
        self._remember_updates(batch)
        self._remember_grants(batch)
        self.ledger.batch(batch)

    def change(self, change: Change) -> None:
        before = _shape(self.ledger.scenario)
        self.ledger.change(change)
        self.notes.append(Note(self.ledger.slots, "changed", change.reason))
        self._match_histories()
        if _shape(change.scenario) != before:
            self.latest = None
            self.grants.clear()
            self.last_granted.clear()

    def note(self, note: Note) -> None:
        self.notes.append(note)

    def status(self, status: Status) -> None:
        self._fed_s = now_s = self._clock()
        self.latest, self.phase, self.lag = status, status.phase, status.lag
        self.decisions_s.add_all(status.decision_times_s)
        if now_s - self._counts[-1].at_s >= RECENT_S / 20:
            self._counts.append(self._counts_now())
        while len(self._counts) > 1 and now_s - self._counts[1].at_s >= RECENT_S:
            self._counts.popleft()

    def _counts_now(self) -> Counts:
        return Counts(self._fed_s, tuple(self.ledger.fates), tuple(self.ledger.missed_by_cause))

    def _remember_updates(self, batch: Batch) -> None:
        slot_us = self.ledger.slot_us
        for fresh in batch.fresh:
            history = self.histories[fresh.pair]
            if fresh.stamp_us <= history.stamp_us:  # a reload tells again what each node holds
                continue
            history.stamp_us = fresh.stamp_us
            _, born = history.updates[-1]
            history.peaks_s.add(max(fresh.slot - 1 - born, 0) * slot_us / 1e6)
            history.updates.append((fresh.slot, fresh.stamp_us // slot_us))

    def _remember_grants(self, batch: Batch) -> None:
        oldest = batch.end_slot - RECENT_SLOTS
        self.grants.extend(batch.grants)
        while self.grants and self.grants[0].slot < oldest:
            self.grants.popleft()
        for grant in batch.grants:
            self.last_granted[grant.sender] = grant.slot
        if batch.stalled_slots:
            # The feed only counts them; they are among this batch's slots without a grant.
            granted = {grant.slot for grant in batch.grants}
            slots = range(max(self.ledger.slots, oldest), batch.end_slot)
            self.stalled.extend([s for s in slots if s not in granted][: batch.stalled_slots])

    def _match_histories(self) -> None:
        accounts = self.ledger.accounts
        length = max(16, min(_UPDATES_KEPT, _UPDATES_KEPT_IN_ALL // max(len(accounts), 1)))
        known, self._histories_by_name = self._histories_by_name, {}
        for account in accounts:
            name = account.flow, account.destination.node
            history = known.get(name) or PairHistory(account, self.ledger.slots, length)
            self._histories_by_name[name] = history
        self.histories = list(self._histories_by_name.values())


def _shape(scenario: Scenario) -> object:
    """What the positions in a status or a grant refer to."""
    return (
        [node.name for node in scenario.nodes],
        [(link.sender, link.receiver) for link in scenario.links],
        [(flow.name, destination.node) for flow, destination in scenario.pairs],
    )
