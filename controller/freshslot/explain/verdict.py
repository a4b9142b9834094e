"""Choose a spike's cause from the evidence, or admit that it is unknown."""

import math
from collections.abc import Sequence

import networkx

from freshslot.accounting.feed import link_name
from freshslot.accounting.service import sample_gap
from freshslot.explain.disruptions import CauseRank, Disruption, SpikeCause
from freshslot.explain.evidence import Evidence, Suspect
from freshslot.records.reader import Names
from freshslot.scenario.model import Flow
from freshslot.scenario.problems import counted
from freshslot.text import seconds

UNKNOWN = SpikeCause("unknown", None, "the record shows no cause")
_LEAST_COVER = 0.5
"""A suspect must have lasted for this share of the time by which the spike exceeds a usual wait."""
_ALIKE_COVER = 0.6
"""Suspects that cover this share of what the best one does are told apart by their ranks."""
_LEAST_SURPRISE = 6.0
_WASTED_SHARE = 0.4
_LAG_SHARE = 0.2
_BURSTS_BY_CHANCE, _SAMPLE_GAPS_BY_CHANCE = 15, 20
_DUTY_FRAMES_AWAITED = 20
_NEGLECT_FACTOR = 3
_USUAL_LEASE_S, _DISCOVERY_S = 6.0, 10.0
_SURELY_NOTED_US = 3_000_000


class _FlowGraph:
    """This holds the ways that a flow took, or could take, to one destination."""

    def __init__(self, evidence: Evidence, flow: Flow) -> None:
        source, destination = flow.source, evidence.spike.destination
        self._ends, self._links = (source, destination), evidence.route
        self._measure()
        if destination not in self._from_source:
            stated = (link for link in evidence.scenario.links if link.reliability)
            self._links = self._links | {(link.sender, link.receiver) for link in stated}
            self._measure()

    def _measure(self) -> None:
        source, destination = self._ends
        graph: networkx.DiGraph[str] = networkx.DiGraph()
        graph.add_nodes_from(self._ends)
        graph.add_edges_from((a, b) for a, b in self._links if b != source and a != destination)
        self._from_source = networkx.single_source_shortest_path_length(graph, source)
        self._to_destination = networkx.single_source_shortest_path_length(
            graph.reverse(copy=False), destination
        )

    def senders(self) -> set[str]:
        return {sender for sender, receiver in self._links if self._via(sender, receiver) == 0}

    def detour(self, disruption: Disruption) -> float:
        """Return the hops that a way through the disruption adds, or infinity without one."""
        if disruption.link:
            return self._via(*disruption.link) if self._may_use(disruption.link) else math.inf
        node = disruption.node
        return 0 if node is None or node in self._ends else self._via(node, node)

    def _may_use(self, link: Names) -> bool:
        return link in self._links and link[1] != self._ends[0] and link[0] != self._ends[1]

    def _via(self, first: str, last: str) -> float:
        """If no whole way is known, whatever lies next to either end's part counts."""
        before, after = self._from_source.get(first), self._to_destination.get(last)
        shortest = self._from_source.get(self._ends[1])
        if shortest is None:
            return math.inf if before is None and after is None else 1
        if before is None or after is None:
            return math.inf
        return before + (first != last) + after - shortest


def judge(evidence: Evidence) -> SpikeCause | None:
    """Return None if the scenario's own bursts, sampling or discovery explain the spike."""
    spike, scenario = evidence.spike, evidence.scenario
    flow = next((flow for flow in scenario.flows if flow.name == spike.flow), None)
    if flow is None:
        return UNKNOWN
    route, slots = _FlowGraph(evidence, flow), spike.end_slot - spike.first_slot
    least_slots = _LEAST_COVER * max(slots - spike.usual_slots, slots / 2)
    suspects = [
        suspect
        for suspect in evidence.suspects.values()
        if suspect.slots >= least_slots and suspect.surprise >= _LEAST_SURPRISE
    ]
    if on_route := _on_route(suspects, evidence, route):
        return _with_totals(_likeliest(on_route, evidence, route), evidence)
    if elsewhere := [each for each in suspects if _holds_up_others(each, evidence)]:
        finding = _likeliest(elsewhere, evidence, route)
        return finding._replace(text=f"{finding.text}, which held up other flows too")
    for name in sorted(evidence.absent):
        if route.detour(Disruption(UNKNOWN, CauseRank.NODE, 0, 0, name)) == 0:
            return SpikeCause("node", name, f"{name} had never connected")
    if spike.is_first and scenario.discovers_links:
        text = f"no links from {flow.source} to {spike.destination} had been found yet"
        is_usual = slots * scenario.slot_s < _DISCOVERY_S
        return (
            None
            if is_usual
            else SpikeCause("link", link_name(flow.source, spike.destination), text)
        )
    if spike.peak_us > 2 * spike.end_slot * scenario.slot_s * 1e6:
        return UNKNOWN._replace(text="most of this age is from before the record began")
    if _is_chance(evidence, flow):
        return None
    return _saving_airtime(evidence, route.senders()) or _neglected(evidence, flow) or UNKNOWN


