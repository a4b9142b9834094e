"""Run a policy on a scenario in virtual time. The same seed gives the same result."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from freshslot.accounting.feed import GrantOutcome
from freshslot.accounting.totals import LEAST_SIMULATED_UPDATES, meets_target
from freshslot.planner.compiled.jit import Ints
from freshslot.planner.compiled.random import random_key
from freshslot.planner.core import EMPTY
from freshslot.planner.planner import Planner
from freshslot.planner.step import plan_slot
from freshslot.policies.plugin_loading import ReadyMade, plugin_class
from freshslot.policies.plugin_rule import PluginRule
from freshslot.policies.registry import check_simulable, is_plugin, make_planner
from freshslot.scenario.limits import SIMULATED_LAG
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.movement import with_true_links
from freshslot.scenario.numbering import channel_memory
from freshslot.study.assumptions import assumptions
from freshslot.study.draws import SharedGenerators
from freshslot.study.length import run_length
from freshslot.study.moving_links import MovingLinks
from freshslot.study.tails import new_tally, read_tally, with_room
from freshslot.study.world import ON_DEMAND, PERIODIC, RANDOM, World, run_until
from freshslot.text import policy_label
from freshslot_agent import InputError, __version__

if TYPE_CHECKING:
    from freshslot.study.slot_log import SlotLog

_CHUNK_S = 0.1
"""The compiled loop returns about this often, for progress and Ctrl-C."""
_REVIEW_SLOTS = 500
_INTERNAL = ("ages", "counted_age", "counted_cost", "last_age")


@dataclass(frozen=True)
class PairResult:
    """A pair's means and tails are None if fewer than two updates arrived after the warm-up."""

    flow: str
    destination: str
    mean_age: float | None
    """The mean age is in slots."""
    mean_cost: float | None
    target: float | None
    """This is the target that the scenario states."""
    debt: float | None
    """This is the debt at the end, under a policy that keeps debts."""
    mean_age_seconds: float | None = None
    p99_age: float | None = None
    """The age was at most this in 99% of the slots."""
    max_age: int | None = None
    updates: int = 0
    """This counts the fresher updates that arrived, over the whole run."""
    measured_updates: int = 0
    """This counts the fresher updates that arrived after the warm-up."""
    target_met: bool | None = None
    """This is None without a target or if the run was too short, and never true without a mean."""
    counted_age: float = field(default=0.0, repr=False)
    counted_cost: float = field(default=0.0, repr=False)
    """The counted age and cost are averages whatever arrived. They only rank trials."""
    last_age: int = field(default=0, repr=False)

    def judged(self) -> "PairResult":
        """Return a copy whose `target_met` follows from its other fields."""
        met = meets_target(self.counted_cost, self.target)
        if met and self.mean_cost is None:
            met = None if self.updates else False
        return replace(self, target_met=met)


@dataclass(frozen=True)
class SimulationResult:
    """Every figure leaves out the first `warmup_slots`."""

    policy: str
    slots: int
    lag: int
    seed: int
    cost: float
    """The cost is infinite (null in JSON) if a pair has no mean, as a partial sum would flatter."""
    pairs: tuple[PairResult, ...]
    slot_seconds: float = 0.0
    assumptions: tuple[str, ...] = ()
    """The simulation takes these for granted, and a live run may not find them true."""
    warnings: tuple[str, ...] = ()
    ages: Ints | None = field(default=None, compare=False, repr=False)
    """If a trace was asked for, this has a row for each slot and a column for each pair."""
    algorithm: str = ""
    """This names what really ran: the rule under `age-debt`, and otherwise the policy."""
    warmup_slots: int = 0
    scenario: str = ""
    duration_seconds: float = 0.0
    version: str = __version__
    command: str = field(default="", compare=False)
    """This makes the run again, with the scenario in place of FILE."""

    @property
    def label(self) -> str:
        return policy_label(self.policy, self.algorithm)

    @property
    def counted_cost(self) -> float:
        return math.fsum(pair.counted_cost for pair in self.pairs)

    @property
    def without_mean(self) -> int:
        """Return how many pairs have no mean."""
        return sum(pair.mean_cost is None for pair in self.pairs)

    def as_json(self) -> dict[str, Any]:
        return asdict(replace(self, ages=None), dict_factory=as_published)


