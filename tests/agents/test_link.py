import subprocess
import sys

from support.live import free_port

RECONNECT_UNDER_SIGNALS = """
import signal, sys
from freshslot_agent.runtime._link import ControlLink
from freshslot_agent.runtime._reactor import Reactor
link = ControlLink(sys.argv[1], None, Reactor(), print)
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 1e-4, 1e-4)
for _ in range(200):
    link.send(b"")
    link.reconnect()
signal.setitimer(signal.ITIMER_REAL, 0)
link.close()
"""


def test_reconnecting_survives_signals_and_says_once_that_nobody_listens():
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    command = [sys.executable, "-c", RECONNECT_UNDER_SIGNALS, endpoint]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (complaint,) = done.stderr.splitlines()
    assert complaint.startswith(f"no controller at {endpoint}")
