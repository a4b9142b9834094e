"""The present reliability of a link whose ends may be moving.

Two means of its outcomes are kept, one over a few frames and one over many. Each counts for as much
as it has lately foretold, so the estimate follows a link that fades and is steady on one that does
not. Time counts in the periods in which a node lists what it has heard.
"""

import math

_SHORT_TRIALS, _LONG_TRIALS = 8.0, 100.0
_SHORT_SPAN, _LEAST_KEPT = 20.0, 0.4
"""Where frames are rare, the short mean also fades over this much time, but by no more a frame."""
_MOST_ODDS = 5.0
"""Neither mean gets ahead by a greater log-likelihood, so the other can soon take over."""
_LEAST_CHANCE = 0.03
_LOSSES_TO_DIE = 12
_RARE_LOSSES_TO_DIE, _SPAN_TO_DIE = 4, 50.0
"""Fewer losses are enough once nothing has arrived for this long."""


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
    __slots__ = ("_arrived_at", "_log_odds", "_long", "_losses", "_short", "_tried_at")

    def __init__(self, trials: float, time: float) -> None:
        """The link's first frame has been heard, and counts as one delivery in so many trials."""
        self._short, self._long = _FadingMean(trials), _FadingMean(trials)
        self._tried_at = self._arrived_at = time
        self._log_odds = 0.0
        """This is above 0 while the short mean foretells better."""
        self._losses = 0

    def reliability(self) -> float:
        is_long_silent = self._tried_at - self._arrived_at > _SPAN_TO_DIE
        if self._losses >= (_RARE_LOSSES_TO_DIE if is_long_silent else _LOSSES_TO_DIE):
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

    def take_back_loss(self) -> None:
        """A frame that was counted as lost has come after all."""
        for mean in (self._short, self._long):
            mean.successes = min(mean.successes + 1, mean.trials)
        self._losses = 0
