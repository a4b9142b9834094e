"""Lay the flows' routes out as lanes, and join the lanes into waves.

A *lane* carries some flows from one sender to one neighbour, or by broadcast to several. A *wave*
is a lane that goes by the clock, with the lanes that each follow it at once. An update therefore
waits only where it joins a wave.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from freshslot.planner.routing import Route
from freshslot.policies.paced.airtime import HOST_US, FrameCost, frame_cost
from freshslot.scenario.numbering import Network
from freshslot_agent.internal import frames, wire

_SHARE_TO_LEAD = 1 / 3
"""A lane follows another only if that brings this share of its weight, as they share one rate."""


@dataclass(frozen=True)
class PaceInputs:
    """This is all that a pace is planned from."""

    network: Network
    parents: Sequence[Mapping[int, int]]
    """Each flow has the node from which each node of its route gets it."""
    reliabilities: Sequence[float]
    radios: Sequence[wire.Contention]
    capacities: Sequence[int]
    """Each node's frames hold this many bytes of payload."""
    payload_bytes: Sequence[int]
    samples_per_us: Sequence[float]
    """This is infinite for a flow that is sampled on demand."""
    duty_gaps_us: Mapping[int, float]
    """Each node with a duty cycle earns one frame in this time."""
    host_us: float = HOST_US

    def differs_much_from(self, other: "PaceInputs") -> bool:
        """Say whether rates that were planned for the other could flood or starve these flows."""
        sizes = zip(self.payload_bytes, other.payload_bytes, strict=True)
        rates = zip(self.samples_per_us, other.samples_per_us, strict=True)
        return (
            self.parents != other.parents
            or self.duty_gaps_us.keys() != other.duty_gaps_us.keys()
            or any(new > 2 * old + min(self.capacities) for new, old in sizes)
            or any(max(both) > 2 * min(both) for both in rates)
        )

    def is_on_demand(self, flow: int) -> bool:
        return self.samples_per_us[flow] == math.inf


@dataclass(eq=False)
class PlannedLane:
    sender: int
    receivers: tuple[int, ...]
    flows: tuple[int, ...]
    frames: int
    """A turn takes this many frames, without repairs."""
    cost: FrameCost
    """This is the cost of one of them."""
    leader: "PlannedLane | None" = None
    prompt: tuple[int, ...] = ()
    """These flows come from the leader."""

    @property
    def head(self) -> "PlannedLane":
        lane = self
        while lane.leader is not None:
            lane = lane.leader
        return lane


@dataclass
class WaveLayout:
    waves: list[list[PlannedLane]] = field(default_factory=list)
    """Each wave's head is its first lane."""
    paths: dict[int, list[PlannedLane]] = field(default_factory=dict)
    """Each pair that has a route is served by these lanes, from its source on."""


def route_parents(network: Network, flow: int, route: Route) -> dict[int, int]:
    """Return the route as a tree, without the branches that only overhearing would use."""
    shape, parents = network.flows[flow], dict[int, int]()
    for link in route.onward:
        sender, receiver = network.ends[link]
        if sender == shape.source or sender in parents:
            parents.setdefault(receiver, sender)
    return parents


def groupings(inputs: PaceInputs) -> list[list[list[int]]]:
    """Return the ways worth trying to divide the flows into groups that share frames."""
    flows = [flow for flow, parents in enumerate(inputs.parents) if parents]
    room = min(inputs.capacities) / 2
    small = [flow for flow in flows if inputs.payload_bytes[flow] <= room]
    on_demand = [flow for flow in small if inputs.is_on_demand(flow)]
    ways = [[[flow] for flow in flows]]
    for shared in (small, on_demand) if on_demand != small else (small,):
        if len(shared) > 1:
            alone = ([flow] for flow in sorted({*flows} - {*shared}))
            ways.append([*_one_frame_each(inputs, shared), *alone])
    return ways


def _one_frame_each(inputs: PaceInputs, flows: Sequence[int]) -> list[list[int]]:
    """Divide flows into groups that fit one frame at every sender. Routes that end alike meet."""
    groups: list[tuple[list[int], Counter[int]]] = []
    for flow in sorted(flows, key=lambda flow: list(reversed(inputs.parents[flow]))):
        senders = set(inputs.parents[flow].values())
        size = frames.item_bytes(flow, inputs.payload_bytes[flow])
        with_room = (
            (group, filled)
            for group, filled in groups
            if all(filled[node] + size <= inputs.capacities[node] for node in senders)
        )
        group, filled = next(with_room, None) or ([], Counter())
        if not group:
            groups.append((group, filled))
        group.append(flow)
        filled.update(dict.fromkeys(senders, size))
    return [sorted(group) for group, _ in groups]


