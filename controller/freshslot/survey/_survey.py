"""Has whichever agents connect probe in turn, and writes their links and delays as a scenario."""

import logging
import math
import random
import timeit
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import networkx as nx

from freshslot._text import seconds
from freshslot.control._configuration import Configuration
from freshslot.control._controller import Controller, Settings
from freshslot.daemon._loop import Loop
from freshslot.policies._registry import make_planner
from freshslot.scenario import _spelling
from freshslot.scenario._auto_slot import AUTO
from freshslot.scenario._delays import with_delays
from freshslot.scenario._load import scenario_from_text
from freshslot.scenario._model import Destination, Flow, Link, Node, Scenario
from freshslot.scenario._numbering import duty_shares
from freshslot.scenario._problems import counted, listing
from freshslot.scenario._write import dump_scenario
from freshslot.slot._choice import choose_slot
from freshslot.survey import _interference
from freshslot.survey._counting import Counting, Tally
from freshslot.survey._found_rule import with_found_rule
from freshslot.survey._stage import JOINING_US, RunStage, Stage, probing_scenario, within_duty_cycle
from freshslot.survey._timing import RadioTimes, holds, longest_payload
from freshslot_agent import InputError, RunError
from freshslot_agent._internal import Key, NodeTiming, RateLimitedLog, StopRequest, rehearse, wire

log = logging.getLogger("freshslot.survey")

_MOST_NODES = 200
_USUAL_FRAMES, _FEWEST_FRAMES = 800, 30
_PROBING_S = 30
"""By default, a slow radio sends only as many frames as take this long."""
_NO_COMMANDS = wire.Reply(False, "a survey runs here, and it takes no commands")
_LEAST_RELIABILITY = 0.001


class SurveyOptions(NamedTuple):
    """The flags of `survey`. Times are in seconds, and the payload in bytes."""

    file: str | None
    expect: int | None
    wait: float
    frames: int | None
    slot: float | None
    payload: int | None
    interference: bool = False


def survey(
    options: SurveyOptions,
    given: Scenario | None,
    endpoint: str,
    key: Key | None,
    stop: StopRequest,
) -> tuple[list[Node], Tally, int]:
    """The nodes, what they heard of each other, and the bytes of payload in a probe."""
    loop = Loop(endpoint, key)
    lines = RateLimitedLog(log, logging.INFO)

    def progress(sent: int, frames: int) -> None:
        if sent:
            lines.warn("progress", loop.now_us(), "%d of %d frames", sent, frames)

    try:
        log.info("ready: agents connect to %s", loop.server.endpoint)
        nodes, found = _find_nodes(options, given, loop, stop)
        wait_us = JOINING_US if len(found) == len(nodes) else JOINING_US // 5
        run = partial(_run_stage, loop, stop, wait_us)
        return measure(options, given, nodes, found, run, progress)
    finally:
        loop.close()


