"""Unmodified programs talk through the guide's bridges, over three hops that each lose 30%."""

import contextlib
import os
import socket
import subprocess
import threading
import time
from collections import defaultdict
from signal import SIGTERM

import pytest
import zenoh

from freshslot_agent import Client, DeliveryError
from freshslot_agent.bridges.base import Drops, HostPort
from freshslot_agent.bridges.mavlink import MavlinkBridge
from support.bridges import SCENARIO, GuideSection, start_broker, zenoh_program
from support.live import AGENT, PATIENCE_S, Lab, wait_until

os.environ["MAVLINK20"] = "1"
from pymavlink import mavutil

TELEMETRY = ("HEARTBEAT", "ATTITUDE", "GLOBAL_POSITION_INT", "SYS_STATUS")


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Lab(tmp_path_factory.mktemp("br")) as lab, pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", lab.env["TMPDIR"])
        lab.agents = {name: lab.agent(name) for name in ("drone", "near", "far", "base")}
        lab.daemon = lab.run(lab.scenario(SCENARIO), "--impose", "loss")
        lab.daemon.wait_for_slots(1)
        yield lab


@pytest.fixture
def lab(network):
    """What a test starts ends with it."""
    earlier = len(network.processes)
    yield network
    started = [it for it in network.processes[earlier:] if it not in network.agents.values()]
    for process in started:
        if process.running:
            process.signal(SIGTERM)
    for process in started:
        process.wait()


def restart_agents(lab, *names):
    for name in names:
        lab.agents[name].kill()
    for name in names:
        lab.daemon.wait_for_node(name, "down")
        lab.agents[name] = lab.agent(name)
    for name in names:
        lab.daemon.wait_for_node(name)


def fly(link, commands, mission, stop):
    """Be a vehicle that sends telemetry, notes commands, and asks for each mission item once."""
    mav, tick, count = link.mav, 0, 0
    while not stop.wait(0.01):
        tick += 1
        mav.attitude_send(tick, 0, 0, 0, 0, 0, 0)
        if tick % 10 == 0:
            mav.global_position_int_send(tick, *[0] * 8)
        if tick % 50 == 1:
            mav.heartbeat_send(2, 3, 0, 0, 0)
            mav.sys_status_send(*[0] * 13)
        while message := link.recv_msg():
            kind = message.get_type()
            if kind == "SET_MODE":
                commands.append(message.custom_mode)
            elif kind == "COMMAND_LONG":
                commands.append(int(message.param2))
                mav.command_ack_send(message.command, 0)
            elif kind == "MISSION_COUNT":
                count = message.count
            elif kind == "MISSION_ITEM_INT":
                mission.append(message.x)
            if kind.startswith("MISSION") and len(mission) < count:
                mav.mission_request_int_send(255, 0, len(mission))
            elif kind.startswith("MISSION"):
                mav.mission_ack_send(255, 0, 0)


def test_mavlink_commands_and_a_mission_arrive_while_all_telemetry_flows(lab):
    guide = GuideSection(lab, "MAVLink")
    station = mavutil.mavlink_connection(f"udpin:127.0.0.1:{guide.ports[14550]}")
    guide.start_bridges()
    vehicle = mavutil.mavlink_connection(f"udpout:127.0.0.1:{guide.ports[14540]}", source_system=1)
    commands, mission, stop, heard = [], [], threading.Event(), defaultdict(list)
    station.message_hooks.append(lambda _, it: heard[it.get_type()].append(time.monotonic()))
    flight = threading.Thread(target=fly, args=(vehicle, commands, mission, stop))
    flight.start()

    def expect(kind):
        message = station.recv_match(type=kind, blocking=True, timeout=PATIENCE_S)
        assert message, f"no {kind}"
        return message

    try:
        expect("HEARTBEAT")
        began = time.monotonic()
        for number in range(0, 200, 2):
            station.mav.set_mode_send(1, 1, number)
            station.mav.command_long_send(1, 0, 400, 0, 1, number + 1, 0, 0, 0, 0, 0)
        for _ in range(100):
            expect("COMMAND_ACK")
        station.mav.mission_count_send(1, 0, 50)
        for _ in range(50):
            item = expect("MISSION_REQUEST_INT").seq
            station.mav.mission_item_int_send(1, 0, item, 3, 16, *[0] * 6, 1000 + item, 0, 10)
        expect("MISSION_ACK")
        ended = time.monotonic()
    finally:
        stop.set()
        flight.join()
        station.close()
        vehicle.close()
    assert commands == list(range(200))
    assert mission == list(range(1000, 1050))
    for kind in TELEMETRY:
        quarters = {int(4 * (at - began) / (ended - began)) for at in heard[kind]}
        assert quarters >= {0, 1, 2, 3}, kind
    assert lab.daemon.metric("grants_total", fate="lost") > 100


