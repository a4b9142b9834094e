"""A simulated agent: the real node logic and connection, on its own clock and the fleet's air."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from freshslot_agent.node._config import RunConfig
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.protocol._frame import parse
from freshslot_agent.radios._base import Peer, Radio
from freshslot_agent.radios._sim import MTU, simulated_airtime_s
from freshslot_agent.runtime._keys import Key
from freshslot_agent.runtime._reactor import monotonic_us
from freshslot_agent.runtime._station import Station
from freshslot_sim._air import Signal

if TYPE_CHECKING:
    from freshslot_sim._fleet import Fleet

# Long enough that frames wrongly granted the same slot overlap, however they were staggered.
_SHARE_OF_SLOT_ON_AIR = 0.2
_FORECAST_SLOTS = 60


class AirRadio:
    """States what a simulated node can send. Its frames go straight to the air, not through it."""

    def __init__(self, bridge: Radio | None = None) -> None:
        self.slot_s = 0.0
        self._bridge = bridge
        self.mtu = min(MTU, bridge.mtu) if bridge else MTU
        self.latency_s = bridge.latency_s if bridge else 0.0
        self.address = bridge.address if bridge else None

    def airtime_s(self, size: int) -> float:
        bridged_s = self._bridge.airtime_s(size) if self._bridge else 0.0
        return max(simulated_airtime_s(size), self.slot_s * _SHARE_OF_SLOT_ON_AIR, bridged_s)


class SimulatedStation(Station):
    simulated = True
    radio: AirRadio

    def __init__(
        self, name: str, endpoint: str, key: Key | None, fleet: "Fleet", clock_offset_us: int
    ) -> None:
        self._fleet = fleet
        self.clock_offset_us = clock_offset_us
        self.radio = AirRadio(fleet.bridge.radio if fleet.bridge else None)
        self._wake_us = 0
        self._forecasting = False
        super().__init__(name, endpoint, key, fleet.reactor)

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

    def send_control(self, message: bytes) -> None:
        if self._fleet.control_delay_us:
            self._after_delay(super().send_control, message)
        else:
            super().send_control(message)

    def welcomed(self, config: RunConfig) -> None:
        self.radio.slot_s = config.slot_us / 1e6
        if self._fleet.bridge is not None:
            self._fleet.bridge.names[config.node] = self.node.name
            self._fleet.bridge.names.update((i, peer.name) for i, peer in config.peers.items())
        if config.wants_channel_state and not self._forecasting:
            self._forecasting = True
            self._fleet.call_at(monotonic_us(), self._forecast)

    def transmit(self, frame: bytes, receivers: Sequence[Peer], latest_local_us: int) -> int:
        now_us, header = monotonic_us(), parse(frame)
        if now_us + self.clock_offset_us > latest_local_us:
            return wire.WOKE_LATE
        assert header is not None
        names = [peer.name for peer in receivers]
        bridge = self._fleet.bridge
        outside = [peer for peer in receivers if peer.name not in self._fleet.stations]
        if bridge is not None and outside and not bridge.keeper.send(frame, outside):
            return wire.RADIO_FAILED
        end_us = now_us + int(self.radio.airtime_s(len(frame)) * 1e6)
        signal = Signal(self.node.name, names, frame, header.slot, header.flow, now_us, end_us)
        if bridge is not None and self._fleet.server is None:
            signal.bridged = [peer.name for peer in outside]
        self._fleet.air.transmit(signal)
        return wire.TRANSMITTED

    def deliver(self, flow: str, payload: bytes, sampled_local_us: int) -> None:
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
        if slots is None or not slots.config.wants_channel_state:
            self._forecasting = False
            return
        config, first = slots.config, 0
        if slots.epoch_us is not None:
            controller_us = now_us + self.node.clock.offset_us(now_us)
            first = max(0, (controller_us - slots.epoch_us) // config.slot_us)
        states = [
            (node, sum(channel.is_on(first + ahead) << ahead for ahead in range(_FORECAST_SLOTS)))
            for node, peer in config.peers.items()
            if (channel := self._fleet.air.channels.get((peer.name, self.node.name)))
        ]
        self.send_control(wire.encode(wire.CHANNEL, config.run, first, _FORECAST_SLOTS, states))
        self.service()
        self._fleet.call_at(monotonic_us() + _FORECAST_SLOTS // 3 * config.slot_us, self._forecast)
