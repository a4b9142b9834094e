"""Tells the sink of events, and a few times a second of how everything stands."""

import logging
from collections.abc import Sequence

from freshslot.accounting.feed import AbsenceTotals, Note, Sink, Status, Wait
from freshslot.control.gate import Gate
from freshslot.control.network import NetworkState
from freshslot.control.pacing import LagChooser
from freshslot.control.progress import Progress
from freshslot.control.sessions import Sessions
from freshslot.control.troubles import Troubles

log = logging.getLogger("freshslot.daemon")


class StatusWriter:
    def __init__(self, sink: Sink, sessions: Sessions, gate: Gate, progress: Progress) -> None:
        self.decision_times_s: list[float] = []
        """These are the decisions since the last status."""
        self.troubles = Troubles(progress)
        self._sink, self._sessions, self._gate, self._progress = sink, sessions, gate, progress
        self._reload_failures, self._last_reload_ok = 0, True

    def note(
        self,
        kind: str,
        subject: str,
        slots_ago: int = 0,
        totals: Sequence[AbsenceTotals] = (),
        detail: str = "",
    ) -> None:
        slot = max(0, self._progress.next_slot - slots_ago)
        self._sink.note(Note(slot, kind, subject, totals, detail))

    def note_decision(self, time_s: float) -> None:
        self.decision_times_s.append(time_s)

    def note_reload(self, failure: str | None) -> None:
        self._last_reload_ok = failure is None
        if failure is not None:
            self._reload_failures += 1
            self.note("reload-failed", failure)

    def note_warnings(self, network: NetworkState) -> None:
        for warning in network.lateness.take_warnings():
            log.warning("%s", warning)
            self.note("late", warning)
        while network.collisions.news:
            self.note("collision", network.collisions.news.pop(0))

    def write(
        self,
        phase: str,
        network: NetworkState,
        lag: LagChooser,
        table_slots: int,
        waits: Sequence[Wait],
        now_us: int,
    ) -> None:
        planner, collisions = network.planner, network.collisions
        times_s, self.decision_times_s = self.decision_times_s, []
        status = Status(
            phase,
            lag.lag,
            [session.status() for session in self._sessions.by_node],
            list(network.estimates.reliabilities),
            planner.routes(),
            planner.rule.debts(),
            planner.rule.targets(),
            planner.reachable(),
            times_s,
            dict(self._gate.rejected),
            self._reload_failures,
            self._last_reload_ok,
            lag.batch,
            collisions=collisions.reported,
            collided_frames=collisions.collided_frames,
            table_slots=table_slots,
            samples_us=network.holdings.latest_samples_us(),
            waits=waits,
        )
        if self._progress.started:
            for note in self.troubles.news(status, network.config, self._sessions.by_node, now_us):
                self._sink.note(note)
        self._sink.status(status)
