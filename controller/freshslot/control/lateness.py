"""Frames that arrive after their slot: their fate, whose they are, and the slot that would hold.

A radio that overruns also spoils frames that nobody then hears. So while many of a node's frames
come late, no link learns from what reaches that node or its neighbours.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from freshslot.accounting import feed
from freshslot.control.configuration import Configuration
from freshslot.control.interruption import Interruption
from freshslot.control.links import LinkEstimates
from freshslot.control.session import Session
from freshslot.scenario.delays import allowance_us
from freshslot.text import seconds
from freshslot_agent.internal import NodeTiming, shortest_slot, wire

_LATELY_FRAMES, _LATELY_SLOTS = 40, 2000
"""A node's late frames are forgotten after this many frames in time, or this many slots."""
_SPOILING_SHARE = 0.2
"""Fewer late frames spoil too few others to be worth leaving links unmeasured."""
_FRAMES_BEFORE_A_QUEUE = 8
"""After this many late frames, one that waited behind another only measures the queue."""
_PATIENCE_IN_AIRTIMES = 12
_MOST_PATIENCE_US = 10_000_000
_WORTH_REPEATING = 1.1
"""A warning is repeated early only if the slot that it advises has grown by this factor."""
_REPEAT_AFTER_US = 60_000_000
_MOST_AWAITED = 1 << 16
_LONGEST_QUEUE_US = 500_000


@dataclass(slots=True)
class _Overrun:
    """This describes one node's late frames, while they keep coming."""

    first_slot: int
    least_us: int
    most_us: int
    last_slot: int = -1
    arrived_us: int = wire.NO_TIME
    frames: int = 0
    in_time_since: int = 0
    late_share: float = 1.0
    """This share of the node's latest frames that were heard came late."""
    tolerated_share: float = 0.0

    def note_heard(self, is_late: bool) -> None:
        if not is_late:
            self.in_time_since += 1
        share = 1.0 if is_late else 0.0
        self.late_share += (share - self.late_share) / (_LATELY_FRAMES / 2)

    def is_repeated(self) -> bool:
        """One late frame may be a host's doing, and some unicasts need many tries."""
        return self.frames > 1 and self.late_share > self.tolerated_share


