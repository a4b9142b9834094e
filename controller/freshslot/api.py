"""The public functions. Each takes what the command of the same name takes."""

import importlib.util
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshslot import arguments
from freshslot.arguments import AnyPolicy, Source, Time
from freshslot.outputs import save_text
from freshslot.scenario import data, load
from freshslot.scenario.changes import covering_slots, missed_changes
from freshslot.scenario.limits import LIVE_LAG
from freshslot.scenario.model import Scenario
from freshslot.scenario.write import dump_scenario
from freshslot_agent import InputError
from freshslot_agent.internal import quantities, require_unix

if TYPE_CHECKING:
    import gymnasium
    import networkx as nx
    import pandas as pd

    from freshslot.comparing import ComparisonRequest
    from freshslot.scenario.graph import Reliability
    from freshslot.study.comparison import Comparison
    from freshslot.study.emulated import EmulationResult
    from freshslot.study.simulate import SimulationResult
    from freshslot.study.sweep import Sweep
    from freshslot.study.targets import TargetReport

_EPISODE_SLOTS = 1000


def load_scenario(source: Source, **keys: object) -> Scenario:
    """Read a file, a built-in example by name, or dicts and lists laid out like a file.

    `keys` replace the top-level keys of a file, like `slot="2ms"`. A `Scenario` that was changed
    or built in Python is checked as its file would be.
    """
    if isinstance(source, Scenario):
        if not keys:
            return data.checked(source)
        source = data.to_data(data.checked(source))
    if isinstance(source, Mapping):
        return data.trusted(load.scenario_from_data(source, replace=keys))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a {type(source).__name__} is not a scenario; give a path, a dict or a Scenario, "
            "which `from_networkx` makes of a graph"
        )
    return data.trusted(load.load_scenario(source, replace=keys))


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
    """Make a scenario of a graph.

    `keys` are a file's top-level keys, with nodes as the graph has them.

    `reliability` is an edge attribute's name, one number for all links, or a function of a
    link's sender, receiver and attributes.
    """
    from freshslot.scenario.graph import from_graph

    return data.trusted(from_graph(graph, reliability, keys))


def to_networkx(scenario: Source) -> "nx.DiGraph[str]":
    """Return a graph that holds the whole scenario, for `from_networkx` to read back."""
    from freshslot.scenario.graph import to_graph

    return to_graph(load_scenario(scenario))


def simulate(
    scenario: Source,
    policy: AnyPolicy | None = None,
    *,
    slots: int | None = None,
    seed: int = 0,
    lag: int | None = None,
    slot: str | float | None = None,
    record: str | os.PathLike[str] | None = None,
    trace: bool = False,
    duration: Time | None = None,
) -> "SimulationResult":
    """Run a policy in virtual time. The same seed gives the same result.

    `policy` is written as for `--policy`, or is a subclass of `Policy` or an instance of one. The
    default is the scenario's own. `slot` is a time such as "2ms", or seconds. With `trace`, the
    result's `ages` has each pair's age in each slot. Without `slots` or a `duration` the run is
    100,000 slots long, or as long as it takes to measure every change of the scenario's links.
    """
    from freshslot.simulating import prepare_simulation
    from freshslot.study.recording import run_keeping

    if slots is not None and duration is not None:
        raise InputError("`slots` and `duration` both give the length; leave one out")
    slots, seed, lag = (
        arguments.checked_slots(slots),
        arguments.whole_number("seed", seed, 0),
        arguments.checked_lag(lag),
    )
    loaded = load_scenario(scenario, **arguments.slot_key(slot))
    choice = loaded.policy if policy is None else arguments.policy_choice(policy)
    simulation, command = prepare_simulation(
        loaded, choice, slots=slots, duration_s=arguments.duration_s(duration), seed=seed, lag=lag
    )
    result = run_keeping(simulation, command, record, trace)
    _warn(result.warnings)
    return result


