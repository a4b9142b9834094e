"""Serve applications, from the agent's end of their socket.

Nothing here blocks, and one wake-up does a bounded amount of work. Subscribers ask for each
update, so no backlog can build up, not even in the kernel's buffers. Times on the socket are on
the system's clock, and are converted to and from the agent's here.
"""

from __future__ import annotations

import json
import socket
from collections import deque
from collections.abc import Collection, Iterable
from functools import partial
from itertools import chain
from typing import Callable

from freshslot_agent.apps.dispatcher import Dispatcher
from freshslot_agent.apps.listener import MAX_CLIENTS, AppListener
from freshslot_agent.apps.outgoing import OutgoingMessage
from freshslot_agent.apps.protocol import (
    VERSION,
    Decoder,
    FlowAwayError,
    Message,
    ProtocolError,
    QueueFullError,
    checked_topic,
    header_line,
    text,
    whole_number,
)
from freshslot_agent.apps.receive_buffer import ReceivedMessage, Subscriber, Subscription
from freshslot_agent.errors import InputError
from freshslot_agent.runtime.reactor import (
    Reactor,
    from_system_us,
    monotonic_us,
    system_us,
    to_system_us,
)

_MAX_UNSENT_PIECES = 16
_MAX_AGE_US = 86_400 * 10**6
_OK, _NONE = header_line("ok"), header_line("none")


class _Confirmations:
    """This follows the reliable messages of one connection, which are numbered from 1."""

    def __init__(self) -> None:
        self.count = 0
        self.awaited: dict[int, None] = {}
        self.failures: list[tuple[int, str]] = []

    def note(self, number: int, failure: str | None) -> None:
        self.awaited.pop(number, None)
        if failure is not None:
            self.failures.append((number, failure))

    def tell(self, kind: str) -> bytes:
        return header_line(kind, oldest=next(iter(self.awaited), self.count + 1))

    def tell_failures(self) -> tuple[bytes, bytes]:
        """Return an answer for the failures that are like the first, and forget those."""
        reason = self.failures[0][1]
        numbers = json.dumps(sorted({n for n, why in self.failures if why == reason})).encode()
        self.failures = [failure for failure in self.failures if failure[1] != reason]
        return header_line("failed", message=reason[:330], size=len(numbers)), numbers


class _Application:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.decoder = Decoder()
        self.unsent: deque[memoryview] = deque()
        self.greeted = False
        self.listening = True
        """An application that has stopped reading is not listening. What it sent still counts."""
        self.watched_for_writing = False
        self.subscription: Subscription | None = None
        """A `next` awaits its answer."""
        self.is_flushing = False
        self.subscriber = Subscriber()
        self.confirmations = _Confirmations()


