"""A node of `emulate`, which feeds its own flows and knows when its updates were truly sampled."""

import random
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from typing import Protocol

from freshslot_agent.internal import HeldUpdate, RunConfig, Store, Transmit, frames, wire
from freshslot_sim.forecast import SLOTS_BETWEEN_FORECASTS, forecast_report
from freshslot_sim.model_air import ModelAir
from freshslot_sim.program import SimulatedProgram
from freshslot_sim.virtual_network import MOST_DRIFT, NodeProcess, SentFrame, VirtualNetwork

OnUpdate = Callable[[str, str, int], None]
"""This takes a flow, its destination, and the true sampling time of an update that has come."""
_STAMPS_KEPT = 256


class FlowTrace:
    """This gives the true sampling time of each update of one flow that a node may still send.

    A stamp is only what a node believes, and a payload may be too short for a mark. So the truth
    travels beside the frames, from node to node.
    """

    def __init__(self) -> None:
        self.held: HeldUpdate | None = None
        self.held_sampled_us = 0
        self._sampled_us: OrderedDict[int, int] = OrderedDict()

    def note(self, stamp_us: int, sampled_us: int) -> None:
        self._sampled_us[stamp_us] = sampled_us
        self._sampled_us.move_to_end(stamp_us)
        if len(self._sampled_us) > _STAMPS_KEPT:
            self._sampled_us.popitem(last=False)

    def hold(self, update: HeldUpdate, sampled_us: int) -> None:
        self.held, self.held_sampled_us = update, sampled_us
        self.note(update.stamp_us, sampled_us)

    def sampled_us(self, stamp_us: int) -> int:
        """An unknown stamp is that of the held update, which the node has dated anew."""
        sampled_us = self._sampled_us.get(stamp_us, self.held_sampled_us)
        self.note(stamp_us, sampled_us)  # An update that is sent in fragments stays in use.
        return sampled_us


class Holder(Protocol):
    """A run holds updates, and so does each flood."""

    config: RunConfig
    store: Store


class StoreTrace:
    """This traces all the flows of one holder. Call its methods after each event."""

    def __init__(self) -> None:
        self.flows: defaultdict[str, FlowTrace] = defaultdict(FlowTrace)
        self._store: Store | None = None

    def follow_own(
        self, config: RunConfig, store: Store, published_us: dict[str, int], now_us: int
    ) -> None:
        """Any new filler was made just now."""
        # A node dates its updates anew by moving them to another store, or by backdating them.
        was_moved, self._store = store is not self._store, store
        for number in config.own_flows:
            name = config.flows[number].name
            update, trace = store.held.get(number), self.flows[name]
            if update is None or update is trace.held:
                continue
            is_redated = was_moved or (trace.held and update.stamp_us < trace.held.stamp_us)
            if trace.held is not None and is_redated:
                trace.hold(update, trace.held_sampled_us)
            else:
                trace.hold(update, published_us[name] if update.from_application else now_us)

    def follow_shared(self, config: RunConfig, store: Store, flood: "StoreTrace") -> None:
        """Note the updates that this run's store has just been given by the flood."""
        for number, update in store.held.items() if flood.flows else ():
            name = config.flows[number].name
            given = flood.flows[name]
            is_new = update is not self.flows[name].held and number not in config.own_flows
            if is_new and given.held is not None and update.payload is given.held.payload:
                self.flows[name].hold(update, given.held_sampled_us)


def _updates_in(frame: frames.Frame) -> Sequence[frames.Fragment]:
    """A flood's item 0 is a notice, and the others are one above their flows' numbers."""
    if not frame.is_flooded:
        return frame.items
    return [item._replace(flow=item.flow - 1) for item in frame.items if item.flow]


class EmulatedNode(NodeProcess):
    """On the model air it is like a node of the fleet, and on any other like a real agent."""

    def __init__(self, network: VirtualNetwork, name: str, on_update: OnUpdate) -> None:
        rng, air = network.world.rng, network.air
        drift = rng.uniform(-MOST_DRIFT, MOST_DRIFT)
        super().__init__(network, name, air.radio(name), drift, isinstance(air, ModelAir))
        self._on_update = on_update
        self._program = SimulatedProgram(random.Random(rng.random()))
        self._published_us: dict[str, int] = {}
        self._trace = StoreTrace()
        self._flood_traces: dict[Holder, StoreTrace] = {}
        self._sample_due_us = wire.NEVER
        self._is_forecasting = False

    def configure(self, config: RunConfig) -> None:
        self._program.configure(config, self.world.now)
        self._await_sample()
        if config.welcome.channel_state and not self._is_forecasting:
            self._forecast()

    def flush(self) -> None:
        if (run := self.logic.run) is not None:
            known = self._flood_traces
            self._flood_traces = {each: known.get(each) or StoreTrace() for each in self._floods()}
            for flood, trace in self._flood_traces.items():
                trace.follow_own(flood.config, flood.store, self._published_us, self.world.now)
                self._trace.follow_shared(run.config, run.store, trace)
            self._trace.follow_own(run.config, run.store, self._published_us, self.world.now)
        super().flush()

    def hear(self, frame: SentFrame) -> None:
        holder = self._holder_of(frame.opened)
        if holder is None or not frame.sampled_us:
            super().hear(frame)
            return
        items, held = _updates_in(frame.opened), holder.store.held
        before = [held.get(item.flow) for item in items]
        super().hear(frame)
        for item, sampled_us, former in zip(items, frame.sampled_us, before, strict=True):
            if (flow := holder.config.flows.get(item.flow)) is None:
                continue
            trace = self._trace_of(holder).flows[flow.name]
            if (update := held.get(item.flow)) is None or update is former:
                trace.note(item.stamp_us, sampled_us)
            else:
                trace.hold(update, sampled_us)
                if flow.is_destination:
                    self._on_update(flow.name, self.name, sampled_us)

    def sent_frame(self, transmit: Transmit) -> SentFrame:
        frame, holder = super().sent_frame(transmit), self._holder_of(transmit.frame)
        if holder is not None and not transmit.frame.is_probe:
            traces, flows = self._trace_of(holder).flows, holder.config.flows
            frame.sampled_us = [
                traces[flows[item.flow].name].sampled_us(item.stamp_us)
                for item in _updates_in(frame.opened)
            ]
        return frame

    def _floods(self) -> list[Holder]:
        return list(self.logic.fallback.floods)

    def _holder_of(self, frame: frames.Frame) -> Holder | None:
        if not frame.is_flooded:
            return self.logic.run
        return next((each for each in self._floods() if each.config.run == frame.run), None)

    def _trace_of(self, holder: Holder) -> StoreTrace:
        return self._flood_traces.get(holder, self._trace)

    def _await_sample(self) -> None:
        if self._program.deadline_us < self._sample_due_us:
            self._sample_due_us = self._program.deadline_us
            self.world.at(self._sample_due_us, self.handle, self._publish)

    def _publish(self) -> None:
        if self.world.now < self._sample_due_us:
            return
        for flow in self._program.take_due(self.world.now):
            self._published_us[flow.name] = self.world.now
            self.logic.publish(flow.name, bytes(flow.payload_bytes), self.clock(), self.clock())
        self._sample_due_us = wire.NEVER
        self._await_sample()

    def _forecast(self) -> None:
        report, run = forecast_report(self.logic, self.network.air, self.clock()), self.logic.run
        self._is_forecasting = report is not None
        if report is not None and run is not None:
            self.tell(report)
            next_us = self.world.now + SLOTS_BETWEEN_FORECASTS * run.config.slot_us
            self.world.at(next_us, self.handle, self._forecast)
