"""Carry topics and reliable messages in the updates of a node's flows.

This is logic, like the node's: each method takes the local time, and `deadline_us` says when
`advance` is next due. An agent loads it only once a program uses a topic or a message.
"""

from __future__ import annotations

import logging
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from freshslot_agent.apps.envelope import (
    Envelope,
    TopicRow,
    pack_ack,
    pack_envelope,
    unpack_ack,
    unpack_envelope,
)
from freshslot_agent.apps.inbox import Inbox
from freshslot_agent.apps.outbox import Outbox, OutboxLimits
from freshslot_agent.apps.outgoing import OutgoingMessage
from freshslot_agent.apps.protocol import MAX_MESSAGE_BYTES
from freshslot_agent.apps.receive_buffer import ReceiveBuffer
from freshslot_agent.apps.topics import Topics
from freshslot_agent.errors import InputError
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.delivery_status import DeliveryStatus
from freshslot_agent.node.node import NodeLogic
from freshslot_agent.protocol.messages import NEVER, FlowRow, MalformedError
from freshslot_agent.runtime.logs import RateLimitedLog

log = logging.getLogger("freshslot.agent")

_INCARNATIONS_REMEMBERED = 4
_FORMER_FLOWS_REMEMBERED = 64
"""A flow that comes back may offer messages again which subscribers have already taken."""
_WAIT_PER_REDATING = 50
"""Nodes date their copies anew after a restart of the controller, and in a flood. A copy may then
seem later than a poll or its answer, and block it. So those gain this share of a wait in vain."""
_LEAST_WINDOW_BYTES = 256
_HEAD_BYTES = 48
_LEAST_ACK_TIMEOUT_US, _ACK_TIMEOUT_SLOTS = 1_000_000, 100
_ACK_DELAY_SLOTS = 20
_BYTES_PER_HOLDOFF_US = 16
"""Each envelope delays the next, so that a flood of samples cannot keep the node copying."""


class _OwnFlow:
    def __init__(self, incarnation: int, topics: Topics, outbox: Outbox) -> None:
        self.incarnation, self.topics, self.outbox = incarnation, topics, outbox
        self.stamp_us = self.holdoff_until_us = -NEVER
        self.posted_us = NEVER
        self.has_arrived = False
        """The controller has said that each destination that is up holds the last update."""

    def repeat_stamp_us(self, now_us: int) -> int:
        """Return the date for an update without new messages, which must flatter no age."""
        is_stuck = (
            self.outbox.is_unanswered or self.topics.is_asked_again
        ) and not self.has_arrived
        gain_us = (now_us - self.posted_us) // _WAIT_PER_REDATING if is_stuck else 0
        return max(self.topics.newest_us, self.stamp_us + max(gain_us, 1))


