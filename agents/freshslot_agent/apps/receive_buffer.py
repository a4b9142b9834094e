"""Hold what has arrived for subscribers: each topic's newest sample, and the reliable messages."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from typing import Callable, NamedTuple

from freshslot_agent.apps.protocol import MAX_PAYLOAD_BYTES, MAX_TOPICS
from freshslot_agent.protocol.messages import NEVER

_MOST_SUBSCRIPTIONS = 64
_MOST_COPIES = 1024


class Subscription(NamedTuple):
    """None stands for all. A topic that ends in `*` stands for all that begin like it."""

    flows: tuple[str, ...] | None = None
    topic: str | None = None

    def wants(self, message: ReceivedMessage) -> bool:
        return self.covers(message.flow, message.topic)

    def covers(self, flow: str, topic: str) -> bool:
        if self.flows is not None and flow not in self.flows:
            return False
        wanted = self.topic
        return wanted in (None, topic) or (
            wanted is not None and wanted.endswith("*") and topic.startswith(wanted[:-1])
        )


class ReceivedMessage(NamedTuple):
    """A reliable message has arrived."""

    flow: str
    topic: str
    payload: bytes
    sampled_us: int
    expires_us: int
    on_end: Callable[[bool], None]
    """This hears whether a subscriber has taken the message."""


class ReceivedSample(NamedTuple):
    flow: str
    topic: str
    payload: bytes
    sampled_us: int
    turn: int
    version: object


class Subscriber:
    def __init__(self) -> None:
        self.missed = 0
        """This subscriber was too far behind to get this many messages that others took."""
        self.subscriptions: dict[Subscription, None] = {}
        self.served: dict[tuple[str, str], int] = {}
        """Each topic, by flow and name, was last served in this turn."""
        self.message_turn = 0
        self.copies: dict[int, ReceivedMessage] = {}
        """Others have taken these messages first."""
        self.copied_bytes = 0


class ReceiveBuffer:
    """A turn numbers each arrival and each hand-over."""

    def __init__(self) -> None:
        self.subscribers: set[Subscriber] = set()
        self.expiry_us = NEVER
        self._turn = 0
        self._samples: dict[str, dict[str, ReceivedSample]] = {}
        self._messages: dict[int, ReceivedMessage] = {}
        self._unread_count: Counter[str] = Counter()
        self._unread_bytes: Counter[str] = Counter()

    def sample(self, flow: str, topic: str) -> ReceivedSample | None:
        return self._samples.get(flow, {}).get(topic)

    def put_sample(
        self, flow: str, topic: str, payload: bytes, sampled_us: int, version: object = None
    ) -> None:
        self._turn += 1
        held = self._samples.setdefault(flow, {})
        former = held.pop(topic, None)
        held[topic] = ReceivedSample(flow, topic, payload, sampled_us, self._turn, version)
        if former is None or len(payload) > len(former.payload):
            # A source keeps within these limits, but its topics may change over time.
            while len(held) > MAX_TOPICS or _payload_bytes(held) > 2 * MAX_PAYLOAD_BYTES:
                self._drop_sample(flow, next(iter(held)))

    def keep_samples_of(self, flows: Container[str]) -> None:
        for flow in [flow for flow in self._samples if flow not in flows]:
            for topic in list(self._samples[flow]):
                self._drop_sample(flow, topic)
            del self._samples[flow]

    def put_message(self, message: ReceivedMessage) -> None:
        self._turn += 1
        self._messages[self._turn] = message
        self._unread_count[message.flow] += 1
        self._unread_bytes[message.flow] += len(message.payload)
        self.expiry_us = min(self.expiry_us, message.expires_us)

    @property
    def unread(self) -> int:
        return len(self._messages)

    def unread_of(self, flow: str) -> tuple[int, int]:
        """Return the count and the bytes of the messages that no subscriber has taken."""
        return self._unread_count[flow], self._unread_bytes[flow]

    def expire(self, now_us: int) -> None:
        if now_us < self.expiry_us:
            return
        for turn in [t for t, message in self._messages.items() if message.expires_us <= now_us]:
            self._remove_message(turn).on_end(False)
        for subscriber in self.subscribers:
            for turn in [t for t, copy in subscriber.copies.items() if copy.expires_us <= now_us]:
                _remove_copy(subscriber, turn)
                subscriber.missed += 1
        queues = [self._messages, *(subscriber.copies for subscriber in self.subscribers)]
        times_us = (message.expires_us for queue in queues for message in queue.values())
        self.expiry_us = min(times_us, default=NEVER)

    def take(
        self, subscriber: Subscriber, subscription: Subscription, now_us: int
    ) -> ReceivedSample | ReceivedMessage | None:
        """What was served longest ago goes first, so that nothing busy hides something quiet."""
        self._note_subscription(subscriber, subscription)
        self.expire(now_us)
        self._turn += 1
        news = [
            (served, sample.turn, sample)
            for flow, held in self._samples.items()
            for topic, sample in held.items()
            if sample.turn > (served := subscriber.served.get((flow, topic), 0))
            and subscription.covers(flow, topic)
        ]
        served, _, sample = min(news) if news else (NEVER, 0, None)
        is_messages_turn = subscriber.message_turn <= served
        if is_messages_turn and (message := self._take_message(subscriber, subscription)):
            subscriber.message_turn = self._turn
            return message
        if sample is not None:
            subscriber.served[sample.flow, sample.topic] = self._turn
        return sample

    def _note_subscription(self, subscriber: Subscriber, subscription: Subscription) -> None:
        self.subscribers.add(subscriber)
        subscriber.subscriptions[subscription] = None
        if len(subscriber.subscriptions) > _MOST_SUBSCRIPTIONS:
            del subscriber.subscriptions[next(iter(subscriber.subscriptions))]

    def _take_message(
        self, subscriber: Subscriber, subscription: Subscription
    ) -> ReceivedMessage | None:
        unread = next(
            (t for t, message in self._messages.items() if subscription.wants(message)), NEVER
        )
        copies = (t for t in sorted(subscriber.copies) if subscription.wants(subscriber.copies[t]))
        if (copied := next(copies, NEVER)) < unread:
            return _remove_copy(subscriber, copied)
        if unread == NEVER:
            return None
        message = self._remove_message(unread)
        message.on_end(True)
        for other in self.subscribers - {subscriber}:
            if any(each.wants(message) for each in other.subscriptions):
                _add_copy(other, unread, message)
        return message

    def _remove_message(self, turn: int) -> ReceivedMessage:
        message = self._messages.pop(turn)
        self._unread_count[message.flow] -= 1
        self._unread_bytes[message.flow] -= len(message.payload)
        if not self._unread_count[message.flow]:
            del self._unread_count[message.flow], self._unread_bytes[message.flow]
        return message

    def _drop_sample(self, flow: str, topic: str) -> None:
        del self._samples[flow][topic]
        for subscriber in self.subscribers:
            subscriber.served.pop((flow, topic), None)


def _payload_bytes(held: dict[str, ReceivedSample]) -> int:
    return sum(len(sample.payload) for sample in held.values())


def _add_copy(subscriber: Subscriber, turn: int, message: ReceivedMessage) -> None:
    subscriber.copies[turn] = message
    subscriber.copied_bytes += len(message.payload)
    while len(subscriber.copies) > _MOST_COPIES or subscriber.copied_bytes > MAX_PAYLOAD_BYTES:
        _remove_copy(subscriber, next(iter(subscriber.copies)))
        subscriber.missed += 1


def _remove_copy(subscriber: Subscriber, turn: int) -> ReceivedMessage:
    message = subscriber.copies.pop(turn)
    subscriber.copied_bytes -= len(message.payload)
    return message
