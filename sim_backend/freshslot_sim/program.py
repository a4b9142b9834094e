"""The program that feeds a simulated node's `sampling: application` flows."""

import random
from collections.abc import Iterator

from freshslot_agent.internal import RunConfig, wire

_START_SPREAD_US = 10_000
"""Programs on different hosts are not in step, however short the slot is."""


class SimulatedProgram:
    """It publishes at each flow's stated rate, by its host's clock.

    Like a real program it knows nothing of when slots begin, and the node takes its samples by
    the same call.
    """

    def __init__(self, rng: random.Random) -> None:
        self._rng, self._slot_us = rng, 0
        self._flows: dict[str, wire.FlowRow] = {}
        self._fed: set[str] = set()
        self._due_us: dict[str, int] = {}

    @property
    def deadline_us(self) -> int:
        return min(self._due_us.values(), default=wire.NEVER)

    def configure(self, config: RunConfig, now_us: int) -> None:
        """Keep feeding any flow that was fed before, since its node makes no more filler."""
        own = [config.flows[number] for number in sorted(config.own_flows)]
        self._fed.update(flow.name for flow in own if flow.sampling == "application")
        self._flows = {flow.name: flow for flow in own if flow.name in self._fed}
        kept = self._due_us if config.slot_us == self._slot_us else {}
        self._slot_us = config.slot_us
        self._due_us = {
            name: kept.get(name) or now_us + self._first_wait_us(flow)
            for name, flow in self._flows.items()
        }

    def take_due(self, now_us: int) -> Iterator[wire.FlowRow]:
        """The flows on which to publish now. Samples that a stall has missed are not made up."""
        for name, due_us in self._due_us.items():
            if due_us <= now_us:
                flow = self._flows[name]
                period_us = flow.period_slots * self._slot_us
                self._due_us[name] = now_us + period_us - (now_us - due_us) % period_us
                if self._rng.random() < flow.probability:
                    yield flow

    def _first_wait_us(self, flow: wire.FlowRow) -> int:
        period_us = flow.period_slots * self._slot_us
        return self._rng.randrange(max(self._slot_us, min(period_us, _START_SPREAD_US)))
