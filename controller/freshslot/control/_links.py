"""Link reliabilities from deliveries and losses, and probes for the links that traffic leaves out.

Missed and unknown outcomes never count.

A long memory keeps an estimate steady. When the latest outcomes are too unlikely under it, the
link has changed, and the memory is cut back to them.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from freshslot.accounting import _feed as feed
from freshslot.control._configuration import Configuration
from freshslot.planner._planner import Planner
from freshslot.planner._transmission import Transmission

_PRIOR_TRIALS = 30.0
_MEMORY_TRIALS = 300.0
_SETTLED_TRIALS = 24.0
_HEALING_TRIALS = 80.0
_WINDOWS = (8, 32)
_SURPRISE = 10.0
"""Negative log-likelihood that counts as a change: about one false alarm in 100,000 outcomes."""
_LOSSES_TO_DIE = 12
_WORTH_TELLING = 0.04
_LEAST_GAP_SLOTS = 20
_IDLE_GAP_SLOTS = 100
_LONGEST_DOUBT_GAP_SLOTS = 300
_IDLE_AFTER_SLOTS = 500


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


class LinkEstimates:
    def __init__(self, config: Configuration, planner: Planner) -> None:
        self._config, self._planner = config, planner
        self._given = [link.reliability for link in config.scenario.links]
        self._estimates = [_Estimate(reliability) for reliability in self._given]
        self._told = list(self._given)
        self.reliabilities = list(self._given)
        self.doubted: dict[int, int] = {}
        """Links that seem dead, much worse than given, or newly changed, and since which slot."""

    def learn(self, grants: Iterable[feed.GrantOutcome]) -> None:
        link_between = self._config.link_between
        for grant in grants:
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                link = link_between.get((grant.sender, receiver))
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
            for link, estimate in zip(self._config.scenario.links, self._estimates, strict=True)
        ]

    def import_state(self, rows: Iterable[Sequence[Any]], slot: int) -> None:
        """A link whose given reliability has been edited starts again from the new figure."""
        index = self._config.node_index
        for sender, receiver, given, successes, trials in rows:
            link = self._config.link_between.get((index.get(sender, -1), index.get(receiver, -1)))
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


class Prober:
    """A probe is one frame to a node's neighbours, alone in its slot, so it meets any rule."""

    def __init__(self, config: Configuration, estimates: LinkEstimates, every_slot: bool) -> None:
        self.next_slot = 0 if every_slot else _LEAST_GAP_SLOTS
        """No probe is due before this one."""
        self._config, self._estimates, self._every_slot = config, estimates, every_slot
        self._next_idle_slot = 0
        self._turn = 0
        self._probed_slots = [0] * len(config.names)

    def choose(self, slot: int, up: Sequence[bool]) -> Transmission | None:
        if not self._every_slot:
            self.next_slot = slot + _LEAST_GAP_SLOTS
        sender = None if self._every_slot else self._most_overdue_doubt(slot, up)
        if sender is None and (self._every_slot or slot >= self._next_idle_slot):
            self._next_idle_slot = slot + _IDLE_GAP_SLOTS
            sender = self._next_in_turn(slot, up)
        if sender is None:
            return None
        self._probed_slots[sender] = slot
        heard_by = (self._config.ends[link][1] for link in self._config.links_from[sender])
        return Transmission(feed.PROBE, sender, tuple(node for node in heard_by if up[node]))

    def _most_overdue_doubt(self, slot: int, up: Sequence[bool]) -> int | None:
        """The longer a link has been in doubt, the less often it is tried."""
        chosen, most_overdue = None, -1
        for link, since_slot in self._estimates.doubted.items():
            sender, receiver = self._config.ends[link]
            if up[sender] and up[receiver] and link in self._config.useful_links:
                gap = min(max((slot - since_slot) // 8, _LEAST_GAP_SLOTS), _LONGEST_DOUBT_GAP_SLOTS)
                tried_slot = max(self._estimates.measured_slot(link), self._probed_slots[sender])
                if slot - tried_slot - gap > most_overdue:
                    chosen, most_overdue = sender, slot - tried_slot - gap
        return chosen

    def _next_in_turn(self, slot: int, up: Sequence[bool]) -> int | None:
        config = self._config
        for _ in config.names:
            sender = self._turn
            self._turn = (sender + 1) % len(config.names)
            if up[sender] and any(
                up[config.ends[link][1]] and (self._every_slot or self._is_idle(link, slot))
                for link in config.links_from[sender]
            ):
                return sender
        return None

    def _is_idle(self, link: int, slot: int) -> bool:
        unmeasured_slots = slot - self._estimates.measured_slot(link)
        return link in self._config.useful_links and unmeasured_slots >= _IDLE_AFTER_SLOTS
