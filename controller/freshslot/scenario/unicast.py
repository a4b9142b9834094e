"""Say which scenarios can send unicasts in their slots, and apply the mode once it is chosen."""

from freshslot.scenario.model import ModeChoice, Scenario
from freshslot.scenario.numbering import has_duty_cycle


def unicast_obstacle(scenario: Scenario) -> str | None:
    """Say why the scenario's slots need broadcasts, or return None."""
    if scenario.lease_s is not None:
        return "nodes on `lease` fall back on broadcasts"
    if has_duty_cycle(scenario):
        return "a `duty_cycle` cannot count a radio's retries"
    for flow in scenario.flows:
        if len(flow.destinations) > 1 or flow.overhear:
            return f"a frame of flow {flow.name!r} is for several receivers"
    return None


def in_mode(scenario: Scenario, mode: ModeChoice) -> Scenario:
    """A unicast may go in parts, so it is the slot and not the radio that limits its size."""
    frame_bytes = mode.frame_bytes if mode.is_unicast and mode.frame_bytes else scenario.frame_bytes
    return scenario.model_copy(update={"mode_choice": mode, "frame_bytes": frame_bytes})


def with_retries(scenario: Scenario) -> Scenario:
    """Return the scenario for a trial, in which a link has all the tries that fit a slot."""
    tries = scenario.mode_choice.tries if scenario.mode_choice else 1
    if tries == 1:
        return scenario
    links = tuple(
        link  # All the tries of a slot fall in the same outage.
        if link.burst
        else link.model_copy(update={"reliability": 1 - (1 - link.reliability) ** tries})
        for link in scenario.links
    )
    return scenario.model_copy(update={"links": links})
