"""A sample may come both by the schedule and by a flood, and applications must get it once."""

from __future__ import annotations

from collections import deque
from collections.abc import Container
from typing import NamedTuple

from freshslot_agent.node.outputs import Deliver, Output

DATING_ERROR_US = 50_000
"""Two ways may date one sample this far apart, and further as it ages and the clocks drift."""
_AGE_PER_DRIFT = 1000


class _Delivered(NamedTuple):
    update: Deliver
    is_flooded: bool


class Deliveries:
    """Times are local."""

    def __init__(self, outputs: deque[Output]) -> None:
        self._outputs = outputs
        self._last: dict[str, _Delivered] = {}

    def offer(self, update: Deliver, is_flooded: bool, is_flood_awake: bool, now_us: int) -> None:
        last = self._last.get(update.flow)
        # A relay may pass on by the schedule what a flood has dated, so that stamp is inexact too.
        is_exact = not (is_flood_awake or (last and last.is_flooded))
        if last is None or is_exact or self._is_news(update, is_flooded, last, now_us):
            self._last[update.flow] = _Delivered(update, is_flooded)
            self._outputs.append(update)

    def keep_only(self, flows: Container[str]) -> None:
        self._last = {flow: last for flow, last in self._last.items() if flow in flows}

    def forget(self) -> None:
        self._last.clear()

    @staticmethod
    def _is_news(update: Deliver, is_flooded: bool, last: _Delivered, now_us: int) -> bool:
        later_us = update.sampled_local_us - last.update.sampled_local_us
        if update.payload != last.update.payload:
            return later_us > 0 or not (is_flooded or last.is_flooded)
        error_us = (now_us - update.sampled_local_us) // _AGE_PER_DRIFT
        return later_us > error_us + (0 if is_flooded and last.is_flooded else DATING_ERROR_US)
