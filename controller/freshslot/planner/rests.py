"""Fit a timetable to duty cycles. A *rest* is a run of slots in which a node earns airtime."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from itertools import cycle, pairwise

from freshslot.planner.budgets import PROBE_SHARE
from freshslot.planner.timetable import Slot, Timetable
from freshslot.planner.transmission import Transmission

_MOST_FILLED_SLOTS = 50_000
"""A round of probes has at most this many filled slots, as a node's part must fit a message."""


def with_rests(
    tables: Iterable[Timetable], rates: Sequence[float], depths: Sequence[float]
) -> Timetable:
    """Return the tables one after another, with the further idle slots that duty cycles need.

    A period then ends with every node's savings full.
    """
    busy: dict[int, Slot] = {}
    full_at = dict.fromkeys((node for node, rate in enumerate(rates) if rate < 1), 0.0)
    first_sent: dict[int, int] = {}
    shift = 0
    for table in tables:
        for offset, slot in table.busy.items():
            limited = [sent.sender for sent in slot if sent.sender in full_at]
            ready = (full_at[node] - (depths[node] - 1) / rates[node] for node in limited)
            at = max(shift + offset, math.ceil(max(ready, default=0)))
            for node in limited:
                full_at[node] = max(full_at[node], at) + 1 / rates[node]
                first_sent.setdefault(node, at)
            busy[at], shift = slot, at - offset
        shift += table.period
    needed = max((full_at[node] - first for node, first in first_sent.items()), default=0)
    return Timetable(max(shift, math.ceil(needed)), busy)


def has_rests_to_fill(table: Timetable, rates: Sequence[float]) -> bool:
    """Say whether the table has rests, and some nodes have more airtime than others."""
    return 0 < len(table.busy) < table.period and min(rates) < max(rates)


def with_rests_filled(table: Timetable, filling: Timetable, rates: Sequence[float]) -> Timetable:
    """Return the table with `filling` repeated in its rests, by the nodes with airtime to spare."""
    if not has_rests_to_fill(table, rates):
        return table
    tightest = min(rates)
    looser = ([c for c in slot if rates[c.sender] > tightest] for slot in filling.busy.values())
    turns = cycle([slot for slot in looser if slot] or [[]])
    step = math.ceil(max(table.period, 1 / (PROBE_SHARE * tightest)) / _MOST_FILLED_SLOTS)
    airtime, busy = _SpareAirtime(table, rates), {}
    for start, end in pairwise([*table.busy, table.period]):
        busy[start] = table.busy[start]
        airtime.pay_for_planned(busy[start])
        for at in range(start + step, end, step):
            if paid := tuple(c for c in next(turns) if airtime.pay_for_extra(c.sender, at)):
                busy[at] = paid
    return _with_fragments_in_turn(Timetable(table.period, busy), filling)


def _with_fragments_in_turn(table: Timetable, model: Timetable) -> Timetable:
    """Number each hop's cells afresh, so that it sends whole updates as it does in `model`."""
    busy, hops = dict(table.busy), _cells_by_hop(table)
    for hop, in_model in _cells_by_hop(model).items():
        fragments = [cell.fragment for _, cell in in_model]
        if min(fragments) < 0 <= max(fragments):
            for (at, cell), fragment in zip(hops.get(hop, ()), cycle(fragments)):
                renumbered = cell._replace(fragment=fragment)
                busy[at] = tuple(renumbered if each is cell else each for each in busy[at])
    return Timetable(table.period, busy)


def _cells_by_hop(table: Timetable) -> dict[tuple[int, ...], list[tuple[int, Transmission]]]:
    """Return each hop's offsets and cells, going round from the first that starts an update."""
    hops = defaultdict(list)
    for at, slot in table.busy.items():
        for cell in slot:
            hops[cell.flow, cell.sender, *cell.receivers[:1]].append((at, cell))
    for hop, cells in hops.items():
        first = next((place for place, (_, cell) in enumerate(cells) if cell.fragment < 0), 0)
        hops[hop] = cells[first:] + cells[:first]
    return hops


class _SpareAirtime:
    """A node can spare a frame if its savings are full, and will be again by its next cell."""

    def __init__(self, table: Timetable, rates: Sequence[float]) -> None:
        self._rates, self._period = rates, table.period
        self._planned: dict[int, deque[int]] = defaultdict(deque)
        """Each node has yet to send in these slots of the period."""
        self._full_at: dict[int, float] = defaultdict(float)
        for at, slot in table.busy.items():
            for cell in slot:
                self._planned[cell.sender].append(at)
                self._pay(cell.sender, at)
        # A period starts with the savings that the one before it left.
        for node in self._full_at:
            self._full_at[node] -= table.period

    def pay_for_planned(self, slot: Slot) -> None:
        for cell in slot:
            self._pay(cell.sender, self._planned[cell.sender].popleft())

    def pay_for_extra(self, node: int, at: int) -> bool:
        """Spend a frame if the node can spare one, and return whether it could."""
        needed_at = next(iter(self._planned[node]), self._period)
        can_spare = self._full_at[node] <= at <= needed_at - 1 / self._rates[node]
        if can_spare:
            self._pay(node, at)
        return can_spare

    def _pay(self, node: int, at: int) -> None:
        self._full_at[node] = max(self._full_at[node], at) + 1 / self._rates[node]
