"""The present figures of each pair, from which metrics, page and status all draw."""

import math
from typing import NamedTuple

from freshslot.accounting._account import AgeProcess, Sums
from freshslot.accounting._ledger import meets_target
from freshslot.monitor._live import LiveRun
from freshslot.scenario._model import Destination, Sampling

CONDITIONS = ("ok", "target-missed", "starved", "unreachable")
"""In order of gravity."""
_STARVED_AFTER_SLOTS = 200
_STARVED_AFTER_GAPS = 10


class PairFigures(NamedTuple):
    """Ages are in slots. Means leave out the warm-up, as the summary's do."""

    flow: str
    destination: str
    condition: str
    age: int
    mean_age: float | None
    measured_age_s: float
    mean_measured_age_s: float | None
    cost: float
    mean_cost: float | None
    debt: float | None
    target: float | None
    policy_target: float | None
    target_met: bool | None
    updates: int
    whole_run: Sums


def pair_figures(live: LiveRun) -> list[PairFigures]:
    flows = (flow for flow, _ in live.ledger.scenario.pairs)
    return [
        _figures(live, index, account, flow.sampling)
        for index, (account, flow) in enumerate(zip(live.ledger.accounts, flows, strict=True))
    ]


def _figures(live: LiveRun, index: int, account: AgeProcess, sampling: Sampling) -> PairFigures:
    status, slot = live.latest, live.ledger.slots
    sums, whole_run = account.read(slot)
    mean_cost = sums.cost / sums.slots if sums.slots else None
    target_met = meets_target(mean_cost, account.destination.target)
    if status and not status.reachable[index] and live.phase != "waiting":
        condition = "unreachable"
    elif _is_starved(live, index, sampling):
        condition = "starved"
    else:
        condition = "target-missed" if target_met is False else "ok"
    return PairFigures(
        flow=account.flow,
        destination=account.destination.node,
        condition=condition,
        age=account.age_at(slot),
        mean_age=sums.age / sums.slots if sums.slots else None,
        measured_age_s=(slot * account.slot_us - account.stamp_us) / 1e6,
        mean_measured_age_s=sums.twice_measured_us2 / (2e6 * sums.time_us) if sums.slots else None,
        cost=account.cost_at(slot),
        mean_cost=mean_cost,
        debt=finite(status.debts[index]) if status and status.debts is not None else None,
        target=account.destination.target,
        policy_target=finite(status.targets[index]) if status else None,
        target_met=target_met,
        updates=account.updates,
        whole_run=whole_run,
    )


def _is_starved(live: LiveRun, index: int, sampling: Sampling) -> bool:
    """Whether the wait for an update is far beyond this pair's own custom."""
    updates, slot = live.histories[index].updates, live.ledger.slots
    last_slot = updates[-1][0]
    usual_gap = (last_slot - updates[0][0]) / max(len(updates) - 1, 1)
    if len(updates) <= 4:
        # Before there is a custom, allow each pair a turn of a few hops, and its source a sample.
        sample_gap = sampling.period_slots / sampling.probability if sampling.probability else 0
        usual_gap = max(usual_gap, 4 * len(live.histories), sample_gap)
    # A policy may let a pair wait for as long as a loose target allows.
    usual_gap = max(usual_gap, target_age(live.ledger.accounts[index].destination) or 0)
    return slot - last_slot > max(_STARVED_AFTER_SLOTS, _STARVED_AFTER_GAPS * usual_gap)


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def target_age(destination: Destination) -> float | None:
    """Where to draw the target on a chart of age: the age that costs just the target."""
    if destination.target is None or destination.weight <= 0:
        return None
    cost, allowed = destination.cost, destination.target / destination.weight
    try:
        if cost.type == "power":
            return finite(math.pow(allowed, 1 / cost.exponent))
        if cost.type == "exp":
            return finite(max(math.log(allowed) / cost.rate, 0.0))
    except (ValueError, ArithmeticError):
        return None
    if cost.type == "threshold":
        return cost.threshold
    if cost.type == "table":
        return next((age for age, value in enumerate(cost.values, 1) if value >= allowed), None)
    return finite(allowed)
