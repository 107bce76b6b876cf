"""How a closed loop's bounded disturbance blows."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._spec import Array, Box, Ellipsoid, arrays
from .._tube import Snapshot
from .horizon import Horizon
from .noise import extreme_pushes, strongest_pushes
from .stage import Stage

Wind: TypeAlias = (
    Literal["random", "steady", "worst"] | ArrayLike | Callable[[int, Array], ArrayLike]
)
_CHOICES = "disturbance must be 'random', 'steady', 'worst', an array or a function"


def checked_wind(wind: Any) -> Wind:
    if isinstance(wind, Box | Ellipsoid):
        raise TypeError(f"{_CHOICES}. A {type(wind).__name__} belongs in the spec.")
    if isinstance(wind, str) and wind not in ("random", "steady", "worst"):
        raise ValueError(f"{_CHOICES}, not {wind!r}")
    return wind if isinstance(wind, str) or callable(wind) else arrays.finite("disturbance", wind)


def _steady(kind: str, size: int, seed: int) -> Array:
    """Seeds 2j and 2j + 1 are opposite, and 2^size seeds in a row visit each corner of a box."""
    pair, sign = seed // 2, 1 - 2 * (seed % 2)
    if kind != "box":
        unit = extreme_pushes(np.random.default_rng([pair, size]), kind, size, 1)
        return sign * unit
    # An odd factor permutes the corners, and spreads even the first few seeds over all entries.
    corner = pair * (int.from_bytes(np.random.default_rng(0).bytes(size), "little") | 1)
    return sign * np.array([[1.0 - 2 * (2 * corner >> i & 1)] for i in range(size)])


def _worst(snapshot: Snapshot) -> Array | None:
    """The push that, if it kept on, would use up the largest share of the plan's distance to some
    bound. Controls count last, since a controller keeps their bounds whatever the wind does."""
    if snapshot.stages[0].P is None:
        return None
    horizon, found = Horizon(snapshot), []
    for bound, margin, effect in zip(
        horizon.bounds, horizon.margins, horizon.steady_effects(), strict=True
    ):
        unit = strongest_pushes(snapshot.disturbance, effect[:, None])
        if (reach := effect @ unit[:, 0]) > 0 and np.isfinite(margin):
            found.append(((bound.field[1:] == "bu", margin / reach), unit))
    return min(found, key=lambda pair: pair[0])[1] if found else None


class Winds:
    """One run's disturbances d, in the units of the spec's `Box` or `Ellipsoid`.

    Attributes:
        looks_ahead: Whether it needs snapshots of the whole plan.
    """

    def __init__(self, wind: Any, steps: int, seed: int, rng: np.random.Generator) -> None:
        self._wind, self._steps, self._seed, self._rng = wind, steps, seed, rng
        self._name = wind if isinstance(wind, str) else None
        self.looks_ahead = self._name == "worst"

    def _given(self, step: int, x: Array, size: int) -> Array:
        wind = self._wind
        if callable(wind):
            return arrays.vector(f"The disturbance at step {step}", wind(step, x.copy()), size)
        if wind.size == size:
            return wind.reshape(size)
        table = wind[:, None] if wind.ndim == size == 1 else wind
        if table.shape[1:] != (size,) or len(table) < self._steps:
            raise ValueError(
                f"disturbance must have shape ({size},) or ({self._steps}, {size}), "
                f"not {wind.shape}"
            )
        return table[step]

    def at(self, step: int, x: Array, snapshot: Snapshot) -> Array | None:
        """(nd, 1), or None if the tube has no disturbance."""
        if not (kind := snapshot.disturbance):
            if self._name == "random":
                return None
            raise ValueError(
                "disturbance says how the spec's Box or Ellipsoid blows, but it has none"
            )
        extent = Stage(snapshot, 0).extent
        if self._name is None:
            return self._given(step, x, len(extent))[:, None]
        if self._name == "steady":
            return extent @ _steady(kind, len(extent), self._seed)
        unit = _worst(snapshot) if self.looks_ahead else None
        return extent @ (extreme_pushes(self._rng, kind, len(extent), 1) if unit is None else unit)
