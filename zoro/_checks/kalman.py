"""The Kalman filter of the rollouts. It shares no code with the tube's, which it checks."""

from collections.abc import Callable

import numpy as np

from .._spec import Array
from .._tube import Snapshot
from .model import rows
from .noise import root
from .stage import Stage

_STEP = 1e-2  # of central differences, in standard deviations


def _along(
    function: Callable[[Array], Array],
    at: Array,
    directions: Array,
    minus: Callable[[Array, Array], Array] = np.subtract,
) -> tuple[Array, Array]:
    """A function's value, and its derivative along each column."""
    values = function(rows(at + _STEP * np.hstack([0 * at, directions, -directions])))
    ahead, behind = np.split(values[:, 1:], 2, axis=1)
    return values[:, :1], minus(ahead, behind) / (2 * _STEP)


def _filter_step(snapshot: Snapshot, stage: Stage, P: Array) -> tuple[Array, Array]:
    """The gain and the next P, over one step of the plan and its measurement.

    The filter counts parameters that are drawn anew as noise. It knows nothing of constant ones,
    nor of a bounded disturbance.
    """
    point, nx, count = stage.planned, len(P), snapshot.fitted.parameters
    directions = np.zeros((len(point), nx + count))
    directions[:nx, :nx] = root(P)
    if stage.redraws:
        directions[-count:, nx:] = root(snapshot.Sigma)
    x, spread = _along(stage.advance, point, directions)
    spread = np.hstack([spread, stage.noise_root(point)])
    y, seen = _along(
        lambda x: stage.measure(x, np.zeros((count, x.shape[1]))), x, spread, stage.surprise
    )

    # Measurement noise gets columns of its own. Rows are scaled, so that units do not matter.
    seen = np.hstack([seen, stage.sensor_root(x, np.zeros((count, 1))).reshape(len(y), -1)])
    spread = np.hstack([spread, np.zeros((len(x), len(y)))])
    scale = np.linalg.norm(seen, axis=1)
    if not np.isfinite(scale).all():
        return np.full((len(x), len(y)), np.nan), np.full((len(x),) * 2, np.nan)
    scale[scale == 0] = 1.0
    gain = spread @ np.linalg.pinv(seen / scale[:, None], 1e-8) / scale
    left = spread - gain @ seen
    return gain, left @ left.T


def filter_along(snapshot: Snapshot, stages: list[Stage]) -> tuple[list[Array], list[Array]]:
    """The N gains along the plan, none without a sensor; and the error's covariance by stage."""
    gains, errors = [], [snapshot.P0]
    for stage in stages[:-1] if snapshot.fitted.spec.sensor else ():
        gain, P = _filter_step(snapshot, stage, errors[-1])
        gains.append(gain)
        errors.append(P)
    return gains, errors
