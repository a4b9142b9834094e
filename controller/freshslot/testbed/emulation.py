"""Run the real controller and nodes in virtual time, for `emulate` and `compare --air`."""

import logging
import random
import statistics
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from freshslot.accounting.feed import Change, ClosedSlots, Note, RunInfo, Status
from freshslot.accounting.totals import Summary
from freshslot.daemon.assembly import Daemon, DaemonOptions
from freshslot.monitor.telemetry import Telemetry
from freshslot.policies.plugin_loading import plugin_class
from freshslot.policies.registry import is_plugin
from freshslot.provenance import condition_flags, span_flag
from freshslot.records.writer import Recorder, reserve_record
from freshslot.scenario.model import Scenario
from freshslot.study.draws import SharedGenerators
from freshslot.summary_text import RECORD_ERROR, emulation_assumptions
from freshslot.testbed.airs import make_channels, open_air
from freshslot.testbed.outage import ControllerOutage, OutageAges
from freshslot.testbed.run_warnings import run_warnings
from freshslot.testbed.true_ages import TrueAges, TrueArrival
from freshslot.testbed.virtual_daemon import DaemonProcess
from freshslot.text import seconds, some_of
from freshslot_agent import RunError
from freshslot_sim.air import Air
from freshslot_sim.emulated_node import EmulatedNode
from freshslot_sim.model_air import ModelAir
from freshslot_sim.virtual_network import VirtualNetwork
from freshslot_sim.virtual_time import ControlPath, VirtualWorld

MakeAir = Callable[[Scenario, random.Random], Air]
USUAL_CONTROL_DELAY_S = 100e-6
WIFI_HOST_TIME_S = (50e-6, 150e-6)
_PLANNING_US = 300_000
"""Each job of a policy, such as a search for a better timetable, is taken to last this long."""
_STEP_US = 100_000
"""Progress is shown, and a request to stop is heeded, after each step of virtual time."""
_LONGEST_START_US = 300_000_000
_LONGEST_START_SLOTS = 100


class Conditions(NamedTuple):
    """These describe the emulated testbed, beyond what its scenario says."""

    air: str | MakeAir = "model"
    control_delay_s: float = USUAL_CONTROL_DELAY_S
    """A control message takes this long each way, and up to a fifth longer."""
    host_time_s: tuple[float, float] | None = None
    """Each frame that a node sends or reads takes its host a time between these two.

    By default that is `WIFI_HOST_TIME_S`, or no time on the model air.
    """
    outage: ControllerOutage | None = None

    @property
    def air_name(self) -> str:
        return self.air if isinstance(self.air, str) else "custom"

    def flags(self) -> dict[str, object]:
        flags = condition_flags(self._asdict() | {"air": self.air_name})
        if outage := self.outage:
            flags |= {"outage": span_flag((outage.start_s, outage.end_s)), "base": outage.base}
        return flags


