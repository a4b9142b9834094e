"""Has whichever agents connect probe in turn, and writes their links as a scenario."""

import logging
import math
import random
import timeit
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import networkx as nx

from freshslot.accounting import _feed as feed
from freshslot.control._configuration import Configuration
from freshslot.control._controller import Controller, Settings
from freshslot.control._measuring import node_timings
from freshslot.daemon._loop import Loop
from freshslot.policies._registry import make_planner
from freshslot.scenario import _spelling
from freshslot.scenario._auto_slot import AUTO
from freshslot.scenario._load import scenario_from_text
from freshslot.scenario._model import Destination, Flow, Link, Node, PolicyChoice, Scenario
from freshslot.scenario._problems import counted, listing
from freshslot.scenario._write import dump_scenario
from freshslot.slot._choice import choose_slot
from freshslot_agent import InputError, RunError
from freshslot_agent._internal import Key, NodeTiming, RateLimitedLog, StopRequest, rehearse, wire

log = logging.getLogger("freshslot.survey")

_MOST_NODES = 200
_PROBING_SLOT_S = 0.01
_NO_COMMANDS = wire.Reply(False, "a survey runs here, and it takes no commands")
_JOINING_US = 10_000_000
"""How long probing waits for the agents that were found, or for one that is down."""
_LEAST_RELIABILITY = 0.001


class Tally:
    """A Sink that counts, for each direction, the frames known to be delivered or lost."""

    def __init__(self) -> None:
        self.delivered: Counter[tuple[int, int]] = Counter()
        self.judged: Counter[tuple[int, int]] = Counter()
        self.sent: Counter[int] = Counter()
        self.timings: list[NodeTiming] = []
        self.all_pack = True

    def batch(self, batch: feed.Batch) -> None:
        for grant in batch.grants:
            self.sent[grant.sender] += grant.fate in (feed.DELIVERED, feed.LOST)
            for receiver, outcome in zip(grant.receivers, grant.outcomes, strict=True):
                self.delivered[grant.sender, receiver] += outcome == feed.DELIVERED
                self.judged[grant.sender, receiver] += outcome in (feed.DELIVERED, feed.LOST)

    def change(self, change: feed.Change) -> None: ...

    def note(self, note: feed.Note) -> None: ...

    def status(self, status: feed.Status) -> None: ...


class SurveyOptions(NamedTuple):
    """The flags of `survey`. Times are in seconds, and the payload in bytes."""

    file: str | None
    expect: int | None
    wait: float
    frames: int
    slot: float | None
    payload: int | None


def survey(
    options: SurveyOptions,
    given: Scenario | None,
    endpoint: str,
    key: Key | None,
    stop: StopRequest,
) -> tuple[list[Node], Tally, int]:
    """The nodes, what they heard of each other, and the bytes of payload in a probe."""
    slot_s = options.slot or (given.slot_s if given and not given.slot_is_auto else _PROBING_SLOT_S)
    payloads = [flow.payload_bytes for flow in given.flows] if given else []
    payload_bytes = max(payloads, default=32) if options.payload is None else options.payload
    loop = Loop(endpoint, key)
    lines = RateLimitedLog(log, logging.INFO)

    def progress(sent: int) -> None:
        if sent:
            lines.warn("progress", loop.now_us(), "%d of %d frames", sent, options.frames)

    try:
        log.info("ready: agents connect to %s", loop.server.endpoint)
        nodes, found = _find_nodes(options, given, loop, stop)
        seconds = math.ceil(options.frames * len(found) * slot_s)
        log.info("%d nodes will probe in turn, for about %d s", len(found), seconds)
        tally = _probe(loop, stop, nodes, found, slot_s, options.frames, payload_bytes, progress)
    finally:
        loop.close()
    if not any(tally.sent.values()):
        raise RunError(
            "stopped before anything was measured"
            if stop.requested
            else "no probe was sent; see the warnings above, and try a longer --slot"
        )
    if not any(tally.delivered.values()):
        raise RunError(
            "no node heard any other; check that all use the same --radio settings, and try "
            "`freshslot-agent doctor`"
        )
    fewest = min(filter(None, tally.sent.values()))
    if fewest < options.frames and not stop.requested:
        log.warning("a node sent only %d frames; if it missed its slots, lengthen --slot", fewest)
    return nodes, tally, payload_bytes


