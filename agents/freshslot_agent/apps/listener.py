"""Keep the application socket in the file system, and accept connections to it."""

from __future__ import annotations

import contextlib
import logging
import os
import socket
import stat
from typing import Callable

from freshslot_agent.apps import paths
from freshslot_agent.errors import InputError, RunError
from freshslot_agent.runtime.reactor import Reactor

log = logging.getLogger("freshslot.agent")

MAX_CLIENTS = 32
_MAX_PATH_BYTES = 107


class AppListener:
    def __init__(
        self, path: str, reactor: Reactor, on_connection: Callable[[socket.socket], None]
    ) -> None:
        """Raise InputError for a path that cannot be a socket, and RunError for one in use."""
        self.path = os.fspath(path)
        self._reactor, self._on_connection = reactor, on_connection
        self._complaint = ""
        self._adopt(_listen(self.path))

    def keep_reachable(self) -> None:
        """Make the socket again if it has been removed, as by a cleaner of /tmp."""
        if self._is_in_place():
            return
        try:
            os.makedirs(os.path.dirname(self.path) or ".", self._folder_mode, exist_ok=True)
            former = self._listener
            self._adopt(_listen(self.path))
        except (OSError, InputError, RunError) as error:
            if str(error) != self._complaint:
                log.warning("new applications cannot reach this agent: %s", error)
            self._complaint = str(error)
            return
        self._reactor.unwatch(former.fileno())
        former.close()
        self._complaint = ""
        log.warning("%s had been removed, and is made again", self.path)

    def close(self) -> None:
        if self._listener.fileno() < 0:
            return
        with contextlib.suppress(OSError):
            if self._is_in_place():
                os.unlink(self.path)
        self._reactor.unwatch(self._listener.fileno())
        self._listener.close()

    def _adopt(self, listener: socket.socket) -> None:
        self._file = os.stat(self.path)
        self._folder_mode = stat.S_IMODE(os.stat(os.path.dirname(self.path) or ".").st_mode)
        self._listener = listener
        self._reactor.watch(listener.fileno(), self._accept)

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.stat(self.path), self._file)
        except OSError:
            return False

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except OSError:
            return
        connection.setblocking(False)
        self._on_connection(connection)


def _listen(path: str) -> socket.socket:
    if not 0 < len(os.fsencode(path)) <= _MAX_PATH_BYTES:
        raise InputError(f"{path!r}: a socket's path has 1 to {_MAX_PATH_BYTES} bytes")
    listener = socket.socket(socket.AF_UNIX)
    try:
        _make_room(path)
        listener.bind(path)
        # The umask decides about the group. Nobody can connect before `listen`.
        os.chmod(path, os.stat(path).st_mode & 0o660)
        listener.listen(MAX_CLIENTS)
    except OSError as error:
        listener.close()
        raise RunError(f"{path}: {error.strerror}; choose another path with --socket") from None
    except InputError:
        listener.close()
        raise
    listener.setblocking(False)
    return listener


def _make_room(path: str) -> None:
    directory = os.path.dirname(path)
    if directory == paths.user_directory():
        os.makedirs(directory, mode=0o700, exist_ok=True)
        if not paths.is_private(directory):
            raise OSError(0, "other users control its folder")
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise InputError(f"{path} exists and is not a socket; give --socket a free path")
        if not paths.is_abandoned(path):
            raise OSError(0, "another agent listens there")
        os.unlink(path)
