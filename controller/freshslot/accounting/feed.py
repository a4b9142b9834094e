"""What the controller tells the rest of the world about a run.

Nodes, links, flows and pairs are positions in the scenario in force. Times are microseconds
since the start of slot 0, and stamps from before it are negative.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple, Protocol

from freshslot.scenario.model import Scenario

# Records store these numbers, so they never change.
DELIVERED, LOST, UNKNOWN, MISSED, ARRIVED_LATE = range(5)
FATES = ("delivered", "lost", "unknown", "missed", "late")
CAUSES = ("none", "late", "unsynced", "empty", "radio", "unreachable", "stall", "duty", "lease")
NO_CAUSE, LATE, UNSYNCED, EMPTY, RADIO, UNREACHABLE, STALL, DUTY, LEASE = range(9)
PROBE = -1
# Their metrics start at 0, since Prometheus does not count a series' first value as an increase.
APPLICATION_EVENTS = (
    "sent_messages",
    "received_messages",
    "failed_messages",
    "refused_publications",
    "bridge_drops",
)
NODE_EVENTS = (
    "frames_heard",
    "foreign",
    "forged",
    "replayed",
    "malformed_frames",
    "oversized_frames",
    "malformed_messages",
    "malformed_radio_input",
    "clock_steps",
    "fallbacks",
    "radio_busy",
    "radio_faults",
    "late_frames",
    "malformed_updates",
    *APPLICATION_EVENTS,
)
REJECTIONS = (
    "duplicate",
    "flood",
    "full",
    "handshake",
    "malformed",
    "oversized",
    "protocol",
    "unfit",
    "other_user",
    "unknown_key",
    "unknown_node",
    "wrong_key",
)


class RunInfo(NamedTuple):
    scenario: Scenario
    policy: str
    seed: int
    planned_slots: int | None
    """This is known when the run has a duration, though it may still be stopped early."""
    simulated: bool = False
    """A simulated run comes from `simulate`, and no agent took part."""
    warmup_spares_changes: bool = True
    """The warm-up ends, at the latest, when the first of the scenario's links changes."""
    algorithm: str | None = None
    """This is what really runs under the policy's name, or None if not yet chosen or recorded."""
    is_demo: bool = False
    """The nodes are simulated with the run's seed, so it is known where they are."""
    is_excerpt: bool = False
    """This is a span that was cut from a record, and so has no warm-up."""
    command: str = ""
    """This makes the run again, with the scenario in place of FILE."""


class GrantOutcome(NamedTuple):
    """A transmission and what came of it: delivered if any receiver got the frame in time."""

    slot: int
    flow: int
    """A probe has PROBE in place of a flow."""
    sender: int
    fate: int
    cause: int
    """The cause says why a grant was missed."""
    receivers: Sequence[int]
    outcomes: Sequence[int]
    """An outcome is the frame's fate at one receiver."""
    more_flows: Sequence[int] = ()
    """A packed frame carried these flows' updates too, or was to carry them if it was missed."""

    @property
    def flows(self) -> tuple[int, ...]:
        return (self.flow, *self.more_flows)


class Fresh(NamedTuple):
    """A destination got a fresher update. Its model age in slot t is t - stamp_us // slot_us.

    Until its first update a pair ages as if it held one from slot -1, and the first replaces
    that even if it is older. A destination that restarts goes on ageing from its last update.
    """

    slot: int
    """The update counts from this slot on."""
    pair: int
    stamp_us: int
    arrived_us: int


class ClosedSlots(NamedTuple):
    """All that happened since slots were last closed, up to but not including `end_slot`."""

    end_slot: int
    lag: int
    grants: Sequence[GrantOutcome]
    fresh: Sequence[Fresh]
    """Updates are in order of slot, from the previous `end_slot` to this one, inclusive.

    Under a timetable, one whose report was delayed is from an earlier slot.
    """
    stalled_slots: int
    """The controller woke too late to grant this many slots. Each counts as one missed grant."""
    grant_batch: int = 1
    """This many slots are granted, and reported on, at once."""
    unreported: Sequence[int] = ()
    """These pairs' destinations went on unheard, so their ages are upper bounds."""

    @classmethod
    def decode(cls, fields: Sequence[Any]) -> "ClosedSlots":
        """Build one from the plain tuples that msgpack makes of it."""
        plain = cls._make(fields)
        # This skips the Python code in a named tuple's constructor, which would run for each slot.
        grants = list(map(tuple.__new__, repeat(GrantOutcome), plain.grants))
        fresh = list(map(tuple.__new__, repeat(Fresh), plain.fresh))
        return plain._replace(grants=grants, fresh=fresh)


