"""What all bridges share. tests/system/test_bridges.py runs them with their libraries."""

import subprocess
import sys
import threading
import time
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from freshslot_agent import InputError, RunError, Update
from freshslot_agent.bridges.agent_side import (
    MOST_WAITING_MESSAGES,
    BridgePublisher,
    BridgeSubscriber,
    choose_flows,
)
from freshslot_agent.bridges.base import Drops, Outgoing
from freshslot_agent.bridges.libraries import LIBRARIES, load_library
from support.live import AGENT

TWO_WAY = SimpleNamespace(publishes=True, subscribes=True)
FLOWS = [
    {"name": "down", "source": "drone", "to": ["base"], "sampling": "application"},
    {"name": "other", "source": "rover", "to": [], "sampling": "application"},
    {"name": "up", "source": "base", "to": ["drone"], "sampling": "application"},
]


@pytest.mark.parametrize("named", ["down", "up"])
def test_either_flow_names_both_directions(named):
    assert choose_flows(TWO_WAY, named, None, "drone", FLOWS) == ("down", ("up",))


def test_the_name_of_a_flow_with_several_sources_stands_for_each_of_them():
    poses = [
        {"name": f"pose/{name}", "source": name, "to": ["base", "r1"], "sampling": "application"}
        for name in ("r1", "r2")
    ]
    orders = {"name": "orders", "source": "base", "to": ["r1", "r2"], "sampling": "application"}
    flows = [*poses, orders]
    assert choose_flows(TWO_WAY, "pose", None, "base", flows) == ("orders", ("pose",))
    assert choose_flows(TWO_WAY, "pose", None, "r1", poses) == ("pose/r1", ("pose",))
    assert choose_flows(TWO_WAY, "pose", "orders", "r1", flows) == ("pose/r1", ("orders",))


def test_commands_for_one_robot_do_not_take_a_flow_to_all():
    pose = {"name": "pose", "source": "base", "to": ["drone", "rover"], "sampling": "application"}
    assert choose_flows(TWO_WAY, "down", None, "base", [pose, *FLOWS]).outgoing == "up"
    with pytest.raises(InputError, match=r"give --flow, .* 'pose', 'up'"):
        choose_flows(TWO_WAY, None, None, "base", [pose, *FLOWS])


def test_a_bridge_passes_on_no_message_that_is_older_than_its_own_lifetime():
    stop, emitted = threading.Event(), []
    updates = [Update("up", b"go", time.monotonic() - age_s) for age_s in (100, 10)]
    for update in updates:
        update.reliable = True
    bridge = Mock(drops=Drops(), is_lasting=lambda _: False)
    bridge.emit = lambda update, _: (emitted.append(update), stop.set())
    BridgeSubscriber(bridge, 60).run(Mock(receive=Mock(side_effect=updates)), stop)
    assert emitted == updates[1:]
    assert bridge.drops.counts() == {"stale": 1}


def test_a_wrong_flow_is_refused_with_the_right_ones():
    with pytest.raises(InputError, match="flows that do: 'down', 'other', 'up'"):
        choose_flows(TWO_WAY, "dwon", None, "drone", FLOWS)


def test_without_an_agent_a_bridge_keeps_a_bounded_backlog_and_counts_the_rest():
    drops = Drops()
    publisher = BridgePublisher(drops, None)
    for _ in range(MOST_WAITING_MESSAGES + 5):
        publisher.offer(Outgoing("pose", bytes(100), 0))
        publisher.offer(Outgoing("orders", b"go", 0, is_reliable=True))
    publisher.offer(Outgoing("orders", bytes(70_000), 0, is_reliable=True))
    publisher.close()
    assert drops.counts() == {"overflow": 5, "oversized": 1, "stopped": MOST_WAITING_MESSAGES}


@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_missing_library_is_named_with_its_remedy(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, LIBRARIES[kind].module, None)
    with pytest.raises(RunError, match=f"pip install '{LIBRARIES[kind].requirement}'"):
        load_library(kind)


def test_an_address_in_another_notation_is_refused():
    words = [*AGENT, "bridge", "mavlink", "--listen", "udp:127.0.0.1:14550"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2
    assert "is not an address, such as 127.0.0.1:14550" in done.stderr
