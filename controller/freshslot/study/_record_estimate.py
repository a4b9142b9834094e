"""Simulate policies beside a recorded run: as long as it, at its lag, and on its links."""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean, stdev
from typing import Any

from scipy.special import stdtrit

from freshslot.policies._registry import BUILT_IN, check_choice
from freshslot.records._digest import Digest, Expectation, Simulated
from freshslot.records._replay import Replay
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._policy import parse_policy, policy_text
from freshslot.study._batch import Progress, run_jobs, stop_if_cancelled
from freshslot.study._record_links import measured_scenario
from freshslot.study._resolve import resolve
from freshslot.study._simulate import simulate
from freshslot_agent import InputError

SEEDS = 5
_STEADY_SLOTS = 10_000, 200_000
_STEADY_SLOTS_TIMES_SIZE = 20_000_000
_MAX_CHANGING_SLOTS = 50_000_000

Trial = tuple[Scenario, PolicyChoice]


def recorded_policy(digest: Digest) -> PolicyChoice:
    """Raises InputError for a plug-in: opening a record must not import code that it names."""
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
    lag = digest.replay.summary["lag"]
    jobs = [
        partial(simulate, scenario, policy, slots, seed + offset, lag, progress=stop_if_cancelled)
        for scenario, policy in trials
        for slots in [_slots_for(scenario, digest.timeline.slots)]
        for offset in range(SEEDS)
    ]
    results = run_jobs(jobs, progress=progress)
    estimates = []
    for first in range(0, len(results), SEEDS):
        runs = results[first : first + SEEDS]
        costs = [run.cost for run in runs]
        margin = float(stdtrit(SEEDS - 1, 0.975)) * stdev(costs) / math.sqrt(SEEDS)
        pairs = {
            (same[0].flow, same[0].destination): same
            for same in zip(*(run.pairs for run in runs), strict=True)
        }
        pair_costs = {names: fmean(p.mean_cost for p in same) for names, same in pairs.items()}
        pair_ages = {names: fmean(p.mean_age for p in same) for names, same in pairs.items()}
        estimates.append(Simulated(fmean(costs), margin, runs[0].slots, pair_costs, pair_ages))
    return estimates


def _slots_for(scenario: Scenario, recorded_slots: int) -> int:
    """Steady links need only a sample of a long run. An outage cannot be shortened to fit one."""
    if any(link.changes for link in scenario.links):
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
    """What happened in the run and does not in its simulation."""
    summary, sentences = digest.replay.summary, []
    if missed := summary["missed"] / max(summary["grants"], 1):
        sentences.append(f"Simulation misses no grant, and the run missed {100 * missed:.2g}%.")
    if summary["changes"]:
        sentences.append(
            "The run was changed on the way, and only its last settings are simulated."
        )
    if digest.happenings_by_kind["paused"]:
        sentences.append("The run's pauses are not simulated.")
    if summary["max_lag"] > summary["lag"]:
        sentences.append(f"The lag varied, and simulation keeps it at {summary['lag']}.")
    if any(flow.sampling.type == "application" for flow in digest.replay.scenario.flows):
        sentences.append("Simulation gives applications' flows a fresh sample in every slot.")
    return sentences


def expectation(digest: Digest, progress: Progress | None = None) -> Expectation:
    """For a report, which is still worth having when the run cannot be simulated."""
    if not digest.timeline.slots:
        return Expectation()
    try:
        policy = recorded_policy(digest)
        trials = [(digest.replay.scenario, policy), (measured_scenario(digest), policy)]
        as_written, measured = simulate_beside(digest, trials, 0, progress)
    except InputError as error:
        return Expectation(remark=f"Not simulated: {error}.")
    method = f"Simulated costs are means over {SEEDS} seeds, with a 95% confidence interval."
    return Expectation(as_written, measured, " ".join([method, *caveats(digest)]))


def what_if(
    replay: Replay, policy: PolicyChoice, seed: int, progress: Progress | None = None
) -> dict[str, Any]:
    """The recorded policy is simulated too, since only simulations compare fairly."""
    digest, summary = Digest(replay), replay.summary
    scenario = measured_scenario(digest).model_copy(update={"targets_from": None})
    check_choice(replay.scenario, policy)
    try:
        trials = [resolve(scenario, policy, lag=summary["lag"], seed=seed)]
        (estimate,) = simulate_beside(digest, trials, seed, progress)
    except InputError as error:
        changing = sum(bool(link.changes) for link in scenario.links)
        cause = f"in the record, {changing} of the links change or have an outage; " * (
            changing > 0
        )
        raise InputError(f"{cause}{error}") from None
    notes, baseline = caveats(digest), None
    try:
        (baseline,) = simulate_beside(digest, [(scenario, recorded_policy(digest))], seed, progress)
    except InputError as error:
        notes.append(f"The recorded policy is not simulated: {error}.")
    unused = sum((link.sender, link.receiver) not in digest.links for link in scenario.links)
    if unused:
        links = f"{unused} of {len(scenario.links)} links"
        notes.insert(0, f"{links} carried no frame, and are taken from the scenario.")
    return {
        "policy": policy_text(trials[0][1]),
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
