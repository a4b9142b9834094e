"""Simulations whose links follow the nodes' positions."""

import json

import pytest

import freshslot
from freshslot import InputError
from freshslot.cli.main import main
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


def test_a_sweep_varies_the_speed_and_the_flows_of_every_node():
    vary = {"air.mobility.speed": [0, 20], "flows.weight": [1, 2]}
    scenario = swarm(4, WANDERING | {"area": [70, 70]})
    rows = freshslot.sweep(scenario, vary, ["round-robin"], slots=1000, seeds=1, workers=1).rows
    still, still_doubled, fast, fast_doubled = (row["cost"] for row in rows)
    assert still != fast
    assert (still_doubled, fast_doubled) == pytest.approx((2 * still, 2 * fast))


@pytest.mark.parametrize(
    ("key", "words"),
    [("speed", "write air.mobility.speed"), ("links.reliability", "vary air.range")],
)
def test_a_sweep_names_the_key_that_was_meant(key, words):
    with pytest.raises(InputError, match=words):
        freshslot.sweep(swarm(), {key: [1]})


def test_a_record_replays_without_the_movement_file(tmp_path, capsys):
    moves = tmp_path / "moves.tcl"
    moves.write_text(
        "$node_(0) set X_ 0\n$node_(0) set Y_ 0\n$node_(1) set X_ 90\n$node_(1) set Y_ 0\n"
        '$ns_ at 0 "$node_(1) setdest 0 0 50"\n'
    )
    scenario = swarm(2, {"file": str(moves)})
    cost = freshslot.simulate(scenario, slots=500, record=tmp_path / "run.fsr").cost
    moves.unlink()
    assert main(["replay", str(tmp_path / "run.fsr"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["cost"] == cost


def test_a_record_is_simulated_again_with_the_movement_that_it_had(tmp_path, capsys):
    path, scenario = tmp_path / "run.fsr", swarm(4, WANDERING | {"area": [80, 80], "speed": 1})
    recorded, other = (
        freshslot.simulate(scenario, slots=1000, seed=seed, record=record).cost
        for seed, record in ((5, path), (0, None))
    )
    assert main(["replay", str(path), "--policy", "age-debt", "--json"]) == 0
    again = json.loads(capsys.readouterr().out)["cost"]
    assert again == pytest.approx(recorded, rel=0.05)
    assert again != pytest.approx(other, rel=0.1)


def test_timetables_are_compared_only_if_named():
    scenario, brief = swarm(3), {"slots": 200, "seeds": 1, "workers": 1}
    (swept,) = freshslot.sweep(scenario, {"air.range": [200]}, **brief).comparisons
    assert "name it in --policy" in swept.skipped["timetable"]
    wide = swarm(3, air={"range": 200, "mobility": WANDERING})
    assert "name it in --policy" in freshslot.compare(wide, **brief).skipped["timetable"]
    named = freshslot.compare(wide, ["timetable", "max-weight"], **brief)
    assert len(named.policies) == 2


def test_auto_on_lease_chooses_no_timetable_where_links_are_discovered():
    scenario = swarm(2, WANDERING | {"area": [20, 20], "speed": 0}, lease="1min")
    assert freshslot.simulate(scenario, "auto", slots=200).policy != "timetable"
