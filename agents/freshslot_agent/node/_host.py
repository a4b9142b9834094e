"""What node logic needs from its surroundings, which may be real or virtual."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from freshslot_agent.node._config import RadioLimits, RunConfig
from freshslot_agent.radios._base import Peer

NEVER = 1 << 62


class Host(Protocol):
    radio: RadioLimits
    radio_ok: bool
    simulated: bool

    def send_control(self, message: bytes) -> None:
        """Send to the controller, or drop; never block."""

    def reconnect(self) -> None:
        """The controller has been silent for so long that the connection may be dead."""

    def welcomed(self, config: RunConfig) -> None:
        """Called before the radio's airtime is fitted to the slot."""

    def transmit(self, frame: bytes, receivers: Sequence[Peer], latest_local_us: int) -> int:
        """Hand a frame to the radio unless it is too late by now. Returns a result for SENT."""

    def deliver(self, flow: str, payload: bytes, sampled_local_us: int) -> None:
        """A fresher update has reached its destination."""
