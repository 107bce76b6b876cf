"""The true system under noise, for the rollouts of a plan and for closed loops alike."""

import numpy as np

from .._spec import Array
from .learned import ModelError
from .model import rows
from .noise import times
from .stage import Stage


class Plant:
    """Samples in columns. A step is `apply`, `advance`, `redraw`, and with a sensor `observe`.

    Attributes:
        x: The true states.
        estimate: What a filter makes of them, or None.
        offsets: Those of the bounded parameters, from their values in the solver.
        error: What the model truly gets wrong, if the spec has a learned term.
    """

    def __init__(self, x: Array, estimate: Array | None, theta: Array | None = None) -> None:
        self.x, self.estimate, self._theta = x, estimate, theta
        self.offsets = np.zeros((0, x.shape[1]))
        self.error: ModelError | None = None

    def redraw(self, stage: Stage, theta: Array) -> None:
        """The uncertain parameters take these offsets, but for constant ones that have theirs."""
        kept = self._theta
        self._theta = theta if kept is None else np.where(stage.constant[:, None], kept, theta)

    def apply(self, u: Array) -> Array:
        """Gives the point (x, u, theta) that the step starts from."""
        assert self._theta is not None
        self._u, self._point = u, rows(self.x, u, self._theta, self.offsets)
        return self._point

    def advance(self, stage: Stage, unit_noise: Array, disturbance: Array | None) -> None:
        assert self._theta is not None
        x = stage.advance(self._point, self.error)
        if stage.redraws and stage.share != 1:  # as noise does, on a part of an interval
            constant = self._theta * stage.constant[:, None]
            nominal = stage.advance(rows(self.x, self._u, constant, self.offsets))
            drawn = stage.advance(self._point) if self.error else x
            x = x + (drawn - nominal) * (1 / np.sqrt(stage.share) - 1)
        x += stage.noise(self._point, unit_noise)
        if disturbance is not None:
            x += stage.push(self._point, disturbance)
        if not np.isfinite(np.vdot(x, x)):
            x[:, ~np.isfinite(x).all(axis=0)] = np.nan
        self.x = x

    def measure(self, stage: Stage, unit_noise: Array) -> Array:
        """What the sensor reads of the new state."""
        assert self._theta is not None
        noise = times(stage.sensor_root(self.x, self._theta), unit_noise)
        return stage.measure(self.x, rows(self._theta, self.offsets)) + noise

    def observe(self, stage: Stage, gain: Array, unit_noise: Array) -> None:
        """Corrects the prediction of the nominal model by a measurement."""
        assert self.estimate is not None and self._theta is not None
        y, nominal = self.measure(stage, unit_noise), 0 * self._theta
        self.estimate = stage.advance(rows(self.estimate, self._u, nominal))
        self.estimate += gain @ stage.surprise(y, stage.measure(self.estimate, nominal))
