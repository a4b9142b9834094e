"""Every Prometheus metric: declared in `METRICS`, and filled in below it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from freshslot.accounting.counters import LAYER_FLOORS, Histogram
from freshslot.accounting.diagnosis import REASONS
from freshslot.accounting.feed import CAUSES, FATES, WAIT_CAUSES, Status
from freshslot.monitor.live import CONDITIONS, LiveRun, PairFigures, pair_figures
from freshslot_agent import __version__

PREFIX = "freshslot_"
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_PAIRS = 200
MAX_NODES = 256
MAX_LINKS = 1000
PHASES = ("starting", "waiting", "running", "paused")
NODE_STATES = ("absent", "syncing", "up", "on-lease", "flooding", "radio-fault", "down")


class Declared(NamedTuple):
    labels: tuple[str, ...]
    help: str
    type: str


def _declare(kind: str, labels: str, text: str) -> Declared:
    return Declared(tuple(labels.split()), text, kind)


_gauge = partial(_declare, "gauge")
_counter = partial(_declare, "counter")
_histogram = partial(_declare, "histogram")
_PAIR = "flow destination"
METRICS = {
    "run_info": _gauge("scenario policy algorithm version", "What is running; always 1."),
    "phase": _gauge("phase", "1 for the phase that the run is in."),
    "wait_seconds": _gauge("cause", "The longest that a wait for an absent sender may yet last."),
    "slots_total": _counter("", "Slots accounted for."),
    "run_seconds_total": _counter("", "The same slots in seconds."),
    "slot_duration_seconds": _gauge("", "The length of a slot."),
    "guard_seconds": _gauge("", "The silence at each end of a slot."),
    "slot_choice_info": _gauge("limit node", "What limits the slot that `slot: auto` chose; 1."),
    "timed_delay_seconds": _gauge("mode bytes", "What a slot leaves a frame, as timed at first."),
    "lag_slots": _gauge("", "Slots whose outcome is unknown when the next is chosen."),
    "batch_slots": _gauge("", "Slots that are granted, and reported on, at once."),
    "carried_total": _counter("", "Updates or fragments in the frames delivered or lost."),
    "timetable_slots": _gauge("", "The period of the timetable in force, or 0 without one."),
    "grants_total": _counter("fate", "Grants by what came of them, without probes."),
    "missed_grants_total": _counter("cause", "Missed grants by cause."),
    "probes_total": _counter("", "Transmissions that only test a link."),
    "decision_duration_seconds": _histogram("", "The time that the policy takes for a slot."),
    "age_seconds": _gauge(_PAIR, "The model's age now: slots times their length."),
    "mean_age_seconds": _gauge(_PAIR, "The mean of that age, without the warm-up."),
    "age_seconds_integral_total": _counter(_PAIR, "That age over time; its rate is the mean."),
    "peak_age_seconds": _histogram(_PAIR, "That age in the slot before each update counts."),
    "measured_age_seconds": _gauge(_PAIR, "Time since the destination's sample was taken."),
    "measured_age_seconds_integral_total": _counter(_PAIR, "The measured age over time."),
    "known_age_seconds_total": _counter(_PAIR, "Time that the integrals cover, to divide by."),
    "unknown_age_seconds_total": _counter(_PAIR, "The part of it with no report of the age."),
    "updates_total": _counter(_PAIR, "Fresher updates that reached the destination."),
    "cost": _gauge(_PAIR, "Weight times the cost of the age now."),
    "mean_cost": _gauge(_PAIR, "The mean of that cost, without the warm-up."),
    "cost_integral_total": _counter(_PAIR, "That cost over time, up to 1e9 weights a slot."),
    "cost_overflow_integral_total": _counter(f"{_PAIR} above", "The rest of it, in layers."),
    "weight": _gauge(_PAIR, "The weight now."),
    "weight_integral_total": _counter(_PAIR, "The weight over time."),
    "debt": _gauge(_PAIR, "The age debt, under a policy that keeps one."),
    "target": _gauge(_PAIR, "The mean cost that the scenario asks for, if it asks."),
    "policy_target": _gauge(_PAIR, "The mean cost that the policy now aims at, if it has one."),
    "target_met": _gauge(_PAIR, "1 if the mean cost, at the weight now, is within 1% of it."),
    "reachable": _gauge(_PAIR, "1 if a route of live nodes and links exists."),
    "starved": _gauge(_PAIR, "1 if the wait for an update is far longer than is usual for it."),
    "network_cost_integral_total": _counter("", "The sum of all pairs' cost integrals."),
    "network_cost_overflow_integral_total": _counter("above", "The sum of their overflows."),
    "network_unknown_age_seconds_total": _counter("", "The sum of all pairs' unknown times."),
    "oldest_age_seconds": _gauge("", "The greatest age of any pair now."),
    "pairs": _gauge("condition", "All pairs, by their gravest condition."),
    "starved_pairs": _gauge("reason", "Pairs at which nothing arrives, by the reason."),
    "link_reliability_ratio": _gauge("sender receiver", "The estimated chance of delivery."),
    "discovered_links": _gauge("", "Links that work now, each way, under `links: discover`."),
    "collision_pairs": _gauge("", "Pairs of a sender and a receiver that it was found to disturb."),
    "collided_frames_total": _counter("", "Losses that were put down to such a sender."),
    "nodes": _gauge("state", "All nodes, by state."),
    "node_up": _gauge("node", "1 if the node can be scheduled."),
    "node_state": _gauge("node state", "1 for the state that the node is in."),
    "node_clock_error_seconds": _gauge("node", "The node's bound on its clock error."),
    "node_round_trip_seconds": _gauge("node", "The round trip of the node's control messages."),
    "node_holding_slot_seconds": _gauge("node", "While its frames are late, a slot that holds."),
    "node_duty_cycle_ratio": _gauge("node", "The share of airtime that the node may use."),
    "node_duty_used_ratio": _gauge("node", "The share that it has used of the last window."),
    "node_events_total": _counter("node event", "What the agent counts, such as forged frames."),
    "node_overslept_seconds_total": _counter("node", "Time by which the agent woke very late."),
    "rejected_total": _counter("cause", "Control messages and connections turned away."),
    "reload_failures_total": _counter("", "Reloads that left the old scenario running."),
    "last_reload_successful": _gauge("", "0 if the last reload failed."),
    "recording": _gauge("", "1 while a record is being written."),
    "recording_failed": _gauge("", "1 if an error has stopped the recording."),
    "feed_age_seconds": _gauge("", "Time since the slot process last reported."),
    "observer_restarts_total": _counter("", "Restarts of the process that serves and records."),
    "omitted": _gauge("kind", "Pairs, nodes and links that have no series of their own."),
}


def _known_links(live: LiveRun) -> Sequence[int]:
    """Under discovery the scenario has every pair of nodes, and most are no links."""
    if not live.totals.scenario.discovers_links:
        return range(len(live.totals.scenario.links))
    return [link for link, chance in enumerate(live.totals.reliabilities) if chance > 0]


class Exposition(Collector):
    """One reading of a run. Taking it needs the run's lock; `text` does not."""

    def __init__(self, live: LiveRun) -> None:
        self._families = {
            name: Metric(PREFIX + name.removesuffix("_total"), declared.help, declared.type)
            for name, declared in METRICS.items()
        }
        self._add_run(live)
        self._add_pairs(live, pair_figures(live))
        if live.latest:
            self._add_nodes(live, live.latest)
            self._add_links(live, live.latest)
        self._add_control(live)

    def collect(self) -> Iterator[Metric]:
        return (family for family in self._families.values() if family.samples)

    def text(self) -> bytes:
        return generate_latest(self)

    def _set(self, name: str, value: float | None, *labels: str) -> None:
        if value is not None:
            named = dict(zip(METRICS[name].labels, labels, strict=True))
            self._families[name].add_sample(PREFIX + name, named, float(value))

    def _set_histogram(self, name: str, histogram: Histogram, *labels: str) -> None:
        family, named = self._families[name], dict(zip(METRICS[name].labels, labels, strict=True))
        bounds = [*map(repr, histogram.bounds), "+Inf"]
        for bound, count in zip(bounds, accumulate(histogram.counts), strict=True):
            family.add_sample(f"{PREFIX}{name}_bucket", {**named, "le": bound}, count)
        family.add_sample(f"{PREFIX}{name}_count", named, sum(histogram.counts))
        family.add_sample(f"{PREFIX}{name}_sum", named, histogram.total)

    def _add_run(self, live: LiveRun) -> None:
        totals = live.totals
        self._set(
            "run_info", 1, totals.scenario.name, totals.policy, totals.algorithm or "", __version__
        )
        for phase in PHASES:
            self._set("phase", live.phase == phase, phase)
        waits_s = {wait.cause: wait.left_s for wait in live.waits}
        for cause in WAIT_CAUSES:
            self._set("wait_seconds", waits_s.get(cause, 0), cause)
        self._set("slots_total", totals.slots)
        self._set("run_seconds_total", totals.slots * live.slot_s)
        if not totals.scenario.slot_is_auto:
            self._set("slot_duration_seconds", live.slot_s)
            self._set("guard_seconds", live.guard_s)
        if choice := totals.scenario.slot_choice:
            self._set("slot_choice_info", 1, choice.limit, choice.node)
        if timed := totals.scenario.mode_choice:
            mode = "unicast" if timed.is_unicast else "broadcast"
            for size, delay_us in timed.delays_us:
                self._set("timed_delay_seconds", delay_us / 1e6, mode, str(size))
        self._set("lag_slots", live.lag)
        self._set("batch_slots", live.grant_batch)
        self._set("carried_total", totals.carried)
        self._set("timetable_slots", live.latest.table_slots if live.latest else 0)
        for fate, count in zip(FATES, totals.fates, strict=True):
            self._set("grants_total", count, fate)
        for cause, count in zip(CAUSES[1:], totals.missed_by_cause[1:], strict=True):
            self._set("missed_grants_total", count, cause)
        self._set("probes_total", totals.probes)
        self._set("recording", bool(live.record and not live.record_error))
        self._set("recording_failed", bool(live.record_error))
        self._set("feed_age_seconds", live.feed_age_s)
        self._set("observer_restarts_total", live.restarts)
        self._set("omitted", max(len(totals.pairs) - MAX_PAIRS, 0), "pair")
        self._set("omitted", max(len(totals.scenario.nodes) - MAX_NODES, 0), "node")
        self._set("omitted", max(len(_known_links(live)) - MAX_LINKS, 0), "link")

    def _add_pairs(self, live: LiveRun, pairs: Sequence[PairFigures]) -> None:
        slot, slot_s, counters = live.totals.slots, live.slot_s, live.figures.counters
        conditions = Counter(pair.condition for pair in pairs)
        for condition in CONDITIONS:
            self._set("pairs", conditions[condition], condition)
        reasons = Counter(pair.starved_reason for pair in pairs)
        for reason in REASONS:
            self._set("starved_pairs", reasons[reason], reason)
        self._set_costs("network_", counters.network_costs(), slot_s)
        self._set("network_unknown_age_seconds_total", counters.network_unreported_slots() * slot_s)
        self._set("oldest_age_seconds", max((pair.age for pair in pairs), default=0) * slot_s)
        # The choice must not depend on the figures, or series would come and go without bound.
        targets_first = sorted(range(len(pairs)), key=lambda index: pairs[index].target is None)
        for index in targets_first[:MAX_PAIRS]:
            pair, own = pairs[index], counters.pairs[index]
            integrals = own.read(slot)
            mean_age = pair.summary["mean_age"]
            values = {
                "age_seconds": pair.age * slot_s,
                "mean_age_seconds": None if mean_age is None else mean_age * slot_s,
                "age_seconds_integral_total": integrals.age * slot_s**2,
                "measured_age_seconds": pair.measured_age_s,
                "measured_age_seconds_integral_total": integrals.twice_measured_us2 / 2e12,
                "known_age_seconds_total": integrals.slots * slot_s,
                "unknown_age_seconds_total": own.unreported_slots * slot_s,
                "updates_total": own.updates,
                "cost": pair.cost,
                "mean_cost": pair.summary["mean_cost"],
                "weight": pair.goal.weight,
                "weight_integral_total": integrals.weight * slot_s,
                "debt": pair.debt,
                "target": pair.target,
                "policy_target": pair.policy_target,
                "target_met": pair.summary["target_met"],
                "reachable": live.latest.reachable[index] if live.latest else None,
                "starved": pair.is_starved,
            }
            for name, value in values.items():
                self._set(name, value, pair.flow, pair.destination)
            self._set_costs("", integrals.costs, slot_s, pair.flow, pair.destination)
            self._set_histogram("peak_age_seconds", own.peaks_s, pair.flow, pair.destination)

    def _add_nodes(self, live: LiveRun, status: Status) -> None:
        states = Counter(node.state for node in status.nodes)
        for state in NODE_STATES:
            self._set("nodes", states[state], state)
        for node, now in zip(live.totals.scenario.nodes, status.nodes[:MAX_NODES], strict=False):
            self._set("node_up", now.state in ("up", "on-lease"), node.name)
            for state in NODE_STATES:
                self._set("node_state", now.state == state, node.name, state)
            self._set("node_clock_error_seconds", now.clock_error_s, node.name)
            self._set("node_round_trip_seconds", now.round_trip_s, node.name)
            self._set("node_holding_slot_seconds", now.holding_slot_s, node.name)
            self._set("node_duty_cycle_ratio", now.duty_cycle, node.name)
            self._set("node_duty_used_ratio", now.duty_used, node.name)

    def _add_links(self, live: LiveRun, status: Status) -> None:
        links = live.totals.scenario.links
        best_first = sorted(_known_links(live), key=lambda index: -links[index].reliability)
        if live.totals.scenario.discovers_links:
            self._set("discovered_links", len(best_first))
        for index in best_first[:MAX_LINKS]:
            link, estimate = links[index], status.reliabilities[index]
            self._set("link_reliability_ratio", estimate, link.sender, link.receiver)
        self._set("collision_pairs", len(status.collisions))
        self._set("collided_frames_total", status.collided_frames)

    def _add_control(self, live: LiveRun) -> None:
        counters = live.figures.counters
        self._set_histogram("decision_duration_seconds", counters.decisions_s)
        for cause, count in counters.rejected.items():
            self._set("rejected_total", count, cause)
        self._set("reload_failures_total", counters.reload_failures)
        self._set("last_reload_successful", live.latest.last_reload_ok if live.latest else None)
        for node, own in zip(live.totals.scenario.nodes, counters.nodes[:MAX_NODES], strict=False):
            self._set("node_overslept_seconds_total", own.overslept_s, node.name)
            for event, count in own.events.items():
                self._set("node_events_total", count, node.name, event)

    def _set_costs(self, prefix: str, costs: Sequence[float], slot_s: float, *labels: str) -> None:
        self._set(f"{prefix}cost_integral_total", costs[0] * slot_s, *labels)
        for floor, cost in zip(LAYER_FLOORS[1:], costs[1:], strict=False):
            self._set(f"{prefix}cost_overflow_integral_total", cost * slot_s, *labels, f"{floor:g}")
