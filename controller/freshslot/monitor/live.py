"""What the observer knows of a run just now: its recent past, each pair's figures, its alerts."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from freshslot.accounting.ages import AgeProcess, Stretch
from freshslot.accounting.diagnosis import MISS_WORDS, MOST_FINDINGS
from freshslot.accounting.feed import (
    CAUSES,
    EMPTY,
    FATES,
    MISSED,
    PROBE,
    UNKNOWN,
    Change,
    ClosedSlots,
    GrantOutcome,
    Note,
    Status,
    Wait,
)
from freshslot.accounting.figures import RunFigures, numbering
from freshslot.accounting.totals import finite, meets_target, meets_target_so_far, pair_summary
from freshslot.policies.registry import has_slots, needs_air
from freshslot.scenario.movement import Movement, Point
from freshslot.summary_text import grants_word
from freshslot.text import seconds, some_of

RECENT_SLOTS = 100
RECENT_S = 10.0
SILENT_AFTER_S = 3.0
_UPDATES_KEPT = 512
_UPDATES_KEPT_IN_ALL = 500_000
_NOTES_KEPT = 20
_VERDICT_S, _VERDICT_PARTS = 30.0, 10
_UNSLOTTED_GUARD_S = 0.001
CONDITIONS = ("ok", "underserved", "target-missed", "starved", "unreachable")
"""A pair's conditions are listed from the mildest to the gravest."""
_WORRYING_SHARE = 0.05
_FEWEST_GRANTS = 20
_NODE_WORDS = {
    "down": ("error", "Down"),
    "radio-fault": ("error", "Radio fault"),
    "on-lease": ("warning", "Out of reach, but keeping to the timetable on lease"),
    "flooding": ("warning", "Without a schedule, and flooding on lease"),
    "absent": ("warning", "Not connected"),
    "syncing": ("warning", "Still syncing the clock"),
}
_PAIR_WORDS = {
    "unreachable": ("error", "Unreachable, with no route of live nodes and links"),
    "starved": ("error", "No update for unusually long"),
    "target-missed": ("warning", "Target missed"),
    "underserved": ("warning", "Far older than taking turns would keep them"),
}


class RecentCost(NamedTuple):
    slots: int
    mean_cost: float


class PairHistory:
    """A pair's latest updates, from which the page draws its age, and its latest costs."""

    def __init__(self, process: AgeProcess, slot: int, length: int) -> None:
        self.process = process
        self.updates = deque([(slot, process.stamp_slot)], maxlen=length)
        """Each is the first slot in which an update counts, and the slot of its stamp."""
        self._verdict_slots = _VERDICT_S * 1e6 / process.slot_us
        self._costs: deque[tuple[int, float]] = deque([(slot, 0.0)], maxlen=_VERDICT_PARTS + 1)
        """Each is the first slot of some whole stretches, and their cost without the weight."""
        process.subscribe(self._add)

    def recent_cost(self, slot: int) -> RecentCost | None:
        """Return the mean over the fewest whole stretches that cover about `_VERDICT_S`."""
        total = sum(stretch.cost_sum for stretch in self.process.open_stretches(slot))
        since_slot = self.process.settled_slot
        for first_slot, cost in reversed(self._costs):
            if slot - since_slot >= self._verdict_slots:
                break
            since_slot, total = first_slot, total + cost
        slots, weight = slot - since_slot, self.process.destination.weight
        return RecentCost(slots, weight * total / slots) if slots > 0 else None

    def _add(self, stretch: Stretch, update_slot: int | None) -> None:
        if update_slot is not None:
            self.updates.append((update_slot, self.process.stamp_slot))
        first_slot, cost = self._costs[-1]
        self._costs[-1] = first_slot, cost + stretch.cost_sum
        if stretch.end_slot - first_slot >= self._verdict_slots / _VERDICT_PARTS:
            self._costs.append((stretch.end_slot, 0.0))


class Counts(NamedTuple):
    at_s: float
    fates: tuple[int, ...]
    missed_by_cause: tuple[int, ...]
    receptions: tuple[int, ...]