def test_a_mavlink_packet_may_span_datagrams_and_one_cut_short_swallows_no_other():
    mav, drops = mavutil.mavlink.MAVLink(None, 1, 1), Drops()
    command = mav.command_long_encode(1, 1, 400, *[1] * 8).pack(mav)
    with contextlib.closing(MavlinkBridge(drops, HostPort("127.0.0.1", 0), True)) as bridge:
        datagrams = [command[:20], command[20:], command[:12], command, command]
        passed = [item.payload for each in datagrams for item in bridge.translate(each, 0)]
    assert passed == [command] * 3
    assert drops.counts() == {"malformed": 1}


def test_udp_bridges_outlast_their_agents_and_count_what_they_refuse(lab):
    guide = GuideSection(lab, "UDP")
    with socket.socket(type=socket.SOCK_DGRAM) as program:
        program.bind(("127.0.0.1", guide.ports[5001]))
        program.settimeout(0.1)
        bridges = guide.start_bridges()

        def echoes(text):
            program.sendto(text, ("127.0.0.1", guide.ports[5000]))
            try:
                return program.recv(100) == text
            except TimeoutError:
                return False

        wait_until(lambda: echoes(b"before"))
        restart_agents(lab, "drone", "base")
        wait_until(lambda: echoes(b"after"))
    with Client("drone") as drone:
        wait_until(
            lambda: (
                drone.publish(b"for nobody")
                or lab.daemon.metric("node_events_total", node="base", event="bridge_drops")
            )
        )
    assert [bridge.stop() for bridge in bridges] == [0, 0]
    assert "no program listens" in bridges[1].log()


def mosquitto_pub(port, topic, lines, qos):
    words = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-t", topic, "-q", str(qos), "-l"]
    text = "".join(f"{line}\n" for line in lines)
    subprocess.run(words, input=text, text=True, check=True, timeout=PATIENCE_S)


def test_mqtt_loses_no_acknowledged_message_when_the_brokers_restart(lab):
    guide = GuideSection(lab, "MQTT")
    ports = guide.ports[1883], guide.ports[1884]
    brokers = [start_broker(lab, port) for port in ports]
    guide.start_bridges("--topic", "both/#", "--topic", "+/ways", sign="connected to the broker")
    logger = lab.start("sub", *guide.commands[2])
    watchers = [lab.start("sub", "mosquitto_sub", "-p", port, "-t", "both/#") for port in ports]
    brokers[0].wait_for_log("Sending SUBACK", 4)
    brokers[1].wait_for_log("Sending SUBACK", 5)
    assert lab.start("pub", *guide.commands[3]).wait() == 0
    mosquitto_pub(ports[1], "both/ways", ["once"], qos=0)
    mosquitto_pub(ports[1], "both/ways", ["only"], qos=1)
    wait_until(lambda: logger.output() and all("only" in it.output() for it in watchers))

    mosquitto_pub(ports[0], "sensors/count", range(100), qos=1)
    brokers[0].stop()
    brokers[1].stop()
    start_broker(lab, ports[0])
    mosquitto_pub(ports[0], "sensors/count", range(100, 200), qos=2)
    start_broker(lab, ports[1])
    wait_until(lambda: "199" in logger.output())
    # QoS 1 lets the broker itself repeat what it was sending when it stopped.
    assert list(dict.fromkeys(logger.output().split())) == ["open", *map(str, range(200))]
    assert [sorted(it.output().split()) for it in watchers] == [["once", "only"]] * 2


