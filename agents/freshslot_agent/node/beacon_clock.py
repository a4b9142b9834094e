"""The network's time under a lease: the clock of one node, the anchor, passed on hop by hop.

A beacon gives its hearers a lower bound on that time. It also echoes the last beacon heard from
each neighbour, and that round trip gives the neighbour an upper bound. The controller takes part
through its pings.

A term is the time for which one node is the anchor. The anchor confirms the time while it hears
the controller or half of its quorum, and beacons pass that on. A node sends and takes updates only
within the holdover after a confirmation. So a controller that has moved most of the quorum to a new
term knows when the old one falls silent. Until then, the new anchor's bounds cover both times.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from freshslot_agent.node.bounds import SLOWEST_PACE, Bounds
from freshslot_agent.node.clock import Clock, DatedBeacon, Reading
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.former_time import FormerTime
from freshslot_agent.node.neighbours import Neighbour, Neighbours
from freshslot_agent.protocol import beacons
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.frame import Frame

_OWN_BEACONS_KEPT = 8
_STEP_PER_GUARD = 0.25
"""A contradiction of less than this share of the guard harms no slot, and the bounds absorb it."""
_PINGS_TO_FIND_A_STEP = 3


class _Line(NamedTuple):
    """The anchor's own clock defines the network's time by this line."""

    local_us: int
    offset_us: float
    rate: float

    def at(self, local_us: int) -> float:
        return self.offset_us + self.rate * (local_us - self.local_us)


class _OwnBeacon(NamedTuple):
    sent_us: int
    airtime_us: int


class _Exchange(NamedTuple):
    """A neighbour has echoed one of this node's beacons."""

    sent_us: int
    high_us: float
    """The offset was at most this when the beacon was sent."""
    is_prompt: bool


def _middle_and_error(low_us: float, high_us: float) -> tuple[int, int]:
    return round((low_us + high_us) / 2), int(abs(high_us - low_us) / 2) + 2