class AppServer:
    def __init__(
        self, path: str, reactor: Reactor, dispatcher: Dispatcher, on_published: Callable[[], None]
    ) -> None:
        """Raise InputError for a path that cannot be a socket, and RunError for one in use."""
        self._reactor, self._dispatcher, self._on_published = reactor, dispatcher, on_published
        self._clients: set[_Application] = set()
        self._incoming: frozenset[str] | None = None
        self._outgoing: frozenset[str | None] = frozenset()
        self._once_incoming: set[str] = set()
        self._once_outgoing: set[str | None] = set()
        self._surveyed = False
        self._listener = AppListener(path, reactor, self._accept)

    def keep_reachable(self) -> None:
        self._listener.keep_reachable()

    def stand_by(self) -> None:
        """Put the flows on hold during a survey, which says nothing about those of the next run."""
        self._surveyed, self._incoming = True, None

    def expect(self, incoming: Iterable[str], outgoing: Collection[str] = ()) -> None:
        """Name the flows that end and start at this node, so that any other is an error."""
        self._surveyed, self._incoming = False, frozenset(incoming)
        self._outgoing = frozenset([*outgoing, None] if len(outgoing) == 1 else outgoing)
        self._once_incoming |= self._incoming
        self._once_outgoing |= self._outgoing
        self._answer_waiting()

    def deliver(self, flow: str, payload: bytes, sampled_us: int) -> None:
        self._dispatcher.deliver(flow, payload, sampled_us, monotonic_us())
        self._answer_waiting()

    def advance(self) -> None:
        """Call this when the dispatcher's deadline has come."""
        self._dispatcher.advance(monotonic_us())
        self._on_published()
        self._answer_waiting()

    def close(self) -> None:
        for client in list(self._clients):
            self._remove(client)
        self._listener.close()

    def _accept(self, connection: socket.socket) -> None:
        client = _Application(connection)
        self._clients.add(client)
        self._watch(client)
        if len(self._clients) > MAX_CLIENTS:
            self._drop(client, f"this agent already serves {MAX_CLIENTS} applications")

    def _watch(self, client: _Application) -> None:
        client.watched_for_writing = bool(client.unsent)
        self._reactor.watch(
            client.connection.fileno(), lambda: self._serve(client), client.watched_for_writing
        )

    def _serve(self, client: _Application) -> None:
        # It may have been removed earlier in the same pass of the reactor.
        if client not in self._clients:
            return
        try:
            data = client.connection.recv(client.decoder.wanted_bytes())
        except BlockingIOError:
            self._flush(client)
            return
        except OSError:
            data = b""
        if not data:
            self._remove(client)
            return
        client.decoder.feed(data, system_us())
        try:
            while message := client.decoder.pop():
                self._handle(client, message)
                self._flush(client)
                if len(client.unsent) > _MAX_UNSENT_PIECES:
                    raise ProtocolError("too many answers were left unread")
        except ProtocolError as error:
            self._drop(client, str(error))

    def _handle(self, client: _Application, message: Message) -> None:
        kind, is_waiting = (
            message.header["type"],
            client.subscription is not None or client.is_flushing,
        )
        if not client.greeted:
            _check_hello(message)
            client.greeted = True
            _queue(client, header_line("hello", version=VERSION))
        elif kind == "cancel":
            if is_waiting:
                flushing = client.is_flushing
                _queue(client, client.confirmations.tell("none") if flushing else _NONE)
                client.subscription, client.is_flushing = None, False
        elif is_waiting:
            raise ProtocolError("only `cancel` may be sent while a request awaits its answer")
        elif kind == "publish":
            self._take_publication(client, message)
        elif kind == "next":
            client.subscription = _subscription(message)
            self._answer(client)
        elif kind == "flush":
            client.is_flushing = True
            self._answer(client)
        elif kind == "bridge":
            self._serve_bridge(client, message)
        else:
            raise ProtocolError("`type` must be publish, next, flush, bridge or cancel")

    def _take_publication(self, client: _Application, message: Message) -> None:
        header, flow = message.header, text(message.header, "flow")
        if header.get("size") is None:
            raise ProtocolError("`publish` needs `size`, the number of bytes after the line")
        if not isinstance(header.get("reliable", False), bool):
            raise ProtocolError("`reliable` must be true or false")
        try:
            if self._surveyed:
                raise FlowAwayError("a survey has put the node's flows on hold")
            topic = checked_topic(text(header, "topic") or "")
            if header.get("reliable"):
                self._take_message(client, flow, topic, message)
            else:
                self._take_sample(client, flow, topic, message)
        except InputError as error:
            self._dispatcher.node.counters["refused_publications"] += 1
            has_left = flow in self._once_outgoing and flow not in self._outgoing
            is_temporary = has_left or isinstance(error, FlowAwayError)
            _queue(client, _refusal(str(error), is_temporary, isinstance(error, QueueFullError)))

    def _take_sample(
        self, client: _Application, flow: str | None, topic: str, message: Message
    ) -> None:
        if message.header.get("lifetime_us") is not None:
            raise InputError("only a reliable message has a lifetime; check a sample's age instead")
        sampled_us = _sampling_time_us(message)
        self._dispatcher.publish(flow, topic, message.payload, sampled_us, monotonic_us())
        self._on_published()
        if message.header.get("ack") is not False:
            _queue(client, _OK)

    def _take_message(
        self, client: _Application, flow: str | None, topic: str, message: Message
    ) -> None:
        """A failure is told in place of taking the next message, so that none goes unnoticed."""
        confirmations, lifetime_us = (
            client.confirmations,
            whole_number(message.header, "lifetime_us"),
        )
        if confirmations.failures:
            _queue(client, *confirmations.tell_failures())
            return
        if lifetime_us is not None and not 0 < lifetime_us <= _MAX_AGE_US:
            raise InputError("a lifetime must be above 0, and at most a day")
        on_receipt = partial(confirmations.note, confirmations.count + 1)
        sampled_us = _sampling_time_us(message)
        outgoing = OutgoingMessage(topic, message.payload, sampled_us, lifetime_us or 0, on_receipt)
        self._dispatcher.send(flow, outgoing, monotonic_us())
        confirmations.count += 1
        confirmations.awaited[confirmations.count] = None
        _queue(client, confirmations.tell("ok"))

    def _serve_bridge(self, client: _Application, message: Message) -> None:
        """Count what a bridge has dropped, and tell it of the flows that start or end here."""
        node, config = self._dispatcher.node, self._dispatcher.config
        if (drops := whole_number(message.header, "drops") or 0) > 0:
            node.counters["bridge_drops"] += min(drops, 2**32)
        flows = config and [
            {"name": f.name, "source": f.source, "to": f.destinations, "sampling": f.sampling}
            for f in config.flows.values()
            if f.is_destination or f.source == node.name
        ]
        payload = json.dumps(flows).encode()
        _queue(client, header_line("flows", node=node.name, size=len(payload)), payload)

    def _answer_waiting(self) -> None:
        for client in self._clients:
            if client.subscription is not None or client.is_flushing:
                self._answer(client)
                self._flush(client)

    def _answer(self, client: _Application) -> None:
        confirmations = client.confirmations
        if client.subscription is not None:
            answer = self._answer_to(client.subscriber, client.subscription)
        elif confirmations.failures:
            answer = confirmations.tell_failures()
        else:
            answer = () if confirmations.awaited else (confirmations.tell("ok"),)
        if answer:
            client.subscription, client.is_flushing = None, False
            _queue(client, *answer)

    def _answer_to(self, subscriber: Subscriber, subscription: Subscription) -> tuple[bytes, ...]:
        if subscription.flows is not None:
            named = map(self._dispatcher.incoming_named, subscription.flows)
            subscription = subscription._replace(flows=tuple(chain.from_iterable(named)))
        for flow in subscription.flows or ():
            if self._incoming is not None and flow not in self._incoming:
                known = ", ".join(map(repr, sorted(self._incoming))) or "none"
                reason = f"flow {flow!r} does not end here; flows that do: {known}"
                return (_refusal(reason, flow in self._once_incoming),)
        if missed := subscriber.missed:
            subscriber.missed = 0
            reason = f"this subscriber was too slow for {missed} messages that another one took"
            return (header_line("failed", message=reason),)
        taken = self._dispatcher.take(subscriber, subscription, monotonic_us())
        if taken is None:
            return ()
        sampled_us = to_system_us(taken.sampled_us)
        header = header_line(
            "update",
            flow=taken.flow,
            topic=taken.topic or None,
            reliable=isinstance(taken, ReceivedMessage) or None,
            size=len(taken.payload),
            sampled_us=sampled_us,
            age_us=max(0, system_us() - sampled_us),
        )
        return header, taken.payload

    def _flush(self, client: _Application) -> None:
        try:
            while client.unsent:
                piece = client.unsent[0]
                sent = client.connection.send(piece)
                if sent < len(piece):
                    client.unsent[0] = piece[sent:]
                    break
                client.unsent.popleft()
        except BlockingIOError:
            pass
        except OSError:
            client.listening = False
            client.unsent.clear()
        if bool(client.unsent) != client.watched_for_writing:
            self._watch(client)

    def _drop(self, client: _Application, reason: str) -> None:
        _queue(client, header_line("error", message=reason, fatal=True))
        self._flush(client)
        self._remove(client)

    def _remove(self, client: _Application) -> None:
        self._clients.remove(client)
        self._dispatcher.buffer.subscribers.discard(client.subscriber)
        self._reactor.unwatch(client.connection.fileno())
        client.connection.close()


