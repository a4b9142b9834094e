"""The 95% bands of a mean over seeds. docs/results.md says how often they hold it."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

CONFIDENCE = 0.95
_UPPER = (1 + CONFIDENCE) / 2
_LEAST_DEGREES = 4
"""With fewer, the bounds of a variance would stretch a band over dozens of powers of ten."""


class MeanBand(NamedTuple):
    """With one seed there is a mean, but no interval."""

    mean: float
    low: float | None = None
    high: float | None = None
    half_width: float | None = None


def half_width(samples: Sequence[float]) -> float | None:
    if len(samples) < 2:
        return None
    return _student(len(samples)) * statistics.stdev(samples) / math.sqrt(len(samples))


def normal_band(samples: Sequence[float]) -> MeanBand:
    """Student's t suits runs on one network, since each is a mean over many slots."""
    mean, margin = statistics.fmean(samples), half_width(samples)
    return (
        MeanBand(mean)
        if margin is None
        else MeanBand(mean, max(mean - margin, 0), mean + margin, margin)
    )


def skewed_band(samples: Sequence[float]) -> MeanBand:
    """Take the samples as log-normal, since a few networks are far worse than the rest.

    The logarithm of such a mean is mu + variance / 2. The errors of the two terms are added in
    squares, which is known as the method of variance estimates recovery.
    """
    mean, count = statistics.fmean(samples), len(samples)
    if count < 2 or not mean:
        return normal_band(samples)
    from scipy.special import chdtri

    # This estimate needs no logarithm of a sample, which may be 0 under a threshold cost.
    variance = math.log1p((statistics.stdev(samples) / mean) ** 2)
    of_mu = _student(count) * math.sqrt(variance / count)
    degrees = max(count - 1, _LEAST_DEGREES)
    below, above = (
        math.hypot(of_mu, variance / 2 * (degrees / chdtri(degrees, tail) - 1))
        for tail in (1 - _UPPER, _UPPER)
    )
    return _between(mean, mean * math.exp(-below), mean * math.exp(above))


def share_band(shares: Sequence[float], targets: int) -> MeanBand:
    """Return Wilson's interval, for as many independent trials as the seeds' spread suggests.

    A run's targets often fail together. So if all or none were met, each seed is one trial.
    """
    mean, count = statistics.fmean(shares), len(shares)
    if count < 2:
        return MeanBand(mean)
    # Seeds that agree exactly count as if one of them had differed by one target.
    error = max(statistics.stdev(shares) / math.sqrt(count), 1 / (targets * count))
    z = statistics.NormalDist().inv_cdf(_UPPER)
    trials = max(mean * (1 - mean) * (z / (_student(count) * error)) ** 2, count)
    added = z**2 / trials
    middle = (mean + added / 2) / (1 + added)
    margin = math.sqrt(added * mean * (1 - mean) + added**2 / 4) / (1 + added)
    low, high = max(middle - margin, 0), min(middle + margin, 1)
    return _between(mean, min(low, mean), max(high, mean))


def ratio_band(samples: Sequence[float], references: Sequence[float]) -> MeanBand | None:
    """Return the geometric mean of the ratios seed by seed, in which the network cancels out."""
    if not all(0 < each < math.inf for each in (*samples, *references)):
        return None
    logs = [math.log(a) - math.log(b) for a, b in zip(samples, references, strict=True)]
    mean, margin = statistics.fmean(logs), half_width(logs)
    if margin is None:
        return MeanBand(_exp(mean))
    return _between(_exp(mean), _exp(mean - margin), _exp(mean + margin))


def _exp(power: float) -> float:
    """Exponential costs can differ by more than a float holds."""
    return math.exp(power) if power < 700 else math.inf


def _between(mean: float, low: float, high: float) -> MeanBand:
    return MeanBand(mean, low, high, (high - low) / 2)


def _student(count: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, _UPPER))
