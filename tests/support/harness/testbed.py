"""The product's virtual network, with a referee, and with levers for faults."""

import random
import shutil
import struct
import tempfile
import weakref
from collections import Counter
from pathlib import Path as FilePath
from typing import NamedTuple

from freshslot.control.controller import Settings
from freshslot.testbed.airs import open_air
from freshslot_agent import InputError
from freshslot_agent.protocol import messages as wire
from freshslot_sim.air import Channel
from freshslot_sim.virtual_network import MOST_DRIFT, NodeProcess, VirtualNetwork
from freshslot_sim.virtual_time import VirtualWorld
from support.harness.daemon import Daemon
from support.harness.flood_referee import FloodReferee
from support.harness.paths import Path

TRUE_TIME = struct.Struct("q")


class Radio(NamedTuple):
    frame_s: float
    """The airtime of a frame, but for what its bytes add."""
    mtu: int = 1400
    latency_s: float = 0.0
    address: str | None = None
    byte_s: float = 0.0
    is_tnc: bool = False
    is_lora: bool = False
    senses_carrier: bool = True
    can_unicast: bool = True
    is_wired: bool = False
    must_unicast: bool = False
    simulated_mtu: int = 0

    def airtime_s(self, size):
        return self.frame_s + size * self.byte_s

    on_air_s = airtime_s

    def channel_s(self, size, is_unicast):
        return self.airtime_s(size)


class _RadioOf:
    """The bed's radio, at the node's present address."""

    def __init__(self, bed, name):
        self._addresses, self._name, self._radio = bed.addresses, name, bed.radio

    def __getattr__(self, name):
        return getattr(self._radio, name)

    @property
    def address(self):
        return self._addresses.get(self._name)


class Agent(NodeProcess):
    """It marks each payload with its true time, so the referee need not trust any tracing."""

    queue_us = 0
    """What each message waits before this process reads it."""

    def __init__(self, bed, name, drift):
        super().__init__(bed, name, _RadioOf(bed, name), drift)
        self.bed, self.started = bed, bed.world.now
        self.deliveries, self.radio_ok = [], True
        self._mark_samples_with_true_time(self.logic.sources)
        self.start()

    def _mark_samples_with_true_time(self, sources):
        generate, copy_for = sources.generate, sources.copy_for

        def marked(store, flow, stamp_us):
            before = store.held.get(flow)
            generate(store, flow, stamp_us)
            if (update := store.held[flow]) is not before:
                store.held[flow] = update._replace(payload=self.sample(len(update.payload)))

        sources.generate = marked
        sources.copy_for = lambda config: self._mark_samples_with_true_time(copy_for(config))
        return sources

    def sample(self, size, age_us=0):
        return TRUE_TIME.pack(self.world.now - age_us).ljust(size, b".")

    def sampled_at(self, flow):
        """When, in truth, the update that this node holds was sampled."""
        update = self.logic.slots and self.logic.run.store.held.get(flow)
        return update and self.true_time_of(update.payload)

    @staticmethod
    def true_time_of(payload):
        return TRUE_TIME.unpack_from(payload)[0]

    def publish(self, flow, payload, age_us=0):
        sampled = self.clock() - age_us
        self.handle(lambda: self.logic.publish(flow, payload, sampled, self.clock()))

    def publish_marked(self, flow, size, age_us=0, is_retried=True):
        """Like an application, it tries again while the agent has yet to learn of the flow."""
        payload, sampled = self.sample(size, age_us), self.clock() - age_us
        self.bed.referee.published(flow, payload)

        def attempt():
            try:
                self.logic.publish(flow, payload, sampled, self.clock())
            except InputError:
                if is_retried:
                    self.world.at(self.world.now + 200_000, self.handle, attempt)

        self.handle(attempt)
        return payload

    def receive(self, data):
        try:
            super().receive(data)
        except InputError as error:
            self.bed.refused(self, error)

    def hear(self, frame):
        super().hear(frame)
        self.flush()

    def set_radio(self, ok):
        self.radio_ok = ok
        self.handle(lambda: self.logic.set_radio_ok(ok, self.clock()))

    def flush(self):
        self.bed.referee.acted(self)
        super().flush()

    def prepare(self, transmit):
        """Where hosts take no time, it never second-guesses the logic, which the referee judges."""
        if any(self.bed.host_time_us):
            super().prepare(transmit)
        else:
            self.logic.on_transmitted(transmit, self.transmit(transmit), self.clock())

    def deliver(self, update):
        flow, payload, sampled_local_us = update
        self.deliveries.append((flow, payload, self.clock() - sampled_local_us))
        self.bed.referee.delivered(self, *self.deliveries[-1])

    def tell(self, message):
        report = message.report if isinstance(message, wire.Ping) else message
        if isinstance(report, wire.Report):
            self.bed.referee.reported(self, report)
        super().tell(message)

    def transmit(self, transmit):
        if not self.radio_ok:
            return wire.RADIO_FAILED
        addresses = self.bed.addresses
        reached = [name for name, address in transmit.receivers if address == addresses.get(name)]
        self.bed.radiate(self, self.sent_frame(transmit), reached)
        return wire.TRANSMITTED


