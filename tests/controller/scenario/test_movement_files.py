"""Movement files in ns-2's format. The samples follow the code that writes them in each tool."""

import gzip
import math
import random

import pytest

from freshslot import InputError
from freshslot.scenario import limits
from freshslot.scenario.load import load_scenario, scenario_from_text
from freshslot.scenario.movement import Movement
from freshslot.scenario.write import dump_scenario

BONNMOTION = """\
$node_(0) set X_ 10.0
$node_(0) set Y_ 10.0
$ns_ at 0.0 "$node_(0) setdest 40.0 50.0 5.0"
# $ns_ at 10.0 "$node_(0) setdest 40.0 50.0 0.0"
$ns_ at 20.0 "$node_(0) setdest 40.0 10.0 2.0"
$node_(1) set X_ 1.0E2
$node_(1) set Y_ 10.0
$ns_ at 5.0 "$node_(1) setdest 20.0 20.0 Infinity"
"""
SUMO = """\
$node_(0) set X_ 5.1
$node_(0) set Y_ -1.6
$node_(0) set Z_ 0
$ns_ at 0.0 "$node_(0) setdest 5.1 -1.6 0.00"
$ns_ at 1.0 "$node_(0) setdest 7.1 -1.6 2.00"
$node_(1) set X_ 50.0
$node_(1) set Y_ 1.6
$node_(1) set Z_ 0
$ns_ at 1.0 "$node_(1) setdest 50.0 1.6 0.00"
$ns_ at 2.0 "$node_(0) setdest 11.1 -1.6 4.00"
$ns_ at 2.0 "$node_(1) setdest 47.0 1.6 3.00"
"""
SETDEST = """\
#
# nodes: 2, pause: 2.00, max speed: 10.00, max x: 100.00, max y: 100.00
#
$node_(0) set X_ 0.000000000000
$node_(0) set Y_ 0.000000000000
$node_(0) set Z_ 0.000000000000
$node_(1) set X_ 9.000000000000
$node_(1) set Y_ 9.000000000000
$god_ set-dist 0 1 1
$ns_ at 4.000000000000 "$node_(0) setdest 20.0 30.0 10.0" ;# turns before it has arrived
$ns_ at 2.000000000000 "$node_(0) setdest 90.0 0.0 10.0"
$ns_ at 3.500000000000 "$god_ set-dist 0 1 16777215"
$ns_ at 6.0 "$node_(1) set X_ 70"
"""
SCENARIO = """\
links: discover
flows: [{sources: all, to: all}]
air: {range: 60, mobility: {file: moves.tcl}}
"""


@pytest.fixture
def load(tmp_path):
    def load(moves, more=""):
        (tmp_path / "moves.tcl").write_bytes(moves.encode() if isinstance(moves, str) else moves)
        (tmp_path / "swarm.yaml").write_text(SCENARIO + more)
        return load_scenario(tmp_path / "swarm.yaml")

    return load


@pytest.mark.parametrize(
    ("moves", "time_s", "places"),
    [
        (BONNMOTION, 4, [22, 26, 100, 10]),
        (BONNMOTION, 15, [40, 50, 20, 20]),
        (BONNMOTION, 30, [40, 30, 20, 20]),
        (BONNMOTION, 999, [40, 10, 20, 20]),
        (SUMO, 0.5, [5.1, -1.6, 50, 1.6]),
        (SUMO, 2.5, [9.1, -1.6, 48.5, 1.6]),
        (SETDEST, 3, [10, 0, 9, 9]),
        (SETDEST, 6, [20, 20, 70, 9]),
    ],
    ids=lambda value: "" if isinstance(value, str) else str(value),
)
def test_positions(load, moves, time_s, places):
    first, second = Movement(load(moves), 0).positions(time_s)
    assert [*first, *second] == pytest.approx(places)


def test_a_stored_scenario_needs_no_file(load):
    scenario = load(BONNMOTION)
    assert scenario_from_text(dump_scenario(scenario)) == scenario


