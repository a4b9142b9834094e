"""Settle `policy: auto` for a live run, and say when a named policy is far staler than it."""

import logging
import math

from freshslot.policies.registry import CSMA_RATE_HZ, check_choice, has_slots, is_plugin, needs_air
from freshslot.scenario.discovery import as_assumed
from freshslot.scenario.model import PolicyChoice, PolicyOrigin, Scenario
from freshslot.scenario.unicast import with_retries
from freshslot.study.outlook import PACED, Outlook, mean_by_weight, paced_outlook, slotted_outlook
from freshslot.study.radios import Radios
from freshslot.study.resolve import resolve
from freshslot.study.trials import STAND_IN, costs_text, rank_policies
from freshslot.text import rough_seconds, seconds
from freshslot_agent.internal import frames

_log = logging.getLogger(__name__)

_FAR_STALER = 1.5
_FRAME_SHARE_OF_SLOT = 0.64
"""The guards and a node's margin leave a frame this share of a stated slot."""


def settle(scenario: Scenario, radios: Radios | None, lag: int, seed: int) -> Scenario:
    """Return the scenario with its targets and policy settled. Without `radios` it has slots."""
    if scenario.policy.name != "auto":
        scenario, choice = resolve(scenario, scenario.policy, lag=lag, seed=seed)
        return scenario.model_copy(update={"policy": choice})
    check_choice(scenario, scenario.policy)
    if scenario.slot_holds_no_frame:
        return _chosen(scenario, PACED, "since the slot that this run began with holds no frame")
    if scenario.discovers_links:
        return _settle_unseen(scenario, radios, lag, seed)
    if radios is None or scenario.is_timed_by_air:
        why = "as nodes on lease need one" if scenario.is_timed_by_air else "the best in simulation"
        return _chosen(*resolve(scenario, scenario.policy, lag=lag, seed=seed), why)
    scenario, _ = resolve(scenario, STAND_IN, lag=lag, seed=seed)
    in_slots = _with_real_frames(scenario, radios)
    ranking = rank_policies(in_slots, lag=lag, seed=seed)
    _log.info("auto tried the policies with slots; %s", costs_text(ranking, lag))
    best = PolicyChoice(name=ranking[0].policy)
    slotted = slotted_outlook(in_slots, best, radios, lag, seed)
    paced = paced_outlook(scenario, radios)
    slots = f"{best.name} in slots of {seconds(scenario.slot_s)}"
    if paced < slotted:
        return _chosen(scenario, PACED, _reason(paced, slotted, slots))
    return _chosen(scenario, best, _reason(slotted, paced, "paced"))


def staleness_warning(scenario: Scenario, radios: Radios, lag: int, seed: int) -> str | None:
    """Return a warning if the settled scenario's policy is far staler than `auto` would be."""
    policy = scenario.policy
    if scenario.is_timed_by_air:
        return None
    in_slots, paced = _with_real_frames(scenario, radios), paced_outlook(scenario, radios)
    subject, named = f"policy {policy.name}", paced
    if has_slots(policy.name):
        if is_plugin(policy) or needs_air(policy.name):  # These are not simulated unasked.
            subject, policy = f"{subject} sends in slots, where even {STAND_IN.name}", STAND_IN
        named, rival = slotted_outlook(in_slots, policy, radios, lag, seed), paced
    elif policy.name == "csma":
        named, rival = paced._replace(age_s=_least_csma_age_s(scenario), cost=math.inf), paced
    elif scenario.slot_holds_no_frame:
        return None
    else:
        rival = slotted_outlook(in_slots, STAND_IN, radios, lag, seed)
    if rival > named or named.age_s < _FAR_STALER * rival.age_s:
        return None
    return (
        f"{subject} is predicted to give a mean age of {rough_seconds(named.age_s)} on these "
        f"radios, against {rough_seconds(rival.age_s)} under `policy: auto`; use that, unless it "
        "is this policy that you want to study"
    )


def _settle_unseen(scenario: Scenario, radios: Radios | None, lag: int, seed: int) -> Scenario:
    """No trial can rank the policies on links that are unknown, so only the radios are weighed."""
    has_targets = any(goal.target is not None for _, goal in scenario.pairs)
    best = PolicyChoice(name="age-debt") if has_targets else STAND_IN
    if radios is None:
        return _chosen(scenario, best, "which suits most networks, since the links are unknown")
    assumed = as_assumed(scenario)
    slotted = slotted_outlook(_with_real_frames(assumed, radios), best, radios, lag, seed)
    paced = paced_outlook(assumed, radios)
    if paced < slotted:
        slots = f"{best.name} in slots of {seconds(scenario.slot_s)}"
        return _chosen(scenario, PACED, _reason(paced, slotted, slots))
    return _chosen(scenario, best, _reason(slotted, paced, "paced"))


def _chosen(scenario: Scenario, choice: PolicyChoice, why: str) -> Scenario:
    origin = PolicyOrigin(auto_reason=f"{choice.name}, {why}")
    return scenario.model_copy(update={"policy": choice.model_copy(update={"origin": origin})})


def _reason(winner: Outlook, loser: Outlook, loser_name: str) -> str:
    if winner.unserved < loser.unserved:
        merit = "serve more pairs"
    elif winner.shortfall < loser.shortfall:
        merit = "come closer to the targets"
    else:
        merit = "be fresher" if winner.age_s < loser.age_s else "cost no more"
    return (
        f"which on these radios should {merit} than {loser_name} (predicted mean ages: "
        f"{rough_seconds(winner.age_s)} and {rough_seconds(loser.age_s)})"
    )


def _with_real_frames(scenario: Scenario, radios: Radios) -> Scenario:
    """Return the scenario with frames no larger than the radios can send in its slot."""
    if scenario.slot_choice or scenario.is_unicast:
        return with_retries(scenario)
    room_us = _FRAME_SHARE_OF_SLOT * scenario.slot_s * 1e6
    times = [radio.broadcast for radio in radios.by_node.values()]
    size = min(1000 * (room_us - each.frame_us) / max(each.kilobyte_us, 1) for each in times)
    largest = max(flow.payload_bytes for flow in scenario.flows)
    least = frames.OVERHEAD_BYTES + 1 + largest // frames.MAX_FRAGMENTS
    return scenario.model_copy(update={"frame_bytes": max(least, min(int(size), radios.mtu))})


def _least_csma_age_s(scenario: Scenario) -> float:
    """Even on an empty channel, an age is half the time between updates."""
    usual_s = 1 / float(dict(scenario.policy.parameters).get("rate", CSMA_RATE_HZ))
    ages_s = [usual_s / 2 if flow.sampling.type == "on-demand" else 0 for flow, _ in scenario.pairs]
    return mean_by_weight(ages_s, [goal.weight for _, goal in scenario.pairs])
