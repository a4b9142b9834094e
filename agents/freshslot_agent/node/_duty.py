"""A duty cycle, kept with a bucket of airtime that starts empty.

An agent that has just started cannot know what it sent before, and with an empty bucket need not.
"""

from __future__ import annotations

_DEPTH_SHARE = 0.02
"""Of a window's airtime. What may be sent at once is lost to the rate."""


def bucket(share: float, window: float, slot: float) -> tuple[float, float]:
    """The rate and the depth with which no window holds more than its share of airtime.

    All times are in one unit, and no frame is longer than `slot`.
    """
    depth = max(slot, _DEPTH_SHARE * share * window)
    return (share * window - depth) / (window + 2 * slot), depth
