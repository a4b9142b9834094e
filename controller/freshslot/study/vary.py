"""What a sweep can vary, and the scenario, lag and policy parameters at each of its points."""

import inspect
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from freshslot.policies.plugin_loading import ReadyMade, plugin_class
from freshslot.policies.registry import BUILT_IN, is_plugin
from freshslot.scenario import limits
from freshslot.scenario.data import from_data, to_data
from freshslot.scenario.load import TOP_KEYS
from freshslot.scenario.members import without_joining
from freshslot.scenario.model import Flow, PolicyChoice, Scenario
from freshslot.scenario.problems import quote, suggest
from freshslot.study.graphs import SHAPES, generated
from freshslot.text import printable, some_of
from freshslot_agent import InputError

Value = bool | int | float | str
Load = Callable[[Mapping[str, object]], Scenario]
"""The function gives the scenario with these top-level keys in place of its own."""

MOST_POINTS = 10_000
_PLAIN_KEYS = [
    key for key in TOP_KEYS if key not in ("version", "name", "nodes", "links", "flows", "policy")
]
_NUMBER = r"[-+]?[0-9]{1,18}(?:\.[0-9]{1,18})?"
_AMOUNT = rf"({_NUMBER}) ?([^\W\d]*|%)"
_RANGE = re.compile(rf"{_AMOUNT}\.\.{_AMOUNT}(?:\.\.{_AMOUNT})?")
_GOAL_KEYS = ("weight", "cost", "target")
_LINK_KEYS = ("reliability", "burst")
_FLOW_KEYS = (*_GOAL_KEYS, "overhear", "payload", "sampling")
_AIR_KEYS = ("air.range", *(f"air.mobility.{key}" for key in ("speed", "pause", "seed", "file")))
_FOR_ALL = re.compile(rf"links\.\w+|flows\.({'|'.join(_FLOW_KEYS)})(\.\w+)?")
_TYPE_OF = {"exponent": "power", "rate": "exp", "threshold": "threshold"}
_TYPE_OF |= {"period": "periodic", "probability": "random"}


class Point(NamedTuple):
    values: dict[str, Value]
    scenario: Scenario
    lag: int
    parameters: dict[str, Value]
    """These go to the policies that take them."""
    warnings: tuple[str, ...]

    def tuned(self, choice: PolicyChoice) -> PolicyChoice:
        own = {key: value for key, value in self.parameters.items() if takes(choice, key)}
        parameters = tuple((dict(choice.parameters) | own).items())
        return choice.model_copy(update={"parameters": parameters}) if own else choice


def parse_vary(texts: Iterable[str]) -> dict[str, list[Value]]:
    """Parse each `KEY=A,B,...`, where a value may be `FIRST..LAST` or `FIRST..LAST..STEP`."""
    vary: dict[str, list[Value]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in text.rpartition("="))
        words = [word.strip() for word in listed.split(",")]
        if not (key and all(words)):
            raise InputError(f"--vary {quote(text)}: write KEY=VALUE,VALUE, like lag=0,2,4")
        if key in vary:
            raise InputError(f"--vary names {quote(key)} twice; list all its values in one")
        vary[key] = [value for word in words for value in _values(word)]
    return vary


def _values(word: str) -> list[Value]:
    if found := _RANGE.fullmatch(word):
        first, last, step = (Decimal(number or 1) for number in found.groups()[::2])
        unit, *others = set(filter(None, found.groups()[1::2])) or {""}
        if others:
            raise InputError(
                f"--vary: the range {word} mixes units; use one, like 500us..2000us..500us"
            )
        if step <= 0 or not 0 <= (last - first) / step < MOST_POINTS:
            raise InputError(
                f"--vary: the range {word} must rise, in fewer than {MOST_POINTS:,} steps; "
                "write FIRST..LAST or FIRST..LAST..STEP"
            )
        count = int((last - first) / step) + 1
        words = (f"{first + index * step:f}{unit}" for index in range(count))
        return [value for each in words for value in _values(each)]
    if re.fullmatch(rf"{_NUMBER}(e[-+]?[0-9]{{1,2}})?", word):
        return [int(word) if word.lstrip("+-").isdecimal() else float(word)]
    return [{"true": True, "false": False}.get(word.lower(), word)]


