"""Repeat a sweep on other seeds, and count how often its bands hold the true mean."""

import statistics
import warnings

import freshslot

COLUMNS = ("cost", "mean_age_seconds", "p99_age_seconds", "share_of_targets_met", "ratio_to_best")
POLICIES = ("relay-index", "round-robin")
SEEDS = 5
"""This is the default, which the sweeps here leave as it is."""


def repeated(scenario, vary, sweeps, slots, first_seed=0):
    """Return the rows of each policy, one from each sweep. No two sweeps share a seed."""
    rows = {policy: [] for policy in POLICIES}
    for sweep in range(sweeps):
        with warnings.catch_warnings(action="ignore"):
            seed = first_seed + SEEDS * sweep
            result = freshslot.sweep(scenario, vary, POLICIES, slots=slots, seed=seed, workers=1)
        for row in result.rows:
            assert row["seeds"] == SEEDS
            rows[row["policy"]].append(row)
    return rows


def held(rows, column):
    """Say for each band whether it holds the mean of all the other sweeps."""
    banded = [row for row in rows if row[f"{column}_low"] is not None]
    mean = statistics.geometric_mean if column == "ratio_to_best" else statistics.fmean
    return [
        row[f"{column}_low"]
        <= mean(other[column] for other in banded if other is not row)
        <= row[f"{column}_high"]
        for row in banded
    ]
