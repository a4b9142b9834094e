"""Real agents and applications under `links: discover`, whose base is switched off and on."""

import itertools
import time
from signal import SIGINT, SIGTERM

from freshslot_agent import Client
from support.live import Lab
from support.outage import absences_in

_SCENARIO = """
slot: 20ms
links: discover
lease: 10min
nodes: [base, r1, r2]
flows: [{name: pose, sources: all, to: all, sampling: application}]
"""


def longest_gap_s(sender, receiver, is_over):
    """Publish all along. No sample may come twice, or out of order."""
    arrivals_s, newest_s = [time.monotonic()], 0
    while not is_over(time.monotonic() - arrivals_s[0]):
        sender.publish(b"%f" % time.monotonic())
        if (update := receiver.receive(timeout_s=0.02)) is not None:
            assert float(update.payload) > newest_s
            newest_s = float(update.payload)
            arrivals_s.append(time.monotonic())
    return max(b - a for a, b in itertools.pairwise([*arrivals_s, time.monotonic()]))


def test_robots_go_on_without_the_base_whether_it_dies_or_reboots(tmp_path):
    with Lab(tmp_path) as lab:
        file, sockets = lab.scenario(_SCENARIO), {n: tmp_path / f"{n}.sock" for n in ("r1", "r2")}
        for name, socket in sockets.items():
            lab.agent(name, "--socket", socket)
        base, daemon = lab.agent("base"), lab.run(file)
        daemon.wait_for_slots(100)
        with Client(socket_path=sockets["r1"]) as r1, Client(socket_path=sockets["r2"]) as r2:
            longest_gap_s(r1, r2, lambda s: s > 2)
            daemon.kill()
            base.kill()
            gaps_s = [longest_gap_s(r1, r2, lambda s: s > 5)]

            lab.agent("base")
            daemon = lab.run(file, "--record", "second.fsr", wait=False)
            gaps_s.append(
                longest_gap_s(r1, r2, lambda s: s > 60 or daemon.log().count("of flooding") == 2)
            )
            gaps_s.append(longest_gap_s(r1, r2, lambda s: s > 4))
            daemon.signal(SIGTERM)
            gaps_s.append(longest_gap_s(r1, r2, lambda s: s > 3))
            summary = daemon.summary()

            daemon = lab.run(file)
            daemon.wait_for_metric("node_events_total", 2, node="r2", event="fallbacks")
            daemon.wait_for_slots(100)
            daemon.stop(SIGINT)
            longest_gap_s(r1, r2, lambda s: s > 1)
            assert longest_gap_s(r1, r2, lambda s: s > 2) >= 2
        assert max(gaps_s) < 1
        (told,) = (each for each in summary["flooded"] if each["flow"] == "pose/r1")
        assert told["seconds"] > 5 and told["updates"] > 25 and told["peak_age_seconds"] < 1
        assert sorted(text[:2] for text in absences_in(lab, "second.fsr")) == ["r1", "r2"]
