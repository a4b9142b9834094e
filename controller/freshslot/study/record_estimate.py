"""Simulate policies beside a recorded run: as long as it, at its lag, and on its links."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from statistics import fmean
from typing import Any

from freshslot.accounting.feed import link_name
from freshslot.policies.registry import BUILT_IN, algorithm_of, check_choice, has_slots
from freshslot.records.age_series import Timeline
from freshslot.records.digest import Digest
from freshslot.records.expectation import Expectation, Simulated
from freshslot.records.histories import LinkCounts
from freshslot.records.reader import Names
from freshslot.records.replay import Replay
from freshslot.scenario.model import Link, LinkChange, PolicyChoice, Scenario
from freshslot.scenario.movement import follows_seed, with_movement_seed, with_true_links
from freshslot.scenario.policy import parse_policy, policy_text
from freshslot.study.assumptions import without_a_rate
from freshslot.study.bands import half_width
from freshslot.study.jobs import Progress, run_jobs, stop_if_cancelled
from freshslot.study.resolve import resolve
from freshslot.study.simulate import SimulationResult, simulate
from freshslot.text import some_of
from freshslot_agent import InputError

SEEDS = 5
_STEADY_SLOTS = 10_000, 200_000
_STEADY_SLOTS_TIMES_SIZE = 20_000_000
_MAX_CHANGING_SLOTS = 50_000_000

Trial = tuple[Scenario, PolicyChoice]
_DEAD_AFTER_LOSSES = 20
_LONGEST_OUTAGES = 200
# This is a log-likelihood. A steady link passes it by chance less than once in a thousand runs.
_EVIDENCE_FOR_A_STEP = 11.0

Steps = list[tuple[int, float]]
"""A step is a slot and the reliability that holds from it on. The first is at slot 0."""


def recorded_policy(digest: Digest) -> PolicyChoice:
    """Raise InputError for a plug-in, since opening a record must not import code that it names."""
    text, choice = digest.replay.summary["policy"], digest.replay.scenario.policy
    if text != choice.name:
        choice = parse_policy(text)
    if choice.name not in BUILT_IN:
        raise InputError(
            f"{choice.name} is a plug-in, and code that a record names is never loaded; "
            f"ask for it with `freshslot replay RECORD --policy {choice.name}`"
        )
    # The record's scenario has the targets that this parameter led to.
    parameters = tuple(item for item in choice.parameters if item[0] != "targets_from")
    return PolicyChoice(name=choice.name, parameters=parameters)


def simulate_beside(
    digest: Digest, trials: Sequence[Trial], seed: int, progress: Progress | None = None
) -> list[Simulated]:
    """Every trial gets the same seeds, and so the same luck on each link."""
    summary, jobs = digest.replay.summary, []
    for scenario, policy in trials:
        slots = _slots_for(scenario, digest.timeline.slots)
        # A longer warm-up than the run's would hide an outage that the run measured.
        warmup_slots = summary["warmup_slots"] if slots == digest.timeline.slots else None
        run = partial(
            simulate, lag=summary["lag"], warmup_slots=warmup_slots, progress=stop_if_cancelled
        )
        jobs += [partial(run, scenario, policy, slots, seed + offset) for offset in range(SEEDS)]
    results = run_jobs(jobs, progress=progress)
    return [_over_seeds(results[first : first + SEEDS]) for first in range(0, len(results), SEEDS)]


def _over_seeds(runs: Sequence[SimulationResult]) -> Simulated:
    pair_costs: dict[Names, float | None] = {}
    pair_ages: dict[Names, float | None] = {}
    for same in zip(*(run.pairs for run in runs), strict=True):
        names = same[0].flow, same[0].destination
        has_mean = all(pair.mean_cost is not None for pair in same)
        pair_costs[names] = fmean(pair.counted_cost for pair in same) if has_mean else None
        pair_ages[names] = fmean(pair.counted_age for pair in same) if has_mean else None
    if None in pair_costs.values():
        return Simulated(None, None, runs[0].slots, pair_costs, pair_ages)
    costs = [run.counted_cost for run in runs]
    return Simulated(fmean(costs), half_width(costs) or 0.0, runs[0].slots, pair_costs, pair_ages)


def _missing_means(simulated: Simulated | None, which: str) -> list[str]:
    """Say why a simulation has no cost, if it has none."""
    if simulated is None or simulated.cost is not None:
        return []
    names = [f"{flow} -> {to}" for (flow, to), cost in simulated.pair_costs.items() if cost is None]
    return [
        f"In {simulated.slots:,} simulated slots {which}, too few updates for a mean arrived for "
        f"{some_of(names)}, so there is no cost."
    ]


def _slots_for(scenario: Scenario, recorded_slots: int) -> int:
    """Steady links need only a sample of a long run. An outage cannot be shortened to fit one."""
    if scenario.moves or any(link.changes for link in scenario.links):
        if recorded_slots > _MAX_CHANGING_SLOTS:
            raise InputError(
                f"the links change during {recorded_slots:,} slots, and at most "
                f"{_MAX_CHANGING_SLOTS:,} such slots are simulated"
            )
        return recorded_slots
    least, most = _STEADY_SLOTS
    affordable = _STEADY_SLOTS_TIMES_SIZE // (len(scenario.links) + len(scenario.pairs))
    return min(recorded_slots, max(least, min(affordable, most)))


def caveats(digest: Digest) -> list[str]:
    """Say what happened in the run and does not in its simulation."""
    summary, sentences = digest.replay.summary, []
    if missed := summary["missed"] / max(summary["grants"], 1):
        sentences.append(f"Simulation misses no grant, and the run missed {100 * missed:.2g}%.")
    if _goes_by_positions(digest):
        sentences.append(
            "Simulated links follow the scenario's `air`, with the run's seed, and are not "
            "measured. The policy knows them all, and no node is down."
        )
    if summary["changes"]:
        sentences.append(
            "The run was changed on the way, and only its last settings are simulated."
        )
    if digest.happenings_by_kind["paused"]:
        sentences.append("The run's pauses are not simulated.")
    if summary["max_lag"] > summary["lag"]:
        sentences.append(f"The lag varied, and simulation keeps it at {summary['lag']}.")
    if without_a_rate(digest.replay.scenario):
        sentences.append("Simulation gives applications' flows a fresh sample in every slot.")
    return sentences


def expectation(digest: Digest, progress: Progress | None = None) -> Expectation:
    """Simulate the run for a report, which is still worth having if that cannot be done."""
    if not digest.timeline.slots:
        return Expectation()
    try:
        policy = recorded_policy(digest)
        trials = [(written_scenario(digest), policy)]
        if not _goes_by_positions(digest):
            trials.append((measured_scenario(digest), policy))
        as_written, *others = simulate_beside(digest, trials, 0, progress)
    except InputError as error:
        return Expectation(remark=f"Not simulated: {error}.")
    measured = others[0] if others else None
    method = f"Simulated costs are means over {SEEDS} seeds, with a 95% confidence interval."
    missing = _missing_means(as_written, "on the scenario's links")
    missing += _missing_means(measured, "on the measured links")
    return Expectation(as_written, measured, " ".join([method, *missing, *caveats(digest)]))


def what_if(
    replay: Replay, policy: PolicyChoice, seed: int, progress: Progress | None = None
) -> dict[str, Any]:
    """The recorded policy is simulated too, since only simulations compare fairly."""
    if not has_slots(recorded := replay.scenario.policy.name):
        raise InputError(
            f"the record is of {recorded}, which sends without slots, so it shows neither what a "
            "slot holds nor what links lose before retries; compare the policies with "
            "`freshslot run --compare` or `freshslot compare --air`"
        )
    digest, summary = Digest(replay), replay.summary
    written = written_scenario(digest)
    scenario = written if _goes_by_positions(digest) else measured_scenario(digest)
    scenario = scenario.model_copy(update={"targets_from": None})
    check_choice(written, policy)
    try:
        trials = [resolve(scenario, policy, lag=summary["lag"], seed=seed)]
        (estimate,) = simulate_beside(digest, trials, seed, progress)
    except InputError as error:
        changing = [link for link in scenario.links if link.changes]
        if not changing:
            raise
        cause = f"in the record, {len(changing)} of the links change or have an outage"
        raise InputError(f"{cause}; {error}") from None
    notes, baseline = caveats(digest), None
    try:
        (baseline,) = simulate_beside(digest, [(scenario, recorded_policy(digest))], seed, progress)
    except InputError as error:
        notes.append(f"The recorded policy is not simulated: {error}.")
    notes += _missing_means(estimate, f"of {policy_text(trials[0][1])}")
    notes += _missing_means(baseline, "of the recorded policy")
    unused = sum((link.sender, link.receiver) not in digest.links for link in scenario.links)
    if unused and not scenario.has_range:
        links = f"{unused} of {len(scenario.links)} links"
        notes.insert(0, f"{links} carried no frame, and are taken from the scenario.")
    return {
        "policy": policy_text(trials[0][1]),
        "algorithm": algorithm_of(*trials[0]),
        "slots": estimate.slots,
        "lag": summary["lag"],
        "cost": estimate.cost,
        "cost_margin": estimate.margin,
        "seeds": SEEDS,
        "pairs": [
            {"flow": flow, "destination": to, "mean_age": age, "mean_cost": cost}
            for ((flow, to), age), cost in zip(
                estimate.pair_ages.items(), estimate.pair_costs.values(), strict=True
            )
        ],
        "recorded": {
            **summary,
            "simulated_cost": baseline and baseline.cost,
            "simulated_cost_margin": baseline and baseline.margin,
        },
        "caveats": notes,
    }


def _goes_by_positions(digest: Digest) -> bool:
    """Say whether the scenario's `air` is a better account of the links than the frames are.

    Frames say nothing of a link while it is unused, and in a swarm most are.
    """
    scenario = digest.replay.scenario
    is_on_air = scenario.has_range and all(node.simulated for node in digest.nodes.values())
    return is_on_air and (scenario.moves or scenario.discovers_links)


def written_scenario(digest: Digest) -> Scenario:
    """Return the scenario at the run's end. Its nodes move under every seed as they did then."""
    scenario, seed = digest.replay.scenario, digest.replay.record.run.seed
    if _goes_by_positions(digest):
        pinned = with_movement_seed(scenario, seed) if follows_seed(scenario) else scenario
        return with_true_links(pinned, seed)
    if scenario.discovers_links:
        raise InputError(
            "the run discovered its links, and a record does not say how well the unused ones "
            "worked; compare policies on the radios with `freshslot run --compare`"
        )
    return scenario.model_copy(update={"air": None})


