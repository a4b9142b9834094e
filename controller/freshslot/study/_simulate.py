"""Run a policy on a scenario in virtual time. The same seed gives the same result."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from freshslot.planner._core import EMPTY
from freshslot.planner._planner import Planner
from freshslot.planner._step import plan_slot
from freshslot.planner.compiled._random import random_key
from freshslot.policies._registry import make_planner
from freshslot.scenario._limits import SIMULATED_LAG
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._numbering import channel_memory
from freshslot.study._world import ON_DEMAND, PERIODIC, RANDOM, World, run_until
from freshslot_agent import InputError

_CHUNK_S = 0.1
"""How often the compiled loop comes up for progress and Ctrl-C."""
_REVIEW_SLOTS = 500


@dataclass(frozen=True)
class PairResult:
    flow: str
    destination: str
    mean_age: float
    """In slots."""
    mean_cost: float
    target: float | None
    """The scenario's."""
    debt: float | None
    """At the end, for policies that keep debts."""


@dataclass(frozen=True)
class SimulationResult:
    """Means leave out the first tenth of the slots."""

    policy: str
    slots: int
    lag: int
    seed: int
    cost: float
    pairs: tuple[PairResult, ...]

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"pairs": [asdict(pair) for pair in self.pairs]}


def simulate(
    scenario: Scenario,
    policy: PolicyChoice | None = None,
    slots: int = 100_000,
    seed: int = 0,
    lag: int = 0,
    *,
    progress: Callable[[int], None] | None = None,
) -> SimulationResult:
    """`progress` is told the slots done now and then, and may raise to stop the run."""
    simulation = Simulation(scenario, policy, slots, seed, lag)
    chunk = 64
    while simulation.slot < slots:
        started = time.monotonic()
        simulation.advance(chunk)
        if time.monotonic() - started < _CHUNK_S / 2:
            chunk *= 2
        if progress:
            progress(simulation.slot)
    return simulation.result()


class Simulation:
    """A run that can be looked into on the way, through `planner` and `stamps`."""

    def __init__(
        self,
        scenario: Scenario,
        policy: PolicyChoice | None = None,
        slots: int = 100_000,
        seed: int = 0,
        lag: int = 0,
    ) -> None:
        if slots < 1:
            raise InputError(f"cannot simulate {slots} slots; ask for 1 or more")
        if not 0 <= lag <= SIMULATED_LAG:
            raise InputError(f"cannot simulate a lag of {lag}; give 0 to {SIMULATED_LAG} slots")
        self.planner = make_planner(scenario, policy, seed=seed)
        self._scenario, self._slots, self._seed = scenario, slots, seed
        self._world = _build_world(self.planner, slots, seed, lag)
        if self.planner.transfers is not None:
            from freshslot.study._fragments import attach

            self._fragments = attach(self.planner.core, self._world, self.planner.transfers)
        self._charged, self._charged_slot = self._world.cost_sum.copy(), 0
        self._changes = sorted(
            (
                (change.at_slot, index, change.reliability)
                for index, link in enumerate(scenario.links)
                for change in link.changes
                if change.at_slot < slots
            ),
            reverse=True,
        )

    @property
    def slot(self) -> int:
        """The next slot to run."""
        return self._world.slot

    def stamps(self) -> list[list[int | None]]:
        """What each node truly holds, by flow and node."""
        rows = self._world.stamp.reshape(len(self._scenario.flows), -1).tolist()
        return [[None if stamp == EMPTY else stamp for stamp in row] for row in rows]

    def advance(self, slots: int) -> None:
        end = min(self.slot + slots, self._slots)
        while self.slot < end:
            self._follow_changes()
            stop = min(end, self._changes[-1][0]) if self._changes else end
            stop = min(stop, self._next_review())
            if run_until.call_without_gil(self.planner.core.address, self._world.address, stop) < 0:
                raise self.planner.rule.failure()
            self._review()

    def _next_review(self) -> int:
        if self.planner.rule.own_arcs is None:
            return self._slots
        warm = self._slots // 10
        return min(
            (self.slot // _REVIEW_SLOTS + 1) * _REVIEW_SLOTS,
            warm if self.slot < warm else self._slots,
        )

    def _review(self) -> None:
        """A table's debts count from slot 0, so its world sums costs during the warm-up too."""
        world, warm = self._world, self._slots // 10
        if self.planner.rule.own_arcs is None or (self.slot % _REVIEW_SLOTS and self.slot != warm):
            return
        costs = (world.cost_sum - self._charged).tolist()
        reached = zip(costs, self.planner.reachable(), strict=True)
        self.planner.rule.charge(
            self.slot - self._charged_slot, [c if ok else None for c, ok in reached]
        )
        if self.slot == warm:
            world.age_sum[:] = world.cost_sum[:] = 0
            world.warmup_slots = warm
        self._charged, self._charged_slot = world.cost_sum.copy(), self.slot

    def _follow_changes(self) -> None:
        world, slot = self._world, self.slot
        while self._changes and self._changes[-1][0] <= slot:
            _, link, reliability = self._changes.pop()
            world.reliability[link] = reliability
            world.memory[link] = channel_memory(reliability, self._scenario.links[link].burst)
            world.last_slot[link] = -1
            self.planner.set_reliability(link, reliability)
        self.planner.catch_up()

    def result(self) -> SimulationResult:
        world, pairs = self._world, self._scenario.pairs
        counted = max(1, self.slot - world.warmup_slots)
        ages, costs = (world.age_sum / counted).tolist(), (world.cost_sum / counted).tolist()
        debts: Sequence[float | None] = self.planner.debts() or [None] * len(pairs)
        results = tuple(
            PairResult(flow.name, goal.node, age, cost, goal.target, debt)
            for (flow, goal), age, cost, debt in zip(pairs, ages, costs, debts, strict=True)
        )
        return SimulationResult(
            self.planner.name, self.slot, world.lag, self._seed, math.fsum(costs), results
        )


def _build_world(planner: Planner, slots: int, seed: int, lag: int) -> World:
    scenario, core = planner.network.scenario, planner.core
    links, samplings = scenario.links, [flow.sampling for flow in scenario.flows]
    # An application's timing is not known here, so it is taken to sample on demand.
    kinds = [{"periodic": PERIODIC, "random": RANDOM}.get(s.type, ON_DEMAND) for s in samplings]
    core.flows.on_demand[:] = [kind == ON_DEMAND for kind in kinds]
    news_size = 1 << ((len(links) + len(samplings)) * (lag + 2)).bit_length()
    return World(
        news_size,
        plan=plan_slot.address,
        lag=lag,
        warmup_slots=slots // 10 if planner.rule.own_arcs is None else 0,
        channel_key=random_key(seed, "channel"),
        sampling_key=random_key(seed, "sampling"),
        tell_channel_state=planner.needs_channel_state,
        reliability=[link.reliability for link in links],
        memory=[channel_memory(link.reliability, link.burst) for link in links],
        last_state=np.zeros(len(links)),
        last_slot=np.full(len(links), -1),
        sampling=kinds,
        period_slots=[sampling.period_slots for sampling in samplings],
        probability=[sampling.probability for sampling in samplings],
        stamp=np.full(len(core.cells.held), EMPTY),
        age_sum=np.zeros(core.pairs.count),
        cost_sum=np.zeros(core.pairs.count),
        news_mask=news_size - 1,
    )
