"""Links are learnt from what nodes overhear, and nodes join and leave a run that goes on."""

import json
import logging
import random
from types import SimpleNamespace

import pytest

from freshslot.control.controller import Settings
from freshslot.control.discovery import admission
from freshslot.control.discovery.audibility import Audibility
from freshslot.control.discovery.estimate import MovingEstimate
from freshslot.control.discovery.prober import DiscoveryProber
from freshslot.control.fallback import FallbackLeases
from freshslot.daemon.assembly import DaemonOptions
from freshslot.policies.paced.rates import best_plan
from freshslot.scenario import limits
from freshslot.scenario.discovery import most_nodes, with_joined
from freshslot.scenario.load import scenario_from_data
from freshslot.scenario.members import with_nodes
from freshslot_agent import InputError
from support.harness.excuses import REPORTS
from support.harness.networks import line
from support.harness.referee import BrokenRule
from support.harness.swarm import SwarmBed, SwarmTrial, leave
from support.harness.testbed import Bed

TO_BASE = [{"name": "pose", "sources": "all", "to": "base"}]


def written(places, waypoints=None, **keys):
    """Each place is a distance along a road. A node reaches 40 m well, and 60 m not at all."""
    air = {"range": 60, "mobility": {"waypoints": waypoints or {"base": [[0, 0, 0], [1, 0, 0]]}}}
    nodes = {name: {"position": [x, 0]} for name, x in ({"base": 0} | places).items()}
    usual = {"slot": "20ms", "links": "discover", "policy": "relay-index", "flows": TO_BASE}
    return usual | {"nodes": nodes, "air": air} | keys


def bed_of(places, listed=None, **keys):
    return SwarmBed(written(places, **keys), listed or ["base", *places])


def links_of(bed):
    links = bed.daemon.totals.summary()["discovered_links"]
    return {(link["sender"], link["receiver"]): link["reliability"] for link in links}


def age_s(bed, flow, node="base"):
    newest_us = bed.referee.truth.at(flow, node, bed.world.now).newest_us
    return (bed.world.now - newest_us) / 1e6


def worst_age_s(bed, flow, seconds):
    return max(age_s(bed.run(0.02), flow) for _ in range(round(seconds / 0.02)))


def started(bed, without=()):
    bed.referee.judge_ages(2000)
    return bed.start(without)


def test_an_estimate_follows_a_fading_link_and_is_steady_on_a_poor_one():
    rng, fading, steady, seen = random.Random(1), MovingEstimate(1.25, 0), MovingEstimate(2, 0), []
    for frame in range(600):
        fading.add(frame < 590, frame)
        steady.add(rng.random() < 0.5, frame)
        seen.append(steady.reliability())
    assert fading.reliability() < 0.35
    assert sum(abs(each - 0.5) for each in seen[100:]) / 500 < 0.07


def test_a_weak_link_that_is_the_only_way_stays_in_use():
    bed = started(bed_of({"a": 58}, slot="10ms")).run(6)
    assert all(("a", "base") in links_of(bed.run(0.1)) for _ in range(60))
    assert links_of(bed)["a", "base"] < 0.3


@pytest.mark.parametrize("policy", ["age-debt", "paced"])
def test_links_and_routes_are_learnt_with_few_probes(policy):
    flows = [TO_BASE[0] | {"sampling": {"type": "periodic", "period": "60ms"}}]
    bed = started(bed_of({"a": 35, "b": 70}, policy=policy, flows=flows)).run(4)
    links = links_of(bed)
    assert links.keys() == {("a", "base"), ("base", "a"), ("a", "b"), ("b", "a")}
    assert min(links["b", "a"], links["a", "base"]) > 0.7
    probes = bed.daemon.totals.probes
    assert worst_age_s(bed, "pose/b", 4) < 0.4
    assert bed.daemon.totals.probes - probes <= (3 * 6 * 4 if policy == "paced" else 2)


