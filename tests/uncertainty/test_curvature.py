"""Order 2, against order 1 where nothing is curved, and against sampling where much is."""

import casadi as ca
import joint
import numpy as np
import pytest
from cases import Case, bare_ocp, case, random_inputs, set_dynamics
from ingredients import spec_with
from linear_plants import OSCILLATOR, linear

import zoro
from zoro.bench._problems import kite


def test_a_linear_problem_has_the_result_of_order_1():
    spec = zoro.TubeSpec(np.full(4, 1e-3), P0=np.full(4, 1e-3), K=[[0.3, -0.2, 0.5, 1.0]])
    first = linear(OSCILLATOR, spec).solve(np.zeros(4))
    solver = linear(OSCILLATOR, spec.replace(order=2))
    second = solver.solve(np.zeros(4))
    np.testing.assert_allclose(second.u, first.u, rtol=0, atol=1e-12)
    np.testing.assert_allclose(second.P, first.P, rtol=1e-14)
    np.testing.assert_array_equal(solver.tube.mean, second.x)


def test_the_kite_flies_too_low_as_often_as_gamma_asks():
    problem, rng, count = kite.problem(), np.random.default_rng(0), 3000
    stock, step, rates = zoro.build_solver(problem.ocp), kite.step().map(count), {}
    for order in (1, 2):
        spec = problem.spec.replace(K=zoro.Riccati([1, 1, 1], [0.01], barrier=1), order=order)
        solver = zoro.ZoroSolver(stock, spec)
        problem.start(solver)
        plan, gains = solver.solve(problem.x[0], max_iter=100), solver.tube.K
        assert plan.converged
        x, low, means = np.tile(plan.x[0], (count, 1)), [], [plan.x[0]]
        for k in range(kite.N):
            u = plan.u[k] - (x - plan.x[k]) @ gains[k].T
            x = step(x.T, u.T, (rng.normal(size=(count, 4)) * np.sqrt(kite.VARIANCES)).T).full().T
            low.append(np.mean(kite.height(x) < kite.LEAST_HEIGHT))
            means.append(x.mean(axis=0))
        rates[order] = max(low)
    assert rates[1] > 0.8
    assert 0.1 < rates[2] < 0.18
    assert kite.mean_thrust(plan.x, plan.u) > 259.6
    assert np.abs(solver.tube.mean - means).max() < 0.4 * np.abs(plan.x - means).max()


def test_a_backoff_is_never_negative():
    c = case().prepare()
    spec = spec_with(c, "order 2").replace(gamma=0.0)
    tube = zoro.propagate_and_tighten(c.solver, spec)
    joint.check(c, tube, spec)
    lower, upper = tube.backoff(5, "lh"), tube.backoff(5, "uh")
    assert np.all(np.minimum(lower, upper) == 0) and np.all(np.maximum(lower, upper) > 0)


def test_a_spline_that_only_some_states_reach():
    """u and x[2] reach the spline only by way of x[1], within the step; x[0] never does."""
    ocp = bare_ocp("spline", 3, 1, 4, n_p=3, kind=ca.MX)
    x, u, grid = ocp.model.x, ocp.model.u, np.linspace(-4, 4, 12)
    curve = ca.interpolant("curve", "bspline", [grid], np.cos(2 * grid))
    set_dynamics(ocp, ca.vertcat(curve(x[1]), 3 * x[2], 3 * u), "ERK")
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([9.0])
    c = Case(ocp, {}).start().prepare()
    spec = zoro.TubeSpec(np.full(3, 0.01), K=[[0.5, 1.0, 2.0]], order=2)
    tube = zoro.propagate_and_tighten(c.solver, spec)

    step, P, drift = (
        ca.Function("f", [x, u], [ocp.model.f_expl_expr]),
        np.zeros((3, 3)),
        np.zeros(3),
    )
    linear, terms = P, joint.Terms(3)
    for k in range(c.N):
        control = c.u[k] - spec.K @ (x - c.x[k])
        slopes = [step(x, control)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(step(x + 0.1 * share * slopes[-1], control))
        end = x + 0.1 / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        derivatives = ca.Function("d", [x], [ca.jacobian(end, x), ca.hessian(end[0], x)[0]])
        F, H = (value.full() for value in derivatives(c.x[k]))
        drift = F @ drift + [np.trace(H @ P) / 2, 0, 0]
        terms.advance(F, np.array([H, 0 * H, 0 * H]), P, F)
        P = F @ P @ F.T + spec.W + np.diag([np.trace(H @ P @ H @ P) / 2, 0, 0])
        linear = F @ linear @ F.T + spec.W
    np.testing.assert_allclose(tube.drift[-1], drift, rtol=1e-10)
    np.testing.assert_allclose(tube.P[-1], linear + terms.covariance, rtol=1e-10)
    assert abs(drift[0]) > 1e-3


def test_constraints_on_algebraic_states_are_refused():
    c = case(integrator="IRK", algebraic=True)
    with pytest.raises(zoro.UnsupportedError, match=r"order=2.*algebraic states"):
        zoro.Tube(c.solver, zoro.TubeSpec(**random_inputs(c), order=2))


def test_a_model_with_algebraic_states():
    c = case(integrator="IRK", algebraic=True).prepare()
    spec = spec_with(c, "order 2 + fresh").replace(tighten={"ubx": "all"})
    tube = zoro.propagate_and_tighten(c.solver, spec)
    expected = joint.tube(c, spec, tube.K)
    np.testing.assert_allclose(tube.drift, expected.drift, rtol=0, atol=1e-10)
    np.testing.assert_allclose(tube.P, expected.P, rtol=0, atol=1e-10)
