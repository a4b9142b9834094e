"""Run many independent jobs, on this machine's cores or on a Dask cluster."""

import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from ctypes import c_bool
from typing import Any, TypeVar

from freshslot_agent import InputError, RunError, __version__

Result = TypeVar("Result")
Progress = Callable[[int, int], None]
"""Called with the jobs done and the jobs in all."""

_DASK_TIMEOUT_S = 10
_DASK_ADDRESS = re.compile(r"(\w+://)?[^\s/]+:\d+")
_worker = threading.local()


def stop_if_cancelled(_slots_done: int = 0) -> None:
    """A long job calls this now and then, so that Ctrl-C or another job's error ends it."""
    if hasattr(_worker, "cancelled") and _worker.cancelled.value:
        raise futures.CancelledError


def run_jobs(
    jobs: Sequence[Callable[[], Result]],
    *,
    workers: int | None = None,
    dask: str | None = None,
    progress: Progress | None = None,
    in_python: bool = False,
) -> list[Result]:
    """The results are in the order of the jobs, wherever and whenever each one ran.

    The compiled loop releases the interpreter's lock, so threads use every core. Jobs that run
    `in_python` would hold it, and get processes.
    """
    report = progress or (lambda done, total: None)
    report(0, len(jobs))
    if dask is not None:
        return _on_cluster(jobs, dask, report)
    if hasattr(_worker, "cancelled"):
        # A job's own jobs stay on its thread, as the cores are already taken.
        return [job() for job in jobs]
    workers = min(workers or _cores(), len(jobs)) or 1
    if in_python and workers > 1 and sys.platform == "linux":
        return _on_processes(jobs, workers, report)
    cancelled = c_bool()
    pool = futures.ThreadPoolExecutor(workers, initializer=_enlist, initargs=(cancelled,))
    return _on_pool(pool, cancelled, jobs, report)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _enlist(cancelled: Any) -> None:
    _worker.cancelled = cancelled


def _on_pool(
    pool: futures.Executor, cancelled: Any, jobs: Sequence[Callable[[], Result]], report: Progress
) -> list[Result]:
    try:
        started = [pool.submit(job) for job in jobs]
        return _collect(started, futures.as_completed(started), report)
    finally:
        cancelled.value = True
        pool.shutdown(cancel_futures=True)


def _collect(started: Sequence[Any], finished: Iterable[Any], report: Progress) -> list[Any]:
    for done, future in enumerate(finished, start=1):
        future.result()
        report(done, len(started))
    return [future.result() for future in started]


def _on_processes(
    jobs: Sequence[Callable[[], Result]], workers: int, report: Progress
) -> list[Result]:
    # Only a fork carries over the classes of a notebook, and leaves a script unrepeated.
    context = multiprocessing.get_context("fork")
    # Unlike an event it has no lock, which a worker could die holding.
    cancelled = context.RawValue(c_bool)
    pool = futures.ProcessPoolExecutor(workers, context, _enlist_process, (cancelled,))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
            return _on_pool(pool, cancelled, jobs, report)
    except futures.BrokenExecutor:
        raise RunError(
            "a worker process died; a policy may have crashed it or used up the memory. "
            "Try again with one worker"
        ) from None


def _enlist_process(cancelled: Any) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _enlist(cancelled)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and cancels
    threading.Thread(target=end_with_parent, daemon=True).start()


def _on_cluster(
    jobs: Sequence[Callable[[], Result]], address: str, report: Progress
) -> list[Result]:
    if not _DASK_ADDRESS.fullmatch(address):
        raise InputError(f"{address!r} is not a Dask scheduler's address; give tcp://HOST:PORT")
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a Dask cluster needs the `dask` extra: in freshslot's checkout, pip install '.[dask]'"
        ) from None
    cluster: Any = distributed
    try:
        client = cluster.Client(address, timeout=_DASK_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{address!r} is not a Dask scheduler's address ({error}); give tcp://HOST:PORT"
        ) from None
    except OSError:
        raise RunError(
            f"no Dask scheduler answered at {address}; start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_DASK_TIMEOUT_S)
        except TimeoutError:
            raise RunError(
                f"the Dask cluster at {address} has no workers; start one with `dask worker`"
            ) from None
        started = [client.submit(_at_version, __version__, job, pure=False) for job in jobs]
        try:
            return _collect(started, cluster.as_completed(started, loop=client.loop), report)
        except (ImportError, cluster.KilledWorker) as error:
            raise RunError(
                f"the Dask cluster at {address} could not run a job ({error}); "
                "every worker needs this version of freshslot, and any policy plug-ins"
            ) from None
        except (OSError, cluster.CancelledError):
            # The client would log a traceback as it gives up reconnecting.
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
            raise RunError(
                f"the Dask scheduler at {address} went away or cancelled the jobs; "
                "check it, and run this again"
            ) from None


def _at_version(version: str, job: Callable[[], Result]) -> Result:
    """Another version might run the job, and give other numbers."""
    if version != __version__:
        raise RunError(f"a Dask worker has freshslot {__version__}; install {version} there too")
    return job()
