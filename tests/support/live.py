"""Real freshslot processes for tests and benchmarks.

with Lab(tmp_path) as lab:
    daemon = lab.run(lab.scenario(line("a", "b", "c")))
    agents = {name: lab.agent(name) for name in "abc"}
    daemon.wait_for_updates()
    summary = daemon.summary()
"""

import contextlib
import itertools
import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from signal import SIGKILL, SIGTERM

from prometheus_client.parser import text_string_to_metric_families

FRESHSLOT = (sys.executable, "-m", "freshslot")
AGENT = (sys.executable, "-m", "freshslot_agent")
PATIENCE_S = 60
COMPILE_PATIENCE_S = 240
"""A daemon's first start compiles its policy, perhaps on a busy machine."""

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S, every_s=0.05):
    """The first true value of `condition()`."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, f"waited {timeout_s} s in vain for {what}"
        time.sleep(every_s)
    return value


@contextmanager
def in_a_thread(work):
    """Run `work` meanwhile. It is given an event, and must return once that is set."""
    done = threading.Event()
    thread = threading.Thread(target=work, args=(done,))
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def free_port():
    """Below the kernel's own range, so that no outgoing connection takes it during a restart."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        with (
            socket.socket() as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
            contextlib.suppress(OSError),
        ):
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port


def resident_bytes(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def line(*names, slot="20ms", reliability=1.0, flow="", more=""):
    """Scenario text: one flow along a line. `flow` adds keys to it, as in ", weight: 2"."""
    links = "".join(
        f"  - {{between: [{a}, {b}], reliability: {reliability}}}\n"
        for a, b in itertools.pairwise(names)
    )
    flows = f"  - {{source: {names[0]}, to: {names[-1]}{flow}}}\n"
    return f"slot: {slot}\ninterference: single\nlinks:\n{links}flows:\n{flows}{more}"


class Process:
    """Its standard output and error go to files, so it never blocks on them."""

    def __init__(self, stem, command, env):
        self.name = stem.name
        self._output, self._log = Path(f"{stem}.out"), Path(f"{stem}.log")
        with self._output.open("wb") as output, self._log.open("wb") as log:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                env=env,
                cwd=stem.parent,
                start_new_session=True,
            )

    @property
    def pid(self):
        """Of the program itself, also under a prefix that forks, such as `unshare --fork`."""
        pid = self.popen.pid
        with contextlib.suppress(OSError, IndexError):
            if Path(f"/proc/{pid}/comm").read_text().strip() == "unshare":
                return int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])
        return pid

    @property
    def running(self):
        return self.popen.poll() is None

    def output(self):
        return self._output.read_text(errors="replace")

    def log(self):
        return self._log.read_text(errors="replace")

    def wait_for_log(self, text, times=1, timeout_s=PATIENCE_S):
        def logged():
            running = self.running
            found = self.log().count(text) >= times
            assert found or running, f"{self.name} ended without logging {text!r}"
            return found

        wait_until(logged, f"{self.name} to log {text!r}", timeout_s, every_s=0.01)

    def signal(self, number):
        assert self.running, f"{self.name} has ended, with status {self.popen.returncode}"
        os.kill(self.pid, number)

    def wait(self, timeout_s=PATIENCE_S):
        """The exit status."""
        return self.popen.wait(timeout_s)

    def stop(self, number=SIGTERM):
        if self.running:
            self.signal(number)
        return self.wait()

    def kill(self):
        """`kill -9`, of this process alone."""
        self.stop(SIGKILL)

    def summary(self):
        """Stop it if it still runs, and read what `--json` printed."""
        assert self.stop() == 0, f"{self.name} ended with status {self.popen.returncode}"
        return json.loads(self.output())


class Metrics:
    """One scrape. `metrics("grants_total", fate="lost")` sums the samples that match."""

    def __init__(self, text):
        self.text = text
        families = text_string_to_metric_families(text)
        self.samples = [sample for family in families for sample in family.samples]

    def __call__(self, name, **labels):
        return sum(
            sample.value
            for sample in self.samples
            if sample.name == f"freshslot_{name}" and labels.items() <= sample.labels.items()
        )


