"""What a node learns of a run from its welcome, and what its radio can carry in that run."""

from __future__ import annotations

from typing import Protocol

from freshslot_agent._errors import InputError
from freshslot_agent.protocol._frame import MAX_FRAGMENTS, MAX_PAYLOAD_BYTES, OVERHEAD_BYTES, Peer
from freshslot_agent.protocol._messages import MalformedError, Welcome

# A frame that filled the whole window would be late after the slightest delay in waking.
_SHARE_OF_WINDOW_ON_AIR = 0.8
# Long enough that simulated frames wrongly granted one slot overlap, however they were staggered.
_SIMULATED_SHARE_OF_SLOT = 0.2


class RadioLimits(Protocol):
    """The part of a `Radio` that node logic sees."""

    mtu: int
    latency_s: float
    address: str | None

    def airtime_s(self, size: int) -> float: ...


class RunConfig:
    def __init__(self, welcome: Welcome, name: str, radio: RadioLimits, simulated: bool) -> None:
        """Raises InputError if the run asks for more than the radio can carry."""
        if (
            len(welcome.key) != 32
            or 2 * welcome.guard_us > welcome.slot_us
            or not all(0 < flow.probability <= 1 for flow in welcome.flows)
        ):
            raise MalformedError("a setting is out of range")
        self.welcome = welcome
        self.run, self.node = welcome.run, welcome.node
        self.slot_us, self.guard_us = welcome.slot_us, welcome.guard_us
        self.flows = {flow.number: flow for flow in welcome.flows}
        self.own_flows = {flow.number for flow in welcome.flows if flow.source == name}
        self.peers = {peer.node: Peer(peer.name, peer.address or None) for peer in welcome.peers}
        self.known_address = welcome.address
        """This node's radio address, as the controller has it."""
        self.imposed = None if welcome.imposed is None else dict(welcome.imposed)
        """The only senders to accept, and the share of their frames to keep."""
        self.latency_us = int(radio.latency_s * 1e6)
        self._radio = radio
        self._least_airtime_s = simulated * _SIMULATED_SHARE_OF_SLOT * self.slot_us / 1e6
        self.capacity = self._fit_payload()
        """The most payload that one frame carries."""
        self.frame_bytes = self.capacity + OVERHEAD_BYTES
        self.probe_bytes = min(welcome.probe_bytes, self.capacity)
        for flow in welcome.flows:
            self.check_payload(flow.name, flow.payload_bytes)

    def airtime_us(self, payload_bytes: int, overhead_bytes: int = OVERHEAD_BYTES) -> int:
        return int(self._airtime_s(overhead_bytes + payload_bytes) * 1e6)

    def check_payload(self, flow: str, size: int) -> None:
        most = min(MAX_PAYLOAD_BYTES, self.capacity * MAX_FRAGMENTS)
        if size > most:
            raise InputError(
                f"flow {flow!r}: a payload of {size} bytes is more than the {most} that this radio "
                f"carries at this slot length; send less, or lengthen the slot"
            )

    def _airtime_s(self, frame_bytes: int) -> float:
        return max(self._radio.airtime_s(frame_bytes), self._least_airtime_s)

    def _fit_payload(self) -> int:
        mtu = self._radio.mtu
        if self.welcome.frame_bytes:  # a simulated radio takes the scenario's word, within limits
            mtu = min(self.welcome.frame_bytes, getattr(self._radio, "simulated_mtu", 0)) or mtu
        if mtu <= OVERHEAD_BYTES:
            raise InputError(
                f"the radio's MTU of {mtu} bytes leaves no room after a frame's "
                f"{OVERHEAD_BYTES} bytes of header and tag; use a radio with a larger MTU"
            )
        on_air_s = (self.slot_us - 2 * self.guard_us) * _SHARE_OF_WINDOW_ON_AIR / 1e6
        fits, too_big = OVERHEAD_BYTES, mtu + 1
        while too_big - fits > 1:
            size = (fits + too_big) // 2
            if self._airtime_s(size) <= on_air_s:
                fits = size
            else:
                too_big = size
        if fits == OVERHEAD_BYTES:
            airtime_ms = self._airtime_s(min(mtu, fits + self.welcome.probe_bytes + 1)) * 1e3
            needed_ms = airtime_ms / _SHARE_OF_WINDOW_ON_AIR / 0.8
            raise InputError(
                f"a slot of {self.slot_us / 1e3:g} ms cannot carry a frame, which takes this radio "
                f"{airtime_ms:.3g} ms; use `slot: {int(needed_ms) + 1}ms` or more, or a faster rate"
            )
        return fits - OVERHEAD_BYTES
