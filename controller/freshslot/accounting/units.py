"""Write a pair's costs in the terms in which the user wrote its target."""

from freshslot.scenario.model import Destination, Scenario
from freshslot.text import number, seconds


def is_timed(goal: Destination) -> bool:
    """Return whether the target is an age that was written as a time."""
    unit = goal.target_unit.text
    return goal.cost.type == "linear" and bool(unit) and not unit.startswith("slot")


def weighted_age_s(cost: float | None, scenario: Scenario) -> float | None:
    """Return the weighted mean age that a run's cost stands for, if all its costs are linear."""
    goals = [goal for _, goal in scenario.pairs]
    if cost is None or not goals or any(goal.cost.type != "linear" for goal in goals):
        return None
    return cost / sum(goal.weight for goal in goals) * scenario.slot_s


def as_written(cost: float | None, goal: Destination, slot_s: float) -> str:
    """Write a mean cost as a time, a number of slots, a share, or else as it is."""
    unit = goal.target_unit.text
    if cost is None or goal.target is None or not unit:
        return number(cost)
    bare = cost / goal.weight
    if unit == "%":
        return f"{100 * bare:.3g}%"
    return seconds(bare * slot_s) if is_timed(goal) else f"{bare:.4g} slots"
