"""What a plot of a comparison or a sweep can show."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from freshslot_agent import InputError

if TYPE_CHECKING:
    from freshslot.study.comparison import Comparison
    from freshslot.study.policy_result import PolicyResult

MEASURES = ("cost", "mean-age", "p99", "targets-met")
NO_TARGETS = (
    "the share of targets met needs targets; give a flow a `target`, or vary flows.target=100ms"
)


class Measure(NamedTuple):
    name: str
    column: str
    """The ends of its band are in the columns `COLUMN_low` and `COLUMN_high`."""
    label: str

    @property
    def is_share(self) -> bool:
        return self.name == "targets-met"

    @property
    def flags(self) -> str:
        """Return what a command needs besides to draw this."""
        return f"--measure {self.name} --plot figure.png"

    def of(self, row: "PolicyResult") -> tuple[float, float, float] | None:
        """Return the mean and the ends of its band, or None if the policy has no such figure."""
        mean, low, high = (getattr(row, self.column + end) for end in ("", "_low", "_high"))
        if mean is None or (row.pairs_without_mean and not self.is_share):
            return None
        return mean, mean if low is None else low, mean if high is None else high

    def axis_label(self, comparison: "Comparison") -> str:
        if len(comparison.seeds) == 1:
            return self.label
        networks = comparison.networks
        over = f"over {networks} networks" if networks > 1 else "on one network"
        return f"{self.label}\nwith its 95% band {over}"


def measure_for(name: str | None, comparisons: Sequence["Comparison"]) -> Measure:
    """Without a name that is the cost, unless the runs may have slots of different lengths."""
    is_emulated = comparisons[0].air is not None
    rows = [row for each in comparisons for row in each.policies]
    if name is None:
        has_one_slot = len({slot_s for row in rows for slot_s in row.seed_slot_seconds}) <= 1
        name = "cost" if has_one_slot and not is_emulated else "mean-age"
    match name:
        case "cost":
            return Measure(name, "cost", "cost")
        case "mean-age" if is_emulated:
            return Measure(name, "true_age_seconds", "weighted true age (s)")
        case "mean-age":
            return Measure(name, "mean_age_seconds", "weighted mean age (s)")
        case "p99" if is_emulated:
            return Measure(name, "true_p99_age_seconds", "worst pair's 99th percentile, true (s)")
        case "p99":
            return Measure(name, "p99_age_seconds", "worst pair's 99th percentile of age (s)")
        case "targets-met":
            if all(row.share_of_targets_met is None for row in rows):
                raise InputError(NO_TARGETS)
            return Measure(name, "share_of_targets_met", "share of targets met")
    raise InputError(f"there is no measure {name!r}; choose from {', '.join(MEASURES)}")
