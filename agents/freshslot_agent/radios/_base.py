"""The interface between the agent and a radio."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from freshslot_agent.protocol._frame import Peer as Peer


class Radio(ABC):
    """Carries frames. No method may block; a fault is an `OSError`.

    After a fault the agent calls `close` and then `open` again. A driver is built as
    `Driver(options)` from the `key=value` pairs of `--radio name:key=value,...`, and raises
    `InputError` for options that it cannot use.
    """

    mtu: int
    """The largest frame, in bytes."""

    latency_s: float = 0.0
    """How long after its airtime a frame may still reach the receiving agent."""

    address: str | None = None
    """What other nodes' radios need to reach this one, if anything. Read after `open`."""

    malformed: int = 0
    """How many messages from the device the driver has dropped as unreadable, ever."""

    node: str = ""
    """The name of the node that owns this radio. The agent sets it before `open`."""

    send_by_s: float = 0.0
    """The latest `time.monotonic()` at which `send` still keeps the frame inside its slot.

    The agent sets it before each `send`, for devices that can drop a frame that comes too late.
    """

    @abstractmethod
    def airtime_s(self, size: int) -> float:
        """The time from `send` until a frame of `size` bytes has left the air, at most."""

    def on_air_s(self, size: int) -> float:
        """The part of that time for which it transmits, which counts against a duty cycle."""
        return self.airtime_s(size)

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Release the device and drop queued frames. Safe to call when not open."""

    @abstractmethod
    def fileno(self) -> int:
        """A descriptor that becomes readable when `receive` has work."""

    @abstractmethod
    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        """Transmit once and at once, or raise. Never keep a frame for later.

        `BlockingIOError` says that this frame was not sent, but that the device is only
        busy or still getting ready, so that reopening it would not help.
        """

    @abstractmethod
    def receive(self) -> list[bytes]:
        """The frames that have arrived, which may be none."""

    def check_device(self) -> None:  # noqa: B027 (optional)
        """Raise `OSError` if the device has gone, or changed, since `open`. Called every second.

        Without this, a node that only receives may never notice.
        """

    def advice(self) -> list[str]:
        """Settings of this host that would spoil slot timing, each with its remedy."""
        return []
