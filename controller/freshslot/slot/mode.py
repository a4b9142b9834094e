"""Choose between broadcasts and unicasts in slots, by the times of real frames and by trials."""

import logging
import math
import statistics
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from freshslot.control.pacing import choose_lag_and_batch
from freshslot.control.sounding import delay_range
from freshslot.control.timed_modes import TimedMode, allows_unicast
from freshslot.policies.registry import has_slots
from freshslot.scenario.delays import allowance_us, with_delays
from freshslot.scenario.model import ModeChoice, Scenario, SlotChoice
from freshslot.scenario.unicast import in_mode, unicast_obstacle
from freshslot.slot.choice import best_slot, choose_slot, steady
from freshslot.slot.trials import UNUSABLE, Score, SlotTrials
from freshslot.text import rough_seconds, seconds
from freshslot_agent import InputError
from freshslot_agent.internal import (
    MOST_SPARE_SHARE,
    NodeTiming,
    frames,
    largest_frame,
    measured_airtime_us,
)

log = logging.getLogger("freshslot.daemon")

_SHARE_IN_TIME = 0.95
"""A slot has room for this share of unicasts. The rest need more tries, and only delay others."""
MOST_TRIES = 7


class Choices(NamedTuple):
    slot: SlotChoice | None
    """This is None if the scenario states its slot."""
    mode: ModeChoice | None
    """This is None if no frame was timed."""
    lag: int


class _TriedMode(NamedTuple):
    score: Score
    mode: ModeChoice
    slot: SlotChoice


def choose_slot_and_mode(
    scenario: Scenario,
    nodes: Sequence[NodeTiming],
    modes: Sequence[TimedMode],
    controller_work_us: int = 0,
    fixed_lag: int | None = None,
    seed: int = 0,
) -> Choices:
    modes = [each for each in modes if allows_unicast(scenario) or not each.is_unicast]
    if scenario.slot_is_auto and not has_slots(scenario.policy.name):
        modes = []
    elif scenario.unicast and not any(each.is_unicast for each in modes):
        raise InputError(
            "`unicast: true`, but no unicast could be timed. Every radio must sense the carrier, "
            "be able to unicast, have no duty cycle and reach a neighbour; else remove that key"
        )
    if not modes and not scenario.slot_is_auto:
        return Choices(None, None, _stated_slot(scenario, nodes, fixed_lag).lag)
    if not modes:
        slot = choose_slot(scenario, nodes, controller_work_us, fixed_lag, seed)
        return Choices(slot, None, slot.lag)

    options = []
    for timed in modes:
        mode = _as_timed(timed, nodes)
        asked, timings = in_mode(scenario, mode), _timings(scenario, nodes, mode)
        if scenario.slot_is_auto:
            slot, score = best_slot(asked, timings, controller_work_us, fixed_lag, seed)
        else:
            slot = _stated_slot(asked, timings, fixed_lag)
            score = _score(asked, slot, seed)
        usual_us = _usual_delay_us(timed, slot.frame_bytes)
        mode = mode._replace(frame_bytes=slot.frame_bytes, usual_delay_us=usual_us)
        options.append(_TriedMode(score, mode, slot))
    best, *others = sorted(options, key=lambda each: (each.score, not each.slot.frame_bytes))
    mode = best.mode._replace(reason=_reason(scenario, best, others))
    if not mode.frame_bytes and scenario.policy.name != "auto" and has_slots(scenario.policy.name):
        quickest_us = min(each.mode.delays_us[0][1] for each in options)
        return _by_the_drivers(scenario, nodes, quickest_us, fixed_lag)
    return Choices(best.slot if scenario.slot_is_auto else None, mode, best.slot.lag)


def _by_the_drivers(
    scenario: Scenario, nodes: Sequence[NodeTiming], quickest_us: int, fixed_lag: int | None
) -> Choices:
    """No timed frame fits the stated slot. A busy spell may be why, so go on if the drivers can."""
    problem = (
        f"a slot of {seconds(scenario.slot_s)} cannot carry a frame, which took these radios "
        f"{seconds(quickest_us / 1e6)}"
    )
    slot = _stated_slot(scenario, with_delays(nodes, scenario.nodes), fixed_lag)
    if scenario.unicast or not slot.frame_bytes:
        raise InputError(f"{problem}; use `slot: auto`, or `policy: auto`")
    log.warning("%s; going by their drivers' airtime. If frames come late, lengthen it", problem)
    return Choices(None, None, slot.lag)


def _as_timed(timed: TimedMode, nodes: Sequence[NodeTiming]) -> ModeChoice:
    # A delay begins with the sender's work, for which a slot has its spare time.
    work_us = min(node.work_us for node in nodes)
    rows = []
    for size, by_sender in sorted(timed.delays_us.items()):
        delays_us = sorted(max(1, each - work_us) for sender in by_sender for each in sender)
        if timed.is_unicast:
            usual_us = delays_us[math.ceil(_SHARE_IN_TIME * len(delays_us)) - 1]
            slowest_sender_us = max(statistics.median_high(each) for each in by_sender) - work_us
            rows.append((size, max(usual_us, slowest_sender_us)))
        else:
            rows.append((size, _broadcast_us(size, delays_us, nodes)))
    return ModeChoice(timed.is_unicast, tuple(rows), timed.radios, timed.mtu, tries=_tries(timed))


