"""The facade with a real observer process."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from freshslot.accounting.feed import Change
from freshslot.accounting.totals import RunTotals
from freshslot.monitor import telemetry as telemetry_module
from freshslot.monitor.status import NoAnswerError, fetch_state
from freshslot.monitor.telemetry import Telemetry
from freshslot.records.reader import Record
from freshslot.records.replay import replay
from freshslot_agent.errors import InputError, RunError
from support.synthetic_feed import SyntheticFeed, line_scenario, observer_pid

ANY_PORT = ("127.0.0.1", 0)
SLOT_PROCESS = """
import sys
from pathlib import Path
from freshslot.monitor.status import fetch_state
from freshslot.monitor.telemetry import Telemetry
from support.synthetic_feed import observer_pid, SyntheticFeed, line_scenario

feed = SyntheticFeed(line_scenario())
telemetry = Telemetry(feed.run, ("127.0.0.1", 0), Path(sys.argv[1]))
fetch_state(telemetry.metrics_address, 100)
telemetry.slots_closed(feed.batch(321))
print(observer_pid(telemetry), flush=True)
sys.stdin.read()
"""


@pytest.fixture
def feed():
    return SyntheticFeed(line_scenario())


def served(telemetry, feed):
    """The state, once the observer has caught up. Statuses flow meanwhile, as in a daemon."""
    deadline = time.monotonic() + 100
    while time.monotonic() < deadline:
        telemetry.status(feed.status())
        with contextlib.suppress(NoAnswerError):
            state = fetch_state(telemetry.metrics_address, 0.2)
            if state["slots"] == feed.slot and state["phase"] == "running":
                return state
        time.sleep(0.02)
    pytest.fail("the observer never caught up")


def test_served_recorded_and_returned_figures_are_the_same(feed, tmp_path):
    with contextlib.closing(Telemetry(feed.run, ANY_PORT, tmp_path / "run.fsr")) as telemetry:
        telemetry.slots_closed(feed.batch(200))
        served(telemetry, feed)
        pid = observer_pid(telemetry)
        for name in (signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
            os.kill(pid, name)
        telemetry.change(Change(line_scenario(weight=2), "other", "ctl"))
        telemetry.slots_closed(feed.batch(200))
        state = served(telemetry, feed)
        assert observer_pid(telemetry) == pid
        assert "numba" not in Path(f"/proc/{pid}/maps").read_text()
        summary = telemetry.close()
    assert (state["cost"], state["policy"]) == (summary["cost"], "other")
    assert replay(Record(tmp_path / "run.fsr")).summary == summary
    assert not Path(f"/proc/{pid}").exists()
    with pytest.raises(NoAnswerError):
        fetch_state(telemetry.metrics_address)


def test_a_run_that_ends_before_the_observer_is_up_is_still_recorded(feed, tmp_path):
    telemetry = Telemetry(feed.run, None, tmp_path / "run.fsr")
    telemetry.slots_closed(feed.batch(30))
    assert telemetry.close() == replay(Record(tmp_path / "run.fsr")).summary


def test_a_killed_observer_is_replaced_and_the_record_owns_up_to_the_gap(feed, tmp_path, caplog):
    with contextlib.closing(Telemetry(feed.run, ANY_PORT, tmp_path / "run.fsr")) as telemetry:
        telemetry.slots_closed(feed.batch(100))
        served(telemetry, feed)
        os.kill(observer_pid(telemetry), signal.SIGSTOP)
        telemetry.slots_closed(feed.batch(100))
        os.kill(observer_pid(telemetry), signal.SIGKILL)
        served(telemetry, feed)
        telemetry.slots_closed(feed.batch(100))
        state = served(telemetry, feed)
        summary = telemetry.close()
    assert state["cost"] == summary["cost"]
    assert state["grants"] == summary["grants"] == 300
    assert "record-gap" in [problem["kind"] for problem in state["problems"]]
    assert "ended on signal 9" in caplog.text
    assert replay(Record(tmp_path / "run.fsr")).flaws


def test_a_stalled_observer_blocks_nothing_and_is_replaced(feed, monkeypatch, caplog):
    monkeypatch.setattr(telemetry_module, "MAX_BACKLOG_BYTES", 2**16)
    monkeypatch.setattr(telemetry_module, "CHECK_EVERY_S", 0)
    twin = RunTotals(feed.run)
    with contextlib.closing(Telemetry(feed.run, ANY_PORT, None)) as telemetry:
        stalled = observer_pid(telemetry)
        os.kill(stalled, signal.SIGSTOP)
        while observer_pid(telemetry) == stalled:
            assert feed.slot < 10**6
            batch = feed.batch(10)
            twin.slots_closed(batch)
            telemetry.slots_closed(batch)
        assert served(telemetry, feed)["cost"] == twin.summary()["cost"]
        twin.status(feed.status())
        assert telemetry.close() == twin.summary()
    assert "behind the run" in caplog.text
    assert not Path(f"/proc/{stalled}").exists()


def test_silence_counts_as_a_stall():
    observer = telemetry_module.ObserverProcess(None, b"")
    try:
        os.kill(observer._process.pid, signal.SIGSTOP)
        assert observer.failure(1.0) is None
        assert "not answered" in observer.failure(telemetry_module.START_TIMEOUT_S)
    finally:
        observer.stop()


def test_after_kill_9_the_observer_finishes_the_record_and_ends(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", SLOT_PROCESS, tmp_path / "run.fsr"],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as slot_process:
        assert int(slot_process.stdout.readline())
        slot_process.kill()
        # The observer shares this pipe, so its end is the observer's end.
        _, errors = slot_process.communicate(timeout=60)
    assert b"Traceback" not in errors
    assert replay(Record(tmp_path / "run.fsr")).summary["grants"] == 321


def test_a_busy_port_is_refused_or_gives_way(feed, tmp_path):
    with socket.create_server(ANY_PORT) as taken:
        with pytest.raises(RunError, match="in use"):
            Telemetry(feed.run, taken.getsockname(), tmp_path / "run.fsr")
        telemetry = Telemetry(feed.run, taken.getsockname(), None, fallback_port=True)
        telemetry.close()
        assert telemetry.metrics_address[1] not in (0, taken.getsockname()[1])
    assert list(tmp_path.iterdir()) == []


def test_a_bad_record_path_is_refused_before_the_run(feed, tmp_path):
    with pytest.raises(InputError, match="--record"):
        Telemetry(feed.run, ANY_PORT, tmp_path / "missing" / "run.fsr")


def test_with_nothing_to_serve_or_record_there_is_no_observer(feed):
    telemetry = Telemetry(feed.run, None, None)
    telemetry.slots_closed(feed.batch(10))
    assert (observer_pid(telemetry), telemetry.metrics_address) == (None, None)
    assert telemetry.close()["slots"] == 10
