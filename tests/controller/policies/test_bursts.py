"""No rule that knows of an outage spends the other flows' slots on it."""

import pytest

import freshslot


def beside_a_bursty_flow(**steady):
    links = [
        {"between": ["a", "sink"], "reliability": 0.7, "burst": 30},
        {"between": ["b", "sink"], "reliability": 1},
    ]
    flows = [{"source": "a", "to": "sink"}, {"source": "b", "to": "sink", **steady}]
    return {"links": links, "flows": flows}


@pytest.mark.parametrize(
    ("policy", "steady"), [("relay-index", {}), ("age-debt", {}), ("age-debt", {"target": 2})]
)
def test_a_steady_flow_goes_on_through_anothers_outage(policy, steady):
    scenario = beside_a_bursty_flow(**steady)
    ours, turns = (freshslot.simulate(scenario, p, slots=30_000) for p in (policy, "round-robin"))
    assert ours.pairs[1].mean_age < 2
    assert ours.cost < 1.1 * turns.cost
