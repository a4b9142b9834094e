"""The bridges whose programs speak UDP share this socket."""

from __future__ import annotations

import contextlib
import socket
import sys
import threading
import time
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, Callable

from freshslot_agent.apps.client import Update
from freshslot_agent.bridges.base import POLL_S, BaseBridge, Drops, HostPort, Outgoing
from freshslot_agent.errors import RunError

_SO_RXQ_OVFL = 40
"""With this option, Linux tells how many datagrams it has dropped for lack of room."""
_BUFFER_BYTES = 2**20
_MOST_PROGRAMS = 8
_SILENCE_S = 10.0


class DatagramBridge(BaseBridge):
    """The bridge listens at the address and answers whoever sends there, or else sends there."""

    def __init__(self, drops: Drops, address: HostPort, is_listening: bool) -> None:
        super().__init__(drops)
        self._address, self._is_listening = address, is_listening
        self._heard_at: dict[Any, float] = {}
        self._overruns = 0
        self._socket = _open(address, is_listening)

    @abstractmethod
    def translate(self, datagram: bytes, sampled_at: float) -> Iterable[Outgoing]: ...

    def listen(self, offer: Callable[[Outgoing], None], stop: threading.Event) -> None:
        buffer = memoryview(bytearray(2**16))
        while not stop.is_set():
            try:
                size, notes, _, sender = self._socket.recvmsg_into([buffer], socket.CMSG_SPACE(4))
            except socket.timeout:
                continue
            except OSError as error:  # It is about a datagram that this socket sent.
                self._note_unsent(error)
                continue
            now = time.monotonic()
            for _, _, count in notes:
                self._note_overruns(int.from_bytes(count, sys.byteorder))
            self._note_program(sender, now)
            for item in self.translate(bytes(buffer[:size]), now) if self.publishes else ():
                offer(item)

    def is_ready(self) -> bool:
        return not self._is_listening or bool(self._heard_at)

    def emit(self, update: Update, stop: threading.Event) -> None:
        try:
            if self._is_listening:
                for program in self._heard_at:
                    self._socket.sendto(update.payload, program)
            else:
                self._socket.send(update.payload)
        except OSError as error:
            self._note_unsent(error)

    def close(self) -> None:
        self._socket.close()

    def _note_program(self, sender: Any, now: float) -> None:
        """The table is replaced and never changed, since the other thread reads it."""
        others = [
            it for it in self._heard_at.items() if it[0] != sender and it[1] > now - _SILENCE_S
        ]
        self._heard_at = dict([*others[1 - _MOST_PROGRAMS :], (sender, now)])

    def _note_overruns(self, overruns: int) -> None:
        if count := (overruns - self._overruns) % 2**32:
            self.drops.note("overflow", f"{count} datagrams came too fast to be read", count)
        self._overruns = overruns

    def _note_unsent(self, error: OSError) -> None:
        cause = "no program listens" if isinstance(error, ConnectionRefusedError) else error
        self.drops.note("unsent", f"dropped a datagram for {self._address}: {cause}")


def _open(address: HostPort, is_listening: bool) -> socket.socket:
    with contextlib.ExitStack() as on_failure:
        try:
            # Programs that are told `localhost` mostly use IPv4, which has the lower number.
            family, *_, where = min(socket.getaddrinfo(*address, type=socket.SOCK_DGRAM))
            opened = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            with contextlib.suppress(OSError):
                opened.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
            opened.settimeout(POLL_S)
            (opened.bind if is_listening else opened.connect)(where)
        except OSError as error:
            flag = "--listen" if is_listening else "--send"
            raise RunError(f"{flag} {address}: {error.strerror}; give another address") from None
        on_failure.pop_all()
    return opened
