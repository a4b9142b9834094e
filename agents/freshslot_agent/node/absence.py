"""Sums up what a node does between two words from the controller, in case that is long."""

from __future__ import annotations

from dataclasses import dataclass

from freshslot_agent.protocol import messages as wire


@dataclass
class _FlowSums:
    updates: int = 0
    known_us: int = 0
    """The flow's age was known for this long."""
    twice_integral: int = 0
    peak_us: int = 0

    def as_row(self, flow: int) -> wire.AbsenceRow:
        mean_us = self.twice_integral // (2 * self.known_us)
        return wire.AbsenceRow(flow, self.updates, mean_us, self.peak_us)


class AbsenceSums:
    """All times are on one clock."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[int, int]] = {}
        """Each flow's freshest update has this stamp and arrival."""
        self._since_us = wire.NO_TIME
        self._clear()

    def count_sent(self) -> None:
        self._sent += 1

    def count_heard(self) -> None:
        self._heard += 1

    def count_update(self, flow: int, stamp_us: int, arrived_us: int) -> None:
        """An update that is told twice counts once."""
        if (stamp_us, arrived_us) != self._latest.get(flow):
            self._add_age(flow, arrived_us).updates += 1
            self._latest[flow] = stamp_us, arrived_us

    def note_held(self, flow: int, stamp_us: int, arrived_us: int) -> None:
        """The node has this update by another way, so it only sets the age."""
        if flow not in self._latest or self._latest[flow][1] < max(arrived_us, self._since_us):
            self._latest[flow] = stamp_us, arrived_us

    def end_stretch(self, now_us: int) -> None:
        """Add the time since the last contact or stretch to the sums."""
        for flow in self._latest:
            self._add_age(flow, now_us)
        self._span_us += now_us - self._since_us
        self._since_us = now_us

    def skip_to(self, now_us: int) -> None:
        """Leave out the time since the last stretch ended."""
        self._since_us = now_us

    def note_contact(self, now_us: int, longest_silence_us: int) -> wire.Absence | None:
        """The controller has spoken. Return the absence that this ends, if it ends one."""
        absence, span_us = None, self._span_us + now_us - self._since_us
        if self._since_us > wire.NO_TIME and span_us > longest_silence_us:
            self.end_stretch(now_us)
            flows = tuple(sums.as_row(flow) for flow, sums in self._flows.items() if sums.known_us)
            absence = wire.Absence(min(span_us, wire.NEVER), self._sent, self._heard, flows)
        self._since_us = now_us
        self._clear()
        return absence

    def _clear(self) -> None:
        self._span_us: int = 0
        self._sent: int = 0
        self._heard: int = 0
        self._flows: dict[int, _FlowSums] = {}

    def _add_age(self, flow: int, until_us: int) -> _FlowSums:
        sums = self._flows.setdefault(flow, _FlowSums())
        if flow in self._latest:
            stamp_us, arrived_us = self._latest[flow]
            from_us = max(arrived_us, stamp_us, self._since_us)
            if until_us > from_us:
                sums.known_us += until_us - from_us
                sums.twice_integral += (from_us + until_us - 2 * stamp_us) * (until_us - from_us)
                sums.peak_us = max(sums.peak_us, until_us - stamp_us)
        return sums
