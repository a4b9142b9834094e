"""What reliable messages and bridges cost: python tests/benchmarks/application_costs.py PART.

`delay` compares a reliable message with a plain update, in virtual time. `bridges` compares the age
through each bridge with the age through `Client`. `memory` publishes ten times as much as the
flow carries. The exit status is 1 if a figure misses its limit.
"""

import argparse
import contextlib
import itertools
import logging
import os
import random
import socket
import struct
import sys
import tempfile
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from freshslot_agent import Client, QueueFullError
from support.bridges import GuideSection, start_broker, zenoh_program
from support.harness.messaging import line_bed, median_delay_s, median_wait_s
from support.harness.networks import TIMETABLE
from support.live import Lab, resident_bytes

ONE_HOP = """
slot: 10ms
links: [{between: [drone, base]}]
flows:
  - {name: down, source: drone, to: base, sampling: application}
  - {name: up, source: base, to: drone, sampling: application}
"""
"""On one lossless hop the age is least, so a bridge's share of it is greatest."""
TIME = struct.Struct("d")
SETTLING_S = 3


def delay(seconds):
    logging.disable()
    ratios = []
    for case in itertools.product(("age-debt", TIMETABLE, "paced"), (True, False), (2, 20, 50)):
        policy, has_return, rate_hz = case
        plain, reliable = (line_bed(has_return=has_return, policy=policy) for _ in range(2))
        plain_s = median_delay_s(plain, False, rate_hz, seconds)
        reliable_s = median_delay_s(reliable, True, rate_hz, seconds)
        ratios.append(reliable_s / plain_s)
        print(
            f"{policy:<22} {'two flows' if has_return else 'one flow':<9} {rate_hz:>2} Hz: plain "
            f"{plain_s * 1e3:5.1f} ms, reliable {reliable_s * 1e3:5.1f} ms, {ratios[-1]:.2f} times"
            f" ({reliable_s / median_wait_s(plain):.2f} if overtaken updates count)"
        )
    return max(ratios) <= 2


@contextlib.contextmanager
def one_hop():
    with tempfile.TemporaryDirectory() as folder, Lab(folder) as lab:
        os.environ["TMPDIR"] = folder
        agents = [lab.agent(name) for name in ("drone", "base")]
        lab.run(lab.scenario(ONE_HOP)).wait_for_slots(1)
        yield lab, agents


# Each of these opens the two ends of a path. It hands what arrives to `note`, and returns the
# function that sends.


def in_thread(stack, poll):
    stop = threading.Event()

    def keep_polling():
        while not stop.is_set():
            poll()

    thread = threading.Thread(target=keep_polling)
    thread.start()
    stack.callback(thread.join)
    stack.callback(stop.set)


def open_client(lab, stack, note):
    source, sink = (stack.enter_context(Client(name)) for name in ("drone", "base"))
    in_thread(stack, lambda: (it := sink.receive(timeout_s=0.1, topic="")) and note(it.payload))
    return source.publish


def open_udp(lab, stack, note, heading="UDP", ports=(5000, 5001)):
    guide, program = GuideSection(lab, heading), socket.socket(type=socket.SOCK_DGRAM)
    stack.enter_context(program).bind(("127.0.0.1", guide.ports[ports[1]]))
    program.settimeout(0.1)
    guide.start_bridges()

    def poll():
        with contextlib.suppress(TimeoutError):
            note(program.recv(100))

    in_thread(stack, poll)
    return lambda data: program.sendto(data, ("127.0.0.1", guide.ports[ports[0]]))


def open_mavlink(lab, stack, note):
    from pymavlink.dialects.v20.common import MAVLink

    mav = MAVLink(None, 1, 1)

    def unwrap(packet):
        note(mav.decode(bytearray(packet)).time_unix_usec.to_bytes(8, "little"))

    send = open_udp(lab, stack, unwrap, "MAVLink", (14540, 14550))
    return lambda data: send(mav.system_time_encode(int.from_bytes(data, "little"), 0).pack(mav))


