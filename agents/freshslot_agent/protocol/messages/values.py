"""The constants of the protocol, and the ranges that its fields may take."""

from typing import Annotated

from freshslot_agent.protocol.frame import ANYONE, MAX_PAYLOAD_BYTES, MOST_FRAMES_IN_A_SLOT

PROTOCOL = 2
LONGEST_ADDRESS = 200
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"
MAX_MESSAGE_BYTES = 1 << 20
MOST_PAGES = 8
MOST_PAGE_BYTES = 1 << 16
"""This limits a page's events before compression, since a few bytes can inflate to much work."""

SYNCING, READY, RADIO_FAULT = range(3)
"""These are the states in `NodeCondition`."""
TRANSMITTED, GRANT_LATE, WOKE_LATE, UNSYNCED, EMPTY, RADIO_FAILED, OVER_BUDGET = range(7)
"""These are the results in `Sent` and `Skipped`."""
ARRIVED, NOTHING, DEAF = range(3)
"""These are the results in `Heard`."""
FILLER, APPLICATION = range(2)
"""These are the origins of an update."""

NEVER = 1 << 62
NO_TIME = -(1 << 47)
"""This stands for a missing stamp, and for the epoch before slot 0 is fixed."""
PROBE = -1
"""This stands for the flow of a frame that only measures links."""
NEW_UPDATE = -1
"""As a cell's fragment, this asks for the start of the freshest update."""
PACKED = -2
"""As a cell's fragment, this asks for the freshest updates of all the cell's flows."""
NO_TERM = -1
LATEST_TIME_US = (1 << 46) - 1
LONGEST_SPAN_US = 3_600_000_000
LONGEST_ROUND_TRIP_US = 1_000_000
"""A node takes no time from a slower ping."""
LARGEST_BATCH = 256
SLOTS_PER_TURN = 2
"""A node that floods without carrier sense has this many slots in each round."""
OPEN_SLOT_US = 60_000_000
"""This is the slot until `slot: auto` has chosen one, because it holds a frame of any radio."""

Whole = Annotated[int, range(NEVER + 1)]
Number = Annotated[int, range(ANYONE)]
Time = Annotated[int, range(LATEST_TIME_US + 1)]
Epoch = Annotated[int, range(NO_TIME, LATEST_TIME_US + 1)]
Span = Annotated[int, range(LONGEST_SPAN_US + 1)]
Signed = Annotated[int, range(-(1 << 47), 1 << 47)]
Size = Annotated[int, range(MAX_PAYLOAD_BYTES + 1)]
Result = Annotated[int, range(OVER_BUDGET + 1)]
Origin = Annotated[int, range(APPLICATION + 1)]
SequenceNumber = Annotated[int, range(MOST_FRAMES_IN_A_SLOT)]
