"""Why nothing arrives, with the real controller and nodes in virtual time."""

import pytest

from freshslot.accounting.feed import DELIVERED, ClosedSlots, Fresh, GrantOutcome
from freshslot.monitor.http import state
from freshslot.monitor.status import status_lines
from freshslot.scenario.load import scenario_from_data
from freshslot_agent.protocol import messages as wire
from support.harness.networks import line, with_policy
from support.harness.testbed import Bed
from support.sealing import seal
from support.synthetic_feed import Observed
from support.watched import scrape, watch


def star(weights, **link):
    links = [{"from": name, "to": "hub", **link} for name in weights]
    flows = [{"source": name, "to": "hub", "weight": weight} for name, weight in weights.items()]
    return scenario_from_data({"slot": "20ms", "links": links, "flows": flows})


def distort(bed, node, change):
    """`change` gives what the node's radio makes of each frame, if anything."""
    agent = bed.agents[node]
    hear = agent.hear
    agent.hear = lambda frame: (changed := change(frame)) and hear(changed)


def of_another_run(frame):
    return seal(frame.opened._replace(run=frame.opened.run + 1))


def refuse_for_size(bed):
    def transmit(_):
        bed.agents["a"].logic.counters["oversized_frames"] += 1
        return wire.RADIO_FAILED

    bed.agents["a"].transmit = transmit


CHAIN = line("abc", reliability=0.9, slot="20ms")
SIZES = line(
    "ab",
    slot="20ms",
    flows=[{"name": str(n), "source": "a", "to": "b", "payload": n} for n in (32, 1300)],
)
FAULTS = {
    "deaf sink": (CHAIN, lambda bed: distort(bed, "c", lambda _: None), "deaf", "c hears no frame"),
    "deaf relay": (
        CHAIN,
        lambda bed: distort(bed, "b", lambda _: None),
        "deaf",
        "b hears no",
    ),
    "other run": (CHAIN, lambda bed: distort(bed, "c", of_another_run), "other-run", "another run"),
    "cut short": (CHAIN, lambda bed: distort(bed, "b", lambda f: f[:40]), "damaged", "reach b"),
    "refused": (CHAIN, refuse_for_size, "too-large", "radio of a"),
    "no source": (CHAIN, lambda bed: bed.kill_agent("a"), "not-sent", "a is not up"),
    "no relay": (CHAIN, lambda bed: bed.kill_agent("b"), "not-sent", "nobody sent"),
    "one link": (
        star({"a": 1, "b": 1}),
        lambda bed: bed.set_reliability("a", "hub", 0),
        "link",
        "all that a sends",
    ),
}


def assert_every_view_says(live, caplog, reason, words):
    shown = state(live)
    (text,) = [p["text"] for p in shown["problems"] if p["kind"] == f"nothing-arrives-{reason}"]
    assert words in text
    assert f"error: {text}" in status_lines(shown, 10)
    (logged,) = [message for message in caplog.messages if message.startswith("Nothing arrives")]
    assert logged.endswith(text.partition(": ")[2])
    counted = {key[1] for key, n in scrape(live).items() if key[0] == "starved_pairs" and n}
    assert counted == {pair["starved_reason"] for pair in shown["pairs"]} - {None} == {reason}


@pytest.mark.parametrize("after_s", [0, 3])
@pytest.mark.parametrize("fault", FAULTS)
def test_every_view_gives_the_same_reason(fault, after_s, caplog):
    scenario, spoil, reason, words = FAULTS[fault]
    bed = Bed(scenario).start()
    live = watch(bed)
    spoil(bed.run(after_s))
    bed.referee.excused = set(bed.paths)
    bed.run(12)
    assert_every_view_says(live, caplog, reason, words)


