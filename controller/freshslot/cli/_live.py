"""What `run` and `demo` share: their flags, and putting a daemon together."""

import argparse
import json
import logging
import random
import signal
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshslot.cli import _options as options
from freshslot_agent._errors import InputError
from freshslot_agent.runtime._process import StopRequest, add_process_options, key_for, tune_process

if TYPE_CHECKING:
    from freshslot.daemon._loop import Loop
    from freshslot.planner._planner_api import Planner
    from freshslot.scenario._model import Scenario

log = logging.getLogger("freshslot.daemon")

_MOST_LAG = 256
_SHARE_OF_SLOT_FOR_SEARCH = 0.1


def add_live_options(parser: argparse.ArgumentParser, duration: str | None) -> None:
    options.add_policy(parser)
    options.add_slot(parser)
    add = parser.add_argument
    add(
        "--duration",
        type=options.duration,
        default=duration,
        metavar="D",
        help=f"stop after this long, such as 90s or 8h (default: {duration or 'never'})",
    )
    add(
        "--lag",
        type=options.whole_number(0, _MOST_LAG),
        metavar="L",
        help="slots in flight when the next is chosen (default: the fewest that work)",
    )
    add(
        "--metrics",
        metavar="HOST:PORT",
        type=lambda text: False if text.lower() == "off" else options.host_and_port(text),
        help=f"serve /metrics and the live page here, or `off` (default: {options.DEFAULT_METRICS}"
        ", or a free port if that is taken)",
    )
    add("--record", type=Path, metavar="FILE", help="keep every grant and outcome in a new file")
    add(
        "--fixed-links",
        action="store_true",
        help="trust the scenario's reliabilities: no estimates and no probes",
    )
    options.add_seed(parser)
    options.add_json(parser)
    add_process_options(parser)


def load(args: argparse.Namespace) -> "Scenario":
    """The scenario as the flags change it, checked against its policy."""
    from freshslot.policies._registry import check_choice
    from freshslot.scenario._load import load_scenario
    from freshslot.scenario._policy import parse_policy

    scenario = load_scenario(args.file, slot_s=args.slot)
    if args.policy:
        scenario = scenario.model_copy(update={"policy": parse_policy(args.policy)})
    check_choice(scenario, scenario.policy)
    if args.duration is not None and args.duration < scenario.slot_s:
        raise InputError("--duration is shorter than one slot; give a longer one")
    return scenario


def serve(
    args: argparse.Namespace,
    scenario: "Scenario",
    loop: "Loop",
    stop: StopRequest,
    *,
    wait_s: float,
    on_ready: Callable[[str | None], None],
    on_tick: Callable[[int], None],
) -> dict[str, Any]:
    """Run the daemon to its end and return the summary. `on_ready` gets the page's address."""
    from freshslot._text import host_and_port
    from freshslot.accounting._feed import RunInfo
    from freshslot.control._controller import Controller, Settings
    from freshslot.control._layout import Layout
    from freshslot.daemon._checkpoint import read_checkpoint
    from freshslot.daemon._operations import Operations, Recipe
    from freshslot.monitor._telemetry import Telemetry

    def reload() -> "Scenario":
        if args.key:
            key = key_for(args.key, "controller")
            assert key is not None
            if key.public != loop.server.public_key:
                raise InputError(f"{args.key} now holds another key; restart the daemon to use it")
            loop.server.authorize(key)
        return load(args)

    hangups: list[object] = []
    signal.signal(signal.SIGHUP, lambda *_: hangups.append(None))
    checkpoint = read_checkpoint(args.checkpoint) if args.checkpoint else None
    recipe = Recipe(reload, lambda scenario: _prepare(scenario, args.lag or 0, args.seed))
    scenario, planner = recipe.prepare(scenario)
    slots = None if args.duration is None else round(args.duration / scenario.slot_s)
    links = "fixed" if args.fixed_links else "estimated"
    settings = Settings(slots, args.lag, int(wait_s * 1e6), args.impose, links)
    metrics = (
        options.host_and_port(options.DEFAULT_METRICS) if args.metrics is None else args.metrics
    )
    run = RunInfo(scenario, planner.name, args.seed, slots)
    telemetry = Telemetry(run, metrics or None, args.record, fallback_port=args.metrics is None)
    try:
        send, layout = loop.server.send, Layout(scenario)
        rng, now_us = random.SystemRandom(), loop.now_us()
        controller = Controller(
            layout, planner, settings, send, telemetry, rng, now_us, time.perf_counter
        )
        if checkpoint is not None:
            controller.schedule.import_state(checkpoint)
            log.info("restored debts and link estimates from %s", args.checkpoint)
        operations = Operations(controller, send, recipe, args.checkpoint)

        def tick(now_us: int) -> None:
            if hangups:
                hangups.clear()
                operations.reload()
            operations.tick(now_us)
            on_tick(now_us)

        on_ready(telemetry.metrics_address and host_and_port(telemetry.metrics_address))
        tune_process(args)
        loop.run(controller, stop, tick)
        operations.close(loop.now_us())
    finally:
        summary = telemetry.close()
    return summary


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    from freshslot._text import format_summary

    print(json.dumps(summary, allow_nan=False) if as_json else format_summary(summary))


def _prepare(scenario: "Scenario", lag: int, seed: int) -> tuple["Scenario", "Planner"]:
    from freshslot.planner._planner import make_planner
    from freshslot.study._resolve import resolve

    scenario, choice = resolve(scenario, scenario.policy, lag=lag, seed=seed)
    scenario = scenario.model_copy(update={"policy": choice})
    budget_s = scenario.slot_s * _SHARE_OF_SLOT_FOR_SEARCH
    return scenario, make_planner(scenario, seed=seed, budget_s=budget_s)
