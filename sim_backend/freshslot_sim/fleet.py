"""Many simulated agents on one timer and one air."""

import random
from collections.abc import Callable, Mapping

import zmq

from freshslot_agent import Radio
from freshslot_agent.internal import (
    Deliver,
    Key,
    Reactor,
    RunConfig,
    Station,
    StopRequest,
    Transmit,
    allow_open_files,
    frames,
    monotonic_us,
    wire,
)
from freshslot_sim.air import Channel, Ends, Signal
from freshslot_sim.forecast import SLOTS_BETWEEN_FORECASTS, forecast_report
from freshslot_sim.gateways import AirServer, Bridge
from freshslot_sim.model_air import ModelAir
from freshslot_sim.program import SimulatedProgram
from freshslot_sim.radios import AirRadio
from freshslot_sim.timers import Alarm, Timers

_LARGEST_CLOCK_OFFSET_US = 10**10


class SimulatedStation(Station):
    simulated = True

    def __init__(
        self, name: str, endpoint: str, key: Key | None, fleet: "Fleet", clock_offset_us: int
    ) -> None:
        self._fleet = fleet
        self.clock_offset_us = clock_offset_us
        bridge = fleet.bridge
        radio = AirRadio(bridge.radio, name, bridge.users) if bridge else AirRadio()
        self._sending_alarm = Alarm(fleet.sendings, self.service)
        self._chore_alarm = Alarm(fleet.chores, self.service)
        self._sample_alarm = Alarm(fleet.chores, self._publish)
        self._forecasting = False
        self._program = SimulatedProgram(random.Random(clock_offset_us))
        super().__init__(name, endpoint, key, radio, fleet.reactor, fleet.insecure)

    def on_readable(self) -> None:
        self._fleet.chores.add(monotonic_us(), self.service)

    def service(self) -> None:
        super().service()
        wake_us, sending_us = self.node.deadline_us, self.node.sending_us()
        self._sending_alarm.set(self._on_host_clock(sending_us))
        self._chore_alarm.set(wire.NEVER if wake_us == sending_us else self._on_host_clock(wake_us))

    def on_frame(self, frame: bytes, landed_us: int | None) -> None:
        """Its receivers take turns on one core, and that wait is no part of the air's delay."""
        now_us = monotonic_us()
        waited_us = 0 if landed_us is None else now_us - landed_us
        self.node.on_frame(frame, now_us + self.clock_offset_us, waited_us)
        self.service()

    def on_message(self, data: bytes) -> None:
        if self._fleet.control_delay_us:
            self._after_delay(super().on_message, data)
        else:
            super().on_message(data)

    def send_control(self, data: bytes) -> None:
        if self._fleet.control_delay_us:
            self._after_delay(super().send_control, data)
        else:
            super().send_control(data)

    def configure(self, config: RunConfig) -> None:
        self._fleet.follow_slot(config.slot_us)
        self._program.configure(config, monotonic_us())
        self._sample_alarm.set(self._program.deadline_us)
        if self._fleet.bridge is not None:
            self._fleet.bridge.note_run(self.node.name, config)
        if config.welcome.channel_state and not self._forecasting:
            self._forecasting = True
            self._fleet.chores.add(monotonic_us(), self._forecast)

    def transmit(self, transmit: Transmit, ready_us: int) -> int | None:
        now_us, frame, bridge = monotonic_us(), transmit.frame, self._fleet.bridge
        run = self.node.run
        hearers = transmit.receivers or (list(run.config.peers.values()) if run else [])
        outside = [peer for peer in hearers if peer.name not in self._fleet.names]
        if bridge is not None and outside and not bridge.keeper.send(transmit.data, outside):
            return wire.RADIO_FAILED
        names, end_us = [peer.name for peer in transmit.receivers], now_us + transmit.airtime_us
        slot = transmit.report.slot  # The slot of a flooded frame is not the run's.
        signal = Signal(
            self.node.name, names, transmit.data, slot, frame.items[0].flow, now_us, end_us
        )
        signal.is_unicast, signal.contends = transmit.is_unicast, transmit.contends
        if bridge is not None and self._fleet.server is None:
            signal.bridged = [peer.name for peer in outside]
        self._fleet.air.transmit(signal)
        if bridge is not None and outside and bridge.receipts.hold(transmit, now_us):
            return None
        return wire.TRANSMITTED

    def on_receipt(self, transmit: Transmit, result: int, sent_us: int) -> None:
        """The bridge has said what became of a frame. `sent_us` is on the host's clock."""
        self.node.on_transmitted(transmit, result, sent_us + self.clock_offset_us)
        self.service()

    def present_slot(self, short_run: int) -> int | None:
        """Return the slot that this run is in, or None if the node does not know."""
        run, clock = self.node.run, self.node.clock
        if run is None or frames.short_run(run.config.run) != short_run:
            return None
        if run.epoch_us is None or not clock.synced:
            return None
        return run.slot_at(clock.read(self.now_us()).time_us)

    def deliver(self, update: Deliver) -> None:
        """Nothing subscribes on a simulated node."""

    def _publish(self) -> None:
        for flow in self._program.take_due(monotonic_us()):
            now_us = self.now_us()
            self.node.publish(flow.name, bytes(flow.payload_bytes), now_us, now_us)
        self._sample_alarm.set(self._program.deadline_us)
        self.service()

    def _on_host_clock(self, local_us: int) -> int:
        return wire.NEVER if local_us == wire.NEVER else local_us - self.clock_offset_us

    def _after_delay(self, action: Callable[[bytes], None], message: bytes) -> None:
        def act() -> None:
            action(message)
            self.service()

        self._fleet.chores.add(monotonic_us() + self._fleet.control_delay_us, act)

    def _forecast(self) -> None:
        report, run = forecast_report(self.node, self._fleet.air, self.now_us()), self.node.run
        if report is None or run is None:
            self._forecasting = False
            return
        self.send_control(wire.encode(report))
        self.service()
        next_us = monotonic_us() + SLOTS_BETWEEN_FORECASTS * run.config.slot_us
        self._fleet.chores.add(next_us, self._forecast)