def open_mqtt(lab, stack, note):
    from paho.mqtt import client as paho

    guide, programs = GuideSection(lab, "MQTT"), []
    for port in (guide.ports[1883], guide.ports[1884]):
        # Nagle's algorithm between the far broker and its subscriber is no part of a bridge.
        start_broker(lab, port, is_logging=False, is_prompt=port == guide.ports[1884])
        programs.append(program := paho.Client(paho.CallbackAPIVersion.VERSION2))
        program.connect("127.0.0.1", port)
        program.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        program.loop_start()
        stack.callback(program.loop_stop)
        stack.callback(program.disconnect)
    guide.start_bridges(sign="connected to the broker")
    programs[1].on_message = lambda _, __, message: note(message.payload)
    programs[1].subscribe("sensors/#")
    return lambda data: programs[0].publish("sensors/time", data)


def open_zenoh(lab, stack, note):
    guide = GuideSection(lab, "Zenoh")
    guide.start_bridges(sign="Zenoh is open")
    source, sink = (stack.enter_context(zenoh_program(guide.ports[p])) for p in (7447, 7448))
    sink.declare_subscriber("robot/**", lambda sample: note(sample.payload.to_bytes()))
    return lambda data: source.put("robot/time", data)


def mean_age_s(open_path, seconds):
    """Return the age at the far program, averaged over time, at 100 samples a second."""
    arrivals, rng = [], random.Random(0)
    with one_hop() as (lab, _), contextlib.ExitStack() as stack:
        send = open_path(
            lab, stack, lambda it: arrivals.append((time.monotonic(), *TIME.unpack(it)))
        )
        due = began = time.monotonic()
        while due < began + SETTLING_S + seconds:
            send(TIME.pack(time.monotonic()))
            due += rng.uniform(0.005, 0.015)
            time.sleep(max(0, due - time.monotonic()))
    arrivals = [each for each in arrivals if each[0] > began + SETTLING_S]
    area = sum(
        (end - start) * ((start + end) / 2 - sampled)
        for (start, sampled), (end, _) in itertools.pairwise(arrivals)
    )
    return area / (arrivals[-1][0] - arrivals[0][0])


def bridges(seconds):
    direct_s, shares = mean_age_s(open_client, seconds), []
    print(f"Client  {direct_s * 1e3:5.1f} ms")
    for open_path in (open_udp, open_mavlink, open_mqtt, open_zenoh):
        age_s = mean_age_s(open_path, seconds)
        shares.append(age_s / direct_s - 1)
        kind = open_path.__name__.removeprefix("open_")
        print(f"{kind:<8}{age_s * 1e3:5.1f} ms, {shares[-1]:+.1%}", flush=True)
    return max(shares) < 0.1


def memory(seconds):
    """The flow carries at most 100 frames a second, and gets 1,000 samples and 1,000 messages."""
    payload, refused, readings = bytes(1000), 0, []
    with one_hop() as (_, agents), Client("drone") as drone, contextlib.ExitStack() as stack:
        base = stack.enter_context(Client("base"))
        in_thread(stack, lambda: base.receive(timeout_s=0.1))
        began = time.monotonic()
        for count in range(1, round(1000 * (SETTLING_S + seconds)) + 1):
            drone.publish(payload, topic=f"sensor/{count % 4}")
            try:
                drone.publish(payload, reliable=True)
            except QueueFullError:
                refused += 1
            if count % 1000 == 0 and count >= 1000 * SETTLING_S:
                readings.append([resident_bytes(agent.pid) / 1e6 for agent in agents])
            time.sleep(max(0, began + count / 1000 - time.monotonic()))
        rate = count / (time.monotonic() - began)
    print(f"{rate:.0f} of each a second; {refused} of {count} messages refused for a full queue")
    series = list(zip(*readings, strict=True))
    for name, each in zip(("source", "destination"), series, strict=True):
        print(f"{name:<12}{each[0]:.1f} MB after {SETTLING_S} s, and at most {max(each):.1f} MB")
    return all(max(each) - each[0] < 1 for each in series)


def main():
    parts = {part.__name__: part for part in (delay, bridges, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seconds", type=float, default=30, help="the length of each measurement")
    asked = parser.parse_args()
    return int(not parts[asked.part](asked.seconds))


if __name__ == "__main__":
    sys.exit(main())
