"""Plants with bounded parameters, each as an OCP and once more in NumPy."""

import itertools

import casadi as ca
import numpy as np
from cases import bare_ocp, set_dynamics, track
from scipy.optimize import fsolve
from small import set_box

import zoro

DT, NOMINAL, WIDTHS = 0.1, np.array([2.0, 1.0]), np.array([0.6, 0.2])
K = np.array([[3.0, 1.5]])
CORNERS = np.array(list(itertools.product(*zip(-WIDTHS, WIDTHS, strict=True))))
RANGES = zoro.BoundedParameters([0, 1], WIDTHS)
ROW = np.array([0.3, 1.0, -0.5])  # of the linear constraint, over (u, x)
FIELDS = {"bu": 0, "bx": 1, "g": 2, "h": 3}


def rate(x, u, p, math=np):
    return [x[1], p[1] * u[0] - p[0] * math.sin(x[0]) - 0.5 * x[1] ** 3]


def load(x, u, p):
    return p[0] * x[0] ** 2 + 0.1 * u[0] * x[1]


def reading(x, p, math=np):
    return math.sin(x[0]) + 0.05 * p[1] * x[1]


def arm(integrator="ERK", units=(1.0, 1.0), origin=0.0):
    """Each kind of constraint once. The state is in `units`, and the angle counts from `origin`."""
    ocp = bare_ocp("arm", 2, 1, 8, n_p=2)
    model, limits, units, shift = ocp.model, ocp.constraints, np.array(units), np.r_[origin, 0]
    x, u, p = (model.x - shift) / units, model.u, model.p
    slope = ca.vertcat(*rate(x, u, p, ca)) * units
    if integrator == "DISCRETE":
        ocp.solver_options.integrator_type, model.disc_dyn_expr = integrator, model.x + DT * slope
    else:
        set_dynamics(ocp, slope, integrator)
    options = ocp.solver_options
    options.sim_method_num_stages, options.sim_method_num_steps = 1 + 3 * (integrator == "ERK"), 1
    options.sim_method_newton_iter = 8
    track(ocp, np.array([10, 0.1]) / units**2, [0.01], [1.2 * units[0] + origin, 0.0])
    ocp.parameter_values, limits.x0 = NOMINAL, np.array([0.5, 0.0]) * units + shift
    set_box(ocp, "bu", [0], [-9], [9])
    set_box(ocp, "bx", [0], [origin - 2 * units[0]], [origin + 0.8 * units[0]])
    limits.D, limits.C = ROW[None, :1], ROW[None, 1:] / units
    limits.lg, limits.ug = (np.array([side * 9.0 + origin / units[0]]) for side in (-1, 1))
    model.con_h_expr, limits.lh, limits.uh = load(x, u, p), np.array([-9.0]), np.array([9.0])
    return ocp


def step(x, u, p, integrator="ERK", dt=DT):
    def f(x):
        return np.array(rate(x, u, p))

    if integrator == "DISCRETE":
        return x + dt * f(x)
    if integrator == "IRK":  # the implicit midpoint rule
        return x + dt * fsolve(lambda k: k - f(x + dt / 2 * k), f(x), xtol=1e-12)
    slopes = [f(x)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(f(x + share * dt * slopes[-1]))
    return x + dt * np.dot([1, 2, 2, 1], slopes) / 6


def values(x, u, p):
    return np.array([u[0], x[0], ROW @ np.r_[u, x], load(x, u, p)])


def reaches(x, u, gains, integrator="ERK", L=None, biases=None):
    """(N, 2, constraints): how far the corners move each one down and up, along an iterate."""
    moves = np.zeros((len(CORNERS) + 1, len(u), len(FIELDS)))
    for c, theta in enumerate(CORNERS):
        true, seen, p = np.zeros(2) if biases is None else biases[c], np.zeros(2), NOMINAL + theta
        for k, gain in enumerate(gains):
            control = u[k] - gain @ (true if L is None else seen)
            moves[c, k] = values(x[k] + true, control, p) - values(x[k], u[k], NOMINAL)
            planned = step(x[k], u[k], NOMINAL, integrator)
            true = step(x[k] + true, control, p, integrator) - planned
            if L is not None:
                seen = step(x[k] + seen, control, NOMINAL, integrator) - planned
                surprise = reading(x[k + 1] + true, p) - reading(x[k + 1] + seen, NOMINAL)
                seen = seen + L[k][:, 0] * surprise
    return np.stack([-moves.min(axis=0), moves.max(axis=0)], axis=1)


def backoffs(tube, N):
    """The same of a tube, from stage 1 on."""
    return np.array(
        [[[tube.backoff(k, s + f)[0] for f in FIELDS] for s in "lu"] for k in range(1, N)]
    )


def tank(inflow, name="tank", kind=ca.SX):
    """A level that wants to be past its limit of 1. `inflow` is a function of the parameter."""
    ocp = bare_ocp(name, 1, 1, 10, n_p=1)
    model = ocp.model
    model.x, model.u, model.p = (kind.sym(symbol) for symbol in "xup")
    ocp.solver_options.integrator_type = "DISCRETE"
    model.disc_dyn_expr = 0.8 * model.x + 0.1 * model.u + inflow(model.p)
    track(ocp, [1], [1e-3], [1.2])
    ocp.parameter_values, ocp.constraints.x0 = np.ones(1), np.zeros(1)
    set_box(ocp, "bx", [0], [-9], [1])
    return ocp
