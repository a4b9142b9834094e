"""The schedule source until the slot and its mode are chosen. It has real frames timed.

No slot is known yet, so each probe leaves as soon as its sender is told. `Sounding` therefore
counts in slots of one microsecond here.
"""

import logging
import math
import statistics
from bisect import bisect
from collections import defaultdict, deque
from typing import NamedTuple

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.measuring import Measuring
from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.sounding import Patience, Sounding
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot.control.survey_source import probe_arrivals
from freshslot.control.timed_modes import UNICAST, TimedMode, modes_to_time, sizes_to_time
from freshslot_agent.internal import wire

log = logging.getLogger("freshslot.daemon")

_POLL_US = 50_000
_FRAMES_ON_A_LINK = 6
_FEWEST_FRAMES, _MOST_FRAMES, _USUAL_ROUND_US = 24, 120, 1_000_000
"""Each frame takes a round trip, so a slow control path gets fewer in a round."""
_LONGEST_DELAY_US = 400_000


class _Round(NamedTuple):
    """In a round, each sender is timed with frames of one mode and size."""

    is_unicast: bool
    frame_bytes: int
    is_warm_up: bool = False
    """A link's first unicasts wait for ARP and for the radio to find its rate."""


class SoundingSource(ScheduleSource):
    def __init__(
        self, context: SourceContext, network: NetworkState, measuring: Measuring, now_us: int
    ) -> None:
        super().__init__(context, network, now_us)
        self._measuring, self._epoch_us = measuring, wire.NO_TIME
        self._rounds: deque[_Round] = deque()
        self._sounding: Sounding | None = None
        self._asked_us: list[int] = []
        """Each probe of this round was asked for at one of these times."""
        self._last_asked: int | None = None
        self._next_hops: dict[int, list[int]] = {}
        self._timed: list[Session] = []
        self._delays_us: dict[bool, dict[int, list[list[int]]]] = defaultdict(dict)
        self._silent_from_us = 0
        """No probe that has been asked for can leave after this time."""

    @property
    def epoch_us(self) -> int:
        return self._epoch_us

    @property
    def closing_us(self) -> int:
        return _POLL_US

    def start(self, now_us: int) -> None:
        """Plan the rounds for the nodes that are up, on the links of their routes."""
        self.has_started, config = True, self._network.config
        self._timed = [session for session in self._sessions.by_node if session.up]
        up = {session.node for session in self._timed}
        links = [link for link in sorted(config.usable_links) if up.issuperset(config.ends[link])]
        routed = set().union(*self._network.planner.routes())
        for link in [each for each in links if each in routed] or links:
            self._next_hops.setdefault(config.sender[link], []).append(config.receiver[link])
        if not self._next_hops:
            return
        for is_unicast in modes_to_time(config.scenario, self._timed):
            sizes = sizes_to_time(config.scenario, self._mtu(), is_unicast)
            if is_unicast:
                self._rounds.append(_Round(UNICAST, sizes[0], is_warm_up=True))
            self._rounds.extend(_Round(is_unicast, size) for size in sizes)
        if self._rounds:
            log.info("timing frames on the air")
            self._epoch_us = now_us

    def advance(self, is_halted: bool, now_us: int) -> None:
        self.deadline_us = now_us + _POLL_US
        measuring = self._measuring
        if measuring.nodes is None or measuring.modes is not None or self._progress.end_slot == 0:
            return
        if not self.has_started:
            self.start(now_us)
        # An earlier controller's nodes may still be sending.
        horizon_us = max(self._sessions.horizon_us, self._context.earlier_leases.horizon_us)
        if self._rounds and not is_halted and now_us >= horizon_us:
            self._go_on(now_us)
        elif not self._rounds and now_us >= self._silent_from_us:
            measuring.modes = [self._timed_mode(each) for each in self._delays_us]

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        sounding = self._sounding
        if sounding is None or report.events is None or not self._asked_us:
            return
        for arrival in probe_arrivals(report, self._start_us):
            if asked := bisect(self._asked_us, arrival.sent_us):
                sounding.take(arrival._replace(slot=self._asked_us[asked - 1]))
        has_failed = any(sent.result != wire.TRANSMITTED for sent in report.events.sent)
        if has_failed and session.node == self._last_asked:
            self._last_asked = None
            sounding.note_missed(self._asked_us[-1], session.node)
        self.deadline_us = min(self.deadline_us, max(now_us, sounding.next_slot))

    def close_slots(self, now_us: int) -> ClosedSlots | None:
        return None

    def is_idle(self) -> bool:
        return True

    def _start_us(self, slot: int) -> int:
        return self._epoch_us + slot * wire.OPEN_SLOT_US

    def _mtu(self) -> int:
        stated = self._network.config.scenario.frame_bytes
        return min(min(each.mtu, stated) if each.simulated else each.mtu for each in self._timed)

    def _go_on(self, now_us: int) -> None:
        sounding = self._sounding = self._sounding or self._begin_round(self._rounds[0])
        for probe in sounding.choose(now_us, self._network.up):
            self._ask(probe.sender, self._rounds[0], now_us)
        self.deadline_us = max(now_us + 1, sounding.next_slot)
        if sounding.is_over():
            ended, self._sounding, self._asked_us = self._rounds.popleft(), None, []
            heard = [each for each in sounding.delays_us.values() if each]
            if heard and not ended.is_warm_up:
                self._delays_us[ended.is_unicast][ended.frame_bytes] = heard

    def _begin_round(self, coming: _Round) -> Sounding:
        round_trip_us = max(each.round_trip_us or 1 for each in self._timed)
        in_all = min(max(_USUAL_ROUND_US // round_trip_us, _FEWEST_FRAMES), _MOST_FRAMES)
        frames = _FRAMES_ON_A_LINK * max(map(len, self._next_hops.values()))
        if not coming.is_warm_up:
            frames = max(frames, math.ceil(in_all / len(self._next_hops)))
        radios = [each.contention for each in self._timed if each.contention]
        guess_us = round(max(radio.broadcast.of(coming.frame_bytes) for radio in radios))
        loop_us = 2 * round_trip_us
        patience = Patience(_LONGEST_DELAY_US + 2 * loop_us, least_turn_us=0, joining_us=0)
        expected_us = dict.fromkeys(self._next_hops, guess_us)
        sounding = Sounding(expected_us, frames, 1, patience, self._network.duties)
        sounding.loop_us = loop_us
        return sounding

    def _ask(self, sender: int, current: _Round, now_us: int) -> None:
        receivers = tuple(self._network.config.neighbours(sender))
        if current.is_unicast:
            next_hops = self._next_hops[sender]
            receivers = (next_hops[len(self._asked_us) % len(next_hops)],)
        self._asked_us.append(now_us)
        self._last_asked = sender
        self._silent_from_us = now_us + self._sessions.horizon_us // 2
        probe = wire.TimedProbe(
            receivers, current.is_unicast, current.frame_bytes, self._silent_from_us
        )
        if (peer := self._sessions.by_node[sender].peer) is not None:
            schedule = wire.Schedule(
                self._sessions.run, 0, self._epoch_us, 0, 0, 1, (), probe=probe
            )
            self._context.outbox.append((peer, schedule))

    def _timed_mode(self, is_unicast: bool) -> TimedMode:
        config = self._network.config
        reliability = statistics.fmean(
            config.scenario.links[config.link_between[sender, receiver]].reliability
            for sender, next_hops in self._next_hops.items()
            for receiver in next_hops
        )
        radios = frozenset(each.contention for each in self._timed if each.contention)
        return TimedMode(is_unicast, self._delays_us[is_unicast], reliability, radios, self._mtu())
