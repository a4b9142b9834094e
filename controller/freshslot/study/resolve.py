"""Settle what is left to simulation: targets taken from a policy, and `auto`."""

import logging

from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.policy import parse_policy, policy_text

_log = logging.getLogger(__name__)


def resolve(
    scenario: Scenario, choice: PolicyChoice, *, lag: int = 0, seed: int = 0
) -> tuple[Scenario, PolicyChoice]:
    """Return the settled scenario and policy. If nothing is open, no kernel is loaded."""
    parameters = dict(choice.parameters)
    source = scenario.targets_from
    if choice.name == "age-debt" and "targets_from" in parameters:
        source = parse_policy(
            str(parameters.pop("targets_from")), is_argument=choice.origin.is_argument
        )
        choice = PolicyChoice(name=choice.name, parameters=tuple(parameters.items()))
    if source is not None:
        scenario = _fill_targets(scenario, source, lag, seed)
    if choice.name == "auto" and scenario.model_copy(update={"policy": choice}).asks_for_tables:
        choice = PolicyChoice(name="timetable")
    elif choice.name == "auto":
        from freshslot.policies.registry import check_choice
        from freshslot.study.trials import costs_text, rank_policies

        check_choice(scenario, choice)
        ranking = rank_policies(scenario, lag=lag, seed=seed)
        _log.info("auto chose %s; %s", ranking[0].policy, costs_text(ranking, lag))
        choice = PolicyChoice(name=ranking[0].policy)
    return scenario, choice


def with_targets(scenario: Scenario, targets: list[float | None]) -> Scenario:
    """Return the scenario with these targets, one for each pair, in place of its own."""
    remaining = iter(targets)
    flows = []
    for flow in scenario.flows:
        goals = [goal.model_copy(update={"target": next(remaining)}) for goal in flow.destinations]
        flows.append(flow.model_copy(update={"destinations": tuple(goals)}))
    return scenario.model_copy(update={"flows": tuple(flows), "targets_from": None})


def _fill_targets(scenario: Scenario, source: PolicyChoice, lag: int, seed: int) -> Scenario:
    targets = [destination.target for _, destination in scenario.pairs]
    scenario = with_targets(scenario, targets)
    if None not in targets:
        return scenario
    from freshslot.study.trials import long_trial

    scenario, source = resolve(scenario, source, lag=lag, seed=seed)
    result = long_trial(scenario, source, lag=lag, seed=seed)
    _log.info(
        "targets are the costs under %s, which add up to %.4g",
        policy_text(source),
        result.counted_cost,
    )
    filled: list[float | None] = [
        pair.mean_cost if pair.target is None else pair.target for pair in result.pairs
    ]
    return with_targets(scenario, filled)
