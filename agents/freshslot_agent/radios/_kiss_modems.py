"""What each kind of KISS modem must be told, what it answers, and how long it holds a frame."""

from __future__ import annotations

import errno
import math
import struct
from abc import ABC, abstractmethod

from freshslot_agent.radios._kiss_codec import HARDWARE, PERSISTENCE, SLOT_TIME, TX_DELAY, TX_TAIL
from freshslot_agent.radios._lora import LORA_OPTIONS, read_lora
from freshslot_agent.radios._options import Options

MODEM_OPTIONS = (
    *("profile", *LORA_OPTIONS, "frequency", "rate", "tail"),
    *("configure", "delay", "overhead"),
)
USB_DELAY_S = 0.020

Command = tuple[int, bytes]

_NO_RANDOM_WAIT = [(PERSISTENCE, b"\xff"), (SLOT_TIME, b"\0")]


class Modem(ABC):
    mtu: int
    commands: list[Command]
    """Sent on opening."""
    forgets = False
    """It may restart while its port stays open, so it needs `commands` again and again."""
    answers = False
    """`commands` hold a question."""
    answered = False

    @abstractmethod
    def holds_s(self, size: int) -> float:
        """From the last serial byte until the frame has left the air, at most."""

    def on_air_s(self, size: int) -> float:
        """A TNC keys its transmitter for all of that time."""
        return self.holds_s(size)

    def take_report(self, kind: int, data: bytes) -> list[Command]:
        """Commands to send in reply. Raises OSError if the modem cannot carry frames as stated."""
        return []

    def advice(self) -> list[str]:
        return []


class Tnc(Modem):
    mtu = 256

    def __init__(self, options: Options) -> None:
        self._rate = options.bits_per_second("rate", 1200)
        self._overhead_bytes = options.integer("overhead", 4, 0, 255)
        self._delay_s = options.seconds("delay", 0.300)
        self._tail_s = options.seconds("tail", 0.100)  # Dire Wolf's, and longer than most
        self.commands = []
        if _configures(options):
            self.commands = [(TX_DELAY, _ticks(options, "delay", self._delay_s)), *_NO_RANDOM_WAIT]
            if "tail" in options:
                self.commands.append((TX_TAIL, _ticks(options, "tail", self._tail_s)))

    def holds_s(self, size: int) -> float:
        bits = 8 * (size + self._overhead_bytes) * 1.2  # stuffing adds up to one bit in five
        return self._delay_s + bits / self._rate + self._tail_s


class LoraModem(Modem):
    """Of an unknown make. It gets no commands: an RNode takes 1 and 3 for frequency and power."""

    mtu = 254
    _HEADER_BYTES = 1

    def __init__(self, options: Options) -> None:
        self._lora = read_lora(options)
        if "preamble" not in options:
            self._lora = self._lora._replace(preamble_symbols=self._usual_preamble())
        self._overhead_bytes = options.integer("overhead", self._HEADER_BYTES, 0, 255)
        self._delay_s = options.seconds("delay", USB_DELAY_S)
        self.commands = []

    def _usual_preamble(self) -> int:
        return self._lora.preamble_symbols

    def on_air_s(self, size: int) -> float:
        return self._lora.on_air_s(size + self._overhead_bytes)

    def holds_s(self, size: int) -> float:
        return self._delay_s + self.on_air_s(size)


class GenericLora(LoraModem):
    """Obeys the standard commands."""

    forgets = True

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        if _configures(options):
            self.commands = [(TX_DELAY, b"\0"), *_NO_RANDOM_WAIT]


class MeshCore(GenericLora):
    mtu = 255
    answers = True
    _HEADER_BYTES = 0
    _SET_RADIO, _GET_RADIO = b"\x09", b"\x0b"
    _RADIO, _ERROR, _SEND_FAILED = b"\x8b", b"\xf1", b"\xf8\0"
    _SETTINGS = struct.Struct("<IIBB")  # frequency, bandwidth, spreading factor, coding

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.commands.append((HARDWARE, self._GET_RADIO))
        self._frequency_hz = round(options.hertz("frequency", 0))
        if "frequency" in options and not 100e6 <= self._frequency_hz <= 2.5e9:
            raise options.refuse("frequency", "from 100M to 2.5G, such as 869.525M")
        if self._lora.bandwidth_hz > 2e6:
            raise options.refuse("bandwidth", "a LoRa bandwidth, such as 125k")
        self._untuned = False

    def _usual_preamble(self) -> int:
        return 32 if self._lora.spreading_factor <= 8 else 16

    def take_report(self, kind: int, data: bytes) -> list[Command]:
        if kind != HARDWARE:
            return []
        if data.startswith((self._ERROR, self._SEND_FAILED)):
            message = f"MeshCore refused a frame or a command (report {data[:2].hex()})"
            raise OSError(errno.EIO, f"{message}; the channel may be busy, or the slot too short")
        if data[:1] != self._RADIO or len(data) != 1 + self._SETTINGS.size:
            return []
        self.answered = True
        frequency_hz, *actual = self._SETTINGS.unpack(data[1:])
        stated = [round(self._lora.bandwidth_hz), self._lora.spreading_factor, self._lora.coding]
        if self._frequency_hz and (frequency_hz, actual) != (self._frequency_hz, stated):
            return [(HARDWARE, self._SET_RADIO + self._SETTINGS.pack(self._frequency_hz, *stated))]
        self._untuned = not frequency_hz
        if frequency_hz:
            for option, has, said in zip(("bandwidth", "sf", "coding"), actual, stated):
                _require_same("MeshCore", option, has, said)
        return []

    def advice(self) -> list[str]:
        if not self._untuned:
            return []
        return [
            "MeshCore runs on the radio settings that it was built with, and does not report "
            "them. Add frequency= to set them all from --radio."
        ]


