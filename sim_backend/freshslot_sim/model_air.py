"""The air that needs nothing installed.

A frame of a slot leaves at once, as from a slotted radio, and the scenario's interference rule says
which such frames may overlap. So a scheduling bug shows as a collision. Any other frame contends
for the channel, and spoils or is spoilt by whatever else its receiver hears.
"""

import random
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from freshslot_agent.internal import wire
from freshslot_sim.air import Air, Channel, Ends, Signal
from freshslot_sim.dcf import Dcf
from freshslot_sim.radios import AirRadio


@dataclass(frozen=True)
class InterferenceRule:
    """A scenario's interference, restated here so that the scheduler cannot mark its own work."""

    type: str = "single"
    groups: Sequence[Collection[str]] = ()
    conflicts: Collection[tuple[Ends, Ends]] = ()
    actions: Sequence[Collection[tuple[str, str, int | None]]] = ()
    """Of sender, receiver and flow number, or None for any flow."""
    disturbs: Collection[tuple[str, str, str | None]] = ()
    """A sender, a receiver, and whose frames it spoils there, or None for anyone's."""


class ModelAir(Air):
    def __init__(
        self,
        channels: Mapping[Ends, Channel],
        rule: InterferenceRule,
        paths: Collection[Ends] = (),
        rng: random.Random | None = None,
        roaming: Sequence[str] = (),
        overhearing: Sequence[str] = (),
    ) -> None:
        """The second node of each path hears the first. `rng` draws the back-offs.

        The nodes in `overhearing` also get the frames of slots that are meant for others.
        """
        super().__init__(channels, roaming)
        self._rule, self._overhearing = rule, overhearing
        self._signals: list[Signal] = []
        """These frames of slots are on the air."""
        self._dcf = Dcf(self, paths, rng or random.Random(0), self._signals)

    def radio(self, node: str) -> AirRadio:
        return AirRadio()

    def transmit(self, signal: Signal) -> None:
        if signal.contends or signal.is_unicast:
            self._dcf.enqueue(signal)
        else:
            self._dcf.note_slot_frame(signal)
            self._send_at_once(signal)
        self.deadline_us = min(self.deadline_us, self._dcf.deadline_us)

    def land(self, now_us: int) -> list[tuple[str, Signal]]:
        landed = self._dcf.land(now_us)
        ended = [signal for signal in self._signals if signal.end_us <= now_us]
        self._signals[:] = [signal for signal in self._signals if signal.end_us > now_us]
        next_end_us = min((signal.end_us for signal in self._signals), default=wire.NEVER)
        self.deadline_us = min(next_end_us, self._dcf.deadline_us)
        return landed + [(node, signal) for signal in ended for node in self.reached(signal)]

    def reached(self, signal: Signal) -> list[str]:
        receivers = []
        for receiver in signal.receivers:
            if receiver in signal.bridged and receiver not in signal.spoilt:
                continue
            channel = self.channels.get((signal.sender, receiver))
            is_carried = channel is not None and channel.carries(signal.slot)
            fate = signal.spoilt.get(receiver, "received" if is_carried else "faded")
            self.counts[fate] += 1
            if fate == "received":
                receivers.append(receiver)
        for node in signal.bystanders:
            if node not in signal.bridged and self.channels[signal.sender, node].carries(
                signal.slot
            ):
                receivers.append(node)
        return receivers

    def _send_at_once(self, signal: Signal) -> None:
        if self._overhearing:
            signal.bystanders = [
                node
                for node in self._overhearing
                if (signal.sender, node) in self.channels and node not in signal.receivers
            ]
        others = [
            other
            for other in self._signals
            if other.end_us > signal.start_us and signal.end_us > other.start_us
        ]
        together_ok = not others or self._may_share([signal, *others])
        for other in others:
            self._interfere(signal, other, together_ok)
            self._interfere(other, signal, together_ok)
        self._signals.append(signal)
        self.deadline_us = min(self.deadline_us, signal.end_us)

    def _may_share(self, signals: list[Signal]) -> bool:
        rule = self._rule
        if rule.type == "groups":
            return any(all(s.sender in group for s in signals) for group in rule.groups)
        if rule.type == "actions":
            return any(all(_is_in(action, s) for s in signals) for action in rule.actions)
        return rule.type != "single"

    def _interfere(self, victim: Signal, other: Signal, together_ok: bool) -> None:
        # Under the explicit rules the user has said what may overlap, duplex included.
        half_duplex = self._rule.type in ("single", "primary", "two-hop")
        for receiver in victim.receivers:
            if half_duplex and receiver == other.sender:
                victim.spoilt[receiver] = "half_duplex"
            elif (
                not together_ok
                or victim.sender == other.sender
                or self._disturbs(other, (victim.sender, receiver))
            ):
                victim.spoilt.setdefault(receiver, "collisions")
        if victim.bystanders:
            victim.bystanders = [
                node
                for node in victim.bystanders
                if together_ok
                and node != other.sender
                and not self._disturbs(other, (victim.sender, node))
            ]

    def _disturbs(self, other: Signal, link: Ends) -> bool:
        rule, receiver = self._rule, link[1]
        if any((other.sender, receiver, whose) in rule.disturbs for whose in (None, link[0])):
            return True
        if rule.type == "conflicts":
            return any(
                (link, theirs) in rule.conflicts or (theirs, link) in rule.conflicts
                for theirs in ((other.sender, node) for node in other.receivers)
            )
        if rule.type == "two-hop":
            channel = self.channels.get((other.sender, receiver))
            if channel is not None and channel.reliability(other.slot) > 0:
                return True
        return rule.type in ("primary", "two-hop") and receiver in other.receivers


def _is_in(action: Collection[tuple[str, str, int | None]], signal: Signal) -> bool:
    return any(
        sender == signal.sender
        and receiver in signal.receivers
        and (flow is None or signal.flow is None or flow == signal.flow)
        for sender, receiver, flow in action
    )
