"""Continuous-time noise, against Van Loan's integral and against the differential equation of P."""

import functools

import casadi as ca
import joint
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from cases import bare_ocp, case, covariance, set_dynamics
from linear_plants import OSCILLATOR, UNEVEN, linear

import zoro

BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
SYSTEMS = {
    "no dynamics": np.zeros((4, 4)),
    "oscillator": OSCILLATOR,
    "four integrators": np.eye(4, k=1),
    "nilpotent": BASIS @ (3 * np.eye(4, k=1)) @ BASIS.T,
    "unstable": OSCILLATOR + 2 * np.eye(4),
    "damped": OSCILLATOR - 7 * np.eye(4),
    "fast oscillator": np.diag([100.0, 0, 1], 1) - np.diag([100.0, 0, 1], -1),
    "stiff": BASIS @ np.diag([-1e6, -1e3, -1.0, -0.01]) @ BASIS.T,
    "fast actuator": np.eye(4, k=1) - np.diag([30.0, 100.0, 0.0, 1e12]),
}
NOISES = {
    "thin": ([[0.3]], np.array([[0.0], [0], [0], [2]])),
    "full": (covariance(np.random.default_rng(1), 4), np.eye(4)),
    "partly zero": (np.diag([0, 0.2, 0, 5]), np.eye(4)),
    "singular": (np.outer([1, -2, 0.5], [1, -2, 0.5]), BASIS[:, :3]),
    "wide": (covariance(np.random.default_rng(2), 7), np.random.default_rng(3).normal(size=(4, 7))),
    "none": (np.zeros((4, 4)), np.eye(4)),
}
UNITS = np.array([[1, 1, 1, 1], [1e6, 1, 1e-6, 10], [1e-6, 1e6, 1e-6, 1e6], [1e6, 1e2, 1e-2, 1e-6]])
MASSES = np.linspace(0.5, 2.0, 26)


def added_noise(J, density, kernel=None):
    """What each step adds to P, which is all of P if no other step has noise."""
    solver = linear(J, zoro.TubeSpec(density, tighten={}), kernel)
    solver.prepare()
    for k, only in enumerate(np.eye(len(UNEVEN))):
        alone = density.replace(Qc=only[:, None, None] * density.Qc)
        yield zoro.propagate_and_tighten(solver, W=alone).P[k + 1]


def exact_integral(J, D, dt):
    if np.abs(J).max() < 1e3:
        # expm is accurate only beside its largest entry, so take each deviation as the unit.
        unit = np.sqrt(np.abs(np.diag(joint.van_loan(J, D, dt))))
        unit[unit == 0] = 1.0
        scale = np.outer(unit, unit)
        return scale * joint.van_loan(J * unit / unit[:, None], D / scale, dt)
    rates, modes = np.linalg.eig(J)  # Van Loan's block would overflow
    sums, inverse = (rates[:, None] + rates) * dt, np.linalg.inv(modes)
    return modes @ (inverse @ D @ inverse.T * dt * scipy.special.exprel(sums)) @ modes.T


def assert_close(found, expected):
    """Each entry is measured against the variances of its own two states."""
    deviations = np.sqrt(np.diag(expected))
    scale = np.outer(deviations, deviations)
    assert np.all(np.abs(found - expected) <= 1e-7 * scale)
    assert np.array_equal(found, found.T)
    seen = np.ix_(deviations > 0, deviations > 0)
    assert np.all(np.linalg.eigvalsh(found[seen] / scale[seen]) > -1e-13)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_step_of_an_uneven_grid_adds_the_integral_in_any_units(name, kernel):
    J = SYSTEMS[name]
    for Qc, G in NOISES.values():
        expected = [exact_integral(J, G @ Qc @ G.T, dt) for dt in UNEVEN]
        for unit in UNITS:
            density = zoro.Density(Qc, unit[:, None] * G)
            added = added_noise(unit[:, None] * J / unit, density, kernel)
            for found, exact in zip(added, expected, strict=True):
                assert_close(found / np.outer(unit, unit), exact)


def test_a_state_whose_own_noises_cancel_still_gets_that_of_its_neighbour():
    J, G = np.diag([0, 0, 1e-3], 1), np.array([[0.0, 0], [0, 0], [1, -1], [0, 1]])
    for dt, found in zip(UNEVEN, added_noise(J, zoro.Density(np.ones((2, 2)), G)), strict=True):
        assert found[2, 2] == pytest.approx(1e-6 * dt**3 / 3, rel=1e-4, abs=0)


def test_equal_steps_of_a_linear_model_each_have_their_own_density():
    densities = np.arange(1, len(UNEVEN) + 1)[:, None, None] * np.eye(4)
    added = added_noise(OSCILLATOR, zoro.Density(densities))
    for dt, density, found in zip(UNEVEN, densities, added, strict=True):
        assert_close(found, joint.van_loan(OSCILLATOR, density, dt))


