"""Read the controller's list of keys again.

The list changes only if the whole reload does. But where nodes may join, a new node's key counts as
soon as it is in the file.
"""

import logging
import os
from collections.abc import Callable
from functools import partial

from freshslot.daemon.loop import Server
from freshslot_agent import InputError
from freshslot_agent.internal import is_credential, key_for

log = logging.getLogger("freshslot.daemon")

TakeKeys = Callable[[], set[str]]
"""Calling this puts a list in force, and returns the nodes whose keys it withdraws."""


def keep_keys() -> set[str]:
    """Leave the keys as they are, and so withdraw none."""
    return set()


def read_key_list(path: str | None, server: Server) -> TakeKeys:
    if path is not None and is_credential(path):
        raise InputError(
            f"{path} is the copy that systemd made at the start, so a revoked key would go on "
            "working; restart the service, or give --key the file itself, as "
            "deploy/systemd/freshslot-controller.service does"
        )
    key = key_for(path, "controller")
    if key is None:
        return keep_keys
    if key.public != server.public_key:
        raise InputError(f"{path} now holds another key; restart the daemon to use it")
    return partial(server.authorize, key)


class KeyFile:
    """The file is read only once it has changed, so a stranger's attempts cost next to nothing."""

    def __init__(self, path: str | None, server: Server) -> None:
        self._path, self._server = path, server
        self._version: tuple[int, int] | None = None

    def admit_new_keys(self) -> None:
        if self._path is None:
            return
        try:
            facts = os.stat(self._path)
            if self._version != (version := (facts.st_ino, facts.st_ctime_ns)):
                self._version = version
                key = key_for(self._path, "controller")
                if key is not None and key.public == self._server.public_key:
                    self._server.admit_nodes(key)
        except InputError as error:
            log.error("no new key was admitted: %s", error)
        except OSError:
            pass  # The key is then turned away, and the log says so.
