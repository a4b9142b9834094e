"""Turns a survey's counts into the text of a scenario."""

import math
from collections.abc import Sequence

import networkx as nx

from freshslot.scenario._load import scenario_from_text
from freshslot.scenario._model import Destination, Flow, Link, Node, Scenario
from freshslot.scenario._problems import listing
from freshslot.scenario._write import dump_scenario, time_text
from freshslot.survey._survey import Tally
from freshslot_agent import InputError

_LEAST_RELIABILITY = 0.001


def surveyed_scenario(
    given: Scenario | None, nodes: Sequence[Node], tally: Tally, payload_bytes: int
) -> tuple[str, list[str]]:
    """The text, and the notes that head it. All of `given` that was not measured is kept."""
    names = [node.name for node in nodes]
    judged = {ends: count for ends, count in tally.judged.items() if count}
    measured = {(names[a], names[b]) for a, b in judged}
    links = [
        Link(
            sender=names[a],
            receiver=names[b],
            reliability=max(_LEAST_RELIABILITY, round(count / judged[a, b], 3)),
        )
        for (a, b), count in sorted(tally.delivered.items())
        if count
    ]
    scenario = given or Scenario(name="survey", nodes=tuple(nodes), links=(), flows=())
    links += [link for link in scenario.links if (link.sender, link.receiver) not in measured]
    scenario = scenario.model_copy(update={"links": tuple(links)})

    fewest = min(judged[ends] for ends, count in tally.delivered.items() if count)
    slot_s = tally.suggested_slot_s()
    notes = [
        f"Surveyed with at least {fewest} frames a link, of {payload_bytes} bytes of payload, so "
        f"each reliability is good to about {1 / math.sqrt(fewest):.3f}.",
        f"The measured round trips, airtime and clocks suggest a slot of {time_text(slot_s)}.",
    ]
    if mute := [repr(name) for node, name in enumerate(names) if not tally.sent[node]]:
        kept = " Any links given for them are kept." if given and given.links else ""
        notes.append(f"Not measured, because they sent nothing: {listing(mute)}.{kept}")
    if scenario.flows:
        # Targets, costs and periods count slots, so another slot would change what they ask for.
        notes.append(f"The slot of {time_text(scenario.slot_s)} is kept, as are the flows.")
    else:
        flows = _flows_to_the_centre(links, payload_bytes)
        scenario = scenario.model_copy(update={"flows": flows, "slot_s": slot_s, "guard_s": None})
        notes.append("The flows, from every node to the most central one, are yours to edit.")
    text = dump_scenario(scenario)
    try:
        scenario_from_text(text)
    except InputError:
        notes.append("The measured links do not suit every setting; `freshslot check` says which.")
    return "".join(f"# {note}\n" for note in notes) + text, notes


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
