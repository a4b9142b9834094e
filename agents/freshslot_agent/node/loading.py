"""Chooses the items of a frame from a node's store, as a cell asks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from freshslot_agent.node.clock import DatedBeacon
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.fragments import cut
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.sources import Sources
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.items import LONGEST_ITEM_PAYLOAD
from freshslot_agent.protocol.parts import longest_frame


class FrameLoad(NamedTuple):
    items: Sequence[frames.Fragment]
    is_packed: bool = False
    samples: tuple[wire.OwnSample, ...] = ()
    earliest_local_us: int = 0
    failure: int = wire.EMPTY
    """If there are no items, this result says why."""

    def report(self, slot: int, flows: tuple[int, ...]) -> wire.Sent:
        """Return what to tell the controller if the frame is sent, in a cell of these flows."""
        carried = {item.flow for item in self.items}
        left_out = tuple(flow for flow in flows if flow not in carried)
        if self.is_packed or not self.items:
            return wire.Sent(slot, wire.TRANSMITTED, 0, 0, left_out, self.samples)
        (item,) = self.items
        return wire.Sent(slot, wire.TRANSMITTED, item.number, item.out_of, left_out, self.samples)


def load_probe(config: RunConfig, beacon: DatedBeacon | None, now_us: int) -> FrameLoad:
    local_us, stamp_us, body = beacon or DatedBeacon(0, now_us, bytes(config.probe_bytes))
    probe = frames.Fragment(frames.PROBE_FLOW, stamp_us, False, 0, 1, body)
    return FrameLoad([probe], earliest_local_us=local_us)


def load_timed_probe(probe: wire.TimedProbe, config: RunConfig, now_us: int) -> FrameLoad:
    size = min(probe.frame_bytes, longest_frame(config.mtu) if probe.is_unicast else config.mtu)
    body = bytes(max(0, size - frames.OVERHEAD_BYTES - frames.SEQUENCE_BYTES))
    return FrameLoad([frames.Fragment(frames.PROBE_FLOW, now_us, False, 0, 1, body)])


def load_cell(cell: wire.Cell, run: NodeRun, sources: Sources, now_us: int) -> FrameLoad:
    if cell.fragment != wire.PACKED:
        return _fragment(cell.flows[0], cell.fragment, run, sources, now_us)
    packed = _pack(cell.flows, run, sources, now_us)
    return packed or _fragment(cell.flows[0], wire.NEW_UPDATE, run, sources, now_us)


def _fragment(flow: int, fragment: int, run: NodeRun, sources: Sources, now_us: int) -> FrameLoad:
    start_afresh = fragment == wire.NEW_UPDATE
    if (start_afresh or flow not in run.store.held) and sources.is_on_demand(flow):
        sources.generate(run.store, flow, now_us)
    update = run.store.outgoing(flow, start_afresh)
    if update is None or update.stamp_us > now_us:
        return FrameLoad([])
    number, count, body = cut(update.payload, run.config.capacity, fragment)
    if count > frames.MAX_FRAGMENTS:
        return FrameLoad([], failure=wire.RADIO_FAILED)
    item = frames.Fragment(flow, update.stamp_us, update.from_application, number, count, body)
    is_own = flow in run.config.own_flows
    return FrameLoad([item], samples=(wire.OwnSample(flow, update.stamp_us),) if is_own else ())


def _pack(flows: tuple[int, ...], run: NodeRun, sources: Sources, now_us: int) -> FrameLoad | None:
    """Take the flows in order, as many as fit. Return None if the first needs fragments."""
    config, items, samples = run.config, [], []
    room = config.frame_bytes - frames.PACKED_OVERHEAD_BYTES
    for flow in flows:
        is_own = flow in config.own_flows
        if is_on_demand := is_own and sources.is_on_demand(flow):
            sources.generate(run.store, flow, now_us)
        update = run.store.held.get(flow)
        if update is None or update.stamp_us > now_us:
            continue
        stamp_us, _, from_application, payload = update
        if len(payload) > min(config.capacity, LONGEST_ITEM_PAYLOAD):
            if flow == flows[0]:
                return None
        elif (size := frames.item_bytes(flow, len(payload))) <= room:
            room -= size
            items.append(frames.Fragment(flow, stamp_us, from_application, 0, 1, payload))
            if is_own and not is_on_demand:
                samples.append(wire.OwnSample(flow, stamp_us))
    return FrameLoad(items, is_packed=True, samples=tuple(samples))
