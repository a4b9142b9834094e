"""What each kind of entry must hold. Past this check, every index and number can be trusted."""

from collections.abc import Callable
from functools import lru_cache
from operator import attrgetter
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from freshslot.accounting.feed import CAUSES, FATES, PROBE, AbsenceTotals, ClosedSlots, Note
from freshslot.records.format import LAST_TIME_BIN, MAX_SLOT
from freshslot.scenario.model import Scenario

_Item = TypeVar("_Item")
# Without fail_fast, a long list of wrong items costs an error object for each.
Many = Annotated[tuple[_Item, ...], Field(fail_fast=True)]
Count = Annotated[int, Field(ge=0)]
Slot = Annotated[int, Field(ge=0, le=MAX_SLOT)]
_NoteSlot = Annotated[int, Field(ge=-MAX_SLOT, le=MAX_SLOT)]
Seconds = Annotated[float, Field(ge=0, le=1e12)]
UnixSeconds = Annotated[float, Field(ge=-1e10, le=1e11)]
_STRICT = ConfigDict(strict=True, frozen=True)


class StartEntry(BaseModel):
    model_config = _STRICT
    revision: Count
    freshslot: str
    unix_s: UnixSeconds
    policy: str
    seed: int
    planned_slots: Count | None
    simulated: bool = False
    emulated: str | None = None
    warmup_spares_changes: bool = False
    algorithm: str | None = None
    command: str = ""
    notes_troubles: bool = False
    """Earlier releases noted no busy host, slow control path or stale source."""


class ChangeEntry(BaseModel):
    model_config = _STRICT
    revision: Count
    policy: str
    reason: str
    algorithm: str | None = None


class EndEntry(BaseModel):
    model_config = _STRICT
    stopped: bool


class StatusSample(BaseModel):
    """The controller's view at `slot`, with the timing since the previous sample."""

    model_config = _STRICT
    revision: Count
    slot: Slot
    phase: str
    states: Many[str]
    simulated: Many[bool]
    clock_errors_s: Many[float | None]
    round_trips_s: Many[float | None]
    reliabilities: Many[float]
    routes: Many[Many[Count]]
    debts: Many[float | None] | None
    targets: Many[float | None]
    reachable: Many[bool]
    decision_bins: Many[tuple[Annotated[int, Field(ge=0, le=LAST_TIME_BIN)], Slot]]
    slowest_decision_s: Seconds
    duty_cycles: Many[float | None] = ()
    duties_used: Many[float | None] = ()
    applications: Many[tuple[Count, str, Count]] = ()
    """Each is a node, an event, and how often the node's present agent has counted it."""


check_clock = TypeAdapter[float](UnixSeconds, config=_STRICT).validate_python
check_slot = TypeAdapter[int](Slot, config=_STRICT).validate_python
_check_note = TypeAdapter(
    tuple[_NoteSlot, str, str, Many[tuple[str, str, Count, Count, Count, Count, bool]]],
    config=_STRICT,
).validate_python


def check_note(body: object, detail: str) -> Note:
    """Before version 3, a note had no totals of an absence."""
    if isinstance(body, tuple) and len(body) == 3:
        body = (*body, ())
    slot, kind, subject, totals = _check_note(body)
    return Note(slot, kind, subject, tuple(map(AbsenceTotals._make, totals)), detail)


def _between(least: int, beyond: int) -> Any:
    return Annotated[int, Field(ge=least, lt=beyond)]


@lru_cache(maxsize=4)
def _batch_check(nodes: int, flows: int, pairs: int) -> Callable[[object], Any]:
    # These types are made at run time, which is beyond mypy.
    row: Any = tuple
    many: Any = Many
    node, fate, time_us = _between(0, nodes), _between(0, len(FATES)), _between(-(2**62), 2**62)
    flow, cause = _between(PROBE, flows), _between(0, len(CAUSES))
    grant = row[Slot, flow, node, fate, cause, many[node], many[fate], many[_between(0, flows)]]
    pair = _between(0, pairs)
    fresh = row[Slot, pair, time_us, time_us]
    entry = row[
        Count, Slot, Slot, Slot, many[grant], many[fresh], Slot, _between(1, MAX_SLOT), many[pair]
    ]
    return TypeAdapter(entry, config=_STRICT).validate_python


def _from_version_1(body: Any) -> object:
    """Fill in what a batch entry of version 1 lacks: `more_flows`, `grant_batch`, `unreported`."""
    if not (isinstance(body, tuple) and len(body) == 7 and isinstance(body[4], tuple)):
        return body
    revision, first_slot, end_slot, lag, grants, fresh, stalled_slots = body
    grants = tuple((*grant, ()) if isinstance(grant, tuple) else grant for grant in grants)
    return revision, first_slot, end_slot, lag, grants, fresh, stalled_slots, 1, ()


class EntryChecker:
    """This checks the entries that number the nodes, links, flows and pairs of one scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._nodes, self._links = len(scenario.nodes), len(scenario.links)
        self._pairs = len(scenario.pairs)
        self._check_batch = _batch_check(self._nodes, len(scenario.flows), self._pairs)

    def closed_slots(self, body: object) -> tuple[int, ClosedSlots]:
        """Return a batch entry's first slot, and what happened from there on."""
        _revision, first_slot, *fields = self._check_batch(_from_version_1(body))
        closed = ClosedSlots.decode(fields)
        latest_slot = max(map(attrgetter("slot"), [*closed.grants, *closed.fresh]), default=0)
        if latest_slot > closed.end_slot:
            raise ValueError("a batch holds slots from after its end")
        if first_slot > closed.end_slot:
            raise ValueError("a batch ends before it starts")
        return first_slot, closed

    def sample(self, body: object) -> StatusSample:
        sample = StatusSample.model_validate(body)
        per_node = sample.states, sample.simulated, sample.clock_errors_s, sample.round_trips_s
        per_pair = sample.targets, sample.reachable, sample.debts or sample.targets
        if (
            any(len(values) != self._nodes for values in per_node)
            or any(len(values) != self._pairs for values in per_pair)
            or len(sample.duty_cycles) not in (0, self._nodes)
            or len(sample.duties_used) != len(sample.duty_cycles)
            or any(node >= self._nodes for node, _, _ in sample.applications)
            or len(sample.reliabilities) != self._links
            or any(link >= self._links for route in sample.routes for link in route)
        ):
            raise ValueError("a status sample does not fit the scenario")
        return sample
