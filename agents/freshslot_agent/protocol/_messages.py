"""Control messages. Each is a msgpack array: its kind, then its fields in order or as one map.

Later releases may append fields and add kinds, so readers ignore both. Times are microseconds on
the controller's clock unless named `local`. The annotations are the checks that `decode` makes.
"""

from typing import Annotated, Any, NamedTuple, Optional, Union

import msgpack

from freshslot_agent.protocol._fields import MalformedError as MalformedError
from freshslot_agent.protocol._fields import array_reader, map_reader
from freshslot_agent.protocol._frame import ANYONE, MAX_PAYLOAD_BYTES

PROTOCOL = 1
LONGEST_ADDRESS = 200
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"
MAX_MESSAGE_BYTES = 1 << 20

SYNCING, READY, RADIO_FAULT = range(3)
"""States in `StatusReport`."""
TRANSMITTED, GRANT_LATE, WOKE_LATE, UNSYNCED, EMPTY, RADIO_FAILED = range(6)
"""Results in `Sent`."""
ARRIVED, NOTHING, DEAF = range(3)
"""Results in `Heard`."""
UNSTATED, FILLER, APPLICATION = range(3)
"""Origins of an update."""

NEVER = 1 << 62
"""In place of a deadline."""
NO_TIME = -(1 << 47)
"""In place of a stamp, or of the epoch before slot 0 is fixed."""
PROBE = -1
"""In place of a flow, for a frame that only measures links."""
NEW_UPDATE = -1
"""In place of a fragment: start on the freshest update."""

_Whole = Annotated[int, range(NEVER + 1)]
_Number = Annotated[int, range(ANYONE)]
_Time = Annotated[int, range(1 << 46)]
_Span = Annotated[int, range(3_600_000_001)]
_Size = Annotated[int, range(MAX_PAYLOAD_BYTES + 1)]


class Hello(NamedTuple):
    protocol: int
    version: object
    node: str
    session: _Whole
    simulated: object
    address: str
    earlier_clock: _Whole
    earlier_horizon_us: _Whole
    mtu: _Whole = 0
    repairs: bool = False
    """It can make and use repairs, which stand in for any lost fragment."""


class FlowRow(NamedTuple):
    number: _Number
    name: str
    source: str
    is_destination: bool
    payload_bytes: _Size
    sampling: str
    period_slots: Annotated[int, range(1, 1 << 64)]
    probability: float


class PeerRow(NamedTuple):
    node: int
    name: str
    address: str


class ImposedRow(NamedTuple):
    sender: int
    share_kept: float


class Welcome(NamedTuple):
    protocol: int
    session: int
    run: _Whole
    clock: _Whole
    key: bytes
    horizon_us: _Whole
    ping_us: Annotated[int, range(1000, 60_000_001)]
    channel_state: bool
    peers: tuple[PeerRow, ...]
    node: _Number
    slot_us: Annotated[int, range(1, 1 << 40)]
    guard_us: _Whole
    probe_bytes: _Size
    flows: tuple[FlowRow, ...]
    imposed: Optional[tuple[ImposedRow, ...]]
    survey: bool = False
    revision: _Whole = 0
    """Under one `clock`, it rises whenever what this node should know has changed."""
    address: Optional[str] = None
    """From the last hello that the controller had of this node."""
    frame_bytes: _Size = 0
    """The largest frame of a simulated radio; 0 leaves it to the radio."""


class Refused(NamedTuple):
    reason: str


class Who(NamedTuple):
    """To a peer that the controller does not know, so that it says hello again."""


class NewAddress(NamedTuple):
    run: int
    node: int
    address: str
    revision: int = NEVER


class Bye(NamedTuple):
    reason: str


class End(NamedTuple):
    run: int


class Ping(NamedTuple):
    run: int
    local_us: int
    revision: int = NEVER
    """Of the welcome in force."""


class Pong(NamedTuple):
    run: int
    ping_local_us: int
    time_us: _Time
    epoch_us: Annotated[int, range(NO_TIME, 1 << 46)]


class HeldRow(NamedTuple):
    flow: int
    stamp_us: int
    arrived_us: int
    origin: int = UNSTATED


class StatusReport(NamedTuple):
    run: int
    state: int
    clock_error_us: _Span
    round_trip_us: _Span
    radio_us: _Span
    held: tuple[HeldRow, ...]
    counters: dict[Any, Any]