def emulate(
    scenario: Source,
    policy: AnyPolicy | None = None,
    *,
    duration: Time | None = None,
    seed: int = 0,
    lag: int | None = None,
    slot: str | float | None = None,
    record: str | os.PathLike[str] | None = None,
    air: str = "model",
    control_delay: Time | None = None,
    host_time: Time | tuple[Time, Time] | None = None,
    fixed_links: bool = False,
) -> "EmulationResult":
    """Run the real controller and nodes in virtual time. The same seed gives the same result.

    Without a `duration` the run lasts 20 s, or as long as covers the changes of the links.
    `host_time` is one time, or the least and the most.
    """
    require_unix("`emulate`")
    from freshslot.daemon.assembly import DaemonOptions
    from freshslot.study.length import usual_duration_s
    from freshslot.testbed.emulation import Conditions
    from freshslot.testbed.emulator import emulation_result

    if (lag := arguments.checked_lag(lag)) and lag > LIVE_LAG:
        raise InputError(f"lag is {lag}; give at most {LIVE_LAG}")
    loaded = load_scenario(scenario, **arguments.slot_key(slot))
    options = DaemonOptions(
        file="",
        duration_s=arguments.duration_s(duration) or usual_duration_s(loaded),
        lag=lag,
        seed=arguments.whole_number("seed", seed, 0),
        fixed_links=fixed_links,
        record=None if record is None else Path(record),
    )
    choice = loaded.policy if policy is None else arguments.policy_choice(policy)
    conditions = Conditions(**arguments.conditions(air, control_delay, host_time))
    result = emulation_result(loaded, choice, options, conditions)
    _warn(result.warnings)
    return result


def read_table(
    record: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    table: str = "summary",
    *,
    every: int | None = None,
    start: str | None = None,
    end: str | None = None,
    pair: str | None = None,
) -> "pd.DataFrame":
    """Return one of the tables that `export` writes of a record. This needs pandas.

    `every` thins the table "ages" to every so many slots. The frame's `attrs` describe the run.
    Several records are joined, and `start`, `end` and `pair` are as `--from`, `--to` and `--pair`.
    """
    from freshslot.records.dataframes import data_frame
    from freshslot.records.joined import open_records
    from freshslot.records.selection import parse_moment, select

    opened = open_records([record] if isinstance(record, str | os.PathLike) else record)
    try:
        first, last = (None if text is None else parse_moment(str(text)) for text in (start, end))
    except quantities.Misspelt as error:
        raise InputError(f"start or end: {error}") from None
    selection = select(opened, first, last, [pair] if pair else [])
    every = None if every is None else arguments.whole_number("every", every, 1)
    frame = data_frame(opened, table, every, selection)
    _warn(f"{opened.name}: {flaw}" for flaw in opened.condition.flaws())
    return frame


def compare(
    scenario: Source,
    policies: Sequence[AnyPolicy] | None = None,
    *,
    slots: int | None = None,
    seeds: int = 5,
    seed: int = 0,
    lag: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    slot: str | float | None = None,
    duration: Time | None = None,
    air: str | None = None,
    control_delay: Time | None = None,
    host_time: Time | tuple[Time, Time] | None = None,
    network_seed: int | None = None,
) -> "Comparison":
    """Run each policy `seeds` times, from `seed` upward. The default is every one that fits.

    The runs use `workers` cores (default: all), or the Dask scheduler at the address `dask`.
    `progress` is called with the runs done and the runs in all. Each run copies an instance.
    With an `air`, the runs are emulated.
    """
    conditions = arguments.conditions(air, control_delay, host_time)
    request = _checked_request(
        scenario, policies, seed, seeds, slot, slots, duration, lag, network_seed, conditions
    )
    comparison = request.compare(arguments.workers(workers, dask, progress))
    _warn(comparison.warnings)
    return comparison


