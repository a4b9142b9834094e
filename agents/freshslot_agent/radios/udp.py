"""Frames as UDP datagrams on one interface: loopback, Ethernet, IBSS or 802.11s."""

from __future__ import annotations

import errno
import select
import selectors
import socket
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from typing import NamedTuple

from freshslot_agent.radios import interface, wifi, wifi_airtime
from freshslot_agent.radios.backlog import FRAMES_PER_RECEIVE, Backlog, opened, require_fit
from freshslot_agent.radios.base import Peer
from freshslot_agent.radios.options import Options
from freshslot_agent.radios.profile import CELL_SETTING, Profile, ProfiledRadio
from freshslot_agent.radios.timestamps import ArrivalTimes, PacketReader, ask_for_timestamps
from freshslot_agent.radios.wifi_airtime import IP_AND_UDP_BYTES, udp_mac_bytes

DEFAULT_PORT = 5571
DEFAULT_GROUP = "239.255.70.83"

_OPTIONS = ("interface", "mode", "port", "group", "address", "rate", "attempts", "mtu", "latency")
_ETHERNET_BYTES = 38  # preamble, header, checksum and gap
_SO_BINDTODEVICE = 25
_MOST_UNICAST_QUEUES = 256
_FREQUENCY = "Wi-Fi frequency in MHz"


