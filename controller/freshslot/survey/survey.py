"""Have whichever agents connect probe in turn, to measure their links and delays."""

import logging
import math
import random
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from freshslot.control.configuration import Configuration
from freshslot.control.controller import Controller, Settings
from freshslot.daemon.loop import Loop
from freshslot.policies.registry import make_planner
from freshslot.scenario import spelling
from freshslot.scenario.delays import with_delays
from freshslot.scenario.model import Node, Scenario
from freshslot.scenario.numbering import duty_shares
from freshslot.scenario.problems import counted
from freshslot.survey.counting import Counting
from freshslot.survey.interference import USUAL_FRAMES, try_together
from freshslot.survey.link_trials import LinkTrials
from freshslot.survey.measurements import Measurements
from freshslot.survey.silences import Ends
from freshslot.survey.stage import JOINING_US, RunStage, Stage, probing_scenario, within_band_rules
from freshslot.survey.timing import RadioTimes, holds, longest_payload
from freshslot.text import seconds
from freshslot_agent import InputError, RunError
from freshslot_agent.internal import Key, RateLimitedLog, StopRequest, wire

log = logging.getLogger("freshslot.survey")

_MOST_NODES = 200
_USUAL_FRAMES, _FEWEST_FRAMES = 800, 30
_PROBING_S = 30
"""By default, a slow radio sends only as many frames as take this long."""
_NO_COMMANDS = wire.Reply(False, "a survey runs here, and it takes no commands")


class SurveyOptions(NamedTuple):
    """These are the flags of `survey`. Times are in seconds, and the payload in bytes."""

    file: str | None
    expect: int | None
    wait: float
    frames: int | None
    slot: float | None
    payload: int | None
    interference: bool = False
    insecure: bool = False


def survey(
    options: SurveyOptions,
    given: Scenario | None,
    endpoint: str,
    key: Key | None,
    stop: StopRequest,
) -> Measurements:
    loop = Loop(endpoint, key, options.insecure)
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
) -> Measurements:
    """`found` says of each node that has connected whether it is simulated."""
    payloads = [flow.payload_bytes for flow in given.flows] if given else []
    payload_bytes = max(payloads, default=32) if options.payload is None else options.payload
    times, run = RadioTimes(nodes), within_band_rules(run, given)
    if not all(found.values()):
        sizes = [payload_bytes, *sorted(payloads)[:1]]
        if not times.measure(run, sizes):
            raise RunError("stopped before any link was measured")
    stated_s = given.slot_s if given and not given.slot_is_auto else None
    slot_s, guard_s = times.probing_slot(options.slot or stated_s, payload_bytes)
    if options.slot and slot_s != options.slot:
        log.warning("--slot is too short for these radios; probing at %s", seconds(slot_s))
    usual = USUAL_FRAMES if options.interference else _USUAL_FRAMES
    pause_s = slot_s / min([times.least_duty_share, *(duty_shares(given) if given else ())])
    frames = options.frames or min(max(round(_PROBING_S / pause_s), _FEWEST_FRAMES), usual)
    duration = seconds(math.ceil(frames * max(len(found) * slot_s, pause_s)))
    log.info("%d nodes will probe in turn, for about %s", len(found), duration)
    scenario = probing_scenario(times.nodes(), payload_bytes, slot_s, guard_s)
    counting = Counting(scenario, frames, lambda sent: progress(sent, frames))
    was_stopped = not run(counting)
    tally = counting.tally
    silences = counting.leave_out_silences("the counting", times.heard, _bursts(given, slot_s))
    size = times.frame_bytes(payload_bytes)
    for silence in silences:
        log.warning("%s", silence)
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
    if fewest < frames and not (was_stopped or silences):
        log.warning("a node sent only %d frames; if it missed its slots, lengthen --slot", fewest)
    if holds(times.measured(), size, slot_s, guard_s):  # Otherwise the probes were cut to fit.
        times.add_delays(size, counting.delays_us)
    timings = times.timings or counting.timings()
    slot_is_too_short = False
    if given and stated_s:
        slot_is_too_short = not times.holds_updates(stated_s, given.guard_s, payload_bytes)
    trials: list[LinkTrials] | None = None
    if options.interference:
        # Short frames could miss each other by their senders' timers alone.
        longest = longest_payload(with_delays(timings, times.nodes()), slot_s, guard_s)
        scenario = probing_scenario(times.nodes(), max(longest, payload_bytes), slot_s, guard_s)
        trials, sensing = [], bool(given and given.carrier_sense)
        if not was_stopped:
            trials, more_silences = try_together(
                run, scenario, tally.until_last_arrivals(), sensing, frames
            )
            for silence in more_silences:
                log.warning("%s", silence)
            silences += more_silences
    return Measurements(
        times.nodes(), tally, payload_bytes, timings, silences, trials, slot_is_too_short
    )


def _bursts(given: Scenario | None, slot_s: float) -> dict[Ends, float]:
    """Return the stated mean length of each link's outages, in slots of `slot_s`."""
    if given is None:
        return {}
    index = {node.name: at for at, node in enumerate(given.nodes)}
    return {
        (index[link.sender], index[link.receiver]): link.burst * max(1, given.slot_s / slot_s)
        for link in given.links
        if link.burst
    }


def _find_nodes(
    options: SurveyOptions, given: Scenario | None, loop: Loop, stop: StopRequest
) -> tuple[list[Node], dict[str, bool]]:
    """Return the survey's nodes, and whether each of those that have connected is simulated."""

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
    """Return the names in the hellos that come. Agents repeat them, so none is answered yet."""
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
        with suppress(wire.MalformedError, spelling.Misspelt):
            match wire.decode(data):
                case wire.Ping():
                    loop.server.send(peer, wire.encode(wire.Who()))
                case wire.Echo():
                    loop.server.send(peer, wire.encode(wire.Reply(True, "")))
                case wire.Command() | wire.OtherProtocol(shape=wire.Command):
                    loop.server.send(peer, wire.encode(_NO_COMMANDS))
                case wire.OtherProtocol(shape=wire.Hello) as other:
                    turn_away("protocol", other.explain(identity.name if identity else None))
                    loop.server.send(peer, wire.encode(wire.Refused(other.explain())))
                case wire.Hello(node=name) if identity not in (None, ("node", name)):
                    turn_away("wrong_key", f"another party's key cannot speak for {name[:80]!r}")
                case wire.Hello(node=name, simulated=simulated) if len(names) <= _MOST_NODES:
                    if name not in names and name == spelling.name(name):
                        log.info("found %r", name)
                        names[name] = simulated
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
