"""Small problems whose closed loops can be written out in NumPy."""

import functools

import casadi as ca
import numpy as np
from cases import bare_ocp, set_dynamics, set_horizon, track

import zoro

W, X0, K = np.array([1e-4, 1e-3]), np.zeros(2), np.array([[10.0, 5.0]])
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
TIGHTEN = {"ubx": "all", "ubx_e": "all", "ubu": [0]}


def cart_ocp():
    """A linear cart that is drawn to a point behind a wall at 1.

    p[0] and p[1] scale its equations, p[2] is a drag, and h is the gap to a second wall at p[3].
    """
    ocp = bare_ocp("cart", 2, 1, N=10, n_p=4)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    ocp.parameter_values = np.array([1.0, 1, 0, 50])
    set_dynamics(ocp, ca.vertcat(p[0] * x[1], p[1] * u - p[2] * x[1]), "ERK")
    track(ocp, [100, 0.1], [1e-3], x_ref=[2, 0])
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.arange(2), np.array([-9.0, -9]), np.array([1.0, 3])
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = limits.idxbx, limits.lbx, limits.ubx
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-20.0]), np.array([20.0])
    ocp.model.con_h_expr, limits.lh, limits.uh = p[3] - x[0], np.zeros(1), np.array([1e3])
    return ocp


def cart_spec(**changes):
    return zoro.TubeSpec(**{"W": W, "P0": W, "K": K, "gamma": 2.0, "tighten": TIGHTEN} | changes)


def new_cart(**changes):
    return zoro.ZoroSolver(cart_ocp(), cart_spec(**changes))


def attached():
    stock = zoro.build_solver(cart_ocp())
    zoro.attach(stock, cart_spec())
    return stock


def tank_ocp():
    """x+ = x + u - p x^2, which is drawn to 2 and must stay below 1."""
    ocp = bare_ocp("tank", 1, 1, N=10, n_p=1)
    ocp.parameter_values = np.zeros(1)
    set_horizon(ocp, 10, 1.0)
    set_dynamics(ocp, ocp.model.u - ocp.model.p * ocp.model.x**2, "DISCRETE", 1.0)
    track(ocp, [1], [1], x_ref=[2])
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([1.0])
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = limits.idxbx, limits.lbx, limits.ubx
    return ocp


@functools.cache
def _stock(make):
    return zoro.build_solver(make())


def _reused(make, spec, **options):
    """A solver that is built once, with the OCP's own data again."""
    ocp, solver = make(), zoro.ZoroSolver(_stock(make), spec, **options)
    solver.reset()
    for k in range(11):
        solver.set(k, "p", ocp.parameter_values)
        solver.cost_set(k, "yref", ocp.cost.yref if k < 10 else ocp.cost.yref_e)
        for field in ("lbx", "ubx") * (k > 0) + ("lbu", "ubu", "uh"):
            if len(solver.tube.nominal(k, field)):
                solver.constraints_set(k, field, getattr(ocp.constraints, field))
    return solver


def cart(options=None, **changes):
    return _reused(cart_ocp, cart_spec(**changes), **options or {})


def tank(**changes):
    usual = {"W": [1e-4], "K": [[0.5]], "gamma": 3.0, "tighten": {"ubx": [0], "ubx_e": [0]}}
    return _reused(tank_ocp, zoro.TubeSpec(**usual | changes))


def solved(solver):
    assert solver.solve(np.zeros(len(solver.get(0, "x"))), tol=1e-9).converged
    return solver


def set_everywhere(solver, p):
    for k in range(11):
        solver.set(k, "p", p)
    return solver
