"""Measured age under freshslot against plain UDP, on the same shared, rate-limited channel.

Run: python tests/benchmarks/plain_udp.py [SCENARIO ...]

Everything runs in real time, over UDP sockets, through the channel of support/shared_channel.py.
One meter serves all: each payload carries its time of sampling, and is read at its destination.
The contestants run at the same time, each on its own copy of the channel. `long run` is the same
UDP sender in virtual time, over 30,000 frames. The defaults take about three minutes.
"""

import argparse
import math
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from freshslot.scenario._load import load_scenario
from freshslot.scenario._write import dump_scenario
from freshslot_agent import Client
from freshslot_agent.node._config import _SHARE_OF_WINDOW_ON_AIR
from freshslot_agent.protocol._frame import OVERHEAD_BYTES
from support import plain_udp
from support.live import Lab
from support.shared_channel import Settings, airtime_s, running_channel

GUARD_S = 0.001
SAMPLE_PERIOD_S = 0.01
WIFI_ATTEMPTS = 7


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=["star-10", "line-8-lossy", "mesh-9"])
    parser.add_argument("--seconds", type=float, default=40, help="measured, for each scenario")
    parser.add_argument("--warm-up", type=float, default=8, help="seconds before that")
    parser.add_argument("--rate", type=float, default=500e3, help="of the channel, in bit/s")
    parser.add_argument("--payload", type=int, default=1000, help="bytes")
    parser.add_argument("--queue", type=int, default=20, help="frames that each node can queue")
    parser.add_argument("--policy", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.scenarios:
        compare(fed_by_applications(load_scenario(name), args), args)


def fed_by_applications(scenario, args):
    """With the shortest slot that carries the payload in one frame."""
    if len(scenario.pairs) != len(scenario.flows) or scenario.interference.type != "single":
        sys.exit(f"{scenario.name}: the comparison needs unicast flows and `interference: single`")
    frame_s = airtime_s(args.payload + OVERHEAD_BYTES, args.rate)
    slot_s = math.ceil((frame_s / _SHARE_OF_WINDOW_ON_AIR + 2 * GUARD_S) * 1e4 + 0.1) / 1e4
    sampling = scenario.flows[0].sampling.model_copy(update={"type": "application"})
    fed = {"payload_bytes": args.payload, "sampling": sampling}
    flows = tuple(flow.model_copy(update=fed) for flow in scenario.flows)
    return scenario.model_copy(update={"slot_s": slot_s, "guard_s": GUARD_S, "flows": flows})


def compare(scenario, args):
    number = {node.name: n for n, node in enumerate(scenario.nodes)}
    links = {(number[it.sender], number[it.receiver]): it.reliability for it in scenario.links}
    routes = [
        plain_udp.Route(
            plain_udp.least_etx_path(links, number[flow.source], number[to.node]), to.weight
        )
        for flow, to in scenario.pairs
    ]
    once = Settings(links, args.rate, args.queue, attempts=1, seed=args.seed)
    retried = once._replace(attempts=WIFI_ATTEMPTS)
    with ExitStack() as stack:
        pool = stack.enter_context(ProcessPoolExecutor(3))
        searches = [
            pool.submit(plain_udp.best_periods_s, settings, routes, args.payload)
            for settings in (once, retried)
        ]
        rivals = {
            "UDP flat out": (once, None),
            "UDP at its best fixed rate": (once, searches[0].result()),
            "UDP at its best fixed rate, link retries": (retried, searches[1].result()),
        }
        lab = stack.enter_context(Lab(stack.enter_context(tempfile.TemporaryDirectory())))
        port = stack.enter_context(running_channel(once))
        daemon, sockets = start_freshslot(lab, scenario, port, args)
        timing = (args.warm_up, args.seconds)
        runs = [
            pool.submit(plain_udp.live_age_s, settings, routes, periods_s, args.payload, *timing)
            for settings, periods_s in rivals.values()
        ]
        ours_s = applications_age_s(scenario, sockets, args)
        summary = daemon.summary()
        ages_s = [run.result() for run in runs]
    print(
        f"{scenario.name}: policy {summary['policy']}, slot {1000 * scenario.slot_s:.1f} ms, "
        f"lag at most {summary['max_lag']}, "
        f"{summary['missed']} of {summary['grants']} grants missed"
    )
    print(f"  {'weighted mean age':<42}{'measured':>10}{'/ freshslot':>13}{'long run':>11}")
    print(f"  {'freshslot':<42}{1000 * ours_s:>7.0f} ms")
    for (label, (settings, periods_s)), age_s in zip(rivals.items(), ages_s, strict=True):
        long_run_s = plain_udp.simulated_age_s(settings, routes, periods_s, args.payload)
        print(
            f"  {label:<42}{1000 * age_s:>7.0f} ms{age_s / ours_s:>13.2f}"
            f"{1000 * long_run_s:>8.0f} ms",
            flush=True,
        )


def start_freshslot(lab, scenario, port, args):
    """The real daemon, and an agent process for each node."""
    sockets = {node.name: lab.folder / f"{n}.sock" for n, node in enumerate(scenario.nodes)}
    for n, (node, path) in enumerate(sockets.items()):
        radio = f"support.shared_channel:ChannelRadio:node={n},port={port},rate={args.rate}"
        lab.agent(node, f"--socket={path}", radio=radio)
    daemon = lab.run(lab.scenario(dump_scenario(scenario)), f"--policy={args.policy}")
    daemon.wait_for_metric("nodes", len(sockets), state="up")
    return daemon, sockets


def applications_age_s(scenario, sockets, args):
    stop = threading.Event()

    def subscribe(flow, to):
        arrivals = []
        with Client(socket_path=sockets[to.node]) as client:
            while not stop.is_set():
                if update := client.receive(flow.name, timeout_s=0.5):
                    arrivals.append((time.monotonic(), update.payload))
        return arrivals

    start_s = time.monotonic()
    weights, from_s = [to.weight for _, to in scenario.pairs], start_s + args.warm_up
    meter = plain_udp.AgeMeter(weights, start_s, from_s, from_s + args.seconds)
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(len(scenario.pairs)))
        stack.callback(stop.set)
        subscribers = [threads.submit(subscribe, *pair) for pair in scenario.pairs]
        sources = [
            stack.enter_context(Client(socket_path=sockets[flow.source])) for flow in scenario.flows
        ]
        while (round_s := time.monotonic()) < meter.until_s:
            for n, (flow, client) in enumerate(zip(scenario.flows, sources, strict=True)):
                now_s = time.monotonic()
                client.publish(
                    plain_udp.sample(n, now_s, args.payload), flow.name, sampled_at=now_s
                )
            time.sleep(max(0, round_s + SAMPLE_PERIOD_S - time.monotonic()))
    for subscriber in subscribers:
        for arrived_s, payload in subscriber.result():
            meter.arrived(arrived_s, payload)
    return meter.mean_age_s()


if __name__ == "__main__":
    main()
