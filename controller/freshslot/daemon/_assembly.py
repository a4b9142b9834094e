"""Puts a daemon together from its options, and runs it to its end."""

import logging
import random
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from freshslot._text import host_and_port
from freshslot.accounting._feed import RunInfo
from freshslot.control._configuration import Configuration, Impose
from freshslot.control._controller import Controller, Settings
from freshslot.control._measuring import Measuring
from freshslot.control.tables._saved import at_saved_slot
from freshslot.daemon._checkpoint import read_checkpoint
from freshslot.daemon._job_process import JobProcess
from freshslot.daemon._loop import Loop
from freshslot.daemon._operations import Operations
from freshslot.daemon._replanning import Replanning
from freshslot.monitor._telemetry import Telemetry
from freshslot.planner._planner import Planner
from freshslot.policies._registry import check_choice
from freshslot.scenario._load import SlotAsked, load_scenario
from freshslot.scenario._model import Scenario, SlotChoice
from freshslot.scenario._policy import parse_policy
from freshslot_agent import InputError
from freshslot_agent._internal import StopRequest, host_digest, key_for

log = logging.getLogger("freshslot.daemon")

_SHARE_OF_SLOT_FOR_SEARCH = 0.1


@dataclass(frozen=True)
class DaemonOptions:
    file: str
    slot_s: SlotAsked = None
    policy: str | None = None
    duration_s: float | None = None
    lag: int | None = None
    seed: int = 0
    fixed_links: bool = False
    metrics: tuple[str, int] | None = None
    any_metrics_port: bool = False
    """Take a free port if that of `metrics` is in use."""
    record: Path | None = None
    wait_s: float | None = 60
    impose: Impose = None
    checkpoint: Path | None = None
    key_file: str | None = None

    def load(self) -> Scenario:
        """The scenario as the options change it, checked against its policy."""
        scenario = load_scenario(self.file, slot_s=self.slot_s)
        if self.policy:
            scenario = scenario.model_copy(update={"policy": parse_policy(self.policy)})
        check_choice(scenario, scenario.policy)
        self.slots(scenario)
        return scenario

    def slots(self, scenario: Scenario) -> int | None:
        if self.duration_s is not None and self.duration_s < scenario.slot_s:
            raise InputError("--duration is shorter than one slot; give a longer one")
        return None if self.duration_s is None else round(self.duration_s / scenario.slot_s)

    def choose(self, scenario: Scenario, measuring: Measuring) -> SlotChoice:
        from freshslot.slot._choice import choose_slot

        assert measuring.nodes is not None
        return choose_slot(scenario, measuring.nodes, measuring.work_us(), self.lag, self.seed)

    def prepare(self, scenario: Scenario, lag: int) -> tuple[Scenario, Planner]:
        # These load the kernels, which must not hold up binding the socket.
        from freshslot.policies._registry import make_planner
        from freshslot.slot._choice import STAND_IN
        from freshslot.study._resolve import resolve

        if scenario.slot_is_auto:  # nothing can be settled yet, and this planner plans no slot
            return scenario, make_planner(scenario, STAND_IN)
        scenario, choice = resolve(scenario, scenario.policy, lag=lag, seed=self.seed)
        if scenario.lease_s is not None and choice.name != "timetable":
            log.warning("`lease` has no effect under %s; use `policy: timetable`", choice.name)
        scenario = scenario.model_copy(update={"policy": choice})
        budget_s = scenario.slot_s * _SHARE_OF_SLOT_FOR_SEARCH
        return scenario, make_planner(scenario, seed=self.seed, budget_s=budget_s)


def serve(
    options: DaemonOptions,
    scenario: Scenario,
    loop: Loop,
    stop: StopRequest,
    on_ready: Callable[[str | None], None],
    on_tick: Callable[[int], None],
) -> dict[str, Any]:
    """Returns the summary. `on_ready` gets the page's address, just before the timed loop."""

    def reload() -> Scenario:
        if key := key_for(options.key_file, "controller"):
            if key.public != loop.server.public_key:
                raise InputError(
                    f"{options.key_file} now holds another key; restart the daemon to use it"
                )
            loop.server.authorize(key)
        return options.load()

    hangups: list[object] = []
    signal.signal(signal.SIGHUP, lambda *_: hangups.append(None))
    checkpoint = read_checkpoint(options.checkpoint) if options.checkpoint else None
    stated = at_saved_slot(scenario, checkpoint, options.impose)
    scenario, planner = options.prepare(stated, options.lag or 0)
    slots = options.slots(scenario)
    links = "fixed" if options.fixed_links else "estimated"
    wait_us = None if options.wait_s is None else int(options.wait_s * 1e6)
    settings = Settings(slots, options.lag, wait_us, options.impose, links, host_digest())
    policy = scenario.policy.name if scenario.slot_is_auto else planner.name
    run = RunInfo(scenario, policy, options.seed, slots)
    telemetry = Telemetry(
        run, options.metrics, options.record, fallback_port=options.any_metrics_port
    )
    jobs = JobProcess()
    try:
        config, rng = Configuration(scenario), random.SystemRandom()
        controller = Controller(
            config, planner, settings, telemetry, rng, loop.now_us(), time.perf_counter, checkpoint
        )
        if checkpoint is not None:
            log.info("restored debts and link estimates from %s", options.checkpoint)

        def take_slot(config: Configuration, planner: Planner) -> None:
            slots = options.slots(config.scenario)
            telemetry.start_over(RunInfo(config.scenario, planner.name, options.seed, slots))
            controller.take_slot(config, planner, slots, loop.now_us())

        operations = Operations(controller, stated, reload, options.prepare, options.checkpoint)
        replanning = Replanning(controller, telemetry.counters, jobs)
        if scenario.slot_is_auto:
            log.info("slot: auto: the slot is chosen once the agents have been measured")
            operations.choose_slot_with(options.choose, take_slot)

        def tick(now_us: int) -> None:
            if hangups:
                hangups.clear()
                operations.reload()
            operations.tick(now_us)
            replanning.tick(now_us)
            on_tick(now_us)

        on_ready(telemetry.metrics_address and host_and_port(telemetry.metrics_address))
        loop.run(controller, stop, tick)
        operations.close(loop.now_us())
        if controller.measuring is not None:  # so that the record is whole, if empty
            unchosen = scenario.model_copy(update={"slot_is_auto": False})
            telemetry.start_over(run._replace(scenario=unchosen))
    finally:
        jobs.close()
        summary = telemetry.close()
    if choice := controller.scheduler.config.scenario.slot_choice:
        return summary | {"slot_choice": choice.as_json()}
    return summary
