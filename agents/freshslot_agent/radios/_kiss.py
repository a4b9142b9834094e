"""Frames over a serial port in KISS, for LoRa modems and packet-radio TNCs."""

from __future__ import annotations

import errno
import fcntl
import math
import os
import termios
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from freshslot_agent.radios import _interface, _kiss_codec
from freshslot_agent.radios._backlog import Backlog, opened, require_fit
from freshslot_agent.radios._base import Peer, Radio
from freshslot_agent.radios._options import Options

_LORA_OPTIONS = ("sf", "bandwidth", "coding", "preamble")
_TNC_OPTIONS = ("rate", "configure")
_TIMING_OPTIONS = ("delay", "overhead", "mtu", "latency")
_OPTIONS = ("device", "baud", "port", *_LORA_OPTIONS, *_TNC_OPTIONS, *_TIMING_OPTIONS)
_SERIAL_BITS_PER_BYTE = 10
_USB_DELAY_S = 0.020
_TNC_TAIL_S = 0.030
_USB_SERIAL_SYSFS = "/sys/bus/usb-serial/devices"
_REMEDIES = {
    errno.ENOENT: "is it plugged in? See /dev/serial/by-id",
    errno.EACCES: "add this user to the group dialout",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
    errno.ENOTTY: "it must be a serial port",
}


class _Lora(NamedTuple):
    spreading_factor: int
    bandwidth_hz: float
    coding: int
    preamble_symbols: int

    def on_air_s(self, size: int) -> float:
        """Semtech's formula, for an explicit header and a CRC."""
        symbol_s = (1 << self.spreading_factor) / self.bandwidth_hz
        bits_per_symbol = self.spreading_factor - (2 if symbol_s >= 0.016 else 0)
        blocks = math.ceil((8 * size - 4 * self.spreading_factor + 44) / (4 * bits_per_symbol))
        return symbol_s * (self.preamble_symbols + 12.25 + max(blocks, 0) * self.coding)


class _Hdlc(NamedTuple):
    rate: float

    def on_air_s(self, size: int) -> float:
        return 8 * size * 1.2 / self.rate + _TNC_TAIL_S  # stuffing adds up to one bit in five