def _queue(client: _Application, *pieces: bytes) -> None:
    if client.listening:
        client.unsent.extend(memoryview(piece) for piece in pieces if piece)


def _refusal(reason: str, is_temporary: bool, is_full: bool = False) -> bytes:
    # JSON may spend 12 bytes on a character, and the line must stay within the header limit.
    flags = {"temporary": is_temporary or None, "full": is_full or None}
    return header_line("error", message=reason[:330], **flags)


def _subscription(message: Message) -> Subscription:
    flows = message.header.get("flow")
    flows = [flows] if isinstance(flows, str) else flows
    if flows is None:
        return Subscription(None, text(message.header, "topic"))
    if not isinstance(flows, list) or not all(isinstance(flow, str) for flow in flows):
        raise ProtocolError("`flow` must be a string, or a list of them")
    return Subscription(tuple(flows), text(message.header, "topic"))


def _check_hello(message: Message) -> None:
    version = whole_number(message.header, "version")
    if message.header["type"] != "hello" or version is None:
        raise ProtocolError(f'the first message must be {{"type": "hello", "version": {VERSION}}}')
    if version != VERSION:
        behind = "agent" if version > VERSION else "application"
        raise ProtocolError(
            f"the application speaks version {version} and the agent {VERSION}; "
            f"upgrade the {behind}"
        )


def _sampling_time_us(message: Message) -> int:
    sampled_us = whole_number(message.header, "sampled_us")
    age_us = whole_number(message.header, "age_us")
    if sampled_us is None:
        sampled_us = message.began_us - (age_us or 0)
    elif age_us is not None:
        raise InputError("give `sampled_us` or `age_us`, not both")
    if not 0 <= system_us() - sampled_us <= _MAX_AGE_US:
        raise InputError(
            "the sample's time is in the future, or over a day ago; give its age, "
            "or a time on CLOCK_MONOTONIC (not the wall clock) in microseconds"
        )
    return min(from_system_us(sampled_us), monotonic_us())
