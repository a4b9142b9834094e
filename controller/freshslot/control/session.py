"""What the controller knows of one node."""

from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from freshslot.accounting.feed import NodeStatus
from freshslot.control.duty import frame_period_s
from freshslot_agent.internal import wire

_MOST_MISMATCHES_TOLD = 8
_STATE_NAMES = {wire.READY: "up", wire.RADIO_FAULT: "radio-fault"}


class Rival(NamedTuple):
    """Another agent claims the name of a node that is connected."""

    session: int
    since_us: int


@dataclass(slots=True)
class Session:
    name: str
    node: int
    peer: bytes | None = None
    id: int | None = None
    heard_us: int = 0
    stalled_us: int = wire.NO_TIME
    """The node's messages last resumed at this time, after a short silence."""
    grace_us: int = 0
    """The node's lanes last this much longer, and it may be silent for this much longer."""
    alive: bool = False
    resting_until_us: int | None = None
    state: int = wire.SYNCING
    up: bool = False
    """The node can be scheduled: it is alive, ready and not resting, or else on lease."""
    leased: bool = False
    """The node would go on by itself, were it out of touch."""
    is_flooding: bool = False
    is_changing_runs: bool = False
    """The node was up when this run began, and has yet to be ready in it."""
    resyncing_since_us: int | None = None
    """The node is down for that reason alone, which is no outage unless it lasts."""
    simulated: bool = False
    is_in_fleet: bool = False
    """The node shares its process with other simulated nodes. An emulated one names no machine."""
    shares_host: bool = False
    """The node is on the controller's machine, so the two may die together."""
    address: str = ""
    revision: int = 0
    """This numbers the last change for the node, which is welcomed until its pings name it."""
    carries_until_us: int = 0
    """The node counts as carrying a flow until this time."""
    clock_error_us: int | None = None
    round_trip_us: int | None = None
    radio_us: int = 0
    mtu: int = 0
    frame_bytes: int = 0
    """This is the largest frame that the node can send in a slot, or 0 until it has said."""
    counters: dict[str, int] = field(default_factory=dict)
    overslept_ms: int = 0
    holding_slot_us: int | None = None
    """While the node's frames keep arriving late, a slot of this length would hold them."""
    duty: wire.DutyRow | None = None
    stated_duty: tuple[float, int] = (1.0, 0)
    """The scenario gives the node this share of the time, in windows of this many microseconds."""
    profile: wire.RadioProfile | None = None
    timing: wire.Timing | None = None
    contention: wire.Contention | None = None
    mismatches: dict[str, str] = field(default_factory=dict)
    """This says, by each neighbour's name, how the two radios differ."""
    unlisted: tuple[str, ...] = ()
    """The node hears these, although the scenario lists no link with them."""
    ever_unlisted: set[str] = field(default_factory=set)
    rival: Rival | None = None
    acks: dict[int, wire.AckNote] = field(default_factory=dict)
    """Each flow's latest acknowledgement from this node waits here for the source's next ping."""

    def status(self) -> NodeStatus:
        return NodeStatus(
            self._state_name(),
            self.simulated,
            None if self.clock_error_us is None else self.clock_error_us / 1e6,
            None if self.round_trip_us is None else self.round_trip_us / 1e6,
            dict(self.counters),
            self.mtu,
            tuple(islice(self.mismatches.items(), _MOST_MISMATCHES_TOLD)),
            holding_slot_s=self.holding_slot_us and self.holding_slot_us / 1e6,
            duty_cycle=self.duty.share if self.duty else None,
            duty_used=self.duty.used if self.duty else None,
            duty_frame_s=frame_period_s(self.duty) if self.duty else None,
            unlisted=self.unlisted,
            overslept_s=self.overslept_ms / 1000,
        )

    def is_ready(self) -> bool:
        return self.alive and self.state == wire.READY

    def down_reason(self) -> str:
        if not self.alive:
            return "silent"
        return "radio fault" if self.state == wire.RADIO_FAULT else "no clock sync"

    def _state_name(self) -> str:
        if self.is_flooding:
            return "flooding"
        if self.up and not self.is_ready():
            return "on-lease"
        if self.id is None:
            return "absent"
        if not self.alive or self.resting_until_us is not None:
            return "down"
        return _STATE_NAMES.get(self.state, "syncing")
