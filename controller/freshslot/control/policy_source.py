"""The schedule source of most policies: the planner decides each slot, and links get probes."""

from collections.abc import Container, Sequence

from freshslot.accounting.feed import ClosedSlots
from freshslot.control.discovery.prober import DiscoveryProber
from freshslot.control.feedback import Feedback
from freshslot.control.links import Prober
from freshslot.control.network import NetworkState
from freshslot.control.outcomes import OpenTransmission
from freshslot.control.session import Session
from freshslot.control.slot_by_slot import Grant, SlotBySlot
from freshslot.control.source import SourceContext
from freshslot.planner.transmission import Transmission
from freshslot_agent.internal import wire

_MOST_FORECAST_SLOTS = 64
_LEISURE_US = 40_000
"""No decision needs to know that a frame left, so that news only has to come before closing."""


class PolicySource(SlotBySlot):
    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._forecasts: dict[int, tuple[wire.ChannelForecast, int]] = {}
        """Each link has the latest forecast that mentions it, with its bits."""
        self._granted_nodes: set[int] = set()
        self._slots_since_closing = self._slots_unmaintained = 0
        self.follow(network)

    def follow(self, network: NetworkState) -> None:
        super().follow(network)
        listener = network.planner.rule.listener
        self._feedback = Feedback(listener) if listener else None
        self._leisure_us = 0 if listener else _LEISURE_US  # A policy that learns does need it.
        self._prober: Prober | DiscoveryProber
        if network.discovery:
            self._prober = DiscoveryProber(network.config, network.discovery)
        else:
            self._prober = Prober(network.config, network.estimates, every_slot=False)

    def catch_up(self) -> None:
        for _ in range(min(self._slots_unmaintained, self._lag.batch)):
            self._network.planner.maintain()
        self._slots_unmaintained = 0

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        super().take_report(session, report, now_us)
        if report.forecast is not None:
            for sender, bits in report.forecast.channels:
                link = self._network.config.link_between.get((sender, session.node))
                if link is not None:
                    self._forecasts[link] = report.forecast, bits

    def close_slots(self, now_us: int) -> ClosedSlots | None:
        closed = super().close_slots(now_us)
        if closed is not None:
            network = self._network
            if self._feedback:
                self._feedback.tell_closed(closed.grants)
            network.holdings.press_waiting_samples(self._slots_since_closing, self._lag.lag)
            network.holdings.give_up_silent_publishers(network.known_through)
            self._slots_since_closing = 0
        return closed

    def _choose(self, slot: int) -> Sequence[Grant]:
        network = self._network
        self._slots_since_closing += 1
        self._slots_unmaintained += 1
        probes = self._probes(slot) if network.is_estimating else []
        if slot in network.outcomes.open or (probes and probes[0].slot == slot):
            return probes  # A probe is alone in its slot.
        if network.lateness.is_draining(slot):
            return probes
        if self._feedback:
            self._feedback.tell_sure(network.lateness, network.known_through)
        if self._forecasts:
            self._tell_channel_state(slot)
        planned = network.planner.plan(slot, network.known_through)
        return probes + [self._grant(slot, transmission) for transmission in planned]

    def _probes(self, slot: int) -> list[Grant]:
        """Return any probe that is due. It goes out early, since its nodes may be further away."""
        network, ahead = self._network, slot + self._lag.lead
        if ahead < self._prober.next_slot or ahead in network.outcomes.open:
            return []
        probe = self._prober.choose(ahead, network.up)
        if probe is None or not network.planner.pay_for_probe(probe.sender, slot):
            return []
        return [Grant(ahead, probe.sender, probe.receivers)]

    def _grant(self, slot: int, planned: Transmission) -> Grant:
        transfers = self._network.transfers
        fragment = transfers.piece(planned.flow, planned.sender)
        if self._network.config.packs and not transfers.is_cut(planned.flow):
            fragment = wire.PACKED
        self._granted_nodes.update((planned.sender, *planned.receivers))
        return Grant(slot, planned.sender, planned.receivers, planned.flows, fragment)

    def _note_opened(self, grant: Grant, transmission: OpenTransmission) -> None:
        if self._feedback and grant.flows:
            self._feedback.expect(grant.slot, grant.sender, transmission)

    def _take_carriers(self) -> Container[int]:
        granted, self._granted_nodes = self._granted_nodes, set()
        return granted | self._network.routed_nodes()

    def _tell_channel_state(self, slot: int) -> None:
        if not self._network.planner.needs_channel_state:
            return
        for link, (forecast, bits) in self._forecasts.items():
            ahead = slot - forecast.first_slot
            is_known = 0 <= ahead < min(forecast.slots, _MOST_FORECAST_SLOTS)
            is_on = bool(bits >> ahead & 1) if is_known else None
            self._network.planner.set_channel_state(link, is_on)
