"""The Kalman filter of the rollouts. It shares no code with the tube's, which it checks."""

from collections.abc import Callable

import numpy as np

from .._spec import Array
from .._tube import Snapshot
from .model import rows
from .noise import root
from .stage import Stage

_STEP = 1e-2  # of central differences, in standard deviations


def along(
    function: Callable[[Array], Array],
    at: Array,
    directions: Array,
    minus: Callable[[Array, Array], Array] = np.subtract,
) -> tuple[Array, Array]:
    """A function's value, and its derivative along each column."""
    values = function(rows(at + _STEP * np.hstack([0 * at, directions, -directions])))
    ahead, behind = np.split(values[:, 1:], 2, axis=1)
    return values[:, :1], minus(ahead, behind) / (2 * _STEP)


def redrawn(snapshot: Snapshot, k: int) -> Array:
    """Stage k's Sigma, with zeros for the constant parameters."""
    fresh = ~snapshot.fitted.theta.constant
    return snapshot.Sigma[k] * np.outer(fresh, fresh)


def white_root(stage: Stage) -> Array:
    """Of all that a step of the plan adds anew, but for the parameters."""
    white = [stage.learned_root(stage.planned)] if stage.learned and stage.learned.is_white else []
    return np.hstack([stage.noise_root(stage.planned), *white])


def _filter_step(stage: Stage, joint: Array, next_Sigma: Array) -> tuple[Array, Array]:
    """The gain and the next `joint`, over one step of the plan and its measurement.

    `joint` is the covariance of the error and the stage's draw. The filter counts parameters that
    are drawn anew as noise. It knows nothing of constant ones, of a bounded disturbance, or of a
    correlated process's error.
    """
    point, count = stage.planned, len(next_Sigma)
    nx = len(joint) - count
    directions = np.insert(root(joint), [nx] * len(stage.data.u), 0.0, axis=0)
    x, spread = along(stage.advance, point, directions)
    spread = _diagonal(np.hstack([spread, white_root(stage)]), root(next_Sigma))
    nx, at = len(x), rows(x, np.zeros((count, 1)))
    y, seen = along(lambda z: stage.measure(z[:nx], z[nx:]), at, spread, stage.surprise)

    # Measurement noise gets columns of its own. Rows are scaled, so that units do not matter.
    seen = np.hstack([seen, stage.sensor_root(x, at[nx:]).reshape(len(y), -1)])
    spread = np.hstack([spread, np.zeros((len(at), len(y)))])
    scale = np.linalg.norm(seen, axis=1)
    if not np.isfinite(scale).all():
        return np.full((nx, len(y)), np.nan), np.full((len(at),) * 2, np.nan)
    scale[scale == 0] = 1.0
    gain = spread[:nx] @ np.linalg.pinv(seen / scale[:, None], 1e-8) / scale
    spread[:nx] -= gain @ seen
    return gain, spread @ spread.T


def _diagonal(first: Array, second: Array) -> Array:
    both = np.pad(first, [(0, size) for size in second.shape])
    both[len(first) :, first.shape[1] :] = second
    return both


def filter_along(snapshot: Snapshot, stages: list[Stage]) -> tuple[list[Array], list[Array]]:
    """The N gains along the plan, none without a sensor; and the error's covariance by stage."""
    gains, errors = [], [snapshot.P0]
    joint, nx = _diagonal(snapshot.P0, redrawn(snapshot, 0)), len(snapshot.P0)
    if snapshot.memory:
        joint[:nx, nx:] = snapshot.memory.Pi @ joint[nx:, nx:]
        joint[nx:, :nx] = joint[:nx, nx:].T
    for k, stage in enumerate(stages[:-1] if snapshot.fitted.spec.sensor else ()):
        gain, joint = _filter_step(stage, joint, redrawn(snapshot, k + 1))
        gains.append(gain)
        errors.append(joint[: len(gain), : len(gain)])
    return gains, errors
