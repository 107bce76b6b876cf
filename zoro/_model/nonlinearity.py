"""Which variables a model's curvature involves. Order 2 spends nothing on the others."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray


def bent_by_step(
    sparsity: Any, nonlinear: NDArray[np.bool_], nu: int, states: int
) -> NDArray[np.bool_]:
    """Whether each of (u, x, theta) reaches a nonlinear variable within one step.

    Args:
        sparsity: That of dr/d[k, u, x, theta], where r = 0 defines k.
        nonlinear: Flags over the same variables.
        nu: The number of controls.
        states: How many of k are rates that move x during the step.
    """
    nk = sparsity.size1()
    jacobian = ca.DM(sparsity, np.random.default_rng(0).uniform(1, 2, sparsity.nnz())).full()
    try:  # random entries cancel nowhere, so this has the pattern of dk/d(u, x, theta)
        depends = np.linalg.solve(jacobian[:, :nk], jacobian[:, nk:]) != 0
    except np.linalg.LinAlgError:
        return np.ones(len(nonlinear) - nk, dtype=bool)
    unknowns, bent = nonlinear[:nk].copy(), nonlinear[nk:].copy()
    for _ in range(states + 1):
        unknowns[:states] |= bent[nu : nu + states]
        bent |= depends[unknowns].any(axis=0)
    return bent
