"""Warnings about the pairs that got too few updates, or too few long waits, for a sound mean."""

from collections.abc import Sequence

from freshslot.scenario.cost import cost_at
from freshslot.scenario.model import Destination, Scenario
from freshslot.study.simulate import PairResult
from freshslot.text import some_of

FEW_UPDATES = 10
_LONG_WAIT = 1 / 3
"""A wait is long if it takes this share of the measured slots."""
_HEAVY_PEAK = 0.1
"""A peak is heavy if it makes this share of a pair's cost over all the measured slots."""


def scarcity_warnings(
    policy: str,
    scenario: Scenario,
    pairs: Sequence[PairResult],
    measured_slots: int,
    seeds: int = 1,
) -> tuple[str, ...]:
    """`pairs` may hold the means over several `seeds`."""
    names_by_warning: dict[str, list[str]] = {}
    for pair, (_, goal) in zip(pairs, scenario.pairs, strict=True):
        if warning := _about_updates(pair, measured_slots) or _about_peak(
            pair, goal, seeds * measured_slots
        ):
            names_by_warning.setdefault(warning, []).append(f"{pair.flow} -> {pair.destination}")
    return tuple(
        f"under {policy}, {warning.format(some_of(names))}"
        for warning, names in names_by_warning.items()
    )


def _about_updates(pair: PairResult, measured_slots: int) -> str | None:
    if not pair.updates:
        return (
            "no update arrived for {}, so there is no mean age and no cost; "
            "see what `freshslot check` says of the flow, or give more --slots"
        )
    if pair.mean_age is None:
        return (
            "too few updates arrived after the warm-up for {}, so there is no mean age and no "
            "cost; if updates are rare and have not stopped, give more --slots"
        )
    if pair.measured_updates < FEW_UPDATES:
        return (
            f"fewer than {FEW_UPDATES} updates arrived after the warm-up for {{}}, "
            "so the mean is rough; give more --slots"
        )
    if pair.last_age > _LONG_WAIT * measured_slots:
        return (
            "no update came in the last third of the run for {}, "
            "so the mean depends on the run's length"
        )
    return None


def _about_peak(pair: PairResult, goal: Destination, slots: int) -> str | None:
    """Under a steep cost, waits that are too rare for the run to see can outweigh all the rest."""
    if goal.cost.type not in ("exp", "power") or not (pair.max_age and pair.mean_cost):
        return None
    if goal.weight * cost_at(goal.cost, pair.max_age) < _HEAVY_PEAK * pair.mean_cost * slots:
        return None
    return (
        "one slot makes up over a tenth of the cost of {}, so a longer run may cost far more, "
        "whatever the interval says; give more --slots, or a gentler `cost`"
    )