class Bed(VirtualNetwork):
    def __init__(self, scenario, seed=0, delay=100, radio=None, **settings):
        world = VirtualWorld(random.Random(seed))
        paths = {node.name: Path(world, delay) for node in scenario.nodes}
        super().__init__(world, open_air("model", scenario, world.rng), paths)
        self.scenario = scenario
        senses = not scenario.is_timed_by_air  # Tests of such leases must not be saved by a flood.
        self.radio = radio or Radio(
            scenario.slot_s * 0.3, scenario.frame_bytes, senses_carrier=senses
        )
        self.referee = FloodReferee(self)
        self.settings = Settings(**settings)
        self.addresses = {}
        """Of the radios that have one. A frame to any other address goes astray."""
        self.last_frame = None
        self.checkpoint_path = None
        self.build_us, self.write_us = 0, 5_000
        """How long the daemon takes to prepare a change, and to write a file."""
        self.islands = {}
        """A frame reaches only nodes with the same entry here. It disturbs all the same."""
        self.messages, self.message_bytes = Counter(), Counter()
        """On the control paths, by node and by "up" or "down"."""
        self.overhearing = 0.5
        """The chance that a frame also reaches a neighbour that it is not meant for."""

    @property
    def checkpoint(self):
        """The text of the file. Set it to "" for the daemons to keep one."""
        return self.checkpoint_path and self.checkpoint_path.read_text()

    @checkpoint.setter
    def checkpoint(self, text):
        if self.checkpoint_path is None:
            self.checkpoint_path = FilePath(tempfile.mkdtemp(prefix="bed-"), "checkpoint.json")
            weakref.finalize(self, shutil.rmtree, self.checkpoint_path.parent)
        self.checkpoint_path.write_text(text)

    def set_disk_ok(self, ok):
        """No user can write a checkpoint while a folder has the name of its draft."""
        draft = self.checkpoint_path.with_name(f".{self.checkpoint_path.name}.draft")
        if not ok:
            draft.mkdir(exist_ok=True)
        elif draft.exists():
            draft.rmdir()

    def start(self, without=()):
        self.start_daemon()
        for name in self.paths:
            if name not in without:
                self.start_agent(name)
        return self

    def start_daemon(self):
        self.kill_daemon()
        self.daemon = Daemon(self)

    def reload(self, scenario):
        """For the daemon that runs, and for any later one."""
        self.scenario = scenario
        if self.daemon is not None:
            self.daemon.hang_up()

    def kill_daemon(self):
        if self.daemon is not None:
            self.referee.summed_up(self.daemon)
            self.daemon.alive, self.daemon = False, None

    def start_agent(self, name):
        self.kill_agent(name)
        self.agents[name] = Agent(self, name, self.world.rng.uniform(-MOST_DRIFT, MOST_DRIFT))

    def replace_agent(self, name):
        """Start another agent. The old one keeps its radio, and loses only the controller."""
        old = self.agents.pop(name)
        old.send_control = old.receive = lambda message: None
        self.start_agent(name)
        new, hear = self.agents[name], self.agents[name].hear
        new.hear = lambda frame: (hear(frame), old.handle(old.hear, frame))
        return old

    def kill_agent(self, name):
        if name in self.agents:
            self.referee.killed(self.agents[name])
            self.agents.pop(name).alive = False

    def refused(self, agent, error):
        """A real agent exits."""
        raise error

    def has_unknown_disturbers(self):
        return self.scenario.air is not None

    def step_clock(self, name, step_us):
        self.agents[name].offset += step_us
        self.referee.stepped(name, step_us)

    def set_reliability(self, sender, receiver, reliability):
        """In truth, whatever the scenario says."""
        self.air.channels[sender, receiver] = Channel(self.world.rng, reliability)

    def tell_channel_states(self, name, slots):
        logic = self.daemon.logic
        first, index = logic.progress.next_slot, logic.network.config.node_index
        states = [
            wire.ChannelRow(
                index[sender], sum(channel.is_on(first + ahead) << ahead for ahead in range(slots))
            )
            for (sender, receiver), channel in self.air.channels.items()
            if receiver == name
        ]
        forecast = wire.ChannelForecast(first, slots, states)
        message = wire.encode(wire.Report(logic.sessions.run, forecast=forecast))
        self.agents[name].send_control(message)

    def run(self, seconds):
        self.world.run_until(self.world.now + int(seconds * 1e6))
        return self

    def finish(self):
        """Stop the run and return its summary."""
        daemon = self.daemon
        daemon.handle(daemon.logic.stop)
        for _ in range(200):  # late frames alone may be awaited for 10 s
            if not daemon.logic.finished:
                self.run(0.1)
        self.referee.finished(daemon)
        self.referee.summed_up(daemon)
        daemon.real.close()
        return daemon.totals.summary()

    def send_up(self, agent, data):
        self._count(agent.name, "up", data)
        super().send_up(agent, data)

    def send_down(self, agent, data):
        self._count(agent.name, "down", data)
        super().send_down(agent, data)

    def _count(self, name, direction, data):
        self.messages[name, direction] += 1
        self.message_bytes[name, direction] += len(data)

    def airtime_us(self, frame):
        return int(self.radio.airtime_s(len(frame)) * 1e6)

    def radiate(self, agent, frame, receivers):
        signal = super().radiate(agent, frame, receivers)
        self.referee.transmitted(agent, frame.opened, signal)
        self.last_frame = frame
        if signal.contends or signal.is_unicast:  # The air itself knows who overhears these.
            return
        for sender, name in self.air.channels:
            is_bystander = sender == agent.name and name not in receivers
            if is_bystander and self.world.rng.random() < self.overhearing:
                self.world.at(signal.end_us, self._hand, name, frame)

    def _hand(self, name, frame):
        agent = self.agents.get(name)
        is_cut = self.islands and self.islands.get(name) != self.islands.get(frame.sender)
        if agent is not None and agent.radio_ok and not is_cut:
            self.referee.landed(agent, frame.opened)
            agent.take(frame)
