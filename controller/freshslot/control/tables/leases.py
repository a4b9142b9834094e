"""Gives each node its part of the timetable, until the end of a lease, and renews that."""

from collections.abc import Iterable, Sequence

from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.sessions import Outbox, Sessions
from freshslot.control.tables.issued import IssuedLeases
from freshslot.control.tables.replacements import Replacements
from freshslot.control.tables.slot_clock import SlotClock
from freshslot.control.tables.timekeeper import Timekeeper
from freshslot.control.tables.timeline import TableTimeline
from freshslot_agent.internal import wire

_EARLIER_CONTROLLER_US = 2_000_000
"""An earlier controller's leases are presumed to run this much longer than a lease."""
_NEW_TERM_US = 5_000_000
"""The nodes that are in touch take at most about this long to move to a new term."""


class Leases:
    def __init__(
        self,
        network: NetworkState,
        sessions: Sessions,
        outbox: Outbox,
        clock: SlotClock,
        timeline: TableTimeline,
        keeper: Timekeeper | None,
    ) -> None:
        self.issued = IssuedLeases(len(network.up))
        self.replacements = Replacements(network.config, sessions)
        self.serial = 0
        self._lease_slots = max(2, sessions.mode.lease_us // network.config.slot_us)
        self._network, self._sessions, self._outbox = network, sessions, outbox
        self._clock, self._timeline, self._keeper = clock, timeline, keeper
        self._known_tables: dict[int, tuple[int | None, tuple[int, ...]]] = {}
        """Each node's last report gave its session, and the tables that it knows."""
        self._terms: dict[int, int] = {}
        self._silent_by_us = wire.NO_TIME
        """The nodes that `silence_absent` has left behind should be silent by this time."""

    def follow(self, network: NetworkState) -> None:
        self._network = network

    def is_in_touch(self, session: Session) -> bool:
        is_known = self._known_tables.get(session.node, (None,))[0] == session.id
        is_held_back = session.node in self.replacements.waiting
        return session.alive and session.peer is not None and is_known and not is_held_back

    def renew(
        self, session: Session, condition: wire.NodeCondition, page: int, now_us: int
    ) -> tuple[wire.Schedule, ...]:
        # An agent that has never had cells cannot confirm the end of another's lease.
        node, slot = session.node, self._clock.slot(now_us)
        is_replacing = not condition.tables and self.issued.has_other_holder(node, session.id, slot)
        self.replacements.set_waiting(node, is_replacing)
        if not is_replacing:
            self.issued.confirm(node, min(condition.serial, self.serial))
        self._known_tables[node] = session.id, condition.tables
        return self._issue(session, now_us, page, is_urgent=False)

    def tell(self, sessions: Iterable[Session], now_us: int, is_urgent: bool = False) -> None:
        """Renew these nodes' leases now, without waiting for their pings."""
        for session in filter(self.is_in_touch, sessions):
            assert session.peer is not None
            for schedule in self._issue(session, now_us, 0, is_urgent):
                self._outbox.append((session.peer, schedule))

    def round_trip_us(self) -> int:
        """Return the longest round trip, capped so that one false figure holds nobody up."""
        alive = (each.round_trip_us or 0 for each in self._sessions.by_node if each.alive)
        return min(max(alive, default=0), wire.LONGEST_ROUND_TRIP_US)

    def slot_after(self, notice_us: int, now_us: int) -> int:
        """Return the first slot in which what the nodes do can still be changed."""
        return self._clock.slot(now_us + notice_us) + 1

    def presume_all(self, now_us: int) -> None:
        """Count every node as holding a whole lease from an earlier controller."""
        end_slot = self._clock.slot(now_us + _EARLIER_CONTROLLER_US) + self._lease_slots
        for session in self._sessions.by_node:
            self.issued.presume(session.node, end_slot, self.serial)
            self._note_term(session.node)

    def left_us(self, now_us: int) -> dict[int, int]:
        """Return for how long each node may still send, leaving out those that may not."""
        if (ahead_us := self._clock.ahead_us(now_us)) is None:
            return {}
        slot, slot_us = self._clock.slot(now_us - ahead_us[1]), self._network.config.slot_us
        return {
            node: (self.issued.end_slot(node) - slot) * slot_us * 1001 // 1000
            for node in self.issued.reaching(slot)
        }

    def absent_us(self, now_us: int) -> dict[int, int]:
        """Return for how long each node that is out of touch may still send."""
        everyone, silent_us = self._sessions.by_node, self._silent_by_us - now_us
        return {
            node: min(left_us, silent_us) if silent_us > 0 else left_us
            for node, left_us in self.left_us(now_us).items()
            if not self.is_in_touch(everyone[node])
        }

    def silence_absent(self, now_us: int) -> None:
        """Move the others to a new term, so that the absent fall silent within the holdover."""
        if (keeper := self._keeper) is None or not keeper.anchor_terms:
            return
        absent = self.absent_us(now_us).keys() - self.replacements.waiting
        is_term_shared = any(self.term_of(node) == keeper.anchor_terms[-1].term for node in absent)
        if is_term_shared:
            keeper.renew_term()
        if is_term_shared or self._silent_by_us == wire.NO_TIME:
            present = {each.node for each in self._sessions.by_node if self.is_in_touch(each)}
            if all(term.is_defeated(present) for term in keeper.anchor_terms):
                self._silent_by_us = now_us + _NEW_TERM_US + keeper.holdover_us * 101 // 100

    def assume_off(self, node: int) -> None:
        """The agent that was given the node's leases sends no more."""
        self.issued.expire(node)
        self.replacements.set_waiting(node, False)

    def follow_replacements(
        self, heard_slots: Sequence[int], round_slots: int, now_us: int
    ) -> None:
        for node in self.replacements.follow(heard_slots, self._clock.slot(now_us), round_slots):
            self.assume_off(node)
            self.tell([self._sessions.by_node[node]], now_us)

    def term_of(self, node: int) -> int:
        """Return the latest term that a lease may have told the node of."""
        return self._terms.get(node, wire.NO_TERM)

    def expire_old_terms(self, oldest_term: int) -> None:
        """A node learns of a term only with a lease, so it falls silent with its last lease's."""
        for node, term in self._terms.items():
            if term < oldest_term:
                self.issued.expire(node)

    def _note_term(self, node: int) -> None:
        if self._keeper is not None and self._keeper.anchor_terms:
            self._terms[node] = self._keeper.anchor_terms[-1].term

    def _issue(
        self, session: Session, now_us: int, page: int, is_urgent: bool
    ) -> tuple[wire.Schedule, ...]:
        """Return one schedule for each table that the lease spans, or one with no slots."""
        assert session.id is not None
        node, keeper, slot = session.node, self._keeper, self._clock.slot(now_us)
        spans, serial = self._timeline.allowed(slot - 1, slot + self._lease_slots), 0
        if node in self.replacements.waiting:
            spans = []
        # Not knowing the time, a controller that resumes must leave the node's lease as it is.
        if slot != wire.NO_TIME or not self._timeline.spans:
            serial = self.serial = self.serial + 1
            end_slot = max((end for _, end, _ in spans), default=-wire.NEVER)
            self.issued.add(node, serial, end_slot, session.id)
        self._note_term(node)
        lease = wire.Lease(
            clock=self._sessions.clock,
            session=session.id,
            time_us=now_us,
            page=page,
            is_urgent=is_urgent,
            holdover_us=keeper.holdover_us if keeper else 0,
            time=keeper.tell(now_us) if keeper else None,
            anchor_term=keeper.anchor_term_of(session) if keeper and keeper.is_term_saved else None,
        )
        run, epoch_us = self._sessions.run, self._clock.epoch_us
        empty = wire.Schedule(run, serial, epoch_us, 0, 0, period=1, cells=(), lease=lease)
        schedules = []
        for first_slot, end_slot, layout in spans if serial else ():
            is_known = layout.number in self._known_tables[node][1]
            schedules.append(
                empty._replace(
                    first_slot=first_slot,
                    end_slot=end_slot,
                    period=layout.slots.period,
                    cells=None if is_known else layout.cells_of(node),
                    table=wire.Table(layout.number, () if is_known else self._chances(node)),
                )
            )
        return tuple(schedules) or (empty,)

    def _chances(self, node: int) -> tuple[wire.ChanceRow, ...]:
        config, reliabilities = self._network.config, self._network.estimates.reliabilities
        return tuple(
            wire.ChanceRow(config.ends[link][1], round(100 * reliabilities[link]))
            for link in config.links_from[node]
        )