@functools.cache
def _cascade():
    """mass dx/dt + cubic (dx/dt)^3 = gain times the next state, for p = (cubic, gain)."""
    ocp = bare_ocp("cascade", len(MASSES), 1, 1, n_p=2)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    set_dynamics(ocp, x, "IRK")
    rate = ocp.model.xdot
    ocp.model.f_impl_expr = p[1] * ca.vertcat(x[1:], u) - MASSES * rate - p[0] * rate**3
    return zoro.build_solver(ocp)


def noise_of_cascade(density, kernel, cubic, gain):
    """Over a step of 0.1, at x = 1."""
    stock = _cascade()
    solver = zoro.ZoroSolver(stock, zoro.TubeSpec(density, tighten={}), kernel=kernel)
    for k in range(2):
        stock.set(k, "p", np.array([cubic, gain]))
        stock.set(k, "x", np.ones(len(MASSES)))
    solver.prepare()
    return zoro.propagate_and_tighten(solver).P[1]


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("gain", [1.0, 1e3])
@pytest.mark.parametrize("source", [7, 13, 22, 25])
def test_noise_reaches_the_far_end_of_a_chain_of_integrators(source, gain, kernel):
    found = noise_of_cascade(zoro.Density(np.eye(len(MASSES))[source]), kernel, 0.0, gain)
    # State i responds with the power source - i of the time.
    powers = np.arange(source, -1, -1)
    response = np.r_[np.cumprod(0.1 * gain / MASSES[source - 1 :: -1])[::-1], 1.0]
    response /= scipy.special.factorial(powers)
    expected = 0.1 * np.outer(response, response) / (powers[:, None] + powers + 1)
    assert_close(found, np.pad(expected, (0, len(MASSES) - source - 1)))


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("cubic", [0.0, 1e-6, 0.02])
def test_a_model_that_is_nonlinear_in_its_rates(cubic, kernel):
    D, masses = covariance(np.random.default_rng(0), len(MASSES)), MASSES[:-1]
    rates = scipy.optimize.newton(lambda r: masses * r + cubic * r**3 - 5.0, 5.0 / masses)
    J = np.diag(5.0 / (masses + 3 * cubic * rates**2), 1)
    assert_close(noise_of_cascade(zoro.Density(D), kernel, cubic, 5.0), exact_integral(J, D, 0.1))


@pytest.mark.parametrize("form", ["scaled", "permuted"])
def test_the_form_of_an_implicit_model_plays_no_part(form):
    ocp, J = bare_ocp(form, 4, 1, 1), OSCILLATOR
    set_dynamics(ocp, J @ ocp.model.x + ocp.model.u, "IRK")
    mixing = np.diag([-1e9, 1e-9, 2, 1]) if form == "scaled" else np.eye(4)[[1, 2, 0, 3]]
    ocp.model.f_impl_expr = mixing @ ocp.model.f_impl_expr
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(zoro.Density(np.ones(4)), tighten={}))
    solver.step(np.ones(4))
    assert_close(solver.tube.P[1], exact_integral(J, np.eye(4), 0.1))


def test_a_prediction_adds_the_integral_over_its_own_time():
    (Qc, G), J = NOISES["wide"], OSCILLATOR
    exact = linear(J, zoro.TubeSpec(zoro.Density(Qc, G))).estimate(np.zeros(4), np.zeros(4))
    for dt in (0.01, 0.003, 3.0, 0.01):
        assert_close(exact.predict(0.0, dt=dt).P, exact_integral(J, G @ Qc @ G.T, dt))


def test_a_model_with_algebraic_states():
    c = case(integrator="IRK", algebraic=True).prepare()
    model, D = c.ocp.model, covariance(np.random.default_rng(0), 4)
    P = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(zoro.Density(D), tighten={})).P
    z = ca.substitute(model.z - model.f_impl_expr[4:], model.z, ca.DM.zeros(3))
    f = ca.substitute(model.xdot - model.f_impl_expr[:4], model.z, z)
    J = ca.Function("J", [model.x, model.u, model.p, model.xdot], [ca.jacobian(f, model.x)])
    assert_close(P[1], exact_integral(J((c.x[0] + c.x[1]) / 2, c.u[0], c.p[0], 0).full(), D, 0.1))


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


@pytest.mark.parametrize("drag", [1.0, 0.03, 0.003])
def test_the_difference_of_two_states_in_the_same_wind(drag):
    J, G = -np.diag([drag, drag / 2, 0, 0]), np.array([[1.0], [1], [0], [0]])
    to_difference = np.eye(4) - np.diag([1, 0, 0], -1)
    J_there, G_there = to_difference @ J @ np.linalg.inv(to_difference), to_difference @ G
    for dt, Q in zip(UNEVEN, added_noise(J, zoro.Density([1.0], G)), strict=True):
        expected = exact_integral(J_there, G_there @ G_there.T, dt)[1, 1]
        assert Q[0, 0] - 2 * Q[0, 1] + Q[1, 1] == pytest.approx(expected, rel=1e-4, abs=0)
