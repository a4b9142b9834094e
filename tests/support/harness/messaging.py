"""Nodes with a dispatcher and programs, and a log of what those sent and were handed."""

import bisect
import math
import random
import statistics
import struct
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from freshslot.scenario.load import scenario_from_data
from freshslot_agent import InputError
from freshslot_agent.apps.dispatcher import Dispatcher
from freshslot_agent.apps.outgoing import OutgoingMessage
from freshslot_agent.apps.receive_buffer import ReceivedMessage, Subscriber, Subscription
from freshslot_agent.protocol.messages import NEVER
from freshslot_sim.virtual_network import MOST_DRIFT
from support.harness.testbed import Agent, Bed, Radio

_SERIAL = struct.Struct("!I")


@dataclass
class Published:
    """Times are true."""

    serial: int
    agent: Agent
    flow: str
    topic: str
    at_us: int
    is_reliable: bool
    lifetime_us: int = 0
    receipts: list = field(default_factory=list)

    @property
    def failures(self):
        return [receipt for receipt in self.receipts if receipt]


class Handed(NamedTuple):
    published: Published
    agent: Agent
    at_us: int
    told_age_us: int

    @property
    def age_us(self):
        return self.at_us - self.published.at_us


class AgentWithPrograms(Agent):
    """Its one subscriber takes everything at once, while `is_subscribed`."""

    is_subscribed = True

    def start(self):
        self.dispatcher = Dispatcher(
            self.logic, random.Random(self.world.rng.random()), self.clock()
        )
        self._subscriber, self._dispatcher_wake_us = Subscriber(), NEVER
        super().start()

    def configure(self, config):
        self.dispatcher.configure(config)

    def deliver(self, update):
        self.dispatcher.deliver(*update, self.clock())

    def flush(self):
        super().flush()
        while self.is_subscribed and (
            got := self.dispatcher.take(self._subscriber, Subscription(), self.clock())
        ):
            self.bed.note_handed(self, got)
        if self.dispatcher.deadline_us <= self.clock():
            self.dispatcher.advance(self.clock())
            super().flush()
        wake_us = int((self.dispatcher.deadline_us - self.offset) / (1 + self.drift)) + 2
        if wake_us < self._dispatcher_wake_us or self._dispatcher_wake_us <= self.world.now:
            self._dispatcher_wake_us = wake_us
            self.world.at(wake_us, self.handle, lambda: None)


class WithPrograms:
    """Mix this into a `Bed`."""

    def __init__(self, *args, **keywords):
        self.published, self.refusals = [], Counter()
        self.handed = defaultdict(list)
        """By node."""
        self.bytes_on_air = 0
        super().__init__(*args, **keywords)

    def start_agent(self, name):
        self.kill_agent(name)
        drift = self.world.rng.uniform(-MOST_DRIFT, MOST_DRIFT)
        self.agents[name] = AgentWithPrograms(self, name, drift)

    def radiate(self, agent, frame, receivers):
        self.bytes_on_air += 0 if frame.opened.is_probe else len(frame)
        super().radiate(agent, frame, receivers)

    def publish(self, node, flow, topic="", size=16, reliable=False, lifetime_s=0, age_s=0):
        """Return its entry in the log, or raise the agent's refusal."""
        agent, age_us = self.agents[node], round(age_s * 1e6)
        at_us, lifetime_us = self.world.now - age_us, round(lifetime_s * 1e6)
        entry = Published(len(self.published), agent, flow, topic, at_us, reliable, lifetime_us)
        payload, now_us = _SERIAL.pack(entry.serial).ljust(size, b"."), agent.clock()
        what = topic, payload, now_us - age_us
        if reliable:
            message = OutgoingMessage(*what, lifetime_us, entry.receipts.append)
            agent.dispatcher.send(flow, message, now_us)
        else:
            agent.dispatcher.publish(flow, *what, now_us)
        self.published.append(entry)
        agent.handle(lambda: None)
        return entry

    def keep_publishing(self, node, flow, gap_s, until_s=1e9, **keywords):
        """`gap_s` draws each gap. Keywords that are functions are drawn each time too."""

        def tick():
            if self.world.now > until_s * 1e6:
                return
            agent = self.agents.get(node)
            if agent and self.world.now >= agent.busy_until_us:
                drawn = {key: it() if callable(it) else it for key, it in keywords.items()}
                try:
                    self.publish(node, flow, **drawn)
                except InputError as error:
                    self.refusals[type(error).__name__] += 1
            self.world.at(self.world.now + gap_s() * 1e6, tick)

        self.world.at(self.world.now + gap_s() * 1e6, tick)

    def note_handed(self, agent, got):
        entry = self.published[_SERIAL.unpack_from(got.payload)[0]]
        assert (got.flow, got.topic) == (entry.flow, entry.topic)
        assert isinstance(got, ReceivedMessage) == entry.is_reliable
        told_age_us = agent.clock() - got.sampled_us
        self.handed[agent.name].append(Handed(entry, agent, self.world.now, told_age_us))

    def got(self, node):
        return [each.published for each in self.handed[node]]


class ProgramBed(WithPrograms, Bed):
    pass


def both_ways(source, *destinations):
    """Return the flow `out`, and a return flow from each of its destinations."""
    fed = {"sampling": "application"}
    backs = [{"name": f"back-{name}", "source": name, "to": source, **fed} for name in destinations]
    return [{"name": "out", "source": source, "to": list(destinations), **fed}, *backs]


def line_bed(names="abcd", reliability=0.7, has_return=True, policy="age-debt", seed=0, **more):
    """Return a running line at 10 ms slots, with the flow `out` from its first node to its last."""
    flows = both_ways(names[0], names[-1])
    written = {
        "slot": "10ms",
        "policy": policy,
        "links": [{"between": list(e), "reliability": reliability} for e in pairwise(names)],
        "flows": flows if has_return else flows[:1],
    }
    return running_bed(written | more, seed)


def running_bed(written, seed=0):
    bed = ProgramBed(scenario_from_data(written), seed, radio=Radio(0.001))
    return bed.start().run(2)


def median_delay_s(bed, is_reliable, rate_hz, seconds):
    """Publish at random times. A plain update that is overtaken has no delay, which favours it."""
    rng, until_s = random.Random(1), bed.world.now / 1e6 + seconds
    bed.keep_publishing("a", "out", lambda: rng.expovariate(rate_hz), until_s, reliable=is_reliable)
    bed.run(seconds + 3)
    (handed,) = bed.handed.values()
    overdue = [math.inf] * (len(bed.published) - len(handed)) if is_reliable else []
    return statistics.median([each.age_us for each in handed] + overdue) / 1e6


def median_wait_s(bed):
    """Time every plain sample until it or a later one has arrived. No message can be quicker."""
    (handed,) = bed.handed.values()
    serials = [each.published.serial for each in handed]
    waits_us = [
        handed[bisect.bisect_left(serials, entry.serial)].at_us - entry.at_us
        for entry in bed.published[: serials[-1] + 1]
    ]
    return statistics.median(waits_us) / 1e6
