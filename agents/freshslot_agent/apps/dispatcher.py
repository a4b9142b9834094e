"""Join programs to a node: plain samples pass straight through, and the rest by a `Multiplexer`.

This is logic, like the node's, so tests can run it in virtual time. Times are local.
"""

from __future__ import annotations

import random
from typing import TYPE_CHECKING

from freshslot_agent.apps.outgoing import OutgoingMessage
from freshslot_agent.apps.protocol import ENVELOPE_MARK, FlowAwayError
from freshslot_agent.apps.receive_buffer import (
    ReceiveBuffer,
    ReceivedMessage,
    ReceivedSample,
    Subscriber,
    Subscription,
)
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.deliveries import DATING_ERROR_US
from freshslot_agent.node.node import NodeLogic
from freshslot_agent.protocol.messages import NEVER

if TYPE_CHECKING:
    from freshslot_agent.apps.multiplexer import Multiplexer

_ENVELOPE_BYTES = 32
"""An envelope adds at most this much to one plain sample."""


class Dispatcher:
    def __init__(self, node: NodeLogic, rng: random.Random, now_us: int) -> None:
        self.node = node
        self.buffer = ReceiveBuffer()
        self.config: RunConfig | None = None
        """This is the last run's that was not a survey."""
        self._rng, self._started_us = rng, now_us
        self._plain: dict[str | None, tuple[bytes, int]] = {}
        self._multiplexer: Multiplexer | None = None

    @property
    def deadline_us(self) -> int:
        return NEVER if self._multiplexer is None else self._multiplexer.deadline_us

    def advance(self, now_us: int) -> None:
        if self._multiplexer is not None:
            self._multiplexer.advance(now_us)

    def configure(self, config: RunConfig) -> None:
        if config.welcome.survey:
            if self._multiplexer is not None:
                self._multiplexer.is_on_hold = True
            return
        self.config = config
        self.buffer.keep_samples_of({f.name for f in config.flows.values() if f.is_destination})
        starting = [config.flows[number].name for number in config.own_flows]
        if None in self._plain and len(starting) == 1:
            self._plain.setdefault(starting[0], self._plain[None])
        for name in self._plain.keys() - set(starting):
            del self._plain[name]
        if self._multiplexer is not None:
            self._multiplexer.configure(config)

    def publish(
        self, flow: str | None, topic: str, payload: bytes, sampled_us: int, now_us: int
    ) -> None:
        """Replace a topic's sample. Plain samples are those of the topic without a name."""
        if self.config is not None:
            flow = self.node.sources.resolve(flow, len(payload))
        is_shared = self._multiplexer is not None and flow and self._multiplexer.carries(flow)
        looks_like_copy = self._looks_like_copy(flow, payload, sampled_us)
        if topic or is_shared or looks_like_copy or payload.startswith(ENVELOPE_MARK):
            multiplexer = self._loaded_multiplexer()
            assert flow is not None
            multiplexer.publish(flow, topic, payload, sampled_us, now_us)
            return
        self.node.publish(flow, payload, sampled_us, now_us)
        if sampled_us >= self._plain.get(flow, (b"", -NEVER))[1]:
            self._plain[flow] = payload, sampled_us

    def send(self, flow: str | None, message: OutgoingMessage, now_us: int) -> None:
        self._loaded_multiplexer().send(self.node.sources.resolve(flow, 0), message, now_us)

    def deliver(self, flow: str, payload: bytes, sampled_us: int, now_us: int) -> None:
        if payload.startswith(ENVELOPE_MARK) and self.config is not None:
            self._loaded_multiplexer().open(flow, payload, sampled_us, now_us)
        else:
            self.buffer.put_sample(flow, "", payload, sampled_us)

    def incoming_named(self, name: str) -> list[str]:
        """A scenario's entry with `sources` stands for all its flows that end here."""
        rows = self.config.flows.values() if self.config else ()
        incoming = {row.name: row.source for row in rows if row.is_destination}
        members = [flow for flow, source in incoming.items() if flow == f"{name}/{source}"]
        return members if members and name not in incoming else [name]

    def take(
        self, subscriber: Subscriber, subscription: Subscription, now_us: int
    ) -> ReceivedSample | ReceivedMessage | None:
        if self._multiplexer is None:
            return self.buffer.take(subscriber, subscription, now_us)
        self._multiplexer.follow_clock(now_us)
        taken = self.buffer.take(subscriber, subscription, now_us)
        if isinstance(taken, ReceivedMessage):
            self.node.counters["received_messages"] += 1
            self._multiplexer.wake()
        return taken

    def close(self) -> None:
        if self._multiplexer is not None:
            self._multiplexer.close()

    def _looks_like_copy(self, flow: str | None, payload: bytes, sampled_us: int) -> bool:
        """Say whether the sample needs an envelope's serial number, to tell it from the last.

        Under a lease a sample may come two ways, so a destination drops what looks like a copy.
        A second frame for each sample would cost more freshness than the repeat brings.
        """
        if self.config is None or not self.node.fallback.has_had_terms or flow not in self._plain:
            return False
        last_payload, last_us = self._plain[flow]
        is_repeat = payload == last_payload and 0 < sampled_us - last_us < 2 * DATING_ERROR_US
        return is_repeat and len(payload) + _ENVELOPE_BYTES <= self.config.capacity

    def _loaded_multiplexer(self) -> Multiplexer:
        if self._multiplexer is None:
            if self.config is None:
                raise FlowAwayError("the agent has not joined a run yet; start the controller")
            from freshslot_agent.apps.multiplexer import Multiplexer  # Most agents never need it.

            self._multiplexer = Multiplexer(
                self.node, self.config, self.buffer, self._plain, self._rng, self._started_us
            )
        return self._multiplexer
