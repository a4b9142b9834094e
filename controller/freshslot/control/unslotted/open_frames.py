"""Frames that were sent outside slots, from their senders' reports until each has its fate.

A frame is lost only if its sender says that it was sent, and its receiver could hear for as long as
it might have taken. It is never late, since it had no slot to keep to.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

from freshslot.accounting.feed import GrantOutcome
from freshslot.control.outcomes import OpenTransmission
from freshslot.control.run_mode import QUEUE_US
from freshslot_agent.internal import wire

_OVERTAKEN_US = 100_000
"""A frame that a later one has overtaken on its link is awaited for this long."""
_LONGEST_QUEUE_US = 5_000_000
_CLOCK_MARGIN_US = 2000
_REPORT_TIMEOUT_US = 500_000

Key = tuple[int, int, int]
"""A frame is known by its slot, sender and sequence number."""


class FrameArrival(NamedTuple):
    sender: int
    receiver: int
    sent_us: int
    arrived_us: int


class _OpenFrame(NamedTuple):
    slot: int
    sent_us: int
    order: int
    sender: int
    sequence: int
    transmission: OpenTransmission


class OpenFrames:
    def __init__(self, nodes: int) -> None:
        self.hearing = [wire.Hearing(wire.NO_TIME, wire.NO_TIME)] * nodes
        """Each node has reported every frame that it got in this time."""
        self._order: list[_OpenFrame] = []
        """This heap has the open frames."""
        self._sent: dict[Key, _OpenFrame] = {}
        self._heard_first: dict[Key, dict[int, int]] = {}
        """These frames' senders have yet to report. Each has its receivers' times of arrival."""
        self._newest_us: dict[tuple[int, int], int] = {}
        """The newest frame to have crossed each link was sent at this time."""
        self._patience_us, self._frames = QUEUE_US, 0

    def add_nodes(self, nodes: int) -> None:
        """Make room for this many nodes in all."""
        self.hearing += [wire.Hearing(wire.NO_TIME, wire.NO_TIME)] * (nodes - len(self.hearing))

    def is_empty(self) -> bool:
        return not self._order

    def note_hearing(self, node: int, hearing: wire.Hearing) -> None:
        known = self.hearing[node]
        if hearing.until_us > known.until_us:
            is_unbroken = hearing.from_us <= known.until_us
            self.hearing[node] = hearing._replace(from_us=known.from_us) if is_unbroken else hearing

    def note_sent(
        self, sender: int, sent: wire.Sent, departure: wire.Departure, sent_us: int
    ) -> Iterator[FrameArrival]:
        """Yield the arrivals that had been reported before."""
        key, transmission = (
            (sent.slot, sender, sent.sequence),
            OpenTransmission(departure.receivers, departure.flows),
        )
        if sent.result == wire.TRANSMITTED and key in self._sent:
            return
        transmission.note_sent(sent.result)
        self._frames += 1
        frame = _OpenFrame(sent.slot, sent_us, self._frames, sender, sent.sequence, transmission)
        heapq.heappush(self._order, frame)
        if sent.result == wire.TRANSMITTED:
            self._sent[key] = frame
            for receiver, arrived_us in self._heard_first.pop(key, {}).items():
                if arrival := self._match(frame, receiver, arrived_us):
                    yield arrival

    def note_heard(self, receiver: int, heard: wire.Heard, arrived_us: int) -> FrameArrival | None:
        self._patience_us = min(max(self._patience_us, 2 * heard.after_us), _LONGEST_QUEUE_US)
        key = heard.slot, heard.sender, heard.sequence
        if frame := self._sent.get(key):
            return self._match(frame, receiver, arrived_us)
        self._heard_first.setdefault(key, {})[receiver] = arrived_us
        return None

    def close(self, end_slot: int, now_us: int) -> tuple[list[GrantOutcome], int]:
        """Close whole slots before `end_slot`, up to one with a frame that may yet be heard.

        Return their frames, and the slot before which all are now closed.
        """
        order, closed = self._order, list[_OpenFrame]()
        while order and order[0].slot < end_slot:
            if self._settle(order[0], now_us):
                closed.append(heapq.heappop(order))
            else:
                end_slot = order[0].slot
        while closed and closed[-1].slot >= end_slot:
            heapq.heappush(order, closed.pop())
        for frame in closed:
            self._sent.pop((frame.slot, frame.sender, frame.sequence), None)
        self._heard_first = {key: by for key, by in self._heard_first.items() if key[0] >= end_slot}
        return [frame.transmission.closed(frame.slot, frame.sender) for frame in closed], end_slot

    def _match(self, frame: _OpenFrame, receiver: int, arrived_us: int) -> FrameArrival | None:
        transmission, ends = frame.transmission, (frame.sender, receiver)
        if receiver not in transmission.receivers or receiver in transmission.heard:
            return None
        transmission.note_heard(receiver, wire.ARRIVED)
        self._newest_us[ends] = max(frame.sent_us, self._newest_us.get(ends, wire.NO_TIME))
        return FrameArrival(frame.sender, receiver, frame.sent_us, arrived_us)

    def _settle(self, frame: _OpenFrame, now_us: int) -> bool:
        """Judge the receivers that have said nothing of the frame, and say whether all could be."""
        transmission, sent_us = frame.transmission, frame.sent_us
        for receiver in () if transmission.is_settled() else transmission.receivers:
            if receiver in transmission.heard:
                continue
            is_overtaken = self._newest_us.get((frame.sender, receiver), sent_us) > sent_us
            due_us = sent_us + (_OVERTAKEN_US if is_overtaken else self._patience_us)
            hearing = self.hearing[receiver]
            if hearing.until_us >= due_us:
                could_hear = hearing.from_us <= sent_us - _CLOCK_MARGIN_US
                transmission.note_heard(receiver, wire.NOTHING if could_hear else wire.DEAF)
            elif now_us >= due_us + _REPORT_TIMEOUT_US:
                transmission.note_heard(receiver, wire.DEAF)
        return transmission.is_settled()
