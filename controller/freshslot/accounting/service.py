"""Whether each pair is being served: starved of updates, or kept far older than its due.

Times are slots. A pause is held against no pair.
"""

import math
from collections.abc import Sequence

from freshslot.accounting.ages import AgeProcess, AgeTracker, Stretch
from freshslot.accounting.feed import PROBE, ClosedSlots, Status
from freshslot.accounting.totals import finite
from freshslot.scenario.model import Destination, Flow, Scenario
from freshslot.scenario.numbering import duty_shares, fragment_count

# A wait must pass both limits, so that neither a short gap nor bad luck raises an alarm.
_STARVED_AFTER_SLOTS = 200
_STARVED_AFTER_GAPS = 10
_GAPS_REMEMBERED = 512
_FEWEST_GAPS = 4
_AGE_MEMORY_SLOTS = 500
_UNDERSERVED_FACTOR = 3


class PairService:
    """How long one pair usually waits for an update, and how old it has been lately."""

    def __init__(self, process: AgeProcess, slot: int) -> None:
        self.process = process
        self.waiting_since = slot
        self.gaps, self.usual_gap = 0, 0.0
        self._earliest_stamp_slot = slot - 1
        """Age from before the pair was added, or from before a pause ended, does not count."""
        self._recent_age = 0.0
        process.subscribe(self._add)

    def recent_age(self, slot: int) -> float:
        """Return the mean age, in which old slots count ever less."""
        return self._recent_age_after(slot - self.waiting_since, self.process.stamp_slot)

    def resume(self, slot: int) -> None:
        self.waiting_since, self._earliest_stamp_slot = slot, slot - 1

    def _add(self, stretch: Stretch, update_slot: int | None) -> None:
        if update_slot is None:
            return
        gap = max(update_slot - self.waiting_since, 0)
        self._recent_age = self._recent_age_after(gap, stretch.stamp_slot)
        self.gaps += 1
        self.usual_gap += (gap - self.usual_gap) / min(self.gaps, _GAPS_REMEMBERED)
        self.waiting_since += gap

    def _recent_age_after(self, gap: int, stamp_slot: int) -> float:
        mean = self.waiting_since - max(stamp_slot, self._earliest_stamp_slot) + (gap - 1) / 2
        return mean + (self._recent_age - mean) * math.exp(-gap / _AGE_MEMORY_SLOTS)


