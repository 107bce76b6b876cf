"""The model over vector lanes, against CasADi's own evaluation and against SciPy."""

import casadi as ca
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from zoro._checks.noise import accumulated, root
from zoro._checks.programs import program
from zoro._native import core

pytestmark = pytest.mark.sanitized
NONE = np.empty(0)


def assert_as_casadi(v, p, value, points, shared=NONE, **tolerances):
    function = ca.Function("f", [v, p], [value])
    expected = function.map(points.shape[1])(points, shared).full()
    np.testing.assert_allclose(program(function).map(points, shared), expected, **tolerances)


@pytest.mark.parametrize("name", core.operations()[4:])
def test_each_operation_is_casadis(name):
    v, code = ca.SX.sym("v", 2), getattr(ca, f"OP_{name}")
    binary = (
        "ADD SUB MUL DIV HYPOT POW CONSTPOW ATAN2 COPYSIGN FMIN FMAX FMOD REMAINDER LT LE EQ NE"
    )
    takes_two = name in (*binary.split(), "AND", "OR", "IF_ELSE_ZERO")
    value = ca.SX.binary(code, v[0], v[1]) if takes_two else ca.SX.unary(code, v[0])
    values = [-2.5, -1, -0.3, 0, 0.4, 1, 1.7, 2, 3, 40]
    points = np.array(np.meshgrid(values, values)).reshape(2, -1)
    assert_as_casadi(v, ca.SX(0, 1), value, points, rtol=1e-14)


def test_sines_are_right_to_rounding_for_any_angle():
    rng, v = np.random.default_rng(0), ca.SX.sym("v")
    angles = rng.normal(size=5000) * 10.0 ** rng.uniform(-9, 9, 5000)
    angles = np.r_[angles, np.arange(-300, 300) * np.pi / 4, 1e300, np.inf, np.nan]
    both = ca.vertcat(ca.sin(v), ca.cos(2 * v), ca.cos(v))
    assert_as_casadi(v, ca.SX(0, 1), both, angles[None], rtol=1e-15, atol=1e-30)


@pytest.mark.parametrize("count", [1, 63, 64, 65, 200])
def test_parameters_constants_and_any_number_of_samples(count):
    v, p = ca.SX.sym("v", 3), ca.SX.sym("p", 2)
    value = ca.vertcat(v[2] * p[1] + 0.25, p[0], 7, v[0], ca.dot(v, v))
    points = np.random.default_rng(count).normal(size=(3, count))
    assert_as_casadi(v, p, value, points, np.array([2.0, -3.0]), rtol=1e-14)


def test_a_spline_is_compiled():
    v, p, grid = ca.MX.sym("v", 2), ca.MX.sym("p"), np.linspace(-3, 3, 9)
    spline = ca.interpolant("spline", "bspline", [grid], np.sin(grid))
    points = np.random.default_rng(0).uniform(-2, 2, (2, 70))
    assert_as_casadi(v, p, ca.vertcat(spline(v[0]) * p, v[1]), points, np.array([2.0]), rtol=1e-12)


def test_newtons_method_serves_samples_that_lie_far_apart():
    """Implicit Euler on a stiff DAE. One Jacobian cannot serve all, and some have no solution."""
    v, p = ca.SX.sym("v", 5), ca.SX(0, 1)
    xdot, z, x, _, u = ca.vertsplit(v)
    r = ca.vertcat(z - x**3, xdot + 50 * z - ca.sqrt(u))
    jacobian = ca.jacobian(r, v)[:, :3]
    f, entries = (program(ca.Function("f", [v, p], [o])) for o in (r, ca.vec(jacobian.nz[:])))
    places = np.array(jacobian.sparsity().get_triplet(), dtype=np.intc).tobytes()
    points = np.random.default_rng(0).uniform([[-30], [-0.1]], [[30], [1]], (2, 150))
    points[0, [0, 70]], one = np.nan, np.ones(1)

    dynamics = core.Dynamics(1, f, entries, places)
    found = dynamics.advance(False, 2, one, one, one, 0.2, points, NONE, np.zeros(2), False)[0]
    for (x, u), result in zip(points.T, found, strict=True):
        if np.isnan(x) or u < 0:
            assert np.isnan(result)
            continue
        for _ in range(2):
            x = scipy.optimize.brentq(lambda y, c: y + 5 * y**3 - c, -9, 9, (x + 0.1 * u**0.5,))
        assert result == pytest.approx(x, abs=1e-9)


def test_the_equations_may_come_in_any_order():
    """The first has no term in the first unknown, so rows must be exchanged."""
    v, p, one = ca.SX.sym("v", 5), ca.SX(0, 1), np.ones(1)
    xdot, z, _, _, u = ca.vertsplit(v)
    r = ca.vertcat(z - u, xdot + 2 * z)
    jacobian = ca.jacobian(r, v)[:, :3]
    f, entries = (program(ca.Function("f", [v, p], [o])) for o in (r, ca.vec(jacobian.nz[:])))
    places = np.array(jacobian.sparsity().get_triplet(), dtype=np.intc).tobytes()
    dynamics, points = core.Dynamics(1, f, entries, places), np.array([[1.0, 2], [3, -4]])
    found = dynamics.advance(False, 1, one, one, one, 0.1, points, NONE, np.zeros(2), False)
    np.testing.assert_allclose(found[0], points[0] - 0.2 * points[1])


def test_time_runs_through_the_steps_of_an_interval():
    """The midpoint rule is exact for dx/dt = u t."""
    v, a = ca.SX.sym("v", 3), np.array([[0, 0.5], [0, 0]])
    f = program(ca.Function("f", [v, ca.SX(0, 1)], [v[2] * v[1]]))
    tableau, points = (a, np.array([0.0, 1]), np.array([0, 0.5])), np.array([[1.0, 2], [3, -4]])
    found = core.Dynamics(1, f, None, b"").advance(
        False, 3, *tableau, 0.6, points, NONE, np.zeros(1), False
    )
    np.testing.assert_allclose(found[0], points[0] + points[1] * 0.6**2 / 2)


@given(st.integers(0, 10_000), st.integers(1, 6), st.integers(0, 6))
def test_a_root_gives_the_covariance_back_at_any_rank_and_scaling(seed, size, rank):
    rng = np.random.default_rng(seed)
    factor, scale = rng.normal(size=(size, rank)), 10.0 ** rng.uniform(-8, 8, (size, 1))
    covariance = factor @ factor.T
    found = root(scale * covariance * scale.T) / scale
    np.testing.assert_allclose(found @ found.T, covariance, atol=1e-6)
    np.testing.assert_array_equal(root(np.dstack([covariance] * 2))[..., 1], root(covariance))


@pytest.mark.parametrize("stiffness", [1.0, 1e5])
def test_white_noise_builds_up_as_its_integral_says(stiffness):
    A, density = np.array([[0, 1], [-4, -stiffness]]), np.array([[0.1, 0.2], [0.2, 3]])

    def integrand(t):
        flow = scipy.linalg.expm(A * t)
        return flow @ density @ flow.T

    expected = scipy.integrate.quad_vec(integrand, 0, 0.5, points=[1e-5, 1e-4, 1e-3])[0]
    np.testing.assert_allclose(accumulated(lambda _: (A, density), 0.5), expected, rtol=1e-6)