class Daemon(Process):
    address = ""
    """HOST:PORT of its metrics and page."""
    host = None

    def get(self, path):
        try:
            return self._get_once(path)
        except ConnectionResetError:  # The observer is replaced once `slot: auto` has chosen.
            return self._get_once(path)

    def _get_once(self, path):
        assert self.running, f"{self.name} has ended, with status {self.popen.returncode}"
        with (
            self.host.entered() if self.host else contextlib.nullcontext(),
            _DIRECT.open(f"http://{self.address}{path}", timeout=PATIENCE_S) as response,
        ):
            return response.read().decode()

    def state(self):
        return json.loads(self.get("/api/state"))

    def metrics(self):
        return Metrics(self.get("/metrics"))

    def metric(self, name, **labels):
        return self.metrics()(name, **labels)

    def node_states(self):
        return {node["name"]: node["state"] for node in self.state()["nodes"]}

    def wait_for_node(self, name, state="up"):
        wait_until(lambda: self.node_states()[name] == state, f"node {name} to be {state}")

    def wait_for_metric(self, name, least=1, **labels):
        wait_until(lambda: self.metric(name, **labels) >= least, f"{name}{labels} to be {least}")

    def wait_for_slots(self, count, timeout_s=PATIENCE_S):
        end = self.state()["slots"] + count
        wait_until(lambda: self.state()["slots"] >= end, f"{count} more slots", timeout_s)

    def wait_for_updates(self, count=3, timeout_s=PATIENCE_S):
        """Until every pair has had this many more."""

        def updates():
            return {(p["flow"], p["destination"]): p["updates"] for p in self.state()["pairs"]}

        before = updates()
        wait_until(
            lambda: all(now >= before.get(pair, 0) + count for pair, now in updates().items()),
            f"{count} more updates at every destination",
            timeout_s,
        )


class Lab:
    """Starts processes that find each other, ends them all, and shows their logs on a failure.

    `prefix` is a command to run under, and `host` a `netns.Host` to run in. A daemon that is
    started again gets the same endpoint. Flags given later override the ones set here.
    """

    def __init__(self, folder, endpoint=None):
        self.folder = Path(folder)
        self.endpoint = endpoint or f"tcp://127.0.0.1:{free_port()}"
        self.radio = f"udp:port={free_port()}"
        self.processes = []
        # TMPDIR keeps the agents' default sockets apart from those of other tests.
        paths = [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]
        self.env = {
            **os.environ,
            "TMPDIR": str(self.folder),
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        }

    def scenario(self, text, name="scenario.yaml"):
        path = self.folder / name
        path.write_text(text, encoding="utf-8")
        return path

    def start(self, name, *command, prefix=(), host=None, kind=Process):
        stem = self.folder / f"{len(self.processes)}-{name}"
        process = kind(stem, [*(host.prefix if host else ()), *prefix, *command], self.env)
        self.processes.append(process)
        return process

    def run(self, file, *flags, program=FRESHSLOT, prefix=(), host=None, json=True, wait=True):
        """Returns once it is ready for agents. Slot 0 waits for all of them, unless `--wait`."""
        words = ["run", file, "--bind", self.endpoint, "--metrics", "127.0.0.1:0", "--wait", "60s"]
        words += ["--json"] * json
        daemon = self.start("run", *program, *words, *flags, prefix=prefix, host=host, kind=Daemon)
        if not wait:
            return daemon
        daemon.wait_for_log("ready: ", timeout_s=COMPILE_PATIENCE_S)
        daemon.address = daemon.log().partition(" at http://")[2].partition("/")[0]
        daemon.host = host
        return daemon

    def agent(self, name, *flags, radio=None, program=AGENT, prefix=(), host=None):
        words = ["--node", name, "--controller", self.endpoint, "--radio", radio or self.radio]
        label = "".join(filter(str.isalnum, name))
        return self.start(f"agent-{label}", *program, *words, *flags, prefix=prefix, host=host)

    def fleet(self, file, *flags, program=FRESHSLOT, prefix=(), host=None):
        """To mix it with real agents, give `"--nodes", "a,b", "--bridge", lab.radio`."""
        words = ["fleet", file, "--controller", self.endpoint, "--json"]
        return self.start("fleet", *program, *words, *flags, prefix=prefix, host=host)

    def command(self, *words, program=FRESHSLOT, host=None):
        """Run a command to its end."""
        return subprocess.run(
            [str(word) for word in (*(host.prefix if host else ()), *program, *words)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            env=self.env,
            cwd=self.folder,
            timeout=COMPILE_PATIENCE_S,
        )

    def ctl(self, *words, host=None):
        return self.command("ctl", "--controller", self.endpoint, *words, host=host)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        for process in self.processes:
            if process.running:
                os.killpg(process.popen.pid, SIGKILL)
            process.wait()
        crashed = [process.name for process in self.processes if "Traceback" in process.log()]
        # pytest shows what a test printed only if it fails, and a fixture cannot tell if it did.
        if failure or crashed or "PYTEST_CURRENT_TEST" in os.environ:
            for process in self.processes:
                tail = "\n".join(process.log().splitlines()[-40:])
                print(f"--- {process.name}\n{tail}", file=sys.stderr)
        assert failure or not crashed, f"a traceback in the log of {', '.join(crashed)}"
