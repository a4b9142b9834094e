"""One version at work, with all that it prints, serves and stores meanwhile."""

import contextlib
import json
import os
import re
import selectors
import socket
import threading
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path

from support.live import PATIENCE_S, Lab, line, wait_until
from support.release import released

SCENARIO = """
slot: 40ms
links:
  - {between: [cam, relay], reliability: 0.9}
  - {between: [relay, base], reliability: 0.8}
flows:
  - {source: cam, to: base, target: 3}
  - {name: back, source: base, to: cam}
policy: age-debt
"""
NODES = ("cam", "relay", "base")


@dataclass
class Observed:
    folder: Path
    """Holds scenario.yaml, keys/, run.fsr and checkpoint.json."""
    documents: dict = field(default_factory=dict)
    routes: dict = field(default_factory=dict)
    scrape: str = ""
    received: str = ""


def save_documented(folder, document, marker, module):
    """Write the listing of the release's manual that holds `marker` as a module."""
    [listing] = [each for each in released().listings("python", document) if marker in each]
    (folder / f"{module}.py").write_text(listing, encoding="utf-8")


def succeed(lab, program, *words):
    done = lab.command(*words, program=program)
    assert done.returncode == 0, done.stderr
    return done.stdout


def observe_run(version, folder):
    """A run on the release's documented radio, with the troubles that some metrics wait for."""
    seen = Observed(folder)
    save_documented(folder, "radios.md", "class SocketRadio", "my_radio")
    with _modem(folder / "modem"), Lab(folder) as lab:
        lab.env["PYTHONPATH"] += f"{os.pathsep}{folder}"
        file = lab.scenario(SCENARIO)
        # The guest has a key but no place in the scenario, so the controller turns it away.
        wider = lab.scenario(line(*NODES, "guest"), "wider.yaml")
        keys = json.loads(succeed(lab, version.freshslot, "keys", wider, "--out=keys", "--json"))
        stores = ("--record", "run.fsr", "--checkpoint", "checkpoint.json")
        daemon = lab.run(file, "--key", keys["controller"], *stores, program=version.freshslot)
        radio = "my_radio:SocketRadio:path=modem"
        agents = [
            lab.agent(name, "--key", keys["nodes"][name], radio=radio, program=version.agent)
            for name in NODES
        ]
        daemon.wait_for_updates()
        update = _pass_sample(lab, version, "21.5")
        seen.received = update["text"]

        control = ("ctl", "--controller", lab.endpoint, "--key", keys["operators"]["operator"])
        succeed(lab, version.freshslot, *control, "weight", "back", "2")
        lab.agent("guest", "--key", keys["nodes"]["guest"], program=version.agent)
        wait_until(lambda: _warmed_up(daemon.state()), "the warm-up to end")
        daemon.wait_for_metric("rejected_total")
        daemon.wait_for_metric("node_events_total")
        seen.scrape = daemon.get("/metrics")
        seen.routes = {route: _answer(daemon.address, route) for route in documented_routes()}

        agents[1].stop()
        daemon.wait_for_node("relay", "down")
        status = succeed(lab, version.freshslot, "status", "--metrics", daemon.address, "--json")
        seen.documents = {
            "freshslot keys": keys,
            "freshslot_agent subscribe": update,
            "freshslot status": json.loads(status),
            "/api/state": daemon.state(),
            "freshslot run": daemon.summary(),
        }
    return seen


def documented_routes():
    return re.findall(r"^\| `(/[^`]*)` \|", released().document("monitoring.md"), re.MULTILINE)


def _pass_sample(lab, version, text):
    """One sample may be no fresher than the filler before it, so publish as a sensor does."""

    def received():
        succeed(lab, version.agent, "publish", "--node=cam", text)
        return not subscriber.running

    once = ("subscribe", "--node=base", "--count=1", "--format=json")
    subscriber = lab.start("subscribe", *version.agent, *once)
    wait_until(received, "the sample to arrive")
    return json.loads(subscriber.output())


def _warmed_up(state):
    return all(pair["mean_cost"] is not None for pair in state["pairs"])


def _answer(address, route):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://{address}{route}", timeout=PATIENCE_S) as response:
            return [f"status {response.status}", response.headers.get_content_type()]
    except urllib.error.HTTPError as refusal:
        return [f"status {refusal.code}"]


@contextlib.contextmanager
def _modem(path):
    """Passes each frame to the other radios, followed by noise for their agents to count."""
    radios, ending = [], threading.Event()

    def relay():
        while not ending.is_set():
            for ready, _ in selector.select(0.05):
                if ready.fileobj is listener:
                    radios.append(listener.accept()[0])
                    selector.register(radios[-1], selectors.EVENT_READ)
                else:
                    pass_on(ready.fileobj)

    def pass_on(sender):
        frame = b""
        with contextlib.suppress(ConnectionError):
            frame = sender.recv(4096)
        if not frame:
            selector.unregister(sender)
            return
        for radio in set(radios) - {sender}:
            with contextlib.suppress(OSError):
                radio.send(frame, socket.MSG_DONTWAIT)
                radio.send(b"noise", socket.MSG_DONTWAIT)

    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener,
        selectors.DefaultSelector() as selector,
    ):
        listener.bind(str(path))
        listener.listen()
        selector.register(listener, selectors.EVENT_READ)
        thread = threading.Thread(target=relay)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()
            for radio in radios:
                radio.close()
