"""The registry lists the policies and their parameters, and says whether each fits a scenario.

Nothing here loads a kernel until `make_planner` is called.
"""

import difflib
import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from freshslot.policies.plugin_loading import installed_policies, make_plugin
from freshslot.scenario.model import PolicyChoice, Scenario
from freshslot.scenario.numbering import has_duty_cycle
from freshslot_agent import InputError

if TYPE_CHECKING:
    from freshslot.planner.planner import Planner


@dataclass(frozen=True)
class Parameter:
    expected: str
    accepts: Callable[[Any], bool]


@dataclass(frozen=True)
class BuiltIn:
    rule: str | None
    """This is a `module:Class` in this package, or None if another policy is chosen instead."""
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    packs: bool = True
    """This is false for a baseline that is defined for one update a frame."""
    rations: bool = True
    """This is false for a policy that has no weights by which to spend a duty cycle."""
    misfit: str | None = None
    """This `module:function` takes a scenario, and says why it does not fit or returns None."""
    contends: bool = False
    """Its frames may collide, which only a live or emulated run shows."""
    discovers: bool = False
    """It follows links that come and go, and leaves room for the probes that find them."""
    unicasts: bool = True
    """This is false if its cells can have several receivers, whatever the flows are."""


CSMA_RATE_HZ = 100
_POSITIVE = Parameter(
    "a number above 0, up to 1e30",
    lambda value: type(value) in (int, float) and math.isfinite(value) and 0 < value <= 1e30,
)
_SLOTS = Parameter("a whole number of slots", lambda v: type(v) is int and 0 < v <= 10**12)
_SWITCH = Parameter("true or false", lambda value: isinstance(value, bool))
_ROUTING = Parameter("`etx` or `any`", lambda value: str(value).lower() in ("etx", "any"))
_RULE = Parameter("`drift` or `prices`", lambda value: str(value).lower() in ("drift", "prices"))
_CHANCE = Parameter("a chance above 0, up to 1", lambda v: type(v) in (int, float) and 0 < v <= 1)
_RATE = Parameter(
    "a number of updates a second, up to 10000",
    lambda value: type(value) in (int, float) and 0 < value <= 10_000,
)
_POLICY = Parameter("a policy's name", lambda value: isinstance(value, str))
_FLOW_CONTROL = {"v": _POSITIVE, "alpha_max": _POSITIVE, "routing": _ROUTING}
_AGE_DEBT_RULES = {
    "drift": "age_debt.rule:AgeDebt",
    "prices": "age_debt.prices:PricedDebt",
    "look-ahead": "timetable.look_ahead:LookAhead",
}

BUILT_IN: Mapping[str, BuiltIn] = {
    "relay-index": BuiltIn(
        "relay_index:RelayIndex",
        discovers=True,
    ),
    "age-difference": BuiltIn(
        "age_difference:AgeDifference",
        {"channel_state": _SWITCH, "routing": _ROUTING},
        discovers=True,
    ),
    "age-debt": BuiltIn(
        "age_debt.rule:AgeDebt",
        {**_FLOW_CONTROL, "rule": _RULE, "targets_from": _POLICY, "look_ahead": _SWITCH},
        discovers=True,
    ),
    "age-debt-flow": BuiltIn("age_debt.rule:AgeDebt", _FLOW_CONTROL, discovers=True),
    "age-debt-gradient": BuiltIn(
        "age_debt.rule:AgeDebt",
        {"epoch": _SLOTS, "step": _POSITIVE, "threshold": _POSITIVE, "routing": _ROUTING},
        discovers=True,
    ),
    "randomized": BuiltIn(
        "baselines.randomized.rule:Randomized",
        rations=False,
        packs=False,
        misfit="baselines.fit:randomized",
    ),
    "max-weight": BuiltIn(
        "baselines.one_hop:MaxWeight",
        packs=False,
        misfit="baselines.fit:max_weight",
    ),
    "whittle": BuiltIn(
        "baselines.one_hop:Whittle",
        packs=False,
        misfit="baselines.fit:whittle",
    ),
    "mcds": BuiltIn(
        "baselines.mcds:Mcds",
        rations=False,
        packs=False,
        misfit="baselines.fit:mcds",
    ),
    "round-robin": BuiltIn("baselines.round_robin:RoundRobin", rations=False, discovers=True),
    "optimal": BuiltIn(
        "baselines.optimal.rule:Optimal",
        rations=False,
        packs=False,
        misfit="baselines.fit:optimal",
    ),
    "timetable": BuiltIn(
        "timetable.rule:TimetableRule",
        {"effort": _POSITIVE},
        unicasts=False,
    ),
    "look-ahead": BuiltIn(
        "timetable.look_ahead:LookAhead",
        {"effort": _POSITIVE},
        rations=False,
        misfit="baselines.fit:look_ahead",
        unicasts=False,
    ),
    "paced": BuiltIn(
        "paced.rule:PacedRule",
        discovers=True,
        contends=True,
    ),
    "csma": BuiltIn(
        "baselines.contention:RoutesOnly",
        {"rate": _RATE, "force": _SWITCH},
        discovers=True,
        contends=True,
    ),
    "aloha": BuiltIn(
        "baselines.contention:RoutesOnly",
        {"chance": _CHANCE, "force": _SWITCH},
        rations=False,
        contends=True,
        unicasts=False,
    ),
    "auto": BuiltIn(None, discovers=True),
}