class Grant(NamedTuple):
    slot: _Whole
    flow: int
    sender: int
    receivers: tuple[int, ...]
    fragment: int


class Grants(NamedTuple):
    run: int
    epoch_us: _Time
    grants: tuple[Grant, ...]


class Sent(NamedTuple):
    run: int
    slot: int
    result: int
    stamp_us: int
    fragment: int
    fragments: int


class Heard(NamedTuple):
    run: int
    slot: int
    sender: int
    result: int
    flow: int
    held_stamp_us: int
    held_arrived_us: int
    frame_stamp_us: int
    fragment: int
    held_origin: int = UNSTATED


class Sampled(NamedTuple):
    run: int
    flow: int
    stamp_us: int
    origin: int = UNSTATED
    next_slot: int = NEVER
    """In which the agent will make its next sample."""


class ChannelRow(NamedTuple):
    sender: int
    bits: int
    """One a slot, lowest first."""


class ChannelForecast(NamedTuple):
    run: int
    first_slot: int
    slots: int
    channels: tuple[ChannelRow, ...]


class SettingRow(NamedTuple):
    name: str
    value: str


class RadioProfile(NamedTuple):
    """What must fit between neighbours, so that the controller can name a mismatch."""

    run: int
    address: str
    sends_bytes: int
    takes_bytes: int
    settings: tuple[SettingRow, ...]


class Command(NamedTuple):
    protocol: int
    action: str
    policy: Optional[str] = None
    flow: Optional[str] = None
    to: Optional[str] = None
    value: Optional[str] = None


class Echo(NamedTuple):
    number: int


class Reply(NamedTuple):
    ok: bool
    text: str


class OtherProtocol(NamedTuple):
    """What `decode` makes of a map from another protocol, whose other keys it cannot know."""

    shape: type
    protocol: int

    def explain(self) -> str:
        peer = {Hello: "agent", Welcome: "controller", Command: "ctl command"}[self.shape]
        own = "agent" if self.shape is Welcome else "controller"
        return (
            f"the {peer} speaks protocol {self.protocol} and the {own} protocol {PROTOCOL}; "
            f"upgrade the {peer if self.protocol < PROTOCOL else own}"
        )


Report = Union[StatusReport, Sent, Heard, Sampled, ChannelForecast, RadioProfile]
ToController = Union[Hello, Ping, Report, Bye, Echo, Command]
FromController = Union[Welcome, Refused, Pong, Grants, Who, NewAddress, End, Reply]
Message = Union[ToController, FromController]

KINDS: dict[type, int] = {
    Hello: 0,
    Ping: 1,
    StatusReport: 2,
    Sent: 3,
    Heard: 4,
    Sampled: 5,
    ChannelForecast: 6,
    Bye: 7,
    Echo: 8,
    Command: 9,
    RadioProfile: 10,
    Welcome: 32,
    Refused: 33,
    Pong: 34,
    Grants: 35,
    Who: 36,
    NewAddress: 37,
    End: 38,
    Reply: 39,
}
_MAPS = {KINDS[shape]: (shape, map_reader(shape)) for shape in (Hello, Welcome, Command)}
_ARRAYS = {kind: array_reader(shape, skip=1) for shape, kind in KINDS.items() if kind not in _MAPS}


def encode(message: Message) -> bytes:
    kind = KINDS[type(message)]
    packed: bytes = msgpack.packb((kind, message._asdict()) if kind in _MAPS else (kind, *message))
    return packed


def decode(data: bytes) -> Union[Message, OtherProtocol, None]:
    """None for a kind from a later release."""
    try:
        array = msgpack.unpackb(data, use_list=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("not msgpack") from None
    if type(array) is not tuple or not array or type(array[0]) is not int:
        raise MalformedError("not an array that starts with a kind")
    message: Optional[Message] = None
    if array[0] in _ARRAYS:
        message = _ARRAYS[array[0]](array)
    elif array[0] in _MAPS:
        shape, read = _MAPS[array[0]]
        protocol = array[1].get("protocol") if array[1:] and type(array[1]) is dict else None
        if type(protocol) is not int:
            raise MalformedError("missing or wrong 'protocol'")
        if protocol != PROTOCOL:
            return OtherProtocol(shape, protocol)
        message = read(array[1])
    return message
