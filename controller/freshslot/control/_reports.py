"""Hands each report on a slot to the scheduler, and tells the lag of those that came too late."""

from freshslot.control._pacing import LagChooser
from freshslot.control._scheduler import Scheduler
from freshslot_agent._internal import wire


def take_slot_report(
    scheduler: Scheduler, lag: LagChooser, node: int, report: wire.SlotReport, now_us: int
) -> None:
    if isinstance(report, wire.HeardPacked):
        if scheduler.note_heard_packed(node, report, now_us):
            lag.count_late_report()
    elif isinstance(report, wire.Heard):
        if scheduler.note_heard(node, report, now_us):
            lag.count_late_report()
    elif isinstance(report, wire.Sampled):
        scheduler.note_sampled(node, report, now_us)
    elif isinstance(report, wire.SentPacked):
        if scheduler.note_sent_packed(node, report) and report.result == wire.GRANT_LATE:
            lag.count_late_grant()
    elif scheduler.note_sent(node, report) and report.result == wire.GRANT_LATE:
        lag.count_late_grant()
