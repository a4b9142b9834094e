"""The timed loop: joins controller logic to its socket and the monotonic clock."""

import gc
import sys
from collections.abc import Callable

from freshslot.control._controller import Controller
from freshslot.daemon._server import Server
from freshslot_agent._internal import (
    Key,
    Reactor,
    StopRequest,
    allow_open_files,
    freeze_heap,
    monotonic_us,
    wire,
)

_TICK_US = 50_000
_COLLECT_US = 10_000_000


class Loop:
    """Binds at once. Time starts then, so the wait for old grants overlaps the rest of start-up."""

    def __init__(self, endpoint: str, key: Key | None) -> None:
        allow_open_files(8192, required=False)
        self.reactor = Reactor()
        self.server = Server(endpoint, key, self.reactor)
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
                    controller.on_message(*message, now_us)
                    self._flush(controller)
                if now_us >= controller.deadline_us:
                    while now_us >= controller.deadline_us:
                        controller.advance(now_us)
                        self._flush(controller)
                    if now_us >= tick_us:
                        tick_us = now_us + _TICK_US
                        if stop.requested:
                            controller.stop()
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
