"""`emulate` runs the daemon in virtual time. It catches its signals before its slow imports."""

import argparse
import logging
import math
from contextlib import closing
from dataclasses import replace

from freshslot.cli import options
from freshslot.cli.progress import progress_line
from freshslot.cli.results import print_result, require_whole_record, summary_text
from freshslot_agent import InputError
from freshslot_agent.internal import StopRequest, configure_logging


def configure_emulate(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Times are virtual. SIGINT and SIGTERM end the run early, with a summary."
    parser.add_argument(
        "file", metavar="FILE", help="a scenario, or the name of a built-in example"
    )
    options.add_run_options(parser, "20s, or as long as covers the changes of the links")
    options.add_conditions(parser, "the air that carries the frames (default: model)")
    parser.add_argument(
        "--outage",
        type=options.time_span,
        metavar="T..T",
        help="kill the controller at the first time, and start another at the second, to try "
        "the scenario's `lease`; the run then ends 10s later, unless --duration is given",
    )
    parser.add_argument(
        "--base", metavar="NODE", help="switch this node off too, during the --outage"
    )
    parser.add_argument(
        "--verbose", action="store_true", help="log what the controller does, as `run` would"
    )


def run_emulate(args: argparse.Namespace) -> int:
    stop = StopRequest()
    from freshslot.daemon.assembly import DaemonOptions
    from freshslot.testbed.demo import demo_duration_s
    from freshslot.testbed.emulation import Conditions, Emulation
    from freshslot.testbed.outage import AFTERMATH_S, ControllerOutage

    configure_logging(False, logging.INFO if args.verbose else logging.WARNING)
    asked = DaemonOptions(**options.run_options(args))
    scenario = asked.load()
    if args.base is not None and args.outage is None:
        raise InputError("--base needs --outage, like --outage 10s..70s")
    outage = ControllerOutage(args.outage[0], args.outage[1], args.base) if args.outage else None
    if outage is not None:
        duration_s = asked.duration_s or outage.end_s + AFTERMATH_S
    else:
        duration_s = demo_duration_s(scenario, asked.duration_s)
    conditions = Conditions(**options.conditions(args), outage=outage)
    emulation = Emulation(scenario, replace(asked, duration_s=duration_s), conditions)
    with closing(emulation), progress_line("emulated seconds") as show:
        shown_s, total_s = -1, math.ceil(duration_s)
        while not emulation.is_finished:
            if stop.requested:
                emulation.stop()
            if (done_s := int(emulation.elapsed_s)) > shown_s:
                show(done_s, total_s)
                shown_s = done_s
            emulation.step()
        summary = emulation.finish()
    print_result(summary_text(summary, args.file, args.json))
    require_whole_record(summary)
    return 0