def misfit(scenario: Scenario, name: str) -> str | None:
    """Return why a built-in policy cannot run the scenario, or None if it can."""
    if scenario.packing and not BUILT_IN[name].packs:
        return "it is defined for one update a frame, and so needs `packing: false`"
    if not BUILT_IN[name].rations and has_duty_cycle(scenario):
        return "it takes no account of a `duty_cycle`"
    if scenario.is_unicast and not BUILT_IN[name].unicasts:
        return "it needs broadcasts, and so a run that starts with `unicast: false`"
    check = BUILT_IN[name].misfit
    return None if check is None else _load(check)(scenario)


def too_slow_to_try(scenario: Scenario, name: str) -> str | None:
    """Return why a policy is simulated only if it is asked for by name, or None."""
    if scenario.moves and name in ("timetable", "look-ahead"):
        return "it plans anew whenever nodes move apart, which takes minutes; name it in --policy"
    return None


def needs_air(name: str) -> bool:
    """Return whether the policy's frames may collide, so that `simulate` cannot run it."""
    return name in BUILT_IN and BUILT_IN[name].contends


def has_slots(name: str) -> bool:
    return PolicyChoice(name=name).has_slots


def needs_carrier_sense(choice: PolicyChoice) -> bool:
    """Return whether the policy is to be refused on a radio that does not sense the carrier."""
    return needs_air(choice.name) and not dict(choice.parameters).get("force")


def check_simulable(choice: PolicyChoice) -> None:
    if needs_air(choice.name):
        raise InputError(
            f"policy {choice.name} cannot be simulated, since a simulation has no collisions; "
            "use `freshslot emulate`, or `freshslot compare --air model`"
        )


def rations(choice: PolicyChoice) -> bool:
    """Return whether the policy can keep to a duty cycle."""
    name = "look-ahead" if dict(choice.parameters).get("look_ahead") else choice.name
    return name not in BUILT_IN or BUILT_IN[name].rations


def can_unicast(choice: PolicyChoice) -> bool:
    """Return whether the policy can run in slots that carry unicasts."""
    name = "look-ahead" if dict(choice.parameters).get("look_ahead") else choice.name
    return name not in BUILT_IN or BUILT_IN[name].unicasts


def fitting(scenario: Scenario) -> list[str]:
    """Return the built-in policies that can simulate the scenario, without `auto`."""
    names = (name for name, each in BUILT_IN.items() if each.rule and not each.contends)
    return [name for name in names if not misfit(scenario, name)]


def is_plugin(choice: PolicyChoice) -> bool:
    """Return whether the choice names a user's policy, without loading it."""
    name = choice.name
    return name not in BUILT_IN and (":" in name or name in installed_policies())


def check_choice(scenario: Scenario, choice: PolicyChoice) -> None:
    """Raise InputError unless the policy exists, takes its parameters and fits the scenario."""
    name, parameters = choice.name, dict(choice.parameters)
    if name not in BUILT_IN:
        if not is_plugin(choice):
            raise _unknown(name)
        if reason := make_plugin(choice, scenario).misfit():
            raise _refusal(scenario, name, reason)
        return
    known = BUILT_IN[name].parameters
    for key, value in parameters.items():
        if key not in known:
            remedy = f"it takes {', '.join(known)}" if known else "it takes none"
            raise InputError(f"policy {name} has no parameter {key!r}; {remedy}")
        if not known[key].accepts(value):
            raise InputError(f"policy {name}: {key} is {value!r}; give {known[key].expected}")
    if len(asked := _rules_asked_for(parameters)) > 1:
        both = " and ".join(f"{key} asks for {rule}" for rule, key in asked.items())
        raise InputError(f"policy {name} runs one rule, but {both}; keep only one of them")
    if reason := misfit(scenario, "look-ahead" if parameters.get("look_ahead") else name):
        raise _refusal(scenario, name, reason)