def _broadcast_us(size: int, delays_us: Sequence[int], nodes: Sequence[NodeTiming]) -> int:
    """A driver's shorter airtime stands if clocks and the receiver's work explain the rest."""
    delay, stated_us = delay_range(size, delays_us), max(node.airtime_us(size) for node in nodes)
    measured_us = allowance_us(delay.least_s, delay.most_s)
    unseen_us = max(2 * node.clock_error_us + 2 * node.work_us for node in nodes)
    is_borne_out = delay.most_s * 1e6 <= stated_us + unseen_us
    return min(measured_us, stated_us) if is_borne_out else measured_us


def _tries(timed: TimedMode) -> float:
    if not timed.is_unicast or not 0 < timed.reliability < _SHARE_IN_TIME:
        return 1
    return min(math.log(1 - _SHARE_IN_TIME) / math.log(1 - timed.reliability), MOST_TRIES)


def _timings(scenario: Scenario, nodes: Sequence[NodeTiming], mode: ModeChoice) -> list[NodeTiming]:
    """Return the nodes with the mode's delays, as each will be told them."""
    longest = mode.delays_us[-1][0] if mode.is_unicast else 0
    timed = [
        node._replace(
            airtime_us=partial(measured_airtime_us, mode.delays_us, node.airtime_us),
            mtu=max(node.mtu, longest),
            latency_us=0,
        )
        for node in nodes
    ]
    return timed if mode.is_unicast else with_delays(timed, scenario.nodes)


def _usual_delay_us(timed: TimedMode, frame_bytes: int) -> int:
    rows = [
        (size, round(statistics.fmean(each for sender in by_sender for each in sender)))
        for size, by_sender in sorted(timed.delays_us.items())
    ]
    return measured_airtime_us(rows, lambda _: 0, max(1, frame_bytes))


def _stated_slot(
    scenario: Scenario, nodes: Sequence[NodeTiming], fixed_lag: int | None
) -> SlotChoice:
    """Return the slot with the frame that it surely holds, which has 0 bytes if it is of no use."""

    def airtime_us(size: int) -> int:
        return max(node.airtime_us(size) for node in nodes)

    slot_us = scenario.slot_us
    guard_us = slot_us // 10 if scenario.guard_s is None else round(scenario.guard_s * 1e6)
    window_us = slot_us - 2 * guard_us
    spare_us = int(window_us * MOST_SPARE_SHARE)
    size = largest_frame(airtime_us, min(node.mtu for node in nodes), window_us - spare_us)
    largest = max(1, *(flow.payload_bytes for flow in scenario.flows))
    if (size - frames.OVERHEAD_BYTES) * frames.MAX_FRAGMENTS < largest:
        size = 0
    round_trip_us = max(node.round_trip_us for node in nodes)
    lag, batch = choose_lag_and_batch(slot_us, round_trip_us, airtime_us(max(1, size)), 0)
    if fixed_lag is not None:
        lag, batch = fixed_lag, 1
    return SlotChoice(slot_us, guard_us, window_us - spare_us, spare_us, size, batch, lag, "", "")


def _score(scenario: Scenario, slot: SlotChoice, seed: int) -> Score:
    if not slot.frame_bytes:
        return UNUSABLE
    scenario = steady(scenario).model_copy(update={"frame_bytes": slot.frame_bytes})
    return SlotTrials(scenario, slot.slot_us, seed).score(slot)


def _reason(scenario: Scenario, best: _TriedMode, others: Sequence[_TriedMode]) -> str:
    if not best.slot.frame_bytes:
        return "but no frame fits this one"
    parts = math.ceil(best.slot.frame_bytes / best.mode.mtu)
    frame = (
        f"A frame of {best.slot.frame_bytes} bytes{' in parts' if parts > 1 else ''} takes "
        f"{rough_seconds(best.mode.usual_delay_us / 1e6)} on average"
    )
    if not others:
        return f"{_why_no_choice(scenario, best.mode)}. {frame}"
    (missed, age_s), (other_missed, other_age_s) = best.score, others[0].score
    other = "broadcasts" if best.mode.is_unicast else "unicasts"
    if not others[0].slot.frame_bytes:
        return f"as {other} do not fit the slot. {frame}"
    if missed or other_missed:
        return f"which in trials came closer to the targets than {other}. {frame}"
    ages = f"{rough_seconds(age_s)} against {rough_seconds(other_age_s)}"
    return f"which in trials were at least as fresh as {other} ({ages}). {frame}"


def _why_no_choice(scenario: Scenario, mode: ModeChoice) -> str:
    if scenario.unicast is not None:
        return "as the scenario says"
    if mode.is_unicast:
        return "as a radio has `mode=unicast`, or no broadcast was heard"
    if obstacle := unicast_obstacle(scenario):
        return f"as {obstacle}"
    if not allows_unicast(scenario):
        return f"which policy {scenario.policy.name} needs"
    return "as these radios have no quicker unicast"
