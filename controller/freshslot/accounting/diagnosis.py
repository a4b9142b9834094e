"""Why nothing arrives at a starved pair, as far as outcomes and the nodes' counts can tell.

Only a starved pair is asked about, so ordinary loss accuses nobody. "Lately" is the latter half of
its wait, which leaves out counts that were on their way when the trouble began.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from freshslot.accounting.counters import NodeCounters
from freshslot.accounting.feed import (
    CAUSES,
    DELIVERED,
    LOST,
    MISSED,
    PROBE,
    ClosedSlots,
    GrantOutcome,
    Status,
)
from freshslot.accounting.service import Service
from freshslot.scenario.model import Scenario
from freshslot.text import seconds, some_of
from freshslot_agent.internal import frames

REASONS = ("not-sent", "deaf", "too-large", "other-run", "damaged", "link", "unknown")
MISS_WORDS = {
    "late": "a sender woke late or got its schedule late; try a longer slot",
    "unsynced": "a sender's clock was not in sync",
    "empty": "a sender had nothing to send",
    "radio": "a radio refused the frame",
    "unreachable": "a sender could not be reached",
    "duty": "a sender had used up its duty cycle; state it as `duty_cycle` in the scenario",
    "lease": "a sender had no lease for its cells; check its control path",
    "stall": "the controller woke too late; try a longer slot or a quieter machine",
}
_LINK_WORDS = {
    "too-large": "frames are too large: {receiver} gets payloads of {small:,} bytes from {sender}, "
    "but none of {size:,}; lower mtu= on {sender}",
    "damaged": "frames reach {receiver} damaged; they may be too large for its radio, or not ours",
    "link": "{receiver} hears frames, but all that {sender} sends it are lost; check that link",
    "other-run": "{receiver} hears only frames from another run; check its channel and port",
    "deaf": "{receiver} hears no frame at all, although {sender} sends; "
    "check that their radios share a channel, a subnet and an MTU",
}
MOST_FINDINGS = 5
"""A view or the log gives at most this many findings at once."""
# Nodes report their counts about once a second.
_LEAST_WAIT_S = 3.0
_LEAST_EXPECTED_DELIVERIES = 3
_DUTY_FRAMES_AWAITED = 20
"""A wait for more of a sender's frames than this has another cause than its duty cycle."""

Ends = tuple[int, int]


class Reason(NamedTuple):
    kind: str
    text: str


class Starvation(NamedTuple):
    reason: Reason
    pairs: list[int]
    text: str


@dataclass(slots=True)
class Tries:
    """One flow's frames on one link, or the probes'."""

    delivered_at: int = -1
    lost: int = 0
    """Losses are counted since the last delivery."""
    first_lost_at: int = -1
    last_lost_at: int = -1


class _StarvedPair(NamedTuple):
    """A starved pair, with the start and the middle of its wait."""

    flow: int
    destination: int
    reachable: bool
    since: int
    lately: int
    held_us: float
    """The destination holds an update with this stamp."""


