"""Feedback on an estimate, against a real Kalman filter in the loop."""

import numpy as np
import pytest
from cases import case, covariance, random_inputs
from equations import check
from ingredients import spec_with
from linear_plants import OSCILLATOR, linear, matrices

import zoro

C, V = np.array([[1.0, 0, 0, 0], [0, 0, 1, 1]]), np.diag([4e-3, 1e-2])
W, P0 = np.diag([1e-5, 1e-3, 1e-5, 2e-3]), 1e-2 * np.eye(4)
SPEC = zoro.TubeSpec(W, P0=P0, K=zoro.Riccati([30, 1, 1, 1], [0.1]), sensor=zoro.Sensor(C, V))


def test_rollouts_with_a_filter_have_the_tubes_spread():
    solver, rng, count = linear(OSCILLATOR, SPEC), np.random.default_rng(0), 200_000
    plan, tube = solver.solve(np.zeros(4), tol=1e-9), solver.tube

    def draw(covariance):
        return rng.normal(size=(count, len(covariance))) * np.sqrt(np.diag(covariance))

    x, estimate, P = plan.x[0] + draw(P0), np.tile(plan.x[0], (count, 1)), P0
    for k, (A, B) in enumerate(matrices(solver)):
        u = plan.u[k] - (estimate - plan.x[k]) @ tube.K[k].T
        assert u.std() == pytest.approx(tube.backoff(k, "ubu")[0], rel=0.01, abs=1e-12)
        x = x @ A.T + u @ B.T + draw(W)
        estimate, P = estimate @ A.T + u @ B.T, A @ P @ A.T + W
        L = np.linalg.solve(C @ P @ C.T + V, C @ P).T
        estimate, P = estimate + (x @ C.T + draw(V) - estimate @ C.T) @ L.T, P - L @ C @ P
        assert np.abs(np.cov(x.T) - tube.P[k + 1]).max() < 0.015 * tube.P[k + 1].max()
    assert np.mean(x[:, 0] > 1) == pytest.approx(0.1587, abs=0.004)

    seeing = linear(OSCILLATOR, SPEC.replace(sensor=None))
    seeing.step(np.zeros(4))
    assert seeing.tube.P[-1][0, 0] < 0.8 * tube.P[-1][0, 0]
    assert seeing.tube.L is None


@pytest.mark.parametrize("copies", [1, 2])
def test_a_perfect_sensor_is_no_sensor(copies):
    c = case().prepare()
    inputs = random_inputs(c) | {"P0": np.zeros((4, 4))}
    sensor = zoro.Sensor(np.tile(np.eye(4), (copies, 1)), np.zeros(4 * copies))
    check(c, zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs, sensor=sensor)), **inputs)


def test_a_blind_sensor_is_no_feedback():
    c = case().prepare()
    inputs = random_inputs(c)
    spec = zoro.TubeSpec(**inputs, sensor=zoro.Sensor(np.zeros(4), 0.0))
    check(c, zoro.propagate_and_tighten(c.solver, spec), **inputs | {"K": None})


@pytest.mark.parametrize("recipe", ["sensors", "sensor(x)"])
def test_the_measurement_update_is_the_filter_that_the_tube_assumes(recipe):
    c = case().prepare()
    spec, x = spec_with(c, recipe), c.x[1]
    solver = zoro.ZoroSolver(c.solver, spec)
    tube = zoro.propagate_and_tighten(c.solver)
    if recipe == "sensors":
        C, V, expected = spec.sensor.y[0], spec.sensor.V[0], spec.sensor.y[0] @ x
    else:
        weight, V = c.p[1, 0], spec.sensor.V
        C = np.array([[x[1], x[0], 1, 0], [1, 0, 0, weight * np.cos(x[3])]])
        expected = np.array([x[0] * x[1] + x[2], np.sin(x[3]) * weight + x[0]])
    surprise, before = np.linspace(0.1, -0.2, len(C)), tube.P[1]
    estimate, after = solver.correct(x, before, expected + surprise)
    np.testing.assert_allclose(estimate, x + tube.L[0] @ surprise, rtol=0, atol=1e-9)
    information = np.linalg.inv(before) + C.T @ np.linalg.solve(V, C)
    np.testing.assert_allclose(after, np.linalg.inv(information), rtol=0, atol=1e-12)


@pytest.mark.parametrize("seen", [[0, 1, 2], [0, 2], [1], []], ids=str)
def test_correct_is_a_kalman_update_by_the_entries_that_are_not_missing(seen):
    rng = np.random.default_rng(0)
    C, V, P = rng.normal(size=(3, 4)), covariance(rng, 3), covariance(rng, 4)
    solver = zoro.ZoroSolver(case().solver, zoro.TubeSpec(sensor=zoro.Sensor(C, V)))
    x, y = rng.normal(size=4), np.full(3, np.nan)
    y[seen] = rng.normal(size=len(seen))

    C, weight = C[seen], np.linalg.inv(V[np.ix_(seen, seen)])
    after = np.linalg.inv(np.linalg.inv(P) + C.T @ weight @ C)
    estimate = after @ (np.linalg.solve(P, x) + C.T @ weight @ y[seen])
    for measurement in (y, np.ma.masked_invalid(y), y[:, None]):
        found = solver.correct(x, P, measurement)
        np.testing.assert_allclose(found[0], estimate, rtol=1e-9)
        np.testing.assert_allclose(found[1], after, rtol=1e-9)


def test_correct_uses_the_first_of_several_expressions():
    c = case()
    x = c.ocp.model.x
    sensor = zoro.Sensor([x[0], *[x[1]] * 5], 1.0)
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(sensor=sensor))
    np.testing.assert_allclose(solver.correct(np.zeros(4), np.ones(4), 2.0)[0], [1, 0, 0, 0])


def test_a_measurement_update_with_perfect_sensors_in_any_units():
    c, C = case(), np.array([[1e9, 0, 0, 0], [1e9, 0, 0, 0], [0, 1e-9, 0, 0]])
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(sensor=zoro.Sensor(C, np.zeros(3))))
    estimate, after = solver.correct(np.zeros(4), np.ones(4), C @ [1, 2, 3, 4])
    np.testing.assert_allclose(estimate, [1, 2, 0, 0], atol=1e-12)
    np.testing.assert_allclose(after, np.diag([0, 0, 1, 1]), atol=1e-12)
    for arguments, message in [
        ((np.zeros(3), np.ones(4), np.zeros(3)), "x must have 4 entries"),
        ((np.zeros(4), np.ones(16), np.zeros(3)), r"P must have shape .* not \(16,\)"),
        ((np.zeros(4), np.ones(4), [0, np.inf, 0]), "y holds infinity"),
        ((np.zeros(4), np.ones(4), [0, np.nan]), "y must have 3 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.correct(*arguments)
    zoro.Tube(c.solver, zoro.TubeSpec())
    with pytest.raises(ValueError, match="needs a spec with a sensor"):
        solver.correct(np.zeros(4), np.ones(4), [0.0])