def measure(
    options: SurveyOptions,
    given: Scenario | None,
    nodes: Sequence[Node],
    found: Mapping[str, bool],
    run: RunStage,
    progress: Callable[[int, int], None],
) -> tuple[list[Node], Tally, int]:
    """`found` says of each node that has connected whether it is simulated."""
    payloads = [flow.payload_bytes for flow in given.flows] if given else []
    payload_bytes = max(payloads, default=32) if options.payload is None else options.payload
    times, run = RadioTimes(nodes), within_duty_cycle(run, given)
    if not all(found.values()):
        sizes = [payload_bytes, *sorted(payloads)[:1]]
        if not times.measure(run, sizes):
            raise RunError("stopped before any link was measured")
    stated_s = given.slot_s if given and not given.slot_is_auto else None
    slot_s, guard_s = times.probing_slot(options.slot or stated_s, payload_bytes)
    if options.slot and slot_s != options.slot:
        log.warning("--slot is too short for these radios; probing at %s", seconds(slot_s))
    usual = _interference.USUAL_FRAMES if options.interference else _USUAL_FRAMES
    pause_s = slot_s / min(duty_shares(given)) if given else slot_s
    frames = options.frames or min(max(round(_PROBING_S / pause_s), _FEWEST_FRAMES), usual)
    duration = seconds(math.ceil(frames * max(len(found) * slot_s, pause_s)))
    log.info("%d nodes will probe in turn, for about %s", len(found), duration)
    scenario = probing_scenario(times.nodes(), payload_bytes, slot_s, guard_s)
    counting = Counting(scenario, frames, lambda sent: progress(sent, frames))
    was_stopped = not run(counting)
    tally, size = counting.result(), times.frame_bytes(payload_bytes)
    if not any(tally.sent.values()):
        raise RunError(
            "stopped before anything was measured"
            if was_stopped
            else "no probe was sent; see the warnings above, and try a longer --slot"
        )
    if not any(tally.delivered.values()):
        raise RunError(
            "no node heard any other; check that all use the same --radio settings, and try "
            "`freshslot-agent doctor`"
        )
    fewest = min(filter(None, tally.sent.values()))
    if fewest < frames and not was_stopped:
        log.warning("a node sent only %d frames; if it missed its slots, lengthen --slot", fewest)
    if holds(times.measured(), size, slot_s, guard_s):  # or the probes were cut to fit
        for node, by_size in times.delays_us.items():
            by_size.setdefault(size, []).extend(counting.delays_us[node])
    tally.timings = times.timings or tally.timings
    if given and stated_s:
        tally.slot_is_too_short = not times.holds_updates(stated_s, given.guard_s, payload_bytes)
    if options.interference:
        # Short frames could miss each other by their senders' timers alone.
        longest = longest_payload(with_delays(tally.timings, times.nodes()), slot_s, guard_s)
        scenario = probing_scenario(times.nodes(), max(longest, payload_bytes), slot_s, guard_s)
        heard, sensing = tally.reliabilities(), bool(given and given.carrier_sense)
        tally.trials = (
            [] if was_stopped else _interference.try_together(run, scenario, heard, sensing, frames)
        )
    return times.nodes(), tally, payload_bytes


def _find_nodes(
    options: SurveyOptions, given: Scenario | None, loop: Loop, stop: StopRequest
) -> tuple[list[Node], dict[str, bool]]:
    """The nodes of the survey, and whether each of those that have connected is simulated."""

    wanted = {node.name for node in given.nodes} if given else set()
    expected = options.expect or len(wanted) or math.inf
    too_many = InputError(
        f"a survey takes at most {_MOST_NODES} nodes; survey the network in parts"
    )
    if len(wanted) > _MOST_NODES:
        raise too_many

    def among_wanted(names: dict[str, bool]) -> dict[str, bool]:
        return {name: names[name] for name in names.keys() & wanted} if given else names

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
    loop: Loop, stop: StopRequest, wait_us: int, enough: Callable[[dict[str, bool]], bool]
) -> dict[str, bool]:
    """The names in the hellos that come. Agents repeat them, so none needs an answer yet."""
    names: dict[str, bool] = {}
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
                case wire.Hello(node=name, simulated=simulated) if len(names) <= _MOST_NODES:
                    if name not in names and name == _spelling.name(name):
                        log.info("found %r", name)
                        names[name] = simulated is True
    return names


def _run_stage(loop: Loop, stop: StopRequest, wait_us: int, stage: Stage) -> bool:
    began_us = loop.now_us()
    controller = Controller(
        Configuration(stage.scenario),
        make_planner(stage.scenario),
        Settings(wait_us=wait_us, links="surveyed"),
        stage,
        random.SystemRandom(),
        began_us,
    )
    stage.begin(controller)

    def tick(now_us: int) -> None:
        controller.outbox += [(peer, _NO_COMMANDS) for peer, _ in controller.commands]
        controller.commands.clear()
        stage.tick(controller, now_us - began_us)

    loop.run(controller, stop, tick)
    return not stop.requested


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
    scenario = scenario.model_copy(update={"nodes": tuple(nodes), "links": tuple(links)})

    fewest = min(judged[ends] for ends, count in tally.delivered.items() if count)
    notes = [
        f"Surveyed with at least {fewest} frames a link, of {payload_bytes} bytes of payload, so "
        f"each reliability is good to about {1 / math.sqrt(fewest):.3f}.",
    ]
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
        if mtu < scenario.frame_bytes and tally.all_pack:  # so that `simulate` cuts updates alike
            scenario = scenario.model_copy(update={"frame_bytes": mtu})
    if tally.trials is not None:
        scenario, note = with_found_rule(scenario, tally.trials)
        notes.append(note)
    if scenario.flows and tally.slot_is_too_short:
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
