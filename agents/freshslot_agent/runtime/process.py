"""Prepare a process that keeps slot time: its flags, signals, scheduling and memory."""

from __future__ import annotations

import argparse
import contextlib
import gc
import os
import signal
import time
import zlib

from freshslot_agent.errors import InputError, RunError
from freshslot_agent.runtime.keys import Key, load_key

SPARE_CORES = "FRESHSLOT_SPARE_CORES"
"""This variable tells a pinned process's helpers which other cores it was started with."""
_MCL_CURRENT_AND_FUTURE = 3
# `timeout` and some shells deliver one Ctrl-C twice, in quick succession.
_INSISTING_AFTER_S = 1.0


class StopRequest:
    """SIGINT or SIGTERM sets `requested`, so that a loop can end between slots.

    A second SIGINT ends the process at once, for when no loop is running yet.
    """

    def __init__(self) -> None:
        self.requested = self.is_by_sigterm = False
        self._first_s: float | None = None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._request)

    def _request(self, number: int, _: object) -> None:
        self.requested, self.is_by_sigterm = True, number == signal.SIGTERM
        if self._first_s is None:
            self._first_s = time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._first_s + _INSISTING_AFTER_S:
            os._exit(1)


def host_digest() -> int:
    """Identify this machine by its kernel's boot, since cloned systems share a name and an ID."""
    with open("/proc/sys/kernel/random/boot_id", "rb") as boot_id:
        return zlib.crc32(boot_id.read())


def add_access_options(parser: argparse.ArgumentParser, whose: str) -> None:
    access = parser.add_mutually_exclusive_group()
    access.add_argument("--key", metavar="FILE", help=f"{whose} key, from `freshslot keys`")
    access.add_argument(
        "--insecure",
        action="store_true",
        help="without a key, trust other users and addresses beyond loopback",
    )


def key_for(path: str | None, role: str, name: str | None = None) -> Key | None:
    if path is None:
        return None
    key = load_key(path)
    if key.role != role or (name is not None and key.name != name):
        wanted = role if name is None else f"{role} {name!r}"
        raise InputError(
            f"{path}: this is the key of {key.role} {key.name!r}; give that of {wanted}"
        )
    return key


def add_process_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log-json", action="store_true", help="log one JSON object a line")
    parser.add_argument(
        "--realtime",
        type=int,
        default=0,
        metavar="PRIORITY",
        help="run under SCHED_FIFO at this priority, 1 to 99 (default: 0, off)",
    )
    parser.add_argument("--cpu", type=int, metavar="N", help="pin the timed loop to this core")
    parser.add_argument("--lock-memory", action="store_true", help="keep all memory out of swap")


def tune_process(args: argparse.Namespace) -> None:
    """Apply --realtime, --cpu and --lock-memory. Threads that start later inherit them."""
    with contextlib.suppress(OSError), open("/proc/self/timerslack_ns", "w") as slack:
        slack.write("1000")
    if not 0 <= args.realtime <= 99:
        raise InputError(f"--realtime {args.realtime}: give a priority from 1 to 99")
    try:
        if args.realtime:
            for thread in (0, *_zeromq_threads()):
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(args.realtime))
    except (OSError, AttributeError) as error:
        raise InputError(
            f"--realtime: {error}; it needs Linux, and root or `ulimit -r {args.realtime}`"
        ) from None
    try:
        if args.cpu is not None:
            spare = os.sched_getaffinity(0) - {args.cpu}
            os.sched_setaffinity(0, {args.cpu})
            os.environ[SPARE_CORES] = " ".join(map(str, spare))
    except (OSError, ValueError, OverflowError, AttributeError):
        last = (os.cpu_count() or 1) - 1
        raise InputError(f"--cpu {args.cpu}: no such core; give one from 0 to {last}") from None
    if args.lock_memory:
        import ctypes

        if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT_AND_FUTURE):
            cause = os.strerror(ctypes.get_errno())
            raise InputError(f"--lock-memory: {cause}; it needs root or `ulimit -l unlimited`")


def _zeromq_threads() -> list[int]:
    """Return the ids of ZeroMQ's threads, which carry every message and so need our priority."""
    threads = []
    with contextlib.suppress(OSError):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(OSError), open(f"/proc/self/task/{thread}/comm") as name:
                if name.read().startswith("ZMQbg/"):
                    threads.append(int(thread))
    return threads


def freeze_heap() -> None:
    """Exempt all that start-up made from garbage collection, which then takes microseconds."""
    gc.collect()
    gc.freeze()


def allow_open_files(count: int, required: bool) -> None:
    import resource  # Windows lacks it, and loads this module for the offline commands.

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    allowed = count if hard == resource.RLIM_INFINITY else min(count, hard)
    if required and allowed < count:
        raise RunError(f"this needs {count} open files, and the limit is {hard}; raise `ulimit -n`")
    if soft != resource.RLIM_INFINITY and soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
