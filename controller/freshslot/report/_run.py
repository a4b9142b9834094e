"""What the page is drawn from."""

from collections.abc import Sequence
from typing import NamedTuple

from freshslot.accounting._ledger import Summary
from freshslot.records._digest import Digest, Expectation, Names
from freshslot.records._replay import Replay

LISTED_PAIRS = 300
PLOTTED_PAIRS = 30


class RunView(NamedTuple):
    label: str
    colour: str
    digest: Digest
    expectation: Expectation

    @property
    def summary(self) -> Summary:
        return self.digest.replay.summary

    @property
    def slot_s(self) -> float:
        return self.digest.replay.scenario.slot_s

    @property
    def duration_s(self) -> float:
        return self.digest.timeline.slots * self.slot_s

    @property
    def times_s(self) -> list[float]:
        """The middle of each bin."""
        return [slot * self.slot_s for slot in self.digest.timeline.middles()]


def rank_pairs(replays: Sequence[Replay]) -> list[Names]:
    """Those that missed a target or got nothing in any run come first, then the costliest."""
    ranks: dict[Names, tuple[bool, float]] = {}
    for replay in replays:
        for pair in replay.summary["pairs"]:
            names = pair["flow"], pair["destination"]
            rank = pair["target_met"] is False or not pair["updates"], pair["mean_cost"] or 0.0
            ranks[names] = max(rank, ranks.get(names, rank))
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def labels_of(replays: Sequence[Replay]) -> list[str]:
    """The shortest kind of name that tells the runs apart."""
    policies = [replay.summary["policy"] for replay in replays]
    stems = [replay.record.path.stem for replay in replays]
    paths = [replay.record.name for replay in replays]
    numbered = [f"{path} ({number})" for number, path in enumerate(paths, start=1)]
    return next(
        names for names in (policies, stems, paths, numbered) if len(set(names)) == len(replays)
    )
