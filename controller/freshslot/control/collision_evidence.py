"""Tell whether a link fails beside a certain other sender, or only fails.

Losses in a row prove nothing, since an outage looks the same. So a frame is a *trial* of the
senders beside it only if the link's previous frame arrived: however bursty the link, it then has
at least its usual chance. The *controls* are the next few frames beside only harmless senders,
and are no luckier. A link that dies gives one trial, and one that fades fails its controls too.

A set of nodes is an integer, with a bit for each.
"""

import math
from collections import deque
from typing import NamedTuple

_FRAMES_KEPT = 256
_CONTROLS_PER_TRIAL = 3
_LOSSES_TO_PROBE = 6
_STRIKES = 6
"""A sender is worth the work of a test once this many trials in a row are lost beside it."""


class Contrast(NamedTuple):
    surprise: float
    """This is -log of the chance that luck alone gives the trials so few of the deliveries."""
    trials: int
    trials_lost: int
    controls: int
    controls_lost: int


class _Trials:
    def __init__(self) -> None:
        self._trials = self._trials_lost = self._controls = self._controls_lost = 0

    def add_trial(self, arrived: bool) -> None:
        self._trials += 1
        if not arrived:
            self._trials_lost += 1

    def add_control(self, arrived: bool) -> None:
        self._controls += 1
        if not arrived:
            self._controls_lost += 1

    def contrast(self) -> Contrast:
        surprise = _surprise(self._trials, self._trials_lost, self._controls, self._controls_lost)
        return Contrast(
            surprise, self._trials, self._trials_lost, self._controls, self._controls_lost
        )


class LinkEvidence:
    def __init__(self) -> None:
        self.harmless = 0
        """A frame has arrived beside each of these senders."""
        self.has_arrived = False
        self.works_alone = False
        """This says whether the latest frame that was sent alone arrived."""
        self.clean = self.clean_arrived = 0
        """These count the frames that were sent beside only harmless senders."""
        self._frames: deque[tuple[int, bool, bool, bool]] = deque(maxlen=_FRAMES_KEPT)
        """Each has the senders beside it, and whether it arrived, was a trial and was clean."""
        self._strikes = [0] * _STRIKES
        """Entry n has the senders beside which more than n trials in a row were lost."""
        self._always_beside = self._losses = 0
        """The latest losses in a row have these senders in common, and there are this many."""

    def add(self, beside: int, arrived: bool) -> int:
        """Note a frame, and return the senders that are due for a test."""
        is_trial, is_clean, strikes = self.has_arrived, not beside & ~self.harmless, self._strikes
        self.has_arrived = arrived
        if not beside:
            self.works_alone = arrived
        if is_clean:
            self.clean += 1
            if arrived:
                self.clean_arrived += 1
        if is_trial or is_clean:
            self._frames.append((beside, arrived, is_trial, is_clean))
        common = 0 if arrived else self._always_beside & beside
        self._always_beside = 0 if arrived else common or beside
        self._losses = self._losses + 1 if common else 1
        if arrived:
            self.harmless |= beside
            if strikes[0] & beside:
                self._strikes = [each & ~beside for each in strikes]
        elif is_trial and beside:
            due, rising = strikes[-1] & beside, beside
            for level, each in enumerate(strikes):
                strikes[level], rising = each | rising, each & beside
            strikes[-1] &= ~due  # Thus only every other loss costs a test.
            return due
        return 0

    def needs_probe(self) -> bool:
        """A link that is never used without its disturber has neither trials nor controls."""
        doubted = ~self.harmless | self._strikes[2]
        return self._losses >= _LOSSES_TO_PROBE and bool(self._always_beside & doubted)

    def lost_beside(self, sender: int) -> int:
        """Return how many trials were lost since a frame last arrived beside the sender."""
        lost = 0
        for beside, arrived, is_trial, _ in reversed(self._frames):
            if beside >> sender & 1:
                if arrived:
                    break
                if is_trial:
                    lost += 1
        return lost

    def suspects(self) -> int:
        """Return the senders whose latest trials were lost."""
        return self._strikes[1]

    def contrast_for(self, sender: int) -> Contrast:
        """Return the stronger contrast: over all frames, or since one arrived beside the sender."""
        whole, lately, wanted = _Trials(), _Trials(), 0
        for beside, arrived, is_trial, is_clean in self._frames:
            if beside >> sender & 1:
                if is_trial:
                    wanted = _CONTROLS_PER_TRIAL
                    whole.add_trial(arrived)
                    lately.add_trial(arrived)
                if arrived:
                    lately = _Trials()
            elif is_clean and wanted:
                wanted -= 1
                whole.add_control(arrived)
                lately.add_control(arrived)
        return max(whole.contrast(), lately.contrast())

    def drop_frames_beside(self, senders: int) -> tuple[int, int]:
        """Drop the frames beside these senders, and return the clean ones left: arrived, and
        all."""
        kept = [frame for frame in self._frames if not frame[0] & senders]
        self._frames, self._strikes = deque(kept, _FRAMES_KEPT), [0] * _STRIKES
        clean = [arrived for _, arrived, _, is_clean in kept if is_clean]
        return sum(clean), len(clean)


def _surprise(trials: int, trials_lost: int, controls: int, controls_lost: int) -> float:
    """Return -log of the p-value of Fisher's exact test."""
    frames, lost = trials + controls, trials_lost + controls_lost
    if trials_lost * frames <= lost * trials:
        return 0.0
    ways = sum(
        math.comb(lost, among) * math.comb(frames - lost, trials - among)
        for among in range(trials_lost, min(trials, lost) + 1)
    )
    return math.log(math.comb(frames, trials)) - math.log(ways)
