"""Find a user's policy by its name, or take one that is ready made, and start it for a run."""

import copy
import os
import pkgutil
import sys
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any, cast

from freshslot.policies._plugin import Policy, seed_policy
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot_agent import InputError

ENTRY_POINT_GROUP = "freshslot.policies"


@dataclass(frozen=True, eq=False)
class Instance:
    """Compared and hashed by identity, whatever the policy's class does."""

    policy: Any


class ReadyMade(PolicyChoice):
    """Its name is only a label."""

    instance: Instance


def ready_made(policy: Policy) -> ReadyMade:
    kind = type(policy)
    return ReadyMade(name=f"{kind.__module__}:{kind.__name__}", instance=Instance(policy))


def unused_copy(choice: PolicyChoice, parts: dict[int, Any] | None = None) -> PolicyChoice:
    """So that what a ready-made policy learns in one run reaches no other.

    `parts` gets every object of the copy.
    """
    if not isinstance(choice, ReadyMade):
        return choice
    try:
        policy = copy.deepcopy(choice.instance.policy, parts)
        return ReadyMade(name=choice.name, instance=Instance(policy))
    except Exception as error:
        raise InputError(
            f"policy {choice.name} cannot be copied for each run: {describe(error)}; "
            "give its class instead"
        ) from error


def installed_policies() -> dict[str, EntryPoint]:
    """By name as a scenario spells it."""
    found = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name.lower().replace("_", "-"): point for point in found}


def plugin_class(choice: PolicyChoice) -> type[Policy]:
    name = choice.name
    try:
        if isinstance(choice, ReadyMade):
            found = type(choice.instance.policy)
        else:
            found = _import(name) if ":" in name else installed_policies()[name].load()
    except Exception as error:
        remedy = "its module must be installed, on PYTHONPATH or in the current directory"
        if ".py:" in name:
            remedy = "name the module, without `.py`"
        raise InputError(f"policy {name} cannot be loaded: {describe(error)}; {remedy}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(
            f"policy {name} is not a subclass of freshslot.Policy; derive it from that"
        )
    if found.weigh is Policy.weigh:
        raise InputError(f"policy {name} has no method weigh(slot, candidates); write one")
    return found


def make_plugin(choice: PolicyChoice, scenario: Scenario, seed: int = 0) -> Policy:
    kind: Any = plugin_class(choice)
    parameters = dict(choice.parameters)
    if isinstance(choice, ReadyMade):
        policy = choice.instance.policy
        vars(policy)["scenario"] = scenario
        seed_policy(policy, seed)
        return cast(Policy, policy)
    try:
        # In two steps, so that `__init__` can draw from the run's generator.
        policy = kind.__new__(kind, scenario, **parameters)
        seed_policy(policy, seed)
        kind.__init__(policy, scenario, **parameters)
    except Exception as error:
        raise InputError(
            f"policy {choice.name} cannot start: {describe(error)}; check its parameters"
        ) from error
    return cast(Policy, policy)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _import(name: str) -> Any:
    """The current directory is searched last, so that nothing in it shadows an installed module."""
    here = os.getcwd()
    if here in sys.path:
        return pkgutil.resolve_name(name)
    sys.path.append(here)
    try:
        return pkgutil.resolve_name(name)
    finally:
        sys.path.remove(here)
