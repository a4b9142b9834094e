"""Giving the nodes lanes in place of cells, and reading their batched reports.

Invariant: no schedule ends more than the horizon and its node's grace after it is issued, and a new
one voids the last. So the lanes end by themselves soon after a halt, or the controller's death.
"""

import logging
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.discovery.prober import broadcast_gaps_us
from freshslot.control.network import NetworkState
from freshslot.control.pacing import LagChooser
from freshslot.control.run_mode import QUEUE_US
from freshslot.control.session import Session
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot.control.unslotted.link_watch import LinkWatch
from freshslot.control.unslotted.open_frames import FrameArrival, OpenFrames
from freshslot.policies.paced.airtime import USUAL_RADIO, tries_of
from freshslot.policies.paced.waves import route_parents
from freshslot_agent.internal import wire

_log = logging.getLogger(__name__)

RENEWAL_US = 100_000
_START_US = 20_000
"""Slot 0 begins this long after the first schedules, so that the nodes have them by then."""
_CLOSING_US = 50_000
_CLOSING_MARGIN_US = 20_000
"""A frame may be reported a little after the time at which it was handed over."""
_REPORT_TIMEOUT_US = 450_000
_FURTHEST_AHEAD_US = 1_000_000
"""A report of a later time comes from a clock that has stepped."""