class BeaconClock(Clock):
    def __init__(self) -> None:
        self.holdover_us = 0
        """A confirmation lasts this long."""
        self.has_stepped = False
        self._last_term = wire.NO_TERM
        self._begun_us = self._ping_us = 0
        self._told_us = wire.NO_TIME
        """The controller last bore the time out at this local time."""
        self._preparing_us: deque[int] = deque([0], maxlen=_OWN_BEACONS_KEPT)
        self.forget()

    def forget(self) -> None:
        """Drop the time, and all that is known of earlier ones."""
        self._former = FormerTime()
        self._start_over()

    def drop(self) -> None:
        """Drop the time, which only the controller can give again."""
        if self._line is None:
            self._former.note_dropped(self._bounds)
        self._start_over()

    def _start_over(self) -> None:
        self.term, self.confirmed_us = wire.NO_TERM, wire.NO_TIME
        self.synced = False
        self._bounds = Bounds()
        self._line: _Line | None = None
        """Only the anchor has one. Its `_bounds` are the last term's, while that may last."""
        self._quorum: tuple[int, ...] = ()
        self._neighbours = Neighbours()
        self._own: dict[int, _OwnBeacon] = {}
        """These are the latest beacons sent, by the low bits of their slots."""
        self._cached: tuple[int, tuple[int, int]] | None = None

    @property
    def is_anchor(self) -> bool:
        return self._line is not None

    def offset_us(self, local_us: int) -> int:
        return self._reading(local_us)[0]

    def error_us(self, local_us: int) -> int:
        return self._reading(local_us)[1]

    def read(self, local_us: int) -> Reading:
        offset_us, error_us = self._reading(local_us)
        time_us = local_us + offset_us
        is_confirmed = time_us + error_us < self.confirmed_us + self.holdover_us
        return Reading(
            local_us=local_us,
            time_us=time_us,
            error_us=error_us,
            earliest_us=time_us - error_us,
            latest_us=time_us + error_us,
            is_trusted=is_confirmed and not self._neighbours.are_all_late,
            is_listening=self._is_listening(local_us),
        )

    def take_step(self) -> bool:
        """Say, once, whether the local clock has been found to have stepped."""
        has_stepped, self.has_stepped = self.has_stepped, False
        return has_stepped

    def relearn_rate(self, step_us: int) -> None:
        """The local clock may have stepped by so much, which must not pass for a rate."""
        if self._bounds.is_known:
            self._bounds.relearn_rate(step_us)
            self._cached = None

    def tell(self, local_us: int, offset_us: int, error_us: int) -> wire.NetworkTime:
        """Return the time for the controller, whose clock is `offset_us` ahead of the local."""

        def row(span: tuple[float, float]) -> wire.TimeRow:
            own_us, own_error_us = _middle_and_error(*span)
            both_us = min(error_us + own_error_us, wire.LONGEST_SPAN_US)
            at_us = max(0, local_us + offset_us)
            return wire.TimeRow(self.term, at_us, own_us - offset_us, both_us, self.confirmed_us)

        former = self._former.span(local_us)
        time = row(self._span(local_us))
        return wire.NetworkTime(self.term, self.is_anchor, time, row(former) if former else None)

    def take(self, time: wire.TimeRow, offset_us: int, error_us: int) -> None:
        """Take the time from the controller, whose clock has this offset and error by the pings."""
        local_us, error_us = time.at_us - offset_us, error_us + time.error_us
        low_us, high_us = (offset_us + time.ahead_us + side * error_us for side in (-1, 1))
        if time.term < self._last_term:
            return
        if time.term != self.term:
            self.drop()
        elif self._line is not None:
            return
        elif not self._bounds.allows(local_us, low_us, high_us):
            # Pings mislead when one way is slower, and beacons do not.
            if self._neighbours.count_agreeing(local_us - self.holdover_us // 2):
                return
            slack_us = wire.LONGEST_ROUND_TRIP_US
            if not self._bounds.allows(local_us, low_us - slack_us, high_us + slack_us):
                # The step may be the anchor's. Told this time, the controller starts anew.
                self.confirmed_us = wire.NO_TIME
                return
            self._note_step()
        if not self.synced:
            self._former.note_taken(local_us, high_us, self.holdover_us)
        self._note_told(local_us)
        self._bounds.at_least(local_us, low_us)
        self._bounds.at_most(local_us, high_us)
        self.term = self._last_term = time.term
        self.confirmed_us = max(self.confirmed_us, time.confirmed_us)
        self.synced, self._cached = True, None

    def become_anchor(self, anchor_term: wire.AnchorTermRow, local_us: int, offset_us: int) -> None:
        """Begin or confirm the term that the controller gave this node, at `local_us` or later.

        The first term starts from the controller's clock, which is `offset_us` ahead.
        """
        if anchor_term.term > self._last_term:
            bounds = self._bounds
            if self._line is not None:
                line = self._line
            elif self.synced:  # On any time but the upper bound, old stamps could look fresher.
                line = _Line(local_us, bounds.at(local_us)[1], bounds.rate(local_us))
            elif anchor_term.is_first:
                line = _Line(local_us, offset_us, 0.0)
            else:
                return
            if anchor_term.skip_us and self.synced:
                bounds = Bounds.between(local_us, *self._span(local_us))
                line = line._replace(offset_us=line.offset_us + anchor_term.skip_us)
            self._start_over()
            self._line, self._bounds, self.synced = line, bounds, True
            self.term = self._last_term = anchor_term.term
        if anchor_term.term == self.term and self._line is not None:
            if anchor_term.is_sole:
                self._bounds = Bounds()
            self._quorum, self._cached = anchor_term.quorum, None
            self._note_told(local_us)
            self.confirmed_us = max(self.confirmed_us, local_us + int(self._line.at(local_us)))

    def beacon(self, config: RunConfig, slot: int, now_us: int) -> DatedBeacon:
        """Make a beacon, dated ahead by the time that this takes, or every hop would add that."""
        self._begun_us = now_us
        usual_us = sorted(self._preparing_us)[len(self._preparing_us) // 2]
        local_us = now_us + min(usual_us, config.guard_us)
        offset_us, error_us = self._reading(local_us)
        stamp_us = local_us + offset_us - error_us
        echoes = self._echoes(slot, local_us, stamp_us, beacons.beacon_room(config.capacity))
        size = max(config.probe_bytes, beacons.beacon_bytes(len(echoes)))
        airtime_us = min(config.airtime_us(size), beacons.LONGEST_FIELD)
        self._own.pop(slot % beacons.SHORT_SLOTS, None)
        self._own[slot % beacons.SHORT_SLOTS] = _OwnBeacon(local_us, airtime_us)
        if len(self._own) > _OWN_BEACONS_KEPT:
            del self._own[next(iter(self._own))]
        ago_ms = min(max(0, -((self.confirmed_us - stamp_us) // 1000)), beacons.LONGEST_FIELD)
        beacon = beacons.Beacon(self.term % beacons.TERMS, ago_ms, airtime_us, echoes)
        return DatedBeacon(local_us, stamp_us, beacons.pack_beacon(beacon).ljust(size, b"\0"))

    def note_ready(self, slot: int, local_us: int) -> None:
        if own := self._own.get(slot % beacons.SHORT_SLOTS):
            self._own[slot % beacons.SHORT_SLOTS] = own._replace(sent_us=max(own.sent_us, local_us))
            self._preparing_us.append(max(0, local_us - self._begun_us))

    def hear(self, config: RunConfig, frame: Frame, local_us: int) -> None:
        (probe,) = frame.items
        beacon = beacons.parse_beacon(probe.body)
        if beacon is None or frame.sender not in config.peers:
            return
        if not self.synced or beacon.term != self.term % beacons.TERMS:
            return
        neighbour = self._neighbours.get(frame.sender)
        if not neighbour.is_news(frame.slot):
            return
        was_listening, self._ping_us = self._is_listening(local_us), config.ping_us
        self._neighbours.note_gap(neighbour, local_us)
        neighbour.note_beacon(frame.slot, probe.stamp_us, local_us)
        exchange = self._exchange(config, beacon, neighbour)
        flight_us = neighbour.airtime_share() * SLOWEST_PACE * beacon.airtime_us
        low_us = probe.stamp_us + flight_us - local_us
        if self._is_unattended(local_us):
            late_us = self._lateness_us(config, probe.stamp_us, local_us)
            self._neighbours.note_lateness(late_us, config.guard_us, was_listening)

        behind_us = low_us - self._span(local_us)[1]
        ahead_us = self._span(exchange.sent_us)[0] - exchange.high_us if exchange else -math.inf
        confirmed_us = probe.stamp_us - 1000 * beacon.confirmed_ago_ms
        if max(behind_us, ahead_us) > _STEP_PER_GUARD * config.guard_us:
            neighbour.note_disagreement()
            # Neighbours that take their time from this node may have followed its step.
            is_source = not self.is_anchor and confirmed_us > self.confirmed_us
            since_us, is_ahead = local_us - self.holdover_us, ahead_us > behind_us
            is_outvoted = self._neighbours.show_own_step(since_us, is_ahead or was_listening)
            if is_outvoted or (is_source and neighbour.disagreements > 1):
                self._note_step()
            return
        neighbour.note_agreement()
        if exchange is not None:
            neighbour.note_echo_heard(exchange.is_prompt)
        if self.is_anchor:
            confirmed_us = self._neighbours.quorum_stamp_us(self._quorum)
        elif max(behind_us, ahead_us) > 0:
            self._absorb_step(local_us, _STEP_PER_GUARD * config.guard_us)
        else:
            self._narrow(local_us, low_us, exchange)
        self.confirmed_us = max(self.confirmed_us, confirmed_us)

    def _echoes(
        self, slot: int, local_us: int, stamp_us: int, room: int
    ) -> list[beacons.BeaconEcho]:
        """Echo as many neighbours as fit, beginning with those that have waited longest."""
        pace, neighbours = 1 + self._rate(local_us), self._neighbours.by_node
        echoes: list[beacons.BeaconEcho] = []
        for node, neighbour in sorted(neighbours.items(), key=lambda each: each[1].echoed_slot):
            then_us = neighbour.heard_us
            ago_us = round((local_us - then_us) * pace)
            slack_us = max(0, math.ceil(then_us + self._span(then_us)[1]) - stamp_us + ago_us)
            fits = ago_us >= 0 and max(ago_us, slack_us) <= beacons.LONGEST_FIELD
            if fits and len(echoes) < room:
                neighbour.note_echo_sent(slot)
                short_slot = neighbour.slot % beacons.SHORT_SLOTS
                echoes.append(beacons.BeaconEcho(node, short_slot, ago_us, slack_us))
        return echoes

    def _exchange(
        self, config: RunConfig, beacon: beacons.Beacon, neighbour: Neighbour
    ) -> _Exchange | None:
        """Return what the beacon's echo of this node shows, if it has one."""
        echo = next((echo for echo in beacon.echoes if echo.node == config.node), None)
        # The low bits of an older slot may have come round again.
        oldest_us = min(self.holdover_us, config.slot_us * beacons.SHORT_SLOTS // 2)
        if echo is None or echo.short_slot not in self._own or echo.ago_us >= oldest_us:
            return None
        own, heard_us = self._own[echo.short_slot], neighbour.heard_us
        trip_us = (heard_us - own.sent_us) * (1 + self._rate(heard_us)) - echo.ago_us
        airtimes_us = own.airtime_us + beacon.airtime_us
        neighbour.note_round_trip(trip_us, airtimes_us)
        arrived_by_us = neighbour.stamp_us - echo.ago_us + echo.slack_us
        flight_us = neighbour.airtime_share() * SLOWEST_PACE * own.airtime_us
        is_prompt = trip_us - airtimes_us - 2 * config.latency_us < config.slot_us
        return _Exchange(own.sent_us, arrived_by_us - flight_us - own.sent_us, is_prompt)

    def _is_unattended(self, local_us: int) -> bool:
        """While the controller answers, its pings show a step better than beacons can."""
        return local_us - self._told_us > _PINGS_TO_FIND_A_STEP * self._ping_us

    def _is_listening(self, local_us: int) -> bool:
        return self._is_unattended(local_us) and self._neighbours.is_time_to_listen(local_us)

    def _lateness_us(self, config: RunConfig, stamp_us: int, local_us: int) -> int:
        """Return how long after the end of its slot a beacon has arrived, at least."""
        # A beacon is stamped about a guard into its slot.
        due_us = stamp_us + config.slot_us - config.guard_us + config.latency_us
        return local_us + round(self._span(local_us)[0]) - due_us

    def _absorb_step(self, local_us: int, step_us: float) -> None:
        """Some clock has made a small step, of which the width of the bounds may hide a part."""
        least_us, most_us = self._bounds.at(local_us)
        self._bounds.allow_for_step(step_us + 2 * abs(most_us - least_us))
        self._cached = None

    def _narrow(self, local_us: int, low_us: float, exchange: _Exchange | None) -> None:
        bounds, self._cached = self._bounds, None
        bounds.at_least(local_us, low_us)
        if exchange is not None and bounds.allows(exchange.sent_us, -math.inf, exchange.high_us):
            bounds.at_most(exchange.sent_us, exchange.high_us)

    def _note_told(self, local_us: int) -> None:
        self._told_us = local_us
        self._neighbours.forget_lateness()

    def _note_step(self) -> None:
        self.drop()
        self.has_stepped = True

    def _rate(self, local_us: int) -> float:
        return self._bounds.rate(local_us) if self._line is None else self._line.rate

    def _span(self, local_us: int) -> tuple[float, float]:
        """Return the lower and the upper bound on the offset."""
        if self._line is None:
            return self._bounds.at(local_us)
        own_us = self._line.at(local_us)
        low_us, high_us = self._bounds.at(local_us) if self._bounds.is_known else (own_us, own_us)
        return min(low_us, own_us), max(high_us, own_us)

    def _reading(self, local_us: int) -> tuple[int, int]:
        """Return the offset and its error."""
        if not self.synced:
            return 0, 0
        if self._cached is None or self._cached[0] != local_us:
            self._cached = local_us, _middle_and_error(*self._span(local_us))
        return self._cached[1]
