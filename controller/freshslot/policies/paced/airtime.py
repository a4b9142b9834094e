"""What a frame costs when it contends for the channel, as in 802.11."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from freshslot_agent.internal import wire

Vector = NDArray[np.float64]
_Number = TypeVar("_Number", float, Vector)

UNICAST_TRIES = 7
HOST_US = 100
"""A host is taken to need this long to send a frame, and again to read one."""
_BACK_OFF_SHARE = 0.38
"""This share of an empty unicast's first try is back-off, which doubles with each retry."""
_SILENT_SHARE = 0.8
"""This share of an empty unicast's try is not the frame itself, but waiting and the ACK."""
_UNCOLLIDED_SHARE = 0.9
_TRIES_PER_TURN = 4
"""Routes are chosen as if small updates were sent this many tries apart."""
USUAL_RADIO = wire.Contention(True, True, wire.ChannelTime(200, 150), wire.ChannelTime(200, 1350))
"""This is 802.11a, with unicasts at 54 Mbit/s and broadcasts at 6."""


class FrameCost(NamedTuple):
    try_us: float
    """The first try takes this long."""
    back_off_us: float
    """This part of it is back-off."""
    signal_us: float
    """This part of it is the frame itself."""
    reliability: float
    """A try that does not collide arrives with this chance."""
    most_tries: int

    @property
    def chance(self) -> float:
        """Return the chance that some try arrives."""
        return 1 - (1 - self.reliability) ** self.most_tries

    @property
    def tries(self) -> float:
        return sum((1 - self.reliability) ** before for before in range(self.most_tries))

    @property
    def air_us(self) -> float:
        """Return how long the frame keeps other senders off the channel, over all its tries."""
        return self.tries * self.try_us

    @property
    def radio_us(self) -> float:
        """Return how long it keeps its own radio busy, which includes the longer back-offs."""
        return service_us(self.try_us, self.back_off_us, 1 - self.reliability, self.most_tries)[0]


def service_us(
    try_us: _Number, back_off_us: _Number, loss: _Number, most_tries: int
) -> tuple[_Number, _Number]:
    """Return the mean time that a radio spends on a frame, and the mean of its square."""
    mean_us = square_us2 = spent_us = try_us * 0
    for before in range(most_tries):
        step_us, chance = try_us + back_off_us * (2**before - 1), loss**before
        mean_us = mean_us + chance * step_us
        square_us2 = square_us2 + chance * step_us * (2 * spent_us + step_us)
        spent_us = spent_us + step_us
    return mean_us, square_us2


def tries_of(radio: wire.Contention) -> int:
    return UNICAST_TRIES if radio.can_unicast else 1


def frame_cost(
    radio: wire.Contention, frame_bytes: float, reliability: float, is_unicast: bool
) -> FrameCost:
    try_us = max((radio.unicast if is_unicast else radio.broadcast).of(frame_bytes), 1)
    empty_us = min(radio.unicast.frame_us, try_us)
    return FrameCost(
        try_us=try_us,
        back_off_us=_BACK_OFF_SHARE * empty_us,
        signal_us=try_us - _SILENT_SHARE * empty_us,
        reliability=reliability,
        most_tries=tries_of(radio) if is_unicast else 1,
    )


def hop_age_us(reliability: float, payload_bytes: float) -> float:
    """Return the age that a link of a usual Wi-Fi network adds to a flow.

    A rare long back-off holds up every update behind it, so it counts by its square. That matters
    less to large updates, which are sent seldom.
    """
    cost = frame_cost(USUAL_RADIO, payload_bytes, _UNCOLLIDED_SHARE * reliability, is_unicast=True)
    mean_us, square_us2 = service_us(
        cost.try_us, cost.back_off_us, 1 - cost.reliability, cost.most_tries
    )
    turn_us = _TRIES_PER_TURN * cost.try_us**2 / USUAL_RADIO.unicast.frame_us
    return (2 * HOST_US + mean_us + square_us2 / (2 * turn_us)) / max(cost.chance, 1e-9)
