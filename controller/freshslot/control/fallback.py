"""Under `lease`, this tells each node what to do if it loses its schedule, and follows who has."""

import logging
import math

from freshslot.accounting.feed import AbsenceTotals, ClosedSlots
from freshslot.control.configuration import Configuration
from freshslot.control.reserved_turns import ReservedTurns
from freshslot.control.session import Session
from freshslot.control.sessions import Sessions
from freshslot.control.status import StatusWriter
from freshslot.policies.registry import has_slots
from freshslot.scenario.problems import counted
from freshslot.text import seconds
from freshslot_agent.internal import RateLimitedLog, wander_error_us, wire

log = logging.getLogger("freshslot.daemon")

_LATE_PONG_US = 250_000
"""A node falls back once a pong is this much later than its pings explain."""
_HANDOVER_US = 60_000_000
"""A mesh may take tens of seconds to find its routes to a controller that has returned."""
_UNSLOTTED_SPACING_US = 1000
_FLOODING_MEMORY_US = 3_000_000
_MOST_FLOWS_NOTED = 12
_NO_LEASE = wire.FallbackTerms(0)


class FallbackLeases:
    def __init__(self, sessions: Sessions, status: StatusWriter) -> None:
        self.turns = ReservedTurns()
        self.outlasts_controller = False
        """The controller is stopping, and leaves the nodes their leases."""
        self._sessions, self._status = sessions, status
        self._all_sense_carrier = True
        self._flooding_until_us: dict[str, int] = {}
        """A neighbour has lately heard each of these nodes flood."""
        self._stranded: set[str] = set()
        """These nodes say themselves that they flood."""
        self._handover_end_us = 0
        """Until then, a node that has yet to connect may be in an earlier controller's flood."""
        self._unreporting: set[str] = set()
        self._absence_log = RateLimitedLog(log, logging.INFO)
        self._has_warned = False
        self._handover_us = _HANDOVER_US

    def note_key_withdrawn(self) -> None:
        """End earlier runs' floods at once, since the withdrawn node knows their keys."""
        self._handover_us = 0

    def prepare_for_restart(self, config: Configuration, is_paused: bool) -> None:
        """Leave the nodes to flood if they do so by carrier sense, which holds up no later run."""
        is_leased = config.lease_us > 0 and not self._sessions.mode.lease_us
        self.outlasts_controller = is_leased and self._contends()
        if self.outlasts_controller and not is_paused:
            log.info("the nodes will flood until a controller returns or their lease ends")

    def follow_radios(self) -> None:
        radios = (each.contention for each in self._sessions.by_node)
        self._all_sense_carrier = all(radio.senses_carrier for radio in radios if radio)

    def renew(
        self, session: Session, ping: wire.Ping, config: Configuration, lead_us: int, now_us: int
    ) -> wire.FallbackTerms | None:
        """Return the terms for a node that is being served, by slots granted `lead_us` ahead."""
        mode = self._sessions.mode
        self._stranded.discard(session.name)
        if not config.lease_us or mode.is_survey:
            return self.revoke(session, ping)
        if self._contends():
            spacing_us = config.slot_us if has_slots(mode.contention) else _UNSLOTTED_SPACING_US
            self.turns.release_if_outdated(session.name, ping.fallback_from_us)
            after_us = mode.ping_us + _LATE_PONG_US
            return wire.FallbackTerms(config.lease_us, after_us, spacing_us, 0, self._handover_us)
        if mode.lease_us:  # The run's own timetable is what these radios fall back to.
            return self.revoke(session, ping)
        # A renewal is confirmed by the next ping, and must last until the one after that.
        after_us = 2 * (mode.ping_us + (session.round_trip_us or 0)) + lead_us + _LATE_PONG_US // 2
        terms = wire.FallbackTerms(self._lease_of_turns_us(config), after_us, 0, len(config.names))
        self.turns.confirm(session.name, ping.fallback_from_us)
        return self.turns.issue(session.name, session.node, terms, now_us)

    def revoke(self, session: Session, ping: wire.Ping) -> wire.FallbackTerms | None:
        if ping.fallback_from_us is not None:
            return _NO_LEASE
        self.turns.release(session.name)
        return None

    def take_report(
        self, session: Session, report: wire.Report, config: Configuration, now_us: int
    ) -> None:
        if report.condition is not None:
            self._stranded.discard(session.name)
            for node in report.condition.flooding:
                if node == session.node:
                    self._stranded.add(session.name)
                    self._note_flood(now_us)
                elif node < len(config.names):
                    self._flooding_until_us[config.names[node]] = now_us + _FLOODING_MEMORY_US
        if (absence := report.flooded) is not None:
            self._note_flood(now_us)
            text = describe_absence(session.name, absence, config, "of flooding")
            self._absence_log.warn(session.name, now_us, "%s", text)
            totals = absence_totals(session, absence, config, is_flood=True)
            self._status.note("absence", text, totals=totals)

    def review(self, now_us: int) -> None:
        self.follow_radios()
        heard = self._flooding_until_us.items()
        self._flooding_until_us = {name: until_us for name, until_us in heard if until_us > now_us}
        for session in self._sessions.by_node:
            known = self._stranded if session.alive else self._flooding_until_us
            session.is_flooding = session.name in known
        self._unreporting = {
            session.name
            for session in self._sessions.by_node
            if session.is_flooding or (session.id is None and now_us < self._handover_end_us)
        }

    def mark_unreported(self, closed: ClosedSlots, config: Configuration) -> ClosedSlots:
        """A node that floods gets updates of which nothing tells, so its ages are upper bounds."""
        if not self._unreporting:
            return closed
        nodes = {config.node_index.get(name) for name in self._unreporting}
        pairs = {pair for (_, node), pair in config.pair_index.items() if node in nodes}
        return closed._replace(unreported=sorted(pairs.union(closed.unreported)))

    def _note_flood(self, now_us: int) -> None:
        """An earlier controller's flood can only be the first that this one hears of."""
        self._handover_end_us = self._handover_end_us or now_us + self._handover_us

    def _contends(self) -> bool:
        return self._all_sense_carrier or bool(self._sessions.mode.contention)

    def _lease_of_turns_us(self, config: Configuration) -> int:
        """Return the lease, cut to the time for which a node's clock can keep within a slot."""
        longest_us = int(math.sqrt(config.slot_us / wander_error_us(1)))
        if longest_us < config.lease_us and not self._has_warned:
            self._has_warned = True
            log.warning(
                "some radio does not sense the carrier, so without the controller the nodes take "
                "turns by their own clocks, for under %s; `policy: timetable` lasts longer",
                seconds(longest_us / 1e6),
            )
        return min(config.lease_us, longest_us)


def describe_absence(name: str, absence: wire.Absence, config: Configuration, how: str) -> str:
    flows = config.scenario.flows
    parts = [
        f"{name}: {seconds(absence.span_us / 1e6)} {how}",
        f"sent {absence.sent} frames and heard {absence.heard}",
        *(
            f"{flows[flow].name}: {counted(updates, 'update')}, mean age {seconds(age_us / 1e6)}"
            for flow, updates, age_us, _ in absence.flows[:_MOST_FLOWS_NOTED]
            if flow < len(flows)
        ),
    ]
    return "; ".join(parts)


def absence_totals(
    session: Session, absence: wire.Absence, config: Configuration, *, is_flood: bool
) -> tuple[AbsenceTotals, ...]:
    rows = {row.flow: row for row in absence.flows if (row.flow, session.node) in config.pair_index}
    return tuple(
        AbsenceTotals(
            config.scenario.flows[flow].name,
            session.name,
            absence.span_us,
            row.updates,
            row.mean_age_us,
            row.peak_age_us,
            is_flood,
        )
        for flow, row in rows.items()
    )