def _find_nodes(
    options: SurveyOptions, given: Scenario | None, loop: Loop, stop: StopRequest
) -> tuple[list[Node], set[str]]:
    """The nodes of the survey, and the names of those that have connected."""

    wanted = {node.name for node in given.nodes} if given else set()
    expected = options.expect or len(wanted) or math.inf
    too_many = InputError(
        f"a survey takes at most {_MOST_NODES} nodes; survey the network in parts"
    )
    if len(wanted) > _MOST_NODES:
        raise too_many

    def among_wanted(names: set[str]) -> set[str]:
        return names & wanted if given else names

    wait_us = int(options.wait * 1e6)
    found = among_wanted(
        _discover(loop, stop, wait_us, lambda names: len(among_wanted(names)) >= expected)
    )
    if stop.requested:
        raise RunError("stopped before anything was measured")
    if len(found) < 2:
        which = f" of {options.file}" if given else ""
        raise RunError(
            f"{counted(len(found), 'agent')}{which} connected to {loop.server.endpoint}, and a "
            "survey needs two; start them first, or give a longer --wait"
        )
    if len(found) > _MOST_NODES:
        raise too_many
    if len(found) < expected < math.inf:
        log.warning("only %d of %d agents have connected; going on", len(found), expected)
    return list(given.nodes) if given else [Node(name=name) for name in sorted(found)], found


def _discover(
    loop: Loop, stop: StopRequest, wait_us: int, enough: Callable[[set[str]], bool]
) -> set[str]:
    """The names in the hellos that come. Agents repeat them, so none needs an answer yet."""
    names: set[str] = set()
    refusals = RateLimitedLog(log)

    def turn_away(cause: str, why: str) -> None:
        refusals.warn(cause, loop.now_us(), "turned away: %s", why)

    loop.server.on_refusal = turn_away
    end_us = loop.now_us() + wait_us
    while not stop.requested and not enough(names) and loop.now_us() < end_us:
        received = loop.server.receive()
        if received is None:
            loop.reactor.wait(end_us - loop.now_us())
            continue
        peer, identity, data = received
        with suppress(wire.MalformedError, _spelling.Misspelt):
            match wire.decode(data):
                case wire.Ping():
                    loop.server.send(peer, wire.encode(wire.Who()))
                case wire.Echo():
                    loop.server.send(peer, wire.encode(wire.Reply(True, "")))
                case wire.Command() | wire.OtherProtocol(shape=wire.Command):
                    loop.server.send(peer, wire.encode(_NO_COMMANDS))
                case wire.OtherProtocol(shape=wire.Hello) as other:
                    turn_away("protocol", other.explain())
                    loop.server.send(peer, wire.encode(wire.Refused(other.explain())))
                case wire.Hello(node=name) if identity not in (None, ("node", name)):
                    turn_away("wrong_key", f"another party's key cannot speak for {name[:80]!r}")
                case wire.Hello(node=name) if len(names) <= _MOST_NODES and name not in names:
                    if name == _spelling.name(name):
                        log.info("found %r", name)
                        names.add(name)
    return names


