"""Implicit steps whose equations are hard to solve without the right exchanges of rows."""

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics

import zoro

pytestmark = pytest.mark.sanitized


def test_a_fast_ring_of_states():
    """Each state drives the next, so factors that are harmless one by one would multiply."""
    nx, rates = 16, [5.0, 60.0, 190.0, 1e4, 30.0]
    ring, push = np.eye(nx, k=-1) - np.eye(nx, k=nx - 1), np.cos(np.arange(nx))
    ocp = bare_ocp("ring", nx, 1, len(rates), n_p=2)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    set_dynamics(ocp, p[0] * ca.mtimes(ca.sparsify(ca.DM(ring)), x) + push * (u + p[1]), "IRK")
    ocp.solver_options.sim_method_num_stages = 1  # the midpoint rule
    solver = zoro.build_solver(ocp)
    for k, rate in enumerate(rates):
        solver.set(k, "p", np.array([rate, 0.0]))
    solver.options_set("rti_phase", 1)
    solver.solve()
    spec = zoro.TubeSpec(np.zeros(nx), parameters=zoro.UncertainParameters(1, 1.0), tighten={})
    tube, P = zoro.propagate_and_tighten(solver, spec), np.zeros((nx, nx))
    for k, rate in enumerate(rates):
        inverse = np.linalg.inv(np.eye(nx) - 0.05 * rate * ring)
        A, S = 2 * inverse - np.eye(nx), 0.1 * inverse @ push
        P = A @ P @ A.T + np.outer(S, S)
        np.testing.assert_allclose(tube.P[k + 1], P, rtol=0, atol=1e-13)
