"""Gathers what happens in a node's slots, and reports it.

`PromptReporter` serves a controller that waits for each outcome. `journal.py` has the reporter
for one that may be out of reach.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque

from freshslot_agent.node.clock import Reading
from freshslot_agent.node.outputs import Output
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.store import HeldUpdate
from freshslot_agent.protocol import messages as wire

READING_DELAY_US = 200_000
"""A host that has stalled for longer than this may have had frames dropped unread."""
_MOST_ROWS = 1800
"""A message or page of so many rows is far below the size that the controller takes."""


class Reporter(ABC):
    first_unreported_slot = 0
    """Nothing may be sent in an earlier slot, because a report has said that nothing was."""

    def __init__(self, run: NodeRun) -> None:
        self._run, self._batch = run, 1
        self._start_afresh()

    def add_sent(self, sent: wire.Sent) -> None:
        self._sent.append(sent)
        self._note_rows(sent.slot, 1 + len(sent.left_out) + len(sent.samples))

    def add_skipped(self, skipped: wire.Skipped) -> None:
        self._skipped.append(skipped)
        self._note_rows(skipped.first_slot, 1)

    def add_heard(self, heard: wire.Heard) -> None:
        self._heard.append(heard)
        self._note_rows(heard.slot, 1 + len(heard.kept))

    def add_late(self, late: wire.Late) -> None:
        """The row of the frame's arrival follows."""
        self._late.append(late)

    def add_sample(self, sampled: wire.Sampled, slot: int) -> None:
        self._samples.append(sampled)
        self._note_rows(slot, 1)

    def is_untold(self, flow: int, stamp_us: int) -> bool:
        """A stamp is told once in each report, so that the loss of one report is made good."""
        is_untold, self._told_us[flow] = self._told_us.get(flow) != stamp_us, stamp_us
        return is_untold

    def last_of_batch(self, slot: int) -> int:
        """Batches of n slots begin at the multiples of n, so the controller knows their ends."""
        return slot + (-1 - slot) % self._batch

    @abstractmethod
    def follow(self, schedule: wire.Schedule, now: Reading | None) -> bool:
        """Take what a schedule says of reporting. Return whether a ping is wanted at once."""

    @abstractmethod
    def deadline_us(self) -> int: ...

    def note_awake(self, now: Reading) -> None:  # noqa: B027 (optional)
        """The node has woken, and is about to see to its cells."""

    def note_flooded(self, flow: int, update: HeldUpdate) -> None:  # noqa: B027 (optional)
        """A flood has brought the node this update, of which it is a destination."""

    @abstractmethod
    def advance(self, now: Reading, hearing_since_us: int) -> None: ...

    def prepare(self, now: Reading, hearing_since_us: int) -> bool:
        """Do any slow work for the next ping's report. Return whether there was some."""
        return False

    @abstractmethod
    def report(self, condition: wire.NodeCondition, is_with_ping: bool) -> wire.Report:
        """The stamps in a condition must not come before the deliveries that they would hide."""

    def note_step(self) -> None:  # noqa: B027 (optional)
        """The clock has stepped, so the slots of the latest rows may be wrong."""

    def _note_rows(self, slot: int, rows: int) -> None:
        self._rows += rows

    def _is_full(self) -> bool:
        return self._rows > _MOST_ROWS

    def _take_events(self) -> wire.Events:
        events = wire.Events(
            tuple(self._sent),
            tuple(self._heard),
            tuple(self._samples),
            tuple(self._late),
            tuple(self._skipped),
        )
        self._start_afresh()
        return events

    def _start_afresh(self) -> None:
        self._sent: list[wire.Sent] = []
        self._heard: list[wire.Heard] = []
        self._samples: list[wire.Sampled] = []
        self._late: list[wire.Late] = []
        self._skipped: list[wire.Skipped] = []
        self._told_us: dict[int, int] = {}
        self._rows = 0


class PromptReporter(Reporter):
    """It reports each event at once, or all of a batch when that batch has ended."""

    def __init__(self, run: NodeRun, outputs: deque[Output]) -> None:
        super().__init__(run)
        self._outputs = outputs
        self._leisure_us, self._due_us = 0, wire.NEVER

    def add_sent(self, sent: wire.Sent) -> None:
        is_as_asked = sent.result == wire.TRANSMITTED and sent.fragments <= 1 and not sent.left_out
        if is_as_asked and self._leisure_us and self._batch == 1:
            self._sent.append(sent)
            self._due_us = min(self._due_us, self._run.start_us(sent.slot) + self._leisure_us)
        else:
            super().add_sent(sent)

    def follow(self, schedule: wire.Schedule, now: Reading | None) -> bool:
        self._batch, self._leisure_us = schedule.batch, schedule.leisure_us
        return False

    def deadline_us(self) -> int:
        return self._due_us

    def advance(self, now: Reading, hearing_since_us: int) -> None:
        if now.time_us >= self._due_us:
            self._flush()

    def report(self, condition: wire.NodeCondition, is_with_ping: bool) -> wire.Report:
        self._due_us = wire.NEVER
        return wire.Report(self._run.config.run, self._take_events(), condition=condition)

    def _note_rows(self, slot: int, rows: int) -> None:
        super()._note_rows(slot, rows)
        if self._batch == 1 or self._is_full() or self._run.epoch_us is None:
            self._flush()
        else:
            self._due_us = min(self._due_us, self._run.silent_at_us(self.last_of_batch(slot)))

    def _flush(self) -> None:
        self._due_us = wire.NEVER
        self._outputs.append(wire.Report(self._run.config.run, self._take_events()))
