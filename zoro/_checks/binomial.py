"""Exact (Clopper-Pearson) confidence intervals for a rate.

Approximate ones are too narrow at the rates that matter here, a few in ten thousand.
"""

import functools
import math

import numpy as np


def _lower_limit(hits: int, trials: int, tail: float) -> float:
    """The rate at which this many hits or more have probability `tail`."""
    if hits == 0:
        return 0.0
    # Terms more than ten standard deviations out add nothing.
    k = np.arange(hits, min(trials, hits + 40 + int(10 * math.sqrt(hits))) + 1)
    first = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
    log_choose = first + np.cumsum(np.r_[0.0, np.log((trials - k[1:] + 1) / k[1:])])
    low, high = 0.0, hits / trials
    for _ in range(50):
        rate = (low + high) / 2
        terms = log_choose + k * math.log(rate) + (trials - k) * math.log1p(-rate)
        low, high = (low, rate) if np.exp(terms).sum() > tail else (rate, high)
    return low


@functools.lru_cache(maxsize=1024)
def interval(hits: int, trials: int, confidence: float) -> tuple[float, float]:
    tail = (1 - confidence) / 2
    return _lower_limit(hits, trials, tail), 1 - _lower_limit(trials - hits, trials, tail)
