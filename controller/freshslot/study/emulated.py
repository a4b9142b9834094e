"""What a comparison needs of emulation. The testbed, which this package cannot import, gives it."""

from dataclasses import dataclass
from typing import Protocol

from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.simulate import PairResult, SimulationResult


@dataclass(frozen=True, kw_only=True)
class EmulatedPair(PairResult):
    true_age_seconds: float | None
    """This is the mean age of what the destination really held, by the true time."""


class Emulator(Protocol):
    @property
    def air(self) -> str: ...

    @property
    def lag(self) -> int | None:
        """This is the lag unless a sweep varies it. With None, the controller chooses."""

    def settings(self) -> object:
        """Return all that a run depends on besides its arguments and freshslot's Python code."""

    def run(
        self, scenario: Scenario, choice: PolicyChoice, seed: int, lag: int | None
    ) -> SimulationResult:
        """Return a result whose pairs are each an `EmulatedPair`.

        If the testbed refuses the policy, the result has no pairs, and one warning that says why.
        """