@pytest.mark.parametrize("policy", ["age-debt", "timetable"])
def test_the_policy_is_not_blamed_while_a_pair_recovers_from_a_fault(policy, caplog):
    bed = Bed(with_policy(CHAIN, policy)).start()
    live = watch(bed)
    bed.referee.excused = set(bed.paths)
    bed.run(1).kill_agent("a")
    bed.run(9).start_agent("a")
    bed.run(5)
    assert state(live)["pairs"][0]["starved_reason"] is None
    assert "a is not up" in caplog.text
    assert "the policy grants no slot" not in caplog.text and "no cause" not in caplog.text


def test_frames_too_large_for_the_receivers_mtu_are_named(caplog):
    bed = Bed(SIZES).start(without="b")
    live = watch(bed)
    bed.radio = bed.radio._replace(mtu=1280)
    bed.start_agent("b")
    distort(bed, "b", lambda frame: len(frame) <= 1280 and frame)
    bed.referee.excused = set(bed.paths)
    bed.run(12)
    assert_every_view_says(live, caplog, "too-large", "up to 1,400 bytes, and b takes 1,280")


def test_a_link_that_carries_only_the_smaller_frames_is_named(caplog):
    bed = Bed(with_policy(SIZES, "round-robin"), links="fixed").start()
    live = watch(bed)
    distort(bed, "b", lambda frame: len(frame) <= 1280 and frame)
    bed.referee.excused = set(bed.paths)
    bed.run(7)
    assert_every_view_says(live, caplog, "too-large", "32 bytes from a, but none of 1,300")


def test_a_flow_waits_for_its_program_until_that_publishes(caplog):
    bed = Bed(line("ab", slot="20ms", sampling="application")).start()
    live = watch(bed)
    bed.run(7)
    assert_every_view_says(live, caplog, "not-sent", "publishing at a")
    bed.agents["a"].publish("a", bed.agents["a"].sample(32))
    bed.run(1)
    assert state(live)["problems"] == []


@pytest.mark.computing
@pytest.mark.parametrize(
    "scenario",
    [
        line("abcd", reliability=0.15, slot="20ms"),
        star({"a": 1, "b": 1, "c": 1}, reliability=0.5, burst=10),
        star({"a": 1000, "b": 1, "c": 0.01}, reliability=0.6),
    ],
    ids=["lossy", "bursty", "weighted"],
)
def test_a_healthy_lossy_run_beside_another_run_raises_no_alarm(scenario, caplog):
    bed = Bed(with_policy(scenario, "relay-index"), links="fixed").start()
    live, seen = watch(bed), set()
    for _ in range(60):
        for agent in bed.run(1).agents.values():
            agent.logic.counters["foreign"] += 50
        seen |= {problem["kind"] for problem in state(live)["problems"]}
    assert not {kind for kind in seen if kind.startswith(("nothing", "starved", "under"))}
    assert "Nothing arrives" not in caplog.text
    assert all(pair["updates"] for pair in state(live)["pairs"])


@pytest.mark.parametrize(("every", "condition"), [(8, "ok"), (96, "underserved")])
def test_a_flow_that_has_always_been_starved_is_not_ok(every, condition):
    observed = Observed(star(dict.fromkeys("abcdefgh", 1)))
    senders = [slot % every if slot % every < 8 else 0 for slot in range(1200)]
    grants = [GrantOutcome(s, n, n, DELIVERED, 0, [8], [DELIVERED]) for s, n in enumerate(senders)]
    fresh = [Fresh(s + 1, n, s * 20_000, s * 20_000 + 9) for s, n in enumerate(senders)]
    shown = state(observed.advance(1200, ClosedSlots(1200, 0, grants, fresh, 0)._asdict()).live)
    assert [pair["condition"] for pair in shown["pairs"]] == ["ok", *[condition] * 7]
    assert bool(shown["problems"]) == (condition != "ok")


def test_a_pause_is_held_against_no_pair():
    observed = Observed(CHAIN).advance(100).advance(5000, {"fresh": []}, phase="paused")
    for batch in ({"fresh": []}, None):
        assert state(observed.advance(20, batch).live)["problems"] == []
