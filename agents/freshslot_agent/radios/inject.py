"""Raw 802.11 broadcasts on a monitor interface: a fixed rate, no association, no retries."""

from __future__ import annotations

import array
import errno
import socket
import struct
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress

from freshslot_agent.radios import interface, radiotap, wifi, wifi_airtime
from freshslot_agent.radios.backlog import FRAMES_PER_RECEIVE, Backlog, opened, require_fit
from freshslot_agent.radios.base import Peer
from freshslot_agent.radios.options import Options
from freshslot_agent.radios.profile import Profile, ProfiledRadio
from freshslot_agent.radios.timestamps import ArrivalTimes, PacketReader, ask_for_timestamps

_OPTIONS = ("interface", "rate", "network", "mtu", "latency")
_ARPHRD_RADIOTAP = 803
_ETH_P_ALL = 3
_SO_ATTACH_FILTER = 26


class InjectRadio(ProfiledRadio):
    """A monitor acknowledges nothing, so this radio has no unicast."""

    senses_carrier = True

    def __init__(self, given: Mapping[str, str]) -> None:
        options = Options("inject", given, _OPTIONS)
        self._interface = interface.checked_name(options, options.required("interface", "wlan1"))
        self._rate = options.bits_per_second("rate", 6e6, lowest=1e6)
        rates = sorted(wifi_airtime.DSSS_RATES + wifi_airtime.OFDM_RATES)
        if self._rate not in rates:
            raise options.refuse("rate", "one of " + ", ".join(f"{r / 1e6:g}M" for r in rates))
        self._network = options.integer("network", 0, 0, 65535)
        self._bssid = radiotap.bssid(self._network)
        # With its headers, the default fits the 1500 bytes that an interface starts with.
        self.mtu = options.integer("mtu", 1400, 1, 2296)
        self.latency_s = options.seconds("latency", 0.002)
        self._socket: socket.socket | None = None
        self._header = b""
        self._packets, self._arrivals = PacketReader(), ArrivalTimes()
        self._slowest_heard = self._rate
        self._backlog = Backlog(
            self, self._interface, lambda: interface.unsent_bytes(opened(self._socket))
        )

    def airtime_s(self, size: int) -> float:
        return wifi_airtime.HOST_DELAY_S + wifi_airtime.airtime_s(
            size + radiotap.MAC_OVERHEAD_BYTES, self._rate
        )

    def on_air_s(self, size: int) -> float:
        return wifi_airtime.on_air_s(size + radiotap.MAC_OVERHEAD_BYTES, self._rate)

    def channel_s(self, size: int, is_unicast: bool) -> float:
        mac_bytes = size + radiotap.MAC_OVERHEAD_BYTES
        return wifi_airtime.channel_s(mac_bytes, self._rate, is_unicast=False, on_5_ghz=False)

    def open(self) -> None:
        self.close()
        name = self._interface
        link_type, own_address = interface.hardware(name)
        if link_type != _ARPHRD_RADIOTAP:
            remedy = f"run: deploy/wifi/monitor.sh {name}"
            raise OSError(errno.EINVAL, f"{name} is not a Wi-Fi monitor interface; {remedy}")
        self._opened_on = self._interface_state()
        self._header = radiotap.header(self._rate, own_address, self._bssid)
        needed = self.mtu + len(self._header)
        if needed > interface.mtu(name):
            remedy = f"lower mtu=, or run: ip link set {name} mtu {needed}"
            raise OSError(errno.EMSGSIZE, f"{name} cannot take {self.mtu}-byte frames; {remedy}")
        with ExitStack() as stack:
            sock = stack.enter_context(_raw_socket())
            sock.setblocking(False)
            attach_filter(sock, radiotap.socket_filter(self._bssid))
            ask_for_timestamps(sock)
            sock.bind((name, _ETH_P_ALL))
            stack.pop_all()
        self._socket = sock

    def profile(self) -> Profile:
        return Profile({"radio": "inject", "network": self._network})

    def check_device(self) -> None:
        interface.require_unchanged(self._interface, self._opened_on, self._interface_state())

    def _interface_state(self) -> dict[str, object]:
        name = self._interface
        interface.require_up(name)
        return {"index": interface.index(name), "link type": interface.hardware(name)[0]}

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def fileno(self) -> int:
        return opened(self._socket).fileno()

    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        require_fit(self, frame)
        self._backlog.admit(len(frame))
        opened(self._socket).send(self._header + frame)

    def receive(self) -> list[bytes]:
        sock = opened(self._socket)
        frames, stamps_ns, is_empty = [], {}, False
        for _ in range(FRAMES_PER_RECEIVE):
            try:
                packet, stamp_ns = self._packets.read(sock)
                frame = radiotap.unwrap(packet, self._bssid)
            except BlockingIOError:
                is_empty = True
                break
            except radiotap.MalformedPacket:
                self.malformed += 1
                continue
            if frame is not None:
                frames.append(frame)
                stamps_ns[frame] = stamp_ns
                self._slowest_heard = min(self._slowest_heard, radiotap.rate(packet) or self._rate)
        self._arrivals.note(stamps_ns, is_empty)
        return frames

    def arrived_by_us(self, frame: bytes) -> int | None:
        return self._arrivals.arrived_by_us(frame)

    def advice(self) -> list[str]:
        found = wifi.advice(self._interface, rate=self._rate)
        if self._slowest_heard < self._rate:
            slowest = f"{self._slowest_heard / 1e6:g}M"
            found.append(
                f"Frames arrive at {slowest}, not at rate={self._rate / 1e6:g}M. Unless their "
                f"sender was given that rate, its adapter ignores rate=; give it rate={slowest}."
            )
        return found


def attach_filter(sock: socket.socket, program: Sequence[tuple[int, int, int, int]]) -> None:
    code = array.array("B", b"".join(struct.pack("HBBI", *step) for step in program))
    with suppress(OSError):  # This only saves work, since `unwrap` checks again.
        pointer = struct.pack("HP", len(program), code.buffer_info()[0])
        sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)


def _raw_socket() -> socket.socket:
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)  # It is deaf until it is bound.
    except PermissionError:
        message = "injection needs root, or AmbientCapabilities=CAP_NET_RAW in the agent's unit"
        raise OSError(errno.EPERM, message) from None
