"""What each pair's age is worth under `paced`. This is age debt on a slow clock.

A pair's weight is the slope of its cost. If it has a target, a factor on that weight rises while
it is in debt, and falls while it has age to spare.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from freshslot.planner.rule import Rule, Setting
from freshslot.policies.age_debt.saved import amount, save_entries, saved_entries
from freshslot.policies.paced.airtime import hop_age_us
from freshslot.scenario.cost import cost_at, flat_from
from freshslot.scenario.model import Cost

_FULL_FRAME_BYTES = 1400
_AIM = 0.93
"""A pair is held at this share of its target, so that chance does not take it over."""
_REPAYMENT_S = 5.0
_MOST_DEBT_S = 60.0
_LEAST_FACTOR, _GREATEST_FACTOR = 1e-3, 1e3
_GREATEST_STEP = 2.0
_WIDEST_SPREAD = 1e6
"""No weight is less than the greatest over this, so that a steep cost starves nobody."""


class PacedRule(Rule):
    """It plans no slot. The planner keeps its routes, and the schedule source asks for weights."""

    wants_costs = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._goals = [goal for _, goal in setting.network.pairs]
        self._slot_s = setting.network.scenario.slot_s
        sizes = [flow.payload_bytes for flow in setting.network.scenario.flows] or [0]
        self._usual_payload_bytes = min(statistics.fmean(sizes), _FULL_FRAME_BYTES)
        self._debts = [0.0] * len(self._goals)
        self._factors = [1.0] * len(self._goals)
        self._slopes: dict[int, float] = {}
        """These are the slopes of the costs that are not linear, near their pairs' ages."""

    def routing_reliability(self, reliability: float) -> float:
        """Routes shun lossy links, since each retry waits twice as long as the one before."""
        size = self._usual_payload_bytes
        return reliability and hop_age_us(1, size) / hop_age_us(reliability, size)

    def weights(self) -> list[float]:
        weights = [
            goal.weight * factor * self._slopes.get(pair, 1.0)
            for pair, (goal, factor) in enumerate(zip(self._goals, self._factors, strict=True))
        ]
        greatest = max(weights, default=0) or 1
        return [max(weight / greatest, 1 / _WIDEST_SPREAD) for weight in weights]

    def has_linear_costs(self) -> bool:
        return all(goal.cost.type == "linear" for goal in self._goals)

    def follow_ages(self, ages_us: Mapping[int, float]) -> None:
        """Move the slopes towards those at these mean ages. A whole step would overshoot."""
        for pair, age_us in ages_us.items():
            if (cost := self._goals[pair].cost).type != "linear":
                slope = max(_slope(cost, age_us / 1e6 / self._slot_s), 1e-12)
                before = self._slopes.get(pair, 1.0)
                self._slopes[pair] = before * _limited((slope / before) ** 0.4, _GREATEST_STEP**2)

    def charge(self, slots: int, costs: Sequence[float | None]) -> None:
        for pair, (goal, cost) in enumerate(zip(self._goals, costs, strict=True)):
            if goal.target is None or cost is None:
                continue
            target = max(goal.target, 1e-9)
            debt = max(0.0, self._debts[pair] + cost - slots * target)
            self._debts[pair] = debt = min(debt, target * _MOST_DEBT_S / self._slot_s)
            needed = (cost / slots + debt * self._slot_s / _REPAYMENT_S) / (_AIM * target)
            # A linear cost goes with the weight to the power -1/2, and others change faster.
            step = _limited(needed ** (1.5 if goal.cost.type == "linear" else 0.5), _GREATEST_STEP)
            self._factors[pair] = min(
                max(self._factors[pair] * step, _LEAST_FACTOR), _GREATEST_FACTOR
            )

    def debts(self) -> list[float]:
        return list(self._debts)

    def export_state(self) -> dict[str, Any]:
        entries = [
            {"debt": debt, "target": goal.target, "factor": factor}
            for goal, debt, factor in zip(self._goals, self._debts, self._factors, strict=True)
        ]
        return {"paced": save_entries(self.setting.network, entries)}

    def import_state(self, state: Mapping[str, Any]) -> None:
        saved = saved_entries(self.setting.network, state.get("paced", {}))
        for pair, goal in enumerate(self._goals):
            if amount(saved[pair], "target", otherwise=-1) == goal.target:
                self._debts[pair] = amount(saved[pair], "debt", otherwise=0)
                factor = amount(saved[pair], "factor", otherwise=1)
                self._factors[pair] = min(max(factor, _LEAST_FACTOR), _GREATEST_FACTOR)


def _limited(factor: float, greatest: float) -> float:
    return min(max(factor, 1 / greatest), greatest)


def _slope(cost: Cost, mean_age: float) -> float:
    """Return how fast the cost rises over the ages that a pair with this mean passes through."""
    low, high = max(1, math.floor(mean_age / 2)), math.ceil(2 * mean_age) + 1
    slope = (cost_at(cost, high) - cost_at(cost, low)) / (high - low)
    if flat_age := flat_from(cost):
        # A flat cost shows no slope until it is too late, and none again once it is.
        slope = max(slope, cost_at(cost, flat_age) / flat_age * min(1, high / flat_age) ** 2)
    return slope
