"""The simulated figures that a report shows beside the measured ones."""

from collections.abc import Mapping
from typing import NamedTuple

from freshslot.records.reader import Names


class Simulated(NamedTuple):
    """These are means over seeds. A pair that lacks a mean on any seed has None, as has `cost`."""

    cost: float | None
    margin: float | None
    """This is the half-width of the cost's 95% confidence interval."""
    slots: int
    pair_costs: Mapping[Names, float | None]
    pair_ages: Mapping[Names, float | None]


class Expectation(NamedTuple):
    """This is what the run's policy costs in simulation. `remark` explains a missing figure."""

    as_written: Simulated | None = None
    on_measured_links: Simulated | None = None
    remark: str = ""