def _on_route(suspects: Sequence[Suspect], evidence: Evidence, route: _FlowGraph) -> list[Suspect]:
    """A link that was taken for dead counts only if the flow had used it, and nothing else fits."""
    near = [each for each in suspects if route.detour(each.example) < math.inf]
    others = [each for each in near if each.example.rank is not CauseRank.DEAD_LINK]
    return others or [each for each in near if each.example.link in evidence.route]


def _likeliest(suspects: Sequence[Suspect], evidence: Evidence, route: _FlowGraph) -> SpikeCause:
    """Of those that last about as long, take the one that could have brought the others about."""
    first_slot = evidence.spike.first_slot
    slots = evidence.spike.end_slot - first_slot
    long_before = first_slot - max(slots, round(_USUAL_LEASE_S / evidence.scenario.slot_s))

    def order(suspect: Suspect) -> tuple[bool, CauseRank, float, int]:
        example = suspect.example
        # The pair was doing well in spite of a disruption that had begun long before.
        is_older = example.rank > CauseRank.NODE and example.first_slot < long_before
        return is_older, example.rank, route.detour(example), abs(example.first_slot - first_slot)

    most_slots = min(max(suspect.slots for suspect in suspects), slots)
    alike = [suspect for suspect in suspects if suspect.slots >= _ALIKE_COVER * most_slots]
    if stale := [each.example for each in alike if each.example.rank is CauseRank.SOURCE]:
        # No other node can keep an application from publishing.
        alike = [each for each in alike if each.example.node in (None, stale[0].finding.subject)]
    best = min(alike, key=order).example
    # However long a node's trouble has lasted, it is the cause of that node's lesser ones.
    own = (each.example for each in alike if best.node and each.example.node == best.node)
    return min([best, *own], key=lambda disruption: disruption.rank).finding


def _with_totals(finding: SpikeCause, evidence: Evidence) -> SpikeCause:
    """The record lacks what arrived without the controller, but the destination tells of it."""
    if (totals := evidence.totals) is None:
        return finding
    how = "by flooding" if totals.is_flood else "on lease"
    brought = f"{totals.destination} got {counted(totals.updates, 'update')} of {totals.flow}"
    span, peak = seconds(totals.span_us / 1e6), seconds(totals.peak_age_us / 1e6)
    text = f"{finding.text}; {how}, {brought} in {span}, with a peak of {peak}"
    return finding._replace(text=text)


def _holds_up_others(suspect: Suspect, evidence: Evidence) -> bool:
    """A failing link or node can take the slots of all flows, and a slow one raises their lag."""
    frames = max(suspect.frames, evidence.frames_by_sender[suspect.example.node or ""])
    if frames >= _WASTED_SHARE * evidence.frames[1] > 0:
        return True
    peak_slots = evidence.spike.peak_us / (evidence.scenario.slot_s * 1e6)
    has_lag_risen = evidence.highest_lag - evidence.lag_before >= _LAG_SHARE * peak_slots
    return has_lag_risen and suspect.example.rank in (CauseRank.HOST, CauseRank.CONTROL)


def _is_chance(evidence: Evidence, flow: Flow) -> bool:
    burst = max((link.burst or 0 for link in evidence.scenario.links), default=0)
    gap = sample_gap(flow) if flow.sampling.model == "random" else 0
    slots = evidence.spike.end_slot - evidence.spike.first_slot - evidence.spike.usual_slots
    return max(slots, 0) < _BURSTS_BY_CHANCE * burst + _SAMPLE_GAPS_BY_CHANCE * gap


def _saving_airtime(evidence: Evidence, senders: set[str]) -> SpikeCause | None:
    limits = [(share, name) for name, share in evidence.duty_cycles.items() if name in senders]
    if not limits:
        return None
    share, name = min(limits)
    # A frame takes up to a slot, so the node earns one in at most this many.
    if (evidence.spike.end_slot - evidence.spike.first_slot) * share > _DUTY_FRAMES_AWAITED:
        return None
    text = f"{name} was saving airtime under its duty cycle of {100 * share:.3g}%"
    return SpikeCause("duty", name, text)


def _may_lack_samples(evidence: Evidence, flow: Flow) -> bool:
    """An application may take over any flow, and a short hang of one is not noted."""
    if not evidence.notes_troubles:
        return True
    is_short = evidence.spike.peak_us < _SURELY_NOTED_US
    return is_short and flow.sampling.type == "application"


def _neglected(evidence: Evidence, flow: Flow) -> SpikeCause | None:
    """The policy is blamed only if other flows were sent as much as ever, and this one was not."""
    spike, (own, everyone) = evidence.spike, evidence.frames
    own_before, everyone_before = evidence.frames_before
    slots = spike.end_slot - spike.first_slot
    is_busy = 2 * everyone * max(spike.first_slot, 1) > everyone_before * slots
    is_passed_over = _NEGLECT_FACTOR * own * everyone_before < own_before * everyone
    if is_busy and is_passed_over and not _may_lack_samples(evidence, flow):
        return SpikeCause("policy", flow.name, "the policy gave the slots to other flows")
    return None