class Diagnosis:
    """A diagnosis holds for one numbering of nodes, links and flows."""

    def __init__(self, scenario: Scenario) -> None:
        self._number = {node.name: index for index, node in enumerate(scenario.nodes)}
        self._by_flow: dict[int, dict[Ends, Tries]] = defaultdict(dict)
        self._by_link: dict[Ends, dict[int, Tries]] = defaultdict(dict)
        self._last_grant: dict[int, GrantOutcome] = {}
        self._heard_at: dict[int, int] = {}
        self._explained_at: dict[int, int] = {}
        """Each of these pairs last had a reason with evidence in this slot."""
        self.adopt(scenario)

    def adopt(self, scenario: Scenario) -> None:
        self._scenario, number = scenario, self._number
        # The losses of one burst are one piece of bad luck.
        self._chances = {
            (number[link.sender], number[link.receiver]): link.reliability / (link.burst or 1)
            for link in scenario.links
        }
        self._into: dict[int, list[Ends]] = defaultdict(list)
        self._out_of: dict[int, list[Ends]] = defaultdict(list)
        for ends in self._chances:
            self._out_of[ends[0]].append(ends)
            self._into[ends[1]].append(ends)
        self._sizes = {index: flow.payload_bytes for index, flow in enumerate(scenario.flows)}
        self._sizes[PROBE] = max(self._sizes.values(), default=0)

    def slots_closed(self, closed: ClosedSlots) -> None:
        for grant in closed.grants:
            self._note_try(grant.flow, grant)
            for flow in grant.more_flows:
                self._note_try(flow, grant)

    def _note_try(self, flow: int, grant: GrantOutcome) -> None:
        self._last_grant[flow] = grant
        own = self._by_flow[flow]
        for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=False):
            ends = grant.sender, receiver
            if (tries := own.get(ends)) is None:
                tries = own[ends] = self._by_link[ends][flow] = Tries()
            if outcome == DELIVERED:
                tries.delivered_at = self._heard_at[receiver] = grant.slot
                tries.lost = 0
            elif outcome == LOST:
                if not tries.lost:
                    tries.first_lost_at = grant.slot
                tries.lost, tries.last_lost_at = tries.lost + 1, grant.slot

    def findings(
        self, service: Service, status: Status, nodes: Sequence[NodeCounters]
    ) -> list[Starvation]:
        by_reason: dict[Reason, list[int]] = defaultdict(list)
        for pair in service.starved():
            since = service.pairs[pair].waiting_since
            if (service.slot - since) * self._scenario.slot_s >= _LEAST_WAIT_S:
                flow, goal = service.goals[pair]
                lately = (since + service.slot) // 2
                node, process = self._number[goal.node], service.pairs[pair].process
                held_us = process.stamp_us if process.updates else -math.inf
                starved = _StarvedPair(flow, node, status.reachable[pair], since, lately, held_us)
                unexplained_slots = service.slot - self._explained_at.get(pair, since)
                if reason := next(self._reasons(starved, status, nodes), None):
                    self._explained_at[pair] = service.slot
                    by_reason[reason].append(pair)
                elif unexplained_slots * self._scenario.slot_s >= _LEAST_WAIT_S:
                    # Once a cause has gone, the first update needs time to arrive.
                    by_reason[self._remaining_reason(starved)].append(pair)
        findings, flows = [], self._scenario.flows
        for reason, pairs in by_reason.items():
            goals = (service.goals[pair] for pair in pairs)
            names = some_of(f"{flows[flow].name} -> {goal.node}" for flow, goal in goals)
            findings.append(
                Starvation(reason, pairs, f"Nothing arrives for {names}: {reason.text}")
            )
        return findings

    def _reasons(
        self, starved: _StarvedPair, status: Status, nodes: Sequence[NodeCounters]
    ) -> Iterator[Reason]:
        """Yield the reasons for which there is evidence, the surest first."""
        flow, grant = self._scenario.flows[starved.flow], self._last_grant.get(starved.flow)
        yield from self._source_reasons(starved, status)
        if grant and nodes[grant.sender].rose_at.get("oversized_frames", -1) >= starved.lately:
            text = f"frames are too large for the radio of {self._name(grant.sender)}"
            yield Reason("too-large", f"{text}; lower its mtu=")
        for end in (self._number[flow.source], starved.destination):
            if status.nodes[end].state not in ("up", "on-lease"):
                yield Reason("not-sent", f"nobody sent, as {self._name(end)} is not up")
        if grant and grant.slot >= starved.lately and grant.fate == MISSED:
            why = MISS_WORDS.get(CAUSES[grant.cause], "for no known cause")
            yield Reason("not-sent", f"nobody sent, as {self._name(grant.sender)} missed: {why}")
        for ends in self._suspects(starved):
            if status.nodes[ends[0]].state == status.nodes[ends[1]].state == "up":
                yield from self._link_reasons(starved, ends, status, nodes[ends[1]])
        if not starved.reachable:
            yield Reason("not-sent", "nobody sent, as no route of live nodes and links exists")
        if not self._was_granted_lately(starved):
            yield from self._duty_reasons(starved, status)

    def _remaining_reason(self, starved: _StarvedPair) -> Reason:
        if self._was_granted_lately(starved):
            return Reason("unknown", "slots are granted, and the nodes' counts show no cause")
        return Reason("not-sent", "nobody sent, as the policy grants no slot for it")

    def _was_granted_lately(self, starved: _StarvedPair) -> bool:
        grant = self._last_grant.get(starved.flow)
        return grant is not None and grant.slot >= starved.lately

    def _source_reasons(self, starved: _StarvedPair, status: Status) -> Iterator[Reason]:
        """The application is blamed only if its agent has nothing that the destination lacks."""
        source, samples_us = self._scenario.flows[starved.flow].source, dict(status.samples_us)
        if starved.flow not in samples_us or status.nodes[self._number[source]].state != "up":
            return
        if (sample_us := samples_us[starved.flow]) is None:
            text = f"the agent has had no sample; is a program publishing at {source}?"
            yield Reason("not-sent", text)
        elif sample_us <= starved.held_us:
            text = f"the latest sample has arrived, and {source} has been handed no newer one"
            yield Reason("not-sent", text)

    def _duty_reasons(self, starved: _StarvedPair, status: Status) -> Iterator[Reason]:
        waited_s = 2 * (starved.lately - starved.since) * self._scenario.slot_s
        for link in status.routes[starved.flow]:
            sender = self._scenario.links[link].sender
            period_s = status.nodes[self._number[sender]].duty_frame_s
            if period_s and waited_s < _DUTY_FRAMES_AWAITED * period_s:
                limit = f"its duty cycle allows one frame in {seconds(period_s)}"
                yield Reason("not-sent", f"{sender} is saving airtime, as {limit}")

    def _suspects(self, starved: _StarvedPair) -> Iterator[Ends]:
        """Yield the links that last lost the flow's frames or, without a route, lose probes."""
        own = self._by_flow[starved.flow]
        # A route may be given up for its losses while its last update is still on the way.
        oldest = 2 * starved.since - starved.lately
        tried = [ends for ends in own if own[ends].lost and own[ends].last_lost_at >= oldest]
        yield from sorted(tried, key=lambda e: (e[1] != starved.destination, -own[e].last_lost_at))
        if not starved.reachable:
            source = self._number[self._scenario.flows[starved.flow].source]
            yield from (ends for ends in self._into[starved.destination] if ends in self._by_link)
            yield from (ends for ends in self._out_of[source] if ends in self._by_link)

    def _link_reasons(
        self, starved: _StarvedPair, ends: Ends, status: Status, counts: NodeCounters
    ) -> Iterator[Reason]:
        """Blame a link only if frames of this size have failed for longer than chance explains."""
        size, tries = self._sizes[starved.flow], self._by_link[ends]
        alike = [each for flow, each in tries.items() if self._sizes[flow] >= size]
        delivered_at = max((each.delivered_at for each in alike), default=-1)
        failing = [each for each in alike if each.lost and each.last_lost_at > delivered_at]
        # The flows of one packed frame all count its loss.
        losses = [each.lost for each in failing] or [0]
        lost = max(losses) if self._scenario.packing else sum(losses)
        expected = lost * self._chances.get(ends, 1)
        if delivered_at >= starved.lately or expected < _LEAST_EXPECTED_DELIVERIES:
            return
        sender, receiver = map(self._name, ends)
        sent, taken = (status.nodes[end].mtu for end in ends)
        # An application's payloads may be of any size.
        unsized = starved.flow in dict(status.samples_us)
        if 0 < taken < sent and (unsized or self._sizes[PROBE] + frames.OVERHEAD_BYTES > taken):
            text = f"frames are too large: {sender} sends up to {sent:,} bytes, and {receiver} "
            yield Reason("too-large", f"{text}takes {taken:,}; give both the same mtu=")
        began = min(each.first_lost_at for each in failing)
        # The large frames' losses may have made the controller give up the link for all flows.
        passing = [
            self._sizes[flow]
            for flow, each in tries.items()
            if each.delivered_at > (starved.lately if each.lost else min(starved.lately, began))
            and self._sizes[flow] < size
        ]
        rising = {event for event, slot in counts.rose_at.items() if slot >= starved.lately}
        evidence = {
            "too-large": passing,
            "damaged": rising & {"forged", "malformed_frames", "malformed_radio_input"},
            "link": "frames_heard" in rising or self._heard_at.get(ends[1], -1) >= starved.lately,
            "other-run": "foreign" in rising,
            "deaf": True,
        }
        kind = next(kind for kind, found in evidence.items() if found)
        for end, other in (ends, ends[::-1]):
            if mismatch := dict(status.nodes[end].mismatches).get(self._name(other)):
                yield Reason(kind, mismatch)
        small = max(passing, default=0)
        text = _LINK_WORDS[kind].format(sender=sender, receiver=receiver, small=small, size=size)
        yield Reason(kind, text)

    def _name(self, node: int) -> str:
        return self._scenario.nodes[node].name