def check_discovery(scenario: Scenario) -> None:
    """Raise InputError if a live run that is told of no link cannot do as the scenario asks."""
    if not scenario.discovers_links:
        return
    name, parameters = scenario.policy.name, dict(scenario.policy.parameters)
    if name in BUILT_IN and not BUILT_IN[name].discovers:
        others = ", ".join(other for other, each in BUILT_IN.items() if each.discovers)
        raise InputError(
            f"policy {name} needs to know the links in advance; list them in place of "
            f"`links: discover`, or choose from {others}"
        )
    asked = {key: parameters.get(key) for key in ("look_ahead", "channel_state", "targets_from")}
    asked["targets_from"] = asked["targets_from"] or scenario.targets_from is not None
    for key, is_asked in (asked | {"unicast": scenario.unicast}).items():
        if is_asked:
            raise InputError(
                f"`{key}` needs to know the links in advance; remove it, or list them in place "
                "of `links: discover`"
            )


def make_planner(
    scenario: Scenario,
    choice: PolicyChoice | None = None,
    *,
    seed: int = 0,
    budget_s: float | None = None,
    most_lag: int | None = None,
) -> "Planner":
    """Return a planner that is ready for slot 0, or raise InputError if the policy does not fit.

    `budget_s` limits the search for a compatible set in each slot. Without it the search is
    limited by a count, and the same calls give the same plans.
    """
    from freshslot.planner.planner import Planner

    choice = choice or scenario.policy
    check_choice(scenario, choice)
    place = BUILT_IN[choice.name].rule if choice.name in BUILT_IN else "plugin_rule:PluginRule"
    if place is None:
        raise InputError(f"{choice.name} stands for another policy, which must be chosen first")
    algorithm = algorithm_of(scenario, choice)
    if choice.name == "age-debt":
        place = _AGE_DEBT_RULES[algorithm]
    return Planner(scenario, choice, algorithm, _load(place), seed, budget_s, most_lag)


def algorithm_of(scenario: Scenario, choice: PolicyChoice) -> str:
    """Return what really runs: the rule under `age-debt`, and otherwise the policy's name.

    Unless a rule is asked for, the paper's drift runs where it is exact or has no targets to price.
    """
    if choice.name != "age-debt":
        return choice.name
    if asked := _rules_asked_for(dict(choice.parameters)):
        return next(iter(asked))
    goals = [goal for _, goal in scenario.pairs]
    exact = scenario.interference.type == "single" and all(
        goal.target is not None and goal.cost.type not in ("threshold", "table") for goal in goals
    )
    return "drift" if exact or all(goal.target is None for goal in goals) else "prices"


def _rules_asked_for(parameters: Mapping[str, Any]) -> dict[str, str]:
    """Return each rule of `age-debt` that is asked for, with one parameter that asks for it."""
    asked = {}
    for key in ("alpha_max", "v"):
        if key in parameters:
            asked["drift"] = key
    if str(parameters.get("routing")).lower() == "any":
        asked["drift"] = "routing"
    if parameters.get("look_ahead"):
        asked["look-ahead"] = "look_ahead"
    if "rule" in parameters:
        asked[str(parameters["rule"]).lower()] = "rule"
    return asked


def _load(place: str) -> Any:
    return pkgutil.resolve_name(f"freshslot.policies.{place}")


def _unknown(name: str) -> InputError:
    names = [*BUILT_IN, *installed_policies()]
    close = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean {close[0]}? The" if close else "the"
    return InputError(
        f"there is no policy {name!r}; {hint} policies are {', '.join(names)}, "
        "or module:Class for your own"
    )


def _refusal(scenario: Scenario, name: str, reason: str) -> InputError:
    return InputError(
        f"policy {name} does not fit this scenario: {reason}. "
        f"These fit: {', '.join(fitting(scenario))}, auto"
    )
