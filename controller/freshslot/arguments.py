"""Check and convert the arguments of the public functions."""

import numbers
import operator
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from freshslot.policies.plugin import Policy
from freshslot.policies.plugin_loading import ready_made
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.policy import parse_policy
from freshslot_agent import InputError
from freshslot_agent.internal import quantities

if TYPE_CHECKING:
    from freshslot.study.runs import Workers

Source = Scenario | str | os.PathLike[str] | Mapping[str, object]
AnyPolicy = str | type[Policy] | Policy
Time = str | float
"""A time is text such as "2ms", or a number of seconds."""


def source_name(scenario: Source) -> str:
    """A scenario that was made in Python is named as the file that its saved text would be."""
    return os.fspath(scenario) if isinstance(scenario, str | os.PathLike) else "scenario.yaml"


def _seconds(name: str, time: Time, read: Callable[[str], float] = quantities.seconds) -> float:
    try:
        return read(f"{float(time)}s" if isinstance(time, numbers.Real) else str(time))
    except quantities.Misspelt as error:
        raise InputError(f"{name}: {error}") from None


def duration_s(time: Time | None) -> float | None:
    return None if time is None else _seconds("duration", time, quantities.positive_seconds)


def conditions(
    air: str | None, control_delay: Time | None, host_time: Time | tuple[Time, Time] | None
) -> dict[str, Any]:
    """Return the fields of `Conditions` that are given."""
    fields: dict[str, Any] = {} if air is None else {"air": air}
    if control_delay is not None:
        fields["control_delay_s"] = _seconds("control_delay", control_delay)
    if host_time is not None:
        ends = host_time if isinstance(host_time, tuple | list) else (host_time, host_time)
        fields["host_time_s"] = span = tuple(_seconds("host_time", end) for end in ends)
        if len(span) != 2 or span[0] > span[1]:
            raise InputError(f"host_time is {host_time!r}; give a time, or the least and the most")
    return fields


def slot_key(slot: str | float | None) -> dict[str, object]:
    if slot is None:
        return {}
    return {"slot": f"{float(slot)}s" if isinstance(slot, numbers.Real) else slot}


def varied_values(key: str, values: Iterable[Any]) -> list[Any]:
    listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    listed = [value.item() if getattr(value, "shape", None) == () else value for value in listed]
    if not listed or not all(isinstance(value, bool | int | float | str) for value in listed):
        raise InputError(f"vary[{key!r}] is {values!r}; give a list of numbers or of text")
    return [slot_key(value)["slot"] for value in listed] if key == "slot" else listed


def checked_network_seed(seed: int | None) -> int | None:
    return None if seed is None else whole_number("network_seed", seed, 0)


def checked_lag(lag: int | None) -> int | None:
    return None if lag is None else whole_number("lag", lag, 0)


def checked_slots(slots: int | None) -> int | None:
    return None if slots is None else whole_number("slots", slots, 1)


def seed_range(seed: int, count: int) -> range:
    first = whole_number("seed", seed, 0)
    return range(first, first + whole_number("seeds", count, 1))


def workers(
    count: int | None, dask: str | None, progress: Callable[[int, int], None] | None
) -> "Workers":
    from freshslot.study.runs import Workers

    return Workers(None if count is None else whole_number("workers", count, 1), dask, progress)


def policy_choices(policies: Sequence[AnyPolicy] | None) -> list[PolicyChoice] | None:
    if policies is None:
        return None
    if isinstance(policies, str | type | Policy) or not len(policies):
        raise InputError(f"policies is {policies!r}; give a list of one name or more, or None")
    return [policy_choice(policy) for policy in policies]


def policy_choice(policy: AnyPolicy) -> PolicyChoice:
    if isinstance(policy, Policy):
        return ready_made(policy)
    if isinstance(policy, str):
        return parse_policy(policy)
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise InputError(
            f"{policy!r} is not a policy; give a name, `module:Class`, "
            "or a subclass of Policy or an instance of one"
        )
    # Other processes find the class by its name.
    if getattr(sys.modules.get(policy.__module__), policy.__name__, None) is not policy:
        raise InputError(
            f"the class {policy.__qualname__} cannot be found by its name; "
            "define it at the top level of a module or notebook"
        )
    return parse_policy(f"{policy.__module__}:{policy.__name__}")


def whole_number(name: str, value: int, least: int) -> int:
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
