"""How a run is kept going: how often nodes ping, and for how long a schedule lasts."""

from typing import NamedTuple

from freshslot.control.configuration import Configuration
from freshslot.planner.planner import Planner
from freshslot.policies.registry import needs_air, needs_carrier_sense
from freshslot_agent.internal import wire

_USUAL_PING_US, _SLOWEST_PING_US = 250_000, 5_000_000
PING_US_PER_NODE = 2_000
"""Large networks ping less often, so that pings stay near 500 a second in all."""
TABLE_PING_US = 850_000
"""With its jitter, this keeps a node under two messages a second."""
_PINGS_PER_LEASE = 5
"""A few lost renewals must not silence a node."""
QUEUE_US = 1_000_000
"""A frame that has no slot may wait this long in its radio's queue."""


class RunMode(NamedTuple):
    """A change to any of these starts a new run."""

    ping_us: int
    lease_us: int
    """A schedule lasts this long. It is 0 if the controller schedules slot by slot."""
    is_timed_by_air: bool
    needs_channel_state: bool
    is_survey: bool
    contention: str = ""
    """This names the policy if its frames may collide, since each such has its own source."""
    needs_carrier_sense: bool = False
    is_open: bool = False
    """The nodes are being measured, and have yet to be told a slot."""


def mode_for(config: Configuration, planner: Planner, is_survey: bool, is_open: bool) -> RunMode:
    ping_us = min(max(_USUAL_PING_US, PING_US_PER_NODE * len(config.names)), _SLOWEST_PING_US)
    if is_open:
        return RunMode(ping_us, 0, False, False, is_survey, is_open=True)
    if needs_air(planner.name) and not is_survey:
        is_careful = needs_carrier_sense(planner.rule.setting.choice)
        return RunMode(ping_us, 0, False, False, False, planner.name, is_careful)
    if planner.rule.table is None or is_survey:
        return RunMode(ping_us, 0, False, planner.needs_channel_state, is_survey)
    ping_us = max(TABLE_PING_US, min(ping_us, config.lease_us // _PINGS_PER_LEASE or wire.NEVER))
    lease_us = config.lease_us or _PINGS_PER_LEASE * max(ping_us, config.slot_us)
    return RunMode(ping_us, lease_us, config.lease_us > 0, planner.needs_channel_state, False)
