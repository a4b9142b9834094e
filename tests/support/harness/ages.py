"""Compares the ages that a daemon reports, in its feed and its summary, with the true ones."""

import math
from bisect import bisect_right
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from freshslot.scenario.cost import cost_at
from support.harness.excuses import REPORTS, STEP

_NEVER = -math.inf
_DRIFT = 500e-6
_REJOIN_US = 1_500_000
"""A node tells what it holds with every fourth ping."""


class _Had(NamedTuple):
    """What a node had of a flow from some time on. All times are true."""

    since_us: int
    newest_us: float
    """When the freshest update that has ever counted there was sampled."""
    newest_sample_us: float
    held_us: float
    """When the one was sampled that its agent can still tell of."""
    is_sample: bool = False
    is_doubted: bool = False


_NOTHING = _Had(0, _NEVER, _NEVER, _NEVER)


class Truth:
    """A sample counts once a subscriber is handed it, and filler until a subscriber has had one."""

    def __init__(self, referee):
        self._bed, self._excuses = referee.bed, referee.excuses
        self._history = defaultdict(lambda: [_NOTHING])
        """By flow and node."""
        self._seen, self._subscribed = {}, set()
        self.fed = set()
        """The flows on which an application has ever published."""
        self.backdated_us = defaultdict(int)
        """By flow and true time: how far apart the source's bounds on the time were."""

    def at(self, flow, node, time_us):
        return self.between(flow, node, time_us, time_us)[-1]

    def between(self, flow, node, from_us, to_us):
        history = self._history[flow, node]
        first, last = (bisect_right(history, (max(0, t), math.inf)) for t in (from_us, to_us))
        return history[first - 1 : last]

    def look_at(self, agent):
        """After every event, since filler reaches no subscriber."""
        run = agent.logic.run
        if run is None:
            return
        self._look_at_floods(agent)
        seen_config, seen, by_name = self._seen.get(agent, (None, {}, {}))
        if run.config is seen_config and run.store.held == seen:
            return
        flows, held = run.config.flows, {}
        if seen_config is not None and seen_config is not run.config:
            kept = {(flow.name, flow.source) for flow in flows.values()}
            gone = (f for f in seen_config.flows.values() if (f.name, f.source) not in kept)
            self._subscribed -= {(agent, flow.name) for flow in gone}
        for number, update in run.store.held.items():
            flow = flows[number]
            before, held[flow.name] = by_name.get(flow.name), update
            if before is update:
                continue
            sampled_us = agent.true_time_of(update.payload)
            is_dated_here = flow.source == agent.name or (
                before and before.payload == update.payload
            )
            if is_dated_here and self._excuses.covers_clock(agent.name):
                self._excuses.samples.add((flow.name, sampled_us))
            if is_dated_here and agent.logic.clock.synced:
                now = agent.logic.clock.read(agent.clock())
                self.backdated_us[flow.name, sampled_us] += now.latest_us - now.earliest_us
            if self._counts(agent, flow, update):
                self._note(flow.name, agent.name, sampled_us, update.from_application)
        for name in by_name.keys() - held.keys():
            self._note(name, agent.name, _NEVER)
        self._seen[agent] = run.config, dict(run.store.held), held

    def _look_at_floods(self, agent):
        """A node has what a flood brings at once, but can tell of it only when it has the time."""
        for flood in agent.logic.fallback.floods:
            for number, update in flood.store.held.items():
                name = flood.config.flows[number].name
                history, sampled_us = (
                    self._history[name, agent.name],
                    agent.true_time_of(update.payload),
                )
                if sampled_us > history[-1].newest_us and not (
                    update.from_application or (agent, name) in self._subscribed
                ):
                    now = self._bed.world.now
                    history.append(history[-1]._replace(since_us=now, newest_us=sampled_us))

    def delivered(self, agent, flow, payload):
        self._subscribed.add((agent, flow))
        self._note(flow, agent.name, agent.true_time_of(payload), is_sample=True)

    def killed(self, agent):
        for flow in self._seen.pop(agent, (None, None, ()))[2]:
            self._note(flow, agent.name, _NEVER)

    def _counts(self, agent, flow, update):
        if update.from_application:  # one that has been dated anew
            sampled_us = agent.true_time_of(update.payload)
            return self._history[flow.name, agent.name][-1].held_us == sampled_us
        return (agent, flow.name) not in self._subscribed

    def _note(self, flow, node, sampled_us, is_sample=False):
        history = self._history[flow, node]
        last, is_doubted = history[-1], (flow, sampled_us) in self._excuses.samples
        newest_us = max(last.newest_us, sampled_us)
        sample_us = max(last.newest_sample_us, sampled_us if is_sample else _NEVER)
        now = self._bed.world.now
        history.append(_Had(now, newest_us, sample_us, sampled_us, is_sample, is_doubted))


