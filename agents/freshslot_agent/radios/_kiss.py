"""Frames in KISS, for LoRa modems and packet-radio TNCs."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from freshslot_agent.radios import _interface, _kiss_codec
from freshslot_agent.radios._backlog import Backlog, opened, require_fit
from freshslot_agent.radios._base import Peer
from freshslot_agent.radios._examined import ExaminedRadio
from freshslot_agent.radios._kiss_lines import read_line
from freshslot_agent.radios._kiss_modems import (
    MODEM_OPTIONS,
    USB_DELAY_S,
    Command,
    LoraModem,
    read_modem,
)
from freshslot_agent.radios._options import Options

_OPTIONS = ("device", "baud", "port", *MODEM_OPTIONS, "mtu", "latency")
# A modem answers nothing while it sends, which can take many seconds.
_UNANSWERED_CHECKS_THAT_MEAN_DEAD = 30


class KissRadio(ExaminedRadio):
    def __init__(self, given: Mapping[str, str]) -> None:
        options = Options("kiss", given, _OPTIONS)
        self._device = options.required("device", "/dev/ttyUSB0,sf=7")
        self._line = read_line(self._device, options)
        self._port = options.integer("port", 0, 0, 15)
        self._modem = read_modem(options)
        self.is_lora = isinstance(self._modem, LoraModem)
        self.mtu = options.integer("mtu", self._modem.mtu, 1, 4096)
        self.latency_s = options.seconds("latency", self._line_s(self.mtu) + USB_DELAY_S)
        self._fd: int | None = None
        self._unanswered_checks = 0
        self._decoder = _kiss_codec.KissDecoder(self._port, self.mtu)
        self._backlog = Backlog(self, self._device, lambda: _interface.unsent_bytes(self.fileno()))

    def _line_s(self, size: int) -> float:
        return _kiss_codec.longest_encoding(size) * self._line.byte_s

    def airtime_s(self, size: int) -> float:
        return self._line_s(size) + self._modem.holds_s(size)

    def on_air_s(self, size: int) -> float:
        return self._modem.on_air_s(size)

    def open(self) -> None:
        self.close()
        self._fd = self._line.open()
        self._decoder = _kiss_codec.KissDecoder(self._port, self.mtu)
        self._write(self._modem.commands)

    def close(self) -> None:
        fd, self._fd = self._fd, None
        if fd is not None:
            with suppress(OSError):
                self._line.close(fd)

    def fileno(self) -> int:
        return opened(self._fd)

    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        require_fit(self, frame)
        self._backlog.admit(len(frame))
        self._write([(_kiss_codec.DATA, frame)])

    def check_device(self) -> None:
        if self._modem.answered:
            self._unanswered_checks += 1
            if self._unanswered_checks > _UNANSWERED_CHECKS_THAT_MEAN_DEAD:
                raise OSError(errno.ETIMEDOUT, f"{self._device} has stopped answering; reset it")
        if self._modem.forgets and self._modem.commands:
            self._backlog.expect(len(self._modem.commands) * self._line_s(1))
            self._write(self._modem.commands)

    def _write(self, commands: Iterable[Command]) -> None:
        encoded = b"".join(_kiss_codec.encode(self._port, *command) for command in commands)
        with suppress(BlockingIOError):
            if not encoded or os.write(self.fileno(), encoded) == len(encoded):
                return
        raise OSError(errno.EBUSY, f"{self._device} has stopped taking data")

    def receive(self) -> list[bytes]:
        try:
            chunk = os.read(self.fileno(), 4096)
        except BlockingIOError:
            return []
        if not chunk:
            raise OSError(errno.ENODEV, f"{self._device} has gone away")
        self._unanswered_checks = 0
        before = self._decoder.malformed
        frames = self._decoder.feed(chunk)
        self.malformed += self._decoder.malformed - before
        for report in self._decoder.reports:
            self._write(self._modem.take_report(report[0], report[1:]))
        return frames

    def advice(self) -> list[str]:
        found = self._line.advice() + self._modem.advice()
        if self.malformed:
            found.append(
                f"{self.malformed} frames from {self._device} were not KISS or were too long. "
                f"{self._line.remedy}"
            )
        return found

    def defects(self) -> list[str]:
        if self._modem.answered:
            return []
        stray = self._decoder.stray_bytes()
        if stray > self._decoder.fed_bytes / 2:
            return [
                f"{self._device} sends garbage: {stray} of {self._decoder.fed_bytes} bytes were "
                f"not KISS. {self._line.remedy} If it has only just started, try again."
            ]
        if self._modem.answers:
            return [f"{self._device} does not answer as its profile= should. {self._line.remedy}"]
        return []
