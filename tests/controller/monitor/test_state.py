import http.client
import json
import math
import socket

import pytest

from freshslot.accounting.feed import (
    CAUSES,
    EMPTY,
    MISSED,
    UNKNOWN,
    Change,
    GrantOutcome,
    NodeStatus,
)
from freshslot.accounting.service import target_age
from freshslot.monitor.http import Routes, activity, state
from freshslot.scenario.model import Cost, Destination, Sampling
from support.synthetic_feed import Observed, grid_scenario, line_scenario


def problems(observed):
    return {problem["kind"]: problem["text"] for problem in state(observed.live)["problems"]}


def test_a_healthy_run_has_no_problems():
    assert problems(Observed(line_scenario(target=50)).advance(500)) == {}


def test_a_dead_node_and_what_it_cuts_off_are_named():
    observed = Observed(line_scenario())
    observed.feed.down.add("c")
    found = problems(observed.advance(10))
    assert found["node-down"] == "Down: c"
    assert found["unreachable"].endswith("a -> c")


def test_a_pair_is_starved_until_its_next_update():
    observed = Observed(line_scenario()).advance(100)
    assert "starved" not in problems(observed.advance(100, {"fresh": []}))
    assert "starved" in problems(observed.advance(150, {"fresh": []}))
    assert list(problems(observed.advance(1, {"fresh": []}, phase="paused"))) == ["paused"]
    assert "starved" not in problems(observed.advance(20))


@pytest.mark.parametrize(
    "sampling",
    [Sampling(type="periodic", period_slots=1000), Sampling(type="random", probability=0.001)],
)
def test_a_source_that_seldom_samples_does_not_look_starved(sampling):
    scenario = line_scenario()
    flows = (scenario.flows[0].model_copy(update={"sampling": sampling}),)
    observed = Observed(scenario.model_copy(update={"flows": flows}))
    assert "starved" not in problems(observed.advance(3000, {"fresh": []}))
    assert "starved" in problems(observed.advance(8000, {"fresh": []}))


def test_a_wait_that_a_loose_target_allows_is_not_starvation():
    observed = Observed(line_scenario(target=500)).advance(100)
    assert "starved" not in problems(observed.advance(1000, {"fresh": []}))
    assert "starved" in problems(observed.advance(5000, {"fresh": []}))


def test_missed_slots_are_a_problem_only_while_recent():
    observed = Observed(line_scenario()).advance(100, {"stalled_slots": 50})
    assert "woke too late" in problems(observed)["slots-missed"]
    for _ in range(12):
        observed.advance(100)
    assert "slots-missed" not in problems(observed)


@pytest.mark.parametrize(
    ("fate", "cause", "expected"), [(MISSED, EMPTY, []), (UNKNOWN, 0, ["outcomes-unknown"])]
)
def test_fates_are_told_apart(fate, cause, expected):
    grants = [GrantOutcome(slot, 0, 0, fate, cause, [1], [fate]) for slot in range(50)]
    assert list(problems(Observed(line_scenario()).advance(50, {"grants": grants}))) == expected


def test_a_clock_error_beyond_the_guard_time_is_named():
    nodes = [NodeStatus("up", False, error_s, 1e-3, {}) for error_s in (None, 9e-4, 2e-3)]
    found = problems(Observed(line_scenario()).advance(5, nodes=nodes))
    assert found["clock-adrift"].endswith("1 ms: c")


@pytest.mark.parametrize(
    ("cost", "age"),
    [
        (Cost(), 9),
        (Cost(type="power"), 3),
        (Cost(type="exp", rate=0.5), 2 * math.log(9)),
        (Cost(type="threshold", threshold=7), 7),
        (Cost(type="table", values=(1, 5, 10)), 3),
    ],
)
def test_a_target_is_drawn_at_the_age_that_costs_as_much(cost, age):
    assert target_age(Destination(node="x", weight=2, target=18, cost=cost)) == pytest.approx(age)


def test_a_trace_starts_with_the_update_held_at_the_windows_edge():
    observed = Observed(line_scenario()).advance(300)
    recent = activity(observed.live, [0, 7, -1], 50)
    (first, _), (second, _), *_ = recent["traces"][0]
    assert first <= 250 < second
    assert list(recent["traces"]) == [0]
    assert [grant[0] for grant in recent["grants"]] == list(range(200, 300))


def test_every_route_answers_at_every_stage_of_a_run():
    observed = Observed(grid_scenario(3, 2))

    def ask():
        routes = Routes(observed.live)
        assert routes.get("/metrics").body.startswith(b"# HELP freshslot_")
        for path in ("/api/state", "/page/network", "/page/activity?pair=0"):
            json.loads(routes.get(path).body, parse_constant=pytest.fail)
        return routes.get("/healthz").status, routes.get("/readyz").status

    assert ask() == (200, 503)
    observed.advance(0, phase="waiting")
    assert ask() == (200, 503)
    observed.advance(50, debts=[math.inf, math.nan])
    assert ask() == (200, 200)
    observed.live.change(Change(grid_scenario(4, 5), "p", "reload"))
    assert ask() == (200, 200)
    observed.now_s += 4
    assert ask() == (503, 503)
    assert "controller-silent" in problems(observed)


def test_the_server_is_read_only_and_an_idle_client_holds_nobody_up():
    with Observed(line_scenario()).serving() as address, socket.create_connection(address):

        def ask(method, path):
            connection = http.client.HTTPConnection(*address, timeout=10)
            connection.request(method, path)
            response = connection.getresponse()
            connection.close()
            return response

        page = ask("GET", "/")
        assert (page.status, page.headers["Content-Security-Policy"]) == (200, "default-src 'self'")
        assert ask("HEAD", "/page/main.js").status == 200
        assert ask("GET", "/page/../http.py").status == 404
        assert ask("GET", "/page/activity?pair=x").status == 400
        assert ask("POST", "/api/state").status == 501


@pytest.mark.parametrize(("down", "remedy"), [("", "control network"), ("c", "absent, down")])
def test_missing_reports_are_blamed_on_the_network_only_if_no_node_is_down(down, remedy):
    observed = Observed(line_scenario())
    observed.feed.down.update(down)
    grants = [GrantOutcome(slot, 0, 0, UNKNOWN, 0, [1], [UNKNOWN]) for slot in range(50)]
    assert remedy in problems(observed.advance(50, {"grants": grants}))["outcomes-unknown"]


def test_a_late_sender_is_not_blamed_on_grants_alone():
    cause = CAUSES.index("late")
    grants = [GrantOutcome(slot, 0, 0, MISSED, cause, [1], [MISSED]) for slot in range(50)]
    found = problems(Observed(line_scenario()).advance(50, {"grants": grants}))
    assert "a sender woke late or got its schedule late" in found["slots-missed"]
