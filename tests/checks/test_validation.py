"""Sampling: `validate`, closed-loop studies, and the plots."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from cases import bare_ocp, case, random_inputs, set_dynamics, track

import zoro
import zoro.plot

W, X0 = np.array([1e-4, 1e-3]), np.array([0.0, 0.0])


def cart_ocp():
    """A linear cart that is drawn to a point behind a wall at 1."""
    ocp = bare_ocp("cart", 2, 1, N=10)
    set_dynamics(ocp, ca.vertcat(ocp.model.x[1], ocp.model.u), "ERK")
    track(ocp, [100, 0.1], [1e-3], x_ref=[2, 0])
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.arange(2), np.array([-9.0, -9]), np.array([1.0, 3])
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = limits.idxbx, limits.lbx, limits.ubx
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-20.0]), np.array([20.0])
    return ocp


def new_cart(gamma=2.0, stock=None):
    spec = zoro.TubeSpec(
        W, P0=W, K=[[10, 5]], gamma=gamma, tighten={"ubx": "all", "ubx_e": "all", "ubu": [0]}
    )
    return zoro.ZoroSolver(stock or cart_ocp(), spec)


@pytest.fixture(scope="module")
def stock():
    return zoro.build_solver(cart_ocp())


def solved(stock, **options):
    solver = new_cart(stock=stock, **options)
    assert solver.solve(X0).converged
    return solver


def test_chance_constraints_are_broken_at_their_own_rates(stock):
    gamma = {
        "ubx": [zoro.gamma_for(0.9), zoro.gamma_for(0.98)],
        "ubx_e": zoro.gamma_for(0.7),
        "ubu": 1,
    }
    solver = solved(stock, gamma=gamma)
    x_plan, u_plan = (
        np.array([solver.get(k, name) for k in range(n)]) for name, n in (("x", 11), ("u", 10))
    )

    # Rolled out here in NumPy, and then by validate.
    rng, A, B = np.random.default_rng(1), np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    x, rates = X0 + np.sqrt(W) * rng.normal(size=(200_000, 2)), {}
    for k in range(10):
        x = (
            x @ A.T
            + (u_plan[k] - (x - x_plan[k]) @ [[10], [5]]) @ B.T
            + np.sqrt(W) * rng.normal(size=x.shape)
        )
        rates |= {(k + 1, i): np.mean(x[:, i] > limit) for i, limit in enumerate((1, 3))}
    for position, stages, rate in [(0, range(1, 10), 0.1), (1, range(1, 10), 0.02), (0, [10], 0.3)]:
        assert max(rates[k, position] for k in stages) == pytest.approx(rate, rel=0.05)

    report = zoro.validate(solver, samples=50_000)
    assert report.holds and "holds" in repr(report)
    for c in (c for c in report.constraints if c.field == "ubx"):
        assert c.interval[0] - 2e-3 <= rates[c.stage, c.position] <= c.interval[1] + 2e-3
        assert c.promised == pytest.approx(0.3 if c.stage == 10 else (0.1, 0.02)[c.position])
    np.testing.assert_allclose(report.covariance, report.P, rtol=0.05, atol=2e-5)
    np.testing.assert_allclose(report.mean, x_plan, atol=2e-3)


@pytest.mark.parametrize("noise", ["gaussian", "bounded", "ellipsoid"])
def test_a_right_tube_passes_and_one_with_too_small_a_W_fails(stock, noise):
    solver = solved(stock, gamma=1.0 if noise == "ellipsoid" else 2.0)
    plan = solver.get(3, "x")
    right, wrong = (zoro.validate(solver, noise=noise, W=factor * W) for factor in (1, 16))
    assert right.holds and not wrong.holds and "FAILS" in repr(wrong)
    assert wrong.worst.interval[0] > wrong.worst.promised
    assert right.constraints == zoro.validate(solver, noise=noise).constraints
    assert wrong.constraints != zoro.validate(solver, noise=noise, W=16 * W, seed=1).constraints
    np.testing.assert_array_equal(solver.get(3, "x"), plan)
    if noise == "bounded":
        np.testing.assert_allclose(right.covariance, right.P, rtol=0.1, atol=3e-5)


def test_intervals_are_exact(stock):
    report = zoro.validate(solved(stock), samples=2000, confidence=0.95)
    each = 1 - 0.05 / len(report.constraints)
    for c in report.constraints:
        exact = scipy.stats.binomtest(round(c.rate * 2000), 2000).proportion_ci(each)
        np.testing.assert_allclose(c.interval, exact, rtol=1e-6, atol=1e-12)


@pytest.mark.sanitized
@pytest.mark.filterwarnings("ignore:A tightened constraint")
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"phi": True, "soft": True}, {"integrator": "IRK", "algebraic": True}],
    ids=["phi", "algebraic"],
)
def test_a_nonlinear_model_with_every_kind_of_noise(options, constant):
    c = case(**options)
    inputs, x = random_inputs(c), c.ocp.model.x
    inputs |= {
        "G": 0.1 * inputs["G"] * (2 + x[0]),
        "W": inputs["W"] * (1 + x[1] ** 2),
        "P0": inputs["P0"] / 100,
    }
    parameters = zoro.UncertainParameters([2], 0.1, constant=constant)
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(**inputs, parameters=parameters))
    found = solver.solve(c.x[0])
    assert found.converged
    c.x, c.u, field = found.x, found.u, c.field("u", "h")
    c.set_bound(3, field, c.constraint(3, "h")[0] + solver.tube.backoff(3, field))
    report = zoro.validate(solver, samples=20_000)
    np.testing.assert_allclose(report.covariance, report.P, atol=0.05 * np.abs(report.P).max())
    rates = [check.rate for check in report.constraints if (check.stage, check.field) == (3, field)]
    np.testing.assert_allclose(rates, [scipy.stats.norm.sf(1.7)] * 3, rtol=0.2)


@functools.cache
def serial():
    return zoro.study(new_cart, X0, steps=25, seeds=4)


def assert_same_study(executor):
    found = zoro.study(new_cart, X0, steps=25, seeds=[3, 2, 1, 0], executor=executor)
    for run, expected in zip(found.runs, serial().runs[::-1], strict=True):
        np.testing.assert_array_equal(run.x, expected.x)
        assert run.failures == expected.failures


def test_a_study_counts_violations_and_survives_failed_qps():
    careless = zoro.study(functools.partial(new_cart, 0.0), X0, steps=25, seeds=2)
    assert careless.violation_rate > 0.2 > 0.1 > serial().violation_rate
    run = careless.runs[0]
    assert run.violations == np.sum((run.x[:-1] > [1 + 1e-6, 3 + 1e-6]).any(axis=1))
    pushed = zoro.simulate(
        new_cart(),
        X0,
        12,
        plant=lambda x, u, rng: [50, 0] if x[0] < 1 and u[0] < 10 else [x[0] % 50 + 0.3, 1],
    )
    assert pushed.failures and pushed.failures[0] + 1 not in pushed.failures


def test_a_study_is_the_same_in_threads_and_processes():
    with ThreadPoolExecutor(2) as pool:
        assert_same_study(pool)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same_study(pool)


def test_a_study_is_the_same_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same_study(client.get_executor())


def test_plots_show_the_tube(stock):
    solver = solved(stock)
    P, (_, axes) = solver.tube.P, plt.subplots(1, 4)
    assert zoro.plot.ellipses(solver, ax=axes[0]) is axes[0]
    outline = (
        axes[0]
        .patches[7]
        .get_patch_transform()
        .transform([(np.cos(a), np.sin(a)) for a in range(6)])
    )
    offsets = outline - solver.get(7, "x")
    np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(P[7]) * offsets, axis=1), 4)

    assert zoro.plot.band(solver, "x", 0, ax=axes[1]) is axes[1]
    plan, _, _, nominal, tightened = (line.get_ydata() for line in axes[1].lines)
    np.testing.assert_allclose(
        [nominal[1:], tightened[1:]], [np.ones(10), 1 - 2 * np.sqrt(P[1:, 0, 0])]
    )
    assert plan[4] == solver.get(4, "x")[0]
    assert (
        zoro.plot.band(solver, "u", 0, ax=axes[2]).lines[4].get_ydata()[0]
        == 20 - solver.tube.backoff(0, "ubu")[0]
    )

    assert (
        "does not hold"
        in zoro.plot.validation(zoro.validate(solver, W=9 * W), ax=axes[3]).get_title()
    )
    assert zoro.plot.ellipses(solver.solve(X0), (1, 0)).get_xlabel() == "x[1]"
    with pytest.raises(ValueError, match="index"):
        zoro.plot.band(solver, "u", 1)
    plt.close("all")
