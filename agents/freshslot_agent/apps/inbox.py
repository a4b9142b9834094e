"""Take a flow's reliable messages once and in order at a destination, and say how they ended."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

from freshslot_agent.apps.envelope import (
    MOST_MESSAGES,
    MOST_QUEUED_BYTES,
    AckRow,
    Stream,
    row_bytes,
)
from freshslot_agent.apps.receive_buffer import ReceiveBuffer, ReceivedMessage
from freshslot_agent.protocol.messages import NEVER


class Inbox:
    """This follows one incarnation of the flow's source."""

    def __init__(self, flow: str, incarnation: int, identity: int, buffer: ReceiveBuffer) -> None:
        self.is_ack_due = False
        self._acknowledged_us = -NEVER
        self._unacknowledged_bytes = 0
        self._flow, self._incarnation, self._buffer = flow, incarnation, buffer
        self._identity = identity
        self._first = self._received = self._doubtful = self._serial = 0
        self._poll: int | None = None
        self._has_accepted = False
        self._unread: set[int] = set()
        self._expired: set[int] = set()

    def take(self, stream: Stream, stamp_us: int, started_us: int) -> None:
        """An earlier agent of this node may have handed over what came before `started_us`."""
        self._forget_before(stream.first)
        self.is_ack_due |= stream.poll != self._poll
        self._poll = stream.poll
        for row in stream.messages:
            if row.number != self._received or row.number >= self._first + MOST_MESSAGES:
                continue
            if row.payload is None:
                self._expired.add(row.number)
            elif not self._has_accepted and stamp_us - row.offered_age_us <= started_us:
                self._doubtful = row.number + 1
            elif self._has_room(row.payload):
                sampled_us = stamp_us - row.age_us
                expires_us = sampled_us + row.lifetime_us if row.lifetime_us else NEVER
                on_end = partial(self._note_end, row.number)
                self._has_accepted = True
                self._unread.add(row.number)
                self._buffer.put_message(
                    ReceivedMessage(
                        self._flow, row.topic, row.payload, sampled_us, expires_us, on_end
                    )
                )
            else:
                break
            self._received += 1
            self._unacknowledged_bytes += row_bytes(row.topic, row.payload or b"")
            self.is_ack_due = True

    def ack_due_us(self, delay_us: int, window_bytes: int) -> int:
        """Acknowledgements take airtime from messages, so they wait while the window has room."""
        if not self.is_ack_due:
            return NEVER
        return -NEVER if self.is_ack_urgent(window_bytes) else self._acknowledged_us + delay_us

    def is_ack_urgent(self, window_bytes: int) -> bool:
        return self._unacknowledged_bytes >= window_bytes // 3

    def ack(self, now_us: int) -> AckRow:
        self.is_ack_due, self._acknowledged_us, self._unacknowledged_bytes = False, now_us, 0
        unread, expired = self._bitmap(self._unread), self._bitmap(self._expired)
        self._serial += 1
        order = self._incarnation, self._identity, self._serial
        return AckRow(self._flow, *order, self._received, self._doubtful, unread, expired)

    def note_step(self) -> None:
        self._acknowledged_us = -NEVER

    def _forget_before(self, first: int) -> None:
        if first > self._first:
            self._first, self._received = first, max(self._received, first)
            self._unread = {number for number in self._unread if number >= first}
            self._expired = {number for number in self._expired if number >= first}

    def _has_room(self, payload: bytes) -> bool:
        """The source's queue sees to that, unless an earlier source has left messages here."""
        count, size = self._buffer.unread_of(self._flow)
        return count < MOST_MESSAGES and size + len(payload) <= MOST_QUEUED_BYTES

    def _note_end(self, number: int, is_taken: bool) -> None:
        if number in self._unread:
            self._unread.remove(number)
            if not is_taken:
                self._expired.add(number)
            self.is_ack_due = True

    def _bitmap(self, numbers: Iterable[int]) -> bytes:
        bits = sum(1 << self._received - 1 - number for number in numbers)
        return bits.to_bytes((bits.bit_length() + 7) // 8, "little")
