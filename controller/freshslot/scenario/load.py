"""Read a scenario and check it. Every way in goes through `_resolve`."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

from freshslot.scenario import limits, spelling, values
from freshslot.scenario.auto_slot import AUTO, assumed_slot_s, at_surveyed_slot
from freshslot.scenario.model import Flow, Interference, Link, Node, PolicyChoice, Scenario
from freshslot.scenario.movement import check_has_truth
from freshslot.scenario.numbering import duty_obstacle
from freshslot.scenario.policy import read_policy
from freshslot.scenario.problems import (
    Problem,
    Problems,
    collector_paused,
    listing,
    reading,
    suggest,
)
from freshslot.scenario.reach import Reach
from freshslot.scenario.read_disturbs import open_movement_file, read_disturbs_and_air
from freshslot.scenario.read_flows import read_flows
from freshslot.scenario.read_movement_file import MovementFile
from freshslot.scenario.read_network import Ends, read_interference, read_links, read_nodes
from freshslot.scenario.read_trace import apply_trace
from freshslot.scenario.text import read_text
from freshslot.scenario.tree import Item, from_python, parse_yaml
from freshslot.scenario.unicast import unicast_obstacle
from freshslot.scenario.upgrade import upgrade
from freshslot_agent import InputError

FORMAT_VERSION = 1
EXAMPLES = Path(__file__).parent.parent / "examples"

TOP_KEYS = (
    "version", "name", "slot", "guard", "interference", "nodes", "links", "trace", "flows",
    "duty_cycle", "duty_window", "encrypt", "unicast",
    "policy", "targets_from", "packing", "frame", "carrier_sense", "disturbs", "air", "lease",
)  # fmt: skip
SlotAsked = float | Literal["auto"] | None
PolicyCheck = Callable[[Scenario, PolicyChoice], object]


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


@collector_paused()
def load_scenario(
    path: str | os.PathLike[str],
    *,
    slot_s: SlotAsked = None,
    require_flows: bool = True,
    check_policy: PolicyCheck | None = None,
    replace: Mapping[str, object] | None = None,
) -> Scenario:
    """Read a scenario file, or the built-in example of that name if there is no such file.

    `slot_s` replaces the file's slot before times become slots. Without `require_flows`, nodes
    alone are enough. An InputError from `check_policy` is reported at the policy's line.
    `replace` holds top-level keys to read instead of the file's.
    """
    origin = os.fspath(path)
    file = Path(origin)
    with reading(origin):
        if not os.path.isfile(file) and origin in example_names():
            file = EXAMPLES / f"{origin}.yaml"
        elif not os.path.lexists(file):
            raise Problem(f"there is no such file; {_missing_file_remedy(file)}")
        root = parse_yaml(read_text(file, limits.SCENARIO_BYTES))
        upgrade(root)
        _replace_keys(root, replace or {})
    return _resolve(root, origin, file.parent, slot_s, require_flows, check_policy)


@collector_paused()
def scenario_from_text(
    text: str, origin: str = "scenario", *, slot_s: SlotAsked = None, require_flows: bool = True
) -> Scenario:
    """Read YAML that is already in memory, such as `dump_scenario` wrote. It opens no file."""
    with reading(origin):
        root = parse_yaml(text)
        upgrade(root)
    return _resolve(root, origin, None, slot_s, require_flows, None)


@collector_paused()
def scenario_from_data(
    data: Mapping[str, object],
    origin: str = "scenario",
    *,
    slot_s: SlotAsked = None,
    require_flows: bool = True,
    replace: Mapping[str, object] | None = None,
) -> Scenario:
    """Build a scenario from dicts and lists laid out like the file, with the same checks."""
    with reading(origin):
        root = from_python(data)
        _replace_keys(root, replace or {})
    return _resolve(root, origin, Path(), slot_s, require_flows, None)


def _replace_keys(root: Item, replace: Mapping[str, object]) -> None:
    new = from_python(replace).value
    if isinstance(root.value, dict) and isinstance(new, dict):
        gone = set(map(spelling.keyword, new))
        root.value = {k: v for k, v in root.value.items() if spelling.keyword(k) not in gone} | new


def _missing_file_remedy(file: Path) -> str:
    try:
        beside = [str(other) for other in file.parent.glob("*.y*ml")]
    except (OSError, ValueError):
        beside = []
    guess = suggest(str(file), [*beside, *example_names()])
    if guess.endswith("?"):
        return guess
    return f"check the path, or name a built-in example: {listing(example_names(), 20)}"


def _resolve(
    root: Item,
    origin: str,
    folder: Path | None,
    slot_s: SlotAsked,
    require_flows: bool,
    check_policy: PolicyCheck | None,
) -> Scenario:
    """Read in stages, so that one mistake is not also reported as all that follows from it."""
    problems = Problems(origin)
    keys = _top_keys(root, problems)
    settings: dict[str, Any] = {}
    policies: dict[str, PolicyChoice] = {}
    asked = _slot(keys.get("slot"), slot_s, problems)
    readers: dict[str, tuple[str, Callable[[Item], object]]] = {
        "name": ("name", values.name),
        "duty_cycle": ("duty_cycle", values.duty_cycle),
        "duty_window": ("duty_window_s", values.seconds),
        "guard": (
            "guard_s",
            partial(_guard, slot_s=limits.LONGEST_SLOT_S if asked == AUTO else asked),
        ),
        "lease": ("lease_s", _lease),
        "encrypt": ("encrypt", values.boolean),
        "unicast": ("unicast", values.boolean),
        "packing": ("packing", values.boolean),
        "carrier_sense": ("carrier_sense", values.boolean),
        "frame": ("frame_bytes", partial(values.size, least=limits.LEAST_FRAME_BYTES)),
    }
    for key, (field, read) in readers.items():
        with problems:
            if key in keys:
                settings[field] = read(keys[key])
    if asked == AUTO:
        frame_bytes = settings.get("frame_bytes", Scenario.model_fields["frame_bytes"].default)
        slot_s = assumed_slot_s(frame_bytes, settings.get("guard_s"))
        settings["slot_is_auto"] = True
    else:
        slot_s = asked
    for key in ("policy", "targets_from"):
        with problems:
            if key in keys:
                policies[key] = read_policy(keys[key])
    discovers = _discovers_links(keys, problems)
    movement = _movement_file(keys, folder, problems)
    nodes, links = _network(
        root, keys, folder, slot_s, require_flows, discovers, movement, problems
    )

    flows: list[tuple[Flow, Item]] = []
    templates: tuple[Flow, ...] = ()
    with problems:
        if require_flows and ("flows" not in keys or keys["flows"].value == []):
            message = "there are no flows; add `flows:` with an entry like {source: a, to: b}"
            raise keys.get("flows", root).problem(message)
        if "flows" in keys:
            flows, templates = read_flows(keys["flows"], nodes, links, slot_s, discovers, problems)
    interference = Interference()
    rule = keys.get("interference")
    if rule is not None:
        if not isinstance(rule.value, str):
            problems.raise_any()
        with problems:
            names = {flow.name: None for flow, _ in flows}
            interference = read_interference(rule, nodes, links, names, problems)
    with problems:
        settings |= read_disturbs_and_air(keys, interference, nodes, links, movement, problems)
    problems.raise_any()

    scenario = Scenario(
        **settings,
        slot_s=slot_s,
        interference=interference,
        nodes=tuple(nodes.values()),
        links=tuple(links.values()),
        discovers_links=discovers,
        flows=tuple(flow for flow, _ in flows),
        flow_templates=templates,
        policy=policies.get("policy", PolicyChoice()),
        targets_from=policies.get("targets_from"),
    )
    with problems:
        if obstacle := duty_obstacle(scenario, scenario.slot_s):
            raise (keys.get("duty_window") or keys.get("duty_cycle") or root).problem(obstacle)
    with problems:
        if scenario.unicast and (obstacle := unicast_obstacle(scenario)):
            raise keys["unicast"].problem(f"{obstacle}, so slots need broadcasts; remove this")
    with problems:
        try:
            # A stored scenario may hold real nodes that joined, of which `air` knows nothing.
            if scenario.has_range and folder is not None:
                check_has_truth(scenario)
        except InputError as error:
            raise keys["air"].problem(str(error)) from None
    # A simulation stores the links of its first slot, in which some nodes may be out of range.
    needs_routes = links and not (scenario.has_range and folder is None)
    reach = Reach(scenario)
    for flow, blame in flows:
        with problems:
            if needs_routes and (obstacle := reach.obstacle(flow)):
                raise blame.problem(obstacle)
    for key, policy in policies.items():
        with problems:
            try:
                if check_policy:
                    check_policy(scenario, policy)
            except InputError as error:
                raise keys[key].problem(str(error)) from None
    problems.raise_any()
    return at_surveyed_slot(scenario)


def _top_keys(root: Item, problems: Problems) -> dict[str, Item]:
    with problems:
        if not isinstance(root.value, dict):
            raise root.problem(
                "this is not a scenario, which has keys such as `links:` and `flows:`; "
                "`freshslot init` writes one, and `freshslot import` converts other formats"
            )
        # A newer format may have keys that are unknown here, so its version is judged first.
        for written, item in root.value.items():
            if written.lower() == "version" and not item.is_null:
                _check_version(item)
    problems.raise_any()
    assert isinstance(root.value, dict)
    keys: dict[str, Item] = {}
    for written, item in root.value.items():
        with problems:
            if written.lower().startswith("x-"):
                continue
            key = values.known_key(written, item, TOP_KEYS)
            if key in keys:
                raise item.problem(f"the key {key!r} is given twice; remove one")
            keys[key] = item
    if not {"links", "flows"} <= keys.keys():
        problems.raise_any()
    return {key: item for key, item in keys.items() if values.is_given(key, item)}


def _check_version(item: Item) -> None:
    version = values.number(item, 1, 1e9)
    if version != FORMAT_VERSION:
        raise item.problem(
            f"the file has format version {version:g}, and this freshslot reads version "
            f"{FORMAT_VERSION}; upgrade freshslot"
        )


def _slot(item: Item | None, override_s: SlotAsked, problems: Problems) -> float | Literal["auto"]:
    bounds = "is out of range; give 10us to 1h"
    slot_s: float | Literal["auto"] = 0.01
    with problems:
        if item is not None and spelling.keyword(values.text(item, "a time")) == AUTO:
            slot_s = AUTO
        elif item is not None:
            written_s = values.seconds(item)
            if not limits.SHORTEST_SLOT_S <= written_s <= limits.LONGEST_SLOT_S:
                raise item.problem(f"a slot of {written_s:g} s {bounds}")
            slot_s = written_s
    if override_s is None:
        return slot_s
    if override_s == AUTO:
        return AUTO
    if not limits.SHORTEST_SLOT_S <= override_s <= limits.LONGEST_SLOT_S:
        raise InputError(f"a slot of {override_s:g} s {bounds}")
    # 9 × 1e-3 is not 0.009, and `--slot 9ms` must equal `slot: 9ms`.
    return float(f"{override_s:.12g}")


def _lease(item: Item) -> float:
    lease_s = values.seconds(item)
    if not limits.SHORTEST_LEASE_S <= lease_s <= limits.LONGEST_LEASE_S:
        raise item.problem(
            f"a lease of {lease_s:g} s is out of range; give from {limits.SHORTEST_LEASE_S:g} s "
            f"to {limits.LONGEST_LEASE_S / 3600:g} h"
        )
    return lease_s


def _guard(item: Item, slot_s: float) -> float:
    guard_s = values.seconds(item)
    if 2 * guard_s >= slot_s:
        raise item.problem(
            f"a guard of {guard_s * 1000:g} ms at each end leaves nothing of a "
            f"{slot_s * 1000:g} ms slot; shorten the guard, or lengthen the slot"
        )
    return guard_s


def _discovers_links(keys: dict[str, Item], problems: Problems) -> bool:
    item, rule = keys.get("links"), keys.get("interference")
    if item is None or not isinstance(item.value, str):
        return False
    before = problems.count
    with problems:
        if spelling.keyword(item.value) != "discover":
            raise item.problem(
                "this must be a list with entries like `- {between: [a, b]}`, or `discover`"
            )
        if "trace" in keys:
            raise keys["trace"].problem("a trace lists links; remove it, or `links: discover`")
        if rule is not None and isinstance(rule.value, dict):
            raise rule.problem(
                "under `links: discover`, links and nodes are not known in advance; "
                "write `single`, `primary` or `two-hop`"
            )
    if problems.count > before:
        problems.raise_any()
    return True


def _movement_file(
    keys: dict[str, Item], folder: Path | None, problems: Problems
) -> MovementFile | None:
    with problems:
        return open_movement_file(keys.get("air"), folder)
    problems.raise_any()
    return None


def _network(
    root: Item,
    keys: dict[str, Item],
    folder: Path | None,
    slot_s: float,
    require_links: bool,
    discovers: bool,
    movement: MovementFile | None,
    problems: Problems,
) -> tuple[dict[str, Node], dict[Ends, Link]]:
    nodes: dict[str, Node] = {}
    links: dict[Ends, Link] = {}
    before = problems.count
    require_links = require_links and not discovers
    with problems:
        if "nodes" in keys:
            nodes = read_nodes(keys["nodes"], problems)
        elif movement and discovers:
            nodes = movement.nodes()
    with problems:
        if discovers:
            most = limits.PAIRED_NODES
            values.check_limit(keys["links"], len(nodes), most, "nodes under `links: discover`")
        elif "links" in keys:
            links = read_links(keys["links"], nodes, slot_s, problems)
    with problems:
        if "trace" in keys and problems.count == before:
            links = apply_trace(keys["trace"], folder, nodes, links, slot_s)
    with problems:
        if problems.count == before and not (links if require_links else nodes):
            raise keys.get("links", root).problem(
                "there are no links; add `links:` with an entry like {between: [a, b]}, "
                "or measure them with `freshslot survey`"
                if require_links
                else "there are no nodes; add `nodes: [a, b]`"
            )
    if problems.count > before:
        problems.raise_any()
    return nodes, links
