"""The measurement update of an extended Kalman filter, with a tube's own `Sensor`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NumericalError
from .._native import Input
from .._spec import Array, arrays, covariance_of
from .link import TubeLink

# A combination of the measurements counts as redundant below this share of their variance.
_REDUNDANT = 1e-13


def _linearize(link: TubeLink, x: Array) -> tuple[Array, Array]:
    """What the first step's sensor should read at x, and its Jacobian."""
    if Input.sensor not in link.plan.expressions:
        C = link.input(Input.sensor, 0)
        return C @ x, C
    function, view = link.sensor_function, link.view
    link.require(view.expose_model())
    # A solver may keep no parameters for its last stage.
    p = view.parameters(min(1, link.plan.N - 1), function.numel_in(1))
    expected, C = (value.full() for value in function(x, p))
    return expected.ravel(), C


def measurement_update(entry: Any, x: ArrayLike, P: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """The estimate and its covariance after the measurement y. Hold the entry's lock.

    The sensor is that of the first step, which measures at stage 1 and with that stage's p.
    """
    entry.require_usable()
    link: TubeLink = entry.require_tube()
    plan, nx = link.plan, link.plan.dims[1].nx
    if not plan.outputs:
        raise ValueError("A measurement update needs a spec with a sensor: TubeSpec(sensor=...)")
    state, before = arrays.vector("x", x, nx), covariance_of("P", P, nx)
    if np.isinf(given := arrays.numeric("y", y)).any():
        raise ValueError("y holds infinity; a missing entry is NaN")
    measured = arrays.vector("y", np.nan_to_num(given), plan.outputs)
    seen = ~np.isnan(np.resize(given, plan.outputs))
    if not seen.any():
        return state, before

    expected, C = (rows[seen] for rows in _linearize(link, state))
    if not (np.isfinite(expected).all() and np.isfinite(C).all()):
        raise NumericalError(f"The sensor's y or its Jacobian is not finite at x = {state}")
    V = link.input(Input.V, 0)[np.ix_(seen, seen)]
    S = C @ before @ C.T + V
    # Each measurement in its own deviations, so that units do not decide what is redundant.
    scale = np.sqrt(np.where(np.diag(S) > 0, np.diag(S), 1.0))
    units = np.outer(scale, scale)
    gain = before @ C.T @ (np.linalg.pinv(S / units, _REDUNDANT, hermitian=True) / units)
    keep = np.eye(nx) - gain @ C
    after = keep @ before @ keep.T + gain @ V @ gain.T  # stays semidefinite under rounding
    return state + gain @ (measured[seen] - expected), (after + after.T) / 2
