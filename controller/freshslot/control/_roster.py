"""Who is connected: one session per node, and whether it can be scheduled."""

from dataclasses import dataclass, field
from typing import Any

from freshslot.accounting._feed import NodeStatus
from freshslot_agent.protocol import _wire as wire

_MOST_COUNTERS = 16
_LONGEST_TIME_US = 3_600_000_000
_STATE_NAMES = {wire.READY: "up", wire.RADIO_FAULT: "radio-fault"}


@dataclass(slots=True)
class Member:
    name: str
    index: int
    peer: bytes | None = None
    session: int | None = None
    heard_us: int = 0
    alive: bool = False
    resting_until_us: int | None = None
    state: int = wire.SYNCING
    simulated: bool = False
    address: str = ""
    clock_error_us: int | None = None
    round_trip_us: int | None = None
    radio_us: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    rival: tuple[int, int] | None = None
    """Another session that claims the name, and since when."""

    @property
    def up(self) -> bool:
        return self.alive and self.state == wire.READY and self.resting_until_us is None

    def take_status(self, message: tuple[Any, ...]) -> None:
        _, _, state, *times_us, _, counters = message
        if not all(0 <= time_us <= _LONGEST_TIME_US for time_us in times_us):
            raise wire.MalformedError("a time is out of range")
        self.state = state
        self.clock_error_us, self.round_trip_us, self.radio_us = times_us
        # Their names become metric labels, so a node may not invent them without limit.
        for name, count in counters.items():
            well_formed = type(name) is str and name.isidentifier() and len(name) <= 32
            has_room = name in self.counters or len(self.counters) < _MOST_COUNTERS
            if well_formed and has_room and type(count) is int and count >= 0:
                self.counters[name] = count

    def status(self) -> NodeStatus:
        is_down = not self.alive or self.resting_until_us is not None
        state = "down" if is_down else _STATE_NAMES.get(self.state, "syncing")
        return NodeStatus(
            "absent" if self.session is None else state,
            self.simulated,
            None if self.clock_error_us is None else self.clock_error_us / 1e6,
            None if self.round_trip_us is None else self.round_trip_us / 1e6,
            dict(self.counters),
        )


class Roster:
    def __init__(self, names: list[str]) -> None:
        self.members: list[Member] = []
        self.by_name: dict[str, Member] = {}
        self.by_peer: dict[bytes, Member] = {}
        self._listening_since_us = 0
        self.rename(names)

    def rename(self, names: list[str]) -> None:
        """Follow a new list of nodes. Those that stay keep their sessions."""
        self.members = [self.by_name.get(name) or Member(name, 0) for name in names]
        for index, member in enumerate(self.members):
            member.index = index
        self.by_name = {member.name: member for member in self.members}
        self.by_peer = {member.peer: member for member in self.members if member.peer is not None}
        # Large networks ping less often, so that pings stay near 500 a second in all.
        self.ping_us = min(max(250_000, 2_000 * len(names)), 5_000_000)

    def verdict(self, member: Member, session: int, now_us: int) -> str:
        """`admit`, `wait` or `duplicate`.

        A restarted agent and a second one look alike, until the old session speaks or stays mute.
        """
        if session == member.session or not member.alive:
            return "admit"
        if now_us - member.heard_us > self.ping_us * 5 // 2:
            return "admit"
        if member.rival is None or member.rival[0] != session:
            member.rival = session, now_us
        return "duplicate" if member.heard_us > member.rival[1] + 8 * self.ping_us else "wait"

    def attach(self, member: Member, peer: bytes, session: int, now_us: int) -> None:
        self.detach(member)
        member.peer, member.session, member.heard_us, member.alive = peer, session, now_us, True
        self.by_peer[peer] = member

    def detach(self, member: Member) -> None:
        if member.peer is not None:
            del self.by_peer[member.peer]
        member.peer, member.alive = None, False

    def excuse_silence(self, now_us: int) -> None:
        """The controller has stalled, so the times at which it heard things mean nothing."""
        self._listening_since_us = now_us
        for member in self.members:
            member.rival = None

    def silent(self, now_us: int) -> list[Member]:
        oldest_us = now_us - 4 * self.ping_us
        if oldest_us < self._listening_since_us:
            return []
        return [member for member in self.members if member.alive and member.heard_us < oldest_us]
