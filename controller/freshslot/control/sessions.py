"""Who is connected: one session for each node, and whether it can be scheduled."""

import logging
import random
from collections.abc import Container, Iterable
from itertools import islice
from typing import NamedTuple

from freshslot.accounting.feed import GrantOutcome
from freshslot.control.configuration import Configuration, Impose
from freshslot.control.discovery.admission import FORGOTTEN_AFTER_US, Admission
from freshslot.control.gate import Identity
from freshslot.control.misses import Misses
from freshslot.control.run_mode import RunMode
from freshslot.control.session import Rival, Session
from freshslot.control.welcomes import RunIdentity, WelcomeWriter, radio_address
from freshslot.policies.registry import has_slots
from freshslot.text import unlisted_text
from freshslot_agent.internal import wire

log = logging.getLogger("freshslot.daemon")

_MOST_COUNTERS = 32
_MOST_UNLISTED = 8
_CARRIER_MEMORY_US = 3_000_000
_PINGS_UNTIL_DOWN = 4
"""A node is down after so many missing pings, so that a few lost ones change nothing."""
_PINGS_TO_PROVE_ALIVE = 8
"""A second agent is refused only after so long, since a dead one's messages may still arrive."""
_GRACE_US = 2_400_000
"""On a lossy control path, TCP may take this long to repeat a packet that it loses three times."""
_STALL_MEMORY_US = 60_000_000
_LONGEST_RESYNC_US = 5_000_000

Outbox = list[tuple[bytes, wire.FromController]]
"""The shell is to send these messages, each to its peer."""


class Refusal(Exception):
    """A hello is turned down. The cause is counted, and the reason is sent."""

    def __init__(self, cause: str, reason: str) -> None:
        self.cause, self.reason = cause, reason


class NodeChange(NamedTuple):
    node: int
    kind: str
    """This is `up`, `down` or `restarted`."""
    reason: str = ""
    """This says why the node is down, unless it left of its own accord."""
    is_expected: bool = False
    """The node is down only to set its clock for a new run, or is back from that."""


def _is_sane(duty: wire.DutyRow) -> bool:
    return 1e-12 < duty.rate <= duty.share <= 1 and 0 <= duty.used <= 1


