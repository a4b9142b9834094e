"""Reads packets with the times at which the kernel took them from the device.

A frame may wait long for the agent to wake, and that wait would pass for an error of its clock.
"""

from __future__ import annotations

import socket
import struct
import time
from contextlib import suppress

from freshslot_agent.runtime.reactor import monotonic_us

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("LL")
_ROOM_FOR_A_TIMESTAMP = 64
_MOST_SLEW = 1.11
"""NTP may make the kernel's clocks run this much faster than the one that slots keep."""


def ask_for_timestamps(sock: socket.socket) -> None:
    with suppress(OSError):  # User-mode emulators lack the option.
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


class PacketReader:
    def __init__(self) -> None:
        # A new buffer for each packet, cut down to its size, would fragment the heap.
        self._buffer = memoryview(bytearray(2**16))

    def read(self, sock: socket.socket) -> tuple[bytes, int | None]:
        """Return a packet and, if the kernel gives it, its wall-clock time in nanoseconds."""
        size, notes, _, _ = sock.recvmsg_into([self._buffer], _ROOM_FOR_A_TIMESTAMP)
        packet = bytes(self._buffer[:size])
        for level, kind, value in notes:
            if (level, kind, len(value)) == (socket.SOL_SOCKET, _SO_TIMESTAMPNS, _TIMESPEC.size):
                seconds, nanoseconds = _TIMESPEC.unpack(value)
                return packet, seconds * 1_000_000_000 + nanoseconds
        return packet, None


class ArrivalTimes:
    """This puts timestamps on the clock that slots keep, and never dates a frame too early.

    Timestamps are on the wall clock, which may step while a frame waits. A step shows as a change
    in that clock's lead over the monotonic one, and the smaller lead gives the later arrival.
    """

    def __init__(self) -> None:
        self._stamps_ns: dict[bytes, int | None] = {}
        self._lead_ns = self._lead_when_empty_ns = _wall_lead_ns()

    def note(self, stamps_ns: dict[bytes, int | None], is_empty: bool) -> None:
        """Take the frames just read, and whether the sockets have no more."""
        lead_ns = _wall_lead_ns()
        self._stamps_ns, self._lead_ns = stamps_ns, min(lead_ns, self._lead_when_empty_ns)
        self._lead_when_empty_ns = lead_ns if is_empty else self._lead_ns

    def arrived_by_us(self, frame: bytes) -> int | None:
        stamp_ns = self._stamps_ns.get(frame)
        if stamp_ns is None:
            return None
        waited_ns = max(0, time.monotonic_ns() + self._lead_ns - stamp_ns)
        return monotonic_us() - int(waited_ns / _MOST_SLEW) // 1000


def _wall_lead_ns() -> int:
    """The wall clock is read first, so that being held up can only make the lead seem smaller."""
    return time.time_ns() - time.monotonic_ns()