def test_paced_keeps_no_grouping_of_flows_that_it_chose_without_routes(monkeypatch):
    flows = [{"sources": "all", "to": "all", "sampling": {"type": "periodic", "period": "100ms"}}]
    bed = started(bed_of({"a": 35, "b": 70}, policy="paced", flows=flows)).run(2)
    present = bed.daemon.logic.source._plan
    monkeypatch.setattr("freshslot.policies.paced.rates._GAIN_TO_REGROUP", 0)
    weights, unrouted = [1] * 6, SimpleNamespace(parents=[{}] * 3)
    for grouping in (0, 1):
        earlier = SimpleNamespace(grouping=grouping, inputs=unrouted)
        chosen = best_plan(present.inputs, weights, earlier)
        assert chosen.grouping == best_plan(present.inputs, weights).grouping


def test_a_link_is_learnt_from_frames_for_another_node():
    flows = [{"source": "a", "to": "base"}]
    waypoints = {"b": [[0, 200, 0], [3, 200, 0], [3.1, 60, 0]]}
    bed = started(bed_of({"a": 30, "b": 200}, waypoints=waypoints, flows=flows)).run(3)
    assert ("a", "b") not in links_of(bed)
    grants = len(bed.daemon.grants)
    assert links_of(bed.run(1))["a", "b"] > 0.7
    assert not any(2 in grant.receivers for grant in bed.daemon.grants[grants:])


@pytest.mark.parametrize(
    ("policy", "must_unicast"), [("age-debt", False), ("relay-index", True), ("paced", False)]
)
@pytest.mark.parametrize("flow", [{"source": "r", "to": "base"}, {"source": "base", "to": "r"}])
def test_a_robot_that_jumps_to_another_neighbour_is_soon_served(flow, policy, must_unicast):
    waypoints = {"r": [[0, 70, 0], [4, 70, 0], [4.01, -70, 0]]}
    places = {"a": 35, "b": -35, "r": 70}
    flows = [flow | {"name": "f", "sampling": {"type": "periodic", "period": "50ms"}}]
    bed = bed_of(places, waypoints=waypoints, flows=flows, slot="10ms", policy=policy)
    bed.radio = bed.radio._replace(must_unicast=must_unicast)
    bed.addresses = {name: f"{name}.0" for name in bed.paths}
    started(bed).run(3.9)
    assert age_s(bed, "f", flow["to"]) < 0.3
    assert age_s(bed.run(2.1), "f", flow["to"]) < 0.3


def test_senders_share_a_slot_only_once_they_are_known_to_be_apart():
    places = {"a": 30, "far": 1000, "b": 1030}
    flows = [{"source": "a", "to": "base"}, {"source": "b", "to": "far"}]
    bed = started(bed_of(places, flows=flows, interference="two-hop")).run(4)
    slots = [grant.slot for grant in bed.daemon.grants]
    first_shared = next(slot for slot in slots if slots.count(slot) > 1)
    assert sum(grant.sender == 1 for grant in bed.daemon.grants if grant.slot < first_shared) >= 8
    assert len(slots[-40:]) > 1.8 * len(set(slots[-40:]))
    assert not bed.air.counts["collisions"]


def test_a_sender_that_drives_up_is_kept_apart():
    waypoints = {"far": [[0, 1000, 0], [3, 1000, 0], [3.1, 20, 0]]}
    waypoints["b"] = [[0, 1030, 0], [3, 1030, 0], [3.1, 10, 0]]
    flows = [{"source": "a", "to": "base"}, {"source": "b", "to": "far"}]
    places = {"a": 30, "far": 1000, "b": 1030}
    bed = started(bed_of(places, waypoints=waypoints, flows=flows, interference="two-hop")).run(8)
    collisions = bed.air.counts["collisions"]
    assert worst_age_s(bed, "a", 3) < 0.4
    assert bed.air.counts["collisions"] == collisions > 0