class Multiplexer:
    def __init__(
        self,
        node: NodeLogic,
        config: RunConfig,
        buffer: ReceiveBuffer,
        plain: dict[str | None, tuple[bytes, int]],
        rng: random.Random,
        started_us: int,
    ) -> None:
        """`plain` has each flow's last plain sample, and the agent started at `started_us`."""
        self.is_on_hold = False
        self._node, self._config, self._buffer, self._plain = node, config, buffer, plain
        self._rng, self._started_us = rng, started_us
        self._own: dict[str, _OwnFlow] = {}
        self._inboxes: dict[str, dict[int, Inbox]] = {}
        """Each flow has one for each incarnation of its source. The latest heard come last."""
        self._due_us = NEVER
        self._steps = 0
        self._warnings = RateLimitedLog(log)
        self._failures: list[str] = []

    @property
    def deadline_us(self) -> int:
        return 0 if self._steps != self._node.counters["clock_steps"] else self._due_us

    def carries(self, flow: str) -> bool:
        return flow in self._own

    def wake(self) -> None:
        self._due_us = 0

    def configure(self, config: RunConfig) -> None:
        self._config, self.is_on_hold = config, False
        starting = {config.flows[number].name for number in config.own_flows}
        for name, own in list(self._own.items()):
            if name in starting:
                self._fit(name, own)
            else:
                own.outbox.give_up_all("may not have arrived: a reload took its flow away")
                self._node.sources.delivery.unfollow(name)
                del self._own[name]
        ending = {row.name for row in config.flows.values() if row.is_destination}
        former = [flow for flow in self._inboxes if flow not in ending]
        for flow in former[:-_FORMER_FLOWS_REMEMBERED]:
            del self._inboxes[flow]
        self.wake()

    def publish(self, flow: str, topic: str, payload: bytes, sampled_us: int, now_us: int) -> None:
        with self._changing(flow) as own:
            own.topics.put(topic, payload, sampled_us, now_us)

    def send(self, flow: str, message: OutgoingMessage, now_us: int) -> None:
        self.follow_clock(now_us)
        with self._changing(flow) as own:
            own.outbox.send(message, now_us)
        self._node.counters["sent_messages"] += 1

    def open(self, flow: str, payload: bytes, stamp_us: int, now_us: int) -> None:
        """Take an envelope that has reached this destination."""
        try:
            envelope = unpack_envelope(payload)
        except MalformedError:
            self._node.counters["malformed_updates"] += 1
            return
        self.follow_clock(now_us)
        for sample in envelope.samples:
            self._keep_sample(flow, envelope.incarnation, sample, stamp_us)
        for ack in envelope.acks:
            own, row = self._own.get(ack.flow), self._row(flow)
            if own is not None and own.incarnation == ack.incarnation and row is not None:
                own.outbox.take_ack(row.source, ack)
        if envelope.stream is not None:
            self._inbox(flow, envelope.incarnation).take(
                envelope.stream, stamp_us, self._started_us
            )
        self.wake()

    def follow_clock(self, now_us: int) -> None:
        """After a step no age can be trusted, so all that has a lifetime expires."""
        if self._steps == self._node.counters["clock_steps"]:
            return
        self._steps, self._started_us = self._node.counters["clock_steps"], now_us
        self._buffer.expire(NEVER - 1)
        for incarnations in self._inboxes.values():
            for inbox in incarnations.values():
                inbox.note_step()
        for own in self._own.values():
            own.holdoff_until_us = now_us
            own.topics.repeat_all()
            own.outbox.note_step(now_us)
        self.wake()

    def advance(self, now_us: int) -> None:
        self.follow_clock(now_us)
        self._buffer.expire(now_us)
        self._due_us = self._buffer.expiry_us
        if not self.is_on_hold:
            self._acknowledge(now_us)
        for name, own in self._own.items():
            own.outbox.advance(now_us)
            has_messages = own.outbox.has_news()
            is_wanted = has_messages or own.outbox.wants_poll() or own.topics.is_changed
            if is_wanted and not self.is_on_hold:
                if now_us >= own.holdoff_until_us:
                    self._post(name, own, has_messages, now_us)
                else:
                    self._due_us = min(self._due_us, own.holdoff_until_us)
            self._due_us = min(self._due_us, own.outbox.deadline_us)
            if self._awaits_controller(own):
                self._node.ping_early(now_us)
        for failure in self._failures:
            self._node.counters["failed_messages"] += 1
            self._warnings.warn("failed", now_us, "%s", failure)
        self._failures.clear()

    def close(self) -> None:
        queued = sum(len(own.outbox) for own in self._own.values())
        unread = self._buffer.unread
        if queued or unread:
            log.warning(
                "stopping with reliable messages that no subscriber is known to have taken: "
                "%d from this node, and %d for it",
                queued,
                unread,
            )

    def _row(self, flow: str) -> FlowRow | None:
        return next((row for row in self._config.flows.values() if row.name == flow), None)

    def _destinations(self, flow: str) -> tuple[str, ...]:
        row = self._row(flow)
        return row.destinations if row else ()

    def _return_flow(self, flow: str) -> str | None:
        """A flow that no program uses is best, since there an acknowledgement need not wait."""
        incoming = self._row(flow)
        choices = [
            (self._is_used(row.name), len(row.destinations), row.name)
            for row in self._config.flows.values()
            if incoming and incoming.source in row.destinations and row.sampling == "application"
        ]
        return min(choices)[-1] if choices else None

    def _awaits_controller(self, own: _OwnFlow) -> bool:
        """Say whether the flow will soon stall for an acknowledgement that only a pong brings."""
        awaited = own.outbox.urgently_awaited()
        return bool(awaited) and not awaited <= {
            row.source
            for row in self._config.flows.values()
            if row.is_destination and row.sampling == "application"
        }

    def _is_used(self, flow: str) -> bool:
        own = self._own.get(flow)
        return flow in self._plain or (
            own is not None and (own.topics.has_samples or own.outbox.is_used)
        )

    @contextmanager
    def _changing(self, flow: str) -> Iterator[_OwnFlow]:
        """A refusal must not turn a plain flow into one of envelopes."""
        is_new = flow not in self._own
        try:
            yield self._own_flow(flow)
        except InputError:
            if is_new:
                del self._own[flow]
            raise
        self.wake()

    def _own_flow(self, name: str) -> _OwnFlow:
        if name not in self._own:
            outbox = Outbox(name, self._limits(), self._failures.append)
            own = self._own[name] = _OwnFlow(self._rng.getrandbits(32), Topics(name), outbox)
            self._fit(name, own)
            if name in self._plain:
                own.topics.adopt(*self._plain[name])
        return self._own[name]

    def _fit(self, name: str, own: _OwnFlow) -> None:
        """Topics get three quarters of the largest update, and messages an eighth."""
        own.topics.room_bytes = self._config.largest_payload * 3 // 4
        own.outbox.limits = self._limits()
        own.outbox.set_destinations(self._destinations(name))

    def _limits(self) -> OutboxLimits:
        config = self._config
        return OutboxLimits(
            message_bytes=min(MAX_MESSAGE_BYTES, config.largest_payload // 8),
            window_bytes=max(config.capacity - _HEAD_BYTES, _LEAST_WINDOW_BYTES),
            update_bytes=config.largest_payload // 8,
            ack_timeout_us=max(_LEAST_ACK_TIMEOUT_US, _ACK_TIMEOUT_SLOTS * config.slot_us),
        )

    def _inbox(self, flow: str, incarnation: int) -> Inbox:
        incarnations = self._inboxes[flow] = self._inboxes.pop(flow, {})
        if incarnation in incarnations:
            incarnations[incarnation] = incarnations.pop(incarnation)
        else:
            identity = self._rng.getrandbits(32)
            incarnations[incarnation] = Inbox(flow, incarnation, identity, self._buffer)
        if len(incarnations) > _INCARNATIONS_REMEMBERED:
            del incarnations[next(iter(incarnations))]
        return incarnations[incarnation]

    def _keep_sample(self, flow: str, incarnation: int, row: TopicRow, stamp_us: int) -> None:
        version, held = (incarnation, row.serial), self._buffer.sample(flow, row.topic)
        is_known = held is not None and (
            held.version == version or (row.serial == 0 and held.payload == row.payload)
        )
        if not is_known:
            self._buffer.put_sample(flow, row.topic, row.payload, stamp_us - row.age_us, version)

    def _acknowledge(self, now_us: int) -> None:
        delay_us = _ACK_DELAY_SLOTS * self._config.slot_us
        window_bytes = self._limits().window_bytes
        for flow, incarnations in self._inboxes.items():
            inbox = next(reversed(incarnations.values()))
            if (due_us := inbox.ack_due_us(delay_us, window_bytes)) > now_us:
                self._due_us = min(self._due_us, due_us)
                continue
            # The controller passes it on in any case. Only a flow works without the controller.
            is_urgent = inbox.is_ack_urgent(window_bytes)
            ack = inbox.ack(now_us)
            self._node.sources.delivery.acknowledge(flow, pack_ack(ack))
            return_flow = self._return_flow(flow)
            for name, own in self._own.items():
                if name != return_flow:
                    own.topics.drop_ack(flow)
            if return_flow:
                carrier = self._own_flow(return_flow)
                carrier.topics.put_ack(ack, carrier.outbox.is_used, now_us)
            elif is_urgent:
                self._node.ping_early(now_us)

    def _post(self, name: str, own: _OwnFlow, has_messages: bool, now_us: int) -> None:
        stamp_us = now_us if has_messages else min(own.repeat_stamp_us(now_us), now_us)
        own.stamp_us, own.posted_us, own.has_arrived = stamp_us, now_us, False
        samples, acks = own.topics.load(stamp_us, now_us)
        payload = pack_envelope(
            Envelope(own.incarnation, samples, acks, own.outbox.load(stamp_us, now_us))
        )
        own.holdoff_until_us = now_us + len(payload) // _BYTES_PER_HOLDOFF_US
        self._node.sources.delivery.follow(name, partial(self._take_status, name, own))
        self._plain.pop(name, None)
        try:
            self._node.publish(name, payload, stamp_us, now_us)
        except InputError as error:  # A new run carries less than the one that took all this.
            log.warning("dropping the topics and messages of a flow: %s", error)
            self._node.counters["refused_publications"] += 1
            own.topics.drop_samples()
            own.outbox.give_up_all("may not have arrived: the new run's frames are too small")

    def _take_status(self, name: str, own: _OwnFlow, status: DeliveryStatus) -> None:
        own.has_arrived = status.is_newest
        own.topics.take_status(status)
        for note in status.acks:
            with suppress(MalformedError):
                ack = unpack_ack(note.ack)
                if (ack.flow, ack.incarnation) == (name, own.incarnation):
                    own.outbox.take_ack(note.destination, ack)
        if status.acks or own.topics.is_changed or self._awaits_controller(own):
            self.wake()
