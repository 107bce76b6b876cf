"""From the probability of keeping a constraint to the factor of its backoff, and back."""

import math
from statistics import NormalDist

from . import arrays


def gamma_for(probability: float, distribution: str = "normal", *, bounds: int = 1) -> float:
    """The gamma with which one side of a constraint holds with this probability.

    Args:
        probability: Below 1. At least 0.5 for "normal", since gamma cannot be negative.
        distribution: "normal", or "any" for Cantelli's bound sqrt(p / (1 - p)), which holds for
            every distribution with this mean and covariance.
        bounds: How many one-sided bounds must all hold at once, counted over all stages. Each
            then gets an equal share of the risk, which is safe however they are correlated.

    Example:
        ```python
        assert round(zoro.gamma_for(0.99), 2) == 2.33
        ```
    """
    if distribution not in ("normal", "any"):
        raise ValueError(f"distribution must be 'normal' or 'any', not {distribution!r}")
    p, least = arrays.amount("probability", probability), 0.5 if distribution == "normal" else 0
    if not least <= p < 1:
        raise ValueError(f"probability must be at least {least} and below 1, not {p}")
    if arrays.count("bounds", bounds, 1) > 1:
        risk = (1 - p) / bounds  # 1 - risk would lose a small one to rounding
        return -NormalDist().inv_cdf(risk) if distribution == "normal" else math.sqrt(1 / risk - 1)
    return NormalDist().inv_cdf(p) if distribution == "normal" else math.sqrt(p / (1 - p))


def violation_rate(gamma: float, distribution: str) -> float:
    """The inverse of `gamma_for`, as the probability of breaking the constraint."""
    return 0.5 * math.erfc(gamma / math.sqrt(2)) if distribution == "normal" else 1 / (1 + gamma**2)
