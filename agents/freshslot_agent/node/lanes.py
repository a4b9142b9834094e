"""When a lane's next turn is due, and what its frames carry.

Invariant: a lane queues no update. A frame is filled from the store as it leaves, and only an
update that is being cut into fragments is kept until its last has gone.
"""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Iterator

from freshslot_agent.node.fragments import cut
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.store import HeldUpdate
from freshslot_agent.node.turns import frames_needed
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.items import LONGEST_ITEM_PAYLOAD

_OVERDUE_INTERVALS = 1.75
"""A lane that waits for prompt news takes a turn without it after this long."""
_WANDER = 0.1
"""Without a phase, a gap is off the interval by up to this share, so that no two stay in step."""
_SHORTEST_INTERVAL_US = 20
_PROMPT_BURST = 3
"""Prompt turns may come twice as often as the interval says, and this many of them sooner still."""
_OVERTAKEN_GAPS = 0.8
"""News that is this many gaps older than usual has been in a queue, with fresher news behind it.

It waits an interval to be replaced, since to pass it on would only move the queue downstream.
"""


class _News:
    """This follows how old one flow's updates are when they reach the node."""

    def __init__(self, update: HeldUpdate) -> None:
        self.update, self.is_overtaken = update, False
        self._usual_age_us = update.arrived_us - update.stamp_us

    def follow(self, update: HeldUpdate, interval_us: int) -> None:
        excess_us = update.arrived_us - update.stamp_us - self._usual_age_us
        gap_us = max(update.stamp_us - self.update.stamp_us, interval_us)
        self.update, self.is_overtaken = update, excess_us > _OVERTAKEN_GAPS * gap_us
        self._usual_age_us += excess_us // (32 if excess_us > 0 else 4)


