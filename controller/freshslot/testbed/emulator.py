"""Make the runs of `compare --air`, and put their summaries in the terms of a comparison."""

import math
from contextlib import closing
from dataclasses import dataclass, fields
from typing import Any

from freshslot.accounting.totals import Summary
from freshslot.daemon.assembly import DaemonOptions
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.study.emulated import EmulatedPair, EmulationResult
from freshslot.study.jobs import stop_if_cancelled
from freshslot.study.length import USUAL_DURATION_S
from freshslot.study.simulate import SimulationResult
from freshslot.summary_text import RECORD_ERROR
from freshslot.testbed.airs import AIRS
from freshslot.testbed.emulation import Conditions, Emulation
from freshslot_agent import InputError, RunError
from freshslot_sim.ns3.build import SOURCES, compiled

_RUN_KEYS = (
    *("policy", "scenario", "seed", "lag", "command"),
    *("slots", "warmup_slots", "slot_seconds", "duration_seconds"),
)


@dataclass(frozen=True)
class VirtualTimeEmulator:
    """This `Emulator` runs the real controller and nodes in virtual time."""

    conditions: Conditions
    duration_s: float = USUAL_DURATION_S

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
        summary = _run(scenario, choice, options, self.conditions)
        return SimulationResult(**_shared_fields(summary))


def emulation_result(
    scenario: Scenario, choice: PolicyChoice, options: DaemonOptions, conditions: Conditions
) -> EmulationResult:
    summary = _run(scenario, choice, options, conditions)
    if RECORD_ERROR in summary:
        raise RunError(summary[RECORD_ERROR])
    true_age_s = summary["true_age_seconds"]
    shared = _shared_fields(summary)
    return EmulationResult(**shared, true_age_seconds=true_age_s, summary=summary)


def _run(
    scenario: Scenario, choice: PolicyChoice, options: DaemonOptions, conditions: Conditions
) -> Summary:
    scenario = options.applied_to(scenario.model_copy(update={"policy": choice}))
    with closing(Emulation(scenario, options, conditions)) as emulation:
        while not emulation.is_finished:
            stop_if_cancelled()
            emulation.step()
        return emulation.finish()


def _shared_fields(summary: Summary) -> dict[str, Any]:
    return {key: summary[key] for key in _RUN_KEYS} | {
        "cost": math.inf if summary["cost"] is None else summary["cost"],
        "pairs": tuple(map(_pair, summary["pairs"])),
        "assumptions": tuple(summary["assumptions"]),
        "warnings": tuple(summary["warnings"]),
        "algorithm": summary["algorithm"] or summary["policy"],
    }


def _pair(pair: dict[str, Any]) -> EmulatedPair:
    has_mean = pair["mean_age"] is not None
    return EmulatedPair(
        **{key.name: pair[key.name] for key in fields(EmulatedPair) if key.name in pair},
        counted_age=pair["mean_age"] if has_mean else math.inf,
        counted_cost=pair["mean_cost"] if has_mean else math.inf,
    )
