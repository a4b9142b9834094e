"""Slot 0 waits until the nodes have come, and no earlier controller's schedule can still hold."""

from freshslot.control.earlier_leases import EarlierLeases
from freshslot.control.progress import Progress
from freshslot.control.roll_call import USUAL_WAIT_US, RollCall
from freshslot.control.sessions import Sessions
from freshslot.control.source import ScheduleSource
from freshslot_agent.internal import wire


class StartConditions:
    def __init__(
        self, sessions: Sessions, progress: Progress, leases: EarlierLeases, roll_call: RollCall
    ) -> None:
        self._sessions, self._progress, self._earlier_leases = sessions, progress, leases
        self._roll_call = roll_call

    def await_nodes_again(self, now_us: int) -> None:
        """The nodes that are up must first say how they stand in the next run."""
        self._roll_call = RollCall(now_us, USUAL_WAIT_US, self._sessions.await_new_status())

    def take_hello(self, hello: wire.Hello, now_us: int) -> None:
        """Learn what the node knows of earlier controllers and runs."""
        if hello.earlier_clock not in (0, self._sessions.clock):
            self._earlier_leases.take_horizon(hello.earlier_horizon_us)
            self._roll_call.note_rejoin(now_us)
        if not self._progress.started and hello.earlier_run != self._sessions.run:
            self._earlier_leases.take_hello(hello, now_us)

    def take_unknown_hello(self, hello: wire.Hello, now_us: int) -> None:
        """A node that was taken out of the scenario is awaited until it has heeded the refusal."""
        self.take_hello(hello, now_us)
        if not hello.may_send and hello.node in self._earlier_leases.left_us(now_us):
            self._earlier_leases.note_stopped(hello.node, now_us)

    def are_nodes_overdue(self, now_us: int) -> bool:
        return self._roll_call.is_overdue(now_us)

    def old_grants_end_us(self) -> int:
        """Return until when nodes may still be sending what an earlier controller granted."""
        return max(self._sessions.horizon_us, self._earlier_leases.horizon_us)

    def are_met(self, source: ScheduleSource, now_us: int) -> bool:
        is_overdue = self.are_nodes_overdue(now_us)
        if now_us < self.old_grants_end_us() or not source.is_ready(is_overdue, now_us):
            return False
        is_called = is_overdue or self._roll_call.is_complete(self._sessions.by_node)
        return is_called and not self._earlier_leases.holds(now_us)