def measured_scenario(digest: Digest) -> Scenario:
    """Return the scenario at the run's end, with its links as the record found them.

    A link that carried nothing stays as written. No link of a node works while it was down.
    """
    scenario, timeline = written_scenario(digest), digest.timeline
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
        spans = down.get(link.sender, []) + down.get(link.receiver, [])
        if counts := digest.links.get((link.sender, link.receiver)):
            spans += _untried_outages(steps, counts, timeline)
            steps = _measured_steps(link, steps, counts, timeline.bin_slots)
            if len(steps) > 1:
                # A dead link is seldom tried, so a few deliveries at its edges would hide that.
                noted = digest.link_outages.spans(
                    link_name(link.sender, link.receiver), timeline.slots
                )
                spans += sorted(noted, key=lambda span: span[0] - span[1])[:_LONGEST_OUTAGES]
        (_, reliability), *later = _silenced(steps, spans, timeline.slots)
        changes = tuple(LinkChange(at_slot=slot, reliability=value) for slot, value in later)
        links.append(link.model_copy(update={"reliability": reliability, "changes": changes}))
    return scenario.model_copy(update={"links": tuple(links)})


def _untried_outages(
    written: Steps, counts: LinkCounts, timeline: Timeline
) -> list[tuple[int, int]]:
    """A policy that knows of an outage sends nothing into it, so the record shows no loss there."""
    ends = [*(slot for slot, _ in written[1:]), timeline.slots]
    outages = []
    for (first, reliability), end in zip(written, ends, strict=True):
        inside = slice(math.ceil(first / timeline.bin_slots), end // timeline.bin_slots)
        tried = [*counts.delivered[inside], *counts.lost[inside]]
        if reliability == 0 and tried and not any(tried):
            outages.append((first, end))
    return outages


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
    """Return the bins at which the reliability steps, by binary segmentation of running totals.

    Trying a span against its two sides as well finds a short outage in a long run, for which no
    single cut stands out.
    """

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
