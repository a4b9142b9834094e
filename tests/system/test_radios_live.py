"""What every radio may count on, with the real daemon and agents, on air that the test carries."""

import os
import re
import select
import socket
import threading
import tty
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from freshslot_agent import Client
from freshslot_agent.protocol import frame as frame_module
from freshslot_agent.radios.kiss_codec import DATA, KissDecoder, encode
from freshslot_agent.radios.registry import make_radio
from support.live import Lab, in_a_thread, line, wait_until

MANUAL = Path(__file__).resolve().parents[2] / "docs/guides/own-radio.md"
CLEAR = "encrypt: false\n"


@contextmanager
def carrying(descriptors, carry):
    """Call `carry(descriptor, bytes)` in a thread, with whatever can be read."""

    def serve(done):
        while not done.is_set():
            for descriptor in select.select(descriptors, [], [], 0.05)[0]:
                carry(descriptor, os.read(descriptor, 4096))

    with in_a_thread(serve):
        yield


class KissModems(ExitStack):
    """A pty for each node. Every frame comes back on all of them, its sender's too."""

    def __init__(self, count):
        super().__init__()
        self.frames, self.devices, self._decoders = [], [], {}
        for _ in range(count):
            far, near = os.openpty()
            tty.setraw(near)
            self.callback(os.close, far)
            self.callback(os.close, near)
            self.devices.append(os.ttyname(near))
            self._decoders[far] = KissDecoder(0, 4096)
        self.enter_context(carrying(list(self._decoders), self._carry))

    def _carry(self, sender, chunk):
        for frame in self._decoders[sender].feed(chunk):
            self.frames.append(frame)
            for far in self._decoders:
                os.write(far, encode(0, DATA, frame))


def test_kiss_carries_a_payload_in_frames_that_fit_their_slots(tmp_path):
    payload = bytes(range(256)) + b"\xc0\xdb" * 20
    options = "sf=7,profile=generic,bandwidth=500k,latency=200ms"
    with KissModems(3) as modems, Lab(tmp_path) as lab:
        daemon = lab.run(
            lab.scenario(line(*"abc", slot="150ms", flow=", sampling: application") + CLEAR)
        )
        for name, device in zip("abc", modems.devices, strict=True):
            flags = "--socket", f"{name}.sock", "--duty-cycle=100%"
            lab.agent(name, *flags, radio=f"kiss:device={device},{options}")
        daemon.wait_for_slots(1)
        with Client(socket_path=tmp_path / "a.sock") as source:
            source.publish(payload)
        with Client(socket_path=tmp_path / "c.sock") as destination:
            assert destination.receive(timeout_s=60).payload == payload
        summary = daemon.summary()

    radio, largest = make_radio(f"kiss:device=x,{options}"), max(map(len, modems.frames))
    assert largest < radio.mtu
    assert 0.5 * 0.150 < radio.airtime_s(largest) <= 0.8 * 0.150
    slots = [frame_module.read_header(frame).short_slot for frame in modems.frames]
    assert len(set(slots)) == len(slots) <= summary["grants"] + summary["probes"]


@pytest.fixture
def manuals_driver(tmp_path):
    """The example of the manual, installed with the entry point that the manual gives."""
    text, site = MANUAL.read_text(), tmp_path / "site"
    (info := site / "my_radio-1.dist-info").mkdir(parents=True)
    (site / "my_radio.py").write_text(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1])
    group, entry = re.search(r'\[project.entry-points."(.*)"\]\n(.*)', text).groups()
    (info / "METADATA").write_text("Name: my_radio\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n" + entry.replace('"', ""))
    return site


def test_a_radio_from_an_entry_point_delivers_but_no_echo_or_foreign_frame_does(
    tmp_path, manuals_driver
):
    with Lab(tmp_path) as lab, socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as modem:
        lab.env["PYTHONPATH"] += f":{manuals_driver}"
        modem.bind(str(tmp_path / "modem"))
        modem.listen()
        modem.settimeout(60)
        daemon = lab.run(lab.scenario(line("a", "b", slot="50ms")), "--fixed-links")
        lab.agent("a", radio="socket:path=modem")
        a = modem.accept()[0]
        lab.agent("b", radio="socket:path=modem")
        b = modem.accept()[0]
        in_range = threading.Event()

        def carry(_, frame):
            a.send(frame)
            b.send(frame if in_range.is_set() else b"noise")
            # These are a frame with another run's number, and a damaged one of this run.
            b.send(frame[:1] + bytes([frame[1] ^ 1]) + frame[2:])
            b.send(frame[:30] + bytes([frame[30] ^ 1]) + frame[31:])

        with closing(a), closing(b), carrying([a.fileno()], carry):
            daemon.wait_for_metric("grants_total", 10, fate="lost")
            for event in ("foreign", "forged", "malformed_frames"):
                daemon.wait_for_metric("node_events_total", 10, node="b", event=event)
            assert daemon.metric("grants_total", fate="delivered") == 0
            assert daemon.metric("updates_total") == 0
            in_range.set()
            daemon.wait_for_updates()
            assert daemon.metric("node_events_total", node="a") == 0
            daemon.summary()


def test_what_cannot_fit_is_refused_at_the_start_and_the_suggested_slot_fits(tmp_path):
    with KissModems(1) as modems, Lab(tmp_path) as lab:
        lora = f"kiss:device={modems.devices[0]},sf=7,profile=generic"
        daemon = lab.run(lab.scenario(line("a", "b", slot="20ms", flow=", payload: 40000") + CLEAR))
        for radio, cause in [
            (f"{lab.radio},mtu=32", "MTU of 32 bytes leaves no room"),
            (f"{lab.radio},mtu=40", "a payload of 40000 bytes is more than the 32768"),
            (lora, "a slot of 20 ms cannot carry a frame"),
        ]:
            agent = lab.agent("a", "--duty-cycle=100%", radio=radio)
            assert agent.wait() == 2
            assert cause in agent.log()
        daemon.wait_for_log("'a' cannot take part")
        assert daemon.summary()["grants"] == len(modems.frames) == 0

        slot = re.search(r"`slot: (\w+)`", agent.log())[1]
        lab.run(lab.scenario(line("a", "b", slot=slot, flow=", payload: 40000") + CLEAR))
        agent = lab.agent("a", "--duty-cycle=100%", radio=lora)
        wait_until(lambda: "joined run" in agent.log() or not agent.running, "an answer")
        assert agent.running
