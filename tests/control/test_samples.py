"""A whole sample in one call, against the same calls on stock acados."""

import sys

import numpy as np
import pytest
from cases import case, random_inputs, reads_bounds_back
from small import SWINGING, WALL, backoffs_in_qp, pendulum, plan_of, swinging, wall_backoffs

import zoro

pytestmark = pytest.mark.sanitized
X0, N = np.array([0.1, 0.0]), 12
YREF = np.c_[np.linspace(0.2, 1.0, N), np.zeros((N, 2))]
P = np.linspace(0.8, 1.2, N + 1)[:, None]


def stock_step(stock, x0, yref, yref_e, p):
    for k, (reference, length) in enumerate(
        zip([*np.broadcast_to(yref, (N, 3)), yref_e], np.broadcast_to(p, (N + 1, 1)), strict=True)
    ):
        stock.set(k, "yref", np.array(reference, float))
        stock.set(k, "p", np.array(length))
    return stock.solve_for_x0(np.array(x0))


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, np.asfortranarray, np.ma.array])
@pytest.mark.parametrize(("yref", "p"), [(YREF, P), (YREF[-1], P[0])])
@pytest.mark.parametrize("call", ["step", "prepare"])
def test_the_one_call_is_the_stock_loop(form, yref, p, call):
    solver, stock = zoro.ZoroSolver(pendulum(), swinging()), zoro.build_solver(pendulum())
    zoro.attach(stock, swinging())
    data = {"yref": form(yref), "yref_e": form(np.array([0.7, 0.0])), "p": form(p)}
    for x0 in (X0, X0 + 0.1):
        if call == "prepare":
            solver.prepare(**data)
        u0 = solver.feedback(form(x0)) if call == "prepare" else solver.step(form(x0), **data)
        np.testing.assert_allclose(u0, stock_step(stock, x0, yref, [0.7, 0.0], p), atol=1e-7)
    np.testing.assert_array_equal(solver.x, plan_of(solver.acados))
    np.testing.assert_array_equal(solver.u, [solver.acados.get(k, "u") for k in range(N)])


def test_a_sample_runs_no_python():
    solver, calls = zoro.ZoroSolver(pendulum(), swinging(), on_failure="recover", shift=True), []
    references, narrow = YREF.tolist(), X0.astype(np.float32)
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    solver.step(narrow, yref=references, yref_e=(1, 0), p=[1.0], P0=[1e-6, 1e-6])
    solver.set(3, "yref", references[0])
    solver.cost_set(3, "W", ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
    solver.constraints_set(3, "ubx", 0.7)
    plan = solver.x, solver.u, solver.get(3, "x")
    sys.setprofile(None)
    assert not calls and solver.tube.nominal(3, "ubx") == 0.7 and (plan[0][3] == plan[2]).all()


def state_of(solver):
    fields = [(k, f) for k in range(N) for f in ("x", "u", "lam", "pi", "yref", "p", "lbx", "ubx")]
    return np.concatenate([*(solver.get(*field) for field in fields), solver.tube.P.ravel()])


@pytest.mark.parametrize("call", ["step", "solve"])
@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"yref": YREF[1:]},
            ValueError,
            r"yref must have shape \(3,\) or \(12, 3\), not of shape \(11, 3\)",
        ),
        (
            {"yref": np.where(np.arange(N)[:, None] == 4, np.nan, YREF)},
            ValueError,
            "yref at stage 4 holds NaN",
        ),
        ({"yref_e": [1.0]}, ValueError, "yref_e must have 2 entries"),
        ({"p": [[1.0]] * N + [[1.0, 2.0]]}, ValueError, "p at stage 12 must have 1"),
        ({"p": "long"}, TypeError, "p must hold real numbers"),
        ({"x0": [0.0, np.inf]}, ValueError, "x0 holds NaN or infinity"),
        ({"P0": [-1.0, 1.0]}, ValueError, "P0 is not positive"),
        ({"y_ref": YREF}, TypeError, "y_ref"),
        ({"x0": [5.0, 50.0]}, zoro.QPError, r"x0 already breaks ubx\[0\] by 4.2"),
        ({"p": [0.0]}, zoro.NumericalError, "stage 0"),
    ],
)
def test_a_call_that_raises_changes_nothing(call, changes, error, message, capfd):
    solver = zoro.ZoroSolver(pendulum(), swinging(), shift=True)
    twin = zoro.ZoroSolver(pendulum(), swinging(), shift=True)
    solver.step(X0), twin.step(X0)
    before = state_of(solver)
    arguments = {
        "x0": X0 + 0.1,
        "yref": YREF,
        "yref_e": [0.3, 0],
        "p": P,
        "P0": [1e-4, 1e-4],
    } | changes
    with pytest.raises(error, match=message):
        getattr(solver, call)(arguments.pop("x0"), **arguments)
    np.testing.assert_array_equal(state_of(solver), before)
    np.testing.assert_allclose(solver.step(X0), twin.step(X0), atol=1e-9)
    assert capfd.readouterr() == ("", "")


