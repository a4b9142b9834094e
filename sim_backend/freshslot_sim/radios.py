"""What simulated radios say of themselves. Their frames go straight to the air."""

from collections.abc import Collection

from freshslot_agent import Radio
from freshslot_agent.internal import SIMULATED_MTU, frames, simulated_airtime_s, wifi_airtime
from freshslot_sim.dcf import mean_try_us


class PiRadio:
    """This states what the `udp` radio states on Wi-Fi, which is far more than most frames take."""

    mtu = 1500 - wifi_airtime.IP_AND_UDP_BYTES
    latency_s = 0.002
    address: str | None = None
    senses_carrier = True
    can_unicast = True
    is_lora = is_tnc = is_wired = must_unicast = False
    simulated_mtu = 0

    def __init__(self, broadcast_rate: float) -> None:
        self._rate = broadcast_rate

    def airtime_s(self, size: int) -> float:
        sending_s = wifi_airtime.airtime_s(wifi_airtime.udp_mac_bytes(size), self._rate)
        return wifi_airtime.HOST_DELAY_S + sending_s

    def on_air_s(self, size: int) -> float:
        return wifi_airtime.on_air_s(wifi_airtime.udp_mac_bytes(size), self._rate)

    def channel_s(self, size: int, is_unicast: bool) -> float:
        on_5_ghz = self._rate not in wifi_airtime.DSSS_RATES
        mac_bytes = wifi_airtime.udp_mac_bytes(size)
        return wifi_airtime.channel_s(mac_bytes, self._rate, is_unicast, on_5_ghz)


class AirRadio:
    """This is the model air's radio, within the limits of a real radio that it is bridged to."""

    is_wired = must_unicast = False

    def __init__(
        self, bridge: Radio | None = None, node: str = "", users: Collection[str] = ()
    ) -> None:
        """`users` names the nodes that send on the bridge, and changes with the run."""
        self._bridge, self._node, self._users = bridge, node, users
        self.mtu = min(SIMULATED_MTU, bridge.mtu) if bridge else SIMULATED_MTU
        self.simulated_mtu = bridge.mtu if bridge else frames.MAX_PAYLOAD_BYTES
        self.latency_s = bridge.latency_s if bridge else 0.0
        self.address = bridge.address if bridge else None
        self.is_tnc = bridge is not None and bridge.is_tnc
        self.is_lora = bridge is not None and bridge.is_lora
        self.senses_carrier = bridge is None or bridge.senses_carrier
        self.can_unicast = bridge is None or bridge.can_unicast

    def airtime_s(self, size: int) -> float:
        bridged_s = self._bridge.airtime_s(size) if self._bridge else 0.0
        return max(simulated_airtime_s(size), bridged_s)

    def channel_s(self, size: int, is_unicast: bool) -> float:
        bridged_s = self._bridge.channel_s(size, is_unicast) if self._bridge else 0.0
        return max(mean_try_us(size, is_unicast) / 1e6, bridged_s)

    def on_air_s(self, size: int) -> float:
        """Return what a frame costs of this node's duty cycle on the bridge.

        The limit is the radio's. Each of its n users pays n times a frame's time, so that
        together they keep to it, and none can starve another.
        """
        if self._bridge is None or self._node not in self._users:
            return 0.0
        return len(self._users) * self._bridge.on_air_s(size)
