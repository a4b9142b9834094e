"""Name the anchor of a run under a lease, and pass the network's time on.

`freshslot_agent/node/beacon_clock.py` explains terms, quorums and the holdover.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from freshslot.control.anchor_term import AnchorTerm
from freshslot.control.configuration import Configuration
from freshslot.control.session import Session
from freshslot.control.tables.lease_limits import lease_warnings
from freshslot.control.tables.lost_time import LostTime
from freshslot.control.tables.time_paths import holdover_us, hops_from, two_way_neighbours
from freshslot_agent.internal import Bounds, wire

log = logging.getLogger("freshslot.daemon")

_TERM_START_US = 4_000_000
"""A node that is named anchor has this long to begin its term."""
_REVIEW_EVERY_US = 5_000_000
"""A working anchor is compared with the other nodes this often."""
_MOST_CANDIDATES = 32
"""Ranking a node takes a search of the network, so only the best connected are ranked."""
_LEAST_RELIABILITY = 0.2
"""A poorer link loses too many beacons to be counted on."""
_NO_NETWORK_TIME = wire.NetworkTime(wire.NO_TERM, False, None)


class _Rank(NamedTuple):
    """Of two nodes, the one with the lower rank makes the better anchor."""

    nodes_out_of_reach: int
    shares_host: bool
    """A node on the controller's machine would die with the controller."""
    most_hops: int
    total_hops: int

    def is_clearly_better_than(self, other: "_Rank") -> bool:
        """A lower total of hops alone is not worth a new term."""
        return self._replace(total_hops=0) < other._replace(total_hops=0)


def _rank(session: Session, neighbours: Sequence[Sequence[int]]) -> _Rank:
    hops = hops_from(session.node, neighbours).values()
    return _Rank(len(neighbours) - len(hops), session.shares_host, max(hops), sum(hops))


