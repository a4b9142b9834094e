"""The report, which comes up from a node."""

from typing import Annotated, Any, NamedTuple, Optional

from freshslot_agent.protocol.messages.schedule import TimeRow
from freshslot_agent.protocol.messages.values import (
    DEAF,
    GRANT_LATE,
    NEVER,
    UNSYNCED,
    Number,
    Origin,
    Result,
    SequenceNumber,
    Signed,
    Size,
    Span,
    Whole,
)


class OwnSample(NamedTuple):
    """A frame carried this sample of a flow that starts at its sender."""

    flow: int
    stamp_us: int


class Departure(NamedTuple):
    """No cell tells the controller these things of a frame that is sent outside slots."""

    after_us: Span
    """The frame was handed over this long after the start of its slot."""
    flows: tuple[int, ...]
    receivers: tuple[int, ...]


class Sent(NamedTuple):
    slot: Whole
    result: Result
    fragment: int = 0
    fragments: int = 0
    """The update takes this many frames. It is 0 for a packed frame, and for no frame."""
    left_out: tuple[int, ...] = ()
    """The frame lacked these of the cell's flows."""
    samples: tuple[OwnSample, ...] = ()
    sequence: SequenceNumber = 0
    departure: Optional[Departure] = None


class Skipped(NamedTuple):
    """The node tried none of its cells in these slots."""

    first_slot: Signed
    end_slot: Signed
    result: Annotated[int, range(GRANT_LATE, UNSYNCED + 1)]


class Kept(NamedTuple):
    """After a frame, the node holds this update. Its times count back from the frame's arrival."""

    flow: int
    age_us: int
    held_us: int
    origin: Origin


class Piece(NamedTuple):
    """This is what a plain frame carried. Its stamp was `age_us` before its arrival."""

    flow: int
    age_us: int
    fragment: int


class Heard(NamedTuple):
    slot: Whole
    sender: int
    result: Annotated[int, range(DEAF + 1)]
    after_us: int = 0
    """The frame arrived this long after the start of its slot."""
    kept: tuple[Kept, ...] = ()
    piece: Optional[Piece] = None
    sequence: SequenceNumber = 0


class Late(NamedTuple):
    """A frame came after its slot, and `delay_us` after its sender could first send."""

    slot: Whole
    sender: Number
    delay_us: Span


class Sampled(NamedTuple):
    flow: int
    stamp_us: int
    origin: Origin
    payload_bytes: Size
    next_slot: int = NEVER
    """The agent will make its next sample in this slot."""
    age_us: Whole = 0
    """The sample was this old when the application handed it over."""


class Hearing(NamedTuple):
    """The node could hear throughout this time, and its rows hold every frame that came."""

    from_us: Signed
    until_us: Signed


class Events(NamedTuple):
    """This is what a node did and heard in its slots."""

    sent: tuple[Sent, ...] = ()
    heard: tuple[Heard, ...] = ()
    samples: tuple[Sampled, ...] = ()
    late: tuple[Late, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    hearing: Optional[Hearing] = None


class FrameRow(NamedTuple):
    slot: Signed
    """The slot counts from the first of the list, and is below 0 for a frame that came late."""
    sender: Number
    sequence: SequenceNumber


class FrameList(NamedTuple):
    """The node could hear throughout these slots, and heard these frames, whoever they were for."""

    first_slot: Signed
    end_slot: Signed
    frames: tuple[FrameRow, ...]


class AbsenceRow(NamedTuple):
    flow: Number
    updates: Whole
    mean_age_us: Whole
    peak_age_us: Whole = 0


class Absence(NamedTuple):
    """This sums up what a node did while it did not hear the controller."""

    span_us: Whole
    sent: Whole
    heard: Whole
    flows: tuple[AbsenceRow, ...]


class Page(NamedTuple):
    """This holds all the events of some slots, so what it does not mention did not happen."""

    number: Whole
    first_slot: Signed
    end_slot: Signed
    hearing_from: Signed
    """The node may have been unable to hear before this slot."""
    events: bytes
    """They are packed by `deflate`."""
    absence: Optional[Absence] = None


class HeldRow(NamedTuple):
    flow: int
    stamp_us: int
    arrived_us: int
    origin: Origin


class DutyRow(NamedTuple):
    """This is the node's tightest limit, and the bucket of airtime with which it keeps them all."""

    share: float
    window_us: Whole
    used: float
    """The node was on the air for this share of the last window."""
    rate: float
    depth_us: Whole
    frame_us: Annotated[int, range(1, NEVER)]
    """The node's longest recent frame was on the air for this long."""


class NetworkTime(NamedTuple):
    """This is how a node that is timed by the air stands with the network's time."""

    term: int
    is_anchor: bool
    time: Optional[TimeRow]
    former: Optional[TimeRow] = None
    """The node has lately given up this time for an earlier one."""


class NodeCondition(NamedTuple):
    state: int
    clock_error_us: Span = 0
    round_trip_us: Span = 0
    radio_us: Span = 0
    frame_bytes: Annotated[int, range(1 << 31)] = 0
    """This is the largest frame that the node can send in a slot."""
    counters: Optional[dict[Any, Any]] = None
    duty: Optional[DutyRow] = None
    held: tuple[HeldRow, ...] = ()
    serial: Whole = 0
    """The node has dropped every schedule with a lower serial."""
    tables: tuple[int, ...] = ()
    network_time: Optional[NetworkTime] = None
    unlisted: tuple[Number, ...] = ()
    """The node has lately heard these senders, which are not among its peers."""
    flooding: tuple[Number, ...] = ()
    """These nodes flood for want of a schedule. They are this one, or neighbours that it hears."""
    overslept_ms: Whole = 0
    """Since it started, the agent has woken very late by this much in all."""


class ChannelRow(NamedTuple):
    sender: int
    bits: int
    """Each bit says whether the link is on in one slot. The lowest is for the first slot."""


class ChannelForecast(NamedTuple):
    first_slot: int
    slots: int
    channels: tuple[ChannelRow, ...]


class SettingRow(NamedTuple):
    name: str
    value: str


class RadioProfile(NamedTuple):
    """This is what must agree between neighbours, so that the controller can name a mismatch."""

    address: str
    sends_bytes: int
    takes_bytes: int
    settings: tuple[SettingRow, ...]


class Timing(NamedTuple):
    """This is what a node has measured for the choice of a slot."""

    step_bytes: Annotated[int, range(1, 1 << 31)]
    airtimes_us: tuple[Span, ...]
    """They are of frames of one step, two steps and so on, up to the MTU."""
    lateness_us: tuple[Span, ...]
    latency_us: Span
    work_us: Span
    clock_error_us: Span
    """The node expects this error during the run."""


class Report(NamedTuple):
    """A node tells the controller everything in this message. Every part may be empty."""

    run: int
    events: Optional[Events] = None
    pages: tuple[Page, ...] = ()
    condition: Optional[NodeCondition] = None
    timing: Optional[Timing] = None
    radio: Optional[RadioProfile] = None
    forecast: Optional[ChannelForecast] = None
    frame_list: Optional[FrameList] = None
    flooded: Optional[Absence] = None
    """The node has just got a schedule again, and this is what a flood brought it meanwhile."""
