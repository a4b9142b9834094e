"""The anchor and its quorum follow the links that work, so that a lease lasts."""

import io
import socket
from itertools import combinations

import pytest

from freshslot.scenario.load import scenario_from_data
from freshslot_agent.runtime import process
from support.harness.networks import line
from support.harness.table_faults import is_anchor
from support.harness.testbed import Bed
from support.harness.unattended import tabled


def anchors(bed):
    return "".join(name for name, agent in bed.agents.items() if is_anchor(agent))


def trusted(bed):
    clocks = {name: each.logic.clock.read(each.clock()) for name, each in bed.agents.items()}
    return "".join(name for name, now in clocks.items() if now.is_trusted and now.error_us < 2000)


def stand_in_line(bed, order):
    for one, other in bed.air.channels:
        is_near = abs(order.index(one) - order.index(other)) == 1
        bed.set_reliability(one, other, 0.9 if is_near else 1e-9)


@pytest.mark.computing
def test_a_lease_lasts_where_every_pair_is_listed_and_the_nodes_stand_in_a_line():
    links = [{"between": list(pair), "reliability": 0.8} for pair in combinations("abcde", 2)]
    data = {"slot": "50ms", "links": links, "flows": [{"source": "a", "to": "all"}]}
    bed = Bed(tabled(scenario_from_data(data), 600.0))
    stand_in_line(bed, "abcde")
    assert anchors(bed.start().run(90)) == "c"
    stand_in_line(bed, "cadbe")
    assert anchors(bed.run(130)) == "d"
    bed.kill_daemon()
    assert trusted(bed.run(200)) == "abcde"


def test_a_working_anchor_keeps_its_term_until_a_new_one_is_asked_for():
    bed = Bed(tabled(line("abc", slot="50ms"), 600.0)).start().run(20)
    assert [each.logic.clock.term for each in bed.agents.values()] == [0, 0, 0]
    bed.daemon.tables._keeper.renew_term()
    assert anchors(bed.run(10)) == "b"
    assert [each.logic.clock.term for each in bed.agents.values()] == [1, 1, 1]


def test_machines_are_told_apart_by_their_boot_and_not_by_their_name(monkeypatch):
    here = process.host_digest()
    monkeypatch.setattr(socket, "gethostname", lambda: "a container on this machine")
    assert process.host_digest() == here
    monkeypatch.setattr(process, "open", lambda *_: io.BytesIO(b"another boot"), raising=False)
    assert process.host_digest() != here
