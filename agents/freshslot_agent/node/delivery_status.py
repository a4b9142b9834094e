"""Exchange, in pings and pongs, what a source needs to know of its destinations."""

from __future__ import annotations

from typing import Callable, NamedTuple

from freshslot_agent.node.config import RunConfig
from freshslot_agent.protocol.messages import AckNote

_PINGS_PER_ACK = 3


class DeliveryStatus(NamedTuple):
    """The controller has said what all of a flow's destinations hold, of those that are up."""

    sampled_local_us: int
    """Each holds an update that is dated to this time or later."""
    is_newest: bool
    """Each holds the update that was published last."""
    membership: int
    """This changes whenever one of the flow's ends comes, goes or restarts."""
    acks: tuple[AckNote, ...]


class DeliveryTracker:
    def __init__(self) -> None:
        self._followers: dict[str, Callable[[DeliveryStatus], None]] = {}
        self._acks: dict[str, tuple[bytes, int]] = {}
        """Each flow's acknowledgement goes in this many more pings."""

    def follow(self, flow: str, on_status: Callable[[DeliveryStatus], None]) -> None:
        self._followers[flow] = on_status

    def unfollow(self, flow: str) -> None:
        self._followers.pop(flow, None)

    def is_followed(self, flow: str | None) -> bool:
        return flow in self._followers

    def acknowledge(self, flow: str, ack: bytes) -> None:
        self._acks[flow] = ack, _PINGS_PER_ACK

    def followed(self, config: RunConfig) -> tuple[int, ...]:
        return tuple(n for n in config.own_flows if config.flows[n].name in self._followers)

    def take_acks(self, config: RunConfig, node: str) -> tuple[AckNote, ...]:
        """Return the acknowledgements for a ping that this node is about to send."""
        acks = self._acks
        self._acks = {name: (ack, left - 1) for name, (ack, left) in acks.items() if left > 1}
        rows = config.flows.values() if acks else ()
        return tuple(AckNote(r.number, node, acks[r.name][0]) for r in rows if r.name in acks)

    def tell(self, flow: str, status: DeliveryStatus) -> None:
        if follower := self._followers.get(flow):
            follower(status)
