"""The bytes of a record: a preamble, then checked blocks of msgpack entries.

docs/reference/record-format.md specifies the format. A block stands alone, so damage costs only
the blocks that it touches, and a restarted writer can append after a torn one.
"""

import math
import struct
import zlib

MAGIC = b"\x89freshslot\r\n\x1a\n"
VERSION = 1
PREAMBLE = MAGIC + struct.pack("<H", VERSION)
SUFFIX = ".fsr"

BLOCK_MARK = b"\xf5BLK"
# The mark, the size and CRC-32 of the body, and the CRC-32 of these three.
BLOCK_HEADER = struct.Struct("<4sIII")
MAX_BLOCK_BYTES = 32 * 2**20
"""Before and after compression."""
MAX_ENTRY_OFFSET = 2**20
"""No entry starts further into its block, so only one entry can make a block large."""
MAX_BODY_BYTES = 4 * 2**20
"""An entry without its text. Unpacked, a byte of it can take 70."""
MAX_SUMMARY_BYTES = 8 * 2**20
MAX_SLOT = 2**40

START, CLOCK, BATCH, CHANGE = "start", "clock", "batch", "change"
NOTE, SAMPLE, END = "note", "sample", "end"

BINS_PER_OCTAVE = 8
LAST_TIME_BIN = 40 * BINS_PER_OCTAVE


def pack_block(entries: bytes) -> bytes:
    body = zlib.compress(entries)
    fields = BLOCK_HEADER.pack(BLOCK_MARK, len(body), zlib.crc32(body), 0)[:-4]
    return fields + struct.pack("<I", zlib.crc32(fields)) + body


def time_bin(seconds: float) -> int:
    """The first bin whose upper edge is at or above this time."""
    nanoseconds = max(seconds * 1e9, 1.0)
    return min(math.ceil(math.log2(nanoseconds) * BINS_PER_OCTAVE), LAST_TIME_BIN)


def time_bin_edge_s(index: int) -> float:
    return float(2 ** (index / BINS_PER_OCTAVE) / 1e9)
