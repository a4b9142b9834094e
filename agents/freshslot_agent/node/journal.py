"""The reporter of a node on lease. It keeps events in pages until the controller has had them.

Only the latest pages are kept. Of a longer time without the controller, the sums remain.
"""

from __future__ import annotations

import logging
from collections import deque
from itertools import islice

from freshslot_agent.node.absence import AbsenceSums
from freshslot_agent.node.clock import Reading
from freshslot_agent.node.reporter import READING_DELAY_US, Reporter
from freshslot_agent.node.run import NodeRun
from freshslot_agent.node.store import HeldUpdate
from freshslot_agent.protocol import messages as wire

log = logging.getLogger("freshslot.agent")

_PAGES_KEPT = 32
_MOST_REPORT_BYTES = 48_000
_READING_MARGIN_US = 20_000
"""A page ends this long ago, so that a frame which is still in a socket is not taken for lost."""
_MISSED_PINGS_OF_ABSENCE = 3


class Journal(Reporter):
    """Times are on the run's clock."""

    def __init__(self, run: NodeRun, name: str) -> None:
        super().__init__(run)
        self._name = name
        self._pages: deque[wire.Page] = deque(maxlen=_PAGES_KEPT)
        self._pages_cut = 0
        self._latest_samples: dict[int, wire.Sampled] = {}
        self._last_kept: dict[int, tuple[int, int]] = {}
        """The update of each flow that was last put in a page has this stamp and arrival."""
        self._sums = AbsenceSums()
        self._absence: wire.Absence | None = None
        self._is_open = False
        """Pages can be cut once the node knows which slot it is."""
        self._awake_us = self._cut_us = wire.NO_TIME
        self._deaf_until_slot = 0
        self._has_more_pages = self._is_unanswered = False

    def add_sent(self, sent: wire.Sent) -> None:
        if sent.result == wire.TRANSMITTED:
            self._sums.count_sent()
        super().add_sent(sent._replace(samples=()))

    def add_heard(self, heard: wire.Heard) -> None:
        """No decision waits for this, so only what reaches a destination is worth its bytes."""
        self._sums.count_heard()
        flows, arrived_us = self._run.config.flows, self._run.start_us(heard.slot) + heard.after_us
        kept = []
        for row in heard.kept:
            update = arrived_us - row.age_us, arrived_us - row.held_us
            if flows[row.flow].is_destination and update != self._last_kept.get(row.flow):
                self._last_kept[row.flow] = update
                self._sums.count_update(row.flow, *update)
                kept.append(row)
        after_us = heard.after_us if kept else 0
        super().add_heard(wire.Heard(heard.slot, heard.sender, heard.result, after_us, tuple(kept)))

    def note_flooded(self, flow: int, update: HeldUpdate) -> None:
        self._sums.count_update(flow, update.stamp_us, update.arrived_us)

    def add_sample(self, sampled: wire.Sampled, slot: int) -> None:
        self._latest_samples[sampled.flow] = sampled

    def follow(self, schedule: wire.Schedule, now: Reading | None) -> bool:
        if (lease := schedule.lease) is None:
            return False
        while self._pages and self._pages[0].number <= lease.page:
            self._pages.popleft()
        self._is_unanswered = False
        silence_us = _MISSED_PINGS_OF_ABSENCE * self._run.config.welcome.ping_us
        if now and (absence := self._sums.note_contact(now.time_us, silence_us)):
            log.info("%r is in touch with the controller again", self._name)
            self._absence = absence
            return True
        return self._has_more_pages and lease.page > 0

    def deadline_us(self) -> int:
        """The node wakes often enough to know that it has been able to hear."""
        return self._awake_us + READING_DELAY_US // 2

    def note_awake(self, now: Reading) -> None:
        config, next_slot = self._run.config, self._run.slot_at(now.time_us + now.error_us) + 1
        has_stalled = now.time_us - self._awake_us > READING_DELAY_US
        if has_stalled or now.error_us >= config.slot_us or not now.is_trusted:
            self._deaf_until_slot = next_slot
        self._awake_us = now.time_us
        if not self._is_open:  # An agent before this one may have sent until now.
            self._is_open, self.first_unreported_slot, self._cut_us = True, next_slot, now.time_us

    def advance(self, now: Reading, hearing_since_us: int) -> None:
        if self._is_full() or now.time_us - self._cut_us > 2 * self._run.config.welcome.ping_us:
            self._cut_page(now, hearing_since_us)

    def prepare(self, now: Reading, hearing_since_us: int) -> bool:
        """Quick pings must not use up the pages that are kept."""
        is_rested = now.time_us - self._cut_us > self._run.config.welcome.ping_us // 2
        if self._is_open and (is_rested or not self._pages):
            self._cut_page(now, hearing_since_us)
            return True
        return False

    def report(self, condition: wire.NodeCondition, is_with_ping: bool) -> wire.Report:
        # Repeating pages behind a report that is held up would choke a lossy path.
        pages = self._oldest_pages() if is_with_ping and not self._is_unanswered else ()
        if is_with_ping:
            self._is_unanswered |= bool(pages)
            self._has_more_pages = len(pages) < len(self._pages)
        if self._has_more_pages or not is_with_ping:
            condition = condition._replace(held=())
        samples, self._latest_samples = tuple(self._latest_samples.values()), {}
        events = wire.Events(samples=samples) if samples else None
        return wire.Report(self._run.config.run, events, pages, condition)

    def note_step(self) -> None:
        self._start_afresh()
        self._pages.clear()
        self._is_open, self.first_unreported_slot = False, 0
        self._awake_us, self._deaf_until_slot = wire.NO_TIME, 0

    def _cut_page(self, now: Reading, hearing_since_us: int) -> None:
        run, first_slot = self._run, self.first_unreported_slot
        read_us = now.earliest_us - run.config.latency_us - _READING_MARGIN_US
        end_slot = max(first_slot, run.slot_at(read_us))
        hearing_from = max(first_slot, self._deaf_until_slot, run.slot_at(hearing_since_us) + 1)
        events = self._take_events()
        self._pages_cut += 1
        page = wire.Page(
            number=self._pages_cut,
            first_slot=first_slot,
            end_slot=end_slot,
            hearing_from=min(hearing_from, end_slot),
            events=wire.deflate(events),
            absence=self._absence,
        )
        self._pages.append(page)
        self.first_unreported_slot, self._cut_us, self._absence = end_slot, now.time_us, None
        # The next page covers these slots, and must be whole even if this one is dropped.
        self._sent = [row for row in events.sent if row.slot >= end_slot]
        self._heard = [row._replace(kept=()) for row in events.heard if row.slot >= end_slot]
        self._skipped = [row for row in events.skipped if row.end_slot > end_slot]

    def _oldest_pages(self) -> tuple[wire.Page, ...]:
        pages, size = [], 0
        for page in islice(self._pages, wire.MOST_PAGES):
            pages.append(page)
            size += len(page.events)
            if size > _MOST_REPORT_BYTES:
                break
        return tuple(pages)
