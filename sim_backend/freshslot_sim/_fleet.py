"""Many simulated agents on one timer: the real node logic, each on a clock of its own."""

import heapq
import itertools
import random
from collections.abc import Callable, Mapping
from functools import partial

import zmq

from freshslot_agent import Radio
from freshslot_agent._internal import (
    SIMULATED_MTU,
    Deliver,
    Key,
    Reactor,
    RunConfig,
    Station,
    StopRequest,
    Transmit,
    allow_open_files,
    monotonic_us,
    simulated_airtime_s,
    wire,
)
from freshslot_sim._air import Air, Signal
from freshslot_sim._gateways import AirServer, Bridge

_FORECAST_SLOTS = 60
_LARGEST_CLOCK_OFFSET_US = 10**10


class AirRadio:
    """States what a simulated node can send. Its frames go straight to the air, not through it."""

    def __init__(self, bridge: Radio | None = None) -> None:
        self._bridge = bridge
        self.mtu = min(SIMULATED_MTU, bridge.mtu) if bridge else SIMULATED_MTU
        self.latency_s = bridge.latency_s if bridge else 0.0
        self.address = bridge.address if bridge else None

    def airtime_s(self, size: int) -> float:
        bridged_s = self._bridge.airtime_s(size) if self._bridge else 0.0
        return max(simulated_airtime_s(size), bridged_s)


class SimulatedStation(Station):
    simulated = True

    def __init__(
        self, name: str, endpoint: str, key: Key | None, fleet: "Fleet", clock_offset_us: int
    ) -> None:
        self._fleet = fleet
        self.clock_offset_us = clock_offset_us
        radio = AirRadio(fleet.bridge.radio if fleet.bridge else None)
        self._wake_us = 0
        self._forecasting = False
        super().__init__(name, endpoint, key, radio, fleet.reactor)

    def service(self) -> None:
        super().service()
        wake_us = self.node.deadline_us - self.clock_offset_us
        if wake_us != self._wake_us:
            self._wake_us = wake_us
            self._fleet.call_at(wake_us, partial(self._wake, wake_us))

    def on_frame(self, frame: bytes) -> None:
        self.node.on_frame(frame, self.now_us())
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
        if self._fleet.bridge is not None:
            self._fleet.bridge.names[config.node] = self.node.name
            self._fleet.bridge.names.update((i, peer.name) for i, peer in config.peers.items())
        if config.welcome.channel_state and not self._forecasting:
            self._forecasting = True
            self._fleet.call_at(monotonic_us(), self._forecast)

    def transmit(self, transmit: Transmit) -> int:
        now_us, frame, bridge = monotonic_us(), transmit.frame, self._fleet.bridge
        outside = [peer for peer in transmit.receivers if peer.name not in self._fleet.names]
        if bridge is not None and outside and not bridge.keeper.send(transmit.data, outside):
            return wire.RADIO_FAILED
        names, end_us = [peer.name for peer in transmit.receivers], now_us + transmit.airtime_us
        signal = Signal(
            self.node.name, names, transmit.data, frame.slot, frame.item.flow, now_us, end_us
        )
        if bridge is not None and self._fleet.server is None:
            signal.bridged = [peer.name for peer in outside]
        self._fleet.air.transmit(signal)
        return wire.TRANSMITTED

    def deliver(self, update: Deliver) -> None:
        """Simulated nodes have no applications."""

    def _wake(self, wake_us: int) -> None:
        if wake_us == self._wake_us:
            self._wake_us = 0
            self.service()

    def _after_delay(self, action: Callable[[bytes], None], message: bytes) -> None:
        def act() -> None:
            action(message)
            self.service()

        self._fleet.call_at(monotonic_us() + self._fleet.control_delay_us, act)

    def _forecast(self) -> None:
        """Tell the controller the coming states of this node's incoming links."""
        slots, now_us = self.node.slots, self.now_us()
        if slots is None or not slots.config.welcome.channel_state:
            self._forecasting = False
            return
        config, first = slots.config, 0
        if slots.epoch_us is not None:
            controller_us = now_us + self.node.clock.offset_us(now_us)
            first = max(0, (controller_us - slots.epoch_us) // config.slot_us)
        ahead = range(_FORECAST_SLOTS)
        channels = tuple(
            wire.ChannelRow(node, sum(channel.is_on(first + slots) << slots for slots in ahead))
            for node, peer in config.peers.items()
            if (channel := self._fleet.air.channels.get((peer.name, self.node.name)))
        )
        self.send_control(
            wire.encode(wire.ChannelForecast(config.run, first, len(ahead), channels))
        )
        self.service()
        self._fleet.call_at(monotonic_us() + _FORECAST_SLOTS // 3 * config.slot_us, self._forecast)


class Fleet:
    """The simulated agents of one process, and what they share: a timer, the air, its gateways."""

    def __init__(
        self,
        keys: Mapping[str, Key | None],
        endpoint: str,
        air: Air,
        rng: random.Random,
        *,
        control_delay_us: int = 0,
        bridge: Radio | None = None,
        air_endpoint: str | None = None,
    ) -> None:
        """`keys` names the nodes to simulate."""
        allow_open_files(3 * len(keys) + 64, required=True)
        self.reactor = Reactor()
        self.air, self.names, self.control_delay_us = air, keys, control_delay_us
        self._timers: list[tuple[int, int, Callable[[], None]]] = [(wire.NEVER, -1, lambda: None)]
        self._order = itertools.count()
        zmq.Context.instance().set(zmq.MAX_SOCKETS, 2 * len(keys) + 64)
        self.server = AirServer(air_endpoint, air, self.reactor) if air_endpoint else None
        self.bridge = Bridge(bridge, air, self.reactor, list(keys), self._hand) if bridge else None
        self.stations = {
            name: SimulatedStation(
                name, endpoint, key, self, rng.randrange(_LARGEST_CLOCK_OFFSET_US)
            )
            for name, key in keys.items()
        }

    def call_at(self, time_us: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (time_us, next(self._order), action))

    def run(self, stop: StopRequest) -> None:
        timers, air = self._timers, self.air
        try:
            for station in self.stations.values():
                station.service()
            while not stop.requested:
                self.reactor.wait(min(timers[0][0], air.deadline_us) - monotonic_us())
                if self.bridge is not None:
                    self.bridge.keeper.reopen_if_due()
                # In order of time, so that after a stall a frame lands before it is given up on.
                now_us = monotonic_us()
                while min(timers[0][0], air.deadline_us) <= now_us:
                    if air.deadline_us <= now_us:
                        for receiver, frame in air.land(now_us):
                            self._hand(receiver, frame)
                    else:
                        heapq.heappop(timers)[2]()
        finally:
            self.control_delay_us = 0
            if self.bridge is not None:
                self.bridge.keeper.close()
            for station in self.stations.values():
                station.close()

    def _hand(self, receiver: str, frame: bytes) -> None:
        if receiver in self.stations:
            self.stations[receiver].on_frame(frame)
        elif self.server is not None:
            self.server.deliver(receiver, frame)
