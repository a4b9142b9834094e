"""Chooses the schedule source that serves a run."""

import logging
from collections.abc import Callable
from typing import Any

from freshslot.control.aloha_source import AlohaSource
from freshslot.control.configuration import Configuration, Impose
from freshslot.control.measuring import Measuring
from freshslot.control.network import NetworkState
from freshslot.control.policy_source import PolicySource
from freshslot.control.run_mode import RunMode
from freshslot.control.sounding_source import SoundingSource
from freshslot.control.source import ScheduleSource, SourceContext
from freshslot.control.survey_source import SurveySource
from freshslot.control.tables.saved import SavedRun, read_saved
from freshslot.control.tables.timetable_source import TimetableSource
from freshslot.control.unslotted.csma_source import CsmaSource
from freshslot.control.unslotted.paced_source import PacedSource

log = logging.getLogger("freshslot.daemon")

_CONTENDING: dict[str, Callable[[SourceContext, NetworkState, int], ScheduleSource]] = {
    "aloha": AlohaSource,
    "csma": CsmaSource,
    "paced": PacedSource,
}


def open_source(
    context: SourceContext,
    network: NetworkState,
    saved: SavedRun | None,
    measuring: Measuring | None,
    now_us: int,
) -> ScheduleSource:
    mode = context.sessions.mode
    if mode.is_survey:
        return SurveySource(context, network, now_us)
    if measuring is not None:
        return SoundingSource(context, network, measuring, now_us)
    if mode.contention:
        return _CONTENDING[mode.contention](context, network, now_us)
    if mode.lease_us:
        return TimetableSource(context, network, saved, now_us)
    return PolicySource(context, network, now_us)


def run_to_resume(
    checkpoint: dict[str, Any], config: Configuration, mode: RunMode, impose: Impose
) -> SavedRun | None:
    """Return the checkpoint's run, if its nodes are on lease and this scenario can carry it on."""
    state = checkpoint.get("lease")
    saved = read_saved(state, config, impose) if mode.is_timed_by_air else None
    if saved is not None:
        log.info("carrying on the checkpoint's run, with its nodes on lease")
    elif state:
        log.warning("the checkpoint's leases do not fit this scenario; starting a new run")
    return saved
