"""The present reliability of a link whose ends may be moving.

Two means of its outcomes are kept, one over a few frames and one over many. Each is weighted by how
well it has lately predicted them, so the estimate follows a link that fades and is steady on one
that does not. The unit of time is the interval between a node's lists of heard frames.
"""

import math

_SHORT_TRIALS, _LONG_TRIALS = 6.0, 100.0
_SHORT_SPAN, _LEAST_KEPT = 20.0, 0.4
"""Where frames are rare, the short mean also fades over this much time, but by no more a frame."""
_MOST_ODDS = 5.0
"""Neither mean gets ahead by a greater log-likelihood, so the other can soon take over."""
_LEAST_CHANCE = 0.03
_MISSING_TO_DIE = 10.0
"""A link is dead after as many losses in a row as should have brought this many deliveries.

So a weak link, which may be the only way, is given up far later than a good one.
"""
_RARE_MISSING_TO_DIE, _SPAN_TO_DIE = 3.5, 50.0
"""Fewer are enough once nothing has arrived for this long."""


class _FadingMean:
    __slots__ = ("successes", "trials")

    def __init__(self, trials: float) -> None:
        self.successes, self.trials = 1.0, trials

    def value(self) -> float:
        return min(1.0, self.successes / self.trials)

    def add(self, delivered: bool, kept: float) -> float:
        """Return the log-likelihood of the outcome, by the mean before it."""
        chance = min(max(self.value(), _LEAST_CHANCE), 1 - _LEAST_CHANCE)
        self.successes = self.successes * kept + delivered
        self.trials = self.trials * kept + 1
        return math.log(chance if delivered else 1 - chance)


class MovingEstimate:
    __slots__ = ("_arrived_at", "_expected", "_log_odds", "_long", "_losses", "_short", "_tried_at")

    def __init__(self, trials: float, time: float) -> None:
        """The link's first frame has been heard, and counts as one delivery in so many trials."""
        self._short, self._long = _FadingMean(trials), _FadingMean(trials)
        self._tried_at = self._arrived_at = time
        self._log_odds = 0.0
        """This is above 0 while the short mean predicts better."""
        self._losses, self._expected = 0, 1 / trials
        """These count the losses since the last delivery, and give the reliability at that time."""

    def is_dead(self) -> bool:
        is_long_silent = self._tried_at - self._arrived_at > _SPAN_TO_DIE
        missing = self._losses * max(self._expected, _LEAST_CHANCE)
        return missing >= (_RARE_MISSING_TO_DIE if is_long_silent else _MISSING_TO_DIE)

    def reliability(self) -> float:
        if self.is_dead():
            return 0.0
        share = 1 / (1 + math.exp(-self._log_odds))
        return share * self._short.value() + (1 - share) * self._long.value()

    def add(self, delivered: bool, time: float) -> None:
        kept = math.exp(-max(time - self._tried_at, 0) / _SHORT_SPAN)
        short = self._short.add(delivered, min(max(kept, _LEAST_KEPT), 1 - 1 / _SHORT_TRIALS))
        long = self._long.add(delivered, 1 - 1 / _LONG_TRIALS)
        self._log_odds = min(max(self._log_odds + short - long, -_MOST_ODDS), _MOST_ODDS)
        self._tried_at, self._losses = time, self._losses + 1
        if delivered:
            self._arrived_at, self._losses = time, 0
            self._expected = min(self._short.value(), self._long.value())

    def take_back_loss(self) -> None:
        """A frame that was counted as lost has come after all."""
        for mean in (self._short, self._long):
            mean.successes = min(mean.successes + 1, mean.trials)
        self._losses = 0
