"""Waits for descriptors with a timeout finer than the millisecond of poll and epoll."""

from __future__ import annotations

import select
import selectors
import time
from typing import Callable

_LONGEST_WAIT_US = 250_000
_MOST_SELECTED_DIRECTLY = 24
_SELECT_LIMIT = 1024


def monotonic_us() -> int:
    return time.monotonic_ns() // 1000


class Reactor:
    """Make it before opening many files: `select` needs its descriptor to be a low one."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._callbacks: dict[int, Callable[[], None]] = {}
        self._readers: list[int] | None = []
        """All the descriptors, while `select` can wait on them itself and save a system call."""
        self._writers: set[int] = set()

    def watch(self, fd: int, on_ready: Callable[[], None], writing: bool = False) -> None:
        """Call `on_ready` whenever `fd` is readable, or with `writing` also writable."""
        self.unwatch(fd)
        self._selector.register(fd, selectors.EVENT_READ | writing * selectors.EVENT_WRITE)
        self._callbacks[fd] = on_ready
        if writing:
            self._writers.add(fd)
        self._choose_how_to_wait()

    def unwatch(self, fd: int) -> None:
        if self._callbacks.pop(fd, None) is not None:
            self._selector.unregister(fd)
            self._writers.discard(fd)
            self._choose_how_to_wait()

    def wait(self, timeout_us: int) -> None:
        timeout_s = min(max(timeout_us, 0), _LONGEST_WAIT_US) / 1e6
        if self._readers is not None:
            ready = select.select(self._readers, (), (), timeout_s)[0]
        elif not timeout_s or select.select([self._selector.fileno()], (), (), timeout_s)[0]:
            ready = [key.fd for key, _ in self._selector.select(0)]
        else:
            return
        for fd in ready:
            on_ready = self._callbacks.get(fd)  # an earlier callback may have unwatched it
            if on_ready is not None:
                on_ready()

    def close(self) -> None:
        self._selector.close()

    def _choose_how_to_wait(self) -> None:
        fds = self._callbacks
        few = len(fds) <= _MOST_SELECTED_DIRECTLY and max(fds, default=0) < _SELECT_LIMIT
        self._readers = list(fds) if few and not self._writers else None
