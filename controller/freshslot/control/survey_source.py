"""The schedule source of a survey, in which every slot holds probes."""

from collections.abc import Callable, Container, Iterator, Sequence
from typing import NamedTuple, Protocol

from freshslot.control.links import Prober
from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.slot_by_slot import Grant, SlotBySlot
from freshslot.control.source import SourceContext
from freshslot.planner.transmission import Transmission
from freshslot_agent.internal import wire


class ProbeArrival(NamedTuple):
    slot: int
    sender: int
    sent_us: int
    arrived_us: int

    @property
    def delay_us(self) -> int:
        return self.arrived_us - self.sent_us


def probe_arrivals(report: wire.Report, start_us: Callable[[int], int]) -> Iterator[ProbeArrival]:
    for heard in report.events.heard if report.events else ():
        if heard.piece is not None and heard.piece.flow == wire.PROBE:
            arrived_us = start_us(heard.slot) + heard.after_us
            yield ProbeArrival(
                heard.slot, heard.sender, arrived_us - heard.piece.age_us, arrived_us
            )


class Sounder(Protocol):
    """A sounder chooses the probes while a survey times the radios, or tests who collides."""

    def choose(self, slot: int, up: Sequence[bool]) -> Sequence[Transmission]: ...


class SurveySource(SlotBySlot):
    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._prober = Prober(network.config, network.estimates, every_slot=True)
        self._sounder: Sounder | None = None
        self._on_arrival: Callable[[ProbeArrival], None] = lambda arrival: None
        self._waiting: Sequence[Transmission] = ()

    def watch(
        self, on_arrival: Callable[[ProbeArrival], None], sounder: Sounder | None = None
    ) -> None:
        """Tell of each probe that arrives. Without a sounder, the nodes probe in turn."""
        self._on_arrival, self._sounder = on_arrival, sounder

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        super().take_report(session, report, now_us)
        for arrival in probe_arrivals(report, self._network.start_us):
            self._on_arrival(arrival)
        if self._sounder is not None:  # It lets frames come late on purpose.
            self._network.lateness.take_warnings()

    def _choose(self, slot: int) -> Sequence[Grant]:
        """No policy rations a survey, so its probes wait until their senders can pay."""
        duties = self._network.duties
        self._waiting = self._waiting or self._next_probes(slot)
        if duties.must_wait([probe.sender for probe in self._waiting], slot):
            return []
        probes, self._waiting = self._waiting, ()
        for probe in probes:
            duties.charge(probe.sender, slot)
        return [Grant(slot, probe.sender, probe.receivers) for probe in probes]

    def _next_probes(self, slot: int) -> Sequence[Transmission]:
        if self._sounder is not None:
            return self._sounder.choose(slot, self._network.up)
        probe = self._prober.choose(slot, self._network.up)
        return [probe] if probe else []

    def _take_carriers(self) -> Container[int]:
        return range(len(self._network.up))
