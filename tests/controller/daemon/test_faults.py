"""Seeded faults against the real controller and node logic, and proof that the referee looks."""

import inspect
import sys
import textwrap
from collections import Counter
from dataclasses import replace

import pytest

from freshslot.control._book import OpenGrant
from freshslot.control._controller import Controller
from freshslot.control._reception import Reception
from freshslot.control._schedule import Schedule
from freshslot_agent.node._node import Node
from freshslot_agent.node._slots import Slots
from support.harness.faults import run_seed
from support.harness.networks import line
from support.harness.referee import BrokenRule
from support.harness.testbed import Bed

SEEDS = 200


@pytest.mark.parametrize("first", range(0, SEEDS, 20))
def test_every_rule_holds_under_faults(first):
    checked = Counter()
    for seed in range(first, first + 20):
        try:
            checked += run_seed(seed)
        except BrokenRule as error:
            pytest.fail(f"seed {seed}: {error}")
    assert min(checked[kind] for kind in ("beliefs", "delivered", "lost", "unknown", "missed")) > 0
    assert checked["simultaneous"] > 0
    assert checked["frames_on_a_wrong_clock"] < checked["frames"] / 50


@pytest.mark.parametrize("seed", [3828, 4336])
def test_a_quick_receiver_does_not_starve_another_of_fragments(seed):
    assert run_seed(seed)["delivered"] > 0


def restart_with_grants_outstanding():
    """Random seeds seldom give the new run work to do while the old one's grants last."""
    flows = [{"source": "a", "to": "b"}, {"source": "c", "to": "d"}]
    bed = Bed(line("abcd", slot="50ms", flows=flows), lag=40, wait_us=1).start().run(6)
    bed.paths["a"].cut_until = bed.world.now + 3_000_000
    bed.settings = replace(bed.settings, lag=0)
    bed.start_daemon()
    return bed.run(6).finish()


def test_a_new_controller_waits_out_a_longer_horizon_than_its_own():
    assert restart_with_grants_outstanding()["delivered"] > 20


SABOTAGE = {
    "a late grant is honoured": ("grant", Slots._send, "elif now_us > closes_us:", "elif False:"),
    "a frame leaves early": (
        "grant",
        Slots._margin_us,
        "return min(",
        "return -self.config.guard_us + 0 * min(",
    ),
    "a probe shares its slot": (
        "overlap",
        Schedule.plan,
        "[probe] if probe else",
        "[probe, *(t for t in self.planner.plan(slot, known_through) if t.sender != probe.sender)]"
        " if probe else",
    ),
    "a new controller does not wait for the old grants": (
        "overlap",
        Controller._start_if_ready,
        "now_us < max(self.horizon_us, reception.earlier_horizon_us) or",
        "",
    ),
    "a restart is not noticed": (
        "belief",
        Reception._join,
        "self._schedule.holdings.forget(member.index)",
        "pass",
    ),
    "sending counts as receiving": (
        "belief",
        Schedule.note_sent,
        "if result == wire.TRANSMITTED and",
        "self.holdings.report(flow, grant.receivers[0], stamp_us, stamp_us)\n    if False and",
    ),
    "updates are not redated for a new controller": (
        "belief",
        Node._pong,
        "shift_us = offset_us - self._store_offset_us",
        "shift_us = 100_000 + offset_us - self._store_offset_us",
    ),
    "a node that fell silent is never taken back": (
        "recovery",
        Reception.admit,
        "member.alive = True",
        "pass",
    ),
    "a stall ends in a burst": ("burst", Controller._grant_due_slots, "late_us > 0", "False"),
    "silence counts as loss": (
        "books",
        OpenGrant.closed,
        "if arrived or self.result == wire.TRANSMITTED else",
        "if True else",
    ),
}


@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_breaking_a_rule_fails_the_harness(sabotage, monkeypatch):
    rule, method, old, new = SABOTAGE[sabotage]
    source = textwrap.dedent(inspect.getsource(method))
    assert source.count(old) == 1
    module, rebuilt = sys.modules[method.__module__], {}
    exec(source.replace(old, new), vars(module), rebuilt)
    owner, name = method.__qualname__.split(".")
    monkeypatch.setattr(getattr(module, owner), name, rebuilt[name])

    with pytest.raises(BrokenRule) as caught:
        restart_with_grants_outstanding()
        for seed in range(SEEDS):
            run_seed(seed)
    assert caught.value.rule == rule
