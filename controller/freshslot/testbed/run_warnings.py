"""The reasons to doubt the figures in an emulation's summary."""

from collections.abc import Iterator
from typing import Any

from freshslot.scenario.changes import missed_changes
from freshslot.scenario.model import Scenario
from freshslot.study.scarcity import FEW_UPDATES
from freshslot.summary_text import grants_word, pair_name
from freshslot.text import some_of

_MANY_MISSED = 0.05
"""A run that missed over this share of its grants says more about its slot than its policy."""


def run_warnings(summary: dict[str, Any], scenario: Scenario) -> Iterator[str]:
    if missed := missed_changes(scenario, 0, summary["slots"]):
        yield f"{missed}; give a longer --duration"
    under = f"under {summary['policy']}"
    if rare := [pair_name(p) for p in summary["pairs"] if p["measured_updates"] < FEW_UPDATES]:
        yield (
            f"{under}, fewer than {FEW_UPDATES} updates arrived after the warm-up for "
            f"{some_of(rare)}; give a longer --duration, or see what `freshslot check` says"
        )
    if summary["missed"] + summary["late"] > _MANY_MISSED * summary["grants"]:
        yield (
            f"{under}, over {_MANY_MISSED:.0%} of the {grants_word(summary['has_slots'])} were "
            "missed or late; the summary of a single run gives the causes"
        )
