"""The freshest update of each flow, and the fragments of updates on their way in or out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from freshslot_agent.protocol._frame import MAX_PAYLOAD_BYTES, Frame

_PARTIAL_UPDATES_PER_FLOW = 4


class Update(NamedTuple):
    stamp_us: int
    arrived_us: int
    from_application: bool
    payload: bytes


class _Partial:
    def __init__(self, frame: Frame) -> None:
        self.identity = (frame.stamp_us, frame.fragments)
        self.bodies: dict[int, bytes] = {}


class Store:
    def __init__(self) -> None:
        self.held: dict[int, Update] = {}
        self._outgoing: dict[int, Update] = {}
        self._incoming: dict[int, dict[int, _Partial]] = {}

    def offer(self, flow: int, update: Update) -> bool:
        """Keep the update if it is fresher than the one held."""
        held = self.held.get(flow)
        if held is not None and held.stamp_us >= update.stamp_us:
            return False
        self.held[flow] = update
        return True

    def outgoing(self, flow: int, start_afresh: bool) -> Update | None:
        """The update to send. One under way stays put, or a busy source would finish none."""
        if (start_afresh or flow not in self._outgoing) and flow in self.held:
            self._outgoing[flow] = self.held[flow]
        return self._outgoing.get(flow)

    def receive(self, frame: Frame, now_us: int) -> Update | None:
        """The update that this frame completes, if that is fresher than the one held."""
        held = self.held.get(frame.flow)
        if held is not None and held.stamp_us >= frame.stamp_us:
            return None
        payload = frame.body if frame.fragments == 1 else self._assemble(frame)
        if payload is None:
            return None
        update = Update(frame.stamp_us, now_us, frame.from_application, payload)
        self.held[frame.flow] = update
        return update

    def renumbered(self, new_index: Mapping[int, int]) -> Store:
        store = Store()
        store.held = {new_index[f]: update for f, update in self.held.items() if f in new_index}
        return store

    def shifted(self, shift_us: int, now_us: int) -> Store:
        """The same updates on another clock, less any that it dates to the future."""
        store = Store()
        for flow, (stamp_us, arrived_us, from_application, payload) in self.held.items():
            if stamp_us + shift_us <= now_us and stamp_us + shift_us > -(1 << 46):
                arrived_us = min(arrived_us + shift_us, now_us)
                store.held[flow] = Update(
                    stamp_us + shift_us, arrived_us, from_application, payload
                )
        return store

    def distrust(self, flows: Iterable[int], since_us: int) -> bool:
        """Backdate the samples of `flows` taken on a wrong clock. Returns whether any were."""
        doubted = [f for f in flows if f in self.held and self.held[f].arrived_us > since_us]
        for flow in doubted:
            update = self.held[flow]
            stamp_us = update.stamp_us - (update.arrived_us - since_us)
            self.held[flow] = update._replace(stamp_us=stamp_us, arrived_us=since_us)
        self._outgoing.clear()
        return bool(doubted)

    def _assemble(self, frame: Frame) -> bytes | None:
        # Senders cut an update to suit their own radios, so their fragments do not mix.
        by_sender = self._incoming.setdefault(frame.flow, {})
        partial = by_sender.pop(frame.sender, None)
        if partial is None or partial.identity != (frame.stamp_us, frame.fragments):
            partial = _Partial(frame)
        if len(frame.body) * (frame.fragments - 1) > MAX_PAYLOAD_BYTES:
            return None
        partial.bodies[frame.fragment] = frame.body
        if len(partial.bodies) == frame.fragments:
            return b"".join(partial.bodies[index] for index in range(frame.fragments))
        by_sender[frame.sender] = partial
        if len(by_sender) > _PARTIAL_UPDATES_PER_FLOW:
            del by_sender[next(iter(by_sender))]
        return None
