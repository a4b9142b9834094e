"""Under a lease, this decides when a node is stranded, and joins its floods to the run.

A node is stranded once the controller has not renewed its lease for a moment, unless a timetable
still serves it. A flood outlasts its run, so that it covers the time until the next has started.

Times are local. To save memory, the floods' own modules are loaded only once a lease needs them.
"""

from __future__ import annotations

import logging
import random
from collections import Counter, deque
from typing import TYPE_CHECKING, NamedTuple

from freshslot_agent.node.clock import Reading
from freshslot_agent.node.config import RadioLimits, RunConfig
from freshslot_agent.node.deliveries import Deliveries
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.flood_parts import NodeParts
from freshslot_agent.node.outputs import Deliver, Output
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.slots import Slots
from freshslot_agent.node.sources import Sources
from freshslot_agent.node.states import Stamps
from freshslot_agent.node.store import EARLIEST_STAMP_US, HeldUpdate
from freshslot_agent.node.timebase import Timebase
from freshslot_agent.node.timetable_watch import TimetableWatch
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire

if TYPE_CHECKING:
    from freshslot_agent.node.flood import Flood

log = logging.getLogger("freshslot.agent")

_MOST_FLOODS = 3
_LOOK_EVERY_US = 50_000
_UNSCHEDULED_US = 1_000_000
"""A flow still needs the flood if nothing else has brought it an update for this long."""
_AGE_PER_DRIFT = 2000


class _FloodedOnly(NamedTuple):
    """Since this time, each of a flow's updates has come by a flood, as the latest did."""

    since_us: int
    latest: HeldUpdate


