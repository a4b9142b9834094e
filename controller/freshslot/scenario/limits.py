"""These limits bound what the readers accept. Each is checked before the work that it bounds."""

MIB = 1 << 20

SCENARIO_BYTES = 8 * MIB
IMPORT_BYTES = 16 * MIB
"""This bounds a topology file. Like the other sizes, it applies after decompression too."""
TRACE_BYTES = 64 * MIB
TABLE_ROWS = 1_000_000
TABLE_COLUMNS = 256
IMPORT_EDGES = 50_000
IMPORT_VALUES = 1_000_000
MATRIX_NODES = 1000
EDGE_LINE_CHARACTERS = 10_000

NESTING = 32
VALUES = 400_000
"""This bounds a file's scalars, lists and mappings. An alias counts as all that it stands for."""

NODES = 4096
LINKS = 50_000
"""Each direction counts as a link."""
FLOWS = 4096
PAIRS = 100_000
LINK_CHANGES = 100_000
PAIRED_NODES = 224
"""Under `links: discover` or a `range` any pair may have a link, and `LINKS` bounds those."""
WAYPOINTS = 150_000
"""With these bounds on times and places, so many still fit into a scenario that is written out."""
MOVEMENT_S = 1e7
METRES = 1e8
METRES_A_SECOND = 1e4
SPEED_RATIO = 1000
CONFLICTS = 50_000
NAME_CHARACTERS = 100
PAYLOAD_BYTES = MIB
LEAST_FRAME_BYTES = 40
SLOTS = 10**12
SHORTEST_SLOT_S = 1e-5
LONGEST_SLOT_S = 3600.0
SHORTEST_LEASE_S = 3.0
LONGEST_LEASE_S = 30 * 86400.0

LIVE_LAG = 1000
SIMULATED_LAG = 1000
