"""Give `slot: auto` a length where no node is measured, and apply the slot once it is chosen.

A scenario counts in slots. What its file gave as a time remembers that time, and is counted again.
"""

import math
from collections.abc import Callable
from typing import Any, Final, TypeVar

from pydantic import BaseModel

from freshslot.scenario import limits, spelling
from freshslot.scenario.delays import with_delays
from freshslot.scenario.model import (
    Destination,
    Flow,
    Link,
    ModeChoice,
    Scenario,
    SlotChoice,
    WrittenTime,
)
from freshslot.scenario.unicast import in_mode
from freshslot_agent import InputError
from freshslot_agent.internal import NodeTiming, frames, shortest_slot

AUTO: Final = "auto"
# Without nodes to measure, a host is taken to wake this late and to have this clock error.
USUAL_LATENESS_US = 200
USUAL_CLOCK_ERROR_US = 75

_Model = TypeVar("_Model", bound=BaseModel)
_Count = Callable[[float], float]
"""A `_Count` turns a number of slots into a field's value."""
_NewValue = Callable[[float, float, bool], Any]
"""A `_NewValue` takes a field's time in seconds, its count at the new slot, and whether that count
was raised because the time is too short for the slot.
"""


def assumed_slot_s(frame_bytes: int, guard_s: float | None) -> float:
    """Return a slot with room for a full frame of the simulated radio, on a usual host."""
    # Loading ZeroMQ would slow the reading of every other scenario.
    from freshslot_agent.internal import simulated_airtime_us

    node = NodeTiming(
        "", simulated_airtime_us, frame_bytes, [USUAL_LATENESS_US], USUAL_CLOCK_ERROR_US
    )
    return shortest_slot([node], frame_bytes, round((guard_s or 0) * 1e6)).slot_us / 1e6


def at_surveyed_slot(scenario: Scenario) -> Scenario:
    """Under `slot: auto`, assume a slot that is long enough for the nodes' surveyed delays."""
    timings = with_delays([], scenario.nodes) if scenario.slot_is_auto else []
    if not timings:
        return scenario
    largest = frames.OVERHEAD_BYTES + max((f.payload_bytes for f in scenario.flows), default=0)
    size = scenario.frame_bytes if scenario.packing else min(largest, scenario.frame_bytes)
    guard_us = max(round((scenario.guard_s or 0) * 1e6), USUAL_CLOCK_ERROR_US)
    slot_us = shortest_slot(timings, size, guard_us).slot_us + USUAL_LATENESS_US
    return at_slot(scenario, slot_us).model_copy(update={"slot_is_auto": True})


def at_slot(scenario: Scenario, slot_us: int) -> Scenario:
    """Return the scenario with this slot, and with its times counted in such slots.

    A period, threshold or burst that is shorter than the slot lasts one slot.
    """
    slot_s = slot_us / 1e6
    recounted = with_times(scenario, slot_s, lambda seconds, count, is_stretched: count)
    return recounted.model_copy(update={"slot_s": slot_s, "slot_is_auto": False})


def as_chosen(scenario: Scenario, choice: SlotChoice) -> Scenario:
    if round((scenario.guard_s or 0) * 1e6) > choice.guard_us:
        raise InputError(
            f"`slot: auto` has chosen a guard of {choice.guard_us / 1e3:g} ms, which cannot grow "
            "during a run; put `guard` back, or restart the daemon"
        )
    chosen = {"guard_s": choice.guard_us / 1e6, "frame_bytes": choice.frame_bytes}
    return at_slot(scenario, choice.slot_us).model_copy(update={**chosen, "slot_choice": choice})


def with_choices(scenario: Scenario, slot: SlotChoice | None, mode: ModeChoice | None) -> Scenario:
    """Apply what was chosen before slot 0, to the scenario that was measured or to a later one."""
    if mode is not None:
        scenario = in_mode(scenario, mode)
    return as_chosen(scenario, slot) if slot and scenario.slot_is_auto else scenario


def counts_slots(scenario: Scenario) -> bool:
    """Return whether another slot would change what some sampling, cost or target means."""
    for flow, goal in scenario.pairs:
        sampling, cost = flow.sampling, goal.cost
        if sampling.model != "on-demand" and sampling.time.seconds is None:
            return True
        if cost.type != "linear" and cost.time.seconds is None:
            return True
        if cost.type == "linear" and goal.target is not None and goal.target_time.seconds is None:
            return True
    return scenario.targets_from is not None


def with_times(scenario: Scenario, slot_s: float, new_value: _NewValue) -> Scenario:
    """Return the scenario with a new value in each field that was written as a time.

    A field that has been changed since it was read keeps its value.
    """

    def timed(
        model: _Model, field: str, time: WrittenTime, count: _Count, least: float = 0
    ) -> _Model:
        seconds = time.seconds
        if seconds is None:
            return model
        if getattr(model, field) != count(max(least, _slots(seconds, scenario.slot_s))):
            return model
        slots = _slots(seconds, slot_s)
        value = new_value(seconds, count(max(least, slots)), slots < least)
        return model.model_copy(update={field: value})

    def link(link: Link) -> Link:
        # A poor link cannot have short outages.
        least = max(1, (1 - link.reliability) / link.reliability) if link.reliability else 1
        link = timed(link, "burst", link.burst_time, float, least)
        if not link.changes:
            return link
        moved = (timed(change, "at_slot", change.time, round) for change in link.changes)
        changes = list({change.at_slot: change for change in moved}.values())
        if all(isinstance(change.at_slot, int) for change in changes):
            changes.sort(key=lambda change: change.at_slot)
        return link.model_copy(update={"changes": tuple(changes)})

    def goal(goal: Destination) -> Destination:
        weight = goal.weight
        if goal.cost.type == "linear":  # A change in Python may have made it another type.
            goal = timed(goal, "target", goal.target_time, lambda n: spelling.readable(weight * n))
        cost = timed(goal.cost, "threshold", goal.cost.time, math.ceil, 1)
        return goal if cost is goal.cost else goal.model_copy(update={"cost": cost})

    def flow(flow: Flow) -> Flow:
        was = flow.sampling
        sampling = timed(was, "period_slots", was.time, round, 1)
        goals = tuple(map(goal, flow.destinations))
        to_all = flow.to_all and goal(flow.to_all)
        return flow.model_copy(
            update={"sampling": sampling, "destinations": goals, "to_all": to_all}
        )

    links, flows = tuple(map(link, scenario.links)), tuple(map(flow, scenario.flows))
    templates = tuple(map(flow, scenario.flow_templates))
    return scenario.model_copy(update={"links": links, "flows": flows, "flow_templates": templates})


def _slots(seconds: float, slot_s: float) -> float:
    return min(float(f"{seconds / slot_s:.12g}"), limits.SLOTS)
