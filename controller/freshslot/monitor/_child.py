"""The slot process's end of one observer process. Only `finish` ever waits."""

import contextlib
import socket
import subprocess
import sys
import time

MAX_BACKLOG_BYTES = 64 * 2**20
START_TIMEOUT_S = 60.0
STALL_TIMEOUT_S = 10.0
_SEND_BYTES = 2**19


class ObserverProcess:
    def __init__(self, listener: socket.socket | None, first_message: bytes) -> None:
        self._socket, theirs = socket.socketpair()
        descriptors = [theirs.fileno(), *([listener.fileno()] if listener else [])]
        command = [sys.executable, "-P", "-m", "freshslot.monitor._observer"]
        with theirs:
            try:
                # A group of its own keeps the terminal's signals away even while it starts. In a
                # session of its own, Linux's autogroups would undo its lower priority.
                self._process = subprocess.Popen(
                    [*command, *map(str, descriptors)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    pass_fds=descriptors,
                    process_group=0,
                )
            except OSError:
                self._socket.close()
                raise
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**22)
        self._socket.setblocking(False)
        self._backlog = bytearray()
        self._backlog_limit = MAX_BACKLOG_BYTES + len(first_message)
        self._patience_s = START_TIMEOUT_S
        self._silent_s = 0.0
        self.send(first_message)

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def behind(self) -> bool:
        return len(self._backlog) > _SEND_BYTES

    def send(self, message: bytes) -> None:
        self._backlog += message
        # An error means full, or that the observer is gone; `failure` tells which.
        with contextlib.suppress(OSError):
            del self._backlog[: self._socket.send(self._backlog[:_SEND_BYTES])]

    def failure(self, elapsed_s: float) -> str | None:
        """Why this observer must be replaced, given the time since the last call."""
        if (status := self._process.poll()) is not None:
            return f"ended on signal {-status}" if status < 0 else f"ended with status {status}"
        self._silent_s += elapsed_s
        with contextlib.suppress(OSError):
            if self._socket.recv(4096):
                self._silent_s, self._patience_s = 0.0, STALL_TIMEOUT_S
        if self._silent_s > self._patience_s:
            return f"has not answered for {self._silent_s:.0f} s"
        if len(self._backlog) > self._backlog_limit:
            return f"is {len(self._backlog) / 2**20:.0f} MB behind the run"
        return None

    def kill(self) -> None:
        self._process.kill()
        self._socket.close()
        self._backlog.clear()

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def finish(self, last_message: bytes, timeout_s: float) -> bool:
        """Hand over all that is left, and say whether the observer then ended well in time."""
        deadline = time.monotonic() + timeout_s
        try:
            self._socket.settimeout(timeout_s)
            self._socket.sendall(self._backlog + last_message)
            return self._process.wait(max(deadline - time.monotonic(), 0.1)) == 0
        except (OSError, subprocess.TimeoutExpired):
            return False
        finally:
            self.stop()

    def stop(self) -> None:
        self.kill()
        # Even a killed process stays for as long as a dead disk holds it.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1.0)
