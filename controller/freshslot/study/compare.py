"""Plan and start the runs that compare several policies on one scenario, over several seeds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from freshslot.policies.plugin_loading import unused_copy
from freshslot.policies.registry import BUILT_IN, check_choice, misfit, needs_air, too_slow_to_try
from freshslot.provenance import Provenance
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.policy import policy_text
from freshslot.study.comparison import Comparison, sum_up
from freshslot.study.emulated import Emulator
from freshslot.study.kept_runs import KeptRuns
from freshslot.study.resolve import resolve
from freshslot.study.runs import Run, Setup, Workers, run_all
from freshslot.study.simulate import SimulationResult
from freshslot_agent import InputError

_NEEDS_AIR = "its frames contend, so it needs `--air model`, `wifi-2.4` or `wifi-5`"


def compare(
    setups: Sequence[Setup],
    choices: Sequence[PolicyChoice] | None,
    *,
    seeds: Sequence[int],
    workers: Workers,
    provenance: Provenance,
    kept_runs: KeptRuns | None = None,
    emulator: Emulator | None = None,
) -> Comparison:
    """Compare the `choices`, or without them every built-in policy that fits."""
    scenarios, skipped = [setup.scenario for setup in setups], {}
    if choices is None:
        built_in = every_built_in(is_emulated=emulator is not None)
        reasons = ((each.name, misfit(one, each.name)) for each in built_in for one in scenarios)
        skipped = too_slow(scenarios[0], emulator)
        skipped |= {name: reason for name, reason in reasons if reason}
        choices = [choice for choice in built_in if choice.name not in skipped]
        if emulator is None:
            skipped |= dict.fromkeys(filter(needs_air, BUILT_IN), _NEEDS_AIR)
    for choice in choices:
        for scenario in scenarios:
            check_choice(scenario, unused_copy(choice))
    plan = ComparisonPlan(setups, labelled(choices), skipped, seeds, emulator)
    comparison = plan.comparison(run_all(plan.runs, workers, kept_runs))
    if not comparison.policies:
        refusals = (f"{name}: {why}" for name, why in comparison.skipped.items())
        raise InputError(f"no policy could run. {'. '.join(refusals)}")
    return replace(comparison, provenance=provenance)


def too_slow(scenario: Scenario, emulator: Emulator | None) -> dict[str, str]:
    """Return the built-in policies that are simulated only if named, each with the reason."""
    reasons = {name: too_slow_to_try(scenario, name) for name in BUILT_IN}
    return {name: reason for name, reason in reasons.items() if reason and emulator is None}


def every_built_in(is_emulated: bool = False) -> list[PolicyChoice]:
    names = (name for name in BUILT_IN if name != "auto" and (is_emulated or not needs_air(name)))
    return [PolicyChoice(name=name) for name in names]


def labelled(choices: Sequence[PolicyChoice]) -> dict[str, PolicyChoice]:
    """Label each choice, and number the instances of one class in the order given."""
    found, seen = {}, Counter[str]()
    for choice in dict.fromkeys(choices):
        seen[text := policy_text(choice)] += 1
        found[text if seen[text] == 1 else f"{text} #{seen[text]}"] = choice
    return found


class ComparisonPlan:
    """A plan lists the runs of one comparison, and sorts their results by policy."""

    def __init__(
        self,
        setups: Sequence[Setup],
        by_label: Mapping[str, PolicyChoice],
        skipped: dict[str, str],
        seeds: Sequence[int],
        emulator: Emulator | None = None,
    ) -> None:
        """There is one setup for all the seeds, or one for each."""
        self._setups, self._choices, self._skipped = setups, by_label, skipped
        self._seeds, self._emulator = tuple(seeds), emulator
        prepared = [(setup, self._settle(setup)) for setup in setups]
        each_seed = prepared if len(prepared) > 1 else prepared * len(seeds)
        self.runs = [
            Run(*settled[row], setup.slots, seed, setup.lag, emulator)
            for row in range(len(by_label))
            for seed, (setup, settled) in zip(seeds, each_seed, strict=True)
        ]

    def comparison(self, results: Sequence[SimulationResult]) -> Comparison:
        """The results are in the order of `runs`."""
        count = len(self._seeds)
        runs_of = {
            label: results[row * count : (row + 1) * count]
            for row, label in enumerate(self._choices)
        }
        air = self._emulator.air if self._emulator else None
        return sum_up(self._setups, self._choices, runs_of, self._skipped, self._seeds, air)

    def _settle(self, setup: Setup) -> list[tuple[Scenario, PolicyChoice]]:
        """Settle targets and `auto` once, on a channel that none of the compared runs sees."""
        scenario, lag, spare_seed = setup.scenario, setup.lag or 0, max(self._seeds) + 1
        if self._emulator:  # Its controller settles them for itself.
            return [(scenario, choice) for choice in self._choices.values()]
        shared, _ = resolve(scenario, PolicyChoice(name="round-robin"), lag=lag, seed=spare_seed)
        settled = []
        for choice in self._choices.values():
            start = scenario if "targets_from" in dict(choice.parameters) else shared
            settled.append(resolve(start, choice, lag=lag, seed=spare_seed))
        return settled
