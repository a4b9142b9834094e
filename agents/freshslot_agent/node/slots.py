"""A node's part in the slots of one run: it sends in its cells, receives, and reports."""

from __future__ import annotations

import logging
import random
from collections import Counter, deque
from collections.abc import Callable

from freshslot_agent.node.access import MediumAccess
from freshslot_agent.node.clock import Clock, Reading
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.outputs import Deliver, Output
from freshslot_agent.node.receiver import Receiver
from freshslot_agent.node.reporter import PromptReporter, Reporter
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.sender import Sender
from freshslot_agent.node.sources import Sources
from freshslot_agent.protocol import messages as wire

log = logging.getLogger("freshslot.agent")


class Slots:
    """Times are on the run's clock, unless they are named `local`."""

    def __init__(
        self,
        name: str,
        run: NodeRun,
        sources: Sources,
        duty: DutyKeeper,
        outputs: deque[Output],
        counters: Counter[str],
        rng: random.Random,
        deliver: Callable[[Deliver, int], None],
    ) -> None:
        self.run = run
        self.reporter: Reporter
        self.sender: MediumAccess
        # To save memory, an agent loads only what its runs need.
        if run.config.is_unslotted:
            from freshslot_agent.node.batch_reporter import BatchReporter
            from freshslot_agent.node.paced_sender import PacedSender

            self.reporter = BatchReporter(run, outputs)
            self.sender = PacedSender(run, self.reporter, sources, duty, outputs, rng)
        else:
            if run.config.welcome.lease_us > 0:
                from freshslot_agent.node.journal import Journal

                self.reporter = Journal(run, name)
            else:
                self.reporter = PromptReporter(run, outputs)
            self.sender = Sender(run, self.reporter, sources, duty, outputs)
        self.receiver = Receiver(run, self.reporter, outputs, deliver, counters, rng)
        self._name, self._sources = name, sources
        self._renewed_local_us = wire.NEVER
        self._silence = ""
        """This is why the node sends nothing on its lease, as last logged."""

    def take(self, schedule: wire.Schedule, now: Reading | None, local_us: int) -> bool:
        """Return whether a ping is wanted at once. `now` is None while the clock is not synced."""
        welcome = self.run.config.welcome
        self.run.set_epoch(schedule.epoch_us)
        if schedule.lease is not None:
            self._renewed_local_us, self._silence = local_us, ""
        wants_ping = self.reporter.follow(schedule, now)
        if self.run.epoch_us is not None:
            for awaited in schedule.listens:
                self.receiver.listen(awaited)
            # Only a clock that has stepped back finds a schedule further ahead than any can be.
            reach_us = max(welcome.horizon_us, 2 * welcome.lease_us)
            if now and self.run.start_us(schedule.first_slot) > now.time_us + reach_us:
                if schedule.lease is None:  # The controller is waiting for these outcomes.
                    skipped = wire.Skipped(schedule.first_slot, schedule.end_slot, wire.UNSYNCED)
                    self.reporter.add_skipped(skipped)
                schedule = schedule._replace(end_slot=schedule.first_slot)
        self.sender.take(schedule)
        return wants_ping

    def advance(self, clock: Clock, now: Reading) -> None:
        run = self.run
        if now.earliest_us >= self._sources.deadline_us(run.epoch_us):
            self._take_samples(now)
        if run.epoch_us is not None:
            self.reporter.note_awake(now)
            self.sender.advance(clock, now)
        self.receiver.advance(now)
        if run.epoch_us is not None:
            self.reporter.advance(now, self.receiver.hearing_since_us)

    def deadline_us(self, now: Reading) -> int:
        # A sample is due once even the earliest reading has reached its time.
        due_us = self._sources.deadline_us(self.run.epoch_us) + now.time_us - now.earliest_us
        if self.run.epoch_us is None:
            return due_us
        sender, receiver, reporter = self.sender, self.receiver, self.reporter
        return min(due_us, sender.deadline_us(), receiver.deadline_us(), reporter.deadline_us())

    def prepare_report(self, now: Reading) -> bool:
        """Return whether that took work."""
        return self.reporter.prepare(now, self.receiver.hearing_since_us)

    def note_step(self) -> None:
        self.receiver.note_unable()
        self.sender.note_step()
        self.reporter.note_step()

    def left_us(self, now: Reading) -> int:
        """Return for how much longer the node's schedules let it send."""
        slots = self.sender.schedule.end_slot - self.run.slot_at(now.time_us)
        return max(0, slots) * self.run.config.slot_us

    def explain_silence(self, now: Reading) -> None:
        """Log why a node whose lease is not being renewed has stopped sending, if it has."""
        is_renewed = now.local_us - self._renewed_local_us <= 2 * self.run.config.welcome.ping_us
        if is_renewed or not self.sender.schedule.end_slot:
            return
        silence = ""
        if not self.left_us(now):
            silence = "its lease has ended"
        elif not self.sender.is_sure_enough():
            silence = "it is no longer sure enough of the time"
        if silence and silence != self._silence:
            log.warning("%r falls silent: %s", self._name, silence)
        self._silence = silence

    def _take_samples(self, now: Reading) -> None:
        run, sources, offset_us = self.run, self._sources, now.earliest_us - now.local_us
        for flow in sources.advance(run.store, now.earliest_us, offset_us, run.epoch_us):
            sample = run.store.held[flow]
            sampled = wire.Sampled(
                flow=flow,
                stamp_us=sample.stamp_us,
                origin=sample.origin,
                payload_bytes=len(sample.payload),
                next_slot=sources.next_slot(flow),
                age_us=sample.arrived_us - sample.stamp_us,
            )
            self.reporter.add_sample(sampled, run.slot_at(now.earliest_us))
