"""A bridge's connections to its agent: one publishes, one subscribes, and one follows the flows."""

from __future__ import annotations

import json
import threading
import time
from collections import deque
from typing import Any, NamedTuple

from freshslot_agent.apps.client import Client
from freshslot_agent.apps.protocol import (
    MAX_MESSAGE_BYTES,
    MAX_PAYLOAD_BYTES,
    MAX_TOPICS,
    DeliveryError,
    QueueFullError,
    header_line,
)
from freshslot_agent.bridges.base import POLL_S, BaseBridge, Drops, Outgoing
from freshslot_agent.errors import InputError

MOST_WAITING_MESSAGES = 1024
MOST_WAITING_BYTES = 4 * 2**20
_RETRY_S = 0.1
_STALE_S = 2.0
"""The agent holds old samples for new subscribers, and a bridge's programs cannot see an age."""


class BridgeClient(Client):
    def report(self, drops: int) -> tuple[str, list[dict[str, Any]] | None]:
        """Have the agent count these drops. Return its node, and its flows if it is in a run."""
        header, payload, _ = self._exchange(header_line("bridge", drops=drops))
        return header["node"], json.loads(payload)


class BridgedFlows(NamedTuple):
    """With None, the agent takes the only flow that starts here, or all that end here."""

    outgoing: str | None = None
    incoming: tuple[str, ...] | None = None


def choose_flows(
    bridge: BaseBridge, flow: str | None, back: str | None, node: str, flows: list[dict[str, Any]]
) -> BridgedFlows:
    """The user names one flow. Unless `back` names another, those that oppose it are taken."""
    starting = {each["name"]: each for each in flows if each["source"] == node}
    ending = {each["name"]: each for each in flows if each["source"] != node}
    usable = {**(starting if bridge.publishes else {}), **(ending if bridge.subscribes else {})}
    if flow is None:
        if bridge.publishes and len(starting) > 1:
            names = ", ".join(map(repr, starting))
            raise InputError(f"give --flow, since node {node!r} is the source of {names}")
        return BridgedFlows()
    if not (named := _named(flow, usable)):
        verbs = " or ".join(["start"] * bridge.publishes + ["end"] * bridge.subscribes)
        raise _no_such_flow("--flow", flow, f"{verbs} at node {node!r}", usable)
    if own := next((name for name in named if name in starting), None):
        if back is not None and not _named(back, ending):
            raise _no_such_flow("--back", back, f"end at node {node!r}", ending)
        opposing = [name for name in ending if ending[name]["source"] in starting[own]["to"]]
        if back is None and own != flow and _named(flow, ending):
            back = flow
        return BridgedFlows(own, (back,) if back else tuple(opposing))
    if back is not None and not _named(back, starting):
        raise _no_such_flow("--back", back, f"start at node {node!r}", starting)
    peers = {ending[name]["source"] for name in named}
    return BridgedFlows(back or _flow_back_to(peers, starting), (flow,))


def _flow_back_to(peers: set[str], starting: dict[str, Any]) -> str:
    """Take the flow that reaches the most peers and the fewest others, who might obey it too."""
    reached = {
        name: set(each["to"])
        for name, each in starting.items()
        if peers.intersection(each["to"]) and each["sampling"] == "application"
    }
    return min(
        reached, key=lambda name: (len(peers - reached[name]), len(reached[name])), default=""
    )


def _named(name: str, flows: dict[str, Any]) -> list[str]:
    """A scenario's entry with `sources` stands for the flows that it gives them."""
    members = [flow for flow, each in flows.items() if flow == f"{name}/{each['source']}"]
    return [name] if name in flows else members


def _no_such_flow(flag: str, name: str, where: str, known: dict[str, Any]) -> InputError:
    names = ", ".join(map(repr, known)) or "none"
    return InputError(f"{flag}: flow {name!r} does not {where}; flows that do: {names}")


