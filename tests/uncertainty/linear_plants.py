"""Small problems whose right answers are known by other means."""

import functools

import casadi as ca
import numpy as np
from cases import bare_ocp, set_dynamics, track

import zoro

UNEVEN = np.array([0.01, 0.02, 0.05, 0.1, 0.1, 0.3, 0.5, 1.0])


@functools.cache
def _linear():
    ocp = bare_ocp("linear", 4, 1, len(UNEVEN), n_p=16)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    set_dynamics(ocp, ca.reshape(p, 4, 4).T @ x + ca.vertcat(0, 0, 0, u), "IRK")
    track(ocp, [1.0, 0.1, 0.1, 0.1], [0.01], [3.0, 0, 0, 0])
    options, limits = ocp.solver_options, ocp.constraints
    options.time_steps, options.tf = UNEVEN, UNEVEN.sum()
    options.qp_tol, options.qp_solver_iter_max = 1e-11, 100
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-30.0]), np.array([30.0])
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([1.0])
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = np.array([0]), np.array([-9.0]), np.array([1.0])
    return zoro.build_solver(ocp)


def linear(J, spec, kernel=None):
    """A controller for dx/dt = J x + (0, 0, 0, u) on an uneven grid, which wants x[0] past 1."""
    stock = _linear()
    stock.reset()
    for k in range(len(UNEVEN) + 1):
        stock.set(k, "p", np.ravel(J).astype(float))
    return zoro.ZoroSolver(stock, spec, kernel=kernel)


def matrices(solver):
    """A and B of each step, from the QP of a `linear` controller."""
    return [[_linear().get_from_qp_in(k, name) for name in "AB"] for k in range(len(solver.tube.K))]


OSCILLATOR = np.array([[0, 1, 0, 0], [-2, -0.3, 1, 0], [0, 0, 0, 1], [1, 0, -3, -0.2]])
