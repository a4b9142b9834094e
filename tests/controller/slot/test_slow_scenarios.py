"""`slot: auto` and `policy: auto` with duty cycles, targets, slow sampling and large updates."""

import pytest

import freshslot
from freshslot.scenario.auto_slot import as_chosen
from freshslot.scenario.model import PolicyChoice
from freshslot.slot.choice import choose_slot
from freshslot.slot.options import SlotOptions
from freshslot.study.pace import Pace, coarsened
from freshslot.study.resolve import resolve
from freshslot.study.simulate import simulate
from freshslot_agent.internal import NodeTiming, frames
from support.harness.testbed import Bed, Radio

WIFI, SLOW = (100, 1.4), (200, 8)
DEADLINE = {"type": "threshold", "threshold": 10}


def network(edges, *flows, **keys):
    """Flows go to `z` unless they say otherwise."""
    links = [{"between": list(ends), "reliability": 0.9} for ends in edges.split()]
    flows = [{"to": "z", **flow} for flow in flows]
    return freshslot.load_scenario({"slot": "auto", "links": links, "flows": flows, **keys})


def timings(scenario, radio=WIFI, mtu=1400):
    def airtime_us(size):
        return int(radio[0] + radio[1] * size)

    return [NodeTiming(node.name, airtime_us, mtu, [200], 75, 2000) for node in scenario.nodes]


def outcome(scenario, option, slots):
    """The targets missed, and the sum of the ages in seconds."""
    pairs = simulate(as_chosen(scenario, option), None, slots, 3, option.lag).pairs
    missed = sum(pair.target_met is False for pair in pairs)
    return missed, sum(pair.counted_age + 0.5 for pair in pairs) * option.slot_us / 1e6


@pytest.mark.parametrize(
    ("scenario", "radio", "others", "slots"),
    [
        (
            network("az bz", {"source": "a", "target": "12ms"}, {"source": "b", "payload": 20_000}),
            SLOW,
            [200, 350, 600, 1400],
            50_000,
        ),
        (
            network(
                "ab bz",
                {"source": "a", "payload": 10_000},
                {"source": "b"},
                duty_cycle="0.1%",
                policy="relay-index",
            ),
            WIFI,
            [700, 1400],
            1_000_000,
        ),
        (
            network(
                "ab bz",
                {
                    "source": "a",
                    "payload": 50_000,
                    "sampling": {"type": "periodic", "period": "4s"},
                },
                {"source": "b"},
            ),
            SLOW,
            [200, 500, 1400],
            100_000,
        ),
        (
            network("ab bc cz", {"source": "a", "payload": 300_000}, {"source": "b"}),
            WIFI,
            [700, 1400],
            100_000,
        ),
    ],
    ids=["target", "duty", "sampling", "large"],
)
def test_the_slot_is_within_a_tenth_of_the_best(scenario, radio, others, slots):
    nodes = timings(scenario, radio)
    options = SlotOptions(scenario, nodes, 0, None)
    sizes = (min(options.sizes, key=lambda size: abs(size - other)) for other in others)
    _, least_age = min(outcome(scenario, options.shortest(size), slots) for size in sizes)
    missed, age = outcome(scenario, choose_slot(scenario, nodes), slots)
    assert missed == 0 and age < 1.1 * least_age


def test_the_frame_is_one_that_the_policy_can_run_with():
    flows = {"source": "a", "payload": 1300}, {"source": "b", "weight": 1000}
    free, ahead = (
        network("az bz", *flows, packing=True, policy=policy)
        for policy in ("relay-index", "look-ahead")
    )
    assert choose_slot(free, timings(free, SLOW)).frame_bytes < 1300
    assert choose_slot(ahead, timings(ahead, SLOW)).frame_bytes >= 1300 + frames.OVERHEAD_BYTES


@pytest.mark.parametrize(
    ("scenario", "mtu", "complaint"),
    [
        (network("az", {"source": "a", "payload": "1MiB"}), 255, "lower its `payload` to 913,408"),
        (network("az", {"source": "a"}, lease="1min", policy="timetable"), 40, "`lease` needs"),
    ],
)
def test_a_radio_too_small_for_any_slot_is_named_as_the_cause(scenario, mtu, complaint):
    with pytest.raises(freshslot.InputError, match=complaint):
        choose_slot(scenario, timings(scenario, mtu=mtu))


@pytest.mark.computing
@pytest.mark.parametrize(
    "scenario",
    [
        network("ab bz", {"source": "a", "payload": 16}, policy="timetable", lease="10min"),
        network("az bz", {"source": "a", "payload": "140kB"}, {"source": "b"}),
    ],
    ids=["small update on lease", "large update"],
)
def test_a_live_run_starts_and_delivers(scenario):
    summary = Bed(scenario, radio=Radio(1e-3, byte_s=1e-6)).start().run(6).finish()
    assert all(pair["updates"] >= 2 for pair in summary["pairs"])


def test_a_coarsened_scenario_has_the_same_costs():
    costs = [
        {"cost": {"type": "power", "exponent": 2}},
        {"cost": {"type": "threshold", "threshold": 600}},
        {"cost": {"type": "table", "values": [age // 300 for age in range(1200)]}},
        {"cost": {"type": "exp", "rate": 0.0005}},
        {"sampling": {"type": "periodic", "period": 3000}},
    ]
    flows = ({"source": source, **cost} for source, cost in zip("abcde", costs, strict=True))
    scenario = network("az bz cz dz ez", *flows, slot="10ms", duty_cycle="0.1%")
    factor = Pace(scenario).coarsening(scenario)
    policy = PolicyChoice(name="relay-index")
    fine = simulate(scenario, policy, 600_000).pairs
    coarse = simulate(coarsened(scenario, factor), policy, 600_000 // factor).pairs
    assert factor == 20
    assert [p.mean_cost for p in coarse] == pytest.approx([p.mean_cost for p in fine], rel=0.1)


@pytest.mark.computing
def test_the_policy_is_within_a_tenth_of_the_best_under_a_low_duty_cycle():
    floods = ({"source": node, "to": "all"} for node in "abcdefgh")
    keys = {"duty_cycle": "0.1%", "packing": True, "interference": "two-hop"}
    scenario = network("ab bc cd de ef fg gh", *floods, slot="10ms", policy="auto", **keys)
    chosen = resolve(scenario, scenario.policy)[1].name
    costs = {
        policy: freshslot.simulate(scenario, policy, slots=200_000).cost
        for policy in {chosen, "relay-index", "age-difference"}
    }
    assert costs[chosen] < 1.1 * min(costs.values())


@pytest.mark.parametrize("payload", [32, "15kB"])
def test_the_policy_is_not_one_that_saves_by_giving_a_flow_up(payload):
    cmd = {"source": "z", "to": "a", "cost": DEADLINE, "weight": 1e-6}
    scenario = network("az", cmd, {"source": "a", "payload": payload}, slot="10ms")
    assert freshslot.simulate(scenario, "auto", slots=20_000).pairs[0].mean_age < 80


def test_targets_are_checked_over_many_frames_of_a_low_duty_cycle():
    keys = {"slot": "10ms", "duty_cycle": "0.01%", "duty_window": "24h"}
    scenario = network("az", {"source": "a", "target": 7000}, **keys)
    report = freshslot.check_targets(scenario)
    assert report.slots >= 100 * 10_000 and report.slot_seconds == 0.01
    assert report.pairs[0].mean_cost == pytest.approx((10_000 / 0.9 + 1) / 2, rel=0.12)
