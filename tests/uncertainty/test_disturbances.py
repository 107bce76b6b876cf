"""A disturbance that is bounded at every step: its backoff is the worst case, and no more."""

import itertools

import numpy as np
import pytest
from cases import bare_ocp, set_dynamics
from linear_plants import OSCILLATOR, UNEVEN, linear, matrices

import zoro

N, G = len(UNEVEN), np.array([[0.0, 0.2], [1, 0], [0, 0], [0.5, 1]])
GAIN = np.array([[0.3, -0.2, 0.5, 1.0]])


def rollouts(solver, plan, sequences):
    """x[0] at each stage and u at each step, for sequences (count, N, nd) of the disturbance."""
    x, states, controls = np.tile(plan.x[0], (len(sequences), 1)), [], []
    for k, (A, B) in enumerate(matrices(solver)):
        u = plan.u[k] - (x - plan.x[k]) @ solver.tube.K[k].T
        x = x @ A.T + u @ B.T + sequences[:, k] @ G.T
        states.append(x[:, 0])
        controls.append(u[:, 0])
    return np.transpose(states), np.transpose(controls)


def planned(disturbance, **more):
    solver = linear(OSCILLATOR, zoro.TubeSpec(K=GAIN, disturbance=disturbance, **more))
    return solver, solver.solve(np.zeros(4), tol=1e-9)


def test_some_corner_sequence_of_a_box_touches_the_bound_and_none_passes_it():
    widths = np.array([0.02, 0.05])
    solver, plan = planned(zoro.Box(widths, G))
    corners = np.reshape(list(itertools.product([-1, 1], repeat=2 * N)), (-1, N, 2)) * widths
    x, u = rollouts(solver, plan, corners)
    assert plan.x[:, 0].max() < 0.95
    assert x.max() == pytest.approx(1.0, abs=1e-8)
    for k in range(1, N):
        assert x[:, k - 1].max() - plan.x[k, 0] == pytest.approx(solver.tube.backoff(k, "ubx")[0])
        assert plan.u[k, 0] - u[:, k].min() == pytest.approx(solver.tube.backoff(k, "lbu")[0])


def test_the_worst_sequence_of_an_ellipsoid_touches_the_bound_and_none_passes_it():
    root = np.array([[0.03, 0.0], [0.02, 0.04]])
    solver, plan = planned(zoro.Ellipsoid(root @ root.T, G))
    units = np.eye(2 * N).reshape(-1, N, 2)
    effects = (rollouts(solver, plan, units @ root.T)[0][:, -1] - plan.x[N, 0]).reshape(N, 2)
    worst = effects / np.linalg.norm(effects, axis=1, keepdims=True)
    assert rollouts(solver, plan, worst[None] @ root.T)[0][0, -1] == pytest.approx(1.0, abs=1e-8)

    others = worst + 0.1 * np.random.default_rng(0).normal(size=(5000, N, 2))
    others /= np.linalg.norm(others, axis=2, keepdims=True)
    assert 0.999 < rollouts(solver, plan, others @ root.T)[0].max() < 1.0


def test_gamma_scales_the_noise_and_not_the_disturbance():
    box = zoro.Box([0.02, 0.05], G)
    worst = planned(box, gamma=5.0)[0].tube.backoff(N, "ubx")
    np.testing.assert_allclose(planned(box, gamma=0.0)[0].tube.backoff(N, "ubx"), worst)
    both = planned(box, W=np.full(4, 1e-4), gamma=2.0)[0].tube
    np.testing.assert_allclose(both.backoff(N, "ubx"), worst + 2 * np.sqrt(both.P[N][0, 0]))


def test_own_backoffs_add_to_those_of_a_disturbance():
    tube = planned(zoro.Box([0.02, 0.05], G))[0].tube
    worst = tube.backoff(N, "ubx")
    tube.set_backoffs({(N, "ubx_e"): [0.125]})
    np.testing.assert_allclose(tube.backoff(N, "ubx"), worst + 0.125)


def test_a_steady_wind_needs_three_times_what_one_ellipsoid_for_the_horizon_gives():
    ocp = bare_ocp("tank", 1, 1, 10)
    set_dynamics(ocp, ocp.model.u, "DISCRETE", dt=1.0)
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([1.0])
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(W=[1e-4], K=[[0.1]]))
    solver.step([0.0])
    assert solver.tube.backoff(9, "ubx") == pytest.approx(0.021, abs=5e-4)
    solver.step([0.0], W=[0.0], disturbance=zoro.Box(0.01))
    assert solver.tube.backoff(9, "ubx") == pytest.approx(sum(0.01 * 0.9**k for k in range(9)))
    solver.step([0.0], disturbance=zoro.Box(0.01 * np.arange(10)[:, None]))
    gusts = sum(0.01 * k * 0.9 ** (8 - k) for k in range(9))
    assert solver.tube.backoff(9, "ubx") == pytest.approx(gusts)