def test_a_cut_control_path_is_no_bad_link():
    bed = started(bed_of({"a": 30})).run(3)
    bed.referee.excuses.touch(REPORTS, "base", 3_000_000)
    bed.paths["base"].cut_until = bed.world.now + 800_000
    assert min(links_of(bed.run(0.1))["a", "base"] for _ in range(15)) > 0.7


@pytest.mark.parametrize("policy", ["relay-index", "paced"])
def test_a_node_joins_and_leaves_while_the_run_goes_on(policy):
    flows = [{"name": "pose", "sources": "all", "to": "all"}]
    flows[0]["sampling"] = {"type": "periodic", "period": "40ms"}
    bed = bed_of({"a": 30, "new": 65}, ["base", "a"], flows=flows, packing=True, policy=policy)
    started(bed, without=["new"]).run(2)
    run = bed.daemon.logic.sessions.run
    bed.start_agent("new")
    assert worst_age_s(bed, "pose/a", 2) < 0.3
    assert max(age_s(bed, "pose/new"), age_s(bed, "pose/base", "new")) < 0.3
    bed.leave("new")
    assert worst_age_s(bed, "pose/a", 4) < 0.3
    assert bed.daemon.logic.sessions.run == run
    assert not any("new" in ends for ends in links_of(bed))
    assert len(bed.finish()["pairs"]) == 6
    found = [note.subject for note in bed.daemon.notes if note.kind == "link-found"]
    assert sorted(found) == ["a -> base", "a -> new", "base -> a", "new -> a"]


@pytest.mark.parametrize("keys", [{}, {"policy": "age-debt"}, {"slot": "auto", "policy": "auto"}])
def test_a_base_alone_is_joined_by_all_its_sources(keys):
    flows = [TO_BASE[0] | {"sampling": {"type": "periodic", "period": "100ms"}}]
    bed = bed_of({"a": 30, "b": 65}, ["base"], flows=flows, **keys)
    bed.settings = Settings(wait_us=1_000_000)
    assert age_s(started(bed).run(8), "pose/b") < 0.5


def test_a_reload_and_a_restart_keep_the_nodes_that_have_joined():
    bed = bed_of({"a": 30, "b": 65}, ["base"])
    bed.checkpoint = ""
    started(bed, without=["a"]).run(1)
    bed.start_agent("a")
    bed.run(2).reload(with_nodes(scenario_from_data(written({}, packing=True)), ["base"]))
    assert bed.run(2).names_in_force() == ["base", "b", "a"]
    assert bed.daemon.logic.network.config.packs
    assert age_s(bed, "pose/b") < 0.3
    assert json.loads(bed.checkpoint)["joined"] == ["b", "a"]
    bed.start_daemon()
    assert bed.names_in_force() == ["base", "b", "a"]
    assert age_s(bed.run(3), "pose/b") < 0.3


def test_a_full_network_refuses_until_a_node_has_long_been_gone(monkeypatch):
    monkeypatch.setattr("freshslot.control.sessions.FORGOTTEN_AFTER_US", 3_000_000)
    bed = bed_of({"a": 30, "b": 20, "c": 10}, ["base", "a"])
    monkeypatch.setattr(limits, "PAIRED_NODES", 3)
    started(bed, without=["c"]).run(2).kill_agent("b")
    bed.start_agent("c")
    assert "the network is full, since this scenario has room for 3" in bed.run(3).refusals["c"]
    assert bed.daemon.latest.rejected["full"] == 1
    bed.run(1).start_agent("c")
    assert worst_age_s(bed, "pose/a", 2) < 0.5
    assert bed.names_in_force() == ["base", "a", "c"]
    assert age_s(bed, "pose/c") < 0.3


def test_the_limits_on_flows_and_pairs_bound_the_nodes(monkeypatch):
    flows = [{"name": name, "sources": "all", "to": "all"} for name in "xy"]
    scenario = scenario_from_data(written({"a": 30}, flows=flows))
    monkeypatch.setattr(limits, "PAIRS", 60)
    assert most_nodes(scenario) == 6
    assert len(with_joined(scenario, "bcde").pairs) == 60
    monkeypatch.setattr(limits, "FLOWS", 9)
    assert most_nodes(scenario) == 4


