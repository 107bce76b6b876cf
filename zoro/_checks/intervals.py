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


def mean_interval(values: Array, confidence: float) -> tuple[float, float]:
    """Student's interval for the mean of independent values."""
    from scipy.special import stdtrit

    if len(values) < 2:
        return -math.inf, math.inf
    error = stdtrit(len(values) - 1, (1 + confidence) / 2) * np.std(values, ddof=1)
    mean, half = float(np.mean(values)), float(error) / math.sqrt(len(values))
    return mean - half, mean + half


def trials_to_show(rate: float, limit: float, confidence: float) -> int:
    """About how many trials put the interval of a true `rate` under `limit`, 99 times in 100."""
    from scipy.special import ndtri

    limit = min(limit, 1.0)
    width = -ndtri((1 - confidence) / 2) * math.sqrt(limit * (1 - limit))
    scatter = ndtri(0.99) * math.sqrt(rate * (1 - rate))
    return math.ceil(min((width + scatter) / (limit - rate), 1e9) ** 2)
