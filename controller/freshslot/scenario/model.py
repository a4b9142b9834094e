"""The model is a scenario with every default filled in and every shorthand expanded.

Nodes, links, flows and pairs are numbered everywhere by their position here.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

UNNAMED = "scenario"
"""This is the name of a scenario that states none."""


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True)
class WrittenTime:
    """This keeps the time that a count of slots came from, if any. Equality ignores it."""

    seconds: float | None = field(default=None, compare=False)


def _written_time() -> Any:
    return Field(default=WrittenTime(), exclude=True, repr=False)


class Delay(_Frozen):
    """A delay runs from handing a radio a frame of this size until another node's agent has it."""

    frame_bytes: int
    least_s: float
    most_s: float


class Node(_Frozen):
    name: str
    address: str | None = None
    position: tuple[float, float] | None = None
    duty_cycle: float | None = None
    """A node's own duty cycle takes the place of the scenario's."""
    delays: tuple[Delay, ...] = ()
    """Measured delays take the place of the airtime that the node's driver states."""
    has_joined: bool = Field(default=False, exclude=True, repr=False)
    """The file does not list the node, which has joined a run that discovers its links."""


class LinkChange(_Frozen):
    at_slot: int
    reliability: float
    time: WrittenTime = _written_time()


class Link(_Frozen):
    """A link carries frames in one direction."""

    sender: str
    receiver: str
    reliability: float = 1.0
    burst: float | None = None
    """Outages last this many slots on average (Gilbert-Elliott). With None, losses are independent.
    """
    changes: tuple[LinkChange, ...] = ()
    burst_time: WrittenTime = _written_time()


class Cost(_Frozen):
    """A cost is age, age^exponent, e^(rate·age), 1 once age >= threshold, or values[age - 1]."""

    type: Literal["linear", "power", "exp", "threshold", "table"] = "linear"
    exponent: float = 2.0
    rate: float = 1.0
    threshold: int = 1
    values: tuple[float, ...] = ()
    """Ages past the end of the table cost its last value."""
    time: WrittenTime = _written_time()


@dataclass(frozen=True)
class WrittenUnit:
    """This keeps the unit that a target was written in, for display. Equality ignores it."""

    text: str = field(default="", compare=False)


class Destination(_Frozen):
    node: str
    weight: float = 1.0
    cost: Cost = Cost()
    target: float | None = None
    target_unit: WrittenUnit = Field(default=WrittenUnit(), exclude=True, repr=False)
    target_time: WrittenTime = _written_time()


class Sampling(_Frozen):
    type: Literal["on-demand", "periodic", "random", "application"] = "on-demand"
    period_slots: int = 1
    probability: float = 1.0
    time: WrittenTime = _written_time()

    @property
    def model(self) -> str:
        """Return the type that stands in for this one in simulation, which has no application."""
        if self.type != "application":
            return self.type
        if self.probability < 1:
            return "random"
        return "on-demand" if self.period_slots == 1 else "periodic"


class Flow(_Frozen):
    name: str
    source: str
    destinations: tuple[Destination, ...]
    path: tuple[str, ...] | None = None
    via: tuple[str, ...] | None = None
    overhear: bool = False
    payload_bytes: int = 32
    sampling: Sampling = Sampling()
    to_all: Destination | None = None
    """Under `to: all`, a node that joins becomes a destination like this, which names no node."""


class Hop(_Frozen):
    """A hop is one entry of an explicit action. Without a flow, any flow may use the link."""

    sender: str
    receiver: str
    flow: str | None = None


class Interference(_Frozen):
    type: Literal["single", "primary", "two-hop", "groups", "conflicts", "actions"] = "single"
    groups: tuple[tuple[str, ...], ...] = ()
    conflicts: tuple[tuple[tuple[str, str], tuple[str, str]], ...] = ()
    actions: tuple[tuple[Hop, ...], ...] = ()


class Disturbance(_Frozen):
    """While the sender sends, the receiver gets no frame from anyone else."""

    sender: str
    receiver: str
    only_from: str | None = None
    """This narrows the disturbance to one link, where the receiver's others are strong enough."""


