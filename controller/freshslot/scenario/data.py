"""Check a scenario that was made in Python, by writing it and reading it back like a file.

Nothing here lists the fields, so whatever the writer and the reader know is checked.
"""

import re
import warnings
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.model import Scenario
from freshslot.scenario.problems import Problem, Problems, collector_paused, quote, suggest
from freshslot.scenario.tree import Item, parse_yaml
from freshslot.scenario.write import as_written, dump_scenario, link_entries
from freshslot.text import printable
from freshslot_agent import InputError

_ORIGIN = "scenario"
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?(e[-+][0-9]+)?")
# Checked scenarios are known by identity, since none can change and every copy is another object.
_checked: "weakref.WeakValueDictionary[int, Scenario]" = weakref.WeakValueDictionary()


def trusted(scenario: Scenario) -> Scenario:
    """Spare a scenario that comes from the reader a second check."""
    _checked[id(scenario)] = scenario
    return scenario


@collector_paused()
def checked(scenario: Scenario) -> Scenario:
    """Return the scenario as its file would load, and warn if that is not what was given."""
    if _checked.get(id(scenario)) is scenario:
        return scenario
    typed = _typed(scenario)
    loaded = from_data(to_data(typed), _ORIGIN)
    if loaded == typed:
        return trusted(typed)
    if difference := next(_differences(typed, loaded, _ORIGIN), None):
        warnings.warn(printable(difference), stacklevel=4)
    return trusted(loaded)


def to_data(scenario: Scenario) -> dict[str, Any]:
    """Lay the scenario out like a file, with each link at its own position and each flow named."""
    try:
        text = dump_scenario(scenario.model_copy(update={"links": ()}))
        data = _plain(parse_yaml(text))
    except Problem as problem:
        # Its line is in a text that the user never saw.
        cause = re.sub(r", first on line \d+.*", "; remove one", problem.message)
        raise InputError(Problem(cause, key=problem.key).describe(_ORIGIN)) from None
    if not scenario.discovers_links:
        data["links"] = [
            {key: value for key, value in entry.items() if value is not None}
            for link in as_written(scenario).links
            for entry in link_entries((link,))
        ]
    data["flows"] = [
        {"name": entry["source"]} | entry if "source" in entry else entry for entry in data["flows"]
    ]
    return dict(data)


def from_data(data: Mapping[str, Any], origin: str) -> Scenario:
    """Build a scenario. Errors give a link's ends, since its position alone says little."""

    def with_ends(place: re.Match[str]) -> str:
        link = data["links"][int(place[1])]
        return printable(f"{place[0]} ({link['from']} -> {link['to']})")

    try:
        return scenario_from_data(data, origin)
    except InputError as error:
        raise InputError(re.sub(rf"(?<={origin}: )links\[(\d+)\]", with_ends, str(error))) from None


def _plain(item: Item) -> Any:
    if isinstance(item.value, dict):
        return {key: _plain(child) for key, child in item.value.items()}
    if isinstance(item.value, list):
        return [_plain(child) for child in item.value]
    if item.quoted:
        return item.value
    if number := _NUMBER.fullmatch(item.value):
        return float(item.value) if number[1] or number[2] else int(item.value)
    return {"true": True, "false": False}.get(item.value, item.value)


def _typed(scenario: Scenario) -> Scenario:
    """`model_copy` takes any value under any name, so the types are checked again first."""
    try:
        return Scenario.model_validate(_unpacked(scenario))
    except ValidationError as error:
        problems = Problems(_ORIGIN)
        for fault in error.errors():
            place = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in fault["loc"])
            cause = f"{fault['msg'].lower()}, not {quote(str(fault['input']))}"
            if fault["type"] == "missing":
                cause = "this field is missing; give it"
            elif fault["type"] == "extra_forbidden":
                cause = "there is no such field; check its spelling"
                if len(fault["loc"]) == 1:
                    remedy = suggest(place[1:], Scenario.model_fields, "fields")
                    cause = f"there is no such field; {remedy}"
            with problems:
                raise Problem(cause, key=place[1:]) from None
        problems.raise_any()
        raise


def _unpacked(value: object) -> object:
    if isinstance(value, BaseModel):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _unpacked(child) for key, child in value.items()}
    if isinstance(value, list | tuple):
        return [_unpacked(child) for child in value]
    # Pydantic would take a NumPy integer among a policy's parameters for a float.
    return value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value


def _differences(given: object, loaded: object, place: str) -> Iterator[str]:
    if given == loaded:
        return
    if isinstance(given, BaseModel) and isinstance(loaded, BaseModel):
        for field, value in given:
            yield from _differences(value, getattr(loaded, field), f"{place}.{field}")
    elif not isinstance(given, tuple) or not isinstance(loaded, tuple):
        yield f"{place} is {given!r}, which a file would give as {loaded!r}; using that"
    elif len(given) != len(loaded):
        yield f"{place} has {len(given)} entries, and a file would give {len(loaded)}; using those"
    else:
        for position, (one, other) in enumerate(zip(given, loaded, strict=True)):
            yield from _differences(one, other, f"{place}[{position}]")
