"""The simulator as a Gymnasium environment: a step is a slot, and an action is its weights."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from freshslot.planner._core import Core
from freshslot.planner._step import grant_weighed
from freshslot.planner.compiled._jit import call, entry
from freshslot.policies._plugin import Candidate, Outcome
from freshslot.policies._plugin_arrays import COLUMNS, LARGEST, ArrayPolicy, Rows
from freshslot.policies._plugin_loading import ready_made
from freshslot.policies._plugin_rule import PluginRule
from freshslot.scenario._model import Scenario
from freshslot.study._simulate import Simulation
from freshslot.study._world import World, end_slot, run_until
from freshslot_agent import InputError

Array = NDArray[np.float32]


@entry
def _break_off(c: Core, unused: int) -> int:
    return 1


@entry
def _go_on(c: Core, w: World, weigh: int) -> int:
    call(weigh, (c, c.weigh_state))
    grant_weighed(c)
    end_slot(c, w)
    return 0


class _Listener(ArrayPolicy):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.outcomes: list[Outcome] = []

    def on_outcome(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)


class _Stepped(Simulation):
    """Rests where a slot's decision would call a plug-in."""

    def __init__(self, scenario: Scenario, slots: int, seed: int, lag: int) -> None:
        self.listener = _Listener(scenario)
        super().__init__(scenario, ready_made(self.listener), slots + 1, seed, lag)
        assert isinstance(self.planner.rule, PluginRule)
        self._rule = self.planner.rule
        self._rule.is_weighed_outside = True
        # What the planner does round a policy, such as keeping to a duty cycle, follows the action.
        self._weigh, self.planner.core.weigh = self.planner.core.weigh, _break_off.address
        self._world.warmup_slots = 0

    def begin_slot(self) -> tuple[list[Candidate], float]:
        """Returns its candidates, and its cost."""
        self._prepare()
        self._world.cost_sum[:] = 0
        run_until.call(self.planner.core.address, self._world.address, self.slot + 1)
        return self._rule.candidates(), float(self._world.cost_sum.sum())

    def finish_slot(self, weights: list[float]) -> None:
        self._rule.set_weights(weights)
        _go_on.call(self.planner.core.address, self._world.address, self._weigh)
        self._show()


class Environment(gymnasium.Env[Array, Array]):
    def __init__(self, scenario: Scenario, slots: int, lag: int) -> None:
        _Stepped(scenario, slots, 0, lag)  # refuses bad input now, not at the first reset
        self._scenario, self._slots, self._lag = scenario, slots, lag
        self._rows = Rows(scenario)
        self.rows = tuple(self._rows.places)
        self.observation_space = gymnasium.spaces.Box(0, LARGEST, (len(self.rows), len(COLUMNS)))
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(self.rows),))
        arguments = {"scenario": scenario, "slots": slots, "lag": lag}
        self.spec = EnvSpec("freshslot/Schedule-v0", f"{__name__}:Environment", kwargs=arguments)
        self._run: _Stepped | None = None
        self._candidates: list[Candidate] = []

    def __reduce__(self) -> tuple[Any, ...]:
        """An episode lives in compiled code's memory, so a copy starts without one."""
        return Environment, (self._scenario, self._slots, self._lag)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """A seed gives the channel that `simulate` has with that seed."""
        super().reset(seed=seed)
        if seed is None:
            seed = int(self.np_random.integers(2**62))
        self._run = _Stepped(self._scenario, self._slots, seed, self._lag)
        observation, _, info = self._look(self._run)
        return observation, info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """The reward is minus the next slot's cost, which is the first that the action affects."""
        run = self._run
        if run is None or run.slot >= self._slots:
            raise gymnasium.error.ResetNeeded("no episode is under way; call reset()")
        try:
            run.finish_slot(self._rows.weights(action, self._candidates))
        except ValueError as error:
            raise InputError(str(error)) from None
        observation, cost, info = self._look(run)
        return observation, -cost, False, run.slot == self._slots, info

    def _look(self, run: _Stepped) -> tuple[Array, float, dict[str, Any]]:
        self._candidates, cost = run.begin_slot()
        outcomes, run.listener.outcomes = tuple(run.listener.outcomes), []
        info = {"ages": run.ages(), "outcomes": outcomes}
        return self._rows.observation(self._candidates), cost, info
