"""The one tracker of ages. It turns the feed into stretches of age, which all figures add up.

A pair's age is a sawtooth: it rises by one in each slot, and falls when a fresher update arrives.
A stretch is one rise, so the work goes with the number of updates and not with that of slots.
"""

from collections.abc import Callable

from freshslot.accounting.feed import ClosedSlots
from freshslot.scenario.cost import cost_at, cost_sum
from freshslot.scenario.model import Destination, Scenario


class Stretch:
    """A span in which a destination held one update, and its age had one weight and cost.

    The model's age runs over whole slots. The measured age runs from one arrival to the next, so
    it has bounds of its own, in microseconds. Neither end is included, and either span may be
    empty. Where frames keep to no slot, a linear cost is that of the measured age.
    """

    def __init__(
        self,
        destination: Destination,
        slot_us: int,
        stamp_us: int,
        first_slot: int,
        end_slot: int,
        start_us: int,
        end_us: int,
        has_slots: bool,
    ) -> None:
        self.destination, self.slot_us, self.stamp_us = destination, slot_us, stamp_us
        self.first_slot, self.end_slot = first_slot, end_slot
        self.start_us, self.end_us, self.has_slots = start_us, end_us, has_slots
        self.stamp_slot = stamp_us // slot_us
        self.slots = end_slot - first_slot
        self.first_age = first_slot - self.stamp_slot
        self.last_age = self.first_age + self.slots - 1
        self.age_sum = (self.first_age + self.last_age) * self.slots // 2
        self.twice_measured_us2 = (start_us + end_us - 2 * stamp_us) * (end_us - start_us)
        """The integral of the measured age is doubled, to keep it a whole number."""
        self.cost_sum = (
            cost_sum(destination.cost, self.first_age, self.last_age)
            if has_slots or destination.cost.type != "linear"
            else self.twice_measured_us2 / (2 * slot_us**2)
        )
        """The sum of the slots' costs leaves out the weight."""

    def with_bounds(self, first_slot: int, end_slot: int, start_us: int, end_us: int) -> "Stretch":
        """Return the same update's stretch over another span, which is empty if it is reversed."""
        return Stretch(
            self.destination,
            self.slot_us,
            self.stamp_us,
            first_slot,
            max(end_slot, first_slot),
            start_us,
            max(end_us, start_us),
            self.has_slots,
        )

    def is_within(self, first_slot: int, end_slot: int) -> bool:
        # An update arrives before the first slot in which it counts.
        return first_slot * self.slot_us <= self.start_us and self.end_slot <= end_slot

    def part_within(self, first_slot: int, end_slot: int) -> "Stretch":
        if self.is_within(first_slot, end_slot):
            return self
        return self.with_bounds(
            max(self.first_slot, first_slot),
            min(self.end_slot, end_slot),
            max(self.start_us, first_slot * self.slot_us),
            min(self.end_us, end_slot * self.slot_us),
        )


Consumer = Callable[[Stretch, int | None], None]
"""A consumer takes a stretch that has ended, and the slot from which the next update counts.

That slot is None if it was a change of scenario that ended the stretch.
"""


