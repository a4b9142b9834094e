"""Link reliabilities from deliveries and losses. Missed and unknown outcomes never count.

A long memory keeps an estimate steady. When the latest outcomes are too unlikely under it, the
link has changed, and the memory is cut back to them.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from freshslot.accounting import _feed as feed
from freshslot.control._layout import Layout
from freshslot.planner._planner_api import Planner

_PRIOR_TRIALS = 30.0
_MEMORY_TRIALS = 300.0
_SETTLED_TRIALS = 24.0
_HEALING_TRIALS = 80.0
_WINDOWS = (8, 32)
_SURPRISE = 10.0
"""Negative log-likelihood that counts as a change: about one false alarm in 100,000 outcomes."""
_LOSSES_TO_DIE = 12
_WORTH_TELLING = 0.04


class _Estimate:
    __slots__ = ("history", "losses_in_a_row", "measured_slot", "seen", "successes", "trials")

    def __init__(self, reliability: float) -> None:
        self.successes, self.trials = reliability * _PRIOR_TRIALS, _PRIOR_TRIALS
        self.history = self.seen = self.losses_in_a_row = 0
        self.measured_slot = 0

    def add(self, delivered: bool, expected: float) -> None:
        if self.successes == 0 and delivered:
            self.successes, self.trials, self.seen = 0.0, 1.0, 0
        self.history = (self.history << 1 | delivered) & 0xFFFFFFFF
        self.seen += 1
        self.losses_in_a_row = 0 if delivered else self.losses_in_a_row + 1
        keep = 1 - 1 / _MEMORY_TRIALS if self.trials >= _MEMORY_TRIALS else 1.0
        self.successes = self.successes * keep + delivered
        self.trials = self.trials * keep + 1
        mean = min(max(self.successes / self.trials, 0.02), 0.95)
        # Expected outcomes tip the balance only slowly, so few of them need the work.
        is_odd = delivered != (mean > 0.5) or self.losses_in_a_row >= _LOSSES_TO_DIE
        if is_odd or self.seen % 8 == 0:
            self._look_for_change(mean, expected)

    def _look_for_change(self, mean: float, expected: float) -> None:
        for window in _WINDOWS:
            recent = (self.history & ((1 << window) - 1)).bit_count()
            if self.seen >= window and window * _divergence(recent / window, mean) > _SURPRISE:
                self.successes, self.trials, self.seen = recent + 0.5, window + 1.0, window
                break
        losses = self.losses_in_a_row
        if losses >= _LOSSES_TO_DIE and -losses * math.log1p(-min(expected, 0.95)) > _SURPRISE:
            self.successes = 0.0


def _divergence(share: float, mean: float) -> float:
    return sum(p * math.log(p / q) for p, q in ((share, mean), (1 - share, 1 - mean)) if p)


class Estimates:
    def __init__(self, layout: Layout, planner: Planner) -> None:
        self._layout, self._planner = layout, planner
        self._given = [link.reliability for link in layout.scenario.links]
        self._estimates = [_Estimate(reliability) for reliability in self._given]
        self._told = list(self._given)
        self.reliabilities = list(self._given)
        self.doubted: dict[int, int] = {}
        """Links that seem dead, much worse than given, or newly changed, and since which slot."""

    def learn(self, grants: Iterable[feed.Grant]) -> None:
        link_index = self._layout.link_index
        for grant in grants:
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                link = link_index.get((grant.sender, receiver))
                if link is not None and outcome in (feed.DELIVERED, feed.LOST):
                    estimate = self._estimates[link]
                    expected = min(self._given[link], max(self.reliabilities[link], 0.3)) or 0.3
                    estimate.add(outcome == feed.DELIVERED, expected)
                    estimate.measured_slot = grant.slot
                    self._publish(link, grant.slot)

    def measured_slot(self, link: int) -> int:
        return self._estimates[link].measured_slot

    def export_state(self) -> list[tuple[str, str, float, float, float]]:
        return [
            (link.sender, link.receiver, link.reliability, estimate.successes, estimate.trials)
            for link, estimate in zip(self._layout.scenario.links, self._estimates, strict=True)
        ]

    def import_state(self, rows: Iterable[Sequence[Any]], slot: int) -> None:
        """A link whose given reliability has been edited starts again from the new figure."""
        index = self._layout.node_index
        for sender, receiver, given, successes, trials in rows:
            link = self._layout.link_index.get((index.get(sender, -1), index.get(receiver, -1)))
            if link is not None and given == self._given[link]:
                self._estimates[link].successes, self._estimates[link].trials = successes, trials
                self._publish(link, slot)

    def _publish(self, link: int, slot: int) -> None:
        estimate, told = self._estimates[link], self._told[link]
        self.reliabilities[link] = reliability = min(1.0, estimate.successes / estimate.trials)
        if abs(reliability - told) > _WORTH_TELLING * told:
            self._told[link] = reliability
            self._planner.set_reliability(link, reliability)
        given, is_new = self._given[link], estimate.trials < _SETTLED_TRIALS
        may_be_healing = (
            link in self.doubted and estimate.trials < _HEALING_TRIALS and reliability < 0.8 * given
        )
        if (is_new and reliability > told == 0) or (may_be_healing and estimate.history & 3 == 3):
            self.doubted[link] = slot
        elif is_new or may_be_healing or reliability <= given / 2:
            self.doubted.setdefault(link, slot)
        else:
            self.doubted.pop(link, None)