class Change(NamedTuple):
    """A new scenario or policy, in force after the last closed slot. Pairs match by name."""

    scenario: Scenario
    policy: str
    reason: str
    algorithm: str | None = None


class AbsenceTotals(NamedTuple):
    """A destination says what it got of one flow while it was without the controller."""

    flow: str
    destination: str
    span_us: int
    updates: int
    mean_age_us: int
    peak_age_us: int
    is_flood: bool
    """Otherwise the node kept to its timetable."""


class Note(NamedTuple):
    """An event worth keeping. The record's reference lists the kinds."""

    slot: int
    kind: str
    subject: str
    totals: Sequence[AbsenceTotals] = ()
    detail: str = ""
    """This says more in words, such as why a node is down."""


CONTROLLER = "the controller"
"""An event has this subject if it concerns no node's host, but the controller's."""


def link_name(sender: str, receiver: str) -> str:
    return f"{sender} -> {receiver}"


class NodeStatus(NamedTuple):
    state: str
    """A node is `absent`, `syncing`, `up`, `on-lease`, `flooding`, `radio-fault` or `down`."""
    simulated: bool
    clock_error_s: float | None
    round_trip_s: float | None
    counters: dict[str, int]
    """The agent has counted these events, such as `forged` frames, since it started."""
    mtu: int = 0
    """This is the largest frame that its radio takes, if the agent says."""
    mismatches: Sequence[tuple[str, str]] = ()
    """Each names a node whose radio does not match this one's, with the cause and the remedy."""
    holding_slot_s: float | None = None
    """While its frames keep arriving late, this is the slot that would hold them."""
    duty_cycle: float | None = None
    """This is the tightest limit that the node keeps, if any."""
    duty_used: float | None = None
    """The agent was on the air for this share of the duty cycle's last window."""
    duty_frame_s: float | None = None
    """The duty cycle allows the node one frame in this time."""
    unlisted: Sequence[str] = ()
    """The node hears these, although the scenario lists no link with them."""
    overslept_s: float = 0.0
    """Since it started, the agent has woken very late by this much in all."""


class Wait(NamedTuple):
    """Safety holds something up, because some node may still be sending."""

    cause: str
    """This is one of `WAIT_CAUSES`."""
    left_s: float
    """The wait ends after this long at the latest."""
    text: str
    """This names the nodes, the time and the remedy."""


WAIT_CAUSES = ("earlier-lease", "change", "replaced-agent")


class Status(NamedTuple):
    """The controller's present view, sent a few times a second from before slot 0 on."""

    phase: str
    """A run is `waiting`, `running` or `paused`."""
    lag: int
    nodes: Sequence[NodeStatus]
    reliabilities: Sequence[float]
    routes: Sequence[Sequence[int]]
    debts: Sequence[float] | None
    targets: Sequence[float | None]
    reachable: Sequence[bool]
    decision_times_s: Sequence[float]
    """There is one time for each decision since the previous status."""
    rejected: dict[str, int]
    """This counts the control messages and connections turned away so far, by cause."""
    reload_failures: int
    last_reload_ok: bool
    grant_batch: int = 1
    collisions: Sequence[tuple[str, str]] = ()
    """Each names a sender, and a receiver that it was found to disturb."""
    collided_frames: int = 0
    table_slots: int = 0
    """This is the period of the timetable in force, with its probes, or 0 without one."""
    samples_us: Sequence[tuple[int, int | None]] = ()
    """Each is a flow that waits for an application, and the stamp of its sample if it has one."""
    waits: Sequence[Wait] = ()


class Sink(Protocol):
    """A sink is called between slots by the process that times them, so no method may block."""

    def slots_closed(self, closed: ClosedSlots) -> None: ...

    def change(self, change: Change) -> None: ...

    def note(self, note: Note) -> None: ...

    def status(self, status: Status) -> None: ...