class LaneQueue:
    """Times are on the run's clock."""

    def __init__(self, lane: wire.Lane, run: NodeRun, sources: Sources, rng: random.Random) -> None:
        self.lane = lane
        self._run, self._sources, self._rng = run, sources, rng
        self._sent: dict[int, HeldUpdate] = {}
        """This is the update of each flow that the lane last took."""
        self._prompt_news: dict[int, _News] = {}
        self._waiting: deque[int] = deque()
        """These flows are still to have their place in the present turn."""
        self._pieces: deque[int] = deque()
        """These fragments and repairs are still to leave, of the first flow that is waiting."""
        self._last_piece = 0
        self.frame_us = wire.NO_TIME
        """The lane's latest frame left at this time."""
        self._frame_before_us = self._turn_us = self._earned_us = wire.NO_TIME
        self._gap_share = rng.random()
        """Without a phase, the next turn comes after this share of the interval."""

    def due_us(self, now_us: int) -> int:
        """Return when the next frame is to leave, unless more news comes."""
        lane = self.lane
        if self._turn_us == wire.NO_TIME:
            self._turn_us = now_us
        if self._waiting:
            return self.frame_us + lane.spacing_us
        due_us = wire.NEVER
        for flow, update in self._news(lane.prompt):
            due_us = min(due_us, self._prompt_due_us(flow, update))
        if due_us == wire.NEVER and any(map(self._sources.is_on_demand, lane.flows)):
            due_us = self._tick_us()
        elif due_us == wire.NEVER and (news := list(self._news(lane.flows))):
            due_us = max(self._tick_us(), min(update.stamp_us for _, update in news))
        return max(due_us, self.frame_us + lane.spacing_us)

    def take_items(self, now_us: int) -> list[frames.Fragment]:
        """Return the items of the frame that is due. There are none if the turn had no news."""
        if not self._waiting:
            self._begin_turn(now_us)
        self._frame_before_us, self.frame_us = self.frame_us, now_us
        items = [] if self._pieces else self._whole_updates(now_us)
        return [self._next_piece()] if self._pieces else items

    def turns_missed(self, awaited_us: int, now_us: int) -> int:
        """Count the turns of a stated rate that a node has slept through since it was due."""
        if not self._keeps_a_rate() or self._turn_us == wire.NO_TIME:
            return 0
        return max(0, now_us - max(awaited_us, self._tick_us())) // self.lane.interval_us

    def put_back(self, items: list[frames.Fragment]) -> None:
        """The frame could not be paid for, so its flows keep their place."""
        self.frame_us = self._frame_before_us
        if items[0].out_of > 1:
            if not self._pieces:
                self._waiting.appendleft(items[0].flow)
            self._pieces.appendleft(self._last_piece)
            return
        for item in reversed(items):
            del self._sent[item.flow]
            self._waiting.appendleft(item.flow)

    def repeat(self, asked: wire.Repeat) -> None:
        sent = self._sent.get(asked.flow)
        is_mine = asked.receiver in self.lane.receivers and asked.flow not in self._waiting
        if is_mine and sent is not None and sent.stamp_us == asked.stamp_us:
            del self._sent[asked.flow]

    def _news(self, flows: tuple[int, ...]) -> Iterator[tuple[int, HeldUpdate]]:
        held = self._run.store.held
        for flow in flows:
            update = held.get(flow)
            if update is not None and update is not self._sent.get(flow):
                yield flow, update

    def _prompt_due_us(self, flow: int, update: HeldUpdate) -> int:
        interval_us = self.lane.interval_us
        news = self._prompt_news.get(flow) or self._prompt_news.setdefault(flow, _News(update))
        if news.update is not update:
            news.follow(update, interval_us)
        # A stamp from a clock that is ahead of this one must not leave before its time.
        due_us = max(update.stamp_us, self._earned_us - _PROMPT_BURST * interval_us // 2)
        if flow in self._run.config.own_flows and not update.from_application:
            due_us = max(due_us, update.stamp_us + self.lane.hold_us)
        if news.is_overtaken:
            return max(due_us, update.arrived_us + interval_us)
        return due_us

    def _keeps_a_rate(self) -> bool:
        return self.lane.phase_us is None and self.lane.interval_us > 0 and not self.lane.prompt

    def _tick_us(self) -> int:
        """Return when the clock starts the next turn."""
        lane, interval_us = self.lane, max(self.lane.interval_us, _SHORTEST_INTERVAL_US)
        if not lane.interval_us:
            return wire.NEVER
        if lane.prompt:
            return self._turn_us + int(_OVERDUE_INTERVALS * interval_us)
        if lane.phase_us is None:
            return self._turn_us + int(self._gap_share * interval_us)
        earliest_us = self._turn_us + interval_us // 2
        return earliest_us + (lane.phase_us - earliest_us) % interval_us

    def _begin_turn(self, now_us: int) -> None:
        self._waiting.extend(self.lane.flows)
        # A host that wakes late must not lower a stated rate.
        late_us = max(0, now_us - self._tick_us()) if self._keeps_a_rate() else 0
        self._turn_us = now_us - late_us % max(self.lane.interval_us, 1)
        earned_us = min(
            max(self._earned_us, now_us), now_us + _PROMPT_BURST * self.lane.interval_us
        )
        self._earned_us = earned_us + self.lane.interval_us // 2
        if self.lane.phase_us is None:
            self._gap_share = self._rng.uniform(1 - _WANDER, 1 + _WANDER)

    def _whole_updates(self, now_us: int) -> list[frames.Fragment]:
        """Take the waiting flows that fit a frame, or start on the first if it must be cut."""
        config, store, items = self._run.config, self._run.store, list[frames.Fragment]()
        room = config.frame_bytes - frames.PACKED_OVERHEAD_BYTES
        while self._waiting:
            flow = self._waiting[0]
            if self._sources.is_on_demand(flow):
                self._sources.generate(store, flow, now_us)
            update = store.held.get(flow)
            if update is not None and update is not self._sent.get(flow):
                size = len(update.payload)
                room -= frames.item_bytes(flow, size)
                if items and (room < 0 or size > LONGEST_ITEM_PAYLOAD):
                    break
                if update.stamp_us <= now_us:
                    self._sent[flow] = update
                    if size > config.capacity:
                        self._begin_transfer(size)
                        break
                    stamp_us, _, from_application, payload = update
                    items.append(frames.Fragment(flow, stamp_us, from_application, 0, 1, payload))
                    room = 0 if size > LONGEST_ITEM_PAYLOAD else room
            self._waiting.popleft()
        return items

    def _begin_transfer(self, size: int) -> None:
        fragments = -(-size // self._run.config.capacity)
        if fragments > frames.MAX_FRAGMENTS:
            self._waiting.popleft()
            return
        turns = range(frames_needed(fragments, self.lane.percent / 100))
        self._pieces.extend(frames.piece_in_turn(turn, fragments) for turn in turns)

    def _next_piece(self) -> frames.Fragment:
        flow, self._last_piece = self._waiting[0], self._pieces.popleft()
        if not self._pieces:
            self._waiting.popleft()
        stamp_us, _, from_application, payload = self._sent[flow]
        number, out_of, body = cut(payload, self._run.config.capacity, self._last_piece)
        return frames.Fragment(flow, stamp_us, from_application, number, out_of, body)