class UdpRadio(ProfiledRadio):
    """This radio listens on two sockets: one that all nodes of a host share, and one of its own."""

    senses_carrier = True

    def __init__(self, given: Mapping[str, str]) -> None:
        options = Options("udp", given, _OPTIONS)
        self._interface = interface.checked_name(options, options.text("interface", "lo"))
        self._mode = options.choice("mode", ["auto", "broadcast", "multicast", "unicast"])
        self.can_unicast = self._mode in ("auto", "unicast")
        self.must_unicast = self._mode == "unicast"
        self._port = options.integer("port", DEFAULT_PORT, 1, 65535)
        self._group = _group(options) if "group" in options or self._mode == "multicast" else None
        self._fixed = _endpoint(options.text("address", ""), self._port)
        if "address" in options and (self._fixed is None or self._fixed[0] == "0.0.0.0"):
            raise options.refuse("address", "an IPv4 address of this node, with or without :PORT")
        self._own_port = self._port

        self._wireless = interface.is_wireless(self._interface)
        self.is_wired = not self._wireless
        self._follows_band = self._wireless and "rate" not in options
        if self._wireless:
            self._rate = options.bits_per_second("rate", 1e6, lowest=1e6)
        else:
            self._rate = options.bits_per_second("rate", 1e9 if self._interface == "lo" else 1e8)
        attempts = options.integer("attempts", wifi_airtime.LINUX_DEFAULT_ATTEMPTS, 1, 255)
        self._attempts = attempts if self.must_unicast else None
        self.latency_s = options.seconds("latency", 0.002 if self._wireless else 0.0)
        self.mtu = options.integer("mtu", self._unfragmented_bytes(), 1, 65507)
        self._frequency_mhz: int | None = None
        self._packets, self._arrivals = PacketReader(), ArrivalTimes()
        self._sockets: _Sockets | None = None
        self._unicast_queues: dict[tuple[str, int], _Queue] = {}

    def _unfragmented_bytes(self) -> int:
        try:
            return min(interface.mtu(self._interface), 1500) - IP_AND_UDP_BYTES
        except OSError:
            return 1500 - IP_AND_UDP_BYTES

    def airtime_s(self, size: int) -> float:
        if self._wireless:
            sending_s = wifi_airtime.airtime_s(udp_mac_bytes(size), self._rate, self._attempts)
        else:
            sending_s = 8 * (size + IP_AND_UDP_BYTES + _ETHERNET_BYTES) / self._rate
        return wifi_airtime.HOST_DELAY_S + sending_s

    def on_air_s(self, size: int) -> float:
        if not self._wireless:
            return self.airtime_s(size) - wifi_airtime.HOST_DELAY_S
        once_s = wifi_airtime.on_air_s(udp_mac_bytes(size), self._rate)
        return once_s * (self._attempts or 1)

    def channel_s(self, size: int, is_unicast: bool) -> float:
        if not self._wireless:
            return self.on_air_s(size)
        on_5_ghz = wifi_airtime.is_5_ghz(self._frequency_mhz)
        return wifi_airtime.channel_s(udp_mac_bytes(size), self._rate, is_unicast, on_5_ghz)

    def open(self) -> None:
        self.close()
        self._opened_on = self._interface_state()
        self._frequency_mhz = interface.frequency_mhz(self._interface)
        if self._follows_band:
            self._rate = wifi_airtime.slowest_rate(self._frequency_mhz)
        host, broadcast = interface.ipv4(self._interface)
        takes_bytes = interface.mtu(self._interface)
        with ExitStack() as stack:
            everyone = (self._group or broadcast, self._port)
            shared = stack.enter_context(self._socket())
            shared.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            shared.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            _bind(shared, everyone)
            if self._group:
                local = socket.inet_aton(host)
                membership = socket.inet_aton(self._group) + local
                shared.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
                shared.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, local)
            own = stack.enter_context(self._socket())
            self._bind_own(own, host)
            selector = stack.enter_context(selectors.DefaultSelector())
            poller = select.poll()
            for sock in (shared, own):
                ask_for_timestamps(sock)
                selector.register(sock, selectors.EVENT_READ)
                poller.register(sock, select.POLLIN)
            cleanup = stack.pop_all()
        by_fd = {sock.fileno(): sock for sock in (shared, own)}
        self._sockets = _Sockets(
            self._queue(shared, everyone), own, by_fd, selector, poller, cleanup
        )
        self.address = "{}:{}".format(*own.getsockname())
        settings: dict[str, object] = {
            "radio": "udp",
            "port": self._port,
            "subnet's broadcast address or group": everyone[0],
        }
        for name in (_FREQUENCY, CELL_SETTING):
            if self._opened_on[name]:
                settings[name] = self._opened_on[name]
        self._profile = Profile(
            settings, min(self.mtu + IP_AND_UDP_BYTES, takes_bytes), takes_bytes
        )

    def profile(self) -> Profile:
        return self._profile

    def check_device(self) -> None:
        interface.require_unchanged(self._interface, self._opened_on, self._interface_state())

    def _interface_state(self) -> dict[str, object]:
        name = self._interface
        interface.require_up(name)
        address, broadcast = interface.ipv4(name)
        return {
            "index": interface.index(name),
            "address": address,
            "broadcast address": broadcast,
            "MTU": interface.mtu(name),
            CELL_SETTING: interface.cell(name) if self._wireless else None,
            _FREQUENCY: interface.frequency_mhz(name) if self._wireless else None,
        }

    def _socket(self) -> socket.socket:
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sock.setblocking(False)
        # Before Linux 5.7 this needs privilege; the bound addresses then choose the interface.
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, _SO_BINDTODEVICE, self._interface.encode())
        # Relaying is the schedule's job: no router may carry a frame further.
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
        return sock

    def _bind_own(self, sock: socket.socket, host: str) -> None:
        if self._fixed:
            _bind(sock, self._fixed)
            return
        try:
            sock.bind((host, self._own_port))
        except OSError:  # Another agent on this host has it.
            _bind(sock, (host, 0))
        self._own_port = sock.getsockname()[1]  # Peers keep this address across a reopening.

    def close(self) -> None:
        if self._sockets:
            self._sockets.cleanup.close()
        self._sockets = None
        self._close_unicast_queues()

    def _close_unicast_queues(self) -> None:
        while self._unicast_queues:
            self._unicast_queues.popitem()[1].sock.close()

    def fileno(self) -> int:
        return opened(self._sockets).selector.fileno()

    def send(self, frame: bytes, receivers: Sequence[Peer]) -> None:
        # Several receivers share one broadcast: a slot has room for one copy only.
        if self.must_unicast and len(receivers) == 1:
            self.send_unicast(frame, receivers[0])
        else:
            self._enqueue(opened(self._sockets).everyone, frame)

    def send_unicast(self, frame: bytes, receiver: Peer) -> None:
        endpoint = _endpoint(receiver.address or "", self._port)
        if endpoint is None:
            self._enqueue(opened(self._sockets).everyone, frame)
            return
        queue = self._unicast_queues.get(endpoint) or self._open_unicast_queue(endpoint)
        try:
            self._enqueue(queue, frame)
        except OSError as error:
            # Frames also wait for a neighbour that does not answer ARP. Then the link has lost
            # this one, and the radio is not to blame.
            is_behind = error.errno in (errno.EAGAIN, errno.EBUSY)
            if not is_behind or interface.has_answered_arp(self._interface, endpoint[0]):
                raise

    def _open_unicast_queue(self, endpoint: tuple[str, int]) -> _Queue:
        """Each neighbour gets a socket, or one that has gone would fill the others' buffer."""
        host, _ = opened(self._sockets).own.getsockname()
        if len(self._unicast_queues) >= _MOST_UNICAST_QUEUES:
            self._close_unicast_queues()
        with ExitStack() as stack:
            sock = stack.enter_context(self._socket())
            # A routing daemon such as babeld may prefer another next hop than the schedule does.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
            _bind(sock, (host, 0))
            stack.pop_all()
        queue = self._unicast_queues[endpoint] = self._queue(sock, endpoint)
        return queue

    def _queue(self, sock: socket.socket, endpoint: tuple[str, int]) -> _Queue:
        backlog = Backlog(self, self._interface, partial(interface.unsent_bytes, sock))
        return _Queue(sock, endpoint, backlog)

    def _enqueue(self, queue: _Queue, frame: bytes) -> None:
        require_fit(self, frame)
        if self._wireless:
            queue.backlog.admit(len(frame))
        queue.sock.sendto(frame, queue.endpoint)

    def receive(self) -> list[bytes]:
        sockets, frames, stamps_ns = opened(self._sockets), [], {}
        for _ in range(FRAMES_PER_RECEIVE):
            ready = sockets.poller.poll(0)
            if not ready:
                break
            for fd, _ in ready:
                try:
                    frame, stamp_ns = self._packets.read(sockets.by_fd[fd])
                except BlockingIOError:  # The kernel has dropped it for a bad checksum.
                    continue
                frames.append(frame)
                stamps_ns[frame] = stamp_ns
        self._arrivals.note(stamps_ns, is_empty=not ready)
        return frames

    def arrived_by_us(self, frame: bytes) -> int | None:
        return self._arrivals.arrived_by_us(frame)

    def advice(self) -> list[str]:
        if not self._wireless:
            return []
        return wifi.advice(self._interface, self._attempts, broadcast_rate=self._rate)