class Sessions:
    """Call `begin_run` first, and drain `changes` after each call."""

    def __init__(
        self,
        outbox: Outbox,
        rng: random.Random,
        impose: Impose,
        host: int | None,
        admits_keyless: bool = True,
    ) -> None:
        self.admission = Admission(admits_keyless)
        self.by_node: list[Session] = []
        self.by_peer: dict[bytes, Session] = {}
        self.changes: list[NodeChange] = []
        self.horizon_us = 0
        self._outbox, self._rng, self._impose, self._host = outbox, rng, impose, host
        self.clock = rng.getrandbits(61) + 1
        self._listening_since_us = self._checked_us = self._revision = 0
        self._welcomes = WelcomeWriter(impose)

    def set_horizon(self, horizon_us: int) -> None:
        self.horizon_us = horizon_us

    def needs_new_run(self, config: Configuration, mode: RunMode) -> bool:
        """Every message names its run, so none from before a change of welcome acts after it."""
        # Pings grow rarer as nodes join, and no message depends on how often they come.
        usual = self.mode._replace(ping_us=mode.ping_us) if config.frame_list_us else self.mode
        is_same = mode == usual and config.welcomes_like(self._config, self._impose)
        return self._is_key_exposed or not is_same

    def begin_run(
        self, config: Configuration, mode: RunMode, resumed: tuple[int, bytes] | None
    ) -> None:
        """Serve this configuration, and tell the nodes. Those that stay keep their sessions."""
        self.run, self.key = resumed or (self._rng.getrandbits(31), self._rng.randbytes(32))
        self._is_key_exposed: bool = False
        self._misses = Misses(config.slot_us)
        self.longest_grace_us = 0
        """The welcomes of this run add this to the horizon, for the next controller to wait out."""
        for session in self.by_node:
            session.is_changing_runs, session.unlisted, session.grace_us = session.up, (), 0
        self._serve(config, mode)

    def go_on(self, config: Configuration, mode: RunMode) -> None:
        """Serve a configuration that needs no new run. The nodes are told of any newcomers."""
        if len(config.names) > len(self.by_node) or len(config.flows) > len(self._config.flows):
            self._serve(config, mode)

    def long_gone(self, now_us: int) -> set[str]:
        """Return the nodes that have been away for so long that they may lose their places."""
        since_us = now_us - FORGOTTEN_AFTER_US - self._config.lease_us
        return {each.name for each in self.by_node if not each.alive and each.heard_us < since_us}

    def _serve(self, config: Configuration, mode: RunMode) -> None:
        self._config: Configuration = config
        self.mode: RunMode = mode
        self._revision += 1
        known = {session.name: session for session in self.by_node}
        self.by_node = [
            known.get(name) or Session(name, 0, heard_us=self._checked_us) for name in config.names
        ]
        self.by_peer = {each.peer: each for each in self.by_node if each.peer is not None}
        self._welcomes.follow(config)
        for node, session in enumerate(self.by_node):
            session.node, session.revision = node, self._revision
            stated_duty = config.duty_shares[node], config.duty_windows_us[node]
            if stated_duty != session.stated_duty:  # Its last report was made under the old limit.
                session.stated_duty, session.duty = stated_duty, None
            self.welcome(session)

    def hello(self, peer: bytes, identity: Identity | None, hello: wire.Hello, now_us: int) -> bool:
        """Return whether the node has joined, and is to be welcomed."""
        name, names = hello.node, self._config.names
        if identity is not None and identity != ("node", name):
            why = f"the key of {identity.role} {identity.name!r} cannot speak for {name!r}"
            raise Refusal("wrong_key", f"{why}; give that node its own key")
        if name not in self._config.node_index and self._config.scenario.discovers_links:
            if identity is None and not self.admission.admits_keyless:
                why = f"the scenario has no node {name[:80]!r}, and under --insecure none may join"
                raise Refusal("unknown_node", f"{why}; list it, or run with keys")
            if refusal := self.admission.apply(name):
                raise Refusal(*refusal)
            return False
        if name not in self._config.node_index:
            known = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
            why = f"the scenario has no node {name[:80]!r}; its nodes are {known}"
            raise Refusal("unknown_node", why)
        session = self.by_node[self._config.node_index[name]]
        if self.by_peer.get(peer, session) is not session:
            raise wire.MalformedError("one connection claims two nodes")
        # A restarted agent and a second one look alike, until the old session speaks or stays mute.
        is_mute = not session.alive or now_us - session.heard_us > self.mode.ping_us * 5 // 2
        if hello.session == session.id or is_mute:
            self._join(session, peer, hello, now_us)
            return True
        if session.rival is None or session.rival.session != hello.session:
            session.rival = Rival(hello.session, now_us)
        elif session.heard_us > session.rival.since_us + _PINGS_TO_PROVE_ALIVE * self.mode.ping_us:
            why = f"another agent is already running as {name!r}; stop it, or use another --node"
            raise Refusal("duplicate", why)
        return False

    def welcome(self, session: Session) -> None:
        if session.peer is None or session.id is None or self._awaits_slots(session):
            return
        run = RunIdentity(self.run, self.clock, self.key)
        horizon_us = self.horizon_us + self.longest_grace_us
        welcome = self._welcomes.write(
            session, self.by_node, self._config, self.mode, run, horizon_us
        )
        self._outbox.append((session.peer, welcome))

    def heard_from(self, session: Session, now_us: int) -> None:
        if self.mode.ping_us * 3 // 2 < now_us - session.heard_us < _GRACE_US:
            session.stalled_us = now_us
        session.heard_us = now_us
        if not session.alive:
            session.alive = True
            self._refresh(session)

    def take_condition(self, session: Session, condition: wire.NodeCondition) -> None:
        session.state, session.radio_us = condition.state, condition.radio_us
        session.is_changing_runs &= condition.state == wire.SYNCING
        session.frame_bytes = condition.frame_bytes
        session.duty = condition.duty if condition.duty and _is_sane(condition.duty) else None
        session.clock_error_us = condition.clock_error_us
        session.round_trip_us = condition.round_trip_us
        session.overslept_ms = condition.overslept_ms
        # Their names become metric labels, so a node may not invent them without limit.
        for name, count in (condition.counters or {}).items():
            well_formed = type(name) is str and name.isidentifier() and len(name) <= 32
            has_room = name in session.counters or len(session.counters) < _MOST_COUNTERS
            if well_formed and has_room and type(count) is int and count >= 0:
                session.counters[name] = count
        self._take_unlisted(session, condition.unlisted)
        self._refresh(session)

    def await_new_status(self) -> list[Session]:
        """Forget what the nodes said at another slot length, and return those that were up."""
        were_up = [session for session in self.by_node if session.up]
        for session in were_up:
            session.state, session.up = wire.SYNCING, False
        return were_up

    def set_leased(self, session: Session, leased: bool) -> None:
        if leased != session.leased:
            session.leased = leased
            self._refresh(session)

    def leave(self, session: Session) -> None:
        self._detach(session)
        self._refresh(session, "")

    def shut_out(self, names: Container[str]) -> None:
        """Refuse these nodes. The frame key that they know is then due to be replaced."""
        for session in self.by_node:
            if session.name in names:
                self._is_key_exposed = True
                if session.peer is not None:
                    # A node heeds a refusal only once it knows that its session is over.
                    refusal = wire.Refused("its key was withdrawn; give it a new one")
                    self._outbox += [(session.peer, wire.Who()), (session.peer, refusal)]
                self._detach(session)
                self._refresh(session, "its key was withdrawn")

    def give_up_on(self, session: Session) -> None:
        """Take the node for dead until it is heard from again."""
        session.alive = False
        self._refresh(session)

    def check_liveness(self, now_us: int) -> None:
        self._checked_us = now_us
        self._allow_for_stalls(now_us)
        for session in self.by_node:
            oldest_us = now_us - _PINGS_UNTIL_DOWN * self.mode.ping_us - session.grace_us
            if session.alive and max(session.heard_us, self._listening_since_us - 1) < oldest_us:
                self.give_up_on(session)
            since_us = session.resyncing_since_us
            if since_us is not None and (
                now_us > since_us + _LONGEST_RESYNC_US or not session.alive
            ):
                session.resyncing_since_us = None
                self.changes.append(NodeChange(session.node, "down", session.down_reason()))
            if session.resting_until_us is not None and now_us >= session.resting_until_us:
                session.resting_until_us = None
                self._refresh(session)

    def carriers(self, carrying: Container[int], now_us: int) -> list[Session]:
        """Return the nodes that carry a flow, did lately, or will again after their rest."""
        for session in self.by_node:
            is_resting = session.resting_until_us is not None and now_us < session.carries_until_us
            if session.node in carrying or is_resting:
                session.carries_until_us = now_us + _CARRIER_MEMORY_US
        return [session for session in self.by_node if now_us < session.carries_until_us]

    def excuse_silence(self, now_us: int) -> None:
        """The controller has stalled, so the times at which it heard things mean nothing."""
        self._listening_since_us = now_us
        for session in self.by_node:
            session.rival = None

    def rest_failing_senders(self, grants: Iterable[GrantOutcome], now_us: int) -> int:
        """Rest the nodes that miss every grant, and return how many they are."""
        rested = 0
        for node, rest_us, cause in self._misses.learn(grants):
            session = self.by_node[node]
            if session.up:
                session.resting_until_us, rested = now_us + rest_us, rested + 1
                self._refresh(session, f"misses every grant: {cause}; resting {rest_us / 1e6:g} s")
        return rested

    def frame_bytes(self, session: Session) -> int:
        """Return the node's largest frame, or 0. A packed one must fit each neighbour's MTU."""
        is_shared = self._config.packs and not self._config.scenario.is_unicast
        neighbours = self._config.neighbours(session.node) if is_shared else ()
        mtus = [self.by_node[node].mtu for node in neighbours]
        return min([session.frame_bytes, *filter(None, mtus)])

    def _take_unlisted(self, session: Session, nodes: Iterable[int]) -> None:
        """Note the unlisted neighbours that a node hears, and log those not named before."""
        heard = (node for node in islice(nodes, _MOST_UNLISTED) if node < len(self.by_node))
        session.unlisted = tuple(self.by_node[node].name for node in heard)
        if news := [name for name in session.unlisted if name not in session.ever_unlisted]:
            session.ever_unlisted.update(news)
            log.info("%s", unlisted_text([(session.name, news)]))

    def _allow_for_stalls(self, now_us: int) -> None:
        """Lanes need no prompt control path, and a node on lease floods if they stop serving it."""
        if has_slots(self.mode.contention):
            return
        grace_us = min(_GRACE_US, max(0, self._config.lease_us - self.horizon_us))
        for session in self.by_node:
            session.grace_us = grace_us if now_us < session.stalled_us + _STALL_MEMORY_US else 0
            if session.grace_us > self.longest_grace_us:
                self.longest_grace_us = session.grace_us
                self._serve(self._config, self.mode)

    def _awaits_slots(self, session: Session) -> bool:
        """The node would refuse to be paced, and `auto` is about to go back to slots for it."""
        scenario, radio = self._config.scenario, session.contention
        can_go_back = bool(scenario.policy.origin.auto_reason) and not scenario.slot_holds_no_frame
        is_refused = self.mode.needs_carrier_sense and not (radio and radio.senses_carrier)
        return can_go_back and is_refused

    def _join(self, session: Session, peer: bytes, hello: wire.Hello, now_us: int) -> None:
        restarted = session.id not in (None, hello.session)
        if restarted:
            session.state, session.counters, session.resting_until_us = wire.SYNCING, {}, None
            session.profile, session.mismatches, session.timing = None, {}, None
            session.overslept_ms = 0
            self._misses.forget(session.node)
            self.changes.append(NodeChange(session.node, "restarted"))
        self._detach(session)
        self.by_peer[peer], session.mtu = session, hello.mtu
        session.peer, session.id, session.simulated = peer, hello.session, hello.simulated
        session.heard_us, session.alive = now_us, True
        session.contention = hello.contention
        session.shares_host = hello.host == self._host
        session.is_in_fleet = hello.simulated and bool(hello.host)
        self._refresh(session, "restarted" if restarted else None)
        if (address := hello.address[: wire.LONGEST_ADDRESS]) != session.address:
            self._announce(session, address)

    def _announce(self, session: Session, address: str) -> None:
        self._revision += 1
        session.address, session.revision = address, self._revision
        news = wire.NewAddress(
            self.run,
            session.node,
            radio_address(session.node, session, self._config),
            self._revision,
        )
        for node in self._config.neighbours(session.node):
            neighbour = self.by_node[node]
            neighbour.revision = self._revision
            if neighbour.peer is not None:
                self._outbox.append((neighbour.peer, news))

    def _detach(self, session: Session) -> None:
        if session.peer is not None:
            del self.by_peer[session.peer]
        session.peer, session.alive = None, False

    def _refresh(self, session: Session, reason: str | None = None) -> None:
        """`reason` is None if the session's own state shows it."""
        up = session.is_ready() and session.resting_until_us is None
        up |= session.leased and (session.state == wire.READY or session.round_trip_us is None)
        if up != session.up:
            session.up = up
            why = "" if up else session.down_reason() if reason is None else reason
            if up:
                is_expected = session.resyncing_since_us is not None
            else:
                is_expected = reason is None and session.alive and session.is_changing_runs
            session.resyncing_since_us = session.heard_us if is_expected and not up else None
            self.changes.append(NodeChange(session.node, "up" if up else "down", why, is_expected))