class RandomWaypoints(_Frozen):
    """Each node goes straight to a random point of the area, pauses, and picks the next."""

    area: tuple[float, float]
    speed: tuple[float, float]
    """Each trip has a speed between these two, in metres a second."""
    pause_s: float = 0.0
    seed: int | None = None
    """With None, the movement follows the run's seed."""
    fixed: tuple[str, ...] = ()
    """These nodes stay at their positions. Any other node with a position starts there."""


Waypoint = tuple[float, float, float]
"""A waypoint is the seconds since slot 0, and then x and y in metres."""
Tracks = tuple[tuple[str, tuple[Waypoint, ...]], ...]
"""Each node that moves is named with its waypoints."""


class SimulatedAir(_Frozen):
    """This is what simulated radios really meet. The controller is not told of it."""

    interference: Literal["single", "primary", "two-hop"] | None = None
    """With None, the scenario's own rule and `disturbs` are true."""
    disturbs: tuple[Disturbance, ...] = ()
    range_m: float | None = None
    """With a range, any two nodes hear each other by their distance, whatever `links` says."""
    mobility: RandomWaypoints | Tracks | None = None


@dataclass(frozen=True)
class PolicyOrigin:
    """This says where a policy's name came from. Equality ignores it, and no file can set it."""

    is_argument: bool = field(default=False, compare=False)
    """The user gave the name to this very process, by `--policy` or in a Python call."""
    auto_reason: str = field(default="", compare=False)
    """If `auto` chose the policy for a live run, this names it and says why."""


class PolicyChoice(_Frozen):
    name: str = "age-debt"
    parameters: tuple[tuple[str, bool | int | float | str], ...] = ()
    origin: PolicyOrigin = Field(default=PolicyOrigin(), exclude=True, repr=False)

    @property
    def has_slots(self) -> bool:
        return self.name not in ("paced", "csma")


class SlotChoice(NamedTuple):
    """This is the slot that `slot: auto` chose, with the reason for its length."""

    slot_us: int
    guard_us: int
    airtime_us: int
    spare_us: int
    frame_bytes: int
    batch: int
    lag: int
    limit: str
    """The limit is `airtime`, `timer`, `clock`, `guard`, `processor` or `round-trip`.

    It is `accounts` under a policy that sends without slots.
    """
    node: str
    """This node sets the limit. The name is empty if the controller does."""

    def as_json(self) -> dict[str, Any]:
        facts = {
            key.replace("_us", "_seconds"): value / 1e6 if key.endswith("_us") else value
            for key, value in self._asdict().items()
        }
        return facts | {"text": self.describe()}

    def describe(self) -> str:
        if self.limit == "accounts":
            unit = f"a slot of {self.slot_us / 1e3:g} ms"
            return f"{unit}, only to count ages in, since this policy sends without slots"
        whose = f"node {self.node!r}" if self.node else "the controller"
        cause = {
            "airtime": f"that frame's airtime on the slowest radio, of {whose}; "
            "a faster radio or smaller updates would help",
            "timer": f"how late {whose} wakes; --realtime or a quieter host would help",
            "clock": f"the clock error of {whose}; a steadier control path would help",
            "guard": "the scenario's guard",
            "processor": f"the processor of {whose}",
            "round-trip": f"the round trip of {whose}, to keep the lag down",
        }[self.limit]
        batches = f" in batches of {self.batch}" if self.batch > 1 else ""
        return (
            f"a slot of {self.slot_us / 1e3:g} ms, with {self.airtime_us / 1e3:g} ms for a frame "
            f"of {self.frame_bytes} bytes, {self.spare_us / 1e3:g} ms to wake late and guards of "
            f"{self.guard_us / 1e3:g} ms, at lag {self.lag}{batches}. "
            f"It is limited by {cause}"
        )