class KissRadio(Radio):
    def __init__(self, given: Mapping[str, str]) -> None:
        options = Options("kiss", given, _OPTIONS)
        self._device = options.required("device", "/dev/ttyUSB0,sf=7")
        self._baud = options.integer("baud", 115200, 50, 4_000_000)
        if not hasattr(termios, f"B{self._baud}"):
            raise options.refuse("baud", "a standard serial speed, such as 9600 or 115200")
        self._port = options.integer("port", 0, 0, 15)
        self._modem = _modem(options)
        is_tnc = isinstance(self._modem, _Hdlc)
        self._delay_s = options.seconds("delay", 0.300 if is_tnc else _USB_DELAY_S)
        # Never for LoRa: some firmware takes these command numbers for frequency and power.
        self._configures = is_tnc and options.choice("configure", ("on", "off")) == "on"
        if self._configures and self._delay_s > 2.55:
            raise options.refuse("delay", "at most 2.55s, the longest that a TNC can be told")
        self._overhead_bytes = options.integer("overhead", 4 if is_tnc else 1, 0, 255)
        self.mtu = options.integer("mtu", 256 if is_tnc else 254, 1, 4096)
        self.latency_s = options.seconds("latency", self._serial_s(self.mtu) + _USB_DELAY_S)
        self._fd: int | None = None
        self._decoder = _kiss_codec.KissDecoder(self._port, self.mtu)
        self._backlog = Backlog(self, self._device, lambda: _interface.unsent_bytes(self.fileno()))

    def _serial_s(self, size: int) -> float:
        return _kiss_codec.longest_encoding(size) * _SERIAL_BITS_PER_BYTE / self._baud

    def airtime_s(self, size: int) -> float:
        on_air_s = self._modem.on_air_s(size + self._overhead_bytes)
        return self._serial_s(size) + self._delay_s + on_air_s

    def open(self) -> None:
        self.close()
        try:
            self._fd = _open_serial(self._device, self._baud)
        except (OSError, termios.error) as error:
            code = error.args[0]
            remedy = _REMEDIES.get(code, "check the device and its cable")
            message = f"cannot open {self._device} ({os.strerror(code)}): {remedy}"
            raise OSError(errno.EBUSY if code == errno.EAGAIN else code, message) from None
        self._decoder = _kiss_codec.KissDecoder(self._port, self.mtu)
        if self._configures:  # a random wait for the channel would miss the slot
            self._write(_kiss_codec.TX_DELAY, bytes([round(self._delay_s * 100)]))
            self._write(_kiss_codec.PERSISTENCE, b"\xff")
            self._write(_kiss_codec.SLOT_TIME, b"\0")

    def close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            with suppress(termios.error):  # or closing waits for the output to drain
                termios.tcflush(fd, termios.TCOFLUSH)
            with suppress(OSError):
                os.close(fd)

    def fileno(self) -> int:
        return opened(self._fd)

    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        require_fit(self, frame)
        self._backlog.admit(len(frame))
        self._write(_kiss_codec.DATA, frame)

    def _write(self, command: int, data: bytes) -> None:
        encoded = _kiss_codec.encode(self._port, command, data)
        with suppress(BlockingIOError):
            if os.write(self.fileno(), encoded) == len(encoded):
                return
        raise OSError(errno.EBUSY, f"{self._device} has stopped taking data")

    def receive(self) -> list[bytes]:
        try:
            chunk = os.read(self.fileno(), 4096)
        except BlockingIOError:
            return []
        if not chunk:
            raise OSError(errno.ENODEV, f"{self._device} has gone away")
        before = self._decoder.malformed
        frames = self._decoder.feed(chunk)
        self.malformed += self._decoder.malformed - before
        return frames

    def advice(self) -> list[str]:
        found = []
        port = os.path.basename(os.path.realpath(self._device))
        timer = f"{_USB_SERIAL_SYSFS}/{port}/latency_timer"
        with suppress(OSError, ValueError), open(timer) as file:
            if (delay_ms := int(file.read())) > 2:
                found.append(
                    f"The USB adapter of {self._device} holds received bytes for {delay_ms} ms. "
                    f"Run: echo 1 > {timer}"
                )
        if self.malformed:
            found.append(
                f"{self.malformed} frames from {self._device} were not KISS or were too long. "
                f"Check that the modem is in KISS mode at baud={self._baud}."
            )
        return found


def _modem(options: Options) -> _Lora | _Hdlc:
    lora = [key for key in _LORA_OPTIONS if key in options]
    tnc = [key for key in _TNC_OPTIONS if key in options]
    if lora and tnc:
        raise options.error(f"{lora[0]} is for LoRa and {tnc[0]} is for a TNC; keep one of them")
    if "rate" in options:
        return _Hdlc(options.bits_per_second("rate", 1200))
    if "sf" not in options:
        raise options.error(
            "the airtime depends on the modem's settings. Add sf=7 (to 12) for a LoRa modem, "
            "or the bit rate on the air, such as rate=1200, for a TNC"
        )
    return _Lora(
        options.integer("sf", 7, 7, 12),
        options.hertz("bandwidth", 125e3),
        options.integer("coding", 5, 5, 8),
        options.integer("preamble", 8, 4, 65535),
    )


def _open_serial(device: str, baud: int) -> int:
    fd = os.open(device, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        characters = termios.tcgetattr(fd)[6]
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        characters[termios.VMIN], characters[termios.VTIME] = 1, 0
        # Raw 8N1. Without HUPCL, reopening does not reset a board that resets on DTR.
        control = termios.CS8 | termios.CREAD | termios.CLOCAL
        speed = getattr(termios, f"B{baud}")
        termios.tcsetattr(fd, termios.TCSANOW, [0, 0, control, 0, speed, speed, characters])
        termios.tcflush(fd, termios.TCIOFLUSH)
    except BaseException:
        os.close(fd)
        raise
    return fd