class Fleet:
    """The simulated agents of one process, and what they share: a timer, the air, its gateways."""

    def __init__(
        self,
        keys: Mapping[str, Key | None],
        endpoint: str,
        air: ModelAir,
        rng: random.Random,
        *,
        control_delay_us: int = 0,
        bridge: Radio | None = None,
        air_endpoint: str | None = None,
        insecure: bool = False,
    ) -> None:
        """`keys` names the nodes to simulate."""
        allow_open_files(3 * len(keys) + 64, required=True)
        self.reactor, self.insecure = Reactor(), insecure
        self.air, self.names, self.control_delay_us = air, keys, control_delay_us
        self.sendings, self.chores = Timers(), Timers()
        """Nodes have their chores at the same moments, and a frame cannot wait for them all."""
        self.channels_at: Callable[[int], Mapping[Ends, Channel]] | None = None
        """Set where bursts and changes have to be counted in whichever slot the run has."""
        self._slot_us = 0
        zmq.Context.instance().set(zmq.MAX_SOCKETS, 2 * len(keys) + 64)
        self._latest_slots: dict[int, int] = {}
        self.server: AirServer | None = None
        if air_endpoint:
            self.server = AirServer(air_endpoint, air, self.slot_of, self.reactor, insecure)
        self.bridge: Bridge | None = None
        if bridge:
            self.bridge = Bridge(bridge, air, self.slot_of, self.reactor, list(keys), self._hand)
        self.stations = {
            name: SimulatedStation(
                name, endpoint, key, self, rng.randrange(_LARGEST_CLOCK_OFFSET_US)
            )
            for name, key in keys.items()
        }

    def slot_of(self, header: frames.Header) -> int:
        """Return the full slot of a frame from outside, whose header has only the low bits.

        A simulated node of the same run knows the time. Without one, the run's last frame tells.
        """
        run = header.short_run
        known = (station.present_slot(run) for station in self.stations.values())
        if header.is_flooded:  # Its header has the flood's time, and no slot of the run.
            return next(
                (each for each in known if each is not None), self._latest_slots.get(run, 0)
            )
        latest = self._latest_slots.get(run, header.short_slot)
        slot = header.slot_near(next((each for each in known if each is not None), latest))
        self._latest_slots[run] = slot
        return slot

    def follow_slot(self, slot_us: int) -> None:
        if self.channels_at is not None and slot_us != self._slot_us:
            self.air.channels, self._slot_us = self.channels_at(slot_us), slot_us

    def run(self, stop: StopRequest) -> None:
        sendings, chores, air = self.sendings, self.chores, self.air
        try:
            for station in self.stations.values():
                station.service()
            while not stop.requested:
                self.reactor.wait(
                    min(sendings.due_us, chores.due_us, air.deadline_us) - monotonic_us()
                )
                if self.bridge is not None:
                    self._tend(self.bridge)
                now_us = monotonic_us()
                self._move_frames(now_us)
                while chores.due_us <= now_us:
                    chores.run_next()
                    self._move_frames(monotonic_us())
        finally:
            self.control_delay_us = 0
            if self.bridge is not None:
                self.bridge.keeper.close()
            for station in self.stations.values():
                station.close()

    def _tend(self, bridge: Bridge) -> None:
        bridge.keeper.tend()
        for transmit, result, sent_us in bridge.receipts.settle(monotonic_us()):
            if station := self.stations.get(bridge.names[transmit.frame.sender]):
                station.on_receipt(transmit, result, sent_us)

    def _move_frames(self, now_us: int) -> None:
        """Landings come first, or after a stall a frame would be given up on before it landed."""
        if self.air.deadline_us <= now_us:
            for receiver, signal in self.air.land(now_us):
                self._hand(receiver, signal.frame, signal.end_us)
        while self.sendings.due_us <= now_us:
            self.sendings.run_next()

    def _hand(self, receiver: str, frame: bytes, landed_us: int | None = None) -> None:
        if receiver in self.stations:
            self.stations[receiver].on_frame(frame, landed_us)
        elif self.server is not None:
            self.server.deliver(receiver, frame)
