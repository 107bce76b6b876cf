"""The true system under noise, for the rollouts of a plan and for closed loops alike."""

from collections.abc import Callable

import numpy as np

from .._spec import Array
from .model import rows
from .stage import Stage


class Plant:
    """Samples in columns. A step is `apply`, `advance`, and with a sensor `observe`.

    Attributes:
        x: The true states.
        estimate: What a filter makes of them, or None.
    """

    def __init__(self, x: Array, estimate: Array | None) -> None:
        self.x, self.estimate = x, estimate
        self._theta: Array | None = None

    def apply(self, stage: Stage, u: Array, draw_parameters: Callable[[], Array]) -> Array:
        """Gives the point (x, u, theta) that the step starts from."""
        if self._theta is None or stage.redraws:
            self._theta = draw_parameters()
        self._u, self._point = u, rows(self.x, u, self._theta)
        return self._point

    def advance(self, stage: Stage, unit_noise: Array, unit_push: Array | None) -> None:
        self.x = x = stage.advance(self._point)
        x += stage.noise(self._point, unit_noise)
        if unit_push is not None:
            x += stage.push(self._point, unit_push)
        if not np.isfinite(np.vdot(x, x)):
            x[:, ~np.isfinite(x).all(axis=0)] = np.nan

    def observe(self, stage: Stage, gain: Array, unit_noise: Array) -> None:
        """Measures the new state, and corrects the prediction of the nominal model by it."""
        assert self.estimate is not None and self._theta is not None
        y, nominal = stage.measure(self.x, self._theta), 0 * self._theta
        y += stage.sensor_root @ unit_noise
        self.estimate = stage.advance(rows(self.estimate, self._u, nominal))
        self.estimate += gain @ (y - stage.measure(self.estimate, nominal))
