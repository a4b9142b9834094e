"""The interface between the agent and a radio."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from freshslot_agent.protocol.frame import Peer as Peer


class Receipt(NamedTuple):
    """A receipt says whether the device sent a frame that `send` was given."""

    frame: bytes
    sent: bool


class Radio(ABC):
    """A radio carries frames. No method may block; a fault is an `OSError`.

    After a fault the agent calls `close` and then `open` again. A driver is built as
    `Driver(options)` from the `key=value` pairs of `--radio name:key=value,...`, and raises
    `InputError` for options that it cannot use.
    """

    mtu: int
    """No frame may have more bytes than this."""

    latency_s: float = 0.0
    """A frame may still reach the receiving agent this long after its airtime."""

    address: str | None = None
    """Other radios reach this one at this address, if they need one. It is read after `open`."""

    malformed: int = 0
    """This counts all the device's messages that the driver has dropped as unreadable."""

    busy_reports: int = 0
    """This counts all the times that the device has said that it was too busy."""

    is_lora: bool = False
    """A node with a LoRa radio joins no run until its duty cycle is stated."""

    is_tnc: bool = False
    """A node with a TNC joins no run until `encrypt` is stated, as it may be on an amateur band."""

    senses_carrier: bool = False
    """This is true if the device waits for a clear channel or cannot collide, and needs no slot."""

    can_unicast: bool = False
    """This is true if `send_unicast` differs from `send`."""

    is_wired: bool = False
    """This is true if a cable or the loopback interface stands in for a radio."""

    simulated_mtu: int = 0
    """A simulated radio takes the scenario's frame size up to this. A real one leaves it at 0."""

    must_unicast: bool = False
    """This is true if the user has asked for unicasts, so that `send` makes them too."""

    gives_receipts: bool = False
    """This is true if the device says of each frame whether it was sent. See `receipts`."""

    node: str = ""
    """The agent sets this to its node's name before `open`."""

    send_by_s: float = 0.0
    """A frame stays inside its slot if `send` is called by this `time.monotonic()`.

    The agent sets it before each `send`, for devices that can drop a frame that comes too late.
    It is infinite for a frame that has no slot, and may wait in the device's queue.
    """

    @abstractmethod
    def airtime_s(self, size: int) -> float:
        """Return the longest time from `send` until a frame of `size` bytes has left the air."""

    def on_air_s(self, size: int) -> float:
        """Return the part of the airtime spent transmitting, which counts against a duty cycle."""
        return self.airtime_s(size)

    def channel_s(self, size: int, is_unicast: bool) -> float:
        """Return the mean time for which one try of a frame keeps others off the channel."""
        return self.airtime_s(size)

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Release the device and drop queued frames. The radio may already be closed."""

    @abstractmethod
    def fileno(self) -> int:
        """Return a descriptor that becomes readable when `receive` has work."""

    @abstractmethod
    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        """Transmit once and at once, or raise. Never keep a frame for later.

        `BlockingIOError` says that this frame was not sent, but that the device is only
        busy or still getting ready, so that reopening it would not help.
        """

    def send_unicast(self, frame: bytes, receiver: Peer) -> None:
        """Transmit to one receiver, at the link's own rate and with the device's retries."""
        self.send(frame, [receiver])

    @abstractmethod
    def receive(self) -> list[bytes]:
        """Return the frames that have arrived, which may be none."""

    def arrived_by_us(self, frame: bytes) -> int | None:
        """Return when a frame of the last `receive` had arrived at the latest, if that is known.

        The time is on CLOCK_MONOTONIC_RAW.
        """
        return None

    def receipts(self) -> Sequence[tuple[bytes, bool]]:
        """Return each frame and whether it was sent, as `receive` has read since the last call.

        A frame that the device dropped is missed, and so is one whose receipt does not come.
        """
        return ()

    def is_ready(self) -> bool:
        """Return whether the open device can send and hear. Until then, nothing is granted."""
        return True

    def check_device(self) -> None:  # noqa: B027 (optional)
        """Raise `OSError` if the device has gone or changed since `open`. It runs every second.

        Without this, a node that only receives may never notice.
        """

    def advice(self) -> list[str]:
        """Return the settings of this host that would spoil slot timing, each with its remedy."""
        return []
