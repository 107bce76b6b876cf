"""A kite that tows a ship: x = (theta, phi, psi) in radians, and u steers.

The model and the figures are from "An Efficient Algorithm for Tube-based Robust Nonlinear Optimal
Control with Optimal Linear Feedback" (2021), and from the results stored with its code.
"""

from typing import Any

import casadi as ca
import numpy as np

import zoro
import zoro.acados

from .problem import Array, Problem

N, DT = 80, 0.3
TETHER, LEAST_HEIGHT, WIND = 400.0, 100.0, 10.0
START = np.radians([20.0, 30.0, 0.0])
# Of three small disturbances of the angles' rates, and of the wind speed.
VARIANCES = np.array([1e-8, 1e-8, 1e-8, 1.0])

# There are several local optima. These are the published nominal controls, rounded.
# fmt: off
GUESS = np.array([
    3.64, 4.63, 5.35, 5.86, 6.22, 6.46, 6.6, 6.66, 6.66, 6.59, 6.45, 6.23, 5.93, 5.54, 5.02, 4.36,
    3.55, 2.58, 1.51, 0.4, -0.66, -1.6, -2.37, -2.96, -3.38, -3.66, -3.79, -3.8, -3.69, -3.72,
    -4.48, -5.27, -5.84, -6.24, -6.53, -6.73, -6.86, -6.93, -6.97, -6.96, -6.93, -6.86, -6.76,
    -6.63, -6.48, -6.28, -6.05, -5.78, -5.46, -5.08, -4.63, -4.11, -3.52, -2.84, -2.1, -1.31,
    -0.52, 0.25, 0.95, 1.55, 2.04, 2.4, 2.62, 2.7, 2.65, 2.45, 2.12, 1.66, 1.08, 0.42, 0.14, 0.22,
    0.26, 0.24, 0.23, 0.25, 0.25, 0.22, 0.15, 0.06,
])
# fmt: on


def _glide_ratio(u: Any) -> Any:
    return 5 - 0.028 * u**2


def thrust(theta: Any, u: Any) -> Any:
    """In kN."""
    ratio = _glide_ratio(u)
    return 15 * ca.cos(theta) ** 3 * (ratio + 1) * ca.sqrt(ratio**2 + 1)


def mean_thrust(x: Array, u: Array) -> float:
    """Over all steps but the last, as it was published."""
    return float(np.mean(thrust(ca.DM(x[: N - 1, 0]), ca.DM(u[: N - 1, 0])).full()))


def _height(theta: Any, phi: Any) -> Any:
    return TETHER * ca.sin(theta) * ca.cos(phi)


def height(x: Array) -> Array:
    """Of each row of states."""
    return _height(ca.DM(x[:, 0]), ca.DM(x[:, 1])).full().ravel()


def _rates(x: Any, u: Any, w: Any) -> Any:
    theta, psi, ratio = x[0], x[2], _glide_ratio(u)
    speed = (WIND + w[3]) * ratio * ca.cos(theta) / TETHER
    sideways = -speed * ca.sin(psi) / ca.sin(theta)
    upward = speed * (ca.cos(psi) - ca.tan(theta) / ratio)
    return ca.vertcat(upward, sideways, speed * u + sideways * ca.cos(theta)) + w[:3]


def step() -> Any:
    """A CasADi function from (x, u, w) to the next state: one RK4 step, with u and w held."""
    x, u, w = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("w", 4)
    slopes = [_rates(x, u, w)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(_rates(x + share * DT * slopes[-1], u, w))
    end = x + DT / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function("step", [x, u, w], [end])


def _ocp() -> Any:
    ocp = zoro.acados.AcadosOcp()
    model, options, limits = ocp.model, ocp.solver_options, ocp.constraints
    x, u, w = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("w", 4)
    model.name, model.x, model.u, model.p = "kite", x, u, w
    model.f_expl_expr, ocp.parameter_values = _rates(x, u, w), np.zeros(4)

    # acados scales the stage cost by the time step.
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_e = -thrust(x[0], u) / (N * DT), ca.SX(0)

    model.con_h_expr = model.con_h_expr_e = _height(x[0], x[1])
    limits.lh = limits.lh_e = np.array([LEAST_HEIGHT])
    limits.uh = limits.uh_e = np.array([2 * TETHER])
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-10.0]), np.array([10.0])
    limits.x0 = START

    options.N_horizon, options.tf = N, N * DT
    options.integrator_type, options.nlp_solver_type = "ERK", "SQP_RTI"
    options.qp_solver, options.qp_solver_iter_max = "PARTIAL_CONDENSING_HPIPM", 100
    options.hessian_approx, options.regularize_method = "EXACT", "PROJECT"
    return ocp


def problem() -> Problem:
    """With no feedback, and the rolled-out guess."""
    ocp, advance, x = _ocp(), step(), [START]
    for u in GUESS:
        x.append(advance(x[-1], u, np.zeros(4)).full().ravel())
    spec = zoro.TubeSpec(
        parameters=zoro.UncertainParameters(range(4), VARIANCES),
        tighten={"lbu": [0], "ubu": [0], "lh": [0], "lh_e": [0]},
    )
    return Problem("kite", ocp, spec, np.array(x), GUESS[:, None].copy())
