"""A scenario as the controller runs it: numbered, in microseconds, and cut to each node's part."""

from itertools import pairwise
from typing import Literal

from freshslot.scenario._model import Flow, Scenario
from freshslot_agent._internal import wire

Impose = Literal["topology", "loss"] | None


class Configuration:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.names = [node.name for node in scenario.nodes]
        self.node_index = index = {name: i for i, name in enumerate(self.names)}
        self.links = [(index[link.sender], index[link.receiver]) for link in scenario.links]
        self.link_index = {ends: i for i, ends in enumerate(self.links)}
        self.links_out: list[list[int]] = [[] for _ in self.names]
        self.links_in: list[list[int]] = [[] for _ in self.names]
        for link, (sender, receiver) in enumerate(self.links):
            self.links_out[sender].append(link)
            self.links_in[receiver].append(link)
        self.sources = [index[flow.source] for flow in scenario.flows]
        self._everyone = frozenset(index.values())
        self.members = [self._members(flow) for flow in scenario.flows]
        pairs = [
            (number, index[destination.node])
            for number, flow in enumerate(scenario.flows)
            for destination in flow.destinations
        ]
        self.pair_index = {pair: i for i, pair in enumerate(pairs)}
        self.slot_us = round(scenario.slot_s * 1e6)
        guard_s = scenario.slot_s / 10 if scenario.guard_s is None else scenario.guard_s
        self.guard_us = round(guard_s * 1e6)
        self.probe_bytes = max((flow.payload_bytes for flow in scenario.flows), default=0)
        self.useful_links = self._useful_links()

    def is_numbered_like(self, other: "Configuration") -> bool:
        """Whether every number on the wire and in the feed means the same in both."""
        return (
            (self.names, self.links, self.sources) == (other.names, other.links, other.sources)
            and self.pair_index == other.pair_index
            and [f.name for f in self.scenario.flows] == [f.name for f in other.scenario.flows]
        )

    def neighbours(self, node: int) -> list[int]:
        links = self.links_out[node] + self.links_in[node]
        return sorted({end for link in links for end in self.links[link]} - {node})

    def flows_at(self, node: int, simulated: bool) -> tuple[wire.FlowRow, ...]:
        """In place of an application, a simulated node samples in every slot."""
        return tuple(
            wire.FlowRow(
                number,
                flow.name,
                flow.source,
                (number, node) in self.pair_index,
                flow.payload_bytes,
                "periodic"
                if simulated and flow.sampling.type == "application"
                else flow.sampling.type,
                flow.sampling.period_slots,
                float(flow.sampling.probability),
            )
            for number, flow in enumerate(self.scenario.flows)
            if node in self.members[number]
        )

    def imposed_at(self, node: int, impose: Impose) -> tuple[wire.ImposedRow, ...] | None:
        links = self.scenario.links
        return impose and tuple(
            wire.ImposedRow(self.links[i][0], links[i].reliability if impose == "loss" else 1.0)
            for i in self.links_in[node]
        )

    def _members(self, flow: Flow) -> frozenset[int]:
        relays = flow.via if flow.path is None else flow.path
        if relays is None:
            return self._everyone
        names = (flow.source, *relays, *(destination.node for destination in flow.destinations))
        return frozenset(self.node_index[name] for name in names)

    def _useful_links(self) -> set[int]:
        """The links that some flow could take. No slot is spent on probing the others."""
        useful: set[int] = set()
        left = set(range(len(self.links)))
        for flow, source, members in zip(
            self.scenario.flows, self.sources, self.members, strict=True
        ):
            path = [self.node_index[name] for name in flow.path or ()]
            hops = set(pairwise(path))
            ends = [self.node_index[destination.node] for destination in flow.destinations]
            for link in left:
                sender, receiver = self.links[link]
                if (sender, receiver) in hops or (
                    (not path or flow.overhear)
                    and sender in members
                    and receiver in members
                    and receiver != source
                    and [sender] != ends
                    and (receiver in ends or self._leads_on(sender, receiver))
                ):
                    useful.add(link)
            left -= useful
        return useful

    def _leads_on(self, sender: int, receiver: int) -> bool:
        return any(self.links[link][1] != sender for link in self.links_out[receiver])
