"""Once the faults have ended, every flow must be served about as well as `simulate` serves it."""

import itertools
import warnings

from freshslot import simulate
from freshslot.policies.registry import needs_air
from freshslot.scenario.model import Sampling
from support.harness.networks import with_policy
from support.harness.trial import SIZES

_SIMULATED_SLOTS = 6000
_STARVED_RATIO, _STARVED_SLOTS = 3, 10
"""A pair starves if its mean age stays above so many times the simulated one, and so much more."""
_WINDOW_SLOTS, _WINDOW_AGES = 100, 4
_PATIENT_WINDOWS = 6
_TIMING_FRAMES_S = 15
"""Up to seven rounds of probes come before slot 0, and each probe takes a round trip."""


def check_recovery(trial, publishers):
    """Raises BrokenRule if the run does not resume, a flow starves, or a last sample is lost."""
    for publisher in publishers:
        publisher.takes_over = True
    await_recovery(
        trial, lambda: _is_running(trial), 0, "the latest scenario has not come into force"
    )
    refusals = [note.subject for note in trial.daemon.notes if note.kind == "reload-failed"]
    trial.referee.require(not refusals, "recovery", f"a sound file was refused: {refusals}")
    simulated = _simulated_ages(trial, publishers)
    window_slots = max(_WINDOW_SLOTS, round(_WINDOW_AGES * max(simulated.values(), default=0)))
    check_none_starves(trial, simulated, window_slots)

    if trial.daemon.logic.network.planner.name == "csma":  # Plain Wi-Fi sends no sample twice.
        return
    since, published = trial.world.now, {}
    for publisher in publishers:
        publisher.is_running = False
    for flow in trial.scenario.flows:
        is_fed = flow.name in trial.referee.truth.fed
        if is_fed or trial.rng.random() < 0.3:
            age_us = 0 if is_fed else trial.rng.choice([0, 50 * trial.slot_us])  # older than filler
            source, size = trial.agents[flow.source], trial.rng.choice(SIZES)
            published[flow.name] = source.publish_marked(flow.name, size, age_us)
    await_recovery(
        trial,
        lambda: trial.referee.recovered(since, published),
        _PATIENT_WINDOWS * window_slots,
        "a last sample has not arrived, or the controller does not know that it has",
    )


def _is_running(trial):
    logic = trial.daemon.logic
    if not (trial.daemon.real.is_idle and logic.progress.started):
        return False
    stated, running = (
        ([node.name for node in each.nodes], [(f.name, f.source, to.node) for f, to in each.pairs])
        for each in (trial.scenario, logic.network.config.scenario)
    )
    return stated == running


def _patience_us(trial, slots):
    """Estimates of links take a while to recover, and tables a while to follow them."""
    logic = trial.daemon.logic
    seconds, more_slots = (60, 8000) if trial.daemon.tables else (10, 1000)
    seconds += _TIMING_FRAMES_S if logic.measuring else 0
    return seconds * 10**6 + (more_slots + slots) * logic.progress.slot_us


def await_recovery(trial, condition, slots, failure):
    since = trial.world.now
    while not condition():
        trial.referee.require(
            trial.world.now - since < _patience_us(trial, slots), "recovery", failure
        )
        trial.run(min(0.25, trial.slot_us / 1e4))


def _simulated_ages(trial, publishers):
    """In slots, of the pairs that it serves, with the publishers' true rates and largest sizes."""
    logic = trial.daemon.logic
    scenario, fed = logic.network.config.scenario, {each.name: each for each in publishers}

    def as_fed(flow):
        publisher = fed[flow.name]
        if (stated := publisher.flow) is None:
            return flow
        period = max(1, round(publisher.period_us(stated) / logic.progress.slot_us))
        sampling = Sampling(type="application", period_slots=period)
        size = publisher.largest_size(stated)
        return flow.model_copy(update={"sampling": sampling, "payload_bytes": size})

    scenario = scenario.model_copy(
        update={"flows": tuple(map(as_fed, scenario.flows)), "slot_choice": None}
    )
    if scenario.policy.name == "aloha":  # It promises no age, but the last samples must arrive.
        return {}
    if needs_air(scenario.policy.name):  # It should do no worse than slots.
        scenario = with_policy(scenario, "relay-index")
    slots = round(_SIMULATED_SLOTS / (5 * trial.duty or 1))
    with warnings.catch_warnings(action="ignore"):  # a rough mean will do
        result = simulate(scenario, slots=slots, lag=logic.lag.lag)
    served = (pair for pair in result.pairs if pair.mean_age and pair.max_age < slots / 2)
    return {(pair.flow, pair.destination): pair.mean_age for pair in served}


def check_none_starves(trial, simulated, window_slots):
    since, hungry, slot_us = trial.world.now, dict(simulated), trial.daemon.logic.progress.slot_us
    while hungry:
        start_us = trial.world.now
        trial.run(window_slots * slot_us / 1e6)
        is_overdue = start_us - since > _patience_us(trial, _PATIENT_WINDOWS * window_slots)
        for pair, expected in list(hungry.items()):
            age = _true_mean_age_us(trial, pair, start_us) / slot_us
            if age <= _STARVED_RATIO * expected + _STARVED_SLOTS:
                trial.referee.counts["pairs_served"] += 1
                del hungry[pair]
            else:
                detail = (
                    f"{pair[0]} at {pair[1]} is {age:.0f} slots old, and {expected:.0f} simulated"
                )
                trial.referee.require(not is_overdue, "starved", detail)


def _true_mean_age_us(trial, pair, start_us):
    end_us = trial.world.now
    history = trial.referee.truth.between(*pair, start_us, end_us)
    edges_us = [start_us, *(had.since_us for had in history[1:]), end_us]
    return sum(
        ((begin + end) / 2 - max(had.newest_us, 0)) * (end - begin)
        for had, (begin, end) in zip(history, itertools.pairwise(edges_us), strict=True)
    ) / (end_us - start_us)