class BridgePublisher:
    """This publishes for a bridge. Samples pass while messages wait, and neither can pile up."""

    def __init__(self, drops: Drops, lifetime_s: float | None) -> None:
        self.flow: str | None = None
        """An empty name means that no flow leads back."""
        self._drops, self._lifetime_s = drops, lifetime_s
        self._changed = threading.Condition()
        self._samples: dict[str, Outgoing] = {}
        self._messages: deque[Outgoing] = deque()
        self._bytes = 0
        self._retry_at = 0.0

    def offer(self, item: Outgoing) -> None:
        """Any thread may call this. It never waits for the agent."""
        limit = MAX_MESSAGE_BYTES if item.is_reliable else MAX_PAYLOAD_BYTES
        if len(item.payload) > limit:
            self._drop(item, "oversized", f"it has {len(item.payload)} bytes of {limit} allowed")
        elif not self._keep(item):
            self._drop(item, "overflow", "too much is waiting for the agent already")

    def run(self, client: Client, stop: threading.Event) -> None:
        checked_at = time.monotonic()
        while not stop.is_set():
            with self._changed:
                if not (self._samples or self._has_message_due()):
                    self._changed.wait(_RETRY_S if self._messages else POLL_S)
            try:
                self._publish_some(client)
                if time.monotonic() > checked_at + POLL_S:
                    checked_at = time.monotonic()
                    client.flush(timeout_s=0)
            except DeliveryError as error:
                self._drops.note("undelivered", str(error), len(error.numbers))
            except ConnectionError as error:
                self._drops.warn("agent", f"{error}; waiting for it")
                stop.wait(_RETRY_S)

    def close(self) -> None:
        # A message that has `on_done` stays with its sender until that is called.
        if left := sum(item.on_done is None for item in self._messages):
            self._drops.note("stopped", f"{left} messages had not reached the agent yet", left)

    def _keep(self, item: Outgoing) -> bool:
        with self._changed:
            former = None if item.is_reliable else self._samples.get(item.topic)
            added = len(item.payload) - (len(former.payload) if former else 0)
            has_place = (
                len(self._messages) < MOST_WAITING_MESSAGES
                if item.is_reliable
                else former is not None or len(self._samples) < MAX_TOPICS
            )
            if not has_place or self._bytes + added > MOST_WAITING_BYTES:
                return False
            self._bytes += added
            if item.is_reliable:
                self._messages.append(item)
            else:
                self._samples[item.topic] = item
            self._changed.notify()
            return True

    def _has_message_due(self) -> bool:
        return bool(self._messages) and time.monotonic() >= self._retry_at

    def _publish_some(self, client: Client) -> None:
        """Publish one sample and one message, so that neither kind holds the other up."""
        with self._changed:
            sample = next(iter(self._samples.values()), None)
        if sample is not None:
            self._publish(client, sample)
            with self._changed:
                newest = self._samples.pop(sample.topic)
                if newest is sample:
                    self._bytes -= len(sample.payload)
                else:
                    self._samples[sample.topic] = newest
        if self._has_message_due():
            try:
                self._publish(client, self._messages[0])
            except QueueFullError as error:
                self._drops.warn("full", str(error))
                self._retry_at = time.monotonic() + _RETRY_S
                return
            with self._changed:
                self._bytes -= len(self._messages.popleft().payload)

    def _publish(self, client: Client, item: Outgoing) -> None:
        if self.flow == "":
            remedy = "add one with `sampling: application`"
            self._drop(item, "refused", f"no flow leads back to the source of --flow; {remedy}")
            return
        try:
            client.publish(
                item.payload,
                self.flow,
                sampled_at=item.sampled_at,
                topic=item.topic,
                reliable=item.is_reliable,
                lifetime_s=self._lifetime_s if item.is_reliable else None,
            )
        except ConnectionError:  # A temporary refusal is an `InputError` too.
            raise
        except InputError as error:
            self._drop(item, "refused", str(error))
        else:
            if item.on_done is not None:
                item.on_done()

    def _drop(self, item: Outgoing, cause: str, why: str) -> None:
        what = "message" if item.is_reliable else "sample"
        what += f" of {item.topic!r}" if item.topic else ""
        self._drops.note(cause, f"dropped a {what}: {why}")
        if item.on_done is not None:
            item.on_done()


class BridgeSubscriber:
    """This subscribes for a bridge, and takes only as fast as the bridge passes things on."""

    def __init__(self, bridge: BaseBridge, lifetime_s: float | None) -> None:
        self.flows: tuple[str, ...] | None = None
        self._bridge, self._lifetime_s = bridge, lifetime_s

    def run(self, client: Client, stop: threading.Event) -> None:
        bridge, since = self._bridge, time.monotonic()
        while not stop.is_set():
            if not bridge.is_ready():
                stop.wait(_RETRY_S / 5)
                since = time.monotonic()
                continue
            try:
                update = client.receive(self.flows, topic=bridge.topic, timeout_s=POLL_S)
            except DeliveryError as error:
                bridge.drops.note("undelivered", str(error))
                continue
            except (ConnectionError, InputError) as error:
                bridge.drops.warn("agent", f"{error}; waiting for it")
                stop.wait(_RETRY_S)
                since = time.monotonic()
                continue
            if update is None:
                continue
            is_expired = self._lifetime_s is not None and update.age_s > self._lifetime_s
            is_left_over = not update.reliable and update.sampled_at < since - _STALE_S
            if (is_expired or is_left_over) and not bridge.is_lasting(update):
                what = "message" if update.reliable else "sample"
                bridge.drops.note("stale", f"dropped a {what} that was {update.age_s:.1f} s old")
            else:
                bridge.emit(update, stop)
