"""Read the `disturbs` and `air` keys."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from freshslot.scenario import limits, values
from freshslot.scenario.model import Disturbance, Interference, Link, Node, SimulatedAir, Tracks
from freshslot.scenario.problems import Problems, quote
from freshslot.scenario.read_mobility import named_file, read_mobility
from freshslot.scenario.read_movement_file import MovementFile
from freshslot.scenario.read_network import NAMED_RULES, Ends, names_a_link, read_hops
from freshslot.scenario.tree import Item

_DISTURBS = "{d: [a, b -> c]}"
_AIR = "{range: 60} or {interference: two-hop, disturbs: {d: [a]}}"
AIR_KEYS = ("interference", "disturbs", "range", "mobility")


def open_movement_file(air: Item | None, folder: Path | None) -> MovementFile | None:
    """Read the movement file, if there is one. It comes early, since it may supply the nodes."""
    mobility = air and values.fields(air, AIR_KEYS, _AIR).get("mobility")
    file = mobility and named_file(mobility)
    return MovementFile(file, folder) if file else None


def read_disturbs_and_air(
    keys: Mapping[str, Item],
    rule: Interference,
    nodes: Mapping[str, Node],
    links: Mapping[Ends, Link],
    movement: MovementFile | None,
    problems: Problems,
) -> dict[str, Any]:
    """Return the scenario's `disturbs` and `air` fields, where the file gives them."""
    fields: dict[str, Any] = {}
    if "disturbs" in keys:
        fields["disturbs"] = _disturbs(keys["disturbs"], nodes, links, problems)
        if fields["disturbs"] and rule.type in ("groups", "actions"):
            raise keys["disturbs"].problem(
                f"`{rule.type}` already lists all that may share a slot; change that list instead"
            )
    if "air" in keys:
        tracks = movement.tracks(nodes, is_ordered="nodes" in keys) if movement else None
        fields["air"] = _air(keys["air"], nodes, links, tracks, problems)
    return fields


def _air(
    item: Item,
    nodes: Mapping[str, Node],
    links: Mapping[Ends, Link],
    tracks: Tracks | None,
    problems: Problems,
) -> SimulatedAir:
    keys = values.fields(item, AIR_KEYS, _AIR)
    if "mobility" in keys and "range" not in keys:
        raise item.problem("`mobility` needs the radios' `range` in metres; add `range: 60`")
    if "interference" not in keys and ("disturbs" in keys or "range" not in keys):
        raise item.problem(f"`interference` is missing; write it like {_AIR}")
    fields: dict[str, Any] = {}
    if "interference" in keys:
        fields["interference"] = values.choice(keys["interference"], NAMED_RULES)
    if "disturbs" in keys:
        fields["disturbs"] = _disturbs(keys["disturbs"], nodes, links, problems)
    if "range" in keys:
        fields["range_m"] = values.number(keys["range"], 1e-3, limits.METRES)
        values.check_limit(keys["range"], len(nodes), limits.PAIRED_NODES, "nodes with a `range`")
        if any(link.changes for link in links.values()):
            raise keys["range"].problem(
                "links cannot follow both the positions and their `changes` or a `trace`; "
                "remove one of them"
            )
    if "mobility" in keys:
        fields["mobility"] = tracks or read_mobility(keys["mobility"], nodes)
    return SimulatedAir(**fields)


def _disturbs(
    item: Item, nodes: Collection[str], links: Mapping[Ends, Link], problems: Problems
) -> tuple[Disturbance, ...]:
    if not isinstance(item.value, dict):
        raise item.problem(f"this must give each sender what it disturbs; write {_DISTURBS}")
    found: dict[Disturbance, None] = {}
    for key, listed in values.keyed(item):
        for victim in listed.value if isinstance(listed.value, list) else [listed]:
            with problems:
                sender = values.node(key, nodes)
                for only_from, receiver in _victims(victim, nodes, links):
                    if sender in (only_from, receiver):
                        raise victim.problem(f"{quote(sender)} cannot disturb itself; remove this")
                    found[Disturbance(sender=sender, receiver=receiver, only_from=only_from)] = None
    return tuple(found)


def _victims(
    item: Item, nodes: Collection[str], links: Mapping[Ends, Link]
) -> list[tuple[str | None, str]]:
    if (isinstance(item.value, str) and item.value in nodes) or not names_a_link(item):
        return [(None, values.node(item, nodes))]
    return [(hop.sender, hop.receiver) for hop in read_hops(item, nodes, links, None)]
