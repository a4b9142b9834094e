"""What a node learns of a run from its welcome, and what its radio can carry in that run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

from freshslot_agent.errors import InputError
from freshslot_agent.node import slot_rule as rule
from freshslot_agent.node.delays import measured_airtime_us
from freshslot_agent.protocol.beacons import SHORTEST_BEACON_BYTES
from freshslot_agent.protocol.frame import (
    MAX_FRAGMENTS,
    MAX_PAYLOAD_BYTES,
    OVERHEAD_BYTES,
    SEQUENCE_BYTES,
    Peer,
)
from freshslot_agent.protocol.messages import (
    LONGEST_SPAN_US,
    ChannelTime,
    Contention,
    MalformedError,
    Welcome,
)
from freshslot_agent.protocol.parts import longest_frame

# Long enough that simulated frames wrongly granted one slot overlap, however they were staggered.
_SIMULATED_SHARE_OF_SLOT = 0.2
# What the default guards and the greatest margin leave.
_SURE_SHARE_OF_SLOT = 0.8 * (1 - rule.MOST_SPARE_SHARE)
_UNSLOTTED_LEAD_US = 2000


class RadioLimits(Protocol):
    """The part of a `Radio` that node logic sees."""

    mtu: int
    simulated_mtu: int
    latency_s: float
    address: str | None
    is_lora: bool
    is_tnc: bool
    is_wired: bool
    senses_carrier: bool
    can_unicast: bool
    must_unicast: bool

    def airtime_s(self, size: int) -> float: ...

    def on_air_s(self, size: int) -> float: ...

    def channel_s(self, size: int, is_unicast: bool) -> float: ...


def radio_airtime_us(radio: RadioLimits, frame_bytes: int) -> int:
    return int(radio.airtime_s(frame_bytes) * 1e6)


def contention_of(radio: RadioLimits) -> Contention:
    def channel_time(is_unicast: bool) -> ChannelTime:
        empty_us, full_us = (radio.channel_s(size, is_unicast) * 1e6 for size in (0, radio.mtu))
        kilobyte_us = (full_us - empty_us) * 1000 / max(radio.mtu, 1)
        return ChannelTime(
            *(min(max(round(us), 0), LONGEST_SPAN_US) for us in (empty_us, kilobyte_us))
        )

    return Contention(
        senses_carrier=bool(radio.senses_carrier),
        can_unicast=bool(radio.can_unicast),
        unicast=channel_time(True),
        broadcast=channel_time(False),
        is_wired=bool(radio.is_wired),
        must_unicast=bool(radio.must_unicast),
    )


class Margins(NamedTuple):
    """What a node has measured of itself, by which it fills a slot that the user has set."""

    lateness_us: Sequence[int] = ()
    clock_error_us: int = 0


class RunConfig:
    def __init__(
        self, welcome: Welcome, name: str, radio: RadioLimits, simulated: bool, margins: Margins
    ) -> None:
        """Raises InputError if the run asks for more than the radio can carry."""
        if (
            len(welcome.key) != 32
            or 2 * welcome.guard_us > welcome.slot_us
            or not all(0 < flow.probability <= 1 for flow in welcome.flows)
        ):
            raise MalformedError("a setting is out of range")
        if welcome.encrypt is None and radio.is_tnc:
            raise InputError(
                "it has a KISS modem, which may be on an amateur band, where encryption is "
                "forbidden; state `encrypt: false` in the scenario, or `encrypt: true` if your "
                "band allows it"
            )
        if welcome.needs_carrier_sense and not radio.senses_carrier:
            raise InputError(
                "its radio does not sense the carrier, so this policy's frames would collide; "
                "choose a policy with slots, such as age-debt, or insist with `csma:force=true` "
                "or `aloha:force=true` where that harms nobody"
            )
        self.welcome = welcome
        self.is_unslotted, self.is_unicast = welcome.is_unslotted, welcome.is_unicast
        self.lead_us = max(welcome.slot_us, _UNSLOTTED_LEAD_US if self.is_unslotted else 0)
        """A frame may come this long before its slot, since no two clocks agree."""
        self.run, self.node, self.frame_list_us = welcome.run, welcome.node, welcome.frame_list_us
        self.encrypt = welcome.encrypt is not False
        self.slot_us, self.guard_us = welcome.slot_us, welcome.guard_us
        self.ping_us = min(max(welcome.usual_ping_us or welcome.ping_us, 1000), welcome.ping_us)
        self.flows = {flow.number: flow for flow in welcome.flows}
        self.own_flows = {flow.number for flow in welcome.flows if flow.source == name}
        self.peers = {peer.node: Peer(peer.name, peer.address or None) for peer in welcome.peers}
        self.imposed = None if welcome.imposed is None else dict(welcome.imposed)
        """The only senders to accept, and the share of their frames to keep."""
        self.latency_us = 0 if self.is_unicast else int(radio.latency_s * 1e6)
        """A unicast that comes after its slot needed more tries than the slot has room for."""
        stated_us = partial(radio_airtime_us, radio)
        self._airtime_us = partial(measured_airtime_us, welcome.delays, stated_us)
        self._simulated = simulated
        # A simulated radio takes the scenario's word, within limits.
        self.mtu = min(welcome.frame_bytes, radio.simulated_mtu) or radio.mtu
        self.fit(margins)

    def fit(self, margins: Margins) -> None:
        if self.is_unslotted:
            self._least_airtime_us = 0
            self.capacity = self._room_in_mtu(OVERHEAD_BYTES + SEQUENCE_BYTES)
            """The most payload that one frame carries."""
        else:
            self._fit_to_slot(margins)
        self.frame_bytes = self.capacity + OVERHEAD_BYTES
        self.probe_bytes = min(self.welcome.probe_bytes, self.capacity)
        for flow in self.welcome.flows:
            self.check_payload(flow.name, flow.payload_bytes)

    def _fit_to_slot(self, margins: Margins) -> None:
        if self.welcome.is_timed_by_air:  # the error that will come of it is not known yet
            margins = margins._replace(clock_error_us=self.slot_us)
        if self.welcome.spare_us is None:
            room_us = rule.room_us(self.slot_us, self.guard_us, *margins)
        else:
            room_us = self.slot_us - 2 * self.guard_us - self.welcome.spare_us
        stretched_us = int(self._simulated * _SIMULATED_SHARE_OF_SLOT * self.slot_us)
        self._least_airtime_us = min(stretched_us, room_us)
        self.capacity = self._fit_payload(room_us)
        if self.welcome.is_timed_by_air and self.capacity < SHORTEST_BEACON_BYTES:
            raise InputError(
                f"`lease` needs frames with {SHORTEST_BEACON_BYTES} bytes of payload, and this "
                f"radio carries {self.capacity} in a slot; lengthen the slot, or drop `lease`"
            )

    def readdress(self, node: int, address: str) -> None:
        if node in self.peers:
            self.peers[node] = self.peers[node]._replace(address=address or None)

    def airtime_us(self, payload_bytes: int, overhead_bytes: int = OVERHEAD_BYTES) -> int:
        airtime_us = self._airtime_us(overhead_bytes + payload_bytes)
        return max(airtime_us, self._least_airtime_us)

    @property
    def largest_payload(self) -> int:
        return min(MAX_PAYLOAD_BYTES, self.capacity * MAX_FRAGMENTS)

    def check_payload(self, flow: str, size: int) -> None:
        if size > (most := self.largest_payload):
            raise InputError(
                f"flow {flow!r}: a payload of {size} bytes is more than the {most} that this radio "
                f"carries at this slot length; send less, or lengthen the slot"
            )

    def _room_in_mtu(self, overhead_bytes: int) -> int:
        if self.mtu <= overhead_bytes:
            raise InputError(
                f"the radio's MTU of {self.mtu} bytes leaves no room after a frame's "
                f"{overhead_bytes} bytes of header and tag; use a radio with a larger MTU"
            )
        return self.mtu - overhead_bytes

    def _longest_frame(self) -> int:
        """A frame may go in parts up to the size that was timed."""
        if not (self.is_unicast and self.welcome.delays):
            return self.mtu
        return min(max(self.mtu, self.welcome.delays[-1].frame_bytes), longest_frame(self.mtu))

    def _fit_payload(self, room_us: int) -> int:
        self._room_in_mtu(OVERHEAD_BYTES)
        spare_us, airtime_us = self.welcome.spare_us, self._airtime_us
        fits = rule.largest_frame(airtime_us, self._longest_frame(), room_us)
        if fits <= OVERHEAD_BYTES:
            needed_us = airtime_us(min(self.mtu, OVERHEAD_BYTES + self.welcome.probe_bytes + 1))
            enough_ms = int(needed_us / _SURE_SHARE_OF_SLOT / 1e3) + 1
            remedy = f"use `slot: {enough_ms}ms` or more, `slot: auto`"
            if spare_us is not None:
                remedy = "restart the daemon to choose again"
            raise InputError(
                f"a slot of {self.slot_us / 1e3:g} ms cannot carry a frame, which takes this radio "
                f"{needed_us / 1e3:.3g} ms; {remedy}, or use a faster rate"
            )
        return fits - OVERHEAD_BYTES
