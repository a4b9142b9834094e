"""Put a daemon together from its options, and run it to its end."""

import logging
import random
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from freshslot.accounting.feed import RunInfo
from freshslot.control.configuration import Configuration, Impose
from freshslot.control.controller import Controller, Settings
from freshslot.control.measuring import Measuring
from freshslot.control.tables.saved import at_saved_slot
from freshslot.daemon.auto_settings import AutoSettings
from freshslot.daemon.checkpoint import read_checkpoint
from freshslot.daemon.checkpointing import CheckpointWriter
from freshslot.daemon.job_process import JobProcess
from freshslot.daemon.key_list import KeyFile, read_key_list
from freshslot.daemon.loop import Loop
from freshslot.daemon.operations import Operations
from freshslot.daemon.platform import Platform, RunSink
from freshslot.daemon.replanning import Replanning
from freshslot.daemon.worker import ThreadWorker
from freshslot.monitor.telemetry import Telemetry
from freshslot.planner.planner import Planner
from freshslot.policies.registry import check_choice, check_discovery
from freshslot.provenance import run_command, time_flag
from freshslot.scenario.discovery import as_assumed, with_joined
from freshslot.scenario.load import SlotAsked, load_scenario
from freshslot.scenario.model import Scenario
from freshslot.scenario.policy import parse_policy
from freshslot.study.length import slots_in
from freshslot.study.radios import Radios
from freshslot.text import host_and_port
from freshslot_agent import InputError
from freshslot_agent.internal import StopRequest, freeze_heap, host_digest

if TYPE_CHECKING:
    from freshslot.slot.mode import Choices

log = logging.getLogger("freshslot.daemon")

_SHARE_OF_SLOT_FOR_SEARCH = 0.1
"""The search for a slot's transmissions is cut off here, so that the decision is not late."""

S = TypeVar("S", bound=RunSink)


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
    warns_if_stale: bool = True
    """A comparison turns this off, since it names stale policies on purpose."""
    is_demo: bool = False
    command: str = ""

    def load(self) -> Scenario:
        return self.applied_to(load_scenario(self.file, slot_s=self.slot_s))

    def applied_to(self, scenario: Scenario) -> Scenario:
        """Return the scenario as the options change it, checked against its policy."""
        if self.policy:
            scenario = scenario.model_copy(update={"policy": parse_policy(self.policy)})
        check_choice(scenario, scenario.policy)
        if scenario.discovers_links and (self.fixed_links or self.impose):
            flag = "--fixed-links" if self.fixed_links else "--impose"
            raise InputError(f"{flag} needs listed links; drop it, or `links: discover`")
        check_discovery(scenario)
        self.slots(scenario)
        return scenario

    def with_command(self, name: str, scenario: Scenario, more: Mapping[str, object]) -> Self:
        """Note the flags that bear on the figures, for the summary and the record."""
        flags = {
            "lag": self.lag,
            "duration": time_flag(self.duration_s),
            "seed": self.seed,
            "fixed-links": self.fixed_links,
            "impose": self.impose,
            **more,
        }
        return replace(self, command=run_command(name, scenario, scenario.policy, flags))

    def slots(self, scenario: Scenario) -> int | None:
        return slots_in(self.duration_s, scenario)

    def choose(self, scenario: Scenario, measuring: Measuring) -> "Choices":
        from freshslot.slot.mode import choose_slot_and_mode

        assert measuring.nodes is not None and measuring.modes is not None
        return choose_slot_and_mode(
            as_assumed(scenario),
            measuring.nodes,
            measuring.modes,
            measuring.work_us(),
            self.lag,
            self.seed,
        )

    def prepare(
        self, scenario: Scenario, lag: int, radios: Radios | None, search_share: float | None
    ) -> tuple[Scenario, Planner]:
        # These load the kernels, which must not hold up binding the socket.
        from freshslot.policies.registry import make_planner
        from freshslot.study.auto_policy import settle
        from freshslot.study.trials import STAND_IN

        check_discovery(scenario)
        if scenario.slot_is_auto:  # Nothing can be settled yet, and this planner plans no slot.
            return scenario, make_planner(scenario, STAND_IN)
        # The trials would follow the nodes' positions, which a controller is never told.
        settled = settle(scenario.model_copy(update={"air": None}), radios, lag, self.seed)
        scenario = settled.model_copy(update={"air": scenario.air})
        budget_s = search_share and scenario.slot_s * search_share
        planner = make_planner(scenario, seed=self.seed, budget_s=budget_s)
        return scenario, planner

    def warn_if_stale(self, scenario: Scenario, lag: int, radios: Radios) -> None:
        from freshslot.study.auto_policy import staleness_warning

        try:
            if self.warns_if_stale and (
                text := staleness_warning(as_assumed(scenario), radios, lag, self.seed)
            ):
                log.warning("%s", text)
        except Exception as error:  # What cannot be predicted may still run.
            log.info("the policy was not compared with `auto`: %s", error)


