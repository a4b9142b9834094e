import pickle
import random
import re
from pathlib import Path

import pytest

from freshslot.accounting.counters import NodeCounters
from freshslot.accounting.feed import (
    NODE_EVENTS,
    REJECTIONS,
    Change,
    ClosedSlots,
    Fresh,
    Note,
    RunInfo,
)
from freshslot.accounting.figures import RunFigures
from freshslot.monitor.live import LiveRun
from freshslot.monitor.metrics import Exposition
from freshslot.scenario.cost import cost_at
from freshslot.scenario.model import Cost, Destination, Flow
from support.harness.networks import line
from support.harness.testbed import Bed
from support.synthetic_feed import Observed, SyntheticFeed, line_scenario
from support.watched import scrape

ROOT = Path(__file__).parents[3]
SLOT_US = 10_000
COSTS = [
    Cost(),
    Cost(type="power", exponent=12.5),
    Cost(type="exp"),
    Cost(type="threshold", threshold=6),
    Cost(type="table", values=(0.0, 0.1, 0.1, 7e9)),
]


def drawn_scenario(rng):
    flows = [
        Flow(
            name=name,
            source="a",
            destinations=(
                Destination(node="c", weight=rng.choice([0.3, 1, 1e4]), cost=rng.choice(COSTS)),
            ),
        )
        for name in rng.sample("wxyz", rng.randint(1, 4))
    ]
    return line_scenario().model_copy(update={"flows": tuple(flows)})


def drawn_events(rng, scenario):
    """Updates, outages, late reports, reloads and restarts of agents."""
    slot, counts, rejected = 0, {}, 0
    status = SyntheticFeed(scenario).status()
    while True:
        if rng.random() < 0.08:
            scenario = drawn_scenario(rng)
            status = SyntheticFeed(scenario).status()
            yield "change", Change(scenario, "p", "reload")
        if rng.random() < 0.08:
            counts = {}
            yield "note", Note(slot, "restarted", "a")
        end, fresh = slot + rng.choice([1, 1, 3, 10, 10, 500]), []
        for at in sorted(rng.randint(slot, end) for _ in range(rng.choice([0, 0, 1, 4]))):
            arrived_us = at * SLOT_US - rng.choice([10, 5000, 40 * SLOT_US])
            stamp_us = arrived_us - rng.randrange(3 * SLOT_US)
            fresh.append(Fresh(at, rng.randrange(len(scenario.flows)), stamp_us, arrived_us))
        yield "slots_closed", ClosedSlots(slot := end, 0, [], fresh, rng.randrange(2))
        event, rejected = rng.choice(["forged", "a_new_one"]), rejected + rng.randrange(2)
        counts = {**counts, event: counts.get(event, 0) + rng.randrange(3)}
        nodes = [status.nodes[0]._replace(counters=counts), *status.nodes[1:]]
        times_s = [rng.random() / 1000 for _ in range(3)]
        changed = {"nodes": nodes, "rejected": {"flood": rejected}, "decision_times_s": times_s}
        yield "status", status._replace(**changed)


@pytest.mark.parametrize("seed", range(12))
def test_no_counter_ever_falls(seed):
    rng = random.Random(seed)
    run = RunInfo(drawn_scenario(rng), "p", 0, None)
    in_slot_process, live, highest = RunFigures(run), LiveRun(RunFigures(run), "run"), {}
    for _, (kind, event) in zip(range(200), drawn_events(rng, run.scenario), strict=False):
        getattr(in_slot_process, kind)(event)
        if rng.random() < 0.05:
            live = LiveRun(pickle.loads(pickle.dumps(in_slot_process)), "run", live.restarts + 1)
        elif kind != "status" or rng.random() < 0.8:  # an observer that is behind gets none
            getattr(live, kind)(event)
        now = {
            (sample.name, *sample.labels.values()): sample.value
            for family in Exposition(live).collect()
            if family.type != "gauge"
            for sample in family.samples
        }
        assert [key for key, value in now.items() if not value >= highest.get(key, 0)] == []
        highest |= now
    assert live.restarts > 0 < live.totals.changes
    assert highest["freshslot_node_events_total", "a", "forged"] > 0


def mean_cost(before, after, prefix):
    names = f"{prefix}cost_integral_total", f"{prefix}cost_overflow_integral_total"
    risen = sum(after[key] - before[key] for key in after if key[0] in names)
    return risen / (after["run_seconds_total",] - before["run_seconds_total",])


@pytest.mark.parametrize("prefix", ["", "network_"])
@pytest.mark.parametrize("outage_slots", [500, 4_000_000])
@pytest.mark.parametrize("age", [2, 30, 50])
def test_the_rate_is_the_true_cost_during_an_outage_and_after_it(age, outage_slots, prefix):
    cost = Cost(type="exp")
    observed = Observed(line_scenario(cost=cost, weight=0.3))

    def scrape_after(slots, served):
        first = observed.feed.slot
        observed.feed.slot += slots
        stamps = [(at, (at - age) * SLOT_US) for at in range(first, first + slots * served)]
        fresh = [Fresh(at, 0, stamp_us, stamp_us) for at, stamp_us in stamps]
        observed.live.slots_closed(ClosedSlots(first + slots, 0, [], fresh, 0))
        return scrape(observed.live)

    steady, short = scrape_after(10, True), scrape_after(80, False)
    true = 0.3 * sum(cost_at(cost, age + 1 + n) for n in range(80)) / 80
    assert mean_cost(steady, short, prefix) == pytest.approx(true)
    before, after = scrape_after(outage_slots, False), scrape_after(500, True)
    assert mean_cost(before, after, prefix) == pytest.approx(0.3 * cost_at(cost, age), rel=1e-3)


def test_every_event_and_rejection_starts_at_zero():
    def named(pattern, folder):
        texts = (path.read_text() for path in (ROOT / folder).rglob("*.py"))
        return {name for text in texts for name in re.findall(pattern, text)}

    events = named(r'counters\["(\w+)"', "agents")
    causes = named(r'(?:\.reject|Refusal|on_refusal)\(\s*"(\w+)"', "controller")
    assert "forged" in events <= set(NODE_EVENTS)
    assert "flood" in causes <= set(REJECTIONS)
    samples = scrape(Observed(line_scenario()).live)
    assert {samples["node_events_total", event, "a"] for event in events} == {0}
    assert samples["node_overslept_seconds_total", "a"] == 0
    assert {samples["rejected_total", cause] for cause in causes} == {0}


def test_a_restarted_agents_events_add_to_the_last_ones():
    observed = Observed(line_scenario())
    for count in (5, 7):
        nodes = [node._replace(counters={"forged": count}) for node in observed.feed.status().nodes]
        observed.advance(1, nodes=nodes).live.note(Note(0, "restarted", "a"))
    samples = scrape(observed.live)
    assert [samples["node_events_total", "forged", node] for node in "ab"] == [12, 7]


def test_time_overslept_adds_up_over_a_node_s_agents():
    bed, counters = Bed(line("ab")).start().run(1), NodeCounters()
    for _ in range(2):
        bed.agents["a"].stall(300_000)
        counters.take(bed.run(1.5).daemon.latest.nodes[0], 0)
        counters.restart()
        bed.start_agent("a")
        bed.run(1)
    assert counters.overslept_s == pytest.approx(0.6, abs=0.1)
