"""The plant of one closed loop, with its sensor and its random streams."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._spec import Array, arrays
from .._tube import Snapshot
from .learned import Learned
from .noise import Noise, recent_root, root, unit_noise
from .plant import Plant
from .range_points import for_seed
from .stage import Stage, TrueNoise

OwnPlant: TypeAlias = Callable[[Array, Array, np.random.Generator], ArrayLike]


def state_vector(name: str, value: object, size: int) -> Array:
    """A vector of the right size, which need not be finite."""
    array = arrays.numeric(name, value)
    arrays.vector(name, np.zeros(array.shape), size)
    return array.reshape(-1)


class World:
    """The model's first stage as one plant.

    Its streams are separate, so that its noise is the same with and without an estimator.
    """

    def __init__(self, snapshot: Snapshot, x0: Array, seed: int, noise: Noise, W: Any) -> None:
        self._noise, self._true = noise, None if W is None else TrueNoise(snapshot.fitted, W)
        self.rng = np.random.default_rng(seed)
        streams = np.random.SeedSequence(seed).spawn(3)
        self.sensor_rng, self.wind_rng, error_rng = map(np.random.default_rng, streams)
        self.plant = Plant(x0[:, None], None)
        if snapshot.residual:  # what the controller learns later does not change the truth
            self.plant.error = Learned(snapshot).for_loop(error_rng)
        self.plant.offsets = for_seed(snapshot.fitted.ranges, seed)
        self._units: list[Array] = []  # of the noise and of theta, for the coming step
        self._last: Snapshot | None = None

    def _sensor_noise(self, size: int) -> Array:
        return next(unit_noise(self.sensor_rng, self._noise, 1, [size]))

    def _coming(self, stage: Stage) -> list[Array]:
        """A measurement shares its draw of the parameters with the step that follows it."""
        sizes = [stage.noise_size, len(stage.constant)]
        if list(map(len, self._units)) != sizes:
            self._units = list(unit_noise(self.rng, self._noise, 1, sizes))
        return self._units

    def guess(self, P: Array) -> Array:
        """The state, with an error of this covariance."""
        return (self.plant.x + root(P) @ self._sensor_noise(len(P)))[:, 0]

    def measure(self, snapshot: Snapshot) -> Array:
        """What is not finite is missing."""
        unit = self._sensor_noise(snapshot.fitted.outputs)
        stage = Stage(snapshot, 0, self._true)
        if stage.redraws:
            self.plant.redraw(stage, recent_root(snapshot.Sigma[1]) @ self._coming(stage)[1])
        y = self.plant.measure(stage, unit)[:, 0]
        return np.where(np.isfinite(y), y, np.nan)

    def apply(self, snapshot: Snapshot, u: Array, share: float) -> Array:
        """Draws the noise for this share of the first interval. Gives the point (x, u, theta)."""
        self._stage = stage = Stage(snapshot, 0, self._true, share)
        (self._unit, unit), self._units = self._coming(stage), []
        self.plant.redraw(stage, recent_root(snapshot.Sigma[0]) @ unit)
        point = self.plant.apply(u[:, None]).copy()
        last, self._last = self._last, snapshot
        if last and not np.array_equal(last.Sigma[1], snapshot.Sigma[0]):
            # The constraints meet the forecast's error, unless the user has made that come true.
            now, forecast, before = stage.centres, Stage(last, 1).centres, Stage(last, 0).centres
            unrealised = (np.isclose(now, forecast, 1e-12, 0) | (now == before)) & ~stage.constant
            theta = point[len(self.plant.x) + len(u) :][: len(now)]
            theta[unrealised] = (recent_root(last.Sigma[1]) @ unit)[unrealised]
        return point

    def advance(self, disturbance: Array | None) -> None:
        self.plant.advance(self._stage, self._unit, disturbance)
