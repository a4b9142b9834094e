"""Write what a survey has measured as a scenario."""

import math
import timeit
from collections.abc import Callable, Sequence

import networkx as nx

from freshslot.control.measuring import time_own_work_s
from freshslot.scenario.auto_slot import AUTO
from freshslot.scenario.load import scenario_from_text
from freshslot.scenario.model import Destination, Flow, Link, PolicyChoice, Scenario
from freshslot.scenario.problems import listing
from freshslot.scenario.write import dump_scenario
from freshslot.slot.choice import choose_slot
from freshslot.survey.counting import Tally
from freshslot.survey.found_rule import with_found_rule
from freshslot.survey.measurements import Measurements
from freshslot.text import seconds
from freshslot_agent import InputError
from freshslot_agent.internal import NodeTiming

_LEAST_RELIABILITY = 0.001
_MOST_SILENCES_NOTED = 12


def surveyed_scenario(given: Scenario | None, found: Measurements) -> tuple[str, list[str]]:
    """Return the text and the notes that head it. All of `given` that was not measured is kept."""
    nodes, tally, payload_bytes = found.nodes, found.tally, found.payload_bytes
    names = [node.name for node in nodes]
    judged = {ends: count for ends, count in tally.judged.items() if count}
    measured = {(names[a], names[b]) for a, b in judged}
    scenario = given or Scenario(
        name="survey", nodes=tuple(nodes), links=(), flows=(), policy=PolicyChoice(name="auto")
    )
    stated = {(link.sender, link.receiver): link for link in scenario.links}
    links = []
    for (a, b), frames in sorted(judged.items()):
        link = stated.get((names[a], names[b])) or Link(sender=names[a], receiver=names[b])
        share = tally.delivered[a, b] / frames
        if share or link.changes:
            reliability = max(_LEAST_RELIABILITY, round(share, 3)) if share else 0.0
            links.append(_at_reliability(link, reliability))
    links += [link for link in scenario.links if (link.sender, link.receiver) not in measured]
    scenario = scenario.model_copy(update={"nodes": tuple(nodes), "links": tuple(links)})

    notes = _notes_on_precision(names, tally, payload_bytes)
    notes += _notes_on_silence(names, tally, found.silences)
    if mute := [repr(name) for node, name in enumerate(names) if not tally.sent[node]]:
        kept = " Any links given for them are kept." if given and given.links else ""
        notes.append(f"Not measured, because they sent nothing: {listing(mute)}.{kept}")
    if timed := [(each.most_s, node.name, each) for node in nodes for each in node.delays[:1]]:
        _, name, slowest = max(timed)
        notes.append(
            f"The slowest radio, of {name!r}, takes {seconds(slowest.least_s)} to "
            f"{seconds(slowest.most_s)} for a frame of {slowest.frame_bytes} bytes."
        )
        mtu = max(each.frame_bytes for node in nodes for each in node.delays)
        if mtu < scenario.frame_bytes:  # Thus `simulate` cuts updates alike.
            scenario = scenario.model_copy(update={"frame_bytes": mtu})
    if found.trials is not None:
        scenario, note = with_found_rule(scenario, found.trials)
        notes.append(note)
    if scenario.flows and found.slot_is_too_short:
        notes.append(
            f"The slot of {seconds(scenario.slot_s)} cannot hold a frame, and is now `auto`. The "
            "flows are kept; check whatever they give in slots."
        )
        scenario = scenario.model_copy(update={"slot_is_auto": True})
    elif scenario.flows:
        # Targets, costs and periods may count slots, which another slot would give a new meaning.
        notes.append("The slot is kept, as are the flows.")
    else:
        flows = _flows_to_the_centre(links, payload_bytes)
        fresh = {"flows": flows, "slot_is_auto": True, "guard_s": None, "packing": True}
        scenario = scenario.model_copy(update=fresh)
        notes.append("The flows, from every node to the most central one, are yours to edit.")
    text = dump_scenario(scenario)
    try:
        scenario_from_text(text)
    except InputError:
        notes.append("The measured links do not suit every setting; `freshslot check` says which.")
    return "".join(f"# {note}\n" for note in notes) + text, notes


def slot_advice(
    text: str, timings: Sequence[NodeTiming], stopwatch: Callable[[], float] = timeit.default_timer
) -> str:
    """Say what `slot: auto` would choose. That can take minutes, so save the text first."""
    work_us = round(time_own_work_s(stopwatch) * 1e6)
    choice = choose_slot(scenario_from_text(text, slot_s=AUTO), timings, work_us)
    return f"`slot: auto` would now choose {choice.describe()}."


def _notes_on_precision(names: Sequence[str], tally: Tally, payload_bytes: int) -> list[str]:
    fewest = min(tally.judged[ends] for ends, count in tally.delivered.items() if count)
    usual = 1 / math.sqrt(fewest)
    worse = {ends: error for ends, error in tally.errors.items() if error > usual}
    notes = [
        f"Surveyed with at least {fewest} frames a link, of {payload_bytes} bytes of payload, so "
        f"each reliability is good to about {max([usual, *worse.values()]):.3f}."
    ]
    if worse:
        links = listing([f"{names[a]!r} to {names[b]!r}" for a, b in sorted(worse)])
        notes.append(
            f"Losses came in long runs from {links}, which count as outages of the link. The "
            f"other reliabilities are good to about {usual:.3f}."
        )
    return notes


def _notes_on_silence(names: Sequence[str], tally: Tally, silences: Sequence[str]) -> list[str]:
    notes = list(silences[:_MOST_SILENCES_NOTED])
    if more := len(silences) - len(notes):
        notes.append(f"The log names {more} more such times.")
    if notes:
        notes.append(
            "The frames of those times are left out. A link with no others is not measured, and "
            "is kept if it was given."
        )
    for end, words in enumerate(("No node ever heard", "No frame ever reached")):
        tried = {ends[end] for ends, count in tally.judged.items() if count}
        heard = {ends[end] for ends in tally.reliabilities()}
        if lonely := [repr(names[node]) for node in sorted(tried - heard)]:
            notes.append(f"{words} {listing(lonely)}. If others are in range, check the radio.")
    return notes


def _at_reliability(link: Link, reliability: float) -> Link:
    burst = link.burst
    if burst and reliability:  # A poor link cannot have short outages.
        burst = max(burst, math.ceil((1 - reliability) / reliability))
    return link.model_copy(update={"reliability": reliability, "burst": burst})


def _flows_to_the_centre(links: Sequence[Link], payload_bytes: int) -> tuple[Flow, ...]:
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_weighted_edges_from(
        (link.sender, link.receiver, 1 / link.reliability) for link in links if link.reliability
    )
    closeness = nx.closeness_centrality(graph, distance="weight")
    sink = max(sorted(graph), key=lambda node: (len(nx.ancestors(graph, node)), closeness[node]))
    to = (Destination(node=sink),)
    return tuple(
        Flow(name=source, source=source, destinations=to, payload_bytes=payload_bytes)
        for source in sorted(nx.ancestors(graph, sink))
    )
