"""From the probability of keeping a constraint to the factor of its backoff, and back."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, Literal

import numpy as np

from . import arrays
from .tighten import Tighten, check_factors

_NEARLY_ONE = math.nextafter(1.0, 0.0)


def _keeping(operation: Callable[[float, Any], float]) -> Callable[["_Gamma", Any], float]:
    def method(gamma: "_Gamma", other: Any) -> float:
        result = operation(gamma, other)
        return gamma.moved_to(result) if type(other) in (int, float) else result

    return method


class _Gamma(float):
    """A result of `gamma_for`, which knows what was asked, also after it is scaled or shifted."""

    asked: tuple[float, str, int]

    __add__ = __radd__ = _keeping(float.__add__)
    __mul__ = __rmul__ = _keeping(float.__mul__)
    __sub__, __truediv__ = _keeping(float.__sub__), _keeping(float.__truediv__)

    def moved_to(self, value: float) -> "_Gamma":
        """Another gamma for the same probability. Pickles hold this method's name."""
        gamma = _Gamma(value)
        gamma.asked = self.asked
        return gamma

    def __reduce__(self) -> tuple[Any, ...]:
        probability, distribution, bounds = self.asked
        if self != (first := gamma_for(probability, distribution, bounds=bounds)):
            return operator.methodcaller("moved_to", float(self)), (first,)
        return functools.partial(gamma_for, bounds=bounds), (probability, distribution)


def gamma_for(probability: float, distribution: str = "normal", *, bounds: int = 1) -> float:
    """The gamma with which one side of a constraint holds with this probability.

    A `TubeSpec` that is given the result takes its `probability` from it. That stays so if you
    scale or shift the result by a Python number, or put it in a list. NumPy makes a plain number.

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
    if (bounds := arrays.count("bounds", bounds, 1)) > 1:
        risk = (1 - p) / bounds  # 1 - risk would lose a small one to rounding
        value = -NormalDist().inv_cdf(risk) if distribution == "normal" else math.sqrt(1 / risk - 1)
    else:
        value = NormalDist().inv_cdf(p) if distribution == "normal" else math.sqrt(p / (1 - p))
    gamma = _Gamma(value)
    gamma.asked = p, distribution, bounds
    return gamma


gamma_for.__module__ = "zoro"  # for pickles


def violation_rate(gamma: float, distribution: str) -> float:
    """The inverse of `gamma_for`, as the probability of breaking the constraint."""
    return 0.5 * math.erfc(gamma / math.sqrt(2)) if distribution == "normal" else 1 / (1 + gamma**2)


def _each(function: Callable[[float], float], values: Any) -> Any:
    """For each number of something that is given like gamma. Those of the rows become a tuple."""
    if isinstance(values, Mapping):
        return {key: _each(function, item) for key, item in values.items()}
    return function(values) if isinstance(values, float) else tuple(map(function, values))


def _packed(values: Any) -> Any:
    if isinstance(values, Mapping):
        return MappingProxyType({key: _packed(item) for key, item in values.items()})
    return values if isinstance(values, float) else arrays.frozen(np.array(values))


def _with_origins(given: Any, checked: Any) -> Any:
    """The checked gamma, with the results of `gamma_for` back in their places."""
    if isinstance(checked, Mapping):
        return {key: _with_origins(given[key], item) for key, item in checked.items()}
    numbers = np.ravel(checked).tolist()
    if isinstance(given, _Gamma | list | tuple):
        items = [given] if isinstance(given, _Gamma) else _flat(given)
        if len(items) == len(numbers):
            numbers = [
                g if isinstance(g, _Gamma) else n for g, n in zip(items, numbers, strict=True)
            ]
    return numbers[0] if len(numbers) == 1 else tuple(numbers)


def _flat(nested: Any) -> list[Any]:
    nested = list(nested.values()) if isinstance(nested, Mapping) else nested
    return (
        [x for item in nested for x in _flat(item)]
        if isinstance(nested, list | tuple)
        else [nested]
    )


def _risk(gamma: float) -> float:
    if isinstance(gamma, _Gamma):
        return (1 - gamma.asked[0]) / gamma.asked[2]
    return violation_rate(gamma, "normal")


def _probability(gamma: float) -> float:
    if isinstance(gamma, _Gamma) and gamma.asked[2] == 1:
        return gamma.asked[0]
    return min(1 - _risk(gamma), _NEARLY_ONE)


def asked_as_before(old: Any, new: Any) -> Any:
    """The checked gamma `new`, whose plain numbers inherit what `gamma_for` was asked for `old`.

    One that replaces several inherits the highest probability.
    """
    if isinstance(new, Mapping):
        parts = old if isinstance(old, Mapping) else dict.fromkeys(new, old)
        return {
            key: asked_as_before(parts.get(key, parts.get(key.partition("_")[0])), item)
            for key, item in new.items()
        }
    if isinstance(new, tuple):
        rows = old if isinstance(old, tuple) and len(old) == len(new) else [old] * len(new)
        return tuple(map(asked_as_before, rows, new))
    named = [gamma for gamma in _flat(old) if isinstance(gamma, _Gamma)]
    if new is None or isinstance(new, _Gamma) or not named:
        return new
    return min(named, key=_risk).moved_to(new)


class Chance:
    """A spec's gamma and probability, of which each stands in for the other.

    Attributes:
        given: The two arguments, checked. A copy of the spec is made from them.
        risk: 1 - probability, without the rounding of that difference.
        stated: 1 where the user has named a probability, and 0 where it is only a plain gamma's.
    """

    def __init__(self, gamma: Any, probability: Any, tighten: Tighten | Literal["all"]) -> None:
        if gamma is not None:
            gamma = _with_origins(gamma, check_factors("gamma", gamma, tighten))
        if probability is None:
            factors = 1.0 if gamma is None else gamma
            self.probability = _packed(_each(_probability, factors))
            self.risk = _packed(_each(_risk, factors))
            self.stated = _packed(_each(lambda g: float(isinstance(g, _Gamma)), factors))
        else:
            self.probability = check_factors("probability", probability, tighten)
            probability = _each(_check_probability, self.probability)
            factors = _each(gamma_for, probability) if gamma is None else gamma
            self.risk, self.stated = _packed(_each(lambda p: 1 - p, probability)), 1.0
        self.gamma = _packed(factors)
        self.given = {"gamma": gamma, "probability": probability}


def _check_probability(probability: float) -> float:
    if not 0 < probability < 1:
        raise ValueError(f"probability must be above 0 and below 1, not {probability}")
    return float(probability)
