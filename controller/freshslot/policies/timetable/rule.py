"""`timetable`: keep to a repeating schedule, and ask for another when it no longer suits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from freshslot.planner.budgets import PROBE_SHARE
from freshslot.planner.compiled.jit import Ints, Struct, entry, kernel
from freshslot.planner.core import Core
from freshslot.planner.rule import Rule, Setting
from freshslot.policies.timetable.debts import SlowDebts
from freshslot.policies.timetable.loads import Sizes
from freshslot.policies.timetable.plan import Plan, Request, make_plan
from freshslot.policies.timetable.planned_sizes import PlannedSizes
from freshslot.scenario.model import PolicyChoice

_NOTABLE_CHANGE = 0.15
"""A used link's reliability must move this far for a new plan. An unused one must gain double."""
_REST_SLOTS = 2000
"""Plans are at least this far apart, unless something has broken or come back."""
_LATER_EFFORT = 0.25
"""A later plan gets this share of the first one's effort."""


class Period(Struct):
    slots: int
    busy: int
    offset: Ints
    first_arc: Ints
    """`offset` and `first_arc` have an entry for each busy slot."""


@kernel
def choose_position(c: Core, t: Period, position: int) -> None:
    for arc in range(t.first_arc[position], t.first_arc[position + 1]):
        if c.links.reliability[c.arcs.link[arc]] > 0:
            c.arcs.chosen[c.arcs.chosen_count] = arc
            c.arcs.chosen_count += 1


@entry
def _follow(c: Core, t: Period) -> int:
    offset, low, high = c.slot % t.slots, 0, t.busy
    while low < high:
        middle = (low + high) >> 1
        if t.offset[middle] < offset:
            low = middle + 1
        else:
            high = middle
    if low < t.busy and t.offset[low] == offset:
        choose_position(c, t, low)
    return 0


class Planned(Rule):
    """This rule has a table, whose arcs it chooses itself."""

    own_arcs = slice(0)

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.cycle = Period(slots=1, offset=[0], first_arc=[0, 0])
        self.plan: Plan | None = None
        self._asked: Request | None = None
        self._planned_for = np.zeros(0)
        self._used = np.zeros(len(setting.network.sender), bool)
        self._asked_slot, self._misses_a_pair = 0, False

    def aims(self) -> tuple[float | None, ...]:
        return tuple(self.targets())

    def slots_run(self) -> int:
        return self.setting.core.slot

    def next_job(self) -> Callable[[], object] | None:
        core, asked = self.setting.core, self._asked
        scenario = self.setting.network.scenario.model_copy(update={"policy": PolicyChoice()})
        if asked is None:
            effort = float(self.setting.parameters.get("effort", 1))
            self._planned_sizes = PlannedSizes(self._sizes())
            asked = Request(
                scenario, reliability=(), sizes=self._planned_sizes.sizes, aims=(), effort=effort
            )
        elif self.plan is not None and self._is_outdated(asked):
            effort = _LATER_EFFORT * float(self.setting.parameters.get("effort", 1))
            asked = replace(
                asked,
                scenario=scenario,
                sizes=self._planned_sizes.sizes,
                effort=effort,
                former=self.plan.unfilled,
            )
        else:
            return None
        self._planned_for, self._asked_slot = core.links.reliability.copy(), self.slots_run()
        reliability = tuple(self._planned_for.tolist())
        self._asked = replace(asked, reliability=reliability, aims=self.aims())
        return partial(make_plan, self._asked)

    def _sizes(self) -> Sizes:
        """Without packing, bytes matter only through the fragments."""
        core, budgets, packs = self.setting.core, self.setting.budgets, self.setting.network.packs
        room_bytes = np.where(packs, core.room_bytes, 0)
        item_bytes = np.where(packs & (core.flows.fragments == 1), core.flows.item_bytes, 0)
        rates = [rate if rate == 1 else rate * (1 - PROBE_SHARE) for rate in budgets.rate.tolist()]
        return Sizes(
            room_bytes=tuple(room_bytes.tolist()),
            item_bytes=tuple(item_bytes.tolist()),
            fragments=tuple(core.flows.fragments.tolist()),
            rates=tuple(rates),
            depths=tuple(budgets.depth.tolist()),
        )

    def _is_outdated(self, asked: Request) -> bool:
        now, then = self.setting.core.links.reliability, self._planned_for
        broken, back = (now == 0) & (then > 0), (now > 0) & (then == 0)
        if (
            self._planned_sizes.follow(self._sizes(), self.slots_run())
            or (broken & self._used).any()
            or (self._misses_a_pair and back.any())
            or len(self.setting.network.scenario.disturbs) != len(asked.scenario.disturbs)
        ):
            return True
        moved = np.where(self._used, abs(now - then), (now - then) / 2) > _NOTABLE_CHANGE
        rested = self.slots_run() - self._asked_slot >= _REST_SLOTS
        return rested and (bool((moved | back).any()) or self.aims() != asked.aims)

    def finish_job(self, result: object) -> None:
        assert isinstance(result, Plan)
        core = self.setting.core
        self.plan = result
        self._planned_sizes.take_table(result.table)
        self.own_arcs = rows = self.setting.arcs.place_arcs(-1, result.flows, result.links)
        core.arcs.fragment[rows] = result.fragments
        self.cycle.slots, self.cycle.busy = len(result.table), len(result.table.busy)
        self.cycle.offset = np.array(list(result.table.busy), np.int64)
        self.cycle.first_arc = np.add(result.first_arc, rows.start)
        self._used[:] = False
        self._used[result.links] = True
        self._misses_a_pair = not np.isin(core.pairs.buffer, core.arcs.head[rows]).all()


class TimetableRule(Planned):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._debts = SlowDebts(setting.network)
        setting.core.weigh, setting.core.weigh_state = _follow.address, self.cycle.address

    def finish_job(self, result: object) -> None:
        super().finish_job(result)
        assert self.plan is not None
        # An equal table keeps the old object, since a new one would be sent to the nodes again.
        if self.plan.table != self.table:
            self.table = self.plan.table

    def aims(self) -> tuple[float | None, ...]:
        return self._debts.aims()

    def slots_run(self) -> int:
        return self._debts.slots

    def charge(self, slots: int, costs: Sequence[float | None]) -> None:
        self._debts.charge(slots, costs, self.cycle.slots)

    def debts(self) -> list[float] | None:
        return self._debts.debts

    def export_state(self) -> dict[str, Any]:
        return self._debts.export_state()

    def import_state(self, state: Mapping[str, Any]) -> None:
        self._debts.import_state(state)
