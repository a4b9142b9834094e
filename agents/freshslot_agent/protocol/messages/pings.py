"""The messages that keep time. A report or a schedule that can wait travels with them."""

from typing import Annotated, NamedTuple, Optional

from freshslot_agent.protocol.messages.report import Report
from freshslot_agent.protocol.messages.schedule import Schedule
from freshslot_agent.protocol.messages.values import Epoch, Number, Signed, Span, Time


class FallbackTerms(NamedTuple):
    """These let a node flood if no pong renews them and no schedule serves it."""

    lease_us: Time
    """The terms last this long from the ping. With 0, every flood ends."""
    after_us: Span = 0
    """The node waits this long for a renewal."""
    spacing_us: Span = 0
    """The frames of a node and its neighbours should come about this far apart."""
    turns: Annotated[int, range(1 << 16)] = 0
    """Unless this is 0, so many nodes take turns in the slots, in place of sensing the carrier."""
    handover_us: Span = 0
    """The flood of an earlier run goes on serving latecomers for this long."""


class AckNote(NamedTuple):
    """A destination acknowledges reliable messages. The controller passes this on unread."""

    flow: Number
    destination: str
    ack: bytes


class Ping(NamedTuple):
    run: int
    clock: int
    revision: int
    local_us: int
    report: Optional[Report] = None
    fallback_from_us: Optional[Time] = None
    """The node has a lease, and takes no turn before this time on the controller's clock."""
    followed: tuple[Number, ...] = ()
    """The node asks how far these flows of its own have reached."""
    acks: tuple[AckNote, ...] = ()


class DeliveryRow(NamedTuple):
    flow: Number
    stamp_us: Signed
    """Every destination that is up holds an update at least this fresh."""
    membership: int
    """This digest changes whenever one of the flow's ends comes, goes or restarts."""
    acks: tuple[AckNote, ...]


class Pong(NamedTuple):
    run: int
    clock: int
    ping_local_us: int
    time_us: Time
    epoch_us: Epoch
    schedules: tuple[Schedule, ...] = ()
    fallback: Optional[FallbackTerms] = None
    delivery: tuple[DeliveryRow, ...] = ()