def test_mqtt_waits_for_the_subscribers_of_a_broker_that_has_forgotten_them(lab):
    guide = GuideSection(lab, "MQTT")
    start_broker(lab, guide.ports[1883])
    broker = start_broker(lab, guide.ports[1884], is_persistent=False)
    bridges = guide.start_bridges(sign="connected to the broker")
    logger = lab.start("sub", *guide.commands[2])
    broker.wait_for_log("Sending SUBACK", 2)
    broker.kill()
    bridges[1].wait_for_log("no MQTT 5 broker answers")
    mosquitto_pub(guide.ports[1883], "sensors/count", range(20), qos=1)
    start_broker(lab, guide.ports[1884], is_persistent=False)
    wait_until(lambda: "19" in logger.output())
    assert logger.output().split() == list(map(str, range(20)))


def test_zenoh_samples_cross_unchanged_and_never_come_back(lab):
    guide = GuideSection(lab, "Zenoh")
    bridges = guide.start_bridges("--key", "robot/**", sign="Zenoh is open")
    got, at_home = defaultdict(list), []
    with zenoh_program(guide.ports[7447]) as robot, zenoh_program(guide.ports[7448]) as desk:
        desk.declare_subscriber("robot/**", lambda it: got[str(it.key_expr)].append(it))
        robot.declare_subscriber("robot/log", at_home.append)
        pose = bytes(range(256))
        extras = {"encoding": zenoh.Encoding.APPLICATION_CDR, "attachment": b"id"}
        wait_until(lambda: robot.put("robot/pose", pose, **extras) or got["robot/pose"])
        for number in range(50):
            robot.put("robot/log", str(number))
        wait_until(lambda: len(got["robot/log"]) >= 50)
        lab.daemon.wait_for_slots(50)
    assert [it.payload.to_string() for it in got["robot/log"]] == list(map(str, range(50)))
    assert len(at_home) == 50
    first = got["robot/pose"][0]
    assert (first.payload.to_bytes(), first.attachment.to_bytes()) == (pose, b"id")
    assert first.encoding == zenoh.Encoding.APPLICATION_CDR
    sockets = subprocess.run(["ss", "-Hlntup"], capture_output=True, text=True, check=True).stdout
    bound = [line.split()[4] for line in sockets.splitlines() if f"pid={bridges[0].pid}," in line]
    assert bound == [f"127.0.0.1:{guide.ports[7447]}"]


def test_the_commands_carry_topics_and_messages_and_tell_of_an_expired_one(lab):
    def agent(*words):
        return lab.command(*words, program=AGENT)

    assert agent("publish", "--node=base", "--topic=mode", "auto").returncode == 0
    sent = agent("publish", "--node=base", "--topic=orders", "--reliable", "land")
    assert sent.returncode == 0, sent.stderr
    for topic, text in (("orders", "land\n"), ("mode", "auto\n")):
        assert agent("subscribe", "--node=drone", f"--topic={topic}", "--count=1").stdout == text
    late = agent("publish", "--node=base", "--reliable", "--lifetime=300ms", "arm")
    assert late.returncode == 1
    assert "expired" in late.stderr
    lab.daemon.wait_for_metric("node_events_total", node="base", event="failed_messages")
    status = lab.command("status", "--metrics", lab.daemon.address).stdout
    assert "failed messages 1 at base" in status


def test_a_publisher_is_told_that_its_agent_has_restarted(lab):
    with Client("base") as base:
        number = base.publish(b"unread", topic="nobody", reliable=True, lifetime_s=60)
        restart_agents(lab, "base")
        with pytest.raises(DeliveryError, match="the agent restarted") as caught:
            base.flush()
    assert caught.value.numbers == (number,)
