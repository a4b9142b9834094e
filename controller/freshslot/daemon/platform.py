"""Gather all that a daemon takes from the machine, so that it can also run in virtual time."""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from freshslot.accounting.counters import Counters
from freshslot.accounting.feed import RunInfo, Sink
from freshslot.daemon.key_list import TakeKeys, keep_keys
from freshslot.daemon.replanning import JobRunner
from freshslot.daemon.worker import Worker


class RunSink(Sink, Protocol):
    def counters(self) -> Counters: ...

    def start_over(self, run: RunInfo) -> None:
        """Begin again before slot 0, once `slot: auto` has been settled."""


def _read_no_keys() -> TakeKeys:
    return keep_keys


@dataclass(frozen=True)
class Platform:
    now_us: Callable[[], int]
    """This clock counts from when the socket was bound."""
    stopwatch: Callable[[], float]
    """This times the controller's own work, in seconds."""
    rng: random.Random
    host: int | None
    """This digest tells the machine from others."""
    builder: Worker
    """This worker prepares reloads, commands and the choice of the slot."""
    writer: Worker
    """This worker writes checkpoints and the outcomes of reloads."""
    jobs: JobRunner
    freeze_heap: Callable[[], None]
    search_share: float | None
    """The search for a compatible set may take this share of a slot. None limits it by a count."""
    admits_keyless: bool = True
    """This is false if strangers can connect without a key."""
    read_keys: Callable[[], TakeKeys] = _read_no_keys
    """This reads the keys for a reload. It changes nothing, and raises if they are unusable."""
