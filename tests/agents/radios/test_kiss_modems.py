"""The kiss radio's profiles against the mock firmwares, and KISS over TCP."""

import socket
from contextlib import closing, contextmanager

import pytest

from freshslot_agent.radios._kiss_codec import DATA, encode
from freshslot_agent.radios._registry import make_radio
from support.live import wait_until
from support.lora_firmware import MeshCore, RNode, serial_s
from support.lora_modems import LoraModems
from support.modems import hear


@contextmanager
def attached(firmware, options):
    with LoraModems(a=firmware) as modems:
        radio = make_radio(f"kiss:device={modems.devices['a']},{options}")
        with closing(radio):
            radio.open()
            yield radio


def listen_until(radio, condition):
    wait_until(lambda: hear(radio, 1, 0.01) or condition(), timeout_s=10, every_s=0)


def delays_in_every_slot(firmware, slot_s, size):
    starts_s = [n * slot_s for n in range(1000)]
    return [firmware.transmit(at + serial_s(size), size).end_s - at for at in starts_s]


@pytest.mark.parametrize("size", [33, 64, 254])
@pytest.mark.parametrize(("sf", "bandwidth"), [(7, 125e3), (7, 500e3), (9, 250e3), (12, 125e3)])
def test_an_rnodes_airtime_holds_when_it_sends_in_every_slot(sf, bandwidth, size):
    radio = make_radio(f"kiss:device=x,profile=rnode,sf={sf},bandwidth={bandwidth}")
    airtime_s = radio.airtime_s(size)
    for slot_s, holds in ((airtime_s, True), (airtime_s / 2, False)):
        delays_s = delays_in_every_slot(RNode(sf=sf, bandwidth_hz=bandwidth), slot_s, size)
        assert (max(delays_s) <= slot_s) == holds


@pytest.mark.parametrize("profile", ["profile=meshcore", "profile=generic,preamble=32"])
def test_a_modem_is_told_not_to_wait_and_again_after_it_has_restarted(profile):
    firmware = MeshCore()
    with attached(firmware, f"{profile},sf=7") as radio:
        listen_until(radio, lambda: not firmware.slot_time_s)
        firmware.reboot()
        radio.check_device()
        listen_until(radio, lambda: not firmware.slot_time_s)
    airtime_s = radio.airtime_s(64)
    assert 0.8 * airtime_s < max(delays_in_every_slot(firmware, airtime_s, 64)) <= airtime_s


def test_meshcore_is_tuned_once_or_else_compared():
    firmware = MeshCore()
    with attached(firmware, "profile=meshcore,sf=9") as radio:
        listen_until(radio, lambda: not radio.defects())
        assert "Add frequency=" in radio.advice()[0]
    with attached(firmware, "profile=meshcore,sf=9,frequency=869.525M") as radio:
        listen_until(radio, lambda: firmware.sf == 9)
        radio.check_device()
        hear(radio, 1, 0.1)
        assert radio.advice() == []
    assert firmware.reported[:4] == (869_525_000).to_bytes(4, "little")
    assert sum(data[0] == 9 for _, data in firmware.commands) == 1
    fault = pytest.raises(OSError, match="has sf=9, but --radio says 7")
    with attached(firmware, "profile=meshcore,sf=7") as radio, fault:
        hear(radio, 1)


def test_a_frame_that_meshcore_drops_is_a_fault():
    with attached(MeshCore(), "profile=meshcore,sf=7,configure=off") as radio:
        radio.send(b"first", [])
        radio.send(b"second", [])
        with pytest.raises(OSError, match="refused a frame"):
            hear(radio, 1)


def test_an_rnode_is_only_asked_and_is_a_fault_once_it_stops_answering():
    firmware = RNode()
    with attached(firmware, "profile=rnode,sf=7") as radio:
        listen_until(radio, lambda: len(firmware.commands) == 3 and not radio.defects())
        assert firmware.commands == [(6, b"\xff"), (4, b"\xff"), (5, b"\xff")]
        with pytest.raises(OSError, match="stopped answering"):
            for _ in range(31):
                radio.check_device()


@pytest.mark.parametrize(
    ("setting", "value", "fault"),
    [("radio_on", False, "rnodeconf --tnc"), ("sf", 8, "has sf=8"), ("coding", 8, "has coding=8")],
)
def test_an_rnode_that_is_off_or_set_otherwise_is_a_fault(setting, value, fault):
    setattr(firmware := RNode(), setting, value)
    with attached(firmware, "profile=rnode,sf=7") as radio, pytest.raises(OSError, match=fault):
        hear(radio, 1)


def test_a_tnc_over_tcp_is_configured_and_its_going_is_a_fault():
    with socket.create_server(("127.0.0.1", 0)) as server:
        spec = f"kiss:device=tcp://127.0.0.1:{server.getsockname()[1]},rate=1200,tail=30ms"
        with closing(make_radio(spec)) as radio:
            radio.open()
            with server.accept()[0] as tnc:
                radio.send(b"\xc0", [])
                expected = bytes.fromhex("c0011ec0 c002ffc0 c00300c0 c00403c0 c000dbdcc0")
                assert tnc.recv(len(expected), socket.MSG_WAITALL) == expected
                tnc.sendall(encode(0, DATA, b"down"))
                assert hear(radio, 1) == [b"down"]
            with pytest.raises(OSError, match="gone away"):
                hear(radio, 1)
    unstated = make_radio(spec.removesuffix(",tail=30ms"))
    assert unstated.airtime_s(64) - radio.airtime_s(64) == pytest.approx(0.070)


def test_a_tnc_that_is_not_there_says_so():
    with socket.socket() as deaf, pytest.raises(OSError, match="start the TNC"):
        deaf.bind(("127.0.0.1", 0))
        make_radio(f"kiss:device=tcp://127.0.0.1:{deaf.getsockname()[1]},rate=1200").open()
