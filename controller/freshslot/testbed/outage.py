"""An emulated time without the controller, and the true ages before, during and after it."""

from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx

from freshslot.scenario.model import Scenario
from freshslot.testbed.true_ages import TrueArrival
from freshslot.text import seconds, some_of
from freshslot_agent import InputError
from freshslot_sim.air import Air

AFTERMATH_S = 10.0
"""Unless a duration is given, the run goes on for this long after the controller's return."""
_PHASES = ("before", "during", "after")


class ControllerOutage(NamedTuple):
    """The controller is killed, and later started without a checkpoint. Times count from slot 0."""

    start_s: float
    end_s: float
    base: str | None = None
    """This node is switched off and on with the controller."""
    least_reliability: float = 0.5
    """A pair counts as connected while a path of links that are this good joins it."""

    def check(self, scenario: Scenario, duration_s: float | None) -> None:
        names = [node.name for node in scenario.nodes]
        if not 0 < self.start_s < self.end_s:
            raise InputError("--outage needs a start above 0 and a later end, like 10s..70s")
        if duration_s is None or duration_s <= self.end_s:
            raise InputError(
                f"--duration must outlast --outage, which ends after {seconds(self.end_s)}"
            )
        if self.base is not None and self.base not in names:
            raise InputError(
                f"--base: there is no node {self.base!r}; choose from {some_of(names)}"
            )


@dataclass
class _PhaseSums:
    time_us: int = 0
    twice_integral: int = 0
    longest_gap_us: int = 0


@dataclass
class _PairAge:
    source: str
    path: tuple[str, ...] | None
    sampled_us: int
    known_until_us: int
    waiting_since_us: int
    """The pair has been connected, and has had no update, since this time."""


class OutageAges:
    """This follows the pairs that do not end at the base, while they are connected.

    Times are true. The first half of the time before the outage is left out as a warm-up.
    """

    def __init__(self, outage: ControllerOutage, scenario: Scenario, epoch_us: int) -> None:
        self._outage, self._epoch_us = outage, epoch_us
        self._pairs = {
            (flow.name, goal.node): _PairAge(
                flow.source, None if flow.overhear else flow.path, epoch_us, epoch_us, epoch_us
            )
            for flow, goal in scenario.pairs
            if outage.base not in (flow.source, goal.node)
        }
        self._sums = {phase: _PhaseSums() for phase in _PHASES}

    def follow(self, arrivals: deque[TrueArrival], air: Air, slot: int, now_us: int) -> None:
        """Take the arrivals until now. The links are taken to have been as in this slot."""
        phase = self._phase(now_us)
        sums = self._sums[phase] if phase else _PhaseSums()
        connected = self._connected(air, slot, is_base_on=phase != "during")
        while arrivals:
            flow, destination, sampled_us, arrived_us = arrivals.popleft()
            pair = self._pairs.get((flow, destination))
            if pair is not None and sampled_us > pair.sampled_us:
                _advance(pair, arrived_us, sums if (flow, destination) in connected else None)
                pair.sampled_us, pair.waiting_since_us = sampled_us, arrived_us
        for names, pair in self._pairs.items():
            _advance(pair, now_us, sums if names in connected else None)

    def summary(self) -> dict[str, Any]:
        outage = self._outage
        phases = {
            phase: {
                "true_age_seconds": sums.twice_integral / 2e6 / sums.time_us,
                "longest_gap_seconds": sums.longest_gap_us / 1e6,
            }
            if sums.time_us
            else None
            for phase, sums in self._sums.items()
        }
        times = {"start_seconds": outage.start_s, "end_seconds": outage.end_s}
        return {**times, "base": outage.base, **phases}

    def _phase(self, now_us: int) -> str | None:
        time_s, outage = (now_us - self._epoch_us) / 1e6, self._outage
        if time_s <= outage.start_s:
            return "before" if time_s > outage.start_s / 2 else None
        return "during" if time_s <= outage.end_s else "after"

    def _connected(self, air: Air, slot: int, is_base_on: bool) -> set[tuple[str, str]]:
        graph = nx.DiGraph(
            ends
            for ends, channel in air.channels.items()
            if channel.reliability(slot) >= self._outage.least_reliability
            and (is_base_on or self._outage.base not in ends)
        )
        reached = {node: nx.descendants(graph, node) for node in graph}
        return {
            (flow, destination)
            for (flow, destination), pair in self._pairs.items()
            if destination in reached.get(pair.source, ())
            and (not pair.path or nx.has_path(graph.subgraph(pair.path), pair.source, destination))
        }


def _advance(pair: _PairAge, until_us: int, sums: _PhaseSums | None) -> None:
    """Without `sums`, the pair has not been connected."""
    from_us, until_us = pair.known_until_us, max(until_us, pair.known_until_us)
    pair.known_until_us = until_us
    if sums is None:
        pair.waiting_since_us = until_us
        return
    sums.time_us += until_us - from_us
    sums.twice_integral += (from_us + until_us - 2 * pair.sampled_us) * (until_us - from_us)
    sums.longest_gap_us = max(sums.longest_gap_us, until_us - pair.waiting_since_us)
