"""Policies written in plain Python by users. `Policy` and `Candidate` are public."""

import os
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from freshslot.scenario._model import Scenario
from freshslot_agent import InputError

ENTRY_POINT_GROUP = "freshslot.policies"


@dataclass(frozen=True, slots=True, kw_only=True)
class Candidate:
    """One link over which a flow could send something fresher. Ages are in slots.

    With slots in flight, the ages are predictions, and may be fractions.
    """

    flow: str
    sender: str
    receiver: str
    reliability: float
    sender_age: float
    receiver_age: float
    weight: float
    """The total weight of the destinations that the receiver is, or leads to."""
    hops_left: int
    """From the receiver to the nearest destination: 0 if it is one."""
    frames_left: float = 1.0
    """That have yet to arrive before the receiver has the update. Its weight is divided by this."""


class Policy:
    """Subclass this and write `weigh`. Parameters arrive as keyword arguments of `__init__`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario

    def misfit(self) -> str | None:
        """Why the policy cannot run its scenario, or None if it can."""
        return None

    def weigh(self, slot: int, candidates: Sequence[Candidate]) -> Sequence[float]:
        """One weight for each candidate.

        The compatible set with the largest total is sent. A weight of 0 or less means "not now".
        """
        raise NotImplementedError(f"{type(self).__name__} must define weigh(slot, candidates)")


def installed_policies() -> dict[str, EntryPoint]:
    """By name as a scenario spells it."""
    found = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name.lower().replace("_", "-"): point for point in found}


def make_plugin(name: str, scenario: Scenario, parameters: Mapping[str, Any]) -> Policy:
    try:
        found = _import(name) if ":" in name else installed_policies()[name].load()
    except Exception as error:
        raise InputError(
            f"policy {name} cannot be loaded: {describe(error)}; its module must be installed, "
            "on PYTHONPATH or in the current directory"
        ) from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(
            f"policy {name} is not a subclass of freshslot.Policy; derive it from that"
        )
    if found.weigh is Policy.weigh:
        raise InputError(f"policy {name} has no method weigh(slot, candidates); write one")
    try:
        return found(scenario, **parameters)
    except Exception as error:
        raise InputError(
            f"policy {name} cannot start: {describe(error)}; check its parameters"
        ) from error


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
