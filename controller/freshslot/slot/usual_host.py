"""Settle `slot: auto` where there is no node to measure, by the timing of a usual host."""

from collections.abc import Callable

from freshslot.policies.registry import has_slots
from freshslot.scenario.auto_slot import USUAL_CLOCK_ERROR_US, USUAL_LATENESS_US, as_chosen
from freshslot.scenario.discovery import as_assumed
from freshslot.scenario.model import Node, PolicyChoice, Scenario
from freshslot.scenario.movement import with_true_links
from freshslot.slot.choice import choose_slot
from freshslot.slot.trials import mean_lag
from freshslot_agent.internal import NodeTiming, simulated_airtime_us

_ROUND_TRIP_US = 2000
_WORK_US = 20
"""A usual host takes this long to seal a frame and to code its report."""
CONTROLLER_WORK_US = 90


def on_usual_hosts(
    scenario: Scenario,
    lag: int | None,
    policy: PolicyChoice | None = None,
) -> tuple[Scenario, int]:
    """Return the scenario and the lag to simulate. A given lag is held, as in a live run.

    The scenario gets the links that its positions give. If it has a slot of its own, it keeps that,
    and its lag is 0 unless given.
    """
    known = with_true_links(scenario, 0)
    if not scenario.slot_is_auto:
        return known, lag or 0
    nodes = [
        usual_timing(node, scenario.frame_bytes, simulated_airtime_us) for node in scenario.nodes
    ]
    policy = policy or scenario.policy
    # Whatever is simulated needs a slot that holds a frame.
    asked = as_assumed(scenario).model_copy(
        update={"policy": policy if has_slots(policy.name) else PolicyChoice()}
    )
    choice = choose_slot(asked, nodes, CONTROLLER_WORK_US, lag)
    return as_chosen(known, choice), mean_lag(choice)


def usual_timing(node: Node, frame_bytes: int, airtime_us: Callable[[int], int]) -> NodeTiming:
    mtu = min(frame_bytes, max((each.frame_bytes for each in node.delays), default=frame_bytes))
    return NodeTiming(
        name=node.name,
        airtime_us=airtime_us,
        mtu=mtu,
        lateness_us=[USUAL_LATENESS_US],
        clock_error_us=USUAL_CLOCK_ERROR_US,
        round_trip_us=_ROUND_TRIP_US,
        work_us=_WORK_US,
    )