class LaneSource(ScheduleSource):
    """A subclass says what the lanes are."""

    silence_us: int
    """A link that nothing has crossed for this long may be dead."""

    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._frames = OpenFrames(len(network.config.names))
        self._links = self._watch_links(now_us)
        self._serial = self._granted_end_slot = 0
        self._now_us = self._began_us = now_us
        self._resting: set[tuple[int, int | None]] = set()
        """These nodes, with their sessions, have been told that they have nothing to send."""

    @property
    def epoch_us(self) -> int:
        return self._progress.epoch_us

    @property
    def closing_us(self) -> int:
        return _CLOSING_US

    @property
    def shown_lag(self) -> LagChooser:
        """No frame waits for a decision. The real lag is kept up only for a run that may follow."""
        return LagChooser(self._progress.slot_us, fixed=0)

    def start(self, now_us: int) -> None:
        if self._context.lag.is_fixed:
            name = self._network.config.scenario.policy.name
            _log.warning("--lag has no effect under %s, where no frame waits for a grant", name)
        if not self._progress.started:
            self._progress.set_epoch(now_us + _START_US + self._context.lag.loop_us)
        self._network.start(self._progress.epoch_us)
        self.has_started, self.deadline_us, self._began_us = True, now_us, now_us

    def advance(self, is_halted: bool, now_us: int) -> None:
        if not self.has_started:
            self.deadline_us = wire.NEVER
            return
        self.deadline_us = now_us + RENEWAL_US
        self._note_time(now_us)
        if not is_halted and self._progress.next_slot < self._progress.end_slot:
            start_s = self._context.stopwatch()
            self._renew_schedules(now_us)
            self._context.status.note_decision(self._context.stopwatch() - start_s)

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        network, node, events = self._network, session.node, report.events
        if events is not None:
            network.take_events(
                node, wire.Events(heard=events.heard, samples=events.samples), now_us
            )
            if self.has_started:
                self._take_frames(node, events, now_us)
        if report.condition is not None:
            network.take_held(node, report.condition.held, now_us)

    def close_slots(self, now_us: int) -> ClosedSlots | None:
        if not self.has_started:
            return None
        self._note_time(now_us)
        network, progress, hearing = self._network, self._progress, self._frames.hearing
        overdue_us = now_us - _REPORT_TIMEOUT_US - self._context.lag.loop_us
        reported_us = [each.until_us for each, up in zip(hearing, network.up, strict=True) if up]
        end_us = max(min(reported_us, default=now_us), overdue_us) - _CLOSING_MARGIN_US
        end_slot = min(progress.slot_at(min(end_us, now_us)), progress.next_slot)
        outcomes, end_slot = self._frames.close(end_slot, now_us)
        closed = network.close_slots(end_slot, end_slot, end_slot, lag=0)
        if closed is None:
            return None
        self._note_closed(closed := closed._replace(grants=outcomes))
        unreported = [
            pair
            for (_, node), pair in network.config.pair_index.items()
            if network.up[node] and hearing[node].until_us < network.start_us(end_slot)
        ]
        return closed._replace(unreported=unreported)

    def follow(self, network: NetworkState) -> None:
        super().follow(network)
        self._frames.add_nodes(len(network.config.names))
        self._links = self._watch_links(self._now_us)

    def is_idle(self) -> bool:
        """A node that has not reported may still have frames in its radio's queue."""
        if not self._granted_end_slot:
            return True
        network, end_us = self._network, self._network.start_us(self._granted_end_slot)
        heard_us = (
            each.until_us for each in self._frames.hearing if each.until_us > self._began_us
        )
        is_drained = min(heard_us, default=0) > end_us or self._now_us > end_us + QUEUE_US
        is_closed = network.outcomes.closed_through >= self._granted_end_slot
        return is_drained and is_closed and self._frames.is_empty()

    def hand_over(self, now_us: int) -> None:
        """A slotted run that follows must grant its first slot in time."""
        if self.has_started:
            self._progress.reach(self._progress.slot_at(now_us) + self._context.lag.lag + 2)

    @abstractmethod
    def _lanes(self, now_us: int) -> Mapping[int, Sequence[wire.Lane]]:
        """Return the lanes of each node that has any."""

    def _repeats(
        self, lanes: Mapping[int, Sequence[wire.Lane]], now_us: int
    ) -> Mapping[int, Sequence[wire.Repeat]]:
        """Return the updates that each node is to send again."""
        return {}

    def _quiet_until_us(self, node: int) -> int:
        """Return the time before which the node is to hand its radio nothing."""
        return wire.NO_TIME

    def _note_arrival(self, link: int, arrival: FrameArrival) -> None:
        """A subclass may follow the frames' delays."""

    def _note_closed(self, closed: ClosedSlots) -> None:
        """A subclass may follow the frames' fates."""

    def _watch_links(self, now_us: int) -> LinkWatch | None:
        """Discovered links are judged by what the nodes overhear."""
        network = self._network
        return None if network.discovery else LinkWatch(network, self.silence_us, now_us)

    def _route_parents(self) -> list[dict[int, int]]:
        planner = self._network.planner
        routes = enumerate(planner.rule.setting.routes)
        return [route_parents(planner.network, flow, route) for flow, route in routes]

    def _radios(self) -> list[wire.Contention]:
        return [session.contention or USUAL_RADIO for session in self._sessions.by_node]

    def _duty_gaps_us(self) -> dict[int, float]:
        limited = ((each.node, each.duty) for each in self._sessions.by_node if each.duty)
        return {node: duty.frame_us / duty.rate for node, duty in limited}

    def _samples_per_us(self, flow: int) -> float:
        """Return infinity for a flow that is sampled on demand, and 0 if no sample is expected."""
        flows, slot_us = self._network.planner.core.flows, self._progress.slot_us
        if flows.on_demand[flow]:
            return math.inf
        period = flows.sample_period[flow]
        return float(1 / period if period else flows.sample_chance[flow]) / slot_us

    def _note_time(self, now_us: int) -> None:
        self._now_us = now_us
        self._progress.reach(self._progress.slot_at(now_us) + 1)

    def _renew_schedules(self, now_us: int) -> None:
        network, progress, hearing, probes = self._network, self._progress, self._frames.hearing, {}
        gaps_us = [0] * len(hearing)
        if network.discovery:
            gaps_us = broadcast_gaps_us(network.discovery, self._radios(), self._duty_gaps_us())
        elif self._links and network.is_estimating:
            self._links.review(hearing, [tries_of(radio) for radio in self._radios()], now_us)
            probes = self._links.probes(hearing, self._duty_gaps_us(), now_us)
        network.planner.catch_up()
        lanes = self._lanes(now_us)
        repeats = self._repeats(lanes, now_us)
        self._serial += 1
        for session in self._sessions.by_node:
            end_us = now_us + self._sessions.horizon_us + session.grace_us
            end_slot = min(progress.slot_at(end_us), progress.end_slot)
            self._granted_end_slot = min(max(self._granted_end_slot, end_slot), progress.end_slot)
            node, who = session.node, (session.node, session.id)
            pace = wire.LaneSet(
                tuple(lanes.get(node, ())),
                (probes[node],) if node in probes else (),
                tuple(repeats.get(node, ())),
                gaps_us[node],
            )
            # A node whose schedule has run out floods as soon as its control path stalls.
            is_told = who in self._resting and not any(pace) and not session.grace_us
            if session.peer is None or not session.up or is_told:
                continue
            if any(pace):
                self._resting.discard(who)
            else:
                self._resting.add(who)
            first_us = max(now_us, self._quiet_until_us(node), progress.epoch_us)
            schedule = wire.Schedule(
                run=self._sessions.run,
                serial=self._serial,
                epoch_us=progress.epoch_us,
                first_slot=min(progress.slot_at(first_us), end_slot),
                end_slot=end_slot,
                period=1,
                cells=None,
                pace=pace,
            )
            self._context.outbox.append((session.peer, schedule))

    def _take_frames(self, node: int, events: wire.Events, now_us: int) -> None:
        network, config, frames = self._network, self._network.config, self._frames
        open_slots = range(network.outcomes.closed_through, self._granted_end_slot)
        latest_us, arrivals = now_us + _FURTHEST_AHEAD_US, list[FrameArrival]()
        for sent in events.sent:
            if (
                sent.slot in open_slots
                and (departure := sent.departure)
                and self._is_sound(node, departure)
            ):
                sent_us = network.start_us(sent.slot) + min(departure.after_us, config.slot_us)
                arrivals += frames.note_sent(node, sent, departure, sent_us)
                if sent.result == wire.TRANSMITTED and network.discovery:
                    network.discovery.note_sent(sent.slot, node, sent.sequence, departure.receivers)
                elif sent.result == wire.TRANSMITTED and self._links and network.is_estimating:
                    for receiver in departure.receivers:
                        link = config.link_between[node, receiver]
                        self._links.note_sent(link, sent_us, len(departure.receivers) == 1)
        for heard in events.heard:
            link_in = config.link_between.get((heard.sender, node))
            arrived_us = network.start_us(heard.slot) + heard.after_us
            if link_in is not None and heard.result == wire.ARRIVED and arrived_us <= latest_us:
                if self._links:
                    self._links.note_arrival(link_in, arrived_us)
                if heard.slot in open_slots and (
                    arrival := frames.note_heard(node, heard, arrived_us)
                ):
                    arrivals.append(arrival)
        if events.hearing is not None and events.hearing.until_us <= latest_us:
            frames.note_hearing(node, events.hearing)
        for arrival in arrivals:
            self._note_arrival(config.link_between[arrival.sender, arrival.receiver], arrival)

    def _is_sound(self, sender: int, departure: wire.Departure) -> bool:
        config, receivers = self._network.config, departure.receivers
        return (
            len(receivers) == len(set(receivers))
            and bool(receivers or not departure.flows)
            and all((sender, node) in config.link_between for node in receivers)
            and all(0 <= flow < len(config.flows) for flow in departure.flows)
        )
