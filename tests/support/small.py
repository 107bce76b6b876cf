"""Three small problems whose right answers are easy to see. Each kind compiles once."""

import casadi as ca
import numpy as np
from cases import bare_ocp, set_dynamics, track

import zoro

WALL, DT = 0.8, 0.1
SWINGING = {"W": [1e-5, 1e-3], "K": [[20.0, 6.0]], "gamma": 2.0, "tighten": {"ubx": [0]}}


def set_box(ocp, kind, index, lower, upper):
    for name, value in (("idx", index), ("l", lower), ("u", upper)):
        setattr(ocp.constraints, name + kind, np.array(value, int if name == "idx" else float))


def with_options(ocp, **options):
    for name, value in options.items():
        setattr(ocp.solver_options, name, value)
    return ocp


def pendulum(integrator="ERK", **options):
    """It wants to be at the angle 1, past a wall. Its length is a parameter."""
    ocp = bare_ocp("pendulum", 2, 1, 12, n_p=1)
    x, u, length = ocp.model.x, ocp.model.u, ocp.model.p
    set_dynamics(ocp, ca.vertcat(x[1], u - 9.81 / length * ca.sin(x[0])), integrator)
    track(ocp, [10, 0.1], [0.01], [1.0, 0.0])
    ocp.parameter_values, ocp.constraints.x0 = np.ones(1), np.array([0.1, 0.0])
    set_box(ocp, "bx", [0], [-2], [WALL])
    set_box(ocp, "bu", [0], [-40], [40])
    return with_options(ocp, **options)


def rk4(x, u, length, h=DT):
    """The pendulum's step, in CasADi."""

    def slope(x):
        return ca.vertcat(x[1], u - 9.81 / length * ca.sin(x[0]))

    k1 = slope(x)
    k2 = slope(x + h / 2 * k1)
    k3 = slope(x + h / 2 * k2)
    return x + h / 6 * (k1 + 2 * (k2 + k3) + slope(x + h * k3))


def cart(**options):
    """A double integrator with a force of at most 2, which wants to be past a wall."""
    ocp = bare_ocp("cart", 2, 1, 20)
    set_dynamics(ocp, ca.vertcat(ocp.model.x[1], ocp.model.u), "ERK")
    track(ocp, [10, 0.1], [0.01], [1.0, 0.0])
    set_box(ocp, "bx", [0], [-2], [WALL])
    set_box(ocp, "bu", [0], [-2], [2])
    return with_options(ocp, **options)


def cart_step(x, u):
    return np.array([x[0] + DT * x[1] + DT**2 / 2 * u[0], x[1] + DT * u[0]])


def point(integrator="ERK"):
    """It steers past a disc of radius 0.5 about p, to (3, 0)."""
    ocp = bare_ocp("point", 2, 2, 10, n_p=2)
    set_dynamics(ocp, ocp.model.u, integrator)
    track(ocp, [1, 1], [0.1, 0.1], [3.0, 0.0])
    ocp.parameter_values, ocp.constraints.x0 = np.zeros(2), np.array([-1.0, 0.3])
    ocp.model.con_h_expr = ca.norm_2(ocp.model.x - ocp.model.p)
    ocp.constraints.lh, ocp.constraints.uh = np.array([0.5]), np.array([1e3])
    set_box(ocp, "bu", [0, 1], [-1, -1], [1, 1])
    return ocp


def swinging(**changes):
    return zoro.TubeSpec(**SWINGING | changes)


def plan_of(stock):
    return np.array([stock.get(k, "x") for k in range(stock.N + 1)])


def backoffs_in_qp(stock, points):
    """Of the wall at the stages 1 to N - 1, given where the last QP was linearised."""
    steps = [stock.get_from_qp_in(k, "ubx").item() for k in range(1, stock.N)]
    return WALL - points[1:-1, 0] - steps


def wall_backoffs(stock, W, K, gamma, P0=(0, 0), **_):
    """The same by the equations, along the solver's last linearisation."""
    P, backoffs = np.diag(P0), []
    for k in range(stock.N - 1):
        F = stock.get_from_qp_in(k, "A") - stock.get_from_qp_in(k, "B") @ K
        P = F @ P @ F.T + np.diag(W)
        backoffs.append(gamma * np.sqrt(P[0, 0]))
    return np.array(backoffs)