class Service:
    def __init__(self, ages: AgeTracker) -> None:
        self.scenario: Scenario = ages.scenario
        self.pairs: list[PairService] = []
        self._ages = ages
        self._paused, self._lag = False, 0
        self._grants = [0.0] * len(self.scenario.flows)
        """These are counted by flow. The flows in a packed frame share its grant."""
        self.follow_change()

    @property
    def slot(self) -> int:
        return self._ages.slots

    def follow_change(self) -> None:
        grants = {flow.name: n for flow, n in zip(self.scenario.flows, self._grants, strict=True)}
        self.scenario = scenario = self._ages.scenario
        self._grants = [grants.get(flow.name, 0.0) for flow in scenario.flows]
        self.goals = [(n, to) for n, flow in enumerate(scenario.flows) for to in flow.destinations]
        """This holds each pair's flow and destination."""
        known = {pair.process: pair for pair in self.pairs}
        self.pairs = [known.get(each) or PairService(each, self.slot) for each in self._ages.pairs]
        # The best share of a channel goes with the root of a flow's weight.
        self._roots = [math.sqrt(sum(to.weight for to in f.destinations)) for f in scenario.flows]
        self._all_roots = sum(self._roots)
        shares = dict(zip((n.name for n in scenario.nodes), duty_shares(scenario), strict=True))
        self._shares = [shares[link.sender] for link in scenario.links]
        self._routes: list[Sequence[int]] = [()] * len(scenario.flows)

    def slots_closed(self, closed: ClosedSlots) -> None:
        for grant in closed.grants:
            if grant.more_flows:
                for flow in grant.flows:
                    self._grants[flow] += 1 / len(grant.flows)
            elif grant.flow != PROBE:
                self._grants[grant.flow] += 1
        self._lag = closed.lag

    def status(self, status: Status) -> None:
        paused = status.phase != "running"
        if self._paused and not paused:
            for pair in self.pairs:
                pair.resume(self.slot)
        self._paused = paused
        self._routes = [new or old for new, old in zip(status.routes, self._routes, strict=True)]

    def starved(self) -> list[int]:
        """Return the overdue pairs whose destinations report, so that a cause can be looked for."""
        return [index for index in self.overdue() if index not in self._ages.unreported]

    def overdue(self) -> list[int]:
        """Return the pairs whose wait for an update is far longer than usual or than bad luck."""
        return [
            index
            for index, pair in enumerate(() if self._paused else self.pairs)
            if (wait := self.slot - pair.waiting_since) > _STARVED_AFTER_SLOTS
            and wait > _STARVED_AFTER_GAPS * pair.usual_gap
            and wait > _STARVED_AFTER_GAPS * self._expected_gap(index)
        ]

    def underserved(self) -> list[int]:
        """Return the pairs without a target that are far older than taking turns would keep them.

        This finds a pair that has always been starved, for which a long wait is usual.
        """
        flows = self.scenario.flows
        turns = [0.0] * len(flows)
        for pair, (number, _) in zip(self.pairs, self.goals, strict=True):
            if pair.gaps:
                turns[number] = max(turns[number], self._grants[number] / pair.gaps)
        whole_round = sum(turns)
        roots = sum(math.sqrt(turn) * root for turn, root in zip(turns, self._roots, strict=True))
        found = []
        for index, (number, to) in enumerate(() if self._paused else self.goals):
            flow, pair, route = flows[number], self.pairs[index], self._routes[number]
            if to.target is None and flow.sampling.type != "application" and pair.gaps:
                due_gap = max(whole_round, roots * math.sqrt(turns[number]) / self._roots[number])
                due_age = max(len(route), 1) * (due_gap + self._lag) + self._bursts(route)
                if pair.recent_age(self.slot) > _UNDERSERVED_FACTOR * (due_age + sample_gap(flow)):
                    found.append(index)
        return found

    def _expected_gap(self, index: int) -> float:
        number, destination = self.goals[index]
        flow, route = self.scenario.flows[number], self._routes[number]
        # A policy may let a pair wait for as long as a loose target allows.
        gap = max(target_age(destination) or 0, self._bursts(route))
        if self.pairs[index].gaps >= _FEWEST_GAPS:
            return gap
        # Until the usual gap is known, allow each pair a turn of a few hops, its source a sample,
        # and its frames the tries that their links are said to need.
        chances = (self.scenario.links[link].reliability for link in route)
        tries = sum(1 / chance + self._lag for chance in chances if chance)
        frames = fragment_count(self.scenario, flow)
        turns = self._all_roots / self._roots[number]
        share = min((self._shares[link] for link in route), default=1.0)
        return max(gap, sample_gap(flow), max(4 * len(self.pairs), turns, frames * tries) / share)

    def _bursts(self, route: Sequence[int]) -> float:
        return sum(self.scenario.links[link].burst or 0 for link in route)


def sample_gap(flow: Flow) -> float:
    sampling = flow.sampling
    return sampling.period_slots / sampling.probability if sampling.probability else 0


def target_age(destination: Destination) -> float | None:
    """Return the age that costs just the target, which is where a chart of age draws it."""
    if destination.target is None or destination.weight <= 0:
        return None
    cost, allowed = destination.cost, destination.target / destination.weight
    try:
        if cost.type == "power":
            return finite(math.pow(allowed, 1 / cost.exponent))
        if cost.type == "exp":
            return finite(max(math.log(allowed) / cost.rate, 0.0))
    except (ValueError, ArithmeticError):
        return None
    if cost.type == "threshold":
        return cost.threshold
    if cost.type == "table":
        return next((age for age, value in enumerate(cost.values, 1) if value >= allowed), None)
    return finite(allowed)
