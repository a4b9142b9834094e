"""Weigh a scenario's policy on a Pi's Wi-Fi without any node, for `check --air`."""

import math
import random
import statistics
from collections.abc import Iterator
from typing import NamedTuple

from freshslot.control.timed_modes import BROADCAST, UNICAST, TimedMode, sizes_to_time
from freshslot.policies.paced.airtime import HOST_US
from freshslot.policies.registry import has_slots, is_plugin
from freshslot.scenario.auto_slot import with_choices
from freshslot.scenario.discovery import as_assumed
from freshslot.scenario.model import Scenario
from freshslot.scenario.numbering import has_duty_cycle
from freshslot.slot.mode import MOST_TRIES, choose_slot_and_mode
from freshslot.slot.usual_host import CONTROLLER_WORK_US, usual_timing
from freshslot.study.auto_policy import settle, staleness_warning
from freshslot.study.radios import Radios
from freshslot.study.trials import STAND_IN
from freshslot_agent import InputError
from freshslot_agent.internal import contention_of, wire
from freshslot_sim.ns3.stations import BANDS
from freshslot_sim.radios import PiRadio

_FRAMES_DRAWN = 200


class Advice(NamedTuple):
    auto_reason: str
    """This says what `auto` would choose, if that is the scenario's policy."""
    warning: str | None
    mode: str
    """This says whether slots would carry unicasts, and why. It is empty if there are none."""


def advise_for_pi(scenario: Scenario, air: str) -> Advice:
    if air not in BANDS:
        raise InputError(f"--air {air}: `check` knows only a Pi's Wi-Fi; give {' or '.join(BANDS)}")
    scenario = scenario.model_copy(update={"air": None})  # A controller is not told of it.
    radio, policy = PiRadio(BANDS[air].broadcast_mbits * 1e6), scenario.policy
    by_node = {node.name: contention_of(radio) for node in scenario.nodes}
    radios = Radios(by_node, radio.mtu, work_us=None, duty_shares={})
    # `check` runs no plug-in, and any policy is compared in a slot that holds a frame.
    simulated = policy if has_slots(policy.name) and not is_plugin(policy) else STAND_IN
    nodes = [
        usual_timing(node, radio.mtu, lambda size: round(radio.airtime_s(size) * 1e6))
        for node in scenario.nodes
    ]
    modes = list(_expected_modes(scenario, contention_of(radio), radio.mtu))
    asked = as_assumed(scenario).model_copy(update={"policy": simulated})
    slot, mode, lag = choose_slot_and_mode(asked, nodes, modes, CONTROLLER_WORK_US)
    scenario = settle(with_choices(scenario, slot, mode), radios, lag, seed=0)
    how = mode.describe() if mode and has_slots(scenario.policy.name) else ""
    if reason := scenario.policy.origin.auto_reason:
        return Advice(reason, None, how)
    return Advice("", staleness_warning(as_assumed(scenario), radios, lag, seed=0), how)


def _expected_modes(scenario: Scenario, radio: wire.Contention, mtu: int) -> Iterator[TimedMode]:
    """Yield the delays that a run would probably time, by the driver's figures."""
    if scenario.lease_s is not None or has_duty_cycle(scenario):
        return
    alive = [link.reliability for link in scenario.links if link.reliability]
    reliability, rng = statistics.fmean(alive or [1]), random.Random(0)

    def tries_of_a_part() -> int:
        return next((n for n in range(1, MOST_TRIES) if rng.random() < reliability), MOST_TRIES)

    def delay_us(size: int, is_unicast: bool) -> int:
        if not is_unicast:
            return round(2 * HOST_US + radio.broadcast.of(size))
        parts = math.ceil(size / mtu)
        tries = sum(tries_of_a_part() for _ in range(parts))
        return round(2 * HOST_US + tries * radio.unicast.of(size / parts))

    for is_unicast in (UNICAST,) if scenario.unicast else (BROADCAST, UNICAST):
        delays_us = {
            size: [[delay_us(size, is_unicast) for _ in range(_FRAMES_DRAWN)]]
            for size in sizes_to_time(scenario, mtu, is_unicast)
        }
        yield TimedMode(is_unicast, delays_us, reliability, frozenset([radio]), mtu)
