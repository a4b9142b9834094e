"""The daemon, with a fleet and a view of the ages as processes of their own."""

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from freshslot.daemon._assembly import DaemonOptions, serve
from freshslot.daemon._loop import Loop
from freshslot.testbed._children import Child
from freshslot_agent._internal import StopRequest


def demo(
    options: DaemonOptions,
    delay_s: float,
    stop: StopRequest,
    view: TextIO,
    tune: Callable[[], None],
) -> tuple[dict[str, Any], bool]:
    """The summary, and whether the fleet ended too soon. `delay_s` is the control path's."""
    scenario = options.load()
    loop = Loop("tcp://127.0.0.1:*", None)
    flags = [f"--controller={loop.server.endpoint}", f"--seed={options.seed}", "--json", "--quiet"]
    flags += ["--slot=auto" if scenario.slot_is_auto else f"--slot={scenario.slot_s}s"]
    flags += [f"--control-delay={delay_s}s"] if delay_s else []
    children = [fleet := Child("freshslot.cli._main:main", ["fleet", *flags, "--", options.file])]

    def show(page: str | None) -> None:
        if page:
            with suppress(OSError):  # the run matters more than its view
                print(f"Live page: http://{page}/", file=view, flush=True)
                children.append(Child("freshslot.cli._operate:watch_demo", [page], stdout=view))
        tune()

    def check_fleet(now_us: int) -> None:
        stop.requested |= fleet.has_ended()

    try:
        starting = f"Starting {len(scenario.nodes)} simulated nodes."
        print(starting, "The first run of a policy compiles it.", file=sys.stderr, flush=True)
        summary = serve(options, scenario, loop, stop, show, check_fleet)
        fleet_failed = fleet.has_ended()
    finally:
        outputs = [child.finish() for child in reversed(children)]
        loop.close()
    if air := json.loads(outputs[-1] or "{}"):
        summary["collisions"] = air["collisions"] + air["half_duplex"]
    return summary, fleet_failed
