"""The controller's front door: who may speak, joining and leaving, pings, and turning away."""

import logging
import random
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from freshslot.accounting._feed import Grant
from freshslot.control._layout import Impose
from freshslot.control._misses import Misses
from freshslot.control._roster import Member, Roster
from freshslot.control._schedule import Schedule
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.runtime._logs import RateLimitedLog

log = logging.getLogger("freshslot.daemon")

LARGEST_MESSAGE_BYTES = 256 * 1024
_STRANGER_MESSAGES_PER_S = 200
_BYTES_PER_MESSAGE_COUNTED = 1024
_LONGEST_EARLIER_HORIZON_US = 60_000_000

Send = Callable[[bytes, bytes], bool]
"""Gives a peer a message without blocking; False if that was not possible."""


class Identity(NamedTuple):
    """Whose key a connection proved."""

    role: str
    name: str


class Reception:
    def __init__(
        self,
        schedule: Schedule,
        send: Send,
        rng: random.Random,
        horizon_us: int,
        impose: Impose,
        on_event: Callable[[str, str], None],
    ) -> None:
        self.roster = Roster(schedule.layout.names)
        self.rejected: Counter[str] = Counter()
        self.epoch_us = wire.NO_TIME
        self.earlier_horizon_us = 0
        """The longest horizon of the earlier controllers that nodes have come from."""
        self._send, self._rng, self._on_event = send, rng, on_event
        self._horizon_us, self._impose = horizon_us, impose
        self._clock = rng.getrandbits(61) + 1
        self._log = RateLimitedLog(log)
        self._message_counts: dict[bytes, int] = {}
        self._counted_since_us = 0
        self.follow(schedule, renumbered=True)

    def follow(self, schedule: Schedule, renumbered: bool) -> None:
        """Serve this schedule from now on, and tell the nodes."""
        self._schedule = schedule
        layout = schedule.layout
        if renumbered:
            self.run, self._key = self._rng.getrandbits(31), self._rng.randbytes(32)
            self._misses = Misses(layout.slot_us)
        self.roster.rename(layout.names)
        busiest_source = max(Counter(layout.sources).values(), default=0)
        self._member_messages_per_s = 1000 + (6 + 2 * busiest_source) * 10**6 // layout.slot_us
        for member in self.roster.members:
            schedule.set_up(member.index, member.up)
            self._welcome(member)

    def admit(
        self, peer: bytes, identity: Identity | None, data: bytes, now_us: int
    ) -> tuple[Member | None, tuple[Any, ...] | None]:
        """The sender if it has joined, and the message unless it is turned away."""
        member = self.roster.by_peer.get(peer)
        if member and identity is not None and identity != ("node", member.name):
            self.reject("wrong_key", now_us, f"{identity.name!r} spoke as {member.name!r}")
            return None, None
        count = self._message_counts.get(peer, 0) + 1 + len(data) // _BYTES_PER_MESSAGE_COUNTED
        self._message_counts[peer] = count
        if len(data) > LARGEST_MESSAGE_BYTES:
            self.reject("oversized", now_us, f"{_who(member)} sent {len(data)} bytes at once")
        elif count > (self._member_messages_per_s if member else _STRANGER_MESSAGES_PER_S):
            self.reject("flood", now_us, f"{_who(member)} sends too many messages")
        else:
            message = wire.decode(data)
            if member is not None:
                member.heard_us = now_us
                if not member.alive:
                    member.alive = True
                    self.refresh(member)
            return member, message
        return None, None

    def reject(self, cause: str, now_us: int, why: str) -> None:
        self.rejected[cause] += 1
        self._log.warn(cause, now_us, "turned away: %s", why[:300])

    def reject_malformed(self, peer: bytes, now_us: int, why: str) -> None:
        sender = _who(self.roster.by_peer.get(peer))
        self.reject("malformed", now_us, f"{sender} sent a malformed message ({why})")

    def hello(
        self, peer: bytes, identity: Identity | None, fields: dict[Any, Any], now_us: int
    ) -> None:
        protocol = wire.field(fields, "protocol", int)
        if protocol != wire.PROTOCOL:
            self._refuse(peer, "protocol", now_us, wire.mismatch("agent", protocol, "controller"))
            return
        name, session = wire.field(fields, "node", str), wire.field(fields, "session", int)
        member = self.roster.by_name.get(name)
        if identity is not None and identity != ("node", name):
            why = f"the key of {identity.role} {identity.name!r} cannot speak for {name!r}"
            self._refuse(peer, "wrong_key", now_us, f"{why}; give that node its own key")
        elif member is None:
            names = self._schedule.layout.names
            known = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
            why = f"the scenario has no node {name[:80]!r}; its nodes are {known}"
            self._refuse(peer, "unknown_node", now_us, why)
        elif self.roster.by_peer.get(peer, member) is not member:
            raise wire.MalformedError("one connection claims two nodes")
        elif (verdict := self.roster.verdict(member, session, now_us)) == "admit":
            self._join(member, peer, session, fields, now_us)
        elif verdict == "duplicate":
            why = f"another agent is already running as {name!r}; stop it, or use another --node"
            self._refuse(peer, "duplicate", now_us, why)

    def ping(self, member: Member, peer: bytes, run: int, local_us: int, now_us: int) -> None:
        if run == self.run:
            self._send(peer, wire.encode(wire.PONG, run, local_us, now_us, self.epoch_us))
        else:
            self._welcome(member)

    def leave(self, member: Member, reason: str, now_us: int) -> None:
        if reason:
            self.reject("unfit", now_us, f"{member.name!r} cannot take part: {reason}")
        self.roster.detach(member)
        self.refresh(member, "")

    def refresh(self, member: Member, trouble: str | None = None) -> None:
        """Tell the planner and the log of a node that has come up or gone down.

        `trouble` is empty for one that left of its own accord, and None if its state shows why.
        """
        if member.up == self._schedule.up[member.index]:
            return
        self._schedule.set_up(member.index, member.up)
        self._on_event("up" if member.up else "down", member.name)
        if self.epoch_us == wire.NO_TIME:
            return
        if member.up or trouble == "":
            log.info("node %r %s", member.name, "is up" if member.up else "has left")
        else:
            log.warning("node %r is down (%s)", member.name, trouble or _trouble(member))

    def check_liveness(self, now_us: int) -> None:
        if now_us - self._counted_since_us >= 1_000_000:
            self._message_counts.clear()
            self._counted_since_us = now_us
        for member in self.roster.silent(now_us):
            self.give_up_on(member)
        for member in self.roster.members:
            if member.resting_until_us is not None and now_us >= member.resting_until_us:
                member.resting_until_us = None
                self.refresh(member)

    def give_up_on(self, member: Member) -> None:
        """Until it is heard from again."""
        member.alive = False
        self.refresh(member)

    def rest_failing_senders(self, grants: Iterable[Grant], now_us: int) -> None:
        for node, rest_us, cause in self._misses.learn(grants):
            member = self.roster.members[node]
            if member.up:
                member.resting_until_us = now_us + rest_us
                self._schedule.lag.note_rest()
                self.refresh(member, f"misses every grant: {cause}; resting {rest_us / 1e6:g} s")

    def broadcast(self, message: bytes) -> None:
        for peer in self.roster.by_peer:
            self._send(peer, message)

    def _join(
        self, member: Member, peer: bytes, session: int, fields: dict[Any, Any], now_us: int
    ) -> None:
        address = wire.field(fields, "address", str)[:200]
        if wire.field(fields, "earlier_clock", int) not in (0, self._clock):
            earlier_us = min(
                wire.field(fields, "earlier_horizon_us", int), _LONGEST_EARLIER_HORIZON_US
            )
            self.earlier_horizon_us = max(self.earlier_horizon_us, earlier_us)
        restarted = member.session not in (None, session)
        if restarted:
            member.state, member.counters, member.resting_until_us = wire.SYNCING, {}, None
            self._misses.forget(member.index)
            self._schedule.holdings.forget(member.index)
            self._on_event("restarted", member.name)
        self.roster.attach(member, peer, session, now_us)
        member.simulated = fields.get("simulated") is True
        self.refresh(member, "restarted" if restarted else None)
        if address != member.address:
            member.address = address
            news = wire.encode(wire.ADDRESS, self.run, member.index, self._address(member.index))
            for node in self._schedule.layout.neighbours(member.index):
                if (neighbour := self.roster.members[node].peer) is not None:
                    self._send(neighbour, news)
        self._welcome(member)

    def _welcome(self, member: Member) -> None:
        if member.peer is None:
            return
        layout = self._schedule.layout
        neighbours = layout.neighbours(member.index)
        welcome = {
            "protocol": wire.PROTOCOL,
            "session": member.session,
            "run": self.run,
            "clock": self._clock,
            "key": self._key,
            "horizon_us": self._horizon_us,
            "ping_us": self.roster.ping_us,
            "channel_state": self._schedule.planner.needs_channel_state,
            "peers": [(node, layout.names[node], self._address(node)) for node in neighbours],
            **layout.describe_to(member.index, self._impose, member.simulated),
        }
        self._send(member.peer, wire.encode(wire.WELCOME, welcome))

    def _address(self, node: int) -> str:
        given = self._schedule.layout.scenario.nodes[node].address
        return given or self.roster.members[node].address

    def _refuse(self, peer: bytes, cause: str, now_us: int, why: str) -> None:
        self.reject(cause, now_us, why)
        self._send(peer, wire.encode(wire.REFUSED, why))


def _who(member: Member | None) -> str:
    return repr(member.name) if member else "a peer that has not joined"


def _trouble(member: Member) -> str:
    if not member.alive:
        return "silent"
    return "radio fault" if member.state == wire.RADIO_FAULT else "no clock sync"
