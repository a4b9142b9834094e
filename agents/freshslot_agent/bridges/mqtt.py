"""Carry chosen topics between MQTT brokers: QoS 0 as samples, and higher QoS as reliable messages.

The bridge keeps a lasting session, and acknowledges a message only once the agent has it. So the
broker holds what comes while the bridge or the agent is away. Both brokers see QoS 2 as QoS 1,
because paho keeps the half-received messages of QoS 2 only in memory.
"""

from __future__ import annotations

import contextlib
import math
import queue
import socket
import threading
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Callable

from paho.mqtt.client import Client as PahoClient
from paho.mqtt.client import ConnectFlags, MQTTMessage, MQTTv5, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from freshslot_agent.apps.client import Update
from freshslot_agent.bridges.base import POLL_S, BaseBridge, Drops, HostPort, Outgoing, log
from freshslot_agent.errors import InputError

_PREFIX = "mqtt/"
_PASSING, _RETAINED = b"\0", b"\1"
"""One of these comes before each payload."""
_MARK = ("freshslot", "bridged")
"""No bridge takes a message with this user property, so none can go round in a loop."""
_SESSION_S = 86_400
_KEEPALIVE_S = 10
_RECONNECT_S = 0.05, 0.25
"""A broker that has lost its sessions drops what comes before the bridge is back, so it hurries."""
_RESUBSCRIBE_S = 3.0
"""The subscribers of such a broker get this long to return, before the bridge publishes again."""
_MOST_UNACKNOWLEDGED = 32
_MOST_REMEMBERED = 1024


@dataclass
class _FromBroker:
    digest: int
    is_done: bool = False


