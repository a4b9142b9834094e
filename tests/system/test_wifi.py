"""The Wi-Fi radios and their scripts on Linux's own Wi-Fi stack."""

import json
from functools import partial

import pytest

from freshslot_agent.protocol.frame import OVERHEAD_BYTES
from support.live import Lab, line
from support.two_hops import TwoHops, affordable_slot_ms
from support.wifi_vm import NODES, WifiVm

pytestmark = pytest.mark.timeout(600)

# Places in the 2.4 GHz band's table of rates.
RATE_1M, RATE_12M, RATE_24M = 0, 6, 8
ASK_RADIO = (
    "python3 -c 'from freshslot_agent.radios.registry import *; "
    'radio = make_radio("udp:interface=wlan"); {}\''
)


@pytest.fixture(scope="module")
def vm(tmp_path_factory):
    with WifiVm(tmp_path_factory.mktemp("wifi")) as vm:
        vm.boot()
        yield vm


def how_sent(air):
    return {(frame["rate_index"], frame["tries_allowed"], frame["no_ack"]) for frame in air}


@pytest.mark.parametrize(
    ("script", "options", "mtu", "rate"),
    [("ibss.sh", ",mode=broadcast", 1472, RATE_1M), ("monitor.sh", ",rate=24M", 1400, RATE_24M)],
    ids=["ibss", "injection"],
)
def test_three_agents_relay_full_frames_and_the_estimates_follow_the_loss(
    vm, tmp_path, script, options, mtu, rate
):
    slot_ms = affordable_slot_ms()
    spec = f"{vm.set_up(script)}{options},latency={slot_ms * 3 // 2}ms"  # the emulated air is slow
    with Lab(tmp_path) as lab, vm.agents(lab.endpoint, spec):
        run = TwoHops(lab, NODES, slot_ms, mtu - OVERHEAD_BYTES)
        run.check_that_estimates_follow(*(partial(vm.set_loss, loss) for loss in (0, 0.7, 1)))
    air = vm.take_air_log()
    assert {0, 1} <= {frame["sender"] for frame in air if frame["bytes"] > mtu}
    assert how_sent(air) == {(rate, 1, True)}


def test_paced_carries_payloads_as_unicasts_on_5_ghz(vm, tmp_path):
    spec = vm.set_up("ibss.sh", "--frequency 5180 --country DE")
    vm.set_loss(0.2)
    payload = "".join(f"{number:04}" for number in range(250))
    flow = f", sampling: application, payload: {len(payload)}"
    scenario = line(*NODES, slot=f"{affordable_slot_ms()}ms", reliability=0.8, flow=flow)
    agent = "python3 -m freshslot_agent"
    try:
        with Lab(tmp_path) as lab, vm.agents(lab.endpoint, spec):
            daemon = lab.run(lab.scenario(scenario), "--policy", "paced")
            daemon.wait_for_slots(1, timeout_s=180)
            vm.run(f"{agent} publish --node n0 {payload}")
            assert vm.run(f"{agent} subscribe --node n2 --count 1 --timeout 90s") == payload
        # The log also holds probes, which are broadcasts.
        unicasts = [frame for frame in vm.take_air_log() if not frame["no_ack"]]
        assert {(0, 1), (1, 2)} <= {(each["sender"], *each["heard"]) for each in unicasts}
        assert all(frame["tries_allowed"] > 1 for frame in unicasts)
        assert (
            vm.run(ASK_RADIO.format("radio.open(); print(round(radio.airtime_s(64), 6))"), 0)
            == "0.000642"
        )
    finally:
        vm.run("iw reg set 00")


def test_slots_carry_a_payload_as_a_timed_unicast_in_parts(vm, tmp_path):
    spec = vm.set_up("ibss.sh")
    vm.set_loss(0.2)
    payload = "".join(f"{number:04}" for number in range(1000))
    flow = f", sampling: application, payload: {len(payload)}"
    scenario = line(*NODES, slot="auto", reliability=0.8, flow=flow, more="guard: 30ms\n")
    agent = "python3 -m freshslot_agent"
    with Lab(tmp_path) as lab, vm.agents(lab.endpoint, f"{spec},mode=unicast"):
        daemon = lab.run(lab.scenario(scenario), "--policy", "age-debt")
        daemon.wait_for_slots(1, timeout_s=180)
        choice = daemon.state()["mode_choice"]
        vm.take_air_log()
        vm.run(f"{agent} publish --node n0 $(seq -s '' -f %04g 0 999)")
        assert vm.run(f"{agent} subscribe --node n2 --count 1 --timeout 90s") == payload
    assert choice["unicast"] and "4032 bytes in parts" in choice["text"], choice
    air = vm.take_air_log()
    assert {(0, 1), (1, 2)} <= {(each["sender"], *each["heard"]) for each in air}
    assert all(frame["tries_allowed"] > 1 and not frame["no_ack"] for frame in air)


