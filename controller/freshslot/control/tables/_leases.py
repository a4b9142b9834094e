"""Tells each node its part in the layouts, as a lease or, if it cannot keep one, as grants."""

from freshslot.control._configuration import Configuration
from freshslot.control._sessions import Outbox, Session, Sessions
from freshslot.control.tables._promises import Promises
from freshslot.control.tables._succession import Succession
from freshslot.control.tables._timekeeper import Timekeeper
from freshslot_agent._internal import wire

_GRANTS_AHEAD_US = 250_000


class Leases:
    def __init__(
        self, config: Configuration, sessions: Sessions, outbox: Outbox, keeper: Timekeeper | None
    ) -> None:
        self.promises = Promises(len(config.names))
        self.epoch_us = wire.NO_TIME
        self.succession: Succession | None = None
        self.granted_through = -wire.NEVER
        """Ordinary grants, which cannot be taken back, have gone out for the slots before this."""
        self.lease_slots = max(2, sessions.lease_us // config.slot_us)
        self.is_office_saved = True
        self._config, self._sessions, self._outbox, self._keeper = config, sessions, outbox, keeper
        self.serial = 0
        self._latest: dict[int, tuple[int | None, tuple[int, ...]]] = {}
        """By node, from its last summary: its session, and the tables that it has."""

    def is_in_touch(self, session: Session) -> bool:
        is_known = self._latest.get(session.node, (None,))[0] == session.id
        return session.alive and session.peer is not None and is_known

    def answer(self, session: Session, summary: wire.Summary, slot: int, now_us: int) -> None:
        self.promises.confirm(session.node, min(summary.serial, self.serial))
        self._latest[session.node] = session.id, summary.tables
        page = max((page.number for page in summary.pages), default=0)
        self._send(session, slot, now_us, (summary.local_us,), page, is_urgent=False)

    def tell(
        self, sessions: list[Session], slot: int, now_us: int, is_urgent: bool = False
    ) -> None:
        for session in filter(self.is_in_touch, sessions):
            self._send(session, slot, now_us, (), 0, is_urgent)

    def grant(self, released: list[Session], slot: int, loop_us: int, horizon_us: int) -> None:
        """To agents that know no tables."""
        slot_us, by_node = self._config.slot_us, {session.node: session for session in released}
        end = slot + max(2, min(_GRANTS_AHEAD_US + loop_us, horizon_us - slot_us) // slot_us)
        grants: dict[int, list[wire.Grant]] = {}
        assert self.succession is not None
        for first, until, layout in self.succession.allowed(
            max(slot + 1, self.granted_through), end
        ):
            self.granted_through = until
            for due in range(first, until):
                for cell in layout.slots[due % len(layout.slots)]:
                    for node in by_node.keys() & {cell.sender, *cell.receivers}:
                        grant = wire.Grant(
                            due, cell.flow, cell.sender, cell.receivers, cell.fragment
                        )
                        grants.setdefault(node, []).append(grant)
        for node, own in grants.items():
            if (peer := by_node[node].peer) is not None:
                self._outbox.append(
                    (peer, wire.Grants(self._sessions.run, self.epoch_us, tuple(own)))
                )

    def _send(
        self,
        session: Session,
        slot: int,
        now_us: int,
        ping: tuple[int, ...],
        page: int,
        is_urgent: bool,
    ) -> None:
        assert session.peer is not None and session.id is not None
        node, keeper = session.node, self._keeper
        # Not knowing the time, a controller that resumes must leave the node's lease as it is.
        is_blind = self.succession is not None and slot == wire.NO_TIME
        parts = (
            self.succession.allowed(slot - 1, slot + self.lease_slots) if self.succession else []
        )
        lacking = {layout for _, _, layout in parts if layout.number not in self._latest[node][1]}
        if not is_blind:
            self.serial += 1
            end_slot = max((end for _, end, _ in parts), default=-wire.NEVER)
            self.promises.make(node, self.serial, end_slot, session.id)
        lease = wire.Lease(
            run=self._sessions.run,
            clock=self._sessions.clock,
            session=session.id,
            serial=0 if is_blind else self.serial,
            time_us=now_us,
            epoch_us=self.epoch_us,
            ping_local_us=ping,
            page=page,
            is_urgent=is_urgent,
            terms=tuple(wire.TermRow(layout.number, first, end) for first, end, layout in parts),
            tables=tuple(layout.table_of(node) for layout in lacking),
            patience_us=keeper.patience_us if keeper else 0,
            time=keeper.tell(now_us) if keeper else (),
            office=keeper.office_of(session) if keeper and self.is_office_saved else (),
        )
        self._outbox.append((session.peer, lease))