@pytest.mark.parametrize(
    "saved",
    [
        BONNMOTION.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(BONNMOTION.replace(" ", "\t").encode()),
        BONNMOTION.replace("\n", " # noted\n\n"),
    ],
    ids=["windows", "gzip", "comments"],
)
def test_the_way_of_saving_makes_no_difference(load, saved):
    assert load(saved) == load(BONNMOTION)


def test_numbers_count_the_listed_nodes_unless_they_are_their_names(load):
    def starts(nodes):
        tracks = load(BONNMOTION, f"nodes: {nodes}").air.mobility
        return {name: track[0][1] for name, track in tracks}

    assert starts("[rover, drone]") == {"rover": 10, "drone": 100}
    assert starts("[1, 2]") == {"1": 10, "2": 100}
    assert starts("{base: {position: [0, 0]}, 1: {}, 0: {}}") == {"0": 10, "1": 100}
    with pytest.raises(InputError, match=r"moves.tcl, line 6: the scenario has no node '1'"):
        starts("[rover]")


def test_steps_along_a_line_take_few_waypoints_and_keep_the_path(load):
    rng, places, heading = random.Random(1), [(0.0, 0.0)], 0.0
    lines = [f"$node_({node}) set {axis} 0" for node in (0, 1) for axis in ("X_", "Y_")]
    for step in range(1000):
        heading += rng.uniform(-2, 2) if step % 50 == 0 else 0
        x, y = places[-1][0] + math.cos(heading), places[-1][1] + math.sin(heading)
        places.append((x, y))
        lines.append(f'$ns_ at {step / 10} "$node_(0) setdest {x} {y} 10"')
    scenario = load("\n".join(lines))
    assert len(dict(scenario.air.mobility)["0"]) < 30
    track = Movement(scenario, 0).tracks["0"]
    assert max(math.dist(track.position(n / 10), place) for n, place in enumerate(places)) < 0.05


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('$ns_ at 30 "$node_(0) setdest 1 2"', "has 2 values"),
        ('$ns_ at 30 "$node_(0) setdest 1 2', "cut short"),
        ('$ns_ at soon "$node_(0) setdest 1 2 3"', "time 'soon' is not a number"),
        ('$ns_ at -1 "$node_(0) setdest 1 2 3"', "time -1 is out of range"),
        ('$ns_ at 30 "$node_(0) setdest 1,5 2 3"', "coordinate '1,5' is not a number"),
        ('$ns_ at 30 "$node_(0) setdest NaN 2 3"', "is not a number"),
        ('$ns_ at 30 "$node_(0) setdest 1e99 2 3"', "out of range"),
        ('$ns_ at 30 "$node_(0) setdest 1 2 -3"', "speed -3 is out of range"),
        ('$ns_ at 30 "$node_(0) setdest 1 2 3 0.0"', "bm NSFile -d"),
        ('$ns_ at 30 "$node_(2) setdest 1 2 3"', "no place to start from"),
        ("$node_(0) set X_ 11", "given twice"),
        ("$node_(0) set Z_ 0; $node_(1) set Z_ 5", "two dimensions"),
        ('$ns_ at 0.0 "$g(0) start"; # SUMO-ID: veh0', "activity file"),
        ("set val(x) 140.0", "ns-2's settings"),
        ("0.0 12.5 40.1 10.0 30.2 7.7", "bm NSFile -f"),
        ("<fcd-export>", "traceExporter.py"),
        ("exec touch made", "is no movement"),
    ],
)
def test_an_error_names_its_line(load, line, words):
    with pytest.raises(InputError, match=r"swarm.yaml, line 3: .*moves.tcl, line 9: ") as error:
        load(f"{BONNMOTION}{line}\n")
    assert words in str(error.value)


def test_limits(load, monkeypatch):
    with pytest.raises(InputError, match="line 225: there are more nodes than the limit of 224"):
        load("".join(f"$node_({node}) set X_ 0\n" for node in range(300)))
    with pytest.raises(InputError, match="places no node"):
        load("# nothing\n")
    monkeypatch.setattr(limits, "WAYPOINTS", 5)
    with pytest.raises(InputError, match="line 6: there are more waypoints than the limit of 5"):
        load(BONNMOTION)