class Timekeeper:
    def __init__(self, config: Configuration, now_us: int) -> None:
        self.bounds = Bounds()
        """These bound the network's time minus the controller's."""
        self.term = wire.NO_TERM
        """The bounds are on the time of this term."""
        self.anchor_terms: list[AnchorTerm] = []
        """The latest term comes last, after those that may not have fallen silent yet."""
        self.terms: dict[int, int] = {}
        """Each node that has been heard from last said that it was in this term."""
        self.has_jumped = False
        """Two times of the network's differ by more than any control path could explain."""
        self.is_term_saved = True
        """A new anchor is told only once the checkpoint names it."""
        self.holdover_us = 0
        self._config = config
        neighbours = [config.neighbours(node) for node in range(len(config.names))]
        self._most_hops = max(hops_from(0, neighbours).values())
        self._round_us = 0
        self._confirmed_us = wire.NO_TIME
        self._named_us = self._reviewed_us = now_us
        self._has_resigned = self._wants_new_term = False
        self._lost_time = LostTime(len(config.names), config.guard_us)
        self._skip_us = 0
        """The latest term starts this far ahead of the one before."""
        self._silent_us: dict[int, int] = {}
        """Each earlier term that has lost its quorum is silent by this time."""
        for warning in lease_warnings(config):
            log.warning("%s", warning)

    def resume(self, term: int, anchor_terms: Iterable[AnchorTerm], holdover_us: int) -> None:
        self.term, self.anchor_terms, self.holdover_us = term, list(anchor_terms), holdover_us

    def note_term_saved(self) -> None:
        self.is_term_saved = True

    def renew_term(self) -> None:
        """Have a new term begin although the anchor is well, unless one is just beginning.

        A node that is not told of the new term falls silent with the old one.
        """
        if self.anchor_terms and self.anchor_terms[-1].term == self.term:
            self._wants_new_term = True

    def allow_for(self, round_us: int) -> None:
        """Lengthen the holdover for such rounds of beacons. Nodes rely on it, so it never falls."""
        self._round_us = round_us
        self.holdover_us = max(self.holdover_us, holdover_us(round_us, self._most_hops))

    def ahead_us(self, now_us: int) -> tuple[int, int]:
        """Return how far the network's time is ahead of the controller's, and the error."""
        low_us, high_us = self.bounds.at(now_us)
        return round((low_us + high_us) / 2), int(abs(high_us - low_us) / 2) + 2

    def tell(self, now_us: int) -> wire.TimeRow | None:
        if not self.bounds.is_known:
            return None
        ahead_us, error_us = self.ahead_us(now_us)
        error_us = min(error_us, wire.LONGEST_SPAN_US)
        return wire.TimeRow(self.term, now_us, ahead_us, error_us, self._confirmed_us)

    def anchor_term_of(self, session: Session) -> wire.AnchorTermRow | None:
        """Return the latest term if this session is its anchor."""
        if not self.anchor_terms:
            return None
        latest = self.anchor_terms[-1]
        if (latest.anchor, latest.session) != (session.node, session.id):
            return None
        is_first, is_sole = self.term == wire.NO_TERM, len(self.anchor_terms) == 1
        return wire.AnchorTermRow(latest.term, latest.quorum, is_first, is_sole, self._skip_us)

    def take(self, node: int, condition: wire.NodeCondition, now_us: int) -> bool:
        """Learn from a node's report. Return whether the nodes must be told of a new time."""
        term, claims_anchor, time, former = condition.network_time or _NO_NETWORK_TIME
        self._lost_time.take(node, former or time, condition.round_trip_us)
        self.terms[node] = term
        if not self.anchor_terms:
            return False
        latest = self.anchor_terms[-1]
        is_anchor = node == latest.anchor and claims_anchor and term == latest.term
        if node == latest.anchor and self.term == latest.term:
            self._has_resigned = not is_anchor
        if time and time.term in (self.term, latest.term) and time.at_us <= now_us + time.error_us:
            return self._take_time(time, is_anchor)
        return False

    def _take_time(self, time: wire.TimeRow, is_anchor: bool) -> bool:
        term, at_us, ahead_us, error_us, confirmed_us = time
        low_us, high_us = ahead_us - error_us, ahead_us + error_us
        is_news = term != self.term or not self.bounds.is_known
        if is_news or not self.bounds.allows(at_us, low_us, high_us):
            slack_us = wire.LONGEST_ROUND_TRIP_US
            if not self.bounds.allows(at_us, low_us - slack_us, high_us + slack_us):
                self.has_jumped = True
                return False
            if not (is_news or is_anchor):
                return False
            self.term, self.bounds, self._confirmed_us = term, Bounds(), wire.NO_TIME
        self.bounds.at_least(at_us, low_us)
        self.bounds.at_most(at_us, high_us)
        self._confirmed_us = max(self._confirmed_us, min(confirmed_us, at_us + high_us))
        return is_news

    def retire_old_terms(self, may_send: Iterable[int], now_us: int) -> None:
        """Forget the terms that have fallen silent. The nodes in `may_send` still hold leases."""
        for anchor_term in self.anchor_terms[:-1]:
            won = {node for node, term in self.terms.items() if term > anchor_term.term}
            if anchor_term.is_defeated(won) or won.issuperset(may_send):
                self._silent_us.setdefault(anchor_term.term, now_us + self.holdover_us * 101 // 100)
            is_over = now_us >= self._silent_us.get(anchor_term.term, wire.NEVER)
            if self.term > anchor_term.term and (is_over or len(won) == len(self._config.names)):
                self.anchor_terms.remove(anchor_term)
                self._silent_us.pop(anchor_term.term, None)

    def name_anchor_if_needed(
        self, sessions: Sequence[Session], reliabilities: Sequence[float], now_us: int
    ) -> Session | None:
        """Begin a new term if one is needed, and return its anchor."""
        if self.term != wire.NO_TERM and not self.bounds.is_known:
            return None
        latest = self.anchor_terms[-1] if self.anchor_terms else None
        passed_over = None
        skip_us = (
            self._lost_time.to_make_up_us(self.term, self.bounds) if self.bounds.is_known else 0
        )
        if latest is not None:
            anchor = sessions[latest.anchor]
            has_lost_term = self._has_resigned or anchor.id not in (None, latest.session)
            is_serving = self.term == latest.term and anchor.up and not has_lost_term
            if is_serving:
                is_wanted = self._wants_new_term or skip_us > 0
                if not (is_wanted or self._is_outdated(sessions, reliabilities, now_us)):
                    return None
            elif not has_lost_term:
                if now_us < self._named_us + _TERM_START_US:
                    return None
                passed_over = anchor
        neighbours = self._working_neighbours(sessions, reliabilities)
        others = [session for session in sessions if session is not passed_over]
        candidate = self._best_candidate(others, neighbours)
        if candidate is not None:
            self._begin_term(candidate, neighbours, now_us)
            self._skip_us = skip_us
        return candidate

    def _is_outdated(
        self, sessions: Sequence[Session], reliabilities: Sequence[float], now_us: int
    ) -> bool:
        """Say whether the links have changed so that the present term might not last alone."""
        # A new term would silence the nodes that are on lease and out of the controller's reach.
        # The review waits on after such a node goes down, since that may be only a fade.
        if any(session.up and not session.alive for session in sessions):
            self._reviewed_us = now_us
        if now_us < self._reviewed_us + _REVIEW_EVERY_US:
            return False
        self._reviewed_us, latest = now_us, self.anchor_terms[-1]
        neighbours = self._working_neighbours(sessions, reliabilities)
        if (best := self._best_candidate(sessions, neighbours)) is None:
            return False
        rank = _rank(sessions[latest.anchor], neighbours)
        return (
            latest.needs_new_quorum(neighbours[latest.anchor])
            or rank.most_hops > self._most_hops
            or _rank(best, neighbours).is_clearly_better_than(rank)
        )

    def _best_candidate(
        self, sessions: Sequence[Session], neighbours: Sequence[Sequence[int]]
    ) -> Session | None:
        fit = [
            session
            for session in sessions
            if session.alive and session.id is not None and session.state != wire.RADIO_FAULT
            if self.terms.get(session.node) == self.term
        ]
        fit.sort(key=lambda session: -len(neighbours[session.node]))
        return min(fit[:_MOST_CANDIDATES], key=lambda each: _rank(each, neighbours), default=None)

    def _begin_term(
        self, anchor: Session, neighbours: Sequence[Sequence[int]], now_us: int
    ) -> None:
        assert anchor.id is not None
        term = self.anchor_terms[-1].term + 1 if self.anchor_terms else 0
        if self.term == wire.NO_TERM:  # Nobody has sent on any time yet.
            self.anchor_terms.clear()
        quorum = tuple(neighbours[anchor.node])
        self.anchor_terms.append(AnchorTerm(term, anchor.node, anchor.id, quorum))
        self._most_hops = max(self._most_hops, _rank(anchor, neighbours).most_hops)
        self.allow_for(self._round_us)
        self._named_us = self._reviewed_us = now_us
        self._has_resigned = self._wants_new_term = self.is_term_saved = False
        log.info("node %r keeps the network's time", anchor.name)

    def _working_neighbours(
        self, sessions: Sequence[Session], reliabilities: Sequence[float]
    ) -> list[list[int]]:
        """Return each node's neighbours that are present, by links that are measured to work."""
        config = self._config
        present = {session.node for session in sessions if session.alive or session.up}
        working = (
            config.ends[link]
            for link in config.usable_links
            if reliabilities[link] >= _LEAST_RELIABILITY and present.issuperset(config.ends[link])
        )
        return two_way_neighbours(len(sessions), working)
