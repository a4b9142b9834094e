"""When a fleet does what is due, on a clock that only its actions move."""

import itertools
import random
from collections import deque
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from freshslot_agent.node.outputs import Transmit
from freshslot_agent.protocol.frame import Fragment, Frame, Peer
from freshslot_agent.protocol.messages import RADIO_FAILED, TRANSMITTED, Sent
from freshslot_agent.radios.receipts import Receipts
from freshslot_agent.runtime import station as station_module
from freshslot_sim import fleet as fleet_module
from freshslot_sim.air import Channel, Signal
from freshslot_sim.model_air import InterferenceRule, ModelAir


def test_a_frame_waits_for_one_chore_and_not_for_all_that_are_overdue(monkeypatch):
    clock, stop, done = SimpleNamespace(us=0), SimpleNamespace(requested=False), []
    monkeypatch.setattr(fleet_module, "monotonic_us", lambda: clock.us)
    fleet = fleet_module.Fleet({}, "", ModelAir({}, InterferenceRule()), random.Random(0))

    def chore():
        done.append("chore")
        clock.us, stop.requested = clock.us + 100, True

    for _ in range(4):
        fleet.chores.add(0, chore)
    fleet.sendings.add(50, lambda: done.append("frame"))
    fleet.run(stop)
    fleet.reactor.close()
    assert done == ["chore", "frame", "chore", "chore", "chore"]


@pytest.fixture
def station(monkeypatch):
    """With a mock for its logic, and a clock that moves 10 µs at each reading."""
    readings = itertools.count(1000, 10)
    for module in (fleet_module, station_module):
        monkeypatch.setattr(module, "monotonic_us", lambda: next(readings))
    monkeypatch.setattr(station_module, "ControlLink", MagicMock())
    air = ModelAir({("a", "b"): Channel(random.Random(0), 1.0)}, InterferenceRule())
    fleet = fleet_module.Fleet({"b": None}, "", air, random.Random(0))
    station = fleet.stations["b"]
    station.node, station.service, station.clock_offset_us = MagicMock(), lambda: None, 0
    yield station
    fleet.reactor.close()


def test_a_node_is_told_how_long_a_frame_has_waited_for_its_turn(station):
    station._fleet.air.transmit(Signal("a", ["b"], b"frame", 0, 0, 100, 300))
    station._fleet._move_frames(1000)
    frame, now_us, waited_us = station.node.on_frame.call_args.args
    assert (frame, now_us - waited_us) == (b"frame", 300)


def test_a_beacon_does_not_leave_before_its_date(station):
    station.node.outputs = deque([Transmit(None, b"", [], 9000, 0, None, earliest_local_us=2000)])
    station.transmit = lambda *_: station.now_us()
    station.flush()
    _, sent_us, ready_us = station.node.on_transmitted.call_args.args
    assert ready_us < 1100 and 2000 <= sent_us < 2050


@pytest.mark.parametrize(("is_sent", "result"), [(True, TRANSMITTED), (False, RADIO_FAILED)])
def test_a_frame_counts_as_sent_only_if_the_bridge_says_so(station, is_sent, result):
    fleet, radio = station._fleet, MagicMock(gives_receipts=True, airtime_s=lambda size: 0.001)
    fleet.bridge = MagicMock(receipts=Receipts(radio), names={1: "b"})
    frame = Frame(0, 0, 1, 0, [Fragment(0, 0, False, 0, 1, b"")])
    transmit = Transmit(frame, b"frame", [Peer("a", None)], 9000, 1000, Sent(0, TRANSMITTED))
    station.node.outputs = deque([transmit])
    station.flush()
    station.node.on_transmitted.assert_not_called()
    radio.receipts.return_value = [(b"frame", is_sent)]
    fleet._tend(fleet.bridge)
    assert station.node.on_transmitted.call_args.args[:2] == (transmit, result)
