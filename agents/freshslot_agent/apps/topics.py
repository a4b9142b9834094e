"""Keep the newest sample of each topic of a flow, and choose those that an update must carry.

Any update may be lost or overtaken. So a sample is in every update until the controller says
that all destinations have had one of them. Acknowledgements are repeated likewise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from freshslot_agent.apps.envelope import AckRow, TopicRow, row_bytes
from freshslot_agent.apps.protocol import MAX_TOPICS
from freshslot_agent.errors import InputError
from freshslot_agent.node.delivery_status import DeliveryStatus
from freshslot_agent.protocol.messages import NEVER

_IDLE_US = 60_000_000
"""A topic that has arrived, and has not changed for this long, gives way if room is short."""

Row = TypeVar("Row", TopicRow, AckRow)


@dataclass
class _RepeatedRow(Generic[Row]):
    row: Row
    sampled_us: int
    carried_us: int = NEVER
    """Every update since this time has carried the row."""
    has_arrived: bool = False


class Topics:
    def __init__(self, flow: str) -> None:
        self.room_bytes = 0
        self.is_changed = False
        self.is_asked_again = False
        """A poll has asked again for an acknowledgement that the last update carried."""
        self.newest_us = -NEVER
        """The freshest of all that was put here is dated to this time."""
        self._flow = flow
        self._samples: dict[str, _RepeatedRow[TopicRow]] = {}
        self._acks: dict[str, _RepeatedRow[AckRow]] = {}
        self._bytes = self._serial = 0
        self._membership: int | None = None

    @property
    def has_samples(self) -> bool:
        return bool(self._samples)

    def adopt(self, payload: bytes, sampled_us: int) -> None:
        """Take over the flow's last plain update, which the first envelope may overtake."""
        self.newest_us = sampled_us
        if row_bytes("", payload) <= self.room_bytes:
            self._keep(TopicRow("", 0, 0, payload), sampled_us)

    def put(self, topic: str, payload: bytes, sampled_us: int, now_us: int) -> None:
        former = self._samples.get(topic)
        if former is not None and sampled_us < former.sampled_us <= now_us:
            return
        self._make_room(topic, row_bytes(topic, payload), now_us)
        self._serial += 1
        self._keep(TopicRow(topic, self._serial, 0, payload), sampled_us)
        self._note_change(sampled_us)

    def put_ack(self, ack: AckRow, has_messages: bool, now_us: int) -> None:
        """It must not make a flow of samples or messages look fresh, nor any if it is a repeat."""
        last = self._acks.get(ack.flow)
        is_repeat = last is not None and last.row._replace(serial=ack.serial) == ack
        self.is_asked_again |= is_repeat
        self._acks[ack.flow] = _RepeatedRow(ack, now_us)
        self._note_change(-NEVER if self._samples or has_messages or is_repeat else now_us)

    def drop_ack(self, flow: str) -> None:
        self._acks.pop(flow, None)

    def drop_samples(self) -> None:
        self._samples, self._bytes = {}, 0

    def load(self, stamp_us: int, now_us: int) -> tuple[tuple[TopicRow, ...], tuple[AckRow, ...]]:
        """Return the rows for an update that is made now, and is dated to `stamp_us`."""
        self.is_changed, self.is_asked_again, self.newest_us = False, False, stamp_us
        for entry in self._entries():
            entry.carried_us = min(entry.carried_us, now_us)
        samples = tuple(
            entry.row._replace(age_us=max(0, stamp_us - entry.sampled_us))
            for entry in self._samples.values()
            if not entry.has_arrived
        )
        return samples, tuple(entry.row for entry in self._acks.values() if not entry.has_arrived)

    def take_status(self, status: DeliveryStatus) -> None:
        if self._membership not in (None, status.membership):
            self.repeat_all()
        self._membership = status.membership
        # No update is dated later than it was made, so one that is this fresh carried the row.
        made_us = NEVER - 1 if status.is_newest else status.sampled_local_us
        for entry in self._entries():
            entry.has_arrived |= entry.carried_us <= made_us

    def repeat_all(self) -> None:
        """Some node may have lost what it had."""
        for entry in self._entries():
            entry.carried_us, entry.has_arrived = NEVER, False
            self.is_changed = True

    def _entries(self) -> list[_RepeatedRow[TopicRow] | _RepeatedRow[AckRow]]:
        return [*self._samples.values(), *self._acks.values()]

    def _note_change(self, sampled_us: int) -> None:
        self.is_changed, self.newest_us = True, max(self.newest_us, sampled_us)

    def _keep(self, row: TopicRow, sampled_us: int) -> None:
        self._drop(row.topic)
        self._samples[row.topic] = _RepeatedRow(row, sampled_us)
        self._bytes += self._size(row.topic)

    def _drop(self, topic: str) -> None:
        self._bytes -= self._size(topic)
        self._samples.pop(topic, None)

    def _size(self, topic: str) -> int:
        entry = self._samples.get(topic)
        return 0 if entry is None else row_bytes(topic, entry.row.payload)

    def _make_room(self, topic: str, size: int, now_us: int) -> None:
        while problem := self._lack_of_room(topic, size):
            oldest = next((each for name, each in self._samples.items() if name != topic), None)
            is_idle = oldest and oldest.has_arrived and oldest.sampled_us < now_us - _IDLE_US
            if oldest is None or not is_idle or size > self.room_bytes:
                raise InputError(f"flow {self._flow!r}: {problem}, or use another flow")
            self._drop(oldest.row.topic)

    def _lack_of_room(self, topic: str, size: int) -> str:
        if topic not in self._samples and len(self._samples) >= MAX_TOPICS:
            return f"it has {MAX_TOPICS} topics in use, which is the limit; use fewer"
        total = self._bytes - self._size(topic) + size
        if total > self.room_bytes:
            return (
                f"its topics would take {total} bytes together, and the limit is "
                f"{self.room_bytes}; send less"
            )
        return ""
