"""Run a policy on a scenario in virtual time. The same seed gives the same result."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshslot.accounting._feed import GrantOutcome
from freshslot.planner._core import EMPTY
from freshslot.planner._planner import Planner
from freshslot.planner._step import plan_slot
from freshslot.planner.compiled._jit import Ints
from freshslot.planner.compiled._random import random_key
from freshslot.policies._plugin_loading import ReadyMade, plugin_class
from freshslot.policies._plugin_rule import PluginRule
from freshslot.policies._registry import is_plugin, make_planner
from freshslot.scenario._limits import SIMULATED_LAG
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._numbering import channel_memory
from freshslot.study._assumptions import assumptions
from freshslot.study._draws import SharedGenerators
from freshslot.study._tails import new_tally, read_tally, with_room
from freshslot.study._world import ON_DEMAND, PERIODIC, RANDOM, World, run_until
from freshslot_agent import InputError

if TYPE_CHECKING:
    from freshslot.study._tape import Tape

_CHUNK_S = 0.1
"""How often the compiled loop comes up for progress and Ctrl-C."""
_REVIEW_SLOTS = 500
_SAMPLINGS = {"on-demand": ON_DEMAND, "periodic": PERIODIC, "random": RANDOM}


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
    mean_age_seconds: float = 0.0
    p99_age: float = 0
    """In slots: the least age that 99% of them are within."""
    max_age: int = 0


@dataclass(frozen=True)
class SimulationResult:
    """Means leave out the first tenth of the slots."""

    policy: str
    slots: int
    lag: int
    seed: int
    cost: float
    pairs: tuple[PairResult, ...]
    slot_seconds: float = 0.0
    assumptions: tuple[str, ...] = ()
    """What the simulation takes for granted, and a live run may not find."""
    warnings: tuple[str, ...] = ()
    ages: Ints | None = field(default=None, compare=False, repr=False)
    """If a trace was asked for: a row for each slot, and a column for each pair."""

    def as_json(self) -> dict[str, Any]:
        data = asdict(replace(self, ages=None), dict_factory=with_lists)
        del data["ages"]
        return data


def with_lists(fields: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    return {key: list(value) if isinstance(value, tuple) else value for key, value in fields}


def simulate(
    scenario: Scenario,
    policy: PolicyChoice | None = None,
    slots: int = 100_000,
    seed: int = 0,
    lag: int = 0,
    *,
    progress: Callable[[int], None] | None = None,
) -> SimulationResult:
    return Simulation(scenario, policy, slots, seed, lag).run(progress)


class Simulation:
    """A run that can be looked into on the way, through `planner`, `stamps` and `watch`."""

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
        self.choice = choice = policy or scenario.policy
        shared = SharedGenerators(plugin_class(choice), seed) if is_plugin(choice) else None
        self._generators: Callable[[], AbstractContextManager[None]] = (
            shared.lent if shared else nullcontext
        )
        with self._generators():
            self.planner = make_planner(scenario, choice, seed=seed, most_lag=lag)
        self._warnings: tuple[str, ...] = ()
        if shared and not isinstance(choice, ReadyMade):
            assert isinstance(self.planner.rule, PluginRule)
            self._warnings = shared.warnings(self.planner.rule.policy)
        self.scenario, self.slots, self.seed, self.lag = scenario, slots, seed, lag
        self._world = _build_world(self.planner, slots, seed, lag)
        self._world.tally = new_tally(self.ages())
        if self.planner.transfers is not None:
            from freshslot.study._fragments import attach

            self._fragments = attach(self.planner.core, self._world, self.planner.transfers)
        self._tape: Tape | None = None
        self._watchers: list[Callable[[Tape], None]] = []
        self._untold: deque[GrantOutcome] = deque()
        if self.planner.rule.listener:
            untold = self._untold
            self.watch(lambda tape: untold.extend(tape.grants()))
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
        rows = self._world.stamp.reshape(len(self.scenario.flows), -1).tolist()
        return [[None if stamp == EMPTY else stamp for stamp in row] for row in rows]

    def ages(self) -> Ints:
        """Each pair's true age in the next slot to run."""
        return self.slot - np.maximum(self._world.stamp[self.planner.core.pairs.cell], -1)

    def watch(self, watcher: "Callable[[Tape], None]") -> None:
        """Show it every stretch of slots from here on."""
        from freshslot.study._tape import Tape

        self._tape = self._tape or Tape(self.planner.core, self._world)
        self._watchers.append(watcher)

    def run(self, progress: Callable[[int], None] | None = None) -> SimulationResult:
        """`progress` is told the slots done now and then, and may raise to stop the run."""
        chunk = 64
        while self.slot < self.slots:
            started = time.monotonic()
            self.advance(chunk)
            if time.monotonic() - started < _CHUNK_S / 2:
                chunk *= 2
            if progress:
                progress(self.slot)
        return self.result()

    def advance(self, slots: int) -> None:
        end, world = min(self.slot + slots, self.slots), self._world
        with self._generators():
            while self.slot < end:
                stop = min(end, self._prepare(), self._next_review())
                if run_until.call_without_gil(self.planner.core.address, world.address, stop) < 0:
                    raise self.planner.rule.failure()
                self._show()
                self._review()

    def _prepare(self) -> int:
        """Do what is due before the next slot. Returns the slot before which more will be."""
        slot, stop = self.slot, self.slots
        self._follow_changes()
        self._make_room()
        if listener := self.planner.rule.listener:
            while self._untold and self._untold[0].slot + self.lag < slot:
                listener(self._untold.popleft())
            stop = (self._untold[0].slot if self._untold else slot) + self.lag + 1
        if self._tape:
            stop = min(stop, slot + self._tape.rewind(self._world.most_arcs))
        return min(stop, self._changes[-1][0]) if self._changes else stop

    def _make_room(self) -> None:
        world, core = self._world, self.planner.core
        world.most_arcs = arcs = len(core.arcs.chosen)
        world.tally = with_room(world.tally, 2 * arcs)
        needed = world.news_end - world.news_first + arcs + core.flows.count
        if needed > world.news_mask:
            size = 2 << needed.bit_length()
            # A position's place in the larger ring is one of the copies of its old place.
            for name in ("news_due", "news_cell", "news_stamp"):
                setattr(world, name, np.resize(getattr(world, name), size))
            world.news_mask = size - 1

    def _show(self) -> None:
        if self._tape:
            for watcher in self._watchers:
                watcher(self._tape)

    def _next_review(self) -> int:
        warm = self.slots // 10
        review = warm if self.slot < warm else self.slots
        if self.planner.rule.own_arcs is None:
            return review
        return min(review, (self.slot // _REVIEW_SLOTS + 1) * _REVIEW_SLOTS)

    def _review(self) -> None:
        """A table's debts count from slot 0, so its world sums costs during the warm-up too."""
        world, is_warm = self._world, self.slot == self.slots // 10
        if is_warm:
            world.tally = new_tally(self.ages())
        if self.planner.rule.own_arcs is None or (self.slot % _REVIEW_SLOTS and not is_warm):
            return
        costs = (world.cost_sum - self._charged).tolist()
        reached = zip(costs, self.planner.reachable(), strict=True)
        self.planner.rule.charge(
            self.slot - self._charged_slot, [c if ok else None for c, ok in reached]
        )
        if is_warm:
            world.cost_sum[:] = 0
            world.warmup_slots = self.slot
        self._charged, self._charged_slot = world.cost_sum.copy(), self.slot

    def _follow_changes(self) -> None:
        world, slot = self._world, self.slot
        while self._changes and self._changes[-1][0] <= slot:
            _, link, reliability = self._changes.pop()
            world.reliability[link] = reliability
            world.memory[link] = channel_memory(reliability, self.scenario.links[link].burst)
            world.last_slot[link] = -1
            self.planner.set_reliability(link, reliability)
        self.planner.catch_up()

    def result(self) -> SimulationResult:
        world, pairs = self._world, self.scenario.pairs
        counted = max(1, self.slot - world.warmup_slots)
        tallied, costs = read_tally(world.tally, self.ages()), (world.cost_sum / counted).tolist()
        ages = [total / counted for total, _, _ in tallied]
        debts: Sequence[float | None] = self.planner.debts() or [None] * len(pairs)
        slot_us, name = round(self.scenario.slot_s * 1e6), self.planner.name
        figures = zip(pairs, ages, costs, debts, tallied, strict=True)
        results = tuple(
            PairResult(flow.name, to.node, age, cost, to.target, debt, age * slot_us / 1e6, *tails)
            for (flow, to), age, cost, debt, (_, *tails) in figures
        )
        idle = f"policy {name} left the channel idle in every slot"
        if is_plugin(self.choice):
            idle += "; only a weight above 0 sends"
        return SimulationResult(
            *(name, self.slot, self.lag, self.seed, math.fsum(costs), results),
            slot_seconds=slot_us / 1e6,
            assumptions=assumptions(self.planner),
            warnings=self._warnings if self.planner.core.log.end else (*self._warnings, idle),
        )


def _build_world(planner: Planner, slots: int, seed: int, lag: int) -> World:
    scenario, core = planner.network.scenario, planner.core
    links, samplings = scenario.links, [flow.sampling for flow in scenario.flows]
    kinds = [_SAMPLINGS[sampling.model] for sampling in samplings]
    core.flows.on_demand[:] = [kind == ON_DEMAND for kind in kinds]
    return World(
        1,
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
        cost_sum=np.zeros(core.pairs.count),
    )
