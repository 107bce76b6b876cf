"""Confidence intervals, from SciPy's distributions. It is imported late, since that is slow."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._spec import Array, arrays


def check_confidence(confidence: object) -> float:
    level = arrays.amount("confidence", confidence)
    if not 0 < level < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    return level


def rate_interval(hits: ArrayLike, trials: int, confidence: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval. Approximate ones are too narrow for rare events."""
    from scipy.special import betaincinv

    hits, tail = np.asarray(hits), (1 - confidence) / 2
    low = np.where(hits > 0, betaincinv(np.maximum(hits, 1), trials - hits + 1, tail), 0.0)
    rest = np.where(hits < trials, betaincinv(np.maximum(trials - hits, 1), hits + 1, tail), 0.0)
    return low, 1 - rest


def _nearly_highest_mean(shares: Array, tail: float) -> float:
    """Two values with the same mean, variance and skew stand in for all. Theirs is a beta law."""
    from scipy.special import betaincinv

    values = np.append(shares, 1.0)
    mean, deviation = float(np.mean(values)), float(np.std(values))
    angle = math.asinh(float(np.mean(((values - mean) / deviation) ** 3)) / 2)
    below, above = math.exp(-angle), math.exp(angle)  # the two, in deviations from the mean
    weight = len(values) / (below + above)
    lower_part = float(betaincinv(weight * above, weight * below, tail))
    return min(mean + deviation * (above - lower_part * (below + above)), 1.0)


def _highest_mean(shares: Array, tail: float) -> float:
    """A quantile of the mean under random (Dirichlet) weights, with one more share of 1.

    The density of that mean is the B-spline whose knots are the shares, so the chance to exceed a
    value is a spline too, whose coefficients step from 1 to 0.
    """
    from scipy.interpolate import BSpline
    from scipy.optimize import brentq

    if np.min(shares) == 1:
        return 1.0
    if len(shares) > 300:  # the spline's work grows with the square of this
        return _nearly_highest_mean(shares, tail)
    count, beyond = len(shares), np.ones(len(shares) + 1)
    knots = np.concatenate([-beyond, np.sort(shares), [1.0], 2 * beyond])
    above = BSpline(knots, np.concatenate([beyond, 0 * beyond]), count)
    return float(brentq(lambda mean: above(mean) - tail, -0.5, 1.0, xtol=1e-13))


def share_interval(shares: Array, confidence: float) -> tuple[float, float]:
    """Gaffke's interval for the mean of independent values in [0, 1], of any distribution.

    It is Clopper and Pearson's if all are 0 or 1, and tends to Student's as they grow in number.
    """
    tail, mean = (1 - confidence) / 2, float(np.mean(shares))
    return min(1 - _highest_mean(1 - shares, tail), mean), max(_highest_mean(shares, tail), mean)


def median_interval(values: Array, confidence: float) -> tuple[float, float] | None:
    """Two of the independent values, which hold the median of any distribution; None if too few."""
    from scipy.special import bdtr

    count = len(values)
    rank = np.count_nonzero(bdtr(np.arange(count), count, 0.5) <= (1 - confidence) / 2)
    ordered = np.sort(values)
    return (float(ordered[rank - 1]), float(ordered[-rank])) if rank else None


def trials_to_show(rate: float, limit: float, confidence: float) -> int:
    """About how many trials put the interval of a true `rate` under `limit`, 99 times in 100."""
    from scipy.special import ndtri

    limit = min(limit, 1.0)
    width = -ndtri((1 - confidence) / 2) * math.sqrt(limit * (1 - limit))
    scatter = ndtri(0.99) * math.sqrt(rate * (1 - rate))
    return math.ceil(min((width + scatter) / (limit - rate), 1e9) ** 2)
