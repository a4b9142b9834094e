"""Keep a flow's reliable messages at its source, until each destination has said how they ended.

Each update carries a window of the messages that some destination lacks. The network delivers a
flow's newest update by itself, so a loss needs no timer. Polls only find destinations that have
restarted, and mend what a policy without repeats has lost.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

from freshslot_agent.apps.envelope import (
    MOST_MESSAGES,
    MOST_QUEUED_BYTES,
    ROW_BYTES,
    AckRow,
    MessageRow,
    Stream,
    row_bytes,
)
from freshslot_agent.apps.outgoing import OutgoingMessage
from freshslot_agent.apps.protocol import QueueFullError
from freshslot_agent.errors import InputError
from freshslot_agent.protocol.messages import NEVER

_LONGEST_BACKOFF = 8
_LONG_AGO_US = -(1 << 47)


class OutboxLimits(NamedTuple):
    message_bytes: int
    window_bytes: int
    """An update carries this much for one destination, or else one message."""
    update_bytes: int
    """An update carries this much for all destinations together."""
    ack_timeout_us: int
    """An acknowledgement is overdue after this long."""


@dataclass
class _Queued:
    sent: OutgoingMessage
    awaited: set[str]
    """These destinations have yet to say how the message ended."""
    has_receipt: bool = False
    offered_us: int | None = None


@dataclass
class _Recipient:
    received: int = 0
    is_answering: bool = False
    """Only then is it offered new messages, since a restart puts all that were offered in doubt."""
    has_answered_lately: bool = False
    last_ack: AckRow | None = None
    polls_since_ack: int = 0


class Outbox:
    def __init__(self, flow: str, limits: OutboxLimits, on_failure: Callable[[str], None]) -> None:
        self.limits = limits
        self.is_unanswered = False
        """Some destination said nothing in the time before the last poll."""
        self._flow, self._on_failure = flow, on_failure
        self._destinations: dict[str, _Recipient] = {}
        self._queue: dict[int, _Queued] = {}
        self._next_number = self._bytes = self._poll = 0
        self._carried: set[int] = set()
        """The newest update has these messages."""
        self._is_poll_wanted = self._is_starting = False
        self._poll_us = self._expiry_us = NEVER
        self._backoff = 1

    def __len__(self) -> int:
        return len(self._queue)

    @property
    def is_used(self) -> bool:
        return self._next_number > 0

    @property
    def deadline_us(self) -> int:
        return min(self._poll_us, self._expiry_us) if self._queue else NEVER

    def set_destinations(self, names: Collection[str]) -> None:
        for name in sorted(self._destinations.keys() - set(names)):
            reason = f"may not have reached {name!r}: a reload took that destination away"
            for number, message in list(self._queue.items()):
                if name in message.awaited:
                    self._settle(number, name, reason)
        self._destinations = {n: self._destinations.get(n) or _Recipient() for n in names}

    def send(self, message: OutgoingMessage, now_us: int) -> None:
        self._check_room(message.payload)
        if not self._queue:
            self._backoff = 1
            self._await_answers(now_us)
            self._is_poll_wanted = not all(d.is_answering for d in self._destinations.values())
            self._is_starting = True
        queued = self._queue[self._next_number] = _Queued(message, set(self._destinations))
        self._next_number += 1
        self._bytes += len(message.payload)
        self._expiry_us = min(self._expiry_us, self._given_up_us(queued))

    def take_ack(self, name: str, ack: AckRow) -> None:
        destination = self._destinations.get(name)
        if destination is None or ack.received > self._next_number:
            return
        last = destination.last_ack
        if last is not None and last.inbox == ack.inbox and last.serial >= ack.serial:
            return
        if ack.received != destination.received:
            self._backoff = 1
        self._destinations[name] = _Recipient(ack.received, True, True, ack)
        unread, expired = (int.from_bytes(bits, "little") for bits in (ack.unread, ack.expired))
        for number in range(self._first(), ack.received):
            message, bit = self._queue.get(number), ack.received - 1 - number
            if message is None or name not in message.awaited:
                continue
            if number < ack.doubtful:
                self._settle(number, name, f"may have been lost: the agent of {name!r} restarted")
            elif expired >> bit & 1:
                self._settle(number, name, f"expired before a subscriber on {name!r} took it")
            elif not unread >> bit & 1:
                self._settle(number, name)
            else:
                self._confirm_if_safe(number, message)

    def advance(self, now_us: int) -> None:
        if now_us >= self._expiry_us:
            self._expire(now_us)
        if self._queue and now_us >= self._poll_us:
            for destination in self._destinations.values():
                is_owing = any(number >= destination.received for number in self._carried)
                if is_owing and not destination.has_answered_lately:
                    destination.is_answering = False
                destination.polls_since_ack += 1
            self._is_poll_wanted = True
            self.is_unanswered = not all(d.has_answered_lately for d in self._destinations.values())
            self._backoff = min(2 * self._backoff, _LONGEST_BACKOFF)
            self._await_answers(now_us)

    def has_news(self) -> bool:
        """Say whether an update would do more than repeat the last one."""
        return bool(self._queue) and (self._is_starting or not self._window() <= self._carried)

    def wants_poll(self) -> bool:
        return bool(self._queue) and self._is_poll_wanted

    def urgently_awaited(self) -> set[str]:
        """Return the answering destinations whose windows are half full."""
        messages = {n: self._queue[n] for n in self._carried if n in self._queue}
        sizes = {
            number: row_bytes(it.sent.topic, it.sent.payload) for number, it in messages.items()
        }
        return {
            name
            for name, destination in self._destinations.items()
            if destination.is_answering
            and sum(size for number, size in sizes.items() if number >= destination.received)
            >= self.limits.window_bytes // 2
        }

    def load(self, stamp_us: int, now_us: int) -> Stream | None:
        """Return the stream for an update that is made now, and is dated to `stamp_us`."""
        self._carried = self._window()
        self._poll += self._is_poll_wanted
        self._is_poll_wanted = self._is_starting = self.is_unanswered = False
        if not self._queue:
            return None
        rows = tuple(self._row(number, stamp_us, now_us) for number in sorted(self._carried))
        return Stream(self._first(), self._poll, rows)

    def note_step(self, now_us: int) -> None:
        """The clock has stepped, so nobody can say how old the messages are."""
        self._poll_us, self._is_starting = now_us, True
        for number, message in list(self._queue.items()):
            if message.sent.lifetime_us:
                self._give_up(number, "may not have arrived: this node's clock stepped")
            elif message.offered_us is not None:
                message.offered_us = _LONG_AGO_US

    def give_up_all(self, reason: str) -> None:
        for number in list(self._queue):
            self._give_up(number, reason)

    def _first(self) -> int:
        return next(iter(self._queue), self._next_number)

    def _check_room(self, payload: bytes) -> None:
        if len(payload) > self.limits.message_bytes:
            raise InputError(
                f"flow {self._flow!r}: a reliable message has at most "
                f"{self.limits.message_bytes} bytes, and this has {len(payload)}; split it"
            )
        first = self._first()
        is_long = self._next_number - first >= MOST_MESSAGES
        if is_long or self._bytes + len(payload) > MOST_QUEUED_BYTES:
            raise QueueFullError(
                f"flow {self._flow!r}: the queue is full, at {MOST_MESSAGES} messages or "
                f"{MOST_QUEUED_BYTES} bytes, and {self._why_waiting(first)}"
            )

    def _why_waiting(self, number: int) -> str:
        message = self._queue[number]
        name = max(sorted(message.awaited), key=lambda it: self._destinations[it].polls_since_ack)
        if self._destinations[name].polls_since_ack > 1:
            return f"{name!r} does not answer; check that node, or give messages a lifetime"
        if self._destinations[name].received <= number:
            return f"{name!r} has not acknowledged the oldest; publish more slowly"
        topic = f" for topic {message.sent.topic!r}" if message.sent.topic else ""
        return f"no subscriber on {name!r} has taken the oldest; start one{topic}"

    def _await_answers(self, now_us: int) -> None:
        self._poll_us = now_us + self._backoff * self.limits.ack_timeout_us
        for destination in self._destinations.values():
            destination.has_answered_lately = False

    def _window(self) -> set[int]:
        """Destinations that answer go first, and silent ones get what is left of one window."""
        sizes: dict[int, int] = {}
        total, first, limits = 0, self._first(), self.limits
        for destination in sorted(self._destinations.values(), key=lambda d: not d.is_answering):
            used = 0
            room = limits.update_bytes if destination.is_answering else limits.window_bytes
            for number in range(max(first, destination.received), self._next_number):
                message = self._queue.get(number)
                if message and message.offered_us is None and not destination.is_answering:
                    break
                size = row_bytes(message.sent.topic, message.sent.payload) if message else ROW_BYTES
                added = 0 if number in sizes else size
                is_full = used and used + size > limits.window_bytes
                if is_full or (total and total + added > min(room, limits.update_bytes)):
                    break
                sizes[number], used, total = size, used + size, total + added
        return set(sizes)

    def _row(self, number: int, stamp_us: int, now_us: int) -> MessageRow:
        message = self._queue.get(number)
        if message is None:
            return MessageRow(number)
        if message.offered_us is None:
            message.offered_us = now_us
        return MessageRow(
            number=number,
            topic=message.sent.topic,
            age_us=max(0, stamp_us - message.sent.sampled_us),
            offered_age_us=max(0, stamp_us - message.offered_us),
            lifetime_us=message.sent.lifetime_us,
            payload=message.sent.payload,
        )

    def _given_up_us(self, message: _Queued) -> int:
        """A message that has left may have been in time, so its acknowledgement is awaited."""
        if not message.sent.lifetime_us:
            return NEVER
        ack_timeout_us = 0 if message.offered_us is None else 2 * self.limits.ack_timeout_us
        return message.sent.sampled_us + message.sent.lifetime_us + ack_timeout_us

    def _expire(self, now_us: int) -> None:
        for number, message in list(self._queue.items()):
            if now_us >= self._given_up_us(message):
                names = ", ".join(map(repr, sorted(message.awaited)))
                reason = f"expired, and {names} has not said whether it came in time"
                if message.offered_us is None:
                    reason = f"expired before it could be sent to {names}"
                self._give_up(number, reason)
        self._expiry_us = min(map(self._given_up_us, self._queue.values()), default=NEVER)

    def _give_up(self, number: int, reason: str) -> None:
        self._fail(self._queue[number], reason)
        self._bytes -= len(self._queue.pop(number).sent.payload)

    def _settle(self, number: int, name: str, failure: str = "") -> None:
        message = self._queue[number]
        message.awaited.remove(name)
        if failure:
            self._fail(message, failure)
        self._confirm_if_safe(number, message)
        if not message.awaited:
            self._bytes -= len(self._queue.pop(number).sent.payload)

    def _confirm_if_safe(self, number: int, message: _Queued) -> None:
        """A message that cannot expire need only have arrived. It waits there for a subscriber."""
        if message.has_receipt or (message.sent.lifetime_us and message.awaited):
            return
        if all(self._destinations[name].received > number for name in message.awaited):
            message.has_receipt = True
            message.sent.on_receipt(None)

    def _fail(self, message: _Queued, reason: str) -> None:
        message.has_receipt = True
        message.sent.on_receipt(reason)
        self._on_failure(f"a message on flow {self._flow!r} {reason}")
