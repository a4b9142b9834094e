"""The simulated airs, made from a scenario."""

import itertools
import math
import random
from functools import lru_cache, partial

from freshslot.scenario.model import Disturbance, Interference, Scenario
from freshslot.scenario.movement import Movement, Point, reliability_at, true_links
from freshslot_agent import InputError
from freshslot_agent.internal import RadioLimits
from freshslot_sim.air import Air, Channel, Ends, MovingChannel
from freshslot_sim.model_air import InterferenceRule, ModelAir
from freshslot_sim.ns3.air import Ns3Air
from freshslot_sim.ns3.stations import BANDS, STRONG_DB, Band, Stations

AIRS = ("model", *BANDS)


def open_air(name: str, scenario: Scenario, rng: random.Random, seed: int = 0) -> Air:
    """The caller closes the air. `seed` is the run's, which decides any random movement."""
    if name not in AIRS:
        raise InputError(f"there is no air {name!r}; choose from {', '.join(AIRS)}")
    if name == "model":
        return model_air(scenario, rng, seed)
    return ns3_air(wifi_stations(BANDS[name], scenario), scenario, rng, seed=seed)


def model_air(scenario: Scenario, rng: random.Random, seed: int = 0) -> ModelAir:
    given = scenario.interference
    if scenario.air and scenario.air.interference:
        given = Interference(type=scenario.air.interference)
    disturbs = {(each.sender, each.receiver, each.only_from) for each in _true_disturbs(scenario)}
    flows: dict[str | None, int] = {flow.name: i for i, flow in enumerate(scenario.flows)}
    actions = [
        {(hop.sender, hop.receiver, flows.get(hop.flow)) for hop in action}
        for action in given.actions
    ]
    groups = [frozenset(group) for group in given.groups]
    rule = InterferenceRule(given.type, groups, frozenset(given.conflicts), actions, disturbs)
    channels = make_channels(scenario, rng, seed)
    overhearing = [node.name for node in scenario.nodes] if scenario.discovers_links else []
    return ModelAir(channels, rule, radio_paths(scenario), rng, _roaming(scenario), overhearing)


def ns3_air(
    stations: Stations,
    scenario: Scenario,
    rng: random.Random,
    radio: RadioLimits | None = None,
    seed: int = 0,
) -> Ns3Air:
    """A benchmark may give a radio that states other limits than a Pi's."""
    channels = make_channels(scenario, rng, seed)
    return Ns3Air(stations, channels, rng.getrandbits(31), radio, _roaming(scenario))


def wifi_stations(band: Band, scenario: Scenario) -> Stations:
    names = [node.name for node in scenario.nodes]
    return Stations(band, names, dict.fromkeys(radio_paths(scenario), STRONG_DB))


def make_channels(scenario: Scenario, rng: random.Random, seed: int = 0) -> dict[Ends, Channel]:
    links = {(link.sender, link.receiver): link for link in true_links(scenario, seed)}
    if not scenario.moves:
        return {
            ends: Channel(
                rng,
                link.reliability,
                link.burst,
                [(c.at_slot, c.reliability) for c in link.changes],
            )
            for ends, link in links.items()
        }
    movement = Movement(scenario, seed)

    @lru_cache(maxsize=4 * len(scenario.nodes))
    def position(node: str, slot: int) -> Point:
        return movement.tracks[node].position(slot * scenario.slot_s)

    def reliability(sender: str, receiver: str, slot: int) -> float:
        distance_m = math.dist(position(sender, slot), position(receiver, slot))
        return reliability_at(distance_m, movement.range_m)

    return {
        ends: MovingChannel(rng, partial(reliability, *ends), link.burst)
        for ends, link in links.items()
    }


def radio_paths(scenario: Scenario) -> list[Ends]:
    """Return each sender with each node that senses it, and whose reception it disturbs.

    Linked nodes hear each other in full, however lossy their link is, unless it is always dead.
    Nodes that move have further paths, which come and go.
    """
    if _is_one_room(scenario):
        return list(itertools.permutations((node.name for node in scenario.nodes), 2))
    paths = [(each.sender, each.receiver) for each in _true_disturbs(scenario)]
    for link in () if scenario.moves else true_links(scenario, 0):
        if link.reliability or any(change.reliability for change in link.changes):
            paths += [(link.sender, link.receiver), (link.receiver, link.sender)]
    return list(dict.fromkeys(paths))


def _roaming(scenario: Scenario) -> list[str]:
    return [node.name for node in scenario.nodes] if scenario.moves else []


def _true_disturbs(scenario: Scenario) -> tuple[Disturbance, ...]:
    air = scenario.air
    return air.disturbs if air and air.interference else scenario.disturbs


def _is_one_room(scenario: Scenario) -> bool:
    """Say whether all nodes hear each other, linked or not.

    `single` alone does not say so, as it is also the cautious rule for a wide mesh. But a star
    lists only its links to the hub, so there the rule is all that is known of the other pairs.
    """
    if scenario.air:
        return scenario.air.interference == "single"
    ends = [{link.sender, link.receiver} for link in scenario.links]
    is_star = bool(ends and set.intersection(*ends))
    return is_star and scenario.interference.type == "single"
