"""The timed loop, which joins controller logic to the monotonic clock and to its socket."""

import errno
import gc
import socket as sockets
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import zmq
from zmq.utils import z85

from freshslot.control.controller import Controller
from freshslot.control.gate import Identity
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import (
    EVENTS,
    HANDSHAKE_MS,
    NOBLOCK,
    POLLIN,
    Key,
    Reactor,
    StopRequest,
    allow_open_files,
    bind_for_user,
    close_monitor,
    freeze_heap,
    is_for_one_user,
    monotonic_us,
    open_monitor,
    take_events,
    wire,
)

_MORE_NOBLOCK = int(zmq.SNDMORE) | NOBLOCK
# libzmq closes a connection that announces more than this, before reading it.
_TRANSPORT_LIMIT_BYTES = 16 << 20
_FAILED_HANDSHAKES = (
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)
_TICK_US = 50_000
_COLLECT_US = 10_000_000


class Server:
    """The ROUTER socket: sends that never block, for known keys or else for one user."""

    def __init__(
        self, endpoint: str, key: Key | None, reactor: Reactor, insecure: bool = False
    ) -> None:
        self.on_refusal: Callable[[str, str], None] = lambda cause, why: None
        """Called with a cause and a reason for a connection that is turned away."""
        self.on_unknown_key: Callable[[], None] = lambda: None
        """Called before a key is turned away, and may yet admit it."""
        self.is_for_one_user = is_for_one_user(endpoint, key, insecure)
        self.may_have_messages = True
        self.public_key = key.public if key else None
        self._secure = key is not None
        self._identities: dict[str, Identity] = {}
        self._other_users: deque[str] = deque()
        self._context = zmq.Context()
        self._context.linger = 0
        self._socket = router = self._context.socket(zmq.ROUTER)
        router.router_mandatory = True
        router.maxmsgsize = _TRANSPORT_LIMIT_BYTES
        router.rcvhwm = 16
        router.backlog = 4096
        router.handshake_ivl = HANDSHAKE_MS
        router.ipv6 = "[" in endpoint
        # Only to free the connections of nodes that lost power; liveness is judged by pings.
        router.tcp_keepalive, router.tcp_keepalive_idle, router.tcp_keepalive_intvl = 1, 30, 10
        self._monitor = open_monitor(router, _FAILED_HANDSHAKES)
        reactor.watch(self._monitor.fileno(), self._count_failed_handshakes)
        self._count_failed_handshakes()
        if key is not None:
            self.authorize(key)
            self._zap = self._context.socket(zmq.REP)
            self._zap.bind("inproc://zeromq.zap.01")
            reactor.watch(self._zap.fileno(), self._authenticate)
            self._authenticate()
            router.curve_server, router.curve_secretkey = True, key.secret
        self._bind(endpoint, self.is_for_one_user)
        self.endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        reactor.watch(router.fileno(), self._signalled)

    def authorize(self, key: Key) -> set[str]:
        """Returns the nodes whose keys are gone. Those are ignored even on open connections."""
        former = self._identities
        self._identities = {
            public.decode(): Identity(*who) for public, who in key.authorized.items()
        }
        gone = (former[public] for public in former.keys() - self._identities.keys())
        return {who.name for who in gone if who.role == "node"}

    def admit_nodes(self, key: Key) -> None:
        """Admit the nodes that the key lists, and withdraw nobody."""
        for public, (role, name) in key.authorized.items():
            if role == "node":
                self._identities.setdefault(public.decode(), Identity(role, name))

    def send(self, peer: bytes, message: bytes) -> bool:
        self.may_have_messages = True
        try:
            self._socket.send(peer, _MORE_NOBLOCK)
            self._socket.send(message, NOBLOCK)
        except zmq.ZMQError:  # the peer has gone, or has stopped reading
            return False
        return True

    def receive(self) -> tuple[bytes, Identity | None, bytes] | None:
        """The next message. Its descriptor signals edges, so read until there is none."""
        router = self._socket
        if not router.get(EVENTS) & POLLIN:  # type: ignore[operator]
            self.may_have_messages = False
            return None
        peer = router.recv(NOBLOCK)
        frame = last = router.recv(NOBLOCK, False)
        while last.more:
            last = router.recv(NOBLOCK, False)
        data = frame.bytes if last is frame else b""
        if not self._secure:
            return peer, None, data
        identity = self._identities.get(str(frame.get("User-Id")))
        if identity is None:
            self.on_refusal("unknown_key", "a message under a key that has been withdrawn")
            return None
        return peer, identity, data

    def close(self) -> None:
        close_monitor(self._socket, self._monitor)
        self._socket.close(linger=200)
        self._context.destroy()

    def _signalled(self) -> None:
        self.may_have_messages = True

    def _bind(self, endpoint: str, one_user: bool) -> None:
        try:
            if endpoint.startswith("ipc://") and _is_served(endpoint.removeprefix("ipc://")):
                raise zmq.ZMQError(errno.EADDRINUSE)  # libzmq would take the path over
            if one_user:
                self._other_users = bind_for_user(self._socket, endpoint).refusals
            else:
                self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self.close()
            if error.errno == errno.EADDRINUSE:
                raise RunError(
                    f"--bind {endpoint}: the address is in use, perhaps by another daemon; "
                    "stop that one, or give another port"
                ) from None
            raise InputError(
                f"--bind {endpoint}: {zmq.strerror(error.errno or 0)}; give an IP address or "
                "interface of this machine and a port above 1023"
            ) from None

    def _authenticate(self) -> None:
        while self._zap.poll(0):
            version, request, _, address, _, _, *credentials = self._zap.recv_multipart()
            public = z85.encode(credentials[0]) if credentials else b""
            if public.decode() not in self._identities:
                self.on_unknown_key()
            known = public.decode() in self._identities
            if not known:
                host = address.decode(errors="replace")
                self.on_refusal(
                    "unknown_key", f"{host} has a key that is not on the controller's list"
                )
            status = b"200" if known else b"400"
            self._zap.send_multipart([version, request, status, b"", public, b""])

    def _count_failed_handshakes(self) -> None:
        for event in take_events(self._monitor):
            if self._other_users:
                self.on_refusal(
                    "other_user",
                    f"{self._other_users.popleft()} connected; to let other users in, use keys "
                    "or --insecure",
                )
            elif event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
                self.on_refusal(
                    "handshake",
                    "a peer left in the middle of its handshake; if it is an agent, it was "
                    "stopped, a host is overloaded, or its own log gives the cause",
                )
            elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                lacks = "no key, or one from another set" if self._secure else "a key, or no ZeroMQ"
                self.on_refusal("handshake", f"a handshake failed; the peer may have {lacks}")