class _Queue(NamedTuple):
    """Frames for one endpoint wait in this socket's buffer until the device takes them."""

    sock: socket.socket
    endpoint: tuple[str, int]
    backlog: Backlog


class _Sockets(NamedTuple):
    everyone: _Queue
    own: socket.socket
    by_fd: dict[int, socket.socket]
    selector: selectors.DefaultSelector
    """The selector gives the two sockets one descriptor to wait on."""
    poller: select.poll
    """The poller says which sockets have frames, at a fraction of the selector's cost."""
    cleanup: ExitStack


def _bind(sock: socket.socket, endpoint: tuple[str, int]) -> None:
    try:
        sock.bind(endpoint)
    except OSError as error:
        remedy = "choose another port=" if error.errno == errno.EADDRINUSE else "check address="
        message = f"cannot listen on {endpoint[0]}:{endpoint[1]} ({error.strerror}); {remedy}"
        raise OSError(error.errno, message) from None


def _group(options: Options) -> str:
    group = options.text("group", DEFAULT_GROUP)
    if _endpoint(group, 1) != (group, 1) or not 224 <= int(group.split(".")[0]) <= 239:
        raise options.refuse("group", f"an IPv4 multicast address, such as {DEFAULT_GROUP}")
    return group


@lru_cache(maxsize=256)
def _endpoint(address: str, default_port: int) -> tuple[str, int] | None:
    """Parse `A.B.C.D` or `A.B.C.D:PORT`. Host names are not looked up, because that blocks."""
    host, colon, port_text = address.partition(":")
    try:
        socket.inet_pton(socket.AF_INET, host)
        port = int(port_text) if colon else default_port
    except (OSError, ValueError):
        return None
    return (host, port) if 0 < port < 65536 else None
