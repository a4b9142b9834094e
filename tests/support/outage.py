"""Real processes on lease, whose controller is killed and later restarted from its checkpoint."""

import csv
import itertools
import time
from typing import NamedTuple

from freshslot_agent import Client
from support.live import line
from support.tapped_radio import Tap

NAMES = ("cam", "near", "far", "base")
_SCENARIO = line(*NAMES, flow=", sampling: application", more="policy: timetable\nlease: 10min\n")


class Outage(NamedTuple):
    rates: tuple[float, float, float]
    """The subscriber's updates a second: before, without the controller, and while it returns."""
    runs: int
    clashes: int
    """Frames that left in another's slot, or before the frame of an earlier slot."""
    absences: list[str]
    """From the second controller's record."""
    summary: dict
    sent_after_stop: int


def _updates_per_s(cam, base, is_over):
    started_s, updates = time.monotonic(), 0
    while not is_over(time.monotonic() - started_s):
        cam.publish(b"%f" % time.monotonic())
        updates += base.receive(timeout_s=0.01) is not None
    return updates / (time.monotonic() - started_s)


def absences_in(lab, record):
    events = lab.command("export", record, "--table", "events", "-o", "-").stdout
    rows = csv.DictReader(events.splitlines())
    return [row["subject"] for row in rows if row["kind"] == "absence"]


def kill_and_restart(lab, before_s, without_s):
    taps = [Tap(lab.folder, name, lab.radio, log_heard=False) for name in NAMES]
    sockets = [lab.folder / f"{name}.sock" for name in NAMES]
    for name, tap, socket in zip(NAMES, taps, sockets, strict=True):
        lab.agent(name, "--socket", socket, radio=tap.radio)
    words = lab.scenario(_SCENARIO), "--impose", "topology", "--checkpoint", "state", "--record"
    daemon = lab.run(*words, "first.fsr")
    daemon.wait_for_slots(50)
    with Client(socket_path=sockets[0]) as cam, Client(socket_path=sockets[-1]) as base:
        rates = [_updates_per_s(cam, base, lambda s: s > before_s)]
        daemon.kill()
        rates.append(_updates_per_s(cam, base, lambda s: s > without_s))
        daemon = lab.run(*words, "second.fsr", wait=False)
        rates.append(
            _updates_per_s(cam, base, lambda s: s > 60 or daemon.log().count("without the") == 4)
        )
        _updates_per_s(cam, base, lambda s: s > 2)
        summary, stopped_s = daemon.summary(), time.monotonic()
        _updates_per_s(cam, base, lambda s: s > 1)
    frames = [seen.frame for seen in sorted(itertools.chain(*(tap.sent() for tap in taps)))]
    return Outage(
        tuple(rates),
        len({frame.run for frame in frames}),
        sum(later.slot <= earlier.slot for earlier, later in itertools.pairwise(frames)),
        absences_in(lab, "second.fsr"),
        summary,
        sum(len(tap.sent(stopped_s)) for tap in taps),
    )
