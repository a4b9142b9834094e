"""Simulated agents and their air, made from a scenario."""

import logging
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import zmq

from freshslot.scenario.auto_slot import at_slot
from freshslot.scenario.model import Scenario
from freshslot.testbed.airs import make_channels, model_air
from freshslot_agent import InputError
from freshslot_agent.internal import (
    KeyDirectory,
    checked_endpoint,
    freeze_heap,
    key_for,
    make_radio,
)
from freshslot_sim.fleet import Fleet

log = logging.getLogger("freshslot.fleet")


@contextmanager
def open_fleet(
    scenario: Scenario,
    endpoint: str,
    tune: Callable[[], None],
    *,
    nodes: str | None = None,
    keys: str | None = None,
    bridge: str | None = None,
    air: str | None = None,
    insecure: bool = False,
    control_delay_s: float = 0.0,
    seed: int = 0,
) -> Iterator[Fleet]:
    """The keywords are the flags of `fleet`. `tune` is called before any thread starts."""
    logging.getLogger("freshslot.agent").setLevel(logging.ERROR)
    names = _chosen_nodes(scenario, nodes)
    folder = KeyDirectory(keys) if keys else None
    node_keys = {name: key_for(folder and folder.node(name), "node", name) for name in names}
    some_left_out = len(names) < len(scenario.nodes)
    bridge = bridge or ("udp" if some_left_out and not air else None)
    rng = random.Random(seed)
    tune()
    try:
        fleet = Fleet(
            node_keys,
            endpoint,
            model_air(scenario, rng, seed),
            rng,
            control_delay_us=round(control_delay_s * 1e6),
            bridge=make_radio(bridge) if bridge else None,
            air_endpoint=air and checked_endpoint(air, False, insecure),
            insecure=insecure,
        )
        varies = scenario.moves or any(link.burst or link.changes for link in scenario.links)
        if scenario.slot_is_auto and varies:
            fleet.channels_at = lambda slot_us: make_channels(at_slot(scenario, slot_us), rng, seed)
            if not names:
                log.warning("without a node the air cannot learn the slot; give it with --slot")
        log.info("simulating %d nodes for the controller at %s", len(names), endpoint)
        freeze_heap()
        yield fleet
    finally:
        zmq.Context.instance().destroy()


def _chosen_nodes(scenario: Scenario, listed: str | None) -> list[str]:
    known = [node.name for node in scenario.nodes]
    if listed is None or listed in known:
        return known if listed is None else [listed]
    names = [] if listed == "none" else [name.strip() for name in listed.split(",") if name.strip()]
    for name in names:
        if name not in known:
            some = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
            raise InputError(f"--nodes: the scenario has no node {name!r}; its nodes are {some}")
    return list(dict.fromkeys(names))
