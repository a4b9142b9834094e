"""A comparison or a sweep as the command or a Python program asks for it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from freshslot.policies.registry import check_choice, check_simulable
from freshslot.provenance import Provenance, command_line, condition_flags, one_line, time_flag
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.movement import follows_seed, with_movement_seed, with_true_links
from freshslot.scenario.policy import policy_text
from freshslot.study.length import USUAL_DURATION_S, slots_in
from freshslot.study.vary import Load, Point, Value, as_text, points
from freshslot_agent import InputError

if TYPE_CHECKING:
    from freshslot.study.comparison import Comparison
    from freshslot.study.emulated import Emulator
    from freshslot.study.runs import Setup, Workers
    from freshslot.study.sweep import Sweep


@dataclass(frozen=True, kw_only=True)
class ComparisonRequest:
    """Making one loads no kernel, and neither does `check`, so bad input is refused quickly."""

    source: str
    """This names a file or an example, or the shape of a network whose nodes vary."""
    load: Load
    choices: Sequence[PolicyChoice] | None
    seeds: range
    vary: Mapping[str, Sequence[Value]] | None = None
    keys: Mapping[str, object] = field(default_factory=dict)
    """These replace the scenario's own at every point."""
    slots: int | None = None
    duration_s: float | None = None
    lag: int | None = None
    network_seed: int | None = None
    conditions: Mapping[str, Any] = field(default_factory=dict)
    """These are fields of `Conditions`. With an `air`, the runs are emulated."""

    def check(self) -> None:
        is_emulated = "air" in self.conditions
        if self.conditions and not is_emulated:
            raise InputError(
                "--control-delay and --host-time describe an emulation; "
                "add --air model, or leave them out"
            )
        if self.slots and is_emulated:
            raise InputError(
                "under --air a run may choose its own slot; give --duration, not --slots"
            )
        if self.slots and self.duration_s:
            raise InputError("--slots and --duration both give the length; leave one out")
        first = self._drawn[0][0].scenario
        if self.network_seed is not None and not (self._is_generated or follows_seed(first)):
            raise InputError(
                "--network-seed has nothing to draw: the network is not generated, and its "
                "movement, if any, is fixed by the scenario; leave it out"
            )
        for choice in self.choices or ():
            if self.vary is None:
                check_choice(first if is_emulated else with_true_links(first, 0), choice)
            if not is_emulated:
                check_simulable(choice)

    @property
    def has_targets(self) -> bool:
        scenarios = [drawn[0].scenario for drawn in self._drawn]
        return (
            any(goal.target is not None for each in scenarios for _, goal in each.pairs)
            or any(each.targets_from for each in scenarios)
            or any("targets_from" in dict(choice.parameters) for choice in self.choices or ())
            or "policy.targets_from" in (self.vary or ())
        )

    @cached_property
    def setups(self) -> list[list["Setup"]]:
        """Return for each point its one network, or a network for each seed."""
        return [list(map(self._setup, self._moved(drawn))) for drawn in self._drawn]

    def compare(self, workers: "Workers", keep: str | None = None) -> "Comparison":
        from freshslot.study.compare import compare
        from freshslot.study.kept_runs import KeptRuns

        return compare(
            self.setups[0],
            self.choices,
            seeds=self.seeds,
            workers=workers,
            kept_runs=KeptRuns(keep) if keep else None,
            emulator=self._emulator(),
            provenance=self._provenance(),
        )

    def sweep(self, workers: "Workers", keep: str | os.PathLike[str] | None) -> "Sweep":
        from freshslot.study.sweep import sweep

        return sweep(
            self.source if self._is_generated else None,
            [drawn[0] for drawn in self._drawn],
            self.setups,
            self.choices,
            seeds=self.seeds,
            workers=workers,
            keep=keep,
            emulator=self._emulator(),
            provenance=self._provenance(),
        )

    @property
    def _is_generated(self) -> bool:
        return "nodes" in (self.vary or ())

    @property
    def _network_seeds(self) -> Sequence[int]:
        return self.seeds if self.network_seed is None else [self.network_seed]

    @cached_property
    def _drawn(self) -> list[tuple[Point, ...]]:
        """Return each point once, or once for each network that is generated."""
        if self.vary is None:
            return [(Point({}, self.load(self.keys), self.lag or 0, {}, ()),)]
        by_seed = [
            points(self.source, self.load, self.vary, self.keys, self.lag or 0, seed)
            for seed in (self._network_seeds if self._is_generated else [0])
        ]
        return list(zip(*by_seed, strict=True))

    def _moved(self, drawn: Sequence[Point]) -> Sequence[Point]:
        """Write each seed's movement into its scenario, so that targets and `auto` follow it."""
        if not follows_seed(drawn[0].scenario):
            return drawn
        seeds = self._network_seeds
        each_seed = drawn if self._is_generated else [drawn[0]] * len(seeds)
        return [
            point._replace(scenario=with_movement_seed(point.scenario, seed))
            for point, seed in zip(each_seed, seeds, strict=True)
        ]

    def _setup(self, point: Point) -> "Setup":
        from freshslot.slot.usual_host import on_usual_hosts
        from freshslot.study.runs import Setup

        lag = point.lag if "lag" in point.values else self.lag
        if self.conditions:  # An emulated controller chooses the slot and the lag for itself.
            return Setup(point.scenario, lag, None)
        scenario, lag = on_usual_hosts(point.scenario, lag)
        return Setup(scenario, lag, self.slots or slots_in(self.duration_s, scenario))

    def _emulator(self) -> "Emulator | None":
        if not self.conditions:
            return None
        from freshslot_agent.internal import require_unix

        require_unix("`compare --air`")
        from freshslot.testbed.emulation import Conditions
        from freshslot.testbed.emulator import VirtualTimeEmulator

        return VirtualTimeEmulator(
            Conditions(**self.conditions), self.duration_s or USUAL_DURATION_S
        )

    def _provenance(self) -> Provenance:
        text = None if self._is_generated else one_line(self._scenario_as_given())
        return Provenance(command=self._command(), seeds=tuple(self.seeds), scenario_text=text)

    def _scenario_as_given(self) -> Scenario:
        try:
            return self._drawn[0][0].scenario if self.vary is None else self.load(self.keys)
        except InputError:  # The file is sound only with the keys that are varied.
            return self._drawn[0][0].scenario

    def _command(self) -> str:
        words = ["compare", self.source]
        for key, values in (self.vary or {}).items():
            words += ["--vary", f"{key}={','.join(map(as_text, values))}"]
        flags = {
            "policy": self.choices and ",".join(map(policy_text, self.choices)),
            **condition_flags(self.conditions),
            "slot": self.keys.get("slot"),
            "lag": self.lag,
            "slots": self.slots,
            "duration": time_flag(self.duration_s),
            "seeds": len(self.seeds),
            "seed": self.seeds[0],
            "network-seed": self.network_seed,
        }
        return command_line(words, flags)