def sweep(
    scenario: Source,
    vary: Mapping[str, Iterable[bool | int | float | str]],
    policies: Sequence[AnyPolicy] | None = None,
    *,
    slots: int | None = None,
    seeds: int = 5,
    seed: int = 0,
    lag: int | None = None,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    slot: str | float | None = None,
    keep: str | os.PathLike[str] | None = None,
    duration: Time | None = None,
    air: str | None = None,
    control_delay: Time | None = None,
    host_time: Time | tuple[Time, Time] | None = None,
    network_seed: int | None = None,
) -> "Sweep":
    """Run `compare` at each value of one thing or two, like `vary={"lag": range(5)}`.

    After an interruption, the same call goes on from the finished runs. They stay in the file
    `keep`, if one is named, for later sweeps too.
    """
    if not isinstance(vary, Mapping):
        raise InputError(f"vary is {vary!r}; give a dict, like {{'lag': [0, 2, 4]}}")
    values = {str(key): arguments.varied_values(key, each) for key, each in vary.items()}
    conditions = arguments.conditions(air, control_delay, host_time)
    request = _checked_request(
        scenario,
        policies,
        seed,
        seeds,
        slot,
        slots,
        duration,
        lag,
        network_seed,
        conditions,
        values,
    )
    result = request.sweep(arguments.workers(workers, dask, progress), keep)
    _warn(result.warnings)
    return result


def _checked_request(
    scenario: Source,
    policies: Sequence[AnyPolicy] | None,
    seed: int,
    seeds: int,
    slot: str | float | None,
    slots: int | None,
    duration: Time | None,
    lag: int | None,
    network_seed: int | None,
    conditions: Mapping[str, Any],
    vary: Mapping[str, Sequence[Any]] | None = None,
) -> "ComparisonRequest":
    from freshslot.comparing import ComparisonRequest

    request = ComparisonRequest(
        source=arguments.source_name(scenario),
        load=lambda keys: load_scenario(scenario, **keys),
        choices=arguments.policy_choices(policies),
        seeds=arguments.seed_range(seed, seeds),
        vary=vary,
        keys=arguments.slot_key(slot),
        slots=arguments.checked_slots(slots),
        duration_s=arguments.duration_s(duration),
        lag=arguments.checked_lag(lag),
        network_seed=arguments.checked_network_seed(network_seed),
        conditions=conditions,
    )
    request.check()
    return request


def make_env(
    scenario: Source,
    *,
    slots: int | None = None,
    lag: int | None = None,
    slot: str | float | None = None,
    render_mode: None = None,
) -> "gymnasium.Env[Any, Any]":
    """Return a Gymnasium environment with episodes of `slots`. `ArrayPolicy` runs its agents.

    The default is 1,000 slots, or more if the changes of the scenario's links need them.
    """
    if render_mode is not None:
        raise InputError(f"the environment draws nothing; leave out render_mode={render_mode!r}")
    if importlib.util.find_spec("gymnasium") is None:
        raise InputError(
            "the environment needs the `gymnasium` extra: in freshslot's checkout, "
            "pip install '.[gymnasium]'"
        )
    from freshslot.slot.usual_host import on_usual_hosts
    from freshslot.study.environment import Environment

    loaded, lag = on_usual_hosts(
        load_scenario(scenario, **arguments.slot_key(slot)), arguments.checked_lag(lag)
    )
    # Gymnasium may load the scenario again, and a file holds no choice of a slot.
    loaded = loaded.model_copy(update={"slot_choice": None})
    length = arguments.checked_slots(slots) or max(_EPISODE_SLOTS, covering_slots(loaded))
    if missed := missed_changes(loaded, 0, length):
        _warn([f"{missed}; leave out `slots` for episodes that cover them all"])
    return Environment(loaded, length, lag)


def lower_bound(scenario: Source) -> float | None:
    """Return a cost that no policy beats in the long run, or None if no valid bound is known."""
    from freshslot.study import bound

    loaded = load_scenario(scenario)
    if loaded.slot_is_auto:
        # This import loads kernels, which takes time.
        from freshslot.slot.usual_host import on_usual_hosts

        loaded, _ = on_usual_hosts(loaded, None)
    return bound.lower_bound(loaded)


def check_targets(scenario: Source, *, seed: int = 0, lag: int | None = None) -> "TargetReport":
    """Say whether the scenario's targets look reachable, and which do not."""
    from freshslot.slot.usual_host import on_usual_hosts
    from freshslot.study import targets

    loaded, lag = on_usual_hosts(load_scenario(scenario), arguments.checked_lag(lag))
    return targets.check_targets(loaded, seed=arguments.whole_number("seed", seed, 0), lag=lag)


def _warn(texts: Iterable[str]) -> None:
    for text in dict.fromkeys(texts):
        warnings.warn(text, stacklevel=3)
