"""What a comparison needs of emulation. The testbed, which this package cannot import, gives it."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.simulate import PairResult, SimulationResult


@dataclass(frozen=True, kw_only=True)
class EmulatedPair(PairResult):
    true_age_seconds: float | None
    """This is the mean age of what the destination really held, by the true time."""
    true_p99_age_seconds: float | None = None
    measured_age_seconds: float | None = None
    measured_p99_age_seconds: float | None = None


@dataclass(frozen=True, kw_only=True)
class EmulationResult(SimulationResult):
    """An emulation has the figures of a simulation, and the true ages besides."""

    pairs: tuple[EmulatedPair, ...]
    true_age_seconds: float | None
    """This is the pairs' mean by weight."""
    summary: dict[str, Any] = field(repr=False, hash=False)

    def as_json(self) -> dict[str, Any]:
        """Return what `freshslot emulate --json` prints."""
        return self.summary


class Emulator(Protocol):
    @property
    def air(self) -> str: ...

    def settings(self) -> object:
        """Return all that a run depends on besides its arguments and freshslot's Python code."""

    def run(
        self, scenario: Scenario, choice: PolicyChoice, seed: int, lag: int | None
    ) -> SimulationResult:
        """Return a result whose pairs are each an `EmulatedPair`.

        If the testbed refuses the policy, the result has no pairs, and one warning that says why.
        """
