"""Turn a record's outcomes and events into disruptions, each with a cause, a place and a span.

Only what the controller saw is used. A scenario's `changes` and movement are the simulated air's
truth, and a real record has none.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from freshslot.accounting import feed
from freshslot.accounting.feed import CONTROLLER, ClosedSlots, GrantOutcome, Note, link_name
from freshslot.records.joined import RESTART
from freshslot.records.reader import Names
from freshslot.scenario.model import Scenario

_LEAST_SURPRISE = 3.0
"""A run of losses counts once its chance is below exp(-this)."""
_SURE_SURPRISE, _LEAST_SURPRISE_IN_BURSTS = 9.0, 12.0
_RUNS_REMEMBERED, _LONGEST_USUAL_RUN = 32, 10
_BEST_ASSUMED, _UNSTATED = 0.95, 0.6
_LEAST_MISSES = 3
_LONGEST_UNNOTICED_S = 6.0
"""The controller takes at most this long to miss a node."""
_RESYNC_S = 2.0
_STALLED_SHARE = 0.3


class CauseRank(IntEnum):
    """A disruption can bring about those of a later rank, so the earliest is the cause."""

    HALT = 0
    NODE = 1
    HOST = 2
    CONTROL = 3
    SYMPTOM = 4
    LINK = 5
    SOURCE = 6
    CHANGE = 7
    """Any other disruption may have prolonged the silence after a change."""
    DEAD_LINK = 8
    """The policy took the link for dead, for which any other disruption may be the reason."""


class SpikeCause(NamedTuple):
    cause: str
    subject: str | None
    text: str

    def is_about(self, cause: str, subject: str | None) -> bool:
        return (self.cause, self.subject) == (cause, subject)


class Disruption(NamedTuple):
    finding: SpikeCause
    rank: CauseRank
    first_slot: int
    end_slot: int
    node: str | None = None
    link: Names | None = None
    flow: str | None = None
    """Without a node, a link or a flow, it concerns every pair."""
    surprise: float = math.inf
    """This is minus the logarithm of the chance that it is mere bad luck."""
    frames: int = 0
    """This many transmissions were wasted on it."""


_MISSES = {
    feed.LATE: ("host", "{} missed its slots, as it woke late or got its schedule late"),
    feed.UNSYNCED: ("node", "the clock of {} was not in sync"),
    feed.RADIO: ("node", "the radio of {} refused its frames"),
    feed.UNREACHABLE: ("control", "the controller could not reach {}"),
    feed.LEASE: ("control", "the lease of {} was not renewed"),
    feed.DUTY: ("duty", "{} had used up its duty cycle"),
}


@dataclass(slots=True)
class _Losses:
    """A link has lost this many frames since its last delivery."""

    usual: float
    """The link usually loses this many between two deliveries."""
    count: int = 0
    first_slot: int = 0
    last_slot: int = 0


@dataclass(slots=True)
class _MissRun:
    cause: int
    first_slot: int
    count: int = 0


@dataclass(slots=True)
class _TimeAway:
    first_slot: int
    reasons: set[str] = field(default_factory=set)
    noted_slot: int = 0
    is_down: bool = False


class Disruptions:
    """This hands each disruption to `found` when it has ended, or at `finish`."""

    def __init__(
        self, scenario: Scenario, notes_troubles: bool, found: Callable[[Disruption], None]
    ) -> None:
        self._notes_troubles, self._found = notes_troubles, found
        self._slot, self._slot_s = 0, scenario.slot_s
        self._losses: dict[Names, _Losses] = {}
        self._misses: dict[str, _MissRun] = {}
        self._absences: dict[str, _TimeAway] = {}
        self._active_slots: dict[str, int] = defaultdict(int)
        """Each node was last known to send or to get a frame in this slot."""
        self._noted: dict[tuple[str, str], Disruption] = {}
        """These have begun, by the kind and the subject of their notes."""
        self._restart_slot: int | None = None
        self._change_slot: int | None = None
        """No update has been sent since the scenario changed in this slot."""
        self.adopt(scenario)

    def adopt(self, scenario: Scenario) -> None:
        self._names = [node.name for node in scenario.nodes]
        self._links = {(link.sender, link.receiver): link for link in scenario.links}
        self._link_ends = {link_name(*ends): ends for ends in self._links}
        self._sources = {flow.name: flow.source for flow in scenario.flows}

    def slots_closed(self, closed: ClosedSlots) -> None:
        if self._restart_slot is not None and closed.grants:
            finding = SpikeCause(
                "control", CONTROLLER, "the controller was away, and was restarted"
            )
            self._found(Disruption(finding, CauseRank.HALT, self._restart_slot, closed.end_slot))
            self._restart_slot = None
        for grant in closed.grants:
            if self._change_slot is not None and grant.flow != feed.PROBE:
                finding = SpikeCause("pause", None, "nothing was sent while a change took effect")
                self._found(Disruption(finding, CauseRank.CHANGE, self._change_slot, grant.slot))
                self._change_slot = None
            self._take(grant)
        if closed.stalled_slots > _STALLED_SHARE * (closed.end_slot - self._slot):
            self._found(_busy_host(CONTROLLER, self._slot)._replace(end_slot=closed.end_slot))
        self._slot = closed.end_slot

    def note_change(self) -> None:
        if self._change_slot is None:
            self._change_slot = self._slot

    def note(self, note: Note) -> None:
        kind, subject, slot = note.kind, note.subject, note.slot
        if kind == RESTART:
            self.finish(slot)
            self._restart_slot = slot
        elif kind in ("down", "on-lease", "restarted", "up", "on-lease-over"):
            self._follow_absence(note)
        elif kind == "resumed" or kind.endswith("-over"):
            began = "paused" if kind == "resumed" else kind.removesuffix("-over")
            if ended := self._noted.pop((began, "" if began == "wait" else subject), None):
                self._found(ended._replace(end_slot=slot))
        elif begun := self._begun_by(note):
            self._noted.setdefault((kind, "" if kind == "wait" else subject), begun)

    def finish(self, slot: int) -> None:
        for ends in self._losses:
            self._end_losses(ends, slot)
        for name in list(self._misses):
            self._end_misses(name, slot)
        for name in list(self._absences):
            self._end_absence(name, slot, is_back=False)
        while self._noted:
            self._found(self._noted.popitem()[1]._replace(end_slot=slot))

    def _begun_by(self, note: Note) -> Disruption | None:
        slot, subject = note.slot, note.subject
        match note.kind:
            case "paused":
                return Disruption(
                    SpikeCause("pause", None, "the run was paused"), CauseRank.HALT, slot, 0
                )
            case "wait" if subject.startswith("nothing is sent"):
                text = "nothing was sent while an earlier run's leases might still hold"
                return Disruption(SpikeCause("pause", None, text), CauseRank.HALT, slot, 0)
            case "link-out" if ends := self._link_ends.get(subject):
                finding = SpikeCause("link", subject, f"the link {subject} was out")
                return Disruption(finding, CauseRank.DEAD_LINK, slot, 0, link=ends)
            case "busy-host":
                return _busy_host(subject, slot)
            case "slow-control":
                finding = SpikeCause("control", subject, f"the control path to {subject} was slow")
                return Disruption(finding, CauseRank.CONTROL, slot, 0, node=subject)
            case "stale-source" if source := self._sources.get(subject):
                text = f"the application at {source} handed over no fresh sample"
                finding = SpikeCause("source", source, text)
                return Disruption(finding, CauseRank.SOURCE, slot, 0, flow=subject)
        return None

    # Outcomes.

    def _take(self, grant: GrantOutcome) -> None:
        names, slot = self._names, grant.slot
        sender = names[grant.sender]
        if grant.fate == feed.MISSED:
            self._take_miss(sender, grant)
            return
        if grant.fate != feed.UNKNOWN:
            self._active_slots[sender] = slot
            if sender in self._misses:
                self._end_misses(sender, slot)
        for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=False):
            ends = sender, names[receiver]
            losses = self._losses.get(ends)
            if outcome == feed.DELIVERED:
                self._active_slots[ends[1]] = slot
                if losses is None:
                    self._losses[ends] = _Losses(self._stated_losses(ends))
                else:
                    usual = min(losses.count, _LONGEST_USUAL_RUN)
                    if losses.count:
                        self._end_losses(ends, slot)
                    losses.usual += (usual - losses.usual) / _RUNS_REMEMBERED
            elif outcome == feed.LOST:
                if losses is None:
                    if ends not in self._links or not self._links[ends].reliability:
                        continue  # Nothing says that this link ever worked.
                    losses = self._losses[ends] = _Losses(self._stated_losses(ends))
                if not losses.count:
                    losses.first_slot = slot
                losses.count, losses.last_slot = losses.count + 1, slot

    def _stated_losses(self, ends: Names) -> float:
        stated = self._links[ends].reliability if ends in self._links else 0
        return 1 / (stated or _UNSTATED) - 1

    def _end_losses(self, ends: Names, slot: int) -> None:
        losses = self._losses[ends]
        count, losses.count = losses.count, 0
        loss = max(losses.usual / (1 + losses.usual), 1 - _BEST_ASSUMED)
        surprise = -count * math.log(loss)
        if count < 2 or surprise < _LEAST_SURPRISE:
            return
        burst = self._links[ends].burst if ends in self._links else None
        if burst and losses.last_slot - losses.first_slot < _LEAST_SURPRISE_IN_BURSTS * burst:
            return
        if surprise < _SURE_SURPRISE:  # The link may just not have been tried again for long.
            slot = losses.last_slot + 1
        name = link_name(*ends)
        finding = SpikeCause("link", name, f"the link {name} lost frame after frame")
        self._found(
            Disruption(
                finding,
                CauseRank.LINK,
                losses.first_slot,
                slot,
                link=ends,
                surprise=surprise,
                frames=count,
            )
        )

    def _take_miss(self, sender: str, grant: GrantOutcome) -> None:
        if grant.cause not in _MISSES:
            return
        if sender in self._misses and self._misses[sender].cause != grant.cause:
            self._end_misses(sender, grant.slot)
        misses = self._misses.setdefault(sender, _MissRun(grant.cause, grant.slot))
        misses.count += 1

    def _end_misses(self, name: str, slot: int) -> None:
        misses = self._misses.pop(name)
        if misses.count >= _LEAST_MISSES:
            cause, words = _MISSES[misses.cause]
            finding = SpikeCause(cause, name, words.format(name))
            self._found(
                Disruption(
                    finding, CauseRank.SYMPTOM, misses.first_slot, slot, name, frames=misses.count
                )
            )

    # Nodes that go away.

    def _follow_absence(self, note: Note) -> None:
        name, absence = note.subject, self._absences.get(note.subject)
        if note.kind in ("up", "on-lease-over"):
            if absence and (note.kind == "up" or not absence.is_down):
                self._end_absence(name, note.slot, is_back=True)
            elif note.kind == "up" and note.slot and name not in self._active_slots:
                finding = SpikeCause("node", name, f"{name} had not joined yet")
                self._found(Disruption(finding, CauseRank.SYMPTOM, 0, note.slot, name))
            return
        if absence is None:
            earliest_slot = note.slot - round(_LONGEST_UNNOTICED_S / self._slot_s)
            first_slot = min(max(self._active_slots[name], earliest_slot), note.slot)
            absence = self._absences[name] = _TimeAway(first_slot, noted_slot=note.slot)
        absence.is_down |= note.kind == "down"
        absence.reasons.add(note.detail if note.kind == "down" else note.kind)
        if note.kind == "restarted" and absence.reasons == {"restarted"}:
            # A node on lease may restart without ever counting as down.
            self._end_absence(name, note.slot + round(_RESYNC_S / self._slot_s), is_back=True)

    def _end_absence(self, name: str, slot: int, is_back: bool) -> None:
        absence = self._absences.pop(name)
        reasons, rank, cause = absence.reasons, CauseRank.NODE, "node"
        is_silent = bool(reasons & {"silent", "on-lease"})
        sent_meanwhile = self._active_slots[name] > absence.noted_slot + _RESYNC_S / self._slot_s
        if "restarted" in reasons:
            text = f"{name} was down, and its agent was restarted"
        elif "radio fault" in reasons:
            text = f"the radio of {name} had a fault"
        elif is_silent and (is_back or sent_meanwhile):
            rank, cause = CauseRank.CONTROL, "control"
            text = f"the controller lost touch with {name}, whose agent ran on"
        elif is_silent:
            text = f"{name} fell silent and did not come back, so it was off or cut off"
        elif why := ", ".join(sorted(reasons - {""})):
            rank, text = CauseRank.SYMPTOM, f"{name} was down ({why})"
            missed = (c for miss, (c, _) in _MISSES.items() if f": {feed.CAUSES[miss]};" in why)
            cause = next(missed, cause)  # A node is rested for the grants that it has missed.
        else:
            text = f"{name} had left" if self._notes_troubles else f"{name} was down"
        self._found(Disruption(SpikeCause(cause, name, text), rank, absence.first_slot, slot, name))


def _busy_host(name: str, slot: int) -> Disruption:
    finding = SpikeCause("host", name, f"the host of {name} was too busy to keep time")
    if name == CONTROLLER:
        return Disruption(finding, CauseRank.HALT, slot, 0)
    return Disruption(finding, CauseRank.HOST, slot, 0, node=name)
