"""Say in words what is wrong with a run, gravest first, and what to look at."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from freshslot._text import seconds, some_of
from freshslot.accounting._feed import CAUSES, EMPTY, MISSED, UNKNOWN
from freshslot.monitor._figures import PairFigures
from freshslot.monitor._live import RECENT_S, LiveRun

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
