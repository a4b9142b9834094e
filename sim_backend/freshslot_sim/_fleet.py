"""Many simulated agents in one process, on one timer."""

import heapq
import random
from collections.abc import Mapping

import zmq

from freshslot_agent import Radio
from freshslot_agent._internal import Key, StopRequest, allow_open_files, monotonic_us
from freshslot_sim._air import Air
from freshslot_sim._gateways import AirServer, Bridge
from freshslot_sim._stations import SimulatedStation, Surroundings

_LARGEST_CLOCK_OFFSET_US = 10**10


class Fleet(Surroundings):
    def __init__(
        self,
        keys: Mapping[str, Key | None],
        endpoint: str,
        air: Air,
        rng: random.Random,
        *,
        control_delay_us: int = 0,
        bridge: Radio | None = None,
        air_endpoint: str | None = None,
    ) -> None:
        """`keys` names the nodes to simulate."""
        allow_open_files(3 * len(keys) + 64, required=True)
        super().__init__(air, keys, control_delay_us)
        zmq.Context.instance().set(zmq.MAX_SOCKETS, 2 * len(keys) + 64)
        self.server = AirServer(air_endpoint, air, self.reactor) if air_endpoint else None
        self.bridge = Bridge(bridge, air, self.reactor, list(keys), self._hand) if bridge else None
        self.stations = {
            name: SimulatedStation(
                name, endpoint, key, self, rng.randrange(_LARGEST_CLOCK_OFFSET_US)
            )
            for name, key in keys.items()
        }

    def run(self, stop: StopRequest) -> None:
        timers, air = self._timers, self.air
        try:
            for station in self.stations.values():
                station.service()
            while not stop.requested:
                self.reactor.wait(min(timers[0][0], air.deadline_us) - monotonic_us())
                if self.bridge is not None:
                    self.bridge.keeper.reopen_if_due()
                # In order of time, so that after a stall a frame lands before it is given up on.
                now_us = monotonic_us()
                while min(timers[0][0], air.deadline_us) <= now_us:
                    if air.deadline_us <= now_us:
                        for receiver, frame in air.land(now_us):
                            self._hand(receiver, frame)
                    else:
                        heapq.heappop(timers)[2]()
        finally:
            self.control_delay_us = 0
            if self.bridge is not None:
                self.bridge.keeper.close()
            for station in self.stations.values():
                station.close()

    def _hand(self, receiver: str, frame: bytes) -> None:
        if receiver in self.stations:
            self.stations[receiver].on_frame(frame)
        elif self.server is not None:
            self.server.deliver(receiver, frame)