class Emulation:
    """Call `step` until the run is finished, and then `finish`. Always call `close`."""

    def __init__(
        self,
        scenario: Scenario,
        options: DaemonOptions,
        conditions: Conditions,
        warmup_s: float | None = None,
    ) -> None:
        if conditions.outage is not None:
            conditions.outage.check(scenario, options.duration_s)
        # Every node would repeat what the controller says once.
        logging.getLogger("freshslot.agent").setLevel(logging.ERROR)
        options = options.with_command("emulate", scenario, conditions.flags())
        self._scenario, self._options = scenario, options
        self._conditions, self._warmup_s = conditions, warmup_s
        self.world = VirtualWorld(random.Random(options.seed))
        self._air_rng = random.Random(self.world.rng.random())
        self._arrivals: deque[TrueArrival] = deque()
        self._sink: EmulationSink | None = None
        self._true_ages: TrueAges
        self._outage_ages: OutageAges | None = None
        self._outage_arrivals: deque[TrueArrival] = deque()
        self._epoch_us = self._slot_us = 0
        """Under an outage, the air goes by the first controller's slots throughout."""
        self._has_restarted = False
        self._generators: Callable[[], AbstractContextManager[None]] = nullcontext
        if is_plugin(scenario.policy):  # It may draw from the global generators.
            self._generators = SharedGenerators(plugin_class(scenario.policy), options.seed).lent
        if isinstance(conditions.air, str):
            self.air = open_air(conditions.air, scenario, self._air_rng, options.seed)
        else:
            self.air = conditions.air(scenario, self._air_rng)
        try:
            self.network = self._make_network()
            with self._generators():
                self._start_daemon(options)
                for name in self.network.paths:
                    self._start_node(name)
        except BaseException:
            self.close()
            raise

    @property
    def scenario(self) -> Scenario:
        """Return the scenario in force, with any slot and policy that `auto` has chosen."""
        return self.daemon.logic.network.config.scenario

    @property
    def is_finished(self) -> bool:
        return self.daemon.logic.finished

    @property
    def elapsed_s(self) -> float:
        """Return how much of the run's duration has passed."""
        if self._outage_ages is not None:
            return (self.world.now - self._epoch_us) / 1e6
        progress = self.daemon.logic.progress
        return progress.next_slot * progress.slot_us / 1e6

    def step(self) -> None:
        with self._generators():
            self.world.run_until(self.world.now + _STEP_US)
            if (outage := self._conditions.outage) is not None:
                self._follow_outage(outage)
        progress = self.daemon.logic.progress
        longest_us = _LONGEST_START_US + _LONGEST_START_SLOTS * progress.slot_us
        if not progress.started and self.daemon.clock() > longest_us:
            sessions = self.daemon.logic.sessions.by_node
            absent = some_of([repr(each.name) for each in sessions if not each.up]) or "no node"
            raise RunError(
                f"slot 0 has not begun after {seconds(longest_us / 1e6)} of virtual time, and "
                f"{absent} is not ready; lower --control-delay, or lengthen the slot or the guard"
            )

    def stop(self) -> None:
        """Schedule no more. The run is finished once the last outcomes are in."""
        if not self.daemon.alive and self._conditions.outage is not None:
            self._restart(self._conditions.outage)
        self.daemon.handle(self.daemon.logic.stop)

    def finish(self) -> Summary:
        """Return the summary, and end the record with it."""
        assert self._sink is not None
        self.daemon.real.close()
        summary, scenario = self._sink.close(), self.scenario
        for pair in summary["pairs"]:
            names = pair["flow"], pair["destination"]
            pair["true_age_seconds"] = self._true_ages.mean_s(*names)
            pair["true_p99_age_seconds"] = self._true_ages.p99_s(*names)
        ages_s = [pair["true_age_seconds"] for pair in summary["pairs"]]
        weights = [destination.weight for _, destination in scenario.pairs]
        has_mean = None not in ages_s and any(weights)
        summary["true_age_seconds"] = statistics.fmean(ages_s, weights) if has_mean else None
        tails_s = [pair["true_p99_age_seconds"] for pair in summary["pairs"]]
        summary["true_p99_age_seconds"] = max(tails_s) if has_mean else None
        summary |= self.daemon.real.choices()
        summary["collisions"] = self.air.counts["collisions"] + self.air.counts["half_duplex"]
        summary["assumptions"] = emulation_assumptions(self._describe())
        summary["warnings"] = list(run_warnings(summary, scenario))
        summary["emulation"] = {
            "air": self._conditions.air_name,
            "control_delay_seconds": self._conditions.control_delay_s,
            "host_time_seconds": [each / 1e6 for each in self.network.host_time_us],
            "frames": dict(self.air.frames),
            "text": self._describe(),
        }
        if self._outage_ages is not None:
            summary["emulation"]["outage"] = self._outage_ages.summary()
        if error := self._sink.close_record(summary):
            summary[RECORD_ERROR] = error
        return summary

    def close(self) -> None:
        """Without `finish`, the record reads as cut short."""
        self.air.close()
        if self._sink is not None:
            self._sink.close_record(None)

    def _make_network(self) -> VirtualNetwork:
        usual_s = (0.0, 0.0) if isinstance(self.air, ModelAir) else WIFI_HOST_TIME_S
        least_us, most_us = (round(s * 1e6) for s in self._conditions.host_time_s or usual_s)
        delay_us = round(self._conditions.control_delay_s * 1e6)
        paths = {node.name: ControlPath(self.world, delay_us) for node in self._scenario.nodes}
        return VirtualNetwork(self.world, self.air, paths, (least_us, most_us))

    def _start_daemon(self, options: DaemonOptions) -> None:
        scenario, daemon = self._scenario, DaemonProcess(self.network)
        self.network.daemon = self.daemon = daemon
        platform = daemon.platform(lambda: 0, lambda: 0, job_us=lambda: _PLANNING_US)
        daemon.start(Daemon(options, scenario, lambda: scenario, self._open_sink, platform))

    def _start_node(self, name: str) -> None:
        self.network.agents[name] = EmulatedNode(self.network, name, self._note_update)
        self.network.agents[name].start()

    def _follow_outage(self, outage: ControllerOutage) -> None:
        progress = self.daemon.logic.progress
        if self._outage_ages is None:
            if not progress.started:
                return
            self._epoch_us, self._slot_us = progress.epoch_us - self.daemon.offset, progress.slot_us
            self._outage_ages = OutageAges(outage, self.scenario, self._epoch_us)
            self.network.present_slot = self._air_slot
        if progress.next_slot >= progress.end_slot:
            return  # The run only awaits its last outcomes.
        self._outage_ages.follow(self._outage_arrivals, self.air, self._air_slot(), self.world.now)
        if self._has_restarted or self.elapsed_s < outage.start_s:
            return
        if self.daemon.alive:
            self._switch_off(outage)
        elif self.elapsed_s >= outage.end_s:
            self._restart(outage)

    def _air_slot(self) -> int:
        return max(0, (self.world.now - self._epoch_us) // self._slot_us)

    def _switch_off(self, outage: ControllerOutage) -> None:
        assert self._sink is not None
        self.daemon.alive, self.network.daemon = False, None
        self._sink.close_record(None)
        if outage.base is not None:
            self.network.agents[outage.base].alive = False

    def _restart(self, outage: ControllerOutage) -> None:
        """As in a live run, the new controller begins its own summary and record."""
        self._has_restarted, left_s = True, (self._options.duration_s or 0) - outage.end_s
        self._start_daemon(replace(self._options, duration_s=left_s))
        if outage.base is not None:
            self._start_node(outage.base)

    def _open_sink(self, run: RunInfo) -> "EmulationSink":
        self._sink = EmulationSink(
            run, self._options.record, self._describe(), self._begin_run, self._close_slots
        )
        return self._sink

    def _begin_run(self, run: RunInfo) -> None:
        self._true_ages, self._closed_slots = TrueAges(run, self._warmup_s), 0
        if (
            run.scenario.slot_choice and not self._has_restarted
        ):  # Bursts, changes and movement are counted in slots.
            self.air.channels = make_channels(run.scenario, self._air_rng, self._options.seed)

    def _note_update(self, flow: str, destination: str, sampled_us: int) -> None:
        self._arrivals.append(TrueArrival(flow, destination, sampled_us, self.world.now))
        if self._conditions.outage is not None:
            self._outage_arrivals.append(self._arrivals[-1])

    def _close_slots(self, end_slot: int) -> None:
        epoch_us = self.daemon.logic.progress.epoch_us - self.daemon.offset
        if self._has_restarted and not self._closed_slots and self._sink is not None:
            self._sink.date_record((epoch_us - self._epoch_us) / 1e6)
        self._closed_slots = end_slot
        self._true_ages.close_slots(end_slot, epoch_us, self._arrivals)

    def _describe(self) -> str:
        least_us, most_us = self.network.host_time_us
        span = " to ".join(seconds(each / 1e6) for each in sorted({least_us, most_us}))
        hosts = f"{span} a frame" if most_us else "no time"
        delay = seconds(self._conditions.control_delay_s)
        air = self._conditions.air_name
        return f"the {air} air, {delay} of control delay and hosts that take {hosts}"


class EmulationSink(Telemetry):
    """This keeps a live run's figures. It writes the record itself, as no slot can be late."""

    def __init__(
        self,
        run: RunInfo,
        record: Path | None,
        description: str,
        on_run: Callable[[RunInfo], None],
        on_closed: Callable[[int], None],
    ) -> None:
        super().__init__(run, metrics=None, record=None)
        self._path = reserve_record(record) if record else None
        self._description, self._on_run, self._on_closed = description, on_run, on_closed
        self._recorder: Recorder | None = None
        self._begin(run)

    def start_over(self, run: RunInfo) -> None:
        super().start_over(run)
        self._begin(run)

    def slots_closed(self, batch: ClosedSlots) -> None:
        super().slots_closed(batch)
        self._on_closed(batch.end_slot)
        if self._recorder:
            self._recorder.slots_closed(batch)

    def change(self, change: Change) -> None:
        super().change(change)
        if self._recorder:
            self._recorder.change(change)

    def note(self, note: Note) -> None:
        super().note(note)
        if self._recorder:
            self._recorder.note(note)

    def status(self, status: Status) -> None:
        super().status(status)
        if self._recorder:
            # On a Wi-Fi air the nodes pass for real ones, but a record must not say so.
            nodes = [node._replace(simulated=True) for node in status.nodes]
            self._recorder.status(status._replace(nodes=nodes))

    def date_record(self, slot_zero_s: float) -> None:
        if self._recorder:
            self._recorder.date(slot_zero_s)

    def close_record(self, summary: Summary | None) -> str | None:
        """Return why the record is not whole, if it is not."""
        recorder, self._recorder = self._recorder, None
        if recorder is None:
            return None
        recorder.close(summary)
        return recorder.error

    def _begin(self, run: RunInfo) -> None:
        self._on_run(run)
        if self._path and not run.scenario.slot_is_auto:
            self._recorder = Recorder(self._path, run, emulated=self._description)
            self._recorder.note(Note(0, "emulated", self._description))
