"""Tells when a timetable on lease has failed a flow, and when to give it another try.

A long wait may be bad luck or a passing outage, and only a pause in the flood can show that. A try
that fails costs another long wait, so each flood that follows one lasts longer than the last.
"""

from __future__ import annotations

from freshslot_agent.node.clock import Reading
from freshslot_agent.node.run import NodeRun
from freshslot_agent.protocol import messages as wire

_USUAL_WAITS_TO_STARVE, _SHORTEST_STARVING_US = 10, 400_000
"""A flow starves once no update has come for the longer of these."""
_WAITS_REMEMBERED = 32
_FIRST_FLOOD_US, _FLOOD_GROWTH = 5_000_000, 8
_SHORTEST_TRY_US = 10_000_000
"""A timetable that has served for this long is taken to work again."""


class TimetableWatch:
    def __init__(self) -> None:
        self._usual_waits_us: dict[int, int] = {}
        """With the controller, each flow's last update had usually come this long before."""
        self._waits_noted: dict[int, int] = {}
        self._flood_us = _FIRST_FLOOD_US
        self._next_try_us = self._tried_us = wire.NO_TIME
        """These are local times."""

    def note_contact(self, run: NodeRun, now: Reading) -> None:
        """The controller has spoken, so the present waits count as usual ones."""
        self._next_try_us = self._tried_us = wire.NO_TIME
        for flow, update in run.store.held.items():
            if run.config.flows[flow].is_destination:
                noted = min(self._waits_noted.get(flow, 0) + 1, _WAITS_REMEMBERED)
                usual_us = self._usual_waits_us.get(flow, 0)
                usual_us += (now.latest_us - update.arrived_us - usual_us) // noted
                self._usual_waits_us[flow], self._waits_noted[flow] = usual_us, noted

    def note_flood(self, now_us: int) -> None:
        slowest_us = _starving_us(max(self._usual_waits_us.values(), default=0))
        has_try_failed = now_us < self._tried_us + max(_SHORTEST_TRY_US, 2 * slowest_us)
        self._flood_us = self._flood_us * _FLOOD_GROWTH if has_try_failed else _FIRST_FLOOD_US
        self._next_try_us = now_us + self._flood_us

    def note_try(self, now_us: int) -> None:
        self._tried_us = now_us

    def note_step_back(self, step_us: int) -> None:
        self._next_try_us -= step_us
        self._tried_us -= step_us

    def needs_flood(self, run: NodeRun, now: Reading) -> bool:
        held = run.store.held
        return now.local_us < self._next_try_us or any(
            now.latest_us - held[flow].arrived_us >= _starving_us(usual_us)
            for flow, usual_us in self._usual_waits_us.items()
            if flow in held
        )


def _starving_us(usual_wait_us: int) -> int:
    return max(_SHORTEST_STARVING_US, _USUAL_WAITS_TO_STARVE * usual_wait_us)
