"""What the nodes have said of their radios, for the choice of a policy."""

from collections.abc import Mapping
from typing import NamedTuple

from freshslot_agent.internal import wire


class Radios(NamedTuple):
    """These radios all sense the carrier and share real air, so that pacing is open to them."""

    by_node: Mapping[str, wire.Contention]
    """Only the nodes that have connected are here."""
    mtu: int
    work_us: int | None
    """The slowest host takes this long over a frame, or None if none was measured."""
    duty_shares: Mapping[str, float]

    def of(self, node: str) -> wire.Contention:
        """A node that has yet to connect is taken to be like the slowest."""
        return self.by_node.get(node) or max(self.by_node.values(), key=lambda each: each.unicast)
