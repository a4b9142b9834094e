"""Keep the freshest update of each flow, and the fragments on their way in or out."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple

from freshslot_agent.node.fragments import Assembly
from freshslot_agent.protocol.frame import MAX_PAYLOAD_BYTES, Fragment
from freshslot_agent.protocol.messages import APPLICATION, FILLER, LATEST_TIME_US

EARLIEST_STAMP_US = -LATEST_TIME_US - 1
"""The protocol's times reach as far back as they reach ahead."""
_PARTIAL_UPDATES_PER_FLOW = 4


class HeldUpdate(NamedTuple):
    stamp_us: int
    arrived_us: int
    from_application: bool
    payload: bytes

    @property
    def origin(self) -> int:
        return APPLICATION if self.from_application else FILLER

    def yields_to(self, item: Fragment | HeldUpdate) -> bool:
        """An application's sample outranks all filler, even what a restarted source makes later."""
        if item.from_application == self.from_application:
            return item.stamp_us > self.stamp_us
        return item.from_application


class Store:
    def __init__(self, partial_updates_per_flow: int = _PARTIAL_UPDATES_PER_FLOW) -> None:
        self._most_partial_updates = partial_updates_per_flow
        self.held: dict[int, HeldUpdate] = {}
        self._flooded: dict[int, int] = {}
        """Each flow's latest update from a flood got this stamp from the node's own clock."""
        self._outgoing: dict[int, HeldUpdate] = {}
        self._incoming: dict[int, dict[int, Assembly]] = {}

    def offer(self, flow: int, update: HeldUpdate) -> bool:
        """Keep the update if it is fresher than the one held."""
        held = self.held.get(flow)
        if held is not None and held.stamp_us >= update.stamp_us:
            return False
        self.held[flow] = update
        return True

    def take_flooded(self, flow: int, update: HeldUpdate) -> None:
        self.held[flow], self._flooded[flow] = update, update.stamp_us

    def drop(self, flow: int) -> None:
        self.held.pop(flow, None)

    def keep_only(self, flows: Container[int]) -> None:
        self.held = {flow: update for flow, update in self.held.items() if flow in flows}

    def outgoing(self, flow: int, start_afresh: bool) -> HeldUpdate | None:
        """Return the update to send. One under way stays, or a busy source would finish none."""
        if (start_afresh or flow not in self._outgoing) and flow in self.held:
            self._outgoing[flow] = self.held[flow]
        return self._outgoing.get(flow)

    def receive(self, sender: int, item: Fragment, now_us: int) -> HeldUpdate | None:
        """Return the update that this item completes, if the one held yields to it."""
        held = self.held.get(item.flow)
        if held is not None and not held.yields_to(item):
            return None
        payload = item.body if item.out_of == 1 else self._assemble(sender, item)
        if payload is None:
            return None
        update = HeldUpdate(item.stamp_us, now_us, item.from_application, payload)
        self.held[item.flow] = update
        return update

    def shifted(self, shift_us: int, now_us: int, margin_us: int = 0) -> Store:
        """Return the same updates on another clock, less any that it dates to the future.

        The true shift may be up to `margin_us` greater, and arrivals are dated by the latest.
        """
        store = Store()
        for flow, (stamp_us, arrived_us, from_application, payload) in self.held.items():
            if stamp_us + shift_us <= now_us and stamp_us + shift_us > EARLIEST_STAMP_US:
                arrived_us = min(arrived_us + shift_us + margin_us, now_us)
                store.held[flow] = HeldUpdate(
                    stamp_us + shift_us, arrived_us, from_application, payload
                )
        return store

    def distrust(self, own_flows: Container[int], since_us: int) -> bool:
        """Backdate the updates that this node dated on a wrong clock, and say whether any were."""
        misdated = [
            flow
            for flow, update in self.held.items()
            if update.arrived_us > since_us
            and (flow in own_flows or update.stamp_us == self._flooded.get(flow))
        ]
        for flow in misdated:
            update = self.held[flow]
            stamp_us = update.stamp_us - (update.arrived_us - since_us)
            self.held[flow] = update._replace(stamp_us=stamp_us, arrived_us=since_us)
        self._outgoing.clear()
        return bool(misdated)

    def _assemble(self, sender: int, item: Fragment) -> bytes | None:
        # Senders cut an update to suit their own radios, so their fragments do not mix.
        by_sender = self._incoming.setdefault(item.flow, {})
        partial = by_sender.pop(sender, None)
        if partial is None or (partial.stamp_us, partial.count) != (item.stamp_us, item.out_of):
            partial = Assembly(item.stamp_us, item.out_of)
        if len(item.body) * (item.out_of - 1) > MAX_PAYLOAD_BYTES:
            return None
        if (payload := partial.add(item.number, item.body)) is not None:
            return payload
        by_sender[sender] = partial
        if len(by_sender) > self._most_partial_updates:
            del by_sender[next(iter(by_sender))]
        return None