class Daemon(Generic[S]):
    """This is a controller with its start-up, reloads, commands, checkpoints and slow planning.

    Its shell carries the controller's messages, wakes it, and calls `tick` between slots.
    `load` gives the scenario for a reload. `open_sink` is called once the scenario and
    the checkpoint have been accepted.
    """

    def __init__(
        self,
        options: DaemonOptions,
        scenario: Scenario,
        load: Callable[[], Scenario],
        open_sink: Callable[[RunInfo], S],
        platform: Platform,
    ) -> None:
        self._options, self._now_us = options, platform.now_us
        prepare = partial(options.prepare, search_share=platform.search_share)
        checkpoint = read_checkpoint(options.checkpoint) if options.checkpoint else None
        scenario = with_joined(scenario, (checkpoint or {}).get("joined", ()))
        stated = at_saved_slot(scenario, checkpoint, options.impose)
        scenario, planner = prepare(stated, options.lag or 0, None)
        slots = options.slots(scenario)
        links = "fixed" if options.fixed_links else "estimated"
        wait_us = None if options.wait_s is None else round(options.wait_s * 1e6)
        settings = Settings(
            slots=slots,
            lag=options.lag,
            wait_us=wait_us,
            impose=options.impose,
            links=links,
            host=platform.host,
            admits_keyless=platform.admits_keyless,
        )
        algorithm = None if scenario.slot_is_auto else planner.algorithm
        self._run = RunInfo(
            scenario,
            scenario.policy.name,
            options.seed,
            slots,
            algorithm=algorithm,
            is_demo=options.is_demo,
            command=options.command,
        )
        self.sink = open_sink(self._run)
        self.controller = Controller(
            Configuration(scenario),
            planner,
            settings,
            self.sink,
            platform.rng,
            platform.now_us(),
            platform.stopwatch,
            checkpoint,
        )
        if checkpoint is not None:
            log.info("restored debts and link estimates from %s", options.checkpoint)
        auto = AutoSettings(self.controller, stated, prepare, options.warn_if_stale, platform)
        self._operations = Operations(self.controller, auto, load, platform)
        self._checkpoints = CheckpointWriter(self.controller, options.checkpoint, platform)
        self.controller.checkpoints.attach(self._checkpoints)
        self._replanning = Replanning(self.controller, self.sink.counters, platform.jobs)
        if scenario.slot_is_auto:
            log.info("slot: auto: the slot is chosen once the agents have been measured")
        self._operations.choose_slot_with(options.choose, self._take_slot)

    @property
    def is_idle(self) -> bool:
        """Say whether every reload and command so far is in force or has been refused."""
        return self._operations.is_idle and not self.controller.is_changing

    def choices(self) -> dict[str, Any]:
        """Return the summary's keys for what `slot: auto` and `policy: auto` have chosen."""
        scenario, keys = self.controller.network.config.scenario, dict[str, Any]()
        if scenario.slot_choice:
            keys["slot_choice"] = scenario.slot_choice.as_json()
        if scenario.mode_choice:
            keys["mode_choice"] = scenario.mode_choice.as_json()
        if reason := scenario.policy.origin.auto_reason:
            keys["policy_choice"] = reason
        return keys

    def reload(self) -> None:
        self._operations.reload()

    def tick(self, now_us: int) -> None:
        self._operations.tick(now_us)
        self._checkpoints.tick(now_us)
        self._replanning.tick(now_us)

    def close(self) -> None:
        """Write the last checkpoint. Call it once the controller has finished."""
        self._checkpoints.close()
        if self._is_choosing_slot():  # The record must be whole, even if empty.
            unchosen = self._run.scenario.model_copy(update={"slot_is_auto": False})
            self.sink.start_over(self._run._replace(scenario=unchosen))

    def _is_choosing_slot(self) -> bool:
        return self.controller.measuring is not None and self._run.scenario.slot_is_auto

    def _take_slot(self, config: Configuration, planner: Planner) -> None:
        if not self._is_choosing_slot():
            self.controller.take_mode(config, planner, self._now_us())
            return
        slots = self._options.slots(config.scenario)
        run = self._run._replace(
            scenario=config.scenario,
            policy=planner.name,
            planned_slots=slots,
            algorithm=planner.algorithm,
        )
        self.sink.start_over(run)
        self.controller.take_slot(config, planner, slots, self._now_us())


def serve(
    options: DaemonOptions,
    scenario: Scenario,
    loop: Loop,
    stop: StopRequest,
    on_ready: Callable[[str | None], None],
    on_tick: Callable[[int], None],
) -> dict[str, Any]:
    """Return the summary. `on_ready` gets the page's address, just before the timed loop."""
    hangups: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _frame: hangups.append(number))
    with ExitStack() as on_failure:

        def open_telemetry(run: RunInfo) -> Telemetry:
            telemetry = Telemetry(
                run, options.metrics, options.record, fallback_port=options.any_metrics_port
            )
            on_failure.callback(telemetry.close)
            return telemetry

        with closing(JobProcess()) as jobs:
            machine = _this_machine(loop, jobs, options.key_file)
            daemon = Daemon(options, scenario, options.load, open_telemetry, machine)

            def admit_new_keys() -> None:
                if daemon.controller.network.discovery:
                    key_file.admit_new_keys()

            key_file = KeyFile(options.key_file, loop.server)
            loop.server.on_unknown_key = admit_new_keys

            def tick(now_us: int) -> None:
                if hangups:
                    hangups.clear()
                    daemon.reload()
                daemon.tick(now_us)
                on_tick(now_us)

            address = daemon.sink.metrics_address
            on_ready(address and host_and_port(address))
            loop.run(daemon.controller, stop, tick)
            daemon.close()
        on_failure.pop_all()
    return daemon.sink.close() | daemon.choices()


def _this_machine(loop: Loop, jobs: JobProcess, key_file: str | None) -> Platform:
    return Platform(
        now_us=loop.now_us,
        stopwatch=time.perf_counter,
        rng=random.SystemRandom(),
        host=host_digest(),
        builder=ThreadWorker(),
        writer=ThreadWorker(),
        jobs=jobs,
        freeze_heap=freeze_heap,
        search_share=_SHARE_OF_SLOT_FOR_SEARCH,
        admits_keyless=loop.server.is_for_one_user,
        read_keys=partial(read_key_list, key_file, loop.server),
    )
