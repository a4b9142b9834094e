"""The simulated airs, made from a scenario."""

import itertools
import random

from freshslot.scenario.model import Interference, Scenario
from freshslot_agent import InputError
from freshslot_agent.internal import RadioLimits
from freshslot_sim.air import Air, Channel, Ends
from freshslot_sim.model_air import InterferenceRule, ModelAir
from freshslot_sim.ns3.air import Ns3Air
from freshslot_sim.ns3.stations import BANDS, STRONG_DB, Band, Stations

AIRS = ("model", *BANDS)


def open_air(name: str, scenario: Scenario, rng: random.Random) -> Air:
    """The caller closes the air."""
    if name not in AIRS:
        raise InputError(f"there is no air {name!r}; choose from {', '.join(AIRS)}")
    if name == "model":
        return model_air(scenario, rng)
    return ns3_air(wifi_stations(BANDS[name], scenario), scenario, rng)


def model_air(scenario: Scenario, rng: random.Random) -> ModelAir:
    truth = scenario.air or scenario
    given = Interference(type=scenario.air.interference) if scenario.air else scenario.interference
    disturbs = {(each.sender, each.receiver, each.only_from) for each in truth.disturbs}
    flows: dict[str | None, int] = {flow.name: i for i, flow in enumerate(scenario.flows)}
    actions = [
        {(hop.sender, hop.receiver, flows.get(hop.flow)) for hop in action}
        for action in given.actions
    ]
    groups = [frozenset(group) for group in given.groups]
    rule = InterferenceRule(given.type, groups, frozenset(given.conflicts), actions, disturbs)
    return ModelAir(make_channels(scenario, rng), rule, radio_paths(scenario), rng)


def ns3_air(
    stations: Stations, scenario: Scenario, rng: random.Random, radio: RadioLimits | None = None
) -> Ns3Air:
    """A benchmark may give a radio that states other limits than a Pi's."""
    return Ns3Air(stations, make_channels(scenario, rng), rng.getrandbits(31), radio)


def wifi_stations(band: Band, scenario: Scenario) -> Stations:
    names = [node.name for node in scenario.nodes]
    return Stations(band, names, dict.fromkeys(radio_paths(scenario), STRONG_DB))


def make_channels(scenario: Scenario, rng: random.Random) -> dict[Ends, Channel]:
    return {
        (link.sender, link.receiver): Channel(
            rng, link.reliability, link.burst, [(c.at_slot, c.reliability) for c in link.changes]
        )
        for link in scenario.links
    }


def radio_paths(scenario: Scenario) -> list[Ends]:
    """Return each sender with each node that senses it, and whose reception it disturbs.

    Linked nodes hear each other in full, however lossy their link is, unless it is always dead.
    """
    if _is_one_room(scenario):
        return list(itertools.permutations((node.name for node in scenario.nodes), 2))
    paths = [(each.sender, each.receiver) for each in (scenario.air or scenario).disturbs]
    for link in scenario.links:
        if link.reliability or any(change.reliability for change in link.changes):
            paths += [(link.sender, link.receiver), (link.receiver, link.sender)]
    return list(dict.fromkeys(paths))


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
