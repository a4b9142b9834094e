"""The pdu radio and the packet modem, on GNU Radio itself."""

import json
import os
import signal
import subprocess
import time
from functools import partial
from pathlib import Path

import pytest

from support.live import Lab
from support.modems import (
    FOLDER,
    SYSTEM_PYTHON,
    Bench,
    connected,
    free_port_pair,
    hear,
)
from support.talking import Talking
from support.two_hops import TwoHops, affordable_slot_ms

TESTS = Path(__file__).resolve().parents[1]

# Stock blocks at their default settings, which add metadata of every type to what passes.
FLOWGRAPH = """
import sys, numpy, pmt
from gnuradio import gr, pdu, zeromq
source, sink, port = sys.argv[1], sys.argv[2], int(sys.argv[3])
extra = pmt.to_pmt({"snr": 9.5, "n": 7, "big": 2**40, "who": "x", "iq": 1j, "ok": True,
    "time": (1, 0.5), "list": [1, "a", None], "taps": numpy.ones(3, "complex64"),
    "bytes": numpy.arange(12, dtype="uint8"), "inner": {"a": {"b": False}}})
extra = pmt.dict_add(extra, pmt.intern("count"), pmt.from_uint64(2**63))
graph = gr.top_block()
blocks = [getattr(zeromq, source + "_msg_source")(f"tcp://127.0.0.1:{port}"),
    pdu.pdu_set(pmt.intern("extra"), extra),
    getattr(zeromq, sink + "_msg_sink")(f"tcp://127.0.0.1:{port + 1}")]
graph.msg_connect(blocks[0], "out", blocks[1], "pdus")
graph.msg_connect(blocks[1], "pdus", blocks[2], "in")
graph.start()
print("running", flush=True)
sys.stdin.read()
"""
# The blocks turn each message into a PMT and back.
SYMBOL_FLOWGRAPH = """
import sys, time, pmt
from gnuradio import blocks, gr, zeromq
port, graph, store = int(sys.argv[1]), gr.top_block(), blocks.message_debug()
source = zeromq.pull_msg_source(f"tcp://127.0.0.1:{port}")
graph.msg_connect(source, "out", zeromq.push_msg_sink(f"tcp://127.0.0.1:{port + 1}"), "in")
graph.msg_connect(source, "out", store, "store")
graph.start()
print("running", flush=True)
while not store.num_messages():
    time.sleep(0.05)
print("symbol:", pmt.is_symbol(store.get_message(0)), flush=True)
sys.stdin.read()
"""


def first_echo(sender, receiver):
    """Subscriptions and the channel's connections follow a moment after the handshake."""
    for _ in range(30):
        try:
            sender.send(b"hello", [])
        except BlockingIOError:
            time.sleep(0.05)
        if hear(receiver, 1, 1):
            hear(receiver, 99, 0.3)
            return
    raise AssertionError("nothing came through")


@pytest.mark.parametrize(
    ("source", "sink", "deadline"), [("pull", "push", "off"), ("sub", "pub", "on")]
)
def test_a_flowgraph_of_stock_blocks_plugs_in(source, sink, deadline):
    port = free_port_pair()
    with Talking(SYSTEM_PYTHON, "-c", FLOWGRAPH, source, sink, port) as flowgraph:
        flowgraph.expect("running")
        spec = f"pdu:port={port},source={source},sink={sink},deadline={deadline}"
        with connected(spec) as radio:
            first_echo(radio, radio)
            frames = [b"\x06", bytes(range(256)) * 4, b"\x0a\x00\x00\x00\x00\x01\x01\x00x"]
            for frame in frames:
                radio.send(frame, [])
            assert hear(radio, 3) == frames
            assert radio.malformed == 0


def test_frames_cross_as_the_symbols_that_gr_lora_sdr_takes_and_gives():
    port = free_port_pair()
    with Talking(SYSTEM_PYTHON, "-c", SYMBOL_FLOWGRAPH, port) as flowgraph:
        flowgraph.expect("running")
        with connected(f"pdu:port={port},message=symbol,sf=7") as radio:
            radio.send(frame := bytes(range(radio.mtu)), [])
            assert hear(radio, 1) == [frame]
        flowgraph.expect("symbol: True")


