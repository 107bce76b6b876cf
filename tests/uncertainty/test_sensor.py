"""Feedback on an estimate, against a real Kalman filter in the loop."""

import numpy as np
import pytest
from cases import case, random_inputs
from equations import check
from plants import OSCILLATOR, linear, matrices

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
