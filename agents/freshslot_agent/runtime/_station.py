"""Node logic joined to a control connection and a clock: what real and simulated agents share."""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence

from freshslot_agent.node._config import RadioLimits, RunConfig
from freshslot_agent.node._node import Node
from freshslot_agent.radios._base import Peer
from freshslot_agent.runtime._keys import Key
from freshslot_agent.runtime._link import ControlLink
from freshslot_agent.runtime._reactor import Reactor, monotonic_us


class Station(ABC):
    radio: RadioLimits
    radio_ok = True
    simulated = False
    clock_offset_us = 0
    """How far the node's clock is ahead of this host's."""

    def __init__(self, name: str, endpoint: str, key: Key | None, reactor: Reactor) -> None:
        self.link = ControlLink(endpoint, key, reactor, self.service)
        self.node = Node(name, self, random.Random(), self.now_us())

    def now_us(self) -> int:
        return monotonic_us() + self.clock_offset_us

    def service(self) -> None:
        """Read what the controller has sent, and do what is due."""
        now_us = self.now_us()
        if now_us >= self.node.deadline_us:
            self.node.advance(now_us)
        if self.link.may_have_messages:
            self.link.drain(self.on_message)

    def on_message(self, data: bytes) -> None:
        self.node.on_message(data, self.now_us())

    def send_control(self, message: bytes) -> None:
        self.link.send(message)

    def reconnect(self) -> None:
        self.link.reconnect()

    def close(self) -> None:
        self.node.leave()
        self.link.close(linger_ms=200)

    @abstractmethod
    def welcomed(self, config: RunConfig) -> None: ...

    @abstractmethod
    def transmit(self, frame: bytes, receivers: Sequence[Peer], latest_local_us: int) -> int: ...

    @abstractmethod
    def deliver(self, flow: str, payload: bytes, sampled_local_us: int) -> None: ...