class _Account:
    """What the feed has said of one pair, in the feed's time."""

    def __init__(self, first_slot, slot_us, has_slots):
        self.first_slot, self.updates = first_slot, []
        self.had_slots = [has_slots]
        """Whether the policy had slots at the start, and then at each update."""
        self.stamp_us = (first_slot - 1) * slot_us
        self.goals = set()
        self.fed_by = None
        """The flow's source, once the feed has told of a sample. Filler never counts again."""


class AgeJudge:
    """For one daemon. Its feed is held to the truth, and its summary to that feed."""

    def __init__(self, referee, daemon):
        self._referee, self._daemon, self._truth = referee, daemon, referee.truth
        self._accounts, self._run = {}, None
        self.follow_scenario()

    def follow_scenario(self):
        totals, known = self._daemon.totals, self._accounts
        self._accounts, self._has_slots = {}, totals.scenario.policy.has_slots
        start = totals.slots, totals.slot_us, self._has_slots
        for flow, goal in totals.scenario.pairs:
            pair = flow.name, goal.node
            self._accounts[pair] = known.get(pair) or _Account(*start)
            if self._accounts[pair].fed_by != flow.source:
                self._accounts[pair].fed_by = None
            self._accounts[pair].goals.add((goal.weight, goal.cost))

    def slots_closed(self, batch):
        logic, pairs = self._daemon.logic, list(self._accounts)
        slot_us = logic.progress.slot_us
        if logic.sessions.run != self._run:  # reports that name another run are dropped
            self._run = logic.sessions.run
            self._run_began_us = self._daemon.world.now
        for fresh in batch.fresh:
            pair = pairs[fresh.pair]
            account = self._accounts[pair]
            self._check_not_older(pair, (fresh.slot - 1) * slot_us)
            if not account.updates or fresh.stamp_us > account.stamp_us:
                self._check_not_younger(pair, fresh, slot_us)
                account.updates.append(fresh)
                account.had_slots.append(self._has_slots)
                account.stamp_us = fresh.stamp_us
        for pair in pairs:
            self._check_not_older(pair, (batch.end_slot - 1) * slot_us)

    def _true_us(self, feed_us):
        """The true time, and how far out that may be because a lease has a clock of its own."""
        daemon, logic = self._daemon, self._daemon.logic
        ahead = daemon.tables and daemon.tables.clock.ahead_us(daemon.clock())
        epoch_us = logic.network.start_us(0) - ahead[0] if ahead else logic.progress.epoch_us
        true_us = feed_us + epoch_us - daemon.offset
        error_us = self._referee.anchor_drift_us(abs(daemon.world.now - true_us))
        return true_us, self._referee.stamp_allowance_us + error_us + (ahead[1] if ahead else 0)

    def _is_clock_touched(self, node, from_us):
        """Under a lease the controller takes its time from every node."""
        excuses = self._referee.excuses
        names = self._daemon.bed.paths if self._daemon.logic.sessions.mode.is_timed_by_air else ()
        return excuses.covers_clock(node, from_us) or any(
            excuses.covers(STEP, name, from_us) for name in names
        )

    def _check_not_younger(self, pair, fresh, slot_us):
        referee, now = self._referee, self._daemon.world.now
        what = f"the feed gives {pair[1]} an update of {pair[0]}"
        referee.require(fresh.arrived_us <= fresh.slot * slot_us, "age", f"{what} before it came")
        stamp_us, stamp_error_us = self._true_us(fresh.stamp_us)
        born_us = self._accounts[pair].first_slot * slot_us
        arrived_us, error_us = self._true_us(max(fresh.arrived_us, born_us))
        error_us += referee.jumped_ahead_us(arrived_us)
        by_us = now if self._is_clock_touched(pair[1], arrived_us) else arrived_us + error_us
        # A node may have reported the update before slot 0, and have died since.
        held_from_us = self._true_us(fresh.arrived_us)[0] - error_us
        if any(had.is_doubted for had in self._truth.between(*pair, held_from_us, now)):
            referee.counts["ages_excused"] += 1
            return
        account, had = self._accounts[pair], self._truth.at(*pair, by_us)
        flattery = stamp_us - (had.newest_sample_us if account.fed_by else had.newest_us)
        source = next(f.source for f in self._daemon.totals.scenario.flows if f.name == pair[0])
        is_sample_newest = had.is_sample and had.newest_sample_us == had.newest_us
        if is_sample_newest and abs(stamp_us - had.newest_us) <= stamp_error_us:
            account.fed_by = source
        referee.counts["ages_reported"] += 1
        detail = f"{what} at {arrived_us / 1e6:.6f} s, {flattery} µs fresher than any that it had"
        referee.require(flattery <= stamp_error_us, "age", detail)

    def _check_not_older(self, pair, feed_us):
        referee, account, logic = self._referee, self._accounts[pair], self._daemon.logic
        bed, node, slot_us = referee.bed, pair[1], logic.progress.slot_us
        time_us, error_us = self._true_us(feed_us)
        path = bed.paths[node]
        # A frame that the node only overheard may be reported after its slot has been closed.
        due_us = (
            time_us - error_us - path.delay - path.usual_jitter - (logic.lag.batch + 2) * slot_us
        )
        had = self._truth.between(*pair, due_us, bed.world.now)
        stamp_us, stamp_error_us = self._true_us(account.stamp_us)
        # Nodes date an update by the earliest that the time can be, and again for each controller.
        backdated_us = self._truth.backdated_us
        dated_us = min(each.held_us - backdated_us[pair[0], each.held_us] for each in had)
        behind = dated_us - stamp_us - stamp_error_us
        behind -= 2 * slot_us + 4 * path.usual_jitter + _DRIFT * (time_us - stamp_us)
        is_void = pair[0] in self._truth.fed and not had[0].is_sample
        if behind <= 0 or is_void:
            referee.counts["ages_in_step"] += 1
        elif (
            referee.excuses.covers(REPORTS, node, due_us - _REJOIN_US)
            or due_us - _REJOIN_US < self._run_began_us
            or self._is_clock_touched(node, due_us - _REJOIN_US)
            or any(each.is_doubted for each in had)
        ):
            referee.counts["ages_excused"] += 1
        else:
            detail = f"the feed has {pair[0]} at {node} over {behind:.0f} µs older than it was"
            referee.require(False, "age", f"{detail} at {time_us / 1e6:.6f} s")

    def summary(self, summary):
        slot_us = self._daemon.totals.slot_us
        for told in summary["pairs"]:
            account = self._accounts[told["flow"], told["destination"]]
            first, end = max(account.first_slot, summary["warmup_slots"]), summary["slots"]
            if end <= first or (told["mean_age"] is None and not account.updates):
                continue
            self._referee.counts["summaries"] += 1
            for key, value in _figures(account, first, end, slot_us).items():
                is_right = told[key] is not None and math.isclose(told[key], value, rel_tol=1e-6)
                what = f"the {key} of {told['flow']} at {told['destination']}"
                self._referee.require(is_right, "summary", f"{what} is {told[key]}, not {value}")


