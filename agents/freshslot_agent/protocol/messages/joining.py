"""The messages by which a node joins and leaves a run."""

from typing import Annotated, NamedTuple, Optional

from freshslot_agent.protocol.messages.values import Number, Size, Span, Time, Whole


class ChannelTime(NamedTuple):
    """One try of a frame holds the channel for this long on average, with its back-off."""

    frame_us: Span
    kilobyte_us: Span

    def of(self, frame_bytes: float) -> float:
        return self.frame_us + self.kilobyte_us * frame_bytes / 1000


class Contention(NamedTuple):
    """This is what a node's radio does with a frame that is sent outside slots."""

    senses_carrier: bool
    can_unicast: bool
    unicast: ChannelTime
    broadcast: ChannelTime
    is_wired: bool = False
    """A cable or the loopback interface stands in for a radio."""
    must_unicast: bool = False
    """The user has told the driver to unicast whatever has one receiver."""


class Hello(NamedTuple):
    protocol: int
    version: str
    node: str
    session: Whole
    simulated: bool = False
    address: str = ""
    mtu: Whole = 0
    host: Whole = 0
    """This is a digest that tells the node's machine from others, or 0."""
    earlier_run: int = 0
    earlier_clock: Whole = 0
    earlier_horizon_us: Whole = 0
    earlier_lease_us: Time = 0
    """Other nodes may keep to a timetable of an earlier run for this much longer."""
    earlier_nodes: tuple[str, ...] = ()
    """These are the nodes that may do so."""
    earlier_holdover_us: Time = 0
    """A node that is left alone in such a run is silent after this long. 0 means unknown."""
    may_send: bool = False
    """The node still holds a schedule. A refusal makes it drop that."""
    contention: Optional[Contention] = None


class FlowRow(NamedTuple):
    number: Number
    name: str
    source: str
    is_destination: bool
    payload_bytes: Size
    sampling: str
    period_slots: Annotated[int, range(1, 1 << 64)]
    probability: float
    only_from: int = -1
    """On a fixed path, the node takes the flow from the packed frames of this node only."""
    destinations: tuple[str, ...] = ()
    """Only the flow's source is told of them."""


class PeerRow(NamedTuple):
    node: int
    name: str
    address: str


class ImposedRow(NamedTuple):
    sender: int
    share_kept: float


class DelayRow(NamedTuple):
    frame_bytes: Annotated[int, range(1, 1 << 31)]
    delay_us: Span


class Welcome(NamedTuple):
    session: int
    run: Whole
    clock: Whole
    """This names the controller's clock, and so changes whenever the controller restarts."""
    revision: Whole
    """Under one `clock`, this rises whenever what the node should know has changed."""
    key: bytes
    node: Number
    address: str
    """This is the radio address in the last hello that the controller had from the node."""
    peers: tuple[PeerRow, ...]
    flows: tuple[FlowRow, ...]
    slot_us: Annotated[int, range(1, 1 << 40)]
    guard_us: Whole
    probe_bytes: Size
    horizon_us: Whole
    ping_us: Annotated[int, range(1000, 60_000_001)]
    usual_ping_us: Span = 0
    """Unless this is 0, the node pings this often, so that its clock suits a narrow guard."""
    pings_per_report: Annotated[int, range(1, 1 << 31)] = 1
    imposed: Optional[tuple[ImposedRow, ...]] = None
    channel_state: bool = False
    survey: bool = False
    frame_bytes: Size = 0
    """This is the largest frame of a simulated radio. With 0, the radio decides."""
    timing_us: Span = 0
    """Unless this is 0, the node times wake-ups this far apart, and reports its `Timing`."""
    spare_us: Optional[Span] = None
    """`slot: auto` allows this for waking late. Without it, the node goes by its own measure."""
    delays: tuple[DelayRow, ...] = ()
    """These measured delays replace the airtime that the node's driver states."""
    duty_share: float = 1.0
    duty_window_us: Whole = 0
    lease_us: Time = 0
    """If this is above 0, schedules last this long and reports are kept until acknowledged."""
    is_timed_by_air: bool = False
    encrypt: Optional[bool] = None
    """Frames are encrypted unless this is False. None means that the scenario does not say."""
    nodes: tuple[str, ...] = ()
    """Under a timetable, these are all the run's nodes, for a hello to a later controller."""
    frame_list_us: Span = 0
    """Where links are discovered, the node lists the frames that it has heard this often."""
    is_unslotted: bool = False
    """Schedules have lanes in place of cells, and a slot is only the unit of the accounts."""
    needs_carrier_sense: bool = False
    """Nothing else keeps this run's frames apart, so a node whose radio lacks it declines."""
    is_unicast: bool = False
    """Each cell has one receiver. Its frame is a unicast, and is sent in parts if it is long."""


class Refused(NamedTuple):
    reason: str


class Who(NamedTuple):
    """The controller sends this to a peer that it does not know, which then says hello again."""


class NewAddress(NamedTuple):
    run: int
    node: int
    address: str
    revision: int


class Bye(NamedTuple):
    reason: str


class End(NamedTuple):
    run: int
    lease_left_us: Time = 0
    """Nodes that have not heard of the end may go on sending for this long."""