class Lateness:
    def __init__(self, config: Configuration, estimates: LinkEstimates) -> None:
        self.patience_us = 0
        """A frame that nobody has heard may yet come for this long after its slot."""
        self._config, self._estimates = config, estimates
        self._is_unicast = config.scenario.is_unicast
        """A unicast that overruns makes others wait or try again, and so spoils none."""
        self._overruns: dict[int, _Overrun] = {}
        self._late: dict[tuple[int, int], set[int]] = {}
        """These receivers had a frame late, by its open slot and its sender."""
        self._queued_slots = self._drained_slot = 0
        """A queue of unicasts needs so many idle slots. The last such pause ends in this slot."""
        self._last_late_us = 0
        self._told: dict[str, tuple[int, int]] = {}
        self._warnings: list[str] = []

    def export_state(self, across: Interruption) -> dict[str, Any]:
        if across >= Interruption.RESTART:
            return {}
        names = self._config.names
        return {
            "patience_us": self.patience_us,
            "slots_advised": self._told,
            "late_warnings": self._warnings,
            "overruns": {names[node]: overrun for node, overrun in self._overruns.items()},
            "late_frames": [
                (slot, names[sender], names[receiver])
                for (slot, sender), receivers in self._late.items()
                for receiver in receivers
            ],
        }

    def import_state(self, state: Mapping[str, Any]) -> None:
        self.patience_us = state.get("patience_us", 0)
        self._told = state.get("slots_advised", {})
        self._warnings = state.get("late_warnings", [])
        index = self._config.node_index
        for name, overrun in state.get("overruns", {}).items():
            if name in index:
                self._overruns[index[name]] = overrun
        for slot, sender, receiver in state.get("late_frames", ()):
            if sender in index and receiver in index:
                self._late.setdefault((slot, index[sender]), set()).add(index[receiver])

    def take(self, receiver: int, late: wire.Late, now_us: int) -> None:
        config = self._config
        slot, sender, delay_us = late
        if sender >= len(config.names):
            return
        if len(self._late) < _MOST_AWAITED:
            self._late.setdefault((slot, sender), set()).add(receiver)
        first = _Overrun(slot, delay_us, delay_us)
        if self._is_unicast:
            first.late_share, first.tolerated_share = 0.0, _SPOILING_SHARE
        overrun = self._overruns.setdefault(sender, first)
        opened_us, was_repeated = slot * config.slot_us, overrun.is_repeated()
        if overrun.frames < _FRAMES_BEFORE_A_QUEUE or overrun.arrived_us < opened_us:
            overrun.least_us = min(overrun.least_us, delay_us)
            overrun.most_us = max(overrun.most_us, delay_us)
        if slot != overrun.last_slot:
            overrun.frames += 1
        overrun.last_slot, overrun.arrived_us, overrun.in_time_since = slot, opened_us + delay_us, 0
        self.patience_us = max(self.patience_us, min(2 * delay_us, _MOST_PATIENCE_US))
        if not self._is_unicast:
            self._forget_losses(late, receiver, overrun.is_repeated() and not was_repeated)
        else:
            self._note_queue(late)
        name, slot_us = config.names[sender], self._holding_slot_us(sender)
        if slot_us is None or not self._is_news(name, slot_us, now_us):
            return
        was_timed = config.scenario.mode_choice is not None
        remedy = "a restart times them again" if was_timed else "`freshslot survey` measures that"
        self._warnings.append(
            f"frames of node {name!r} arrive late: they take up to "
            f"{seconds(overrun.most_us / 1e6)}, and the slot is {seconds(config.slot_us / 1e6)}. "
            f"A slot of {seconds(slot_us / 1e6)} would hold them; {remedy}"
        )

    def _forget_losses(self, late: wire.Late, receiver: int, has_begun_to_repeat: bool) -> None:
        config = self._config
        if has_begun_to_repeat:
            links = (link for node in self._near(late.sender) for link in config.links_to[node])
            first_slot = self._overruns[late.sender].first_slot
            self._estimates.forget_losses(links, first_slot - _LATELY_FRAMES)
        elif (link := config.link_between.get((late.sender, receiver))) is not None:
            self._estimates.forget_losses([link], late.slot)

    def _note_queue(self, late: wire.Late) -> None:
        """A pause is as long as the frame was late, and lasts while earlier frames keep coming."""
        slot_us = self._config.slot_us
        arrived_us, queue_us = late.slot * slot_us + late.delay_us, late.delay_us - slot_us
        if late.slot < self._drained_slot:
            queue_us = min(queue_us, 2 * (arrived_us - self._last_late_us))
        self._queued_slots = max(self._queued_slots, min(queue_us, _LONGEST_QUEUE_US) // slot_us)
        self._last_late_us = max(self._last_late_us, arrived_us)

    def is_draining(self, slot: int) -> bool:
        """Say whether to leave this slot idle, so that unicasts which have queued can leave.

        A Pi hides its queue from the sender. Without a pause, that queue could grow for good.
        """
        if self._queued_slots:
            self._drained_slot = max(self._drained_slot, slot + self._queued_slots)
            self._queued_slots = 0
        return slot < self._drained_slot

    def as_tries(self, grants: Sequence[feed.GrantOutcome]) -> Sequence[feed.GrantOutcome]:
        """Return the grants for link estimates. A late unicast counts as a loss and a delivery.

        It took about two slots. Otherwise retries would draw routes to links that overrun.
        """
        if not self._is_unicast:
            return grants
        tries = []
        for grant in grants:
            fates = [feed.LOST, feed.DELIVERED] if grant.fate == feed.ARRIVED_LATE else []
            count = len(grant.receivers)
            tries += [grant._replace(outcomes=[fate] * count) for fate in fates] or [grant]
        return tries

    def take_warnings(self) -> list[str]:
        warnings, self._warnings = self._warnings, []
        return warnings

    def follow(self, sessions: Sequence[Session]) -> None:
        """Adapt the patience to the nodes' radios. Call it a few times a second."""
        # Slow radios are the ones with unstated waits.
        radio_us = max((each.radio_us for each in sessions if not each.simulated), default=0)
        seen_us = max((each.most_us for each in self._overruns.values()), default=0)
        patience_us = max(_PATIENCE_IN_AIRTIMES * radio_us, 2 * seen_us)
        self.patience_us = min(patience_us, _MOST_PATIENCE_US)
        for session in sessions:
            session.holding_slot_us = self._holding_slot_us(session.node)

    def mark(self, grants: list[feed.GrantOutcome], end_slot: int) -> None:
        """Mark the late frames among the grants of the slots that are being closed."""
        if not (self._overruns or self._late):
            return
        for at, grant in enumerate(grants):
            if receivers := self._late.get((grant.slot, grant.sender)):
                grants[at] = _marked(grant, receivers)
            overrun = self._overruns.get(grant.sender)
            if overrun and (receivers or grant.fate == feed.DELIVERED):
                overrun.note_heard(is_late=bool(receivers))
        self._late = {key: each for key, each in self._late.items() if key[0] >= end_slot}
        self._overruns = {
            node: each
            for node, each in self._overruns.items()
            if each.in_time_since < _LATELY_FRAMES and end_slot < each.last_slot + _LATELY_SLOTS
        }

    def may_be_late(self, slot: int, sender: int, known_through: int) -> bool:
        """Return whether a frame that was not heard in its slot has come since, or may yet."""
        waited_us = max(known_through - slot, 0) * self._config.slot_us
        return waited_us < self.patience_us or (slot, sender) in self._late

    def disturbed(self) -> set[int]:
        """Return the receivers from whose outcomes no link may learn."""
        overrunning = (
            node
            for node, each in self._overruns.items()
            if each.is_repeated() and each.late_share > _SPOILING_SHARE and not self._is_unicast
        )
        return {near for node in overrunning for near in self._near(node)}

    def _holding_slot_us(self, node: int) -> int | None:
        """Return a slot, to two digits, that would hold the node's frames if they keep being
        late."""
        config, overrun = self._config, self._overruns.get(node)
        if overrun is None or not overrun.is_repeated():
            return None
        airtime_us = allowance_us(overrun.least_us / 1e6, overrun.most_us / 1e6)
        # Unless it is stated, the guard is a tenth of the slot, and grows with it.
        guard_us = airtime_us // 8 if config.scenario.guard_s is None else config.guard_us
        timing = NodeTiming("", lambda _: airtime_us, 0, (), 0)
        slot_us = shortest_slot([timing], 0, guard_us).slot_us
        step_us: int = 10 ** max(0, len(str(slot_us)) - 2)
        return math.ceil(slot_us / step_us) * step_us

    def _is_news(self, name: str, slot_us: int, now_us: int) -> bool:
        told_slot_us, told_us = self._told.get(name, (0, wire.NO_TIME))
        if slot_us <= told_slot_us * _WORTH_REPEATING and now_us < told_us + _REPEAT_AFTER_US:
            return False
        self._told[name] = slot_us, now_us
        return True

    def _near(self, node: int) -> list[int]:
        return [node, *self._config.neighbours(node)]


def _marked(grant: feed.GrantOutcome, late: set[int]) -> feed.GrantOutcome:
    if late.isdisjoint(grant.receivers):
        return grant
    outcomes = [
        feed.ARRIVED_LATE if receiver in late else feed.UNKNOWN if fate == feed.MISSED else fate
        for receiver, fate in zip(grant.receivers, grant.outcomes, strict=True)
    ]
    fate = feed.DELIVERED if feed.DELIVERED in outcomes else feed.ARRIVED_LATE
    return grant._replace(fate=fate, cause=feed.NO_CAUSE, outcomes=outcomes)
