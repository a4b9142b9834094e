"""Simulations whose links follow the nodes' positions."""

import pytest

import freshslot
from freshslot import InputError
from freshslot.scenario.movement import Movement
from freshslot.study.simulate import Simulation

WANDERING = {"model": "random-waypoint", "area": [120, 120], "speed": 5}


def swarm(count=6, mobility=WANDERING, **keys):
    return freshslot.load_scenario(
        {
            "slot": "10ms",
            "nodes": [f"n{number}" for number in range(count)],
            "links": "discover",
            "flows": [{"sources": "all", "to": "n0"}],
            "air": {"range": 60, "mobility": mobility},
        }
        | keys
    )


def test_links_are_those_of_the_airs_for_the_same_seed():
    scenario = swarm()
    simulation, movement = Simulation(scenario, slots=3000, seed=4), Movement(scenario, 4)
    seen = set()
    while simulation.slot < 3000:
        simulation.advance(37)
        time_s = (simulation.slot - 1) / 100
        told = simulation.planner.core.links.reliability
        for link, chance in zip(simulation.scenario.links, told, strict=True):
            truth = movement.reliability(link.sender, link.receiver, time_s)
            assert chance == pytest.approx(truth, abs=0.05)
            seen.add(round(truth, 2))
    assert {0, 0.5, 0.95} <= seen


def test_a_node_is_cut_off_for_exactly_as_long_as_it_is_away():
    away = [[2, 10, 0], [2, 500, 0], [5, 500, 0], [5, 10, 0]]
    scenario = swarm(2, {"waypoints": {"n0": [[0, 0, 0]], "n1": away}})
    result = freshslot.simulate(scenario, slots=1000, trace=True)
    assert 300 <= result.ages.max() <= 303
    assert result.ages[199] <= 3
    assert any("`freshslot emulate` gives the realistic" in each for each in result.assumptions)


def test_pairs_share_slots_only_while_they_are_out_of_earshot():
    tracks = {"n0": [[0, 0, 0]], "n1": [[0, 10, 0]]}
    tracks |= {name: [[10, 500, y], [10, 5, y]] for name, y in (("n2", 10), ("n3", 20))}
    flows = [{"source": "n1", "to": "n0"}, {"source": "n3", "to": "n2"}]
    scenario = swarm(4, {"waypoints": tracks}, flows=flows, interference="two-hop")
    ages = freshslot.simulate(scenario, slots=2000, trace=True).ages
    assert ages[100:1000].mean() == pytest.approx(1 / 0.95, abs=0.03)
    assert ages[1100:].mean() > 1.5


def test_only_listed_links_are_used():
    nodes = {name: {"position": [15 * place, 0]} for place, name in enumerate("abc")}
    keys = {"nodes": nodes, "flows": [{"source": "a", "to": "c"}], "air": {"range": 60}}
    listed = swarm(links=[{"between": ["a", "b"]}, {"between": ["b", "c"]}], **keys)
    assert freshslot.simulate(swarm(**keys), slots=2000).cost < 1.1
    assert freshslot.simulate(listed, slots=2000).cost > 2


def test_discovery_without_a_range_is_refused():
    scenario = {"nodes": ["a", "b"], "links": "discover", "flows": [{"source": "a", "to": "b"}]}
    with pytest.raises(InputError, match="need something to discover"):
        freshslot.simulate(scenario)
