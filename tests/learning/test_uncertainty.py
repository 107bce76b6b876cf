"""A learned term's uncertainty in the tube, against the joint system and in closed loop."""

import functools

import casadi as ca
import numpy as np
import pytest
from processes import reference
from small import DT, WALL, backoffs_in_qp, cart, pendulum, plan_of, point, rk4, set_box, swinging

import zoro

OCP = cart()
set_box(OCP, "bu", [0], [-50], [50])
A, B = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]])
W, K, C, V = np.diag([1e-7, 1e-5]), np.array([[8.0, 4.0]]), np.array([[1.0, 0]]), np.eye(1) * 1e-5
G, GAMMA = np.c_[B, [0.01, 0]], zoro.gamma_for(0.95)


@functools.cache
def stock():
    return zoro.build_solver(OCP)


def process(unit=1.0, **changes):
    z = np.random.default_rng(0).uniform([-0.5, -1], [0.5, 1], (6, 2))
    y = np.c_[-0.3 * z[:, 1], 0.1 * z[:, 0]] / unit
    given = dict(lengthscales=[[0.5, 2], [1, 1]], variance=np.array([0.1, 0.02]) / unit**2)
    return zoro.GaussianProcess(
        OCP.model.x, z, y, G * unit, noise=1e-4 / unit**2, **given | changes
    )


def solver_with(residual, sensor=False, **options):
    sensor = zoro.Sensor(C, V) if sensor else None
    spec = zoro.TubeSpec(W, K=K, gamma=GAMMA, residual=residual, sensor=sensor)
    solver = zoro.ZoroSolver(stock(), spec, **options)
    solver.initialize([0, 0])
    return solver


def joint_covariances(solver, points, covariances, sensor):
    """Of the state and the control at each stage. The causes are all stages' r, w and v."""
    N = solver.N
    causes = np.zeros((5 * N, 5 * N))
    for i, block in enumerate([*covariances, *(s * np.eye(N) for s in [*np.diag(W), V.item()])]):
        causes[i::5, i::5] = block
    x, e, found = np.zeros((2, 5 * N)), np.zeros((2, 5 * N)), []
    for k in range(N + 1):
        u = -K @ (x - e)
        found.append(np.r_[x, u] @ causes @ np.r_[x, u].T)
        if k < N:
            now, slope = np.eye(5, 5 * N, 5 * k), solver.acados.get_from_qp_in(k, "A")
            push = G @ now[:2] + now[2:4]
            x = slope @ x + B @ u + push
            if sensor:
                L = solver.tube.L[k]
                e = (np.eye(2) - L @ C) @ (slope @ e + push) - L @ now[4:]
    return np.array(found)


@pytest.mark.sanitized
@pytest.mark.filterwarnings("ignore:.*(plain x0|never got a P0)")
@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("sensor", [False, True])
@pytest.mark.parametrize(("correlated", "unit"), [(True, 1.0), (True, 1e9), (False, 1.0)])
def test_the_tube_is_the_linearised_loops(kernel, sensor, correlated, unit):
    solver = solver_with(process(unit, correlated=correlated), sensor, kernel=kernel)
    solver.step([0, 0])
    points = plan_of(stock())
    solver.step([0, 0])
    covariances = [reference(process(), r, points[:-1])[1] for r in range(2)]
    if not correlated:
        covariances = [np.diag(covariance.diagonal()) for covariance in covariances]
    exact = joint_covariances(solver, points, covariances, sensor)
    np.testing.assert_allclose(solver.tube.P, exact[:, :2, :2], rtol=1e-7, atol=1e-13)
    backoffs = GAMMA * np.sqrt(exact[1:-1, [0, 2], [0, 2]])
    np.testing.assert_allclose(backoffs_in_qp(stock(), points), backoffs[:, 0], rtol=1e-6)
    of_control = [solver.tube.backoff(k, "lbu").item() for k in range(1, solver.N)]
    np.testing.assert_allclose(of_control, backoffs[:, 1], rtol=1e-6)


@pytest.mark.sanitized
def test_a_python_models_variances_are_white():
    white = process(correlated=False)

    def function(z):
        return np.zeros((len(z), 2)), np.zeros((len(z), 2, 2)), white.predict(z)[1]

    found = []
    for residual in (zoro.Residual(function, OCP.model.x, G), white.replace(y=0 * white.y)):
        solver = solver_with(residual)
        solver.step([0, 0]), solver.step([0, 0])
        found.append([*solver.tube.P, solver.estimate([0.3, 0.5]).predict(1, 0.25).P])
    np.testing.assert_allclose(*found, rtol=1e-7)


