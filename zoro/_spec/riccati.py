"""Optimised feedback gains, as a value for K."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from . import arrays
from .arrays import Array, Matrices
from .frozen import Frozen, Matrix, can_agree, matrices_of, refitted
from .readings import Sizes
from .tighten import Factors, factors


class Riccati(Frozen):
    """A value for `K`: gains from a backward Riccati pass before each propagation.

    They minimise the sum of x'Qx + u'Ru + 2 u'Sx over the current linearisation, plus x'Q_e x at
    the end, for u = -K x.

    With no Q and R, the weights are the Hessian of the OCP's own cost at the present iterate, as
    acados forms it: scaled by the time step along the path, and with any weights set since.

    K[0] is zero, because the first control is the one that you apply: it cannot react to the
    error that P0 describes, which therefore passes through the first step without feedback.

    Args:
        Q: (nx,) diagonal or (nx, nx), positive semidefinite.
        R: (nu,) diagonal or (nu, nu), positive definite.
        S: (nu, nx); zero by default.
        Q_e: Like Q; by default Q.
        barrier: 1 adds tau / d^2 times the outer product of each tightened constraint's gradient
            to the weights, where d is the trajectory's distance to the nominal bound. 2 adds
            tau / (2 d backoff), with the last backoff. Both count as at least 1e-4, or
            as a like share of a constraint whose values are very small or very large.
        tau: The barrier's weight: a number, or a mapping by the keys of `tighten` to a number or
            one per row.

    Q, R and S may also be one per stage.

    Example:
        ```python
        solver.step(state, K=zoro.Riccati(Q=[100, 1], R=[0.1]))
        ```
    """

    __module__ = "zoro"

    Q: Matrices | None
    R: Matrices | None
    S: Matrices | None
    Q_e: Array | None
    barrier: int | None
    tau: Factors

    def __init__(
        self,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        S: ArrayLike | None = None,
        Q_e: ArrayLike | None = None,
        barrier: int | None = None,
        tau: float | Mapping[str, ArrayLike] = 1.0,
    ) -> None:
        if barrier not in (None, 0, 1, 2):
            raise ValueError(f"barrier must be None, 1 or 2, not {barrier!r}")
        if isinstance(tau, Mapping) and not barrier:
            raise ValueError("tau is the barrier's weight: give barrier=1 or 2 with it")
        if (Q is None or R is None) and any(part is not None for part in (Q, R, S, Q_e)):
            raise ValueError("Riccati needs both Q and R, or no weights at all for the OCP's own")
        weight = None if Q is None else arrays.matrices("Q", Q, symmetric=True)
        if Q_e is None and weight is not None:
            Q_e = weight[-1] if arrays.is_stagewise(weight) else Q
        self._remember(Q=Q, R=R, S=S, Q_e=Q_e)
        self._freeze(
            Q=weight,
            R=None if R is None else arrays.matrices("R", R, symmetric=True),
            S=None if S is None else arrays.matrices("S", S, symmetric=False),
            Q_e=None if Q_e is None else arrays.frozen(arrays.covariance("Q_e", Q_e)),
            barrier=int(barrier) if barrier else None,
            tau=factors("tau", tau),
        )
        # An S whose shape only the problem can explain is checked with the problem.
        usual = arrays.sizes(self.S, 0) <= arrays.sizes(self.R, 0)
        usual = usual and arrays.sizes(self.S, 1) <= arrays.sizes(weight, 0)
        if weight is not None and (usual or not can_agree(_matrices(self))):
            stage_weights(self)


def _matrices(riccati: Riccati) -> dict[str, Matrix]:
    return matrices_of(
        riccati, Q=("N", "nx", "nx"), R=("N", "nu", "nu"), S=("N", "nu", "nx"), Q_e=("nx", "nx")
    )


def fitted_riccati(riccati: Riccati, sizes: Sizes) -> Riccati:
    """With its weights in the shapes that these sizes call for."""
    matrices = _matrices(riccati)
    changes = refitted(matrices, sizes)
    if "Q" in changes and np.array_equal(matrices["Q"].given, matrices["Q_e"].given):
        changes["Q_e"] = None  # it follows Q
    return riccati.replace(**changes) if changes else riccati


def _joint_weight(Q: Array, R: Array, S: Array | None, where: str) -> Array:
    shape = (len(R), len(Q))
    if S is not None and S.shape != shape:
        raise ValueError(f"S{where} must have shape (nu, nx) = {shape}, not {S.shape}")
    scale = np.sqrt(np.abs(np.diag(R)))  # in unlike units, rounding would hide an eigenvalue
    if R.size and (not scale.all() or np.linalg.eigvalsh(R / np.outer(scale, scale))[0] <= 0):
        raise ValueError(f"R{where} is not positive definite")
    S = np.zeros(shape) if S is None else S
    return arrays.covariance(f"The weight [R S; S' Q]{where}", np.block([[R, S], [S.T, Q]]))


def stage_weights(riccati: Riccati) -> Matrices:
    """[R S; S' Q], once or for each stage."""
    parts: list = [riccati.Q, riccati.R, riccati.S]  # type: ignore[type-arg]
    lengths = {len(part) for part in parts if arrays.is_stagewise(part)}
    if not lengths:
        return _joint_weight(parts[0], parts[1], parts[2], "")
    if len(lengths) > 1:
        raise ValueError(f"Q, R and S are given for different numbers of stages: {sorted(lengths)}")
    weights = []
    for k in range(lengths.pop()):
        Q, R, S = (part[k] if arrays.is_stagewise(part) else part for part in parts)
        weights.append(_joint_weight(Q, R, S, f" at stage {k}"))
    return tuple(weights)
