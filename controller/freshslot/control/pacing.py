"""Chooses the lag and the batch that the control path calls for, and when to decide each slot.

A batch of slots is decided at once, from the same outcomes. The lag is that of its last slot.
"""

import math

from freshslot.control.progress import Progress
from freshslot.scenario.limits import LIVE_LAG
from freshslot_agent.internal import wire

_SETTLE_US = 1_000_000
_TRIAL_SLOTS = 200
_TOLERATED_LATE_GRANTS = 0.04
"""At lag 0. The longer the lag is, the less one more slot of it costs, so the fewer are borne."""
_TOLERATED_LATE_REPORTS = 0.2
_BAD_TRIALS_TO_RAISE = 2  # one stall of a host spoils a trial, and no lag would have helped
_CLEAN_TRIALS_TO_RELAX = 5
_MOST_CLEAN_TRIALS_TO_RELAX = 320
"""A lower lag that fails costs slots, so each failure doubles the wait for the next try."""
_LEAST_LAG_TO_BATCH = 8
_LAG_PER_BATCHED_SLOT = 3
_LONGEST_BATCH_US = 16_000


def choose_lag_and_batch(
    slot_us: int, round_trip_us: int, radio_us: int, decision_us: int
) -> tuple[int, int]:
    """Each slot of a batch saves messages and adds a slot of lag.

    That is cheap only where the lag is long already, and needless where slots are.
    """
    loop_us = round_trip_us + radio_us + decision_us
    lag = max(0, math.ceil(loop_us / slot_us) - 1)
    batch = min(lag // _LAG_PER_BATCHED_SLOT, _LONGEST_BATCH_US // slot_us, wire.LARGEST_BATCH)
    if lag < _LEAST_LAG_TO_BATCH or batch < 2:
        return lag, 1
    return _least_lag(
        slot_us, sum(_legs_us(slot_us, round_trip_us, radio_us, decision_us, batch)), batch
    ), batch


def _legs_us(
    slot_us: int, round_trip_us: int, radio_us: int, decision_us: int, batch: int
) -> tuple[int, int]:
    """From a frame's sending to its report's arrival, and from a decision to its grant's."""
    waiting_us = slot_us if batch > 1 else 0  # a batch is reported once its last slot has ended
    return radio_us + waiting_us + round_trip_us // 2, round_trip_us // 2 + batch * decision_us


def _least_lag(slot_us: int, loop_us: int, batch: int) -> int:
    return max(0, math.ceil(loop_us / slot_us) - 1) + batch - 1


def horizon_us(slot_us: int, fixed_lag: int | None) -> int:
    """No grant ends later than this after it is issued. A new controller waits it out."""
    return max(600_000, slot_us * max(4, (fixed_lag or 0) + 2))


def furthest_lag(slot_us: int, fixed_lag: int | None = None) -> int:
    return horizon_us(slot_us, fixed_lag) // slot_us - 2


class LagChooser:
    def __init__(self, slot_us: int, fixed: int | None) -> None:
        self.lag, self.batch, self.is_fixed = fixed or 0, 1, fixed is not None
        self.needed = 0
        """The lag that the measured times call for."""
        self.decide_after_us = slot_us // 2
        """From the sending time of the last slot that a decision waits for, to that decision."""
        self.loop_us = 0
        self.lead = 0
        """How many slots before its time a probe is granted, to reach nodes that carry no flow."""
        self._begin_trial()
        self._slot_us = slot_us
        self._furthest = furthest_lag(slot_us, fixed)
        self._extra = self._bad_trials = self._clean_trials = 0
        self._trials_to_relax, self._has_just_relaxed = _CLEAN_TRIALS_TO_RELAX, False
        self._too_high_since_us: int | None = None

    def update(self, now_us: int, round_trip_us: int, radio_us: int, decision_us: int) -> None:
        """Follow the round trip and the radio of the slowest node that carries a flow."""
        slot_us = self._slot_us
        times_us = slot_us, round_trip_us, radio_us, decision_us
        if not self.is_fixed:
            self._judge_trial()
            lag, batch = choose_lag_and_batch(*times_us)
            most = min(LIVE_LAG, self._furthest)
            batch = max(1, batch - max(0, lag - most))  # the batch gives way before the grants do
            self._move_towards(min(most, lag + self._extra), batch, now_us)
        report_us, grant_us = _legs_us(*times_us, self.batch)
        self.loop_us = report_us + grant_us
        self.needed = _least_lag(slot_us, self.loop_us, self.batch)
        # A late grant wastes a slot and a late report only misleads, so grants get more slack.
        budget_us = (self.lag + 2 - self.batch) * slot_us
        slack_us = min((budget_us - self.loop_us) // 2, max(slot_us // 2, report_us // 2))
        after_us = report_us + slack_us if slack_us >= 0 else budget_us - grant_us * 5 // 4
        self.decide_after_us = max(after_us, slot_us // 4)

    def reach(self, round_trip_us: int) -> None:
        """Follow the slowest node of all."""
        ahead = round_trip_us // self._slot_us + self.batch - 1
        self.lead = max(0, min(ahead, self._furthest) - self.lag)

    def note_rest(self) -> None:
        """A node is being rested, which would cut short the trials that its late grants need."""
        if self._grants_are_late():
            self._add_extra()

    def count_slot(self, grants: int) -> None:
        self._slots += grants > 0
        self._grants += grants

    def count_overdue(self, grants: int, reports: int) -> None:
        self._late_grants += grants
        self._late_reports += reports

    def _begin_trial(self) -> None:
        self._slots = self._grants = self._late_grants = self._late_reports = 0

    def _grants_are_late(self) -> bool:
        return self._late_grants > _TOLERATED_LATE_GRANTS / (1 + self.lag / 2) * self._grants

    def _add_extra(self) -> None:
        self._extra, self._clean_trials = min(self._extra + 1, 2 + self.needed // 2), 0
        if self._has_just_relaxed:
            self._trials_to_relax = min(2 * self._trials_to_relax, _MOST_CLEAN_TRIALS_TO_RELAX)
        self._has_just_relaxed = False

    def _relax(self) -> None:
        if self._has_just_relaxed:  # The last step down has held.
            self._trials_to_relax = _CLEAN_TRIALS_TO_RELAX
        self._has_just_relaxed = self._extra > 0
        self._extra, self._clean_trials = max(0, self._extra - 1), 0

    def _judge_trial(self) -> None:
        """Pings can flatter the path, so lateness in the slots themselves adds a little lag."""
        if self._slots < _TRIAL_SLOTS:
            return
        if self._grants_are_late() or self._late_reports > _TOLERATED_LATE_REPORTS * self._grants:
            self._bad_trials, self._clean_trials = self._bad_trials + 1, 0
            if self._bad_trials >= _BAD_TRIALS_TO_RAISE:
                self._add_extra()
        else:
            self._bad_trials, self._clean_trials = 0, self._clean_trials + 1
            if self._clean_trials >= self._trials_to_relax:
                self._relax()
        self._begin_trial()

    def _move_towards(self, wanted: int, batch: int, now_us: int) -> None:
        if wanted > self.lag:  # the lateness so far is explained
            self._begin_trial()
        if wanted >= self.lag:
            self.lag, self.batch, self._too_high_since_us = wanted, batch, None
        elif self._too_high_since_us is None:
            self._too_high_since_us = now_us
        elif now_us - self._too_high_since_us >= _SETTLE_US:
            self.lag, self.batch, self._too_high_since_us = wanted, batch, None


class Pacer:
    """This says when the next slot is to be decided."""

    def __init__(self, progress: Progress, lag: LagChooser, guard_us: int) -> None:
        self._progress, self._lag, self._guard_us = progress, lag, guard_us

    def awaited_slot(self) -> int:
        """Return the last slot whose outcome the next decision should know. It ends a batch."""
        awaited = self._progress.next_slot - 1 - self._lag.lag
        return awaited + (-1 - awaited) % self._lag.batch

    def decision_due_us(self) -> int:
        """Return when to decide even without the awaited outcome."""
        if self._progress.next_slot >= self._progress.end_slot:
            return wire.NEVER
        return self._sending_us(self.awaited_slot()) + self._lag.decide_after_us

    def may_decide(self, now_us: int) -> bool:
        """A decision any sooner could put a grant beyond the horizon."""
        return now_us >= self._sending_us(self.awaited_slot())

    def missed_slots(self, now_us: int) -> range:
        """Return those that it is too late to grant. Granting them would end a stall in a burst."""
        progress, first = self._progress, self._progress.next_slot
        late_us = now_us - self._sending_us(first) - progress.slot_us // 2
        if late_us <= 0:
            return range(0)
        return range(first, min(first + late_us // progress.slot_us + 1, progress.end_slot))

    def _sending_us(self, slot: int) -> int:
        return self._progress.epoch_us + slot * self._progress.slot_us + self._guard_us