def share_past_the_wall(correlated, sensor, delay):
    """The true error is a steady force, drawn for each run from what the process believes."""
    prior = zoro.GaussianProcess(
        OCP.model.x, [], [], B, lengthscales=1e3, variance=1, noise=1e-4, correlated=correlated
    )
    solver, rng, past = solver_with(prior, sensor, shift=True), np.random.default_rng(0), []
    for force in (zoro.gamma_for(p) * s for p in np.arange(0.5125, 1, 0.025) for s in (-1, 1)):
        x, acting = np.array([0.6, 0]), np.zeros(1)
        solver.initialize(x)
        estimate = solver.estimate(x)
        for k in range(30):
            reading = x[0] + rng.normal(scale=V.item() ** 0.5)
            estimate = estimate.correct(reading) if sensor else solver.estimate(x)
            for _ in range(delay):
                estimate = estimate.predict(acting)
            u = solver.step(estimate)
            if delay:
                u, acting = acting, u
            else:
                estimate = estimate.predict(u)
            x = A @ x + B @ (u + force) + rng.normal(size=2) * np.diag(W) ** 0.5
            past += [x[0] > WALL] * (k >= 20)
    return np.mean(past)


@pytest.mark.parametrize(("sensor", "delay"), [(0, 1), (1, 0), (1, 1)])
def test_the_closed_loop_keeps_the_promise_and_no_more(sensor, delay):
    assert 0.015 < share_past_the_wall(True, sensor, delay) < 0.06


def test_white_noise_in_its_place_would_not():
    assert share_past_the_wall(False, 1, 1) > 0.075


@pytest.mark.sanitized
@pytest.mark.filterwarnings("ignore:tighten leaves out")
def test_the_corners_of_a_range_feel_the_terms_slope():
    ocp, slope = pendulum(), np.array([[1.5, -0.4, 0.02]])
    inputs, entry = ca.vertcat(ocp.model.x, ocp.model.u), np.array([[0.05], [1.0]])
    term = zoro.Residual(lambda z: (z @ slope.T, np.tile(slope, (len(z), 1)), None), inputs, entry)
    spec = swinging(W=None, parameters=zoro.BoundedParameters(0, [0.1]), residual=term)
    solver = zoro.ZoroSolver(ocp, spec)
    plan = solver.solve([0.1, 0])

    def step(x, u, length):
        return rk4(ca.DM(x), u.item(), length).full().ravel() + entry @ slope @ np.r_[x, u]

    ends = []
    for length in (0.9, 1.1):
        ends.append([x := plan.x[0]])
        for k in range(solver.N - 1):
            ends[-1].append(x := step(x, plan.u[k] - spec.K @ (x - plan.x[k]), length))
    reach = (np.array(ends) - plan.x[:-1])[:, 1:, 0].max(axis=0)
    backoffs = [solver.tube.backoff(k, "ubx").item() for k in range(1, solver.N)]
    np.testing.assert_allclose(backoffs, reach.clip(0), atol=1e-6)

    ahead = solver.estimate([0.5, 0]).predict(3.0, 2 * DT)
    solver.solve(ahead)
    u = solver.u[0]
    true = [step(step(step([0.5, 0], *(a := (np.full(1, 3.0), p))), *a), u, p) for p in (0.9, 1.1)]
    expected = max(x[0] for x in true) - solver.x[1, 0]
    assert solver.tube.backoff(1, "ubx").item() == pytest.approx(expected, abs=1e-6)
    solver.solve([0.1, 0])
    assert zoro.validate(solver, samples=1000).verdict == "holds"


def test_the_backoffs_correction_counts_the_correlated_error():
    """With so short a length scale, the stages are independent either way."""
    built, plans = zoro.build_solver(ocp := point()), []
    for correlated, correction in ((True, "backoff"), (False, "backoff"), (False, None)):
        given = dict(lengthscales=1e-4, variance=2e-3, noise=1e-6, correlated=correlated)
        prior = zoro.GaussianProcess(ocp.model.x, [], [], [[1.0], [1.0]], **given)
        solver = zoro.ZoroSolver(built, zoro.TubeSpec(residual=prior), correction=correction)
        solver.initialize([-1.0, 0.3])
        plans.append(solver.solve([-1.0, 0.3], yref=[-0.5, 0.1, 0, 0], yref_e=[-0.5, 0.1]).x)
    np.testing.assert_allclose(plans[0], plans[1], atol=1e-5)
    assert abs(plans[1] - plans[2]).max() > 1e-3
