"""All that the controller and the simulator may use of the agent, besides its public names.

The three packages are released together, so this is no promise to anybody else.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from freshslot_agent import quantities
from freshslot_agent.node.bounds import Bounds, coasting_error_us, coasting_us, wander_error_us
from freshslot_agent.node.config import RadioLimits, RunConfig, contention_of
from freshslot_agent.node.delays import measured_airtime_us
from freshslot_agent.node.duty import rate_and_depth as duty_bucket
from freshslot_agent.node.outputs import Deliver, Transmit
from freshslot_agent.node.ping_clock import wander_us
from freshslot_agent.node.slot_rule import (
    MOST_SPARE_SHARE,
    NodeTiming,
    largest_frame,
    shortest_slot,
)
from freshslot_agent.protocol import frame as frames
from freshslot_agent.protocol import messages as wire
from freshslot_agent.protocol.beacons import SHORTEST_BEACON_BYTES
from freshslot_agent.protocol.parts import longest_frame
from freshslot_agent.radios.profile import CELL_SETTING

# Reading or simulating a scenario needs neither ZeroMQ nor a cipher, so the rest loads later.
if TYPE_CHECKING:
    from freshslot_agent.internal_runtime import *
else:

    def __getattr__(name):
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(import_module("freshslot_agent.internal_runtime"), name)
