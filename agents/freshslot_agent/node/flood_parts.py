"""This stands apart from `flood.py`, which only a node with a lease loads."""

from __future__ import annotations

import random
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple

from freshslot_agent.node.config import RadioLimits
from freshslot_agent.node.duty import DutyKeeper
from freshslot_agent.node.outputs import Deliver, Output
from freshslot_agent.node.sources import Sources


class NodeParts(NamedTuple):
    """A flood shares these with the rest of its node."""

    radio: RadioLimits
    sources: Sources
    duty: DutyKeeper
    outputs: deque[Output]
    counters: Counter[str]
    rng: random.Random
    deliver: Callable[[str, Deliver], None]
    """This callback takes the name of the flow's source, and the update."""