def lay_out(
    inputs: PaceInputs, groups: Iterable[Sequence[int]], weights: Sequence[float]
) -> WaveLayout:
    """`weights` are those of the pairs."""
    layout, lanes = WaveLayout(), []
    lane_into: dict[tuple[int, int], PlannedLane] = {}
    for group in groups:
        for lane in _lanes_of(inputs, group):
            lanes.append(lane)
            for flow in lane.flows:
                for node in lane.receivers:
                    if inputs.parents[flow].get(node) == lane.sender:
                        lane_into[flow, node] = lane
    for (flow, node), pair in inputs.network.pair_index.items():
        path = []
        while (flow, node) in lane_into:
            path.append(lane_into[flow, node])
            node = path[-1].sender
        if path:
            layout.paths[pair] = path[::-1]
    _choose_leaders(inputs, layout.paths, lane_into, weights)
    waves = {lane: [lane] for lane in lanes if lane.leader is None}
    for lane in lanes:
        if lane.leader is not None:
            waves[lane.head].append(lane)
    layout.waves = list(waves.values())
    return layout


def _lanes_of(inputs: PaceInputs, group: Sequence[int]) -> Iterable[PlannedLane]:
    hops: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for flow in group:
        for receiver, sender in inputs.parents[flow].items():
            hops[sender][receiver].append(flow)
    for sender, flows_to in hops.items():
        lanes = [_lane(inputs, sender, (node,), flows) for node, flows in flows_to.items()]
        if len(lanes) > 1:
            every_flow = sorted({flow for lane in lanes for flow in lane.flows})
            broadcast = _lane(inputs, sender, tuple(flows_to), every_flow)
            if _price_us(broadcast) < sum(map(_price_us, lanes)):
                lanes = [broadcast]
        yield from lanes


def _price_us(lane: PlannedLane) -> float:
    """Return the time of a turn, times the factor by which losses lengthen the mean wait."""
    chance = max(lane.cost.chance, 0.01)
    return lane.frames * (HOST_US + lane.cost.air_us) * (2 - chance) / chance


def _lane(
    inputs: PaceInputs, sender: int, receivers: tuple[int, ...], flows: Sequence[int]
) -> PlannedLane:
    size = sum(inputs.payload_bytes[flow] for flow in flows)
    size += frames.ITEM_BYTES * (len(flows) - 1)
    count = max(1, math.ceil(size / inputs.capacities[sender]))
    links = (inputs.network.link_between[sender, node] for node in receivers)
    reliability = min(inputs.reliabilities[link] for link in links)
    frame_bytes = frames.OVERHEAD_BYTES + size / count
    cost = frame_cost(inputs.radios[sender], frame_bytes, reliability, len(receivers) == 1)
    return PlannedLane(sender, receivers, tuple(flows), count, cost)


def _choose_leaders(
    inputs: PaceInputs,
    paths: Mapping[int, Sequence[PlannedLane]],
    lane_into: Mapping[tuple[int, int], PlannedLane],
    weights: Sequence[float],
) -> None:
    """Let each lane follow the one that brings it most weight, unless that closes a circle."""
    carried: dict[PlannedLane, float] = defaultdict(float)
    brought: Counter[tuple[PlannedLane, PlannedLane]] = Counter()
    for pair, path in paths.items():
        for lane in path:
            carried[lane] += weights[pair]
        for step in pairwise(path):
            brought[step] += weights[pair]  # type: ignore[assignment]
    rate_of, gaps_us = inputs.samples_per_us.__getitem__, _useful_gaps_us(inputs, paths.values())
    for (leader, lane), weight in brought.most_common():
        if lane.leader or weight < _SHARE_TO_LEAD * carried[lane] or leader.head is lane:
            continue
        # A duty cycle must not slow the pairs that do not draw on it.
        shorter_us, longer_us = sorted((gaps_us[leader], gaps_us[lane]))
        if longer_us > 2 * max(shorter_us, leader.cost.air_us + lane.cost.air_us):
            continue
        prompt = tuple(flow for flow in lane.flows if lane_into.get((flow, lane.sender)) is leader)
        # A flow that is seldom sampled must not set the pace for quicker ones.
        if 2 * max(map(rate_of, prompt)) >= max(map(rate_of, lane.flows)):
            lane.leader, lane.prompt = leader, prompt


def _useful_gaps_us(
    inputs: PaceInputs, paths: Iterable[Sequence[PlannedLane]]
) -> dict[PlannedLane, float]:
    """Return each lane's shortest gap between frames that the duty cycles let any pair gain by."""
    gaps_us: dict[PlannedLane, float] = {}
    for path in paths:
        gap_us = max(inputs.duty_gaps_us.get(lane.sender, 0) for lane in path)
        for lane in path:
            gaps_us[lane] = min(gaps_us.get(lane, math.inf), gap_us)
    return gaps_us
