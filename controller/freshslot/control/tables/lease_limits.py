"""Estimate how long beacons can keep the clocks together, and warn of a lease that is longer."""

from collections.abc import Iterator, Sequence

from freshslot.control.configuration import Configuration
from freshslot.control.tables.time_paths import holdover_us, hops_from, two_way_neighbours
from freshslot.scenario.problems import listing
from freshslot_agent.internal import coasting_error_us, coasting_us

BEACON_ROUND_US = 1_000_000
"""Every node sends a beacon this often, if the limits below allow it."""
LEAST_GAP_SLOTS, USUAL_GAP_SLOTS = 24, 64
"""So many slots lie between two slots of beacons, which therefore take at most 4% of all."""
MOST_BEACON_SHARE = 0.1
"""Beacons may use this share of a node's duty cycle."""
_ROUNDS_COASTED = 4
"""A bound and the rate that carries it forward may be this many rounds old, if some are lost."""
_WINDOW_LEFT_FREE = 0.2
"""Under a lease, frames leave this share of a stated slot's window to clock error."""


class BeaconPlan:
    """This predicts a scenario's beacons from its stated links. No planner is needed."""

    def __init__(self, config: Configuration) -> None:
        self._config = config
        links = [config.ends[link] for link in config.usable_links]
        self._neighbours = two_way_neighbours(len(config.names), links)
        self._timed = _largest_part(self._neighbours)
        """These nodes can exchange beacons with the anchor, over one hop or more."""
        self._senders = {sender for sender, _ in links}
        self._receivers = {receiver for _, receiver in links}
        *_, outermost = self._timed
        self.hops = max(1, (max(hops_from(outermost, self._neighbours).values()) + 1) // 2)
        """No node is much further than this from a central anchor."""

    def shortest_round_us(self, slot_us: int, airtime_us: int) -> int:
        """Return the time in which every node can send one beacon."""
        slots_us = self._beacon_slots() * slot_us
        usual_us = min(BEACON_ROUND_US, (USUAL_GAP_SLOTS + 1) * slots_us)
        share = min(self._config.duty_shares)
        rationed_us = round(airtime_us / (MOST_BEACON_SHARE * share))
        return max(usual_us, (LEAST_GAP_SLOTS + 1) * slots_us, rationed_us)

    def drift_error_us(self, slot_us: int, airtime_us: int) -> int:
        """Return the clock error that the outermost node gathers between beacons."""
        round_us = self.shortest_round_us(slot_us, airtime_us)
        return round(coasting_error_us(_ROUNDS_COASTED * round_us, self.hops))

    def longest_round_us(self) -> float:
        """Return the longest round of beacons whose drift the guard can hold."""
        return coasting_us(self._config.guard_us, self.hops) / _ROUNDS_COASTED

    def warnings(self) -> Iterator[str]:
        config, choice = self._config, self._config.scenario.slot_choice
        window_us = config.slot_us - 2 * config.guard_us
        free_us = choice.spare_us if choice else round(_WINDOW_LEFT_FREE * window_us)
        room_us, airtime_us = config.guard_us + free_us // 2, window_us - free_us
        round_us = self.shortest_round_us(config.slot_us, airtime_us)
        drifted_us = coasting_us(room_us, self.hops)

        timed = set(self._timed) if len(self._timed) > 1 else set()
        untimed = sorted((self._senders | self._receivers) - timed)
        lasts_us: float = holdover_us(round_us, self.hops + 1)
        if timed and self._receivers.issuperset(untimed):
            lasts_us = drifted_us  # They hear the time confirmed, but get no upper bound on it.
        if untimed and lasts_us < config.lease_us:
            names = listing([config.names[node] for node in untimed])
            yield (
                f"{self._cannot_hold(lasts_us)} at {names}, because time passes only over links "
                "that work both ways; link every node to the rest with `between`, or drop `lease`"
            )
        needed_us = self.drift_error_us(config.slot_us, airtime_us)
        is_open = config.scenario.slot_is_auto
        if not is_open and needed_us > room_us and drifted_us < config.lease_us:
            more_duty = ", or raise `duty_cycle`" if min(config.duty_shares) < 1 else ""
            yield (
                f"{self._cannot_hold(drifted_us)}, because beacons that fill their slots come "
                f"{round_us / 1e6:,.0f} s apart, and clocks may then drift by "
                f"{needed_us / 1e3:,.1f} ms where the slot has room for {room_us / 1e3:,.1f} ms; "
                "use `slot: auto`, or lengthen `guard` to that drift and the slot to match"
                f"{more_duty}"
            )

    def _cannot_hold(self, lasts_us: float) -> str:
        return (
            f"without the controller, the lease of {self._config.lease_us / 1e6:,g} s may last "
            f"only about {lasts_us / 1e6:,.0f} s"
        )

    def _beacon_slots(self) -> int:
        """Under a rule of nearness, nodes with no neighbour in common share a slot."""
        if self._config.scenario.interference.type not in ("primary", "two-hop"):
            return len(self._senders)
        nodes = range(len(self._config.names))
        return 1 + max(len(self._config.neighbours(node)) for node in nodes)


def lease_warnings(config: Configuration) -> list[str]:
    """Say why a lease cannot hold, for how long it would, and what to do."""
    return list(BeaconPlan(config).warnings()) if config.scenario.is_timed_by_air else []


def _largest_part(neighbours: Sequence[Sequence[int]]) -> dict[int, int]:
    """Return the hops from one node of the largest connected part to each of the others."""
    largest: dict[int, int] = {}
    seen: set[int] = set()
    for node in range(len(neighbours)):
        if node not in seen:
            part = hops_from(node, neighbours)
            seen.update(part)
            largest = max(largest, part, key=len)
    return largest
