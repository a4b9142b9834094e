"""Turn what a run measured into a scenario's links, so that other policies can be tried on them."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from freshslot.records._digest import Digest, LinkCounts
from freshslot.scenario._model import Link, LinkChange, Scenario

_DEAD_AFTER_LOSSES = 20
_LONGEST_OUTAGES = 200
# In log-likelihood. A steady link passes it by chance less than once in a thousand runs.
_EVIDENCE_FOR_A_STEP = 11.0

Steps = list[tuple[int, float]]
"""Reliabilities, each with the slot from which it holds. The first is at slot 0."""


def measured_scenario(digest: Digest) -> Scenario:
    """The scenario at the run's end, with its links as the record found them.

    A link that carried nothing stays as written. No link of a node works while it was down.
    """
    scenario, timeline = digest.replay.scenario, digest.timeline
    outages = [
        (name, first, end)
        for name, node in digest.nodes.items()
        for first, end in node.outages(timeline.slots)
    ]
    outages.sort(key=lambda outage: outage[1] - outage[2])
    down: dict[str, list[tuple[int, int]]] = {}
    for name, first, end in outages[:_LONGEST_OUTAGES]:
        down.setdefault(name, []).append((first, end))
    links = []
    for link in scenario.links:
        steps = [(0, link.reliability), *((c.at_slot, c.reliability) for c in link.changes)]
        if counts := digest.links.get((link.sender, link.receiver)):
            steps = _measured_steps(link, steps, counts, timeline.bin_slots)
        spans = down.get(link.sender, []) + down.get(link.receiver, [])
        (_, reliability), *later = _silenced(steps, spans, timeline.slots)
        changes = tuple(LinkChange(at_slot=slot, reliability=value) for slot, value in later)
        links.append(link.model_copy(update={"reliability": reliability, "changes": changes}))
    return scenario.model_copy(update={"links": tuple(links)})


def _measured_steps(link: Link, written: Steps, counts: LinkCounts, bin_slots: int) -> Steps:
    delivered, lost = [0, *accumulate(counts.delivered)], [0, *accumulate(counts.lost)]
    # Losses that come in bursts say less each, and the link's own model already has them.
    threshold = _EVIDENCE_FOR_A_STEP * (2 * link.burst if link.burst else 1)
    bins = len(counts.lost)
    starts = [0, *_cuts(delivered, lost, 0, bins, threshold)]
    steps = []
    for first, end in zip(starts, [*starts[1:], bins], strict=True):
        good, bad = delivered[end] - delivered[first], lost[end] - lost[first]
        # The written value counts as one frame, so that a few losses do not kill a link.
        reliability = (good + _value_at(written, first * bin_slots)) / (good + bad + 1)
        dead = good == 0 and bad >= _DEAD_AFTER_LOSSES
        steps.append((first * bin_slots, 0.0 if dead else reliability))
    return steps


def _cuts(
    delivered: Sequence[int], lost: Sequence[int], first: int, end: int, threshold: float
) -> list[int]:
    """Binary segmentation over running totals. Trying a stretch against its two sides as well
    finds a short outage in a long run, which no single cut stands out for."""

    def fit(start: int, stop: int) -> float:
        good, bad = delivered[stop] - delivered[start], lost[stop] - lost[start]
        return sum(count * math.log(count / (good + bad)) for count in (good, bad) if count)

    used = [
        index
        for index in range(first, end)
        if delivered[index + 1] + lost[index + 1] > delivered[index] + lost[index]
    ][1:]
    choices = [(fit(first, cut) + fit(cut, end), [cut]) for cut in used]
    choices += [
        (fit(first, a) + fit(a, b) + fit(b, end) - threshold / 2, [a, b])
        for width in (1, 3, 9, 27)
        for a, b in zip(used, used[width:], strict=False)
    ]
    best, cuts = max(choices, default=(-math.inf, []))
    if best - fit(first, end) < threshold:
        return []
    for start, stop in zip([first, *cuts], [*cuts, end], strict=True):
        cuts = [*cuts, *_cuts(delivered, lost, start, stop, threshold)]
    return sorted(cuts)


def _value_at(steps: Steps, slot: int) -> float:
    return steps[bisect_right(steps, slot, key=lambda step: step[0]) - 1][1]


def _silenced(steps: Steps, spans: list[tuple[int, int]], end_slot: int) -> Steps:
    edges = {slot for slot, _ in steps} | {edge for span in spans for edge in span}
    result: Steps = []
    for slot in sorted(edge for edge in edges if edge < end_slot):
        value = 0.0 if any(first <= slot < end for first, end in spans) else _value_at(steps, slot)
        if not result or value != result[-1][1]:
            result.append((slot, value))
    return result
