"""Continuous-time noise, against Van Loan's integral and against the differential equation of P."""

import casadi as ca
import joint
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from cases import case, covariance
from linear_plants import OSCILLATOR, UNEVEN, linear, matrices

import zoro

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
UNITS = np.diag([1e4, 1.0, 1e-3, 10.0])
SYSTEMS = {
    "oscillator": OSCILLATOR,
    "four integrators": np.eye(4, k=1),
    "unstable": OSCILLATOR + 2 * np.eye(4),
    "fast oscillator": np.diag([100.0, 0, 1], 1) - np.diag([100.0, 0, 1], -1),
    "badly scaled": UNITS @ OSCILLATOR @ np.linalg.inv(UNITS),
    "stiff": BASIS @ np.diag([-1e6, -1e3, -1.0, -0.01]) @ BASIS.T,
}


def added_noise(J, density):
    """What each step adds to P."""
    solver = linear(J, zoro.TubeSpec(density, tighten={}))
    solver.prepare()
    P = zoro.propagate_and_tighten(solver).P
    return [P[k + 1] - A @ P[k] @ A.T for k, (A, _) in enumerate(matrices(solver))]


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_step_of_an_uneven_grid_adds_the_integral(name):
    J, G = SYSTEMS[name], np.array([[0.0], [0], [0], [2]])
    for dt, found in zip(UNEVEN, added_noise(J, zoro.Density([0.3], G)), strict=True):
        if name == "stiff":  # Van Loan's block overflows; a stable system has a steady state
            steady = scipy.linalg.solve_continuous_lyapunov(J, -0.3 * G @ G.T)
            expected = steady - scipy.linalg.expm(J * dt) @ steady @ scipy.linalg.expm(J.T * dt)
        else:
            expected = joint.van_loan(J, 0.3 * G @ G.T, dt)
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        assert np.all(np.abs(found - expected) <= 1e-5 * scale + 1e-15 * scale.max())


def test_equal_steps_of_a_linear_model_each_have_their_own_density():
    densities = np.arange(1, len(UNEVEN) + 1)[:, None, None] * np.eye(4)
    added = added_noise(OSCILLATOR, zoro.Density(densities))
    for dt, density, found in zip(UNEVEN, densities, added, strict=True):
        np.testing.assert_allclose(found, joint.van_loan(OSCILLATOR, density, dt), atol=1e-5)


def test_a_nonlinear_model_follows_the_differential_equation_of_P():
    c = case(integrator="IRK")
    model, D = c.ocp.model, covariance(np.random.default_rng(0), 4)
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(zoro.Density(D)))
    plan = solver.solve(3 * c.x[0])
    f = model.f_expl_expr
    rates = ca.Function("rates", [model.x, model.u, model.p], [f, ca.jacobian(f, model.x)])

    def derivative(_, state, k):
        f, J = (value.full() for value in rates(state[:4], plan.u[k], c.p[k]))
        P = state[4:].reshape(4, 4)
        return np.r_[f.ravel(), (J @ P + P @ J.T + D).ravel()]

    state = np.r_[plan.x[0], np.zeros(16)]
    for k in range(c.N):
        state = scipy.integrate.solve_ivp(derivative, (0, 0.1), state, args=(k,), rtol=1e-9).y[
            :, -1
        ]
        assert np.abs(solver.tube.P[k + 1].ravel() - state[4:]).max() < 2e-3 * state[4:].max()


def test_discrete_dynamics_are_refused():
    with pytest.raises(zoro.UnsupportedError, match=r"Density is noise on dx/dt.*DISCRETE"):
        zoro.Tube(case().solver, zoro.TubeSpec(zoro.Density(np.ones(4))))
