"""What a simulation takes for granted in its own favour."""

from freshslot._text import printable, seconds, some_of
from freshslot.scenario._model import Scenario


def without_a_rate(scenario: Scenario) -> list[str]:
    """The flows of applications that are taken to sample on demand."""
    fed = (flow for flow in scenario.flows if flow.sampling.type == "application")
    return [flow.name for flow in fed if flow.sampling.model == "on-demand"]


def assumptions(scenario: Scenario, knows_channel: bool) -> tuple[str, ...]:
    """Each completes "assumes that"."""
    found = ["a frame fits in its slot, no grant is missed, and reports return within the lag"]
    if scenario.slot_is_auto:
        found.append(
            f"`slot: auto` comes to {seconds(scenario.slot_s)}, though no node was timed; "
            "give the --slot and --lag that it chooses in a live run"
        )
    if flows := without_a_rate(scenario):
        found.append(
            f"the application always has a fresh sample for {printable(some_of(flows))}; "
            "state its rate, like `sampling: {type: application, period: 100ms}`"
        )
    if any(link.changes for link in scenario.links):
        found.append("the policy knows of each change in a link at once, without probing")
    if knows_channel:
        found.append("the policy knows which links will deliver in the slot that it chooses")
    return tuple(found)
