"""A layout is a policy's timetable as the nodes keep to it, with probes and reserved cells.

Slot t of the run is slot t modulo the period of a layout.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain, cycle

from freshslot.control.configuration import Configuration
from freshslot.control.tables.lease_limits import (
    BEACON_ROUND_US,
    LEAST_GAP_SLOTS,
    MOST_BEACON_SHARE,
    USUAL_GAP_SLOTS,
    BeaconPlan,
)
from freshslot.planner.budgets import PROBE_SHARE
from freshslot.planner.planner import Planner
from freshslot.planner.rests import with_rests, with_rests_filled
from freshslot.planner.timetable import Slot, Timetable
from freshslot.planner.transmission import Transmission
from freshslot_agent.internal import frames, wire


class TableLayout:
    def __init__(self, number: int, slots: Timetable, absent: Collection[int] = ()) -> None:
        self.number, self.slots = number, slots
        self.absent = frozenset(absent)
        """These nodes could not be told of the layout, so it holds their earlier cells."""

    def cells_of(self, node: int) -> tuple[wire.Cell, ...]:
        return tuple(
            wire.Cell(carried_flows(cell), cell.receivers, cell.fragment, tuple(offsets))
            for cell, offsets in self._offsets.get(node, {}).items()
        )

    def transmissions_of(self, node: int) -> Collection[Transmission]:
        return self._offsets.get(node, {}).keys()

    def count_turns(self, cell: Transmission, slots: range) -> int:
        """Return how many of these slots hold the cell."""
        offsets = self._offsets[cell.sender][cell]

        def turns_before(slot: int) -> int:
            periods, offset = divmod(slot, self.slots.period)
            return periods * len(offsets) + bisect_left(offsets, offset)

        return turns_before(slots.stop) - turns_before(slots.start) if slots else 0

    def share_without(self, nodes: Iterable[int]) -> float:
        """Return the share of the slots in which none of these nodes sends."""
        cells = (offsets for node in nodes for offsets in self._offsets.get(node, {}).values())
        return 1 - len(set(chain.from_iterable(cells))) / self.slots.period

    def collides(
        self, links: Mapping[tuple[int, int], int], disturbers: Mapping[int, set[int]]
    ) -> bool:
        """Say whether a link shares a slot with one of its disturbers."""
        return bool(disturbers) and any(
            other.sender in disturbers.get(links.get((cell.sender, node), -1), ())
            for slot in self._shared_slots
            for cell in slot
            for node in cell.receivers
            for other in slot
        )

    @cached_property
    def _shared_slots(self) -> set[Slot]:
        return {slot for slot in self.slots.busy.values() if len(slot) > 1}

    @cached_property
    def hops(self) -> set[tuple[int, int]]:
        """Return each sender of a flow with each of its receivers."""
        cells = (cell for own in self._offsets.values() for cell in own if cell.flow != wire.PROBE)
        return {(cell.sender, node) for cell in cells for node in cell.receivers}

    @cached_property
    def _offsets(self) -> dict[int, dict[Transmission, list[int]]]:
        by_sender: dict[int, dict[Transmission, list[int]]] = {}
        for offset, slot in self.slots.busy.items():
            for cell in slot:
                by_sender.setdefault(cell.sender, {}).setdefault(cell, []).append(offset)
        return by_sender


class Probes:
    """Every node probes its links in turn. Under a lease the probes are the beacons too."""

    def __init__(self, config: Configuration, planner: Planner, is_estimating: bool) -> None:
        is_wanted, disturbers = is_estimating or config.lease_us, planner.network.disturbers
        self._slots = list(_probe_slots(config, disturbers)) if is_wanted else []
        self._gap = USUAL_GAP_SLOTS
        if config.lease_us and self._slots:
            in_time = BEACON_ROUND_US // (config.slot_us * len(self._slots))
            self._gap = min(max(in_time, LEAST_GAP_SLOTS), USUAL_GAP_SLOTS)
        self._rates, self._depths = planner.budgets.rate.tolist(), planner.budgets.depth.tolist()
        if self._slots and (rate := min(self._rates)) < 1:
            round_slots = 1 / (PROBE_SHARE * rate)
            if config.lease_us:  # The clock error adds up over rounds and hops.
                in_step = BeaconPlan(config).longest_round_us() / config.slot_us
                round_slots = min(round_slots, max(in_step, 1 / (MOST_BEACON_SHARE * rate)))
            self._gap = max(self._gap, math.ceil(round_slots / len(self._slots)))
        self.round_slots = len(self._slots) * (self._gap + 1)

    def added_to(self, table: Timetable, free_share: float = 1) -> Timetable:
        """A table that gets only a share of the slots needs its probes closer together."""
        if min(self._rates) == 1:
            gap = max(1, round((self._gap + 1) * free_share) - 1)
            return interspersed(table, self._slots, gap)
        # The probes go in one run, so that all who must then rest do so together.
        # A table that was planned before a node told of its own limit has no rests yet.
        period = len(with_rests([table], self._rates, self._depths))
        periods = max(1, math.ceil(len(self._slots) * self._gap / period))
        probes = [Timetable.of(self._slots)] if self._slots else []
        rested = with_rests([*probes, *[table] * periods], self._rates, self._depths)
        return with_rests_filled(rested, table, self._rates)


def interspersed(table: Timetable, extra: Sequence[Slot], gap: int) -> Timetable:
    """Put the extra slots between the busy ones, at least `gap` apart, so no flow loses a turn.

    Rests are dropped, so under a duty cycle they must be added again.
    """
    if not extra:
        return table
    busy = list(table.busy.values()) or [()]
    one_round = len(extra) * gap
    length = len(busy) * math.ceil(one_round / len(busy))
    rounds = [*extra] * (length // one_round)
    slots, turns = [], cycle(busy)
    for index, slot in enumerate(rounds):
        before = (index + 1) * length // len(rounds) - index * length // len(rounds)
        slots += [*(next(turns) for _ in range(before)), slot]
    return Timetable.of(slots)


def _probe_slots(config: Configuration, disturbers: Mapping[int, set[int]]) -> Iterator[Slot]:
    """Under a rule of nearness, nodes with no neighbour in common probe together."""
    may_share, nearby = has_nearness_rule(config), nodes_near(config, disturbers)
    slots: list[tuple[list[Transmission], set[int]]] = []
    for node in range(len(config.names)):
        if links := config.probed_links(node):
            near = nearby[node]
            shared = (slot for slot in slots if slot[1].isdisjoint(near))
            slot = next(shared, None) if may_share else None
            if slot is None:
                slots.append(slot := ([], set()))
            slot[0].append(Transmission(wire.PROBE, node, tuple(config.ends[i][1] for i in links)))
            slot[1].update(near)
    return (tuple(probes) for probes, _ in slots)


def has_nearness_rule(config: Configuration) -> bool:
    """Say whether senders may always share a slot if no node is near both."""
    return config.scenario.interference.type in ("primary", "two-hop")


def nodes_near(config: Configuration, disturbers: Mapping[int, set[int]]) -> dict[int, set[int]]:
    """Return for each node itself, its neighbours, and the nodes that disturb its links."""
    return {
        node: {node, *config.neighbours(node)}.union(*(disturbers.get(link, ()) for link in links))
        for node, links in enumerate(config.links_from)
    }


def carried_flows(cell: Transmission) -> tuple[int, ...]:
    return () if cell.flow == wire.PROBE else cell.flows


def with_packing(table: Timetable) -> Timetable:
    """Return the table with a packed frame in each cell that starts an update."""
    packed = {
        cell: cell._replace(fragment=wire.PACKED) if cell.fragment == wire.NEW_UPDATE else cell
        for cell in table.cells()
    }
    busy = {at: tuple(packed[cell] for cell in slot) for at, slot in table.busy.items()}
    return Timetable(table.period, busy)


def hop_rates(table: Timetable) -> dict[tuple[int, int, int], float]:
    """Return the share of the slots that each flow gets from each sender to each receiver."""
    turns = Counter(
        (flow, cell.sender, node)
        for slot in table.busy.values()
        for cell in slot
        for flow in cell.flows
        for node in cell.receivers
    )
    return {hop: count / table.period for hop, count in turns.items()}


def reach(
    table: Timetable, only: Container[tuple[int, int]] | None = None
) -> set[tuple[int, int, int]]:
    """Return each flow, receiver and fragment that is served, or just those of `only`'s pairs."""
    return {
        (flow, node, cell.fragment)
        for cell in table.cells()
        for flow in cell.flows
        for node in cell.receivers
        if cell.fragment < frames.FIRST_REPAIR and (only is None or (flow, node) in only)
    }