def takes(choice: PolicyChoice, parameter: str) -> bool:
    if not is_plugin(choice):
        return choice.name in BUILT_IN and parameter in BUILT_IN[choice.name].parameters
    if isinstance(choice, ReadyMade):
        return False
    try:
        inspect.signature(plugin_class(choice)).bind_partial(None, **{parameter: None})
    except TypeError:
        return False
    return True


def points(
    source: object,
    load: Load,
    vary: Mapping[str, Sequence[Value]],
    keys: Mapping[str, object],
    lag: int,
    seed: int,
) -> list[Point]:
    """List every combination, with `keys` throughout.

    If `nodes` varies, `source` names a shape, and `seed` draws a network of that shape.
    """
    if not 1 <= len(vary) <= 2:
        raise InputError(f"a sweep varies one thing or two, not {len(vary)}")
    if "nodes" in vary and source not in SHAPES:
        raise InputError(
            f"only a generated network can vary its nodes; give {', '.join(SHAPES)} as the scenario"
        )
    listed = [list(dict.fromkeys(values)) for values in vary.values()]
    if math.prod(map(len, listed)) > MOST_POINTS:
        raise InputError(f"a sweep has at most {MOST_POINTS:,} points; give fewer values")
    for key in vary:
        if key not in ("lag", "nodes", *_PLAIN_KEYS, *_AIR_KEYS) and not re.match(
            r"(links|flows|policy)\..", key
        ):
            raise InputError(f"{quote(key)} cannot be varied; {_remedy(key)}")
    found = []
    for combination in itertools.product(*listed):
        values = dict(zip(vary, combination, strict=True))
        try:
            found.append(_point(source, load, values, keys, lag, seed))
        except InputError as error:
            network = f", on the network of seed {seed}" if seed else ""
            raise InputError(f"at {describe(values)}{network}: {error}") from None
    return found


def _remedy(key: str) -> str:
    if key == "policy":
        return "every point compares the policies that are given, and policy.PARAMETER tunes them"
    if key in (*_LINK_KEYS, *_FLOW_KEYS):
        return f"write {'links' if key in _LINK_KEYS else 'flows'}.{key}"
    for whole in _AIR_KEYS:
        if whole.endswith(f".{key.rpartition('.')[2]}"):
            return f"write {whole}"
    known = ["lag", "nodes", "links.KEY", "flows.KEY", "policy.PARAMETER", *_PLAIN_KEYS, *_AIR_KEYS]
    return suggest(key, known, "keys")


def describe(values: Mapping[str, Value]) -> str:
    return ", ".join(f"{key}={as_text(value)}" for key, value in values.items())


def as_text(value: Value) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _point(
    source: object,
    load: Load,
    values: dict[str, Value],
    keys: Mapping[str, object],
    lag: int,
    seed: int,
) -> Point:
    keys = {**keys, **{key: value for key, value in values.items() if key in _PLAIN_KEYS}}
    if "nodes" in values:
        nodes = _whole(values["nodes"], 2, limits.NODES)
        data = to_data(generated(str(source), nodes, seed))
        scenario = from_data(data | keys, "scenario")
    else:
        scenario = load(keys)
    warnings: list[str] = []
    # A key for all links or flows goes first, so that it cannot undo a key for one of them.
    for key in sorted(values, key=lambda key: not _FOR_ALL.fullmatch(key)):
        if key.startswith("links."):
            scenario = _with_links(scenario, key, values[key], warnings)
        elif key.startswith("flows."):
            scenario = _with_flows(scenario, key.removeprefix("flows."), values[key])
        elif key in _AIR_KEYS:
            scenario = _with_air(scenario, key, values[key])
    tuning = {k.removeprefix("policy."): v for k, v in values.items() if k.startswith("policy.")}
    lag = _whole(values.get("lag", lag), 0, limits.SIMULATED_LAG)
    return Point(values, scenario, lag, tuning, tuple(warnings))


