"""The tube is the same in any units, and about any origin."""

import copy
import functools
import itertools

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics
from small import set_box

import zoro

N = 8
X, U = np.c_[np.linspace(0.2, 0.8, N + 1), np.linspace(1.0, 0.5, N + 1)], np.full((N, 1), 3.0)
W = np.array([1e-4, 1e-2])
# Of the angle, its rate and the torque; then the angle's origin.
UNITS = [(1e-4, 1e-4, 1e-4, 0), (1e4, 1e4, 1e4, 0), (1e-4, 1e4, 1, 0), (1e4, 1e-4, 1e-4, 0)]
UNITS += [(1, 1, 1, 1e6)]


@functools.cache
def pendulum():
    """Its parameters are its length and the units."""
    ocp = bare_ocp("units", 2, 1, N, n_p=5)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    angle, rate = (x[0] - p[4]) / p[1], x[1] / p[2]
    pull = u / p[3] - 9.81 / p[0] * ca.sin(angle) - 0.5 * rate**3
    set_dynamics(ocp, ca.vertcat(p[1] * rate, p[2] * pull), "IRK")
    set_box(ocp, "bx", [0, 1], [-2, -9], [2, 9])
    set_box(ocp, "bu", [0], [-40], [40])
    return ocp, zoro.build_solver(ocp)


def barrier(kind, sx, su):
    return {"K": zoro.Riccati(1 / sx**2, [1 / su**2], barrier=kind, tau=0.1)}


INGREDIENTS = {
    "parameter": lambda sx, su: {"parameters": zoro.UncertainParameters(0, 1e-2)},
    "order 2": lambda sx, su: {"order": 2},
    "density": lambda sx, su: {"W": zoro.Density(W * sx**2)},
    "sensor": lambda sx, su: {"sensor": zoro.Sensor(np.diag(1 / sx), [1e-3, 1e-2]), "P0": 0 * W},
    "box": lambda sx, su: {"disturbance": zoro.Box(0.01 * sx)},
    "full weights": lambda sx, su: {
        "K": zoro.Riccati(np.array([[2, 1], [1, 2]]) / np.outer(sx, sx), [1 / su**2])
    },
    "barrier 1": functools.partial(barrier, 1),
    "barrier 2": functools.partial(barrier, 2),
}


def in_units(units):
    stock, sx, su, origin = pendulum()[1], np.array(units[:2]), units[2], np.array([units[3], 0])
    stock.reset()
    for k in range(N + 1):
        stock.set(k, "p", np.array([1.0, *units]))
        stock.set(k, "x", X[k] * sx + origin)
    for k in range(N):
        stock.set(k, "u", U[k] * su)
    return stock, sx, su, origin


def controller(ingredient, units):
    stock, sx, su, origin = in_units(units)
    inputs = {"W": W * sx**2, "K": su * np.array([[2.0, 1.0]]) / sx, "on_crossing": "meet"}
    solver = zoro.ZoroSolver(stock, zoro.TubeSpec(**inputs | INGREDIENTS[ingredient](sx, su)))
    for k in range(N):
        solver.set(k, "lbu", [-4000.0 * su])
        solver.set(k, "ubu", [4000.0 * su])
    for k in range(1, N):
        solver.set(k, "lbx", np.array([-2, -90]) * sx + origin)
        solver.set(k, "ubx", np.array([0.8, 90]) * sx + origin)
    return solver


def backoffs(ingredient, units):
    """In the first units, along one trajectory."""
    solver, sx, su = controller(ingredient, units), np.array(units[:2]), units[2]
    solver.prepare()
    for _ in range(12 if ingredient == "barrier 2" else 2):  # it looks at the last backoffs
        tube = zoro.propagate_and_tighten(solver)
    found = [[*tube.backoff(k, "ubx") / sx, *tube.backoff(k, "ubu") / su] for k in range(1, N)]
    tube.detach()
    return np.array(found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize("ingredient", INGREDIENTS)
def test_the_same_backoffs(ingredient, units):
    expected = backoffs(ingredient, (1, 1, 1, 0))
    assert expected[1:].min() > 0
    rtol = 5e-3 if ingredient == "barrier 2" else 1e-5  # it drives one backoff down to its floor
    np.testing.assert_allclose(backoffs(ingredient, units), expected, rtol=rtol, atol=1e-9)


@pytest.mark.parametrize("units", UNITS, ids=str)
def test_an_edited_model_is_found_out(units):
    ocp, stock = copy.deepcopy(pendulum()[0]), in_units(units)[0]
    model = ocp.model
    model.f_impl_expr = model.f_impl_expr + ca.vertcat(0, 0.05 * model.x[1])
    with pytest.raises(zoro.ModelMismatchError):
        zoro.Tube(zoro.SolverPtr(stock, ocp=ocp), zoro.TubeSpec(W, order=2))


def solved(ingredient, units, cost):
    solver, sx, su = controller(ingredient, units), np.array(units[:2]), units[2]
    origin, weights = np.array([units[3], 0]), cost * np.array([10, 0.1, 0.01]) / [*sx**2, su**2]
    for k in range(N):
        solver.cost_set(k, "W", np.diag(weights))
    solver.cost_set(N, "W", np.diag(weights[:2]))
    goal = np.array([1.0, 0]) * sx + origin
    plan = solver.solve(X[0] * sx + origin, yref=[*goal, 0], yref_e=goal)
    assert plan.converged
    solver.tube.detach()
    return plan.u / su


@pytest.mark.parametrize(
    ("units", "cost"),
    [(units, 1) for units in UNITS] + [((1, 1, 1, 0), 1e4), ((1, 1, 1, 0), 1e-4)],
    ids=str,
)
def test_a_solve_ends_at_the_same_plan(units, cost):
    expected = solved("barrier 1", (1, 1, 1, 0), 1)
    np.testing.assert_allclose(solved("barrier 1", units, cost), expected, rtol=1e-2, atol=1e-2)


def test_a_riccati_weight_in_unlike_units_is_definite():
    correlations = 0.9 + 0.1 * np.eye(4)
    for order in itertools.permutations([1e-4, 1e-4, 1.0, 1e4]):
        R = correlations * np.outer(order, order)
        np.testing.assert_array_equal(zoro.Riccati([1.0], R).R, R)
