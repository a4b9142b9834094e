"""Sample the flows that start at this node, and say which samples to report."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable

from freshslot_agent.errors import InputError
from freshslot_agent.node.clock import Reading
from freshslot_agent.node.config import RunConfig
from freshslot_agent.node.delivery_status import DeliveryStatus, DeliveryTracker
from freshslot_agent.node.store import EARLIEST_STAMP_US, HeldUpdate, Store
from freshslot_agent.protocol.messages import NEVER, DeliveryRow

_MOST_FLOWS_BEFORE_A_RUN = 16
"""Until a run names the flows, any name is accepted, so their number must be bounded."""


class Sources:
    """This outlives runs, as an application's samples do. Times are on the run's clock."""

    def __init__(self, node: str, rng: random.Random) -> None:
        self.delivery = DeliveryTracker()
        """Each update of a flow that is followed here outranks the last, whatever its date."""
        self._node = node
        self._rng = rng
        self._config: RunConfig | None = None
        self._flows: dict[str, int] = {}
        self._fed_by_application: set[str] = set()
        self._published: dict[str | None, tuple[bytes, int]] = {}
        self._latest: dict[str | None, tuple[bytes, int]] = {}
        """These are the samples that have been taken from `_published`."""
        self._next_sample_slot: dict[int, int] = {}
        self._unreported: set[int] = set()
        self._next_report_us = -NEVER

    def configure(self, config: RunConfig) -> None:
        self._config = config
        self._flows = {f.name: i for i, f in config.flows.items() if f.source == self._node}
        self._next_sample_slot = {
            index: 0
            for name, index in self._flows.items()
            if config.flows[index].sampling in ("periodic", "random")
            and name not in self._fed_by_application
        }
        self._latest = {name: each for name, each in self._latest.items() if name in self._flows}
        self._unreported.clear()
        self.restart_sampling()

    def copy_for(self, config: RunConfig) -> Sources:
        """Return sources for another store and clock, which begin with the latest samples."""
        copy = type(self)(self._node, self._rng)
        copy._fed_by_application = set(self._fed_by_application)
        copy._published = self._latest | self._published
        copy.configure(config)
        return copy

    def forget_latest(self) -> None:
        """The local clock has stepped back, so their times would flatter them."""
        self._latest.clear()

    def restart_sampling(self) -> None:
        """Drop the deadlines, which a clock that has since stepped may have put far ahead."""
        self._next_sample_slot = dict.fromkeys(self._next_sample_slot, 0)
        self._next_report_us = -NEVER

    def publish(self, flow: str | None, payload: bytes, sampled_local_us: int) -> None:
        """Keep an application's sample until `advance` can date it on the controller's clock."""
        if self._config is not None:
            flow = self.resolve(flow, len(payload))
        elif flow not in self._published and len(self._published) >= _MOST_FLOWS_BEFORE_A_RUN:
            raise InputError(
                "the agent has not joined a run yet and keeps samples of "
                f"{_MOST_FLOWS_BEFORE_A_RUN} flows"
            )
        waiting_us = self._published.get(flow, (b"", -NEVER))[1]
        if sampled_local_us >= waiting_us or self.delivery.is_followed(flow):
            self._published[flow] = payload, sampled_local_us

    def take_delivery(self, rows: Iterable[DeliveryRow], store: Store, now: Reading) -> None:
        """Tell each flow's follower what the controller says that its destinations hold."""
        assert self._config is not None
        for row in rows:
            if row.flow in self._config.flows:
                sampled_local_us = now.local_us - (now.latest_us - row.stamp_us)
                is_newest = self._newest_stamp_us(store, row.flow) == row.stamp_us
                status = DeliveryStatus(sampled_local_us, is_newest, row.membership, row.acks)
                self.delivery.tell(self._config.flows[row.flow].name, status)

    def _newest_stamp_us(self, store: Store, flow: int) -> int | None:
        """Return the stamp of the flow's last published update, if it has been dated yet."""
        is_waiting = any(self._flows.get(name or "") == flow for name in self._published)
        return None if is_waiting or flow not in store.held else store.held[flow].stamp_us

    def is_on_demand(self, flow: int) -> bool:
        if self._config is None or flow not in self._config.flows:
            return False
        settings = self._config.flows[flow]
        return (
            settings.source == self._node
            and settings.sampling == "on-demand"
            and settings.name not in self._fed_by_application
        )

    def generate(self, store: Store, flow: int, stamp_us: int) -> None:
        assert self._config is not None
        filler = bytes(self._config.flows[flow].payload_bytes)
        store.offer(flow, HeldUpdate(stamp_us, stamp_us, False, filler))

    def next_slot(self, flow: int) -> int:
        return self._next_sample_slot.get(flow, NEVER)

    def deadline_us(self, epoch_us: int | None) -> int:
        if self._published:
            return -NEVER
        deadline_us = self._next_report_us if self._unreported else NEVER
        if self._next_sample_slot and self._config is not None and epoch_us is not None:
            slot = min(self._next_sample_slot.values())
            return min(deadline_us, epoch_us + slot * self._config.slot_us)
        return deadline_us

    def advance(self, store: Store, now_us: int, offset_us: int, epoch_us: int | None) -> list[int]:
        """Take the samples that are due, and return the flows to report, at most once a slot."""
        assert self._config is not None
        while self._published:
            name, (payload, sampled_local_us) = self._published.popitem()
            self._take(store, name, payload, sampled_local_us, offset_us, now_us)
        if epoch_us is not None:
            slot = (now_us - epoch_us) // self._config.slot_us
            for flow, due in self._next_sample_slot.items():
                if due <= slot:
                    self.generate(store, flow, now_us)
                    self._unreported.add(flow)
                    self._next_sample_slot[flow] = self._slot_after(flow, slot)
        if not self._unreported or now_us < self._next_report_us:
            return []
        flows = [flow for flow in sorted(self._unreported) if flow in store.held]
        self._unreported.clear()
        self._next_report_us = now_us + self._config.slot_us // 2
        return flows

    def _take(
        self,
        store: Store,
        name: str | None,
        payload: bytes,
        sampled_local_us: int,
        offset_us: int,
        now_us: int,
    ) -> None:
        try:
            name = self.resolve(name, len(payload))
        except InputError:
            return  # It was published before the run was known, for a flow that the run lacks.
        flow, stamp_us = self._flows[name], min(now_us, sampled_local_us + offset_us)
        if name not in self._fed_by_application:
            self._fed_by_application.add(name)
            self._next_sample_slot.pop(flow, None)
            store.drop(flow)
        if self.delivery.is_followed(name) and flow in store.held:
            # The clock's offset wavers, so a later update could otherwise get an earlier stamp.
            stamp_us = max(stamp_us, store.held[flow].stamp_us + 1)
            now_us = max(now_us, stamp_us)
        if store.offer(flow, HeldUpdate(max(stamp_us, EARLIEST_STAMP_US), now_us, True, payload)):
            self._latest[name] = payload, stamp_us - offset_us
            self._unreported.add(flow)

    def _slot_after(self, flow: int, slot: int) -> int:
        assert self._config is not None
        settings = self._config.flows[flow]
        if settings.sampling == "periodic":
            return slot - slot % settings.period_slots + settings.period_slots
        if settings.probability == 1:
            return slot + 1
        idle_slots = math.log(1 - self._rng.random()) / math.log1p(-settings.probability)
        return slot + 1 + int(min(idle_slots, 1e12))

    def resolve(self, name: str | None, size: int) -> str:
        if name is None and len(self._flows) == 1:
            (name,) = self._flows
        if name not in self._flows and f"{name}/{self._node}" in self._flows:
            name = f"{name}/{self._node}"  # `sources` has given each source a flow of its own.
        if name is None or name not in self._flows:
            if not self._flows:
                raise InputError(f"node {self._node!r} is no flow's source; publish on a source")
            choices = ", ".join(map(repr, self._flows))
            problem = "name a flow" if name is None else f"no flow {name!r} starts here"
            raise InputError(f"{problem}: node {self._node!r} is the source of {choices}")
        assert self._config is not None
        self._config.check_payload(name, size)
        return name
