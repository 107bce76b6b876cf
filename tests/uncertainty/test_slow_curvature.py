"""Order 2 against sampling, where one state's curvature acts on another step after step."""

import functools

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp

import zoro

N, SAMPLES, SPREAD = 20, 100_000, 0.01
pytestmark = pytest.mark.sanitized


def step(x, u, p):
    """A heading that decays by p[0], and a position. Being quadratic, it has no higher orders."""
    return [p[0] * x[0] + p[1] * p[2], x[1] + u[0] + (x[0] + p[1]) ** 2]


def wall(x):
    return x[1] + 10 * x[0] ** 2


@functools.cache
def stock():
    ocp = bare_ocp("heading", 2, 1, N, n_p=3)
    model, limits = ocp.model, ocp.constraints
    model.disc_dyn_expr = ca.vertcat(*step(model.x, model.u, model.p))
    ocp.solver_options.integrator_type, ocp.cost.yref = "DISCRETE", np.zeros(3)
    ocp.cost.yref_e = np.zeros(2)
    model.con_h_expr, limits.lh, limits.uh = wall(model.x), np.array([-1e9]), np.array([1e3])
    return zoro.build_solver(ocp)


def solved(spec, p, start=None):
    solver = zoro.ZoroSolver(stock(), spec.replace(order=2, tighten={"uh": "all"}))
    solver.initialize(np.zeros(2), np.zeros(1))
    solver.step(start(solver) if start else np.zeros(2), p=p)
    return solver


def rollouts(spec, p, gains=None):
    """Each stage's states, (N + 1, 2, samples). The plan is zero throughout."""
    rng = np.random.default_rng(0)

    def draw(covariance):
        return np.sqrt(np.diag(covariance))[:, None] * rng.normal(size=(len(covariance), SAMPLES))

    x, estimate, theta, K = [draw(spec.P0)], np.zeros((2, SAMPLES)), 0.0, spec.K
    for k in range(N):
        if spec.parameters and not (k and spec.parameters.constant):
            theta = draw(spec.parameters.covariance)[0]
        u = -K @ (estimate if spec.sensor else x[-1])
        x.append(np.array(step(x[-1], u, [p[0], theta, p[2]])) + draw(spec.W))
        if spec.sensor:
            estimate = np.array(step(estimate, u, p))
            estimate += gains[k] @ (spec.sensor.y @ (x[-1] - estimate) + draw(spec.sensor.V))
    return np.array(x)


def heading(decay, gain=0.0, P0=SPREAD, **more):
    """The spec and the parameters that keep the heading's variance at P0."""
    W = [P0 * (1 - decay**2), 0]
    return zoro.TubeSpec(W, P0=[P0, 0], K=[[0.0, gain]], **more), np.array([decay, 0.0, 0.3])


CONSTANT, REDRAWN = (zoro.UncertainParameters(1, SPREAD, constant=c) for c in (True, False))
CASES = {
    "a heading that stays": heading(1.0),
    "a slow one": heading(0.9),
    "a fast one": heading(0.0),
    "one that flips": heading(-0.95),
    "feedback": heading(0.9, 0.3),
    "feedback that overshoots": heading(1.0, 1.8),
    "a constant parameter": heading(0.5, 0.1, P0=0.0, parameters=CONSTANT),
    "a redrawn one": heading(0.9, 0.1, P0=1e-3, parameters=REDRAWN),
    "a sensor of the heading": heading(0.95, 0.5, sensor=zoro.Sensor([[1.0, 0.0]], 3e-3)),
    "a sensor of the position": heading(0.95, 0.5, sensor=zoro.Sensor([[0.0, 1.0]], 1e-3)),
    "a sensor and a constant": heading(
        0.7, 0.5, parameters=CONSTANT, sensor=zoro.Sensor(np.eye(2), [3e-3, 1e-2])
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_deviations_are_those_of_sampling(name):
    spec, p = CASES[name]
    tube = solved(spec, p).tube
    x = rollouts(spec, p, tube.L if spec.sensor else None)
    np.testing.assert_allclose(np.sqrt(tube.P[:, 1, 1]), x[:, 1].std(axis=1), rtol=0.025)
    found = [(tube.backoff(k, "uh")[0]) for k in range(1, N)]
    h = wall(x.transpose(1, 0, 2))[1:N]
    if not spec.sensor:  # the mean supposes a filter that knows the drift, and this one does not
        np.testing.assert_allclose(found, h.mean(axis=1) + h.std(axis=1), rtol=0.025)
    doubled = solved(spec.replace(gamma=2.0), p).tube
    deviations = np.subtract([doubled.backoff(k, "uh")[0] for k in range(1, N)], found)
    np.testing.assert_allclose(deviations, h.std(axis=1), rtol=0.025)


@pytest.mark.parametrize("variance", [1e-40, 1e-2, 1.0])
def test_a_heading_that_stays_gives_a_chi_square(variance):
    tube = solved(*heading(1.0, P0=variance)).tube
    np.testing.assert_allclose(tube.P[:, 1, 1], 2 * (np.arange(N + 1) * variance) ** 2, rtol=1e-12)


def test_a_tube_that_decays_to_nothing():
    """What a root leaves of two close variances is then below the least normal number."""
    P0 = 1e-300 * np.array([[1, 1], [1, 1 + 1e-10]])
    tube = solved(zoro.TubeSpec([0, 0], P0=P0), np.array([1.0, 0, 0])).tube
    np.testing.assert_allclose(tube.P[N], P0, rtol=1e-9)


def test_and_one_with_an_exact_sensor():
    spec = zoro.TubeSpec([0, 0], sensor=zoro.Sensor([[1.0, 1.0]], 0.0))
    for P0 in (1e-290, 1e-310):
        tube = solved(spec.replace(P0=[P0, 0]), np.array([0.5, 0, 0])).tube
        np.testing.assert_allclose(tube.P[2, 0, 0], P0 / 16, rtol=1e-9)


@pytest.mark.parametrize("parameters", [None, CONSTANT, REDRAWN])
@pytest.mark.parametrize("sensor", [None, zoro.Sensor(np.eye(2), [1e9, 1e9])])
def test_an_estimate_remembers_its_curvature_and_hands_it_to_the_tube(parameters, sensor):
    spec, p = heading(0.9, parameters=parameters, sensor=sensor)
    solver = solved(spec, p)
    whole, estimate = solver.tube.P, solver.estimate(np.zeros(2), spec.P0)
    for k in range(1, 9):
        estimate = estimate.predict(0.0)
        if not (sensor and parameters is CONSTANT):  # that filter's P leaves the constants out
            np.testing.assert_allclose(estimate.P, whole[k], rtol=1e-9, atol=1e-14)
    solver.step(estimate)
    np.testing.assert_allclose(solver.tube.P[:-8], whole[8:], rtol=1e-9, atol=1e-14)


def test_a_measurement_shrinks_what_an_estimate_remembers():
    """The heading stays. Measuring the position leaves a share of the chi-square so far."""
    spec, p = heading(1.0, sensor=zoro.Sensor([[0.0, 1.0]], 1e-3))
    estimate, steps = solved(spec, p).estimate(np.zeros(2), spec.P0), 0.0
    noise = 0.0
    for _ in range(6):
        estimate, steps = estimate.predict(0.0), steps + 1
        variance = 2 * (steps * SPREAD) ** 2 + noise
        assert estimate.P[1, 1] == pytest.approx(variance, rel=1e-10)
        keep = 1e-3 / (variance + 1e-3)
        estimate, steps = estimate.correct(0.0), keep * steps
        noise = keep**2 * noise + (1 - keep) ** 2 * 1e-3