def test_power_save_is_found_and_the_script_turns_it_off(vm):
    ask = ASK_RADIO.format("print(radio.advice())")
    vm.run("ip link set wlan down; iw dev wlan set type managed; ip link set wlan up", 0)
    vm.run("iw dev wlan set power_save on", 0)
    assert "iw dev wlan set power_save off" in vm.run(ask, 0)
    vm.run("/wifi/ibss.sh wlan 10.77.0.1/24", 0)
    assert vm.run(ask, 0) == "[]"


def test_broadcast_loses_more_than_unicast_which_is_retried(vm):
    spec = vm.set_up("ibss.sh")
    assert vm.exchange(f"{spec},mode=multicast", 5)[1:] == [5, 0]
    vm.set_loss(0.5)
    assert 10 <= vm.exchange(spec, 50, 200)[1] <= 38
    assert how_sent(vm.take_air_log()) == {(RATE_1M, 1, True)}
    vm.run("ip route add 10.77.0.2 via 10.77.0.98", 0)  # Unicasts must ignore routes like this.
    assert vm.exchange(f"{spec},mode=unicast", 50, 200)[1] >= 45
    retried = {tries > 1 and not no_ack for _, tries, no_ack in how_sent(vm.take_air_log())}
    assert retried == {True}


def test_a_mesh_does_not_relay_by_itself(vm):
    assert vm.exchange(vm.set_up("mesh.sh", "--rate 12"), 5)[1:] == [5, 0]
    assert how_sent(vm.take_air_log()) == {(RATE_12M, 1, True)}


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("ibss.sh lo 10.77.0.1/24", 2, "not a Wi-Fi interface"),
        ("ibss.sh wlan 10.77.0.1", 2, "with its prefix"),
        ("mesh.sh wlan 10.77.0.1/24 --frequency 6", 2, "is in MHz"),
        ("monitor.sh wlan --frequency 5180", 1, "no country is set"),
    ],
)
def test_a_script_says_what_is_wrong(vm, command, status, message):
    actual, output = vm.attempt(f"/wifi/{command}", 2)
    assert (actual, message in output) == (status, True), output


def test_a_script_leaves_the_interface_of_your_login_alone(vm):
    vm.run("/wifi/ibss.sh wlan 10.77.0.3/24 && ip route add default dev wlan", 2)
    status, output = vm.attempt("/wifi/monitor.sh wlan", 2)
    assert (status, "--force" in output) == (1, True)
    assert "type IBSS" in vm.run("iw dev wlan info", 2)
    vm.run("/wifi/monitor.sh wlan --force", 2)


def test_a_script_clears_a_p2p_device_and_owns_up_to_what_a_pis_driver_ignores(vm):
    vm.run("iw dev wlan interface add p2p type __p2pdev", 2)
    output = vm.run("PATH=/as_a_pi:$PATH /wifi/ibss.sh wlan 10.77.0.3/24 --rate 6 --force", 2)
    assert "P2P-device" not in vm.run("iw dev", 2)
    assert "ignores --rate" in output
    assert "chose the cell 9a:00:00:00:00:01" in output
    assert output.endswith("--radio udp:interface=wlan")
    assert vm.run("/wifi/ibss.sh wlan 10.77.0.3/24 --rate 6", 2) == (
        "ready for: freshslot-agent --radio udp:interface=wlan,rate=6M"
    )


def test_radios_notice_their_cell_their_carrier_and_a_changed_monitor(vm):
    vm.run("/wifi/ibss.sh wlan 10.77.0.3/24 --force", 2)
    seen = json.loads(vm.run("python3 /changes.py", 2))
    assert seen.pop("cell").startswith("02:66:73:")
    expected = {
        "another cell": "Wi-Fi cell (BSSID) of wlan went from 02:66:73:",
        "no cell": "wlan has no carrier",
        "an untouched monitor": "no fault",
        "down": "wlan is down",
        "another mode": "wlan has no carrier",
        "made again": "the index of wlan went from",
    }
    for change, words in expected.items():
        assert words in seen[change], change
