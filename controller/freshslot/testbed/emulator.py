"""Make the runs of `compare --air`, and put their summaries in the terms of a comparison."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from freshslot.accounting.totals import Summary
from freshslot.daemon.assembly import DaemonOptions
from freshslot.scenario.changes import missed_changes
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.emulated import EmulatedPair
from freshslot.study.jobs import stop_if_cancelled
from freshslot.study.simulate import SimulationResult
from freshslot.testbed.airs import AIRS
from freshslot.testbed.emulation import Conditions, Emulation
from freshslot.text import grants_word, pair_name, some_of
from freshslot_agent import InputError
from freshslot_sim.ns3.build import SOURCES, compiled

USUAL_DURATION_S = 20.0
_FEW_UPDATES = 10
_MANY_MISSED = 0.05
"""A run that missed over this share of its grants says more about its slot than its policy."""


@dataclass(frozen=True)
class BedEmulator:
    """This is an `Emulator`."""

    conditions: Conditions
    duration_s: float = USUAL_DURATION_S
    lag: int | None = None

    def __post_init__(self) -> None:
        if self.conditions.air not in AIRS:
            raise InputError(f"there is no air {self.air!r}; choose from {', '.join(AIRS)}")

    @property
    def air(self) -> str:
        return str(self.conditions.air)

    def settings(self) -> object:
        """The name of ns-3's program changes with its sources, and with the library."""
        ns3 = None if self.air == "model" else compiled(SOURCES / "lent_air.cc").name
        return tuple(self.conditions), self.duration_s, ns3

    def run(
        self, scenario: Scenario, choice: PolicyChoice, seed: int, lag: int | None
    ) -> SimulationResult:
        try:
            return self._emulate(scenario, choice, seed, lag)
        except InputError as refusal:
            return SimulationResult(
                policy=choice.name,
                slots=0,
                lag=0,
                seed=seed,
                cost=math.inf,
                pairs=(),
                warnings=(str(refusal),),
            )

    def _emulate(
        self, scenario: Scenario, choice: PolicyChoice, seed: int, lag: int | None
    ) -> SimulationResult:
        options = DaemonOptions(
            "", duration_s=self.duration_s, lag=lag, seed=seed, warns_if_stale=False
        )
        scenario = options.applied_to(scenario.model_copy(update={"policy": choice}))
        with closing(Emulation(scenario, options, self.conditions)) as emulation:
            while not emulation.is_finished:
                stop_if_cancelled()
                emulation.step()
            summary = emulation.finish()
        return SimulationResult(
            policy=summary["policy"],
            slots=summary["slots"],
            lag=summary["lag"],
            seed=seed,
            cost=math.inf if summary["cost"] is None else summary["cost"],
            pairs=tuple(_pair(pair, summary["slot_seconds"]) for pair in summary["pairs"]),
            slot_seconds=summary["slot_seconds"],
            assumptions=(f"the testbed has {summary['emulation']['text']}",),
            warnings=tuple(_warnings(summary, emulation.scenario)),
            algorithm=summary["algorithm"] or summary["policy"],
            warmup_slots=summary["warmup_slots"],
        )


def _pair(pair: dict[str, Any], slot_s: float) -> EmulatedPair:
    alike = "flow", "destination", "mean_age", "mean_cost", "max_age", "target", "target_met"
    has_mean = pair["mean_age"] is not None
    return EmulatedPair(
        **{key: pair[key] for key in (*alike, "updates", "measured_updates", "true_age_seconds")},
        debt=None,
        mean_age_seconds=pair["mean_age"] * slot_s if has_mean else None,
        counted_age=pair["mean_age"] if has_mean else math.inf,
        counted_cost=pair["mean_cost"] if has_mean else math.inf,
    )


def _warnings(summary: Summary, scenario: Scenario) -> Iterator[str]:
    if missed := missed_changes(scenario, 0, summary["slots"]):
        yield f"{missed}; give a longer --duration"
    under = f"under {summary['policy']}"
    if rare := [pair_name(p) for p in summary["pairs"] if p["measured_updates"] < _FEW_UPDATES]:
        yield (
            f"{under}, fewer than {_FEW_UPDATES} updates arrived after the warm-up for "
            f"{some_of(rare)}; give a longer --duration, or look at one run with `emulate`"
        )
    if summary["missed"] + summary["late"] > _MANY_MISSED * summary["grants"]:
        yield (
            f"{under}, over {_MANY_MISSED:.0%} of the {grants_word(summary['has_slots'])} were "
            "missed or late; `emulate` gives the causes"
        )
