"""What a simulation takes for granted in its own favour."""

from typing import TYPE_CHECKING

from freshslot.scenario.model import Scenario
from freshslot.text import printable, seconds, some_of

if TYPE_CHECKING:
    from freshslot.planner.planner import Planner


def without_a_rate(scenario: Scenario) -> list[str]:
    """Return the flows of applications that are taken to sample on demand."""
    fed = (flow for flow in scenario.flows if flow.sampling.type == "application")
    return [flow.name for flow in fed if flow.sampling.model == "on-demand"]


def assumptions(planner: "Planner") -> tuple[str, ...]:
    """Return clauses that each complete the words "assumes that"."""
    scenario = planner.network.scenario
    found = ["a frame fits in its slot, no grant is missed, and reports return within the lag"]
    if choice := scenario.slot_choice:
        found.append(
            f"`slot: auto` comes to {seconds(scenario.slot_s)} and frames of {choice.frame_bytes} "
            "bytes, as on usual hosts, since no node was timed; "
            "for your own, give the slot, frame and lag that a live run chooses"
        )
    if scenario.is_unicast:
        found.append("a unicast is tried once; `emulate` has the radio's retries")
    if flows := without_a_rate(scenario):
        found.append(
            f"the application always has a fresh sample for {printable(some_of(flows))}; "
            "state its rate, like `sampling: {type: application, period: 100ms}`"
        )
    if any(link.changes for link in scenario.links):
        found.append("the policy knows of each change in a link at once, without probing")
    if scenario.has_range:
        found.append(
            "the policy knows every link, and each change at once, without probing; "
            "`freshslot emulate` gives the realistic figure"
        )
    if planner.rule.table is not None:
        share = "up to 1 in 25 under `lease`" if scenario.lease_s else "1 in 65"
        found.append(f"a timetable gives no slot to probes, which live take {share}")
    if planner.needs_channel_state:
        found.append("the policy knows which links will deliver in the slot that it chooses")
    return tuple(found)
