"""The daemon, with a fleet and a view of the ages as processes of their own."""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TextIO

from freshslot.children import Child
from freshslot.daemon.assembly import DaemonOptions, serve
from freshslot.daemon.loop import Loop
from freshslot.provenance import time_flag
from freshslot.scenario.changes import missed_changes
from freshslot.scenario.model import Scenario
from freshslot.scenario.movement import check_has_truth
from freshslot.study.length import USUAL_DURATION_S, usual_duration_s
from freshslot.text import seconds
from freshslot_agent.internal import StopRequest


def demo_duration_s(scenario: Scenario, asked_s: float | None) -> float:
    """Unless a duration is asked for, the demo lasts until it has measured every link's change."""
    if asked_s is not None:
        if missed := missed_changes(scenario, 0, round(asked_s / scenario.slot_s)):
            remedy = "leave out --duration to measure them all"
            print(f"freshslot: warning: {missed}; {remedy}", file=sys.stderr)
        return asked_s
    covering_s = usual_duration_s(scenario)
    if covering_s > USUAL_DURATION_S:
        print(f"Running for {seconds(covering_s)}, to cover the links' changes.", file=sys.stderr)
    return covering_s


def demo(
    options: DaemonOptions,
    delay_s: float,
    stop: StopRequest,
    view: TextIO,
    tune: Callable[[], None],
) -> tuple[dict[str, Any], bool]:
    """Return the summary and whether the fleet ended too soon. `delay_s` slows the control path."""
    scenario = options.load()
    check_has_truth(scenario)
    duration_s = demo_duration_s(scenario, options.duration_s)
    options = replace(options, duration_s=duration_s, is_demo=True)
    options = options.with_command("demo", scenario, {"control-delay": time_flag(delay_s or None)})
    loop = Loop("tcp://127.0.0.1:*", None)
    flags = [f"--controller={loop.server.endpoint}", f"--seed={options.seed}", "--json", "--quiet"]
    flags += ["--slot=auto" if scenario.slot_is_auto else f"--slot={scenario.slot_s}s"]
    flags += [f"--control-delay={delay_s}s"] if delay_s else []
    fleet = Child("freshslot.cli.main:main", ["fleet", *flags, "--", options.file])
    viewers: list[Child] = []

    def show(page: str | None) -> None:
        if page:
            # The run matters more than its view.
            with suppress(OSError):
                print(f"Live page: http://{page}/", file=view, flush=True)
                viewers.append(Child("freshslot.cli.operate:watch_demo", [page], stdout=view))
        tune()

    def check_fleet(now_us: int) -> None:
        stop.requested |= fleet.has_ended()

    try:
        starting = f"Starting {len(scenario.nodes)} simulated nodes."
        print(starting, "The first run of a policy compiles it.", file=sys.stderr, flush=True)
        summary = serve(options, scenario, loop, stop, show, check_fleet)
        fleet_failed = fleet.has_ended()
    finally:
        for viewer in viewers:
            viewer.finish()
        fleet_output = fleet.finish()
        loop.close()
    if air := json.loads(fleet_output or "{}"):
        summary["collisions"] = air["collisions"] + air["half_duplex"]
    return summary, fleet_failed
