"""Grants whose outcome is still open. Each is closed exactly once, with one fate.

A frame is lost only if its sender says that it was sent and its receiver that nothing came.
"""

from freshslot.accounting import _feed as feed
from freshslot_agent.protocol import _wire as wire

UNDELIVERABLE = -1
"""In place of a sender's result, when the grant could not be sent to it."""

_CAUSES = {
    wire.GRANT_LATE: feed.LATE,
    wire.WOKE_LATE: feed.LATE,
    wire.UNSYNCED: feed.UNSYNCED,
    wire.EMPTY: feed.EMPTY,
    wire.RADIO_FAILED: feed.RADIO,
    UNDELIVERABLE: feed.UNREACHABLE,
}


class OpenGrant:
    __slots__ = ("flow", "heard", "receivers", "result")

    def __init__(self, flow: int, receivers: tuple[int, ...]) -> None:
        self.flow = flow
        self.receivers = receivers
        self.result: int | None = None
        self.heard: dict[int, int] = {}

    def note_sent(self, result: int) -> None:
        # A repeated grant may be reported missed after its first copy was honoured.
        if self.result != wire.TRANSMITTED and (result in _CAUSES or result == wire.TRANSMITTED):
            self.result = result

    def note_heard(self, receiver: int, result: int) -> None:
        if receiver in self.receivers and self.heard.get(receiver) != wire.ARRIVED:
            self.heard[receiver] = result

    def is_settled(self) -> bool:
        """Whether no further report could change what the receivers hold."""
        return len(self.heard) == len(self.receivers) or self.result in _CAUSES

    def closed(self, slot: int, sender: int) -> feed.Grant:
        results = [self.heard.get(receiver) for receiver in self.receivers]
        arrived = wire.ARRIVED in results
        if self.result in _CAUSES and not arrived:
            outcomes = [feed.MISSED] * len(results)
            cause = _CAUSES[self.result]
            return feed.Grant(slot, self.flow, sender, feed.MISSED, cause, self.receivers, outcomes)
        silence = feed.LOST if arrived or self.result == wire.TRANSMITTED else feed.UNKNOWN
        fates: dict[int | None, int] = {wire.ARRIVED: feed.DELIVERED, wire.NOTHING: silence}
        outcomes = [fates.get(result, feed.UNKNOWN) for result in results]
        fate = feed.DELIVERED if arrived else max(outcomes, default=feed.UNKNOWN)
        return feed.Grant(slot, self.flow, sender, fate, feed.NO_CAUSE, self.receivers, outcomes)


class Book:
    def __init__(self) -> None:
        self.open: dict[int, dict[int, OpenGrant]] = {}
        """By slot, in order, then by sender."""
        self.closed_through = 0
        self._stalls: list[range] = []

    def note_stall(self, first_slot: int, end_slot: int) -> None:
        self._stalls.append(range(first_slot, end_slot))

    def is_settled(self, slot: int) -> bool:
        grants = self.open.get(slot)
        return grants is not None and all(map(OpenGrant.is_settled, grants.values()))

    def close(self, end_slot: int, overdue_before: int) -> tuple[list[feed.Grant], int]:
        """Close slots in order up to `end_slot`, stopping at one that may yet be reported on.

        Returns their grants, and how many of them were stalled.
        """
        closed: list[feed.Grant] = []
        for slot, grants in list(self.open.items()):
            if slot >= end_slot:
                break
            if slot >= overdue_before and not all(
                grant.result is not None and grant.is_settled() for grant in grants.values()
            ):
                end_slot = slot
                break
            del self.open[slot]
            closed += [grant.closed(slot, sender) for sender, grant in grants.items()]
        self.closed_through = end_slot = max(end_slot, self.closed_through)
        stalled = sum(len(range(stall.start, min(stall.stop, end_slot))) for stall in self._stalls)
        self._stalls = [
            range(max(s.start, end_slot), s.stop) for s in self._stalls if s.stop > end_slot
        ]
        return closed, stalled