class MqttBridge(BaseBridge):
    topic = f"{_PREFIX}*"

    def __init__(
        self,
        drops: Drops,
        broker: HostPort,
        filters: Sequence[str],
        client_id: str,
        login: tuple[str, str | None] | None = None,
    ) -> None:
        super().__init__(drops)
        self.publishes = bool(filters)
        self._broker, self._filters = broker, sorted(set(map(_checked_filter, filters)))
        self._subscribing: dict[int | None, str] = {}
        """These filters await the broker's answer, by their packet identifiers."""
        self._refused: set[str] = set()
        self._received: dict[int, _FromBroker] = {}
        """The latest messages of this session, by their packet identifiers."""
        self._published: queue.SimpleQueue[tuple[int, ReasonCode]] = queue.SimpleQueue()
        self._client = client = PahoClient(
            CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, manual_ack=True
        )
        if login is not None:
            client.username_pw_set(*login)
        client.reconnect_delay_set(*_RECONNECT_S)  # type: ignore[arg-type]
        client.on_socket_open = _send_promptly
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_connect_fail = client.on_disconnect = self._on_absence
        client.on_publish = lambda _, __, mid, reason, ___: self._published.put((mid, reason))
        self._marking = _properties(PacketTypes.PUBLISH, UserProperty=_MARK)
        self._is_closing = self._has_connected = False
        self._ready_at = math.inf

    def listen(self, offer: Callable[[Outgoing], None], stop: threading.Event) -> None:
        def on_message(client: PahoClient, _: Any, message: MQTTMessage) -> None:
            self._take(message, offer)
            _acknowledge_promptly(client.socket())

        self._client.on_message = on_message
        properties = _properties(
            PacketTypes.CONNECT,
            SessionExpiryInterval=_SESSION_S,
            ReceiveMaximum=_MOST_UNACKNOWLEDGED,
        )
        self._client.connect_async(
            *self._broker, _KEEPALIVE_S, clean_start=False, properties=properties
        )
        self._client.loop_start()
        stop.wait()

    def is_ready(self) -> bool:
        return time.monotonic() >= self._ready_at

    def is_lasting(self, update: Update) -> bool:
        return update.payload.startswith(_RETAINED)

    def emit(self, update: Update, stop: threading.Event) -> None:
        """Wait for the broker. After a restart of the broker, paho sends a message again."""
        topic = (update.topic or "").removeprefix(_PREFIX)
        while update.reliable and not self.is_ready() and not stop.wait(_RECONNECT_S[0]):
            pass
        try:
            if not update.payload.startswith((_PASSING, _RETAINED)):
                raise ValueError("no MQTT bridge sent it")
            sent = self._client.publish(
                topic,
                update.payload[1:],
                qos=int(update.reliable),
                retain=self.is_lasting(update),
                properties=self._marking,
            )
        except ValueError as error:
            self.drops.note("malformed", f"dropped an update of {update.topic!r}: {error}")
            return
        while True:
            try:
                mid, reason = self._published.get(timeout=POLL_S)
            except queue.Empty:
                is_under_way = self._client.is_connected() and not sent.rc
                if stop.is_set() or not (update.reliable or is_under_way):
                    self.drops.note("unsent", f"the broker did not take a message of {topic!r}")
                    return
                continue
            if mid == sent.mid:
                if reason.is_failure:
                    self.drops.note("unsent", f"the broker refused {topic!r}: {reason}")
                return

    def close(self) -> None:
        self._is_closing = True
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(
        self, client: PahoClient, _: Any, flags: ConnectFlags, reason: ReasonCode, offered: Any
    ) -> None:
        if reason.is_failure:
            remedy = "check --username and --password-file"
            self.drops.warn("login", f"the broker refused this bridge: {reason}; {remedy}")
            return
        if not flags.session_present:
            self._received = {}
        has_forgotten = self._has_connected and not flags.session_present
        self._ready_at = time.monotonic() + (_RESUBSCRIBE_S if has_forgotten else 0)
        self._has_connected = True
        if not self._filters:
            log.info("connected to the broker at %s", self._broker)
            return
        options = SubscribeOptions(
            qos=1,
            noLocal=True,
            retainAsPublished=True,
            retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB,
        )
        has_identifiers = getattr(offered, "SubscriptionIdentifierAvailable", True)
        self._subscribing, self._refused = {}, set()
        for number, each in enumerate(self._filters, start=1):
            identified = _properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=number)
            properties = identified if has_identifiers else None
            _, mid = client.subscribe(each, options=options, properties=properties)
            self._subscribing[mid] = each

    def _on_subscribe(
        self, _: Any, __: Any, mid: int, reasons: list[ReasonCode], *rest: Any
    ) -> None:
        each = self._subscribing.pop(mid)
        if reasons[0].is_failure:
            self._refused.add(each)
            log.warning("the broker refused --topic %s: %s", each, reasons[0])
        if not self._subscribing:
            log.info("connected to the broker at %s", self._broker)

    def _on_absence(self, *_: Any) -> None:
        self._ready_at = math.inf
        if not self._is_closing:
            self.drops.warn("broker", f"no MQTT 5 broker answers at {self._broker}; waiting for it")

    def _take(self, message: MQTTMessage, offer: Callable[[Outgoing], None]) -> None:
        on_done = None
        if message.qos and (on_done := self._note_received(message)) is None:
            return
        is_bridged = _MARK in getattr(message.properties, "UserProperty", ())
        if not is_bridged and not self._is_copy(message):
            payload = (_RETAINED if message.retain else _PASSING) + message.payload
            topic = _PREFIX + message.topic
            offer(Outgoing(topic, payload, time.monotonic(), message.qos > 0, on_done))
        elif on_done is not None:
            on_done()

    def _is_copy(self, message: MQTTMessage) -> bool:
        """A broker may send a message once for each filter that matches. The first one counts."""
        numbers = getattr(message.properties, "SubscriptionIdentifier", [1])
        earlier = set(self._filters[: min(numbers) - 1]) - self._refused
        return any(topic_matches_sub(each, message.topic) for each in earlier)

    def _note_received(self, message: MQTTMessage) -> Callable[[], None] | None:
        """Return what acknowledges the message, or None if the broker has sent it before."""
        received, mid = self._received, message.mid
        digest = zlib.crc32(message.payload, zlib.crc32(message.topic.encode()))
        if message.dup and (known := received.get(mid)) and known.digest == digest:
            if known.is_done:
                self._client.ack(mid, 1)
            return None
        received.pop(mid, None)
        entry = received[mid] = _FromBroker(digest)
        if len(received) > _MOST_REMEMBERED:
            del received[next(iter(received))]
        return partial(self._acknowledge, mid, entry)

    def _acknowledge(self, mid: int, entry: _FromBroker) -> None:
        entry.is_done = True
        if self._received.get(mid) is entry and self._client.is_connected():
            self._client.ack(mid, 1)


def _send_promptly(_: PahoClient, __: Any, connection: Any) -> None:
    """Nagle's algorithm would hold a small sample back for up to 40 ms."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _acknowledge_promptly(connection: Any) -> None:
    """Mosquitto has Nagle's algorithm on by default, so its next message waits for TCP's ACK."""
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def _properties(packet_type: int, **values: object) -> Properties:
    properties = Properties(packet_type)
    for name, value in values.items():
        setattr(properties, name, value)
    return properties


def _checked_filter(text: str) -> str:
    *levels, last = text.split("/")
    named = [level for level in [*levels, last.replace("#", "+", 1)] if level != "+"]
    if not text or any(wildcard in level for level in named for wildcard in "+#"):
        raise InputError(f"--topic {text!r}: + stands for one whole level, and # for all the last")
    return text