def test_shifting():
    solver = zoro.ZoroSolver(pendulum(), swinging())
    solver.solve(X0)
    x, u, lam, pi = solver.x, solver.u, solver.get(5, "lam"), solver.get(5, "pi")
    solver.shift()
    np.testing.assert_array_equal(solver.x, np.r_[x[1:], x[-1:]])
    np.testing.assert_array_equal(solver.u, np.r_[u[1:], u[-1:]])
    np.testing.assert_array_equal(np.r_[solver.get(4, "lam"), solver.get(4, "pi")], np.r_[lam, pi])
    points, solver.auto_shift = np.r_[x[2:], x[-1:], x[-1:]], True
    solver.step(x[2])
    np.testing.assert_allclose(
        backoffs_in_qp(solver.acados, points), wall_backoffs(solver.acados, **SWINGING), atol=1e-12
    )


def test_initialize():
    solver = zoro.ZoroSolver(pendulum(), swinging())
    solver.solve(X0)
    solver.set(2, "lbu", [1.5])
    solver.initialize([0.2, 0.3])
    assert (solver.x == [0.2, 0.3]).all() and not solver.get(5, "lam").any()
    assert solver.u.ravel().tolist() == [0, 0, 1.5] + [0] * 9
    x, u = np.arange(26.0).reshape(13, 2), np.arange(12.0).reshape(12, 1)
    solver.initialize(x, u)
    with pytest.raises(ValueError, match=r"u must have shape \(1,\) or \(12, 1\)"):
        solver.initialize(x + 1, u[1:])
    assert (plan_of(solver.acados) == x).all() and (solver.u == u).all()


@pytest.mark.parametrize("integrator", ["ERK", "IRK", "DISCRETE"])
def test_predict_is_the_solvers_first_step_and_leaves_it_alone(integrator):
    c = case(integrator=integrator)
    inputs = random_inputs(c)
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(**inputs))
    x, P = solver.predict(c.x[0], c.u[0], inputs["P0"])
    solver.prepare()
    A, B = c.solver.get_from_qp_in(0, "A"), c.solver.get_from_qp_in(0, "B")
    noise = inputs["G"] @ inputs["W"] @ inputs["G"].T
    np.testing.assert_allclose(P, A @ inputs["P0"] @ A.T + noise, atol=1e-12)
    np.testing.assert_allclose(solver.predict(c.x[3], c.u[3])[1], noise, atol=1e-15)
    np.testing.assert_array_equal(c.solver.get_from_qp_in(0, "A"), A)
    u0 = solver.feedback(c.x[0])
    np.testing.assert_allclose(solver.x[1], x + B @ (u0 - c.u[0]), atol=1e-8)


@pytest.mark.parametrize("field", ["lbx", "ubx", "lbu", "ubu"])
def test_an_infinite_bound(field):
    controls = []
    for size in (1e4, np.inf):
        solver = zoro.ZoroSolver(pendulum(), swinging(tighten="all"))
        solver.set(3, field, [size if field[0] == "u" else -size])
        solution = solver.solve(X0)
        assert solution.converged
        controls.append(solution.u)
    np.testing.assert_allclose(*controls, atol=1e-4)
    with pytest.raises(ValueError, match="wrong side"):
        solver.set(3, field, [-np.inf if field[0] == "u" else np.inf])


def test_bounds_read_back_as_they_were_set():
    solver = zoro.ZoroSolver(pendulum(), swinging())
    solver.step(X0)
    assert solver.get(5, "ubx") == WALL
    if reads_bounds_back(solver.acados):
        assert solver.acados.constraints_get(5, "ubx") == WALL