@pytest.fixture(scope="module")
def line():
    with Bench() as bench:
        options = ("--snr", 25, "--offset", "8k", "--link", "a", "b", "--link", "b", "c")
        yield bench.start("abc", *options)


@pytest.mark.timeout(600)
def test_three_agents_relay_and_the_estimates_follow_the_noise(line, tmp_path):
    slot_ms = affordable_slot_ms()
    with Lab(tmp_path) as lab:
        run = TwoHops(lab, "abc", slot_ms)
        for name, spec in line.specs.items():
            lab.agent(name, radio=f"{spec},latency={slot_ms}ms")  # a busy host demodulates late
        try:
            run.check_that_estimates_follow(*(partial(line.set_snr, dB) for dB in (25, 5, 0)))
        finally:
            line.set_snr(25)


def test_each_frame_reaches_its_neighbours_without_waiting_for_the_next(line):
    a, b, c = (connected(line.specs[name] + ",delay=5s") for name in "abc")
    with a as a, b as b, c as c:
        first_echo(a, b)
        for frame in (b"x", bytes(64), b"\xff" * 64, os.urandom(a.mtu), bytes(a.mtu)):
            a.send(frame, [])
            assert hear(b, 1) == [frame]
        assert hear(c, 1, 0.3) == hear(a, 1, 0.01) == []
        b.send(b"both ways", [])
        assert hear(a, 1) == hear(c, 1) == [b"both ways"]


def test_overlapping_frames_destroy_each_other(line):
    a, b, c = (connected(line.specs[name] + ",delay=5s") for name in "abc")
    with a as a, b as b, c as c:
        first_echo(a, b)
        first_echo(c, b)
        for _ in range(3):  # half a second of signal from each
            a.send(os.urandom(a.mtu), [])
            c.send(os.urandom(c.mtu), [])
        assert len(hear(b, 6, 1.5)) <= 2
        c.send(b"alone", [])
        assert hear(b, 1) == [b"alone"]


def test_a_modem_that_stalled_does_not_send_the_stale_frame(line):
    with connected(line.specs["a"] + ",delay=300ms") as a, connected(line.specs["b"]) as b:
        first_echo(a, b)
        modem = line.modems["a"]
        modem.process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(modem.process.pid, os.WUNTRACED)
            a.send(b"stale", [])
            time.sleep(0.4)
        finally:
            modem.process.send_signal(signal.SIGCONT)
        modem.expect("ms late")
        a.send(b"fresh", [])
        assert hear(b, 1) == [b"fresh"]


def test_delivery_falls_with_noise_and_survives_the_offset():
    command = [SYSTEM_PYTHON, "-B", TESTS / "benchmarks/modem_delivery.py", "--frames", "150"]
    command += ["--offset", "27500", "-55000", "--snr", "3", "6", "12"]
    output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    rows = [json.loads(line)["delivery_by_snr_db"] for line in output.splitlines()]
    assert len(rows) == 2
    for delivery in rows:
        assert delivery["3"] < 0.05 < 0.25 < delivery["6"] < 0.75 < 0.97 < delivery["12"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("--device uhd:type=b200 --frequency 915M", 1, "No devices found"),
        ("--device soapy:driver=absent --frequency 915M", 1, "cannot start"),
        ("--device uhd", 2, "--frequency is needed"),
        ("--device uhd --frequency 915M --sample-rate 250k", 2, "must be 200000"),
    ],
)
def test_the_modem_says_what_is_wrong(arguments, status, message):
    # Drivers look for devices on the network, so they get an empty one.
    command = ["unshare", "--net", SYSTEM_PYTHON, "-B", FOLDER / "modem.py", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == status
    assert message in result.stderr
    assert "Traceback" not in result.stderr
