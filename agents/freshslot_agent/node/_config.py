"""What a node learns of a run from its welcome, and what its radio can carry in that run."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from freshslot_agent._errors import InputError
from freshslot_agent.protocol._frame import ANYONE, MAX_FRAGMENTS, MAX_PAYLOAD_BYTES, OVERHEAD_BYTES
from freshslot_agent.protocol._wire import MalformedError, field, row
from freshslot_agent.radios._base import Peer

# A frame that filled the whole window would be late after the slightest delay in waking.
_SHARE_OF_WINDOW_ON_AIR = 0.8


class RadioLimits(Protocol):
    """The part of a `Radio` that node logic sees."""

    mtu: int
    latency_s: float
    address: str | None

    def airtime_s(self, size: int) -> float: ...


class FlowConfig(NamedTuple):
    name: str
    source: str
    is_destination: bool
    payload_bytes: int
    sampling: str
    period_slots: int
    probability: float


class RunConfig:
    def __init__(self, welcome: dict[Any, Any]) -> None:
        self.run: int = field(welcome, "run", int)
        self.clock: int = field(welcome, "clock", int)
        self.node: int = field(welcome, "node", int, 0, ANYONE - 1)
        self.slot_us: int = field(welcome, "slot_us", int, 1, 1 << 40)
        self.guard_us: int = field(welcome, "guard_us", int, 0, self.slot_us // 2)
        self.horizon_us: int = field(welcome, "horizon_us", int)
        self.ping_us: int = field(welcome, "ping_us", int, 1000, 60_000_000)
        self.probe_bytes: int = field(welcome, "probe_bytes", int, 0, MAX_PAYLOAD_BYTES)
        self.wants_channel_state: bool = field(welcome, "channel_state", bool)
        self.key: bytes = field(welcome, "key", bytes)
        if len(self.key) != 32:
            raise MalformedError("wrong 'key'")
        self.flows = dict(map(_read_flow, field(welcome, "flows", tuple)))
        self.peers: dict[int, Peer] = {}
        for entry in field(welcome, "peers", tuple):
            node, name, address = row(entry, int, str, str)
            self.peers[node] = Peer(name, address or None)
        self.imposed: dict[int, float] | None = None
        """The only senders to accept, and the share of their frames to keep."""
        if welcome.get("imposed") is not None:
            self.imposed = dict(row(e, int, float) for e in field(welcome, "imposed", tuple))


def _read_flow(entry: object) -> tuple[int, FlowConfig]:
    index, *fields = row(entry, int, str, str, bool, int, str, int, float)
    flow = FlowConfig(*fields)
    if not (
        0 <= index < ANYONE
        and 0 <= flow.payload_bytes <= MAX_PAYLOAD_BYTES
        and flow.period_slots >= 1
        and 0 < flow.probability <= 1
    ):
        raise MalformedError("a flow's settings are out of range")
    return index, flow


def fragment_bytes(config: RunConfig, radio: RadioLimits) -> int:
    """The most payload that one frame carries; refuses a slot or payload that cannot fit."""
    on_air_s = (config.slot_us - 2 * config.guard_us) * _SHARE_OF_WINDOW_ON_AIR / 1e6
    fits, too_big = OVERHEAD_BYTES, radio.mtu + 1
    while too_big - fits > 1:
        size = (fits + too_big) // 2
        if radio.airtime_s(size) <= on_air_s:
            fits = size
        else:
            too_big = size
    capacity = fits - OVERHEAD_BYTES
    if radio.mtu <= OVERHEAD_BYTES:
        raise InputError(
            f"the radio's MTU of {radio.mtu} bytes leaves no room after a frame's "
            f"{OVERHEAD_BYTES} bytes of header and tag; use a radio with a larger MTU"
        )
    if capacity == 0:
        airtime_ms = radio.airtime_s(min(radio.mtu, OVERHEAD_BYTES + config.probe_bytes + 1)) * 1e3
        needed_ms = airtime_ms / _SHARE_OF_WINDOW_ON_AIR / 0.8
        raise InputError(
            f"a slot of {config.slot_us / 1e3:g} ms cannot carry a frame, which takes this radio "
            f"{airtime_ms:.3g} ms; use `slot: {int(needed_ms) + 1}ms` or more, or a faster rate"
        )
    for flow in config.flows.values():
        check_payload(flow.name, flow.payload_bytes, capacity)
    return capacity


def check_payload(flow: str, size: int, capacity: int) -> None:
    most = min(MAX_PAYLOAD_BYTES, capacity * MAX_FRAGMENTS)
    if size > most:
        raise InputError(
            f"flow {flow!r}: a payload of {size} bytes is more than the {most} that this radio "
            f"carries at this slot length; send less, or lengthen the slot"
        )
