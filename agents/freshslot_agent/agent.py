"""The agent process: one node, its radio and its applications."""

from __future__ import annotations

import logging
import math
import random

from freshslot_agent.apps.dispatcher import Dispatcher
from freshslot_agent.apps.paths import default_socket_path
from freshslot_agent.apps.server import AppServer
from freshslot_agent.errors import RunError
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.outputs import Deliver, Transmit
from freshslot_agent.protocol import messages as wire
from freshslot_agent.radios.base import Radio
from freshslot_agent.radios.keeper import RadioKeeper
from freshslot_agent.radios.profile import ProfiledRadio
from freshslot_agent.radios.receipts import Receipts
from freshslot_agent.runtime.keys import Key
from freshslot_agent.runtime.process import StopRequest
from freshslot_agent.runtime.reactor import Reactor, monotonic_us, to_system_us
from freshslot_agent.runtime.station import Station
from freshslot_agent.runtime.systemd import Notifier

log = logging.getLogger("freshslot.agent")


class Agent(Station):
    def __init__(
        self,
        name: str,
        endpoint: str,
        key: Key | None,
        radio: Radio,
        socket_path: str | None,
        insecure: bool = False,
    ) -> None:
        self._reactor = Reactor()
        self._radio = radio
        self._last_sent = b""
        super().__init__(name, endpoint, key, radio, self._reactor, insecure)
        self._keeper = RadioKeeper(radio, self._reactor, self._on_frames, self.node.counters)
        self._receipts = Receipts(radio)
        self._dispatcher = Dispatcher(self.node, random.Random(), monotonic_us())
        self._apps: AppServer | None = None
        try:
            path = socket_path or default_socket_path(name)
            self._apps = AppServer(path, self._reactor, self._dispatcher, self.flush)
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
                deadline_us = min(self.node.deadline_us, self._keeper.due_us, self._receipts.due_us)
                self._reactor.wait(min(deadline_us, self._dispatcher.deadline_us) - monotonic_us())
                self._follow_radio()
                for transmit, result, ready_us in self._receipts.settle(monotonic_us()):
                    self.node.on_transmitted(transmit, result, ready_us)
                self.service()
                now_us = monotonic_us()
                if now_us >= self._dispatcher.deadline_us and self._apps is not None:
                    self._apps.advance()
                if now_us >= self._keeper.due_us:  # after the slot's work, which cannot wait
                    self._tend()
                notifier.tick(now_us)
        finally:
            notifier.stopping()
            self._keeper.close()
            self._dispatcher.close()
            if self._apps is not None:
                self._apps.close()
            self.close()

    def on_readable(self) -> None:
        """Left to the loop, so that no slot is found silent while its frame waits to be read."""

    def configure(self, config: RunConfig) -> None:
        self._describe_radio(config.run)
        if self._apps is None:
            return
        self._dispatcher.configure(config)
        flows = config.flows.values()
        if config.welcome.survey:
            self._apps.stand_by()
        else:
            incoming = [flow.name for flow in flows if flow.is_destination]
            self._apps.expect(incoming, [f.name for f in flows if f.source == self.node.name])

    def transmit(self, transmit: Transmit, ready_us: int) -> int | None:
        self._last_sent = transmit.data
        send_by_s = to_system_us(transmit.latest_local_us) / 1e6
        self._radio.send_by_s = math.inf if transmit.contends else send_by_s
        if not self._keeper.send(transmit.data, transmit.receivers, transmit.is_unicast):
            return wire.RADIO_FAILED
        return None if self._receipts.hold(transmit, ready_us) else wire.TRANSMITTED

    def deliver(self, update: Deliver) -> None:
        if self._apps is not None:
            self._apps.deliver(update.flow, update.payload, update.sampled_local_us)

    def _tend(self) -> None:
        self._keeper.tend()
        self._follow_radio()
        if self._apps is not None:
            self._apps.keep_reachable()

    def _follow_radio(self) -> None:
        if self.node.radio_ok != self._keeper.ok:
            if self._keeper.ok and self.node.run is not None:
                self._describe_radio(self.node.run.config.run)
            self.node.set_radio_ok(self._keeper.ok, monotonic_us())
            self.service()

    def _describe_radio(self, run: int) -> None:
        if isinstance(self._radio, ProfiledRadio):
            settings, sends_bytes, takes_bytes = self._radio.profile()
            rows = tuple(wire.SettingRow(name, str(value)) for name, value in settings.items())
            profile = wire.RadioProfile(self._radio.address or "", sends_bytes, takes_bytes, rows)
            self.send_control(wire.encode(wire.Report(run, radio=profile)))

    def _on_frames(self, frames: list[bytes]) -> None:
        for frame in frames:
            if frame != self._last_sent:  # most radios hear themselves; spare the node the work
                arrived_us, now_us = self._radio.arrived_by_us(frame), monotonic_us()
                self.node.on_frame(frame, now_us, 0 if arrived_us is None else now_us - arrived_us)
        self.flush()
