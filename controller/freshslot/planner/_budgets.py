"""What each node's duty cycle allows, in frames."""

import math
from collections.abc import Sequence

import numpy as np

from freshslot.planner._transmission import Timetable, Transmission
from freshslot.scenario._numbering import Network, duty_shares
from freshslot_agent._internal import duty_bucket

PROBE_SHARE = 0.025
_MOST_AT_ONCE = 16
_CLOCK_MARGIN = 0.995


class Budgets:
    """Until a node's airtime is known, a frame is taken to fill its slot."""

    def __init__(self, network: Network) -> None:
        self._scenario = scenario = network.scenario
        self._shares = duty_shares(scenario)
        self.rate = np.ones(len(self._shares))
        """Frames a slot; 1 where nothing limits a node."""
        self.depth = np.ones(len(self._shares))
        """The most frames that it may save up."""
        for node in range(len(self._shares)):
            self.set_airtime(node, 1.0)

    def set_airtime(
        self, node: int, slots: float, rate: float = math.inf, depth: float = math.inf
    ) -> None:
        """Of the longest frame that the node is asked to send, with its own bucket, if any."""
        if self._shares[node] < 1:
            window = self._scenario.duty_window_s / self._scenario.slot_s
            rate, depth = map(min, (rate, depth), duty_bucket(self._shares[node], window, 1.0))
        self.rate[node] = min(_CLOCK_MARGIN * rate / slots, 1.0)
        self.depth[node] = min(max(depth / slots, 1.0), _MOST_AT_ONCE)


def with_rests(table: Timetable, rates: Sequence[float], depths: Sequence[float]) -> Timetable:
    """With the idle slots that duty cycles need, so that a period ends with all savings full."""
    slots: list[tuple[Transmission, ...]] = []
    full_at = dict.fromkeys((node for node, rate in enumerate(rates) if rate < 1), 0.0)
    for slot in table:
        limited = [sent.sender for sent in slot if sent.sender in full_at]
        ready = (full_at[node] - (depths[node] - 1) / rates[node] for node in limited)
        slots += [()] * (math.ceil(max(ready, default=0)) - len(slots))
        for node in limited:
            full_at[node] = max(full_at[node], len(slots)) + 1 / rates[node]
        slots.append(slot)
    first_sent = {sent.sender: at for at in reversed(range(len(slots))) for sent in slots[at]}
    period = max((full_at[node] - first_sent.get(node, 0) for node in full_at), default=0)
    return (*slots, *[()] * (math.ceil(period) - len(slots)))
