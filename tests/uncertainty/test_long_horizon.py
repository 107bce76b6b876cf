"""On a long horizon, what has decayed is bounded and not summed. The bound is never too small."""

import functools

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp

import zoro

pytestmark = pytest.mark.sanitized

N, B = 300, np.array([[0.0], [1], [0]])
K, G = np.array([[0.1, 0.3, 0.0]]), np.array([[1.0, 0.2], [0.3, -1], [0, 0.5]])
DAMPED = np.array([[0.6, 0.4, 0.1], [-0.3, 0.8, 0], [0, 0, 0.5]])
DRIFTING = np.array([[0.6, 0.4, 0], [-0.3, 0.8, 0], [0, 0, 1.0]])
WIDTHS = np.tile([1e-3, 2e-3], (N, 1))
SPLIT = np.tile(np.eye(2), 20) / 20  # the same box as 40 entries


@functools.cache
def stock():
    ocp = bare_ocp("long", 3, 1, N, n_p=12)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    ocp.solver_options.integrator_type = "DISCRETE"
    ocp.model.disc_dyn_expr = ca.reshape(p, 4, 3).T @ ca.vertcat(x, u)
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.arange(3), np.full(3, -1e9), np.full(3, 1e9)
    return zoro.build_solver(ocp)


def backoffs(A, spec, start=None, units=(1, 1, 1), kernel=None):
    """Of the states at stages 1 to N - 1, with the tube."""
    stock().reset()
    for k in range(N + 1):
        step = np.c_[A[min(k, N - 1)] / units, B] * np.reshape(units, (3, 1))
        stock().set(k, "p", step.ravel())
    solver = zoro.ZoroSolver(stock(), spec, kernel=kernel)
    solver.prepare()
    tube = zoro.propagate_and_tighten(solver, **({"P0": start(solver)} if start else {}))
    return np.array([tube.backoff(k, "ubx") for k in range(1, N)]) / units, tube


def summed(A, roots, norm, L=None, C=None, first=None):
    """Each step's push is followed forward, through the state and its estimate."""
    pushes = np.zeros((0, 6, 2)) if first is None else np.r_[first, 0 * first][None]
    worst = []
    for k in range(N - 1):
        seen = np.eye(3) if L is None else L[k] @ C
        BK = B @ K * (k > 0 or first is None)
        loop = np.block([[A[k], -BK], [seen @ A[k], A[k] - seen @ A[k] - BK]])
        pushes = np.r_[loop @ pushes, (np.r_[G, seen @ G] @ roots[k])[None]]
        worst.append(np.linalg.norm(pushes[:, :3], norm, axis=2).sum(axis=0))
    return np.array(worst)


def assert_just_above(found, exact):
    excess = found / exact - 1
    assert excess.min() > -1e-13 and excess.max() < 1.01e-9
    assert excess.max() > 1e-12, "nothing was dropped"


def stages(matrix, until=0, early=0):
    A = np.tile(matrix, (N, 1, 1))
    A[:until] = early
    return A


PLANTS = {
    "damped": (stages(DAMPED), WIDTHS),
    "one state never forgets": (stages(DRIFTING), WIDTHS),
    "unstable at first": (stages(DAMPED, until=40, early=2 * DAMPED), WIDTHS),
    "a storm at first": (stages(DAMPED), WIDTHS * np.where(np.arange(N) < 9, 1e10, 1e-9)[:, None]),
}


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("plant", PLANTS)
def test_a_box_and_an_ellipsoid(plant, kernel):
    A, widths = PLANTS[plant]
    roots = widths[:, None] * np.eye(2)
    spec = zoro.TubeSpec(K=K, disturbance=zoro.Box(widths, G))
    assert_just_above(backoffs(A, spec, kernel=kernel)[0], summed(A, roots, 1))
    roots = roots @ [[1, 0], [0.5, 1]]
    spec = spec.replace(disturbance=zoro.Ellipsoid(roots @ roots.transpose(0, 2, 1), G))
    assert_just_above(backoffs(A, spec, kernel=kernel)[0], summed(A, roots, 2))


def test_in_other_units():
    A, units = stages(DAMPED), np.array([1e-9, 1.0, 1e6])
    spec = zoro.TubeSpec(K=K / units, disturbance=zoro.Box(WIDTHS, units[:, None] * G))
    found = backoffs(A, spec, units=units)[0]
    assert_just_above(found, summed(A, WIDTHS[:, None] * np.eye(2), 1))
    plain = backoffs(A, zoro.TubeSpec(K=K, disturbance=zoro.Box(WIDTHS, G)))[0]
    np.testing.assert_allclose(found, plain, rtol=1e-13)


def test_the_disturbance_changes_its_width_after_a_failed_update():
    A = stages(DAMPED)
    _, tube = backoffs(A, zoro.TubeSpec(K=K, disturbance=zoro.Box([1e-3], G[:, :1])))
    with pytest.raises(zoro.ZoroError):
        zoro.propagate_and_tighten(stock(), disturbance=zoro.Box(1e300, np.full((3, 17), 1e300)))
    zoro.propagate_and_tighten(stock(), disturbance=zoro.Box(WIDTHS[0] @ SPLIT, G @ (SPLIT > 0)))
    found = np.array([tube.backoff(k, "ubx") for k in range(1, N)])
    assert_just_above(found, summed(A, WIDTHS[:, None] * np.eye(2), 1))


def test_a_large_error_that_an_estimate_brings_along():
    A, C = stages(DAMPED), np.array([[1.0, 0, 1]])
    roots = np.where(np.arange(N) == 0, 1e3, 1e-12)[:, None, None] * np.eye(2)
    shapes = roots @ roots
    spec = zoro.TubeSpec(
        W=np.ones(3),
        gamma=0,
        K=K,
        sensor=zoro.Sensor(C, 1.0),
        disturbance=zoro.Ellipsoid(shapes, G),
    )

    def start(solver):
        estimate = solver.estimate(np.zeros(3)).predict([0.0])
        zoro.propagate_and_tighten(solver, disturbance=zoro.Ellipsoid(shapes[1], G))
        return estimate

    found, tube = backoffs(A, spec, start)
    assert_just_above(found, summed(A, roots[[1] * N], 2, tube.L, C, G @ roots[0]))


def test_a_small_difference_of_two_states():
    # Its square is lost in the rounding of theirs.
    A = stages(np.diag([0, 0, 1.0]), until=160, early=[[0, 0, 0], [0, 0, 0], [1, -1, 0]])
    spec = zoro.TubeSpec(disturbance=zoro.Box([1.0], [[1], [1 + 2**-30], [0]]))
    np.testing.assert_allclose(backoffs(A, spec)[0][1:, 2], 2**-30, rtol=1e-6)