def _figures(account, first, end, slot_us):
    """Slot by slot, with none of the totals' arithmetic."""
    start = account.first_slot
    stamps_us = np.array([(start - 1) * slot_us, *(each.stamp_us for each in account.updates)])
    slots = np.arange(first, end)
    counted = np.searchsorted([each.slot for each in account.updates], slots, side="right")
    ages = slots - stamps_us[counted] // slot_us
    arrivals_us = [start * slot_us, *(each.arrived_us for each in account.updates), end * slot_us]
    edges_us = np.maximum.accumulate(arrivals_us).clip(first * slot_us, end * slot_us)
    mid_ages_us = (edges_us[:-1] + edges_us[1:]) / 2 - stamps_us
    figures = {
        "mean_age": ages.mean(),
        "max_age": ages.max(),
        "measured_age_seconds": np.average(mid_ages_us, weights=np.diff(edges_us)) / 1e6,
        "updates": len(account.updates),
    }
    if len(account.goals) == 1:
        ((weight, cost),) = account.goals
        is_measured = np.logical_not(account.had_slots) & (cost.type == "linear")
        by_slots = sum(cost_at(cost, age) for age in ages[~is_measured[counted]].tolist())
        measured = (mid_ages_us * np.diff(edges_us))[is_measured].sum() / slot_us**2
        figures["mean_cost"] = weight * (by_slots + measured) / len(slots)
    return figures
