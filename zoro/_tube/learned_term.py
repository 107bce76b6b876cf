"""A spec's residual, in the form that the binding takes."""

from typing import Any

import numpy as np

from .._errors import ZoroError
from .._spec import Array, GaussianProcess, Plan, Residual, arrays

_PARTS = ("means", "Jacobians", "variances")


def _part(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Axes of length 1 may be left out. NaN passes, since recovery deals with that."""
    detached = value.detach().cpu().numpy() if hasattr(value, "detach") else value
    array = arrays.numeric(f"The {name} of the Residual's function", detached)
    if array.squeeze().shape != tuple(n for n in shape if n != 1):
        raise ValueError(
            f"The Residual's function must return {name} of shape {shape}, not {array.shape}"
        )
    return array.reshape(shape)


def evaluate_residual(residual: Residual, outputs: int, z: Array) -> tuple[Array, Array, Array]:
    """The means, Jacobians and variances at the rows of z, checked."""
    (n, nz), result = z.shape, residual.function(z)
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise TypeError("The Residual's function must return (means, Jacobians, variances or None)")
    given = *result[:2], np.zeros((n, outputs)) if result[2] is None else result[2]
    shapes = (n, outputs), (n, outputs, nz), (n, outputs)
    means, jacobians, variances = map(_part, _PARTS, given, shapes)
    if (negative := np.flatnonzero((variances < 0).any(axis=1))).size:
        raise ValueError(f"The Residual's function gave a negative variance in row {negative[0]}")
    return means, jacobians, variances


class LearnedTerm:
    """What `zoro_residual` points to."""

    def __init__(self, plan: Plan) -> None:
        self._residual = residual = plan.spec.residual
        self.inputs = plan.residual_inputs.numel()
        self.G, self.G_inverse = plan.residual_matrices()
        self.process = residual if isinstance(residual, GaussianProcess) else None
        self._running = False

    def evaluate(self, z: Array) -> tuple[Array, Array, Array]:
        assert isinstance(self._residual, Residual)
        self.require_idle()
        try:
            self._running = True
            return evaluate_residual(self._residual, self.G.shape[1], z)
        finally:
            self._running = False

    def require_idle(self) -> None:
        """A Python model runs in the middle of acados's work."""
        if self._running:
            raise ZoroError("A Residual's function cannot use the solver that calls it")
