"""Number a scenario's nodes, links and flows by their positions, in plain Python."""

from collections.abc import Iterable
from dataclasses import dataclass

from freshslot.scenario.model import Disturbance, Flow, Sampling, Scenario
from freshslot_agent import InputError
from freshslot_agent.internal import frames


@dataclass(frozen=True)
class FlowShape:
    source: int
    destinations: tuple[int, ...]
    first_pair: int
    wide: bool
    """In a wide flow, a frame counts at every neighbour, and not only at one next hop."""
    path: tuple[int, ...] | None
    relays: frozenset[int] | None
    """These nodes may forward besides the source. None means that every node may."""
    fragments: int
    """An update takes this many frames on each hop, by the scenario's sizes."""

    @property
    def pairs(self) -> range:
        return range(self.first_pair, self.first_pair + len(self.destinations))

    def may_send(self, node: int) -> bool:
        return self.relays is None or node == self.source or node in self.relays


def fragment_count(scenario: Scenario, flow: Flow) -> int:
    count = max(1, -(-flow.payload_bytes // (scenario.frame_bytes - frames.OVERHEAD_BYTES)))
    if count > frames.MAX_FRAGMENTS:
        raise InputError(
            f"flow {flow.name!r}: a payload of {flow.payload_bytes:,} bytes takes {count:,} frames "
            f"of {scenario.frame_bytes} bytes, and the most is {frames.MAX_FRAGMENTS:,}; "
            "lower `payload` or raise `frame`"
        )
    return count


def has_fragments(scenario: Scenario) -> bool:
    return any(fragment_count(scenario, flow) > 1 for flow in scenario.flows)


def duty_shares(scenario: Scenario) -> list[float]:
    """Return each node's share of airtime, which is 1 where nothing limits it."""
    return [float(node.duty_cycle or scenario.duty_cycle or 1) for node in scenario.nodes]


def has_duty_cycle(scenario: Scenario) -> bool:
    return min(duty_shares(scenario), default=1) < 1


def duty_obstacle(scenario: Scenario, slot_s: float) -> str | None:
    """Say why some node's duty cycle has no room for such slots, or return None."""
    share = min(duty_shares(scenario), default=1)
    if share == 1 or scenario.duty_window_s >= (needed_s := 2 * slot_s / share):
        return None
    return (
        f"{share * 100:g}% of a window of {scenario.duty_window_s:g} s is less than two slots of "
        f"{slot_s:g} s; set `duty_window` to {needed_s:g}s or more, or shorten the slot"
    )


def mean_sample_age(sampling: Sampling) -> float:
    """Return the mean age of the source's latest sample, in slots.

    An application's sample misses the slot in which it is taken.
    """
    waits = {"periodic": (sampling.period_slots - 1) / 2, "random": 1 / sampling.probability - 1}
    wait = min(waits.get(sampling.model, 0), 1e9)
    return wait + 1 if sampling.type == "application" else wait


def channel_memory(reliability: float, burst: float | None) -> float:
    """Return the correlation of a Gilbert-Elliott link's states in successive slots.

    It is 1 - P(off to on) - P(on to off). Outages too short for the reliability are lengthened.
    """
    if burst is None or not 0 < reliability < 1:
        return 0.0
    return 1 - min(1 / burst, reliability / (1 - reliability)) / reliability


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.pairs = scenario.pairs
        self.packs = scenario.packing and not any(
            hop.flow for action in scenario.interference.actions for hop in action
        )
        """A packed frame carries several updates, which an action that names a flow forbids."""
        self.names = [node.name for node in scenario.nodes]
        self.node_index = index = {name: node for node, name in enumerate(self.names)}
        self.sender = [index[link.sender] for link in scenario.links]
        self.receiver = [index[link.receiver] for link in scenario.links]
        self.ends = list(zip(self.sender, self.receiver, strict=True))
        self.link_between = {ends: link for link, ends in enumerate(self.ends)}
        self.links_from: list[list[int]] = [[] for _ in index]
        self.links_to: list[list[int]] = [[] for _ in index]
        for (sender, receiver), link in self.link_between.items():
            self.links_from[sender].append(link)
            self.links_to[receiver].append(link)
        self.audible = [{self.sender[link] for link in links} for links in self.links_to]
        """Each node may hear these senders. Discovery narrows that down as a run goes on."""
        self.disturbers: dict[int, set[int]] = {}
        """This maps a link to the senders that `disturbs` keeps out of its slots."""
        self._number_disturbers(scenario.disturbs)
        self.flows: list[FlowShape] = []
        for flow in scenario.flows:
            self.flows.append(self._shape(flow, self.flows[-1].pairs.stop if self.flows else 0))
        self.sources = [flow.source for flow in self.flows]
        pairs = [(k, node) for k, flow in enumerate(self.flows) for node in flow.destinations]
        self.pair_index = {pair: position for position, pair in enumerate(pairs)}
        """This maps a flow and a destination to the position of their pair."""

    def add_disturbances(self, more: tuple[Disturbance, ...]) -> None:
        """Add disturbances as if the scenario had stated them."""
        self.scenario = self.scenario.model_copy(update={"disturbs": self.scenario.disturbs + more})
        self._number_disturbers(more)

    def keep_only_disturbances(self, disturbs: tuple[Disturbance, ...]) -> None:
        self.scenario = self.scenario.model_copy(update={"disturbs": disturbs})
        self.disturbers = {}
        self._number_disturbers(disturbs)

    def _number_disturbers(self, disturbs: Iterable[Disturbance]) -> None:
        for each in disturbs:
            disturber = self.node_index[each.sender]
            for link in self.links_to[self.node_index[each.receiver]]:
                sender = self.sender[link]
                if sender != disturber and each.only_from in (None, self.names[sender]):
                    self.disturbers.setdefault(link, set()).add(disturber)

    def _shape(self, flow: Flow, first_pair: int) -> FlowShape:
        index = self.node_index
        destinations = tuple(index[destination.node] for destination in flow.destinations)
        path = None if flow.path is None else tuple(index[name] for name in flow.path)
        relays = None if path is None else frozenset(path[:-1])
        if relays is None and flow.via is not None:
            relays = frozenset(index[name] for name in flow.via).union(destinations)
        wide = flow.overhear or len(destinations) > 1
        fragments = fragment_count(self.scenario, flow)
        return FlowShape(
            index[flow.source], destinations, first_pair, wide, path, relays, fragments
        )

    def link_named(self, sender: str, receiver: str) -> int | None:
        return self.link_between.get((self.node_index[sender], self.node_index[receiver]))

    def actions(self) -> list[list[tuple[int, int]]]:
        """Return the (link, flow) pairs of each action or group, with flow -1 for any flow.

        They are sorted by sender.
        """
        rule = self.scenario.interference
        if rule.type == "groups":
            groups = [{self.node_index[name] for name in group} for group in rule.groups]
            return [
                [(link, -1) for node in sorted(group) for link in self.links_from[node]]
                for group in groups
            ]
        flow_index = {flow.name: i for i, flow in enumerate(self.scenario.flows)}
        actions = []
        for action in rule.actions:
            hops = {
                (link, -1 if hop.flow is None else flow_index[hop.flow])
                for hop in action
                if (link := self.link_named(hop.sender, hop.receiver)) is not None
            }
            needed = [hop for hop in hops if hop[1] < 0 or (hop[0], -1) not in hops]
            actions.append(sorted(needed, key=lambda hop: (self.sender[hop[0]], hop)))
        return actions

    def link_conflicts(self) -> list[list[int]]:
        """Return, for each link, the links that `conflicts` forbids in the same slot."""
        conflicts: list[set[int]] = [set() for _ in self.sender]
        for first, second in self.scenario.interference.conflicts:
            one, other = self.link_named(*first), self.link_named(*second)
            if one is not None and other is not None and one != other:
                conflicts[one].add(other)
                conflicts[other].add(one)
        return [sorted(links) for links in conflicts]
