"""What every bridge has: a side that faces its programs, and a count of what it drops."""

from __future__ import annotations

import logging
import threading
from abc import ABC, abstractmethod
from collections import Counter
from typing import Callable, NamedTuple

from freshslot_agent.apps.client import Update
from freshslot_agent.runtime.logs import RateLimitedLog
from freshslot_agent.runtime.reactor import system_us

log = logging.getLogger("freshslot.bridge")

POLL_S = 0.25
"""No thread of a bridge waits longer than this without looking whether it should stop."""


class HostPort(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Outgoing(NamedTuple):
    """A program has given this to the bridge, for the agent."""

    topic: str
    payload: bytes
    sampled_at: float
    is_reliable: bool = False
    on_done: Callable[[], None] | None = None
    """This is called once the agent has the message, or the bridge has dropped it."""


class Drops:
    """Any thread may count and log here what the bridge could not pass on."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._log = RateLimitedLog(log)

    def note(self, cause: str, detail: str, count: int = 1) -> None:
        with self._lock:
            self._counts[cause] += count
        self.warn(cause, detail)

    def warn(self, subject: str, detail: str) -> None:
        with self._lock:
            self._log.warn(subject, system_us(), "%s", detail)

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)


class BaseBridge(ABC):
    """One thread runs `listen`, and another calls `emit`."""

    topic: str | None = None
    """The bridge takes these topics from the agent. A prefix lets bridges share a flow."""
    publishes = subscribes = True

    def __init__(self, drops: Drops) -> None:
        self.drops = drops

    @abstractmethod
    def listen(self, offer: Callable[[Outgoing], None], stop: threading.Event) -> None:
        """Offer what the programs send, until `stop` is set."""

    @abstractmethod
    def is_ready(self) -> bool:
        """Say whether `emit` has somewhere to send to. Until then, messages wait in the agent."""

    @abstractmethod
    def emit(self, update: Update, stop: threading.Event) -> None:
        """Hand an update to the programs, or count it as dropped."""

    def is_lasting(self, update: Update) -> bool:
        """Say whether programs want this update however old it is."""
        return False

    @abstractmethod
    def close(self) -> None: ...
