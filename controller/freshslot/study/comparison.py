"""Sum up the runs of a comparison, and rank its policies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from freshslot.provenance import Provenance
from freshslot.scenario.model import PolicyChoice
from freshslot.study.bound import lower_bound
from freshslot.study.length import run_length
from freshslot.study.policy_result import PolicyResult, against, mean_if_known, policy_result
from freshslot.study.runs import Setup
from freshslot.study.scarcity import scarcity_warnings
from freshslot.study.simulate import SimulationResult, as_published


@dataclass(frozen=True, kw_only=True)
class Comparison:
    scenario: str
    slots: int
    lag: int
    seeds: tuple[int, ...]
    bound: float | None
    policies: tuple[PolicyResult, ...]
    """The cheapest policy comes first, or in an emulation the freshest. Starving ones are last."""
    skipped: dict[str, str]
    """This maps each built-in policy that was not run to the reason."""
    slot_seconds: float = 0.0
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    warmup_slots: int = 0
    air: str | None = None
    """If the runs were emulated, `slots`, `lag` and `slot_seconds` are the first policy's."""
    networks: int = 1
    """If each seed had its own network, `bound` is their mean, and the slot is the first's."""
    provenance: Provenance = field(default=Provenance(), compare=False, repr=False)

    def as_json(self) -> dict[str, Any]:
        """Return what `freshslot compare --json` prints."""
        return asdict(self, dict_factory=as_published)


def sum_up(
    setups: Sequence[Setup],
    choices: Mapping[str, PolicyChoice],
    runs_of: Mapping[str, Sequence[SimulationResult]],
    skipped: dict[str, str],
    seeds: tuple[int, ...],
    air: str | None,
) -> Comparison:
    """The mappings go by a policy's label. Simulated runs have no `air`."""
    first = setups[0]
    scenario = first.scenario
    bound = None if air else mean_if_known(lower_bound(each.scenario) for each in setups)
    refused = {
        label: run.warnings[0] for label, runs in runs_of.items() for run in runs if not run.pairs
    }
    rows = [
        policy_result(setups, label, choice, runs_of[label], bound)
        for label, choice in choices.items()
        if label not in refused
    ]
    results = [run for row in rows for run in runs_of[row.policy]]
    warnings = [text for run in results for text in run.warnings]
    slots, warmup_slots, _ = run_length(scenario, first.slots)
    if not air:
        for row in rows:
            warnings += scarcity_warnings(
                row.label, scenario, row.pairs, slots - warmup_slots, len(seeds)
            )
    rows.sort(key=_rank)
    slot_s, lag = scenario.slot_us / 1e6, first.lag or 0
    if air and rows:
        best = runs_of[rows[0].policy][0]
        slots, warmup_slots = best.slots, best.warmup_slots
        slot_s, lag = best.slot_seconds, best.lag
    return Comparison(
        scenario=scenario.name,
        slots=slots,
        warmup_slots=warmup_slots,
        lag=lag,
        seeds=seeds,
        bound=bound,
        policies=tuple(against(row, rows[0]) for row in rows),
        skipped=skipped | refused,
        slot_seconds=slot_s,
        assumptions=tuple(dict.fromkeys(text for run in results for text in run.assumptions)),
        warnings=tuple(dict.fromkeys(warnings)),
        air=air,
        networks=len(setups),
    )


def _rank(row: PolicyResult) -> tuple[int, float]:
    """A policy gains nothing by the pairs that it starves, however little they weigh.

    Emulations go by the true age, since a cost counts slots, which may differ between policies.
    """
    if row.pairs_without_mean:
        return row.pairs_without_mean, math.fsum(pair.counted_cost for pair in row.pairs)
    return 0, row.cost if row.true_age_seconds is None else row.true_age_seconds
