"""The schedule, which goes down to a node."""

from typing import Annotated, NamedTuple, Optional

from freshslot_agent.protocol.messages.values import (
    LARGEST_BATCH,
    Epoch,
    Signed,
    Size,
    Span,
    Time,
    Whole,
)


class Cell(NamedTuple):
    """The node may send one frame in each slot whose remainder by the period is an offset."""

    flows: tuple[int, ...]
    """The worthiest flow comes first. A cell with no flow is a probe."""
    receivers: tuple[int, ...]
    fragment: int
    offsets: tuple[int, ...]


class Listen(NamedTuple):
    """The node is to report at once if this frame does not come."""

    slot: Whole
    sender: int


class ChanceRow(NamedTuple):
    """Of a hundred frames from the node, so many reach this receiver."""

    receiver: int
    percent: Annotated[int, range(101)]


class Table(NamedTuple):
    """This names a timetable, so that later schedules need not repeat its cells."""

    number: int
    chances: tuple[ChanceRow, ...] = ()
    """By these the node adds repairs to an update that has outgrown its cells."""


class TimeRow(NamedTuple):
    """At `at_us`, the network's time was `ahead_us` ahead of the controller's."""

    term: Time
    at_us: Time
    ahead_us: Signed
    error_us: Span
    confirmed_us: Signed


class AnchorTermRow(NamedTuple):
    """The node is the term's anchor."""

    term: Time
    quorum: tuple[int, ...]
    is_first: bool
    is_sole: bool
    """Every earlier term has fallen silent."""
    skip_us: Time = 0
    """The term's time starts this far ahead, to make up for time that was lost."""


class Lease(NamedTuple):
    """This is what a node needs besides its cells, to go on without the controller."""

    clock: int
    session: int
    time_us: Time
    page: int = 0
    """The node's pages up to this one have arrived."""
    is_urgent: bool = False
    """The controller is waiting for the node to confirm the schedule."""
    holdover_us: Time = 0
    time: Optional[TimeRow] = None
    anchor_term: Optional[AnchorTermRow] = None


class Lane(NamedTuple):
    """Without slots, the node sends these receivers what is new of these flows, in turns.

    One receiver gets a unicast, and several get a broadcast.
    """

    flows: tuple[int, ...]
    receivers: tuple[int, ...]
    interval_us: Span
    """Turns are this far apart. With 0, only prompt news starts one."""
    phase_us: Optional[Span] = None
    """Turns come at this remainder of the time by the interval. Without it they wander."""
    prompt: tuple[int, ...] = ()
    """News of these flows starts a turn at once. The clock then starts only an overdue one."""
    spacing_us: Span = 0
    """The frames of one turn are this far apart."""
    percent: Annotated[int, range(101)] = 100
    """So many of a hundred frames arrive. By this the node adds repairs to fragments."""
    hold_us: Span = 0
    """The node's own periodic samples are prompt only after this long, as all nodes take theirs
    at once."""


class Repeat(NamedTuple):
    """The receiver lacks this update, so it counts as news again."""

    flow: int
    receiver: int
    stamp_us: int


class LaneSet(NamedTuple):
    lanes: tuple[Lane, ...]
    probes: tuple[int, ...] = ()
    """Each of these neighbours is sent one probe at once, as a unicast."""
    repeats: tuple[Repeat, ...] = ()
    broadcast_gap_us: Span = 0
    """Unless this is 0, a node that has sent no broadcast for about this long sends a probe."""


class TimedProbe(NamedTuple):
    """Before the slot is chosen, the node sends this probe at once, so that it can be timed."""

    receivers: tuple[int, ...]
    is_unicast: bool
    frame_bytes: Size
    until_us: Time
    """It may not be sent any later."""


class Schedule(NamedTuple):
    """This lets a node send in its cells, from `first_slot` until before `end_slot`.

    It voids every schedule with a lower serial, and adds to those with the same one. A grant is
    a schedule of one slot, a batch is a longer one, and a timetable is one that repeats. In a run
    without slots, `pace` takes the place of the cells.
    """

    run: int
    serial: Whole
    epoch_us: Epoch
    first_slot: Signed
    end_slot: Signed
    period: Annotated[int, range(1, 1 << 32)]
    cells: Optional[tuple[Cell, ...]]
    """They are left out if the node has said that it knows the table."""
    listens: tuple[Listen, ...] = ()
    batch: Annotated[int, range(1, LARGEST_BATCH + 1)] = 1
    """The node reports on this many slots at once."""
    leisure_us: Span = 0
    """The report of a frame that was sent just as asked may wait this long for other news."""
    table: Optional[Table] = None
    lease: Optional[Lease] = None
    pace: Optional[LaneSet] = None
    probe: Optional[TimedProbe] = None
