"""The public functions. Each takes what the command of the same name takes."""

import operator
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from freshslot.policies._plugin import Policy
from freshslot.scenario import _data, _load
from freshslot.scenario._model import PolicyChoice, Scenario
from freshslot.scenario._policy import parse_policy
from freshslot.scenario._save import save_text
from freshslot.scenario._write import dump_scenario
from freshslot_agent import InputError

if TYPE_CHECKING:
    import networkx as nx

    from freshslot.scenario._graph import Reliability
    from freshslot.study._compare import Comparison
    from freshslot.study._simulate import SimulationResult
    from freshslot.study._targets import TargetReport

Source = Scenario | str | os.PathLike[str] | Mapping[str, object]


def load_scenario(source: Source, **keys: object) -> Scenario:
    """Read a file, a built-in example by name, or dicts and lists laid out like a file.

    `keys` replace the top-level keys of a file, like `slot="2ms"`. A `Scenario` that was changed
    or built in Python is checked as its file would be.
    """
    if isinstance(source, Scenario):
        if not keys:
            return _data.checked(source)
        source = _data.to_data(_data.checked(source))
    if isinstance(source, Mapping):
        return _data.trusted(_load.scenario_from_data(source, replace=keys))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a {type(source).__name__} is not a scenario; give a path, a dict or a Scenario, "
            "which `from_networkx` makes of a graph"
        )
    return _data.trusted(_load.load_scenario(source, replace=keys))


def save_scenario(scenario: Source, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Check a scenario, and write it as YAML. Only `force` replaces a file."""
    text = dump_scenario(load_scenario(scenario))
    try:
        save_text(text, os.fspath(path), force=force)
    except InputError as error:
        raise InputError(str(error).replace("add --force", "add force=True")) from None


def from_networkx(
    graph: "nx.Graph[Any]", *, reliability: "Reliability" = None, **keys: object
) -> Scenario:
    """A scenario on a graph. `keys` are a file's top-level keys, with nodes as the graph has them.

    `reliability` is an edge attribute's name, one number for all links, or a function of a
    link's sender, receiver and attributes.
    """
    from freshslot.scenario import _graph

    return _data.trusted(_graph.from_graph(graph, reliability, keys))


def to_networkx(scenario: Source) -> "nx.DiGraph[str]":
    """A graph whose attributes hold the whole scenario, for `from_networkx` to read back."""
    from freshslot.scenario import _graph

    return _graph.to_graph(load_scenario(scenario))


def simulate(
    scenario: Source,
    policy: str | type[Policy] | None = None,
    *,
    slots: int = 100_000,
    seed: int = 0,
    lag: int = 0,
) -> "SimulationResult":
    """Run a policy in virtual time. The same seed gives the same result.

    `policy` is written as for `--policy`, or is a subclass of `Policy`. The default is the
    scenario's own.
    """
    from freshslot.study import _simulate
    from freshslot.study._resolve import resolve

    slots, seed, lag = _whole("slots", slots, 1), _whole("seed", seed, 0), _whole("lag", lag, 0)
    loaded = load_scenario(scenario)
    choice = loaded.policy if policy is None else _choice(policy)
    return _simulate.simulate(*resolve(loaded, choice, lag=lag, seed=seed), slots, seed, lag)


def compare(
    scenario: Source,
    policies: Sequence[str | type[Policy]] | None = None,
    *,
    slots: int = 100_000,
    seeds: int = 5,
    seed: int = 0,
    lag: int = 0,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> "Comparison":
    """Run each policy `seeds` times, from `seed` upward. The default is every one that fits.

    The runs use `workers` cores (default: all), or the Dask scheduler at the address `dask`.
    `progress` is called with the runs done and the runs in all.
    """
    from freshslot.study import _compare

    if policies is not None and (isinstance(policies, str | type) or not len(policies)):
        raise InputError(f"policies is {policies!r}; give a list of one name or more, or None")
    seed = _whole("seed", seed, 0)
    return _compare.compare(
        load_scenario(scenario),
        None if policies is None else [_choice(policy) for policy in policies],
        slots=_whole("slots", slots, 1),
        seeds=range(seed, seed + _whole("seeds", seeds, 1)),
        lag=_whole("lag", lag, 0),
        workers=None if workers is None else _whole("workers", workers, 1),
        dask=dask,
        progress=progress,
    )


def lower_bound(scenario: Source) -> float | None:
    """A cost that no policy beats in the long run, or None where no valid bound is known."""
    from freshslot.study import _bound

    return _bound.lower_bound(load_scenario(scenario))


def check_targets(scenario: Source, *, seed: int = 0, lag: int = 0) -> "TargetReport":
    """Say whether the scenario's targets look reachable, and which do not."""
    from freshslot.study import _targets

    seed, lag = _whole("seed", seed, 0), _whole("lag", lag, 0)
    return _targets.check_targets(load_scenario(scenario), seed=seed, lag=lag)


def _choice(policy: str | type[Policy]) -> PolicyChoice:
    if isinstance(policy, str):
        return parse_policy(policy)
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise InputError(
            f"{policy!r} is not a policy; give a name, `module:Class` or a subclass of Policy"
        )
    # Other processes find the class by its name.
    if getattr(sys.modules.get(policy.__module__), policy.__name__, None) is not policy:
        raise InputError(
            f"the class {policy.__qualname__} cannot be found by its name; "
            "define it at the top level of a module or notebook"
        )
    return PolicyChoice(name=f"{policy.__module__}:{policy.__name__}")


def _whole(name: str, value: int, least: int) -> int:
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