class AgeProcess:
    """One pair's age. It begins as if the destination held an update from the slot before."""

    def __init__(
        self, flow: str, destination: Destination, slot_us: int, slot: int, has_slots: bool
    ) -> None:
        self.flow, self.destination, self.slot_us = flow, destination, slot_us
        self.names = flow, destination.node
        self.stamp_us = (slot - 1) * slot_us
        self.settled_slot, self.settled_us = slot, slot * slot_us
        """Open stretches begin here. A delayed report may end them before the last closed slot."""
        self.has_slots = self._had_slots = has_slots
        """A change of this counts from the next update, so that no cost is taken back."""
        self.updates = 0
        self.unreported_slots = 0
        self._consumers: list[Consumer] = []
        self._former_goals: list[tuple[int, Destination]] = []
        """These weights and costs ended at these slots, in which a report may yet correct ages."""

    @property
    def stamp_slot(self) -> int:
        return self.stamp_us // self.slot_us

    def age_at(self, slot: int) -> int:
        return slot - self.stamp_slot

    def cost_at(self, slot: int) -> float:
        return self.destination.weight * cost_at(self.destination.cost, self.age_at(slot))

    def open_stretches(self, end_slot: int) -> list[Stretch]:
        """Return those that no consumer has had yet, as if they ended before this slot.

        The last has the present weight and cost, and any others have former ones.
        """
        return self._stretches_until(end_slot, end_slot * self.slot_us)

    def subscribe(self, consumer: Consumer) -> None:
        self._consumers.append(consumer)

    def refresh(self, slot: int, stamp_us: int, arrived_us: int) -> None:
        # After a reload, the nodes report again the updates that they hold.
        if self.updates and stamp_us <= self.stamp_us:
            return
        # Clock error can put an arrival before its own stamp, or after the slot it counts in.
        ended = self._stretches_until(slot, min(max(arrived_us, stamp_us), slot * self.slot_us))
        self.stamp_us, self._had_slots = stamp_us, self.has_slots
        self.updates += 1
        self._hand_out(ended, slot)

    def change_destination(self, slot: int, destination: Destination) -> None:
        old = self.destination
        if (destination.weight, destination.cost) != (old.weight, old.cost):
            self._former_goals.append((slot, old))
        self.destination = destination

    def count_unreported(self, slots: int) -> None:
        self.unreported_slots += slots

    def end(self, slot: int) -> None:
        self._hand_out(self.open_stretches(slot), None)

    def _stretches_until(self, end_slot: int, end_us: int) -> list[Stretch]:
        first_slot, end_slot = self.settled_slot, max(end_slot, self.settled_slot)
        stretches = []
        for changed_slot, former in self._former_goals:
            cut_slot = min(changed_slot, end_slot)
            if first_slot < cut_slot:
                # The measured age has no cost, so all of its span goes to the last stretch.
                stretches.append(self._stretch(former, first_slot, cut_slot, self.settled_us))
                first_slot = cut_slot
        stretches.append(self._stretch(self.destination, first_slot, end_slot, end_us))
        return stretches

    def _stretch(self, goal: Destination, first_slot: int, end_slot: int, end_us: int) -> Stretch:
        start_us, end_us = self.settled_us, max(end_us, self.settled_us)
        bounds = first_slot, end_slot, start_us, end_us
        return Stretch(goal, self.slot_us, self.stamp_us, *bounds, self._had_slots)

    def _hand_out(self, stretches: list[Stretch], update_slot: int | None) -> None:
        last = stretches[-1]
        self.settled_slot, self.settled_us = last.end_slot, last.end_us
        while self._former_goals and self._former_goals[0][0] <= self.settled_slot:
            del self._former_goals[0]
        for stretch in stretches:
            for consumer in self._consumers:
                consumer(stretch, update_slot if stretch is last else None)


class AgeTracker:
    """The ages of all pairs. A pair keeps its process for as long as it is in the scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.slot_us = round(scenario.slot_s * 1e6)
        self.slots = 0
        """This counts the closed slots. It moves on only once consumers have had their updates."""
        self.pairs: list[AgeProcess] = []
        self.unreported: frozenset[int] = frozenset()
        """These pairs' destinations are not being heard, so their ages are upper bounds."""
        self.adopt(scenario)

    def slots_closed(self, closed: ClosedSlots) -> None:
        for fresh in closed.fresh:
            self.pairs[fresh.pair].refresh(fresh.slot, fresh.stamp_us, fresh.arrived_us)
        slots = max(closed.end_slot - self.slots, 0)
        for pair in closed.unreported:
            self.pairs[pair].count_unreported(slots)
        self.unreported = frozenset(closed.unreported)
        self.slots += slots

    def adopt(self, scenario: Scenario) -> None:
        known = {process.names: process for process in self.pairs}
        unreported = {self.pairs[pair] for pair in self.unreported}
        self.scenario, self.pairs, is_slotted = scenario, [], scenario.policy.has_slots
        for flow, destination in scenario.pairs:
            process = known.pop((flow.name, destination.node), None)
            if process is None:
                process = AgeProcess(flow.name, destination, self.slot_us, self.slots, is_slotted)
            process.has_slots = is_slotted
            process.change_destination(self.slots, destination)
            self.pairs.append(process)
        for removed in known.values():
            removed.end(self.slots)
        self.unreported = frozenset(
            pair for pair, process in enumerate(self.pairs) if process in unreported
        )