def as_published(fields: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    return {key: _plain(value) for key, value in fields if key not in _INTERNAL}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return None if value == math.inf else value


def simulate(
    scenario: Scenario,
    policy: PolicyChoice | None = None,
    slots: int | None = None,
    seed: int = 0,
    lag: int = 0,
    *,
    warmup_slots: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> SimulationResult:
    """Build and run in one call, so that a job for a worker does both there."""
    return Simulation(scenario, policy, slots, seed, lag, warmup_slots).run(progress)


class Simulation:
    """A simulation can be looked into on the way, through `planner`, `stamps` and `watch`."""

    def __init__(
        self,
        scenario: Scenario,
        policy: PolicyChoice | None = None,
        slots: int | None = None,
        seed: int = 0,
        lag: int = 0,
        warmup_slots: int | None = None,
    ) -> None:
        if slots is not None and slots < 1:
            raise InputError(f"cannot simulate {slots} slots; ask for 1 or more")
        if not 0 <= lag <= SIMULATED_LAG:
            raise InputError(f"cannot simulate a lag of {lag}; give 0 to {SIMULATED_LAG} slots")
        self.choice = choice = policy or scenario.policy
        check_simulable(choice)
        scenario = with_true_links(scenario, seed)
        shared = SharedGenerators(plugin_class(choice), seed) if is_plugin(choice) else None
        self._generators: Callable[[], AbstractContextManager[None]] = (
            shared.lent if shared else nullcontext
        )
        with self._generators():
            self.planner = make_planner(scenario, choice, seed=seed, most_lag=lag)
        slots, self.warmup_slots, self._warnings = run_length(scenario, slots, warmup_slots)
        if shared and not isinstance(choice, ReadyMade):
            assert isinstance(self.planner.rule, PluginRule)
            self._warnings += shared.warnings(self.planner.rule.policy)
        self.scenario, self.slots, self.seed, self.lag = scenario, slots, seed, lag
        self._world = _build_world(self.planner, self.warmup_slots, seed, lag)
        self._warmup_updates = self._world.updates.copy()
        self._world.tally = new_tally(self.ages())
        if self.planner.transfers is not None:
            from freshslot.study.fragments import attach

            self._fragments = attach(self.planner.core, self._world, self.planner.transfers)
        self._slot_log: SlotLog | None = None
        self._watchers: list[Callable[[SlotLog], None]] = []
        self._unreported: deque[GrantOutcome] = deque()
        if self.planner.rule.listener:
            unreported = self._unreported
            self.watch(lambda log: unreported.extend(log.grants()))
        self._charged, self._charged_slot = self._world.cost_sum.copy(), 0
        self._moving = MovingLinks(self.planner, self._world, seed) if scenario.has_range else None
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
        """Return the next slot to run."""
        return self._world.slot

    def stamps(self) -> list[list[int | None]]:
        """Return what each node truly holds, by flow and node."""
        rows = self._world.stamp.reshape(len(self.scenario.flows), -1).tolist()
        return [[None if stamp == EMPTY else stamp for stamp in row] for row in rows]

    def ages(self) -> Ints:
        """Return each pair's true age in the next slot to run."""
        return self.slot - np.maximum(self._world.stamp[self.planner.core.pairs.buffer], -1)

    def watch(self, watcher: "Callable[[SlotLog], None]") -> None:
        """Show the watcher all slots from here on, a few at a time."""
        from freshslot.study.slot_log import SlotLog

        self._slot_log = self._slot_log or SlotLog(self.planner.core, self._world)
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
        """Do what is due before the next slot, and return the slot at which more will be due."""
        slot = self.slot
        stop = self._moving.follow(self.slots) if self._moving else self.slots
        self._follow_changes()
        self._make_room()
        if listener := self.planner.rule.listener:
            while self._unreported and self._unreported[0].slot + self.lag < slot:
                listener(self._unreported.popleft())
            oldest = self._unreported[0].slot if self._unreported else slot
            stop = min(stop, oldest + self.lag + 1)
        if self._slot_log:
            stop = min(stop, slot + self._slot_log.clear(self._world.most_arcs))
        return min(stop, self._changes[-1][0]) if self._changes else stop

    def _make_room(self) -> None:
        world, core = self._world, self.planner.core
        world.most_arcs = arcs = len(core.arcs.chosen)
        world.tally = with_room(world.tally, 2 * arcs)
        needed = world.news_end - world.news_first + arcs + core.flows.count
        if needed > world.news_mask:
            size = 2 << needed.bit_length()
            # A position's place in the larger ring is one of the copies of its old place.
            for name in ("news_due", "news_buffer", "news_stamp"):
                setattr(world, name, np.resize(getattr(world, name), size))
            world.news_mask = size - 1

    def _show(self) -> None:
        if self._slot_log:
            for watcher in self._watchers:
                watcher(self._slot_log)

    def _next_review(self) -> int:
        review = self.warmup_slots if self.slot < self.warmup_slots else self.slots
        if self.planner.rule.own_arcs is None:
            return review
        return min(review, (self.slot // _REVIEW_SLOTS + 1) * _REVIEW_SLOTS)

    def _review(self) -> None:
        """A table's debts count from slot 0, so its world sums costs during the warm-up too."""
        world, is_warm = self._world, self.slot == self.warmup_slots
        if is_warm:
            world.tally = new_tally(self.ages())
            self._warmup_updates = world.updates.copy()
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
        pairs, name = self._pair_results(), self.planner.name
        cost = math.fsum(math.inf if pair.mean_cost is None else pair.mean_cost for pair in pairs)
        idle = f"policy {name} left the channel idle in every slot"
        if is_plugin(self.choice):
            idle += "; only a weight above 0 sends"
        return SimulationResult(
            policy=name,
            slots=self.slot,
            lag=self.lag,
            seed=self.seed,
            cost=cost,
            pairs=pairs,
            slot_seconds=self.scenario.slot_us / 1e6,
            assumptions=assumptions(self.planner),
            warnings=self._warnings if self.planner.core.log.end else (*self._warnings, idle),
            algorithm=self.planner.algorithm,
            warmup_slots=self.warmup_slots,
            scenario=self.scenario.name,
            duration_seconds=self.slot * self.scenario.slot_us / 1e6,
        )

    def _pair_results(self) -> tuple[PairResult, ...]:
        world, last_ages = self._world, self.ages()
        counted = max(1, self.slot - world.warmup_slots)
        tallies, debts = read_tally(world.tally, last_ages), self.planner.rule.debts()
        slot_us, results = self.scenario.slot_us, []
        for index, (flow, to) in enumerate(self.scenario.pairs):
            age_sum, p99_age, max_age = tallies[index]
            age, cost = age_sum / counted, float(world.cost_sum[index] / counted)
            pair = PairResult(
                flow=flow.name,
                destination=to.node,
                mean_age=None,
                mean_cost=None,
                target=to.target,
                debt=debts[index] if debts else None,
                updates=int(world.updates[index]),
                measured_updates=int(world.updates[index] - self._warmup_updates[index]),
                counted_age=age,
                counted_cost=cost,
                last_age=int(last_ages[index]),
            )
            if pair.measured_updates >= LEAST_SIMULATED_UPDATES:
                pair = replace(
                    pair,
                    mean_age=age,
                    mean_cost=cost,
                    mean_age_seconds=age * slot_us / 1e6,
                    p99_age=p99_age,
                    max_age=max_age,
                )
            results.append(pair.judged())
        return tuple(results)


def _build_world(planner: Planner, warmup_slots: int, seed: int, lag: int) -> World:
    scenario, core = planner.network.scenario, planner.core
    links, samplings = scenario.links, [flow.sampling for flow in scenario.flows]
    kinds = np.select(
        [core.flows.on_demand > 0, core.flows.sample_chance > 0], [ON_DEMAND, RANDOM], PERIODIC
    )
    return World(
        1,
        plan=plan_slot.address,
        lag=lag,
        warmup_slots=warmup_slots if planner.rule.own_arcs is None else 0,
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
        stamp=np.full(len(core.buffers.held), EMPTY),
        cost_sum=np.zeros(core.pairs.count),
        updates=np.zeros(core.pairs.count),
    )