def _whole(value: Value, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{value!r} is not a whole number from {least} to {most}")
    return value


def _with_links(scenario: Scenario, key: str, value: Value, warnings: list[str]) -> Scenario:
    """The change is made to the scenario as data, and is then read as a file is."""
    data = to_data(scenario)
    ends, _, field = key.removeprefix("links.").rpartition(".")
    if scenario.discovers_links or (scenario.has_range and field == "reliability"):
        raise InputError(f"the nodes' positions decide the links, and not {key}; vary air.range")
    if field not in _LINK_KEYS:
        raise InputError(f"links have no {quote(field)}; {suggest(field, _LINK_KEYS, 'keys')}")
    chosen = [link for link in data["links"] if ends in ("", f"{link['from']}.{link['to']}")]
    if not chosen:
        raise InputError(f"there is no link {quote(ends)}; write links.SENDER.RECEIVER.{field}")
    changing = [f"{link['from']} -> {link['to']}" for link in chosen if link.get("changes")]
    if changing and field == "reliability":
        cause = (
            f"the `changes` or the `trace` of {printable(some_of(changing))} replace the "
            f"reliability that {key} sets, from the first change on"
        )
        if len(changing) == len(chosen):
            raise InputError(f"{cause}; take those out of the scenario, or vary another link")
        warnings.append(f"{cause}, so only the other links keep it")
    for link in chosen:
        link[field] = value
    return from_data(data, "scenario")


def _with_air(scenario: Scenario, key: str, value: Value) -> Scenario:
    data, field = to_data(scenario), key.rpartition(".")[2]
    air = data.setdefault("air", {})
    if field == "range":
        air[field] = value
    elif field == "file":
        air["mobility"] = {field: value}
    elif "model" in air.get("mobility", ()):
        air["mobility"][field] = value
    else:
        raise InputError(
            f"only random waypoints have a `{field}`; give `air` a `mobility` with "
            "`model: random-waypoint`, or vary air.mobility.file"
        )
    return from_data(data, "scenario")


def _with_flows(scenario: Scenario, path: str, value: Value) -> Scenario:
    scenario = without_joining(scenario)
    data = to_data(scenario)
    fields = re.fullmatch(rf"(?:(.+)\.)?({'|'.join(_FLOW_KEYS)})(?:\.(\w+))?", path)
    if fields is None:
        raise InputError(f"write flows.KEY or flows.NAME.KEY, with one of {', '.join(_FLOW_KEYS)}")
    name, field, setting = fields.groups()
    names = [flow.name for flow in scenario.flows]
    if name is not None and name not in names:
        raise InputError(f"there is no flow {quote(name)}; {suggest(name, names, 'flows')}")
    for flow, entry in zip(scenario.flows, data["flows"], strict=True):
        if name in (None, flow.name):
            for holder in _goals(flow, entry) if field in _GOAL_KEYS else [entry]:
                holder[field] = _typed(holder.get(field), setting, value) if setting else value
    return from_data(data, "scenario")


def _goals(flow: Flow, entry: dict[str, Any]) -> list[dict[str, Any]]:
    """Spell out each destination, and a target that follows the weight as it was written."""
    shared = {key: entry.pop(key) for key in _GOAL_KEYS if key in entry}
    own = [each if isinstance(each, dict) else {} for each in entry["to"]]
    if entry["to"] == "all":
        own = [{}] * len(flow.destinations)
    goals = []
    for destination, keys in zip(flow.destinations, own, strict=True):
        goals.append({**shared, **keys, "node": destination.node})
        if destination.target is not None and (unit := destination.target_unit.text):
            share = destination.target / destination.weight
            goals[-1]["target"] = f"{100 * share}%" if unit == "%" else f"{share} slots"
    entry["to"] = goals
    return goals


def _typed(old: object, setting: str, value: Value) -> dict[str, Value]:
    """A setting brings its type with it, but an application stays one."""
    if setting not in _TYPE_OF:
        raise InputError(f"there is no {quote(setting)}; {suggest(setting, _TYPE_OF, 'settings')}")
    is_application = (old.get("type") if isinstance(old, dict) else old) == "application"
    return {"type": "application" if is_application else _TYPE_OF[setting], setting: value}
