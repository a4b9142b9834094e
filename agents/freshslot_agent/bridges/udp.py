"""Take datagrams in on one node, and send them out on another."""

from __future__ import annotations

from collections.abc import Iterable

from freshslot_agent.bridges.base import Drops, HostPort, Outgoing
from freshslot_agent.bridges.datagrams import DatagramBridge


class UdpBridge(DatagramBridge):
    """Without a topic a datagram is a plain sample, so `publish` or `subscribe` can face it."""

    def __init__(
        self, drops: Drops, address: HostPort, is_listening: bool, topic: str, is_reliable: bool
    ) -> None:
        super().__init__(drops, address, is_listening)
        self.publishes, self.subscribes = is_listening, not is_listening
        self.topic, self._is_reliable = topic, is_reliable

    def translate(self, datagram: bytes, sampled_at: float) -> Iterable[Outgoing]:
        return [Outgoing(self.topic or "", datagram, sampled_at, self._is_reliable)]
