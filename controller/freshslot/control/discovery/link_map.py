"""The links that have been discovered, from the frames that nodes sent and those that they heard.

A frame is a *trial* of a link only if its sender says that it was sent, its receiver says that it
could hear, and no other frame of the slot could have spoilt it there. So a slow host or a cut
control path never looks like a bad link.
"""

from collections import Counter, deque
from collections.abc import Mapping

from freshslot.control.discovery.audibility import Audibility
from freshslot.control.discovery.estimate import MovingEstimate
from freshslot.control.discovery.sent_frames import AiredFrame, SentFrames, SlotTraffic
from freshslot.node_sets import members
from freshslot_agent.internal import wire

Ends = tuple[int, int]
FrameName = tuple[int, int, int]
"""A frame is known by its slot, sender and sequence number."""

_FIRST_TRIALS, _FIRST_TRIALS_AFTER_SILENCE = 1.25, 3.0
"""A link that comes into range is weak at first, but one that was always there is usually good."""
_MOST_LISTS_WAITING = 32
_LEAST_LOST_UNICASTS, _MOST_LOST_UNICASTS = 2, 6
_BROADCASTS_OF_A_NEWCOMER = 3


class LinkMap:
    """A map goes by the nodes' numbers alone, so it outlasts any change that keeps those."""

    def __init__(self) -> None:
        self.estimates: dict[Ends, MovingEstimate] = {}
        self.changed: set[Ends] = set()
        """The estimates of these links have moved, come or gone. The caller empties it."""
        self.audibility, self.sent = Audibility(), SentFrames()
        self.broadcast_slots: dict[int, int] = {}
        """Each node last broadcast a frame in this slot."""
        self.broadcasts_needed: dict[int, int] = {}
        """These nodes have links that only so many more of their broadcasts can show."""
        self.are_slots_shared = self.do_neighbours_disturb = self.has_slots = False
        self.list_slots = 1
        """A node lists what it has heard once in so many slots."""
        self._waiting: dict[int, deque[wire.FrameList]] = {}
        self._judged_slots: dict[int, int] = {}
        """Each node's lists have been judged up to this slot."""

    def note_sent(self, slot: int, sender: int, frame: AiredFrame) -> None:
        if self.sent.add(slot, sender, frame) and not frame.is_unicast:
            self.broadcast_slots[sender] = max(slot, self.broadcast_slots.get(sender, slot))
            if (needed := self.broadcasts_needed.pop(sender, 0)) > 1:
                self.broadcasts_needed[sender] = needed - 1

    def note_heard(self, receiver: int, heard: wire.FrameList) -> None:
        """The list waits until the senders have had time to report too."""
        self._waiting.setdefault(receiver, deque(maxlen=_MOST_LISTS_WAITING)).append(heard)

    def note_newcomer(self, node: int) -> None:
        self.broadcasts_needed[node] = _BROADCASTS_OF_A_NEWCOMER

    def forget(self, node: int) -> None:
        """The node has been away for long enough to be anywhere."""
        gone = [ends for ends in self.estimates if node in ends]
        for ends in gone:
            del self.estimates[ends]
        self.changed.update(gone)

    def inherit(self, old: "LinkMap", numbers: Mapping[int, int]) -> None:
        """Take over the estimates of a map whose nodes now have these numbers."""
        for (sender, receiver), estimate in old.estimates.items():
            if sender in numbers and receiver in numbers:
                self.estimates[numbers[sender], numbers[receiver]] = estimate
                self.audibility.note_heard(numbers[sender], numbers[receiver])

    def judge(self, end_slot: int) -> None:
        """Learn from the lists that end by this slot, before which all frames are accounted for."""
        for receiver, waiting in self._waiting.items():
            while waiting and waiting[0].end_slot <= end_slot:
                self._judge_list(receiver, waiting.popleft())

    def _judge_list(self, receiver: int, heard: wire.FrameList) -> None:
        judged_slot = self._judged_slots.get(receiver, 0)
        if heard.end_slot <= judged_slot:
            return
        self._judged_slots[receiver] = heard.end_slot
        nodes = len(self.audibility.senders)
        came = {
            (heard.first_slot + slot, sender, sequence)
            for slot, sender, sequence in heard.frames
            if sender < nodes and sender != receiver
        }
        first_frames = self._find_links(receiver, came)
        for slot, sender, sequence in came - first_frames:
            if slot < heard.first_slot and self.sent.is_broadcast(slot, sender, sequence):
                self.estimates[sender, receiver].take_back_loss()
        lost_unicasts: Counter[int] = Counter()
        for slot in range(max(heard.first_slot, judged_slot, self.sent.first_slot), heard.end_slot):
            if (traffic := self.sent.by_slot.get(slot)) is None:
                continue
            for sender in members(self._undisturbed(traffic, receiver)):
                for frame in traffic.frames[sender]:
                    name = slot, sender, frame.sequence
                    if name in first_frames or (
                        frame.is_unicast and receiver not in frame.receivers
                    ):
                        continue
                    if frame.is_unicast and not self.has_slots:
                        lost_unicasts[sender] += name not in came
                    else:
                        self._add_trial(sender, receiver, slot, name in came)
        if self.are_slots_shared:
            self._confirm_silences(receiver, heard, came)
        for sender in lost_unicasts.keys() - {sender for _, sender, _ in came}:
            self._judge_unicasts(sender, receiver, heard.end_slot, lost_unicasts[sender])

    def _find_links(self, receiver: int, came: set[FrameName]) -> set[FrameName]:
        """Note the senders as heard, and return the frames that are the first of their links."""
        first_frames = set()
        for name in sorted(came):
            slot, sender, _ = name
            if (sender, receiver) not in self.estimates:
                was_silent = self.audibility.has_been_missed(sender, receiver)
                trials = _FIRST_TRIALS_AFTER_SILENCE if was_silent else _FIRST_TRIALS
                self.estimates[sender, receiver] = MovingEstimate(trials, slot / self.list_slots)
                first_frames.add(name)
                is_one_way = (receiver, sender) not in self.estimates
                if is_one_way and self.broadcast_slots.get(receiver, -1) < slot:
                    self.broadcasts_needed.setdefault(receiver, 1)
            self.audibility.note_heard(sender, receiver)
            self.changed.add((sender, receiver))
        return first_frames

    def _undisturbed(self, traffic: SlotTraffic, receiver: int) -> int:
        """Return the senders that the receiver may hear, and whose frames had a fair chance."""
        near = traffic.senders & self.audibility.senders[receiver]
        if not self.has_slots:  # Collisions are then part of what a link delivers.
            return near
        is_crowded = self.do_neighbours_disturb and near.bit_count() > 1
        if is_crowded or traffic.senders >> receiver & 1:
            return 0
        own_sender = traffic.addressed_by.get(receiver)
        return near if own_sender is None else near & 1 << own_sender

    def _add_trial(self, sender: int, receiver: int, slot: int, has_come: bool) -> None:
        ends = sender, receiver
        if (estimate := self.estimates.get(ends)) is not None:
            estimate.add(has_come, slot / self.list_slots)
            self.changed.add(ends)
        if has_come:
            self.audibility.note_heard(sender, receiver)
        elif estimate is None:
            self.audibility.note_missed(sender, receiver)
        elif estimate.is_dead() and self.audibility.note_missed(sender, receiver):
            del self.estimates[ends]

    def _judge_unicasts(self, sender: int, receiver: int, slot: int, lost: int) -> None:
        """Retries hide most of a link's loss, so contending unicasts tell only of its death."""
        if lost >= _LEAST_LOST_UNICASTS:
            for _ in range(min(lost, _MOST_LOST_UNICASTS)):
                self._add_trial(sender, receiver, slot, has_come=False)

    def _confirm_silences(self, receiver: int, heard: wire.FrameList, came: set[FrameName]) -> None:
        """A sender is still out of range if all was quiet, or if another's frame came through."""
        clear_slots = {slot for slot, _, _ in came}
        near = self.audibility.senders[receiver] | 1 << receiver
        for slot in range(max(heard.first_slot, self.sent.first_slot), heard.end_slot):
            traffic = self.sent.by_slot.get(slot)
            if traffic and (slot in clear_slots or not traffic.senders & near):
                self.audibility.confirm(traffic.broadcasters, receiver)
