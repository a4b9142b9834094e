"""When a node next says hello or pings, and when it gives its connection up. Times are local."""

from __future__ import annotations

import random

from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.ping_clock import PingClock

_HELLO_US = 200_000
_RECONNECT_US, _LEASED_RECONNECT_US = 2_500_000, 15_000_000
"""A node on lease can wait, and on a lossy path TCP recovers sooner than a handshake ends."""
_MOST_QUICK_PINGS = 24
_LEAST_EARLY_GAP_US, _EARLY_PINGS_PER_PING = 100_000, 8


class Contact:
    def __init__(self, rng: random.Random, now_us: int) -> None:
        self.due_us = self.heard_us = self._pinged_us = now_us
        self._rng = rng
        self._pings = self._quick_pings = 0

    def is_lost(self, config: RunConfig | None, is_joined: bool, now_us: int) -> bool:
        patience_us = max(_RECONNECT_US, 4 * (config.welcome.ping_us if config else _HELLO_US))
        if config and config.welcome.is_timed_by_air and is_joined:
            patience_us = max(patience_us, min(_LEASED_RECONNECT_US, config.welcome.lease_us // 4))
        return now_us - self.heard_us > patience_us

    def note_heard(self, now_us: int) -> None:
        self.heard_us = now_us

    def hurry(self, due_us: int) -> None:
        self.due_us = due_us

    def ping_early(self, config: RunConfig) -> None:
        """The gap grows with the usual one, which is what the controller can bear."""
        gap_us = max(_LEAST_EARLY_GAP_US, config.welcome.ping_us // _EARLY_PINGS_PER_PING)
        self.due_us = min(self.due_us, self._pinged_us + gap_us)

    def after_hello(self, now_us: int) -> None:
        self.due_us = now_us + _HELLO_US

    def after_refusal(self, now_us: int) -> None:
        self.due_us = now_us + 5 * _HELLO_US

    def after_welcome(self, now_us: int) -> None:
        self.due_us, self._pings, self._quick_pings = now_us, 0, 0

    def after_ping(self, config: RunConfig, now_us: int) -> bool:
        """Return whether this ping is to carry a report."""
        self.due_us = now_us + self._jittered_us(config.welcome.ping_us)
        self._pinged_us = now_us
        self._pings += 1
        return self._pings % config.welcome.pings_per_report == 0

    def after_pong(self, config: RunConfig, clock: PingClock, span_us: int, now_us: int) -> None:
        """Pings start quick and slow down, so that no drift is extrapolated far beyond the span."""
        if self._quick_pings <= _MOST_QUICK_PINGS:
            pause_us = max(config.welcome.ping_us // 25, span_us // 4)
            if config.welcome.usual_ping_us:
                pause_us = min(pause_us, config.ping_us)
            is_silenced = clock.settled and not clock.synced  # until an outlier has been explained
            self.due_us = min(
                self.due_us, now_us if is_silenced else now_us + self._jittered_us(pause_us)
            )
        self._quick_pings = 0 if clock.synced else self._quick_pings + 1

    def _jittered_us(self, pause_us: int) -> int:
        """Nodes that joined together must not ping together."""
        return int(pause_us * self._rng.uniform(0.7, 1.0))
