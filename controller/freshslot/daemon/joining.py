"""Add the nodes that ask to join to the scenario, and drop those that have long been gone.

A node is added after the others, so the run goes on. To drop one would number the others anew,
which takes a new run. That is therefore left until a join or a reload changes the scenario anyway.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

from freshslot.control.controller import Controller
from freshslot.control.discovery.admission import FORGOTTEN_AFTER_US
from freshslot.scenario.discovery import most_nodes, name_obstacle, with_joined
from freshslot.scenario.model import Scenario
from freshslot.text import seconds, some_of


class MembershipChange(NamedTuple):
    joining: Sequence[str]
    dropped: Container[str]
    reason: str

    def apply(self, scenario: Scenario) -> tuple[Scenario, str]:
        kept = joined_names(scenario, self.dropped)
        return with_joined(scenario, [*kept, *self.joining]), self.reason


def joined_names(scenario: Scenario, dropped: Container[str]) -> list[str]:
    return [node.name for node in scenario.nodes if node.has_joined and node.name not in dropped]


def droppable(controller: Controller, now_us: int) -> set[str]:
    """Return no node while a new run would have to wait for some that are out of reach."""
    if controller.source.absent_senders(now_us):
        return set()
    joined = joined_names(controller.network.config.scenario, ())
    return controller.sessions.long_gone(now_us).intersection(joined)


def next_membership_change(controller: Controller, now_us: int) -> MembershipChange | None:
    """Refuse the applicants that cannot join, and return the change that admits the others."""
    config, admission = controller.network.config, controller.sessions.admission
    scenario, dropped = config.scenario, droppable(controller, now_us)
    applicants = [name for name in admission.take_applicants() if name not in config.node_index]
    if not (applicants and scenario.discovers_links):
        return None
    most = most_nodes(scenario)
    joining: list[str] = []
    for name in applicants:
        if obstacle := name_obstacle(scenario, name):
            admission.refuse(name, "unknown_node", obstacle)
        elif len(config.names) - len(dropped) + len(joining) >= most:
            away = seconds((FORGOTTEN_AFTER_US + config.lease_us) / 1e6)
            admission.refuse(
                name,
                "full",
                f"the network is full, since this scenario has room for {most} nodes; a node that "
                f"has been away for {away} gives up its place",
            )
        else:
            joining.append(name)
    if not joining:
        return None
    reason = f"admitting {some_of(map(repr, joining))}"
    if dropped:
        reason += f"; long gone, and dropped: {some_of(map(repr, sorted(dropped)))}"
    return MembershipChange(joining, dropped, reason)
