"""Choose among the slots that the nodes can hold, by the targets and ages that each gives."""

import math
from collections.abc import Sequence

from freshslot.policies.registry import has_slots
from freshslot.scenario.delays import with_delays
from freshslot.scenario.model import Scenario, SlotChoice
from freshslot.scenario.numbering import duty_obstacle
from freshslot.slot.options import SlotOptions
from freshslot.slot.trials import Score, SlotTrials
from freshslot.slot.under_tables import under_tables
from freshslot.study.simulate import Simulation
from freshslot.study.trials import STAND_IN
from freshslot_agent import InputError
from freshslot_agent.internal import NodeTiming

_FIRST_FRAMES_TRIED = 5
"""About this many frame sizes are tried before closing in on the best."""
_LAGS_WORTH_A_LONGER_SLOT = (3, 2, 1, 0)
_MOST_THAT_FEEDBACK_SAVES = 2.5
"""Quicker feedback lowers age by no more than this factor, so no longer slot is tried."""
_SLOTS_WATCHED = 200
_ACCOUNTING_SLOT_US = 200
"""Ages in slots are then at most this far above the true ones. A frame names its slot in 16 bits,
so a much shorter one would be mistaken after a long wait in a queue."""


def choose_slot(
    scenario: Scenario,
    nodes: Sequence[NodeTiming],
    controller_work_us: int = 0,
    fixed_lag: int | None = None,
    seed: int = 0,
) -> SlotChoice:
    """Return the best slot. `controller_work_us` is for each frame that is sent or heard."""
    if not has_slots(scenario.policy.name):
        return unit_of_accounts(scenario)
    nodes = with_delays(nodes, scenario.nodes)
    return best_slot(scenario, nodes, controller_work_us, fixed_lag, seed)[0]


def best_slot(
    scenario: Scenario,
    nodes: Sequence[NodeTiming],
    controller_work_us: int,
    fixed_lag: int | None,
    seed: int,
) -> tuple[SlotChoice, Score]:
    scenario = steady(scenario)
    if scenario.asks_for_tables:
        nodes = under_tables(nodes, scenario)
    options = SlotOptions(scenario, nodes, controller_work_us, fixed_lag)
    sizes = options.sizes
    if obstacle := duty_obstacle(scenario, options.shortest(sizes[0]).slot_us / 1e6):
        raise InputError(f"`slot: auto` finds no slot: {obstacle}")
    scenario = scenario.model_copy(update={"frame_bytes": sizes[-1]})
    options.frames_per_slot = _frames_per_slot(scenario, seed)
    trials = SlotTrials(scenario, options.shortest(sizes[0]).slot_us, seed)

    # Age falls and then rises with the frame's size, so close in on the best from both sides.
    stride = math.ceil(len(sizes) / _FIRST_FRAMES_TRIED)
    near = [*range(0, len(sizes), stride), len(sizes) - 1]
    while True:
        at = min(near, key=lambda index: trials.score(options.shortest(sizes[index])))
        if stride == 1:
            break
        stride = math.ceil(stride / 2)
        near = [index for index in (at - stride, at, at + stride) if 0 <= index < len(sizes)]
    best = options.shortest(sizes[at])

    # A longer slot has less lag, and feedback that comes sooner may more than make up for it.
    if fixed_lag is None and not scenario.asks_for_tables:
        longer = [options.shortest(sizes[at], lag) for lag in _LAGS_WORTH_A_LONGER_SLOT]
        longest_us = best.slot_us * _MOST_THAT_FEEDBACK_SAVES
        best = min([best, *(o for o in longer if o.slot_us < longest_us)], key=trials.score)
    return best, trials.score(best)


def unit_of_accounts(scenario: Scenario) -> SlotChoice:
    """No frame has to fit such a slot."""
    guard_us = max(_ACCOUNTING_SLOT_US // 4, round((scenario.guard_s or 0) * 1e6))
    return SlotChoice(
        slot_us=4 * guard_us,
        guard_us=guard_us,
        airtime_us=0,
        spare_us=0,
        frame_bytes=scenario.frame_bytes,
        batch=1,
        lag=0,
        limit="accounts",
        node="",
    )


def steady(scenario: Scenario) -> Scenario:
    """Return the scenario with its links as they are at the start."""
    links = [k.model_copy(update={"changes": ()}) if k.changes else k for k in scenario.links]
    return scenario.model_copy(update={"links": tuple(links)})


def _frames_per_slot(scenario: Scenario, seed: int) -> float:
    """Return how many frames are sent and heard in a mean slot."""
    simulation, count = Simulation(scenario, STAND_IN, _SLOTS_WATCHED, seed), 0
    core = simulation.planner.core
    for _ in range(_SLOTS_WATCHED):
        simulation.advance(1)
        links = core.arcs.link[core.arcs.chosen[: core.arcs.chosen_count]]
        count += len(set(links.tolist())) + len(set(core.links.sender[links].tolist()))
    return count / _SLOTS_WATCHED