class LiveRun:
    """This is a `Sink`. Whoever feeds or reads it from several threads holds `lock`."""

    def __init__(
        self,
        figures: RunFigures,
        run_id: str,
        restarts: int = 0,
        record: str | None = None,
        clock: Callable[[], float] = time.monotonic,
        movement: Movement | None = None,
    ) -> None:
        self.lock = threading.Lock()
        self.figures, self.totals = figures, figures.totals
        self.run_id = run_id
        self.movement = movement
        """This is known only in `demo`, since no node reports where it is."""
        self.restarts = restarts
        self.record = record
        self.record_error: str | None = None
        self.phase = "starting"
        self.lag, self.grant_batch = 0, 1
        self.latest: Status | None = None
        """This is None while there is no status that fits the scenario in force."""
        self.notes: deque[Note] = deque(maxlen=_NOTES_KEPT)
        self.grants: deque[GrantOutcome] = deque()
        self.stalled: deque[int] = deque(maxlen=RECENT_SLOTS)
        self.last_granted: dict[int, int] = {}
        """This holds the slot of each sender's latest grant."""
        self.histories: list[PairHistory] = []
        self.slot_zero_unix_s: float | None = None
        self._receptions = [0] * len(FATES)
        self._clock = clock
        self._fed_s = clock()
        self._counts = deque([self._counts_now()])
        self._match_histories()

    @property
    def slot_s(self) -> float:
        return self.totals.slot_us / 1e6

    @property
    def guard_s(self) -> float:
        given = self.totals.scenario.guard_s
        return self.slot_s / 10 if given is None else given

    @property
    def feed_age_s(self) -> float:
        return self._clock() - self._fed_s

    @property
    def silent(self) -> bool:
        """Return whether the slot process has stopped reporting. It may take long to start."""
        return self.phase != "starting" and self.feed_age_s > SILENT_AFTER_S

    @property
    def grants_word(self) -> str:
        """Nothing is granted under a timetable, or without slots."""
        is_tabled = bool(self.latest and self.latest.table_slots)
        return grants_word(self.totals.scenario.policy.has_slots and not is_tabled)

    @property
    def waits(self) -> list[Wait]:
        return list(map(Wait._make, self.latest.waits)) if self.latest else []

    def positions(self) -> list[Point] | None:
        """Return where the nodes are now, if that is known of them all."""
        names = [node.name for node in self.totals.scenario.nodes]
        if self.movement is None or not self.movement.tracks.keys() >= set(names):
            return None
        time_s = self.totals.slots * self.slot_s
        return [self.movement.tracks[name].position(time_s) for name in names]

    def recent_counts(self) -> tuple[list[int], list[int]]:
        """Return the grants by fate, and the missed ones by cause, of about the last `RECENT_S`."""
        old, new = self._counts[0], self._counts_now()
        return (
            [now - then for now, then in zip(new.fates, old.fates, strict=True)],
            [n - m for n, m in zip(new.missed_by_cause, old.missed_by_cause, strict=True)],
        )

    def recent_receptions(self) -> list[int]:
        """Return the outcomes at each receiver, by fate, of about the last `RECENT_S`."""
        old = self._counts[0].receptions
        return [now - then for now, then in zip(self._receptions, old, strict=True)]

    def date(self, slot_zero_unix_s: float) -> None:
        self.slot_zero_unix_s = slot_zero_unix_s

    def slots_closed(self, closed: ClosedSlots) -> None:
        if self.slot_zero_unix_s is None:  # A restarted observer is not told the date.
            self.date(time.time() - closed.end_slot * self.slot_s)
        self._fed_s = self._clock()
        self.lag, self.grant_batch = closed.lag, closed.grant_batch
        self._remember_grants(closed)
        self.figures.slots_closed(closed)

    def change(self, change: Change) -> None:
        before = numbering(self.totals.scenario)
        self.figures.change(change)
        self.notes.append(Note(self.totals.slots, "changed", change.reason))
        self._match_histories()
        if numbering(change.scenario) != before:
            self.latest = None
            self.grants.clear()
            self.last_granted.clear()

    def note(self, note: Note) -> None:
        self.figures.note(note)
        if note.kind != "route":  # The map shows routes, and they would crowd the list.
            self.notes.append(note)

    def status(self, status: Status) -> None:
        self._fed_s = now_s = self._clock()
        self.latest, self.phase, self.lag = status, status.phase, status.lag
        self.grant_batch = status.grant_batch
        self.figures.status(status)
        if now_s - self._counts[-1].at_s >= RECENT_S / 20:
            self._counts.append(self._counts_now())
        while len(self._counts) > 1 and now_s - self._counts[1].at_s >= RECENT_S:
            self._counts.popleft()

    def _counts_now(self) -> Counts:
        return Counts(
            self._fed_s,
            tuple(self.totals.fates),
            tuple(self.totals.missed_by_cause),
            tuple(self._receptions),
        )

    def _remember_grants(self, closed: ClosedSlots) -> None:
        oldest = closed.end_slot - RECENT_SLOTS
        self.grants.extend(closed.grants)
        while self.grants and self.grants[0].slot < oldest:
            self.grants.popleft()
        for grant in closed.grants:
            self.last_granted[grant.sender] = grant.slot
            for outcome in () if grant.flow == PROBE else grant.outcomes:
                self._receptions[outcome] += 1
        self._receptions[MISSED] += closed.stalled_slots
        if closed.stalled_slots:
            # The feed only counts them; they are among these slots that are without a grant.
            granted = {grant.slot for grant in closed.grants}
            slots = range(max(self.totals.slots, oldest), closed.end_slot)
            self.stalled.extend([s for s in slots if s not in granted][: closed.stalled_slots])

    def _match_histories(self) -> None:
        processes, slot = self.totals.ages.pairs, self.totals.slots
        length = max(16, min(_UPDATES_KEPT, _UPDATES_KEPT_IN_ALL // max(len(processes), 1)))
        known = {history.process: history for history in self.histories}
        self.histories = [known.get(each) or PairHistory(each, slot, length) for each in processes]


class PairFigures:
    """Ages are in slots. `summary` is the pair's row of the run's summary, were it to end now."""

    def __init__(self, live: LiveRun, index: int, neglect: str | None, why: str | None) -> None:
        pair, slot, status = live.totals.pairs[index], live.totals.slots, live.latest
        process, sums = pair.process, pair.read(slot)
        self.summary = pair_summary(pair, sums)
        self.flow, self.destination = process.flow, process.destination.node
        self.goal, self.target = process.destination, process.destination.target
        self.age, self.cost = process.age_at(slot), process.cost_at(slot)
        self.measured_age_s = (slot * process.slot_us - process.stamp_us) / 1e6
        self.debt = finite(status.debts[index]) if status and status.debts is not None else None
        self.policy_target = finite(status.targets[index]) if status else None
        self.recent = None if self.target is None else live.histories[index].recent_cost(slot)
        self.is_met_lately = meets_target(
            self.recent.mean_cost if self.recent else None, self.target
        )
        self.is_starved, self.starved_reason = neglect == "starved", why
        if status and not status.reachable[index] and live.phase != "waiting":
            self.condition = "unreachable"
        else:
            # A first update that is not yet late for its target raises no alarm.
            missed = meets_target_so_far(process, sums) is False
            self.condition = neglect or ("target-missed" if missed else "ok")


def pair_figures(live: LiveRun) -> list[PairFigures]:
    service = live.figures.service
    takes_turns = not needs_air(live.totals.policy)  # Otherwise a frame is no measure of time.
    neglect = dict.fromkeys(service.underserved() if takes_turns else (), "underserved")
    neglect |= dict.fromkeys(service.overdue(), "starved")
    whys = {pair: each.reason.kind for each in live.figures.findings for pair in each.pairs}
    return [PairFigures(live, i, neglect.get(i), whys.get(i)) for i in range(len(service.pairs))]


class Alert(NamedTuple):
    severity: str
    kind: str
    text: str


def find_problems(live: LiveRun, pairs: Sequence[PairFigures]) -> list[Alert]:
    problems = [
        *_daemon_alerts(live),
        *_node_alerts(live),
        *_pair_alerts(live, pairs),
        *_timing_alerts(live),
    ]
    return sorted(problems, key=lambda problem: problem.severity != "error")


def _daemon_alerts(live: LiveRun) -> Iterator[Alert]:
    if live.silent:
        text = f"The controller has been silent for {seconds(live.feed_age_s)}; all here is as old"
        yield Alert("error", "controller-silent", text)
    if live.record_error:
        yield Alert("error", "recording-failed", live.record_error)
    elif live.record and live.restarts:
        yield Alert("warning", "record-gap", "The record has a gap: its writer was restarted")
    if live.latest and not live.latest.last_reload_ok:
        text = "The last reload failed, so the earlier scenario is still running; see the log"
        yield Alert("warning", "reload-failed", text)
    if live.latest and live.latest.collisions:
        pairs = [f"{sender} disturbs {receiver}" for sender, receiver in live.latest.collisions]
        text = f"Collisions that the scenario does not foresee: {some_of(pairs)}"
        yield Alert("warning", "collision", text)
    for wait in live.waits:
        severity = "warning" if live.phase == "running" else "error"
        yield Alert(severity, f"wait-{wait.cause}", wait.text[0].upper() + wait.text[1:])
    if live.phase == "paused":
        yield Alert("warning", "paused", "Paused: nothing is sent until `freshslot ctl resume`")


def _node_alerts(live: LiveRun) -> Iterator[Alert]:
    if live.latest is None:
        return
    nodes = list(zip(live.totals.scenario.nodes, live.latest.nodes, strict=True))
    for state, (severity, words) in _NODE_WORDS.items():
        if names := [node.name for node, status in nodes if status.state == state]:
            yield Alert(severity, f"node-{state}", f"{words}: {some_of(names)}")
    if holding := {n.name: s.holding_slot_s for n, s in nodes if s.holding_slot_s}:
        text = f"Frames arrive after their slot, from: {some_of(holding)}. A slot of "
        yield Alert("warning", "frames-late", f"{text}{seconds(max(holding.values()))} would hold")
    guard = live.guard_s
    if not has_slots(live.totals.policy):  # No frame needs the guard, and only ages suffer.
        guard = max(guard, _UNSLOTTED_GUARD_S)
    if adrift := [n.name for n, s in nodes if s.state == "up" and (s.clock_error_s or 0) > guard]:
        text = f"Clock error above the guard time of {seconds(guard)}: {some_of(adrift)}"
        yield Alert("warning", "clock-adrift", text)


def _pair_alerts(live: LiveRun, pairs: Sequence[PairFigures]) -> Iterator[Alert]:
    for condition, (severity, words) in _PAIR_WORDS.items():
        names_by_words: dict[str, list[str]] = {}
        for pair in (each for each in pairs if each.condition == condition):
            is_past = condition == "target-missed" and pair.is_met_lately
            said = "Target met lately, but missed over the whole run" if is_past else words
            names_by_words.setdefault(said, []).append(f"{pair.flow} -> {pair.destination}")
        for said, names in names_by_words.items():
            yield Alert(severity, condition, f"{said}: {some_of(names)}")
    unreported = sorted(live.totals.ages.unreported)
    if names := [f"{pairs[n].flow} -> {pairs[n].destination}" for n in unreported]:
        text = f"No word from the destination, so its ages are upper bounds: {some_of(names)}"
        yield Alert("warning", "age-unknown", text)
    for finding in live.figures.findings[:MOST_FINDINGS]:
        yield Alert("error", f"nothing-arrives-{finding.reason.kind}", finding.text)


def _timing_alerts(live: LiveRun) -> Iterator[Alert]:
    fates, causes = live.recent_counts()
    grants = sum(fates)
    if grants < _FEWEST_GRANTS:
        return
    lately = f"of {live.grants_word} in the last {RECENT_S:.0f} s"
    # A sender with nothing to send is no fault of timing.
    missed = fates[MISSED] - causes[EMPTY]
    causes[EMPTY] = 0
    if missed > _WORRYING_SHARE * grants:
        why = MISS_WORDS.get(CAUSES[causes.index(max(causes))], "for no known cause")
        yield Alert("warning", "slots-missed", f"{missed / grants:.0%} {lately} missed: {why}")
    if fates[UNKNOWN] > _WORRYING_SHARE * grants:
        states = {node.state for node in live.latest.nodes} if live.latest else set()
        remedy = "check the control network and the hosts' load"
        if states & {"absent", "down", "syncing"}:
            remedy = "see first to the nodes that are absent, down or syncing"
        text = f"{fates[UNKNOWN] / grants:.0%} {lately} got no report; {remedy}"
        yield Alert("warning", "outcomes-unknown", text)
