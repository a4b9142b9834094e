"""The messages that keep time. A report or a schedule that can wait travels with them."""

from typing import NamedTuple, Optional

from freshslot_agent.protocol.messages.report import Report
from freshslot_agent.protocol.messages.schedule import Schedule
from freshslot_agent.protocol.messages.values import Epoch, Time


class Ping(NamedTuple):
    run: int
    clock: int
    revision: int
    local_us: int
    report: Optional[Report] = None


class Pong(NamedTuple):
    run: int
    clock: int
    ping_local_us: int
    time_us: Time
    epoch_us: Epoch
    schedules: tuple[Schedule, ...] = ()
