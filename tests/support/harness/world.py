"""True time, the processes that live in it, and the control path between them."""

import heapq
import itertools
from dataclasses import dataclass


class World:
    def __init__(self, rng):
        self.rng = rng
        self.now = 0
        self._events = []
        self._order = itertools.count()

    def at(self, time, action, *args):
        heapq.heappush(self._events, (max(int(time), self.now), next(self._order), action, args))

    def run_until(self, end):
        events = self._events
        while events and events[0][0] <= end:
            self.now, _, action, args = heapq.heappop(events)
            action(*args)
        self.now = end


class Process:
    """Has a clock of its own, and handles nothing while it is stalled or dead."""

    def __init__(self, world, offset, drift):
        self.world, self.offset, self.drift = world, offset, drift
        self.alive = True
        self.logic = None
        self.queue_us = 0
        """What each message waits before this process reads it."""
        self._stalled_until = 0
        self._backlog = []
        self._wake_at = None
        self._idle_wakes = 0

    def clock(self):
        return int(self.world.now * (1 + self.drift)) + self.offset

    def stall(self, duration):
        self._stalled_until = max(self._stalled_until, self.world.now + duration)

    def handle(self, action, *args):
        if not self.alive:
            return
        if self.world.now < self._stalled_until:
            if not self._backlog:
                self.world.at(self._stalled_until, self._catch_up)
            self._backlog.append((action, args))
            return
        if self._backlog:
            self._backlog.append((action, args))
            self._catch_up()
            return
        action(*args)
        self.flush()
        wake_at = int((self.logic.deadline_us - self.offset) / (1 + self.drift)) + 2
        if wake_at != self._wake_at:
            self._wake_at = wake_at
            self.world.at(wake_at, self._wake, wake_at)

    def _catch_up(self):
        """In order, but the radio first, as the real agent does."""
        backlog, self._backlog = self._backlog, []
        for action, args in sorted(backlog, key=lambda each: each[0].__name__ != "hear"):
            self.handle(action, *args)

    def _wake(self, wake_at):
        if wake_at == self._wake_at:
            self._wake_at = None
            self._idle_wakes = self._idle_wakes + 1 if wake_at < self.world.now - 10**7 else 0
            assert self._idle_wakes < 1000, "the logic keeps asking to be woken in the past"
            self.handle(self.advance)

    def advance(self):
        self.logic.advance(self.clock())


@dataclass
class Path:
    """One node's control path. Jitter beyond the gap between messages reorders them."""

    world: World
    delay: int
    jitter: int = 0
    usual_jitter: int = 0
    lost_kinds: tuple = ()
    loss: float = 0.0
    duplication: float = 0.0
    cut_until: int = 0
    """Messages are lost until then."""
    held_until: int = 0
    """Messages wait until then and arrive in a rush, as from a TCP buffer."""

    def carry(self, process, action, *args):
        world, rng = self.world, self.world.rng
        if world.now < self.cut_until or (self.loss and rng.random() < self.loss):
            return
        if self.lost_kinds and args[-1][1] in self.lost_kinds:  # the byte after the array's header
            return
        for _ in range(2 if self.duplication and rng.random() < self.duplication else 1):
            arrival = max(world.now, self.held_until) + self.delay + self.jitter * rng.random() ** 3
            world.at(arrival + process.queue_us, process.handle, action, *args)
