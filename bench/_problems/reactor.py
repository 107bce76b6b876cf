"""The polymerisation reactor of Lucia, Andersson, Brandt, Diehl and Engell (2014).

Times are in hours, masses in tonnes and temperatures in kelvins. The states are the masses of
water, monomer and product; the temperatures of the reactor, its steel, its jacket, the outer loop
and that loop's coolant; all that was fed; and the temperature that a loss of cooling would lead to.
The controls are the feed and the two inlet temperatures.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import zoro
import zoro.acados

from .problem import Array, Problem

N, DT = 20, 50 / 3600
NOMINAL = np.array([950.0, 7.0])  # the heat of reaction in kJ/kg, and the rate constant
SHARE = 0.3  # to which both are known
PRODUCT, TEMPERATURE, ADIABATIC = 2, 3, 9
COLDEST, HOTTEST, ADIABATIC_LIMIT, BATCH = 361.15, 365.15, 382.15, 20.68
START = np.array([10, 0.853, 0.0265, 363.15, 363.15, 363.15, 308.15, 308.15, 0.3, 378.047])
FIRST_CONTROL = np.array([0.0, 363.15, 363.15])


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    """dx/dt, of numbers or of symbols."""
    water, monomer, product, inside, steel, jacket, loop, coolant = (x[i] for i in range(8))
    feed, mass, converted = u[0], water + monomer + product, product / (monomer + product)
    speed, in_loop = p[1] * (4 + 28 * converted), 0.2 * monomer / mass
    reacts = speed * np.e ** (-8500 / (8.314 * inside)) * (monomer - in_loop)
    reacts_in_loop = speed * np.e ** (-8500 / (8.314 * loop)) * in_loop
    gained = 0.667 * feed - reacts - reacts_in_loop

    # Flows of heat, in MJ/h.
    wall = 0.065 * (17280 * water + 3600 * monomer + 360 * product) / mass
    to_steel, to_jacket = wall * (inside - steel), wall * (steel - jacket)
    to_loop, to_coolant = 100 * (inside - loop), 3600 * (loop - coolant)
    warming = (p[0] * reacts + 3 * feed * (298.15 - inside) - to_steel - to_loop) / (5 * mass)
    return [
        0.333 * feed,
        gained,
        reacts + reacts_in_loop,
        warming,
        (to_steel - to_jacket) / (0.47 * 39),
        (1260 * (u[1] - jacket) + to_jacket) / 21,
        to_loop - to_coolant + p[0] * reacts_in_loop,
        (420 * (u[2] - coolant) + to_coolant) / 4.2,
        feed,
        warming + p[0] * (gained - feed * monomer / mass) / (5 * mass),
    ]


def plant_step(x: Array, u: Array, p: Array) -> Array:
    """By SciPy's integrator, which shares nothing with the controller's."""
    path = solve_ivp(lambda _, x: rates(x, u, p), (0, DT), x, "LSODA", rtol=1e-9, atol=1e-9)
    return np.array(path.y[:, -1])


def problem() -> Problem:
    """Its state is the reactor's, followed by the last control, whose changes have a cost."""
    x, u, p = ca.SX.sym("x", 13), ca.SX.sym("u", 3), ca.SX.sym("p", 2)
    ocp, move = zoro.acados.AcadosOcp(), u - x[10:]
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.p, ocp.parameter_values = "reactor", x, u, p, NOMINAL
    model.xdot = ca.SX.sym("xdot", 13)
    model.f_impl_expr = model.xdot - ca.vertcat(*rates(x, u, p), 1e5 / DT * move)
    options.N_horizon, options.tf, options.qp_solver_iter_max = N, N * DT, 200
    options.integrator_type, options.collocation_type = "IRK", "GAUSS_RADAU_IIA"
    options.sim_method_num_stages, options.sim_method_newton_iter = 3, 5

    cost.cost_type = cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost_e = -1e3 * x[PRODUCT]
    model.cost_expr_ext_cost = (ca.dot(ca.DM([0.2, 0.004, 0.002]), move**2) - 1e3 * x[PRODUCT]) / DT
    cost.zl = cost.zu = np.full(2, 1e4 / DT)
    cost.zl_e = cost.zu_e = np.full(2, 1e4)
    cost.Zl = cost.Zu = cost.Zl_e = cost.Zu_e = np.ones(2)

    limits.x0, limits.idxbu = np.r_[START, FIRST_CONTROL], np.arange(3)
    limits.lbu, limits.ubu = np.array([0, 333.15, 333.15]), np.array([30, 373.15, 373.15])
    limits.idxbx = limits.idxbx_e = np.array([TEMPERATURE, ADIABATIC])
    limits.lbx = limits.lbx_e = np.array([COLDEST, -np.inf])
    limits.ubx = limits.ubx_e = np.array([HOTTEST, ADIABATIC_LIMIT])
    limits.idxsbx = limits.idxsbx_e = np.arange(2)

    # The feedback holds the temperature by cooling, and leaves the feed's range to the plan.
    spec = zoro.TubeSpec(
        parameters=zoro.BoundedParameters(p, SHARE * NOMINAL),
        K=zoro.Riccati(np.eye(13)[TEMPERATURE], [0.2, 3e-4, 3e-4]),
        on_crossing="meet",
    )
    return Problem(
        "reactor", ocp, spec, np.tile(limits.x0, (N + 1, 1)), np.tile(FIRST_CONTROL, (N, 1))
    )
