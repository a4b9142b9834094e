"""Each pair's present figures, and what is wrong with the run. Metrics and page draw on them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freshslot._text import seconds, some_of
from freshslot.accounting._feed import CAUSES, EMPTY, MISSED, UNKNOWN
from freshslot.accounting._ledger import finite, pair_summary
from freshslot.monitor._live import RECENT_S, LiveRun
from freshslot.scenario._model import Destination, Sampling

CONDITIONS = ("ok", "target-missed", "starved", "unreachable")
"""In order of gravity."""
_STARVED_AFTER_SLOTS = 200
_STARVED_AFTER_GAPS = 10
_WORRYING_SHARE = 0.05
_FEWEST_GRANTS = 20
_NODE_WORDS = {
    "down": ("error", "Down"),
    "radio-fault": ("error", "Radio fault"),
    "absent": ("warning", "Not connected"),
    "syncing": ("warning", "Still syncing the clock"),
}
_PAIR_WORDS = {
    "unreachable": ("error", "Unreachable, with no route of live nodes and links"),
    "starved": ("error", "No update for unusually long"),
    "target-missed": ("warning", "Target missed"),
}
_CAUSE_WORDS = {
    "late": "grants came too late; try a longer slot",
    "unsynced": "a sender's clock was not in sync",
    "radio": "a radio refused the frame",
    "unreachable": "a sender could not be reached",
    "stall": "the controller woke too late; try a longer slot or a quieter machine",
}


class PairFigures:
    """Ages are in slots. `summary` is the pair's row of the run's summary, were it to end now."""

    def __init__(self, live: LiveRun, index: int, sampling: Sampling) -> None:
        account, slot, status = live.ledger.accounts[index], live.ledger.slots, live.latest
        sums = account.read(slot)
        self.summary, self.whole_run = pair_summary(account, sums.after_warmup), sums.whole_run
        self.flow, self.destination = account.flow, account.destination.node
        self.target = account.destination.target
        self.age, self.cost = account.age_at(slot), account.cost_at(slot)
        self.measured_age_s = (slot * account.slot_us - account.stamp_us) / 1e6
        self.debt = finite(status.debts[index]) if status and status.debts is not None else None
        self.policy_target = finite(status.targets[index]) if status else None
        if status and not status.reachable[index] and live.phase != "waiting":
            self.condition = "unreachable"
        elif _is_starved(live, index, sampling):
            self.condition = "starved"
        else:
            self.condition = "target-missed" if self.summary["target_met"] is False else "ok"


def pair_figures(live: LiveRun) -> list[PairFigures]:
    pairs = live.ledger.scenario.pairs
    return [PairFigures(live, index, flow.sampling) for index, (flow, _) in enumerate(pairs)]


def _is_starved(live: LiveRun, index: int, sampling: Sampling) -> bool:
    """Whether the wait for an update is far beyond this pair's own custom."""
    updates, slot = live.histories[index].updates, live.ledger.slots
    (first_slot, _), (last_slot, _) = updates[0], updates[-1]
    usual_gap = (last_slot - first_slot) / max(len(updates) - 1, 1)
    if len(updates) <= 4:
        # Before there is a custom, allow each pair a turn of a few hops, and its source a sample.
        sample_gap = sampling.period_slots / sampling.probability if sampling.probability else 0
        usual_gap = max(usual_gap, 4 * len(live.histories), sample_gap)
    # A policy may let a pair wait for as long as a loose target allows.
    usual_gap = max(usual_gap, target_age(live.ledger.accounts[index].destination) or 0)
    return slot - last_slot > max(_STARVED_AFTER_SLOTS, _STARVED_AFTER_GAPS * usual_gap)


def target_age(destination: Destination) -> float | None:
    """Where to draw the target on a chart of age: the age that costs just the target."""
    if destination.target is None or destination.weight <= 0:
        return None
    cost, allowed = destination.cost, destination.target / destination.weight
    try:
        if cost.type == "power":
            return finite(math.pow(allowed, 1 / cost.exponent))
        if cost.type == "exp":
            return finite(max(math.log(allowed) / cost.rate, 0.0))
    except (ValueError, ArithmeticError):
        return None
    if cost.type == "threshold":
        return cost.threshold
    if cost.type == "table":
        return next((age for age, value in enumerate(cost.values, 1) if value >= allowed), None)
    return finite(allowed)


class Alert(NamedTuple):
    severity: str
    kind: str
    text: str


def find_problems(live: LiveRun, pairs: Sequence[PairFigures]) -> list[Alert]:
    problems = [*_of_daemon(live), *_of_nodes(live), *_of_pairs(live, pairs), *_of_timing(live)]
    return sorted(problems, key=lambda problem: problem.severity != "error")


def guard_s(live: LiveRun) -> float:
    given = live.ledger.scenario.guard_s
    return live.slot_s / 10 if given is None else given


def _of_daemon(live: LiveRun) -> Iterator[Alert]:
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
    if live.phase == "paused":
        yield Alert("warning", "paused", "Paused: nothing is sent until `freshslot ctl resume`")


def _of_nodes(live: LiveRun) -> Iterator[Alert]:
    if live.latest is None:
        return
    nodes = list(zip(live.ledger.scenario.nodes, live.latest.nodes, strict=True))
    for state, (severity, words) in _NODE_WORDS.items():
        if names := [node.name for node, status in nodes if status.state == state]:
            yield Alert(severity, f"node-{state}", f"{words}: {some_of(names)}")
    guard = guard_s(live)
    if adrift := [n.name for n, s in nodes if s.state == "up" and (s.clock_error_s or 0) > guard]:
        text = f"Clock error above the guard time of {seconds(guard)}: {some_of(adrift)}"
        yield Alert("warning", "clock-adrift", text)


def _of_pairs(live: LiveRun, pairs: Sequence[PairFigures]) -> Iterator[Alert]:
    for condition, (severity, words) in _PAIR_WORDS.items():
        names = [f"{p.flow} -> {p.destination}" for p in pairs if p.condition == condition]
        if names and not (condition == "starved" and live.phase == "paused"):
            yield Alert(severity, condition, f"{words}: {some_of(names)}")


def _of_timing(live: LiveRun) -> Iterator[Alert]:
    fates, causes = live.recent_counts()
    grants = sum(fates)
    if grants < _FEWEST_GRANTS:
        return
    lately = f"of grants in the last {RECENT_S:.0f} s"
    # A sender with nothing to send is no fault of timing.
    missed = fates[MISSED] - causes[EMPTY]
    causes[EMPTY] = 0
    if missed > _WORRYING_SHARE * grants:
        why = _CAUSE_WORDS.get(CAUSES[causes.index(max(causes))], "for no known cause")
        yield Alert("warning", "slots-missed", f"{missed / grants:.0%} {lately} missed: {why}")
    if fates[UNKNOWN] > _WORRYING_SHARE * grants:
        text = f"{fates[UNKNOWN] / grants:.0%} {lately} got no report; check the control network"
        yield Alert("warning", "outcomes-unknown", text)
