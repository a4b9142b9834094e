"""What a planner decides: one sender's frame in one slot."""

from typing import NamedTuple


class Transmission(NamedTuple):
    flow: int
    sender: int
    receivers: tuple[int, ...]
    """Everyone at whom the frame counts. The interference rule protects them all."""
    more_flows: tuple[int, ...] = ()
    """With packing: the other flows worth carrying, the worthiest first."""

    @property
    def flows(self) -> tuple[int, ...]:
        return (self.flow, *self.more_flows)