class ModeChoice(NamedTuple):
    """This says how the frames of slots are sent, as chosen from the times of real frames."""

    is_unicast: bool
    delays_us: tuple[tuple[int, int], ...] = ()
    """A slot must leave a frame of each size this long. Without rows, the driver's word holds."""
    radios: frozenset[tuple[Any, ...]] = frozenset()
    """These kinds of radio were timed, each as its node's hello describes it."""
    mtu: int = 0
    frame_bytes: int = 0
    """This is the largest frame in the slot, or 0 if the slot holds none."""
    usual_delay_us: int = 0
    """Such a frame usually takes this long, from one agent to the next."""
    tries: float = 1.0
    """A frame arrives within its slot as often as if it had so many tries."""
    reason: str = ""

    def as_json(self) -> dict[str, Any]:
        return {
            "unicast": self.is_unicast,
            "delay_seconds": {str(size): us / 1e6 for size, us in self.delays_us},
            "text": self.describe(),
        }

    def describe(self) -> str:
        return f"slots carry {'unicasts' if self.is_unicast else 'broadcasts'}, {self.reason}"


class Scenario(_Frozen):
    name: str = UNNAMED
    slot_s: float = 0.01
    guard_s: float | None = None
    """Each end of a slot is silent for this long. None means a tenth of the slot."""
    packing: bool = False
    """With packing, a frame carries as many updates as fit. The paper's model has none."""
    frame_bytes: int = 1400
    """The frames of `simulate` and of simulated radios are at most this large."""
    unicast: bool | None = None
    """This says whether the frames of slots are unicasts. With None, a live run chooses."""
    lease_s: float | None = None
    """A node keeps to a timetable this long without the controller. None means a few seconds."""
    encrypt: bool | None = None
    """Frames are encrypted unless this is False. A run with a TNC may not leave it at None."""
    interference: Interference = Interference()
    carrier_sense: bool = False
    """Radios wait while they hear a neighbour, so linked nodes cannot send in one slot."""
    duty_cycle: float | None = None
    """A node may be on the air for this share of any `duty_window_s`."""
    duty_window_s: float = 3600.0
    disturbs: tuple[Disturbance, ...] = ()
    """These disturbances apply on top of the interference rule."""
    air: SimulatedAir | None = None
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    discovers_links: bool = False
    """The controller is told of no link, and nodes may join. A file then gives no `links`."""
    flows: tuple[Flow, ...]
    flow_templates: tuple[Flow, ...] = ()
    """These have `sources: all`, and no source. What they give each node is last in `flows`."""
    policy: PolicyChoice = PolicyChoice()
    targets_from: PolicyChoice | None = None
    """Pairs without a target take their cost under this policy, found by simulation."""
    slot_is_auto: bool = False
    """The slot has yet to be chosen. Until then `slot_s` is an assumed one."""
    slot_choice: SlotChoice | None = Field(default=None, exclude=True, repr=False)
    mode_choice: ModeChoice | None = Field(default=None, exclude=True, repr=False)

    @property
    def slot_us(self) -> int:
        return round(self.slot_s * 1e6)

    @property
    def is_unicast(self) -> bool:
        return self.mode_choice.is_unicast if self.mode_choice else bool(self.unicast)

    @property
    def is_encrypted(self) -> bool:
        return self.encrypt is not False

    @property
    def has_range(self) -> bool:
        """Return whether simulated links follow the nodes' positions."""
        return self.air is not None and self.air.range_m is not None

    @property
    def moves(self) -> bool:
        return self.air is not None and self.air.mobility is not None

    @property
    def slot_holds_no_frame(self) -> bool:
        """Return whether the slot only counts ages, by choice or as no timed frame fits it."""
        if self.slot_choice is not None:
            return self.slot_choice.limit == "accounts"
        return self.mode_choice is not None and not self.mode_choice.frame_bytes

    @property
    def asks_for_tables(self) -> bool:
        """Return whether the scenario says outright that the nodes are to keep to timetables."""
        if self.policy.name == "auto":  # No timetable can be planned for links yet to be found.
            return self.lease_s is not None and not self.discovers_links
        return self.policy.name == "timetable"

    @property
    def is_timed_by_air(self) -> bool:
        """Return whether nodes keep to timetables on lease, and so pass the time on in beacons."""
        return self.lease_s is not None and self.asks_for_tables

    @property
    def pairs(self) -> list[tuple[Flow, Destination]]:
        return [(flow, destination) for flow in self.flows for destination in flow.destinations]
