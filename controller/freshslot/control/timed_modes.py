"""Say which frames are timed before slot 0. A *mode* is broadcast or unicast."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from freshslot.control.session import Session
from freshslot.policies.registry import can_unicast, has_slots
from freshslot.scenario.model import Scenario
from freshslot.scenario.numbering import has_duty_cycle
from freshslot.scenario.unicast import unicast_obstacle
from freshslot_agent.internal import frames, longest_frame, wire

BROADCAST, UNICAST = False, True
_SMALL_FRAME_BYTES = 64


class TimedMode(NamedTuple):
    """These are the times of one mode's frames, from one agent to the next."""

    is_unicast: bool
    delays_us: Mapping[int, Sequence[Sequence[int]]]
    """Each frame size has a list for each sender that was heard."""
    reliability: float
    """The scenario gives the links that were timed this reliability on average."""
    radios: frozenset[wire.Contention]
    mtu: int


def modes_to_time(scenario: Scenario, sessions: Sequence[Session]) -> tuple[bool, ...]:
    """Return the modes that are open to these nodes, or none if their frames are not to be timed.

    Without carrier sense or under a duty cycle, timing takes minutes, and is left to a survey.
    """
    radios = [each.contention for each in sessions if each.contention]
    senses = len(radios) == len(sessions) and all(radio.senses_carrier for radio in radios)
    is_limited = has_duty_cycle(scenario) or any(each.duty for each in sessions)
    needs_frames = has_slots(scenario.policy.name) or not scenario.slot_is_auto
    if not (senses and needs_frames) or is_limited or scenario.lease_s is not None:
        return ()
    must_unicast = any(radio.must_unicast for radio in radios)
    may_unicast = allows_unicast(scenario) and all(radio.can_unicast for radio in radios)
    if may_unicast and (scenario.unicast or must_unicast):
        return (UNICAST,)
    # Simulated and wired nodes stand in for the scenario's radios, and have no air to time.
    if must_unicast or any(r.is_wired for r in radios) or any(each.simulated for each in sessions):
        return ()
    mtu = min(each.mtu for each in sessions)
    is_quicker = all(radio.unicast.of(mtu) < radio.broadcast.of(mtu) for radio in radios)
    return (BROADCAST, UNICAST) if may_unicast and is_quicker else (BROADCAST,)


def allows_unicast(scenario: Scenario) -> bool:
    suits_policy = _is_auto(scenario) or can_unicast(scenario.policy)
    # Links are discovered from frames that are overheard, and nobody overhears a unicast.
    is_wanted = scenario.unicast is not False and not scenario.discovers_links
    return suits_policy and is_wanted and not unicast_obstacle(scenario)


def is_worth_measuring(scenario: Scenario, sessions: Sequence[Session]) -> bool:
    """Say whether a run in a stated slot has a choice that the times of frames would settle."""
    if scenario.unicast:
        return True
    modes = modes_to_time(scenario, sessions)
    if _is_auto(scenario):  # It must pace if the slot holds no frame.
        return bool(modes)
    return UNICAST in modes and has_slots(scenario.policy.name)


def sizes_to_time(scenario: Scenario, mtu: int, is_unicast: bool) -> list[int]:
    """Return a small frame, the largest that is one part, and the largest that could be of use."""
    payloads = [flow.payload_bytes for flow in scenario.flows]
    useful = frames.OVERHEAD_BYTES + max(payloads)
    if scenario.packing:
        items = sum(frames.item_bytes(flow, size) for flow, size in enumerate(payloads))
        useful = max(useful, frames.PACKED_OVERHEAD_BYTES + items)
    largest = min(max(useful, _SMALL_FRAME_BYTES), longest_frame(mtu) if is_unicast else mtu)
    return sorted({min(_SMALL_FRAME_BYTES, mtu), min(largest, mtu), largest})


def _is_auto(scenario: Scenario) -> bool:
    return scenario.policy.name == "auto" or bool(scenario.policy.origin.auto_reason)
