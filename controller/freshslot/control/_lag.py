"""Chooses the smallest lag that the control path allows, and when to decide each slot."""

import math

_SETTLE_US = 1_000_000
_TRIAL_SLOTS = 200
_TOLERATED_LATE_GRANTS = 0.04
_TOLERATED_LATE_REPORTS = 0.2
_BAD_TRIALS_TO_RAISE = 2  # one stall of a host spoils a trial, and no lag would have helped
_CLEAN_TRIALS_TO_RELAX = 5
_MOST_AUTOMATIC_LAG = 64


def horizon_us(slot_us: int, fixed_lag: int | None) -> int:
    """No grant ends later than this after it is issued. A new controller waits it out."""
    return max(600_000, slot_us * max(4, (fixed_lag or 0) + 2))


class LagChooser:
    def __init__(self, slot_us: int, fixed: int | None) -> None:
        self.lag = fixed or 0
        self.needed = 0
        """The lag that the measured times call for."""
        self.decide_after_us = slot_us // 2
        """From the sending time of the last slot that a decision waits for, to that decision."""
        self.loop_us = 0
        self._begin_trial()
        self._slot_us, self._fixed = slot_us, fixed
        self._most = min(_MOST_AUTOMATIC_LAG, horizon_us(slot_us, None) // slot_us - 2)
        self._extra = self._bad_trials = self._clean_trials = 0
        self._too_high_since_us: int | None = None

    def update(self, now_us: int, round_trip_us: int, radio_us: int, decision_us: int) -> None:
        """Follow the slowest node's round trip and radio."""
        slot_us = self._slot_us
        report_us = radio_us + round_trip_us // 2
        grant_us = round_trip_us // 2 + decision_us
        self.loop_us = report_us + grant_us
        self.needed = max(0, math.ceil(self.loop_us / slot_us) - 1)
        if self._fixed is None:
            self._judge_trial()
            self._move_towards(min(self._most, self.needed + self._extra), now_us)
        # A late grant wastes a slot and a late report only misleads, so grants get more slack.
        budget_us = (self.lag + 1) * slot_us
        slack_us = min((budget_us - self.loop_us) // 2, max(slot_us // 2, report_us // 2))
        after_us = report_us + slack_us if slack_us >= 0 else budget_us - grant_us * 5 // 4
        self.decide_after_us = max(after_us, slot_us // 4)

    def note_rest(self) -> None:
        """A node is being rested, which would cut short the trials that its late grants need."""
        if self._grants_are_late():
            self._add_extra()

    def _begin_trial(self) -> None:
        """The schedule does the counting."""
        self.slots = self.grants = self.late_grants = self.late_reports = 0

    def _grants_are_late(self) -> bool:
        return self.late_grants > _TOLERATED_LATE_GRANTS * self.grants

    def _add_extra(self) -> None:
        self._extra, self._clean_trials = min(self._extra + 1, 2 + self.needed // 2), 0

    def _judge_trial(self) -> None:
        """Pings can flatter the path, so lateness in the slots themselves adds a little lag."""
        if self.slots < _TRIAL_SLOTS:
            return
        if self._grants_are_late() or self.late_reports > _TOLERATED_LATE_REPORTS * self.grants:
            self._bad_trials, self._clean_trials = self._bad_trials + 1, 0
            if self._bad_trials >= _BAD_TRIALS_TO_RAISE:
                self._add_extra()
        else:
            self._bad_trials, self._clean_trials = 0, self._clean_trials + 1
            if self._clean_trials >= _CLEAN_TRIALS_TO_RELAX:
                self._extra, self._clean_trials = max(0, self._extra - 1), 0
        self._begin_trial()

    def _move_towards(self, wanted: int, now_us: int) -> None:
        if wanted > self.lag:  # the lateness so far is explained
            self._begin_trial()
        if wanted >= self.lag:
            self.lag, self._too_high_since_us = wanted, None
        elif self._too_high_since_us is None:
            self._too_high_since_us = now_us
        elif now_us - self._too_high_since_us >= _SETTLE_US:
            self.lag, self._too_high_since_us = wanted, None
