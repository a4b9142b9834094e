"""Spends an occasional slot on measuring links that traffic does not.

A probe is one frame from one node to all its neighbours, alone in its slot, so it is safe under
every interference rule.
"""

from collections.abc import Sequence

from freshslot.control._estimates import Estimates
from freshslot.control._layout import Layout
from freshslot.planner._planner_api import Transmission
from freshslot_agent.protocol._wire import PROBE

_LEAST_GAP_SLOTS = 20
_IDLE_GAP_SLOTS = 100
_LONGEST_DOUBT_GAP_SLOTS = 300
_IDLE_AFTER_SLOTS = 500


class Prober:
    def __init__(self, layout: Layout, estimates: Estimates, every_slot: bool) -> None:
        self.next_slot = 0 if every_slot else _LEAST_GAP_SLOTS
        """No probe is due before this one."""
        self._layout, self._estimates, self._every_slot = layout, estimates, every_slot
        self._next_idle_slot = 0
        self._turn = 0
        self._probed_slots = [0] * len(layout.names)

    def choose(self, slot: int, up: Sequence[bool]) -> Transmission | None:
        if not self._every_slot:
            self.next_slot = slot + _LEAST_GAP_SLOTS
        sender = None if self._every_slot else self._most_overdue_doubt(slot, up)
        if sender is None and (self._every_slot or slot >= self._next_idle_slot):
            self._next_idle_slot = slot + _IDLE_GAP_SLOTS
            sender = self._next_in_turn(slot, up)
        if sender is None:
            return None
        self._probed_slots[sender] = slot
        heard_by = (self._layout.links[link][1] for link in self._layout.links_out[sender])
        return Transmission(PROBE, sender, tuple(node for node in heard_by if up[node]))

    def _most_overdue_doubt(self, slot: int, up: Sequence[bool]) -> int | None:
        """The longer a link has been in doubt, the less often it is tried."""
        chosen, most_overdue = None, -1
        for link, since_slot in self._estimates.doubted.items():
            sender, receiver = self._layout.links[link]
            if up[sender] and up[receiver] and link in self._layout.useful_links:
                gap = min(max((slot - since_slot) // 8, _LEAST_GAP_SLOTS), _LONGEST_DOUBT_GAP_SLOTS)
                tried_slot = max(self._estimates.measured_slot(link), self._probed_slots[sender])
                if slot - tried_slot - gap > most_overdue:
                    chosen, most_overdue = sender, slot - tried_slot - gap
        return chosen

    def _next_in_turn(self, slot: int, up: Sequence[bool]) -> int | None:
        layout = self._layout
        for _ in layout.names:
            sender = self._turn
            self._turn = (sender + 1) % len(layout.names)
            if up[sender] and any(
                up[layout.links[link][1]] and (self._every_slot or self._is_idle(link, slot))
                for link in layout.links_out[sender]
            ):
                return sender
        return None

    def _is_idle(self, link: int, slot: int) -> bool:
        unmeasured_slots = slot - self._estimates.measured_slot(link)
        return link in self._layout.useful_links and unmeasured_slots >= _IDLE_AFTER_SLOTS
