"""Slotted ALOHA: in each slot, each node sends with a fixed chance, whatever the others do.

The lots are drawn here and go out as ordinary grants. No draw depends on any outcome, so the air
sees just what it would if each node drew its own.
"""

import random
from collections import defaultdict
from collections.abc import Sequence

from freshslot.control.network import NetworkState
from freshslot.control.session import Session
from freshslot.control.slot_by_slot import Grant, SlotBySlot
from freshslot.control.source import SourceContext
from freshslot.planner.routing import Route
from freshslot.policies.paced.loads import audible_at
from freshslot.policies.paced.waves import route_parents
from freshslot_agent.internal import frames, wire

_FRAMES_PER_FRAGMENT = 4
"""Few frames get through, so an update of several fragments is sent with this many repairs."""


class _AlohaSender:
    """A node takes its flows in turn, or packs them all if the scenario allows it."""

    def __init__(self, receivers: dict[int, tuple[int, ...]]) -> None:
        self.receivers = receivers
        """Each flow that the node sends goes to these neighbours."""
        self.everyone = tuple(sorted({node for nodes in receivers.values() for node in nodes}))
        self.chance = 1.0
        self.turn = 0


class AlohaSource(SlotBySlot):
    def __init__(self, context: SourceContext, network: NetworkState, now_us: int) -> None:
        super().__init__(context, network, now_us)
        self._rng = random.Random(f"aloha {network.planner.rule.setting.seed}")
        self._senders: dict[int, _AlohaSender] = {}
        self._routes: list[Route] = []
        self._fragments: dict[tuple[int, int], int] = {}
        """Each sender last cut an update of each flow into this many, if more than one."""
        self._pieces_sent: dict[tuple[int, int], int] = defaultdict(int)

    def follow(self, network: NetworkState) -> None:
        super().follow(network)
        self._routes = []

    def catch_up(self) -> None:
        self._network.planner.maintain()

    def take_report(self, session: Session, report: wire.Report, now_us: int) -> None:
        super().take_report(session, report, now_us)
        for sent in report.events.sent if report.events else ():
            transmission = self._network.outcomes.find(sent.slot, session.node)
            if transmission and transmission.flows and 0 < sent.fragments <= frames.MAX_FRAGMENTS:
                self._fragments[session.node, transmission.flows[0]] = sent.fragments

    def _choose(self, slot: int) -> Sequence[Grant]:
        if self._routes != (routes := self._network.planner.rule.setting.routes):
            self._routes = list(routes)
            self._lay_out_senders()
        up, draw = self._network.up, self._rng.random
        drawn = [node for node, sender in self._senders.items() if draw() < sender.chance]
        return [self._grant(slot, node, self._senders[node]) for node in drawn if up[node]]

    def _grant(self, slot: int, node: int, sender: _AlohaSender) -> Grant:
        sender.turn = (sender.turn + 1) % len(sender.receivers)
        flows = tuple(sender.receivers)
        flows = flows[sender.turn :] + flows[: sender.turn]
        key = node, flows[0]
        if (fragments := self._fragments.get(key, 1)) > 1:
            turn = self._pieces_sent[key] % (_FRAMES_PER_FRAGMENT * fragments)
            self._pieces_sent[key] = turn + 1
            piece = frames.piece_in_turn(turn, fragments) if turn else wire.NEW_UPDATE
            return Grant(slot, node, sender.receivers[flows[0]], flows[:1], piece)
        if self._network.config.packs:
            return Grant(slot, node, sender.everyone, flows, wire.PACKED)
        return Grant(slot, node, sender.receivers[flows[0]], flows[:1])

    def _lay_out_senders(self) -> None:
        """Unless it is given, a node's chance is 1 over the number that it contends with."""
        config = self._network.config
        hops: dict[int, dict[int, tuple[int, ...]]] = defaultdict(dict)
        for flow, route in enumerate(self._routes):
            for receiver, node in route_parents(config, flow, route).items():
                hops[node][flow] = (*hops[node].get(flow, ()), receiver)
        self._senders = {node: _AlohaSender(hops[node]) for node in sorted(hops)}
        chance = self._network.planner.rule.setting.parameters.get("chance")
        is_local, near = (
            config.scenario.interference.type in ("primary", "two-hop"),
            audible_at(config),
        )

        def disturbs(node: int, other: int) -> bool:
            return not is_local or not near[node].isdisjoint(self._senders[other].everyone)

        for node, sender in self._senders.items():
            # Those that it disturbs count too, or a relay would always send and so never hear.
            rivals = sum(disturbs(node, other) or disturbs(other, node) for other in hops)
            sender.chance = chance or 1 / rivals
