"""Thin the status stream, keeping every decision time and each node's worst clock error."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from typing import Any

from freshslot.accounting._feed import Status
from freshslot.records._format import time_bin, time_bin_edge_s

_SHORTEST_INTERVAL_S = 0.25
_LONGEST_INTERVAL_S = 60.0
_INTERVAL_SHARE_OF_RUN = 0.01


class Sampler:
    """Samples get sparser as a run gets longer: a plot of any run has points enough."""

    def __init__(self) -> None:
        self._latest: Status | None = None
        self._taken_at_s = 0.0
        self._decision_bins: Counter[int] = Counter()
        self._slowest_decision_s = 0.0
        self._worst_clock_error_s: dict[int, float] = {}

    def add(self, status: Status) -> None:
        self._latest = status
        self._count_decisions(sorted(status.decision_times_s))
        worst = self._worst_clock_error_s
        for index, node in enumerate(status.nodes):
            if node.clock_error_s is not None and status.phase != "waiting":
                worst[index] = max(worst.get(index, 0.0), abs(node.clock_error_s))

    def _count_decisions(self, times_s: list[float]) -> None:
        """Bin by bin, since far fewer bins are in use than there are slots."""
        first = 0
        while first < len(times_s):
            index = time_bin(times_s[first])
            end = bisect_right(times_s, time_bin_edge_s(index), first + 1)
            self._decision_bins[index] += end - first
            first = end
        self._slowest_decision_s = max([self._slowest_decision_s, *times_s[-1:]])

    def due(self, run_time_s: float) -> bool:
        interval_s = run_time_s * _INTERVAL_SHARE_OF_RUN
        interval_s = min(max(interval_s, _SHORTEST_INTERVAL_S), _LONGEST_INTERVAL_S)
        return run_time_s - self._taken_at_s >= interval_s

    def take(self, slot: int, run_time_s: float) -> dict[str, Any] | None:
        """Everything since the last sample, or None if no status came."""
        status = self._latest
        if status is None:
            return None
        nodes = status.nodes
        sample = {
            "slot": slot,
            "phase": status.phase,
            "states": [node.state for node in nodes],
            "simulated": [bool(node.simulated) for node in nodes],
            "clock_errors_s": _floats(map(self._worst_clock_error_s.get, range(len(nodes)))),
            "round_trips_s": _floats(node.round_trip_s for node in nodes),
            "reliabilities": [round(float(value), 3) for value in status.reliabilities],
            "routes": [list(route) for route in status.routes],
            "debts": None if status.debts is None else _floats(status.debts),
            "targets": _floats(status.targets),
            "reachable": [bool(value) for value in status.reachable],
            "decision_bins": sorted(self._decision_bins.items()),
            "slowest_decision_s": float(self._slowest_decision_s),
        }
        self._latest = None
        self._taken_at_s = run_time_s
        self._decision_bins.clear()
        self._slowest_decision_s = 0.0
        self._worst_clock_error_s.clear()
        return sample


def _floats(values: Iterable[float | None]) -> list[float | None]:
    return [None if value is None else float(value) for value in values]
