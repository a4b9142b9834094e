"""What a node can tell a new controller of the schedules that others may still be keeping to."""

from __future__ import annotations

from freshslot_agent.protocol import messages as wire


class LeasesElsewhere:
    """This covers the node's present run and those before it. Times are local."""

    def __init__(self) -> None:
        self.holdover_us = 0
        """This is the longest holdover of those runs, or 0 if none has been given."""
        self._lease_us = 0
        self._nodes: tuple[str, ...] = ()
        self._end_us: int | None = None
        """Once the present run has ended, all its leases are over by this time."""
        self._former_nodes: tuple[str, ...] = ()
        self._former_end_us = wire.NO_TIME
        """The leases of the runs before the present one are over by this time."""

    def begin_run(self, welcome: wire.Welcome, now_us: int) -> None:
        self._former_nodes = self.nodes(now_us)
        self._former_end_us = now_us + self.left_us(now_us)
        self._lease_us, self._nodes, self._end_us = welcome.lease_us, welcome.nodes, None

    def take_schedule(self, schedule: wire.Schedule) -> None:
        # A controller that lets nodes send has waited the former runs' leases out.
        if schedule.first_slot < schedule.end_slot and self._former_end_us != wire.NO_TIME:
            self._former_end_us, self.holdover_us = wire.NO_TIME, 0
        if schedule.lease is not None:
            self.holdover_us = max(self.holdover_us, schedule.lease.holdover_us)

    def take_terms(self, terms: wire.FallbackTerms) -> None:
        """Nodes that take turns do not wait for a clear channel, so a later run must wait."""
        if terms.turns:
            self._lease_us = terms.lease_us

    def end_run(self, left_us: int, now_us: int) -> None:
        self._end_us = now_us + left_us

    def left_us(self, now_us: int) -> int:
        left_us = self._lease_us
        if self._end_us is not None:
            left_us = min(self._end_us - now_us, left_us)
        return min(max(left_us, self._former_end_us - now_us, 0), wire.LATEST_TIME_US)

    def nodes(self, now_us: int) -> tuple[str, ...]:
        """Return the names of the nodes that may hold those leases."""
        if now_us < self._former_end_us:
            return tuple(sorted({*self._nodes, *self._former_nodes}))
        return self._nodes if self.left_us(now_us) else ()