class Fallback:
    def __init__(
        self,
        name: str,
        radio: RadioLimits,
        timebase: Timebase,
        sources: Sources,
        duty: DutyKeeper,
        outputs: deque[Output],
        counters: Counter[str],
        rng: random.Random,
    ) -> None:
        self.has_had_terms = False
        """Until a controller has stated the terms of a lease, no update can come by a flood."""
        self.floods: list[Flood] = []
        """The last is that of the latest run to have given this node a lease."""
        self._name, self._timebase, self._outputs = name, timebase, outputs
        self._deliveries = Deliveries(outputs)
        self._wanted: set[tuple[str, str]] = set()
        """The node is now a destination of the flows that have these names and sources."""
        self._parts = NodeParts(radio, sources, duty, outputs, counters, rng, self._deliver_flooded)
        self._now_us = self._look_us = 0
        self._pong = self._confirmed = (0, 0)
        """These are times on a controller's clock, each with that clock's name."""
        self._unreported: Flood | None = None
        """The node has been stranded in this flood, and has yet to tell the controller."""
        self._flooded_only: dict[int, _FloodedOnly] = {}
        self._handover_end_us = 0
        self._watch = TimetableWatch()

    def deadline_us(self) -> int:
        if not self.floods:
            return wire.NEVER
        return min(self._look_us, *(flood.deadline_us() for flood in self.floods))

    def earliest_turn_us(self, config: RunConfig) -> int | None:
        """Return what a ping tells of this node's lease. See `Ping.fallback_from_us`."""
        if not self.floods:
            return None
        clock, from_us = self._confirmed
        return from_us if clock == config.welcome.clock else 0

    def flooding_nodes(self, config: RunConfig, now_us: int) -> tuple[int, ...]:
        """Return the stranded nodes that this one knows of, by their numbers in this run."""
        if not self.floods:
            return ()
        flood = self.floods[-1]
        others = flood.stranded_neighbours(now_us) if flood.config.run == config.run else []
        return (config.node, *others) if flood.is_stranded else tuple(others)

    def take_terms(self, run: NodeRun, pong: wire.Pong, now_us: int) -> None:
        from freshslot_agent.node.flood_access import FloodTimetable

        self.has_had_terms = True
        terms, clock = pong.fallback, self._timebase.clock
        if terms is None or (pong.clock == self._pong[0] and pong.time_us <= self._pong[1]):
            return
        self._pong = pong.clock, pong.time_us
        if not terms.lease_us:
            self._end_absence(run, now_us)
            self.end()
        elif clock.synced and run.epoch_us is not None and pong.ping_local_us <= now_us:
            self._end_absence(run, now_us)
            flood, config = self._flood_for(run.config, terms, now_us), run.config
            turns = None
            if terms.turns:
                turns = FloodTimetable(
                    config, terms.turns, self._timebase.pings, run.epoch_us, now_us
                )
            flood.renew(config, terms, turns, run.epoch_us, clock.offset_us(now_us))
            flood.end_us = pong.ping_local_us + terms.lease_us
            self._restart_sums(flood, run, clock.read(now_us), now_us)
            self._look_us = now_us + terms.after_us
            self._confirmed = pong.clock, min(pong.time_us + terms.after_us, wire.LATEST_TIME_US)
            self._watch.note_contact(run, clock.read(now_us))

    def end(self) -> None:
        self.floods = []

    def configure(self, config: RunConfig) -> None:
        self._wanted = {
            (row.name, row.source) for row in config.flows.values() if row.is_destination
        }
        configs = [config, *(flood.config for flood in self.floods)]
        self._deliveries.keep_only({row.name for each in configs for row in each.flows.values()})

    def note_new_run(self) -> None:
        """Stop taking turns, since frames that do not sense the carrier could spoil the run's."""
        self._confirmed = 0, 0
        self._drop_turns()

    def note_step(self, back_us: int) -> None:
        """A clock has stepped. The local one is known to have gone back by `back_us`."""
        self._drop_turns()
        if back_us:
            self._deliveries.forget()
            self._look_us -= back_us
            self._handover_end_us -= back_us
            self._watch.note_step_back(back_us)
            for flood in self.floods:
                flood.note_step_back(back_us)

    def publish(self, flow: str | None, payload: bytes, sampled_us: int) -> None:
        for flood in self.floods:
            flood.publish(flow, payload, sampled_us)

    def deliver_scheduled(self, update: Deliver, now_us: int) -> None:
        if self.has_had_terms:
            is_flood_awake = any(flood.is_awake for flood in self.floods)
            self._deliveries.offer(update, False, is_flood_awake, now_us)
        else:
            self._outputs.append(update)

    def hear(self, data: bytes, now_us: int) -> None:
        """A flood of another run is not counted as foreign, since every restart leaves one."""
        self._now_us, header = now_us, frames.read_header(data)
        if header is None:
            self._parts.counters["malformed_frames"] += 1
            return
        for flood in self.floods:
            if header.short_run == frames.short_run(flood.config.run) and now_us < flood.end_us:
                flood.hear(header, data, now_us)

    def advance(self, slots: Slots, now: Reading | None, now_us: int) -> None:
        if not self.floods:
            return
        if now_us >= self.floods[-1].end_us:
            if self.floods[-1].is_stranded:
                log.warning("%r falls silent: its lease has ended", self._name)
            self.end()
        self.floods = [flood for flood in self.floods if now_us < flood.end_us]
        if self.floods and now_us >= self._look_us:
            self._look_us = now_us + _LOOK_EVERY_US
            self._look(self.floods[-1], slots, now, now_us)
        for flood in self.floods:
            flood.advance(now_us)
            if flood.unshared and now and now.is_trusted and self._timebase.stamps is Stamps.SOUND:
                self._share(flood, slots, now)

    def _deliver_flooded(self, source: str, update: Deliver) -> None:
        """The flood of an earlier run may carry a flow that has since gone, or changed hands."""
        if (update.flow, source) in self._wanted:
            self._deliveries.offer(update, True, True, self._now_us)

    def _drop_turns(self) -> None:
        self.floods = [flood for flood in self.floods if not flood.terms.turns]

    def _flood_for(self, config: RunConfig, terms: wire.FallbackTerms, now_us: int) -> Flood:
        from freshslot_agent.node.flood import Flood

        last = self.floods[-1] if self.floods else None
        if not last or last.config.run != config.run or bool(last.terms.turns) != bool(terms.turns):
            self.floods = [each for each in self.floods if each.config.run != config.run]
            for earlier in self.floods:
                earlier.end_us = min(earlier.end_us, now_us + terms.handover_us)
            self.floods = [*self.floods, Flood(config, terms, self._parts)][-_MOST_FLOODS:]
            self._watch = TimetableWatch()
            self._handover_end_us = now_us + terms.handover_us
        return self.floods[-1]

    def _look(self, flood: Flood, slots: Slots, now: Reading | None, now_us: int) -> None:
        """The controller is silent, so the node floods for as long as any node needs that."""
        if now is None or not self._is_served(flood, slots, now):
            flood.note_needed(now_us)
        elif not flood.is_awake:
            if flood.is_stranded:
                self._try_timetable(flood, now_us)
            flood.follow_run_time(now.time_us - now_us)
            self._restart_sums(flood, slots.run, now, now_us)
        if flood.is_awake and not flood.is_stranded:
            self._strand(flood, slots.run, now, now_us)

    def _is_served(self, flood: Flood, slots: Slots, now: Reading) -> bool:
        """Say whether the node has a schedule, the time to keep to it, and updates from it."""
        if flood.config.run != slots.run.config.run or not slots.left_us(now):
            return False
        if not (now.is_trusted and slots.sender.is_sure_enough()):
            return False
        return not self._watch.needs_flood(slots.run, now)

    def _try_timetable(self, flood: Flood, now_us: int) -> None:
        log.info("%r stops flooding, and tries its timetable again", self._name)
        flood.sums.end_stretch(now_us)
        self._watch.note_try(now_us)
        flood.set_stranded(False, now_us)

    def _strand(self, flood: Flood, run: NodeRun, now: Reading | None, now_us: int) -> None:
        left_s = (flood.end_us - now_us) // 1_000_000
        log.warning(
            "%r has lost its schedule, and floods for up to %s s", self._name, f"{left_s:,}"
        )
        self._unreported = flood
        self._parts.counters["fallbacks"] += 1
        self._watch.note_flood(now_us)
        flood.set_stranded(True, now_us)
        self._note_held(flood, run, now, now_us)

    def _restart_sums(self, flood: Flood, run: NodeRun, now: Reading | None, now_us: int) -> None:
        """A flood's totals miss what a schedule brings, so they leave out the time it served."""
        if flood is self._unreported:
            flood.sums.skip_to(now_us)
        else:
            flood.sums.note_contact(now_us, wire.NEVER)
        self._note_held(flood, run, now, now_us)

    def _note_held(self, flood: Flood, run: NodeRun, now: Reading | None, now_us: int) -> None:
        """The ages in an absence count from what the schedule had brought."""
        if now is None or self._timebase.stamps is not Stamps.SOUND:
            return
        for flow, present in _same_flows(flood.config, run.config).items():
            if flood.config.flows[flow].is_destination and (held := run.store.held.get(present)):
                ahead_us = now.latest_us - now_us
                flood.sums.note_held(flow, held.stamp_us - ahead_us, held.arrived_us - ahead_us)

    def _end_absence(self, run: NodeRun, now_us: int) -> None:
        flood, self._unreported = self._unreported, None
        if flood is None:
            return
        log.info("%r hears the controller again", self._name)
        if flood.is_stranded:
            flood.note_needed(now_us)
        flood.set_stranded(False, now_us)
        self._handover_end_us = now_us + flood.terms.handover_us
        if absence := flood.sums.note_contact(now_us, 0):
            numbers = _same_flows(flood.config, run.config)
            rows = (
                row._replace(flow=numbers[row.flow]) for row in absence.flows if row.flow in numbers
            )
            self._outputs.append(
                wire.Report(run.config.run, flooded=absence._replace(flows=tuple(rows)))
            )

    def _share(self, flood: Flood, slots: Slots, now: Reading) -> None:
        """Give the run's store what the flood has brought, so that the controller learns it."""
        run = slots.run
        numbers = (
            None if flood.config.run == run.config.run else _same_flows(flood.config, run.config)
        )
        for flow in flood.unshared:
            present = flow if numbers is None else numbers.get(flow)
            if present is None or present not in run.config.flows:
                continue
            _, arrived_us, from_application, payload = flood.held[flow].update
            age_us = now.local_us - flood.sampled_us(flood.held[flow])
            stamp_us = now.time_us - now.error_us - age_us - age_us // _AGE_PER_DRIFT
            arrived_us = now.latest_us - max(0, now.local_us - arrived_us)
            update = HeldUpdate(
                max(stamp_us, EARLIEST_STAMP_US), arrived_us, from_application, payload
            )
            held = run.store.held.get(present)
            if held is None or held.yields_to(update):
                run.store.take_flooded(present, update)
                if run.config.flows[present].is_destination:
                    slots.reporter.note_flooded(present, update)
                    self._follow_handover(present, held, update, now.local_us)
        flood.unshared.clear()

    def _follow_handover(
        self, flow: int, replaced: HeldUpdate | None, update: HeldUpdate, now_us: int
    ) -> None:
        """A controller that has returned may take a while to learn which links still work."""
        known = self._flooded_only.get(flow)
        since_us = known.since_us if known and known.latest is replaced else now_us
        self._flooded_only[flow] = _FloodedOnly(since_us, update)
        if since_us + _UNSCHEDULED_US < now_us < self._handover_end_us:
            self.floods[-1].note_needed(now_us)


def _same_flows(earlier: RunConfig, present: RunConfig) -> dict[int, int]:
    """Return each earlier flow's present number, unless the node has become its destination."""
    rows = {(row.name, row.source): row for row in present.flows.values()}
    pairs = ((was, rows.get((was.name, was.source))) for was in earlier.flows.values())
    return {
        was.number: row.number
        for was, row in pairs
        if row is not None and (was.is_destination or not row.is_destination)
    }
