"""The agent process: one node, its radio and its applications."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from freshslot_agent._errors import RunError
from freshslot_agent.apps._server import AppServer, default_socket_path
from freshslot_agent.node._config import RunConfig
from freshslot_agent.protocol import _wire as wire
from freshslot_agent.radios._base import Peer, Radio
from freshslot_agent.radios._keeper import RadioKeeper
from freshslot_agent.runtime._keys import Key
from freshslot_agent.runtime._process import StopRequest
from freshslot_agent.runtime._reactor import Reactor, monotonic_us
from freshslot_agent.runtime._station import Station
from freshslot_agent.runtime._systemd import Notifier

log = logging.getLogger("freshslot.agent")


class Agent(Station):
    def __init__(
        self, name: str, endpoint: str, key: Key | None, radio: Radio, socket_path: str | None
    ) -> None:
        self._reactor = Reactor()
        self.radio = self._radio = radio
        self._last_sent = b""
        super().__init__(name, endpoint, key, self._reactor)
        self._keeper = RadioKeeper(radio, self._reactor, self._on_frames, self.node.counters)
        self._apps: AppServer | None = None
        try:
            path = socket_path or default_socket_path(name)
            self._apps = AppServer(path, self._reactor, self._publish)
        except (RunError, OSError) as error:
            if socket_path:
                self._keeper.close()
                raise
            log.warning("applications cannot reach this agent: %s", error)

    def run(self, stop: StopRequest) -> None:
        notifier = Notifier()
        notifier.ready()
        try:
            while not stop.requested:
                deadline_us = min(self.node.deadline_us, self._keeper.reopen_at_us)
                self._reactor.wait(deadline_us - monotonic_us())
                if not self._keeper.ok:
                    self._keeper.reopen_if_due()
                if self.radio_ok != self._keeper.ok:
                    self.radio_ok = self._keeper.ok
                    self.node.advance(monotonic_us())
                self.service()
                notifier.tick(monotonic_us())
        finally:
            notifier.stopping()
            self._keeper.close()
            if self._apps is not None:
                self._apps.close()
            self.close()

    def welcomed(self, config: RunConfig) -> None:
        if self._apps is not None:
            self._apps.expect([flow.name for flow in config.flows.values() if flow.is_destination])

    def transmit(self, frame: bytes, receivers: Sequence[Peer], latest_local_us: int) -> int:
        if monotonic_us() > latest_local_us:
            return wire.WOKE_LATE
        self._last_sent = frame
        self._radio.send_by_s = latest_local_us / 1e6
        return wire.TRANSMITTED if self._keeper.send(frame, receivers) else wire.RADIO_FAILED

    def deliver(self, flow: str, payload: bytes, sampled_local_us: int) -> None:
        if self._apps is not None:
            self._apps.deliver(flow, payload, sampled_local_us)

    def _on_frames(self, frames: list[bytes]) -> None:
        for frame in frames:
            if frame != self._last_sent:  # most radios hear themselves; spare the node the work
                self.node.on_frame(frame, monotonic_us())

    def _publish(self, flow: str | None, payload: bytes, sampled_us: int) -> None:
        self.node.publish(flow, payload, sampled_us, monotonic_us())