class RNode(LoraModem):
    """Its random back-off cannot be turned off, so the airtime allows for the longest."""

    forgets = answers = True
    _SPREADING_FACTOR, _CODING, _RADIO_STATE, _ERROR = 4, 5, 6, 0x90
    _RECENT_S = 15
    _SHARES_THAT_END_BANDS = (0.08, 0.39, 0.78)
    _SLOTS_A_BAND = 15

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        questions = (self._RADIO_STATE, self._SPREADING_FACTOR, self._CODING)
        self.commands = [(question, b"\xff") for question in questions]

    def _least_s(self) -> float:
        """Of a back-off slot, and of the preamble."""
        bit_rate = self._lora.spreading_factor * 4 / self._lora.coding / self._lora.symbol_s
        return 0.006 if bit_rate > 30e3 else 0.024

    def _usual_preamble(self) -> int:
        return max(18, math.ceil(self._least_s() / self._lora.symbol_s))

    def holds_s(self, size: int) -> float:
        """With the back-off of the highest band that sending in every slot can bring it to."""
        on_air_s = self.on_air_s(size)
        slot_s = min(12 * self._lora.symbol_s, 0.100)
        slot_s = slot_s if slot_s >= 0.024 else self._least_s()
        for band, limit in enumerate((*self._SHARES_THAT_END_BANDS, math.inf), 1):
            holds_s = self._delay_s + (1 + band * self._SLOTS_A_BAND) * slot_s + on_air_s
            if on_air_s / holds_s + on_air_s / self._RECENT_S < limit:
                break
        return holds_s

    def take_report(self, kind: int, data: bytes) -> list[Command]:
        if len(data) != 1:
            return []
        if kind == self._ERROR:
            raise OSError(errno.EIO, f"the RNode reports error {data[0]}; see `rnodeconf --info`")
        if kind == self._RADIO_STATE:
            self.answered = True
            if not data[0]:
                remedy = "save a TNC configuration in it with `rnodeconf --tnc`"
                raise OSError(errno.ENETDOWN, f"the RNode's radio is off; {remedy}")
        elif kind == self._SPREADING_FACTOR:
            _require_same("the RNode", "sf", data[0], self._lora.spreading_factor)
        elif kind == self._CODING:
            _require_same("the RNode", "coding", data[0], self._lora.coding)
        return []


_PROFILES = {"generic": GenericLora, "rnode": RNode, "meshcore": MeshCore}


def read_modem(options: Options) -> Modem:
    profile = options.choice("profile", list(_PROFILES)) if "profile" in options else None
    lora = [key for key in LORA_OPTIONS if key in options]
    tnc = [key for key in ("rate", "tail") if key in options]
    if profile not in (None, "generic"):
        lora.append(f"profile={profile}")
    if lora and tnc:
        raise options.error(f"{lora[0]} is for LoRa and {tnc[0]} is for a TNC; keep one of them")
    if "frequency" in options and profile != "meshcore":
        raise options.error("frequency is for profile=meshcore; tune others with their own tools")
    if "rate" in options:
        return Tnc(options)
    if not lora:
        raise options.error(
            "the airtime depends on the modem's settings. Add sf=7 (to 12) for a LoRa modem, "
            "or the bit rate on the air, such as rate=1200, for a TNC"
        )
    if "configure" in options and profile in (None, "rnode"):
        raise options.error("configure is for a TNC, profile=generic and profile=meshcore")
    if profile not in (None, "generic") and options.integer("port", 0, 0, 15):
        raise options.refuse("port", f"0 with profile={profile}")
    return _PROFILES[profile](options) if profile else LoraModem(options)


def _configures(options: Options) -> bool:
    return options.choice("configure", ("on", "off")) == "on"


def _ticks(options: Options, key: str, seconds: float) -> bytes:
    if seconds > 2.55:
        raise options.refuse(key, "at most 2.55s, the longest that a TNC can be told")
    return bytes([round(seconds * 100)])


def _require_same(modem: str, option: str, actual: int, stated: int) -> None:
    if actual != stated:
        message = f"{modem} has {option}={actual}, but --radio says {stated}; make them the same"
        raise OSError(errno.EINVAL, message)