def test_refusals_are_not_remembered_without_bound():
    door = admission.Admission(admits_keyless=True)
    for number in range(5000):
        door.apply(str(number))
    applicants = door.take_applicants()
    assert len(applicants) == 2 * limits.PAIRED_NODES
    door.refuse("0", "full", "no room")
    assert (door.apply("0"), door.apply("0")) == (("full", "no room"), None)


def test_strangers_and_bad_names_are_refused():
    bed = bed_of({"a": 30, "b": 10}, ["base"])
    bed.paths["all"] = bed.paths["a"]
    started(bed, without=["b"]).run(1)
    bed.daemon.logic.sessions.admission.admits_keyless = False
    bed.start_agent("b")
    assert "under --insecure none may join; list it, or run with keys" in bed.run(1).refusals["b"]
    assert "stands for every node" in bed.refusals["all"]
    assert bed.names_in_force() == ["base", "a"]


@pytest.mark.parametrize(
    ("options", "keys", "remedy"),
    [
        ({"policy": "timetable"}, {}, "policy timetable needs to know the links.*relay-index"),
        (
            {"policy": "age-debt:look_ahead=true"},
            {"packing": True},
            "`look_ahead` needs to know the links",
        ),
        ({}, {"unicast": True}, "`unicast` needs to know the links"),
        ({"fixed_links": True}, {}, "--fixed-links needs listed links"),
    ],
)
def test_what_cannot_serve_discovery_is_refused(options, keys, remedy):
    with pytest.raises(InputError, match=remedy):
        DaemonOptions("", **options).applied_to(scenario_from_data(written({"a": 30}, **keys)))


def test_with_listed_links_an_unlisted_neighbour_is_named(caplog):
    bed = Bed(line("abc", slot="20ms"))
    with caplog.at_level(logging.INFO):
        assert not any(node.unlisted for node in bed.start().run(2).daemon.latest.nodes)
        bed.set_reliability("a", "c", 1)
        bed.run(3)
    assert [node.unlisted for node in bed.daemon.latest.nodes] == [(), (), ("a",)]
    assert caplog.text.count("does not list: 'c' hears 'a'; to use them") == 1


@pytest.mark.parametrize("seed", range(3))
def test_swarms_survive_faults(seed):
    counts = SwarmTrial(seed).run_all()
    assert counts["frames"] + counts["unslotted_frames"] > 50


def assume_newcomers_apart(add_nodes, audibility, nodes):
    known = list(audibility.senders)
    add_nodes(audibility, nodes)
    audibility.senders = known + [0] * (nodes - len(known))


# Each is the rule that it breaks, a method, and a stand-in that is handed that method first.
SABOTAGE = {
    "unknown pairs share slots": ("overlap", Audibility, "add_nodes", assume_newcomers_apart),
    "nobody probes": ("starved", DiscoveryProber, "choose", lambda *_: None),
    "nobody is admitted": ("recovery", admission.Admission, "apply", lambda *_: None),
    "nobody gets a lease": ("flood", FallbackLeases, "renew", lambda *_: None),
}

SHOWN_BY = {
    "overlap": lambda trial: trial.is_still and trial.written["interference"] == "two-hop",
    "flood": lambda trial: "lease" in trial.written,
}


@pytest.mark.computing
@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_breaking_discovery_fails_the_swarms(sabotage, monkeypatch):
    rule, owner, name, stand_in = SABOTAGE[sabotage]
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: stand_in(method, *args))
    with pytest.raises(BrokenRule) as caught:
        for trial in filter(SHOWN_BY.get(rule), map(SwarmTrial, range(200))):
            trial.run_all(only=[leave])
    assert caught.value.rule == rule
