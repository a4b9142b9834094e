"""A node's session with the controller: its number, its standing, and its hellos.

Times are local.
"""

from __future__ import annotations

import logging
import random
from collections import deque

from freshslot_agent.node.clock import Reading
from freshslot_agent.node.config import RadioLimits, contention_of
from freshslot_agent.node.contact import Contact
from freshslot_agent.node.earlier_run import LeasesElsewhere
from freshslot_agent.node.outputs import Output, Reconnect
from freshslot_agent.node.slots import Slots
from freshslot_agent.node.states import STANDING_AFTER, NodeEvent, Standing
from freshslot_agent.protocol import messages as wire
from freshslot_agent.version import __version__

log = logging.getLogger("freshslot.agent")


class NodeSession:
    def __init__(
        self,
        name: str,
        radio: RadioLimits,
        rng: random.Random,
        outputs: deque[Output],
        now_us: int,
        simulated: bool,
        host: int,
    ) -> None:
        self.number = rng.getrandbits(62)
        self.standing = Standing.JOINING
        self.contact = Contact(rng, now_us)
        self.leases_elsewhere = LeasesElsewhere()
        self._name, self._radio, self._rng, self._outputs = name, radio, rng, outputs
        self._simulated, self._host = simulated, host
        self._complaint = ""

    @property
    def is_joined(self) -> bool:
        return self.standing is not Standing.JOINING

    def happen(self, event: NodeEvent) -> None:
        self.standing = STANDING_AFTER[self.standing].get(event, self.standing)

    def note_welcome(self, now_us: int) -> None:
        self.happen(NodeEvent.WELCOME)
        self.contact.after_welcome(now_us)
        self._complaint = ""

    def try_later(self, reason: str, now_us: int) -> None:
        """The node cannot take part in this run, and says hello again after a pause."""
        if reason != self._complaint:
            log.error("%s; trying again", reason)
        self.happen(NodeEvent.CUT_OFF)
        self.contact.after_refusal(now_us)
        self._complaint = reason

    def renew(self, now_us: int) -> None:
        """Only a new session makes the controller drop the stamps that it has been told."""
        self.number = self._rng.getrandbits(62)
        self.contact.hurry(now_us)
        self.happen(NodeEvent.CUT_OFF)
        self._outputs.append(Reconnect())

    def reconnect_if_lost(self, slots: Slots | None, now: Reading | None, now_us: int) -> None:
        if not self.contact.is_lost(slots.run.config if slots else None, self.is_joined, now_us):
            return
        if self.is_joined:
            left_s = slots.left_us(now) // 1_000_000 if slots and now else 0
            lease = f", and on lease for {left_s:,} s more" if left_s else ""
            log.warning("%r: the controller is silent; reconnecting%s", self._name, lease)
        self.happen(NodeEvent.CUT_OFF)
        self.contact.note_heard(now_us)
        self._outputs.append(Reconnect())

    def address(self) -> str:
        return (self._radio.address or "")[: wire.LONGEST_ADDRESS]

    def say_hello(self, slots: Slots | None, now_us: int) -> None:
        last = slots.run.config.welcome if slots else None
        hello = wire.Hello(
            protocol=wire.PROTOCOL,
            version=__version__,
            node=self._name,
            session=self.number,
            simulated=self._simulated,
            address=self.address(),
            mtu=int(self._radio.mtu),
            host=self._host,
            earlier_run=last.run if last else 0,
            earlier_clock=last.clock if last else 0,
            earlier_horizon_us=last.horizon_us if last else 0,
            earlier_lease_us=self.leases_elsewhere.left_us(now_us),
            earlier_nodes=self.leases_elsewhere.nodes(now_us),
            earlier_holdover_us=self.leases_elsewhere.holdover_us,
            may_send=slots is not None and slots.sender.schedule.end_slot > 0,
            contention=contention_of(self._radio),
        )
        self._outputs.append(hello)
