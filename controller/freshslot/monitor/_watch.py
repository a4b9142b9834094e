"""Follow a daemon in a terminal."""

import os
import time
from collections.abc import Callable
from typing import TextIO

from freshslot._text import clip, host_and_port
from freshslot.monitor._status import (
    NoAnswerError,
    State,
    fetch_state,
    problem_lines,
    status_line,
    status_lines,
)

FRAME_S = 0.15
LINE_EVERY_S = 2.0
_FETCH_TIMEOUT_S = 2.0
_LINES_BESIDE_PAIRS = 9


def watch(address: tuple[str, int], stream: TextIO, keep_going: Callable[[], bool]) -> None:
    """Show the ages until `keep_going` says no. Silent until the daemon first answers."""
    moving = stream.isatty() and os.environ.get("TERM") != "dumb"
    view = _MovingView(stream) if moving else _PlainView(stream)
    answered_s: float | None = None
    try:
        while keep_going():
            asked_s = time.monotonic()
            try:
                state = fetch_state(address, _FETCH_TIMEOUT_S)
            except NoAnswerError:
                # A run that has just ended is no news: its summary is about to follow.
                if answered_s is not None and time.monotonic() - answered_s > LINE_EVERY_S:
                    view.show_gone(f"no answer from {host_and_port(address)}; still trying")
            else:
                answered_s = time.monotonic()
                view.show(state)
                # A big network's state is costly to make, so ask for it less often.
                asked_s += min(4 * (answered_s - asked_s), LINE_EVERY_S)
            next_s = asked_s + (FRAME_S if moving else LINE_EVERY_S / 4)
            while (left_s := next_s - time.monotonic()) > 0 and keep_going():
                time.sleep(min(left_s, 0.05))
    finally:
        view.close()


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "replace").decode(encoding))
    stream.flush()


class _PlainView:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._next_line_s = 0.0
        self._last_line = ""

    def show(self, state: State) -> None:
        # Until the daemon's first status has reached the observer, there is nothing true to say.
        if state["phase"] != "starting" and time.monotonic() >= self._next_line_s:
            self._next_line_s = time.monotonic() + LINE_EVERY_S
            self._print(status_line(state))

    def show_gone(self, words: str) -> None:
        self._print(words)

    def close(self) -> None:
        pass

    def _print(self, line: str) -> None:
        if line != self._last_line:
            self._last_line = line
            _write(self._stream, line + "\n")


class _MovingView:
    """The cursor rests on a blank line above the view, so log lines land there and are kept."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def show(self, state: State) -> None:
        size = self._size()
        columns = max(size.columns - 1, 20)
        room = size.lines - _LINES_BESIDE_PAIRS - len(problem_lines(state, columns))
        self._draw(status_lines(state, max(room, 1), columns))

    def show_gone(self, words: str) -> None:
        self._draw([words])

    def close(self) -> None:
        _write(self._stream, "\r\x1b[J")

    def _size(self) -> os.terminal_size:
        try:
            columns, lines = os.get_terminal_size(self._stream.fileno())
        except OSError:
            columns = lines = 0
        return os.terminal_size((columns or 80, lines or 24))

    def _draw(self, lines: list[str]) -> None:
        size = self._size()
        lines = lines[: max(size.lines - 1, 1)]
        body = "".join(f"\n{clip(line, size.columns - 1)}\x1b[K" for line in lines)
        _write(self._stream, f"\r\x1b[K{body}\x1b[J\x1b[{len(lines)}A\r")
