"""Find who disturbs one link, from frames that were sent beside other senders.

Each other sender gets a sequential test of "the link does as well as alone" against "it does much
worse". A frame counts for a sender only if all the others beside it had been seen to let a frame
through, so one frame tests many, and a loss beside several untried senders blames none.

A set of nodes is an integer, with a bit for each.
"""

import math
from collections import Counter

from freshslot.node_sets import members

_HARMED_SHARE = 0.6
"""The mildest disturber that is looked for leaves this share of the usual deliveries."""
_JAMMED_SHARE = 0.02
_BEST_RELIABILITY = 0.97
_DISTURBS_AT, _CLEAR_AT = 7.0, -4.0
"""At these log-likelihood ratios a sender is taken to disturb the link, or is cleared."""
_LEAST_ARRIVALS = 5
"""A sender whose test was cut short is cleared only after this many arrivals beside it."""


class LinkTrials:
    def __init__(self, sender: int, receiver: int, reliability: float, others: int) -> None:
        self.sender, self.receiver = sender, receiver
        self.open = self._others = others
        self.disturbers = self.passed = 0
        """`passed` has the senders beside which a frame has arrived."""
        self.priority = reliability**2
        """Routes prefer the strong links, and their tests end sooner."""
        usual = min(reliability, _BEST_RELIABILITY)
        self._steps = [
            (math.log(share), math.log((1 - share * usual) / (1 - usual)))
            for share in (_HARMED_SHARE, _JAMMED_SHARE)
        ]
        self._frames: list[tuple[int, int, bool]] = []
        self._lost: Counter[int] = Counter()
        self._arrived: Counter[int] = Counter()
        """These count, for each sender, the frames beside it."""

    def worth(self, senders: int) -> float:
        """Return about how many tests a frame would advance beside these senders."""
        if senders & self.disturbers:
            return 0.0
        untried = (senders & self._others & ~self.passed).bit_count()
        if not untried:
            return (senders & self.open).bit_count()
        if untried == 1:
            return 2.0  # Hard disturbers are settled in fewer frames.
        disturbers, passed = self.disturbers.bit_count(), self.passed.bit_count()
        return untried * ((passed + 1) / (passed + disturbers + 2)) ** untried

    def add(self, beside: int, arrived: bool) -> None:
        if beside & self.disturbers:
            return
        untried = beside & ~self.passed
        if arrived:
            self.passed |= beside
        if untried.bit_count() > 1:
            return
        tested = untried or beside
        self._frames.append((beside, tested, arrived))
        self._count(tested, arrived)
        worst = max(members(tested), key=self._evidence, default=None)
        if worst is not None and self._evidence(worst) >= _DISTURBS_AT:
            self._mark_disturber(worst, untried == 0)
        else:
            self._clear(tested & self.open)

    def safe(self) -> int:
        """Return the senders that are known not to disturb the link."""
        safe = self._others & ~(self.disturbers | self.open)
        for node in members(self.open):
            if self._arrived[node] >= _LEAST_ARRIVALS and self._evidence(node) < 0:
                safe |= 1 << node
        return safe

    def _count(self, tested: int, arrived: bool) -> None:
        counts = self._arrived if arrived else self._lost
        counts.update(members(tested))

    def _evidence(self, node: int) -> float:
        lost, arrived = self._lost[node], self._arrived[node]
        return max(arrived * gain + lost * loss for gain, loss in self._steps)

    def _clear(self, nodes: int) -> None:
        for node in members(nodes):
            if self._evidence(node) <= _CLEAR_AT:
                self.open &= ~(1 << node)

    def _mark_disturber(self, node: int, shared_losses: bool) -> None:
        self.disturbers |= 1 << node
        self.open &= ~self.disturbers
        if shared_losses:  # The senders beside it were blamed for its losses too.
            self._frames = [frame for frame in self._frames if not frame[0] & self.disturbers]
            self._lost.clear()
            self._arrived.clear()
            for _, tested, arrived in self._frames:
                self._count(tested, arrived)
