"""Real node logic in virtual time, joined to an air and to a controller."""

import itertools
import random
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

from freshslot_agent.internal import (
    Configured,
    Deliver,
    NodeLogic,
    RadioLimits,
    Reconnect,
    RunConfig,
    Transmit,
    frames,
    wire,
)
from freshslot_sim.air import Air, Signal
from freshslot_sim.virtual_time import Action, ControlPath, VirtualProcess, VirtualWorld

MOST_DRIFT = 200e-6
"""A node's clock runs fast or slow by up to this share."""
_CLOCK_OFFSETS_US = (10**10, 10**11)
_MOST_UNREAD_FRAMES = 256
"""A socket's buffer holds about this many, and drops the rest."""


class SentFrame(bytes):
    """A frame's bytes, which also show the bed what their sender put in them."""

    sender: str
    transmit: Transmit
    sampled_us: Sequence[int] = ()
    """A node that traces its samples notes here when each item was truly sampled."""

    @property
    def opened(self) -> frames.Frame:
        return self.transmit.frame


class ControllerEnd(VirtualProcess):
    """This is all that the nodes know of the controller."""

    @abstractmethod
    def receive(self, peer: bytes, data: bytes) -> None: ...


class VirtualNetwork:
    """This carries frames through the air, and messages along the control paths."""

    def __init__(
        self,
        world: VirtualWorld,
        air: Air,
        paths: Mapping[str, ControlPath],
        host_time_us: tuple[int, int] = (0, 0),
    ) -> None:
        self.world, self.air, self.paths = world, air, paths
        self.host_time_us = host_time_us
        """Each frame that a node sends or reads takes its host a time between these two."""
        self.daemon: ControllerEnd | None = None
        self.agents: dict[str, NodeProcess] = {}
        self.peers: dict[bytes, NodeProcess] = {}
        """These are the open control connections."""
        self.present_slot: Callable[[], int] | None = None
        """If this is set, links follow it, and not the slots of whichever run a frame is in."""
        self._connections = itertools.count()
        self._landing_us = wire.NEVER

    def reconnect(self, agent: "NodeProcess") -> None:
        self.peers.pop(agent.peer, None)
        agent.peer = b"%d" % next(self._connections)
        self.peers[agent.peer] = agent

    def send_up(self, agent: "NodeProcess", data: bytes) -> None:
        if (daemon := self.daemon) is not None:
            self.paths[agent.name].carry(daemon, daemon.receive, agent.peer, data)

    def send_down(self, agent: "NodeProcess", data: bytes) -> None:
        self.paths[agent.name].carry(agent, agent.receive, data)

    def airtime_us(self, frame: SentFrame) -> int:
        """Return how long the frame lasts, on an air that does not work that out itself."""
        return frame.transmit.airtime_us

    def radiate(self, agent: "NodeProcess", frame: SentFrame, receivers: Sequence[str]) -> Signal:
        transmit, now_us = frame.transmit, self.world.now
        signal = Signal(
            sender=agent.name,
            receivers=receivers,
            frame=frame,
            slot=self.present_slot() if self.present_slot else transmit.report.slot,
            flow=transmit.frame.items[0].flow,
            start_us=now_us,
            end_us=now_us + self.airtime_us(frame),
            is_unicast=transmit.is_unicast,
            contends=transmit.contends,
        )
        self.air.transmit(signal)
        self._follow_air()
        return signal

    def _follow_air(self) -> None:
        if self.air.deadline_us < self._landing_us:
            self._landing_us = self.air.deadline_us
            self.world.at(self._landing_us, self._land)

    def _land(self) -> None:
        if self.world.now < self._landing_us:
            return
        self._landing_us = wire.NEVER
        for name, signal in self.air.land(self.world.now):
            assert isinstance(signal.frame, SentFrame)
            self._hand(name, signal.frame)
        self._follow_air()

    def _hand(self, name: str, frame: SentFrame) -> None:
        self.agents[name].take(frame)


class NodeProcess(VirtualProcess):
    """This shell stands in for `Station`. Its host is one thread, on which frames take time."""

    logic: NodeLogic

    def __init__(
        self,
        network: VirtualNetwork,
        name: str,
        radio: RadioLimits,
        drift: float,
        simulated: bool = False,
    ) -> None:
        rng = network.world.rng
        super().__init__(network.world, rng.randrange(*_CLOCK_OFFSETS_US), drift)
        self.network, self.name = network, name
        self.peer = b""
        self._unread_frames = 0
        network.reconnect(self)
        self.logic = NodeLogic(name, radio, random.Random(rng.random()), self.clock(), simulated)

    def start(self) -> None:
        self.handle(self.advance)

    def is_urgent(self, action: Action) -> bool:
        """The real agent, too, reads its radio first."""
        return action in (self.hear, self._read)

    def advance(self) -> None:
        self.logic.advance(self.clock())
        if self.logic.is_rehearsing and (work_us := self._draw_work_us()):
            self.stall(work_us)

    def receive(self, data: bytes) -> None:
        self.logic.on_message(data, self.clock())

    def take(self, frame: SentFrame) -> None:
        """The radio has received a frame, which the host has yet to read."""
        if self._unread_frames < _MOST_UNREAD_FRAMES:
            self._unread_frames += 1
            self.handle(self._read, frame)

    def hear(self, frame: SentFrame) -> None:
        self.logic.on_frame(frame, self.clock())

    def flush(self) -> None:
        outputs = self.logic.outputs
        while outputs and self.world.now >= self.busy_until_us:
            output = outputs.popleft()
            if isinstance(output, Transmit):
                self.prepare(output)
            elif isinstance(output, Deliver):
                self.deliver(output)
            elif isinstance(output, Configured):
                self.configure(output.config)
            elif isinstance(output, Reconnect):
                self.network.reconnect(self)
            else:
                self.tell(output)

    def prepare(self, transmit: Transmit) -> None:
        """Take the host's time over a frame, and then wait until it may leave."""
        work_us, now_us = self._draw_work_us(), self.clock()
        if wait_us := max(work_us, transmit.earliest_local_us - now_us):
            self.work(wait_us, self._send, transmit, now_us + work_us)
        else:
            self._send(transmit, now_us)

    def transmit(self, transmit: Transmit) -> int:
        """Hand the frame to the radio, and return a result for `Sent`."""
        self.network.radiate(self, self.sent_frame(transmit), [p.name for p in transmit.receivers])
        return wire.TRANSMITTED

    def sent_frame(self, transmit: Transmit) -> SentFrame:
        frame = SentFrame(transmit.data)
        frame.sender, frame.transmit = self.name, transmit
        return frame

    def tell(self, message: wire.ToController) -> None:
        self.send_control(wire.encode(message))

    def send_control(self, data: bytes) -> None:
        self.network.send_up(self, data)

    def configure(self, config: RunConfig) -> None:
        """The node has been welcomed to a run."""

    def deliver(self, update: Deliver) -> None:
        """An application's sample has reached its destination."""

    def _send(self, transmit: Transmit, ready_us: int) -> None:
        is_in_time = self.clock() <= transmit.latest_local_us
        result = self.transmit(transmit) if is_in_time else wire.WOKE_LATE
        self.logic.on_transmitted(transmit, result, ready_us)

    def _read(self, frame: SentFrame) -> None:
        self._unread_frames -= 1
        if work_us := self._draw_work_us():
            self.work(work_us, self.hear, frame)
        else:
            self.hear(frame)

    def _draw_work_us(self) -> int:
        least_us, most_us = self.network.host_time_us
        return round(self.world.rng.uniform(least_us, most_us)) if most_us else 0
