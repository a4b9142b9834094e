"""The part of the surface that only live runs show: routes, metrics and more JSON keys."""

import contextlib
import json
import os
import selectors
import socket
import urllib.error
import urllib.request

from support.live import AGENT, FRESHSLOT, PATIENCE_S, Lab, in_a_thread, line, wait_until
from support.surface import RELEASE, entry, json_keys, metrics

_SCENARIO = """
slot: 40ms
links:
  - {between: [cam, relay], reliability: 0.9}
  - {between: [relay, base], reliability: 0.8}
flows:
  - {source: cam, to: base, target: 3}
  - {name: back, source: base, to: cam}
policy: age-debt
"""
_NODES = ("cam", "relay", "base")
_RARE_METRICS = line(
    "a", "b", slot="auto", flow=", cost: {type: exp, rate: 0.1}", more="duty_cycle: 50%"
)
"""Some metrics and keys need a chosen slot, a duty cycle or a cost that can be huge."""


def observe(folder, routes):
    """Return the surfaces "routes", "metrics" and "live-keys"."""
    documents = {}
    (first := folder / "agents").mkdir()
    (second := folder / "fleet").mkdir()
    with _modem(first / "modem"), Lab(first) as lab:
        daemon, relay = _start_with_troubles(lab, documents)
        scrape = daemon.get("/metrics")
        answers = {route: entry(_answer(daemon.address, route)) for route in routes}
        relay.stop()
        daemon.wait_for_node("relay", "down")
        documents["freshslot status"] = _json_of(lab, "status", "--metrics", daemon.address)
        documents["/api/state"] = daemon.state()
        documents["freshslot run"] = daemon.summary()
    with Lab(second) as lab:
        rare_scrape = _run_with_fleet(lab, documents)
        demo = ("demo", lab.scenario(_SCENARIO), "--duration=400ms", "--metrics=off")
        documents["freshslot demo"] = _json_of(lab, *demo)
        documents["freshslot bench"] = _json_of(lab, "bench", "--only=start-up", "--quick")
    return {
        "routes": answers,
        "metrics": metrics(scrape, rare_scrape),
        "live-keys": json_keys(documents),
    }


def _start_with_troubles(lab, documents):
    """Run on the manual's own radio, with the troubles that some metrics wait for."""
    lab.env["PYTHONPATH"] += f"{os.pathsep}{RELEASE / 'programs'}"
    file = lab.scenario(_SCENARIO)
    # The guest has a key but no place in the scenario, so the controller turns it away.
    wider = lab.scenario(line(*_NODES, "guest"), "wider.yaml")
    keys = documents["freshslot keys"] = _json_of(lab, "keys", wider, "--out=keys")
    daemon = lab.run(file, "--key", keys["controller"], "--record", "run.fsr")
    radio = "my_radio:SocketRadio:path=modem"
    agents = {name: lab.agent(name, "--key", keys["nodes"][name], radio=radio) for name in _NODES}
    daemon.wait_for_updates()
    update = documents["freshslot_agent subscribe"] = _pass_sample(lab, "21.5")
    assert update["text"] == "21.5"
    assert lab.ctl("--key", keys["operators"]["operator"], "weight", "back", "2").returncode == 0
    lab.agent("guest", "--key", keys["nodes"]["guest"])
    wait_until(lambda: _warmed_up(daemon.state()), "the warm-up to end")
    daemon.wait_for_metric("rejected_total")
    daemon.wait_for_metric("node_events_total")
    return daemon, agents["relay"]


def _run_with_fleet(lab, documents):
    file = lab.scenario(_RARE_METRICS)
    fleet, daemon = lab.fleet(file), lab.run(file)
    daemon.wait_for_log("slot 0: ")
    daemon.wait_for_metric("slot_choice_info")
    daemon.wait_for_updates(1)
    daemon.wait_for_metric("node_duty_used_ratio", 1e-12)
    scrape = daemon.get("/metrics")
    # Its exit status is 1 on a busy machine.
    doctor = ("doctor", "--controller", lab.endpoint, "--radio", lab.radio, "--json")
    documents["freshslot_agent doctor"] = json.loads(lab.command(*doctor, program=AGENT).stdout)
    documents["freshslot fleet"] = fleet.summary()
    documents["freshslot run --slot auto"] = {"slot_choice": daemon.summary()["slot_choice"]}
    return scrape


def _succeed(lab, *words, program=FRESHSLOT):
    done = lab.command(*words, program=program)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _json_of(lab, *words):
    return json.loads(_succeed(lab, *words, "--json"))


def _pass_sample(lab, text):
    """One sample may be no fresher than the filler before it, so publish as a sensor does."""

    def received():
        _succeed(lab, "publish", "--node=cam", text, program=AGENT)
        return not subscriber.running

    once = ("subscribe", "--node=base", "--count=1", "--format=json")
    subscriber = lab.start("subscribe", *AGENT, *once)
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
    radios = []

    def relay(done):
        while not done.is_set():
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
        try:
            with in_a_thread(relay):
                yield
        finally:
            for radio in radios:
                radio.close()
