"""A scenario as the controller runs it: numbered, in microseconds, and cut to each node's part."""

from itertools import pairwise
from typing import Literal

from freshslot.policies.registry import has_slots
from freshslot.scenario.delays import allowances
from freshslot.scenario.model import ModeChoice, Scenario
from freshslot.scenario.numbering import Network, duty_shares
from freshslot_agent.internal import wire

Impose = Literal["topology", "loss"] | None
_FRAME_LIST_US, _FRAME_LIST_US_PER_NODE, _LEAST_FRAME_LIST_SLOTS = 100_000, 2_000, 4
"""Large networks list what they hear less often, so that the lists stay near 500 a second."""


class Configuration(Network):
    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        everyone = range(len(self.names))
        self.members = [
            everyone if flow.relays is None else {flow.source, *flow.relays, *flow.destinations}
            for flow in self.flows
        ]
        self.slot_us = round(scenario.slot_s * 1e6)
        guard_s = scenario.slot_s / 10 if scenario.guard_s is None else scenario.guard_s
        self.guard_us = round(guard_s * 1e6)
        self.lease_us = round((scenario.lease_s or 0) * 1e6)
        self.probe_bytes = max((flow.payload_bytes for flow in scenario.flows), default=0)
        list_us = max(
            _FRAME_LIST_US,
            _FRAME_LIST_US_PER_NODE * len(everyone),
            _LEAST_FRAME_LIST_SLOTS * self.slot_us,
        )
        self.frame_list_us = min(list_us, wire.LONGEST_SPAN_US) if scenario.discovers_links else 0
        self.duty_shares = duty_shares(scenario)
        window_us = min(round(scenario.duty_window_s * 1e6), wire.NEVER)
        self.duty_windows_us = [
            window_us if node.duty_cycle or scenario.duty_cycle else 0 for node in scenario.nodes
        ]
        """0 tells a node that the scenario states no duty cycle for it, not even 100%."""
        self.usable_links = self._usable_links()
        """The interference rule lets frames be sent on these links, and on no others."""
        self.useful_links = self._useful_links()

    def is_numbered_like(self, other: "Configuration") -> bool:
        """Whether every number on the wire and in the feed means the same in both."""
        return (
            (self.names, self.ends, self.sources) == (other.names, other.ends, other.sources)
            and self.pair_index == other.pair_index
            and [f.name for f in self.scenario.flows] == [f.name for f in other.scenario.flows]
        )

    def keeps_numbers_of(self, old: "Configuration") -> bool:
        """Say whether the old nodes and flows keep their numbers, with any more after them.

        Only under discovery can there be more.
        """
        if not (self.scenario.discovers_links and old.scenario.discovers_links):
            return self.is_numbered_like(old)
        nodes, flows = len(old.names), len(old.flows)
        return (
            (self.names[:nodes], self.sources[:flows]) == (old.names, old.sources)
            and {(k, n) for k, n in self.pair_index if k < flows and n < nodes}
            == old.pair_index.keys()
            and [f.name for f in self.scenario.flows[:flows]]
            == [f.name for f in old.scenario.flows]
        )

    def welcomes_like(self, old: "Configuration", impose: Impose) -> bool:
        """Say whether all that the old configuration told its nodes still holds."""
        nodes, flows = len(old.names), len(old.flows)
        return self.keeps_numbers_of(old) and (
            self._told(impose, nodes, flows) == old._told(impose, nodes, flows)
        )

    def neighbours(self, node: int) -> list[int]:
        links = self.links_from[node] + self.links_to[node]
        return sorted({end for link in links for end in self.ends[link]} - {node})

    def probed_links(self, sender: int) -> list[int]:
        """Return the links that one probe of this node tests."""
        return [link for link in self.links_from[sender] if link in self.usable_links]

    def flows_at(self, node: int) -> tuple[wire.FlowRow, ...]:
        return tuple(
            wire.FlowRow(
                number,
                flow.name,
                flow.source,
                (number, node) in self.pair_index,
                flow.payload_bytes,
                flow.sampling.type,
                flow.sampling.period_slots,
                float(flow.sampling.probability),
                self._only_from(number, node),
                self._destination_names(number) if node == self.sources[number] else (),
            )
            for number, flow in enumerate(self.scenario.flows)
            if node in self.members[number]
        )

    def delays_at(self, node: int, timed: ModeChoice | None) -> tuple[wire.DelayRow, ...]:
        """A survey's delays are those of broadcasts, and come before this run's own."""
        rows = () if timed and timed.is_unicast else allowances(self.scenario.nodes[node])
        return tuple(map(wire.DelayRow._make, rows or (timed.delays_us if timed else ())))

    def imposed_at(self, node: int, impose: Impose) -> tuple[wire.ImposedRow, ...] | None:
        links = self.scenario.links
        return impose and tuple(
            wire.ImposedRow(self.ends[i][0], links[i].reliability if impose == "loss" else 1.0)
            for i in self.links_to[node]
        )

    def _destination_names(self, flow: int) -> tuple[str, ...]:
        return tuple(self.names[node] for node in self.flows[flow].destinations)

    def _only_from(self, flow: int, node: int) -> int:
        path = self.flows[flow].path
        if not path or node not in path[1:] or self.flows[flow].wide:
            return -1
        return path[path.index(node) - 1]

    def _told(self, impose: Impose, nodes: int, flows: int) -> tuple[object, ...]:
        """Return what is told of the first so many nodes and flows."""
        scenario = self.scenario
        return (
            self.guard_us,
            self.lease_us,
            scenario.encrypt,
            scenario.discovers_links,
            [
                None if flow.relays is None else {node for node in members if node < nodes}
                for flow, members in zip(self.flows[:flows], self.members, strict=False)
            ],
            self.duty_shares[:nodes],
            self.duty_windows_us[:nodes],
            (self.packs or not has_slots(scenario.policy.name))
            and [flow.path and (flow.path, flow.wide) for flow in self.flows[:flows]],
            [(node.address, node.delays) for node in scenario.nodes[:nodes]],
            [(flow.payload_bytes, flow.sampling) for flow in scenario.flows[:flows]],
            impose == "loss" and [link.reliability for link in scenario.links],
        )

    def _usable_links(self) -> set[int]:
        if self.scenario.interference.type in ("groups", "actions"):
            return {link for action in self.actions() for link, _ in action}
        return set(range(len(self.ends)))

    def _useful_links(self) -> set[int]:
        """The links that some flow could take. No slot is spent on probing the others."""
        useful: set[int] = set()
        left = set(self.usable_links)
        for flow, members, stated in zip(
            self.flows, self.members, self.scenario.flows, strict=True
        ):
            hops, ends = set(pairwise(flow.path or ())), flow.destinations
            for link in left:
                sender, receiver = self.ends[link]
                if (sender, receiver) in hops or (
                    (not flow.path or stated.overhear)
                    and sender in members
                    and receiver in members
                    and receiver != flow.source
                    and (sender,) != ends
                    and (receiver in ends or self._leads_on(sender, receiver))
                ):
                    useful.add(link)
            left -= useful
        return useful

    def _leads_on(self, sender: int, receiver: int) -> bool:
        return any(self.ends[link][1] != sender for link in self.links_from[receiver])