def _probe(
    loop: Loop,
    stop: StopRequest,
    nodes: Sequence[Node],
    found: set[str],
    slot_s: float,
    frames: int,
    payload_bytes: int,
    progress: Callable[[int], None],
) -> Tally:
    """`progress` is told how many frames the slowest node has sent. It ends early without two."""
    names = [node.name for node in nodes]
    # The flow is never scheduled. It sets the size of the probes.
    flow = Flow(
        name="survey",
        source=names[0],
        destinations=(Destination(node=names[1]),),
        payload_bytes=payload_bytes,
    )
    scenario = Scenario(
        slot_s=slot_s,
        nodes=tuple(nodes),
        links=tuple(Link(sender=a, receiver=b) for a in names for b in names if a != b),
        flows=(flow,),
        policy=PolicyChoice(name="age-difference"),
    )
    tally = Tally()
    wait_us = _JOINING_US if found >= set(names) else _JOINING_US // 5
    # Missed slots are made up for, within reason.
    settings = Settings(slots=10 * frames * len(names), wait_us=wait_us, links="surveyed")
    controller = Controller(
        Configuration(scenario),
        make_planner(scenario),
        settings,
        tally,
        random.SystemRandom(),
        loop.now_us(),
    )
    last_up_us: dict[int, int] = {}
    began_us = loop.now_us()

    def tick(now_us: int) -> None:
        controller.outbox += [(peer, _NO_COMMANDS) for peer, _ in controller.commands]
        controller.commands.clear()
        last_up_us.update((each.node, now_us) for each in controller.sessions.by_node if each.up)
        sent = [tally.sent[n] for n, up_us in last_up_us.items() if now_us < up_us + _JOINING_US]
        if len(sent) < 2:
            if now_us > began_us + _JOINING_US:
                controller.stop()
        elif controller.pacer.started:
            progress(min(sent))
            if min(sent) >= frames:
                controller.stop()

    loop.run(controller, stop, tick)
    took_part = [controller.sessions.by_node[node] for node in last_up_us]
    tally.timings = node_timings(took_part, payload_bytes)
    tally.all_pack = all(wire.PACKING in session.abilities for session in took_part)
    return tally


def surveyed_scenario(
    given: Scenario | None, nodes: Sequence[Node], tally: Tally, payload_bytes: int
) -> tuple[str, list[str]]:
    """The text, and the notes that head it. All of `given` that was not measured is kept."""
    names = [node.name for node in nodes]
    judged = {ends: count for ends, count in tally.judged.items() if count}
    measured = {(names[a], names[b]) for a, b in judged}
    scenario = given or Scenario(name="survey", nodes=tuple(nodes), links=(), flows=())
    stated = {(link.sender, link.receiver): link for link in scenario.links}
    links = []
    for (a, b), frames in sorted(judged.items()):
        link = stated.get((names[a], names[b])) or Link(sender=names[a], receiver=names[b])
        share = tally.delivered[a, b] / frames
        if share or link.changes:
            reliability = share and max(_LEAST_RELIABILITY, round(share, 3))
            links.append(_at_reliability(link, reliability))
    links += [link for link in scenario.links if (link.sender, link.receiver) not in measured]
    scenario = scenario.model_copy(update={"links": tuple(links)})

    fewest = min(judged[ends] for ends, count in tally.delivered.items() if count)
    notes = [
        f"Surveyed with at least {fewest} frames a link, of {payload_bytes} bytes of payload, so "
        f"each reliability is good to about {1 / math.sqrt(fewest):.3f}.",
    ]
    if mute := [repr(name) for node, name in enumerate(names) if not tally.sent[node]]:
        kept = " Any links given for them are kept." if given and given.links else ""
        notes.append(f"Not measured, because they sent nothing: {listing(mute)}.{kept}")
    if scenario.flows:
        # Targets, costs and periods may count slots, which another slot would give a new meaning.
        notes.append("The slot is kept, as are the flows.")
    else:
        flows = _flows_to_the_centre(links, payload_bytes)
        fresh = {"flows": flows, "slot_is_auto": True, "guard_s": None, "packing": tally.all_pack}
        scenario = scenario.model_copy(update=fresh)
        notes.append("The flows, from every node to the most central one, are yours to edit.")
    text = dump_scenario(scenario)
    try:
        if tally.timings:
            notes.append(_slot_advice(scenario_from_text(text, slot_s=AUTO), tally.timings))
        scenario_from_text(text)
    except InputError:
        notes.append("The measured links do not suit every setting; `freshslot check` says which.")
    return "".join(f"# {note}\n" for note in notes) + text, notes


def _slot_advice(scenario: Scenario, timings: Sequence[NodeTiming]) -> str:
    choice = choose_slot(scenario, timings, round(timeit.timeit(rehearse, number=100) * 1e4))
    return f"`slot: auto` would now choose {choice.describe()}."


def _at_reliability(link: Link, reliability: float) -> Link:
    burst = link.burst
    if burst and reliability:  # a poor link cannot have short outages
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