def _is_served(path: str) -> bool:
    with sockets.socket(sockets.AF_UNIX) as probe, suppress(OSError):
        probe.connect(path)
        return True
    return False


class Loop:
    """Binds at once. Time starts then, so the wait for old grants overlaps the rest of start-up."""

    def __init__(self, endpoint: str, key: Key | None, insecure: bool = False) -> None:
        allow_open_files(8192, required=False)
        self.reactor = Reactor()
        self.server = Server(endpoint, key, self.reactor, insecure)
        self.origin_us = monotonic_us()

    def now_us(self) -> int:
        return monotonic_us() - self.origin_us

    def run(self, controller: Controller, stop: StopRequest, tick: Callable[[int], None]) -> None:
        """Until the controller has finished. `tick` is called between slots, for slow matters."""
        server, origin_us = self.server, self.origin_us
        server.on_refusal = lambda cause, why: controller.gate.reject(cause, self.now_us(), why)
        # A background thread must hand the interpreter back well within a slot.
        sys.setswitchinterval(0.0002)
        freeze_heap()
        gc.disable()
        tick_us = collect_us = 0
        try:
            while not controller.finished:
                message = server.receive() if server.may_have_messages else None
                now_us = monotonic_us() - origin_us
                if message is not None:
                    peer, identity, data = message
                    controller.on_message(peer, identity, data, now_us)
                    self._flush(controller)
                if now_us >= controller.deadline_us:
                    while now_us >= controller.deadline_us:
                        controller.advance(now_us)
                        self._flush(controller)
                    if now_us >= tick_us:
                        tick_us = now_us + _TICK_US
                        if stop.requested:
                            controller.stop(may_return=stop.is_by_sigterm)
                        tick(now_us)
                        self._flush(controller)
                        self.reactor.wait(0)  # a flood must not keep new connections waiting
                        if now_us >= collect_us:
                            collect_us = now_us + _COLLECT_US
                            gc.collect()
                elif not server.may_have_messages:
                    self.reactor.wait(controller.deadline_us - now_us)
        finally:
            gc.enable()

    def close(self) -> None:
        self.server.close()
        self.reactor.close()

    def _flush(self, controller: Controller) -> None:
        for peer, message in controller.outbox:
            if not self.server.send(peer, wire.encode(message)):
                controller.on_undeliverable(peer, message)
        controller.outbox.clear()
