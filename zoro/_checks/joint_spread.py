"""How controls, states and uncertain parameters scatter together in the linearised closed loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._spec import Array
from .._tube import Snapshot
from .kalman import along, redrawn, white_root
from .model import rows
from .noise import root
from .stage import Stage


def parameter_slopes(
    snapshot: Snapshot,
    function: Callable[[Array], Array],
    at: Array,
    minus: Callable[[Array, Array], Array] = np.subtract,
) -> Array:
    """In the uncertain parameters, which are the last entries of `at`; zero for certain ones."""
    sizes = np.sqrt(np.einsum("kii->ki", snapshot.Sigma).max(axis=0).clip(0))
    directions = rows(np.zeros((len(at) - len(sizes), len(sizes))), np.diag(sizes))
    return along(function, at, directions, minus)[1] / np.where(sizes, sizes, 1.0)


def _widened(known: Array, new: Array, columns: int) -> Array:
    """Variables with the columns `known` and then `new`, padded to so many."""
    return np.pad(np.hstack([known, new]), [(0, 0), (0, columns - known.shape[1] - new.shape[1])])


def _first_spread(snapshot: Snapshot) -> tuple[Array, Array]:
    """Of x and theta. P0 holds what a fresh draw has left in an estimate."""
    theta, nx = root(snapshot.Sigma[0]), len(snapshot.P0)
    Pi = snapshot.memory.Pi if snapshot.memory else np.zeros((nx, len(theta)))
    rest = root(snapshot.P0 - Pi @ redrawn(snapshot, 0) @ Pi.T)
    return np.hstack([Pi @ theta, rest]), np.pad(theta, [(0, 0), (0, nx)])


def _surprise(snapshot: Snapshot, stage: Stage, x: Array, error: Array, theta: Array) -> Array:
    """Of the measurement at the planned state x. Its noise takes the last columns."""
    nx, at = len(x), rows(x, np.zeros(len(theta)))[:, None]
    D = parameter_slopes(snapshot, lambda z: stage.measure(z[:nx], z[nx:]), at, stage.surprise)
    surprise = stage.data.C @ error + D @ theta
    surprise[:, -len(D) :] += stage.sensor_root(at[:nx], at[nx:]).reshape(len(D), -1)
    return surprise


def joint_spreads(snapshot: Snapshot, stages: list[Stage], gains: list[Array]) -> list[Array]:
    """Per stage, a root of the covariance of (u, x, theta). `gains` are the filter's, if any."""
    x, theta = _first_spread(snapshot)
    seen, found = 0 * x if gains else x, []
    for k, stage in enumerate(stages[:-1]):
        BA, u = stage.data.BA, -stage.data.K @ seen
        found.append(rows(u, x, theta))
        S = parameter_slopes(snapshot, stage.advance, stage.planned)
        noise, draw = white_root(stage), root(redrawn(snapshot, k + 1))
        columns = x.shape[1] + noise.shape[1] + len(draw) + snapshot.fitted.outputs
        x = _widened(BA @ rows(u, x) + S @ theta, noise, columns)
        kept = np.pad(theta * stage.constant[:, None], [(0, 0), (0, noise.shape[1])])
        theta = _widened(kept, draw, columns)
        if gains:
            seen = np.pad(BA @ rows(u, seen), [(0, 0), (0, columns - seen.shape[1])])
            seen += gains[k] @ _surprise(snapshot, stage, stages[k + 1].data.x, x - seen, theta)
        whole = rows(x, seen if gains else x, theta)
        fewer: Any = np.linalg.qr(whole.T, "r")  # columns, with the same covariance
        x, seen, theta = np.split(fewer.T, [len(x), 2 * len(x)])
    return [*found, rows(x, theta)]
