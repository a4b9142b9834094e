"""The one interface through which the controller drives whatever makes the schedules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from dataclasses import dataclass
from statistics import median_high
from typing import Any

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.configuration import Impose
from freshslot.control.earlier_leases import EarlierLeases
from freshslot.control.gate import Gate
from freshslot.control.lag_log import LagLog
from freshslot.control.network import NetworkState
from freshslot.control.pacing import LagChooser
from freshslot.control.progress import Progress
from freshslot.control.reserved_turns import ReservedTurns
from freshslot.control.saving import Checkpoints
from freshslot.control.session import Session
from freshslot.control.sessions import Outbox, Sessions
from freshslot.control.status import StatusWriter
from freshslot_agent.internal import wire


@dataclass(frozen=True)
class SourceContext:
    """These are the parts of the controller that outlast a schedule source."""

    sessions: Sessions
    outbox: Outbox
    gate: Gate
    progress: Progress
    lag: LagChooser
    lag_log: LagLog
    status: StatusWriter
    earlier_leases: EarlierLeases
    turns: ReservedTurns
    checkpoints: Checkpoints
    impose: Impose
    stopwatch: Callable[[], float]


class ScheduleSource(ABC):
    """A source makes the schedules of one run, and reads the reports on them.

    A method that has a default concerns only sources whose schedules outlast a few slots.
    """

    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        self.deadline_us = now_us
        """`advance` is next due at this time."""
        self.has_started = False
        self._context, self._network = context, network
        self._sessions, self._progress = context.sessions, context.progress

    @property
    @abstractmethod
    def epoch_us(self) -> int:
        """Slot 0 begins at this time on the nodes' clock."""

    @property
    @abstractmethod
    def closing_us(self) -> int:
        """`close_slots` should be called at least this often."""

    @property
    def period_slots(self) -> int:
        """The schedule in force repeats after so many slots. It is 0 if it does not repeat."""
        return 0

    @property
    def shown_lag(self) -> LagChooser:
        """Users are told this lag and batch."""
        return self._context.lag

    def is_ready(self, is_overdue: bool, now_us: int) -> bool:
        """Say whether slots can start. `is_overdue` means that absent nodes have had their time."""
        return True

    @abstractmethod
    def start(self, now_us: int) -> None: ...

    @abstractmethod
    def advance(self, is_halted: bool, now_us: int) -> None:
        """Put the schedules that are due into the outbox."""

    def catch_up(self) -> None:  # noqa: B027 (optional)
        """Do what could wait until the schedules had left."""

    @abstractmethod
    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None: ...

    def renew(self, session: Session, ping: wire.Ping, now_us: int) -> tuple[wire.Schedule, ...]:
        """Return the schedules that go with the answer to a ping."""
        return ()

    def note_unsent(self, session: Session, schedule: wire.Schedule) -> None:  # noqa: B027
        """The socket has refused a schedule."""

    def note_left(self, session: Session) -> None:  # noqa: B027
        """The node's agent has said that it sends no more."""

    @abstractmethod
    def close_slots(self, now_us: int) -> ClosedSlots | None:
        """Give their fates to the transmissions on which no further report is expected."""

    def follow_round_trips(self, now_us: int) -> None:
        """Fit the lag to the control path. Call it a few times a second."""
        lag = self._context.lag
        carriers = self._sessions.carriers(self._take_carriers(), now_us)
        ready = list(filter(Session.is_ready, carriers))
        lag.update(
            now_us,
            round_trip_us=max((session.round_trip_us or 0 for session in ready), default=0),
            radio_us=max((session.radio_us for session in ready), default=0),
            decision_us=int(median_high(self._context.status.decision_times_s or [0]) * 1e6),
        )
        everyone = filter(Session.is_ready, self._sessions.by_node)
        lag.reach(max((session.round_trip_us or 0 for session in everyone), default=0))

    def follow(self, network: NetworkState) -> None:
        """Go on within the run, with another planner and its state."""
        self._network = network

    def stop(self, now_us: int) -> None:
        """Make the run end as soon as it can."""
        self._progress.end_at(self._progress.next_slot)

    @abstractmethod
    def is_idle(self) -> bool:
        """Say whether all that was scheduled has been closed, so that another run may follow."""

    def reason_to_restart(self, now_us: int) -> str | None:
        """Say why this run must give way to a new one, if it must."""
        return None

    def absent_senders(self, now_us: int) -> dict[str, int]:
        """Return the nodes that no halt can reach, and for how long each may go on sending."""
        return {}

    def silence_absent(self, now_us: int) -> None:  # noqa: B027
        """Make those nodes fall silent as soon as may be, while the others go on."""

    def waits_us(self, now_us: int) -> dict[str, dict[str, int]]:
        """Return, for each cause of a wait within this run, how long each node may prolong it."""
        return {}

    def assume_off(self, names: Container[str]) -> None:  # noqa: B027
        """The operator has said that the awaited agents of these nodes are off."""

    def hand_over(self, now_us: int) -> None:  # noqa: B027
        """Tell `earlier_leases` what the nodes may go on sending, since another run follows."""

    def lease_left_us(self, now_us: int) -> int:
        """Return for how long a node that misses the run's end may go on sending."""
        return 0

    def export_lease(self) -> dict[str, Any] | None:
        """Return what a later controller needs to carry this run on."""
        return None

    def _take_carriers(self) -> Container[int]:
        """Return the nodes whose control paths set the lag."""
        return self._network.routed_nodes()
