"""Which fragment to ask for next, when an update needs several frames to cross a link."""

from collections import defaultdict

from freshslot_agent._internal import wire

_FRUITLESS_GRANTS_TO_GIVE_UP = 50


class _Transfer:
    def __init__(self, stamp_us: int) -> None:
        self.stamp_us = stamp_us
        self.received: defaultdict[int, set[int]] = defaultdict(set)
        self.finished: set[int] = set()
        self.granted_slots: defaultdict[int, dict[int, int]] = defaultdict(dict)
        """Per receiver, when each fragment was last granted."""
        self.fruitless_grants = 0

    def is_over(self, receivers: tuple[int, ...]) -> bool:
        """It waits for every receiver that it has begun on, or a quick one would starve them."""
        all_done = self.finished.issuperset([*receivers, *self.granted_slots])
        return all_done or self.fruitless_grants > _FRUITLESS_GRANTS_TO_GIVE_UP

    def missing(self, receiver: int, count: int) -> list[int]:
        received = self.received[receiver]
        if len(received) >= count:  # it has dropped its fragments, or its last report is late
            received.clear()
        return [index for index in range(count) if index not in received]

    def note_granted(self, fragment: int, receivers: tuple[int, ...], slot: int) -> None:
        for receiver in receivers:
            self.granted_slots[receiver][fragment] = slot


class Transfers:
    def __init__(self) -> None:
        self.fragments: dict[int, int] = {}
        """The flows that have needed fragments, and how many at the last report."""
        self._fragments_by_sender: dict[tuple[int, int], int] = {}
        self._transfers: dict[tuple[int, int], _Transfer] = {}

    def choose(
        self, flow: int, sender: int, receivers: tuple[int, ...], slot: int, known_through: int
    ) -> tuple[int, bool]:
        """The fragment to grant, and whether it could complete the update."""
        count = self._fragments_by_sender.get((flow, sender), self.fragments[flow])
        transfer = self._transfers.get((flow, sender))
        if transfer is None or transfer.is_over(receivers):
            self._transfers.pop((flow, sender), None)
            if count > 1:
                self._transfers[flow, sender] = transfer = _Transfer(wire.NO_TIME)
                transfer.note_granted(0, receivers, slot)
            return wire.NEW_UPDATE, count == 1
        transfer.fruitless_grants += 1
        wanted = [
            (transfer.granted_slots[receiver].get(index, -1), index)
            for receiver in receivers
            if receiver not in transfer.finished
            for index in transfer.missing(receiver, count)
        ]
        fragment = min(wanted, default=(0, 0))[1]
        transfer.note_granted(fragment, receivers, slot)
        in_flight = [index == fragment or granted > known_through for granted, index in wanted]
        return fragment, bool(wanted) and all(in_flight)

    def note_sent(self, flow: int, sender: int, stamp_us: int, count: int) -> None:
        self.fragments[flow] = self._fragments_by_sender[flow, sender] = count
        if count > 1:
            self._of(flow, sender, stamp_us)
        else:
            self._transfers.pop((flow, sender), None)

    def note_heard(
        self, flow: int, sender: int, receiver: int, stamp_us: int, fragment: int, whole: bool
    ) -> None:
        if whole and (flow, sender) not in self._transfers:
            return
        transfer = self._of(flow, sender, stamp_us)
        if transfer.stamp_us != stamp_us:
            return
        if whole:
            transfer.finished.add(receiver)
        elif fragment not in transfer.received[receiver]:
            transfer.received[receiver].add(fragment)
            transfer.fruitless_grants = 0

    def _of(self, flow: int, sender: int, stamp_us: int) -> _Transfer:
        transfer = self._transfers.get((flow, sender))
        if transfer is None or wire.NO_TIME < transfer.stamp_us < stamp_us:
            self._transfers[flow, sender] = transfer = _Transfer(stamp_us)
        elif transfer.stamp_us == wire.NO_TIME:
            transfer.stamp_us = stamp_us
        return transfer
