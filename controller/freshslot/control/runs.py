"""The run in force, and how it gives way to the next without two runs sending at once.

A change that the nodes must be told of needs a new run. The old one goes on until every node that
is out of reach has fallen silent, then halts until its slots are closed, and only then ends.
"""

import logging
from collections import Counter
from typing import Any, NamedTuple

from freshslot.accounting.feed import Change, Sink
from freshslot.control.configuration import Configuration
from freshslot.control.interruption import Interruption
from freshslot.control.measuring import Measuring
from freshslot.control.network import NetworkState
from freshslot.control.run_mode import RunMode, mode_for
from freshslot.control.session import Session
from freshslot.control.source import SourceContext
from freshslot.control.sources import open_source, run_to_resume
from freshslot.control.tables.saved import SavedRun, read_any_saved
from freshslot.planner.planner import Planner

log = logging.getLogger("freshslot.daemon")


class _PendingChange(NamedTuple):
    config: Configuration
    planner: Planner
    reason: str


class Runs:
    """These are the runs at one slot length. Call `begin` first."""

    def __init__(
        self, context: SourceContext, sink: Sink, links: str, measuring: Measuring | None
    ) -> None:
        self.measuring = measuring
        """While this is set, each run is open: it only measures."""
        self._context, self._sink, self._links = context, sink, links
        self._sessions, self._earlier = context.sessions, context.earlier_leases
        self._pending: _PendingChange | None = None

    @property
    def is_changing(self) -> bool:
        return self._pending is not None

    def begin(
        self,
        config: Configuration,
        planner: Planner,
        checkpoint: dict[str, Any],
        may_resume: bool,
        now_us: int,
    ) -> bool:
        """Begin the first run, and return whether it carries on the checkpoint's."""
        network, saved = self._new_network(config, planner), None
        if checkpoint:
            network.import_state(checkpoint)
        if may_resume:
            mode = self._mode(config, planner)
            saved = run_to_resume(checkpoint, config, mode, self._context.impose)
        self._adopt(network, now_us, is_new_run=True, saved=saved)
        return saved is not None

    def expect_earlier_leases(self, checkpoint: dict[str, Any], may_suspect: bool) -> None:
        """Note the leases that a controller before this one may have left."""
        earlier, mode, names = self._earlier, self._sessions.mode, self.network.config.names
        former_names = {name for link in checkpoint.get("links", ()) for name in link[:2]}
        if saved := read_any_saved(checkpoint.get("lease")):
            earlier.expect(former_names, saved.lease_us, saved.holdover_us)
        for name, left_us in checkpoint.get("holdover", {}).items():
            earlier.expect([name], left_us)
        if not mode.is_timed_by_air:  # Such leases last seconds, and no checkpoint tells of them.
            earlier.expect({*names, *former_names}, mode.lease_us)
        elif may_suspect:
            earlier.suspect(names, mode.lease_us)

    def measure(self, measuring: Measuring, now_us: int) -> None:
        """Go on to an open run. Nothing has been scheduled yet."""
        self.measuring = measuring
        self._go_on_with(self.network.config, self.network.planner, now_us, is_new_run=True)

    def change(self, config: Configuration, planner: Planner, reason: str, now_us: int) -> None:
        self._pending = _PendingChange(config, planner, reason)
        self.change_if_possible(now_us)

    def change_if_possible(self, now_us: int) -> None:
        if self._pending is None:
            return
        config, planner, reason = self._pending
        is_new_run = self._sessions.needs_new_run(config, self._mode(config, planner))
        if is_new_run and self.source.absent_senders(now_us):
            self.source.silence_absent(now_us)
        elif self.source.is_idle() or not is_new_run:
            self._pending = None
            change = Change(config.scenario, planner.name, reason, planner.algorithm)
            self._go_on_with(config, planner, now_us, is_new_run, change)

    def restart_if_needed(self, now_us: int) -> None:
        if why := self.source.reason_to_restart(now_us):
            log.warning("%s; starting another run", why)
            self._context.status.note("new-run", why)
            self._go_on_with(self.network.config, self.network.planner, now_us, is_new_run=True)

    def must_halt(self, now_us: int) -> bool:
        is_ending = self._pending is not None and not self.source.absent_senders(now_us)
        return is_ending or self._earlier.holds(now_us)

    def waits_us(self, now_us: int) -> dict[str, dict[str, int]]:
        """Return, for each cause of a wait, how long each node may prolong it."""
        waits_us = self.source.waits_us(now_us)
        waits_us.setdefault("earlier-lease", {}).update(self._earlier.left_us(now_us))
        if self._pending is not None:
            waits_us["change"] = self.source.absent_senders(now_us)
        return waits_us

    def assume_off(self, now_us: int) -> list[str]:
        """End every wait on the operator's word, and return the nodes that were awaited."""
        names = {name for left_us in self.waits_us(now_us).values() for name in left_us}
        self.source.assume_off(names)
        for name in names:
            self._earlier.note_stopped(name, now_us)
        return sorted(names)

    def follow_radio(self, session: Session) -> None:
        self.network.duties.take(session.node, session.duty)
        if self.network.discovery and session.contention and session.contention.must_unicast:
            self.network.discovery.unicasting.add(session.node)
        if size := self._sessions.frame_bytes(session):
            self.network.planner.set_frame_bytes(session.node, size)

    def follow_sessions(self) -> None:
        """Tell the planner, the sink and the log of nodes that have come, gone or restarted."""
        while self._sessions.changes:
            node, kind, reason, is_expected = self._sessions.changes.pop(0)
            name = self._sessions.by_node[node].name
            if not is_expected:
                self._context.status.note(kind, name, detail=reason)
            if kind == "restarted":
                self.network.forget(node)
                continue
            self.network.set_up(node, kind == "up")
            if self._context.progress.started and is_expected and kind == "down":
                log.info("node %r is syncing its clock for the new run", name)
            elif self._context.progress.started and reason:
                log.warning("node %r is down (%s)", name, reason)
            elif self._context.progress.started:
                log.info("node %r %s", name, "is up" if kind == "up" else "has left")

    def _go_on_with(
        self,
        config: Configuration,
        planner: Planner,
        now_us: int,
        is_new_run: bool,
        change: Change | None = None,
    ) -> None:
        progress, interruption = self._context.progress, Interruption.RELOAD
        if is_new_run:
            self._earlier.end_run(self._sessions.run)
            self.source.hand_over(now_us)
            self.follow_sessions()
            old_mode, mode = self._sessions.mode, self._mode(config, planner)
            has_new_clock = old_mode.is_timed_by_air or mode.is_timed_by_air
            interruption = Interruption.NEW_CLOCK if has_new_clock else Interruption.NEW_RUN
        network = self._new_network(config, planner)
        network.import_state(self.network.export_state(interruption))
        if interruption is Interruption.NEW_CLOCK and progress.started:
            network.start(progress.epoch_us)
        if change is not None:
            self._sink.change(change)
        self._adopt(network, now_us, is_new_run)

    def _adopt(
        self, network: NetworkState, now_us: int, is_new_run: bool, saved: SavedRun | None = None
    ) -> None:
        self.network, config, context = network, network.config, self._context
        context.gate.allow_for(config.slot_us, max(Counter(config.sources).values(), default=0))
        if is_new_run:
            resumed = None if saved is None else (saved.run, bytes.fromhex(saved.key))
            self._sessions.begin_run(config, self._mode(config, network.planner), resumed)
            self.source = open_source(context, network, saved, self.measuring, now_us)
            if context.progress.started and self._earlier.holds(now_us):
                context.checkpoints.save()
        else:
            self._sessions.go_on(config, self._mode(config, network.planner))
            self.source.follow(network)
        for session in self._sessions.by_node:
            network.set_up(session.node, session.up)
            self.follow_radio(session)
        if network.discovery:  # A new planner has no route until it is given the links.
            network.planner.catch_up()

    def _new_network(self, config: Configuration, planner: Planner) -> NetworkState:
        return NetworkState(config, planner, self._links == "estimated")

    def _mode(self, config: Configuration, planner: Planner) -> RunMode:
        return mode_for(config, planner, self._links == "surveyed", self.measuring is not None)
